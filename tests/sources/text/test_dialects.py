"""A text file gives the statistics of the table that it was written from, in any dialect."""

import bz2
import csv
import datetime
import io

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.sources.text import file as text_file
from tests.support import assert_same

SPEC = cas.Spec(
    target="y",
    environment="env",
    numeric={"x": "x", "t": 'epoch("when")'},
    categorical={"code": "code"},
)
AWKWARD_NAMES = ["Zürich", "a,b;c|d\te", 'say "hi"', "two\nlines", "NA", "€"]

# A dialect has one form of each trait. The first of each is the plain one.
FORMS_BY_TRAIT = {
    "delimiter": [",", ";", "\t", "|"],
    # The decimal mark and the separator of thousands.
    "numbers": [
        (".", ""),
        (",", ""),
        (".", ","),
        (",", "."),
        (",", " "),
        (",", "\u00a0"),
        (".", "'"),
    ],
    "null": ["", "NA", "NULL", "NaN", "\\N", " ", "#N/A"],
    "dates": [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%SZ",
        "%m/%d/%Y %I:%M:%S %p",
        "%d/%m/%Y %H:%M:%S",
        "%d.%m.%Y %H:%M:%S",
        "%Y/%m/%d %H:%M:%S",
        "%d-%b-%Y %H:%M:%S",
        "%B %d, %Y %I:%M:%S %p",
        "%Y-%m-%d %H:%M:%S.%f000",
        "%-m/%-d/%y %-H:%M:%S",
        "%Y-%m-%d %H:%M:%S UTC",
        "%d.%m.%y %H:%M:%S",
        "%m/%d/%Y %H:%M:%S +0000",
    ],
    # Lines take these in turn.
    "line_ends": [("\n",), ("\r\n",), ("\r\n", "\n", "\n"), ("\r",)],
    "quoting": [csv.QUOTE_MINIMAL, csv.QUOTE_ALL],
    "header": [str, str.upper, " {} ".format],
    "encoding": ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252", "utf-32"],
    # Text above and below the table, in which the delimiter fills the braces.
    "above": [
        "",
        "Trips, by month; 2019\n\n",
        "sep={}\n",
        "\n\n",
        "Export{0}{0}{0}{0}\n{0}{0}{0}{0}\n",
    ],
    "below": ["", "\n\n", "{0}{0}{0}{0}\n", "   \n{0}\n"],
    "codec": [None, "gzip", "zstd", "bz2"],
}
PLAIN_DIALECT = {trait: forms[0] for trait, forms in FORMS_BY_TRAIT.items()}


def draw_table(seed, count):
    """Draw rows with the columns of `SPEC`. One target in twenty is missing."""
    rng = np.random.default_rng(seed)
    # Twenty days, so that a day above 12 tells the order of day and month.
    seconds = np.sort(rng.integers(0, 20 * 86400, count))
    frame = pd.DataFrame(
        {
            "y": rng.normal(0, 9000, count).round(2),
            "env": rng.choice(AWKWARD_NAMES, count),
            "x": rng.integers(-5000, 5000, count),
            "when": pd.Timestamp("2019-01-01") + pd.to_timedelta(seconds, "s"),
            "code": rng.integers(1, 4, count),
        }
    )
    frame.loc[rng.random(count) < 0.05, "y"] = np.nan
    return frame


def draw_form(rng, trait):
    forms = FORMS_BY_TRAIT[trait]
    return forms[rng.integers(len(forms))]


def format_cell(value, dialect):
    if isinstance(value, str):
        return value
    if isinstance(value, datetime.datetime):
        return value.strftime(dialect["dates"])
    if np.isnan(value):
        return dialect["null"]
    decimal, thousands = dialect["numbers"]
    return f"{value:,}".translate({ord(","): thousands, ord("."): decimal})


def format_line(cells, dialect):
    """Return a row's cells, quoted and delimited, without a line end."""
    line = io.StringIO()
    csv.writer(line, delimiter=dialect["delimiter"], quoting=dialect["quoting"]).writerow(cells)
    return line.getvalue().removesuffix("\r\n")


def compress(data, codec):
    if codec is None:
        return data
    if codec == "bz2":
        return bz2.compress(data)
    return pa.compress(data, codec, asbytes=True)


def encode_table(frame, **forms):
    """Return the bytes of a file. A trait that is not among the keywords has its plain form."""
    dialect = PLAIN_DIALECT | forms
    records = [map(dialect["header"], frame.columns)]
    for row in frame.itertuples(index=False):
        records.append([format_cell(value, dialect) for value in row])

    line_ends = dialect["line_ends"]
    text = dialect["above"].format(dialect["delimiter"])
    for index, cells in enumerate(records):
        text += format_line(cells, dialect) + line_ends[index % len(line_ends)]
    text += dialect["below"].format(dialect["delimiter"])
    return compress(text.encode(dialect["encoding"]), dialect["codec"])


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    """Make a file of a few hundred rows span several of the reader's blocks."""
    monkeypatch.setattr(text_file, "HEAD_BYTES", 1024)
    monkeypatch.setattr(text_file, "SEGMENT_BYTES", 1499)


@pytest.fixture
def scan(tmp_path):
    """A function that scans bytes as a file."""

    def write_and_scan(content, name="t.csv"):
        (tmp_path / name).write_bytes(content)
        return cas.scan(SPEC, tmp_path / name)

    return write_and_scan


@pytest.fixture(scope="module")
def table():
    """Rows that fill about eight of the small blocks."""
    return draw_table(seed=0, count=200)


@pytest.fixture(scope="module")
def expected(table):
    """The statistics of `table`, which has never been text."""
    return cas.scan(SPEC, table)


def list_unusual_forms():
    """Return a test case for each form but the plain one of each trait."""
    cases = []
    for trait, forms in FORMS_BY_TRAIT.items():
        for form in forms[1:]:
            label = form.__name__ if callable(form) else form
            cases.append(pytest.param(trait, form, id=f"{trait}={label}"))
    return cases


@pytest.mark.parametrize(("trait", "form"), list_unusual_forms())
def test_each_unusual_form_is_recognised(scan, table, expected, trait, form):
    assert_same(scan(encode_table(table, **{trait: form})), expected)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(40))
def test_a_random_dialect_is_recognised(scan, seed):
    rng = np.random.default_rng(seed)
    dialect = {trait: draw_form(rng, trait) for trait in FORMS_BY_TRAIT}
    frame = draw_table(seed, 500)
    reordered = frame[rng.permutation(frame.columns)]
    assert_same(scan(encode_table(reordered, **dialect)), cas.scan(SPEC, frame))


def test_an_unnamed_index_empty_rows_and_a_missing_last_line_end_do_no_harm(scan, table):
    frame = table.replace("two\nlines", "one")  # so that each line is a row
    lines = frame.to_csv().splitlines()
    lines[120:120] = ["", ",,,,,", '"","",,,,']
    assert_same(scan("\n".join(lines).encode()), cas.scan(SPEC, frame))


def test_rows_may_end_in_a_separator_that_the_header_lacks(scan, table, expected):
    header, body = encode_table(table, line_ends=(",\n",)).split(b",\n", 1)
    assert_same(scan(header + b"\n" + body), expected)


def test_an_offset_is_turned_to_utc(scan, table, expected):
    in_india = table.assign(when=table.when + pd.Timedelta("5.5h"))
    assert_same(scan(encode_table(in_india, dates="%Y-%m-%dT%H:%M:%S+05:30")), expected)


def test_the_first_accent_may_come_late(scan, table):
    frame = table.assign(env=["plain"] * 199 + ["café"])
    with pytest.warns(cas.CvarAnchorWarning, match="read as Windows-1252"):
        statistics = scan(encode_table(frame, encoding="cp1252"))
    assert statistics.environments == ["café", "plain"]


# Damage


def test_a_truncated_gzip_file_is_an_error(scan, table):
    content = encode_table(table, codec="gzip")
    with pytest.raises(cas.DataError, match="t.csv.gz.*[Tt]runcated"):
        scan(content[:-200], "t.csv.gz")


def damage(rng, content):
    """Return the bytes with up to three stretches each replaced by one troublesome byte."""
    splices = [b'"', b",", b"\n", b"\r", b";", b"\0", b"\xff", b"9", b"/", b" ", b"."]
    damaged = bytearray(content)
    for _ in range(rng.integers(0, 4)):
        start = int(len(damaged) * rng.random() ** 2)  # often near the header
        splice = rng.choice(splices)
        n_replaced = rng.choice([0, 1, 9, 9999], p=[0.4, 0.4, 0.15, 0.05])
        damaged[start : start + n_replaced] = splice
    return bytes(damaged)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_damaged_files_end_in_a_result_or_one_of_our_errors(scan, seed):
    rng = np.random.default_rng(seed)
    frame = draw_table(seed, 30)
    outcomes = set()
    for _ in range(40):
        forms = {trait: draw_form(rng, trait) for trait in FORMS_BY_TRAIT if rng.random() < 0.4}
        content = damage(rng, encode_table(frame, **forms))
        try:
            counts = scan(content).rows
        except cas.Error:
            outcomes.add("refused")
        else:
            outcomes.add("read")
            assert counts["read"] == counts["used"] + counts["dropped"]
    assert outcomes == {"read", "refused"}

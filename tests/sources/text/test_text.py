"""An ordinary file gives the statistics of its clean twin; an ambiguous or broken one says what and where."""

import bz2
import csv
import datetime
import io

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.sources.text import file as text_source
from tests.support import assert_same

KEYS = {
    "target": "y",
    "environment": "env",
    "numeric": {"x": "x", "t": 'epoch("when")'},
    "categorical": {"code": "code"},
}
NAMES = ["Zürich", "a,b;c|d\te", 'say "hi"', "two\nlines", "NA", "€"]


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    """Every file of a few hundred rows then spans several blocks."""
    monkeypatch.setattr(text_source, "HEAD_BYTES", 1024)
    monkeypatch.setattr(text_source, "SEGMENT_BYTES", 1499)


def table(seed=0, count=500):
    random = np.random.default_rng(seed)
    when = pd.Timestamp("2019-01-01") + pd.to_timedelta(
        np.sort(random.integers(0, 20 * 86400, count)), "s"
    )
    frame = pd.DataFrame(
        {
            "y": random.normal(0, 9000, count).round(2),
            "env": random.choice(NAMES, count),
            "x": random.integers(-5000, 5000, count),
            "when": when,
            "code": random.integers(1, 4, count),
        }
    )
    frame.loc[random.random(count) < 0.05, "y"] = np.nan
    return frame


def written(
    frame,
    *,
    delimiter=",",
    decimal=".",
    thousands="",
    null="",
    dates="%Y-%m-%d %H:%M:%S",
    ends=("\n",),
    quoting=csv.QUOTE_MINIMAL,
    header=str,
):
    def cell(value):
        if isinstance(value, datetime.datetime):
            return value.strftime(dates)
        if isinstance(value, str) or value != value:
            return value if value == value else null
        return f"{value:,}".translate({44: thousands, 46: decimal})

    out = io.StringIO()
    for i, row in enumerate(
        [map(header, frame.columns), *(map(cell, row) for row in frame.itertuples(index=False))]
    ):
        line = io.StringIO()
        csv.writer(line, delimiter=delimiter, quoting=quoting).writerow(row)
        out.write(line.getvalue()[:-2] + ends[i % len(ends)])
    return out.getvalue()


@pytest.fixture
def scan(tmp_path):
    def run(content, name="t.csv", **changes):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return cas.scan(cas.Spec(**KEYS | changes), tmp_path / name)

    return run


def clean(frame):
    return cas.scan(cas.Spec(**KEYS), frame)


DIALECTS = {
    "delimiter": [",", ";", "\t", "|"],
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
    "ends": [("\n",), ("\r\n",), ("\r\n", "\n", "\n"), ("\r",)],
    "quoting": [csv.QUOTE_MINIMAL, csv.QUOTE_ALL],
    "header": [str, str.upper, " {} ".format],
    "encoding": ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252", "utf-32"],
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


def in_dialect(frame, chosen):
    options = {name: values[0] for name, values in DIALECTS.items()} | chosen
    decimal, thousands = options.pop("numbers")
    above, below, encoding, codec = (
        options.pop(name) for name in ("above", "below", "encoding", "codec")
    )
    text = above.format(options["delimiter"]) + written(
        frame, decimal=decimal, thousands=thousands, **options
    )
    data = (text + below.format(options["delimiter"])).encode(encoding)
    return (
        pa.compress(data, codec, asbytes=True)
        if codec in ("gzip", "zstd")
        else bz2.compress(data)
        if codec
        else data
    )


@pytest.mark.parametrize(
    ("name", "value"), [(name, value) for name, values in DIALECTS.items() for value in values[1:]]
)
def test_each_form(scan, name, value):
    assert_same(scan(in_dialect(table(), {name: value})), clean(table()))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(40))
def test_a_table_in_a_random_dialect(scan, seed):
    random = np.random.default_rng(seed)
    chosen = {name: values[random.integers(len(values))] for name, values in DIALECTS.items()}
    frame = table(seed)
    assert_same(scan(in_dialect(frame[random.permutation(frame.columns)], chosen)), clean(frame))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_damaged_files_end_in_a_result_or_one_of_our_errors(scan, seed):
    random, outcomes = np.random.default_rng(seed), set()
    for _ in range(40):
        data = bytearray(
            in_dialect(
                table(seed, 30),
                {
                    n: v[random.integers(len(v))]
                    for n, v in DIALECTS.items()
                    if random.random() < 0.4
                },
            )
        )
        for _ in range(random.integers(0, 4)):
            place, splice = (
                int(len(data) * random.random() ** 2),
                random.choice(
                    [b'"', b",", b"\n", b"\r", b";", b"\0", b"\xff", b"9", b"/", b" ", b"."]
                ),
            )
            data[place : place + random.choice([0, 1, 9, 9999], p=[0.4, 0.4, 0.15, 0.05])] = splice
        try:
            counts = scan(bytes(data)).rows
            outcomes.add(counts["read"] == counts["used"] + counts["dropped"])
        except cas.Error:
            outcomes.add("refused")
    assert outcomes == {True, "refused"}


def test_an_unnamed_index_no_last_line_end_and_empty_rows_within(scan):
    lines = table().replace("two\nlines", "one").to_csv().splitlines()
    assert_same(
        scan("\n".join([*lines[:300], "", ",,,,,", '"","",,,,', *lines[300:]])),
        clean(table().replace("two\nlines", "one")),
    )


def test_rows_that_end_in_a_separator(scan):
    header, body = written(table(), ends=(",\n",)).split(",\n", 1)
    assert_same(scan(f"{header}\n{body}"), clean(table()))


def test_an_offset_is_turned_to_utc(scan):
    frame = table()
    assert_same(
        scan(
            written(
                frame.assign(when=frame.when + pd.Timedelta("5.5h")),
                dates="%Y-%m-%dT%H:%M:%S+05:30",
            )
        ),
        clean(frame),
    )


def test_the_first_accent_may_come_late(scan):
    frame = table().assign(env=["plain"] * 499 + ["café"])
    with pytest.warns(cas.CvarAnchorWarning, match="read as Windows-1252"):
        assert scan(written(frame).encode("cp1252")).environments == ["café", "plain"]


def test_a_row_of_totals_is_pointed_out(scan):
    with pytest.warns(cas.CvarAnchorWarning, match="row of totals"):
        scan("y,x,env\n1,2,a\n1,2,Total\n", **SIMPLE)


SIMPLE = {"numeric": {"x": "x"}, "categorical": {}}


def test_a_fraction_after_a_million_integers(scan, monkeypatch):
    monkeypatch.undo()
    statistics = scan("y,x,env\n" + "1,2,a\n" * 1_000_000 + "1,2.6,b\n", **SIMPLE)
    assert statistics.to_arrow()["mean_x"].to_pylist() == [2, 2.6]


@pytest.mark.parametrize(
    ("cells", "names", "dropped"),
    [
        (["007", "7", "07"], ["007", "07", "7"], 0),
        (["7"] * 900 + ["007", "A7"], ["007", "7", "A7"], 0),
        (["1", "1.0", "2.50", "2.5", "NA", "NULL", ""], ["1", "2.5"], 3),
        (["NA", "US", "NULL", "", "\\N"], ["NA", "NULL", "US"], 2),
        (["NA"] * 900 + ["US"], ["NA", "US"], 0),
        (["NA"] * 900 + ["5"], ["5"], 900),
        (
            ["9007199254740993", "9007199254740992", "123456789012345678901234567890"],
            ["9007199254740992", "9007199254740993", "123456789012345678901234567890"],
            0,
        ),
        (["True", "FALSE", "true"], ["false", "true"], 0),
        (["31/01/2020", "01/02/2020"], ["2020-01-31", "2020-02-01"], 0),
        (["1.2.10", "1.2.11"], ["1.2.10", "1.2.11"], 0),
        (['5" pipe', " padded ", "padded"], ['5" pipe', "padded"], 0),
    ],
)
def test_keys(scan, cells, names, dropped):
    statistics = scan("y,x,env\n" + "".join(f"1,2,{cell}\n" for cell in cells), **SIMPLE)
    assert (statistics.environments, statistics.rows["dropped"]) == (names, dropped)


def test_codes_stay_text_inside_expressions(scan):
    content = "y,x,env\n1,2,007\n1,2,7\n1,2,\n1,2,8\n"
    assert scan(
        content, **SIMPLE, environment="coalesce(env, 'none')", where="env IS DISTINCT FROM '8'"
    ).environments == ["007", "7", "none"]
    assert scan(content, **SIMPLE, environment="left(env, 2)").environments == ["00", "7", "8"]
    assert scan("y,x,env\n1,2,True\n1,2,False\n", **SIMPLE, where="env = 'True'").environments == [
        "true"
    ]
    assert scan(content, **SIMPLE, where="env < 8").environments == ["007", "7"]


@pytest.mark.parametrize(
    ("content", "key", "setting", "expected"),
    [
        ("y;x;env\n1;1.234;a\n", "decimal", ",", 1234),
        ("y;x;env\n1;1,234;a\n", "decimal", ",", 1.234),
        ('y,x,env\n1,"1,234",a\n', "decimal", ".", 1234),
        ("y,x,env\n1,2,NA\n", "null", [], 2),
        ("y,x,env\n1,2,a\n1,?,a\n", "null", ["?"], 2),
        ("y:x:env\n1:2:a\n", "delimiter", ":", 2),
        (
            "y,x,env\n1,2,\u3041\u3042\n".encode("shift_jis") + b"1,2,\x81\x40\n",
            "encoding",
            "shift_jis",
            2,
        ),
        ("title\n" * 150 + "y,x,env\n1,2,a\n", "skip", 150, 2),
    ],
)
def test_what_cannot_be_known_names_the_key_that_settles_it(scan, content, key, setting, expected):
    with pytest.raises(cas.Error, match=rf"t.csv.*(\[csv\].*{key}|{key}.*\[csv\]|\[csv\].*{key})"):
        scan(content, **SIMPLE)
    assert set(scan(content, **SIMPLE, csv={key: setting}).to_arrow()["mean_x"].to_pylist()) == {
        expected
    }


def test_a_null_that_looks_like_a_number(scan):
    assert scan("y,x,env\n1,2,a\n1,-999,a\n", **SIMPLE, csv={"null": "-999"}).dropped_by == {"x": 1}


def test_day_and_month_are_never_guessed(scan):
    days = {"numeric": {"x": "day(x)"}, "categorical": {}}
    content = "y,x,env\n" + "1,01/01/2020,a\n" * 400 + "1,03/04/2020,b\n" * 400
    with pytest.raises(cas.DataError, match="'03/04/2020' could be read.*date_format"):
        scan(content, **days)
    for more, settings, expected in (
        ("1,25/04/2020,c\n", {}, 3),
        ("1,04/25/2020,c\n", {}, 4),
        ("", {"date_format": "%m/%d/%Y"}, 4),
    ):
        assert (
            scan(content + more, **days, csv=settings).to_arrow()["mean_x"][1].as_py() == expected
        )
    with pytest.raises(
        cas.DataError, match="line 803, column 'x': '04/25/2020' is not a valid date"
    ):
        scan(content + "1,25/04/2020,c\n1,04/25/2020,c\n", **days)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("before", [0, 700])
@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("1,abc,a", ", column 'x': 'abc' is not a number"),
        ("1,0x1F,a", ", column 'x': '0x1F' is not a number"),
        ("1,2", ": the row has 2 cells where 3 are expected, with nothing for column 'env'"),
        ("1,2,a,b", ": the row has 4 cells"),
        ('1,2,"open', ": a quote is never closed"),
        ('1,2,"a"b', ": a quoted cell does not end at a separator"),
    ],
)
def test_a_broken_row_stops_the_scan_with_its_line(scan, row, message, before, encoding):
    content = (
        "Title\r\ny,x,env\r\n"
        + '1,2,"two\nlines"\r\n\r\n' * before
        + f"{row}\r\n"
        + "1,2,a\r\n" * 5
    )
    with pytest.raises(cas.DataError, match=f"t.csv, line {3 + 3 * before}{message}"):
        scan(content.encode(encoding), **SIMPLE)


def test_a_truncated_gzip_file_is_an_error(scan):
    with pytest.raises(cas.DataError, match="t.csv.gz.*[Tt]runcated"):
        scan(in_dialect(table(), {"codec": "gzip"})[:-200], "t.csv.gz")


def test_two_columns_of_one_name(scan):
    with pytest.raises(cas.SpecError, match="2 columns named 'x'"):
        scan("y,x,x,env\n1,2,3,a\n", **SIMPLE)

"""What real exports do to a table: extra cells, odd quoting, currencies, joins and compression."""

import bz2
import functools
import gzip
import struct

import cramjam
import pandas as pd
import pyarrow as pa
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.sources.text import file as text_file
from tests.support import assert_matches_rows

FRAME = pd.DataFrame(
    {
        "env": ["north", "south", "west"] * 100,
        "x": range(300),
        "y": [i * i % 17 + 0.25 for i in range(300)],
    }
)


@pytest.fixture(autouse=True, params=["one block", "many blocks"])
def block_sizes(request, monkeypatch):
    """Run each test twice: with the whole file in the reader's first block, and cut into many."""
    if request.param == "many blocks":
        monkeypatch.setattr(text_file, "HEAD_BYTES", 512)
        monkeypatch.setattr(text_file, "SEGMENT_BYTES", 301)


@pytest.fixture
def scan(tmp_path):
    """A function that scans text or bytes as a file. Its keywords are the spec's `[csv]` table."""

    def write_and_scan(content, **csv):
        path = tmp_path / "t"  # without an ending, so that only the content tells the format
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        spec = {"target": "y", "environment": "env", "numeric": {"x": "x"}, "csv": csv}
        return cas.scan(spec, path)

    return write_and_scan


def format_export(header, template, exceptions=None):
    """Return a header and a line for each row of `FRAME`.

    A template is filled with the row's `env`, `x` and `y` in that order, and with its number from 1
    as `{i}`. `exceptions` gives other templates for some rows, by their index from 0.
    """
    exceptions = exceptions or {}
    lines = [header]
    for index, row in enumerate(FRAME.itertuples(index=False)):
        row_template = exceptions.get(index, template)
        lines.append(row_template.format(*row, i=index + 1) + "\n")
    return "".join(lines)


# Exports that need no settings

EXPORTS = {
    "two empty cells after each row": format_export("env,x,y\n\n", "{},{},{},,"),
    "empty cells after some rows": format_export(
        "env,x,y\n", "{},{},{}", {0: "{},{},{},", 250: '"{}",{},{},"", ,'}
    ),
    "empty cells after the header": format_export("env,x,y,,\n", "{},{},{}", {9: "{},{},{},,"}),
    "dollars": format_export("env,x,y\n", "{},{},${}", {3: "{},${},$ {}"}),
    "euros": format_export("env;x;y\n", "{};{};{} €").replace(".", ","),
    "backslash escapes": format_export(
        "env,x,y,n\n", "{},{},{},ok", {280: r'{},{},{},"a \"b\", c"'}
    ),
    "an escaped quote ends the cell": format_export("n,env,x,y\n", r'"12\"",{},{},{}'),
    "a backslash ends the cell": format_export(
        "n,env,x,y\n", r'"C:\dir\",{},{},{}', {5: ' "",{},{},{}'}
    ),
    "a repeated header": format_export("env,x,y\n", "{},{},{}", {200: "env,x,y\n{},{},{}"}),
    "a repeated header with a byte order mark": format_export(
        '"env","x","y"\r\n', "{},{},{}\r", {200: '\ufeff"env","x","y"\r\n{},{},{}'}
    ),
    "row names": format_export('"env"\t"x"\t"y"\n', '"r{i}"\t"{}"\t{}\t{}'),
    "row numbers and an empty column": format_export('"env","x","y","fee"\n', '"{i}","{}",{},{},'),
    "quoted IDs and a last separator": format_export(
        '"id","env","x","y"\n', '"{i}","{}","{}","{}",'
    ),
    "spaces before quotes": format_export('"x", "n", "env", "y"\n', '{1}, "a, b", "{0}" , {2}'),
    "two stray quotes": format_export(
        "env\tx\ty\tn\n",
        "{}\t{}\t{}\tok",
        {3: '{}\t{}\t{}\t"cut short', 215: '{}\t{}\t{}\tscreen 12"'},
    ),
    "lone quotes": format_export(
        "env|x|y|n\n", '"{}"|{}|{}|ok', {3: '{}|{}|{}|"Big" one', 299: '{}|{}|{}|"'}
    ),
    "line breaks in cells": format_export(
        "env,x,y,n\n", '{},{},{},"one, two\nand, three, or, four"'
    ),
}


@pytest.mark.parametrize("export", EXPORTS)
def test_an_export_gives_the_statistics_of_its_table(scan, export):
    assert_matches_rows(scan(EXPORTS[export]), FRAME)


@pytest.mark.parametrize("first_column", ["PARENT_ID", "PAR1", "BZh9", "ARROW1"])
def test_a_header_that_begins_like_a_binary_format_is_text(scan, first_column):
    content = format_export(f"{first_column},env,x,y\n", "1,{},{},{}")
    assert_matches_rows(scan(content), FRAME)


def test_amounts_are_read_with_their_signs_and_brackets(scan):
    amounts = ["-$5.50", "$-5.50", "($5.50)", "(5.50)", '"$1,005.50"']
    lines = [f"{env},1,{amount}\n" for env, amount in enumerate(amounts)]
    statistics = scan("env,x,y\n" + "".join(lines))
    assert statistics.to_arrow()["target_mean"].to_pylist() == [-5.5, -5.5, -5.5, -5.5, 1005.5]


def test_escaped_quotes_leave_a_name_as_it_was_meant(scan):
    statistics = scan('env,x,y\n"say \\"hi\\"",1,2\n\\N,1,2\n')
    assert statistics.environments == ['say "hi"']


# Exports that the spec describes


@pytest.mark.parametrize(
    ("content", "settings"),
    [
        pytest.param(
            format_export("", "{}|{}|{}"),
            {"columns": ["env", "x", "y"]},
            id="columns without a header",
        ),
        pytest.param(
            format_export("y,x,env\n", "{2},{1},{0}"),
            {"columns": ["env", "x", "y"]},
            id="columns that a header has in another order",
        ),
        pytest.param(
            format_export("the header\n", "{i} {} {} {}"),
            {"columns": ["row", "env", "x", "y"], "skip": 1, "delimiter": " "},
            id="columns in place of a skipped header",
        ),
        pytest.param(
            format_export("n|env|x|y\n", "a\\|b\\\nc\\\\|{}|{}|{}"),
            {"escape": "\\"},
            id="escapes outside quotes",
        ),
        pytest.param(
            format_export("n,env,x,y\n", '"a\\",b",{},{},{}'),
            {"escape": "\\"},
            id="escapes inside quotes",
        ),
        pytest.param(format_export("n,env,x,y\n", '"a,{},{},{}'), {"quote": ""}, id="no quoting"),
        pytest.param(
            format_export("n,env,x,y\n", "'it''s, \"a','{}',{},{}"),
            {"quote": "'"},
            id="single quotes",
        ),
    ],
)
def test_a_file_is_read_as_the_spec_says(scan, content, settings):
    assert_matches_rows(scan(content, **settings), FRAME)


def test_rows_between_quotes_are_one_cell_if_the_spec_says_so(scan):
    content = 'env,x,y,n\na,1,2,"first\nb,3,4,second"\n'
    with pytest.warns(cas.CvarAnchorWarning, match=r"\[csv\] quote"):
        assert scan(content).rows["read"] == 2
    assert scan(content, quote='"').rows["read"] == 1


def test_declared_escapes_leave_a_name_as_it_was_meant(scan):
    statistics = scan("env,x,y\na\\,b\\\\,1,2\n\\N,1,2\n", escape="\\")
    assert statistics.environments == ["a,b\\"]


# Exports that are refused


@pytest.mark.parametrize(
    ("content", "message"),
    [
        pytest.param(
            format_export("env,x,y\n", "{},{},${}", {280: "{},{},€{}"}),
            "line 282, column 'y': '€.*' is not a number",
            id="two currencies",
        ),
        pytest.param(
            format_export("env,x,y\n", "{},{},{},,", {280: "{},{},{},,7"}),
            "line 282: the row has 5 cells",
            id="an extra value",
        ),
        pytest.param(
            format_export("env,x,y\n", "{i},{},{},{}"),
            r"line 2: .*row names.*\[csv\] columns",
            id="bare row names",
        ),
        pytest.param(format_export("", "{},{},{}"), r"\[csv\] columns", id="no header"),
        pytest.param(
            format_export("env,x,y\n", "{},{},{}", {9: "env,x,y\n{},{},{}", 20: "{},oops,{}"}),
            "line 23, column 'x'",  # row 21, and two headers
            id="below a repeated header",
        ),
        pytest.param(gzip.compress(b'{"env": 1}'), "is JSON", id="packed JSON"),
    ],
)
def test_an_unreadable_export_is_refused_with_the_reason(scan, content, message):
    with pytest.raises(cas.Error, match=message):
        scan(content)


# Compression

PLAIN_BYTES = format_export("env,x,y\n", "{},{},{}").encode()

# Zstandard and LZ4 both let a stream hold frames that a reader skips. This one has two bytes.
SKIPPABLE_FRAME = b"\x50\x2a\x4d\x18\x02\0\0\0hi"


def compress_as_legacy_lz4(data):
    """Return one block in the format of `lz4 -l`."""
    magic = b"\x02\x21\x4c\x18"
    block = bytes(cramjam.lz4.compress_block(data, store_size=False))
    return magic + struct.pack("<I", len(block)) + block


def frame_as_zstd_with_a_long_window(data):
    """Return one raw block in a frame that asks for 2 GiB, as `zstd --long=31` does on a pipe."""
    magic_and_flags = b"\x28\xb5\x2f\xfd\x00"
    window = bytes([21 << 3])  # 2 ** (10 + 21) bytes
    block_header = len(data) << 3 | 1  # the lowest bit marks the last block
    return magic_and_flags + window + block_header.to_bytes(3, "little") + data


COMPRESSORS = {
    "gzip": gzip.compress,
    "padded gzip": lambda data: gzip.compress(data) + bytes(512),
    "bzip2 -1": functools.partial(bz2.compress, compresslevel=1),
    "bzip2 -5": functools.partial(bz2.compress, compresslevel=5),
    "bzip2 -9": functools.partial(bz2.compress, compresslevel=9),
    "pzstd": lambda data: SKIPPABLE_FRAME + pa.compress(data, "zstd", asbytes=True),
    "zstd --long": frame_as_zstd_with_a_long_window,
    "lz4": lambda data: SKIPPABLE_FRAME + pa.compress(data, "lz4", asbytes=True),
    "lz4 -l": compress_as_legacy_lz4,
}


@pytest.mark.parametrize("program", COMPRESSORS)
def test_joined_streams_are_read_as_one(scan, program):
    parts = [PLAIN_BYTES[:1000], b"", PLAIN_BYTES[1000:]]
    streams = map(COMPRESSORS[program], parts)
    assert_matches_rows(scan(b"".join(streams)), FRAME)


@pytest.mark.parametrize("program", COMPRESSORS)
def test_a_truncated_stream_is_an_error(scan, program):
    stream = COMPRESSORS[program](PLAIN_BYTES)
    with pytest.raises(cas.DataError, match="(?i)truncated"):
        scan(stream[:200])

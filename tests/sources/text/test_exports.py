"""What real exports do to a table: extra cells, quoting habits, currency signs, joined files and compression."""

import bz2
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
ROWS = list(FRAME.itertuples(index=False))


@pytest.fixture(autouse=True, params=["one block", "many blocks"])
def blocks(request, monkeypatch):
    if request.param == "many blocks":
        monkeypatch.setattr(text_file, "HEAD_BYTES", 512)
        monkeypatch.setattr(text_file, "SEGMENT_BYTES", 301)


@pytest.fixture
def scan(tmp_path):
    def run(content, **csv):
        (tmp_path / "t").write_bytes(content.encode() if isinstance(content, str) else content)
        return cas.scan(
            {"target": "y", "environment": "env", "numeric": {"x": "x"}, "csv": csv}, tmp_path / "t"
        )

    return run


def text(header, form, **odd):
    """A row in `form` for each of the frame's, or in `odd["at_7"]` for the seventh."""
    return header + "".join(
        odd.get(f"at_{i}", form).format(*row, i=i + 1) + "\n" for i, row in enumerate(ROWS)
    )


PLAIN = text("env,x,y\n", "{},{},{}")


@pytest.mark.parametrize(
    "content",
    [
        pytest.param(text("env,x,y\n\n", "{},{},{},,"), id="two empty cells after each row"),
        pytest.param(
            text("env,x,y\n", "{},{},{}", at_0="{},{},{},", at_250='"{}",{},{},"", ,'),
            id="after some rows",
        ),
        pytest.param(text("env,x,y,,\n", "{},{},{}", at_9="{},{},{},,"), id="after the header"),
        pytest.param(text("env,x,y\n", "{},{},${}", at_3="{},${},$ {}"), id="dollars"),
        pytest.param(text("env;x;y\n", "{};{};{} €").replace(".", ","), id="euros"),
        pytest.param(
            text("env,x,y,n\n", "{},{},{},ok", at_280=r'{},{},{},"a \"b\", c"'),
            id="backslash escapes",
        ),
        pytest.param(text("n,env,x,y\n", r'"12\"",{},{},{}'), id="an escaped quote ends the cell"),
        pytest.param(
            text("n,env,x,y\n", r'"C:\dir\",{},{},{}', at_5=' "",{},{},{}'),
            id="a backslash ends the cell",
        ),
        pytest.param(
            text("env,x,y\n", "{},{},{}", at_200="env,x,y\n{},{},{}"), id="a repeated header"
        ),
        pytest.param(
            text('"env","x","y"\r\n', "{},{},{}\r", at_200='\ufeff"env","x","y"\r\n{},{},{}'),
            id="with a mark",
        ),
        pytest.param(text('"env"\t"x"\t"y"\n', '"r{i}"\t"{}"\t{}\t{}'), id="row names"),
        pytest.param(
            text('"env","x","y","fee"\n', '"{i}","{}",{},{},'), id="row numbers and an empty column"
        ),
        pytest.param(
            text('"id","env","x","y"\n', '"{i}","{}","{}","{}",'),
            id="quoted IDs and a last separator",
        ),
        pytest.param(
            text('"x", "n", "env", "y"\n', '{1}, "a, b", "{0}" , {2}'), id="spaces before quotes"
        ),
        pytest.param(
            text(
                "env\tx\ty\tn\n",
                "{}\t{}\t{}\tok",
                at_3='{}\t{}\t{}\t"cut short',
                at_215='{}\t{}\t{}\tscreen 12"',
            ),
            id="two stray quotes",
        ),
        pytest.param(
            text("env|x|y|n\n", '"{}"|{}|{}|ok', at_3='{}|{}|{}|"Big" one', at_299='{}|{}|{}|"'),
            id="lone quotes",
        ),
        pytest.param(
            text("env,x,y,n\n", '{},{},{},"one, two\nand, three, or, four"'),
            id="line breaks in cells",
        ),
        *(
            pytest.param(text(f"{name},env,x,y\n", "1,{},{},{}"), id=name)
            for name in ("PARENT_ID", "PAR1", "BZh9", "ARROW1")
        ),
    ],
)
def test_an_export_gives_the_statistics_of_its_table(scan, content):
    assert_matches_rows(scan(content), FRAME)


@pytest.mark.parametrize(
    ("content", "settings"),
    [
        (text("", "{}|{}|{}"), {"columns": ["env", "x", "y"]}),
        (text("y,x,env\n", "{2},{1},{0}"), {"columns": ["env", "x", "y"]}),
        (
            text("env x y\n", "{i} {} {} {}"),
            {"columns": ["row", "env", "x", "y"], "skip": 1, "delimiter": " "},
        ),
        (text("n|env|x|y\n", "a\\|b\\\nc\\\\|{}|{}|{}"), {"escape": "\\"}),
        (text("n,env,x,y\n", '"a\\",b",{},{},{}'), {"escape": "\\"}),
        (text("n,env,x,y\n", '"a,{},{},{}'), {"quote": ""}),
        (text("n,env,x,y\n", "'it''s, \"a','{}',{},{}"), {"quote": "'"}),
    ],
)
def test_what_the_spec_says_of_a_file(scan, content, settings):
    if settings.get("delimiter"):
        content = content.replace("env x y", "the header")
    assert_matches_rows(scan(content, **settings), FRAME)


def test_rows_between_quotes_are_one_cell_if_the_spec_says_so(scan):
    content = 'env,x,y,n\na,1,2,"first\nb,3,4,second"\n'
    with pytest.warns(cas.CvarAnchorWarning, match=r"\[csv\] quote"):
        assert scan(content).rows["read"] == 2
    assert scan(content, quote='"').rows["read"] == 1


def test_escapes_leave_the_names_as_they_were_meant(scan):
    assert scan('env,x,y\n"say \\"hi\\"",1,2\n\\N,1,2\n').environments == ['say "hi"']
    assert scan("env,x,y\na\\,b\\\\,1,2\n\\N,1,2\n", escape="\\").environments == ["a,b\\"]


def test_amounts_with_signs_and_brackets(scan):
    amounts = ["-$5.50", "$-5.50", "($5.50)", "(5.50)", '"$1,005.50"']
    statistics = scan("env,x,y\n" + "".join(f"{i},1,{own}\n" for i, own in enumerate(amounts)))
    assert statistics.to_arrow()["target_mean"].to_pylist() == [-5.5] * 4 + [1005.5]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            text("env,x,y\n", "{},{},${}", at_280="{},{},€{}"),
            "line 282, column 'y': '€.*' is not a number",
        ),
        (text("env,x,y\n", "{},{},{},,", at_280="{},{},{},,7"), "line 282: the row has 5 cells"),
        (text("env,x,y\n", "{i},{},{},{}"), r"line 2: .*row names.*\[csv\] columns"),
        (text("", "{},{},{}"), r"\[csv\] columns"),
        (
            text("env,x,y\n", "{},{},{}", at_9="env,x,y\n{},{},{}", at_20="{},oops,{}"),
            "line 23, column 'x'",
        ),
        (gzip.compress(b'{"env": 1}'), "is JSON"),
    ],
    ids=[
        "two currencies",
        "an extra value",
        "bare row names",
        "no header",
        "below a repeated header",
        "packed JSON",
    ],
)
def test_what_stays_an_error(scan, content, message):
    with pytest.raises(cas.Error, match=message):
        scan(content)


def _old_lz4(data):
    block = bytes(cramjam.lz4.compress_block(data, store_size=False))
    return b"\x02\x21\x4c\x18" + struct.pack("<I", len(block)) + block


def _zstd_with_a_long_window(data):
    """One raw block in a frame that asks for 2 GiB, as `zstd --long=31` does on a pipe."""
    return (
        b"\x28\xb5\x2f\xfd\x00"
        + bytes([21 << 3])
        + (len(data) << 3 | 1).to_bytes(3, "little")
        + data
    )


NOTE = b"\x50\x2a\x4d\x18\x02\0\0\0hi"
CODECS = {
    "gzip": gzip.compress,
    "padded gzip": lambda data: gzip.compress(data) + bytes(512),
    **{
        f"bzip2 -{level}": lambda data, level=level: bz2.compress(data, level)
        for level in (1, 5, 9)
    },
    "pzstd": lambda data: NOTE + pa.compress(data, "zstd", asbytes=True),
    "zstd --long": _zstd_with_a_long_window,
    "lz4": lambda data: NOTE + pa.compress(data, "lz4", asbytes=True),
    "lz4 -l": _old_lz4,
}


@pytest.mark.parametrize("codec", CODECS)
def test_every_valid_stream(scan, codec):
    data, compress = PLAIN.encode(), CODECS[codec]
    assert_matches_rows(scan(b"".join(map(compress, (data[:1000], b"", data[1000:])))), FRAME)
    with pytest.raises(cas.DataError, match="(?i)truncated"):
        scan(compress(data)[:200])

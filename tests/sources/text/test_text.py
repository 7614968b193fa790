"""How the cells of a text file are read. An ambiguous or broken file says what and where."""

import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.sources.text import file as text_file

HEADER = "y,x,env\n"


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    """Make a file of a few hundred rows span several of the reader's blocks."""
    monkeypatch.setattr(text_file, "HEAD_BYTES", 1024)
    monkeypatch.setattr(text_file, "SEGMENT_BYTES", 1499)


@pytest.fixture
def scan(tmp_path):
    """A function that scans text or bytes as t.csv. A keyword replaces that key of the spec."""

    def write_and_scan(content, **changes):
        path = tmp_path / "t.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        usual = {"target": "y", "environment": "env", "numeric": {"x": "x"}}
        return cas.scan(cas.Spec(**usual | changes), path)

    return write_and_scan


def list_means_of_x(statistics):
    """Return the mean of the feature `x` in each environment."""
    return statistics.to_arrow()["mean_x"].to_pylist()


# Numbers


def test_a_fraction_after_a_million_integers_is_not_rounded(scan, monkeypatch):
    monkeypatch.undo()  # for blocks of the usual size
    statistics = scan(HEADER + "1,2,a\n" * 1_000_000 + "1,2.6,b\n")
    assert list_means_of_x(statistics) == [2, 2.6]


def test_a_declared_null_may_look_like_a_number(scan):
    statistics = scan(HEADER + "1,2,a\n1,-999,a\n", csv={"null": "-999"})
    assert statistics.dropped_by == {"x": 1}


# Keys


@pytest.mark.parametrize(
    ("cells", "names", "n_dropped"),
    [
        pytest.param(["007", "7", "07"], ["007", "07", "7"], 0, id="leading zeros"),
        pytest.param(["7"] * 900 + ["007", "A7"], ["007", "7", "A7"], 0, id="late codes"),
        pytest.param(
            ["1", "1.0", "2.50", "2.5", "NA", "NULL", ""], ["1", "2.5"], 3, id="numbers and nulls"
        ),
        pytest.param(
            ["NA", "US", "NULL", "", "\\N"], ["NA", "NULL", "US"], 2, id="words and nulls"
        ),
        pytest.param(["NA"] * 900 + ["US"], ["NA", "US"], 0, id="NA before a late word"),
        pytest.param(["NA"] * 900 + ["5"], ["5"], 900, id="NA before a late number"),
        pytest.param(
            ["9007199254740993", "9007199254740992", "123456789012345678901234567890"],
            ["9007199254740992", "9007199254740993", "123456789012345678901234567890"],
            0,
            id="integers too long for a double",
        ),
        pytest.param(["True", "FALSE", "true"], ["false", "true"], 0, id="booleans"),
        pytest.param(["31/01/2020", "01/02/2020"], ["2020-01-31", "2020-02-01"], 0, id="dates"),
        pytest.param(["1.2.10", "1.2.11"], ["1.2.10", "1.2.11"], 0, id="versions"),
        pytest.param(
            ['5" pipe', " padded ", "padded"], ['5" pipe', "padded"], 0, id="a quote and spaces"
        ),
    ],
)
def test_keys_are_named_by_their_meaning(scan, cells, names, n_dropped):
    lines = [f"1,2,{cell}\n" for cell in cells]
    statistics = scan(HEADER + "".join(lines))
    assert statistics.environments == names
    assert statistics.rows["dropped"] == n_dropped


@pytest.mark.parametrize(
    ("changes", "names"),
    [
        pytest.param(
            {"environment": "coalesce(env, 'none')", "where": "env IS DISTINCT FROM '8'"},
            ["007", "7", "none"],
            id="beside strings",
        ),
        pytest.param({"environment": "left(env, 2)"}, ["00", "7", "8"], id="in a text function"),
        pytest.param({"where": "env < 8"}, ["007", "7"], id="filtered as numbers"),
    ],
)
def test_codes_stay_text_inside_expressions(scan, changes, names):
    statistics = scan(HEADER + "1,2,007\n1,2,7\n1,2,\n1,2,8\n", **changes)
    assert statistics.environments == names


def test_a_boolean_key_is_filtered_by_its_spelling_in_the_file(scan):
    statistics = scan(HEADER + "1,2,True\n1,2,False\n", where="env = 'True'")
    assert statistics.environments == ["true"]


def test_a_row_of_totals_is_pointed_out(scan):
    with pytest.warns(cas.CvarAnchorWarning, match="row of totals"):
        scan(HEADER + "1,2,a\n1,2,Total\n")


# Ambiguous files


@pytest.mark.parametrize(
    ("content", "key", "setting", "mean"),
    [
        pytest.param("y;x;env\n1;1.234;a\n", "decimal", ",", 1234, id="a point for thousands"),
        pytest.param("y;x;env\n1;1,234;a\n", "decimal", ",", 1.234, id="a decimal comma"),
        pytest.param(HEADER + '1,"1,234",a\n', "decimal", ".", 1234, id="a comma for thousands"),
        pytest.param(HEADER + "1,2,NA\n", "null", [], 2, id="NA as the only name"),
        pytest.param(HEADER + "1,2,a\n1,?,a\n", "null", ["?"], 2, id="an unusual null"),
        pytest.param("y:x:env\n1:2:a\n", "delimiter", ":", 2, id="an unusual delimiter"),
        pytest.param(
            # Windows-1252, which would be guessed, has no byte 0x81.
            (HEADER + "1,2,\u3041\u3042\n").encode("shift_jis") + b"1,2,\x81\x40\n",
            "encoding",
            "shift_jis",
            2,
            id="an unusual encoding",
        ),
        pytest.param("title\n" * 150 + HEADER + "1,2,a\n", "skip", 150, 2, id="a late header"),
    ],
)
def test_what_cannot_be_known_names_the_key_that_settles_it(scan, content, key, setting, mean):
    with pytest.raises(cas.Error, match=rf"t.csv.*(\[csv\].*{key}|{key}.*\[csv\])"):
        scan(content)
    settled = scan(content, csv={key: setting})
    assert set(list_means_of_x(settled)) == {mean}


DAY_OF_MONTH = {"x": "day(x)"}
AMBIGUOUS_DATES = HEADER + "1,01/01/2020,a\n" * 400 + "1,03/04/2020,b\n" * 400
DAY_FIRST = "1,25/04/2020,c\n"
MONTH_FIRST = "1,04/25/2020,c\n"


def test_day_and_month_are_never_guessed(scan):
    with pytest.raises(cas.DataError, match="'03/04/2020' could be read.*date_format"):
        scan(AMBIGUOUS_DATES, numeric=DAY_OF_MONTH)


@pytest.mark.parametrize(
    ("last_line", "settings", "day"),
    [
        pytest.param(DAY_FIRST, {}, 3, id="a late row with the day first"),
        pytest.param(MONTH_FIRST, {}, 4, id="a late row with the month first"),
        pytest.param("", {"date_format": "%m/%d/%Y"}, 4, id="a declared format"),
    ],
)
def test_one_clue_settles_the_order_of_day_and_month(scan, last_line, settings, day):
    statistics = scan(AMBIGUOUS_DATES + last_line, numeric=DAY_OF_MONTH, csv=settings)
    assert list_means_of_x(statistics)[1] == day  # of 03/04/2020


def test_a_file_with_both_orders_of_day_and_month_is_an_error(scan):
    message = "line 803, column 'x': '04/25/2020' is not a valid date"
    with pytest.raises(cas.DataError, match=message):
        scan(AMBIGUOUS_DATES + DAY_FIRST + MONTH_FIRST, numeric=DAY_OF_MONTH)


def test_two_columns_of_one_name_are_an_error(scan):
    with pytest.raises(cas.SpecError, match="2 columns named 'x'"):
        scan("y,x,x,env\n1,2,3,a\n")


# Broken files

MESSAGE_BY_BROKEN_ROW = {
    "1,abc,a": ", column 'x': 'abc' is not a number",
    "1,0x1F,a": ", column 'x': '0x1F' is not a number",
    "1,2": ": the row has 2 cells where 3 are expected, with nothing for column 'env'",
    "1,2,a,b": ": the row has 4 cells",
    '1,2,"open': ": a quote is never closed",
    '1,2,"a"b': ": a quoted cell does not end at a separator",
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("n_rows_before", [0, 700])
@pytest.mark.parametrize("row", MESSAGE_BY_BROKEN_ROW)
def test_a_broken_row_stops_the_scan_with_its_line(scan, row, n_rows_before, encoding):
    rows_before = '1,2,"two\nlines"\r\n\r\n' * n_rows_before
    rows_after = "1,2,a\r\n" * 5
    content = f"Title\r\ny,x,env\r\n{rows_before}{row}\r\n{rows_after}"
    line = 3 + 3 * n_rows_before  # each has two lines and an empty one
    with pytest.raises(cas.DataError, match=f"t.csv, line {line}{MESSAGE_BY_BROKEN_ROW[row]}"):
        scan(content.encode(encoding))

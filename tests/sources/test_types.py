"""How a column gets its type.

`[columns]` comes first, then a source's own types. Only untyped text is judged by its use and its
content.
"""

import datetime
from decimal import Decimal

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import cvar_anchor_scale as cas
from tests.sources.columns import compute, filter_ids, make_table, scan, write_csv

# Strings


@pytest.mark.parametrize(
    ("where", "expected_ids"),
    [
        ("a IS NOT NULL", [0, 1, 2, 3, 4]),
        ("a <> b", [0, 1, 3, 4]),
        ("a = '250.10'", [1]),
        ("a IN ('7', 'NA')", [2]),
        ("a < b", [0, 3]),
        ("coalesce(a, b) = 'JC013'", [4]),
        ("CASE a WHEN '007' THEN true ELSE false END", [0]),
        ("greatest(a, b) = '9'", [3]),
    ],
    ids=str,
)
def test_a_string_column_is_compared_as_text(where, expected_ids):
    table = make_table(
        a=["007", "250.10", "NA", "10", "JC013", None],
        b=["7", "250.1", "NA", "9", "1", "1"],
    )
    assert filter_ids(table, where) == expected_ids


def test_the_string_na_is_not_null_in_a_file_that_holds_nothing_else(tmp_path):
    for region in ("EU", "NA"):
        pq.write_table(make_table(e=[region, region]), tmp_path / f"{region}.parquet")
    assert scan(tmp_path, environment="e", where="e IS NOT NULL").environments == ["EU", "NA"]


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("x + x", [18, 2032.2]),
        ("cbrt(x) ** 3", [9, 1016.1]),
        ("greatest(x, 10)", [10, 1016.1]),
        ("x > 10", [0, 1]),
        ("hour(t) + century(t)", [22, 34]),
        ("epoch(u - t)", [3600, 7200]),
        ("t >= '2020-01-20'", [0, 1]),
        ("try_cast(x AS DOUBLE)", [9, 1016.1]),
    ],
    ids=str,
)
def test_strings_are_parsed_where_text_will_not_do(tmp_path, expression, expected):
    columns = {
        "x": ["9", "1,016.10"],
        "t": ["01/13/2020 01:00 AM", "02/01/2020 01:00 PM"],
        "u": ["01/13/2020 02:00 AM", "02/01/2020 03:00 PM"],
    }
    from_table = compute(make_table(**columns), expression)
    from_file = compute(write_csv(tmp_path, **columns), expression)
    assert from_table == from_file == pytest.approx(expected)


def test_a_string_column_that_the_spec_computes_with_is_a_number_throughout():
    table = make_table(a=["9", "10", "NA"], b=["10", "9", "1"])
    assert filter_ids(table, "a < b", numeric={"f": "ln(a)"}) == [0]  # as text, "10" < "9"


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("coalesce(try_cast(x AS DOUBLE), -1)", [1016.1, -1, 2, -1]),
        ("coalesce(day(try_cast(t AS DATE)), -1)", [13, -1, -1, 2]),
    ],
    ids=["number", "date"],
)
def test_try_cast_reads_what_the_bare_column_reads(tmp_path, expression, expected):
    path = write_csv(
        tmp_path,
        x=["1,016.10", "n.a.", "2", "0x1F"],
        t=["13/01/2020", "soon", "31/02/2020", "02/01/2020"],
    )
    assert compute(path, expression) == expected


# Numbers

# Sums and products of these come out otherwise if they are first turned into doubles.
NARROW_NUMBERS = make_table(
    s=pa.array([0.3, 0.7], pa.float32()),
    a=[Decimal("0.10"), Decimal("0.29")],
    b=[Decimal("0.30"), Decimal("0.49")],
    wide=pa.array([Decimal("0.1"), Decimal("0.3")], pa.decimal256(50, 9)),
)


@pytest.mark.parametrize(
    ("where", "expected_ids"),
    [("s <= 0.3", [0]), ("s * 2 = 0.6", [0]), ("wide + 0.2 = b", [0]), ("a + 0.2 = b", [0, 1])],
    ids=str,
)
def test_float32_and_decimals_compare_as_in_duckdb(where, expected_ids):
    assert filter_ids(NARROW_NUMBERS, where) == expected_ids


def test_float32_and_decimals_round_down_as_in_duckdb():
    assert compute(NARROW_NUMBERS, "floor(s * 10) + floor(a * 100)") == [13, 36]


def test_a_product_of_float32_columns_keeps_all_its_digits():
    expected = [stored**2 for stored in NARROW_NUMBERS["s"].to_pylist()]
    assert compute(NARROW_NUMBERS, "s * s") == expected


@pytest.mark.parametrize(
    "expression",
    [
        "box.miles",
        "struct_extract(box, 'inner').miles",
        "legs[1]",
        "list_max(legs)",
        "tolls['a']",
        "big - big + 2",
    ],
)
def test_nan_is_null_at_any_depth(expression):
    miles = [1.0, np.nan, 2.0]
    table = make_table(
        box=[{"miles": x, "inner": {"miles": x}} for x in miles],
        legs=[[1.0], [np.nan], [2.0, np.nan]],
        tolls=pa.array([[("a", x)] for x in miles], pa.map_(pa.string(), pa.float64())),
        big=[0, np.inf, 0],
    )
    sliced = table.slice(1)  # so that the arrays have an offset
    assert compute(sliced, f"coalesce({expression}, 9)") == [9, 2]
    assert filter_ids(sliced, f"{expression} > 0") == [2]


def test_a_declared_null_that_is_a_number_is_null_however_it_is_spelled(tmp_path):
    path = write_csv(tmp_path, x=["-999", "-999.0", "-9.99e2", "-999.5"])
    assert compute(path, "x", csv={"null": ["-999"]}) == [-999.5]
    assert scan(path, environment="x", csv={"null": ["-999.00"]}).environments == ["-999.5"]


# Times


@pytest.fixture(params=["int96 in Parquet", "zoned in Arrow", "offset in text"])
def noon_utc(request, tmp_path):
    """A source with one row, whose `t` is noon in UTC on a winter's day."""
    noon = datetime.datetime(2020, 1, 15, 12)
    if request.param == "zoned in Arrow":
        return make_table(t=pa.array([noon], pa.timestamp("s", "Asia/Tokyo")))
    if request.param == "offset in text":
        return write_csv(tmp_path, t=["2020-01-15T13:00:00+01:00"])
    path = tmp_path / "t.parquet"
    table = make_table(t=[noon])
    pq.write_table(table, path, use_deprecated_int96_timestamps=True, store_schema=False)
    return path


def test_an_instant_is_the_same_however_it_is_stored(noon_utc):
    assert compute(noon_utc, "hour(timezone('America/New_York', t))") == [7]
    assert compute(noon_utc, "hour(t AT TIME ZONE 'Asia/Tokyo')") == [21]
    assert compute(noon_utc, "t = '2020-01-15 14:00:00+02'") == [1]


def test_a_year_of_two_digits_gets_its_century_under_a_format_with_four(tmp_path):
    path = write_csv(tmp_path, t=["03/17/2021", "03/17/21", "03/17/0021"])
    assert compute(path, "year(t)", csv={"date_format": "%m/%d/%Y"}) == [2021, 2021, 21]


# Booleans


@pytest.fixture(params=["True/False", "TRUE/false", "t/f", "Y/N", "yes/no", "1/0"])
def flags(request, tmp_path):
    """A text file whose `f` is true and then false, in one of the usual spellings."""
    return write_csv(tmp_path, f=request.param.split("/"))


def test_text_that_is_used_as_a_boolean_is_one(flags):
    assert compute(flags, "f") == [1, 0]
    assert filter_ids(flags, "f") == [0]
    assert filter_ids(flags, "f = true") == [0]


def test_text_that_is_declared_a_boolean_is_one(flags):
    declared = {"f": "boolean"}
    assert compute(flags, "f * 1", columns=declared) == [1, 0]
    assert filter_ids(flags, "f = 'true'", columns=declared) == [0]
    assert scan(flags, environment="f", columns=declared).environments == ["false", "true"]


@pytest.mark.parametrize("where", ["f = 'true'", "f = 'True'"])
def test_a_boolean_equals_its_name_in_a_file_and_in_a_table(tmp_path, where):
    assert filter_ids(write_csv(tmp_path, f=[True, False]), where) == [0]
    assert filter_ids(make_table(f=[True, False]), where) == [0]


# Declarations


@pytest.fixture
def tips_folder(tmp_path):
    """A newer file with a tip of 2 out of 5, and an older one that has no column for tips."""
    pq.write_table(make_table(y=[5.0], Tip=[2.0]), tmp_path / "new.parquet")
    write_csv(tmp_path, y=[4.0])
    return tmp_path


LESS_THE_TIP = {"aliases": {"tip": ["gratuity"]}, "target": "y - coalesce(tip, 0)"}


def test_a_column_that_may_be_absent_is_null_in_files_that_lack_it(tips_folder):
    statistics = scan(tips_folder, **LESS_THE_TIP, columns={"tip": {"absent": "null"}})
    assert statistics.to_arrow()["target_mean"].to_pylist() == [3.5]


def test_rows_that_need_an_absent_column_are_dropped(tips_folder):
    declared = {"tip": {"type": "number", "absent": "null"}}
    assert scan(tips_folder, target="tip", columns=declared).dropped_by == {"target": 1}


def test_an_absent_column_is_an_error_that_names_the_declaration(tips_folder):
    with pytest.raises(cas.DataError, match=r"t.csv: 'tip'.*absent.*\[columns\]"):
        scan(tips_folder, **LESS_THE_TIP)


def test_a_declared_type_must_suit_the_stored_one():
    with pytest.raises(cas.DataError, match="declares 't' as time, but it is stored as BIGINT"):
        scan(make_table(t=[1]), target="hour(t)", columns={"t": "time"})


def test_a_misspelt_declared_column_gets_a_suggestion():
    with pytest.raises(cas.SpecError, match="declares 'staton'.*Did you mean 'station'"):
        scan(make_table(station=[1]), environment="station", columns={"staton": "text"})


@pytest.mark.parametrize(
    ("declaration", "message"),
    [("string", "Valid names: text"), ({"absent": 0}, 'absent must be "null"')],
    ids=["type", "absent"],
)
def test_an_invalid_declaration_is_answered_with_the_valid_ones(declaration, message):
    with pytest.raises(cas.SpecError, match=message):
        scan(make_table(e=[1]), columns={"e": declaration})


# Types of Polars that Arrow lacks


@pytest.fixture(params=["eager", "lazy"])
def polars_frame(request):
    frame = pl.DataFrame(
        {"e": pl.Series([2**100, 1], dtype=pl.Int128), "o": pl.Series([object(), object()])}
    )
    return frame.lazy() if request.param == "lazy" else frame


def test_integers_of_128_bits_are_read(polars_frame):
    assert scan(polars_frame, target="e", environment="e").environments == ["1", str(2**100)]


def test_a_column_of_objects_is_refused(polars_frame):
    with pytest.raises(cas.DataError, match="Cannot read o from"):
        scan(polars_frame, environment="o")


def test_an_integer_too_long_for_a_decimal_is_refused():
    frame = pl.DataFrame({"e": pl.Series([2**127 - 1], dtype=pl.Int128)})  # 39 digits
    with pytest.raises(cas.Error, match="Cannot read e"):
        scan(frame, environment="e")

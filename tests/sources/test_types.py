"""`[columns]` comes first, then a source's own types, and only untyped text is judged by its use and content."""

import datetime
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.sources.text import file as text_file
from tests.support import quiet


def scan(source, **keys):
    return cas.scan({"target": "1", "environment": "1"} | keys, source)


def kept(source, where, **keys):
    """The `id` of each row that passes a filter."""
    return [int(name) for name in scan(source, where=where, environment="id", **keys).environments]


def values(source, text, **keys):
    return scan(source, target=text, environment="id", **keys).to_arrow()["target_mean"].to_pylist()


@pytest.fixture
def csv(tmp_path):
    def write(name="t.csv", **columns):
        pd.DataFrame(columns).rename_axis("id").to_csv(tmp_path / name)
        return tmp_path / name

    return write


def table(**columns):
    return pa.table({"id": range(len(next(iter(columns.values())))), **columns})


@pytest.mark.parametrize(
    ("where", "expected"),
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
)
def test_a_string_column_is_compared_as_text(where, expected):
    rows = table(
        a=["007", "250.10", "NA", "10", "JC013", None], b=["7", "250.1", "NA", "9", "1", "1"]
    )
    assert kept(rows, where) == expected


def test_a_file_that_holds_only_the_string_na(tmp_path):
    for region in ("EU", "NA"):
        pq.write_table(table(e=[region] * 2), tmp_path / f"{region}.parquet")
    assert scan(tmp_path, environment="e", where="e IS NOT NULL").environments == ["EU", "NA"]


@pytest.mark.parametrize(
    ("text", "expected"),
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
)
def test_strings_are_parsed_where_text_will_not_do(csv, text, expected):
    columns = {
        "x": ["9", "1,016.10"],
        "t": ["01/13/2020 01:00 AM", "02/01/2020 01:00 PM"],
        "u": ["01/13/2020 02:00 AM", "02/01/2020 03:00 PM"],
    }
    assert values(table(**columns), text) == values(csv(**columns), text) == pytest.approx(expected)


def test_a_string_column_that_the_spec_computes_with_is_a_number_throughout():
    assert kept(
        table(a=["9", "10", "NA"], b=["10", "9", "1"]), "a < b", numeric={"f": "ln(a)"}
    ) == [0]


def test_float32_and_decimals_compare_as_in_duckdb():
    rows = table(
        s=pa.array([0.3, 0.7], pa.float32()),
        a=[Decimal("0.10"), Decimal("0.29")],
        b=[Decimal("0.30"), Decimal("0.49")],
        wide=pa.array([Decimal("0.1"), Decimal("0.3")], pa.decimal256(50, 9)),
    )
    assert (
        kept(rows, "s <= 0.3") == kept(rows, "s * 2 = 0.6") == kept(rows, "wide + 0.2 = b") == [0]
    )
    assert kept(rows, "a + 0.2 = b") == [0, 1]
    assert values(rows, "floor(s * 10) + floor(a * 100)") == [13, 36]
    assert values(rows, "s * s") == [float(np.float32(s)) ** 2 for s in (0.3, 0.7)]


@pytest.mark.parametrize(
    "text",
    [
        "box.miles",
        "struct_extract(box, 'inner').miles",
        "legs[1]",
        "list_max(legs)",
        "tolls['a']",
        "big - big + 2",
    ],
)
def test_nan_is_null_at_any_depth(text):
    rows = table(
        box=[{"miles": x, "inner": {"miles": x}} for x in (1.0, np.nan, 2.0)],
        legs=[[1.0], [np.nan], [2.0, np.nan]],
        tolls=pa.array(
            [[("a", x)] for x in (1.0, np.nan, 2.0)], pa.map_(pa.string(), pa.float64())
        ),
        big=[0, np.inf, 0],
    ).slice(1)
    assert values(rows, f"coalesce({text}, 9)") == [9, 2]
    assert kept(rows, f"{text} > 0") == [2]


def test_an_instant_is_an_instant(tmp_path, csv):
    noon = datetime.datetime(2020, 1, 15, 12)
    pq.write_table(
        table(t=[noon]),
        tmp_path / "s.parquet",
        use_deprecated_int96_timestamps=True,
        store_schema=False,
    )
    for source in (
        tmp_path / "s.parquet",
        table(t=pa.array([noon], pa.timestamp("s", "Asia/Tokyo"))),
        csv(t=["2020-01-15T13:00:00+01:00"]),
    ):
        assert values(source, "hour(timezone('America/New_York', t))") == [7]
        assert values(source, "hour(t AT TIME ZONE 'Asia/Tokyo')") == [21]
        assert values(source, "t = '2020-01-15 14:00:00+02'") == [1]


@pytest.mark.parametrize(
    "spelled", [("True", "False"), ("TRUE", "false"), ("t", "f"), ("Y", "N"), ("yes", "no"), (1, 0)]
)
def test_booleans_in_text(csv, spelled):
    rows = csv(f=spelled)
    assert values(rows, "f") == values(rows, "f * 1", columns={"f": "boolean"}) == [1, 0]
    assert (
        kept(rows, "f")
        == kept(rows, "f = true")
        == kept(rows, "f = 'true'", columns={"f": "boolean"})
        == [0]
    )
    assert scan(rows, environment="f", columns={"f": "boolean"}).environments == ["false", "true"]


def test_a_boolean_equals_its_name_in_every_form(csv):
    for source in (csv(f=[True, False]), table(f=[True, False])):
        assert kept(source, "f = 'true'") == kept(source, "f = 'True'") == [0]


@pytest.mark.parametrize(
    ("cell", "name"),
    [
        ("5379.10", "5379.1"),
        ("7617.00", "7617"),
        ("TRUE", "true"),
        ("31/01/2020", "2020-01-31"),
        ("007", "007"),
    ],
)
@pytest.mark.parametrize("others", [[], ["1"], ["JC013"], ["2020-02-30", "1.2.3"]])
def test_a_name_does_not_depend_on_its_neighbours(csv, cell, name, others):
    assert scan(csv(e=[cell, *others]), environment="e", where="id = 0").environments == [name]


@pytest.mark.parametrize("last", [0, 1, 2])
def test_a_late_cell_counts_as_an_early_one(csv, monkeypatch, last):
    monkeypatch.setattr(text_file, "HEAD_BYTES", 1024)
    monkeypatch.setattr(text_file, "SEGMENT_BYTES", 1024)
    cells = [["5", "NA"], ["03/04/2020", "31/01/2020"], ["A7", "5"]]
    late = cells.pop(last)
    rows = csv(e=[*cells[0], *cells[1]] * 200 + late)
    model = cas.fit(scan(rows, target="id", categorical={"e": "e"}), gamma=1)
    statistics = scan(rows, environment="e")
    assert (statistics.environments, statistics.rows["used"]) == (
        ["5", "2020-01-31", "2020-04-03", "A7", "NA"],
        802,
    )
    with quiet():
        assert np.isfinite(model.predict(rows)).all()


@pytest.mark.parametrize(
    "files",
    [
        [["250.1", "250.10"]],
        [["250.1"], ["250.10"]],
        [["250", "250.0"]],
        [["5379.10"], ["5379.10", "JC013"]],
        [["1", "NA"], ["US", "NA"]],
    ],
)
def test_two_readings_are_pointed_out_and_settled_by_columns(csv, files):
    paths = [csv(f"{i}.csv", e=cells) for i, cells in enumerate(files)]
    with pytest.warns(cas.CvarAnchorWarning, match=r"'e'.*\[columns\]"):
        scan(paths, environment="e")
    with quiet():
        statistics = scan(paths, environment="e", columns={"e": "text"})
    assert set(statistics.environments) == {cell for cells in files for cell in cells}
    assert statistics.subset(environments=files[0][-1]).environments == files[0][-1:]


def test_ordinary_keys_get_no_warning(csv):
    paths = [
        csv("a.csv", e=["0.50", "1.00"]),
        csv("b.csv", e=["1", "NA"]),
        csv("c.csv", e=["2.0", "3.0"]),
    ]
    with quiet():
        assert scan(paths[:2], environment="e").environments == ["0.5", "1"]
        assert scan([csv("d.csv", e=["2"]), paths[2]], environment="e").environments == ["2", "3"]
        assert scan(table(e=["250.1", "250.10"]), environment="e").environments == [
            "250.1",
            "250.10",
        ]
        assert scan(
            csv(e=["007", "7", "7.0"]), environment="e", columns={"e": "number"}
        ).environments == ["7"]


def test_keys_that_differ_between_a_text_file_and_its_typed_twin_are_pointed_out(csv, tmp_path):
    for cell, message in (
        ("north   ", "differ only in spaces.*trim"),
        ("5379.10", r"typed string.*\[columns\]"),
    ):
        pq.write_table(table(e=[cell]), tmp_path / "t.parquet")
        with pytest.warns(cas.CvarAnchorWarning, match=message):
            scan([csv(e=[cell]), tmp_path / "t.parquet"], environment=["e", "id"])
        assert len(scan(tmp_path, environment="trim(e)").environments) == 1
    with pytest.warns(cas.CvarAnchorWarning, match=r"'250.0' and '250.00'.*\[columns\]"):
        scan(table(e=["250.0", "250.00"]), environment="e")


def test_declared_text_keeps_its_spelling_in_models():
    rows = table(k=["1.0", "1.00", "1"], y=[1.0, 2, 4])
    statistics = scan(
        rows, target="y", categorical={"k": {"of": "k", "baseline": "1.00"}}, columns={"k": "text"}
    )
    model = cas.fit(statistics)
    assert model.coefficients == pytest.approx({"k=1": 2, "k=1.0": -1})
    assert model.predict(rows) == pytest.approx([1, 2, 4])


def test_a_column_that_older_files_lack(tmp_path, csv):
    pq.write_table(table(y=[5.0], Tip=[2.0]), tmp_path / "new.parquet")
    csv(y=[4.0])
    keys = {"aliases": {"tip": ["gratuity"]}, "target": "y - coalesce(tip, 0)"}
    assert scan(tmp_path, **keys, columns={"tip": {"absent": "null"}}).to_arrow()[
        "target_mean"
    ].to_pylist() == [3.5]
    assert scan(
        tmp_path, target="tip", columns={"tip": {"type": "number", "absent": "null"}}
    ).dropped_by == {"target": 1}
    with pytest.raises(cas.DataError, match=r"t.csv: 'tip'.*absent.*\[columns\]"):
        scan(tmp_path, **keys)


def test_declarations_that_cannot_hold():
    with pytest.raises(cas.DataError, match="declares 't' as time, but it is stored as BIGINT"):
        scan(table(t=[1]), target="hour(t)", columns={"t": "time"})
    with pytest.raises(cas.SpecError, match="declares 'staton'.*Did you mean 'station'"):
        scan(table(station=[1]), environment="station", columns={"staton": "text"})
    for wrong, message in (
        ("string", "Valid names: text"),
        ({"absent": 0}, 'absent must be "null"'),
    ):
        with pytest.raises(cas.SpecError, match=message):
            scan(table(e=[1]), columns={"e": wrong})


def test_a_missing_value_that_is_a_number_however_it_is_spelled(csv):
    rows = csv(x=["-999", "-999.0", "-9.99e2", "-999.5"])
    assert values(rows, "x", csv={"null": ["-999"]}) == [-999.5]
    assert scan(rows, environment="x", csv={"null": ["-999.00"]}).environments == ["-999.5"]


def test_try_cast_reads_what_the_bare_column_reads(csv):
    rows = csv(
        x=["1,016.10", "n.a.", "2", "0x1F"], t=["13/01/2020", "soon", "31/02/2020", "02/01/2020"]
    )
    assert values(rows, "coalesce(try_cast(x AS DOUBLE), -1)") == [1016.1, -1, 2, -1]
    assert values(rows, "coalesce(day(try_cast(t AS DATE)), -1)") == [13, -1, -1, 2]


def test_a_short_year_under_a_long_format(csv):
    rows = csv(t=["03/17/2021", "03/17/21", "03/17/0021"])
    assert values(rows, "year(t)", csv={"date_format": "%m/%d/%Y"}) == [2021, 2021, 21]


@pytest.mark.parametrize(
    "keys",
    [
        pd.Series(pd.period_range("2020-01", periods=2, freq="M")),
        pd.Series(pd.period_range("2020-01", periods=2, freq="Q")).astype("category"),
        pd.Series(pd.period_range("2020-01-01", periods=2, freq="W")),
        pd.Series(pd.cut([1, 7], [0, 5.5, 10])),
        pd.Series(pd.qcut([0.1, 0.75], 2)),
        pd.Series(pd.interval_range(0, 2, closed="left")),
        pd.Series(pd.interval_range(pd.Timestamp("2020"), periods=2)),
    ],
    ids=lambda keys: str(keys[0]),
)
def test_periods_and_intervals_have_their_printed_names(keys, tmp_path):
    frame = pd.DataFrame({"e": keys}).reindex(range(3))
    keys = frame.e.dropna()
    stored = frame.astype({"e": keys.cat.categories.dtype}) if keys.dtype == "category" else frame
    stored.to_parquet(tmp_path / "t.parquet")  # pandas cannot write such categories as they are
    for source in (frame, tmp_path / "t.parquet"):
        statistics = scan(source, environment="e")
        assert (statistics.environments, statistics.rows["dropped"]) == (sorted(map(str, keys)), 1)


def test_periods_and_intervals_before_pandas_is_imported(tmp_path):
    frame = pd.DataFrame(
        {"p": pd.period_range("2020-01", periods=1, freq="M"), "i": pd.interval_range(0, 5, 1)}
    )
    frame.to_parquet(tmp_path / "t.parquet")
    spec = {"target": "1", "environment": ["p", "i"]}
    code = f"import cvar_anchor_scale as cas; print(*cas.scan({spec}, 't.parquet').environments)"
    assert (
        subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
        == "2020-01|(0, 5]\n"
    )


def test_types_that_arrow_lacks():
    frame = pl.DataFrame(
        {"e": pl.Series([2**100, 1], dtype=pl.Int128), "o": pl.Series([object(), object()])}
    )
    for source in (frame, frame.lazy()):
        assert scan(source, target="e", environment="e").environments == ["1", str(2**100)]
        with pytest.raises(cas.DataError, match="Cannot read o from"):
            scan(source, environment="o")
    with pytest.raises(cas.Error, match="Cannot read e"):
        scan(pl.DataFrame({"e": pl.Series([2**127 - 1], dtype=pl.Int128)}), environment="e")

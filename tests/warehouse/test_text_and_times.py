"""Times and numbers that pass through text, and times with nanoseconds, in each engine."""

import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.learning.candidates import list_for_columns
from cvar_anchor_scale.learning.columns import Reading
from cvar_anchor_scale.warehouse.dialects import DIALECTS

MISSING = -777.0
COMPACT = "%Y%m%dT%H%M%S"

# A scan asks the engine for the columns' types. A printed query has to do without them.
WAYS = ["scanned", "printed"]


def compute(engine, columns, expressions, *, knows_types=True):
    """Compute expressions for each row in the engine, and return a list of values for each."""
    table = pa.table(columns)
    engine.load("t", table.append_column("id", pa.array(range(len(table)))))
    numeric = {f"f{i}": f"coalesce({text}, {MISSING})" for i, text in enumerate(expressions)}
    spec = cas.Spec(target="id", environment="id", numeric=numeric)
    if knows_types:
        statistics = cas.scan(spec, engine.connection, table="t")
    else:
        result = engine.fetch(cas.sql(spec, table="t", dialect=engine.dialect))
        statistics = cas.import_result(spec, result)
    means = statistics.to_arrow()
    return [means[f"mean_{name}"].to_pylist() for name in numeric]


def approx(values):
    """Allow for the mean that the query subtracts from each value, and no more."""
    return pytest.approx(values, rel=0, abs=1e-5)


def count_seconds(*parts):
    """Return the Unix time of a year, month, day and so on in UTC."""
    return datetime.datetime(*parts, tzinfo=datetime.UTC).timestamp()


@pytest.mark.parametrize(("time", "knows_types"), [("t", True), ("t::TIMESTAMP", False)], ids=WAYS)
def test_text_keeps_its_offset_and_its_day(engine, time, knows_types):
    seconds_by_text = {
        "2020-01-01 10:00:00+02:00": count_seconds(2020, 1, 1, 8),
        "2020-01-01T10:00:00Z": count_seconds(2020, 1, 1, 10),
        "2020-01-01T10:00:00": count_seconds(2020, 1, 1, 10),
        "2020-01-31": count_seconds(2020, 1, 31),
        "2020-01-31 23:59:59.9996": count_seconds(2020, 1, 31, 23, 59, 59, 999_600),
        "2020-01-31 23:59:59.999999999": count_seconds(2020, 1, 31, 23, 59, 59, 999_999),
        "1969-12-31 23:59:59.999999999": count_seconds(1969, 12, 31, 23, 59, 59, 999_999),
        " NA": MISSING,
    }
    seconds, hours = compute(
        engine,
        {"t": list(seconds_by_text)},
        [f"epoch({time})", f"hour({time})"],
        knows_types=knows_types,
    )
    assert seconds == approx(list(seconds_by_text.values()))
    assert hours == approx([8, 10, 10, 0, 23, 23, 23, MISSING])


@pytest.fixture
def month_ends(engine):
    """The last nanosecond of three months, as a timestamp column."""
    if engine.dialect in ("postgres", "spark"):
        pytest.skip("The engine has no nanoseconds")
    days = ["2020-10-31", "1969-12-31", "1960-02-29"]
    return pa.array(pd.to_datetime([f"{day} 23:59:59.999999999" for day in days]))


@pytest.mark.parametrize("knows_types", [True, False], ids=WAYS)
def test_nanoseconds_are_cut(engine, month_ends, knows_types):
    columns = {"t": month_ends, "zoned": month_ends.cast(pa.timestamp("ns", "UTC"))}
    expressions = ["month(t)", "month(zoned)", "month(t::TIMESTAMP)", "month(t::DATE)"]
    for months in compute(engine, columns, expressions, knows_types=knows_types):
        assert months == approx([10, 12, 2])


def test_nanoseconds_are_cut_in_keys_and_in_predictions(engine, month_ends):
    table = pa.table({"t": month_ends, "y": [1.0, 2.0, 4.0]})
    engine.load("t", table)
    spec = cas.Spec(
        target="y", environment="strftime(t, '%Y-%m-%d')", categorical={"m": "month(t)"}
    )
    statistics = cas.scan(spec, engine.connection, table="t")
    assert statistics.environments == ["1960-02-29", "1969-12-31", "2020-10-31"]
    assert statistics.info()["levels"]["m"] == ["2", "10", "12"]

    prediction = cas.fit(statistics, gamma=1, alpha=1).to_sql(engine.dialect)
    predicted = engine.fetch(f"SELECT {prediction} AS p FROM t ORDER BY y")["p"]
    assert predicted.to_pylist() == approx([1, 2, 4])


def test_duckdb_cuts_nanoseconds_in_a_key_and_for_its_own_functions(duck):
    times = pa.array(pd.to_datetime(["2020-10-31 23:59:59.999999999"]))
    duck.load("t", pa.table({"t": times, "y": [1.0]}))
    spec = cas.Spec(target="y", environment=["t", "monthname(t)"])
    statistics = cas.scan(spec, duck.connection, table="t")
    assert statistics.environments == ["2020-10-31 23:59:59.999999|October"]


def draw_times():
    """Draw times from 1890 to 2111, and add some on either side of a leap day."""
    rng = np.random.default_rng(0)
    start = datetime.datetime(1890, 1, 1)
    elapsed = rng.integers(0, 7e9, 100).tolist()
    times = [start + datetime.timedelta(seconds=seconds) for seconds in elapsed]
    times += [datetime.datetime(year, 2, 29, 23, 59, 59) for year in (1904, 2000, 2024)]
    times += [datetime.datetime(year, 3, 1) for year in (1900, 2000, 2100)]
    return times


def parse_seconds(text, time_format):
    parsed = datetime.datetime.strptime(text, time_format)
    return parsed.replace(tzinfo=datetime.UTC).timestamp()


def test_strptime_agrees_with_python(engine):
    times = draw_times()
    absent = ["NA", "", None]

    # Each format has a column, so that one query serves them all.
    columns = {}
    expressions = []
    expected = []
    for index, time_format in enumerate([COMPACT, "%d.%m.%Y %H:%M", "%Y/%m", "%H%M"]):
        texts = [time.strftime(time_format) for time in times]
        columns[f"t{index}"] = texts + absent
        expressions.append(f"epoch(strptime(t{index}, '{time_format}'))")
        seconds = [parse_seconds(text, time_format) for text in texts]
        expected.append(approx(seconds + [MISSING] * len(absent)))
    assert compute(engine, columns, expressions) == expected


@pytest.mark.parametrize("text", ["19000229T000000", "20200431T000000", "20200101T240000", "1e5"])
def test_strptime_gives_no_time_for_text_that_does_not_fit(engine, text):
    columns = {"t": ["20200101T080000", text]}
    expressions = [f"hour(strptime(t, '{COMPACT}'))"]
    if engine.dialect == "clickhouse":  # whose casts give null and do not fail
        assert compute(engine, columns, expressions) == [approx([8, MISSING])]
    else:
        with pytest.raises(cas.DataError, match=f"{text}|Date out of range"):
            compute(engine, columns, expressions)


@pytest.mark.parametrize(("clock", "knows_types"), [("c", True), ("c::TIME", False)], ids=WAYS)
def test_clock_text_has_hours_minutes_and_seconds(engine, clock, knows_types):
    columns = {"c": ["08:15:07", "9:05", "23:59:59.9999999", "NA"]}
    expressions = [f"{unit}({clock})" for unit in ("hour", "minute", "second")]
    hours, minutes, seconds = compute(engine, columns, expressions, knows_types=knows_types)
    assert hours == approx([8, 9, 23, MISSING])
    assert minutes == approx([15, 5, 59, MISSING])
    assert seconds == approx([7, 0, 59, MISSING])


def test_a_time_column_has_hours_and_seconds_since_midnight(engine):
    if engine.dialect in ("clickhouse", "spark"):
        pytest.skip("The engine does not read Parquet's TIME as a time of day")
    columns = {"c": [datetime.time(8, 15), datetime.time(23, 59, 59, 999_600), None]}
    hours, seconds = compute(engine, columns, ["hour(c)", "epoch(c)"])
    assert hours == approx([8, 23, MISSING])
    assert seconds == approx([29_700, 86_399.9996, MISSING])


@pytest.mark.parametrize("knows_types", [True, False], ids=WAYS)
def test_numbers_are_spelt_as_python_spells_them(engine, knows_types):
    fractions = [1.5, -0.25, 0.1 + 0.2, 0.0001, 12345678.5, 1e-05, -2.5e-06, 1.5e-07, 1e-20]
    columns = {
        "x": [*fractions, 10001.0],
        "name": [*map(repr, fractions), "10001"],
        "narrow": pa.array([0.1] * 10, pa.float32()),
    }
    expressions = ["if(x || '!' = name || '!', 1, 0)", "if(narrow || '!' = '0.1!', 1, 0)"]
    for is_same in compute(engine, columns, expressions, knows_types=knows_types):
        assert is_same == approx([1] * 10)


def test_computed_text_that_is_no_number_is_missing(engine):
    numbers = {"12.5%": 12.5, " -3 %": -3, "+.5": 0.5, "7.": 7, "1e2": 100, "1_000": 1000}
    numbers |= dict.fromkeys(["?", "", "1,5", "1.2.3", "5 5"], MISSING)
    expression = "TRY_CAST(replace(t, '%', '') AS DOUBLE)"
    (found,) = compute(engine, {"t": list(numbers)}, [expression])
    assert found == approx(list(numbers.values()))


@pytest.mark.parametrize("dialect", DIALECTS)
def test_every_candidate_of_learn_is_translated(dialect):
    readings = {
        "a": Reading("number", "TRY_CAST(replace(a, '%', '') AS DOUBLE)"),
        "b": Reading("labels", "b"),
        "c": Reading("time", "c"),
        "d": Reading("time", f"strptime(d, '{COMPACT}')"),
        "e": Reading("clock", "e"),
    }
    terms = {"numeric": {}, "categorical": {}}
    for candidate in list_for_columns(readings):
        kind = "categorical" if candidate.is_key else "numeric"
        terms[kind][candidate.name] = candidate.sql
    spec = cas.Spec(target="y", environment="g", **terms)
    assert "cas_source" in cas.sql(spec, table="t", dialect=dialect)


@pytest.mark.parametrize("time_format", ["%b %Y", "%Y%Y", "%Y[%m]", "noon"])
def test_another_format_is_refused_with_the_ways_around(time_format):
    spec = cas.Spec(target=f"year(strptime(t, '{time_format}'))", environment="g")
    with pytest.raises(cas.SpecError, match="cannot be translated.*--query.*--fetch"):
        cas.sql(spec, table="t", dialect="trino")


def test_a_date_format_is_refused_with_the_ways_around(duck):
    duck.load("t", pa.table({"t": ["01.02.2020"]}))
    spec = cas.Spec(target="hour(t)", environment="1", csv={"date_format": "%d.%m.%Y"})
    with pytest.raises(cas.SpecError, match="'t' is text.*--query.*--fetch"):
        cas.scan(spec, duck.connection, table="t")

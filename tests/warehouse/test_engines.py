"""The same spec gives the same statistics from each engine as from the local scan."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

import cvar_anchor_scale as cas
from tests.additive import PAIRS, additive_rows, additive_spec
from tests.support import (
    TAXI,
    assert_matches_rows,
    assert_same,
    assert_taxi_case,
    public,
    rows,
    spec,
    taxi_case,
)
from tests.warehouse.support import (
    N_AWKWARD_ROWS,
    assert_scans_as_local,
    draw_awkward_rows,
    number_rows,
    score_in_every_way,
    to_arrow,
)

# Each has a value in every one of the awkward rows. One query computes all of a subject.
EXPRESSIONS_BY_SUBJECT = {
    "division": [
        "n / 4",
        "n // 4",
        "n % 4",
        "half // 2",
        "half % 2",
        "7 / 2 * n",
        "n * 100000 * 100000",
        "price / 3",
        "-n",
        "coalesce(1 / n, 9)",
        "coalesce(5 % n, 9)",
    ],
    "domains": [
        "coalesce(ln(n), -9)",
        "coalesce(sqrt(half), -9)",
        "coalesce(log(a), 0)",
        "log2(abs(a))",
        "exp(half)",
        "coalesce(pow(half, 0.5), 0)",
        "half ** 3",
    ],
    "rounding": [
        "round(half)",
        "round(a, 1)",
        "half::INT",
        "floor(half)",
        "ceil(half)",
        "trunc(half)",
        "sign(n)",
        "greatest(hole, -2, n)",
        "least(hole, 0)",
        "atan2(a, b)",
        "sin(a)",
        "radians(n)",
    ],
    "logic": [
        "flag",
        "flag * 2",
        "hole IS NULL",
        "coalesce(hole, 7)",
        "coalesce(hole > 0, false)",
        "coalesce(hole NOT IN (1, 2), false)",
        "n BETWEEN -2 AND 3",
        "CASE WHEN hole > a THEN 1 ELSE 0.5 END",
        "hole IS DISTINCT FROM b",
        "isfinite(a)",
        "if(flag, n, 2)",
    ],
    "text": [
        "word = 'it''s'",
        "word LIKE 'a%'",
        "length(word)",
        "lower(word) = 'ärger'",
        "left(word, 1) = 'Ä'",
        "CASE kind WHEN 'u' THEN 1 ELSE 2 END",
        "length(concat(word, kind) || 'x')",
        "word NOT ILIKE 'IT%'",
    ],
    "calendar": [
        "dayofweek(t)",
        "isodow(t)",
        "hour(t)",
        "minute(t)",
        "second(t)",
        "day(t)",
        "month(t)",
        "year(t)",
        "quarter(t)",
        "dayofyear(t)",
        "week(t)",
        "extract(dow FROM t)",
        "date_part('hour', t)",
    ],
    "time zones": [
        "hour(zoned)",
        "dayofweek(zoned)",
        "day(zoned)",
        "epoch(zoned)",
        "epoch(t)",
        "dayofweek(day)",
        "epoch(day)",
        "t >= '2001-02-03 04:00:00'",
        "zoned < TIMESTAMP '2001-02-03 04:00:00'",
        "hour(t + INTERVAL 90 MINUTE)",
    ],
    "spans": [
        "date_diff('second', t, later)",
        "date_diff('minute', t, later)",
        "date_diff('day', t, later)",
        "date_diff('month', t, later)",
        "epoch(later - t)",
        "epoch(date_trunc('week', t))",
        "epoch(date_trunc('quarter', t))",
        "epoch(date_trunc('year', zoned))",
        "later > t",
    ],
}


def test_the_taxi_case_has_its_recorded_counts_and_fits(engine):
    case = taxi_case("green_drift")
    paths = sorted(public(".").glob(case["train"]))
    tables = [pq.read_table(path).drop_columns("ehail_fee") for path in paths]
    engine.load("trips", pa.concat_tables(tables, promote_options="permissive"))
    assert_taxi_case(cas.scan(TAXI, engine.connection, table="trips"), case)


@pytest.mark.parametrize("subject", EXPRESSIONS_BY_SUBJECT)
def test_expressions_mean_the_same(engine, subject):
    numeric = {f"f{i}": text for i, text in enumerate(EXPRESSIONS_BY_SUBJECT[subject])}
    computing = spec(numeric=numeric, categorical={})
    statistics = assert_scans_as_local(engine, computing, draw_awkward_rows())
    assert statistics.rows["used"] == N_AWKWARD_ROWS


def draw_damaged_rows():
    """Draw a table with nulls in every column, and NaN and infinities in those of numbers."""
    n_rows = 900
    frame = rows(1, n_rows).astype({"code": float, "env": float, "month": float, "w": float})
    rng = np.random.default_rng(1)
    columns = {}
    for name in frame:
        values = frame[name].to_numpy()
        if name != "kind":
            # A negative weight would be an error.
            non_finite = [np.nan, np.inf] if name == "w" else [np.nan, np.inf, -np.inf]
            is_damaged = rng.random(n_rows) < 0.04
            values = np.where(is_damaged, rng.choice(non_finite, n_rows), values)
        columns[name] = pa.array(values, mask=rng.random(n_rows) < 0.02)
    return pa.table(columns)


@pytest.mark.parametrize("pooled", [False, True], ids=["full", "pooled"])
def test_null_nan_and_infinity_drop_the_same_rows(engine, pooled):
    every_role = spec(
        where="b > -2",
        weight="w",
        partition="month",
        environment=["env", "code > 2"],
        numeric={"a": "ln(a + 2)", "b": "b"},
        categorical={"kind": "kind", "code": "code"},
        periodic={"p": {"of": "b", "period": 3, "harmonics": 2}},
    )
    statistics = assert_scans_as_local(engine, every_role, draw_damaged_rows(), pooled=pooled)
    assert len(statistics.dropped_by) == 9


def test_keys_of_many_kinds_get_the_same_names(engine):
    frame = draw_awkward_rows()
    frame["big"] = 2**53 + frame.code  # A double cannot tell all of these apart.
    frame["text"] = frame.kind.replace({"u": "007", "v": "7", "w": "NaN"})
    keyed = spec(
        environment="big",
        partition="date_trunc('year', zoned)",
        categorical={
            "flag": "flag",
            "text": "text",
            "year": "strftime(t, '%Y-%m') > '2000'",
            "bucket": "n // 5",
            "big": "coalesce(big, 0)",
            "half": "half",
        },
    )
    assert_scans_as_local(engine, keyed, frame)


def test_dates_name_the_same_environments(engine):
    dated = spec(environment=["day", "strftime(t, '%Y-%m')", "t::DATE"], categorical={})
    assert_scans_as_local(engine, dated, draw_awkward_rows()[:30])


def test_a_feature_offset_by_a_unix_time_keeps_its_coefficient(engine):
    frame = rows(2, 5000)
    engine.load("t", to_arrow(frame.assign(a=frame.a + 1.7e9)))
    with_constants = spec(numeric={"a": "a", "b": "b", "flat": "0.1", "by_env": "env / 7"})
    found = cas.fit(cas.scan(with_constants, engine.connection, table="t"), gamma=4)
    expected = cas.fit(cas.scan(with_constants, frame), gamma=4)
    assert found.coefficients == pytest.approx(expected.coefficients, rel=1e-6)


def test_names_and_text_with_quotes_are_never_read_as_sql(engine):
    names = {
        "a": 'Mixed "Case"',
        "b": "it's; --",
        "kind": "back`tick \\",
        "env": "select",
        "y": "in_select",
    }
    level = "'); DROP TABLE t; -- \\ %s ${x} {y}"
    frame = rows().replace({"kind": {"u": level}}).rename(columns=names)
    engine.load("My Trips", to_arrow(frame))

    escaped_level = level.replace("'", "''")
    quoting = cas.Spec(
        target="IN_SELECT",
        environment='"select"',
        where=f"\"back`tick \\\" <> '{escaped_level}'",
        numeric={"a": names["a"], "b": '"it\'s; --"'},
        categorical={"kind": names["kind"]},
    )
    statistics = cas.scan(quoting, engine.connection, table="My Trips")
    assert_matches_rows(statistics, rows().query("kind != 'u'"))


def test_an_empty_table_is_refused(engine):
    engine.load("t", to_arrow(rows()).slice(0, 0))
    with pytest.raises(cas.DataError, match="no rows"):
        cas.scan(spec(), engine.connection, table="t")


def test_a_hundred_features_are_summed(engine):
    rng = np.random.default_rng(0)
    features = pd.DataFrame(rng.normal(5, 1, (300, 100))).add_prefix("x")
    frame = features.join(rows(count=300, environments=3))
    frame.loc[::17, "x99"] = np.nan
    numeric = {name: name for name in features}
    wide = spec(numeric=numeric, categorical={"kind": "kind", "code": "code"})
    assert_scans_as_local(engine, wide, frame)


def test_anchors_are_summed_over_a_query_but_give_no_tail(engine):
    engine.load("t", to_arrow(rows()))
    anchored = spec(environment=None, anchors={"z": "w", "e": {"of": "env", "categorical": True}})
    query = "SELECT * FROM t WHERE a > 0 -- recent\n;"
    statistics = cas.scan(anchored, engine.connection, query=query)
    assert_same(statistics, cas.scan(anchored, rows().query("a > 0")))
    with pytest.raises(cas.SpecError, match="not from a warehouse"):
        cas.fit(statistics, alpha=0.5)


def test_the_printed_querys_result_is_imported_from_a_table_or_a_file(engine, tmp_path):
    frame = draw_awkward_rows()
    yearly = spec(
        numeric={"h": "hour(zoned)", "hole": "hole"},
        partition="date_trunc('year', t)",
        where="n > -8",
    )
    engine.load("t", to_arrow(frame))
    result = engine.fetch(cas.sql(yearly, table="t", dialect=engine.dialect))
    pq.write_table(result, tmp_path / "r.parquet")
    upper_case = [name.upper() for name in result.column_names]
    pyarrow.csv.write_csv(result.rename_columns(upper_case), tmp_path / "r.csv")

    local = cas.scan(yearly, frame)
    for exported in (result, tmp_path / "r.parquet", tmp_path / "r.csv"):
        assert_same(cas.import_result(yearly, exported), local, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pairs", "changes", "pooled"),
    [
        pytest.param(PAIRS[:6], {}, False, id="pairs of two kinds"),
        pytest.param(PAIRS[6:], {}, True, id="other pairs, pooled"),
        pytest.param([("kind", "code")], {"spline": {}}, False, id="no splines"),
    ],
)
def test_splines_and_interactions_are_summed_and_scored(engine, pairs, changes, pooled):
    frame = additive_rows(count=300)
    additive = additive_spec(
        pairs, weight="w", partition="month % 2", environment="env % 3", **changes
    )
    statistics = assert_scans_as_local(engine, additive, number_rows(frame), pooled=pooled)

    model = cas.fit(statistics, smooth=0.01, ridge=0.01)
    expected = model.predict(frame)
    for predictions in score_in_every_way(engine, model):
        np.testing.assert_allclose(predictions, expected, atol=1e-9)

    if engine.dialect == "duckdb":
        result = engine.fetch(cas.sql(additive, dialect="duckdb", table="t"))
        assert_same(cas.import_result(additive, result, pooled=pooled), statistics)

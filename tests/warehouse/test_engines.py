"""The same spec gives the same statistics from each engine as from the local scan."""

from decimal import Decimal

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


def arrow(frame):
    """NaN stays NaN, which is what an engine can get wrong."""
    columns = {
        name: frame[name].to_numpy() if frame[name].dtype == float else frame[name]
        for name in frame
    }
    table = pa.table({name: pa.array(values) for name, values in columns.items()})
    return table.cast(
        pa.schema(
            [f.with_type(pa.string()) if f.type == pa.large_string() else f for f in table.schema]
        )
    )


def same_as_local(engine, own, table, tolerance=1e-9, **options):
    table = table if isinstance(table, pa.Table) else arrow(table)
    engine.load("t", table)
    statistics = cas.scan(own, engine.connection, table="t", **options)
    assert_same(statistics, cas.scan(own, table, **options), tolerance)
    return statistics


def score_in_every_way(engine, model, **options):
    """Yield the predictions for the table t, in the order of its `id`, from each form of export."""
    queries = [
        model.to_sql(engine.dialect, table="t", keep=["id"], **options),
        model.to_sql(connect=engine.connection, table="t", keep=["id"], **options),
    ]
    try:
        queries.append(f"SELECT id, {model.to_sql(engine.dialect, **options)} AS prediction FROM t")
    except cas.SpecError as error:
        # Only Trino's compiler gives up on one expression of the size that these tests have.
        assert engine.dialect == "trino" and "--table" in str(error)
    for query in queries:
        predictions = engine.fetch(query).sort_by("id")["prediction"].to_pylist()
        assert all(value is None or np.isfinite(value) for value in predictions)
        yield np.array(predictions, float)


def awkward():
    frame, random = rows(0, 400, 4), np.random.default_rng(0)
    moments = pd.Timestamp("1968-01-01") + pd.to_timedelta(
        random.integers(0, 60 * 365 * 86400_000, 400), "ms"
    )
    return frame.assign(
        t=moments.as_unit("us"),
        later=(moments + pd.to_timedelta(random.integers(-(10**10), 10**10, 400), "ms")).as_unit(
            "us"
        ),
        zoned=moments.as_unit("us").tz_localize("UTC").tz_convert("America/Denver"),
        day=moments.date,
        flag=frame.a > 0,
        n=random.integers(-9, 10, 400).astype("int32"),
        half=random.integers(-9, 9, 400) / 2,
        hole=frame.b.where(frame.b > -1),
        price=[Decimal(int(v)) / 100 for v in random.integers(1, 9999, 400)],
        word=random.choice(["Ärger", "it's", "a%b"], 400),
    )


def test_the_taxi_case(engine):
    case = taxi_case("green_drift")
    tables = [
        pq.read_table(path).drop_columns("ehail_fee")
        for path in sorted(public(".").glob(case["train"]))
    ]
    engine.load("trips", pa.concat_tables(tables, promote_options="permissive"))
    assert_taxi_case(cas.scan(TAXI, engine.connection, table="trips"), case)


@pytest.mark.parametrize(
    "expressions",
    [
        "n / 4; n // 4; n % 4; half // 2; half % 2; 7 / 2 * n; n * 100000 * 100000; "
        "price / 3; -n; coalesce(1 / n, 9); coalesce(5 % n, 9)",
        "coalesce(ln(n), -9); coalesce(sqrt(half), -9); coalesce(log(a), 0); log2(abs(a)); "
        "exp(half); coalesce(pow(half, 0.5), 0); half ** 3",
        "round(half); round(a, 1); half::INT; floor(half); ceil(half); trunc(half); sign(n); greatest(hole, "
        "-2, n); least(hole, 0); atan2(a, b); sin(a); radians(n)",
        "flag; flag * 2; hole IS NULL; coalesce(hole, 7); coalesce(hole > 0, false); "
        "coalesce(hole NOT IN (1, 2), false); n BETWEEN -2 AND 3; CASE WHEN hole > a THEN 1 ELSE 0.5 END; "
        "hole IS DISTINCT FROM b; isfinite(a); if(flag, n, 2)",
        "word = 'it''s'; word LIKE 'a%'; length(word); lower(word) = 'ärger'; left(word, 1) = 'Ä'; "
        "CASE kind WHEN 'u' THEN 1 ELSE 2 END; length(concat(word, kind) || 'x'); word NOT ILIKE 'IT%'",
        "dayofweek(t); isodow(t); hour(t); minute(t); second(t); day(t); month(t); year(t); quarter(t); "
        "dayofyear(t); week(t); extract(dow FROM t); date_part('hour', t)",
        "hour(zoned); dayofweek(zoned); day(zoned); epoch(zoned); epoch(t); dayofweek(day); epoch(day); "
        "t >= '2001-02-03 04:00:00'; zoned < TIMESTAMP '2001-02-03 04:00:00'; hour(t + INTERVAL 90 MINUTE)",
        "date_diff('second', t, later); date_diff('minute', t, later); date_diff('day', t, later); "
        "date_diff('month', t, later); epoch(later - t); epoch(date_trunc('week', t)); "
        "epoch(date_trunc('quarter', t)); epoch(date_trunc('year', zoned)); later > t",
    ],
    ids=["division", "domains", "rounding", "logic", "text", "calendar", "time zones", "spans"],
)
def test_expressions_mean_the_same(engine, expressions):
    texts = expressions.split("; ")
    statistics = same_as_local(
        engine,
        spec(numeric={f"f{i}": text for i, text in enumerate(texts)}, categorical={}),
        awkward(),
    )
    assert statistics.rows["used"] == 400


def test_nulls_nan_infinity_weights_and_partitions(engine):
    frame, random = (
        rows(1, 900).astype({"code": float, "env": float, "month": float, "w": float}),
        np.random.default_rng(1),
    )
    table = {}
    for name in frame:
        values = frame[name].to_numpy()
        if name != "kind":
            values = np.where(
                random.random(900) < 0.04,
                random.choice([np.nan, np.inf, -np.inf][: 2 if name == "w" else 3], 900),
                values,
            )
        table[name] = pa.array(values, mask=random.random(900) < 0.02)
    own = spec(
        where="b > -2",
        weight="w",
        partition="month",
        environment=["env", "code > 2"],
        numeric={"a": "ln(a + 2)", "b": "b"},
        categorical={"kind": "kind", "code": "code"},
        periodic={"p": {"of": "b", "period": 3, "harmonics": 2}},
    )
    assert len(same_as_local(engine, own, pa.table(table)).dropped_by) == 9
    same_as_local(engine, own, pa.table(table), pooled=True)


def test_keys_of_many_kinds(engine):
    frame = awkward().assign(
        big=lambda f: 2**53 + f.code,
        text=lambda f: f.kind.replace({"u": "007", "v": "7", "w": "NaN"}),
    )
    categorical = {
        "flag": "flag",
        "text": "text",
        "year": "strftime(t, '%Y-%m') > '2000'",
        "bucket": "n // 5",
        "big": "coalesce(big, 0)",
        "half": "half",
    }
    same_as_local(
        engine,
        spec(environment="big", partition="date_trunc('year', zoned)", categorical=categorical),
        frame,
    )
    same_as_local(
        engine,
        spec(environment=["day", "strftime(t, '%Y-%m')", "t::DATE"], categorical={}),
        frame[:30],
    )


def test_a_feature_offset_by_a_unix_time(engine):
    frame = rows(2, 5000)
    engine.load("t", arrow(frame.assign(a=frame.a + 1.7e9)))
    own = spec(numeric={"a": "a", "b": "b", "flat": "0.1", "by_env": "env / 7"})
    found, expected = (
        cas.fit(statistics, gamma=4)
        for statistics in (cas.scan(own, engine.connection, table="t"), cas.scan(own, frame))
    )
    assert found.coefficients == pytest.approx(expected.coefficients, rel=1e-6)


def test_names_with_quotes_and_mixed_case(engine):
    names = {
        "a": 'Mixed "Case"',
        "b": "it's; --",
        "kind": "back`tick \\",
        "env": "select",
        "y": "in_select",
    }
    text = "'); DROP TABLE t; -- \\ %s ${x} {y}"
    frame = rows().replace({"kind": {"u": text}}).rename(columns=names)
    engine.load("My Trips", arrow(frame))
    where = f"""\"back`tick \\\" <> '{text.replace("'", "''")}'"""
    own = cas.Spec(
        target="IN_SELECT",
        environment='"select"',
        where=where,
        numeric={"a": names["a"], "b": '"it\'s; --"'},
        categorical={"kind": names["kind"]},
    )
    assert_matches_rows(
        cas.scan(own, engine.connection, table="My Trips"), rows().query("kind != 'u'")
    )


def test_an_empty_table(engine):
    engine.load("t", arrow(rows()).slice(0, 0))
    with pytest.raises(cas.DataError, match="no rows"):
        cas.scan(spec(), engine.connection, table="t")


def test_a_hundred_features(engine):
    wide = pd.DataFrame(np.random.default_rng(0).normal(5, 1, (300, 100))).add_prefix("x")
    frame = wide.join(rows(0, 300, 3))
    frame.loc[::17, "x99"] = np.nan
    same_as_local(
        engine,
        spec(numeric={name: name for name in wide}, categorical={"kind": "kind", "code": "code"}),
        frame,
    )


def test_a_query_and_anchors(engine):
    engine.load("t", arrow(rows()))
    own = spec(environment=None, anchors={"z": "w", "e": {"of": "env", "categorical": True}})
    statistics = cas.scan(own, engine.connection, query="SELECT * FROM t WHERE a > 0 -- recent\n;")
    assert_same(statistics, cas.scan(own, rows().query("a > 0")))
    with pytest.raises(cas.SpecError, match="not from a warehouse"):
        cas.fit(statistics, alpha=0.5)


def test_the_printed_query_and_its_export(engine, tmp_path):
    frame, own = (
        awkward(),
        spec(
            numeric={"h": "hour(zoned)", "hole": "hole"},
            partition="date_trunc('year', t)",
            where="n > -8",
        ),
    )
    engine.load("t", arrow(frame))
    result = engine.fetch(cas.sql(own, table="t", dialect=engine.dialect))
    pq.write_table(result, tmp_path / "r.parquet")
    pyarrow.csv.write_csv(
        result.rename_columns([name.upper() for name in result.column_names]), tmp_path / "r.csv"
    )
    for exported in (result, tmp_path / "r.parquet", tmp_path / "r.csv"):
        assert_same(cas.import_result(own, exported), cas.scan(own, frame), 1e-9)


def test_predictions_agree_everywhere(engine, tmp_path):
    frame = awkward().assign(id=range(400), code=lambda f: f.code.astype(float))
    own = spec(
        numeric={"a": "ln(a + 3)", "hole": "hole", "ratio": "b / n"},
        periodic={"h": {"of": "hour(zoned)", "period": 24}},
        categorical={
            "word": "word",
            "code": "code",
            "dow": "dayofweek(t)",
            "big": "b > 1",
            "year": "date_trunc('year', t)",
            "flag": "flag",
        },
    )
    model = cas.fit(cas.scan(own, frame[:300]))
    (
        frame.loc[300:309, "word"],
        frame.loc[310:319, "word"],
        frame.loc[320:329, "code"],
        frame.loc[330:339, "code"],
    ) = (
        None,
        "new",
        np.nan,
        9,
    )
    frame.loc[340:345, "hole"] = np.inf
    engine.load("t", arrow(frame))
    expected = model.predict(frame)
    assert 100 < np.isnan(expected).sum() < 300
    frame.to_parquet(tmp_path / "in.parquet")
    model.predict_to(tmp_path / "in.parquet", tmp_path / "out.parquet")
    written = pq.read_table(tmp_path / "out.parquet")["prediction"]
    assert written.null_count == np.isnan(expected).sum()
    for predicted in (*score_in_every_way(engine, model), written.to_numpy()):
        np.testing.assert_allclose(predicted, expected, atol=1e-10)


def test_only_new_and_refreshed_partitions_are_queried(engine, tmp_path):
    own, frame = spec(partition="month", where="a > -2"), rows().astype({"month": float})
    frame.loc[:9, "month"] = np.nan

    def scan(table, **options):
        engine.load("t", arrow(table))
        return cas.scan(own, engine.connection, table="t", store=tmp_path, **options)

    early, changed = frame[frame.month != 4], frame.assign(y=frame.y + 1)
    assert_same(scan(early), cas.scan(own, early))
    assert_same(
        scan(changed), cas.scan(own, changed.assign(y=changed.y.where(frame.month == 4, frame.y)))
    )
    assert_same(scan(changed, refresh=[1, "2", 3]), cas.scan(own, changed))
    shrunk = changed.drop(changed.index[changed.month == 4][:5]).query("month != 1")
    with pytest.warns(cas.CvarAnchorWarning, match="row count of partition 4 has changed"):
        assert scan(shrunk).partitions == ["2", "3", "4"]
    assert_same(scan(shrunk, refresh="latest"), cas.scan(own, shrunk))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pairs", "pooled"), [(PAIRS[:6], False), (PAIRS[6:], True), ([("kind", "code")], False)]
)
def test_splines_and_interactions(engine, pairs, pooled):
    frame, keys = additive_rows(count=300), {"spline": {}} if len(pairs) == 1 else {}
    own = additive_spec(pairs, weight="w", partition="month % 2", environment="env % 3", **keys)
    statistics = same_as_local(engine, own, frame.assign(id=range(len(frame))), pooled=pooled)
    model = cas.fit(statistics, smooth=0.01, ridge=0.01)
    for predicted in score_in_every_way(engine, model):
        np.testing.assert_allclose(predicted, model.predict(frame), atol=1e-9)
    if engine.dialect == "duckdb":
        result = engine.fetch(cas.sql(own, dialect="duckdb", table="t"))
        assert_same(cas.import_result(own, result, pooled=pooled), statistics)


def test_a_spec_past_an_engines_limits_is_refused_before_the_pass():
    numeric = {f"x{i}": f"x{i}" for i in range(1_600)}
    with pytest.raises(cas.SpecError, match=r"1,6\d\d columns, and redshift allows 1,600.*--fetch"):
        cas.sql(spec(numeric=numeric), dialect="redshift", table="t")

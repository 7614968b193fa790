"""The exported SELECT and expression: their options, their limits, and users' text in them."""

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import sqlglot

import cvar_anchor_scale as cas
from cvar_anchor_scale.warehouse.dialects import DIALECTS
from tests.additive import PAIRS, additive_rows, additive_spec
from tests.support import rows, spec
from tests.warehouse.test_engines import arrow, score_in_every_way


def assert_scores_as_here(engine, model, frame):
    engine.load("t", arrow(frame.assign(id=range(len(frame)))))
    for predictions in score_in_every_way(engine, model):
        np.testing.assert_allclose(predictions, model.predict(frame), atol=1e-10)


@pytest.fixture(scope="module")
def curved_model():
    return cas.fit(cas.scan(additive_spec(PAIRS), additive_rows()), smooth=0.01, ridge=0.01)


def test_the_command_prints_a_select_with_the_kept_columns(cli):
    model = cas.fit(cas.scan(spec(), rows()))
    model.save("m.json")
    with duckdb.connect("w.duckdb") as connection:
        connection.execute("CREATE TABLE t AS FROM 'rows.csv'")
    untyped = cli("export m.json --dialect duckdb --table t --keep env,Y").out
    typed = cli("export m.json --connect w.duckdb --table t --keep env,y").out
    assert len(typed) < len(untyped)

    with duckdb.connect("w.duckdb") as connection:
        for query in (untyped, typed):
            scored = connection.sql(query).df().rename(columns=str.lower)
            assert list(scored) == ["env", "y", "prediction"]
            np.testing.assert_allclose(scored.prediction, model.predict(rows()))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dialect": "duckdb", "keep": ["a"]}, "keep is for a whole SELECT"),
        ({"dialect": "duckdb", "table": "t", "ref": "t"}, "either a table or a query"),
        ({"dialect": "duckdb", "table": "t", "keep": ["prediction"]}, "cannot be kept"),
        ({"table": "t"}, "Give a dialect"),
        ({"connect": "w.duckdb"}, "give a table or a query"),
    ],
)
def test_options_that_do_not_fit_together(curved_model, options, message):
    with pytest.raises(cas.SpecError, match=message):
        curved_model.to_sql(**options)


@pytest.mark.parametrize("dialect", DIALECTS)
def test_the_select_is_one_statement_that_explains_each_term(curved_model, dialect):
    query = curved_model.to_sql(dialect, table="t")
    assert len(sqlglot.parse(query, read=DIALECTS[dialect].sqlglot_name)) == 1
    assert "-- The effect of s.\n" in query
    assert "-- The further effect of kind and s together.\n" in query


def test_an_expression_past_the_engines_limit_names_the_select(curved_model):
    with pytest.raises(cas.SpecError, match=r"trino takes about .* --table"):
        curved_model.to_sql("trino")


def test_a_short_expression_can_define_a_generated_column(postgres):
    model = cas.fit(cas.scan(spec(categorical={}), rows()))
    postgres.load("t", arrow(rows()))
    postgres.connection.execute(
        f"ALTER TABLE t ADD p float8 GENERATED ALWAYS AS ({model.to_sql('postgres')}) STORED"
    )
    np.testing.assert_allclose(postgres.fetch("SELECT p FROM t")["p"], model.predict(rows()))


@pytest.mark.parametrize("target", ["ln(price + 1) / 2", "3 - sqrt(price)"])
def test_the_original_scale_is_that_of_local_predictions(engine, target):
    frame = rows(0, 60).assign(price=lambda frame: np.exp(frame.y / 3))
    model = cas.fit(cas.scan(spec(target=target), frame))
    # These rows go far beyond training, where a root would be below zero, and some lack a value.
    frame["a"] = (10 * frame.a).mask(frame.index < 3)
    engine.load("t", arrow(frame.assign(id=range(len(frame)))))

    expected = model.predict(frame, original_scale=True)
    for predictions in score_in_every_way(engine, model, original_scale=True):
        np.testing.assert_allclose(predictions, expected, rtol=1e-10, atol=1e-12)


def test_levels_and_names_stay_text_in_comments(engine):
    levels = {"u": "*/ + 1 /* '", "v": "a\n-- ; ${x} \\", "w": "/*"}
    frame = rows().replace({"kind": levels})
    named = spec(numeric={"a\n; --": "a\n+ b"}, categorical={"*/ k": "kind"})
    assert_scores_as_here(engine, cas.fit(cas.scan(named, frame)), frame)


def test_hundreds_of_levels(engine):
    frame = rows().assign(number=np.arange(600) % 150)
    frame["word"] = "w" + (frame.number % 70).astype(str)
    keys = {"number": "number", "word": "word"}
    model = cas.fit(cas.scan(spec(categorical=keys), frame), ridge=0.01)
    assert_scores_as_here(engine, model, frame.assign(number=frame.number - 3))


def test_hundreds_of_terms(duck):
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(600, 500))).add_prefix("x")
    frame = rows(environments=2).join(wide)
    numbers = spec(numeric={name: name for name in wide}, categorical={})
    model = cas.fit(cas.scan(numbers, frame), gamma=1, alpha=1, ridge=1)
    duck.load("t", arrow(frame[:5]))
    scored = duck.fetch(model.to_sql("duckdb", table="t"))
    np.testing.assert_allclose(scored["prediction"], model.predict(frame[:5]), atol=1e-10)


@pytest.mark.parametrize("options", [{"baseline": "v"}, {"missing": "level", "unseen": "average"}])
def test_text_that_spells_the_level_of_missing_values(engine, options):
    frame = rows().replace({"kind": {"u": "(missing)"}})
    model = cas.fit(cas.scan(spec(categorical={"kind": {"of": "kind", **options}}), frame))
    frame.loc[:5, "kind"] = None
    assert_scores_as_here(engine, model, frame)


@pytest.mark.parametrize("words", [("yes", "no"), ("Y", "N"), ("True", "False")])
def test_booleans_where_training_had_words(engine, words):
    frame = rows()
    is_yes = frame.kind == "v"
    training = frame.assign(kind=np.where(is_yes, *words))
    model = cas.fit(cas.scan(spec(), training))
    booleans = frame.assign(kind=is_yes)
    np.testing.assert_array_equal(model.predict(booleans), model.predict(training))
    assert_scores_as_here(engine, model, booleans)


def test_a_filter_on_the_select_reaches_an_index(postgres):
    """Analysts make a view of it, and look single rows up there."""
    model = cas.fit(cas.scan(spec(spline={"s": {"of": "b", "knots": [0, 1, 2]}}), rows()))
    postgres.load("t", pa.Table.from_pandas(rows(count=20_000).assign(id=range(20_000))))
    postgres.connection.execute("CREATE INDEX ON t (id); ANALYZE t")
    select = model.to_sql("postgres", table="t", keep=["id"])
    steps = postgres.fetch(f"EXPLAIN SELECT * FROM ({select}) AS scored WHERE id = 7")[0]
    assert any("Index" in step for step in steps.to_pylist())

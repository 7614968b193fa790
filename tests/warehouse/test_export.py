"""The exported SELECT and expression: their options, their limits, and users' text in them."""

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import sqlglot

import cvar_anchor_scale as cas
from cvar_anchor_scale.warehouse.dialects import DIALECTS
from tests.additive import PAIRS, additive_rows, additive_spec
from tests.support import rows, spec
from tests.warehouse.support import draw_awkward_rows, number_rows, score_in_every_way, to_arrow


def assert_scores_as_here(engine, model, frame):
    engine.load("t", to_arrow(number_rows(frame)))
    expected = model.predict(frame)
    for predictions in score_in_every_way(engine, model):
        np.testing.assert_allclose(predictions, expected, atol=1e-10)


@pytest.fixture(scope="module")
def curved_model():
    return cas.fit(cas.scan(additive_spec(PAIRS), additive_rows()), smooth=0.01, ridge=0.01)


@pytest.fixture(scope="module")
def awkward_case():
    """A model of the first 300 awkward rows, and all of them, with new and missing values."""
    frame = number_rows(draw_awkward_rows()).astype({"code": float})
    awkward_spec = spec(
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
    model = cas.fit(cas.scan(awkward_spec, frame[:300]))
    frame.loc[300:309, "word"] = None
    frame.loc[310:319, "word"] = "new"
    frame.loc[320:329, "code"] = np.nan
    frame.loc[330:339, "code"] = 9
    frame.loc[340:345, "hole"] = np.inf

    n_unscored = np.isnan(model.predict(frame)).sum()
    assert 100 < n_unscored < 300, "the case needs many rows with a prediction and many without"
    return model, frame


def test_new_and_missing_values_are_scored_as_here(engine, awkward_case):
    model, frame = awkward_case
    assert_scores_as_here(engine, model, frame)


def test_a_scored_file_has_nulls_as_a_warehouse_does(awkward_case, tmp_path):
    model, frame = awkward_case
    frame.to_parquet(tmp_path / "in.parquet")
    model.predict_to(tmp_path / "in.parquet", tmp_path / "out.parquet")
    written = pq.read_table(tmp_path / "out.parquet")["prediction"]

    expected = model.predict(frame)
    assert written.null_count == np.isnan(expected).sum()
    np.testing.assert_allclose(written.to_numpy(), expected, atol=1e-10)


def test_the_command_prints_a_select_with_the_kept_columns(cli, duckdb_file):
    model = cas.fit(cas.scan(spec(), rows()))
    model.save("m.json")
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
    ids=["keep alone", "table and ref", "keep prediction", "no dialect", "connect alone"],
)
def test_options_that_do_not_fit_together_are_refused(curved_model, options, message):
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
    postgres.load("t", to_arrow(rows()))
    postgres.connection.execute(
        f"ALTER TABLE t ADD p float8 GENERATED ALWAYS AS ({model.to_sql('postgres')}) STORED"
    )
    np.testing.assert_allclose(postgres.fetch("SELECT p FROM t")["p"], model.predict(rows()))


@pytest.mark.parametrize("target", ["ln(price + 1) / 2", "3 - sqrt(price)"])
def test_the_original_scale_is_that_of_local_predictions(engine, target):
    frame = rows(count=60)
    frame["price"] = np.exp(frame.y / 3)
    model = cas.fit(cas.scan(spec(target=target), frame))
    # These rows go far beyond training, where a root would be below zero, and some lack a value.
    frame["a"] = (10 * frame.a).mask(frame.index < 3)
    engine.load("t", to_arrow(number_rows(frame)))

    expected = model.predict(frame, original_scale=True)
    for predictions in score_in_every_way(engine, model, original_scale=True):
        np.testing.assert_allclose(predictions, expected, rtol=1e-10, atol=1e-12)


def test_levels_and_names_stay_text_in_comments(engine):
    levels = {"u": "*/ + 1 /* '", "v": "a\n-- ; ${x} \\", "w": "/*"}
    frame = rows().replace({"kind": levels})
    named = spec(numeric={"a\n; --": "a\n+ b"}, categorical={"*/ k": "kind"})
    assert_scores_as_here(engine, cas.fit(cas.scan(named, frame)), frame)


def test_hundreds_of_levels_are_scored(engine):
    frame = rows().assign(number=np.arange(600) % 150)
    frame["word"] = "w" + (frame.number % 70).astype(str)
    keys = {"number": "number", "word": "word"}
    model = cas.fit(cas.scan(spec(categorical=keys), frame), ridge=0.01)
    frame["number"] -= 3  # which makes three levels that the model has not seen
    assert_scores_as_here(engine, model, frame)


def test_hundreds_of_terms_are_scored(duck):
    rng = np.random.default_rng(0)
    wide = pd.DataFrame(rng.normal(size=(600, 500))).add_prefix("x")
    frame = rows(environments=2).join(wide)
    numbers = spec(numeric={name: name for name in wide}, categorical={})
    model = cas.fit(cas.scan(numbers, frame), gamma=1, alpha=1, ridge=1)
    duck.load("t", to_arrow(frame[:5]))
    scored = duck.fetch(model.to_sql("duckdb", table="t"))
    np.testing.assert_allclose(scored["prediction"], model.predict(frame[:5]), atol=1e-10)


@pytest.mark.parametrize(
    "options",
    [{"baseline": "v"}, {"missing": "level", "unseen": "average"}],
    ids=["missing is dropped", "missing is a level"],
)
def test_text_that_spells_the_level_of_missing_values_is_scored_as_here(engine, options):
    frame = rows().replace({"kind": {"u": "(missing)"}})
    model = cas.fit(cas.scan(spec(categorical={"kind": {"of": "kind", **options}}), frame))
    frame.loc[:5, "kind"] = None
    assert_scores_as_here(engine, model, frame)


@pytest.mark.parametrize("words", [("yes", "no"), ("Y", "N"), ("True", "False")], ids="/".join)
def test_booleans_are_scored_as_the_words_that_training_had(engine, words):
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
    many_rows = number_rows(rows(count=20_000))  # For a few, the planner would use no index.
    postgres.load("t", pa.Table.from_pandas(many_rows))
    postgres.connection.execute("CREATE INDEX ON t (id); ANALYZE t")
    select = model.to_sql("postgres", table="t", keep=["id"])
    steps = postgres.fetch(f"EXPLAIN SELECT * FROM ({select}) AS scored WHERE id = 7")[0]
    assert any("Index" in step for step in steps.to_pylist())

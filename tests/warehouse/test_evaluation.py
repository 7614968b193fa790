"""`evaluate`, `report` and `predict` on a warehouse's rows give what they give on a frame."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.warehouse import dialects
from cvar_anchor_scale.warehouse.connections import Warehouse
from tests.additive import PAIRS, additive_rows, additive_spec
from tests.support import residuals, rows, spec
from tests.warehouse.support import assert_same_evaluations, to_arrow


@pytest.fixture(scope="module")
def training():
    """The statistics of other rows than those that are evaluated."""
    return cas.scan(spec(), rows(1))


@pytest.fixture
def answer_sizes(monkeypatch):
    """The number of rows that each query returns, apart from those that ask for the columns."""
    sizes = []
    ask = Warehouse.ask

    def ask_and_count(warehouse, sql):
        answer = ask(warehouse, sql)
        if not sql.endswith("LIMIT 0"):
            sizes.append(max(map(len, answer.columns.values())))
        return answer

    monkeypatch.setattr(Warehouse, "ask", ask_and_count)
    monkeypatch.delattr(Warehouse, "stream")
    return sizes


def test_only_a_row_for_each_environment_leaves(duck, training, answer_sizes):
    frame = rows()
    model = cas.fit(training)
    duck.load("t", to_arrow(frame))
    evaluation = model.evaluate(duck.connection, table="t")
    squared_errors = pd.Series(residuals(model, frame) ** 2)
    risks = squared_errors.groupby(frame.env).mean()
    np.testing.assert_allclose(evaluation.risks, risks, rtol=1e-12)
    assert answer_sizes == [12]


def test_weights_filters_nulls_and_every_kind_of_term_count_as_here(engine):
    options = {"weight": "w", "where": "d < 1", "environment": ["env % 3", "month > 2"]}
    statistics = cas.scan(additive_spec(PAIRS[::3], **options), additive_rows(1))
    models = cas.fit_grid(statistics, gamma=[1, 4], alpha=1, smooth=0.01, ridge=0.01)
    frame = additive_rows(count=300)
    engine.load("t", to_arrow(frame))
    assert_same_evaluations(models.evaluate(engine.connection, table="t"), models.evaluate(frame))


def test_unseen_levels_are_named_and_counted_as_here(duck):
    keys = {"kind": "kind", "code": {"of": "code", "missing": "level"}}
    model = cas.fit(cas.scan(spec(categorical=keys), rows()))
    frame = rows().astype({"code": float})
    frame.loc[:6, "kind"] = "new"
    frame.loc[5:7, "code"] = np.nan
    duck.load("t", to_arrow(frame))
    with pytest.warns(cas.CvarAnchorWarning, match=r"kind=new \(7 rows\), code=\(missing\) \(3 r"):
        found = model.evaluate(duck.connection, table="t")
    assert_same_evaluations([found], [model.evaluate(frame)])


def test_levels_that_get_the_average_are_counted_without_a_row_for_each(engine, answer_sizes):
    options = {"missing": "level", "unseen": "average"}
    keys = {"kind": {"of": "kind", **options}, "high": {"of": "code > 100", **options}}
    numbers = {"a": {"of": "a", "missing": 0}}
    model = cas.fit(cas.scan(spec(categorical=keys, numeric=numbers), rows()))
    frame = rows()
    frame.loc[:49, "kind"] = [f"new{row}" for row in range(50)]
    frame.loc[:1, "code"] = 101
    frame.loc[:2, "a"] = np.nan
    engine.load("t", to_arrow(frame))
    with pytest.warns(cas.CvarAnchorWarning) as caught:
        found = model.evaluate(engine.connection, table="t")
    messages = " ".join(str(warning.message) for warning in caught)
    assert "average: kind=new0 and others (50 rows), high=true (2 rows)" in messages
    assert "a (3 of 600 rows" in messages
    assert answer_sizes == [12]
    assert_same_evaluations([found], [model.evaluate(frame)])


def test_models_that_pass_a_limit_together_get_several_queries(
    duck, training, answer_sizes, monkeypatch
):
    limited = replace(dialects.DIALECTS["duckdb"], most_bytes=5_000)
    monkeypatch.setitem(dialects.DIALECTS, "duckdb", limited)
    models = cas.fit_grid(training, gamma=[1, 2, 3, 4, 5], alpha=[1, 0.5, 0.1])
    duck.load("t", to_arrow(rows()))
    assert_same_evaluations(models.evaluate(duck.connection, table="t"), models.evaluate(rows()))
    assert 1 < len(answer_sizes) < len(models)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"w": -1}, "negative weight"), ({"y": np.nan}, "No row is left of 600")],
    ids=["negative weights", "no targets"],
)
def test_rows_that_cannot_be_evaluated_are_refused(duck, change, message):
    model = cas.fit(cas.scan(spec(weight="w"), rows()))
    duck.load("t", to_arrow(rows().assign(**change)))
    with pytest.raises(cas.DataError, match=message):
        model.evaluate(duck.connection, table="t")


# Commands


@pytest.fixture(scope="module")
def model_text(training, tmp_path_factory):
    """The file of a model. It is saved only once, since that refits the model for its bands."""
    path = tmp_path_factory.mktemp("model") / "m.json"
    cas.fit(training, gamma=2).save(path)
    return path.read_text()


@pytest.fixture
def saved_model(duckdb_file, model_text):
    """Put m.json beside w.duckdb, and return its model."""
    Path("m.json").write_text(model_text)
    return cas.Model.load("m.json")


@pytest.mark.parametrize("fetch", ["", "--fetch"], ids=["there", "fetched"])
def test_evaluate_gives_for_a_table_what_it_gives_for_a_file(cli, saved_model, fetch):
    found = cli(f"evaluate m.json --connect w.duckdb --table t --json {fetch}").json
    expected = cli("evaluate m.json rows.csv --json").json
    assert found["results"][0] == pytest.approx(expected["results"][0])
    assert found["least_squares"] == pytest.approx(expected["least_squares"])


def test_report_gets_its_figures_from_one_query(cli, saved_model, answer_sizes):
    assert cli("report m.json --connect w.duckdb --table t -o r.html").code == 0
    tail_risk = saved_model.evaluate(rows()).tail_risk
    assert f"{tail_risk:.4g}" in Path("r.html").read_text()
    assert answer_sizes == [12]


def test_predict_writes_a_tables_predictions_with_the_kept_columns(cli, saved_model):
    assert cli("predict m.json --connect w.duckdb --table t --keep env,y -o p.parquet").code == 0
    scored = pd.read_parquet("p.parquet")
    assert scored.env.tolist() == rows().env.tolist()
    np.testing.assert_allclose(scored.prediction, saved_model.predict(rows()))


@pytest.mark.parametrize(
    "arguments",
    [
        "evaluate m.json",
        "evaluate m.json rows.csv --connect w.duckdb --table t",
        "evaluate m.json rows.csv --fetch",
        "predict m.json --connect w.duckdb -o p.csv",
        "predict m.json --connect w.duckdb --table t -o w.duckdb",
    ],
)
def test_sources_that_contradict_each_other_are_refused(cli, saved_model, arguments):
    assert cli(arguments).code == 2

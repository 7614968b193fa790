"""A model that `learn` made is fitted, judged and scored in each engine as it is here."""

import functools

import numpy as np
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.warehouse.dialects import DIALECTS
from tests.learnt import NAMES, draw_learnt_rows, load_learnt_spec
from tests.support import assert_same
from tests.warehouse.test_engines import score_in_every_way
from tests.warehouse.test_evaluation import assert_same_evaluations

N_ROWS = 400


@functools.cache
def fit_locally(name):
    """Return the rows, their pooled statistics and two models."""
    table = draw_learnt_rows(name, N_ROWS)
    statistics = cas.scan(load_learnt_spec(name), table, pooled=True)
    return table, statistics, cas.fit_grid(statistics, gamma=[1, 4], alpha=1, smooth=1e-2)


@pytest.fixture(params=NAMES)
def name(request, engine):
    """The name of each spec, whose rows are then in the table t."""
    table, _, _ = fit_locally(request.param)
    engine.load("t", table)
    return request.param


def test_the_pass(engine, name):
    _, local, _ = fit_locally(name)
    assert_same(cas.scan(local.spec, engine.connection, table="t", pooled=True), local, 1e-9)


def test_the_evaluation(engine, name):
    table, _, models = fit_locally(name)
    assert_same_evaluations(models.evaluate(engine.connection, table="t"), models.evaluate(table))


def test_the_export(engine, name):
    table, _, (_, model) = fit_locally(name)
    for predictions in score_in_every_way(engine, model):
        np.testing.assert_allclose(predictions, model.predict(table), atol=1e-9)


@pytest.mark.parametrize("dialect", DIALECTS)
@pytest.mark.parametrize("spec_name", NAMES)
def test_the_statements_are_short_in_every_dialect(spec_name, dialect):
    _, statistics, (_, model) = fit_locally(spec_name)
    assert len(model.to_sql(dialect, table="t")) < 100_000
    assert len(cas.sql(statistics.spec, dialect=dialect, table="t", pooled=True)) < 100_000

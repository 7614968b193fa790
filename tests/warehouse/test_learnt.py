"""A model that `learn` made is fitted, judged and scored in each engine as it is here."""

import functools
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.warehouse.dialects import DIALECTS
from tests.learnt import NAMES, draw_learnt_rows, load_learnt_spec
from tests.support import assert_same
from tests.warehouse.support import assert_same_evaluations, score_in_every_way

N_ROWS = 400


class Case(NamedTuple):
    """A learnt spec's rows, their pooled statistics, and the models for γ = 1 and γ = 4."""

    table: pa.Table
    statistics: cas.Statistics
    models: cas.ModelGrid


@functools.cache
def fit_locally(name):
    table = draw_learnt_rows(name, N_ROWS)
    statistics = cas.scan(load_learnt_spec(name), table, pooled=True)
    models = cas.fit_grid(statistics, gamma=[1, 4], alpha=1, smooth=1e-2)
    return Case(table=table, statistics=statistics, models=models)


@pytest.fixture(params=NAMES)
def local(request, engine):
    """The `Case` of each spec, whose rows are then in the engine's table t."""
    case = fit_locally(request.param)
    engine.load("t", case.table)
    return case


def test_the_pass_gives_the_local_statistics(engine, local):
    pushed = cas.scan(local.statistics.spec, engine.connection, table="t", pooled=True)
    assert_same(pushed, local.statistics, 1e-9)


def test_the_evaluation_is_the_local_one(engine, local):
    found = local.models.evaluate(engine.connection, table="t")
    assert_same_evaluations(found, local.models.evaluate(local.table))


def test_the_export_gives_the_local_predictions(engine, local):
    _, model = local.models
    expected = model.predict(local.table)
    for predictions in score_in_every_way(engine, model):
        np.testing.assert_allclose(predictions, expected, atol=1e-9)


@pytest.mark.parametrize("dialect", DIALECTS)
@pytest.mark.parametrize("name", NAMES)
def test_the_statements_are_short_in_every_dialect(name, dialect):
    _, model = fit_locally(name).models
    assert len(model.to_sql(dialect, table="t")) < 100_000
    assert len(cas.sql(model.spec, dialect=dialect, table="t", pooled=True)) < 100_000

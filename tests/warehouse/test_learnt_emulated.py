"""The learnt specs on what stands in for each cloud warehouse. Those are slow, so rows are few."""

import math

import numpy as np
import pyarrow as pa
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.warehouse.connections import connect
from tests.learnt import NAMES, draw_learnt_rows, load_learnt_spec
from tests.support import assert_same
from tests.warehouse.support import assert_same_evaluations

pytestmark = pytest.mark.engines

N_ROWS = 60


def write_literal(value):
    if value is None:
        return "NULL"
    if isinstance(value, int | float):
        return "NULL" if math.isnan(value) else repr(value)
    return f"TIMESTAMP '{value}'"


def write_table(name, table, double):
    """Return the statements that create a table with the rows of an Arrow table."""
    columns = []
    for field in table.schema:
        if pa.types.is_floating(field.type):
            sql_type = double
        elif pa.types.is_timestamp(field.type):
            sql_type = "TIMESTAMP"
        else:
            sql_type = "BIGINT"
        columns.append(f"{field.name} {sql_type}")

    tuples = []
    for row in table.to_pylist():
        literals = map(write_literal, row.values())
        tuples.append(f"({', '.join(literals)})")
    return [
        f"CREATE TABLE {name} ({', '.join(columns)})",
        f"INSERT INTO {name} VALUES {', '.join(tuples)}",
    ]


def assert_summed_evaluated_and_scored_as_here(name, rows, uri, table):
    """Compare the pass, the evaluation and the export on a warehouse's table with local ones."""
    local = cas.scan(load_learnt_spec(name), rows, pooled=True)
    assert_same(cas.scan(local.spec, uri, table=table, pooled=True), local, 1e-8)

    model = cas.fit(local, gamma=4, alpha=1, smooth=1e-2, ridge=1e-3)
    assert_same_evaluations([model.evaluate(uri, table=table)], [model.evaluate(rows)])

    select = model.to_sql(connect=uri, table=table, keep=["id"])
    with connect(uri, None) as warehouse:
        ids, predictions = warehouse.ask(select).columns.values()
    in_order = np.array(predictions, float)[np.argsort(ids)]
    np.testing.assert_allclose(in_order, model.predict(rows), atol=1e-9)


@pytest.mark.parametrize("name", NAMES)
def test_bigquery_runs_a_learnt_spec(bigquery_client, name):
    rows = draw_learnt_rows(name, N_ROWS)
    table = f"d.learnt_{name}"
    for statement in write_table(table, rows, "FLOAT64"):
        bigquery_client.query(statement).result()
    uri = "bigquery://project/d?location=US"
    assert_summed_evaluated_and_scored_as_here(name, rows, uri, table)


@pytest.mark.parametrize("name", NAMES)
def test_snowflake_runs_a_learnt_spec(snowflake, name):
    rows = draw_learnt_rows(name, N_ROWS)
    table = f"learnt_{name}"
    for statement in write_table(table, rows, "FLOAT"):
        snowflake.connection.cursor().execute(statement)
    assert_summed_evaluated_and_scored_as_here(name, rows, snowflake.uri, table)


def test_redshifts_sql_for_a_learnt_spec_runs_on_postgres(postgres, server, monkeypatch):
    # PostgreSQL's compiler would take minutes over these statements.
    monkeypatch.setenv("PGOPTIONS", "-c jit=off")
    # The taxi spec would need Redshift's functions of time, which PostgreSQL lacks.
    rows = draw_learnt_rows("houses", N_ROWS)
    for statement in write_table("learnt_houses", rows, "DOUBLE PRECISION"):
        postgres.connection.execute(statement)
    uri = server.uri().replace("postgresql:", "redshift:")
    assert_summed_evaluated_and_scored_as_here("houses", rows, uri, "learnt_houses")

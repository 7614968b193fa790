"""The learnt specs on what stands in for each cloud warehouse. Those are slow, so rows are few."""

import contextlib
import itertools

import numpy as np
import pyarrow as pa
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.warehouse.connections import connect
from tests.learnt import NAMES, draw_learnt_rows, load_learnt_spec
from tests.support import assert_same, free_port, listening
from tests.warehouse.test_evaluation import assert_same_evaluations
from tests.warehouse.test_vendors import EMULATE

pytestmark = pytest.mark.engines

N_ROWS = 60


def write_table(name, table, double):
    """Return the statements that create a table with the rows of an Arrow table."""
    columns = []
    for field in table.schema:
        sql_type = double if pa.types.is_floating(field.type) else "BIGINT"
        if pa.types.is_timestamp(field.type):
            sql_type = "TIMESTAMP"
        columns.append(f"{field.name} {sql_type}")

    def write_value(value):
        if value is None or value != value:
            return "NULL"
        return repr(value) if isinstance(value, int | float) else f"TIMESTAMP '{value}'"

    rows = [", ".join(map(write_value, row.values())) for row in table.to_pylist()]
    return [
        f"CREATE TABLE {name} ({', '.join(columns)})",
        f"INSERT INTO {name} VALUES ({'), ('.join(rows)})",
    ]


@contextlib.contextmanager
def load_bigquery(table, request):
    port = free_port()
    monkeypatch = request.getfixturevalue("monkeypatch")
    monkeypatch.setenv("BIGQUERY_EMULATOR_HOST", f"http://127.0.0.1:{port}")
    uri = "bigquery://project/d?location=US"
    with listening(port, *EMULATE, "bigquery", port, free_port()), connect(uri, None) as warehouse:
        warehouse.connection.create_dataset("d")
        for statement in write_table("d.learnt", table, "FLOAT64"):
            warehouse.connection.query(statement).result()
        yield uri, "d.learnt"


@contextlib.contextmanager
def load_snowflake(table, request):
    port = free_port()
    settings = "account=dummy&protocol=http&platform_detection_timeout_seconds=0"
    uri = f"snowflake://me:dummy@127.0.0.1:{port}/db/s?{settings}"
    with listening(port, *EMULATE, "snowflake", port), connect(uri, None) as warehouse:
        for statement in write_table("learnt", table, "FLOAT"):
            warehouse.connection.cursor().execute(statement)
        yield uri, "learnt"


@contextlib.contextmanager
def load_redshift(table, request):
    # PostgreSQL's compiler would take minutes over these statements.
    request.getfixturevalue("monkeypatch").setenv("PGOPTIONS", "-c jit=off")
    postgres = request.getfixturevalue("postgres")
    postgres.connection.execute("DROP TABLE IF EXISTS learnt")
    for statement in write_table("learnt", table, "DOUBLE PRECISION"):
        postgres.connection.execute(statement)
    yield request.getfixturevalue("server").uri().replace("postgresql:", "redshift:"), "learnt"


@pytest.mark.parametrize(
    ("load", "name"),
    [
        *itertools.product([load_bigquery, load_snowflake], NAMES),
        (load_redshift, "houses"),  # PostgreSQL lacks Redshift's functions of time.
    ],
)
def test_the_pass_the_evaluation_and_the_export(load, name, request):
    rows = draw_learnt_rows(name, N_ROWS)
    local = cas.scan(load_learnt_spec(name), rows, pooled=True)
    model = cas.fit(local, gamma=4, alpha=1, smooth=1e-2, ridge=1e-3)

    with load(rows, request) as (uri, table), connect(uri, None) as warehouse:
        assert_same(cas.scan(local.spec, uri, table=table, pooled=True), local, 1e-8)
        assert_same_evaluations([model.evaluate(uri, table=table)], [model.evaluate(rows)])

        select = model.to_sql(connect=uri, table=table, keep=["id"])
        ids, predictions = warehouse.ask(select).columns.values()
        in_order = np.array(predictions, float)[np.argsort(ids)]
        np.testing.assert_allclose(in_order, model.predict(rows), atol=1e-9)

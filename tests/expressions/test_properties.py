"""Random expressions mean what they do in DuckDB, and a table means the same in every form."""

import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cvar_anchor_scale as cas
from tests import generated
from tests.support import assert_same


@pytest.fixture(scope="module")
def connection():
    with duckdb.connect() as connection:
        connection.execute("SET TimeZone = 'UTC'")
        yield connection


@settings(max_examples=200)
@given(expression=generated.numbers(2) | generated.conditions(1), seed=generated.seeds)
def test_local_evaluation_equals_plain_duckdb(connection, expression, seed):
    table = generated.table(seed)
    plain_sql = f"coalesce(({expression.widened})::DOUBLE, -777)"  # as `row_values` marks a null
    expected = connection.from_arrow(table).project(plain_sql).fetchall()
    actual = generated.row_values(expression.text, table)
    np.testing.assert_allclose(actual, np.ravel(expected), rtol=1e-12)


# Text cannot say that a number is a float32 or a decimal, nor that 250.10 is no number.
PORTABLE = generated.VALUES | {
    "s": (pa.float64(), [0.0, 0.1, 0.3, -2.5, 1e-7, 1e22]),
    "d": (pa.int16(), [0, 2, -3]),
    "w": (pa.string(), ["a", "B", "a,b", "007", "7", "250.1", "NA", "é", 'say "x"']),
}
KEYS = [
    "i",
    "x",
    "s",
    "w",
    "f",
    "t",
    "z",
    "coalesce(w, 'none')",
    "left(w, 1)",
    "x > 0.1",
    "i % 3",
    "w || v",
    "t::DATE",
]
FILTERS = [
    "w IS NOT NULL",
    "w <> v",
    "f",
    "f = 'true'",
    "w IN ('7', 'NA')",
    "x <= 0.3",
    "z < '2020-01-01'",
    "x > d",
]
FEATURES = [
    "n * n",
    "x - d",
    "f",
    "hour(t)",
    "epoch(z - t)",
    "coalesce(x, d)",
    "length(w)",
    "try_cast(v AS DOUBLE)",
]


N_TABLES = 4  # are put together, so that a filter leaves some rows


def make_forms(table, folder):
    """Return a table as a Parquet file, as CSV files from two writers, and as two frames."""
    pq.write_table(table, folder / "rows.parquet", row_group_size=10)
    pyarrow.csv.write_csv(table, folder / "arrow.csv")
    table.to_pandas().to_csv(folder / "pandas.csv", index=False)
    return [*folder.iterdir(), table.to_pandas(), pl.from_arrow(table)]


@pytest.mark.slow
@settings(max_examples=30)
@given(
    keys=st.lists(st.sampled_from(KEYS), min_size=2, max_size=2),
    where=st.sampled_from(FILTERS),
    feature=st.sampled_from(FEATURES),
    seed=generated.seeds,
    order=st.permutations(range(N_TABLES * generated.ROWS)),
)
def test_csv_parquet_and_frames_agree_in_any_row_order(
    tmp_path_factory, keys, where, feature, seed, order
):
    environment, categorical = keys
    spec = cas.Spec(
        target="id",
        environment=environment,
        where=where,
        numeric={"a": feature},
        categorical={"k": categorical},
    )
    parts = [generated.table(seed + i, PORTABLE) for i in range(N_TABLES)]
    table = pa.concat_tables(parts)
    expected = cas.scan(spec, table)
    for form in make_forms(table.take(order), tmp_path_factory.mktemp("forms")):
        assert_same(cas.scan(spec, form), expected)

"""Generated expressions mean what they do in plain DuckDB, and a table means the same in each of its forms."""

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

DUCK = duckdb.connect()
DUCK.execute("SET TimeZone = 'UTC'")


@settings(max_examples=200)
@given(generated.numbers(2) | generated.conditions(1), generated.seeds)
def test_local_evaluation_equals_plain_duckdb(expression, seed):
    rows = generated.table(seed)
    expected = (
        DUCK.from_arrow(rows).project(f"coalesce(({expression.widened})::DOUBLE, -777)").fetchall()
    )
    np.testing.assert_allclose(
        generated.row_values(expression.text, rows), np.ravel(expected), rtol=1e-12
    )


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


@pytest.mark.slow
@settings(max_examples=30)
@given(
    st.lists(st.sampled_from(KEYS), min_size=2, max_size=2),
    st.sampled_from(FILTERS),
    st.sampled_from(FEATURES),
    generated.seeds,
    st.permutations(range(4 * generated.ROWS)),
)
def test_csv_parquet_and_frames_agree_in_any_row_order(
    tmp_path_factory, keys, where, feature, seed, order
):
    folder = tmp_path_factory.mktemp("forms")
    rows = pa.concat_tables(generated.table(seed + i, PORTABLE) for i in range(4))
    spec = cas.Spec(
        target="id",
        environment=keys[0],
        where=where,
        numeric={"a": feature},
        categorical={"k": keys[1]},
    )
    shuffled = rows.take(order)
    pq.write_table(shuffled, folder / "rows.parquet", row_group_size=10)
    pyarrow.csv.write_csv(shuffled, folder / "arrow.csv")
    shuffled.to_pandas().to_csv(folder / "pandas.csv", index=False)
    expected = cas.scan(spec, rows)
    for form in (*folder.iterdir(), shuffled.to_pandas(), pl.from_arrow(shuffled)):
        assert_same(cas.scan(spec, form), expected)

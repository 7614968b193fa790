"""What the tests of Delta Lake and of Iceberg share."""

import functools

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

import cvar_anchor_scale as cas
from tests.support import assert_same, rows, spec

# What may stand before an absolute path in a table's log.
PATH_PREFIXES = ["file://", "file:", "file://localhost", ""]


def draw_table(seed, **more_columns):
    """Draw 200 rows whose levels are spelt otherwise in the names of partitions' folders."""
    kinds = {"u": "007", "v": "a b/%=", "w": "7"}
    frame = rows(seed, 200).replace({"kind": kinds}).assign(**more_columns)
    return pa.Table.from_pandas(frame, preserve_index=False)


def draw_rows_after_changes():
    """Return what is left of `draw_table(1)` without its positive `a`, and `draw_table(2)`."""
    survivors = draw_table(1).to_pandas().query("a <= 0")
    return pd.concat([survivors, draw_table(2).to_pandas()])


def assert_live(source, live_rows, scan_spec=None, **options):
    """Assert that a table has the statistics of these rows, and return them."""
    scan_spec = scan_spec or spec()
    statistics = cas.scan(scan_spec, source, **options)
    assert_same(statistics, cas.scan(scan_spec, live_rows))
    return statistics


@functools.cache
def _fit_model_of_a():
    return cas.fit(cas.scan(spec(numeric={"a": "a"}, categorical={}), rows()))


def read_kept_columns(source, names, folder):
    """Return the columns that `predict_to` copies from a source with the usual column `a`."""
    _fit_model_of_a().predict_to(source, folder / "kept.parquet", keep=names)
    return pq.read_table(folder / "kept.parquet", columns=names)

"""A scan's memory, which must not grow with the rows of any kind of source.

`python -m benchmarks.memory KIND FILE...` is the measured process. It imports only the library
that its kind of source needs.
"""

import sys

import cvar_anchor_scale as cas
from benchmarks.data import wide_files
from benchmarks.processes import run_python
from benchmarks.results import Result, Target, format_table

SPEC = cas.Spec(target="x39", environment="zone", numeric={f"x{i}": f"x{i}" for i in range(39)})
N_DISTINCT_FILES = 10
N_REPEATS = 10
N_FEW_FILES = 25


def _open_arrow_dataset(files):
    import pyarrow.dataset as ds

    return ds.dataset(files)


def _open_arrow_reader(files):
    import pyarrow as pa
    import pyarrow.parquet as pq

    def read_batches():
        for file in files:
            yield from pq.ParquetFile(file).iter_batches()

    return pa.RecordBatchReader.from_batches(pq.read_schema(files[0]), read_batches())


def _open_polars_frame(files):
    import polars as pl

    return pl.scan_parquet(files)


def _open_duckdb_relation(files):
    import duckdb

    return duckdb.read_parquet(files)


def _open_dask_frame(files):
    import dask.dataframe as dd

    return dd.read_parquet(files, columns=[*SPEC.numeric, "x39", "zone"])


SOURCES = {
    "Arrow dataset": _open_arrow_dataset,
    "Arrow reader": _open_arrow_reader,
    "Lazy Polars frame": _open_polars_frame,
    "DuckDB relation": _open_duckdb_relation,
    "Dask DataFrame": _open_dask_frame,
}


def measure_memory_growth():
    """Measure the peak memory for each kind of source at 20 million rows against 5 million."""
    files = wide_files(N_DISTINCT_FILES) * N_REPEATS
    rows = []
    growths = []
    for kind in SOURCES:
        small = run_python("-m", "benchmarks.memory", kind, *files[:N_FEW_FILES])
        large = run_python("-m", "benchmarks.memory", kind, *files)
        rows.append((kind, f"{small.megabytes:,.0f}", f"{large.megabytes:,.0f}"))
        growths.append(large.megabytes / small.megabytes)
    heads = ["Source, 40 columns", "Peak MB, 5 million rows", "20 million rows"]
    return Result(
        page=format_table(heads, rows),
        targets=[Target("The largest growth", max(growths), at_most=1.25)],
    )


if __name__ == "__main__":
    open_source = SOURCES[sys.argv[1]]
    cas.scan(SPEC, open_source(sys.argv[2:]))

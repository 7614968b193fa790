"""What must not grow: memory with the rows of any kind of source, and validation faster than its partitions."""

import sys

import numpy as np

import cvar_anchor_scale as cas
from benchmarks.measure import python, table, targets, timed

SPEC = cas.Spec(target="x39", environment="zone", numeric={f"x{i}": f"x{i}" for i in range(39)})
KINDS = ("Arrow dataset", "Arrow reader", "Lazy Polars frame", "DuckDB relation", "Dask DataFrame")


def _source(kind, files):
    if kind.startswith("Arrow"):
        import pyarrow.dataset as ds
        import pyarrow.parquet as pq
        from pyarrow import RecordBatchReader

        batches = (batch for file in files for batch in pq.ParquetFile(file).iter_batches())
        return (
            ds.dataset(files)
            if "dataset" in kind
            else RecordBatchReader.from_batches(pq.read_schema(files[0]), batches)
        )
    if "Polars" in kind:
        import polars as pl

        return pl.scan_parquet(files)
    if "DuckDB" in kind:
        import duckdb

        return duckdb.read_parquet(files)
    import dask.dataframe as dd

    return dd.read_parquet(files, columns=[*SPEC.numeric, "x39", "zone"])


def memory():
    from benchmarks.shapes import wide_files

    files = wide_files(10) * 10  # the same files again
    peaks = {
        kind: [
            python("-m", "benchmarks.growth", kind, *own).megabytes for own in (files[:25], files)
        ]
        for kind in KINDS
    }
    rows = [(kind, *(f"{peak:,.0f}" for peak in own)) for kind, own in peaks.items()]
    checks = targets(
        ("The largest growth", max(large / small for small, large in peaks.values()), "≤", 1.25)
    )
    return (
        table(["Source, 40 columns", "Peak MB, 5 million rows", "20 million rows"], rows)
        + "\n\n"
        + checks
    )


def validation():
    seconds = {}
    for days in (365, 3_650):
        random, place = np.random.default_rng(0), np.arange(days * 260 * 3)
        rows = {name: random.normal(size=len(place)) for name in "aby"} | {
            "zone": place % 260,
            "day": place // 780,
        }
        spec = cas.Spec(
            target="y", environment="zone", partition="day", numeric={"a": "a", "b": "b"}
        )
        statistics = cas.scan(spec, rows)
        seconds[days] = [
            timed(
                lambda own=statistics, kind=kind: cas.select(
                    own, validation=kind, gamma=[1, 4], alpha=[1, 0.1]
                )
            )[0]
            for kind in ("partitions", "rolling")
        ]
    rows = [(f"{days:,}", *(f"{own:.1f}" for own in both)) for days, both in seconds.items()]
    checks = targets(
        (
            "The larger growth for ten times the days",
            max(np.divide(seconds[3_650], seconds[365])),
            "≤",
            12,
        )
    )
    return (
        table(["Days of 260 zones", "Seconds, `partitions`", "`rolling`"], rows) + "\n\n" + checks
    )


if __name__ == "__main__":
    cas.scan(SPEC, _source(sys.argv[1], sys.argv[2:]))

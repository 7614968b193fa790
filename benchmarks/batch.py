"""A night's increment, Dask against local threads, many small files, and a Delta table."""

import os
import tempfile
from functools import partial

import pyarrow.parquet as pq

from benchmarks.data import taxi_files, trips, written
from benchmarks.measure import agree, interleaved, middle, scan, table, targets
from benchmarks.scanning import our_objective


def batch():
    files, rows = taxi_files(200_000_000), []

    def note(name, run):
        rows.append((name, f"{run.seconds:.1f}", f"{run.megabytes:,.0f}"))
        return run

    months = [
        written(
            f"months/{i}.parquet",
            lambda path, i=i: pq.write_table(
                pq.read_table(files[2 * i : 2 * i + 2]), path, compression="zstd"
            ),
        )
        for i in range(25)
    ]
    full = note("25 monthly files of 8 million rows, no store", scan(months))
    objective = our_objective()
    with tempfile.TemporaryDirectory() as store:
        note("24 of them into an empty store", scan(months[:24], "--store", store))
        night = note("The 25th added", scan(months, "--store", store))
        agree(objective, our_objective())
    ways = {"threads": lambda: scan(months), "dask": lambda: scan(months, "--dask", "local")}
    local, dask = map(middle, interleaved(ways, 3).values())
    agree(objective, our_objective())
    note("All 25 on local threads", local)
    rows.append(
        ("All 25 with `--dask local`, starting the cluster included", f"{dask.seconds:.1f}", "")
    )
    small = [
        written(f"small/{i:04d}.parquet", lambda path, i=i: pq.write_table(trips(2_000, i), path))
        for i in range(5_000)
    ]
    few, many = (
        note(f"{count:,} files of 2,000 rows", scan(small[:count])) for count in (500, 5_000)
    )
    checks = targets(
        (
            "Adding one file to 24, in % of the full scan",
            100 * night.seconds / full.seconds,
            "≤",
            15,
        ),
        ("Dask's time over local, 200 million rows", dask.seconds / local.seconds, "≤", 1.3),
        ("Time for 5,000 small files over 500", many.seconds / few.seconds, "≤", 10),
    )
    return table(["Scan", "Seconds", "Peak MB"], rows) + "\n\n" + checks


def delta():
    import deltalake

    def write(path):
        for file in taxi_files(100_000_000):
            deltalake.write_deltalake(path, pq.read_table(file), mode="append")

    files = deltalake.DeltaTable(folder := written("delta", write)).file_uris()
    # Files inside a table are refused, so the same bytes get names outside it.
    links = [
        written(f"delta-files/{i}.parquet", partial(os.link, own)) for i, own in enumerate(files)
    ]
    ways = {"Its files alone": partial(scan, links), "The Delta table": partial(scan, [folder])}
    ways["Its files alone"]()
    objective = our_objective()
    plain, whole = map(middle, interleaved(ways, 5).values())
    agree(objective, our_objective())
    rows = [
        (name, f"{run.seconds:.1f}", f"{run.megabytes:,.0f}")
        for name, run in zip(ways, (plain, whole), strict=True)
    ]
    checks = targets(("The table over its files", whole.seconds / plain.seconds, "≤", 1.2))
    return table(["100 million rows", "Seconds", "Peak MB"], rows) + "\n\n" + checks

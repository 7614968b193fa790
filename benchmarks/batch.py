"""A night's increment, Dask against local threads, many small files, and a Delta table."""

import os
import tempfile
from functools import partial

import pyarrow.parquet as pq

from benchmarks.agreement import check_agreement, compute_last_objective
from benchmarks.data import draw_trips, fill_page_cache, taxi_files, write_once, write_parquet_once
from benchmarks.measure import measure_medians
from benchmarks.processes import run_scan
from benchmarks.results import Result, Target, format_run, format_runs, format_table

BATCH_ROWS = 200_000_000
BATCH_ROUNDS = 3
SMALL_FILE_ROWS = 2_000
FEW_SMALL_FILES = 500
MANY_SMALL_FILES = 5_000
DELTA_ROWS = 100_000_000
DELTA_ROUNDS = 5


def monthly_files():
    """25 files, each of which joins two of the taxi files."""
    halves = taxi_files(BATCH_ROWS)
    months = []
    for index in range(len(halves) // 2):
        read = partial(pq.read_table, halves[2 * index : 2 * index + 2])
        months.append(write_parquet_once(f"months/{index}.parquet", read, compression="zstd"))
    return months


def small_files():
    return [
        write_parquet_once(f"small/{i:04d}.parquet", partial(draw_trips, SMALL_FILE_ROWS, i))
        for i in range(MANY_SMALL_FILES)
    ]


def measure_batch_scans():
    """Time a store against a full scan, Dask against threads, and many files against few."""
    months = monthly_files()
    fill_page_cache(months)
    full = run_scan(months)
    objective = compute_last_objective()

    with tempfile.TemporaryDirectory() as store:
        filling = run_scan(months[:-1], "--store", store)
        adding = run_scan(months, "--store", store)
        check_agreement(objective, compute_last_objective())

    ways = {
        "threads": partial(run_scan, months),
        "dask": partial(run_scan, months, "--dask", "local"),
    }
    threads, dask = measure_medians(ways, BATCH_ROUNDS).values()
    check_agreement(objective, compute_last_objective())

    files = small_files()
    fill_page_cache(files)
    few = run_scan(files[:FEW_SMALL_FILES])
    many = run_scan(files)

    rows = [
        ("25 monthly files of 8 million rows, no store", *format_run(full)),
        ("24 of them into an empty store", *format_run(filling)),
        ("The 25th added", *format_run(adding)),
        ("All 25 on local threads", *format_run(threads)),
        # The peak of one process says nothing about a cluster.
        ("All 25 with `--dask local`, starting the cluster included", f"{dask.seconds:.1f}", ""),
        (f"{FEW_SMALL_FILES:,} files of {SMALL_FILE_ROWS:,} rows", *format_run(few)),
        (f"{MANY_SMALL_FILES:,} files of {SMALL_FILE_ROWS:,} rows", *format_run(many)),
    ]
    adding_percent = 100 * adding.seconds / full.seconds
    dask_ratio = dask.seconds / threads.seconds
    return Result(
        page=format_table(["Scan", "Seconds", "Peak MB"], rows),
        targets=[
            Target("Adding one file to 24, in % of the full scan", adding_percent, at_most=15),
            Target("Dask's time over local, 200 million rows", dask_ratio, at_most=1.3),
            Target("Time for 5,000 small files over 500", many.seconds / few.seconds, at_most=10),
        ],
    )


def compare_delta_with_files():
    """Time the scan of a Delta table against that of its Parquet files alone."""
    import deltalake

    def write_table(path):
        for file in taxi_files(DELTA_ROWS):
            deltalake.write_deltalake(path, pq.read_table(file), mode="append")

    folder = write_once("delta", write_table)
    # Files inside a table are refused, so the same bytes get names outside it.
    links = [
        write_once(f"delta-files/{index}.parquet", partial(os.link, file))
        for index, file in enumerate(deltalake.DeltaTable(folder).file_uris())
    ]
    run_scan(links)
    objective = compute_last_objective()

    ways = {
        "Its files alone": partial(run_scan, links),
        "The Delta table": partial(run_scan, [folder]),
    }
    runs = measure_medians(ways, DELTA_ROUNDS)
    check_agreement(objective, compute_last_objective())
    files, table = runs.values()
    return Result(
        page=format_runs("100 million rows", runs),
        targets=[Target("The table over its files", table.seconds / files.seconds, at_most=1.2)],
    )

"""The scan of the taxi trips: beside every peer, with other specs, and at a billion rows."""

import os
from functools import partial

import cvar_anchor_scale as cas
from benchmarks.agreement import check_peer, compute_last_objective
from benchmarks.data import (
    CUBIC_SPECS,
    HAS_SAMPLES,
    LEARNT_SPEC,
    MILLION,
    MONTH_ROWS,
    SPEC,
    SPECS,
    fill_page_cache,
    million_trips_file,
    taxi_files,
    tlc_files,
    write_once,
)
from benchmarks.measure import measure_medians
from benchmarks.processes import OUTPUT, run_peer, run_scan
from benchmarks.results import Result, Target, format_run, format_table

N_ROUNDS = 3
SCIKIT_LEARN_ROWS = 24_000_000
MONTHS_IN_BILLION = 143
OUR_WAYS = {
    "learnt": "**cvar-anchor scan**, the learnt spec",
    "ours": "**cvar-anchor scan**, `taxi.toml`",
    "one_thread": "The same on one thread",
}
STREAMING_PEERS = {
    "duckdb_plain": "DuckDB, all sums of products over dummies",
    "duckdb_grouped": "DuckDB, grouped by the categoricals",
    "polars_streaming": "Polars streaming, grouped likewise",
    "dask_dataframe": "Dask DataFrame, a BLAS product for each zone",
}
# These only read, and so show how fast any scan could be.
READERS = {
    "decode_duckdb": "Decode only, DuckDB",
    "decode_polars": "Decode only, Polars",
    "decompress_only": "Decompress only",
}


def _run_learnt_scan(files):
    return run_scan(files, "--pooled", spec=LEARNT_SPEC)


def _run_every_way(files):
    """Return a run for each of our ways, each streaming peer and each reader."""
    # These fill the page cache and the compile cache.
    run_scan(files)
    _run_learnt_scan(files)

    quick_ways = {"learnt": partial(_run_learnt_scan, files), "ours": partial(run_scan, files)}
    for name in READERS:
        quick_ways[name] = partial(run_peer, name, files)
    runs = measure_medians(quick_ways, N_ROUNDS)

    runs["one_thread"] = run_scan(files, "--threads", 1)
    objective = compute_last_objective()
    for name in STREAMING_PEERS:
        runs[name] = run_peer(name, files)
        check_peer(objective, runs[name])
    return runs


def _list_scan_targets(gzip_runs, zstd_runs):
    gzip = {name: run.seconds for name, run in gzip_runs.items()}
    zstd = {name: run.seconds for name, run in zstd_runs.items()}
    best_gzip = min(gzip[name] for name in STREAMING_PEERS)
    best_zstd = min(zstd[name] for name in STREAMING_PEERS)
    decoding = gzip["decode_duckdb"]
    plain_query = gzip["duckdb_plain"]
    return [
        Target("Time over DuckDB's decoding, gzip", gzip["ours"] / decoding, at_most=1.1),
        Target("The same for the learnt spec", gzip["learnt"] / decoding, at_most=1.1),
        Target(
            "Time over DuckDB's decoding, zstd", zstd["ours"] / zstd["decode_duckdb"], at_most=1.5
        ),
        Target(
            "Time over decompression alone, gzip (long-term goal)",
            gzip["ours"] / gzip["decompress_only"],
            at_most=1.5,
        ),
        Target("Times as fast as plain DuckDB, gzip", plain_query / gzip["ours"], at_least=10),
        Target(
            "The learnt spec against that same query", plain_query / gzip["learnt"], at_least=10
        ),
        Target("Times as fast as the best peer, gzip", best_gzip / gzip["ours"], at_least=4),
        Target("Times as fast as the best peer, zstd", best_zstd / zstd["ours"], at_least=4),
        Target("Two threads over one, gzip", gzip["one_thread"] / gzip["ours"], at_least=1.7),
    ]


def compare_with_streaming_peers():
    """Time the scan of 14 months against DuckDB, Polars and Dask, and against only reading."""
    gzip_runs = _run_every_way(tlc_files("gzip"))
    zstd_runs = _run_every_way(tlc_files("zstd"))

    rows = []
    for name, label in (OUR_WAYS | STREAMING_PEERS | READERS).items():
        gzip_seconds, gzip_megabytes = format_run(gzip_runs[name])
        rows.append((label, gzip_seconds, f"{zstd_runs[name].seconds:.1f}", gzip_megabytes))
    table = format_table(["Way", "Seconds, gzip", "Seconds, zstd", "Peak MB"], rows)
    origin = "drawn from real trips" if HAS_SAMPLES else "synthetic"
    return Result(
        page=f"The values are {origin}.\n\n{table}",
        targets=_list_scan_targets(gzip_runs, zstd_runs),
    )


def compare_with_in_memory_peers():
    """Time the scan against scikit-learn and ivmodels, each on as many rows as it can hold."""
    cases = [
        ("scikit_learn", SCIKIT_LEARN_ROWS, taxi_files(SCIKIT_LEARN_ROWS)),
        ("ivmodels", MILLION, [million_trips_file()]),
    ]
    rows = []
    for name, n_rows, files in cases:
        fill_page_cache(files)
        ours = run_scan(files)
        theirs = run_peer(name, files)
        check_peer(compute_last_objective(), theirs)
        label = name.replace("_", "-")
        millions = n_rows // MILLION
        rows.append((label, millions, *format_run(theirs), *format_run(ours)))
    heads = ["In memory", "Million rows", "Seconds", "Peak MB", "Our seconds", "Our peak MB"]
    return Result(page=format_table(heads, rows))


def compare_wordings():
    """Time other specs on the gzip files against the taxi spec, and against DuckDB's query."""
    files = tlc_files("gzip")
    specs_with_peer = sorted(SPECS.glob("*.toml"))
    ways = {}
    for spec in (*specs_with_peer, SPEC):
        ways[spec] = partial(run_scan, files, spec=spec)
    for spec in CUBIC_SPECS:
        ways[spec] = partial(run_scan, files, "--pooled", spec=spec)
    for way in ways.values():
        way()  # This generates its code.
    runs = measure_medians(ways, N_ROUNDS)

    rows = []
    for spec in specs_with_peer:
        ways[spec]()  # This leaves its statistics for the check.
        theirs = run_peer("duckdb_wording", [spec, *files])
        check_peer(compute_last_objective(), theirs)
        rows.append((f"`{spec.name}`", f"{runs[spec].seconds:.1f}", f"{theirs.seconds:.1f}"))
    for spec in CUBIC_SPECS:
        rows.append((f"`cubic/{spec.name}`, pooled", f"{runs[spec].seconds:.1f}", ""))
    taxi_seconds = runs[SPEC].seconds
    rows.append(("`taxi.toml`", f"{taxi_seconds:.1f}", ""))

    targets = [
        Target(f"`{spec.name}` over the taxi spec", runs[spec].seconds / taxi_seconds, at_most=1.3)
        for spec in (*specs_with_peer, *CUBIC_SPECS)
    ]
    return Result(page=format_table(["Spec", "Seconds", "DuckDB, grouped"], rows), targets=targets)


def measure_billion_rows():
    """Time the learnt spec on the gzip files, against the same files linked again and again."""
    files = tlc_files("gzip")
    links = []
    for index in range(MONTHS_IN_BILLION):
        # The folder's name is a column, which makes each copy's rows different ones.
        make_link = partial(os.symlink, files[index % len(files)])
        links.append(write_once(f"again/copy={index}/a.parquet", make_link))

    _run_learnt_scan(files)  # This generates its code.
    small = _run_learnt_scan(files)
    large = _run_learnt_scan(links)
    assert cas.Statistics.load(OUTPUT).rows["read"] == MONTHS_IN_BILLION * MONTH_ROWS

    rows = []
    for n_months, run in ((len(files), small), (len(links), large)):
        millions = n_months * MONTH_ROWS / MILLION
        seconds, megabytes = format_run(run)
        rows.append((f"{millions:,.0f}", seconds, f"{millions / run.seconds:.1f}", megabytes))
    return Result(
        page=format_table(["Million rows", "Seconds", "Million rows a second", "Peak MB"], rows),
        targets=[Target("Peak MB at a billion rows", large.megabytes, at_most=1000)],
    )

"""The scan of the taxi trips beside every peer, at a billion rows, and at start-up."""

import json
import os
import tempfile
from functools import partial

import pyarrow.parquet as pq

import cvar_anchor_scale as cas
from benchmarks import peers
from benchmarks.data import (
    CUBIC_SPECS,
    HAS_SAMPLES,
    LEARNT_SPEC,
    SPEC,
    SPECS,
    taxi_files,
    tlc_files,
    trips,
    written,
)
from benchmarks.measure import (
    OUTPUT,
    agree,
    command,
    interleaved,
    middle,
    python,
    scan,
    table,
    targets,
)

STREAMING = {
    "duckdb_plain": "DuckDB, all sums of products over dummies",
    "duckdb_grouped": "DuckDB, grouped by the categoricals",
    "polars_streaming": "Polars streaming, grouped likewise",
    "dask_dataframe": "Dask DataFrame, a BLAS product for each zone",
}
LIMITS = {
    "decode_duckdb": "Decode only, DuckDB",
    "decode_polars": "Decode only, Polars",
    "decompress_only": "Decompress only",
}
VALUES = "drawn from real trips" if HAS_SAMPLES else "synthetic"


def our_objective():
    return cas.fit(cas.Statistics.load(OUTPUT), gamma=peers.GAMMA, alpha=1).objective


def scan_learnt(files):
    return scan(files, "--pooled", spec=LEARNT_SPEC)


def peer(name, files):
    return python("-m", "benchmarks.peers", name, *files)


def against_peers():
    runs = {}
    for codec in ("gzip", "zstd"):
        scan(files := tlc_files(codec))  # fills the page cache and the compile cache
        scan_learnt(files)
        quick = {"learnt": partial(scan_learnt, files), "ours": partial(scan, files)}
        quick |= {name: partial(peer, name, files) for name in LIMITS}
        runs[codec] = {name: middle(own) for name, own in interleaved(quick, 3).items()}
        runs[codec]["one"], objective = scan(files, "--threads", 1), our_objective()
        for name in STREAMING:
            runs[codec][name] = peer(name, files)
            agree(objective, json.loads(runs[codec][name].out))
    labels = {
        "learnt": "**cvar-anchor scan**, the learnt spec",
        "ours": "**cvar-anchor scan**, `taxi.toml`",
        "one": "The same on one thread",
    }
    labels |= STREAMING | LIMITS
    gzip, zstd = (
        {name: run.seconds / own["ours"].seconds for name, run in own.items()}
        for own in runs.values()
    )
    rows = [
        (
            label,
            *(f"{own[name].seconds:.1f}" for own in runs.values()),
            f"{runs['gzip'][name].megabytes:,.0f}",
        )
        for name, label in labels.items()
    ]
    checks = targets(
        ("Time over DuckDB's decoding, gzip", 1 / gzip["decode_duckdb"], "≤", 1.1),
        ("The same for the learnt spec", gzip["learnt"] / gzip["decode_duckdb"], "≤", 1.1),
        ("Time over DuckDB's decoding, zstd", 1 / zstd["decode_duckdb"], "≤", 1.5),
        (
            "Time over decompression alone, gzip (long-term goal)",
            1 / gzip["decompress_only"],
            "≤",
            1.5,
        ),
        ("Times as fast as plain DuckDB, gzip", gzip["duckdb_plain"], "≥", 10),
        ("The learnt spec against that same query", gzip["duckdb_plain"] / gzip["learnt"], "≥", 10),
        ("Times as fast as the best peer, gzip", min(gzip[name] for name in STREAMING), "≥", 4),
        ("Times as fast as the best peer, zstd", min(zstd[name] for name in STREAMING), "≥", 4),
        ("Two threads over one, gzip", gzip["one"], "≥", 1.7),
    )
    heads = ["Way", "Seconds, gzip", "Seconds, zstd", "Peak MB"]
    return f"The values are {VALUES}.\n\n{table(heads, rows)}\n\n{checks}"


def in_memory():
    million = [
        written(
            "million.parquet",
            lambda path: pq.write_table(trips(1_000_000, 0), path, compression="zstd"),
        )
    ]
    rows = []
    for name, count, files in (
        ("scikit_learn", 24, taxi_files(24_000_000)),
        ("ivmodels", 1, million),
    ):
        own, run = scan(files), peer(name, files)
        agree(our_objective(), json.loads(run.out))
        figures = (
            f"{run.seconds:.1f}",
            f"{run.megabytes:,.0f}",
            f"{own.seconds:.1f}",
            f"{own.megabytes:,.0f}",
        )
        rows.append((name.replace("_", "-"), count, *figures))
    return table(
        ["In memory", "Million rows", "Seconds", "Peak MB", "Our seconds", "Our peak MB"], rows
    )


def wordings():
    files = tlc_files("gzip")
    specs = sorted(SPECS.glob("*.toml"))
    ways = {spec: partial(scan, files, spec=spec) for spec in (*specs, SPEC)}
    ways |= {spec: partial(scan, files, "--pooled", spec=spec) for spec in CUBIC_SPECS}
    for way in ways.values():
        way()  # which generates its code
    seconds = {spec: middle(own).seconds for spec, own in interleaved(ways, 3).items()}
    rows = []
    for spec in specs:
        ways[spec]()
        agree(our_objective(), json.loads((theirs := peer("duckdb_wording", [spec, *files])).out))
        rows.append((f"`{spec.name}`", f"{seconds[spec]:.1f}", f"{theirs.seconds:.1f}"))
    rows += [(f"`cubic/{spec.name}`, pooled", f"{seconds[spec]:.1f}", "") for spec in CUBIC_SPECS]
    rows.append(("`taxi.toml`", f"{seconds[SPEC]:.1f}", ""))
    checks = targets(
        *(
            (f"`{spec.name}` over the taxi spec", seconds[spec] / seconds[SPEC], "≤", 1.3)
            for spec in (*specs, *CUBIC_SPECS)
        )
    )
    return f"{table(['Spec', 'Seconds', 'DuckDB, grouped'], rows)}\n\n{checks}"


def billion():
    """The learnt spec on the 14 gzip files again and again, through links in folders that make them different rows."""
    files = tlc_files("gzip")
    links = [
        written(f"again/copy={i}/a.parquet", lambda path, i=i: path.symlink_to(files[i % 14]))
        for i in range(143)
    ]
    scan_learnt(files)  # which generates its code
    small = scan_learnt(files)
    large = scan_learnt(links)
    assert cas.Statistics.load(OUTPUT).rows["read"] == 1_001_000_000
    rows = [
        (f"{n:,}", f"{run.seconds:.1f}", f"{n / run.seconds:.1f}", f"{run.megabytes:,.0f}")
        for n, run in ((98, small), (1_001, large))
    ]
    checks = targets(("Peak MB at a billion rows", large.megabytes, "≤", 1000))
    return (
        table(["Million rows", "Seconds", "Million rows a second", "Peak MB"], rows)
        + "\n\n"
        + checks
    )


def start_up():
    small = [written("small.parquet", lambda path: pq.write_table(trips(10_000, 0), path))]
    with tempfile.TemporaryDirectory() as cache:
        cold = scan(small, env=os.environ | {"NUMBA_CACHE_DIR": cache})
    jobs = {
        '`python -c "import numpy"`': lambda: python("-c", "import numpy"),
        "`--help`": lambda: command("--help"),
        "`scan` of 10,000 rows": lambda: scan(small),
        "`info`": lambda: command("info", OUTPUT),
        "`fit` of six settings": lambda: command("fit", OUTPUT),
    }
    runs = {name: middle([job() for _ in range(7)]) for name, job in jobs.items()} | {
        "The first `scan`, which compiles the kernel": cold
    }
    numpy, asked, *_ = runs.values()
    rows = [(name, f"{run.seconds:.2f}") for name, run in runs.items()]
    return (
        table(["Process", "Seconds"], rows)
        + "\n\n"
        + targets(("`--help` over importing NumPy", asked.seconds / numpy.seconds, "≤", 3))
    )

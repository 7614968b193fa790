"""What a command costs before it has any real work to do."""

import os
import tempfile
from functools import partial

from benchmarks.data import draw_trips, write_parquet_once
from benchmarks.measure import measure_median
from benchmarks.processes import OUTPUT, run_command, run_python, run_scan
from benchmarks.results import Result, Target, format_table

N_ROWS = 10_000
N_ROUNDS = 7
IMPORT_NUMPY = '`python -c "import numpy"`'
HELP = "`--help`"


def measure_start_up():
    """Time small commands against importing NumPy, and a scan with an empty compile cache."""
    files = [write_parquet_once("small.parquet", partial(draw_trips, N_ROWS, 0))]
    with tempfile.TemporaryDirectory() as empty_cache:
        first_scan = run_scan(files, env=os.environ | {"NUMBA_CACHE_DIR": empty_cache})
    ways = {
        IMPORT_NUMPY: partial(run_python, "-c", "import numpy"),
        HELP: partial(run_command, "--help"),
        f"`scan` of {N_ROWS:,} rows": partial(run_scan, files),
        "`info`": partial(run_command, "info", OUTPUT),
        "`fit` of six settings": partial(run_command, "fit", OUTPUT),
    }
    runs = {label: measure_median(way, N_ROUNDS) for label, way in ways.items()}
    runs["The first `scan`, which compiles the kernel"] = first_scan

    rows = [(label, f"{run.seconds:.2f}") for label, run in runs.items()]
    help_ratio = runs[HELP].seconds / runs[IMPORT_NUMPY].seconds
    return Result(
        page=format_table(["Process", "Seconds"], rows),
        targets=[Target("`--help` over importing NumPy", help_ratio, at_most=3)],
    )

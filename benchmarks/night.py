"""A night that adds one month to a rolling job, against the job's first run."""

import json
import os
import shutil
import tempfile
from pathlib import Path

import cvar_anchor_scale as cas
from benchmarks.agreement import check_agreement
from benchmarks.data import LEARNT_SPEC, README_FEATURES, tlc_files
from benchmarks.measure import pick_median
from benchmarks.processes import run_command
from benchmarks.results import Result, Target, format_table

N_ROUNDS = 3
N_WRITTEN_MONTHS = 16
N_TRAINING_MONTHS = 12
LEARNINGS = {
    "`specs/learnt/taxi.toml`": ["--spec", LEARNT_SPEC],
    "What `learn` chooses on these rows": [
        *("--target", "ln(total_amount)", "--environment", "PULocationID"),
        *("--features", ",".join(README_FEATURES)),
    ],
}


def measure_night():
    """Time the job that `learn` leaves when a month has come, against its first run on 13."""
    # These begin with March, since a February of 30 days would spill into the next month.
    months = tlc_files("zstd", months=N_WRITTEN_MONTHS)[2:]
    rows = []
    targets = []
    for name, arguments in LEARNINGS.items():
        with tempfile.TemporaryDirectory() as folder:
            first, later, n_coefficients = measure_job(Path(folder), months, arguments)
        share = 100 * later.seconds / first.seconds
        figures = (f"{first.seconds:.1f}", f"{later.seconds:.1f}", f"{share:.0f}%")
        rows.append((name, n_coefficients, *figures, f"{later.megabytes:,.0f}"))
        targets.append(Target(f"A night in % of the first run: {name}", share, at_most=25))
    heads = ["Spec", "Coefficients", "First run, s", "Night, s", "Share", "Night's peak MB"]
    return Result(page=format_table(heads, rows), targets=targets)


def measure_job(folder, months, arguments):
    """Return the median first run, the median night, and the size of the model."""
    source = folder / "rows"
    source.mkdir()
    links = [source / Path(month).name for month in months]
    for month, link in zip(months[:-1], links, strict=False):
        os.symlink(month, link)
    run_command("learn", source, *arguments, "-o", folder)
    job = folder / "job.toml"
    run_command("run", job)  # This compiles the kernel, which no measured run should pay for.

    first_runs = []
    nights = []
    for _ in range(N_ROUNDS):
        links[-1].unlink(missing_ok=True)
        shutil.rmtree(folder / "store")
        shutil.rmtree(folder / "published")
        first_runs.append(run_command("run", job))
        os.symlink(months[-1], links[-1])
        nights.append(run_command("run", job, "--json"))

    manifest = json.loads(nights[-1].stdout)
    assert len(manifest["train"]["partitions"]) == N_TRAINING_MONTHS
    assert manifest["evaluation"]["published"]
    assert "report.html" in manifest["files"]
    model = cas.Model.load(folder / "published/current/models.json")
    window = cas.scan(model.spec, links[1:-1], pooled=True)
    refitted = cas.fit(window, gamma=model.gamma, alpha=model.alpha, smooth=model.smooth)
    check_agreement(model.objective, refitted.objective)
    return pick_median(first_runs), pick_median(nights), len(model.coefficients)

"""A night that adds one month to a rolling job, against the job's first run."""

import json
import os
import shutil
import tempfile
from pathlib import Path

import cvar_anchor_scale as cas
from benchmarks.data import LEARNT_SPEC, tlc_files
from benchmarks.measure import agree, command, middle, table, targets

N_ROUNDS = 3
COLUMNS = "trip_distance,tpep_pickup_datetime,tpep_dropoff_datetime,RatecodeID,payment_type"
LEARNINGS = {
    "`specs/learnt/taxi.toml`": ["--spec", LEARNT_SPEC],
    "What `learn` chooses on these rows": [
        *("--target", "ln(total_amount)", "--environment", "PULocationID"),
        *("--features", COLUMNS),
    ],
}


def night():
    """Run the job that `learn` leaves on 13 months, and again when one more has come."""
    # These begin with March, since a February of 30 days would spill into the next month.
    months = tlc_files("zstd", months=16)[2:]
    rows = []
    checks = []
    for name, arguments in LEARNINGS.items():
        with tempfile.TemporaryDirectory() as folder:
            first, later, n_coefficients = measure_job(Path(folder), months, arguments)
        share = 100 * later.seconds / first.seconds
        figures = (f"{first.seconds:.1f}", f"{later.seconds:.1f}", f"{share:.0f}%")
        rows.append((name, n_coefficients, *figures, f"{later.megabytes:,.0f}"))
        checks.append((f"A night in % of the first run: {name}", share, "≤", 25))
    heads = ["Spec", "Coefficients", "First run, s", "Night, s", "Share", "Night's peak MB"]
    return table(heads, rows) + "\n\n" + targets(*checks)


def measure_job(folder, months, arguments):
    """Return the median first run, the median night, and the size of the model."""
    rows = folder / "rows"
    rows.mkdir()
    links = [rows / Path(month).name for month in months]
    for month, link in zip(months[:-1], links, strict=False):
        os.symlink(month, link)
    command("learn", rows, *arguments, "-o", folder)
    job = folder / "job.toml"
    command("run", job)  # This compiles the kernel, which neither measured run should pay for.

    first_runs = []
    nights = []
    for _ in range(N_ROUNDS):
        links[-1].unlink(missing_ok=True)
        shutil.rmtree(folder / "store")
        shutil.rmtree(folder / "published")
        first_runs.append(command("run", job))
        os.symlink(months[-1], links[-1])
        nights.append(command("run", job, "--json"))

    manifest = json.loads(nights[-1].out)
    assert len(manifest["train"]["partitions"]) == 12
    assert manifest["evaluation"]["published"]
    assert "report.html" in manifest["files"]
    model = cas.Model.load(folder / "published/current/models.json")
    window = cas.scan(model.spec, links[1:-1], pooled=True)
    again = cas.fit(window, gamma=model.gamma, alpha=model.alpha, smooth=model.smooth)
    agree(model.objective, again.objective)
    return middle(first_runs), middle(nights), len(model.coefficients)

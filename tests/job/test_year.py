"""A year of nights from one `learn`, with every kind of bad night."""

import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.job.nights import (
    RISE_PER_MONTH,
    assert_fitted_on,
    count_chunks_read,
    draw_month,
    load_current,
    name_month,
    write_month,
)

OUTPUT = "m/published"

# The run's files are in place, and it dies just before the link moves.
KILLED_RUN = """
import os, signal, sys
from pathlib import Path
from cvar_anchor_scale.cli.main import execute
Path.replace = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
execute(["run", "m/job.toml"])
"""

# For some months: the column at fault, and what the month's first delivery has in its place.
BAD_NIGHTS = {
    8: ("miles", lambda miles: miles * 1.609),
    10: ("pay", lambda pay: pay.replace("cash", "CASH")),
    12: ("miles", lambda _: None),
    14: ("y", lambda _: np.nan),
    16: ("y", lambda y: y * 100),
}
CHANGED_NIGHT = 9
KILLED_NIGHT = 11
ROLLBACK_NIGHT = 13


def find_current():
    return Path(OUTPUT, "current").resolve().name


def assert_a_bad_delivery_is_stopped(cli, index):
    """Deliver a month as `BAD_NIGHTS` spoils it. The run must fail and name the column."""
    column, spoil = BAD_NIGHTS[index]
    frame = draw_month(index)
    frame[column] = spoil(frame[column])
    write_month(index, frame)

    stopped = cli("run m/job.toml")
    assert stopped.code == 3
    error = stopped.err.splitlines()[-1]
    assert f" {column} " in error or "target (" in error


@pytest.mark.slow
def test_each_night_of_a_year_publishes_the_model_of_its_window(cli):
    months = [write_month(index) for index in range(6)]
    assert cli("learn rows --target y --environment zone -o m").code == 0
    job = Path("m/job.toml")
    job.write_text(job.read_text().replace("report = true", ""))  # It would take most of the time.
    assert cli("run m/job.toml").code == 0

    for index in range(6, 18):
        before = find_current()
        n_new_files = 1
        if index in BAD_NIGHTS:
            assert_a_bad_delivery_is_stopped(cli, index)
            assert find_current() == before

        months.append(write_month(index))
        if index == CHANGED_NIGHT:
            months[4] = write_month(4, draw_month(4, count=1400, seed=1))
            n_new_files = 2
        if index == KILLED_NIGHT:
            killed = subprocess.run([sys.executable, "-c", KILLED_RUN], capture_output=True)
            assert killed.returncode == -signal.SIGKILL
            assert find_current() == before
            n_new_files = 0  # The killed run has stored it.

        manifest = cli("run m/job.toml --json").json
        assert count_chunks_read(manifest) == n_new_files
        assert manifest["holdout"]["partitions"] == [name_month(index)]
        assert manifest["evaluation"]["published"]["run"] == before
        model = load_current(OUTPUT)
        assert_fitted_on(model, months[max(index - 12, 0) : index])

        # A trend that had stopped at the end of the sixth month would fall ever further behind.
        lag = np.mean(months[index].y - model.predict(months[index]))
        assert abs(lag) < 1.2 * RISE_PER_MONTH

        if index == ROLLBACK_NIGHT:
            assert cli("rollback m/job.toml").code == 0
            assert find_current() == before

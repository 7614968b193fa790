"""`runs` and `rollback` on a disk. Those in object storage are among the tests of storage."""

import os
from pathlib import Path

import pytest

from cvar_anchor_scale.storage.locks import lock_folder
from tests.cli.folders import Snapshot, run_in, write_usual_files

JOB = """\
spec = "spec.toml"
output = "out"
keep_runs = 3
[train]
sources = "${ROWS}"
[holdout]
sources = "rows.csv"
[fit]
gamma = [1, 2]
alpha = 1
"""


def run_job():
    """Do one run in the working folder, and return its name."""
    return run_in(Path.cwd(), "run job.toml --json").json["run"]


def find_current():
    return Path("out/current").resolve().name


def write_job(monkeypatch):
    monkeypatch.setenv("ROWS", "rows.csv")
    Path("job.toml").write_text(JOB)


@pytest.fixture
def job(cli, monkeypatch):
    """The job, before any run."""
    write_job(monkeypatch)


@pytest.fixture(scope="module")
def two_runs_and_snapshot(tmp_path_factory):
    folder = tmp_path_factory.mktemp("history")
    write_usual_files(folder)
    with pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.chdir(folder)
        write_job(monkeypatch)
        names = (run_job(), run_job())
    return names, Snapshot(folder)


@pytest.fixture
def two_runs(job, two_runs_and_snapshot, monkeypatch):
    """The names of the job's first two runs. Tests work in their folder."""
    names, snapshot = two_runs_and_snapshot
    snapshot.enter(monkeypatch)
    return names


def test_runs_lists_each_and_marks_the_current_one(cli, two_runs):
    first, second = two_runs
    listed = cli("runs job.toml --json").json["runs"]
    assert [entry["run"] for entry in listed] == [first, second]
    assert [entry["current"] for entry in listed] == [False, True]
    assert f"{second}  current" in cli("runs job.toml").out


def test_runs_gives_the_risk_of_a_runs_best_model(cli, two_runs):
    results = cli("evaluate out/current/models.json rows.csv --json").json["results"]
    least_risk = min(result["tail_risk"] for result in results)
    _, current = cli("runs job.toml --json").json["runs"]
    assert current["tail_risk"] == pytest.approx(least_risk)


def test_a_rollback_needs_neither_the_spec_nor_the_sources(cli, two_runs, monkeypatch):
    first, _ = two_runs
    monkeypatch.delenv("ROWS")
    os.remove("spec.toml")
    assert cli("rollback job.toml").code == 0
    assert find_current() == first


def test_a_rollback_goes_to_a_named_run_and_forward_again(cli, two_runs):
    first, _ = two_runs
    third = run_job()
    cli(f"rollback job.toml {first}")
    assert find_current() == first
    cli(f"rollback job.toml runs/{third}")
    assert find_current() == third


def test_a_rollback_skips_a_run_that_was_taken_back(cli, two_runs):
    good, _bad = two_runs
    cli("rollback job.toml")
    run_job()
    cli("rollback job.toml")
    assert find_current() == good


def test_the_run_that_was_rolled_back_to_outlives_later_ones(cli, two_runs):
    first, _ = two_runs
    third = run_job()
    cli(f"rollback job.toml {first}")
    fourth = run_job()
    assert sorted(os.listdir("out/runs")) == [first, third, fourth]


def overwrite(path):
    path.write_text("{}")


@pytest.mark.parametrize("name", ["models.json", "train.parquet", "manifest.json"])
@pytest.mark.parametrize("spoil", [Path.unlink, overwrite])
def test_a_run_with_a_spoilt_file_is_not_published_again(cli, two_runs, name, spoil):
    first, second = two_runs
    spoil(Path("out/runs", first, name))
    outcome = cli("rollback job.toml")
    assert outcome.code == 3
    assert name in outcome.err
    assert find_current() == second
    assert cli("runs job.toml").code == 0


@pytest.mark.parametrize(
    ("argument", "message"), [("", "No run before the current one"), ("../..", "No run '../..'")]
)
def test_a_run_that_is_not_kept_is_refused(cli, job, argument, message):
    run_job()
    outcome = cli(f"rollback job.toml {argument}")
    assert outcome.code == 2
    assert message in outcome.err


def test_a_rollback_waits_for_a_running_job(cli, two_runs):
    with lock_folder(Path("out"), ".output.lock"):
        assert cli("rollback job.toml").code == 5


def test_before_any_run_nothing_is_listed_or_made(cli, job):
    assert cli("runs job.toml --json").json == {"current": None, "runs": [], "rejected": []}
    assert cli("rollback job.toml").code == 2
    assert not Path("out").exists()

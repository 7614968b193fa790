"""`runs` and `rollback` on a disk. Those in object storage are among the tests of storage."""

import os
from pathlib import Path

import pytest

from cvar_anchor_scale.storage.locks import lock_folder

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


@pytest.fixture
def run(cli, monkeypatch):
    """A function that does one run, and returns its name."""
    monkeypatch.setenv("ROWS", "rows.csv")
    Path("job.toml").write_text(JOB)
    return lambda: cli("run job.toml --json").json["run"]


def find_current():
    return Path("out/current").resolve().name


def test_runs_lists_each_with_its_risk_and_marks_the_current_one(cli, run):
    names = [run(), run()]
    results = cli("evaluate out/current/models.json rows.csv --json").json["results"]
    listed = cli("runs job.toml --json").json["runs"]
    assert [(entry["run"], entry["current"]) for entry in listed] == list(
        zip(names, [False, True], strict=True)
    )
    assert listed[1]["tail_risk"] == pytest.approx(min(found["tail_risk"] for found in results))
    assert f"{names[1]}  current" in cli("runs job.toml").out


def test_a_rollback_needs_neither_the_spec_nor_the_sources(cli, run, monkeypatch):
    first, _ = run(), run()
    monkeypatch.delenv("ROWS")
    os.remove("spec.toml")
    assert cli("rollback job.toml").code == 0
    assert find_current() == first


def test_a_rollback_goes_to_a_named_run_and_forward_again(cli, run):
    first, _, third = run(), run(), run()
    cli(f"rollback job.toml {first}")
    assert find_current() == first
    cli(f"rollback job.toml runs/{third}")
    assert find_current() == third


def test_a_rollback_skips_a_run_that_was_taken_back(cli, run):
    good, _bad = run(), run()
    cli("rollback job.toml")
    run()
    cli("rollback job.toml")
    assert find_current() == good


def test_the_run_that_was_rolled_back_to_outlives_later_ones(cli, run):
    first, _, third = run(), run(), run()
    cli(f"rollback job.toml {first}")
    fourth = run()
    assert sorted(os.listdir("out/runs")) == [first, third, fourth]


@pytest.mark.parametrize("name", ["models.json", "train.parquet", "manifest.json"])
@pytest.mark.parametrize("spoil", [Path.unlink, lambda path: path.write_text("{}")])
def test_a_run_with_a_spoilt_file_is_not_published_again(cli, run, name, spoil):
    first, second = run(), run()
    spoil(Path("out/runs", first, name))
    outcome = cli("rollback job.toml")
    assert outcome.code == 3
    assert name in outcome.err
    assert find_current() == second
    assert cli("runs job.toml").code == 0


@pytest.mark.parametrize(
    ("argument", "message"), [("", "No run before the current one"), ("../..", "No run '../..'")]
)
def test_a_run_that_is_not_kept_is_refused(cli, run, argument, message):
    run()
    outcome = cli(f"rollback job.toml {argument}")
    assert outcome.code == 2
    assert message in outcome.err


def test_a_rollback_waits_for_a_running_job(cli, run):
    run()
    run()
    with lock_folder(Path("out"), ".output.lock"):
        assert cli("rollback job.toml").code == 5


def test_before_any_run_nothing_is_listed_or_made(cli, run):
    assert cli("runs job.toml --json").json == {"current": None, "runs": [], "rejected": []}
    assert cli("rollback job.toml").code == 2
    assert not Path("out").exists()

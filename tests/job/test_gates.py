"""The comparison with the published model, and the gates that the holdout decides."""

import contextlib
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import cvar_anchor_scale as cas
from tests.cli.folders import Snapshot, run_in
from tests.job.nights import (
    SPEC,
    compute_mean_risk,
    draw_month,
    load_current,
    load_rejected,
    write_job,
    write_month,
)
from tests.support import ROOT

GATES = "[gates]\nmax_worsening = 0.1\nmax_drift = 0.2"


@pytest.fixture(scope="module")
def first_run_and_snapshot(tmp_path_factory):
    folder = tmp_path_factory.mktemp("gates")
    with contextlib.chdir(folder):
        for index in range(3):
            write_month(index)
        write_job(more=GATES)
    outcome = run_in(folder, "run job.toml")
    return outcome, Snapshot(folder)


@pytest.fixture
def first_run(cli, first_run_and_snapshot, monkeypatch):
    """The outcome of a first run with both gates, on three months. Tests work in its folder."""
    outcome, snapshot = first_run_and_snapshot
    snapshot.enter(monkeypatch)
    return outcome


@pytest.fixture
def without_reports(monkeypatch):
    """Saves the seconds that a rejected run spends on its report."""
    monkeypatch.setattr("cvar_anchor_scale.job.runner.can_report", lambda: False)


def test_the_first_run_passes_and_says_that_nothing_is_published(first_run):
    assert first_run.code == 0
    assert "no run has been published yet" in " ".join(first_run.out.split())


def test_a_later_run_prints_both_models_risks(cli, first_run):
    earlier = load_current()
    holdout = write_month(3)
    lines = cli("run job.toml").out.splitlines()
    by_first_word = {line.split()[0]: line for line in lines if line}
    assert f"{compute_mean_risk(load_current(), holdout):.6g}" in by_first_word["new"]
    assert f"{compute_mean_risk(earlier, holdout):.6g}" in by_first_word["published"]


def test_drift_stops_a_run_and_leaves_its_report(cli, first_run):
    before = Path("out/current").resolve()
    frame = draw_month(3)
    # A quarter of the rows lose their miles, and get a level that the report must escape.
    frame.loc[: len(frame) // 4 - 1, ["miles", "pay"]] = [np.nan, "<b>1"]
    write_month(3, frame)
    outcome = cli("run job.toml")

    assert outcome.code == 3
    assert Path("out/current").resolve() == before
    failed = {entry["name"]: entry for entry in load_rejected()["failed_gates"]}
    assert failed.keys() == {"miles", "pay"}
    assert failed["miles"]["value"] == pytest.approx(0.25, abs=0.005)
    assert "miles has a drift of 0.25, above 0.2 (25% missing" in outcome.err

    report = Path(outcome.err.split()[-1]).read_text()  # The message ends with its path.
    assert "This model was not published" in report
    assert "new: &lt;b&gt;1 (25%)" in report


def test_a_feature_may_have_a_limit_of_its_own(cli, first_run):
    write_month(3, draw_month(3).eval("miles = 3 * miles"))
    write_job(more="[gates]\nmax_drift = 0.2\nmax_drift_of = { miles = 0.9 }")
    assert cli("run job.toml").code == 0


def test_rows_dropped_for_a_feature_count_toward_its_gate(cli, first_run, without_reports):
    frame = draw_month(3)
    frame.loc[::3, "miles"] = np.nan
    write_month(3, frame)
    write_job(more=GATES, spec=SPEC.replace("missing = 2, ", ""))
    assert "miles has a drift of 0.333" in cli("run job.toml").err


def test_a_worse_model_is_stopped_with_its_figures(cli, first_run, without_reports):
    write_month(1, draw_month(1).eval("y = y - 0.3"))
    outcome = cli("run job.toml")
    evaluation = load_rejected()["evaluation"]
    (new,) = evaluation["results"]
    (published,) = evaluation["published"]["results"]
    ratio = new["tail_risk"] / published["tail_risk"]
    assert outcome.code == 3
    assert f"That is {100 * (ratio - 1):.0f}% worse, and the limit is 10%" in outcome.err


def test_the_same_rows_again_are_no_worsening(cli, first_run):
    write_job(more="[gates]\nmax_worsening = 0")
    assert cli("run job.toml").code == 0


def test_a_much_harder_holdout_gets_a_remark(cli, first_run):
    write_month(3, draw_month(3).eval("y = y + 0.3"))
    write_job()
    assert "times what it was" in cli("run job.toml --json").json["remarks"][0]


def test_a_model_with_other_terms_is_compared_on_the_rows(cli, first_run):
    earlier = load_current()
    write_job(spec=SPEC.replace("[0, 1, 2, 4, 9]", "[0, 3, 9]"))
    manifest = cli("run job.toml --json").json
    (published,) = manifest["evaluation"]["published"]["results"]
    assert published["mean_risk"] == pytest.approx(compute_mean_risk(earlier, draw_month(2)))
    assert "The spec has changed" in manifest["remarks"][0]


def test_a_model_of_another_target_is_not_compared(cli, first_run):
    write_job(more=GATES, spec=SPEC.replace('"y"', '"100 * y"'))
    manifest = cli("run job.toml --json").json
    assert manifest["evaluation"]["published"] is None
    assert "target is" in manifest["not_compared"][0]


def test_a_damaged_published_model_is_replaced(cli, first_run):
    Path("out/current/models.json").write_text("{}")
    assert "cannot be read" in cli("run job.toml --json").json["not_compared"][0]


def test_a_lone_model_gets_intervals_from_the_holdout(first_run):
    holdout = draw_month(2)
    lower, upper = load_current().predict_interval(holdout, level=0.8)
    is_covered = (lower <= holdout.y) & (holdout.y <= upper)
    assert is_covered.mean() == pytest.approx(0.8, abs=0.03)


def test_a_job_of_format_2_goes_on_from_its_published_run(cli):
    shutil.copytree(ROOT / "tests/fixtures/v2/job", "job")
    shutil.copy(ROOT / "tests/fixtures/v1/rows.csv", "job")
    (old_run,) = os.listdir("job/out/runs")
    Path("job/out/current").symlink_to(f"runs/{old_run}")
    old_risk = cas.Model.load("job/out/current/models.json").evaluate("job/rows.csv").tail_risk

    published = cli("run job/job.toml --json").json["evaluation"]["published"]
    assert published["results"][0]["tail_risk"] == pytest.approx(old_risk)
    assert cli("rollback job/job.toml --json").json["current"] == old_run
    oldest = cli("runs job/job.toml --json").json["runs"][0]
    assert oldest["tail_risk"] == pytest.approx(old_risk)

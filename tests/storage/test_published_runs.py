"""A job's runs and sources in object storage."""

import json
from pathlib import Path

import pytest

from tests.support import rows

LOGIN = "dummy:SECRETKEY"


@pytest.fixture
def runs(cli, s3):
    """The manifests of two runs that were published to S3, the earlier first."""
    Path("job.toml").write_text(
        f"spec = 'spec.toml'\noutput = 's3://{LOGIN}@{s3.bucket}/out'\n"
        "[train]\nsources = 'rows.csv'\n[holdout]\nsources = 'rows.csv'\n"
    )
    return [cli("run job.toml --json").json for _ in range(2)]


def read_pointer(s3):
    """Return the manifest of the run that is published."""
    return json.loads(s3.get("out/current.json"))


def list_runs(cli):
    return cli("runs job.toml --json").json["runs"]


def test_a_run_scores_the_models_that_are_published(runs):
    earlier, later = runs
    assert later["evaluation"]["published"]["results"] == earlier["evaluation"]["results"]


def test_a_rollback_moves_the_pointer(cli, s3, runs):
    earlier, _ = runs
    assert cli("rollback job.toml").code == 0
    assert read_pointer(s3) == earlier
    assert [entry["current"] for entry in list_runs(cli)] == [True, False]


def test_a_rollback_checks_the_files_first(cli, s3, runs):
    earlier, later = runs
    s3.put(f"out/{earlier['folder']}/train.parquet", b"x")
    outcome = cli("rollback job.toml")
    assert outcome.code == 3
    assert "SECRETKEY" not in outcome.err
    assert read_pointer(s3) == later


def test_a_run_that_was_killed_while_uploading_is_not_listed(cli, s3, runs):
    earlier, later = runs
    s3.client.delete_object(Bucket=s3.bucket, Key=f"out/{earlier['folder']}/manifest.json")
    assert [entry["run"] for entry in list_runs(cli)] == [later["run"]]


def test_the_job_of_learn_takes_its_secrets_from_the_environment(cli, s3, monkeypatch):
    monkeypatch.setattr("cvar_anchor_scale.reporting.page.can_report", lambda: False)
    s3.put("rows.parquet", rows().to_parquet())
    source = f"s3://{LOGIN}@{s3.bucket}/rows.parquet"
    learnt = cli(f"learn {source} --target y --environment env --features a -o m")
    assert "SECRETKEY" not in Path("m/job.toml").read_text()
    assert "CVAR_ANCHOR_PASSWORD" in learnt.err

    monkeypatch.setenv("CVAR_ANCHOR_PASSWORD", "SECRETKEY")
    assert cli("run m/job.toml").code == 0

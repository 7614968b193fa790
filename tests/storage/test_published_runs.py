"""A job's runs and sources in object storage."""

import json
from pathlib import Path

import pytest

from tests.support import rows

LOGIN = "dummy:SECRETKEY"


@pytest.fixture
def runs(cli, s3):
    """The manifests of two runs that were published to S3."""
    Path("job.toml").write_text(
        f"spec = 'spec.toml'\noutput = 's3://{LOGIN}@{s3.bucket}/out'\n"
        "[train]\nsources = 'rows.csv'\n[holdout]\nsources = 'rows.csv'\n"
    )
    return [cli("run job.toml --json").json for _ in range(2)]


def read_pointer(s3):
    return json.load(s3.client.get_object(Bucket=s3.bucket, Key="out/current.json")["Body"])


def test_a_run_scores_the_models_that_are_published(runs):
    assert runs[1]["evaluation"]["published"]["results"] == runs[0]["evaluation"]["results"]


def test_a_rollback_moves_the_pointer(cli, s3, runs):
    assert cli("rollback job.toml").code == 0
    assert read_pointer(s3) == runs[0]
    assert [entry["current"] for entry in cli("runs job.toml --json").json["runs"]] == [True, False]


def test_a_rollback_checks_the_files_first(cli, s3, runs):
    s3.client.put_object(Bucket=s3.bucket, Key=f"out/{runs[0]['folder']}/train.parquet", Body=b"x")
    outcome = cli("rollback job.toml")
    assert outcome.code == 3
    assert "SECRETKEY" not in outcome.err
    assert read_pointer(s3) == runs[1]


def test_a_run_that_was_killed_while_uploading_is_not_listed(cli, s3, runs):
    s3.client.delete_object(Bucket=s3.bucket, Key=f"out/{runs[0]['folder']}/manifest.json")
    assert [entry["run"] for entry in cli("runs job.toml --json").json["runs"]] == [runs[1]["run"]]


def test_the_job_of_learn_takes_its_secrets_from_the_environment(cli, s3, monkeypatch):
    monkeypatch.setattr("cvar_anchor_scale.reporting.page.can_report", lambda: False)
    s3.client.put_object(Bucket=s3.bucket, Key="rows.parquet", Body=rows().to_parquet())
    source = f"s3://{LOGIN}@{s3.bucket}/rows.parquet"
    learnt = cli(f"learn {source} --target y --environment env --features a -o m")
    assert "SECRETKEY" not in Path("m/job.toml").read_text()
    assert "CVAR_ANCHOR_PASSWORD" in learnt.err
    monkeypatch.setenv("CVAR_ANCHOR_PASSWORD", "SECRETKEY")
    assert cli("run m/job.toml").code == 0

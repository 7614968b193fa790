"""The job file that `learn` leaves."""

import os
import tomllib
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.storage.secrets import replace_secrets
from tests.job.nights import draw_month, load_current, name_month, write_month

LEARN = ["--target", "y", "--environment", "zone", "-o", "m"]


@pytest.fixture(autouse=True)
def without_reports(monkeypatch):
    monkeypatch.setattr("cvar_anchor_scale.reporting.page.can_report", lambda: False)


def read_job():
    return tomllib.loads(Path("m/job.toml").read_text())


def test_without_a_time_the_job_fits_the_same_model_from_any_folder(cli, monkeypatch):
    write_month(0, draw_month(0, count=300).drop(columns="t"))
    cli("learn", "rows", "--features", "miles", *LEARN)
    monkeypatch.chdir("rows")
    assert cli("run ../m/job.toml").code == 0
    learnt = cas.Model.load("../m/model.json")
    assert load_current("../m/published").coefficients == pytest.approx(learnt.coefficients)


def test_a_job_file_that_the_user_wrote_is_left_alone(cli):
    os.mkdir("m")
    Path("m/job.toml").write_text("# mine")
    assert cli("learn rows.csv --target y --environment env --features a -o m").code == 0
    assert Path("m/job.toml").read_text() == "# mine"


def test_the_condition_of_the_holdout_does_not_shut_out_new_rows(cli):
    for index in range(3):
        write_month(index, draw_month(index, count=200))
    condition = f"t >= '{name_month(2)}'"
    options = ["--features", "miles", "--where", "zone > 0", "--holdout-where", condition]
    cli("learn", "rows", *options, *LEARN)
    for index in (3, 4):
        write_month(index, draw_month(index, count=200))
    manifest = cli("run m/job.toml --json").json
    assert manifest["spec"]["where"] == "zone > 0"
    assert manifest["train"]["partitions"] == list(map(name_month, range(4)))


@pytest.mark.slow
def test_a_seasonal_feature_gets_a_limit_that_ordinary_months_pass(cli):
    def draw_with_weather(index):
        frame = draw_month(index)
        warmth = np.sin(index) + np.random.default_rng(index).normal(size=len(frame))
        return frame.assign(warmth=warmth, y=frame.y + warmth)

    for index in range(7):
        write_month(index, draw_with_weather(index))
    cli("learn", "rows", *LEARN)
    assert list(read_job()["gates"]["max_drift_of"]) == ["warmth"]
    for index in range(7, 10):
        write_month(index, draw_with_weather(index))
        assert cli("run m/job.toml").code == 0


@pytest.mark.slow
@pytest.mark.parametrize("connect", ["trips.duckdb", "duckdb:///trips.duckdb"])
def test_a_job_from_a_database_runs_from_any_folder(cli, monkeypatch, connect):
    frame = pd.concat([draw_month(index, count=500) for index in range(4)])
    with duckdb.connect("trips.duckdb") as connection:
        connection.register("frame", frame)
        connection.execute("CREATE TABLE trips AS FROM frame")
    cli("learn", "--connect", connect, "--table", "trips", *LEARN)
    os.mkdir("elsewhere")
    monkeypatch.chdir("elsewhere")
    assert cli("run ../m/job.toml --json").json["holdout"]["partitions"] == [name_month(3)]


@pytest.mark.parametrize(
    ("uri", "hidden"),
    [
        ("postgresql://me@host:5432/db?sslmode=require", None),
        ("postgresql://host:5432/db?user=me@example.org", None),
        ("s3://bucket/trips?endpoint_override=127.0.0.1:9000", None),
        ("postgresql://me:p@ss/w:rd@host/db", "postgresql://me:<password>@host/db"),
        ("postgresql:///db?password=a&port=1", "postgresql:///db?password=<password>&port=1"),
        ("trino://host/hive?access_token=abc", "trino://host/hive?access_token=<access_token>"),
        ("s3://KEY:se/cret@bucket/trips", "s3://<user>:<password>@bucket/trips"),
        ("https://token@host/a.csv?sv=1&sp=r", "https://<user>@host/a.csv?<query>"),
    ],
)
def test_only_the_secrets_of_an_address_are_replaced(uri, hidden):
    assert replace_secrets(uri, lambda kind, _secret: f"<{kind}>") == (hidden or uri)

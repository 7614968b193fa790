"""Rolling jobs on a table in a database."""

import contextlib
import sqlite3
from pathlib import Path

import duckdb
import pandas as pd
import pyarrow as pa
import pytest

from tests.job.nights import (
    SPEC,
    assert_fitted_on,
    compute_mean_risk,
    count_chunks_read,
    draw_month,
    load_current,
    name_month,
    write_job,
)

WINDOW = "table = 'trips'\nlast = 3\ntrend = 'days'"
POOLED = "[scan]\npooled = true\nprune = true"


def load_duckdb(frames):
    with duckdb.connect("trips.duckdb") as connection:
        connection.register("frame", pd.concat(frames))
        connection.execute("CREATE OR REPLACE TABLE trips AS FROM frame")


@pytest.fixture
def months(cli):
    """Five months in trips.duckdb, with a job that rolls over them."""
    frames = [draw_month(index, count=300) for index in range(5)]
    load_duckdb(frames)
    write_job(train=f"connect = 'trips.duckdb'\n{WINDOW}", more=POOLED)
    return frames


@pytest.mark.parametrize(
    "route", ["duckdb", "fetch", pytest.param("postgres", marks=pytest.mark.slow)]
)
def test_a_night_queries_the_new_partition_and_equals_work_on_the_rows(cli, request, route):
    load = load_duckdb
    source = f"connect = 'trips.duckdb'\nfetch = {str(route == 'fetch').lower()}"
    if route == "postgres":
        engine = request.getfixturevalue("postgres")
        source = f"connect = '{request.getfixturevalue('server').uri()}'"

        def load(frames):
            table = pa.Table.from_pandas(pd.concat(frames), preserve_index=False)
            engine.load("trips", table)

    frames = [draw_month(index, count=300) for index in range(6)]
    write_job(train=f"{source}\n{WINDOW}", more=POOLED)
    load(frames[:5])
    assert count_chunks_read(cli("run job.toml --json").json) == 4
    earlier = load_current()

    if route == "postgres":  # A table that is made anew counts as another.
        engine.load("latest", pa.Table.from_pandas(frames[5], preserve_index=False))
        engine.connection.execute("INSERT INTO trips SELECT * FROM latest")
    else:
        load(frames)
    assert count_chunks_read(cli("run job.toml --dry-run --json").json) == 1
    manifest = cli("run job.toml --json").json
    assert count_chunks_read(manifest) == 1
    assert_fitted_on(load_current(), frames[2:5])
    (published,) = manifest["evaluation"]["published"]["results"]
    assert published["mean_risk"] == pytest.approx(compute_mean_risk(earlier, frames[5]))


def test_a_partition_that_has_grown_is_queried_again(cli, months):
    cli("run job.toml")
    load_duckdb([*months, draw_month(3, count=50, seed=1)])
    manifest = cli("run job.toml --json").json
    assert count_chunks_read(manifest) == 1
    assert manifest["train"]["rows"]["used"] == 950


def test_a_holdout_that_is_mended_in_place_is_queried_again(cli, months, monkeypatch):
    monkeypatch.setattr("cvar_anchor_scale.job.runner.can_report", lambda: False)
    Path("job.toml").write_text(Path("job.toml").read_text() + "\n[gates]\nmax_drift = 0.3")
    load_duckdb([*months[:4], months[4].assign(pay="?")])
    assert cli("run job.toml").code == 3
    load_duckdb(months)
    assert cli("run job.toml").code == 0


def test_a_partition_that_the_filter_empties_does_not_count(cli, months):
    Path("spec.toml").write_text(f"where = \"t < DATE '{name_month(4)}'\"\n{SPEC}")
    assert cli("run job.toml --json").json["holdout"]["partitions"] == [name_month(3)]
    assert_fitted_on(load_current(), months[:3])


def test_a_database_without_a_dialect_is_fetched_whole(cli, months):
    with contextlib.closing(sqlite3.connect("trips.db")) as connection:
        pd.concat(months).to_sql("trips", connection, index=False)
    write_job(train=f"connect = 'sqlite:///trips.db'\nfetch = true\n{WINDOW}", more=POOLED)
    (result,) = cli("run job.toml --json").json["evaluation"]["results"]
    assert_fitted_on(load_current(), months[1:4])
    assert result["mean_risk"] == pytest.approx(compute_mean_risk(load_current(), months[4]))

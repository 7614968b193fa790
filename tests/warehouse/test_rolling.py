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
DUCKDB_WINDOW = f"connect = 'trips.duckdb'\n{WINDOW}"
POOLED = "[scan]\npooled = true\nprune = true"


def draw_months(n_months):
    return [draw_month(index, count=300) for index in range(n_months)]


def load_duckdb(frames):
    with duckdb.connect("trips.duckdb") as connection:
        connection.register("frame", pd.concat(frames))
        connection.execute("CREATE OR REPLACE TABLE trips AS FROM frame")


@pytest.fixture
def months(cli):
    """Five months in trips.duckdb, with a job that rolls over them."""
    frames = draw_months(5)
    load_duckdb(frames)
    write_job(train=DUCKDB_WINDOW, more=POOLED)
    return frames


def assert_next_night_reads_only_its_month(cli, frames, add_last_month):
    """Run the job on a table with five of six months, then add the sixth and run it again."""
    first_manifest = cli("run job.toml --json").json
    assert count_chunks_read(first_manifest) == 4  # the window and the holdout
    earlier_model = load_current()

    add_last_month()
    plan = cli("run job.toml --dry-run --json").json
    assert count_chunks_read(plan) == 1
    manifest = cli("run job.toml --json").json
    assert count_chunks_read(manifest) == 1
    assert_fitted_on(load_current(), frames[2:5])
    (published,) = manifest["evaluation"]["published"]["results"]
    assert published["mean_risk"] == pytest.approx(compute_mean_risk(earlier_model, frames[5]))


@pytest.mark.parametrize("fetch", ["false", "true"], ids=["there", "fetched"])
def test_a_night_queries_only_duckdbs_new_partition(cli, fetch):
    frames = draw_months(6)
    write_job(train=f"{DUCKDB_WINDOW}\nfetch = {fetch}", more=POOLED)
    load_duckdb(frames[:5])
    assert_next_night_reads_only_its_month(cli, frames, lambda: load_duckdb(frames))


@pytest.mark.slow
def test_a_night_queries_only_postgres_new_partition(cli, postgres, server):
    frames = draw_months(6)
    write_job(train=f"connect = '{server.uri()}'\n{WINDOW}", more=POOLED)
    postgres.load("trips", pa.Table.from_pandas(pd.concat(frames[:5]), preserve_index=False))

    def insert_last_month():
        # A table that is made anew would count as another.
        postgres.load("latest", pa.Table.from_pandas(frames[5], preserve_index=False))
        postgres.connection.execute("INSERT INTO trips SELECT * FROM latest")

    assert_next_night_reads_only_its_month(cli, frames, insert_last_month)


def test_a_partition_that_has_grown_is_queried_again(cli, months):
    cli("run job.toml")
    load_duckdb([*months, draw_month(3, count=50, seed=1)])
    manifest = cli("run job.toml --json").json
    assert count_chunks_read(manifest) == 1
    assert manifest["train"]["rows"]["used"] == 3 * 300 + 50


def test_a_holdout_that_is_mended_in_place_is_queried_again(cli, months, monkeypatch):
    # A failed gate would have a report drawn.
    monkeypatch.setattr("cvar_anchor_scale.job.runner.can_report", lambda: False)
    write_job(train=DUCKDB_WINDOW, more=f"{POOLED}\n[gates]\nmax_drift = 0.3")
    load_duckdb([*months[:4], months[4].assign(pay="?")])
    assert cli("run job.toml").code == 3
    load_duckdb(months)
    assert cli("run job.toml").code == 0


def test_a_partition_that_the_filter_empties_does_not_count(cli, months):
    Path("spec.toml").write_text(f"where = \"t < DATE '{name_month(4)}'\"\n{SPEC}")
    manifest = cli("run job.toml --json").json
    assert manifest["holdout"]["partitions"] == [name_month(3)]
    assert_fitted_on(load_current(), months[:3])


def test_a_database_without_a_dialect_is_fetched_whole(cli, months):
    with contextlib.closing(sqlite3.connect("trips.db")) as connection:
        pd.concat(months).to_sql("trips", connection, index=False)
    write_job(train=f"connect = 'sqlite:///trips.db'\nfetch = true\n{WINDOW}", more=POOLED)
    (result,) = cli("run job.toml --json").json["evaluation"]["results"]
    assert_fitted_on(load_current(), months[1:4])
    assert result["mean_risk"] == pytest.approx(compute_mean_risk(load_current(), months[4]))

"""`fetch`, and what `init` and `learn` ask of a warehouse."""

import sqlite3
from contextlib import closing
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.warehouse.connections import Warehouse
from tests.support import assert_same, rows, spec
from tests.warehouse.test_engines import arrow

UNTRANSLATED = {"a": "a", "g": "lgamma(abs(b) + 1)"}
WISH = {"target": "y", "environment": "env"}


@pytest.fixture
def sent(monkeypatch):
    """The queries that read rows."""
    queries = []

    def record(method):
        def run(warehouse, sql):
            if not sql.endswith("LIMIT 0"):
                queries.append(sql)
            return method(warehouse, sql)

        return run

    monkeypatch.setattr(Warehouse, "ask", record(Warehouse.ask))
    monkeypatch.setattr(Warehouse, "stream", record(Warehouse.stream))
    return queries


@pytest.fixture
def sqlite():
    with closing(sqlite3.connect(":memory:")) as connection:
        rows().to_sql("t", connection, index=False)
        yield connection


def test_a_function_without_a_translation_is_fetched_for(postgres, sent):
    postgres.load("t", arrow(rows()))
    with pytest.raises(cas.SpecError, match="lgamma.*--fetch"):
        cas.scan(spec(numeric=UNTRANSLATED), postgres.connection, table="t")
    fetched = cas.scan(spec(numeric=UNTRANSLATED), postgres.connection, table="t", fetch=True)
    assert_same(fetched, cas.scan(spec(numeric=UNTRANSLATED), rows()))
    assert sent == ['SELECT "a", "b", "y", "kind", "env" FROM "t" AS cas_source']


def test_sqlite_is_a_source_for_everything(sqlite):
    with pytest.raises(cas.SpecError, match="--fetch"):
        cas.scan(spec(), sqlite, table="t")
    assert_same(cas.scan(spec(), sqlite, table="t", fetch=True), cas.scan(spec(), rows()))

    wish = WISH | {"where": "lgamma(code) < 1"}
    suggested = cas.Spec.suggest(sqlite, table="t", fetch=True, **wish)
    assert suggested == cas.Spec.suggest(rows(), **wish)
    model = cas.learn(sqlite, table="t", fetch=True, **wish).model
    np.testing.assert_allclose(model.predict(sqlite, table="t"), model.predict(rows()))
    fetched = model.evaluate(sqlite, table="t", fetch=True)
    np.testing.assert_allclose(fetched.risks, model.evaluate(rows()).risks)


def test_a_store_has_only_new_partitions_fetched(postgres, tmp_path, sent):
    partitioned = spec(numeric=UNTRANSLATED, partition="month", where="a < 2")
    frame = rows().astype({"month": float})
    frame.loc[:9, "month"] = np.nan
    for loaded in (frame[frame.month != 4], frame):
        postgres.load("t", arrow(loaded))
        sent.clear()
        fetched = cas.scan(partitioned, postgres.connection, table="t", fetch=True, store=tmp_path)
        assert_same(fetched, cas.scan(partitioned, loaded))
    # The rows without a partition are fetched each time.
    assert sum('"kind"' in query for query in sent) == 2


def test_a_connection_that_is_lost_midway_gives_no_statistics(postgres, server, cli):
    postgres.load("t", arrow(rows()))
    query = (
        "SELECT t.* FROM t, generate_series(1, 1000) AS i "
        "WHERE i < 900 OR pg_terminate_backend(pg_backend_pid() + 0 * i) AND pg_sleep(i) IS NULL"
    )
    outcome = cli(
        "scan", "spec.toml", "--connect", server.uri(), "--query", query, "--fetch", "-o", "s"
    )
    assert outcome.code == 5, outcome.err
    assert not Path("s").exists()


def test_a_job_can_fetch(cli):
    with closing(sqlite3.connect("w.sqlite")) as connection:
        rows().to_sql("t", connection, index=False)
    source = 'connect = "w.sqlite"\ntable = "t"\nfetch = true'
    Path("job.toml").write_text(f'spec = "spec.toml"\noutput = "out"\n[train]\n{source}')
    assert cli("run job.toml --json").json["train"]["rows"]["used"] == 600


def test_learn_reads_only_the_candidates_and_scans_the_table_twice(duck, sent):
    duck.load("t", arrow(rows()))
    cas.learn(duck.connection, table="t", features=["a", "kind", "abs(b)"], **WISH)
    sample, first_rows, whole_pass = sent
    assert "LIMIT 1000" in first_rows and "GROUP BY" in whole_pass
    assert '"b"' in sample
    assert not any('"code"' in query or 'SELECT * FROM "t"' in query for query in sent)


def test_a_wrong_feature_is_told_from_all_of_the_tables_columns(duck):
    duck.load("t", arrow(rows()))
    with pytest.raises(cas.SpecError, match="'monht' is not a column.*month"):
        cas.Spec.suggest(duck.connection, table="t", features=["monht"], **WISH)


@pytest.mark.parametrize("name", ["duck", "postgres"])
def test_a_seed_draws_the_same_sample_again(request, name, monkeypatch):
    engine = request.getfixturevalue(name)
    monkeypatch.setattr("cvar_anchor_scale.scanning.sampling._MOST_SAMPLE_ROWS", 500)
    engine.load("t", arrow(rows(count=5_000)))
    specs = [
        cas.Spec.suggest(engine.connection, table="t", seed=seed, **WISH) for seed in (1, 1, 2)
    ]
    assert specs[0] == specs[1] != specs[2]


def test_what_learn_writes_runs_there(engine):
    frame = rows(count=300)
    times = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(300) * 7, "h")
    frame["stamp"] = times.strftime("%Y%m%dT%H%M%S")
    frame["y"] += times.day_of_week
    engine.load("t", arrow(frame))
    suggested = cas.Spec.suggest(engine.connection, table="t", features=["stamp", "a"], **WISH)
    assert "strptime" in suggested.categorical["stamp_weekday"].of
    pushed = cas.scan(suggested, engine.connection, table="t", pooled=True)
    assert_same(pushed, cas.scan(suggested, frame, pooled=True), 1e-9)


def test_a_holdout_is_evaluated_there_on_all_its_rows(cli):
    with duckdb.connect("w.duckdb") as connection:
        connection.execute("CREATE TABLE t AS FROM 'rows.csv'")
    command = "learn --connect w.duckdb --table t --target y --environment env --features a,b"
    found = cli(f"{command} --holdout-where month=4 -o m --json").json["holdout"]["model"]
    expected = cas.Selection.load("m/model.json").model.evaluate(rows().query("month == 4"))
    assert found["tail_risk"] == pytest.approx(expected.tail_risk)


@pytest.mark.parametrize("command", ["init", "learn"])
@pytest.mark.parametrize("source", ["rows.csv", "--connect w.duckdb --table t"])
def test_a_dry_run_reads_no_row_and_writes_nothing(cli, sent, command, source):
    with duckdb.connect("w.duckdb") as connection:
        connection.execute("CREATE TABLE t AS FROM 'rows.csv'")
    outcome = cli(f"{command} {source} --target y --environment env --dry-run -o out")
    assert (outcome.code, sent, Path("out").exists()) == (0, [], False)
    assert "sample" in outcome.out

"""`fetch`, and what `init` and `learn` ask of a warehouse."""

import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.warehouse.connections import Warehouse
from tests.support import assert_same, rows, spec
from tests.warehouse.support import to_arrow

UNTRANSLATED = {"a": "a", "g": "lgamma(abs(b) + 1)"}
ROLES = {"target": "y", "environment": "env"}
FILTERED_ROLES = ROLES | {"where": "lgamma(code) < 1"}  # which no dialect translates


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


def test_a_function_without_a_translation_is_refused_before_a_row_is_read(postgres, sent):
    postgres.load("t", to_arrow(rows()))
    with pytest.raises(cas.SpecError, match="lgamma.*--fetch"):
        cas.scan(spec(numeric=UNTRANSLATED), postgres.connection, table="t")
    assert sent == []


def test_fetching_reads_the_specs_columns_and_computes_here(postgres, sent):
    postgres.load("t", to_arrow(rows()))
    fetched = cas.scan(spec(numeric=UNTRANSLATED), postgres.connection, table="t", fetch=True)
    assert_same(fetched, cas.scan(spec(numeric=UNTRANSLATED), rows()))
    assert sent == ['SELECT "a", "b", "y", "kind", "env" FROM "t" AS cas_source']


def test_sqlite_is_scanned_only_by_fetching(sqlite):
    with pytest.raises(cas.SpecError, match="--fetch"):
        cas.scan(spec(), sqlite, table="t")
    assert_same(cas.scan(spec(), sqlite, table="t", fetch=True), cas.scan(spec(), rows()))


def test_sqlite_gets_the_spec_that_a_frame_gets(sqlite):
    suggested = cas.Spec.suggest(sqlite, table="t", fetch=True, **FILTERED_ROLES)
    assert suggested == cas.Spec.suggest(rows(), **FILTERED_ROLES)


def test_a_model_learnt_from_sqlite_is_scored_and_evaluated_on_it(sqlite):
    model = cas.learn(sqlite, table="t", fetch=True, **FILTERED_ROLES).model
    np.testing.assert_allclose(model.predict(sqlite, table="t"), model.predict(rows()))
    fetched = model.evaluate(sqlite, table="t", fetch=True)
    np.testing.assert_allclose(fetched.risks, model.evaluate(rows()).risks)


def test_a_store_has_only_new_partitions_fetched(postgres, tmp_path, sent):
    partitioned = spec(numeric=UNTRANSLATED, partition="month", where="a < 2")
    frame = rows().astype({"month": float})
    frame.loc[:9, "month"] = np.nan
    for loaded in (frame[frame.month != 4], frame):
        postgres.load("t", to_arrow(loaded))
        sent.clear()
        fetched = cas.scan(partitioned, postgres.connection, table="t", fetch=True, store=tmp_path)
        assert_same(fetched, cas.scan(partitioned, loaded))
    # One query is for the new month. The rows without a partition are fetched each time.
    fetching_queries = [query for query in sent if '"kind"' in query]
    assert len(fetching_queries) == 2


def test_a_connection_that_is_lost_midway_gives_no_statistics(postgres, server, cli):
    postgres.load("t", to_arrow(rows()))
    # After nine tenths of the rows, the query ends its own connection.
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
    manifest = cli("run job.toml --json").json
    assert manifest["train"]["rows"]["used"] == 600


def test_learn_reads_only_the_candidates_and_scans_the_table_twice(duck, sent):
    duck.load("t", to_arrow(rows()))
    cas.learn(duck.connection, table="t", features=["a", "kind", "abs(b)"], **ROLES)
    sample, first_rows, whole_pass = sent
    assert '"b"' in sample
    assert "LIMIT 1000" in first_rows
    assert "GROUP BY" in whole_pass
    for query in sent:
        assert '"code"' not in query
        assert 'SELECT * FROM "t"' not in query


def test_a_wrong_feature_is_told_from_all_of_the_tables_columns(duck):
    duck.load("t", to_arrow(rows()))
    with pytest.raises(cas.SpecError, match="'monht' is not a column.*month"):
        cas.Spec.suggest(duck.connection, table="t", features=["monht"], **ROLES)


@pytest.mark.parametrize("name", ["duck", "postgres"])
def test_a_seed_draws_the_same_sample_again(request, name, monkeypatch):
    engine = request.getfixturevalue(name)
    monkeypatch.setattr("cvar_anchor_scale.scanning.sampling._MOST_SAMPLE_ROWS", 500)
    engine.load("t", to_arrow(rows(count=5_000)))

    def suggest(seed):
        return cas.Spec.suggest(engine.connection, table="t", seed=seed, **ROLES)

    first = suggest(seed=1)
    assert suggest(seed=1) == first
    assert suggest(seed=2) != first


def test_what_learn_writes_runs_there(engine):
    frame = rows(count=300)
    times = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(300) * 7, "h")
    frame["stamp"] = times.strftime("%Y%m%dT%H%M%S")
    frame["y"] += times.day_of_week
    engine.load("t", to_arrow(frame))
    suggested = cas.Spec.suggest(engine.connection, table="t", features=["stamp", "a"], **ROLES)
    assert "strptime" in suggested.categorical["stamp_weekday"].of
    pushed = cas.scan(suggested, engine.connection, table="t", pooled=True)
    assert_same(pushed, cas.scan(suggested, frame, pooled=True), 1e-9)


def test_a_holdout_is_evaluated_there_on_all_its_rows(cli, duckdb_file):
    command = "learn --connect w.duckdb --table t --target y --environment env --features a,b"
    summary = cli(f"{command} --holdout-where month=4 -o m --json").json
    model = cas.Selection.load("m/model.json").model
    expected = model.evaluate(rows().query("month == 4"))
    assert summary["holdout"]["model"]["tail_risk"] == pytest.approx(expected.tail_risk)


@pytest.mark.parametrize("command", ["init", "learn"])
@pytest.mark.parametrize(
    "source", ["rows.csv", "--connect w.duckdb --table t"], ids=["file", "table"]
)
def test_a_dry_run_reads_no_row_and_writes_nothing(cli, duckdb_file, sent, command, source):
    outcome = cli(f"{command} {source} --target y --environment env --dry-run -o out")
    assert outcome.code == 0
    assert "sample" in outcome.out
    assert sent == []
    assert not Path("out").exists()

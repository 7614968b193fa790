"""Connections, secrets, interruptions and the printed SQL."""

import os
import signal
import subprocess
import time
import warnings
from dataclasses import replace

import adbc_driver_postgresql.dbapi as adbc
import duckdb
import pyarrow as pa
import pytest
import sqlglot

import cvar_anchor_scale as cas
from cvar_anchor_scale.warehouse import dialects
from tests.support import COMMAND, ROOT, SPEC_TEXT, TAXI, assert_same, rows, spec
from tests.warehouse.test_engines import arrow

DIALECTS = [
    "duckdb",
    "postgres",
    "clickhouse",
    "spark",
    "bigquery",
    "snowflake",
    "redshift",
    "trino",
]
TLC_COLUMNS = (
    "tpep_pickup_datetime,tpep_dropoff_datetime,passenger_count,trip_distance,RatecodeID,PULocationID,"
    "payment_type,total_amount"
)


@pytest.mark.parametrize("dialect", DIALECTS)
def test_the_queries_in_sql_are_current(cli, dialect):
    """`make sql` writes them again."""
    columns = (
        TLC_COLUMNS.upper()
        if dialect == "snowflake"
        else TLC_COLUMNS.lower()
        if dialect == "redshift"
        else TLC_COLUMNS
    )
    printed = cli("sql", TAXI, "--table", "trips", "--dialect", dialect, "--columns", columns)
    assert printed.out == (ROOT / f"sql/taxi.{dialect}.sql").read_text()
    assert len(sqlglot.parse(printed.out, read=dialect)) == 1


@pytest.mark.parametrize("dialect", DIALECTS)
def test_wide_queries_stay_within_every_limit(dialect):
    text = cas.sql(spec(numeric={f"x{i}": f"x{i}" for i in range(200)}), table="t", dialect=dialect)
    assert len(text) < 256 * 1024
    assert text.rpartition("\nSELECT\n")[2].count(",\n") < 1600  # the result's columns


@pytest.mark.parametrize(
    ("text", "named"),
    [("hash(a)", "hash"), ("date_diff('week', a, b)", "date_?diff"), ("a & 1", "bitwiseand")],
)
def test_what_cannot_be_translated_is_named(text, named):
    with pytest.raises(cas.SpecError, match=f"f: {named}.*cannot be translated to bigquery"):
        cas.sql(spec(numeric={"f": text}), table="t", dialect="bigquery")


@pytest.mark.parametrize(
    "query",
    [
        "DELETE FROM t",
        "SELECT 1; DROP TABLE t",
        "SELECT 1) AS x, (SELECT 2",
        "WITH d AS (DELETE FROM t RETURNING *) SELECT * FROM d",
    ],
)
def test_a_query_must_be_one_select(query):
    with pytest.raises(cas.SpecError, match="one SELECT"):
        cas.sql(spec(), query=query, dialect="postgres")


def test_a_partial_rounded_or_foreign_export_is_refused(duck):
    duck.load("t", arrow(rows()))
    result = duck.fetch(cas.sql(spec(), table="t", dialect="duckdb"))
    for own, exported, message in (
        (spec(), result.slice(1), "Export all"),
        (spec(), pa.concat_tables([result, result]), "Export all"),
        (spec(), result.to_pandas().round(6), "rounded"),
        (spec(), result.to_pandas().assign(status=2, missing="y"), "column `missing`"),
        (spec(where="a > 0"), result, "another spec"),
        (spec(), rows(), "not the result"),
    ):
        with pytest.raises(cas.Error, match=message):
            cas.import_result(own, exported)


def test_a_duckdb_file_is_left_as_it_was(cli, tmp_path):
    with duckdb.connect(tmp_path / "w.duckdb") as connection:
        connection.execute("CREATE TABLE t AS FROM 'rows.csv'")
    before = (tmp_path / "w.duckdb").read_bytes()
    for uri in ("w.duckdb", f"duckdb://{tmp_path}/w.duckdb"):
        assert cli(f"scan spec.toml --connect {uri} --table main.t -o s.parquet").code == 0
        assert_same(cas.Statistics.load("s.parquet"), cas.scan(spec(), rows()))
    assert (tmp_path / "w.duckdb").read_bytes() == before
    assert cli("scan spec.toml --connect absent.duckdb --table t -o s.parquet").code == 3
    assert not (tmp_path / "absent.duckdb").exists()
    assert (
        "--memory"
        in cli("scan spec.toml --connect w.duckdb --table t -o s.parquet --memory 20kB").err
    )


def test_adbc_and_local_time(postgres, server):
    frame = rows().assign(
        t=lambda f: (f.a * 1e6).astype("datetime64[s]").dt.tz_localize("UTC").dt.as_unit("us")
    )
    own = spec(numeric={"h": "hour(timezone('America/New_York', t))"})
    postgres.load("Mixed", arrow(frame))
    with adbc.connect(server.uri(), autocommit=True) as connection:
        assert_same(cas.scan(own, connection, table="Mixed"), cas.scan(own, frame))


def test_access_is_read_only_and_leaves_the_session_alone(postgres):
    postgres.load("t", arrow(rows()))
    postgres.connection.execute("CREATE SEQUENCE IF NOT EXISTS counter")
    with pytest.raises(cas.DataError, match="read-only"):
        cas.scan(spec(), postgres.connection, query="SELECT *, nextval('counter') FROM t")
    cas.scan(spec(), postgres.connection, table="t")
    assert postgres.connection.execute("SHOW TimeZone").fetchone() == ("Asia/Kolkata",)


def test_passwords_work_and_are_never_shown(postgres, server, cli, tmp_path, monkeypatch):
    postgres.load("t", arrow(rows()))
    postgres.connection.execute(
        "CREATE ROLE reader LOGIN PASSWORD 'hunter2x'; GRANT SELECT ON t TO reader"
    )
    rules = server.folder / "pg_hba.conf"
    rules.write_text("local all reader scram-sha-256\n" + rules.read_text())
    postgres.connection.execute("SELECT pg_reload_conf(), pg_sleep(0.3)")
    host = server.uri().partition("?")[2]
    (tmp_path / "spec.toml").write_text('partition = "month"\n' + SPEC_TEXT)
    (tmp_path / "job.toml").write_text(
        'spec = "spec.toml"\noutput = "out"\nstore = "store"\n[train]\n'
        f'connect = "postgresql://reader:${{SECRET}}@/postgres?{host}"\ntable = "t"\nrefresh = [2]'
    )
    monkeypatch.setenv("SECRET", "hunter2x")
    said = [cli("run job.toml --json"), cli("run job.toml --json"), cli("run job.toml --dry-run")]
    assert [own["chunks_read"] for own in said[1].json["train"]["inputs"]] == [0, 1, 0, 0]
    for uri, table, code in (
        (f"postgresql://reader:hunter2x@/postgres?{host}", "absent", 3),
        (f"postgresql://reader:hunter2x-wrong@/postgres?{host}", "t", 2),
        (f"postgresql://reader@/postgres?{host}&password=hunter2x", "t", 0),
        ("postgresql://reader:hunter2x@127.0.0.1:9/postgres", "t", 5),
        ("postgresql://reader:hunter2x%zz@127.0.0.1:9/postgres", "t", 3),
        ("mysql://reader:hunter2x@127.0.0.1:9/db", "t", 2),
    ):
        said.append(
            cli(
                "scan",
                "spec.toml",
                "--connect",
                uri,
                "--table",
                table,
                "-o",
                "s.parquet",
                "--debug",
                "--json",
            )
        )
        assert said[-1].code == code, said[-1].err
    monkeypatch.setenv("PGPASSWORD", "hunter2x")
    assert (
        cli(
            f"scan spec.toml --connect postgresql://reader@/postgres?{host} --table t -o e.parquet"
        ).code
        == 0
    )
    assert not [own for own in said if "hunter2x" in own.out + own.err]
    assert not [
        path for path in tmp_path.rglob("*") if path.is_file() and b"hunter2x" in path.read_bytes()
    ]


@pytest.mark.parametrize(
    ("how", "code"), [(signal.SIGINT, 130), (signal.SIGTERM, 143), ("lost", 5)]
)
def test_an_interrupt_cancels_the_query_and_a_lost_connection_is_exit_5(
    postgres, server, tmp_path, how, code
):
    postgres.load("t", arrow(rows()))
    (tmp_path / "s.toml").write_text(SPEC_TEXT)
    arguments = [
        "scan",
        "s.toml",
        "--connect",
        server.uri(),
        "--query",
        "SELECT t.* FROM t, pg_sleep(100)",
        "-o",
        "o.parquet",
    ]

    def sleeping(wanted):
        for _ in range(600):
            found = postgres.connection.execute(
                "SELECT pid FROM pg_stat_activity WHERE wait_event = 'PgSleep'"
            ).fetchall()
            if bool(found) == wanted:
                return found
            time.sleep(0.05)
        raise AssertionError(f"expected a running query: {wanted}")

    with subprocess.Popen(
        [*COMMAND, *arguments],
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as scan:
        backend = sleeping(True)[0]
        if how == "lost":
            postgres.connection.execute("SELECT pg_terminate_backend(%s)", backend)
        else:
            scan.send_signal(how)
        assert "Traceback" not in scan.communicate(timeout=60)[1]
    assert scan.returncode == code
    sleeping(False)
    assert os.listdir(tmp_path) == ["s.toml"]


def test_the_store_tells_databases_with_the_same_table_apart(tmp_path, server, postgres):
    import psycopg

    own, store = spec(partition="month"), tmp_path / "store"

    def mean_y(connection):
        return round(
            cas.scan(own, connection, table="same", store=store)
            .to_arrow()["target_mean"][0]
            .as_py()
        )

    def filled(connection, y, kind=""):
        values = (
            f"SELECT {y}.0::float8 AS y, 1 AS a, 1 AS b, 1 AS env, 'u'::text AS kind, 1 AS month"
        )
        connection.execute(f"CREATE {kind} TABLE same AS {values}")
        return connection

    assert [mean_y(filled(duckdb.connect(), y)) for y in (1, 2)] == [1, 2]
    for y in (3, 4):
        with duckdb.connect(tmp_path / f"{y}.duckdb") as connection:
            assert mean_y(filled(connection, y)) == y
            connection.execute("UPDATE same SET y = 0")
        with duckdb.connect(tmp_path / f"{y}.duckdb") as connection:
            assert mean_y(connection) == y  # from the store, on another connection
            assert mean_y(filled(connection, y + 10, "TEMPORARY")) == y + 10
    for y in (5, 6):
        postgres.connection.execute(f"CREATE DATABASE other_{y}")
        with psycopg.connect(server.uri(f"other_{y}"), autocommit=True) as connection:
            assert mean_y(filled(connection, y)) == y
            connection.execute("UPDATE same SET y = 0")
            assert mean_y(server.uri(f"other_{y}")) == y
            connection.execute("CREATE SCHEMA second; SET search_path = second")
            assert mean_y(filled(connection, y + 10)) == y + 10


@pytest.mark.parametrize("weight", [None, "w"])
@pytest.mark.parametrize("wide", [False, True])
def test_engines_that_bill_by_bytes_see_the_table_once(duck, monkeypatch, weight, wide):
    monkeypatch.setitem(
        dialects.DIALECTS, "duckdb", replace(dialects.DIALECTS["duckdb"], bills_by_bytes=True)
    )
    frame = rows().assign(a=lambda own: own.a + 1e6)
    own = spec(weight=weight, spline={"s": {"of": "b", "knots": [0, 1, 2]}} if wide else {})
    duck.load("t", pa.Table.from_pandas(frame))
    assert_same(cas.scan(own, duck.connection, table="t"), cas.scan(own, frame), 1e-8)
    for dialect in ("bigquery", "trino"):
        named = [
            table.name
            for table in sqlglot.parse_one(
                cas.sql(own, dialect=dialect, table="t"), dialect
            ).find_all(sqlglot.exp.Table)
        ]
        assert (named.count("t"), named.count("cas_rows")) == (1, 1)


def test_a_locale_without_accented_letters_is_named(postgres, server):
    query = "SELECT y, word {} AS word FROM (VALUES (1, 'Ärger'), (2, 'ärger')) AS t (y, word)"
    postgres.connection.execute("CREATE DATABASE plain TEMPLATE template0 LOCALE 'C'")

    def scanned(database, environment, collation=""):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            own = cas.Spec(target="y", environment=environment)
            statistics = cas.scan(own, server.uri(database), query=query.format(collation))
        return len(statistics.environments), any(
            "letters A to Z" in str(own.message) for own in caught
        )

    assert scanned("postgres", "lower(word)") == (1, False)
    assert scanned("plain", "word") == (2, False)
    assert scanned("plain", "lower(word)") == scanned("plain", "word ILIKE 'ä%'") == (2, True)
    assert scanned("plain", "lower(word)", 'COLLATE "und-x-icu"')[0] == 1


def test_redshift_is_told_from_postgres(postgres, server, monkeypatch):
    import psycopg

    postgres.load("t", pa.Table.from_pandas(rows()))
    sent, execute = [], psycopg.Cursor.execute
    monkeypatch.setattr(
        psycopg.Cursor,
        "execute",
        lambda self, sql, *more, **options: (
            sent.append(sql) or execute(self, sql, *more, **options)
        ),
    )
    assert_same(
        cas.scan(spec(), server.uri().replace("postgresql:", "redshift:"), table="t"),
        cas.scan(spec(), rows()),
    )
    monkeypatch.setattr(psycopg.ConnectionInfo, "server_version", 80002)
    assert_same(cas.scan(spec(), server.uri(), table="t"), cas.scan(spec(), rows()))
    assert not any("CLOCK_TIMESTAMP" in sql for sql in sent)


def test_a_conflict_on_a_replica_is_worth_a_retry(postgres):
    postgres.connection.execute(
        "CREATE OR REPLACE FUNCTION conflict() RETURNS TABLE (y float8) LANGUAGE plpgsql AS "
        "$$ BEGIN RAISE 'conflict with recovery' USING ERRCODE = '40001'; END $$"
    )
    with pytest.raises(cas.RetryLaterError, match="conflict with recovery"):
        cas.scan(
            {"target": "y", "environment": "y"},
            postgres.connection,
            query="SELECT * FROM conflict()",
        )


def test_results_in_upper_case_and_in_several_files(duck, cli, monkeypatch):
    duck.load("t", pa.Table.from_pandas(rows()))
    result = (
        duck.fetch(cas.sql(spec(), dialect="duckdb", table="t"))
        .to_pandas()
        .rename(columns=str.upper)
    )
    result[:5].to_parquet("1.parquet")
    result[5:].to_parquet("2.parquet")
    assert cli("import spec.toml 1.parquet 2.parquet -o s.parquet").code == 0
    assert_same(cas.Statistics.load("s.parquet"), cas.scan(spec(), rows()))
    monkeypatch.setattr(dialects.Dialect, "quoted", lambda _, name: f'"{name.upper()}"')
    assert_same(cas.scan(spec(), duck.connection, table="t"), cas.scan(spec(), rows()))

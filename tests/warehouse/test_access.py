"""Connecting to a database: what stays untouched, what stays secret, and how a scan is stopped."""

import os
import signal
import subprocess
import time
import warnings
from pathlib import Path

import adbc_driver_postgresql.dbapi as adbc
import psycopg
import pyarrow as pa
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.warehouse import dialects
from tests.support import COMMAND, SPEC_TEXT, assert_same, rows, spec
from tests.warehouse.support import to_arrow

PASSWORD = "hunter2x"
_MOST_WAIT_SECONDS = 30


# DuckDB


@pytest.mark.parametrize("uri", ["w.duckdb", "duckdb://{folder}/w.duckdb"], ids=["path", "uri"])
def test_a_duckdb_file_is_scanned_and_left_as_it_was(cli, duckdb_file, uri):
    before = duckdb_file.read_bytes()
    address = uri.format(folder=duckdb_file.parent)
    assert cli(f"scan spec.toml --connect {address} --table main.t -o s.parquet").code == 0
    assert_same(cas.Statistics.load("s.parquet"), cas.scan(spec(), rows()))
    assert duckdb_file.read_bytes() == before


def test_an_absent_duckdb_file_is_not_created(cli):
    assert cli("scan spec.toml --connect absent.duckdb --table t -o s.parquet").code == 3
    assert not Path("absent.duckdb").exists()


def test_too_little_memory_for_duckdb_names_the_option(cli, duckdb_file):
    outcome = cli("scan spec.toml --connect w.duckdb --table t -o s.parquet --memory 20kB")
    assert "--memory" in outcome.err


def test_an_engine_may_answer_with_names_in_upper_case(duck, monkeypatch):
    duck.load("t", pa.Table.from_pandas(rows()))
    monkeypatch.setattr(dialects.Dialect, "quoted", lambda _, name: f'"{name.upper()}"')
    assert_same(cas.scan(spec(), duck.connection, table="t"), cas.scan(spec(), rows()))


# PostgreSQL's sessions


def test_local_time_is_computed_through_an_adbc_connection(postgres, server):
    frame = rows()
    times = (frame.a * 1e6).astype("datetime64[s]")
    frame["t"] = times.dt.tz_localize("UTC").dt.as_unit("us")
    postgres.load("Mixed", to_arrow(frame))
    local_hour = spec(numeric={"h": "hour(timezone('America/New_York', t))"})
    with adbc.connect(server.uri(), autocommit=True) as connection:
        pushed = cas.scan(local_hour, connection, table="Mixed")
    assert_same(pushed, cas.scan(local_hour, frame))


def test_a_query_that_writes_is_refused_and_the_session_is_left_alone(postgres):
    postgres.load("t", to_arrow(rows()))
    postgres.connection.execute("CREATE SEQUENCE IF NOT EXISTS counter")
    with pytest.raises(cas.DataError, match="read-only"):
        cas.scan(spec(), postgres.connection, query="SELECT *, nextval('counter') FROM t")
    cas.scan(spec(), postgres.connection, table="t")
    assert postgres.connection.execute("SHOW TimeZone").fetchone() == ("Asia/Kolkata",)


def test_a_conflict_on_a_replica_is_worth_a_retry(postgres):
    postgres.connection.execute(
        "CREATE OR REPLACE FUNCTION conflict() RETURNS TABLE (y float8) LANGUAGE plpgsql AS "
        "$$ BEGIN RAISE 'conflict with recovery' USING ERRCODE = '40001'; END $$"
    )
    minimal = {"target": "y", "environment": "y"}
    with pytest.raises(cas.RetryLaterError, match="conflict with recovery"):
        cas.scan(minimal, postgres.connection, query="SELECT * FROM conflict()")


@pytest.mark.parametrize("told_by", ["scheme", "version"])
def test_redshift_is_told_from_postgres(postgres, server, monkeypatch, told_by):
    postgres.load("t", pa.Table.from_pandas(rows()))
    uri = server.uri()
    if told_by == "scheme":
        uri = uri.replace("postgresql:", "redshift:")
    else:
        monkeypatch.setattr(psycopg.ConnectionInfo, "server_version", 80002)

    statements = []
    execute = psycopg.Cursor.execute

    def record_and_execute(cursor, sql, *arguments, **options):
        statements.append(sql)
        return execute(cursor, sql, *arguments, **options)

    monkeypatch.setattr(psycopg.Cursor, "execute", record_and_execute)
    assert_same(cas.scan(spec(), uri, table="t"), cas.scan(spec(), rows()))
    assert statements
    # Only PostgreSQL's dialect calls this function, which Redshift lacks.
    assert not any("CLOCK_TIMESTAMP" in sql for sql in statements)


# Locales

TWO_CASES = (
    "SELECT y, word {collation} AS word FROM (VALUES (1, 'Ärger'), (2, 'ärger')) t (y, word)"
)


@pytest.fixture(scope="module")
def _ascii_database(postgres):
    """Create the database `ascii`, whose locale knows the case of no letters but A to Z."""
    postgres.connection.execute("CREATE DATABASE ascii TEMPLATE template0 LOCALE 'C'")


@pytest.mark.usefixtures("_ascii_database")
@pytest.mark.parametrize(
    ("database", "environment", "n_environments", "is_warned"),
    [
        ("postgres", "lower(word)", 1, False),
        ("ascii", "word", 2, False),
        ("ascii", "lower(word)", 2, True),
        ("ascii", "word ILIKE 'ä%'", 2, True),
    ],
)
def test_a_locale_without_accented_letters_is_named_where_case_matters(
    server, database, environment, n_environments, is_warned
):
    by_word = cas.Spec(target="y", environment=environment)
    with warnings.catch_warnings(record=True, action="always") as caught:
        statistics = cas.scan(by_word, server.uri(database), query=TWO_CASES.format(collation=""))
    assert len(statistics.environments) == n_environments
    messages = " ".join(str(warning.message) for warning in caught)
    assert ("letters A to Z" in messages) == is_warned


@pytest.mark.usefixtures("_ascii_database")
def test_a_collation_makes_up_for_the_locale(server):
    by_word = cas.Spec(target="y", environment="lower(word)")
    query = TWO_CASES.format(collation='COLLATE "und-x-icu"')
    statistics = cas.scan(by_word, server.uri("ascii"), query=query)
    assert len(statistics.environments) == 1


# Passwords


@pytest.fixture(scope="module")
def reader_host(postgres, server):
    """Let the user `reader` read the table `guarded` with `PASSWORD`. Return the URI's host=..."""
    postgres.load("guarded", to_arrow(rows()))
    postgres.connection.execute(f"CREATE ROLE reader LOGIN PASSWORD '{PASSWORD}'")
    postgres.connection.execute("GRANT SELECT ON guarded TO reader")
    rules = server.folder / "pg_hba.conf"
    rules.write_text("local all reader scram-sha-256\n" + rules.read_text())
    # The server reads its rules again a moment after it is told to.
    postgres.connection.execute("SELECT pg_reload_conf(), pg_sleep(0.3)")
    return f"host={server.folder}"


def assert_password_is_hidden(*outcomes):
    """Assert that it is in no command's output, and in no file in the working folder."""
    for outcome in outcomes:
        assert PASSWORD not in outcome.out + outcome.err
    for path in Path().rglob("*"):
        if path.is_file():
            assert PASSWORD.encode() not in path.read_bytes(), path


def test_a_job_takes_its_password_from_a_variable_and_never_shows_it(cli, reader_host, monkeypatch):
    Path("spec.toml").write_text('partition = "month"\n' + SPEC_TEXT)
    Path("job.toml").write_text(
        'spec = "spec.toml"\n'
        'output = "out"\n'
        'store = "store"\n'
        "[train]\n"
        f'connect = "postgresql://reader:${{SECRET}}@/postgres?{reader_host}"\n'
        'table = "guarded"\n'
        "refresh = [2]"
    )
    monkeypatch.setenv("SECRET", PASSWORD)
    first_run = cli("run job.toml --json")
    second_run = cli("run job.toml --json")
    dry_run = cli("run job.toml --dry-run")

    months = second_run.json["train"]["inputs"]
    assert [month["chunks_read"] for month in months] == [0, 1, 0, 0]
    assert_password_is_hidden(first_run, second_run, dry_run)


@pytest.mark.parametrize(
    ("uri", "table", "code"),
    [
        pytest.param("postgresql://reader:{}@/postgres?{host}", "absent", 3, id="no table"),
        pytest.param("postgresql://reader:{}-wrong@/postgres?{host}", "guarded", 2, id="wrong"),
        pytest.param("postgresql://reader@/postgres?{host}&password={}", "guarded", 0, id="option"),
        pytest.param("postgresql://reader:{}@127.0.0.1:9/postgres", "guarded", 5, id="no server"),
        pytest.param("postgresql://reader:{}%zz@127.0.0.1:9/postgres", "guarded", 3, id="escape"),
        pytest.param("mysql://reader:{}@127.0.0.1:9/db", "guarded", 2, id="other scheme"),
    ],
)
def test_a_password_in_a_uri_is_never_shown(cli, reader_host, uri, table, code):
    Path("spec.toml").write_text('partition = "month"\n' + SPEC_TEXT)
    address = uri.format(PASSWORD, host=reader_host)
    outcome = cli(f"scan spec.toml --connect {address} --table {table} -o s.parquet --debug --json")
    assert outcome.code == code, outcome.err
    assert_password_is_hidden(outcome)


def test_the_drivers_variable_can_give_the_password(cli, reader_host, monkeypatch):
    monkeypatch.setenv("PGPASSWORD", PASSWORD)
    uri = f"postgresql://reader@/postgres?{reader_host}"
    outcome = cli(f"scan spec.toml --connect {uri} --table guarded -o s.parquet")
    assert outcome.code == 0
    assert_password_is_hidden(outcome)


# Interruptions


def wait_for_sleeping_queries(postgres, count):
    """Wait until that many queries are in `pg_sleep`, and return their servers' process ids."""
    sql = "SELECT pid FROM pg_stat_activity WHERE wait_event = 'PgSleep'"
    deadline = time.monotonic() + _MOST_WAIT_SECONDS
    while True:
        pids = [pid for (pid,) in postgres.connection.execute(sql)]
        if len(pids) == count:
            return pids
        assert time.monotonic() < deadline, f"{len(pids)} queries sleep, and not {count}"
        time.sleep(0.05)


def restore_ctrl_c():
    """Let a new process take Ctrl-C, which it would ignore if the tests run in the background."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


@pytest.mark.parametrize(
    ("cause", "code"), [("SIGINT", 130), ("SIGTERM", 143), ("lost connection", 5)]
)
def test_a_stopped_scan_leaves_no_query_and_no_file(postgres, server, tmp_path, cause, code):
    postgres.load("t", to_arrow(rows()))
    (tmp_path / "s.toml").write_text(SPEC_TEXT)
    source = ["--connect", server.uri(), "--query", "SELECT t.* FROM t, pg_sleep(100)"]
    command = [*COMMAND, "scan", "s.toml", *source, "-o", "o.parquet"]

    with subprocess.Popen(
        command, cwd=tmp_path, stderr=subprocess.PIPE, text=True, preexec_fn=restore_ctrl_c
    ) as scan:
        (pid,) = wait_for_sleeping_queries(postgres, 1)
        if cause == "lost connection":
            postgres.connection.execute("SELECT pg_terminate_backend(%s)", [pid])
        else:
            scan.send_signal(signal.Signals[cause])
        _, stderr = scan.communicate(timeout=60)

    assert "Traceback" not in stderr
    assert scan.returncode == code
    wait_for_sleeping_queries(postgres, 0)
    assert os.listdir(tmp_path) == ["s.toml"]

"""Real SQL engines behind one small interface, so that a test can run on each of them.

Every session has a time zone far from UTC, which exposes SQL that depends on the session's zone.
Engines and emulators start once for all tests, so a test loads the table that it reads.
"""

import os
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from urllib.parse import urlencode

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from cvar_anchor_scale.warehouse import batches
from tests.postgres import MISSING, programs, running
from tests.support import ROOT, free_port, listening

pytest.register_assert_rewrite("tests.warehouse.support", "tests.warehouse.typed")

ZONE = "Asia/Kolkata"
_EMULATE = (ROOT / ".venv-emulators/bin/python", ROOT / "tests/warehouse/emulate.py")


@dataclass
class Engine:
    """A session with one engine.

    Attributes:
        dialect: The package's name for the engine's SQL.
        connection: The driver's connection or session, which `scan` takes as a source.
        load: Creates or replaces the table of some name with the rows of an Arrow table.
        fetch: Runs a query and returns its result.
    """

    dialect: str
    connection: object
    load: Callable[[str, pa.Table], None]
    fetch: Callable[[str], pa.Table]


def _fetch_by_cursor(connection, sql):
    """Run a query on a DB-API connection, and return an Arrow table."""
    cursor = connection.cursor()
    cursor.execute(sql)
    columns = [list(values) for values in zip(*cursor.fetchall(), strict=True)]
    names = [name for name, *_ in cursor.description]
    return pa.table(columns, names=names)


def _write_new_file(table, folder):
    """Write a table to a Parquet file under a name that no engine has seen, and return its path."""
    path = folder / f"{len(os.listdir(folder))}.parquet"
    pq.write_table(table, path)
    return path


def _cast_wall_clock_to_utc(table):
    """Give the zone UTC to the timestamp columns that have none."""
    fields = []
    for field in table.schema:
        if pa.types.is_timestamp(field.type) and not field.type.tz:
            unit = "ns" if field.type.unit == "ns" else "us"
            field = field.with_type(pa.timestamp(unit, "UTC"))
        fields.append(field)
    return table.cast(pa.schema(fields))


@pytest.fixture(scope="session")
def duck():
    """The `Engine` of a DuckDB database in memory."""
    connection = duckdb.connect()
    connection.execute(f"SET TimeZone = '{ZONE}'")

    def load(name, table):
        escaped_name = name.replace('"', '""')
        connection.register("incoming", table)
        connection.execute(f'CREATE OR REPLACE TABLE "{escaped_name}" AS FROM incoming')

    def fetch(sql):
        return connection.sql(sql).to_arrow_reader().read_all()

    return Engine(dialect="duckdb", connection=connection, load=load, fetch=fetch)


@pytest.fixture(scope="session")
def server():
    """A PostgreSQL server. Where none is installed its tests are skipped, but in CI they fail."""
    if not programs() and not os.environ.get("CI"):
        pytest.skip(MISSING)
    with running() as postgres_server:
        yield postgres_server


@pytest.fixture(scope="session")
def postgres(server):
    """The `Engine` of a psycopg connection to `server`."""
    import adbc_driver_postgresql.dbapi as adbc
    import psycopg

    def load(name, table):
        with adbc.connect(server.uri(), autocommit=True) as loader, loader.cursor() as cursor:
            cursor.adbc_ingest(name, table, mode="replace")

    def fetch(sql):
        return _fetch_by_cursor(connection, sql)

    with psycopg.connect(server.uri(), autocommit=True) as connection:
        connection.execute(f"SET TimeZone = '{ZONE}'; SET jit = off")
        yield Engine(dialect="postgres", connection=connection, load=load, fetch=fetch)


@pytest.fixture(scope="session")
def clickhouse(tmp_path_factory):
    """The `Engine` of chDB, which is ClickHouse inside this process."""
    from chdb import dbapi

    folder = tmp_path_factory.mktemp("clickhouse")
    connection = dbapi.connect()
    connection.cursor().execute(f"SET session_timezone = '{ZONE}'")

    def load(name, table):
        # ClickHouse has only instants, so wall-clock times are loaded as UTC.
        path = _write_new_file(_cast_wall_clock_to_utc(table), folder)
        connection.cursor().execute(
            f"CREATE OR REPLACE TABLE `{name}` ENGINE = Memory "
            f"AS SELECT * FROM file('{path}', Parquet)"
        )

    def fetch(sql):
        return _fetch_by_cursor(connection, sql)

    yield Engine(dialect="clickhouse", connection=connection, load=load, fetch=fetch)
    connection.close()


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    """The `Engine` of a local Spark session, which listens only on loopback."""
    assert shutil.which("java"), "Spark needs Java 17 or later"
    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    from pyspark.sql import SparkSession

    folder = tmp_path_factory.mktemp("spark")
    settings = {
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.memory": "3g",
        "spark.sql.session.timeZone": ZONE,
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.warehouse.dir": str(folder),
        "spark.ui.enabled": "false",
    }
    session = SparkSession.builder.master("local[2]").config(map=settings).getOrCreate()

    def load(name, table):
        path = _write_new_file(table, folder)
        session.read.parquet(str(path)).createOrReplaceTempView(f"`{name}`")

    def fetch(sql):
        return session.sql(sql).toArrow()

    yield Engine(dialect="spark", connection=session, load=load, fetch=fetch)
    session.stop()


@pytest.fixture(scope="session")
def trino_server():
    """A Trino server."""
    from tests.warehouse.trino_server import running as running_trino

    with running_trino() as started:
        yield started


@pytest.fixture(scope="session")
def trino(trino_server, tmp_path_factory):
    """The `Engine` of a connection to `trino_server`."""
    from tests.warehouse.trino_server import load_table

    def load(name, table):
        load_table(connection, name, table, tmp_path_factory.mktemp("trino"))

    def fetch(sql):
        return _fetch_by_cursor(connection, sql)

    with trino_server.connect(timezone=ZONE) as connection:
        yield Engine(dialect="trino", connection=connection, load=load, fetch=fetch)


@pytest.fixture(
    params=[
        "duck",
        "postgres",
        pytest.param("clickhouse", marks=pytest.mark.engines),
        pytest.param("spark", marks=pytest.mark.engines),
        pytest.param("trino", marks=pytest.mark.trino),
    ]
)
def engine(request):
    """Each `Engine` in turn."""
    return request.getfixturevalue(request.param)


@pytest.fixture(scope="session")
def _bigquery_host():
    """Start BigQuery's emulator, and return its address."""
    port = free_port()
    with listening(port, *_EMULATE, "bigquery", port, free_port()):
        yield f"http://127.0.0.1:{port}"


@pytest.fixture
def bigquery_client(_bigquery_host, monkeypatch):
    """A client of the emulator, which has the data set d. A bigquery:// URI leads there too."""
    from google.auth.credentials import AnonymousCredentials
    from google.cloud import bigquery

    monkeypatch.setenv("BIGQUERY_EMULATOR_HOST", _bigquery_host)
    options = {"api_endpoint": _bigquery_host}
    client = bigquery.Client("project", AnonymousCredentials(), client_options=options)
    client.create_dataset("d", exists_ok=True)
    return client


@dataclass
class Snowflake:
    """Two ways to the same schema of Snowflake's emulator."""

    uri: str
    connection: object
    password: str


@pytest.fixture(scope="session")
def snowflake():
    """The `Snowflake` of a running emulator."""
    from snowflake import connector

    port = free_port()
    password = "hunter2"
    # Without the timeout of 0, the driver would ask the clouds' metadata services where it runs.
    settings = {"account": "dummy", "protocol": "http", "platform_detection_timeout_seconds": 0}
    login = {"user": "me", "password": password, "database": "db", "schema": "s"}
    uri = f"snowflake://me:{password}@127.0.0.1:{port}/db/s?{urlencode(settings)}"
    with (
        listening(port, *_EMULATE, "snowflake", port),
        connector.connect(host="127.0.0.1", port=port, **login, **settings) as connection,
    ):
        yield Snowflake(uri=uri, connection=connection, password=password)


@pytest.fixture
def duckdb_file(cli, tmp_path):
    """The path of w.duckdb in the command's working folder. Its table t has rows.csv."""
    path = tmp_path / "w.duckdb"
    with duckdb.connect(path) as connection:
        connection.execute("CREATE TABLE t AS FROM 'rows.csv'")
    return path


@pytest.fixture
def small_pages(monkeypatch):
    """Make a stream of a few rows take several pages."""
    monkeypatch.setattr(batches, "_PAGE_VALUES", 20)

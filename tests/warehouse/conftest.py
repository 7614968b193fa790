"""Real engines, each with a session time zone far from UTC."""

import os
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.postgres import MISSING, programs, running

ZONE = "Asia/Kolkata"


@dataclass
class Engine:
    dialect: str
    connection: Any
    load: Callable  # (name, Arrow table)
    fetch: Callable  # SQL to an Arrow table


def from_cursor(connection, sql):
    cursor = connection.cursor()
    cursor.execute(sql)
    return pa.table(
        list(map(list, zip(*cursor.fetchall(), strict=True))),
        names=[column[0] for column in cursor.description],
    )


@pytest.fixture(scope="session")
def duck():
    connection = duckdb.connect()
    connection.execute(f"SET TimeZone = '{ZONE}'")

    def load(name, table):
        connection.register("incoming", table)
        connection.execute(
            f'CREATE OR REPLACE TABLE "{name.replace(chr(34), 2 * chr(34))}" AS FROM incoming'
        )

    return Engine(
        "duckdb", connection, load, lambda sql: connection.sql(sql).to_arrow_reader().read_all()
    )


@pytest.fixture(scope="session")
def server():
    if not programs() and not os.environ.get("CI"):
        pytest.skip(MISSING)
    with running() as own:
        yield own


@pytest.fixture(scope="session")
def postgres(server):
    import adbc_driver_postgresql.dbapi as adbc
    import psycopg

    def load(name, table):
        with adbc.connect(server.uri(), autocommit=True) as loader, loader.cursor() as cursor:
            cursor.adbc_ingest(name, table, mode="replace")

    with psycopg.connect(server.uri(), autocommit=True) as connection:
        connection.execute(f"SET TimeZone = '{ZONE}'; SET jit = off")
        yield Engine("postgres", connection, load, lambda sql: from_cursor(connection, sql))


@pytest.fixture(scope="session")
def clickhouse(tmp_path_factory):
    from chdb import dbapi

    connection, folder = dbapi.connect(), tmp_path_factory.mktemp("clickhouse")
    connection.cursor().execute(f"SET session_timezone = '{ZONE}'")

    def load(name, table):
        # ClickHouse has only instants, so wall-clock times are loaded as UTC.
        zoned = [
            field.with_type(pa.timestamp("us", "UTC"))
            if pa.types.is_timestamp(field.type) and not field.type.tz
            else field
            for field in table.schema
        ]
        pq.write_table(
            table.cast(pa.schema(zoned)), path := folder / f"{len(os.listdir(folder))}.parquet"
        )
        connection.cursor().execute(
            f"CREATE OR REPLACE TABLE `{name}` ENGINE = Memory AS SELECT * FROM file('{path}', Parquet)"
        )

    yield Engine("clickhouse", connection, load, lambda sql: from_cursor(connection, sql))
    connection.close()


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    assert shutil.which("java"), "Spark needs Java 17 or later"
    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    from pyspark.sql import SparkSession

    folder = tmp_path_factory.mktemp("spark")
    settings = {
        "spark.driver.bindAddress": "127.0.0.1", "spark.driver.host": "127.0.0.1", "spark.ui.enabled": "false",
        "spark.sql.session.timeZone": ZONE, "spark.sql.shuffle.partitions": "2", "spark.sql.warehouse.dir": str(folder),
        "spark.driver.memory": "3g",
    }  # fmt: skip
    session = SparkSession.builder.master("local[2]").config(map=settings).getOrCreate()

    def load(name, table):
        pq.write_table(table, path := folder / f"{len(os.listdir(folder))}.parquet")
        session.read.parquet(str(path)).createOrReplaceTempView(f"`{name}`")

    yield Engine("spark", session, load, lambda sql: session.sql(sql).toArrow())
    session.stop()


@pytest.fixture(
    params=[
        "duck",
        "postgres",
        *(pytest.param(name, marks=pytest.mark.engines) for name in ("clickhouse", "spark")),
    ]
)
def engine(request):
    return request.getfixturevalue(request.param)

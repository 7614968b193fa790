"""Streams through each vendor's own driver, against whatever stands in for its engine."""

import datetime
import uuid

import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.warehouse.connections import connect
from tests.support import ROOT, assert_same, free_port, listening
from tests.warehouse import servers
from tests.warehouse.test_streams import (
    TYPED,
    TYPED_SPEC,
    assert_typed_rows_arrive,
    read_all,
    scan_stream,
)

pytestmark = pytest.mark.engines
EMULATE = (ROOT / ".venv-emulators/bin/python", ROOT / "tests/warehouse/emulate.py")
# What a request to ClickHouse may name besides settings.
NOT_SETTINGS = {"query", "query_id", "database", "wait_end_of_query", "client_protocol_version"}


def write_typed_table(column_types):
    """Return the statements that create the table `typed`, given the names of its nine types."""
    columns = map(" ".join, zip(TYPED.column_names, column_types.split(), strict=True))
    values = [
        "({y!r}, {id}, {late}, {narrow!r}, {price}, {flag}, '{word}', '{day}', '{instant}')".format(
            **row
        ).replace("None", "NULL")
        for row in TYPED.to_pylist()
    ]
    return [
        f"CREATE TABLE typed ({', '.join(columns)})",
        f"INSERT INTO typed VALUES {', '.join(values)}",
    ]


def assert_rows_without_float32_arrive(source):
    """Compare a stream of `typed` with its rows, on an engine whose floats are all doubles."""
    widened = TYPED.set_column(3, "narrow", TYPED["narrow"].cast("double"))
    assert_same(scan_stream(TYPED_SPEC, source, "typed"), cas.scan(TYPED_SPEC, widened))
    empty = read_all(source, "SELECT y, word FROM typed WHERE y < 0")
    assert [name.lower() for name in empty.column_names] == ["y", "word"]


@pytest.fixture
def read_only_clickhouse(clickhouse):
    """ClickHouse's protocol for a user with readonly=1. chDB judges each setting that is sent."""
    import chdb

    session = chdb.connect(":memory:")
    session.query("SET readonly = 1")
    answer_query = servers.clickhouse_over(session)

    def answer(options, headers, body):
        for name in options.keys() - NOT_SETTINGS:
            try:
                session.query(f"SET {name} = '{options[name]}'")
            except Exception as error:
                return 500, str(error).encode()
        return answer_query(options, headers, body)

    yield answer
    session.close()


def test_clickhouse_for_a_read_only_user(clickhouse, read_only_clickhouse, tmp_path):
    clickhouse.load("typed", TYPED)
    with servers.serving(read_only_clickhouse) as port:
        uri = f"clickhouse://me:dummy@127.0.0.1:{port}/default"
        assert_typed_rows_arrive(uri, tmp_path)
        with connect(uri, None) as warehouse, pytest.raises(cas.DataError, match="readonly"):
            warehouse.ask("SELECT 1 SETTINGS max_ast_elements = 77")

        key = str(uuid.UUID(int=5))
        table = read_all(
            uri,
            "SELECT toNullable(toDateTime(60, 'Asia/Kolkata')) AS moment, toDate(1) AS day, "
            f"CAST('u' AS Enum8('u' = 3)) AS kind, toUUID('{key}') AS key, "
            f"toInt128('{2**70}') AS wide, toLowCardinality('v') AS word",
        )
    assert table.to_pydict() == {
        "moment": [datetime.datetime(1970, 1, 1, 0, 1, tzinfo=datetime.UTC)],
        "day": [datetime.date(1970, 1, 2)],
        "kind": ["u"],
        "key": [key],
        "wide": [2**70],
        "word": ["v"],
    }


def test_clickhouse_sums_for_a_read_only_user(clickhouse, read_only_clickhouse):
    clickhouse.load("typed", TYPED)
    with servers.serving(read_only_clickhouse) as port:
        pushed = cas.scan(
            TYPED_SPEC, f"clickhouse://me:dummy@127.0.0.1:{port}/default", table="typed"
        )
    assert_same(pushed, cas.scan(TYPED_SPEC, TYPED))


@pytest.mark.parametrize(
    ("ending", "error", "message"),
    [
        (b"", cas.RetryLaterError, "cut short"),
        (b"Code: 241. DB::Exception: Memory limit exceeded\n", cas.DataError, "Memory limit"),
        (b"\r\n__exception__\r\ntag\r\nCode: 1. DB::Exception: No\n", cas.DataError, "No$"),
    ],
)
def test_a_clickhouse_result_that_ends_after_a_whole_batch(
    read_only_clickhouse, ending, error, message
):
    def answer(options, headers, body):
        status, reply = read_only_clickhouse(options, headers, body)
        if "ArrowStream" in body:
            reply = reply[:-8] + ending  # in place of Arrow's closing marker
        return status, reply

    with servers.serving(answer) as port, pytest.raises(error, match=message):
        read_all(f"clickhouse://me:dummy@127.0.0.1:{port}/default", "SELECT 1 AS y")


def test_spark(spark, tmp_path):
    spark.load("typed", TYPED)
    assert_typed_rows_arrive(spark.connection, tmp_path)


def test_bigquery_with_one_allowance_for_all_queries(monkeypatch):
    from google.cloud import bigquery

    port = free_port()
    monkeypatch.setenv("BIGQUERY_EMULATOR_HOST", f"http://127.0.0.1:{port}")
    uri = "bigquery://project/d?location=US"
    with (
        listening(port, *EMULATE, "bigquery", port, free_port()),
        connect(uri, None, max_bytes_billed=1000) as warehouse,
    ):
        warehouse.connection.create_dataset("d")
        column_types = "FLOAT64 INT64 INT64 FLOAT64 NUMERIC BOOL STRING DATE TIMESTAMP"
        for sql in write_typed_table(column_types):
            warehouse.connection.query(sql.replace("typed", "d.typed")).result()
        assert_rows_without_float32_arrive(uri)

        # The emulator bills nothing, so the sizes are put into its answers.
        size = property(lambda job: 500 if "typed" in job.query else 0)
        monkeypatch.setattr(bigquery.QueryJob, "total_bytes_processed", size)
        monkeypatch.setattr(bigquery.QueryJob, "total_bytes_billed", size)
        sql = "SELECT y FROM d.typed"
        for _ in range(2):
            with connect(warehouse, None, max_bytes_billed=1000):
                assert len(read_all(warehouse, sql)) == len(TYPED)
        with pytest.raises(cas.DataError, match="It was not run"):
            read_all(warehouse, sql)

        caps = []
        start = bigquery.Client.query

        def record_cap(client, sql, job_config):
            caps.append(job_config.maximum_bytes_billed)
            return start(client, sql, job_config=job_config)

        monkeypatch.setattr(bigquery.Client, "query", record_cap)
        warehouse.ask("SELECT 1")
        assert caps == [None, 1]  # the dry run, and then the least cap that is one


def test_snowflake():
    import snowflake.connector

    port = free_port()
    options = {"account": "dummy", "protocol": "http", "platform_detection_timeout_seconds": 0}
    login = {"user": "me", "password": "dummy", "database": "db", "schema": "s"}
    with (
        listening(port, *EMULATE, "snowflake", port),
        snowflake.connector.connect(host="127.0.0.1", port=port, **login, **options) as connection,
    ):
        column_types = "FLOAT INT INT FLOAT NUMBER(6,2) BOOLEAN TEXT DATE TIMESTAMP_TZ"
        for sql in write_typed_table(column_types):
            connection.cursor().execute(sql)
        query = "&".join(f"{name}={value}" for name, value in options.items())
        assert_rows_without_float32_arrive(f"snowflake://me:dummy@127.0.0.1:{port}/db/s?{query}")
        assert_rows_without_float32_arrive(connection)

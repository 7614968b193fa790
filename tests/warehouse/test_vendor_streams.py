"""Streams through each vendor's own driver, against whatever stands in for its engine."""

import contextlib
import datetime
import uuid

import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.warehouse.connections import connect
from tests.support import assert_same
from tests.warehouse import servers
from tests.warehouse.typed import TYPED, TYPED_SPEC, assert_typed_rows_arrive, read_all

pytestmark = pytest.mark.engines

BIGQUERY_URI = "bigquery://project/d?location=US"
# What a request to ClickHouse may name besides settings.
NOT_SETTINGS = {"query", "query_id", "database", "wait_end_of_query", "client_protocol_version"}
ROW_LITERAL = "({y!r}, {id}, {late}, {narrow!r}, {price}, {flag}, '{word}', '{day}', '{instant}')"
ARROW_END_MARKER_BYTES = 8


def write_typed_table(table, type_names):
    """Return the statements that create a table like `TYPED`, given the names of its nine types."""
    names_and_types = zip(TYPED.column_names, type_names.split(), strict=True)
    columns = ", ".join(map(" ".join, names_and_types))
    literals = [ROW_LITERAL.format(**row) for row in TYPED.to_pylist()]
    values = ", ".join(literals).replace("None", "NULL")
    return [f"CREATE TABLE {table} ({columns})", f"INSERT INTO {table} VALUES {values}"]


def scan_typed_without_float32():
    """Return the statistics of `TYPED` as an engine holds it whose floats are all doubles."""
    index = TYPED.column_names.index("narrow")
    widened = TYPED.set_column(index, "narrow", TYPED["narrow"].cast("double"))
    return cas.scan(TYPED_SPEC, widened)


# ClickHouse


@contextlib.contextmanager
def serving_clickhouse(answer):
    """Serve a protocol, and yield a URI that leads to it."""
    with servers.serving(answer) as port:
        yield f"clickhouse://me:dummy@127.0.0.1:{port}/default"


@pytest.fixture
def answer_read_only(clickhouse):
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


@pytest.fixture
def read_only_uri(answer_read_only):
    with serving_clickhouse(answer_read_only) as uri:
        yield uri


def test_the_read_only_user_cannot_change_a_setting(read_only_uri):
    with connect(read_only_uri, None) as warehouse, pytest.raises(cas.DataError, match="readonly"):
        warehouse.ask("SELECT 1 SETTINGS max_ast_elements = 77")


def test_clickhouse_streams_for_a_read_only_user(clickhouse, read_only_uri):
    clickhouse.load("typed", TYPED)
    assert_typed_rows_arrive(read_only_uri)


def test_clickhouse_sums_for_a_read_only_user(clickhouse, read_only_uri):
    clickhouse.load("typed", TYPED)
    pushed = cas.scan(TYPED_SPEC, read_only_uri, table="typed")
    assert_same(pushed, cas.scan(TYPED_SPEC, TYPED))


def test_types_that_only_clickhouse_has_keep_their_values(read_only_uri):
    key = str(uuid.UUID(int=5))
    table = read_all(
        read_only_uri,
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


@pytest.mark.parametrize(
    ("ending", "error", "message"),
    [
        (b"", cas.RetryLaterError, "cut short"),
        (b"Code: 241. DB::Exception: Memory limit exceeded\n", cas.DataError, "Memory limit"),
        (b"\r\n__exception__\r\ntag\r\nCode: 1. DB::Exception: No\n", cas.DataError, "No$"),
    ],
    ids=["nothing", "a bare error", "a tagged error"],
)
def test_a_result_that_breaks_off_after_a_whole_batch_is_refused(
    answer_read_only, ending, error, message
):
    def answer(options, headers, body):
        status, reply = answer_read_only(options, headers, body)
        if "ArrowStream" in body:
            reply = reply[:-ARROW_END_MARKER_BYTES] + ending
        return status, reply

    with serving_clickhouse(answer) as uri, pytest.raises(error, match=message):
        read_all(uri, "SELECT 1 AS y")


# BigQuery


@pytest.fixture
def bigquery_typed(bigquery_client):
    """Put `TYPED` into the emulator's table d.typed."""
    bigquery_client.delete_table("d.typed", not_found_ok=True)
    type_names = "FLOAT64 INT64 INT64 FLOAT64 NUMERIC BOOL STRING DATE TIMESTAMP"
    for statement in write_typed_table("d.typed", type_names):
        bigquery_client.query(statement).result()


def test_bigquery_streams_every_type(bigquery_typed):
    assert_typed_rows_arrive(BIGQUERY_URI, scan_typed_without_float32())


def test_all_queries_to_bigquery_share_one_allowance(bigquery_typed, monkeypatch):
    from google.cloud import bigquery

    # The emulator bills nothing, so the sizes are put into its answers.
    size = property(lambda job: 500 if "typed" in job.query else 0)
    monkeypatch.setattr(bigquery.QueryJob, "total_bytes_processed", size)
    monkeypatch.setattr(bigquery.QueryJob, "total_bytes_billed", size)

    caps = []
    start_query = bigquery.Client.query

    def record_cap(client, sql, job_config):
        caps.append(job_config.maximum_bytes_billed)
        return start_query(client, sql, job_config=job_config)

    sql = "SELECT y FROM d.typed"
    with connect(BIGQUERY_URI, None, max_bytes_billed=1000) as warehouse:
        # Passing the warehouse on does not renew its allowance.
        for _ in range(2):
            with connect(warehouse, None, max_bytes_billed=1000):
                assert len(read_all(warehouse, sql)) == len(TYPED)
        with pytest.raises(cas.DataError, match="It was not run"):
            read_all(warehouse, sql)

        monkeypatch.setattr(bigquery.Client, "query", record_cap)
        warehouse.ask("SELECT 1")
    assert caps == [None, 1]  # the dry run, and then the least cap that is one


# Snowflake and Spark


@pytest.fixture(scope="module")
def snowflake_typed(snowflake):
    """Put `TYPED` into the emulator's table `typed`."""
    type_names = "FLOAT INT INT FLOAT NUMBER(6,2) BOOLEAN TEXT DATE TIMESTAMP_TZ"
    snowflake.connection.cursor().execute("DROP TABLE IF EXISTS typed")
    for statement in write_typed_table("typed", type_names):
        snowflake.connection.cursor().execute(statement)


@pytest.mark.parametrize("way", ["uri", "connection"])
def test_snowflake_streams_every_type(snowflake, snowflake_typed, way):
    assert_typed_rows_arrive(getattr(snowflake, way), scan_typed_without_float32())


def test_spark_streams_every_type(spark):
    spark.load("typed", TYPED)
    assert_typed_rows_arrive(spark.connection)

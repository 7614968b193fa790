"""Rows that are streamed from DuckDB or PostgreSQL give the statistics of the same in a file."""

import contextlib
import datetime
import signal
import sqlite3
import sys
import threading
import time
import uuid
from decimal import Decimal

import adbc_driver_postgresql.dbapi as adbc
import psycopg
import pyarrow as pa
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.expr import types
from cvar_anchor_scale.warehouse import batches
from cvar_anchor_scale.warehouse.connections import connect
from tests.support import assert_same
from tests.warehouse.typed import TYPED, TYPED_SPEC, assert_typed_rows_arrive, read_all

pytestmark = pytest.mark.usefixtures("small_pages")

MINIMAL_SPEC = {"target": "y", "environment": "y"}
# 200 MB, which is more than any driver fetches ahead.
MANY_ROWS = "SELECT repeat('x', 1000) AS filler FROM generate_series(1, 200000)"
ENDLESS = "WITH RECURSIVE r (i) AS (SELECT 1 UNION ALL SELECT i FROM r) SELECT sum(i) FROM r"
# From the number 130000 on, the cast fails.
FAILING = "SELECT CAST(CASE WHEN i < 130000 THEN '1' ELSE 'x' || i END AS int) AS y FROM {numbers}"
ADDRESS = "SELECT '127.0.0.1'::inet AS address"
SETTINGS = (
    "SELECT current_setting('transaction_read_only') || ' ' || current_setting('TimeZone') "
    "|| ' ' || current_setting('synchronize_seqscans') AS settings"
)


@contextlib.contextmanager
def expecting_ctrl_c():
    """Press Ctrl-C in a moment, and expect it to end the block."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(0.3, signal.pthread_kill, [threading.get_ident(), signal.SIGINT])
    timer.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            yield
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, previous)


# Engines in this process


def assert_duckdb_is_as_it_was(duck):
    zone = duck.fetch("SELECT current_setting('TimeZone') AS zone")
    assert zone.to_pydict() == {"zone": ["Asia/Kolkata"]}


def test_duckdb_streams_the_rows_that_it_sums(duck):
    duck.load("typed", TYPED)
    streamed = assert_typed_rows_arrive(duck.connection)
    assert_same(streamed, cas.scan(TYPED_SPEC, duck.connection, table="typed"))
    assert_duckdb_is_as_it_was(duck)


def test_leaving_duckdb_early_frees_the_connection(duck):
    with connect(duck.connection, None) as warehouse:
        with warehouse.stream("SELECT * FROM range(1000000000000)") as reader:
            first_batches = [reader.read_next_batch() for _ in range(3)]
            assert sum(map(len, first_batches)) > 0
        assert_duckdb_is_as_it_was(duck)


def test_duckdbs_error_in_mid_stream_is_passed_on(duck):
    with pytest.raises(cas.DataError, match="could not run the query.*x1"):
        read_all(duck.connection, FAILING.format(numbers="range(300000) AS t (i)"))


def test_ctrl_c_stops_duckdb(duck):
    with expecting_ctrl_c():
        read_all(duck.connection, ENDLESS)
    assert_duckdb_is_as_it_was(duck)


def test_ctrl_c_stops_sqlite(tmp_path):
    with contextlib.closing(sqlite3.connect(tmp_path / "t.db")) as connection:
        connection.execute("CREATE TABLE t (x)")
    with expecting_ctrl_c():
        read_all(tmp_path / "t.db", ENDLESS)


# PostgreSQL


@pytest.fixture
def adbc_connection(server):
    with contextlib.closing(adbc.connect(server.uri(), autocommit=True)) as connection:
        yield connection


@pytest.fixture(params=["uri", "psycopg", "adbc", "redshift", "uri without adbc"])
def postgres_source(request, server, monkeypatch):
    """Each way to reach PostgreSQL in turn."""
    if request.param == "uri without adbc":
        monkeypatch.setitem(sys.modules, "adbc_driver_postgresql.dbapi", None)
    if request.param == "psycopg":
        with contextlib.closing(psycopg.connect(server.uri())) as connection:
            yield connection
    elif request.param == "adbc":
        yield request.getfixturevalue("adbc_connection")
    elif request.param == "redshift":
        yield server.uri().replace("postgresql:", "redshift:")
    else:
        yield server.uri()


@pytest.fixture(scope="module", params=["numeric", "numeric(6, 2)"])
def typed_sums(request, postgres):
    """Load the table `typed`, with each type for its prices, and return the server's statistics."""
    postgres.load("typed", TYPED)
    postgres.connection.execute(f"ALTER TABLE typed ALTER price TYPE {request.param}")
    return cas.scan(TYPED_SPEC, postgres.connection, table="typed")


def assert_query_ends(postgres, marker):
    """Assert that soon none of the server's running queries holds some text."""
    sql = "SELECT count(*) FROM pg_stat_activity WHERE state = 'active' AND strpos(query, %s) > 0"
    for _ in range(100):
        (n_running,) = postgres.connection.execute(sql, [marker]).fetchone()
        if n_running == 0:
            return
        time.sleep(0.05)
    pytest.fail(f"a query with {marker!r} still runs")


def assert_still_answers(warehouse):
    assert warehouse.ask("SELECT 1 AS one").columns == {"one": [1]}


def test_postgres_streams_the_rows_that_it_sums(typed_sums, postgres_source):
    streamed = assert_typed_rows_arrive(postgres_source)
    assert_same(streamed, typed_sums)


def test_postgres_numerics_and_uuids_keep_their_values(postgres_source):
    key = str(uuid.UUID(int=5))
    wide = 10**35 + 1
    table = read_all(
        postgres_source,
        f"SELECT '{key}'::uuid AS key, 'NaN'::numeric(5, 2) AS nan, 1e-30 AS tiny, "
        f"{wide}::numeric AS wide, '2020-01-01 03:00'::timestamp AS wall",
    )
    wall = datetime.datetime(2020, 1, 1, 3)
    expected = {"key": key, "nan": None, "tiny": 1e-30, "wide": wide, "wall": wall}
    assert table.to_pylist() == [expected]


def test_a_uri_streams_by_copy(server):
    table = read_all(server.uri(), "SELECT current_query() AS statement")
    (statement,) = table["statement"].to_pylist()
    assert statement.startswith("COPY")


def test_a_uri_streams_a_type_that_adbc_would_misread(server):
    assert read_all(server.uri(), ADDRESS).to_pydict() == {"address": ["127.0.0.1"]}


def test_an_adbc_connection_refuses_what_it_would_misread(adbc_connection):
    with pytest.raises(cas.DataError, match="'address', of type inet"):
        read_all(adbc_connection, ADDRESS)
    # The same connection serves again after each refusal.
    for type_name in ("date", "timestamptz"):
        with pytest.raises(cas.DataError, match="'until' has an infinite time"):
            read_all(adbc_connection, f"SELECT 'infinity'::{type_name} AS until")


def assert_reads_only_in_utc_and_from_the_start(source):
    expected = {"settings": ["on UTC off"]}
    assert read_all(source, SETTINGS).to_pydict() == expected
    with connect(source, None) as warehouse:
        assert warehouse.ask(SETTINGS).columns == expected


def test_our_settings_overrule_those_of_a_uri(server):
    assert_reads_only_in_utc_and_from_the_start(server.uri() + "&options=-cTimeZone%3DAsia/Tokyo")


def test_our_settings_hold_on_a_users_connection_only_while_we_read(postgres):
    assert_reads_only_in_utc_and_from_the_start(postgres.connection)
    assert postgres.connection.execute(SETTINGS).fetchone() == ("off Asia/Kolkata on",)


def test_a_lost_connection_is_never_the_end_of_the_rows(postgres, postgres_source):
    sql = MANY_ROWS.replace("SELECT", "SELECT pg_backend_pid() AS pid, 1 AS y,")
    with connect(postgres_source, None) as warehouse, warehouse.stream(sql) as reader:
        pid = reader.read_next_batch()["pid"][0].as_py()
        postgres.connection.execute("SELECT pg_terminate_backend(%s)", [pid])
        with pytest.raises(cas.RetryLaterError, match="was lost"):
            cas.scan(MINIMAL_SPEC, reader)
        with pytest.raises(cas.RetryLaterError):
            reader.read_next_batch()


def test_postgres_error_in_mid_stream_is_passed_on(postgres_source):
    with pytest.raises(cas.DataError, match="could not run the query.*x130000"):
        read_all(postgres_source, FAILING.format(numbers="generate_series(129900, 130000) AS i"))


def test_leaving_early_stops_the_query_and_frees_the_connection(postgres, postgres_source):
    with connect(postgres_source, None) as warehouse:
        with warehouse.stream(MANY_ROWS) as reader:
            reader.read_next_batch()
            with pytest.raises(cas.SpecError, match="still streams"):
                warehouse.ask("SELECT 1")
        assert_query_ends(postgres, "filler")
        assert_still_answers(warehouse)
        with pytest.raises(cas.SpecError, match="closed before"):
            reader.read_all()


def test_ctrl_c_cancels_a_scan_that_waits_for_the_server(postgres, postgres_source):
    # Through ADBC a batch has 16 MB, so the server stalls after the first one.
    sql = (
        "SELECT 1 AS y, repeat('x', 200000) AS filler, "
        "pg_sleep(CASE WHEN i = 120 THEN 600 ELSE 0 END)::text AS stall "
        "FROM generate_series(1, 130) AS i"
    )
    with connect(postgres_source, None) as warehouse:
        with warehouse.stream(sql) as reader, expecting_ctrl_c():
            cas.scan(MINIMAL_SPEC, reader)
        assert_query_ends(postgres, "stall")
        assert_still_answers(warehouse)


def test_a_warehouse_is_passed_on_and_left_open(server):
    with connect(server.uri(), None) as outer:
        with connect(outer, None) as inner:
            assert inner is outer
        assert_still_answers(outer)


# Batches


def test_batches_of_differing_widths_get_one_schema():
    far_future = datetime.datetime(9999, 12, 31)  # which nanoseconds cannot reach
    first = {
        "number": pa.array([1], pa.int8()),
        "price": pa.nulls(1),
        "moment": pa.array([-1], pa.timestamp("ns")),
    }
    second = {"number": [2**60 + 1], "price": [Decimal("0.5")], "moment": [far_future]}
    columns = [
        ("number", types.BIGINT),
        ("price", types.decimal(6, 2)),
        ("moment", types.TIMESTAMP),
    ]
    unified = batches.unify_batches([pa.record_batch(first), pa.record_batch(second)], columns)
    assert pa.Table.from_batches(unified).to_pydict() == {
        "number": [1, 2**60 + 1],
        "price": [None, Decimal("0.50")],
        "moment": [datetime.datetime(1969, 12, 31, 23, 59, 59, 999_999), far_future],
    }

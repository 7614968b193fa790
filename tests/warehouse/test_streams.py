"""Rows that are streamed from a database give the statistics of the same rows in a file."""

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
import pyarrow.parquet as pq
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.expr import types
from cvar_anchor_scale.warehouse import batches
from cvar_anchor_scale.warehouse.connections import connect
from tests.support import assert_same

N_ROWS = 60
START = datetime.datetime(2020, 10, 24, 20, 30)
TYPED = pa.table(
    {
        "y": [i / 7 for i in range(N_ROWS)],
        "id": [2**60 + i % 3 for i in range(N_ROWS)],
        "late": [None] * 40 + list(range(20)),
        "narrow": pa.array([0.1, 0.3, 0.7] * 20, pa.float32()),
        "price": [Decimal(text) for text in ("0.10", "0.29", "19.99", "7.00")] * 15,
        "flag": [True, False] * 30,
        "word": ["u", "v", "007", "Ä"] * 15,
        "day": [START.date() + datetime.timedelta(days=i % 5) for i in range(N_ROWS)],
        "instant": pa.array(
            [START + datetime.timedelta(hours=i) for i in range(N_ROWS)], pa.timestamp("us", "UTC")
        ),
    }
)
TYPED_SPEC = cas.Spec(
    target="y",
    environment="id",
    numeric={
        "late_half": "coalesce(late // 2, -1)",
        "low": "narrow <= 0.3",
        "cents": "floor(price * 100)",
        "f": "flag",
        "h": "hour(instant)",
    },
    categorical={"n": "narrow", "p": "price", "w": "word", "d": "day"},
)
MANY_ROWS = "SELECT repeat('x', 1000) AS filler FROM generate_series(1, 200000)"


@pytest.fixture(autouse=True)
def _small_pages(monkeypatch):
    """Make a few rows take several pages."""
    monkeypatch.setattr(batches, "_PAGE_VALUES", 20)


@pytest.fixture(params=["uri", "psycopg", "adbc", "redshift", "uri without adbc"])
def postgres_source(request, server, postgres, monkeypatch):
    """Each way to reach PostgreSQL in turn."""
    if request.param == "uri without adbc":
        monkeypatch.setitem(sys.modules, "adbc_driver_postgresql.dbapi", None)
    if request.param == "psycopg":
        with contextlib.closing(psycopg.connect(server.uri())) as connection:
            yield connection
    elif request.param == "adbc":
        with contextlib.closing(adbc.connect(server.uri(), autocommit=True)) as connection:
            yield connection
    elif request.param == "redshift":
        yield server.uri().replace("postgresql:", "redshift:")
    else:
        yield server.uri()


def read_all(source, sql):
    with connect(source, None, needs_dialect=False) as warehouse, warehouse.stream(sql) as reader:
        return reader.read_all()


def scan_stream(spec, source, table):
    with connect(source, None, needs_dialect=False) as warehouse:
        relation = warehouse.find_relation(table, None)
        columns = ", ".join(map(warehouse.quote, relation.columns))
        with warehouse.stream(f"SELECT {columns} FROM {relation.sql}") as reader:
            return cas.scan(spec, reader)


def assert_typed_rows_arrive(source, tmp_path):
    """Compare a stream of the table `typed` with a Parquet file, and check an empty result."""
    pq.write_table(TYPED, tmp_path / "typed.parquet")
    streamed = scan_stream(TYPED_SPEC, source, "typed")
    assert_same(streamed, cas.scan(TYPED_SPEC, tmp_path / "typed.parquet"))
    empty = read_all(source, "SELECT y, word FROM typed WHERE y < 0")
    assert [name.lower() for name in empty.column_names] == ["y", "word"]
    assert len(empty) == 0
    return streamed


def sqlite_with(values):
    connection = sqlite3.connect(":memory:")
    connection.execute("CREATE TABLE t (x)")
    connection.executemany("INSERT INTO t VALUES (?)", [(value,) for value in values])
    return connection


class OtherDriver:
    """A DB-API connection of which nothing is known."""

    def __init__(self, connection):
        self.cursor = connection.cursor


def assert_duckdb_is_as_it_was(duck):
    zone = duck.fetch("SELECT current_setting('TimeZone') AS zone")
    assert zone.to_pydict() == {"zone": ["Asia/Kolkata"]}


def test_leaving_duckdb_early_frees_the_connection(duck):
    with connect(duck.connection, None) as warehouse:
        with warehouse.stream("SELECT * FROM range(1000000000000)") as reader:
            assert sum(len(reader.read_next_batch()) for _ in range(3)) > 0
        assert_duckdb_is_as_it_was(duck)


def test_duckdb(duck, tmp_path):
    duck.load("typed", TYPED)
    streamed = assert_typed_rows_arrive(duck.connection, tmp_path)
    assert_same(streamed, cas.scan(TYPED_SPEC, duck.connection, table="typed"))
    assert_duckdb_is_as_it_was(duck)


@pytest.mark.parametrize("price_type", ["numeric", "numeric(6, 2)"])
def test_postgres(postgres, postgres_source, price_type, tmp_path):
    postgres.load("typed", TYPED)
    postgres.connection.execute(f"ALTER TABLE typed ALTER price TYPE {price_type}")
    streamed = assert_typed_rows_arrive(postgres_source, tmp_path)
    assert_same(streamed, cas.scan(TYPED_SPEC, postgres.connection, table="typed"))


def test_postgres_numerics_and_uuids(postgres_source):
    key = uuid.UUID(int=5)
    table = read_all(
        postgres_source,
        f"SELECT '{key}'::uuid AS key, 'NaN'::numeric(5, 2) AS nan, 1e-30 AS tiny, "
        f"{10**35 + 1}::numeric AS wide, '2020-01-01 03:00'::timestamp AS wall",
    )
    wall = datetime.datetime(2020, 1, 1, 3)
    assert table.to_pylist() == [
        {"key": str(key), "nan": None, "tiny": 1e-30, "wide": 10**35 + 1, "wall": wall}
    ]


def test_what_adbc_would_misread(server):
    address = "SELECT '127.0.0.1'::inet AS address"
    assert read_all(server.uri(), address).to_pydict() == {"address": ["127.0.0.1"]}
    with adbc.connect(server.uri(), autocommit=True) as connection:
        with pytest.raises(cas.DataError, match="'address', of type inet"):
            read_all(connection, address)
        for type_name in ("date", "timestamptz"):
            with pytest.raises(cas.DataError, match="'until' has an infinite time"):
                read_all(connection, f"SELECT 'infinity'::{type_name} AS until")


def test_postgres_is_read_only_in_utc_and_scans_from_the_start(postgres, server):
    names = ("transaction_read_only", "TimeZone", "synchronize_seqscans")
    sql = "SELECT " + " || ' ' || ".join(f"current_setting('{name}')" for name in names) + " AS s"
    for source in (server.uri() + "&options=-cTimeZone%3DAsia/Tokyo", postgres.connection):
        assert read_all(source, sql).to_pydict() == {"s": ["on UTC off"]}
        with connect(source, None) as warehouse:
            assert warehouse.ask(sql).columns == {"s": ["on UTC off"]}
    assert postgres.connection.execute(sql).fetchone() == ("off Asia/Kolkata on",)


def test_a_uri_streams_by_copy(server):
    (statement,) = read_all(server.uri(), "SELECT current_query() AS q")["q"].to_pylist()
    assert statement.startswith("COPY")


def test_a_lost_connection_is_never_the_end_of_the_rows(postgres, postgres_source):
    sql = MANY_ROWS.replace("SELECT", "SELECT pg_backend_pid() AS pid, 1 AS y,")
    with connect(postgres_source, None) as warehouse, warehouse.stream(sql) as reader:
        pid = reader.read_next_batch()["pid"][0].as_py()
        postgres.connection.execute("SELECT pg_terminate_backend(%s)", [pid])
        with pytest.raises(cas.RetryLaterError, match="was lost"):
            cas.scan({"target": "y", "environment": "y"}, reader)
        with pytest.raises(cas.RetryLaterError):
            reader.read_next_batch()


def test_an_error_in_mid_stream(duck, postgres_source):
    failing = "SELECT CAST(CASE WHEN i < 130000 THEN '1' ELSE 'x' || i END AS int) AS y FROM "
    with pytest.raises(cas.DataError, match="could not run the query.*x1"):
        read_all(duck.connection, failing + "range(300000) AS t (i)")
    with pytest.raises(cas.DataError, match="could not run the query.*x130000"):
        read_all(postgres_source, failing + "generate_series(129900, 130000) AS i")


def count_running(postgres, marker):
    """Count the server's queries that hold some text, after a while for them to end."""
    sql = "SELECT count(*) FROM pg_stat_activity WHERE state = 'active' AND strpos(query, %s) > 0"
    for _ in range(100):
        (count,) = postgres.connection.execute(sql, [marker]).fetchone()
        if not count:
            break
        time.sleep(0.05)
    return count


def test_leaving_early_stops_the_query_and_frees_the_connection(postgres, postgres_source):
    with connect(postgres_source, None) as warehouse:
        with warehouse.stream(MANY_ROWS) as reader:
            reader.read_next_batch()
            with pytest.raises(cas.SpecError, match="still streams"):
                warehouse.ask("SELECT 1")
        assert count_running(postgres, "filler") == 0
        assert warehouse.ask("SELECT 1 AS one").columns == {"one": [1]}
        with pytest.raises(cas.SpecError, match="closed before"):
            reader.read_all()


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


def test_ctrl_c_cancels_a_scan_that_waits_for_the_server(postgres, postgres_source):
    # Through ADBC a batch has 16 MB, so the server stalls after the first one.
    sql = (
        "SELECT 1 AS y, repeat('x', 200000) AS filler, "
        "pg_sleep(CASE WHEN i = 120 THEN 600 ELSE 0 END)::text AS stall "
        "FROM generate_series(1, 130) AS i"
    )
    with connect(postgres_source, None) as warehouse:
        with warehouse.stream(sql) as reader, expecting_ctrl_c():
            cas.scan({"target": "y", "environment": "y"}, reader)
        assert count_running(postgres, "stall") == 0
        assert warehouse.ask("SELECT 1 AS one").columns == {"one": [1]}


def test_ctrl_c_stops_an_engine_in_this_process(duck, tmp_path):
    sqlite3.connect(tmp_path / "t.db").execute("CREATE TABLE t (x)").connection.close()
    endless = "WITH RECURSIVE r (i) AS (SELECT 1 UNION ALL SELECT i FROM r) SELECT sum(i) FROM r"
    for source in (duck.connection, tmp_path / "t.db"):
        with expecting_ctrl_c():
            read_all(source, endless)
    assert_duckdb_is_as_it_was(duck)


@pytest.mark.parametrize(
    ("values", "arrow_type", "expected"),
    [
        ([1] * 300 + [2.5], pa.float64(), None),
        ([1, 2.5], pa.float64(), None),
        ([None] * 300 + [2**60 + 1], pa.int64(), None),
        ([2**60, 0.5] * 30, pa.float64(), None),
        ([0.1] * 300 + [7, "NA"], pa.string(), ["0.1"] * 300 + ["7", "NA"]),
        ([None] * 300, pa.string(), None),
        ([], pa.null(), None),
    ],
)
def test_sqlite_columns_get_a_type_that_holds_all_their_values(values, arrow_type, expected):
    column = read_all(sqlite_with(values), "SELECT x FROM t")["x"]
    assert column.type == arrow_type
    assert column.to_pylist() == (expected or values)


@pytest.mark.parametrize(
    "values", [[1] * 30 + [2.5], [1.5] * 30 + ["2"], [1.5] * 30 + [2**60 + 1], [1] * 30 + [b"2"]]
)
def test_a_value_that_does_not_fit_its_column_is_refused(values):
    with pytest.raises(cas.DataError, match="The column 'x'.*does not fit"):
        read_all(OtherDriver(sqlite_with(values)), "SELECT x FROM t")


@pytest.mark.parametrize(("n_nulls", "expected"), [(50, 7), (500, "7")])
def test_a_column_that_starts_with_nulls(n_nulls, expected):
    table = read_all(OtherDriver(sqlite_with([None] * n_nulls + [7])), "SELECT x FROM t")
    assert table["x"].to_pylist() == [None] * n_nulls + [expected]


def test_sqlite_is_scanned_on_several_threads_although_it_refuses_them():
    values = [i % 7 for i in range(500)] + [0.5, "NA"]
    spec = cas.Spec(target="x", environment="x > 3")
    expected = cas.scan(spec, {"x": [*values[:-1], None]})
    assert_same(scan_stream(spec, sqlite_with(values), "t"), expected)


def test_an_sqlite_file_is_read_only_and_needs_fetch(tmp_path):
    path = tmp_path / "odd #1?.bin"
    with contextlib.closing(sqlite3.connect(path)) as connection:
        connection.executescript('CREATE TABLE "My t" AS SELECT 1 AS "a`b"')

    for source in (path, f"sqlite:///{path}"):
        with connect(source, None, needs_dialect=False) as warehouse:
            relation = warehouse.find_relation("main.My t", None)
            assert (relation.columns, relation.name) == (["a`b"], f"main.My t in {path}")
            answer = warehouse.ask(f"SELECT {warehouse.quote('a`b')} FROM {relation.sql}")
            assert answer.columns == {"a`b": [1]}
            with pytest.raises(cas.DataError, match="no such column"):
                warehouse.ask(f"SELECT {warehouse.quote('absent')} FROM {relation.sql}")
            with pytest.raises(cas.DataError, match="readonly"):
                warehouse.ask("CREATE TABLE other (x)")
            assert not warehouse.has_dialect
            with pytest.raises(cas.SpecError, match="fetch=True"):
                _ = warehouse.dialect
        with pytest.raises(cas.SpecError, match="--fetch"), connect(source, None):
            pass
    with pytest.raises(cas.DataError, match="no SQLite database"):
        read_all(f"sqlite:///{tmp_path}/absent.db", "SELECT 1")


@pytest.mark.parametrize(("module", "quoted"), [("pymysql", '`a"b`'), ("oracledb", '"a""b"')])
def test_names_are_quoted_for_the_driver(module, quoted):
    driver = type("Connection", (OtherDriver,), {"__module__": module})
    with connect(driver(sqlite_with([])), None, needs_dialect=False) as warehouse:
        assert warehouse.quote('a"b') == quoted
        assert warehouse.find_relation(None, "SELECT x FROM t;").columns == ["x"]


def test_a_warehouse_is_passed_on_and_left_open(server):
    with connect(server.uri(), None) as outer:
        with connect(outer, None) as inner:
            assert inner is outer
        assert outer.ask("SELECT 1 AS one").columns == {"one": [1]}


def test_batches_of_differing_widths_get_one_schema():
    def make_batch(number, price, moment):
        return pa.record_batch([number, price, moment], ["number", "price", "moment"])

    far = datetime.datetime(9999, 12, 31)
    parts = [
        make_batch(pa.array([1], pa.int8()), pa.nulls(1), pa.array([-1], pa.timestamp("ns"))),
        make_batch(pa.array([2**60 + 1]), pa.array([Decimal("0.5")]), pa.array([far])),
    ]
    columns = [
        ("number", types.BIGINT),
        ("price", types.decimal(6, 2)),
        ("moment", types.TIMESTAMP),
    ]
    assert pa.Table.from_batches(batches.unify_batches(parts, columns)).to_pydict() == {
        "number": [1, 2**60 + 1],
        "price": [None, Decimal("0.50")],
        "moment": [datetime.datetime(1969, 12, 31, 23, 59, 59, 999_999), far],
    }

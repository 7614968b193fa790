"""Streams from SQLite and from unknown drivers, where only the values tell a column's type."""

import contextlib
import sqlite3

import pyarrow as pa
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.warehouse.connections import connect
from tests.support import assert_same
from tests.warehouse.typed import read_all, scan_stream

pytestmark = pytest.mark.usefixtures("small_pages")


def load_column(values):
    """Return a connection to a database in memory, whose table t has these values in x."""
    connection = sqlite3.connect(":memory:")
    connection.execute("CREATE TABLE t (x)")
    connection.executemany("INSERT INTO t VALUES (?)", [(value,) for value in values])
    return connection


# SQLite's own driver


@pytest.mark.parametrize(
    ("values", "arrow_type"),
    [
        pytest.param([1] * 300 + [2.5], pa.float64(), id="a late fraction"),
        pytest.param([1, 2.5], pa.float64(), id="an early fraction"),
        pytest.param([None] * 300 + [2**60 + 1], pa.int64(), id="a late wide integer"),
        pytest.param([2**60, 0.5] * 30, pa.float64(), id="wide integers and fractions"),
        pytest.param([None] * 300, pa.string(), id="only nulls"),
        pytest.param([], pa.null(), id="no rows"),
    ],
)
def test_a_column_gets_a_type_that_holds_all_its_values(values, arrow_type):
    column = read_all(load_column(values), "SELECT x FROM t")["x"]
    assert column.type == arrow_type
    assert column.to_pylist() == values


def test_a_late_word_makes_a_column_text():
    column = read_all(load_column([0.1] * 300 + [7, "NA"]), "SELECT x FROM t")["x"]
    assert column.type == pa.string()
    assert column.to_pylist() == ["0.1"] * 300 + ["7", "NA"]


def test_a_connection_is_scanned_on_several_threads_although_it_refuses_them():
    numbers = [i % 7 for i in range(500)] + [0.5]
    spec = cas.Spec(target="x", environment="x > 3")
    streamed = scan_stream(spec, load_column([*numbers, "NA"]), "t")
    assert_same(streamed, cas.scan(spec, {"x": [*numbers, None]}))


# Files


@pytest.fixture
def path(tmp_path):
    """A database in which the file, the table and the column all have names that need quoting."""
    odd_path = tmp_path / "odd #1?.bin"
    with contextlib.closing(sqlite3.connect(odd_path)) as connection:
        connection.executescript('CREATE TABLE "My t" AS SELECT 1 AS "a`b"')
    return odd_path


@pytest.fixture(params=["path", "uri"])
def source(request, path):
    return path if request.param == "path" else f"sqlite:///{path}"


@pytest.fixture
def warehouse(source):
    with connect(source, None, needs_dialect=False) as opened:
        yield opened


def test_odd_names_are_found_and_quoted(warehouse, path):
    relation = warehouse.find_relation("main.My t", None)
    assert relation.columns == ["a`b"]
    assert relation.name == f"main.My t in {path}"
    answer = warehouse.ask(f"SELECT {warehouse.quote('a`b')} FROM {relation.sql}")
    assert answer.columns == {"a`b": [1]}


def test_an_absent_column_is_not_taken_for_text(warehouse):
    """SQLite does take it for text if it is in double quotes."""
    relation = warehouse.find_relation("main.My t", None)
    with pytest.raises(cas.DataError, match="no such column"):
        warehouse.ask(f"SELECT {warehouse.quote('absent')} FROM {relation.sql}")


def test_a_file_is_read_only(warehouse):
    with pytest.raises(cas.DataError, match="readonly"):
        warehouse.ask("CREATE TABLE other (x)")


def test_a_file_has_no_dialect(warehouse):
    assert not warehouse.has_dialect
    with pytest.raises(cas.SpecError, match="fetch=True"):
        _ = warehouse.dialect


def test_a_file_is_refused_where_a_dialect_is_needed(source):
    with pytest.raises(cas.SpecError, match="--fetch"), connect(source, None):
        pass


def test_an_absent_file_is_refused(tmp_path):
    with pytest.raises(cas.DataError, match="no SQLite database"):
        read_all(f"sqlite:///{tmp_path}/absent.db", "SELECT 1")


# Other drivers


class OtherDriver:
    """A DB-API connection of which nothing is known.

    A driver is recognised by words in its module's name, so this file must not be named after one.
    """

    def __init__(self, connection):
        self.cursor = connection.cursor


@pytest.mark.parametrize(
    ("early", "late"),
    [(1, 2.5), (1.5, "2"), (1.5, 2**60 + 1), (1, b"2")],
    ids=["fraction", "text", "wide integer", "bytes"],
)
def test_a_value_that_does_not_fit_its_column_is_refused(early, late):
    connection = load_column([early] * 30 + [late])
    with pytest.raises(cas.DataError, match="The column 'x'.*does not fit"):
        read_all(OtherDriver(connection), "SELECT x FROM t")


@pytest.mark.parametrize(("n_nulls", "expected"), [(50, 7), (500, "7")])
def test_a_column_is_text_only_if_it_starts_with_very_many_nulls(n_nulls, expected):
    nulls = [None] * n_nulls
    table = read_all(OtherDriver(load_column([*nulls, 7])), "SELECT x FROM t")
    assert table["x"].to_pylist() == [*nulls, expected]


@pytest.mark.parametrize(("module", "quoted"), [("pymysql", '`a"b`'), ("oracledb", '"a""b"')])
def test_names_are_quoted_for_the_driver(module, quoted):
    driver = type("Connection", (OtherDriver,), {"__module__": module})
    with connect(driver(load_column([])), None, needs_dialect=False) as warehouse:
        assert warehouse.quote('a"b') == quoted
        assert warehouse.find_relation(None, "SELECT x FROM t;").columns == ["x"]

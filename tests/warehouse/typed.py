"""A table with a column of each type, and ways to stream it from a database."""

import datetime
import functools
import tempfile
from decimal import Decimal
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

import cvar_anchor_scale as cas
from cvar_anchor_scale.warehouse.connections import connect
from tests.support import assert_same

_N_ROWS = 60
_START = datetime.datetime(2020, 10, 24, 20, 30)
_DAYS = [_START.date() + datetime.timedelta(days=i) for i in range(5)]
_HOURS = [_START + datetime.timedelta(hours=i) for i in range(_N_ROWS)]

TYPED = pa.table(
    {
        "y": [i / 7 for i in range(_N_ROWS)],
        "id": [2**60, 2**60 + 1, 2**60 + 2] * 20,  # which are the same as doubles
        "late": [None] * 40 + list(range(20)),  # whose first rows do not show its type
        "narrow": pa.array([0.1, 0.3, 0.7] * 20, pa.float32()),
        "price": [Decimal("0.10"), Decimal("0.29"), Decimal("19.99"), Decimal("7.00")] * 15,
        "flag": [True, False] * 30,
        "word": ["u", "v", "007", "Ä"] * 15,
        "day": _DAYS * 12,
        "instant": pa.array(_HOURS, pa.timestamp("us", "UTC")),
    }
)
# Its statistics change if a column arrives with another type.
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


def read_all(source, sql):
    """Stream a query's whole result into an Arrow table."""
    with connect(source, None, needs_dialect=False) as warehouse, warehouse.stream(sql) as reader:
        return reader.read_all()


def scan_stream(spec, source, table):
    """Stream all columns of a database's table, and scan them here."""
    with connect(source, None, needs_dialect=False) as warehouse:
        relation = warehouse.find_relation(table, None)
        columns = ", ".join(map(warehouse.quote, relation.columns))
        with warehouse.stream(f"SELECT {columns} FROM {relation.sql}") as reader:
            return cas.scan(spec, reader)


@functools.cache
def scan_typed_file():
    """Return the statistics of `TYPED` as a Parquet file."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "typed.parquet")
        pq.write_table(TYPED, path)
        return cas.scan(TYPED_SPEC, path)


def assert_typed_rows_arrive(source, expected=None):
    """Assert that the table `typed` streams with its types, and with its names if no row is left.

    Returns the stream's statistics. By default they must be those of `scan_typed_file`.
    """
    if expected is None:
        expected = scan_typed_file()
    streamed = scan_stream(TYPED_SPEC, source, "typed")
    assert_same(streamed, expected)

    empty = read_all(source, "SELECT y, word FROM typed WHERE y < 0")
    assert [name.lower() for name in empty.column_names] == ["y", "word"]
    assert len(empty) == 0
    return streamed

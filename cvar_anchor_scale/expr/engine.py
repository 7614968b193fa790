"""Runs SQL in private DuckDB connections, which can see Arrow data and nothing else.

`types` asks these connections for the type of an operation, `expressions` for the values that the
interpreter cannot compute, and `warehouse` for constants. A spec may come from a stranger's model
file, so a connection can reach neither files nor the network.

DuckDB and Arrow are imported within the functions, so that reading a spec does not load them.
"""

from __future__ import annotations

import functools
import os
import threading
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import duckdb
    import pyarrow as pa

_RESULT_BATCH_ROWS = 1 << 20
_MOST_PREPARED_STATEMENTS = 64  # for each connection

_lock = threading.Lock()
# By process ID, because a forked child must not use its parent's connections.
_idle_connections: dict[int, list[duckdb.DuckDBPyConnection]] = {}
# The name of each statement that a connection has prepared, by its SQL.
_statement_names: weakref.WeakKeyDictionary[duckdb.DuckDBPyConnection, dict[str, str]] = (
    weakref.WeakKeyDictionary()
)


class QueryError(Exception):
    """DuckDB could not compute an expression. The message is DuckDB's."""


def _connect() -> duckdb.DuckDBPyConnection:
    import duckdb

    duck = duckdb.connect(
        config={
            "threads": 1,
            "enable_external_access": False,
            "autoinstall_known_extensions": False,
            "autoload_known_extensions": False,
        }
    )
    duck.execute(
        "SET TimeZone = 'UTC'; SET Calendar = 'gregorian'; SET max_streaming_buffer_size = '2MB'"
    )
    return duck


@contextmanager
def connection() -> Iterator[duckdb.DuckDBPyConnection]:
    """Lend a connection that no other thread is using.

    Opening one takes 30 ms, so it is kept for the next caller. After an error it is closed instead.
    """
    with _lock:
        idle = _idle_connections.setdefault(os.getpid(), [])
        duck = idle.pop() if idle else None
    if duck is None:
        duck = _connect()

    try:
        yield duck
    except BaseException:
        duck.close()
        raise
    idle.append(duck)


@contextmanager
def _translate_errors() -> Iterator[None]:
    """Turn the errors of DuckDB and Arrow into `MemoryError` or `QueryError`."""
    import duckdb
    import pyarrow as pa

    try:
        yield
    except (duckdb.OutOfMemoryException, pa.ArrowMemoryError) as error:
        raise MemoryError(str(error)) from error
    except (duckdb.Error, pa.ArrowException, OSError) as error:
        raise QueryError(str(error)) from error


class _ArrowStream:
    """Hides a reader behind Arrow's C interface.

    DuckDB then pulls the batches on the calling thread, without going through `pyarrow.dataset`.
    """

    def __init__(self, reader: pa.RecordBatchReader) -> None:
        self._reader = reader

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self._reader.__arrow_c_stream__()

    def __arrow_c_schema__(self) -> object:
        return self._reader.schema.__arrow_c_schema__()


def run_query(sql: str, table: pa.Table | pa.RecordBatch) -> pa.Table:
    """Run a query on an Arrow table or batch, which the SQL refers to as `rows`."""
    import pyarrow as pa

    batches = table.to_batches() if isinstance(table, pa.Table) else [table]
    with _translate_errors(), connection() as duck:
        reader = pa.RecordBatchReader.from_batches(table.schema, batches)
        duck.register("rows", _ArrowStream(reader))
        result = duck.sql(sql).to_arrow_reader(_RESULT_BATCH_ROWS).read_all()
        duck.unregister("rows")
        return result


def run_prepared(sql: str, literals: Sequence[str]) -> tuple[object, ...]:
    """Return the one row of a query, whose parameters $1, $2, ... are given as SQL literals.

    A connection plans the query only once. A short one then takes a third of the time that it
    does with the parameters of DuckDB's Python interface, and a twentieth of `run_query`'s.
    """
    arguments = f"({', '.join(literals)})" if literals else ""
    with _translate_errors(), connection() as duck:
        return duck.execute(f"EXECUTE {_prepare(duck, sql)}{arguments}").fetchall()[0]


def _prepare(duck: duckdb.DuckDBPyConnection, sql: str) -> str:
    """Return the name under which a connection has prepared a query."""
    names = _statement_names.setdefault(duck, {})
    if sql not in names:
        if len(names) >= _MOST_PREPARED_STATEMENTS:
            names.clear()  # Their names are used again, which replaces the statements.
        name = f"statement_{len(names)}"
        duck.execute(f"PREPARE {name} AS {sql}")
        names[sql] = name
    return names[sql]


@functools.lru_cache(maxsize=4096)
def compute_constant(expression: str) -> Any:
    """Compute SQL that reads no column. The result is a Python value of whatever type it has."""
    with _translate_errors(), connection() as duck:
        rows = duck.execute(f"SELECT {expression}").fetchall()
        return rows[0][0]

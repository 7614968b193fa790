"""A private DuckDB connection for each thread, which can see Arrow data and nothing else."""

from __future__ import annotations

import functools
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_SETTINGS: dict[str, Any] = {
    "threads": 1,
    "enable_external_access": False,
    "autoinstall_known_extensions": False,
    "autoload_known_extensions": False,
}
_lock = threading.Lock()
_idle: dict[int, list[Any]] = {}


def _connect() -> Any:
    import duckdb

    connection = duckdb.connect(config=_SETTINGS)
    connection.execute(
        "SET TimeZone = 'UTC'; SET Calendar = 'gregorian'; SET max_streaming_buffer_size = '2MB'"
    )
    return connection


@contextmanager
def connection() -> Iterator[Any]:
    """A connection for the caller alone. Opening one takes 30 ms, so they are kept for the next caller."""
    with _lock:
        idle = _idle.setdefault(os.getpid(), [])
        taken = idle.pop() if idle else None
    taken = taken or _connect()
    try:
        yield taken
    except BaseException:
        taken.close()
        raise
    idle.append(taken)


class Stream:
    """An Arrow stream that DuckDB pulls on the calling thread, without going through pyarrow.dataset."""

    def __init__(self, reader: Any) -> None:
        self._reader = reader

    def __arrow_c_stream__(self, requested_schema: object = None) -> Any:
        return self._reader.__arrow_c_stream__()

    def __arrow_c_schema__(self) -> Any:
        return self._reader.schema.__arrow_c_schema__()


class QueryError(Exception):
    """DuckDB could not compute an expression. The message is its own."""


@contextmanager
def _asking() -> Iterator[Any]:
    import duckdb
    import pyarrow as pa

    try:
        with connection() as duck:
            yield duck
    except (duckdb.OutOfMemoryException, pa.ArrowMemoryError) as error:
        raise MemoryError(str(error)) from error
    except (duckdb.Error, pa.ArrowException, OSError) as error:
        raise QueryError(str(error)) from error


def query(sql: str, table: Any) -> Any:
    """The result of a query that calls an Arrow table or batch `rows`."""
    import pyarrow as pa

    batches = table.to_batches() if isinstance(table, pa.Table) else [table]
    with _asking() as duck:
        duck.register("rows", Stream(pa.RecordBatchReader.from_batches(table.schema, batches)))
        result = duck.sql(sql).to_arrow_reader(1 << 20).read_all()
        duck.unregister("rows")
        return result


@functools.lru_cache(maxsize=4096)
def constant(expression: str) -> Any:
    """The value of SQL that reads no column."""
    with _asking() as duck:
        return duck.execute(f"SELECT {expression}").fetchall()[0][0]

"""Opens a warehouse or wraps the caller's connection, and runs read-only queries there.

This is all that the package `scanning` sees of the drivers. It picks an adapter from `drivers` and
a dialect from `dialects`, and has `failures` word whatever goes wrong.
"""

from __future__ import annotations

import itertools
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress

import pyarrow as pa

from cvar_anchor_scale.errors import DataError, SpecError
from cvar_anchor_scale.resources import parse_size
from cvar_anchor_scale.storage.secrets import is_uri, redact
from cvar_anchor_scale.warehouse.adapters import Adapter, Answer, Connection
from cvar_anchor_scale.warehouse.dialect import Dialect
from cvar_anchor_scale.warehouse.dialects import DIALECTS, dialect_named
from cvar_anchor_scale.warehouse.drivers.adbc import Adbc
from cvar_anchor_scale.warehouse.drivers.bigquery import BigQuery
from cvar_anchor_scale.warehouse.drivers.clickhouse import ClickHouse
from cvar_anchor_scale.warehouse.drivers.databricks import Databricks
from cvar_anchor_scale.warehouse.drivers.duckdb import DuckDB
from cvar_anchor_scale.warehouse.drivers.postgres import Postgres, Redshift
from cvar_anchor_scale.warehouse.drivers.snowflake import Snowflake
from cvar_anchor_scale.warehouse.drivers.spark import Spark
from cvar_anchor_scale.warehouse.drivers.sqlite import SQLite, is_sqlite_file
from cvar_anchor_scale.warehouse.drivers.trino import Trino
from cvar_anchor_scale.warehouse.failures import translate_error
from cvar_anchor_scale.warehouse.relation import Relation, spellings
from cvar_anchor_scale.warehouse.streams import BatchStream

_ADAPTERS: tuple[type[Adapter], ...] = (
    DuckDB,
    Postgres,
    Redshift,
    Spark,
    BigQuery,
    ClickHouse,
    Databricks,
    Snowflake,
    Trino,
    SQLite,
)
# For drivers whose name does not hold that of their dialect.
_DIALECT_BY_DRIVER_WORD = {
    "psycopg": "postgres",
    "pg8000": "postgres",
    "chdb": "clickhouse",
    "pyspark": "spark",
    "databricks": "spark",
}


def _describe_driver(connection: Connection) -> str:
    """Return the names that say what a connection talks to, in lower case."""
    names = [f"{base.__module__}.{base.__name__}" for base in type(connection).__mro__]
    if hasattr(connection, "adbc_get_info"):
        names.append(str(connection.adbc_get_info().get("vendor_name")))
    return " ".join(names).lower()


def _find_adapter_for_connection(connection: Connection, driver: str) -> type[Adapter]:
    for adapter in _ADAPTERS:
        if adapter.driver_word and adapter.driver_word in driver:
            return adapter
    if hasattr(connection, "adbc_get_info"):
        return Adbc
    if hasattr(connection, "cursor"):
        return Adapter
    raise SpecError(
        f"table and query need a connection or a SparkSession, not a {type(connection).__name__}."
    )


def _find_adapter_for_uri(uri: str, dialect: str | None) -> type[Adapter]:
    if not is_uri(uri):
        # DuckDB has an extension for SQLite's files, so a dialect that is named asks for DuckDB.
        return SQLite if not dialect and is_sqlite_file(uri) else DuckDB
    scheme = re.split(r"[:+]", uri)[0]
    for adapter in _ADAPTERS:
        if scheme in adapter.schemes:
            return adapter
    schemes = ", ".join(f"{adapter.schemes[0]}://" for adapter in _ADAPTERS)
    raise SpecError(
        f"There is no driver for {scheme}://. Use {schemes}; pass any other connection to scan() "
        "in Python, or use `cvar-anchor sql` and `cvar-anchor import`."
    )


def _guess_dialect(driver: str) -> str | None:
    dialect_by_word = {name: name for name in DIALECTS} | _DIALECT_BY_DRIVER_WORD
    return next((name for word, name in dialect_by_word.items() if word in driver), None)


class Warehouse:
    """An open connection, which runs one query at a time.

    Args:
        connection: The driver's connection, client or session.
        dialect: The name of the engine's SQL. By default the driver tells it, if it can.
        uri: What the connection was opened from, if anything. No message holds its secrets.

    Attributes:
        connection: As given.
        driver: The lower-case paths of the connection's class and base classes.
        adapter: What talks to the driver.
        name: What messages call the warehouse.
    """

    def __init__(self, connection: Connection, dialect: str | None, uri: str = "") -> None:
        self.connection = connection
        self.driver = _describe_driver(connection)
        adapter = _find_adapter_for_connection(connection, self.driver)
        dialect = dialect or adapter.detect_dialect(connection, uri) or _guess_dialect(self.driver)
        self._dialect = dialect_named(dialect) if dialect else None
        self.adapter = adapter.for_dialect(self._dialect)(connection, self._dialect, uri)

        package = type(connection).__module__.partition(".")[0]
        self.name = redact(uri) or (self._dialect.name if self._dialect else package)
        self._uri = uri
        self._naming = self.adapter.choose_naming(self.driver)
        self._stream: BatchStream | None = None
        self._is_capped = False

    @property
    def has_dialect(self) -> bool:
        """Whether the engine's SQL is known. If not, rows can still be fetched."""
        return self._dialect is not None

    @property
    def dialect(self) -> Dialect:
        """The engine's SQL. Raises `SpecError` if it is not known."""
        return self.require_dialect()

    def require_dialect(self) -> Dialect:
        """Return the dialect, or say how to do without one."""
        if self._dialect is None:
            raise SpecError(
                f"Cannot tell which engine's SQL to write for {self.name}. Give fetch=True "
                "(--fetch) to read its rows and sum them here, or give dialect=, one of "
                f"{', '.join(DIALECTS)}."
            )
        return self._dialect

    def quote(self, name: str) -> str:
        """Write a column's name as SQL, with or without a dialect."""
        return self._naming.quote(name)

    def limit_billing(self, most_bytes: int) -> None:
        """Cap the bytes billed for all further queries together. A cap that is set stays."""
        if not self._is_capped:
            self.adapter.limit_billing(most_bytes)
            self._is_capped = True

    def ask(self, sql: str) -> Answer:
        """Run one SELECT, and return its whole result."""
        self._check_idle()
        with self._translating_errors():
            return self.adapter.fetch(sql)

    @contextmanager
    def stream(self, sql: str) -> Iterator[pa.RecordBatchReader]:
        """Run one SELECT, and yield a reader of its rows that holds only a few batches at a time.

        Read it on this thread, as a scan does: some connections, such as those of sqlite3, refuse
        any other. Leaving the context before the last row stops the query.
        """
        self._check_idle()
        self._stream = BatchStream(self.adapter.read_batches(sql), self._translating_errors)
        with closing(self._stream) as batches:
            first_batch = next(batches)
            yield pa.RecordBatchReader.from_batches(
                first_batch.schema, itertools.chain([first_batch], batches)
            )

    def bytes_billed(self, sql: str) -> int | None:
        """Return what a SELECT would be billed for, where the engine says so without running it."""
        with self._translating_errors():
            return self.adapter.bytes_billed(sql)

    def find_relation(self, table: str | None, query: str | None) -> Relation:
        """Find the first spelling of a table or query that the warehouse accepts, and its columns.

        If it accepts none, raise the error for the first, which is the likeliest to be meant.
        """
        # Not every engine knows LIMIT, or AS before a table's alias.
        ending = "AS cas_source LIMIT 0" if self.has_dialect else "cas_source WHERE 1 = 0"
        failures = []
        for spelling in spellings(table, query, self._naming):
            try:
                header = self.ask(f"SELECT * FROM {spelling} {ending}")
            except DataError as error:
                failures.append(error)
                continue
            return Relation(
                sql=spelling,
                name=f"{table or 'a query'} in {self.name}",
                columns=list(header.columns) or None,
                types=header.types,
            )
        raise failures[0]

    def _check_idle(self) -> None:
        # With some drivers, a second query would silently end the first one's result.
        if self._stream and self._stream.is_running:
            raise SpecError(f"{self.name} cannot run a query while it still streams another.")

    @contextmanager
    def _translating_errors(self) -> Iterator[None]:
        try:
            yield
        except KeyboardInterrupt:
            self.adapter.cancel()
            raise
        except MemoryError:
            raise
        except Exception as error:
            # Some drivers catch Ctrl-C and raise an error of their own.
            cause = error.__cause__ or error.__context__
            if isinstance(cause, KeyboardInterrupt):
                self.adapter.cancel()
                raise cause from None
            raise translate_error(error, self._uri or self.name, type(self.adapter)) from None


@contextmanager
def _open(uri: str, dialect: str | None) -> Iterator[Warehouse]:
    adapter = _find_adapter_for_uri(uri, dialect)
    try:
        uri = adapter.resolve_uri(uri)
        connection = adapter.open(uri)
    except Exception as error:
        raise translate_error(error, uri, adapter) from None
    try:
        yield Warehouse(connection, dialect, uri)
    finally:
        with suppress(Exception):  # The work is done, or has an error of its own.
            adapter.close(connection)


def _parse_billing_cap(size: str | int) -> int:
    try:
        return parse_size(size)
    except SpecError:
        raise SpecError(
            f"max_bytes_billed must be a size above 0, such as 100GB, not {size!r}."
        ) from None


@contextmanager
def connect(
    source: object,
    dialect: str | None,
    *,
    needs_dialect: bool = True,
    max_bytes_billed: str | int | None = None,
) -> Iterator[Warehouse]:
    """Yield a `Warehouse`, and afterwards close whatever was opened for it.

    Args:
        source: A URI or the path of a DuckDB or SQLite file, which is opened for reading. Or the
            caller's connection. Or a `Warehouse`, which keeps what is left of its allowance.
        dialect: The name of the engine's SQL, where the source does not show it.
        needs_dialect: Whether to refuse an engine whose SQL is not known.
        max_bytes_billed: A cap for all queries together, such as "100GB".
    """
    with ExitStack() as stack:
        if isinstance(source, Warehouse):
            warehouse = source
        elif isinstance(source, str | os.PathLike):
            warehouse = stack.enter_context(_open(os.fspath(source), dialect))
        else:
            warehouse = Warehouse(source, dialect)

        if needs_dialect:
            warehouse.require_dialect()
        if max_bytes_billed is not None:
            warehouse.limit_billing(_parse_billing_cap(max_bytes_billed))
        yield warehouse

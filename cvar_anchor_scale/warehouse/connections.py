"""Opens a warehouse or wraps the user's connection, runs read-only queries there, and words the errors."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from cvar_anchor_scale.errors import DataError, Error, RetryLaterError, SpecError
from cvar_anchor_scale.storage.secrets import is_uri, redact, scrub
from cvar_anchor_scale.warehouse.adapters import Adapter, Answer, DuckDB, Postgres, Redshift, Spark
from cvar_anchor_scale.warehouse.dialect import Dialect
from cvar_anchor_scale.warehouse.dialects import DIALECTS, dialect_named
from cvar_anchor_scale.warehouse.vendors import BigQuery, ClickHouse, Databricks, Snowflake, Trino

_ADAPTERS = (DuckDB, Postgres, Redshift, Spark, BigQuery, ClickHouse, Databricks, Snowflake, Trino)
_DRIVERS = {
    "psycopg": "postgres",
    "pg8000": "postgres",
    "chdb": "clickhouse",
    "pyspark": "spark",
    "databricks": "spark",
}
_LOST = re.compile(
    r"(?i)connection (is |was )?(refused|reset|closed|lost|failed|bad|timeout)|closed the connection|could not connect|"
    r"terminating connection|timeout expired|broken pipe|eof detected|"
    r"could not set lock|too many (clients|connections)|"
    r"system is (starting|shutting)|could not translate host|failed to resolve|consuming input failed"
)
_REFUSED = re.compile(
    r"(?i)authentication failed|no password|pg_hba|(database|role) \S+ does not exist|incorrect username or password|"
    r"default credentials were not found|invalid access token|"
    r"unauthenticated|\b401\b.{0,20}(unauthori[sz]ed|credentials)"
)


def _driver_of(connection: Any) -> str:
    """The names that say what a connection talks to."""
    words = " ".join(f"{kind.__module__}.{kind.__name__}" for kind in type(connection).__mro__)
    if hasattr(connection, "adbc_get_info"):
        words += f" {connection.adbc_get_info().get('vendor_name')}"
    return words.lower()


class Warehouse:
    """An open connection. `secret` is the URI that it was opened from, whose secrets no message may hold."""

    def __init__(self, connection: Any, dialect: str | None, secret: str = "") -> None:
        self.connection, self._secret, self.driver = connection, secret, _driver_of(connection)
        kind = next((own for own in _ADAPTERS if own.driver and own.driver in self.driver), Adapter)
        if kind is Adapter and not hasattr(connection, "cursor"):
            raise SpecError(
                f"table and query need a connection or a SparkSession, not a {type(connection).__name__}."
            )
        names = {name: name for name in DIALECTS} | _DRIVERS
        dialect = (
            dialect
            or kind.dialect_of(connection)
            or next((own for word, own in names.items() if word in self.driver), None)
        )
        if not dialect:
            raise SpecError(
                f"Cannot tell which engine this connection is to. Give dialect=, one of {', '.join(DIALECTS)}."
            )
        self.dialect: Dialect = dialect_named(dialect)
        self.adapter = kind(connection, self.dialect)
        self.name = redact(secret) or self.dialect.name

    @contextmanager
    def _asking(self) -> Iterator[None]:
        try:
            yield
        except KeyboardInterrupt:
            self.adapter.cancel()
            raise
        except Exception as error:
            if isinstance(error.__cause__ or error.__context__, KeyboardInterrupt):
                self.adapter.cancel()
                raise (error.__cause__ or error.__context__ or error) from None
            raise failure(error, self._secret or self.name, type(self.adapter)) from None

    def ask(self, sql: str) -> Answer:
        """Run one SELECT."""
        with self._asking():
            return self.adapter.fetch(sql)

    def bytes_billed(self, sql: str) -> int | None:
        """What a SELECT would be billed for, where the engine says so without running it."""
        with self._asking():
            return self.adapter.bytes_billed(sql)


def failure(error: Exception, uri: str, adapter: type[Adapter]) -> Error:
    """Our error for a driver's."""
    if isinstance(error, Error):
        return error
    text = " ".join(
        re.split(r"\nLINE \d+:|\n== SQL|\nJVM stacktrace|Stack trace:", scrub(error, uri))[
            0
        ].split()
    )[:600]
    state = str(getattr(error, "sqlstate", "") or getattr(error, "pgcode", "") or "")
    if _REFUSED.search(text) or state.startswith("28"):
        return SpecError(f"{redact(uri)} refused the login: {text} Check {adapter.credentials}.")
    if isinstance(error, ConnectionError) or state.startswith(("08", "57P")) or _LOST.search(text):
        return RetryLaterError(f"The connection to {redact(uri)} failed or was lost: {text}")
    # 40001 is a conflict, as when a replica must apply changes to rows that the query still needs.
    if state in ("40001", "40P01") or re.search(adapter.passing, f"{type(error).__name__}: {text}"):
        return RetryLaterError(f"{redact(uri)} could not run the query for now: {text}")
    return DataError(f"{redact(uri)} could not run the query: {text}")


@contextmanager
def connect(source: Any, dialect: str | None) -> Iterator[Warehouse]:
    """Open a URI or DuckDB file for reading, or wrap the caller's connection, which is left open."""
    if not isinstance(source, str | os.PathLike):
        yield Warehouse(source, dialect)
        return
    uri = os.fspath(source)
    scheme = re.split(r"[:+]", uri)[0] if is_uri(uri) else "duckdb"
    if not (kind := next((own for own in _ADAPTERS if scheme in own.schemes), None)):
        schemes = ", ".join(f"{own.schemes[0]}://" for own in _ADAPTERS)
        raise SpecError(
            f"There is no driver for {scheme}://. Use {schemes}; pass any other connection to scan() in Python, or use "
            "`cvar-anchor sql` and `cvar-anchor import`."
        )
    try:
        connection = kind.open(uri := kind.settled(uri))
    except Exception as error:
        raise failure(error, uri, kind) from None
    try:
        yield Warehouse(connection, dialect or (kind.schemes[0] if kind is Redshift else None), uri)
    finally:
        with suppress(Exception):  # the work is done, or has its own error
            kind.close(connection)

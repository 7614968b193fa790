"""How to open, query and cancel on each kind of connection. The cloud vendors' are in `vendors`."""

from __future__ import annotations

import os
import re
import uuid
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from typing import Any, ClassVar

from cvar_anchor_scale.errors import DataError, SpecError, import_extra
from cvar_anchor_scale.expr.types import Type
from cvar_anchor_scale.storage.secrets import redact
from cvar_anchor_scale.warehouse.columns import arrow_type, described_type
from cvar_anchor_scale.warehouse.dialect import Dialect


@dataclass(frozen=True)
class Answer:
    """A query's result."""

    columns: dict[str, Sequence[Any]]
    types: dict[str, Type]

    @classmethod
    def of_arrow(cls, table: Any) -> Answer:
        """From an Arrow table."""
        columns = {
            name: column.to_pylist()
            for name, column in zip(table.column_names, table.columns, strict=True)
        }
        return cls(columns, {field.name: arrow_type(field) for field in table.schema})

    @classmethod
    def of_rows(
        cls, rows: Sequence[Sequence[Any]], described: Sequence[Sequence[Any]], dialect: Dialect
    ) -> Answer:
        """From rows and a DB-API description."""
        columns: dict[str, Sequence[Any]] = {
            own[0]: [row[i] for row in rows] for i, own in enumerate(described)
        }
        return cls(columns, {own[0]: described_type(own, dialect) for own in described})


class Adapter:
    """Any DB-API or ADBC connection. A subclass says only what differs."""

    schemes: ClassVar[tuple[str, ...]] = ()
    driver: ClassVar[str] = ""  # in the lower-case path of the connection's class
    credentials: ClassVar[str] = "the user and the password"
    passing: ClassVar[str] = r"(?!)"  # matches "ErrorClass: message" if a later try may work

    def __init__(self, connection: Any, dialect: Dialect) -> None:
        self.connection, self.dialect = connection, dialect
        self._cursor: Any = None

    @classmethod
    def settled(cls, uri: str) -> str:
        """The URI as messages and the store are to know it."""
        return uri

    @classmethod
    def open(cls, uri: str) -> Any:
        """A connection."""
        raise NotImplementedError

    @classmethod
    def close(cls, connection: Any) -> None:
        """End a connection that `open` made."""
        connection.close()

    @classmethod
    def dialect_of(cls, connection: Any) -> str | None:
        """The dialect, where the driver's name does not give it."""
        return None

    def fetch(self, sql: str) -> Answer:
        """Run one SELECT."""
        with closing(self.connection.cursor()) as self._cursor:
            try:
                self._execute(sql)
                if hasattr(self._cursor, "adbc_cancel"):
                    return Answer.of_arrow(self._cursor.fetch_arrow_table())
                rows = [
                    tuple(row.values()) if isinstance(row, dict) else row
                    for row in self._cursor.fetchall()
                ]
            except KeyboardInterrupt:
                self.cancel()  # before the cursor is closed, which may wait for the query
                raise
            return Answer.of_rows(rows, list(self._cursor.description or ()), self.dialect)

    def _execute(self, sql: str) -> None:
        self._cursor.execute(sql)

    def cancel(self) -> None:
        """Stop the running query, if that can be done."""
        with suppress(Exception):
            self._cancel()

    def _cancel(self) -> None:
        for owner, method in (
            (self._cursor, "adbc_cancel"),
            (self._cursor, "cancel"),
            (self.connection, "cancel"),
        ):
            with suppress(Exception):
                getattr(owner, method)()

    def address(self) -> list[Any]:
        """What the connection itself knows of where a table's name leads."""
        return []

    def bytes_billed(self, sql: str) -> int | None:
        """What a query would be billed for, if the engine can say."""
        return None

    def limit_billing(self, most: int) -> None:
        """Refuse any query that would take the billed bytes of all together past a limit."""
        raise SpecError(
            f"Only BigQuery's own client can cap the bytes billed, and this is {self.dialect.name}."
        )


class DuckDB(Adapter):
    """A DuckDB file or connection."""

    schemes, driver = ("duckdb",), "duckdbpyconnection"

    @classmethod
    def settled(cls, uri: str) -> str:
        path = uri.removeprefix("duckdb://")
        if not (
            path := next((own for own in (path, path.removeprefix("/")) if os.path.isfile(own)), "")
        ):
            raise DataError(
                f"There is no DuckDB database at {redact(uri)}. Give its path, or a warehouse's URI."
            )
        return os.path.realpath(path)

    @classmethod
    def open(cls, uri: str) -> Any:
        import duckdb

        return duckdb.connect(uri, read_only=True)

    def fetch(self, sql: str) -> Answer:
        connection = self.connection  # not a cursor, which would not see temporary tables
        zone = connection.execute("SELECT current_setting('TimeZone')").fetchall()[0][0]
        connection.execute("SET TimeZone = 'UTC'")
        try:
            return Answer.of_arrow(connection.sql(sql).to_arrow_reader().read_all())
        except KeyboardInterrupt:
            connection.interrupt()
            raise
        finally:
            with suppress(Exception):
                connection.execute(f"SET TimeZone = {self.dialect.literal(zone)}")


class Postgres(Adapter):
    """psycopg, to PostgreSQL or to Redshift."""

    schemes: ClassVar[tuple[str, ...]] = ("postgresql", "postgres")
    driver, credentials = "psycopg.connection", "the user and database, and set PGPASSWORD"

    @classmethod
    def open(cls, uri: str, **options: Any) -> Any:
        if "connect_timeout" not in uri and "PGCONNECT_TIMEOUT" not in os.environ:
            options["connect_timeout"] = 20
        # Redshift calls its encoding UNICODE, which psycopg does not know.
        options |= {"application_name": "cvar-anchor", "client_encoding": "utf8"}
        return import_extra("psycopg", "warehouse").connect(
            "postgresql:" + uri.partition(":")[2], **options
        )

    @classmethod
    def dialect_of(cls, connection: Any) -> str | None:
        return (
            "redshift" if connection.info.server_version // 100 == 800 else "postgres"
        )  # it says that it is 8.0.2

    def fetch(self, sql: str) -> Answer:
        with self._read_only():
            return super().fetch(sql)

    @contextmanager
    def _read_only(self) -> Iterator[None]:
        """A transaction or savepoint that cannot write and leaves the session as it was."""
        if self.dialect.name != "postgres":  # Redshift has neither savepoints nor these settings
            yield
            return
        with self.connection.transaction(force_rollback=True):
            # Compiling hundreds of sums takes longer than running them, and the planner, which expects far more groups
            # than there are, would sort the rows where a hash table is faster.
            self.connection.execute(
                "SET TRANSACTION READ ONLY; SET LOCAL TimeZone = 'UTC'; SET LOCAL extra_float_digits = 3; "
                "SET LOCAL jit = off; SET LOCAL enable_sort = off; SELECT set_config('work_mem', '128MB', true) "
                "WHERE pg_size_bytes(current_setting('work_mem')) < pg_size_bytes('128MB')"
            )
            yield

    def _execute(self, sql: str) -> None:
        if self.dialect.name == "redshift":  # which otherwise sends only 15 digits
            self._cursor.execute("SET extra_float_digits TO 2")
        self._cursor.execute(sql)

    def address(self) -> list[Any]:
        return [self.connection.info.host, self.connection.info.port]


class Redshift(Postgres):
    """redshift://, which has its own port."""

    schemes, driver = ("redshift",), ""

    @classmethod
    def open(cls, uri: str, **options: Any) -> Any:
        has_port = (
            re.search(r":\d+(/|$|\?)|[?&](port=|host=/)", uri.rpartition("@")[2])
            or "PGPORT" in os.environ
        )
        return super().open(uri, autocommit=True, **{} if has_port else {"port": 5439})


class Spark(Adapter):
    """A SparkSession, of its own or through Spark Connect."""

    schemes, driver, credentials = ("sc",), "pyspark.sql", "the URI's token"
    passing = r"UNAVAILABLE|RETRIES_EXCEEDED|RetriesExceeded|SESSION_(CLOSED|CHANGED|NOT_FOUND)"

    def __init__(self, connection: Any, dialect: Dialect) -> None:
        super().__init__(connection, dialect)
        self._tag = f"cvar-anchor-{uuid.uuid4().hex}"

    @classmethod
    def open(cls, uri: str) -> Any:
        session = (
            import_extra("pyspark.sql.connect.session", "spark")
            .SparkSession.builder.remote(uri)
            .create()
        )
        # By default it tries for ten minutes, and a scheduler does better to be told.
        session.client.set_retry_policies(
            [
                import_extra("pyspark.sql.connect.client.retries", "spark").DefaultPolicy(
                    max_retries=4
                )
            ]
        )
        return session

    @classmethod
    def close(cls, connection: Any) -> None:
        connection.stop()

    def fetch(self, sql: str) -> Answer:
        if not hasattr(frame := self.connection.sql(sql), "toArrow"):
            raise SpecError(
                "This needs PySpark 4. With an older one, run `cvar-anchor sql` there and `import` the result."
            )
        self.connection.addTag(self._tag)
        try:
            return Answer.of_arrow(frame.toArrow())
        finally:
            self.connection.removeTag(self._tag)

    def _cancel(self) -> None:
        self.connection.interruptTag(self._tag)

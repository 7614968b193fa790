"""`Adapter`: how to run, stream and cancel a query on any DB-API connection.

The package `drivers` has a subclass for each driver that needs more. An adapter knows about its
driver, and a `Dialect` about the engine's SQL. `connections` joins the two and words the errors.
"""

from __future__ import annotations

from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, ClassVar, TypeAlias

import pyarrow as pa

from cvar_anchor_scale.errors import SpecError
from cvar_anchor_scale.expr import types
from cvar_anchor_scale.expr.types import Type
from cvar_anchor_scale.warehouse.batches import Row, convert_pages, count_page_rows
from cvar_anchor_scale.warehouse.columns import arrow_type, described_type
from cvar_anchor_scale.warehouse.dialect import Dialect
from cvar_anchor_scale.warehouse.relation import Naming

# The drivers are optional and share no base class, so their objects have no static type.
Connection: TypeAlias = Any
Cursor: TypeAlias = Any
Description: TypeAlias = Sequence[Sequence[Any]]
"""DB-API's account of a result: for each column its name, its type's code and perhaps its size."""


def describe_columns(description: Description, dialect: Dialect | None) -> list[tuple[str, Type]]:
    """Return each column's name and type. Without a dialect, a type's code means nothing."""
    if dialect is None:
        return [(column[0], types.UNKNOWN) for column in description]
    return [(column[0], described_type(column, dialect)) for column in description]


@dataclass(frozen=True)
class Answer:
    """A query's whole result.

    Attributes:
        columns: Each column's values, as Python objects with None for null.
        types: Each column's type.
    """

    columns: dict[str, Sequence[Any]]
    types: dict[str, Type]

    @classmethod
    def of_arrow(cls, table: pa.Table) -> Answer:
        """Convert an Arrow table."""
        values = [column.to_pylist() for column in table.columns]
        return cls(
            columns=dict(zip(table.column_names, values, strict=True)),
            types={field.name: arrow_type(field) for field in table.schema},
        )

    @classmethod
    def of_rows(
        cls, rows: Sequence[Row], description: Description, dialect: Dialect | None
    ) -> Answer:
        """Convert the rows of a DB-API cursor."""
        columns: dict[str, Sequence[Any]] = {
            column[0]: list(map(itemgetter(index), rows))
            for index, column in enumerate(description)
        }
        return cls(columns=columns, types=dict(describe_columns(description, dialect)))


class Adapter:
    """Any DB-API connection. A subclass says only what differs.

    Attributes:
        schemes: The schemes of the URIs that `open` takes.
        driver_word: A word that marks a connection as this driver's, in the lower-case paths of
            its class and base classes.
        credentials: What to check after a refused login.
        transient_errors: A pattern that matches "ErrorClass: message" if a later try may work.
        connection: The driver's connection, client or session.
        dialect: The engine's SQL, if it is known.
        uri: What the connection was opened from, or "" if it is the caller's.
    """

    schemes: ClassVar[tuple[str, ...]] = ()
    driver_word: ClassVar[str] = ""
    credentials: ClassVar[str] = "the user and the password"
    transient_errors: ClassVar[str] = r"(?!)"

    def __init__(self, connection: Connection, dialect: Dialect | None, uri: str = "") -> None:
        self.connection = connection
        self.dialect = dialect
        self.uri = uri
        self._cursor: Cursor = None

    @classmethod
    def resolve_uri(cls, uri: str) -> str:
        """Return the URI as messages and the store are to know it."""
        return uri

    @classmethod
    def open(cls, uri: str) -> Connection:
        """Connect. Every subclass that has `schemes` does this."""
        raise NotImplementedError

    @classmethod
    def close(cls, connection: Connection) -> None:
        """End a connection that `open` made."""
        connection.close()

    @classmethod
    def detect_dialect(cls, connection: Connection, uri: str) -> str | None:
        """Name the dialect, where the driver's name does not give it."""
        return None

    @classmethod
    def for_dialect(cls, dialect: Dialect | None) -> type[Adapter]:
        """Return the adapter for an engine, where one driver serves several."""
        return cls

    def choose_naming(self, driver: str) -> Naming:
        """Return how names are written. `driver` is the text in which `driver_word` is sought."""
        return Naming.of_dialect(self.dialect) if self.dialect else Naming.of_driver(driver)

    def fetch(self, sql: str) -> Answer:
        """Run one SELECT, and return its whole result."""
        with closing(self.connection.cursor()) as self._cursor, self._cancelling_if_abandoned():
            self._cursor.execute(sql)
            rows = _index_by_position(self._cursor.fetchall())
            return Answer.of_rows(rows, list(self._cursor.description or ()), self.dialect)

    def read_batches(self, sql: str) -> Generator[pa.RecordBatch]:
        """Run one SELECT, and yield its rows a batch at a time.

        There is at least one batch, which may be empty, and all have the same schema. Closing the
        generator early stops the query.
        """
        with closing(self.connection.cursor()) as self._cursor, self._cancelling_if_abandoned():
            self._cursor.execute(sql)
            yield from self._read_cursor()

    def _read_cursor(self) -> Generator[pa.RecordBatch]:
        """Yield the result of the current cursor, from its rows of Python objects."""
        columns = describe_columns(self._cursor.description or (), self.dialect)
        return convert_pages(self._read_pages(len(columns)), columns)

    def _read_pages(self, n_columns: int) -> Iterator[Sequence[Row]]:
        # A short page is not the end, since a server may send fewer rows than it was asked for.
        while rows := self._cursor.fetchmany(count_page_rows(n_columns)):
            yield _index_by_position(rows)

    @contextmanager
    def _cancelling_if_abandoned(self) -> Iterator[None]:
        """Cancel on Ctrl-C, or when a generator is closed early.

        This belongs inside whatever closes the cursor, because closing may wait for the query.
        """
        try:
            yield
        except (KeyboardInterrupt, GeneratorExit):
            self.cancel()
            raise

    def cancel(self) -> None:
        """Stop the running query, if that can be done."""
        with suppress(Exception):
            self._cancel()

    def _cancel(self) -> None:
        # DB-API has no way to cancel, but many drivers add one in either place.
        with suppress(Exception):
            self._cursor.cancel()
        self.connection.cancel()

    def address(self) -> list[object]:
        """Return what the connection itself knows of where a table's name leads."""
        return []

    def bytes_billed(self, sql: str) -> int | None:
        """Return what a query would be billed for, if the engine can say."""
        return None

    def limit_billing(self, most_bytes: int) -> None:
        """Refuse any query that would take the billed bytes of all together past a limit."""
        engine = self.dialect.name if self.dialect else "another driver"
        raise SpecError(
            f"Only BigQuery's own client can cap the bytes billed, and this is {engine}."
        )


def _index_by_position(rows: Sequence[Any]) -> Sequence[Row]:
    """Return rows as sequences, even if the caller's connection is set to give dicts."""
    if rows and isinstance(rows[0], dict):
        return [tuple(row.values()) for row in rows]
    return rows

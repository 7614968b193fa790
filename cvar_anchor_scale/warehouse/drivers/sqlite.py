"""The adapter for an SQLite file or an sqlite3 connection. It has no dialect, so rows are fetched.

In SQLite each value has a type of its own, and a column has none. A column of prices can start
with a million integers and then have 2.5, or the text "NA".
"""

from __future__ import annotations

import itertools
import os
from collections.abc import Generator, Iterator
from contextlib import closing
from pathlib import Path

import pyarrow as pa

from cvar_anchor_scale.expr import types
from cvar_anchor_scale.expr.types import Type
from cvar_anchor_scale.warehouse.adapters import Adapter, Connection
from cvar_anchor_scale.warehouse.batches import convert_pages, count_page_rows
from cvar_anchor_scale.warehouse.drivers.uris import find_database_file
from cvar_anchor_scale.warehouse.relation import Naming
from cvar_anchor_scale.warehouse.streams import read_ahead

_FILE_HEADER = b"SQLite format 3\0"
# The widest kind of value in a column. SQLite sorts numbers first, then text, and then blobs.
_WIDEST_KIND = (
    "CASE WHEN typeof(max({0})) IN ('text', 'blob') THEN 'text' "
    "WHEN max(typeof({0}) = 'real') THEN 'real' ELSE typeof(max({0})) END"
)
_TYPE_BY_KIND = {
    "text": types.TEXT,
    "real": types.DOUBLE,
    "integer": types.BIGINT,
    "null": types.UNKNOWN,
}


def is_sqlite_file(path: str) -> bool:
    """Whether a path is that of an SQLite database, whatever it is called."""
    if not os.path.isfile(path):
        return False
    try:
        with open(path, "rb") as file:
            return file.read(len(_FILE_HEADER)) == _FILE_HEADER
    except OSError:
        return False


class SQLite(Adapter):
    """sqlite:///PATH, the path of a file, or an sqlite3 connection."""

    schemes = ("sqlite",)
    driver_word = "sqlite3.connection"
    transient_errors = r"database (table )?is locked"

    @classmethod
    def resolve_uri(cls, uri: str) -> str:
        return find_database_file(uri, "SQLite")

    @classmethod
    def open(cls, uri: str) -> Connection:
        import sqlite3

        return sqlite3.connect(f"{Path(uri).as_uri()}?mode=ro", uri=True, check_same_thread=False)

    def choose_naming(self, driver: str) -> Naming:
        return Naming.of_driver(driver)

    def read_batches(self, sql: str) -> Generator[pa.RecordBatch]:
        # Closing the cursor stops the query. An interrupt would also stop the caller's other ones.
        with closing(self.connection.cursor()) as self._cursor:
            if self.uri:
                yield from read_ahead(self._run(sql), self.cancel)
            else:
                yield from self._run(sql)  # The caller's connection may refuse another thread.

    def _run(self, sql: str) -> Iterator[pa.RecordBatch]:
        self._cursor.execute(sql)
        names = [column[0] for column in self._cursor.description]
        pages = self._read_pages(len(names))
        first_pages = list(itertools.islice(pages, 1))

        column_types = [types.UNKNOWN] * len(names)
        may_have_more = first_pages and len(first_pages[0]) == count_page_rows(len(names))
        if may_have_more:
            column_types = self._survey_types(sql, len(names))
        columns = list(zip(names, column_types, strict=True))
        yield from convert_pages(itertools.chain(first_pages, pages), columns)

    def _survey_types(self, sql: str, n_columns: int) -> list[Type]:
        """Run a query once more within SQLite, to find the type that holds each whole column.

        The first cursor is still open, so both see the same rows.
        """
        aliases = [f"c{index}" for index in range(n_columns)]
        kinds = ", ".join(_WIDEST_KIND.format(alias) for alias in aliases)
        survey = f"WITH cas_rows ({', '.join(aliases)}) AS (\n{sql}\n) SELECT {kinds} FROM cas_rows"
        with closing(self.connection.cursor()) as cursor:
            cursor.row_factory = None
            return [_TYPE_BY_KIND[kind] for kind in cursor.execute(survey).fetchone()]

    def _cancel(self) -> None:
        if self.uri:
            self.connection.interrupt()

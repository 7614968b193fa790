"""The adapter for a DuckDB file or connection."""

from __future__ import annotations

from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager, suppress

import pyarrow as pa

from cvar_anchor_scale.warehouse.adapters import Adapter, Answer, Connection
from cvar_anchor_scale.warehouse.batches import make_empty_batch
from cvar_anchor_scale.warehouse.drivers.uris import find_database_file
from cvar_anchor_scale.warehouse.streams import read_ahead

_BATCH_ROWS = 122_880  # one of DuckDB's row groups


class DuckDB(Adapter):
    """Queries run on the connection itself, since a cursor would not see its temporary tables."""

    schemes = ("duckdb",)
    driver_word = "duckdbpyconnection"

    @classmethod
    def resolve_uri(cls, uri: str) -> str:
        return find_database_file(uri, "DuckDB")

    @classmethod
    def open(cls, uri: str) -> Connection:
        import duckdb

        return duckdb.connect(uri, read_only=True)

    def fetch(self, sql: str) -> Answer:
        with self._in_utc(), self._cancelling_if_abandoned():
            return Answer.of_arrow(self.connection.sql(sql).to_arrow_reader().read_all())

    def read_batches(self, sql: str) -> Generator[pa.RecordBatch]:
        with self._in_utc(), closing(self._run(sql)) as batches:
            yield from read_ahead(batches, self.cancel)

    def _run(self, sql: str) -> Generator[pa.RecordBatch]:
        # Until its reader is closed, the connection takes no other query.
        with closing(self.connection.sql(sql).to_arrow_reader(_BATCH_ROWS)) as reader:
            yield make_empty_batch(reader.schema)
            yield from reader

    @contextmanager
    def _in_utc(self) -> Iterator[None]:
        (zone,) = self.connection.execute("SELECT current_setting('TimeZone')").fetchall()[0]
        self.connection.execute("SET TimeZone = 'UTC'")
        try:
            yield
        finally:
            with suppress(Exception):
                self.connection.execute(f"SET TimeZone = '{zone}'")  # No zone's name has a quote.

    def _cancel(self) -> None:
        self.connection.interrupt()

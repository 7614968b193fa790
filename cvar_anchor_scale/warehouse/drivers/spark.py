"""The adapter for a SparkSession, whether it has its own JVM or goes through Spark Connect."""

from __future__ import annotations

import itertools
import uuid
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import pyarrow as pa

from cvar_anchor_scale.errors import SpecError, import_extra
from cvar_anchor_scale.warehouse.adapters import Adapter, Answer, Connection
from cvar_anchor_scale.warehouse.batches import cast_batch, count_page_rows, make_empty_batch
from cvar_anchor_scale.warehouse.dialect import Dialect

DataFrame: TypeAlias = Any

_MOST_RETRIES = 4  # By default it tries for ten minutes, and a scheduler does better to be told.


class Spark(Adapter):
    """sc://HOST:PORT, or a SparkSession."""

    schemes = ("sc",)
    driver_word = "pyspark.sql"
    credentials = "the URI's token"
    transient_errors = (
        r"UNAVAILABLE|RETRIES_EXCEEDED|RetriesExceeded|SESSION_(CLOSED|CHANGED|NOT_FOUND)"
    )

    def __init__(self, connection: Connection, dialect: Dialect | None, uri: str = "") -> None:
        super().__init__(connection, dialect, uri)
        self._tag = f"cvar-anchor-{uuid.uuid4().hex}"

    @classmethod
    def open(cls, uri: str) -> Connection:
        sessions = import_extra("pyspark.sql.connect.session", "spark")
        retries = import_extra("pyspark.sql.connect.client.retries", "spark")
        session = sessions.SparkSession.builder.remote(uri).create()
        session.client.set_retry_policies([retries.DefaultPolicy(max_retries=_MOST_RETRIES)])
        return session

    @classmethod
    def close(cls, connection: Connection) -> None:
        connection.stop()

    def fetch(self, sql: str) -> Answer:
        frame = self._plan(sql)
        with self._tagging():
            return Answer.of_arrow(frame.toArrow())

    def read_batches(self, sql: str) -> Generator[pa.RecordBatch]:
        frame = self._plan(sql)
        is_remote = type(frame).__module__.startswith("pyspark.sql.connect")
        with self._tagging(), self._cancelling_if_abandoned():
            schema = frame.limit(0).toArrow().schema
            yield make_empty_batch(schema)
            yield from _read_remote(frame, schema) if is_remote else _read_local(frame, schema)

    def _plan(self, sql: str) -> DataFrame:
        frame = self.connection.sql(sql)
        if not hasattr(frame, "toArrow"):
            raise SpecError(
                "This needs PySpark 4. With an older one, run `cvar-anchor sql` there and `import` "
                "the result."
            )
        return frame

    @contextmanager
    def _tagging(self) -> Iterator[None]:
        """Mark the jobs that start here, so that they alone can be cancelled."""
        self.connection.addTag(self._tag)
        try:
            yield
        finally:
            self.connection.removeTag(self._tag)

    def _cancel(self) -> None:
        self.connection.interruptTag(self._tag)


def _read_remote(frame: DataFrame, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
    """Yield Spark Connect's own batches, which `toLocalIterator` would turn into rows."""
    client = frame.sparkSession.client
    plan = frame._plan
    for part in client.to_table_as_iterator(plan.to_proto(client), plan.observations):
        if isinstance(part, pa.Table):
            for batch in part.to_batches():
                yield cast_batch(batch, schema)


def _read_local(frame: DataFrame, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
    """Yield batches from a session's own JVM, which holds one partition at a time."""
    # PySpark would give an instant as this machine's wall-clock time, which can be ambiguous.
    aliases = [f"c{index}" for index in range(len(schema))]
    expressions = [
        f"unix_micros({alias})" if getattr(field.type, "tz", None) else alias
        for alias, field in zip(aliases, schema, strict=True)
    ]
    rows = frame.toDF(*aliases).selectExpr(*expressions).toLocalIterator()
    n_page_rows = count_page_rows(len(schema))
    while page := list(itertools.islice(rows, n_page_rows)):
        arrays = map(pa.array, zip(*page, strict=True), schema.types)
        yield pa.RecordBatch.from_arrays(list(arrays), schema=schema)

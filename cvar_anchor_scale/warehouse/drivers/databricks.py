"""The adapter for Databricks' SQL connector. Its dialect is Spark's."""

from __future__ import annotations

import os
from collections.abc import Generator, Iterator

import pyarrow as pa

from cvar_anchor_scale.errors import SpecError, import_extra
from cvar_anchor_scale.storage.secrets import redact
from cvar_anchor_scale.warehouse.adapters import Adapter, Answer, Connection, describe_columns
from cvar_anchor_scale.warehouse.batches import unify_batches
from cvar_anchor_scale.warehouse.drivers.uris import Uri, drop_unset

_BATCH_ROWS = 100_000


class Databricks(Adapter):
    """databricks://token:TOKEN@HOST?http_path=PATH&catalog=C&schema=S, or a connection."""

    schemes = ("databricks",)
    driver_word = "databricks.sql"
    credentials = "the URI's token or DATABRICKS_TOKEN"
    transient_errors = (
        r"^(MaxRetryDurationError|SessionAlreadyClosedError)|\b(429|503)\b|"
        r"TEMPORARILY_UNAVAILABLE|Max retries"
    )

    @classmethod
    def open(cls, uri: str) -> Connection:
        parts = Uri.parse(uri)
        options = dict(parts.options)
        http_path = options.pop("http_path", None) or os.environ.get("DATABRICKS_HTTP_PATH")
        if not http_path:
            raise SpecError(
                f"{redact(uri)} needs ?http_path=, which is in the SQL warehouse's connection "
                "details."
            )

        token = parts.password or options.pop("access_token", None)
        token = token or os.environ.get("DATABRICKS_TOKEN")
        if not token and "auth_type" not in options:  # or the driver would wait for a browser
            raise SpecError(f"{redact(uri)} needs a token, in the URI or in DATABRICKS_TOKEN.")

        settings = drop_unset(access_token=token, _port=parts.port, enable_telemetry=False)
        driver = import_extra("databricks.sql", "databricks")
        return driver.connect(parts.host, http_path, **settings | options)

    def fetch(self, sql: str) -> Answer:
        with self.connection.cursor() as self._cursor, self._cancelling_if_abandoned():
            return Answer.of_arrow(self._cursor.execute(sql).fetchall_arrow())

    def read_batches(self, sql: str) -> Generator[pa.RecordBatch]:
        with self.connection.cursor() as self._cursor, self._cancelling_if_abandoned():
            self._cursor.execute(sql)
            columns = describe_columns(self._cursor.description, self.dialect)
            yield from unify_batches(self._read_arrow(), columns)

    def _read_arrow(self) -> Iterator[pa.RecordBatch]:
        while (table := self._cursor.fetchmany_arrow(_BATCH_ROWS)).num_rows:
            yield from table.to_batches()

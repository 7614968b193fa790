"""The adapter for clickhouse-connect, which talks to ClickHouse over HTTP.

A user with `readonly=1` may change no setting, so none is sent: `query_id` is a parameter of the
request. The client sends some by itself, but only those that the server says can be changed.
"""

from __future__ import annotations

import io
import os
import re
import uuid
from collections.abc import Generator
from contextlib import closing

import pyarrow as pa

from cvar_anchor_scale.errors import SpecError, import_extra
from cvar_anchor_scale.storage.secrets import redact
from cvar_anchor_scale.warehouse.adapters import Adapter, Answer, Connection
from cvar_anchor_scale.warehouse.batches import cast_batch, make_empty_batch
from cvar_anchor_scale.warehouse.drivers.uris import Uri, drop_unset
from cvar_anchor_scale.warehouse.relation import Naming

_NATIVE_PORTS = (9000, 9440)
_TIMEOUT_SECONDS = 86_400  # A pass can take hours.
_READ_BYTES = 1 << 20
_MOST_ERROR_BYTES = 1 << 14

_WRAPPERS = re.compile(r"(Nullable|LowCardinality|SimpleAggregateFunction)\((\w+, )?")
# In Arrow, ClickHouse sends these types as the integers or bytes that it stores.
_CONVERSIONS = {
    r"DateTime(\(|\)|$)": "toDateTime64({}, 0, 'UTC')",
    r"Date(\)|$)": "toDate32({})",
    r"Enum|UUID|IPv[46]|FixedString": "toString({})",
    r"U?Int(128|256)": "toDecimal128({}, 0)",
}


class ClickHouse(Adapter):
    """clickhouse://USER:PASSWORD@HOST:8123/DATABASE, or a clickhouse-connect client."""

    schemes = ("clickhouse", "clickhouses", "clickhousedb")
    driver_word = "clickhouse_connect.driver"
    transient_errors = (
        r"^OperationalError|TOO_MANY_SIMULTANEOUS_QUERIES|NETWORK_ERROR|"
        r"ALL_CONNECTION_TRIES_FAILED|SOCKET_TIMEOUT"
    )
    _query_id = ""

    @classmethod
    def open(cls, uri: str) -> Connection:
        parts = Uri.parse(uri)
        if parts.port in _NATIVE_PORTS:
            raise SpecError(
                f"{redact(uri)} has the port of ClickHouse's native protocol. Give its HTTP port, "
                "8123 or 8443."
            )
        options = dict(parts.options)
        protocol = options.pop("protocol", "")
        is_secure = protocol == "https" or uri.startswith(("clickhouses", "clickhouse+https"))
        settings = drop_unset(
            username=parts.user,
            password=parts.password or os.environ.get("CLICKHOUSE_PASSWORD"),
            port=parts.port,
            secure=is_secure or None,
            send_receive_timeout=_TIMEOUT_SECONDS,
            autogenerate_session_id=False,  # In a session, no second request could cancel a query.
            **parts.name_path("database"),
        )
        driver = import_extra("clickhouse_connect", "clickhouse")
        return driver.get_client(host=parts.host, **settings | options)

    def fetch(self, sql: str) -> Answer:
        result = self.connection.query(sql, settings=self._name_next_query(), tz_mode="aware")
        description = [
            (name, column_type.name)
            for name, column_type in zip(result.column_names, result.column_types, strict=True)
        ]
        return Answer.of_rows(result.result_rows, description, self.dialect)

    def read_batches(self, sql: str) -> Generator[pa.RecordBatch]:
        sql = self._convert_columns(sql)
        response = self.connection.raw_stream(
            sql, settings=self._name_next_query(), fmt="ArrowStream"
        )
        # The response is closed first, since a session takes no second request until then.
        with self._cancelling_if_abandoned(), closing(response):
            reader = pa.ipc.open_stream(_ResponseBody(response))
            # Whether a String is sent as text or as bytes is up to a setting.
            schema = pa.schema(
                (field.name, pa.string() if field.type == pa.binary() else field.type)
                for field in reader.schema
            )
            yield make_empty_batch(schema)
            for batch in reader:
                yield cast_batch(batch, schema)

    def _convert_columns(self, sql: str) -> str:
        """Wrap a query so that each of its columns keeps its meaning in Arrow."""
        quote = (Naming.of_dialect(self.dialect) if self.dialect else Naming.of_driver("")).quote
        described = self.fetch(f"DESCRIBE (\n{sql}\n)").columns
        selected = []
        for name, type_name in zip(described["name"], described["type"], strict=True):
            template = _find_conversion(_WRAPPERS.sub("", type_name))
            selected.append(f"{template.format(quote(name))} AS {quote(name)}")
        return f"SELECT {', '.join(selected)} FROM (\n{sql}\n)"

    def _name_next_query(self) -> dict[str, str]:
        self._query_id = f"cvar-anchor-{uuid.uuid4().hex}"
        return {"query_id": self._query_id}

    def _cancel(self) -> None:
        self.connection.command(f"KILL QUERY WHERE query_id = '{self._query_id}' ASYNC")


def _find_conversion(type_name: str) -> str:
    for pattern, template in _CONVERSIONS.items():
        if re.match(pattern, type_name):
            return template
    return "{}"


class _ResponseBody:
    """A response as a file for Arrow's reader, which fails if it ends too soon.

    A whole stream ends with a marker, past which Arrow does not read. Without the marker, Arrow
    would take the end of the bytes for the end of the rows. A query that fails after its first rows
    has its error written in place of the next batch.
    """

    closed = False

    def __init__(self, response: io.BufferedIOBase) -> None:
        # Unlike `read`, `read1` hands over what has arrived before it reports a broken connection.
        self._read_some = getattr(response, "read1", response.read)
        self._last_bytes = b""

    def read(self, size: int) -> bytes:
        pieces = []
        while size > 0:
            try:
                piece = self._read_some(min(size, _READ_BYTES))
            except Exception as error:
                raise self._explain_end(str(error)) from None
            if not piece:
                raise self._explain_end("the result is cut short.")
            self._last_bytes = (self._last_bytes + piece[-_MOST_ERROR_BYTES:])[-_MOST_ERROR_BYTES:]
            pieces.append(piece)
            size -= len(piece)
        return b"".join(pieces)

    def _explain_end(self, reason: str) -> Exception:
        if report := re.search(rb"DB::Exception: [^\n]*", self._last_bytes):
            return RuntimeError(report[0].decode(errors="replace"))
        return ConnectionError(reason)

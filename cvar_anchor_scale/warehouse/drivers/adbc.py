"""The adapter for any ADBC connection, whose results are Arrow already.

PostgreSQL's driver leaves a few types in forms that a scan would misread, and says so in each
field's metadata. A stream converts or refuses those.
"""

from __future__ import annotations

import uuid
from collections.abc import Generator, Iterator
from contextlib import closing

import pyarrow as pa
import pyarrow.compute as pc

from cvar_anchor_scale.errors import DataError
from cvar_anchor_scale.expr.types import MOST_DIGITS
from cvar_anchor_scale.warehouse.adapters import Adapter, Answer
from cvar_anchor_scale.warehouse.batches import (
    choose_decimal_type,
    make_empty_batch,
    naming_misfits,
    parse_decimals,
)
from cvar_anchor_scale.warehouse.streams import read_ahead

# In mid-stream an error has no SQLSTATE, so PostgreSQL's conflicts are known by their words.
CONFLICTS = r"conflict with recovery|deadlock detected|could not serialize access"

# PostgreSQL's infinite times arrive as counts near the limits of their integers.
_MOST_DAYS = 2_000_000_000
_MOST_MICROSECONDS = 9 * 10**18
_TYPMOD_OFFSET = 4


class Adbc(Adapter):
    """Any connection of `adbc_driver_manager`."""

    transient_errors = CONFLICTS

    def fetch(self, sql: str) -> Answer:
        with closing(self.connection.cursor()) as self._cursor, self._cancelling_if_abandoned():
            self._cursor.execute(sql)
            return Answer.of_arrow(self._cursor.fetch_arrow_table())

    def read_batches(self, sql: str) -> Generator[pa.RecordBatch]:
        with (
            closing(self.connection.cursor()) as self._cursor,
            self._cancelling_if_abandoned(),
            closing(read_ahead(self._run(sql), self.cancel)) as batches,
        ):
            schema = None
            for batch in batches:
                if schema is None:
                    schema = pa.schema(map(_choose_field, batch.schema, batch.columns))
                arrays = list(map(_convert_column, batch.columns, batch.schema, schema))
                yield pa.RecordBatch.from_arrays(arrays, schema=schema)

    def _run(self, sql: str) -> Iterator[pa.RecordBatch]:
        self._cursor.execute(sql)
        reader = self._cursor.fetch_record_batch()
        first_batch = next(iter(reader), None)
        if first_batch is None:
            yield make_empty_batch(reader.schema)
        else:
            yield first_batch
            yield from reader

    def _cancel(self) -> None:
        self._cursor.adbc_cancel()


def _read_postgres_type(field: pa.Field) -> str:
    """Return the name of a column's type in PostgreSQL, or "" if the driver does not give one."""
    metadata = field.metadata or {}
    name: bytes = metadata.get(b"ADBC:postgresql:typname") or metadata.get(b"POSTGRESQL:type", b"")
    return name.decode()


def is_undecoded(field: pa.Field) -> bool:
    """Whether a column is left as PostgreSQL's own bytes, or as money in unknown units."""
    type_name = _read_postgres_type(field)
    storage_type = getattr(field.type, "storage_type", field.type)
    if pa.types.is_binary(storage_type):
        return type_name not in ("", "bytea", "uuid")
    return type_name == "money"


def _read_declared_decimal(field: pa.Field) -> pa.DataType | None:
    """Return the type of a NUMERIC(precision, scale), if it has a size that a scan can hold."""
    modifier = int((field.metadata or {}).get(b"POSTGRESQL:typmod", -1))
    precision, scale = divmod(modifier - _TYPMOD_OFFSET, 1 << 16)
    if 0 <= scale <= precision <= MOST_DIGITS:
        return pa.decimal128(precision, scale)
    return None


def _unwrap(array: pa.Array) -> pa.Array:
    return array.storage if isinstance(array, pa.ExtensionArray) else array


def _choose_field(field: pa.Field, first_values: pa.Array) -> pa.Field:
    """Return a column's field in the stream."""
    type_name = _read_postgres_type(field)
    if is_undecoded(field):
        raise DataError(
            f"ADBC cannot decode the column {field.name!r}, of type {type_name}. Cast it to text "
            "or a number, in a view or in the query."
        )
    if type_name == "numeric":
        declared = _read_declared_decimal(field)
        return pa.field(field.name, choose_decimal_type(_unwrap(first_values), declared))
    if type_name == "uuid":
        return pa.field(field.name, pa.string())
    return field


def _format_uuids(uuids: pa.Array) -> pa.Array:
    """Write UUIDs as text, which is what pushdown takes them for."""
    distinct = pc.dictionary_encode(_unwrap(uuids))
    texts = [str(uuid.UUID(bytes=value)) for value in distinct.dictionary.to_pylist()]
    return pa.array(texts, pa.string()).take(distinct.indices)


def _refuse_infinite_times(times: pa.Array, name: str) -> None:
    if pa.types.is_date32(times.type):
        counts = times.view(pa.int32())
        limit = _MOST_DAYS
    else:
        counts = times.view(pa.int64())
        limit = _MOST_MICROSECONDS
    extremes = pc.min_max(counts).as_py()
    if any(abs(count or 0) > limit for count in extremes.values()):
        raise DataError(
            f"The column {name!r} has an infinite time, which cannot be fetched. Replace it with "
            "NULLIF or LEAST, in a view or in the query."
        )


def _convert_column(array: pa.Array, sent: pa.Field, wanted: pa.Field) -> pa.Array:
    type_name = _read_postgres_type(sent)
    if type_name == "numeric":
        with naming_misfits(wanted):
            return parse_decimals(_unwrap(array), wanted.type)
    if type_name == "uuid":
        return _format_uuids(array)
    if type_name and (pa.types.is_date32(array.type) or pa.types.is_timestamp(array.type)):
        _refuse_infinite_times(array, sent.name)
    return array

"""The types of columns and expressions, by DuckDB's names for them."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

from cvar_anchor_scale.spec import engine

Kind: TypeAlias = Literal["number", "time", "boolean", "text", "null", "other", "unknown"]


@dataclass(frozen=True)
class Type:
    """`scale` is the number of decimal places of an exact number, and None for anything else."""

    name: str
    kind: Kind
    scale: int | None = None

    @property
    def is_exact(self) -> bool:
        """Whether this is an integer or a decimal."""
        return self.scale is not None

    @property
    def is_float(self) -> bool:
        """Whether a value can be NaN or infinite."""
        return self.kind == "number" and self.scale is None


DOUBLE, FLOAT = Type("DOUBLE", "number"), Type("FLOAT", "number")
INTEGER, BIGINT, HUGEINT = (Type(name, "number", 0) for name in ("INTEGER", "BIGINT", "HUGEINT"))
DATE, TIMESTAMP, INSTANT = (
    Type(name, "time") for name in ("DATE", "TIMESTAMP", "TIMESTAMP WITH TIME ZONE")
)
BOOLEAN = Type("BOOLEAN", "boolean")
TEXT = Type("VARCHAR", "text")
NULL = Type('"NULL"', "null")
INTERVAL = Type("INTERVAL", "other")

UNTYPED = Type("untyped", "text")  # a cell of a text file, or a Hive folder's value
UNKNOWN = Type("unknown", "unknown")  # in SQL that is printed without seeing the table
INVALID = Type("invalid", "other")  # of an expression that DuckDB refuses


def decimal(precision: int, scale: int) -> Type:
    """A decimal, or a double if it has more places than DuckDB can hold."""
    return (
        Type(f"DECIMAL({min(max(precision, scale), 38)},{scale})", "number", scale)
        if 0 <= scale < 38
        else DOUBLE
    )


def of_duckdb(own: Any) -> Type:
    """The type for one of DuckDB's type objects."""
    name = str(own)
    if own.id == "decimal":
        return decimal(**dict(own.children))
    if own.id.endswith(("int", "integer")):
        return Type(name, "number", 0)
    if own.id.startswith("timestamp"):
        return Type(name, "time")
    known = {known.name: known for known in (DOUBLE, FLOAT, DATE, BOOLEAN, TEXT, NULL)}
    return known.get(name) or Type(name, "other")


def holds_strings(own: Any) -> bool:
    """Whether an Arrow type is text. Old writers store text as bytes."""
    import pyarrow as pa

    own = own.value_type if pa.types.is_dictionary(own) or pa.types.is_run_end_encoded(own) else own
    return own in (
        pa.string(),
        pa.large_string(),
        pa.string_view(),
        pa.binary(),
        pa.large_binary(),
        pa.binary_view(),
    )


def of_arrow(own: Any) -> Type:
    """The type of an Arrow column. Every integer that fits is a BIGINT, whatever width it was stored in."""
    import pyarrow as pa

    is_a = pa.types
    if is_a.is_dictionary(own) or is_a.is_run_end_encoded(own):
        return of_arrow(own.value_type)
    if is_a.is_integer(own):
        return Type("UBIGINT", "number", 0) if own == pa.uint64() else BIGINT
    if is_a.is_floating(own):
        return DOUBLE if own == pa.float64() else FLOAT
    if is_a.is_decimal(own):
        return decimal(own.precision, own.scale)
    if is_a.is_timestamp(own):
        return INSTANT if own.tz else TIMESTAMP
    if is_a.is_string(own) or is_a.is_large_string(own) or is_a.is_string_view(own):
        return TEXT
    if is_a.is_null(own) or is_a.is_boolean(own) or is_a.is_date(own):
        return NULL if is_a.is_null(own) else BOOLEAN if is_a.is_boolean(own) else DATE
    return _as_duckdb_reads(own)


def _as_duckdb_reads(own: Any) -> Type:
    import duckdb
    import pyarrow as pa

    try:
        with engine.connection() as duck:
            return of_duckdb(duck.from_arrow(pa.table([pa.nulls(0, own)], ["x"])).types[0])
    except (duckdb.Error, pa.ArrowException):
        return INVALID


@functools.lru_cache(maxsize=4096)
def result_type(sql: str, operands: tuple[Type, ...]) -> Type:
    """What DuckDB makes of SQL over the columns a0, a1, ... of these types. Nothing is computed."""
    import duckdb

    if INVALID in operands:
        return INVALID
    columns = (
        f"NULL::{DOUBLE.name if own == UNKNOWN else own.name} AS a{i}"
        for i, own in enumerate(operands)
    )
    with engine.connection() as duck:
        try:
            return of_duckdb(
                duck.sql(f"SELECT {sql} FROM (SELECT {', '.join(columns) or 1})").types[0]
            )
        except duckdb.Error:
            return INVALID

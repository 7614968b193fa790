"""The types of columns and expressions, by DuckDB's names for them.

Sources describe their columns with these types, and `rules` gives one to each node of a tree. We
keep no table of which operation gives which type: `result_type` asks DuckDB.

DuckDB and Arrow are imported within the functions, so that reading a spec does not load them.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, TypeAlias, cast

from cvar_anchor_scale.expr import engine

if TYPE_CHECKING:
    import pyarrow as pa
    from duckdb.sqltypes import DuckDBPyType

Kind: TypeAlias = Literal["number", "time", "boolean", "text", "null", "other", "unknown"]

MOST_DIGITS = 38  # of a decimal in DuckDB


@dataclass(frozen=True)
class Type:
    """The type of a column or of an expression.

    Attributes:
        name: How DuckDB writes the type, such as "DECIMAL(9,2)".
        kind: The family of types that it belongs to.
        scale: The number of decimal places of an exact number, so 0 for an integer. It is None for
            any other type.
    """

    name: str
    kind: Kind
    scale: int | None = None

    @property
    def is_exact(self) -> bool:
        """Whether this is an integer or a decimal."""
        return self.scale is not None

    @property
    def is_float(self) -> bool:
        """Whether this is a floating-point number, which can be NaN or infinite."""
        return self.kind == "number" and self.scale is None


DOUBLE = Type("DOUBLE", "number")
FLOAT = Type("FLOAT", "number")  # float32
INTEGER = Type("INTEGER", "number", scale=0)  # 32 bits
BIGINT = Type("BIGINT", "number", scale=0)  # 64 bits
UBIGINT = Type("UBIGINT", "number", scale=0)  # 64 bits, unsigned
HUGEINT = Type("HUGEINT", "number", scale=0)  # 128 bits
DATE = Type("DATE", "time")
TIMESTAMP = Type("TIMESTAMP", "time")
INSTANT = Type("TIMESTAMP WITH TIME ZONE", "time")
BOOLEAN = Type("BOOLEAN", "boolean")
TEXT = Type("VARCHAR", "text")
NULL = Type('"NULL"', "null")
INTERVAL = Type("INTERVAL", "other")

# These three are not DuckDB's.
UNTYPED = Type("untyped", "text")  # a field of a text file, or a Hive folder's value
UNKNOWN = Type("unknown", "unknown")  # in SQL that is printed without seeing the table
INVALID = Type("invalid", "other")  # of an expression that DuckDB refuses

_SIMPLE_TYPES = {simple.name: simple for simple in (DOUBLE, FLOAT, DATE, BOOLEAN, TEXT, NULL)}


def decimal(precision: int, scale: int) -> Type:
    """Return the decimal type with `precision` digits, of which `scale` follow the point.

    The precision is cut to what DuckDB can hold. With a scale that it cannot hold, the result is
    a double.
    """
    if not 0 <= scale < MOST_DIGITS:
        return DOUBLE
    n_digits = min(max(precision, scale), MOST_DIGITS)
    return Type(f"DECIMAL({n_digits},{scale})", "number", scale=scale)


def _from_duckdb(duckdb_type: DuckDBPyType) -> Type:
    """Convert one of DuckDB's type objects."""
    name = str(duckdb_type)
    if duckdb_type.id == "decimal":
        sizes = cast(dict[str, int], dict(duckdb_type.children))
        return decimal(sizes["precision"], sizes["scale"])
    if duckdb_type.id.endswith(("int", "integer")):
        return Type(name, "number", scale=0)
    if duckdb_type.id.startswith("timestamp"):
        return Type(name, "time")
    return _SIMPLE_TYPES.get(name) or Type(name, "other")


def _is_encoded(arrow_type: pa.DataType) -> bool:
    """Whether an Arrow type is only a compact way to store values of its `value_type`."""
    import pyarrow as pa

    return bool(pa.types.is_dictionary(arrow_type) or pa.types.is_run_end_encoded(arrow_type))


def is_arrow_text(arrow_type: pa.DataType) -> bool:
    """Whether an Arrow type is text. Bytes count, because old writers store text as bytes."""
    import pyarrow as pa

    if _is_encoded(arrow_type):
        arrow_type = arrow_type.value_type
    return arrow_type in (
        pa.string(),
        pa.large_string(),
        pa.string_view(),
        pa.binary(),
        pa.large_binary(),
        pa.binary_view(),
    )


def from_arrow(arrow_type: pa.DataType) -> Type:
    """Convert the type of an Arrow column.

    Every integer that fits is a BIGINT, whatever width it was stored in.
    """
    import pyarrow as pa

    if _is_encoded(arrow_type):
        return from_arrow(arrow_type.value_type)
    if pa.types.is_integer(arrow_type):
        return UBIGINT if arrow_type == pa.uint64() else BIGINT
    if pa.types.is_floating(arrow_type):
        return DOUBLE if arrow_type == pa.float64() else FLOAT
    if pa.types.is_decimal(arrow_type):
        return decimal(arrow_type.precision, arrow_type.scale)
    if pa.types.is_timestamp(arrow_type):
        return INSTANT if arrow_type.tz else TIMESTAMP
    if arrow_type in (pa.string(), pa.large_string(), pa.string_view()):
        return TEXT
    if pa.types.is_null(arrow_type):
        return NULL
    if pa.types.is_boolean(arrow_type):
        return BOOLEAN
    if pa.types.is_date(arrow_type):
        return DATE
    return _ask_duckdb_for_type(arrow_type)


def _ask_duckdb_for_type(arrow_type: pa.DataType) -> Type:
    """Find the type in which DuckDB reads a rarer kind of column, such as a list or a struct."""
    import duckdb
    import pyarrow as pa

    try:
        with engine.connection() as duck:
            empty_table = pa.table([pa.nulls(0, arrow_type)], ["x"])
            return _from_duckdb(duck.from_arrow(empty_table).types[0])
    except (duckdb.Error, pa.ArrowException):
        return INVALID


@functools.lru_cache(maxsize=4096)
def result_type(sql: str, operands: tuple[Type, ...]) -> Type:
    """Ask DuckDB for the type of SQL over the columns a0, a1, ..., which have these types.

    Nothing is computed. For example, "a0 / a1" over two BIGINTs is a DOUBLE. The result is INVALID
    if DuckDB refuses the SQL. An operand of unknown type is taken for a double.
    """
    import duckdb

    if INVALID in operands:
        return INVALID

    columns = []
    for index, operand_type in enumerate(operands):
        assumed_type = DOUBLE if operand_type == UNKNOWN else operand_type
        columns.append(f"NULL::{assumed_type.name} AS a{index}")
    select_list = ", ".join(columns) or "1"

    with engine.connection() as duck:
        # The error is caught within the `with`, so that the connection is kept.
        try:
            relation = duck.sql(f"SELECT {sql} FROM (SELECT {select_list})")
            return _from_duckdb(relation.types[0])
        except duckdb.Error:
            return INVALID

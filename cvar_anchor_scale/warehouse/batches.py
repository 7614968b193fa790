"""Gives a streamed result one Arrow schema, whatever its driver hands over.

A stream's schema is fixed before most of its rows are seen. So each column's type is chosen from
the driver's description and from the first rows, and every later value must fit it. One that does
not is refused with its column's name. Nothing is ever cut or rounded to fit.
"""

from __future__ import annotations

import datetime
import itertools
import numbers
import re
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from decimal import Decimal
from operator import itemgetter
from typing import Any, TypeAlias

import pyarrow as pa
import pyarrow.compute as pc

from cvar_anchor_scale.errors import DataError
from cvar_anchor_scale.expr import types
from cvar_anchor_scale.expr.keys import key_text
from cvar_anchor_scale.expr.types import Type

Row: TypeAlias = Sequence[Any]
Columns: TypeAlias = Sequence[tuple[str, Type]]
"""The name of each column of a result, and its type as the driver describes it."""


_PAGE_VALUES = 1 << 18  # about 10 MB of Python objects
_MOST_SAMPLE_PAGES = 8  # that are held while a column has shown nothing but nulls
_MOST_EXACT_INTEGER = 2.0**53  # of a double
_UNSIZED_DECIMAL = pa.decimal128(38, 9)  # what pushdown takes a NUMERIC without a size for
_WIDE_INTEGER = pa.decimal128(38, 0)
_INSTANT = pa.timestamp("us", "UTC")
_MISFITS = (pa.ArrowInvalid, pa.ArrowTypeError, pa.ArrowNotImplementedError, OverflowError)

_ARROW_TYPES = {
    types.BOOLEAN: pa.bool_(),
    types.BIGINT: pa.int64(),
    types.FLOAT: pa.float32(),
    types.DOUBLE: pa.float64(),
    types.TEXT: pa.string(),
    types.DATE: pa.date32(),
    types.TIMESTAMP: pa.timestamp("us"),
    types.INSTANT: _INSTANT,
}
# In order, since a bool is also an integer, and a datetime is also a date.
_KINDS: dict[type, str] = {
    bool: "boolean",
    numbers.Integral: "integer",
    numbers.Real: "real",
    Decimal: "decimal",
    str: "text",
    datetime.datetime: "timestamp",
    datetime.date: "date",
    datetime.time: "time",
    datetime.timedelta: "duration",
}
_NUMBER_KINDS = {"integer", "real", "decimal"}
_TYPE_BY_KIND = {
    "boolean": pa.bool_(),
    "date": pa.date32(),
    "time": pa.time64("us"),
    "duration": pa.duration("us"),
}


def count_page_rows(n_columns: int) -> int:
    """Return how many rows to ask a driver for at a time."""
    return max(_PAGE_VALUES // max(n_columns, 1), 1)


def to_arrow_type(described: Type) -> pa.DataType | None:
    """Return the Arrow type for a described one, or None if the values must decide."""
    if size := re.fullmatch(r"DECIMAL\((\d+), ?(\d+)\)", described.name):
        return pa.decimal128(int(size[1]), int(size[2]))
    return _ARROW_TYPES.get(described)


def make_empty_batch(schema: pa.Schema) -> pa.RecordBatch:
    """Return a batch without rows, which is how an empty result tells its columns."""
    return pa.RecordBatch.from_arrays([pa.nulls(0, field.type) for field in schema], schema=schema)


@contextmanager
def naming_misfits(field: pa.Field) -> Iterator[None]:
    """Turn a failure to convert a column's values into an error that names the column."""
    try:
        yield
    except _MISFITS as error:
        raise DataError(
            f"The column {field.name!r} is fetched as {field.type}, going by its type and its "
            f"first rows, but a value does not fit: {str(error).rstrip('.')}. Cast the column to "
            "one type, such as a double or text, in a view or in the query."
        ) from None


def parse_decimals(texts: pa.Array, arrow_type: pa.DataType) -> pa.Array:
    """Read the text of exact numbers as decimals or as doubles. NaN becomes null."""
    if pa.types.is_decimal(arrow_type):
        with suppress(pa.ArrowInvalid):
            return texts.cast(arrow_type)
        is_nan = pc.equal(pc.utf8_lower(texts), "nan")
        return pc.if_else(is_nan, None, texts).cast(arrow_type)

    doubles = texts.cast(pa.float64())
    is_large = pc.greater_equal(pc.abs(doubles), _MOST_EXACT_INTEGER)
    _refuse_rounded_integers(map(Decimal, texts.filter(is_large).to_pylist()))
    return doubles.cast(arrow_type)


def _refuse_rounded_integers(values: Iterable[Decimal | int]) -> None:
    """Refuse whole numbers that a double would change. As keys, two of them could become one."""
    for value in values:
        if float(value) != value and value == int(value):
            raise pa.ArrowInvalid(f"a double cannot hold the whole number {value}")


def choose_decimal_type(texts: pa.Array, declared: pa.DataType | None) -> pa.DataType:
    """Choose the type of a column of exact numbers, given the text of its first values.

    Without a declared size, that is a decimal if these values fit one, and otherwise a double.
    """
    candidates = [declared] if declared else []
    if texts.null_count < len(texts):
        candidates += [_UNSIZED_DECIMAL, _WIDE_INTEGER]
    for candidate in candidates:
        with suppress(pa.ArrowInvalid):
            parse_decimals(texts, candidate)
            return candidate
    return pa.float64()


def _find_kinds(values: Sequence[Any]) -> set[str]:
    """Return the kinds of the values that are not null. A class of no known kind is "other"."""
    classes = set(map(type, values)) - {type(None)}
    return {
        next((kind for base, kind in _KINDS.items() if issubclass(value_class, base)), "other")
        for value_class in classes
    }


def _write_texts(values: Sequence[Any], write: Callable[[Any], str]) -> pa.Array:
    return pa.array([None if value is None else write(value) for value in values], pa.string())


def _choose_integer_type(values: Sequence[Any]) -> pa.DataType:
    for candidate in (pa.int64(), pa.uint64()):
        with suppress(*_MISFITS):
            pa.array(values, candidate)
            return candidate
    return choose_decimal_type(_write_texts(values, str), _WIDE_INTEGER)


def _choose_type(values: Sequence[Any], described: pa.DataType | None) -> pa.DataType | None:
    """Choose a column's type from its first values, or return None if nothing tells it."""
    kinds = _find_kinds(values)
    if not kinds:
        return pa.float64() if described == _UNSIZED_DECIMAL else described
    if described == pa.string():
        return described

    if kinds <= _NUMBER_KINDS:
        if described and pa.types.is_floating(described):
            return described
        if "real" in kinds:
            return pa.float64()
        if described and pa.types.is_decimal(described):
            return choose_decimal_type(_write_texts(values, str), described)
        if "decimal" in kinds:
            return choose_decimal_type(_write_texts(values, str), None)
        return _choose_integer_type(values)

    if kinds == {"timestamp"}:
        has_zone = any(value.tzinfo for value in values if value is not None)
        return _INSTANT if has_zone else pa.timestamp("us")
    if len(kinds) == 1:
        return _TYPE_BY_KIND.get(kinds.pop(), pa.string())
    return pa.string()  # which the scan reads as it would a column of a CSV file


def _convert_values(values: Sequence[Any], arrow_type: pa.DataType) -> pa.Array:
    """Convert a column of Python objects, or raise one of `_MISFITS`."""
    kinds = _find_kinds(values)
    if not kinds:
        return pa.nulls(len(values), arrow_type)
    if arrow_type == pa.string():
        return pa.array(values, arrow_type) if kinds == {"text"} else _write_texts(values, key_text)

    is_floating = pa.types.is_floating(arrow_type)
    if is_floating and kinds == {"real"}:
        return pa.array(values, arrow_type)
    if is_floating and kinds <= {"integer", "real"}:
        with suppress(*_MISFITS):  # Arrow takes no integer beyond 2^53, even if a double holds it
            return pa.array(values, arrow_type)
        _refuse_rounded_integers(value for value in values if isinstance(value, int))
        return pa.array([None if value is None else float(value) for value in values], arrow_type)
    if pa.types.is_integer(arrow_type) and kinds == {"integer"}:
        return pa.array(values, arrow_type)
    if kinds <= _NUMBER_KINDS:
        if pa.types.is_integer(arrow_type):
            return parse_decimals(_write_texts(values, str), _WIDE_INTEGER).cast(arrow_type)
        if is_floating or pa.types.is_decimal(arrow_type):
            return parse_decimals(_write_texts(values, str), arrow_type)

    # Arrow itself would take a number for a time, and cut a timestamp down to its date.
    if kinds == {"timestamp"} and pa.types.is_timestamp(arrow_type):
        return pa.array(values, arrow_type)
    if all(_TYPE_BY_KIND.get(kind) == arrow_type for kind in kinds):
        return pa.array(values, arrow_type)
    raise pa.ArrowInvalid(f"it has values of the kinds {', '.join(sorted(kinds))}")


def _take_column(rows: Iterable[Row], index: int) -> list[Any]:
    return list(map(itemgetter(index), rows))


def convert_rows(rows: Sequence[Row], schema: pa.Schema) -> pa.RecordBatch:
    """Convert rows of Python objects to a batch with a given schema."""
    arrays = []
    for index, field in enumerate(schema):
        with naming_misfits(field):
            arrays.append(_convert_values(_take_column(rows, index), field.type))
    return pa.RecordBatch.from_arrays(arrays, schema=schema)


def convert_pages(pages: Iterator[Sequence[Row]], columns: Columns) -> Generator[pa.RecordBatch]:
    """Yield a batch for each page of rows, or one empty batch if there is no page."""
    described = [to_arrow_type(column_type) for _, column_type in columns]
    chosen = list(described)
    without_values = set(range(len(columns)))
    sample: deque[Sequence[Row]] = deque()
    for page in itertools.islice(pages, _MOST_SAMPLE_PAGES):
        sample.append(page)
        for index in sorted(without_values):
            values = _take_column(page, index)
            chosen[index] = _choose_type(values, described[index])
            if _find_kinds(values):
                without_values.remove(index)
        if None not in chosen:
            break

    # Text can hold whatever comes later. If nothing comes, the column has no type at all.
    fallback = pa.string() if len(sample) == _MOST_SAMPLE_PAGES else pa.null()
    fields = [
        pa.field(name, arrow_type or fallback)
        for (name, _), arrow_type in zip(columns, chosen, strict=True)
    ]
    schema = pa.schema(fields)

    if not sample:
        yield make_empty_batch(schema)
    while sample:
        yield convert_rows(sample.popleft(), schema)
    for page in pages:
        yield convert_rows(page, schema)


def _widen_type(array: pa.ChunkedArray | pa.Array, described: Type) -> pa.DataType:
    """Choose a type for all batches of a column, from its first batch."""
    declared = to_arrow_type(described)
    is_exact = pa.types.is_integer(array.type) or pa.types.is_decimal(array.type)
    if pa.types.is_null(array.type):
        return declared or pa.string()
    if is_exact and declared:
        with suppress(pa.ArrowInvalid):
            return _cast_exactly(array, declared).type
    if pa.types.is_signed_integer(array.type):
        return pa.int64()
    if pa.types.is_timestamp(array.type):
        return _INSTANT if array.type.tz else pa.timestamp("us")
    return array.type


def _cast_exactly(array: pa.Array, arrow_type: pa.DataType) -> pa.Array:
    """Cast without loss, except that times are rounded down to microseconds, as in any scan."""
    if array.type == arrow_type:
        return array
    if pa.types.is_timestamp(array.type) and array.type.unit == "ns":
        in_utc = array.cast(pa.timestamp("ns"))
        array = pc.floor_temporal(in_utc, unit="microsecond")
    if pa.types.is_integer(array.type) and pa.types.is_decimal(arrow_type):
        array = array.cast(_WIDE_INTEGER)  # A direct cast needs room for every possible integer.
    return array.cast(arrow_type)


def cast_batch(batch: pa.RecordBatch, schema: pa.Schema) -> pa.RecordBatch:
    """Give a batch the types of a schema."""
    arrays = []
    for array, field in zip(batch.columns, schema, strict=True):
        with naming_misfits(field):
            arrays.append(_cast_exactly(array, field.type))
    return pa.RecordBatch.from_arrays(arrays, schema=schema)


def unify_batches(batches: Iterable[pa.RecordBatch], columns: Columns) -> Generator[pa.RecordBatch]:
    """Yield batches with one schema, from a driver that picks the narrowest types for each."""
    schema = None
    for batch in filter(len, batches):
        if schema is None:
            schema = pa.schema(
                (name, _widen_type(array, described))
                for array, (name, described) in zip(batch.columns, columns, strict=True)
            )
        yield cast_batch(batch, schema)
    if schema is None:
        yield from convert_pages(iter(()), columns)

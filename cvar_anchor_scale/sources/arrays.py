"""Brings Arrow's many representations of a type to one, without changing what any value is.

`columns` does that to every column that is read, in two steps:

1. *Decoding* removes what only concerns storage: chunks, dictionaries, runs, extension types and
   the several layouts of text.
2. *Normalising* gives the values the types that expressions take: int64 for whole numbers,
   microseconds for timestamps, and null for NaN.

A column with few distinct values can instead stay as codes. Then only the distinct values go
through those steps.
"""

from __future__ import annotations

import json
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvar_anchor_scale.arrays import Indices
from cvar_anchor_scale.arrow_buffers import (
    numbers_to_arrow,
    numbers_to_numpy,
    replace_values,
    unpack_validity,
)
from cvar_anchor_scale.errors import DataError
from cvar_anchor_scale.expr import types
from cvar_anchor_scale.expr.types import Type, is_arrow_text

_PERIOD = "pandas.period"
_INTERVAL = "pandas.interval"


class CodedValues(NamedTuple):
    """A column as `values[codes]`. The codes have shape (n_rows,), and null is among the values."""

    codes: Indices
    values: pa.Array


class _PandasExtension(NamedTuple):
    """The Arrow extension type of pandas Periods or Intervals, with its parsed JSON settings."""

    name: str
    settings: dict[str, Any]


def _find_pandas_extension(field: pa.Field) -> _PandasExtension | None:
    """Return a field's extension type if it holds pandas Periods or Intervals.

    If pandas has told Arrow of these types, then the field has one. Otherwise it has the type that
    they are stored in, and its metadata names the extension.
    """
    value_type = field.type.value_type if pa.types.is_dictionary(field.type) else field.type
    metadata = field.metadata or {}
    name = getattr(value_type, "extension_name", "")
    if not name:
        name = metadata.get(b"ARROW:extension:name", b"").decode()
    if name not in (_PERIOD, _INTERVAL):
        return None
    settings = metadata.get(b"ARROW:extension:metadata") or value_type.__arrow_ext_serialize__()
    return _PandasExtension(name=name, settings=json.loads(settings))


def infer_stored_type(field: pa.Field) -> Type:
    """Return the type that a source's column has in expressions, once it is normalised."""
    if is_arrow_text(field.type) or _find_pandas_extension(field):
        return types.TEXT
    is_extension = hasattr(field.type, "storage_type")
    if is_extension:
        return types.from_arrow(decode_array(pa.nulls(0, field.type)).type)
    return types.from_arrow(field.type)


def decode_array(array: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Return the values as one array without dictionaries, runs or extensions, UUIDs excepted.

    Text gets the type `string`, or `binary` if it is not valid UTF-8.
    """
    if isinstance(array, pa.ChunkedArray):
        array = array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
    if isinstance(array, pa.ExtensionArray):
        if array.type.extension_name == "arrow.bool8":
            array = array.cast(pa.bool_())
        elif array.type.extension_name != "arrow.uuid":
            array = array.storage
    if pa.types.is_run_end_encoded(array.type):
        array = pc.run_end_decode(array)
    if pa.types.is_dictionary(array.type):
        array = decode_array(array.dictionary).take(array.indices)
    if is_arrow_text(array.type) and array.type != pa.string():
        try:
            return array.cast(pa.string())
        except pa.ArrowInvalid:
            return array.cast(pa.binary())
    return array


def _format_periods(ordinals: pa.Array, frequency: str, column: str) -> pa.Array:
    """Return the text of pandas Periods, which are stored as counts: month 588 is "2019-01"."""
    try:
        import pandas
    except ImportError:
        raise DataError(
            f"The column {column!r} holds pandas Periods. To read it: pip install pandas"
        ) from None
    distinct = pc.dictionary_encode(ordinals)
    texts = [
        str(pandas.Period(ordinal=ordinal, freq=frequency))
        for ordinal in distinct.dictionary.to_pylist()
    ]
    return pa.array(texts, pa.string()).take(distinct.indices)


def _format_values(array: pa.Array, template: str) -> pa.Array:
    """Return the text of each value in a template such as "[{}". Nulls stay null."""
    distinct = pc.dictionary_encode(array)
    texts = [template.format(value) for value in distinct.dictionary.to_pylist()]
    return pa.array(texts, pa.string()).take(distinct.indices)


def _format_intervals(bounds: pa.StructArray, closed: str) -> pa.Array:
    """Return the text of pandas Intervals, such as "(0, 5]". `closed` names the included ends."""
    left, right = bounds.flatten()
    left_texts = _format_values(left, "[{}" if closed in ("left", "both") else "({}")
    right_texts = _format_values(right, "{}]" if closed in ("right", "both") else "{})")
    return pc.binary_join_element_wise(left_texts, right_texts, ", ")


def decode_column(batch: pa.RecordBatch, name: str) -> pa.Array:
    """Decode a batch's column. Periods and Intervals become the text that pandas prints."""
    array = decode_array(batch.column(name))
    extension = _find_pandas_extension(batch.schema.field(name))
    if extension is None:
        return array
    if extension.name == _PERIOD:
        return _format_periods(array, extension.settings["freq"], name)
    return _format_intervals(array, extension.settings["closed"])


def extract_codes(batch: pa.RecordBatch, name: str) -> CodedValues | None:
    """Return a column's codes and decoded values, if it has a dictionary that is worth keeping."""
    array = batch.column(name)
    if not pa.types.is_dictionary(array.type) or len(array.dictionary) > len(array):
        return None
    if _find_pandas_extension(batch.schema.field(name)):
        return None

    indices = array.indices
    codes = numbers_to_numpy(indices).astype(np.uint32, copy=False)
    values = decode_array(array.dictionary)
    if indices.null_count:
        null_code = np.uint32(len(values))
        codes = np.where(unpack_validity(indices), codes, null_code)
        values = pa.concat_arrays([values, pa.nulls(1, values.type)])

    # Whoever gets the codes looks them up without a check.
    if codes.max(initial=0) >= len(values):
        return None
    return CodedValues(codes=codes, values=values)


def encode_distinct(array: pa.Array) -> CodedValues:
    """Find an array's distinct values, with null among them, and each row's code."""
    distinct = pc.dictionary_encode(array, null_encoding="encode")
    codes = numbers_to_numpy(distinct.indices).view(np.uint32)
    return CodedValues(codes=codes, values=distinct.dictionary)


def make_dictionary_array(codes: Indices, values: pa.Array) -> pa.Array:
    """Return `values[codes]` as a dictionary array, for codes that are known to be in range.

    Values without a type give a plain array of nulls.
    """
    if pa.types.is_null(values.type):
        return pa.nulls(len(codes))
    return pa.DictionaryArray.from_arrays(numbers_to_arrow(codes), values, safe=False)


def _has_floats(arrow_type: pa.DataType) -> bool:
    """Whether a type is a float or has one anywhere inside."""
    if pa.types.is_floating(arrow_type):
        return True
    return any(_has_floats(arrow_type.field(i).type) for i in range(arrow_type.num_fields))


def _replace_nan(array: pa.Array) -> pa.Array:
    """Replace NaN by null, also inside structs, lists and maps."""
    arrow_type = array.type
    if not len(array) or not _has_floats(arrow_type) or pa.types.is_union(arrow_type):
        return array

    if pa.types.is_floating(arrow_type):
        if arrow_type == pa.float16():
            array = array.cast(pa.float32())
        # The minimum is NaN if any value is, which tells without building a mask.
        if not np.isnan(numbers_to_numpy(array).min()):
            return array
        null = pa.nulls(1, array.type)[0]
        return pc.if_else(pc.is_nan(array), null, array)

    if pa.types.is_struct(arrow_type):
        members = [_replace_nan(member) for member in array.flatten()]
        names = [field.name for field in arrow_type]
        return pa.StructArray.from_arrays(members, names, mask=array.is_null())

    if pa.types.is_map(arrow_type):
        # A map's keys and items ignore the offset of a slice, and a copy has none.
        array = pa.concat_arrays([array])
        return pa.MapArray.from_arrays(
            array.offsets, array.keys, _replace_nan(array.items), mask=array.is_null()
        )

    # What remains is one of the kinds of list.
    lengths = pc.list_value_length(array).fill_null(0).to_numpy()
    offsets = np.concatenate([[0], np.cumsum(lengths)])
    elements = _replace_nan(array.flatten())
    return pa.LargeListArray.from_arrays(offsets, elements, mask=array.is_null())


def _normalise_integers(array: pa.Array) -> pa.Array:
    """Return integers as int64, or as they are if one is too large for that."""
    if array.type == pa.int64():
        return array
    try:
        return array.cast(pa.int64())
    except pa.ArrowInvalid:
        return array


def _normalise_decimals(array: pa.Array) -> pa.Array:
    """Return decimals in the first type that holds them: int64, DuckDB's decimal or float64."""
    scale = array.type.scale  # the number of digits after the point
    if scale <= 0:
        with suppress(pa.ArrowInvalid):
            return array.cast(pa.int64())
    if scale < types.MOST_DIGITS:
        # Unlike Arrow, DuckDB needs 0 <= scale <= precision.
        precision = min(max(array.type.precision, scale), types.MOST_DIGITS)
        with suppress(pa.ArrowInvalid):
            return array.cast(pa.decimal128(precision, max(scale, 0)))
    return array.cast(pa.string()).cast(pa.float64())


def _normalise_timestamps(array: pa.Array, zone: str | None) -> pa.Array:
    """Return timestamps in microseconds, labelled with the given zone."""
    wanted_type = pa.timestamp("us", zone)
    if array.type == wanted_type:
        return array
    if array.type.unit == "ns":
        # Arrow's cast would refuse to drop digits. This rounds down, also before 1970.
        return replace_values(array, numbers_to_numpy(array) // 1000, wanted_type)
    return array.cast(wanted_type)


def normalise(array: pa.Array, *, zone: str | None) -> pa.Array:
    """Give a decoded array the type that expressions take. Timestamps get the given zone."""
    if array.null_count == len(array):
        return pa.nulls(len(array))  # a writer gives a column without values whatever type it likes
    arrow_type = array.type
    if pa.types.is_integer(arrow_type):
        return _normalise_integers(array)
    if pa.types.is_decimal(arrow_type):
        return _normalise_decimals(array)
    if pa.types.is_timestamp(arrow_type):
        return _normalise_timestamps(array, zone)
    return _replace_nan(array)

"""Brings Arrow's many encodings of a type to one, without changing what any value is."""

from __future__ import annotations

import json
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvar_anchor_scale.arrays import Indices
from cvar_anchor_scale.errors import DataError
from cvar_anchor_scale.spec import types
from cvar_anchor_scale.spec.types import Type, holds_strings
from cvar_anchor_scale.tables import arrow_numbers, numpy_numbers, validity, with_values

is_a = pa.types


def _pandas_extension(field: Any) -> tuple[str, dict[str, Any]] | None:
    """The name and settings of a pandas Period or Interval, whether or not pandas has told Arrow of them."""
    own = field.type.value_type if is_a.is_dictionary(field.type) else field.type
    metadata = field.metadata or {}
    name = getattr(own, "extension_name", "") or metadata.get(b"ARROW:extension:name", b"").decode()
    if name not in ("pandas.period", "pandas.interval"):
        return None
    return name, json.loads(
        metadata.get(b"ARROW:extension:metadata") or own.__arrow_ext_serialize__()
    )


def stored_type(field: Any) -> Type:
    """The type of a source's column, as `plain` gives it."""
    if holds_strings(field.type) or _pandas_extension(field):
        return types.TEXT
    return types.of_arrow(
        decoded(pa.nulls(0, field.type)).type if hasattr(field.type, "storage_type") else field.type
    )


def decoded(array: Any) -> Any:
    """One array, without dictionaries, runs or extensions, and with text as `string`."""
    if isinstance(array, pa.ChunkedArray):
        array = array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
    if isinstance(array, pa.ExtensionArray):
        name = array.type.extension_name
        array = (
            array.cast(pa.bool_())
            if name == "arrow.bool8"
            else array
            if name == "arrow.uuid"
            else array.storage
        )
    if is_a.is_run_end_encoded(array.type):
        array = pc.run_end_decode(array)
    if is_a.is_dictionary(array.type):
        array = decoded(array.dictionary).take(array.indices)
    if holds_strings(array.type) and array.type != pa.string():
        try:
            return array.cast(pa.string())
        except pa.ArrowInvalid:
            return array.cast(pa.binary())
    return array


def _periods(ordinals: Any, frequency: str, column: str) -> Any:
    try:
        import pandas
    except ImportError:
        raise DataError(
            f"The column {column!r} holds pandas Periods. To read it: pip install pandas"
        ) from None
    encoded = pc.dictionary_encode(ordinals)
    names = [
        str(pandas.Period(ordinal=own, freq=frequency)) for own in encoded.dictionary.to_pylist()
    ]
    return pa.array(names, pa.string()).take(encoded.indices)


def _intervals(bounds: Any, closed: str) -> Any:
    def printed(ends: Any, before: str, after: str) -> Any:
        encoded = pc.dictionary_encode(ends)
        return pa.array(
            [f"{before}{end}{after}" for end in encoded.dictionary.to_pylist()], pa.string()
        ).take(encoded.indices)

    left, right = bounds.flatten()
    opening = "[" if closed in ("left", "both") else "("
    closing = "]" if closed in ("right", "both") else ")"
    return pc.binary_join_element_wise(
        printed(left, opening, ""), printed(right, "", closing), ", "
    )


def column_of(batch: Any, name: str) -> Any:
    """A batch's column, decoded. pandas Periods and Intervals become the text that pandas prints for them."""
    array = decoded(batch.column(name))
    match _pandas_extension(batch.schema.field(name)):
        case ("pandas.period", settings):
            return _periods(array, settings["freq"], name)
        case ("pandas.interval", settings):
            return _intervals(array, settings["closed"])
    return array


def codes_of(batch: Any, name: str) -> tuple[Indices, Any] | None:
    """A column's codes and its decoded values, with null among those, if it has a dictionary that is worth keeping."""
    array = batch.column(name)
    if (
        not is_a.is_dictionary(array.type)
        or len(array.dictionary) > len(array)
        or _pandas_extension(batch.schema.field(name))
    ):
        return None
    indices, values = array.indices, decoded(array.dictionary)
    codes = numpy_numbers(indices).astype(np.uint32, copy=False)
    if indices.null_count:
        codes = np.where(validity(indices), codes, np.uint32(len(values)))
        values = pa.concat_arrays([values, pa.nulls(1, values.type)])
    return (codes, values) if codes.max(initial=0) < len(values) else None


def encoded(array: Any) -> tuple[Indices, Any]:
    """Each value's place among the distinct ones, and those, with null among them."""
    result = pc.dictionary_encode(array, null_encoding="encode")
    return numpy_numbers(result.indices).view(np.uint32), result.dictionary


def coded(codes: Indices, values: Any) -> Any:
    """A dictionary array, for codes that are known to be in range."""
    if is_a.is_null(values.type):
        return pa.nulls(len(codes))
    return pa.DictionaryArray.from_arrays(arrow_numbers(codes), values, safe=False)


def _has_floats(own: Any) -> bool:
    return is_a.is_floating(own) or any(
        _has_floats(own.field(i).type) for i in range(own.num_fields)
    )


def _without_nan(array: Any) -> Any:
    """The array with null for NaN, also inside structs, lists and maps."""
    own = array.type
    if not len(array) or not _has_floats(own):
        return array
    if is_a.is_floating(own):
        array = array.cast(pa.float32()) if own == pa.float16() else array
        has_nan = np.isnan(numpy_numbers(array).min())
        return pc.if_else(pc.is_nan(array), pa.nulls(1, array.type)[0], array) if has_nan else array
    if is_a.is_struct(own):
        fields = list(map(_without_nan, array.flatten()))
        return pa.StructArray.from_arrays(
            fields, [field.name for field in own], mask=array.is_null()
        )
    if is_a.is_union(own):
        return array
    if is_a.is_map(own):
        array = pa.concat_arrays([array])  # its keys and items ignore an offset
        return pa.MapArray.from_arrays(
            array.offsets, array.keys, _without_nan(array.items), mask=array.is_null()
        )
    offsets = np.concatenate([[0], np.cumsum(pc.list_value_length(array).fill_null(0).to_numpy())])
    return pa.LargeListArray.from_arrays(
        offsets, _without_nan(array.flatten()), mask=array.is_null()
    )


def _exact(array: Any) -> Any:
    """Whole numbers as int64 where they fit, and other decimals as DuckDB takes them."""
    own = array.type
    if not is_a.is_decimal(own) or own.scale <= 0:
        try:
            return array if own == pa.int64() else array.cast(pa.int64())
        except pa.ArrowInvalid:
            if not is_a.is_decimal(own):
                return array
    if own.scale < 38:
        try:
            return array.cast(
                pa.decimal128(min(max(own.precision, own.scale), 38), max(own.scale, 0))
            )
        except pa.ArrowInvalid:
            pass
    return array.cast(pa.string()).cast(pa.float64())


def plain(array: Any, *, zone: str | None) -> Any:
    """A decoded array as expressions take it. A timestamp gets microseconds and the given zone."""
    own = array.type
    if array.null_count == len(array):
        return pa.nulls(len(array))  # a writer gives a column without values whatever type it likes
    if is_a.is_integer(own) or is_a.is_decimal(own):
        return _exact(array)
    if is_a.is_timestamp(own) and own != (wanted := pa.timestamp("us", zone)):
        return (
            with_values(array, numpy_numbers(array) // 1000, wanted)
            if own.unit == "ns"
            else array.cast(wanted)
        )
    return _without_nan(array)

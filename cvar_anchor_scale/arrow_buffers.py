"""Converts between NumPy vectors and Arrow arrays without importing pandas.

`pyarrow.array` and `Array.to_numpy` import pandas when it is installed, which takes longer than a
whole fit. The conversions here go through an array's buffers instead.

An Arrow array of numbers has two buffers. The first is the validity bitmap, with one bit for each
value, which is 0 where the value is null. The second holds the values. A slice shares the buffers
of the whole array, and starts `array.offset` values into both.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    import pyarrow as pa

    from cvar_anchor_scale.arrays import Mask

_VALIDITY_BUFFER = 0
_VALUES_BUFFER = 1


def numbers_to_arrow(values: NDArray[Any]) -> pa.Array:
    """Return an Arrow array without nulls for a vector of numbers, with shape (n_values,).

    The two share their memory if the vector is contiguous.
    """
    import pyarrow as pa

    values = np.ascontiguousarray(values)
    arrow_type = pa.from_numpy_dtype(values.dtype)
    return pa.Array.from_buffers(arrow_type, len(values), [None, pa.py_buffer(values)])


def texts_to_arrow(texts: Sequence[str]) -> pa.StringArray:
    """Return an Arrow array of strings, without nulls."""
    import pyarrow as pa

    # Arrow stores the strings end to end: string i is data[offsets[i] : offsets[i + 1]].
    encoded = [text.encode() for text in texts]
    data = b"".join(encoded)
    offsets = np.cumsum([0, *map(len, encoded)]).astype(np.int32)
    return pa.StringArray.from_buffers(len(texts), pa.py_buffer(offsets), pa.py_buffer(data))


def numbers_to_numpy(array: pa.Array) -> NDArray[Any]:
    """Return a read-only view of an Arrow array of numbers or times, with shape (n_values,).

    Times appear as the integers that Arrow stores. Where the array is null, the value is arbitrary.
    """
    import pyarrow as pa

    if pa.types.is_floating(array.type):
        kind = "f"
    elif pa.types.is_unsigned_integer(array.type):
        kind = "u"
    else:
        kind = "i"
    dtype = np.dtype(f"{kind}{array.type.byte_width}")

    buffer = array.buffers()[_VALUES_BUFFER] or b""  # an empty array may have no buffer
    view = np.frombuffer(buffer, dtype, len(array), array.offset * dtype.itemsize)
    view.flags.writeable = False
    return view


def unpack_validity(array: pa.Array) -> Mask:
    """Return a mask with shape (n_values,) that is true where an Arrow array is not null.

    The array must have nulls, because one without them may have no bitmap.
    """
    bitmap = np.frombuffer(array.buffers()[_VALIDITY_BUFFER], np.uint8)
    bits = np.unpackbits(bitmap, count=array.offset + len(array), bitorder="little")
    return bits[array.offset :].view(np.bool_)


def replace_values(array: pa.Array, values: NDArray[Any], arrow_type: pa.DataType) -> pa.Array:
    """Return an Arrow array of `values` that is null wherever `array` is.

    `values` is contiguous, has shape (len(array),), and is laid out as `arrow_type` requires.
    """
    import pyarrow as pa

    bitmap = array.buffers()[_VALIDITY_BUFFER] if array.null_count else None
    if bitmap and array.offset:
        # The new values start at offset 0, so the bits must move there too.
        bitmap = pa.py_buffer(np.packbits(unpack_validity(array), bitorder="little"))

    buffers = [bitmap, pa.py_buffer(values)]
    return pa.Array.from_buffers(arrow_type, len(array), buffers, array.null_count)

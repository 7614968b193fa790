"""Arrays as text in a model file: little-endian, compressed with zlib and written in Base64."""

from __future__ import annotations

import base64
import math
import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvar_anchor_scale.arrays import Floats

DOUBLE = "<f8"


def pack_doubles(values: Floats) -> str:
    """Encode an array of any shape, row by row."""
    return encode_array(values.astype(DOUBLE))


def unpack_doubles(text: str, shape: tuple[int, ...]) -> Floats:
    """Return what `pack_doubles` was given, or raise a `ValueError` if it had another size."""
    return decode_array(text, DOUBLE, most_values=math.prod(shape)).reshape(shape)


def encode_array(array: NDArray[Any]) -> str:
    """Return an array's bytes, compressed, as text."""
    return base64.b64encode(zlib.compress(array.tobytes())).decode()


def decode_array(text: str, dtype: str, *, most_values: int) -> NDArray[Any]:
    """Return the vector that `encode_array` was given.

    Callers reshape it to the length that they expect, which raises a `ValueError` for any other.
    """
    # The limit keeps a small damaged file from expanding to gigabytes. With the one byte more,
    # data that is too long has a wrong length, and is not silently cut to the right one.
    most_bytes = most_values * np.dtype(dtype).itemsize + 1
    try:
        data = zlib.decompressobj().decompress(base64.b64decode(text), most_bytes)
    except zlib.error as error:
        raise ValueError(f"a packed array is damaged ({error})") from None
    return np.frombuffer(data, dtype)

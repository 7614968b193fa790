"""Stores a model's weights on very many environments in about a bit each (docs/formats.md).

In a CVaR tail nearly every environment has either no weight or its whole cap, which is its share
of the rows divided by α. So a model file holds the shares once, and for each model two bitmaps:
the environments with their `full` cap, and those with a `partial` weight. Only the partial weights
are stored as numbers. Every array is little-endian, compressed with zlib and written in Base64.
"""

from __future__ import annotations

import base64
import math
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvar_anchor_scale.arrays import Floats, Ints, Mask
from cvar_anchor_scale.solve.adversaries import Tail

_DOUBLE = "<f8"
_BYTE = "u1"


def pack_shares(shares: Floats) -> str:
    """Encode each environment's share of the weight, which all models of a file have in common."""
    return _encode_array(shares.astype(_DOUBLE))


def unpack_shares(text: str, n_environments: int) -> Floats:
    """Return what `pack_shares` was given, with shape (n_environments,)."""
    return _decode_array(text, _DOUBLE, most_values=n_environments).reshape(n_environments)


def pack_weights(indices: Ints, weights: Floats, shares: Floats, alpha: float) -> dict[str, str]:
    """Encode one model's tail weights.

    `indices` and `weights` have shape (n_in_tail,), and `shares` has shape (n_environments,).
    """
    # The comparison is exact, so that the weights come back bit for bit. A fit has already
    # rounded to its cap any weight that is all but equal to it.
    is_full = weights == Tail(shares, alpha).caps[indices]
    return {
        "full": _pack_bitmap(indices[is_full], len(shares)),
        "partial": _pack_bitmap(indices[~is_full], len(shares)),
        "weights": _encode_array(weights[~is_full].astype(_DOUBLE)),
    }


def unpack_weights(packed: Mapping[str, str], shares: Floats, alpha: float) -> tuple[Ints, Floats]:
    """Return the indices and the weights that `pack_weights` was given."""
    n_environments = len(shares)
    is_full = _unpack_bitmap(packed["full"], n_environments)
    is_partial = _unpack_bitmap(packed["partial"], n_environments)
    partial_weights = _decode_array(packed["weights"], _DOUBLE, most_values=n_environments)

    weights = np.where(is_full, Tail(shares, alpha).caps, 0.0)
    weights[is_partial] = partial_weights.reshape(is_partial.sum())
    has_weight = is_full | is_partial
    return np.flatnonzero(has_weight), weights[has_weight]


def _pack_bitmap(indices: Ints, n_bits: int) -> str:
    """Encode a bitmap in which the bits at these indices are set."""
    bits = np.zeros(n_bits, np.bool_)
    bits[indices] = True
    return _encode_array(np.packbits(bits))


def _unpack_bitmap(text: str, n_bits: int) -> Mask:
    """Return a bitmap as a mask of shape (n_bits,)."""
    n_bytes = math.ceil(n_bits / 8)
    data = _decode_array(text, _BYTE, most_values=n_bits).reshape(n_bytes)
    return np.unpackbits(data, count=n_bits).astype(np.bool_)


def _encode_array(array: NDArray[Any]) -> str:
    """Return an array's bytes, compressed, as text."""
    return base64.b64encode(zlib.compress(array.tobytes())).decode()


def _decode_array(text: str, dtype: str, *, most_values: int) -> NDArray[Any]:
    """Return the vector that `_encode_array` was given.

    Callers reshape it to the length that they expect, which raises a `ValueError` for any other.
    """
    # The limit keeps a small damaged file from expanding to gigabytes. With the one byte more,
    # data that is too long has a wrong length, and is not silently cut to the right one.
    most_bytes = most_values * np.dtype(dtype).itemsize + 1
    try:
        data = zlib.decompressobj().decompress(base64.b64decode(text), most_bytes)
    except zlib.error as error:
        raise ValueError(f"its tail weights are damaged ({error})") from None
    return np.frombuffer(data, dtype)

"""Stores a model's weights on very many environments in about a bit each (docs/formats.md).

In a CVaR tail nearly every environment has either no weight or its whole cap, which is its share
of the rows divided by α. So a model file holds the shares once, and for each model two bitmaps:
the environments with their `full` cap, and those with a `partial` weight. Only the partial weights
are stored as numbers.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints, Mask
from cvar_anchor_scale.models.packed_arrays import DOUBLE, decode_array, encode_array, pack_doubles
from cvar_anchor_scale.solve.adversaries import Tail

_BYTE = "u1"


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
        "weights": pack_doubles(weights[~is_full]),
    }


def unpack_weights(packed: Mapping[str, str], shares: Floats, alpha: float) -> tuple[Ints, Floats]:
    """Return the indices and the weights that `pack_weights` was given."""
    n_environments = len(shares)
    is_full = _unpack_bitmap(packed["full"], n_environments)
    is_partial = _unpack_bitmap(packed["partial"], n_environments)
    partial_weights = decode_array(packed["weights"], DOUBLE, most_values=n_environments)

    weights = np.where(is_full, Tail(shares, alpha).caps, 0.0)
    weights[is_partial] = partial_weights.reshape(is_partial.sum())
    has_weight = is_full | is_partial
    return np.flatnonzero(has_weight), weights[has_weight]


def _pack_bitmap(indices: Ints, n_bits: int) -> str:
    """Encode a bitmap in which the bits at these indices are set."""
    bits = np.zeros(n_bits, np.bool_)
    bits[indices] = True
    return encode_array(np.packbits(bits))


def _unpack_bitmap(text: str, n_bits: int) -> Mask:
    """Return a bitmap as a mask of shape (n_bits,)."""
    n_bytes = math.ceil(n_bits / 8)
    data = decode_array(text, _BYTE, most_values=n_bits).reshape(n_bytes)
    return np.unpackbits(data, count=n_bits).astype(np.bool_)

"""Stores a model's weights on very many environments in about a bit each (docs/formats.md).

In a CVaR tail nearly every environment has either no weight or its whole cap, which follows from its share and α.
"""

from __future__ import annotations

import base64
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.solve.adversaries import Tail


def _encoded(array: Any) -> str:
    return base64.b64encode(zlib.compress(array.tobytes())).decode()


def _decoded(text: str, kind: str, count: int) -> Any:
    try:
        data = zlib.decompressobj().decompress(
            base64.b64decode(text), count * np.dtype(kind).itemsize + 1
        )
    except zlib.error as error:
        raise ValueError(f"its tail weights are damaged ({error})") from None
    return np.frombuffer(data, kind)


def packed_shares(shares: Floats) -> str:
    """Each environment's share of the weight, which all models of a file have in common."""
    return _encoded(shares.astype("<f8"))


def unpacked_shares(text: str, count: int) -> Floats:
    """What `packed_shares` was given."""
    shares: Floats = _decoded(text, "<f8", count).reshape(count)
    return shares


def packed(inside: Ints, weights: Floats, shares: Floats, alpha: float) -> dict[str, str]:
    """Which environments have their whole cap, which have less, and the weights of those."""
    is_full = weights == Tail(shares, alpha).caps[inside]
    marks = np.zeros((2, len(shares)), np.bool_)
    marks[0, inside[is_full]] = marks[1, inside[~is_full]] = True
    full, partial = (_encoded(np.packbits(own)) for own in marks)
    return {"full": full, "partial": partial, "weights": _encoded(weights[~is_full].astype("<f8"))}


def unpacked(entry: Mapping[str, str], shares: Floats, alpha: float) -> tuple[Ints, Floats]:
    """The environments that have weight, and their weights."""
    count = len(shares)
    full, partial = (
        np.unpackbits(
            _decoded(entry[key], "u1", count).reshape(-(-count // 8)), count=count
        ).astype(np.bool_)
        for key in ("full", "partial")
    )
    weights = np.where(full, Tail(shares, alpha).caps, 0.0)
    weights[partial] = _decoded(entry["weights"], "<f8", count).reshape(partial.sum())
    return np.flatnonzero(full | partial), weights[full | partial]

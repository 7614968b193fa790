"""What a sample says about one value: which term suits it, or why none does."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow.compute as pc

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.arrow_buffers import numbers_to_numpy

_MOST_LEVELS = 2_000
_EVERY_VALUE_A_KNOT = 25
_ROWS_A_KNOT = 10


class Unsuitable(Exception):
    """A value makes no term, for the reason given."""


def level_codes(array: Any) -> Ints:
    """A number for each row's level, where missing is a level too."""
    return numbers_to_numpy(pc.dictionary_encode(array, null_encoding="encode").indices).astype(
        np.int64
    )


def rounded(values: Floats, spread: float) -> list[float]:
    """Values with as few digits as keep them apart, and within a small part of their spread."""
    digits = 2 - int(np.floor(np.log10(spread))) if spread > 0 else 6
    while len(np.unique(own := np.round(values, digits))) < len(np.unique(values)) and digits < 300:
        digits += 1
    return [float(value) + 0.0 for value in own]


def knots_for(x: Floats) -> list[float]:
    """Every value if there are few, and otherwise quantiles that crowd toward the ends, where effects bend most."""
    values, counts = np.unique(x, return_counts=True)
    if len(values) > _EVERY_VALUE_A_KNOT or (counts >= _ROWS_A_KNOT).sum() < 2:
        even = np.linspace(0, 1, int(np.clip(2.5 * np.log10(len(x)) + 2, 4, 14)))
        shares = np.clip(
            even**2 * (3 - 2 * even), edge := min(max(3 / len(x), 0.001), 0.05), 1 - edge
        )
        knots = np.unique(np.quantile(x, shares, method="inverted_cdf"))
        if (
            len(knots) > 5
        ):  # a few wild values must not stretch the last span over the values that matter there
            reach = 2 * (knots[-2] - knots[1])
            knots = np.clip(knots, knots[1] - reach, knots[-2] + reach)
        if counts.max() > len(x) / 4:  # most quantiles are then the commonest value
            rest = x[x != values[counts.argmax()]]
            more = (
                np.quantile(rest, shares[:: 2 if len(rest) > 200 else 4], method="inverted_cdf")
                if len(rest)
                else []
            )
            knots = np.unique([values[counts.argmax()], *more, *knots[-1:], *knots[:1]])
    else:
        knots = values[counts >= _ROWS_A_KNOT]
    knots = knots if len(knots) > 1 else values[[0, -1]]
    return list(dict.fromkeys(rounded(knots, float(np.diff(knots).min()) * 10)))


def number_entry(values: Floats, kind: str | None) -> tuple[str, dict[str, Any]]:
    """The table and entry for a number: a linear spline, or a straight line if it has just two values."""
    if not len(x := values[np.isfinite(values)]):
        raise Unsuitable("it has no values in the sample")
    if x.min() == x.max() and (len(x) == len(values) or kind == "spline"):
        raise Unsuitable("it is constant")
    middle = float(np.quantile(x, 0.5, method="inverted_cdf"))
    missing = {"missing": rounded(np.array([middle]), float(x.std()))[0]}
    if x.min() == x.max():
        return "numeric", missing
    knots = knots_for(x)
    if kind == "spline" or (kind is None and len(knots) > 2):
        return "spline", {"knots": knots, "degree": 1} | missing
    reach = knots[-1] - knots[0]
    is_wild = x.min() < knots[0] - 3 * reach or x.max() > knots[-1] + 3 * reach
    return "numeric", ({"clip": [knots[0], knots[-1]]} if kind is None or is_wild else {}) | missing


def looks_like_a_row_number(values: Floats, is_named_so: bool, is_whole: bool) -> bool:
    """Whether whole numbers all but never repeat, and are named like an ID or leave hardly a gap."""
    x = np.unique(values[np.isfinite(values)])
    if len(x) < max(0.95 * len(values), 20) or (x != np.round(x)).any():
        return False
    if is_whole:
        return is_named_so or x[-1] - x[0] < 1.5 * len(x)
    return is_named_so or bool(
        np.abs((x - x[0]) / (x[-1] - x[0]) - np.linspace(0, 1, len(x))).max() < 0.02
    )


def categorical_entry(array: Any, *, is_wanted: bool) -> dict[str, Any]:
    """The entry for a key."""
    counts = np.bincount(level_codes(array))
    least = int(np.clip(len(array) ** 0.5 / 5, 3, 30))
    if not is_wanted:
        if len(counts) == 1:
            raise Unsuitable(
                "it has no values in the sample" if array.null_count else "it is constant"
            )
        if counts[counts >= least].sum() - array.null_count < 0.2 * (len(array) - array.null_count):
            is_prose = (
                array.type == "string" and pc.mean(pc.count_substring(array, " ")).as_py() >= 2
            )
            raise Unsuitable(
                "it is free text"
                if is_prose
                else "it is like an ID, with values that seldom repeat"
            )
        if len(counts) > _MOST_LEVELS:
            raise Unsuitable(
                f"it has {len(counts):,} levels in the sample; name it under categorical to have it"
            )
    return {"missing": "level", "unseen": "average"} | (
        {"min_rows": least} if counts.min() < least else {}
    )


def explained_alone(values: Any, y: Floats) -> float:
    """The share of the target's variance that one value explains, less what its degrees of freedom would by chance."""
    if isinstance(values, np.ndarray):
        x = np.nan_to_num(values, nan=0, posinf=0, neginf=0)
        edges = np.unique(np.quantile(x, np.linspace(0, 1, int(np.clip(len(x) / 20, 2, 100)))))
        codes = np.where(np.isfinite(values), np.searchsorted(edges, x), len(edges) + 1)
    else:
        codes, x = level_codes(values), np.zeros(len(y))
    counts = np.maximum(np.bincount(codes), 1)
    dx, dy = (own - (np.bincount(codes, own) / counts)[codes] for own in (x, y))
    squares = np.bincount(codes, dx * dx)
    left = (
        dy @ dy - (np.bincount(codes, dx * dy) ** 2 / np.where(squares > 0, squares, np.inf)).sum()
    )
    freedom = len(y) - len(counts) - np.count_nonzero(squares)
    return float(1 - left / freedom / y.var()) if freedom > 10 and y.var() else 0.0


def summands(columns: dict[str, Floats], total: Floats) -> list[str]:
    """The columns of which another is all but exactly a weighted sum, if there are such."""
    rows = np.flatnonzero(np.isfinite(total))[:5_000]
    if not columns or len(rows) < 5 * len(columns) or not total[rows].std():
        return []
    x = np.nan_to_num(np.array([own[rows] for own in columns.values()]).T, posinf=0, neginf=0)
    x = (x - x.mean(axis=0)) / np.where(x.std(axis=0) > 0, x.std(axis=0), 1)
    y = (total[rows] - total[rows].mean()) / total[rows].std()
    slopes = np.linalg.lstsq(x, y, rcond=1e-9)[0]
    return [
        name
        for name, own in zip(columns, slopes, strict=True)
        if abs(own) > 0.02 and np.var(y - x @ slopes) < 0.003
    ]

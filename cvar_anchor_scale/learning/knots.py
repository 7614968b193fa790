"""Places the knots of a straight spline, and thins them out once a curve has been fitted."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from cvar_anchor_scale.arrays import Floats, Mask

_LEAST_KNOTS = 4
_MOST_KNOTS = 64  # of those at quantiles. Common values can add as many again.
_LEAST_ROWS_AT_KNOT = 10
_LEAST_COMMON_SHARE = 0.005
_N_BASE_KNOTS = 5


def choose_knot_count(n_rows: float) -> int:
    """Return how many quantiles get a knot: 7 for 100 rows, 17 for 10,000 and 38 for a million.

    The best number for a smooth curve grows with about the fifth root of the rows.
    """
    return int(np.clip(round(3.2 * n_rows**0.18), _LEAST_KNOTS, _MOST_KNOTS))


def compute_quantiles(x: Floats, weights: Floats, shares: Sequence[float] | Floats) -> Floats:
    """Return the least values at or below which these shares of the weight lie."""
    return np.asarray(np.quantile(x, shares, method="inverted_cdf", weights=weights))


def round_apart(values: Sequence[float] | Floats, spread: float) -> list[float]:
    """Round values to three digits of their spread, or to as many more as keep them apart."""
    if not 0 < spread < math.inf:
        return [float(value) for value in values]
    n_digits = 2 - math.floor(math.log10(spread))
    while True:
        rounded = [round(float(value), n_digits) + 0.0 for value in values]  # Adding mends -0.0.
        if len(set(rounded)) == len(set(values)):
            return rounded
        n_digits += 1


def place_knots(x: Floats, weights: Floats, n_knots: int) -> list[float]:
    """Return knots for finite values that are not all the same: quantiles, and common values.

    A common value, such as a flat fare or a standard size, often has an effect of its own.
    """
    values, codes, counts = np.unique(x, return_inverse=True, return_counts=True)
    shares = np.bincount(codes, weights) / weights.sum()
    is_common = counts >= _LEAST_ROWS_AT_KNOT
    if len(values) > 2 * n_knots:
        is_common &= shares >= _LEAST_COMMON_SHARE
    commonest = np.argsort(-shares, kind="stable")[: 2 * n_knots]
    common_values = values[commonest[is_common[commonest]]]

    # Quantiles are those of the other values too, or one value in most rows would take them all.
    knots = _place_at_quantiles(x, weights, n_knots)
    is_other = x != values[commonest[0]]
    if shares.max() > 0.25 and is_other.sum() >= _LEAST_ROWS_AT_KNOT:
        n_more = min(n_knots // 2, choose_knot_count(is_other.sum()))
        knots = np.union1d(knots, _place_at_quantiles(x[is_other], weights[is_other], n_more))

    knots = np.union1d(knots, common_values)
    if len(knots) < 2:
        knots = values[[0, -1]]
    return round_apart(knots, 10 * float(np.diff(knots).min()))


def _crowd_toward_ends(shares: Floats) -> Floats:
    """Move shares away from one half: 0.25 becomes 0.16, and 0.75 becomes 0.84."""
    return shares**2 * (3 - 2 * shares)


def _place_at_quantiles(x: Floats, weights: Floats, n_knots: int) -> Floats:
    """Return quantiles that crowd toward the ends, where effects bend most."""
    even = np.linspace(0, 1, max(n_knots, 2))
    edge = min(max(3 / len(x), 0.001), 0.05)  # A few rows stay beyond each outer knot.
    shares = np.clip(_crowd_toward_ends(even), edge, 1 - edge)
    knots = np.unique(compute_quantiles(x, weights, shares))
    if len(knots) <= _N_BASE_KNOTS:
        return knots
    # A few wild values must not stretch the last span over the values that matter there.
    reach = 2 * (knots[-2] - knots[1])
    return np.asarray(np.clip(knots, knots[1] - reach, knots[-2] + reach))


def _mark_evenly_ranked(shares: Floats, n_knots: int) -> Mask:
    """Mark the outer knots, and between them those that `n_knots` quantiles would get."""
    ranks = np.cumsum(shares) - shares / 2
    even = np.linspace(0, 1, n_knots)[1:-1]
    is_marked = np.zeros(len(shares), np.bool_)
    is_marked[[0, -1]] = True
    for rank in _crowd_toward_ends(even):
        is_marked[np.abs(ranks - rank).argmin()] = True
    return is_marked


def thin_knots(
    knots: Sequence[float], curve: Floats, shares: Floats, most_error: float
) -> list[float]:
    """Return the knots that a curve needs. It has a value and a share of the rows at each knot.

    Knots are added to a few evenly ranked ones, each where the line through those so far is
    worst, until its mean squared error is at most `most_error`. The first few stay even where the
    curve is flat, since an interaction may still bend there.
    """
    positions = np.array(knots)
    is_kept = _mark_evenly_ranked(shares, _N_BASE_KNOTS)
    while True:
        line = np.interp(positions, positions[is_kept], curve[is_kept])
        errors = shares * (curve - line) ** 2
        if errors.sum() <= most_error or is_kept.all():
            return list(positions[is_kept].tolist())
        is_kept[np.where(is_kept, -1, errors).argmax()] = True

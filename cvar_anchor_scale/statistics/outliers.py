"""Each dense column's range, and a warning when a few rows carry most of its variance.

Scans and fits call this, when the rows themselves are gone. But the least and the greatest value
under each Gram matrix are values of real rows, so outliers are sought among those *known rows*.
Their weights are not kept, and each is given the average weight of its Gram matrix's rows.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.errors import warn
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.moments import Moments

# So many rows are still "a few".
_MOST_OUTLIERS = 10
# How far out an outlier lies, in standard deviations of the other rows. A lognormal with σ = 1 gets
# there about once in 100 million rows, and by then one row is far from carrying half the variance.
_LEAST_DEVIATIONS = 100
# The nearest of several outliers is so many times as far out as the next row. A smooth tail has no
# such gap.
_LEAST_GAP = 5
# In a lopsided column, the standard deviation is over so many times the distance from the mean to
# the nearer end of the range.
_LOPSIDED_RATIO = 20
# No row carries more than all of the variance. If it seems to carry over so many times that, its
# weight is far below the average that it was given.
_MOST_PLAUSIBLE_SHARE = 20


@dataclass(frozen=True)
class _Column:
    """One dense column, summed up over all rows."""

    index: int
    total_weight: float
    mean: float
    squares: float  # Σ w (z − mean)²
    near_end: float  # the end of its range that is nearer to the mean
    far_end: float


@dataclass(frozen=True)
class _Outliers:
    """A few rows that carry most of a column's variance."""

    n_rows: int
    share: float  # of the variance


def find_ranges(aggregates: Aggregates) -> dict[str, tuple[float, float] | None]:
    """Return each dense column's least and greatest value, or None where they are not known."""
    lows = aggregates.moments.low.min(axis=0).tolist()
    highs = aggregates.moments.high.max(axis=0).tolist()
    ranges = {}
    for name, low, high in zip(aggregates.layout.dense_names, lows, highs, strict=True):
        ranges[name] = None if np.isnan(low) else (low, high)
    return ranges


def warn_of_outliers(aggregates: Aggregates) -> None:
    """Warn of each dense column whose fit would rest on a few rows."""
    moments = aggregates.moments
    total_weight = float(moments.weight.sum())
    means = moments.weight @ moments.mean / total_weight  # (n_dense,)
    within = moments.scatter.diagonal(axis1=1, axis2=2).sum(axis=0)
    between = moments.weight @ (moments.mean - means) ** 2
    squares = within + between  # (n_dense,)

    gram_weights = np.bincount(moments.gram_index, moments.weight)
    gram_rows = np.bincount(moments.gram_index, moments.rows)
    row_weights = gram_weights / gram_rows  # (n_grams,)

    for i, (name, ends) in enumerate(find_ranges(aggregates).items()):
        if ends is None:
            continue
        is_constant = ends[0] == ends[1] or not squares[i]
        is_flag = ends == (0, 1)  # a rare flag is no outlier
        if is_constant or is_flag:
            continue

        mean = float(means[i])
        near_end, far_end = sorted(ends, key=lambda end: abs(end - mean))
        column = _Column(
            index=i,
            total_weight=total_weight,
            mean=mean,
            squares=float(squares[i]),
            near_end=near_end,
            far_end=far_end,
        )
        _warn_of_column(name, column, moments, row_weights)


def _warn_of_column(name: str, column: _Column, moments: Moments, row_weights: Floats) -> None:
    """Warn if a few rows carry most of a column's variance. `row_weights` is (n_grams,)."""
    is_lopsided = _is_lopsided(column, n_rows=moments.rows.sum())
    # Most columns stop here, as even a few heavy rows at the far end would not carry half.
    most_carried = _MOST_OUTLIERS * row_weights.max() * (column.far_end - column.mean) ** 2
    if not is_lopsided and most_carried <= column.squares / 2:
        return

    lows = moments.low[:, column.index]  # (n_grams,)
    highs = moments.high[:, column.index]
    has_two_rows = lows < highs  # otherwise both may be the same row
    known_values = np.concatenate([highs, lows[has_two_rows]])
    known_weights = np.concatenate([row_weights, row_weights[has_two_rows]])
    outliers = _find_outliers(column, known_values, known_weights)
    if not outliers and not is_lopsided:
        return

    subject = "One row carries" if outliers and outliers.n_rows == 1 else "A few rows carry"
    share = f"{outliers.share:.0%}" if outliers else "most"
    warn(
        f"{subject} {share} of the variance of {name}: it reaches {column.far_end:.6g}, and its "
        f"mean is {column.mean:.6g}. A fit will rest on such rows. Leave them out with `where`, "
        "or bound the value with least() or greatest(), or take its logarithm."
    )


def _is_lopsided(column: _Column, n_rows: int) -> bool:
    """Return whether a column's spread shows outliers that are not among the known rows.

    Outliers under one Gram matrix hide behind the largest. They still show in a spread that is far
    wider than the distance from the mean to the other end, within which most rows must lie.
    """
    # If a few rows carry half of the variance, the farthest carries at least its part of that half.
    least_share = 1 / (2 * _MOST_OUTLIERS)
    far_distance = column.far_end - column.mean
    far_share = far_distance**2 * column.total_weight / n_rows / column.squares
    if not least_share < far_share < _MOST_PLAUSIBLE_SHARE:
        return False

    variance = column.squares / column.total_weight
    near_distance = column.near_end - column.mean
    return variance > (_LOPSIDED_RATIO * near_distance) ** 2


def _find_outliers(column: _Column, values: Floats, weights: Floats) -> _Outliers | None:
    """Find the fewest known rows that carry most of the variance, if they are few and far out.

    `values` and `weights` have shape (n_known_rows,).
    """
    # Take one row more than can be outliers, to measure the gap behind the last.
    closeness = -np.abs(values - column.mean)
    last = min(_MOST_OUTLIERS, len(values) - 1)
    farthest = np.argpartition(closeness, last)[: _MOST_OUTLIERS + 1]
    farthest = farthest[np.argsort(closeness[farthest])]
    all_distances = values[farthest] - column.mean
    all_weights = weights[farthest]

    for n_rows in range(1, min(_MOST_OUTLIERS, len(farthest)) + 1):
        distances = all_distances[:n_rows]
        outlier_weights = all_weights[:n_rows]
        carried = outlier_weights @ distances**2
        rest_weight = column.total_weight - outlier_weights.sum()
        if rest_weight <= _MOST_OUTLIERS * outlier_weights.max():
            return None  # the other rows are only a few themselves
        if carried > _MOST_PLAUSIBLE_SHARE * column.squares:
            return None

        # With d = z − mean, Σ w d is 0 over all rows, so the others' sum is minus the outliers'.
        # About their own mean, the others then have the squares Σ w d² − (Σ w d)² / Σ w.
        rest_squares = column.squares - carried - (outlier_weights @ distances) ** 2 / rest_weight
        rest_variance = rest_squares / rest_weight

        nearest = abs(distances[-1])
        following = abs(all_distances[n_rows]) if n_rows < len(farthest) else 0.0
        if (
            carried > column.squares / 2
            and nearest**2 >= _LEAST_DEVIATIONS**2 * rest_variance
            and (n_rows == 1 or nearest >= _LEAST_GAP * following)
        ):
            return _Outliers(n_rows=n_rows, share=min(float(carried) / column.squares, 1.0))
    return None

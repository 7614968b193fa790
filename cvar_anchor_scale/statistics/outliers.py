"""Each column's range, and a warning when a few rows carry most of its variance."""

from __future__ import annotations

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.errors import warn
from cvar_anchor_scale.statistics.aggregates import Aggregates

_FEW = 10
# In standard deviations of the other rows. A lognormal with σ = 1 gets there about once in 100 million rows, and by
# then one row is far from carrying half of the variance.
_FAR = 100
_GAP = (
    5  # between the nearest of several outliers and the next row, which a smooth tail does not have
)
_LOPSIDED = 20


def ranges(aggregates: Aggregates) -> dict[str, tuple[float, float] | None]:
    """The least and greatest value of each dense column, or None where the statistics do not have them."""
    low = aggregates.moments.low.min(axis=0).tolist()
    high = aggregates.moments.high.max(axis=0).tolist()
    pairs = zip(aggregates.layout.dense_names, low, high, strict=True)
    return {name: None if np.isnan(least) else (least, most) for name, least, most in pairs}


def _carried(
    values: Floats, weights: Floats, mean: float, squares: float, total: float
) -> tuple[int, float] | None:
    """How many of some known rows carry most of the variance, and their share, if they are few and far out."""
    farthest = np.argpartition(-np.abs(values - mean), min(_FEW, len(values) - 1))[: _FEW + 1]
    farthest = farthest[np.argsort(-np.abs(values[farthest] - mean))]
    distance, weight = values[farthest] - mean, weights[farthest]
    for count in range(1, min(_FEW, len(distance)) + 1):
        own, rest = weight[:count] @ distance[:count] ** 2, total - weight[:count].sum()
        if (
            rest <= _FEW * weight[:count].max() or own > 20 * squares
        ):  # then the row's weight is far below the average
            return None
        rest_variance = (squares - own - (weight[:count] @ distance[:count]) ** 2 / rest) / rest
        nearest, following = abs(distance[count - 1]), abs(distance[count:][:1]).sum()
        if (
            own > squares / 2
            and nearest**2 >= _FAR**2 * rest_variance
            and (count == 1 or nearest >= _GAP * following)
        ):
            return count, min(float(own) / squares, 1.0)
    return None


def warn_of_outliers(aggregates: Aggregates) -> None:
    """Say so if a column's fit would rest on a few rows. Each slot's least and greatest value are rows that we know."""
    moments, total = aggregates.moments, float(aggregates.moments.weight.sum())
    means = moments.weight @ moments.mean / total
    all_squares = (
        moments.scatter.diagonal(axis1=1, axis2=2).sum(axis=0)
        + moments.weight @ (moments.mean - means) ** 2
    )
    row_weight = np.bincount(moments.gram_index, moments.weight) / np.bincount(
        moments.gram_index, moments.rows
    )
    for i, (name, span) in enumerate(ranges(aggregates).items()):
        mean, squares = float(means[i]), float(all_squares[i])
        if (
            span is None or span == (0, 1) or span[0] == span[1] or not squares
        ):  # a rare flag is no outlier
            continue
        near, far = sorted(span, key=lambda end: abs(end - mean))
        share = (far - mean) ** 2 * total / moments.rows.sum() / squares
        # Outliers in one slot hide behind the largest. They still show in a spread that is far wider than the
        # distance from the mean to the other end, within which most rows must lie.
        lopsided = (
            1 / (2 * _FEW) < share < 20 and squares / total > (_LOPSIDED * (near - mean)) ** 2
        )
        if not lopsided and _FEW * row_weight.max() * (far - mean) ** 2 <= squares / 2:
            continue
        two = moments.low[:, i] < moments.high[:, i]
        values = np.concatenate([moments.high[:, i], moments.low[two, i]])
        found = _carried(
            values, np.concatenate([row_weight, row_weight[two]]), mean, squares, total
        )
        if found or lopsided:
            rows = "One row carries" if found and found[0] == 1 else "A few rows carry"
            warn(
                f"{rows} {f'{found[1]:.0%}' if found else 'most'} of the variance of {name}: it reaches {far:.6g}, "
                f"and its mean is {mean:.6g}. A fit will rest on such rows. Leave them out with `where`, "
                "or bound the value with least() or greatest(), or take its logarithm."
            )

"""The penalty that `smooth` multiplies: on the roughness of splines, and on interactions beyond their main effects.

It depends on the fitted function alone, and so neither on units nor on baselines (docs/terms.md).
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints, Mask
from cvar_anchor_scale.spec.features import Factor
from cvar_anchor_scale.spec.keys import split_crossed
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.layout import terms_in

# Both were set once, on the data sets of the benchmark that `learn` was tuned on.
_FREE_TREND = 0.8  # of a spline's mean step, so that a steady rise costs far less than a wiggle
_LEVEL_WEIGHT = 0.25  # levels of a categorical differ more than neighbouring knots do


def _steps(curves: Floats, free_trend: float) -> Floats:
    """The matrix of the squared steps between neighbouring coefficients, for curves that are the columns."""
    steps = np.diff(curves, axis=0)
    steps -= free_trend * steps.mean(axis=0)
    return np.asarray(steps.T @ steps)


def _spread(factor: Factor, places: Ints, count: int, variances: dict[str, float]) -> Floats:
    """The matrix of how much an effect varies along one factor of an interaction."""
    same: Floats = (places[:, None] == places).astype(float)
    if factor.kind == "spline":
        return _steps(np.eye(count)[:, places], 0)
    if factor.kind == "categorical":
        return np.asarray(_LEVEL_WEIGHT * (same - 1 / count))
    return same * (variances[factor.name] if factor.kind == "numeric" else 0.5)


def _columns(aggregates: Aggregates, name: str, kept: Mask) -> tuple[Ints, Ints, list[int]]:
    """A term's expanded columns among the kept ones, their places along each of its factors, and each factor's size."""
    layout, features = aggregates.layout, aggregates.features
    factors = features.terms[name]
    levels = dict(zip(layout.key_names, layout.levels, strict=True))
    counts = [len(own.columns or levels[own.name]) for own in factors]
    columns = np.array(
        layout.spans.get(name) or list(map(layout.numeric.index, features.columns(name)))
    )
    axes = np.array(np.unravel_index(np.arange(len(columns)), counts))
    if name in features.crosses:
        numbers = [{level: i for i, level in enumerate(levels[own.name])} for own in factors]
        axes = np.array(
            [[numbers[0][a], numbers[1][b]] for a, b in map(split_crossed, levels[name])]
        ).T
    return columns[kept[columns]], axes[:, kept[columns]], counts


def roughness(aggregates: Aggregates, columns: Sequence[int]) -> list[tuple[Ints, Floats]]:
    """Parts of the penalty, each as places among the given expanded columns and a matrix. Their places overlap."""
    layout = aggregates.layout
    spec = aggregates.spec
    features = aggregates.features
    present = terms_in(spec, layout)
    moments = aggregates.moments
    place = np.full(layout.width, -1)
    found = []
    if not (
        terms := {
            name: features.terms[name]
            for name in present
            if name in spec.spline or name in spec.interaction
        }
    ):
        return []
    place[columns] = np.arange(len(columns))
    means = moments.weight @ moments.means() / moments.weight.sum()
    variances = dict(zip(layout.numeric, moments.total_variances().tolist(), strict=False))
    located = {name: _columns(aggregates, name, place >= 0) for name in terms}
    for name, factors in terms.items():
        own, axes, counts = located[name]
        if name in spec.interaction:
            matrix = np.prod(
                [_spread(*given, variances) for given in zip(factors, axes, counts, strict=True)],
                axis=0,
            )
        else:
            # The curve is the spline's own, plus each of its interactions averaged over the other term.
            curve = np.eye(counts[0])[:, axes[0]]
            for other in (
                other for other, pair in terms.items() if len(pair) == 2 and factors[0] in pair
            ):
                (more, along, _), side = located[other], terms[other].index(factors[0])
                partner = _columns(
                    aggregates, terms[other][1 - side].name, np.ones(layout.width, np.bool_)
                )[0]
                curve = np.hstack(
                    [curve, np.eye(counts[0])[:, along[side]] * means[partner[along[1 - side]]]]
                )
                own = np.append(own, more)
            matrix = _steps(curve, _FREE_TREND)
        if matrix.any():  # a constant number has no interaction to penalise
            found.append((place[own], matrix))
    return found

"""A model's parts along their inputs: the curves and levels of summaries and figures."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.models.record import Bands, Training
from cvar_anchor_scale.prediction.effect_tables import PartTables
from cvar_anchor_scale.spec.features import Features
from cvar_anchor_scale.terms.term import Factor


@dataclass(frozen=True, eq=False)
class Axis:
    """Some points along one factor.

    Attributes:
        factor: The factor.
        points: The values of its input, or for a key the levels' indices, with shape (n_points,).
        columns: The factor's columns at those points, with shape (n_points, n_columns). A key has
            a column for each level of training, and none for unseen ones.
        is_discrete: Whether the input takes no values between the points.
    """

    factor: Factor
    points: Floats
    columns: Floats
    is_discrete: bool


def lay_out_numbers(training: Training, factor: Factor, points: Floats | None = None) -> Axis:
    """Return an axis of a factor that is not a key, by default over where its rows lie."""
    usual_range = training.usual_ranges.get(factor.name)
    is_discrete = points is not None or factor.name in training.two_valued
    if points is None and is_discrete:
        points = np.array(usual_range)
    elif points is None:
        points = factor.term.lay_out_points(usual_range)
    columns = factor.term.basis.evaluate(points)
    return Axis(factor=factor, points=points, columns=columns, is_discrete=is_discrete)


def lay_out_levels(training: Training, factor: Factor, indices: Ints) -> Axis:
    """Return an axis of some of a key's levels."""
    n_levels = len(training.levels[factor.name])
    columns = (indices[:, None] == np.arange(n_levels)).astype(float)
    return Axis(factor=factor, points=indices.astype(float), columns=columns, is_discrete=True)


def evaluate_parts(training: Training, parts: Sequence[PartTables], axes: Sequence[Axis]) -> Floats:
    """Return the sum of some parts on the grid of one or two axes, with the models along the last.

    Any other factor's columns count as zero, as a mark of missing values is for a row with a value.
    """
    factors_by_term = Features.of(training.spec).terms
    index_of_factor = {axis.factor.name: index for index, axis in enumerate(axes)}
    grid_shape = [len(axis.points) for axis in axes]
    total = np.zeros((*grid_shape, len(parts[0].constants)))
    for part in parts:
        total += part.constants
        for name, table in part.tables.items():
            factor_names = [factor.name for factor in factors_by_term[name]]
            if set(factor_names) <= set(index_of_factor):
                indices = [index_of_factor[factor_name] for factor_name in factor_names]
                total += _apply_columns(table, indices, axes)
    return total


def _apply_columns(table: Floats, indices: Sequence[int], axes: Sequence[Axis]) -> Floats:
    """Turn a table's axes of columns, which belong to `axes[indices]`, into the grid's points."""
    for position, index in enumerate(indices):
        columns = axes[index].columns
        seen = table.take(range(columns.shape[1]), position)  # Unseen levels have no point.
        table = np.moveaxis(np.tensordot(columns, seen, (1, position)), 0, position)
    absent = [index for index in range(len(axes)) if index not in indices]
    return np.expand_dims(table, absent)


def count_groups(bands: Bands, name: str, axes: Sequence[Axis]) -> Floats:
    """Return how many groups of environments a term rests on, at each point of its axes' grid."""
    counts = bands.n_groups[name]
    for position, axis in enumerate(axes):
        if axis.factor.term.sums_to_one:
            # Between two knots, the count goes from that of one to that of the other.
            counts = np.moveaxis(np.tensordot(axis.columns, counts, (1, position)), 0, position)
        else:
            # A slope or a wave is the same everywhere. One that was left out has no count.
            least = np.where(counts > 0, counts, np.inf).min(position, keepdims=True)
            counts = np.where(least < np.inf, least, 0).repeat(len(axis.points), position)
    return counts


def measure_reach(training: Training, name: str, part: PartTables) -> float | None:
    """Return how far one factor's part moves a prediction, from its lowest value to its highest."""
    factor = Features.of(training.spec).factor(name)
    if name not in part.tables:  # A fit kept only its mark of missing values.
        return None
    if factor.term.is_key:
        return float(np.ptp(part.tables[name][:-1]))
    return float(np.ptp(evaluate_parts(training, [part], [lay_out_numbers(training, factor)])))

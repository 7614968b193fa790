"""The penalty that `smooth` multiplies: on the roughness of splines, and on interactions.

It is a quadratic form in the slopes, with one part for each spline and each interaction. It depends
on the fitted function alone, and so neither on units nor on baselines (docs/terms.md). `Design`
keeps the parts, for the whitening and for the standard errors.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.models.effects import compute_table_shape, index_cross_levels
from cvar_anchor_scale.spec.features import Factor
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.layout import list_present_terms

# The next two were set once, on the data sets of the benchmark that `learn` was tuned on.
# This share of a spline's mean step is free, so that a steady rise costs far less than a wiggle.
_FREE_TREND = 0.8
# The levels of a categorical differ more than neighbouring knots do, so they are penalised less.
_LEVEL_WEIGHT = 0.25

_WAVE_VARIANCE = 0.5  # The variance of a sine or a cosine over its period.


class PenaltyPart(NamedTuple):
    """The part `b[indices] @ matrix @ b[indices]` of the penalty on the slopes b."""

    indices: Ints
    matrix: Floats


class _TermColumns(NamedTuple):
    """Some columns of a term, and where each lies in the term's table (see `Effects`).

    Attributes:
        factors: The term's one or two factors.
        shape: The number of levels or columns of each factor.
        columns: The expanded columns, with shape (n_columns,).
        positions: Each column's index along each factor, with shape (n_factors, n_columns).
    """

    factors: Sequence[Factor]
    shape: Sequence[int]
    columns: Ints
    positions: Ints


def build_roughness(aggregates: Aggregates, columns: Sequence[int]) -> list[PenaltyPart]:
    """Return the parts of the penalty, for the slopes of these expanded columns.

    The parts overlap, since that of a spline also reaches the columns of its interactions.
    """
    spec = aggregates.spec
    layout = aggregates.layout
    moments = aggregates.moments
    names = [
        name
        for name in list_present_terms(spec, layout)
        if name in spec.spline or name in spec.interaction
    ]
    if not names:
        return []

    # A column without a slope, such as a baseline, counts as having the coefficient 0.
    slope_index = np.full(layout.n_expanded, -1)
    slope_index[columns] = np.arange(len(columns))
    terms = {}
    for name in names:
        term = _locate_columns(aggregates, name)
        has_slope = slope_index[term.columns] >= 0
        terms[name] = term._replace(
            columns=term.columns[has_slope], positions=term.positions[:, has_slope]
        )

    interactions = [term for name, term in terms.items() if name in spec.interaction]
    means = moments.weight @ moments.means() / moments.weight.sum()
    variances = dict(zip(layout.numeric, moments.total_variances().tolist(), strict=False))

    parts = []
    for name, term in terms.items():
        if name in spec.interaction:
            penalised_columns = term.columns
            matrix = _build_interaction_penalty(term, variances)
        else:
            penalised_columns, curves = _build_mean_curves(aggregates, term, interactions, means)
            matrix = _build_step_penalty(curves, _FREE_TREND)
        if matrix.any():  # A constant number has no interaction to penalise.
            parts.append(PenaltyPart(indices=slope_index[penalised_columns], matrix=matrix))
    return parts


def _locate_columns(aggregates: Aggregates, name: str) -> _TermColumns:
    """Return all the columns of a term, those of baselines included."""
    layout = aggregates.layout
    features = aggregates.features
    factors = features.terms[name]
    shape = compute_table_shape(layout, factors)

    if name in layout.group_columns:
        columns = np.array(layout.group_columns[name])
    else:
        columns = np.array([layout.numeric.index(column) for column in features.columns(name)])

    if name in features.crosses:  # A cross has columns only for the pairs of levels that occur.
        positions = index_cross_levels(layout, name, factors)
    else:
        positions = np.array(np.unravel_index(np.arange(len(columns)), shape))
    return _TermColumns(factors=factors, shape=shape, columns=columns, positions=positions)


def _build_step_penalty(curves: Floats, free_trend: float) -> Floats:
    """Return the matrix of the squared steps between a spline's neighbouring coefficients.

    `curves` has shape (n_basis_functions, n_columns), and turns slopes b into the spline's
    coefficients c = curves @ b. The result has shape (n_columns, n_columns).
    """
    # Let s_i = c_(i+1) - c_i be the m steps, s̄ their mean and t the free trend. The penalty is
    #     Σ (s_i - t s̄)²  =  Σ (s_i - s̄)²  +  (1 - t)² m s̄².
    # So a wiggle costs in full, and with t = 0.8 a steady rise costs 4% of its squared steps.
    # Adding a constant to the curve changes no step, so it does not matter which basis function
    # has no coefficient. The terms s_i - t s̄ are linear in b, say Db, and the matrix is D'D.
    steps = np.diff(curves, axis=0)
    steps -= free_trend * steps.mean(axis=0)
    return np.asarray(steps.T @ steps)


def _build_mean_curves(
    aggregates: Aggregates,
    spline: _TermColumns,
    interactions: Sequence[_TermColumns],
    means: Floats,
) -> tuple[Ints, Floats]:
    """Return the expanded columns that shape a spline's mean curve, and the curve of each.

    `means` has the mean of every expanded column. The curves have shape
    (n_basis_functions, n_columns).
    """
    # Let B_i be the basis functions, g_j the columns of a factor that interacts with the spline,
    # and T the coefficients of that interaction. Averaged over that factor, the fitted function is
    #     Σ_i (b_i + Σ_j T_ij mean(g_j)) B_i(x).
    # The penalty is on this curve. The curve of b alone is that of the baseline level, or of the
    # other number at zero, and would change with the baseline or the origin.
    (factor,) = spline.factors
    identity = np.eye(spline.shape[0])
    columns = [spline.columns]
    curves = [identity[:, spline.positions[0]]]
    for interaction in interactions:
        if factor not in interaction.factors:
            continue
        axis = interaction.factors.index(factor)
        other_axis = 1 - axis
        other = _locate_columns(aggregates, interaction.factors[other_axis].name)
        other_means = means[other.columns[interaction.positions[other_axis]]]
        columns.append(interaction.columns)
        curves.append(identity[:, interaction.positions[axis]] * other_means)
    return np.concatenate(columns), np.hstack(curves)


def _build_interaction_penalty(interaction: _TermColumns, variances: Mapping[str, float]) -> Floats:
    """Return the matrix of how much an interaction varies along both of its factors at once."""
    # Let the matrices A and B measure how much an effect varies along the first and the second
    # factor. For the table T of the interaction's coefficients, the penalty is
    #     Σ T_ij T_kl A_ik B_jl,
    # whose matrix is the Kronecker product of A and B. So the entry for two columns is that of A at
    # their first positions, times that of B at their second positions. For a spline or a
    # categorical, a constant does not vary. Whatever part of T the main effects could absorb
    # therefore costs nothing.
    first, second = (
        _build_variation(factor, size, positions, variances)
        for factor, size, positions in zip(
            interaction.factors, interaction.shape, interaction.positions, strict=True
        )
    )
    return first * second


def _build_variation(
    factor: Factor, size: int, positions: Ints, variances: Mapping[str, float]
) -> Floats:
    """Return the matrix of how much an effect varies along one factor of an interaction.

    The factor has `size` levels or columns. The result has a row and a column for each of
    `positions`, which are indices into those.
    """
    if factor.kind == "spline":
        return _build_step_penalty(np.eye(size)[:, positions], free_trend=0)

    is_same = positions[:, None] == positions
    identity: Floats = is_same.astype(float)
    if factor.kind == "categorical":
        # I - 11'/n gives the sum of the squared distances from the mean over the n levels.
        return _LEVEL_WEIGHT * (identity - 1 / size)
    if factor.kind == "numeric":
        # The effect bx has the variance b² Var(x), whatever the unit of x is.
        return identity * variances[factor.name]
    return identity * _WAVE_VARIANCE

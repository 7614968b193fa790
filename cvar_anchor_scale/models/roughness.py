"""The penalty that `smooth` multiplies: on the roughness of splines, and on interactions.

It is a quadratic form in the slopes, with one part for each spline and each interaction. It depends
on the fitted function alone, and so neither on units nor on baselines (docs/terms.md). The terms
give their own matrices, and this module finds the slopes that those apply to. `Design` keeps the
parts, for the whitening and for the standard errors.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.models.effects import compute_table_shape
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.layout import index_cross_levels, list_present_terms
from cvar_anchor_scale.terms.interaction import build_penalty
from cvar_anchor_scale.terms.term import Factor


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
        if name in spec.interaction or aggregates.features.factor(name).term.has_cells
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
        matrix: Floats | None
        if name in spec.interaction:
            penalised_columns = term.columns
            matrix = build_penalty(term.factors, term.positions, _list_variances(term, variances))
        else:
            penalised_columns, curves = _build_mean_curves(aggregates, term, interactions, means)
            matrix = term.factors[0].term.build_roughness(curves)
        # The matrix is zero for an interaction with a number that is constant.
        if matrix is not None and matrix.any():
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
        positions = index_cross_levels(layout, name)
    else:
        positions = np.array(np.unravel_index(np.arange(len(columns)), shape))
    return _TermColumns(factors=factors, shape=shape, columns=columns, positions=positions)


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


def _list_variances(term: _TermColumns, variances: Mapping[str, float]) -> list[Floats]:
    """Return for each factor the variances of its dense columns, and ones for other columns."""
    variances_by_factor = []
    for factor, size in zip(term.factors, term.shape, strict=True):
        known = [variances.get(column, 1.0) for column in factor.columns]
        variances_by_factor.append(np.array(known) if known else np.ones(size))
    return variances_by_factor

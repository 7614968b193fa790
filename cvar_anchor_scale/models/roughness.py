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
from cvar_anchor_scale.models.term_columns import TermColumns, locate_columns
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.layout import list_present_terms
from cvar_anchor_scale.terms.interaction import build_penalty


class PenaltyPart(NamedTuple):
    """The part `b[indices] @ matrix @ b[indices]` of the penalty on the slopes b."""

    indices: Ints
    matrix: Floats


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
        term = locate_columns(aggregates.features, aggregates.layout, name)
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


def _build_mean_curves(
    aggregates: Aggregates,
    spline: TermColumns,
    interactions: Sequence[TermColumns],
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
        other = locate_columns(
            aggregates.features, aggregates.layout, interaction.factors[other_axis].name
        )
        means_along_other = np.zeros(other.shape[0])
        means_along_other[other.positions[0]] = means[other.columns]
        other_means = means_along_other[interaction.positions[other_axis]]
        columns.append(interaction.columns)
        curves.append(identity[:, interaction.positions[axis]] * other_means)
    return np.concatenate(columns), np.hstack(curves)


def _list_variances(term: TermColumns, variances: Mapping[str, float]) -> list[Floats]:
    """Return for each factor the variances of its dense columns, and ones for other columns."""
    variances_by_factor = []
    for factor, size in zip(term.factors, term.shape, strict=True):
        known = [variances.get(column, 1.0) for column in factor.columns]
        variances_by_factor.append(np.array(known) if known else np.ones(size))
    return variances_by_factor

"""Derives a spline's sums from those of its interaction, so that the pass need not add them up.

In every row, the dummies of a categorical sum to 1, and so do the basis functions of a spline. So
if a spline s interacts with such a factor f, then Σ_k f_k s_j = s_j: each column of the spline is a
sum of columns of the interaction, its *marginal*. All that `Moments` keeps of a column group is
linear in the group's columns, and can be summed in the same way.

`Features.marginals` names the interaction for each such spline. The kernel leaves those splines
out, and calls this module when it has finished.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.spec.features import Features
from cvar_anchor_scale.statistics.layout import Layout, SparseTerm
from cvar_anchor_scale.statistics.moments import Moments, list_group_pairs


def remove_marginals(layout: Layout, features: Features) -> Layout:
    """Return the layout of what a pass has to add up itself."""
    kept = [term for term in layout.sparse_terms if term.name not in features.marginals]
    return replace(layout, sparse_terms=tuple(kept))


def add_marginals(
    layout: Layout, moments: Moments, features: Features, sparse_terms: Sequence[SparseTerm]
) -> tuple[Layout, Moments]:
    """Complete a layout and moments that lack the marginals, so that they have `sparse_terms`."""
    full_layout = replace(layout, sparse_terms=tuple(sparse_terms))
    names = full_layout.group_names
    # A marginal's sums come from its interaction's column group, and all others from their own.
    sources = [layout.group_names.index(features.marginals.get(name, name)) for name in names]

    level_weight = []
    level_sum = []
    for name, source in zip(names, sources, strict=True):
        level_weight.append(_sum_to_marginal(moments.level_weight[source], name, features, axis=1))
        level_sum.append(_sum_to_marginal(moments.level_sum[source], name, features, axis=1))

    blocks = moments.weight_by_pair
    pair_weight = []
    for i, j in list_group_pairs(len(names), len(sparse_terms)):
        if sources[i] <= sources[j]:
            block = blocks[sources[i], sources[j]]
        else:
            block = blocks[sources[j], sources[i]].swapaxes(1, 2)
        block = _sum_to_marginal(block, names[i], features, axis=1)
        block = _sum_to_marginal(block, names[j], features, axis=2)
        pair_weight.append(block)

    full_moments = replace(
        moments,
        level_weight=tuple(level_weight),
        level_sum=tuple(level_sum),
        pair_weight=tuple(pair_weight),
        n_sparse_terms=len(sparse_terms),
    )
    return full_layout, full_moments


def _sum_to_marginal(array: Floats, name: str, features: Features, *, axis: int) -> Floats:
    """Turn an axis over an interaction's columns into one over those of its spline `name`.

    The axis shrinks from n_other × n_columns to n_columns, where n_other is the size of the other
    factor. If the column group `name` is no marginal, the array stays as it is.
    """
    if name not in features.marginals:
        return array

    # The interaction's columns are a grid, in which the second factor varies fastest.
    n_columns = len(features.columns(name))
    _, second_factor = features.terms[features.marginals[name]]
    if second_factor.name == name:
        grid = (-1, n_columns)
        other_axis = axis
    else:
        grid = (n_columns, -1)
        other_axis = axis + 1
    shape = (*array.shape[:axis], *grid, *array.shape[axis + 1 :])
    return np.asarray(array.reshape(shape).sum(axis=other_axis))

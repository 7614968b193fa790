"""Expresses statistics in another basis of one spline, without reading a row.

Suppose that in every row, each new basis function is the same linear combination of the old ones.
All that `Moments` keeps of a column group is linear in the group's columns, so the same combination
of the old sums gives the new ones. That holds for the spline's interactions too.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.layout import Layout


def rebase_spline(aggregates: Aggregates, spec: Spec, name: str, matrix: Floats) -> Aggregates:
    """Return the statistics of `spec`, which differs from theirs only in the spline `name`.

    `matrix` has shape (n_old_columns, n_new_columns): a row's new values are its old ones times it.
    """
    layout = aggregates.layout
    moments = aggregates.moments
    features = aggregates.features

    # A term's columns are a grid, in which the last factor varies fastest.
    n_faster_columns = {}
    for group, term in enumerate(layout.sparse_terms, start=moments.n_keys):
        factors = features.number_factors(term.name)
        if name in (factor.name for factor in factors):
            fastest = factors[-1]
            n_faster_columns[group] = 1 if fastest.name == name else len(fastest.columns)

    def convert(array: Floats, group: int, axis: int) -> Floats:
        if group not in n_faster_columns:
            return array
        n_old, n_new = matrix.shape
        before = array.shape[:axis]
        after = array.shape[axis + 1 :]
        n_slower = array.shape[axis] // (n_old * n_faster_columns[group])
        grid = array.reshape(*before, n_slower, n_old, n_faster_columns[group], *after)
        converted = np.moveaxis(np.tensordot(grid, matrix, (axis + 1, 0)), -1, axis + 1)
        return converted.reshape(*before, n_slower * n_new * n_faster_columns[group], *after)

    rebased = replace(
        moments,
        level_weight=tuple(convert(sums, i, 1) for i, sums in enumerate(moments.level_weight)),
        level_sum=tuple(convert(sums, i, 1) for i, sums in enumerate(moments.level_sum)),
        pair_weight=tuple(
            convert(convert(block, i, 1), j, 2) for (i, j), block in moments.weight_by_pair.items()
        ),
    )
    new_terms = {term.name: term for term in Layout.of(spec).sparse_terms}
    sparse_terms = tuple(new_terms[term.name] for term in layout.sparse_terms)
    return replace(
        aggregates, spec=spec, layout=replace(layout, sparse_terms=sparse_terms), moments=rebased
    )

"""Gives splines the sums that follow from their interactions', so that the pass need not add them up."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.spec.features import Features
from cvar_anchor_scale.statistics.layout import Layout, SparseTerm
from cvar_anchor_scale.statistics.moments import Moments, level_pairs


def with_marginals(
    layout: Layout, moments: Moments, features: Features, blocks: Sequence[SparseTerm]
) -> tuple[Layout, Moments]:
    """The layout and moments with all of `blocks`, from those without the features' marginals."""
    whole = replace(layout, sparse_terms=tuple(blocks))
    names = whole.group_names
    pairs = dict(zip(moments.pairs, moments.pair_weight, strict=True))
    sources = [layout.group_names.index(features.marginals.get(name, name)) for name in names]

    def summed(array: Floats, axis: int, name: str) -> Floats:
        if name not in features.marginals:
            return array
        count = len(features.columns(name))
        is_last = features.terms[features.marginals[name]][1].name == name
        shape = (
            *array.shape[:axis],
            *((-1, count) if is_last else (count, -1)),
            *array.shape[axis + 1 :],
        )
        return np.asarray(array.reshape(shape).sum(axis=axis + (not is_last)))

    def pair(i: int, j: int) -> Floats:
        a, b = sources[i], sources[j]
        return summed(
            summed(pairs[a, b] if a <= b else pairs[b, a].swapaxes(1, 2), 1, names[i]), 2, names[j]
        )

    return whole, replace(
        moments,
        level_weight=tuple(
            summed(moments.level_weight[i], 1, name) for i, name in zip(sources, names, strict=True)
        ),
        level_sum=tuple(
            summed(moments.level_sum[i], 1, name) for i, name in zip(sources, names, strict=True)
        ),
        pair_weight=tuple(pair(i, j) for i, j in level_pairs(len(names), len(blocks))),
        n_sparse_terms=len(blocks),
    )

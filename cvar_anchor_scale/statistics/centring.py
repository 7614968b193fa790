"""Turns sums about each stratum's shift into sums about its mean.

A pass cannot know the means beforehand. It subtracts a point near them, the *shift*, so that little
cancels here.
"""

from __future__ import annotations

import itertools

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.statistics.moments import Moments, row_slices


def centre_moments(moments: Moments, total: Floats) -> None:
    """Centre moments in place.

    On entry, `mean` holds each stratum's shift c, and the other sums are about that. `scatter` need
    only have its upper triangles, and the strata of one Gram matrix must stand together. `total` is
    T = Σ w (z - c), with shape (n_strata, n_dense).
    """
    # The mean is m = c + d, for the step d = T / W. So within a stratum,
    #     Σ w (z - m)(z - m)' = Σ w (z - c)(z - c)' - T d'
    #     Σ w x (z - m)'      = Σ w x (z - c)' - (Σ w x) d'.
    step = total / moments.weight[:, None]
    moments.mean[...] += step
    _subtract_products(moments, moments.scatter, total, step)
    for level_sum, level_weight in zip(moments.level_sum, moments.level_weight, strict=True):
        _subtract_products(moments, level_sum, level_weight, step)

    is_below_diagonal = np.tri(moments.n_dense, k=-1, dtype=np.bool_)
    for grams in row_slices(len(moments.scatter), is_below_diagonal.size):
        scatter = moments.scatter[grams]
        scatter[...] = np.where(is_below_diagonal, scatter.swapaxes(1, 2), scatter)


def _subtract_products(moments: Moments, sums: Floats, left: Floats, step: Floats) -> None:
    """Subtract each stratum's outer product of `left` and `step` from its Gram matrix's sums."""
    n_grams = len(sums)
    if n_grams == len(step):
        for strata in row_slices(n_grams, sums[:1].size):
            sums[strata] -= left[strata, :, None] * step[strata, None, :]
        return
    bounds = np.searchsorted(moments.gram_index, np.arange(n_grams + 1))
    for gram, (start, stop) in enumerate(itertools.pairwise(bounds)):
        sums[gram] -= left[start:stop].T @ step[start:stop]

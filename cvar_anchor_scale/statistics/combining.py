"""Merges strata and levels of moments exactly, by index.

The callers match names, and say here where each stratum and level goes. The letters are those of
`moments`.

Let the old strata k = 1, 2, ... become one. Counts, W, a_i and P_ij are plain sums over rows, so
they add up. The new mean is

    m = Σ_k W_k m_k / W.

S and B_i are centred, so they must first move from m_k to m. Let δ_k = m_k − m. A row of stratum k
has z − m = (z − m_k) + δ_k, and Σ w (z − m_k) = 0 over those rows. So the cross terms vanish in

    Σ w (z − m)(z − m)' = S_k + W_k δ_k δ_k',

and likewise

    Σ w x_i (z − m)' = B_ik + a_ik δ_k'.

The new S and B_i are the sums of these over k (Chan, Golub and LeVeque, 1983). No raw sum of
squares is formed, so a column whose mean is far larger than its spread keeps its digits.

The corrections need only what each stratum keeps for itself, and S_k and B_ik enter only as sums.
So the same formulas hold where several strata share a Gram matrix.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.statistics.moments import Moments, row_slices


@dataclass(frozen=True, eq=False)
class MergePart:
    """Moments, with the index that each of their strata and levels has in the merged moments."""

    moments: Moments
    new_strata: Ints  # (n_strata,)
    new_levels: Sequence[Ints]  # for each column group, (n_levels,)


def combine(parts: Sequence[MergePart], gram_index: Ints, group_sizes: Sequence[int]) -> Moments:
    """Return the moments of all the parts' rows together.

    Args:
        parts: Moments with the same dense columns and column groups, in the same order.
        gram_index: The Gram matrix of each new stratum, with shape (n_new_strata,).
        group_sizes: The new number of levels of each column group.
    """
    first = parts[0].moments
    merged = Moments.zeros(
        gram_index,
        first.n_dense,
        group_sizes,
        weighted=bool(first.level_rows),
        n_sparse_terms=first.n_sparse_terms,
    )

    for part in parts:
        np.add.at(merged.rows, part.new_strata, part.moments.rows)
        np.add.at(merged.weight, part.new_strata, part.moments.weight)
        np.add.at(merged.square_weight, part.new_strata, part.moments.square_weight)
    _average_means(merged, parts)

    # Re-centring makes, for each stratum, an array the size of its S and one of each B_i.
    numbers_per_stratum = sum(array[:1].size for array in (merged.scatter, *merged.level_sum))
    for part in parts:
        _add_gram_matrices(merged, part)
        for strata in row_slices(len(part.new_strata), numbers_per_stratum):
            _add_level_weights(merged, part, strata)
            _recentre(merged, part, strata)
    return merged


def _average_means(merged: Moments, parts: Sequence[MergePart]) -> None:
    """Set the mean of each new stratum, whose weight must be complete."""
    # For any c, m = c + Σ_k (W_k / W)(m_k − c). Taking one of the m_k for c keeps a constant column
    # exactly constant, although the shares W_k / W do not add up to exactly 1.
    for part in parts:
        merged.mean[part.new_strata] = part.moments.mean

    offset = np.zeros_like(merged.mean)  # (n_new_strata, n_dense)
    for part in parts:
        old = part.moments
        share = old.weight / merged.weight[part.new_strata]  # (n_strata,)
        weighted_offset = share[:, None] * (old.mean - merged.mean[part.new_strata])
        _RowAdder(part.new_strata).add(offset, weighted_offset)
    merged.mean[:] += offset


def _add_gram_matrices(merged: Moments, part: MergePart) -> None:
    """Add a part's S, B_i and P_ij, still centred on its own means, and take in its ranges."""
    old = part.moments
    n_grams = len(old.scatter)
    new_grams = np.zeros(n_grams, np.int64)
    new_grams[old.gram_index] = merged.gram_index[part.new_strata]

    for grams in row_slices(n_grams, merged.largest_block_size):
        adder = _RowAdder(new_grams[grams])
        adder.add(merged.scatter, old.scatter[grams])
        adder.fold(np.minimum, merged.low, old.low[grams])
        adder.fold(np.maximum, merged.high, old.high[grams])
        for group, new_levels in enumerate(part.new_levels):
            adder.add(merged.level_sum[group], old.level_sum[group][grams], new_levels)
        for (i, j), target, block in zip(
            merged.group_pairs, merged.pair_weight, old.pair_weight, strict=True
        ):
            adder.add(target, block[grams], part.new_levels[i], part.new_levels[j])


def _add_level_weights(merged: Moments, part: MergePart, strata: slice) -> None:
    """Add the weight and the rows that each level has in some of a part's strata."""
    old = part.moments
    adder = _RowAdder(part.new_strata[strata])
    for group, new_levels in enumerate(part.new_levels):
        adder.add(merged.level_weight[group], old.level_weight[group][strata], new_levels)
    for key, (target, rows) in enumerate(zip(merged.level_rows, old.level_rows, strict=True)):
        adder.add(target, rows[strata], part.new_levels[key])


def _recentre(merged: Moments, part: MergePart, strata: slice) -> None:
    """Add W_k δ_k δ_k' to S and a_ik δ_k' to each B_i, for some of a part's strata k."""
    old = part.moments
    new_strata = part.new_strata[strata]
    delta = old.mean[strata] - merged.mean[new_strata]  # (n_strata in the slice, n_dense)
    if not delta.any():
        return

    adder = _RowAdder(merged.gram_index[new_strata])
    adder.add_outer(merged.scatter, old.weight[strata, None] * delta, delta)
    for group, new_levels in enumerate(part.new_levels):
        adder.add_outer(merged.level_sum[group], old.level_weight[group][strata], delta, new_levels)


class _RowAdder:
    """Adds row r of an array to row `index[r]` of a target array, where the index may repeat.

    `target[index] += values` alone would keep only one of the rows that have the same index, so
    such rows are summed first.
    """

    def __init__(self, index: Ints) -> None:
        self._index = index  # (n_rows,)
        self._order = np.argsort(index, kind="stable")
        # In that order, the rows that go to `_distinct[k]` begin at `_starts[k]`.
        self._distinct, self._starts = np.unique(index[self._order], return_index=True)
        self._has_repeats = len(self._distinct) < len(index)
        self._has_one_target = len(self._distinct) == 1

    def fold(self, function: np.ufunc, target: Floats, values: Floats) -> None:
        """Take in `values`, of shape (n_rows, ...), by a function such as `np.minimum`."""
        index = self._index
        if self._has_repeats:
            index = self._distinct
            values = function.reduceat(values[self._order], self._starts)
        target[index] = function(target[index], values)

    def add(self, target: Floats, values: Floats, *inner_indices: Ints) -> None:
        """Add `values`, of shape (n_rows, ...).

        `inner_indices` say where the entries go along the target's second and third axes. They
        must not repeat. Along an axis that has none, the entries keep their index.
        """
        index = self._index
        if self._has_one_target:
            index = self._distinct
            values = values.sum(axis=0, keepdims=True)
        elif self._has_repeats:
            index = self._distinct
            values = np.add.reduceat(values[self._order], self._starts)

        is_aligned = all(
            np.array_equal(inner_index, np.arange(size))
            for inner_index, size in zip(inner_indices, target.shape[1:], strict=False)
        )
        if is_aligned:  # whole rows are faster to index than single entries
            target[index] += values
        else:
            target[np.ix_(index, *inner_indices)] += values

    def add_outer(self, target: Floats, left: Floats, right: Floats, *inner_indices: Ints) -> None:
        """Add the outer product of each row of `left` with the same row of `right`.

        Their shapes are (n_rows, n_left) and (n_rows, n_right).
        """
        if self._has_one_target:
            products = (left.T @ right)[None]  # already summed: (1, n_left, n_right)
        else:
            products = left[:, :, None] * right[:, None, :]  # (n_rows, n_left, n_right)
        self.add(target, products, *inner_indices)


def join_levels(moments: Moments, new_levels: Sequence[Ints]) -> Moments:
    """Return the moments in which the levels that get the same new index are one.

    `new_levels` has an array of shape (n_levels,) for each column group. For example, [0, 1, 0]
    joins the first level with the third.
    """
    # A joined column is the sum of the old ones, and a_i, B_i and P_ij are linear in x_i. No mean
    # of a dense column moves, so nothing needs re-centring.
    pair_weight = [
        _sum_levels(block, new_levels[i], new_levels[j])
        for (i, j), block in moments.weight_by_pair.items()
    ]
    return replace(
        moments,
        level_weight=tuple(map(_sum_levels, moments.level_weight, new_levels)),
        level_rows=tuple(map(_sum_levels, moments.level_rows, new_levels)),
        level_sum=tuple(map(_sum_levels, moments.level_sum, new_levels)),
        pair_weight=tuple(pair_weight),
    )


def _sum_levels(array: Floats, *new_levels_by_axis: Ints) -> Floats:
    """Sum the entries that get the same new index, along the second axis and perhaps the third."""
    for axis, new_levels in enumerate(new_levels_by_axis, start=1):
        order = np.argsort(new_levels, kind="stable")
        _, starts = np.unique(new_levels[order], return_index=True)
        array = np.add.reduceat(array.take(order, axis), starts, axis)
    return array

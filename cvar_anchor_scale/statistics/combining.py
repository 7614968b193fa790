"""Merges moments exactly, by position."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.statistics.moments import Moments, row_slices


@dataclass(frozen=True, eq=False)
class Placed:
    """Moments, with where each of their strata and levels goes in a combination."""

    moments: Moments
    strata: Ints
    levels: Sequence[Ints]


class _Rows:
    """Adds arrays into the rows `index` of others, where the index may repeat."""

    def __init__(self, index: Ints) -> None:
        self._order = np.argsort(index, kind="stable")
        self._targets, self._starts = np.unique(index[self._order], return_index=True)
        self._index = index

    def fold(self, function: np.ufunc, target: Floats, values: Floats) -> None:
        index = self._index
        if len(self._targets) < len(index):
            index, values = self._targets, function.reduceat(values[self._order], self._starts)
        target[index] = function(target[index], values)

    def add(self, target: Floats, values: Floats, *inner: Ints) -> None:
        index = self._index
        if len(self._targets) == 1:
            index, values = self._targets, values.sum(axis=0, keepdims=True)
        elif len(self._targets) < len(index):
            index, values = self._targets, np.add.reduceat(values[self._order], self._starts)
        if all(
            np.array_equal(axis, np.arange(size))
            for axis, size in zip(inner, target.shape[1:], strict=False)
        ):
            target[index] += values
        else:
            target[np.ix_(index, *inner)] += values

    def add_outer(self, target: Floats, left: Floats, right: Floats, *inner: Ints) -> None:
        """Add the outer product of each row of `left` with that of `right`."""
        products = (
            (left.T @ right)[None]
            if len(self._targets) == 1
            else left[:, :, None] * right[:, None, :]
        )
        self.add(target, products, *inner)


def combine(parts: Sequence[Placed], slot: Ints, levels: Sequence[int]) -> Moments:
    """Merge strata exactly. `slot` gives the slot of each new stratum and `levels` the new level counts."""
    dense = parts[0].moments.mean.shape[1]
    out = Moments.zeros(
        slot,
        dense,
        levels,
        weighted=bool(parts[0].moments.level_rows),
        blocks=parts[0].moments.n_sparse_terms,
    )
    # Means are averaged as offsets from one of them, so a constant column stays exactly constant.
    for part in parts:
        out.mean[part.strata] = part.moments.mean
        np.add.at(out.rows, part.strata, part.moments.rows)
        np.add.at(out.weight, part.strata, part.moments.weight)
        np.add.at(out.square_weight, part.strata, part.moments.square_weight)
    offset = np.zeros_like(out.mean)
    for part in parts:
        share = part.moments.weight / out.weight[part.strata]
        _Rows(part.strata).add(offset, share[:, None] * (part.moments.mean - out.mean[part.strata]))
    out.mean[:] += offset
    size = max(array[:1].size for array in (out.scatter, *out.level_sum, *out.pair_weight))
    for part in parts:
        old = part.moments
        new_slot = np.zeros(len(old.scatter), np.int64)
        new_slot[old.gram_index] = slot[part.strata]
        for block in row_slices(len(old.scatter), size):
            slots = _Rows(new_slot[block])
            slots.add(out.scatter, old.scatter[block])
            slots.fold(np.minimum, out.low, old.low[block])
            slots.fold(np.maximum, out.high, old.high[block])
            for target, values, places in zip(
                out.level_sum, old.level_sum, part.levels, strict=True
            ):
                slots.add(target, values[block], places)
            for target, values, (i, j) in zip(
                out.pair_weight, old.pair_weight, out.pairs, strict=True
            ):
                slots.add(target, values[block], part.levels[i], part.levels[j])
        for block in row_slices(
            len(old.weight), sum(array[:1].size for array in (out.scatter, *out.level_sum))
        ):
            strata = _Rows(part.strata[block])
            counts = zip(
                (*out.level_weight, *out.level_rows),
                (*old.level_weight, *old.level_rows),
                strict=True,
            )
            for (target, values), places in zip(counts, itertools.cycle(part.levels)):
                strata.add(target, values[block], places)
            _recentre(out, part, block)
    return out


def _recentre(out: Moments, part: Placed, block: slice) -> None:
    """Add what moving from each old stratum's mean to its new stratum's mean adds to the second moments."""
    old, strata = part.moments, part.strata[block]
    shift = old.mean[block] - out.mean[strata]
    if not shift.any():
        return
    slots = _Rows(out.gram_index[strata])
    slots.add_outer(out.scatter, old.weight[block, None] * shift, shift)
    for target, weight, places in zip(out.level_sum, old.level_weight, part.levels, strict=True):
        slots.add_outer(target, weight[block], shift, places)

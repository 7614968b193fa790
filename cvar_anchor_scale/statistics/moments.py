"""Counts, means and centred second moments by position, and their exact algebra.

A *stratum* is one (partition, environment). Second moments are kept for each *slot*: a slot is one stratum, or in
pooled statistics all strata of a partition. They are always centred on the mean of each row's own stratum.

Dummies are never stored as a matrix. With d dense columns and L levels a slot takes d² + Ld numbers and the weights
of pairs of levels, in place of (d + L)². *Expanded* results have the dense columns first, then every level.

A *block* (`spec.features`) is kept as a categorical is, with its columns for levels and each row counted by its value
there. As a row can touch several of a block's columns, a block is also paired with itself.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints

_BLOCK_NUMBERS = 1 << 20


def level_pairs(count: int, blocks: int = 0) -> list[tuple[int, int]]:
    """The pairs of keys and blocks, of which the blocks are the last, in the order of `Moments.pair_weight`."""
    return [
        *itertools.combinations(range(count), 2),
        *((i, i) for i in range(count - blocks, count)),
    ]


def row_slices(count: int, numbers_each: int) -> Iterator[slice]:
    """Slices of rows that are few enough to make temporary copies of."""
    step = max(1, _BLOCK_NUMBERS // max(numbers_each, 1))
    return (slice(start, start + step) for start in range(0, count, step))


@dataclass(frozen=True, eq=False)
class Moments:
    """The arrays of C strata and S slots. Each tuple has one array for each categorical, or pair of them.

    `square_weight`, `low` and `high` are NaN where they are not known, as in files of format 1.
    """

    rows: Ints  # (C,)
    weight: Floats  # (C,), always positive
    square_weight: Floats  # (C,): the sum of w²
    mean: Floats  # (C, d)
    level_weight: tuple[Floats, ...]  # (C, L)
    level_rows: tuple[Floats, ...]  # (C, L); only for keys, and only with row weights
    gram_index: Ints  # (C,)
    scatter: Floats  # (S, d, d): the sum of w (z - mean)(z - mean)'
    low: Floats  # (S, d): the least value
    high: Floats  # (S, d)
    level_sum: tuple[Floats, ...]  # (S, L, d): the sum of w (z - mean) over the rows of each level
    pair_weight: tuple[Floats, ...]  # (S, L, L')
    n_sparse_terms: int = 0

    @classmethod
    def zeros(
        cls, slot: Ints, dense: int, levels: Sequence[int], *, weighted: bool, blocks: int = 0
    ) -> Moments:
        """Arrays to add into."""
        strata, slots = len(slot), int(slot.max(initial=-1)) + 1
        return cls(
            rows=np.zeros(strata, np.int64),
            weight=np.zeros(strata),
            square_weight=np.zeros(strata),
            mean=np.zeros((strata, dense)),
            level_weight=tuple(np.zeros((strata, count)) for count in levels),
            level_rows=tuple(
                np.zeros((strata, count)) for count in levels[: len(levels) - blocks] if weighted
            ),
            gram_index=slot,
            scatter=np.zeros((slots, dense, dense)),
            low=np.full((slots, dense), np.inf),
            high=np.full((slots, dense), -np.inf),
            level_sum=tuple(np.zeros((slots, count, dense)) for count in levels),
            pair_weight=tuple(
                np.zeros((slots, levels[i], levels[j])) for i, j in level_pairs(len(levels), blocks)
            ),
            n_sparse_terms=blocks,
        )

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """What each of `pair_weight` is of."""
        return level_pairs(len(self.level_weight), self.n_sparse_terms)

    @property
    def level_counts(self) -> tuple[Floats, ...]:
        """For each key, the rows of each stratum and level."""
        return self.level_rows or self.level_weight[: len(self.level_weight) - self.n_sparse_terms]

    @property
    def spans(self) -> list[slice]:
        """Where each categorical's levels stand among the expanded columns."""
        edges = np.cumsum([self.mean.shape[1], *(weight.shape[1] for weight in self.level_weight)])
        return [slice(int(start), int(stop)) for start, stop in itertools.pairwise(edges)]

    def take_strata(self, keep: Ints) -> Moments:
        """Some strata. Strata that share a slot must stay or go together."""
        slots, slot = np.unique(self.gram_index[keep], return_inverse=True)
        return Moments(
            self.rows[keep],
            self.weight[keep],
            self.square_weight[keep],
            self.mean[keep],
            tuple(array[keep] for array in self.level_weight),
            tuple(array[keep] for array in self.level_rows),
            slot,
            self.scatter[slots],
            self.low[slots],
            self.high[slots],
            tuple(array[slots] for array in self.level_sum),
            tuple(array[slots] for array in self.pair_weight),
            self.n_sparse_terms,
        )

    def take_columns(
        self, dense: Sequence[int], categoricals: Sequence[int], levels: Sequence[Ints]
    ) -> Moments:
        """Some dense columns, categoricals and levels of each, in the given order."""
        pairs = dict(zip(self.pairs, self.pair_weight, strict=True))
        pairs |= {(j, i): array.transpose(0, 2, 1) for (i, j), array in pairs.items()}
        chosen = list(zip(categoricals, levels, strict=True))
        blocks = sum((i, i) in pairs for i in categoricals)
        paired = [(chosen[i], chosen[j]) for i, j in level_pairs(len(chosen), blocks)]
        return replace(
            self,
            mean=self.mean[:, dense],
            low=self.low[:, dense],
            high=self.high[:, dense],
            level_weight=tuple(self.level_weight[i][:, kept] for i, kept in chosen),
            level_rows=tuple(
                self.level_rows[i][:, kept] for i, kept in chosen if i < len(self.level_rows)
            ),
            scatter=self.scatter[:, np.array(dense)[:, None], dense],
            level_sum=tuple(self.level_sum[i][:, kept[:, None], dense] for i, kept in chosen),
            pair_weight=tuple(pairs[i, j][:, a[:, None], b] for (i, a), (j, b) in paired),
            n_sparse_terms=blocks,
        )

    def with_levels_joined(self, places: Sequence[Ints]) -> Moments:
        """The moments in which the levels that have the same place are one."""

        def joined(array: Floats, *axes: Ints) -> Floats:
            for axis, own in enumerate(axes, 1):
                order = np.argsort(own, kind="stable")
                array = np.add.reduceat(
                    array.take(order, axis), np.unique(own[order], return_index=True)[1], axis
                )
            return array

        pairs = zip(self.pair_weight, self.pairs, strict=True)
        return replace(
            self,
            level_weight=tuple(map(joined, self.level_weight, places)),
            level_rows=tuple(map(joined, self.level_rows, places)),
            level_sum=tuple(map(joined, self.level_sum, places)),
            pair_weight=tuple(joined(array, places[i], places[j]) for array, (i, j) in pairs),
        )

    def effective_rows(self) -> Floats:
        """How many rows of equal weight would give each stratum's mean the same noise: (Σw)² / Σw².

        Where that is not known it is the count of rows, which it cannot exceed.
        """
        with np.errstate(all="ignore"):
            effective = self.weight / self.square_weight * self.weight
        return np.where(effective < self.rows * (1 - 1e-12), np.maximum(effective, 1), self.rows)

    def means(self) -> Floats:
        """Each stratum's expanded mean."""
        return np.hstack(
            [self.mean, *(weight / self.weight[:, None] for weight in self.level_weight)]
        )

    def _expand(
        self,
        scatter: Floats,
        weights: list[Floats],
        sums: list[Floats],
        pairs: list[Floats],
        without: int | None = None,
    ) -> Floats:
        """Expanded second moments, not yet centred among the levels, and without the columns of one key."""
        rows, dense = self.spans, slice(self.mean.shape[1])
        gap = 0 if without is None else weights[without].shape[-1]
        columns = {
            i: span if without is None or i < without else slice(span.start - gap, span.stop - gap)
            for i, span in enumerate(rows)
            if i != without
        }
        width = rows[-1].stop if rows else dense.stop
        full = np.zeros((*scatter.shape[:-2], width, width - gap))
        full[..., dense, dense] = scatter
        for span, level_sum in zip(rows, sums, strict=True):
            full[..., span, dense] = level_sum
        for i, span in columns.items():
            full[..., dense, span] = sums[i].swapaxes(-1, -2)
            full[..., np.arange(rows[i].start, rows[i].stop), np.arange(span.start, span.stop)] = (
                weights[i]
            )
        for (i, j), pair in zip(self.pairs, pairs, strict=True):
            if j in columns:
                full[..., rows[i], columns[j]] = pair
            if i in columns:
                full[..., rows[j], columns[i]] = pair.swapaxes(-1, -2)
        return full

    def within_covariance(
        self, repeats: Floats | None = None, *, without: int | None = None
    ) -> Floats:
        """The expanded covariance within strata, pooled. `repeats` says how often each unpooled one counts.

        `without` is a key whose levels get rows but no columns, as there may be too many for a square.
        """
        by_stratum = np.ones(len(self.weight)) if repeats is None else repeats
        by_slot = np.ones(len(self.scatter)) if repeats is None else repeats
        full = self._expand(
            np.tensordot(by_slot, self.scatter, 1),
            [by_stratum @ array for array in self.level_weight],
            [np.tensordot(by_slot, array, 1) for array in self.level_sum],
            [np.tensordot(by_slot, array, 1) for array in self.pair_weight],
            without,
        )
        if kept := [own for i, own in enumerate(self.level_weight) if i != without]:
            levels, dense = np.hstack(self.level_weight), self.mean.shape[1]
            full[dense:, dense:] -= (levels * by_stratum[:, None]).T @ (
                np.hstack(kept) / self.weight[:, None]
            )
        full /= float(by_stratum @ self.weight)
        return full

    def total_variances(self) -> Floats:
        """The variance of each expanded column over all rows."""
        total, means, dense = self.weight.sum(), self.means(), self.mean.shape[1]
        mean = self.weight @ means / total
        variances = mean * (1 - mean)
        between = self.weight @ (means - mean)[:, :dense] ** 2
        variances[:dense] = (self.scatter.diagonal(axis1=1, axis2=2).sum(axis=0) + between) / total
        for (i, j), pair in zip(self.pairs, self.pair_weight, strict=True):
            if i == j:
                span = self.spans[i]
                variances[span] = (
                    pair.diagonal(axis1=1, axis2=2).sum(axis=0) / total - mean[span] ** 2
                )
        result: Floats = np.maximum(variances, 0)
        return result

    def covariances(self) -> Floats:
        """Each unpooled stratum's expanded covariance."""
        full = self._expand(
            self.scatter, [*self.level_weight], [*self.level_sum], [*self.pair_weight]
        )
        if self.level_weight:
            levels, dense = np.hstack(self.level_weight), self.mean.shape[1]
            full[:, dense:, dense:] -= (
                levels[:, :, None] * (levels / self.weight[:, None])[:, None, :]
            )
        full /= self.weight[:, None, None]
        return full

    def covariances_with(self, direction: Floats) -> Floats:
        """The covariance of each expanded column with z'v, in each unpooled stratum (rows)."""
        dense, parts = direction[: self.mean.shape[1]], [direction[span] for span in self.spans]
        mean = sum(
            (own @ part for own, part in zip(self.level_weight, parts, strict=True)),
            np.zeros(len(self.weight)),
        )
        first, rest = self.scatter @ dense, []
        for i, (part, weight, level_sum) in enumerate(
            zip(parts, self.level_weight, self.level_sum, strict=True)
        ):
            first += part @ level_sum
            rest.append(
                level_sum @ dense
                + weight
                * (part * (i < len(parts) - self.n_sparse_terms) - (mean / self.weight)[:, None])
            )
        for (i, j), pair in zip(self.pairs, self.pair_weight, strict=True):
            rest[i] += pair @ parts[j]
            rest[j] += parts[i] @ pair if i < j else 0
        return np.asarray(np.hstack([first, *rest]) / self.weight[:, None])

    def variances(self, directions: Floats) -> Floats:
        """The variance of z'v in each unpooled stratum (rows) for each expanded direction v (columns)."""

        def form(matrices: Floats, left: Floats, right: Floats) -> Floats:
            products = (left[:, None, :] * right[None, :, :]).reshape(-1, left.shape[1])
            return matrices.reshape(len(matrices), -1) @ products

        result = np.empty((len(self.weight), directions.shape[1]))
        largest = max(
            array[:1].size for array in (self.scatter, *self.level_sum, *self.pair_weight)
        )
        for block in row_slices(directions.shape[1], largest):
            dense = directions[: self.mean.shape[1], block]
            parts = [directions[span, block] for span in self.spans]
            total = form(self.scatter, dense, dense)
            level_total = np.zeros_like(total)
            for i, (part, weight) in enumerate(zip(parts, self.level_weight, strict=True)):
                total += 2 * form(self.level_sum[i], part, dense)
                total += weight @ part**2 if i < len(parts) - self.n_sparse_terms else 0
                level_total += weight @ part
            for (i, j), pair in zip(self.pairs, self.pair_weight, strict=True):
                total += (1 + (i < j)) * form(pair, parts[i], parts[j])
            result[:, block] = (total - level_total**2 / self.weight[:, None]) / self.weight[
                :, None
            ]
        return np.maximum(result, 0)

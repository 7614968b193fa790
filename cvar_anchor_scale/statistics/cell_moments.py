"""Turns the tables of a plan of sums by cell into moments.

This is the linear map of each term's basis, applied to sums and not to rows. Its work grows with
the number of cells that hold a row, and no longer with the number of rows.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.statistics.cell_plan import (
    PARTITION,
    STRATUM,
    CellSums,
    ColumnGroup,
    DenseBlock,
    Grouping,
    Key,
    Need,
)
from cvar_anchor_scale.statistics.centring import centre_moments
from cvar_anchor_scale.statistics.layout import Layout, index_cross_levels
from cvar_anchor_scale.statistics.moments import Moments
from cvar_anchor_scale.terms.basis import Basis


class Cells(NamedTuple):
    """Some cells, with their indices as a `CellTable` has them."""

    indices: Mapping[Key, Ints]
    n_cells: int


ReadNeed: TypeAlias = Callable[[Need], tuple[Cells, Floats]]
"""Returns some cells, and the sums of a need's products with shape (n_products, n_cells)."""


@dataclass(frozen=True)
class CellTable:
    """The cells of one grouping that hold any row.

    Attributes:
        indices: For each of the grouping's keys, its value in each cell, with shape (n_cells,).
            Strata and levels are indices into those of the statistics, and a partition is the index
            of its Gram matrix. The tabulated inputs are an index into their combinations.
        sums: The sums, with shape (n_sums, n_cells).
    """

    grouping: Grouping
    indices: Mapping[Key, Ints]
    sums: Floats

    def read(self, need: Need) -> tuple[Cells, Floats]:
        """Return some cells, and the sums of a need's products with shape (n_products, n_cells).

        Cells that differ only in keys which the need lacks are added up first, if that leaves far
        fewer of them.
        """
        sums = self._follow_recipes(need)
        # Where the partition is needed, the stratum may stand for it.
        wanted_keys = need.keys | {STRATUM} if PARTITION in need.keys else need.keys
        keys = [key for key in self.indices if key in wanted_keys]
        sizes = [int(self.indices[key].max()) + 1 for key in keys]
        if not keys or 2 * math.prod(sizes) > sums.shape[1]:
            return Cells(indices=self.indices, n_cells=sums.shape[1]), sums

        positions = np.zeros(sums.shape[1], np.int64)
        for key, size in zip(keys, sizes, strict=True):
            positions = positions * size + self.indices[key]
        totals = np.array([_add_up(positions, row, math.prod(sizes)) for row in sums])
        occupied = np.flatnonzero(np.bincount(positions))
        indices = dict(zip(keys, np.unravel_index(occupied, sizes), strict=True))
        return Cells(indices=indices, n_cells=len(occupied)), totals[:, occupied]

    def _follow_recipes(self, need: Need) -> Floats:
        sums = np.zeros((len(need.products), self.sums.shape[1]))
        for row, product in zip(sums, need.products, strict=True):
            # A product of matrices would let one sum that has overflowed spoil all the others.
            for index, multiple in self.grouping.find_recipe(product).items():
                row += self.sums[index] if multiple == 1 else multiple * self.sums[index]
            if not product:  # This is a count of rows, which may have come from Σ u + Σ (1 - u).
                np.rint(row, out=row)
        return sums


def read_smallest_table(tables: Sequence[CellTable], need: Need) -> tuple[Cells, Floats]:
    """Read a need from the table with the fewest cells that meets it."""
    by_size = sorted(tables, key=lambda table: table.sums.shape[1])
    return next(table for table in by_size if table.grouping.meets(need)).read(need)


@dataclass(frozen=True)
class Strata:
    """What a pass knows of each stratum beside its sums.

    Attributes:
        gram_index: The Gram matrix that it adds to, with shape (n_strata,), in rising order.
        shift: What was subtracted from its summed columns, with shape (n_strata, n_summed).
        low: The least value of each summed column, with shape (n_strata, n_summed).
        high: The greatest value of each, with that shape too.
    """

    gram_index: Ints
    shift: Floats
    low: Floats
    high: Floats


def assemble_moments(
    cell_sums: CellSums,
    read: ReadNeed,
    layout: Layout,
    strata: Strata,
    inputs: Sequence[Sequence[Floats]],
) -> Moments:
    """Return the centred moments.

    `layout` is that of `cell_sums`, with the levels filled in. For each tabulated block, `inputs`
    has the input of each of its factors in each of their combinations.
    """
    assembler = _Assembler(cell_sums, read, layout, strata, inputs)
    n_rows, square_weight = assembler.count_rows()
    totals = assembler.sum_totals()
    groups = range(len(cell_sums.groups))
    n_counted_keys = len(layout.levels) if cell_sums.weight else 0

    first_strata = np.flatnonzero(np.diff(strata.gram_index, prepend=-1))  # of each Gram matrix
    moments = Moments(
        rows=n_rows.astype(np.int64),
        weight=totals[:, 0].copy(),
        square_weight=square_weight,
        mean=assembler.shift[:, 1:].copy(),
        level_weight=tuple(map(assembler.sum_level_weights, groups)),
        level_rows=tuple(map(assembler.count_level_rows, range(n_counted_keys))),
        gram_index=strata.gram_index,
        scatter=assembler.sum_dense_products(),
        low=np.minimum.reduceat(assembler.low[:, 1:], first_strata),
        high=np.maximum.reduceat(assembler.high[:, 1:], first_strata),
        level_sum=tuple(map(assembler.sum_levels, groups)),
        pair_weight=tuple(assembler.sum_pair(i, j) for i, j in cell_sums.group_pairs),
        n_sparse_terms=len(layout.sparse_terms),
    )
    centre_moments(moments, total=totals[:, 1:])
    return moments


class _Assembler:
    """Reads each need, and adds it up by column.

    Attributes:
        shift: Each stratum's shift of (1, z), tabulated columns included: (n_strata, 1 + n_dense).
        low: The least values, with the same shape.
        high: The greatest.
    """

    def __init__(
        self,
        cell_sums: CellSums,
        read: ReadNeed,
        layout: Layout,
        strata: Strata,
        inputs: Sequence[Sequence[Floats]],
    ) -> None:
        self._cell_sums = cell_sums
        self._read = read
        self._layout = layout
        self._group_sizes = layout.group_sizes()
        self._gram_index = strata.gram_index
        self._n_strata = len(strata.gram_index)
        self._n_grams = int(strata.gram_index[-1]) + 1

        self.shift, self.low, self.high = np.zeros((3, self._n_strata, 1 + layout.n_dense))
        summed, *tabulated = cell_sums.blocks
        self.shift[:, summed.positions[1:]] = strata.shift
        self.low[:, summed.positions[1:]] = strata.low
        self.high[:, summed.positions[1:]] = strata.high
        self._tabulated_columns: dict[Key, Floats] = {}  # (n_combinations, n_columns)
        for block, block_inputs in zip(tabulated, inputs, strict=False):
            self._tabulate(block, block_inputs)

    def _tabulate(self, block: DenseBlock, inputs: Sequence[Floats]) -> None:
        """Compute the tabulated columns, and their shift and range in each stratum."""
        columns = np.hstack(
            [
                factor.term.basis.evaluate(values)
                for factor, values in zip(block.factors, inputs, strict=True)
            ]
        )
        (key,) = block.keys
        self._tabulated_columns[key] = columns

        cells, (sums,) = self._read(self._cell_sums.need_totals(block))
        positions = cells.indices[STRATUM] * len(columns) + cells.indices[key]
        weights = _add_up(positions, sums, self._n_strata, len(columns))
        occurs = weights > 0
        low = np.column_stack(
            [np.where(occurs, column, np.inf).min(axis=1) for column in columns.T]
        )
        high = np.column_stack(
            [np.where(occurs, column, -np.inf).max(axis=1) for column in columns.T]
        )
        self.low[:, block.positions] = low
        self.high[:, block.positions] = high

        if self._cell_sums.has_one_shift:
            weights = weights.sum(axis=0, keepdims=True)
            low = low.min(axis=0)
            high = high.max(axis=0)
        means = weights @ columns / weights.sum(axis=1, keepdims=True)
        # Clipping keeps a constant column exactly at zero, whatever rounding did to its mean.
        self.shift[:, block.positions] = np.clip(means, low, high)

    def _expand_block(self, sums: Floats, block: DenseBlock, cells: Cells) -> Floats:
        """Turn the last axis but one of some sums from a block's products into its columns."""
        if not block.factors:
            return sums
        (key,) = block.keys
        values = self._tabulated_columns[key].T.take(cells.indices[key], axis=1)
        # Cells can lack a stratum only if all strata have the same shift.
        strata = cells.indices.get(STRATUM, np.zeros(1, np.int64))
        shifts = self.shift[:, block.positions].T.take(strata, axis=1)
        return np.asarray(sums * (values - shifts))

    def _find_grams(self, cells: Cells) -> Ints:
        """Return the Gram matrix of each of some cells."""
        if STRATUM in cells.indices:
            return self._gram_index[cells.indices[STRATUM]]
        return cells.indices.get(PARTITION, np.zeros(cells.n_cells, np.int64))

    def count_rows(self) -> list[Floats]:
        """Return each stratum's count of rows, and its Σ w²."""
        cells, sums = self._read(self._cell_sums.need_counts())
        return [_add_up(cells.indices[STRATUM], row, self._n_strata) for row in sums]

    def sum_totals(self) -> Floats:
        """Return each stratum's Σ w (1, z) about its shift, with shape (n_strata, 1 + n_dense)."""
        totals = np.zeros(self.shift.shape)
        for block in self._cell_sums.blocks:
            cells, sums = self._read(self._cell_sums.need_totals(block))
            sums = self._expand_block(sums, block, cells)
            for position, values in zip(block.positions, sums, strict=True):
                totals[:, position] = _add_up(cells.indices[STRATUM], values, self._n_strata)
        return totals

    def sum_dense_products(self) -> Floats:
        """Return Σ w z z' about the strata's shifts, with shape (n_grams, n_dense, n_dense)."""
        size = 1 + self._layout.n_dense
        products = np.zeros((self._n_grams, size, size))
        for first, second in itertools.combinations_with_replacement(self._cell_sums.blocks, 2):
            cells, sums = self._read(self._cell_sums.need_dense_pair(first, second))
            sums = sums.reshape(len(first.products), len(second.products), cells.n_cells)
            sums = self._expand_block(sums, second, cells)
            sums = self._expand_block(sums.swapaxes(0, 1), first, cells)
            grams = self._find_grams(cells)
            for (j, column), (i, row) in itertools.product(
                enumerate(second.positions), enumerate(first.positions)
            ):
                totals = _add_up(grams, sums[j, i], self._n_grams)
                products[:, row, column] = products[:, column, row] = totals
        return products[:, 1:, 1:].copy()

    def sum_level_weights(self, group_index: int) -> Floats:
        """Return one group's array of `level_weight`."""
        group = self._cell_sums.groups[group_index]
        n_columns = self._group_sizes[group_index]
        cells, sums = self._read(self._cell_sums.need_level_weights(group))
        sums = _convert_monomials(sums, group, cells)  # (n_nonzero, n_cells)
        entries = cells.indices[STRATUM] * n_columns + self._find_columns(group_index, cells)
        return _add_up(entries, sums, self._n_strata, n_columns)

    def sum_levels(self, group_index: int) -> Floats:
        """Return one group's array of `level_sum`, about the strata's shifts."""
        group = self._cell_sums.groups[group_index]
        n_columns = self._group_sizes[group_index]
        level_sum = np.zeros((self._n_grams, n_columns, self._layout.n_dense))
        for block in self._cell_sums.blocks:
            cells, sums = self._read(self._cell_sums.need_level_sums(group, block))
            sums = sums.reshape(len(group.monomials), len(block.products), cells.n_cells)
            sums = _convert_monomials(sums, group, cells)
            sums = self._expand_block(sums, block, cells)  # (n_nonzero, n_positions, n_cells)

            entries = self._find_grams(cells) * n_columns + self._find_columns(group_index, cells)
            for position, values in zip(block.positions, sums.swapaxes(0, 1), strict=True):
                if position:  # Position 0 is the constant 1.
                    totals = _add_up(entries, values, self._n_grams, n_columns)
                    level_sum[:, :, position - 1] = totals
        return level_sum

    def count_level_rows(self, key_index: int) -> Floats:
        """Return one key's array of `level_rows`."""
        n_levels = self._group_sizes[key_index]
        need = self._cell_sums.need_level_rows(self._cell_sums.groups[key_index])
        cells, counts = self._read(need)
        stratum_levels = cells.indices[STRATUM] * n_levels + self._find_columns(key_index, cells)
        return _add_up(stratum_levels, counts, self._n_strata, n_levels)

    def sum_pair(self, first_index: int, second_index: int) -> Floats:
        """Return two groups' array of `pair_weight`."""
        first = self._cell_sums.groups[first_index]
        second = self._cell_sums.groups[second_index]
        cells, sums = self._read(self._cell_sums.need_pair(first, second))
        sums = sums.reshape(len(first.monomials), len(second.monomials), cells.n_cells)
        sums = _convert_monomials(sums, first, cells)
        sums = _convert_monomials(sums.swapaxes(0, 1), second, cells)

        # Like the sums, these have the shape (n_nonzero of second, n_nonzero of first, n_cells).
        n_first = self._group_sizes[first_index]
        n_second = self._group_sizes[second_index]
        rows = self._find_grams(cells) * n_first + self._find_columns(first_index, cells)
        entries = rows * n_second + self._find_columns(second_index, cells)[:, None]
        return _add_up(entries, sums, self._n_grams, n_first, n_second)

    def _find_columns(self, group_index: int, cells: Cells) -> Ints:
        """Return the group's columns that each cell touches, with shape (n_nonzero, n_cells)."""
        group = self._cell_sums.groups[group_index]
        levels = [cells.indices[key] for key in group.level_keys]
        if len(levels) == 2:
            return self._index_cross(group_index)[levels[0], levels[1]][None]

        # The columns are a grid of the level and each factor's columns.
        columns = levels[0][None] if levels else np.zeros((1, cells.n_cells), np.int64)
        for index, factor in group.factors.items():
            basis = factor.term.basis
            factor_cells = cells.indices[Key("cell", index)] if basis.cell else 0
            factor_columns = np.arange(basis.n_nonzero)[:, None] + factor_cells
            grid = columns[:, None] * basis.n_columns + factor_columns
            columns = grid.reshape(-1, grid.shape[-1])
        return columns

    def _index_cross(self, group_index: int) -> Ints:
        """Return the level of a cross for each pair of its categoricals' levels that occurs."""
        layout = self._layout
        keys = self._cell_sums.groups[group_index].level_keys
        levels = np.zeros([len(layout.levels[key.number]) for key in keys], np.int64)
        first_levels, second_levels = index_cross_levels(layout, layout.key_names[group_index])
        levels[first_levels, second_levels] = np.arange(len(first_levels))
        return levels


def _convert_monomials(sums: Floats, group: ColumnGroup, cells: Cells) -> Floats:
    """Turn the first axis of some sums from a group's monomials into its nonzero columns.

    The last axis is that of the cells.
    """
    bases = {index: factor.term.basis for index, factor in group.factors.items()}
    other_axes = sums.shape[1:]
    monomial_counts = [len(basis.monomials) for basis in bases.values()]
    grid = sums.reshape(*monomial_counts, *other_axes)
    for axis, (index, basis) in enumerate(bases.items()):
        factor_cells = cells.indices[Key("cell", index)] if basis.cell else np.zeros(1, np.int64)
        converted = _apply_basis(np.moveaxis(grid, axis, 0), basis, factor_cells)
        grid = np.moveaxis(converted, 0, axis)
    return grid.reshape(-1, *other_axes)


def _apply_basis(sums: Floats, basis: Basis, cells: Ints) -> Floats:
    """Turn sums of shape (n_monomials, ..., n_cells) into (n_nonzero, ..., n_cells)."""
    converted = np.zeros((basis.n_nonzero, *sums.shape[1:]))
    for column, monomial in np.argwhere(basis.weights.any(axis=0)):
        converted[column] += basis.weights[cells, column, monomial] * sums[monomial]
    return converted


def _add_up(positions: Ints, values: Floats, *shape: int) -> Floats:
    """Return an array in which each value is added at its position, counted through all axes."""
    totals = np.bincount(positions.ravel(), values.ravel(), minlength=math.prod(shape))
    return np.asarray(totals, float).reshape(shape)

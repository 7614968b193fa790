"""Turns the result of the pass into statistics.

The result's rows for one pair of parts are a table of sums by cell, in which the sums that the
statement had no use for may be NULL. This module finds in those tables what the statistics
need, and `statistics.cell_moments` does the arithmetic.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints, Mask
from cvar_anchor_scale.errors import DataError
from cvar_anchor_scale.expr.keys import cross_names
from cvar_anchor_scale.statistics import limits
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.cell_moments import Cells, Strata, assemble_moments
from cvar_anchor_scale.statistics.cell_plan import (
    PARTITION,
    STRATUM,
    WEIGHT,
    Key,
    Need,
    Product,
    Recipe,
    multiply,
)
from cvar_anchor_scale.statistics.layout import Layout
from cvar_anchor_scale.statistics.marginals import add_marginals
from cvar_anchor_scale.statistics.merging import merge
from cvar_anchor_scale.warehouse.result_rows import (
    ResultRows,
    check_finite,
    explain_bad_sums,
    index_names,
)
from cvar_anchor_scale.warehouse.row_columns import Status
from cvar_anchor_scale.warehouse.sums.columns import SIDES, name_sums
from cvar_anchor_scale.warehouse.sums.plan import SumsPlan
from cvar_anchor_scale.warehouse.sums.rounding import clear_rounding, settle_shift


def to_aggregates(plan: SumsPlan, rows: ResultRows, *, pooled: bool, budget: int) -> Aggregates:
    """Return the statistics of a result's rows. They are pooled if the plan is, or if asked."""
    spec = rows.row_columns.spec
    pooled = pooled or plan.pooled
    unused = rows.count_unused()
    used_rows = rows.take_status(Status.USED)
    if len(used_rows):
        aggregates = _SumsReader(plan, used_rows).assemble(budget)
        aggregates = merge([aggregates], pooled=pooled, budget=budget)  # This sorts the levels.
    else:
        aggregates = Aggregates.empty(spec, pooled=pooled)
    return replace(aggregates, **unused._asdict())


class _Table(NamedTuple):
    """The result's rows for one pair of parts.

    Attributes:
        rows: Their indices.
        indices: The value of each of the pair's keys in them.
        grouping: The pair's two bundles.
    """

    rows: Ints
    indices: dict[Key, Ints]
    grouping: tuple[int, int]


class _SumsReader:
    """The used rows of a result, arranged as a table for each pair of parts."""

    def __init__(self, plan: SumsPlan, rows: ResultRows) -> None:
        self._plan = plan
        self._rows = rows
        self._sums = [rows.numbers[name] for name in name_sums(plan)]
        self._parts = {side: rows.numbers[f"{side}_part"].astype(int) for side in SIDES}

        has_stratum = self._mark_rows_with(STRATUM) | (not plan.pooled)
        self._strata = rows.index_strata(has_stratum, pooled=plan.pooled)
        self._indices = {STRATUM: self._strata.stratum_by_row, PARTITION: self._strata.gram_by_row}
        self._layout = replace(plan.cell_sums.layout, levels=self._index_levels())

        pair_numbers = self._parts["left"] * len(plan.parts) + self._parts["right"]
        order = np.argsort(pair_numbers, kind="stable")
        starts = np.flatnonzero(np.diff(pair_numbers[order])) + 1
        self._tables = [
            self._build_table(part) for part in sorted(np.split(order, starts), key=len)
        ]
        self._tables_by_key: dict[Key, set[int]] = defaultdict(set)
        for index, table in enumerate(self._tables):
            for key in table.indices:
                self._tables_by_key[key].add(index)
        self._recipes: dict[tuple[int, int], dict[Product, list[Recipe]]] = {}

    def _mark_rows_with(self, *keys: Key) -> Mask:
        """Mark the rows that belong to a part with all of some keys."""
        has_keys = np.array([set(keys) <= set(placed.part.keys) for placed in self._plan.parts])
        return np.asarray(has_keys[self._parts["left"]] | has_keys[self._parts["right"]])

    def _index_levels(self) -> tuple[tuple[str, ...], ...]:
        """Find the levels of each key and cross, and each row's index among a key's levels."""
        layout = self._plan.cell_sums.layout
        levels = []
        for group in self._plan.cell_sums.groups[: len(layout.levels)]:
            columns = [self._rows.names[f"level_{key.number}"] for key in group.level_keys]
            names = [cross_names(parts) for parts in zip(*columns, strict=True)]
            distinct_names, indices = index_names(names, self._mark_rows_with(*group.level_keys))
            levels.append(distinct_names)
            if len(group.level_keys) == 1:
                self._indices[group.level_keys[0]] = indices
        return tuple(levels)

    def _build_table(self, rows: Ints) -> _Table:
        plan = self._plan
        left, right = (plan.parts[self._parts[side][rows[0]]] for side in SIDES)
        keys = {PARTITION, *left.part.keys, *right.part.keys, *plan.cell_sums.gram_keys}
        indices = {key: self._indices[key][rows] for key in keys if key in self._indices}
        for side, placed in zip(SIDES, (left, right), strict=True):
            if cell_keys := placed.part.cell_keys:
                grid = [plan.cell_counts[key] for key in cell_keys]
                part_cells = self._rows.numbers[f"{side}_cell"][rows].astype(int)
                indices |= dict(zip(cell_keys, np.unravel_index(part_cells, grid), strict=True))
        return _Table(rows=rows, indices=indices, grouping=(left.bundle_index, right.bundle_index))

    def read(self, need: Need) -> tuple[Cells, Floats]:
        """Return some cells, and the sums of a need's products with shape (n_products, n_cells).

        Its products can be spread over several tables, whose further keys are added up.
        """
        keys = sorted(need.keys)
        table_indices = set(range(len(self._tables)))
        table_indices.intersection_update(*(self._tables_by_key[key] for key in keys))

        sums_by_product: dict[Product, Floats] = {}
        combinations = None
        for index in sorted(table_indices):
            table = self._tables[index]
            lacking = [product for product in need.products if product not in sums_by_product]
            found = self._find_sums(table, lacking)
            if not found:
                continue
            table_combinations, cell_by_row = _number_cells(table, keys)
            if combinations is not None and not np.array_equal(combinations, table_combinations):
                raise DataError(
                    "The result's sums are not all of the same rows. If the table changes as it "
                    "is read, copy the rows to another and scan that."
                )
            combinations = table_combinations
            for product, sums in found.items():
                sums_by_product[product] = np.asarray(np.bincount(cell_by_row, sums), float)
            if len(found) == len(set(lacking)):
                cells = Cells(dict(zip(keys, combinations, strict=True)), combinations.shape[1])
                sums = np.array([sums_by_product[product] for product in need.products])
                return cells, check_finite(sums)
        raise explain_bad_sums()

    def _find_sums(self, table: _Table, products: Sequence[Product]) -> dict[Product, Floats]:
        """Return the sums in each row of a table, for those of some products that it has."""
        recipes = self._list_recipes(table.grouping)
        found: dict[Product, Floats] = {}
        for product in products:
            if product == ():
                found[product] = self._rows.numbers["row_count"][table.rows]
            elif product == (WEIGHT, WEIGHT):
                found[product] = self._rows.numbers["square_weight"][table.rows]
            else:
                for recipe in recipes.get(product, ()):
                    summands = [count * self._sums[i][table.rows] for i, count in recipe.items()]
                    if not any(np.isnan(summand).all() for summand in summands):
                        found[product] = np.sum(summands, axis=0)
                        break
        return found

    def _list_recipes(self, grouping: tuple[int, int]) -> dict[Product, list[Recipe]]:
        """List the ways in which each product of a grouping, with the weight, follows from sums."""
        if grouping not in self._recipes:
            plan = self._plan
            recipes = defaultdict(list)
            for pair in itertools.product(*(plan.bundles[index].monomials for index in grouping)):
                product = multiply(plan.cell_sums.weight, *pair)
                recipes[product].append(plan.find_recipe(grouping, *pair))
            self._recipes[grouping] = recipes
        return self._recipes[grouping]

    def assemble(self, budget: int) -> Aggregates:
        """Return the statistics, with the levels in no particular order."""
        spec = self._rows.row_columns.spec
        full_layout = replace(Layout.of(spec), levels=self._layout.levels)
        gram_index = self._strata.gram_index
        n_grams = int(gram_index[-1]) + 1
        n_levels = [len(levels) for levels in full_layout.levels]
        limits.check_size(len(gram_index), n_grams, full_layout, n_levels, copies=3, budget=budget)

        shift, low, high = self._read_shift_and_ranges(n_grams)
        strata = Strata(
            gram_index=gram_index,
            shift=np.tile(shift, (len(gram_index), 1)),
            low=low[gram_index],
            high=high[gram_index],
        )
        cell_sums = self._plan.cell_sums
        inputs = [_list_flags(len(block.factors)) for block in cell_sums.blocks[1:]]
        moments = assemble_moments(cell_sums, self.read, self._layout, strata, inputs)

        # A tabulated column has been shifted here, by its mean.
        all_shifts = moments.weight @ moments.mean / moments.weight.sum()
        all_shifts[cell_sums.summed_columns] = shift
        clear_rounding(moments, all_shifts, full_layout.dense_names)
        layout, moments = add_marginals(
            self._layout, moments, cell_sums.features, full_layout.sparse_terms
        )
        return Aggregates(
            spec=spec,
            layout=layout,
            partitions=self._strata.partitions,
            environments=self._strata.environments,
            moments=moments,
            pooled=self._plan.pooled,
        )

    def _read_shift_and_ranges(self, n_grams: int) -> tuple[Floats, Floats, Floats]:
        """Return the summed columns' shift, and their least and greatest values by Gram matrix."""
        numbers = self._rows.numbers
        shift = np.zeros(len(self._plan.cell_sums.summed_columns))
        low = np.full((n_grams, len(shift)), math.inf)
        high = np.full((n_grams, len(shift)), -math.inf)
        for table in self._tables:
            rows = table.rows
            if np.isnan(numbers["shift_0"][rows]).all():
                continue
            grams = self._strata.gram_by_row[rows]
            for slot, column in enumerate(self._plan.bundles[table.grouping[0]].dense_columns):
                shift[column] = settle_shift(check_finite(numbers[f"shift_{slot}"][rows]))
                np.fmin.at(low[:, column], grams, numbers[f"low_{slot}"][rows])
                np.fmax.at(high[:, column], grams, numbers[f"high_{slot}"][rows])
        return shift, check_finite(low), check_finite(high)


def _list_flags(n_flags: int) -> list[Floats]:
    """Return each flag of a tabulated block, in each of the block's cells."""
    cells = np.arange(2**n_flags)
    return [((cells >> bit) & 1).astype(float) for bit in range(n_flags)]


def _number_cells(table: _Table, keys: Sequence[Key]) -> tuple[Ints, Ints]:
    """Return the combinations of some keys in a table, (n_keys, n_cells), and each row's."""
    cell_by_row = np.zeros(len(table.rows), np.int64)
    first_rows = np.zeros(1, np.int64)
    for key in keys:
        # Numbering the combinations anew after each key keeps the numbers small.
        pairs = cell_by_row * (table.indices[key].max() + 1) + table.indices[key]
        _, first_rows, cell_by_row = np.unique(pairs, return_index=True, return_inverse=True)
    combinations = [table.indices[key][first_rows] for key in keys]
    return np.array(combinations, np.int64).reshape(len(keys), len(first_rows)), cell_by_row

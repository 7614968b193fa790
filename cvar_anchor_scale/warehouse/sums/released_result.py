"""Reads the results of version 1 of the pass's query, which earlier releases printed.

Nothing writes that query any more, but schedulers may still run it. Its *parts* are blocks of dense
columns, and then each run of a sparse term's nonzero values. A row of its result has:

- `tile_id`: the index of a pair of parts, whose first columns are `left_at` and `right_at`;
- `grouping_id`: 0 for a whole stratum, then each key alone, and then each pair of keys;
- `product_i_j`: the parts' products, in grouping 0;
- `sum_i`, `shift_i`, `low_i` and `high_i`: what the left part has, in a tile on the diagonal.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import replace

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.expr.keys import cross_names
from cvar_anchor_scale.spec.features import Features
from cvar_anchor_scale.statistics import limits
from cvar_anchor_scale.statistics.aggregates import Aggregates, allocate_moments
from cvar_anchor_scale.statistics.centring import centre_moments
from cvar_anchor_scale.statistics.layout import Layout
from cvar_anchor_scale.statistics.merging import merge
from cvar_anchor_scale.statistics.moments import list_group_pairs
from cvar_anchor_scale.warehouse.result_rows import ResultRows, check_finite, index_names
from cvar_anchor_scale.warehouse.row_columns import RowColumns, Status
from cvar_anchor_scale.warehouse.sums.rounding import clear_rounding, settle_shift

VERSION = 1


class Tiling:
    """How version 1 cut a spec's Gram matrix into tiles. Its sizes are part of the format.

    Attributes:
        side: How many columns a part has at most.
        n_blocks: How many of the parts are blocks of dense columns.
        number_columns: The result's columns of numbers, apart from the guards.
        later_columns: Those of them that the very first release's query lacks.
    """

    def __init__(self, row_columns: RowColumns) -> None:
        self.layout = Layout.of(row_columns.spec)
        self.runs = Features.of(row_columns.spec).nonzero_runs()
        n_dense = self.layout.n_dense
        if self.runs:
            self.side = 4
            self.n_blocks = math.ceil(n_dense / self.side)
        else:
            fits_one_tile = math.comb(n_dense + 1, 2) <= 900
            self.n_blocks = 1 if fits_one_tile else math.ceil(n_dense / 24)
            self.side = math.ceil(n_dense / self.n_blocks)
        parts = range(self.n_blocks + len(self.runs))
        self.tiles = list(itertools.combinations_with_replacement(parts, 2))

        slots = range(self.side)
        self.later_columns = [f"{stem}_{slot}" for stem in ("low", "high") for slot in slots]
        if row_columns.spec.weight:
            self.later_columns.append("square_weight")
        self.number_columns = ["status", "grouping_id", "tile_id", "row_count", "weight"]
        self.number_columns += ["left_at", "right_at"] if self.runs else []
        self.number_columns += [f"absent_{column}" for column in row_columns.optional_columns]
        self.number_columns += [f"{stem}_{slot}" for stem in ("shift", "sum") for slot in slots]
        self.number_columns += dict.fromkeys(self.name_product(i, j) for i in slots for j in slots)
        self.number_columns += self.later_columns

    def name_product(self, i: int, j: int) -> str:
        """Name the column of a tile's entry. If there is only one tile, it has its upper half."""
        if len(self.tiles) == 1 and i > j:
            return f"product_{j}_{i}"
        return f"product_{i}_{j}"


def to_aggregates(tiling: Tiling, rows: ResultRows, *, pooled: bool, budget: int) -> Aggregates:
    """Return the statistics of a result's rows."""
    unused = rows.count_unused()
    used_rows = rows.take_status(Status.USED)
    if len(used_rows):
        aggregates = _TileReader(tiling, used_rows, pooled=pooled, budget=budget).assemble()
        aggregates = merge([aggregates], pooled=pooled, budget=budget)  # This sorts the levels.
    else:
        aggregates = Aggregates.empty(rows.row_columns.spec, pooled=pooled)
    return replace(aggregates, **unused._asdict())


class _TileReader:
    """Adds the used rows of a result into moments. Throughout, `rows` has indices of such rows."""

    def __init__(self, tiling: Tiling, result: ResultRows, *, pooled: bool, budget: int) -> None:
        self._tiling = tiling
        self._result = result
        self._pooled = pooled
        self._grouping = result.numbers["grouping_id"]
        self._strata = result.index_strata(np.ones(len(result), bool), pooled=pooled)
        self._stratum = self._strata.stratum_by_row
        self._gram = self._strata.gram_by_row

        layout = tiling.layout
        names_by_key = [list(result.names[f"level_{key}"]) for key in range(layout.n_plain_keys)]
        for cross in layout.crosses:
            members = [names_by_key[layout.categoricals.index(name)] for name in cross[1:]]
            names_by_key.append(list(map(cross_names, zip(*members, strict=True))))
        # A row that was rolled up past a key has "" there. Its index is never used.
        levels = [
            index_names(names, self._grouping == 1 + key)[0]
            for key, names in enumerate(names_by_key)
        ]
        self._level: list[Ints] = []
        for key_levels, names in zip(levels, names_by_key, strict=True):
            index_of = {name: index for index, name in enumerate(key_levels)}
            self._level.append(np.array([index_of.get(name, 0) for name in names]))
        self._layout = replace(layout, levels=tuple(levels))

        gram_index = self._strata.gram_index
        n_levels = list(map(len, levels))
        n_grams = int(gram_index[-1]) + 1
        limits.check_size(len(gram_index), n_grams, layout, n_levels, copies=3, budget=budget)
        self._moments = allocate_moments(result.row_columns.spec, self._layout, gram_index)
        self._pair_weight = self._moments.weight_by_pair
        self._total = np.zeros(self._moments.mean.shape)

    def assemble(self) -> Aggregates:
        """Return the statistics, with the levels in no particular order."""
        tile_ids = self._result.numbers["tile_id"]
        order = np.argsort(tile_ids, kind="stable")
        starts = np.searchsorted(tile_ids[order], np.arange(1, len(self._tiling.tiles)))
        for (left, right), rows in zip(self._tiling.tiles, np.split(order, starts), strict=True):
            self._add_products(left, right, rows[self._grouping[rows] == 0])
            if left == right:
                self._add_sums(left, rows)
            if right == 0:
                self._add_counts(rows)

        shift = self._moments.mean[0].copy()
        centre_moments(self._moments, self._total)
        clear_rounding(self._moments, shift, self._layout.dense_names)
        return Aggregates(
            spec=self._result.row_columns.spec,
            layout=self._layout,
            partitions=self._strata.partitions,
            environments=self._strata.environments,
            moments=self._moments,
            pooled=self._pooled,
        )

    def _locate(self, part: int, side: str, rows: Ints) -> tuple[int | None, Ints]:
        """Return a part's column group, or None if it is dense, and its columns in each row."""
        tiling = self._tiling
        if part < tiling.n_blocks:
            columns = np.arange(self._layout.n_dense)[part * tiling.side :][: tiling.side]
            return None, np.tile(columns, (len(rows), 1))

        run = tiling.runs[part - tiling.n_blocks]
        group = self._layout.group_names.index(run.term)
        term = self._layout.sparse_terms[group - len(self._level)]
        first = self._result.numbers[f"{side}_at"][rows].astype(int) + run.start
        if (key := self._layout.key_index(term)) is not None:
            first += self._level[key][rows] * len(term.columns)
        return group, first[:, None] + np.arange(len(run.values))

    def _take(self, stem: str, rows: Ints, columns: Ints) -> Floats:
        """Return the result's numbers for each of a part's columns, in the shape of those."""
        slots = range(columns.shape[1])
        return np.column_stack([self._result.numbers[f"{stem}_{slot}"][rows] for slot in slots])

    def _add_products(self, left: int, right: int, rows: Ints) -> None:
        left_group, left_columns = self._locate(left, "left", rows)
        right_group, right_columns = self._locate(right, "right", rows)
        if right_group is None:
            target = self._moments.scatter
        elif left_group is None:
            target = self._moments.level_sum[right_group].swapaxes(1, 2)
        else:
            target = self._pair_weight[left_group, right_group]

        grams = self._gram[rows]
        for i, j in np.ndindex(left_columns.shape[1], right_columns.shape[1]):
            products = check_finite(self._result.numbers[self._tiling.name_product(i, j)][rows])
            np.add.at(target, (grams, left_columns[:, i], right_columns[:, j]), products)
            if left_group == right_group and left != right:
                np.add.at(target, (grams, right_columns[:, j], left_columns[:, i]), products)

    def _add_sums(self, part: int, tile_rows: Ints) -> None:
        """Add a part's totals by stratum, and by the levels of each key."""
        moments = self._moments
        rows = tile_rows[self._grouping[tile_rows] == 0]
        group, columns = self._locate(part, "left", rows)
        totals = self._total if group is None else moments.level_weight[group]
        sums = check_finite(self._take("sum", rows, columns))
        np.add.at(totals, (self._stratum[rows, None], columns), sums)
        if group is None:
            moments.mean[:, columns[0]] = settle_shift(self._take("shift", rows, columns))
            entries = (self._gram[rows, None], columns)
            with np.errstate(invalid="ignore"):  # The first release's results have NaN here.
                np.minimum.at(moments.low, entries, self._take("low", rows, columns))
                np.maximum.at(moments.high, entries, self._take("high", rows, columns))

        for key, levels in enumerate(self._level):
            rows = tile_rows[self._grouping[tile_rows] == 1 + key]
            _, columns = self._locate(part, "left", rows)
            target = moments.level_sum[key] if group is None else self._pair_weight[key, group]
            sums = check_finite(self._take("sum", rows, columns))
            np.add.at(target, (self._gram[rows, None], levels[rows, None], columns), sums)

    def _add_counts(self, tile_rows: Ints) -> None:
        """Add the weights and rows of strata, levels and pairs of levels, from the first tile."""
        moments = self._moments
        numbers = self._result.numbers
        weights = numbers["weight"]
        n_keys = len(self._level)
        single_keys = [(key,) for key in range(n_keys)]
        groupings = [(), *single_keys, *list_group_pairs(n_keys)]
        for grouping_id, keys in enumerate(groupings):
            rows = tile_rows[self._grouping[tile_rows] == grouping_id]
            levels = [self._level[key][rows] for key in keys]
            strata = self._stratum[rows]
            row_counts = numbers["row_count"][rows].astype(np.int64)
            if len(keys) == 2:
                pair_weight = self._pair_weight[keys[0], keys[1]]
                np.add.at(pair_weight, (self._gram[rows], *levels), weights[rows])
            elif keys:
                np.add.at(moments.level_weight[keys[0]], (strata, *levels), weights[rows])
                if moments.level_rows:
                    np.add.at(moments.level_rows[keys[0]], (strata, *levels), row_counts)
            else:
                np.add.at(moments.weight, strata, weights[rows])
                np.add.at(moments.rows, strata, row_counts)
                squares = numbers.get("square_weight", weights)
                np.add.at(moments.square_weight, strata, squares[rows])

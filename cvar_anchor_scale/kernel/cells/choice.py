"""Decides whether rows are summed by cell, and in which groupings.

The prices here are rough counts of processor cycles for one row. They only have to rank plans.
`benchmarks.kernel` shows both ways side by side, on specs at either side of the limits.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from cvar_anchor_scale.kernel.outputs import pad_width
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.statistics.cell_plan import INPUTS, CellSums, Grouping, Key

# With more sums a row than this, the loop takes seconds to compile and gains little over tiles.
MOST_SUMS = 1_200
# Beyond these, no plan would come under that, and looking for one would take long.
_MOST_PRODUCTS_TO_PLAN = 2 * MOST_SUMS
_MOST_NEEDS_TO_PLAN = 300
_MOST_TABLE_BYTES = 48 << 20  # of all groupings together, for one thread

_CYCLES_PER_DENSE_COLUMN = 2  # to compute it, centre it and keep its range
_CYCLES_PER_INPUT = 3  # to number a tabulated input
_CYCLES_PER_GROUPING = 6  # to find a row's cell, and to wait for it
_CYCLES_PER_VECTOR = 1.3  # to form four sums and add them
_CYCLES_PER_MISS = 0.7  # for each cache line of a cell, and each doubling beyond the first cache
_FIRST_CACHE_BYTES = 32 << 10
# A table is also cleared, and its cells are turned into moments, once in some million rows.
_BYTES_PER_CYCLE = 1 << 20
_CELLS_PER_CYCLE = 100_000


@dataclass(frozen=True)
class KeySizes:
    """How many values to expect of the keys that a plan could have.

    Attributes:
        fixed: Those of the stratum, the partition and each key with levels.
        tabulations: For each choice of factors to tabulate, by their indices, the combinations of
            their inputs. The empty choice is among them.
    """

    fixed: tuple[tuple[Key, int], ...]
    tabulations: tuple[tuple[tuple[int, ...], int], ...]

    def widen(self, plan: CellPlan, found: Mapping[Key, int]) -> KeySizes:
        """Return the sizes to expect, now that a plan has found so many values."""

        def widen_size(expected: int, size: int) -> int:
            # Where more have come than expected, as many again are likely to.
            return max(expected, 2 * size - expected)

        fixed = [(key, widen_size(size, found.get(key, 0))) for key, size in self.fixed]
        tabulations = []
        for tabulated, size in self.tabulations:
            has_all_inputs = set(plan.tabulated) <= set(tabulated)
            n_found = found.get(INPUTS, 0) if has_all_inputs else 0
            tabulations.append((tabulated, widen_size(size, n_found)))
        return KeySizes(fixed=tuple(fixed), tabulations=tuple(tabulations))


@dataclass(frozen=True, eq=False)
class CellPlan:
    """A spec's needs, groupings that meet them, and the price of a row at the expected sizes."""

    cell_sums: CellSums
    groupings: Sequence[Grouping]
    tabulated: tuple[int, ...]
    sizes: Mapping[Key, int]
    price: float


def measure_cell(n_sums: int) -> int:
    """Return how many doubles a cell with so many sums takes: one, two, or some whole vectors."""
    return n_sums if n_sums <= 2 else pad_width(n_sums)


@functools.lru_cache(maxsize=16)
def plan_cells(spec: Spec, key_sizes: KeySizes, *, pooled: bool) -> CellPlan | None:
    """Return the cheapest plan that is found for keys of about these sizes, or None for tiles."""
    best = None
    for tabulated, n_combinations in key_sizes.tabulations:
        sizes = dict(key_sizes.fixed) | {INPUTS: n_combinations}
        plan = _plan(CellSums(spec, pooled=pooled, tabulated=[tabulated]), tabulated, sizes)
        if plan and (not best or plan.price < best.price):
            best = plan
    return best


def _plan(
    cell_sums: CellSums, tabulated: tuple[int, ...], sizes: Mapping[Key, int]
) -> CellPlan | None:
    n_needs, n_products = cell_sums.estimate_size()
    if n_needs > _MOST_NEEDS_TO_PLAN or n_products > _MOST_PRODUCTS_TO_PLAN:
        return None
    groupings = cell_sums.plan_groupings(sizes, _price_grouping)
    if groupings is None:
        return None

    price = price_plan(cell_sums, groupings, sizes)
    if price == math.inf or sum(len(grouping.sums) for grouping in groupings) > MOST_SUMS:
        return None
    return CellPlan(
        cell_sums=cell_sums, groupings=groupings, tabulated=tabulated, sizes=sizes, price=price
    )


def price_plan(
    cell_sums: CellSums, groupings: Sequence[Grouping], sizes: Mapping[Key, int]
) -> float:
    """Return what a row costs if the keys have these sizes, or infinity for too large tables."""
    price = _CYCLES_PER_DENSE_COLUMN * float(len(cell_sums.summed_columns))
    price += _CYCLES_PER_INPUT * sum(len(block.factors) for block in cell_sums.blocks)
    n_bytes = 0
    for grouping in groupings:
        n_cells = grouping.count_cells({**sizes, **cell_sums.cell_counts})
        price += _price_grouping(n_cells, len(grouping.sums))
        n_bytes += 8 * n_cells * measure_cell(len(grouping.sums))
    return price if n_bytes <= _MOST_TABLE_BYTES else math.inf


def _price_grouping(n_cells: int, n_sums: int) -> float:
    n_bytes = 8 * n_cells * measure_cell(n_sums)
    if n_bytes > _MOST_TABLE_BYTES:
        return math.inf
    n_vectors = math.ceil(n_sums / 4)
    n_cache_lines = math.ceil(n_sums / 8)
    n_doublings = max(math.log2(n_bytes / _FIRST_CACHE_BYTES), 0)
    return (
        _CYCLES_PER_GROUPING
        + _CYCLES_PER_VECTOR * n_vectors
        + _CYCLES_PER_MISS * n_cache_lines * n_doublings
        + n_bytes / _BYTES_PER_CYCLE
        + n_cells / _CELLS_PER_CYCLE
    )

"""Keeps each stratum's shift near its mean while rows are summed by cell.

When a shift moves by d, each dense value y of the stratum's rows so far becomes y - d. Any sum of a
product with such values then changes by multiples of other sums in the same cell, for example

    Σ m (y - d)(y' - d') = Σ m y y' - d Σ m y' - d' Σ m y + d d' Σ m.

`plan_corrections` lists those corrections once for a plan, and compiled code applies them.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from cvar_anchor_scale.kernel.accumulator import SHIFT_GROWTH
from cvar_anchor_scale.kernel.cells.choice import CellPlan, measure_cell
from cvar_anchor_scale.kernel.cells.generated_sums import CENTRE_ROWS, SHIFT
from cvar_anchor_scale.kernel.declarations import Doubles, Indices, Integers
from cvar_anchor_scale.kernel.interpreter import STRIP, Interpreter, find_output
from cvar_anchor_scale.kernel.simd import as_doubles, at
from cvar_anchor_scale.statistics.cell_plan import (
    DENSE_KIND,
    STRATUM,
    Grouping,
    dense_value,
    multiply,
)

# The words of a correction: cell[TARGET] += MULTIPLE × -d[COLUMN] × -d[OTHER] × cell[SOURCE].
# An OTHER of n_dense stands for no second factor.
TARGET, SOURCE, MULTIPLE, COLUMN, OTHER, CORRECTION_WORDS = range(6)

# The words of a grouping that has dense columns. Each stratum has a *slab* of its cells.
(
    TABLE_WORD,  # where its address stands among the words of the tables; the slab's size is next
    CELL_SIZE,
    FIRST_CORRECTION,
    END_CORRECTION,
    SLAB_WORDS,
) = range(5)

# The columns of `Shifts.tally`. The shift moves when the weight has passed DUE_AT.
TALLIED_WEIGHT, DUE_AT, HAS_SUMS, TALLY_WORDS = range(4)


class Corrections(NamedTuple):
    """What a move of a shift does to the sums of one plan."""

    slabs: Integers  # (n_slabs, SLAB_WORDS)
    n_slabs: int
    words: Integers  # (n_corrections, CORRECTION_WORDS)
    # The first slab has Σ w y. Its recipe is written as corrections: TARGET is the dense column.
    n_total_words: int


class Shifts(NamedTuple):
    """The shifts of all strata, and what it takes to move them."""

    corrections: Corrections
    centres: Doubles  # (1 + n_strata, CENTRE_ROWS, width)
    tally: Doubles  # (n_strata, TALLY_WORDS)
    tables: Integers  # as `generate_sums` describes them
    n_dense: int  # without those that are tabulated
    width: int
    first_dense_output: int
    weight_output: int  # or -1
    due_strata: Indices  # (STRIP,), scratch
    factors: Doubles  # (n_dense + 1,), scratch: -d for each dense column, and then 1


def plan_corrections(plan: CellPlan) -> Corrections:
    """List the corrections of every grouping."""
    cell_sums = plan.cell_sums
    n_dense = len(cell_sums.summed_columns)
    totals = cell_sums.need_dense_pair(cell_sums.blocks[0], cell_sums.blocks[0])
    totals_grouping = next(grouping for grouping in plan.groupings if grouping.meets(totals))
    words = []
    for column in range(n_dense):
        recipe = totals_grouping.find_recipe(multiply(cell_sums.weight, [dense_value(column)]))
        words += [[column, source, multiple, 0, 0] for source, multiple in recipe.items()]
    n_total_words = len(words)

    slabs: list[list[int]] = []
    table_word = 0
    for grouping in plan.groupings:
        corrections = _list_corrections(grouping, n_dense)
        if corrections:
            assert grouping.keys[0] == STRATUM
            cell_size = measure_cell(len(grouping.sums))
            slab = [table_word, cell_size, len(words), len(words) + len(corrections)]
            slabs.insert(0 if grouping is totals_grouping else len(slabs), slab)
            words += corrections
        table_word += 1 + len(grouping.keys)
    return Corrections(
        slabs=np.array(slabs, np.int64),
        n_slabs=len(slabs),
        words=np.array(words, np.int64),
        n_total_words=n_total_words,
    )


def _list_corrections(grouping: Grouping, n_dense: int) -> list[list[int]]:
    """List a grouping's corrections, so that none reads a sum which an earlier one has changed."""
    by_n_dense_values: dict[int, list[list[int]]] = {0: [], 1: [], 2: []}
    for target, product in enumerate(grouping.sums):
        positions = [position for position, value in enumerate(product) if value.kind == DENSE_KIND]
        # Multiply out: each choice of one or both dense values gives way to its -d.
        for n_chosen in (1, 2):
            for chosen in itertools.combinations(positions, n_chosen):
                rest = [value for position, value in enumerate(product) if position not in chosen]
                column, other, *_ = [product[position].owner for position in chosen] + [n_dense]
                for source, multiple in grouping.find_recipe(tuple(rest)).items():
                    correction = [target, source, multiple, column, other]
                    by_n_dense_values[len(positions)].append(correction)
    return by_n_dense_values[2] + by_n_dense_values[1]


def update_shifts(
    interpreter: Interpreter, shifts: Shifts, strata: Indices, rows: Indices, n_rows: int
) -> None:
    """Weigh a strip's used rows, before they are added, and move the shifts that are then due."""
    is_weighted = shifts.weight_output >= 0
    weights = find_output(interpreter, max(shifts.weight_output, 0))
    n_due = 0
    for index in range(n_rows):
        row = rows[index]
        tally = at(shifts.tally, strata[row] * TALLY_WORDS)
        tally[TALLIED_WEIGHT] += weights[row] if is_weighted else 1.0
        if tally[TALLIED_WEIGHT] > tally[DUE_AT]:
            tally[DUE_AT] = math.inf  # so that it is listed only once
            shifts.due_strata[n_due] = strata[row]
            n_due += 1

    for index in range(n_due):
        _move_shift(interpreter, shifts, shifts.due_strata[index], strata)


def _move_shift(interpreter: Interpreter, shifts: Shifts, stratum: int, strata: Indices) -> None:
    """Move a stratum's shift to what its mean will be once the strip is added."""
    tally = at(shifts.tally, stratum * TALLY_WORDS)
    shift = at(shifts.centres, ((1 + stratum) * CENTRE_ROWS + SHIFT) * shifts.width)
    totals = shifts.factors  # They become the factors below.
    for column in range(shifts.n_dense):
        totals[column] = 0
    if tally[HAS_SUMS]:
        _add_earlier_totals(shifts, stratum, totals)

    weights = find_output(interpreter, max(shifts.weight_output, 0))
    has_shift = tally[HAS_SUMS] != 0
    for row in range(STRIP):
        if strata[row] != stratum:
            continue
        weight = weights[row] if shifts.weight_output >= 0 else 1.0
        for column in range(shifts.n_dense):
            value = find_output(interpreter, shifts.first_dense_output + column)[row]
            if not has_shift:
                shift[column] = value  # This keeps a constant column exactly at zero.
            totals[column] += weight * (value - shift[column])
        has_shift = True

    for column in range(shifts.n_dense):
        mean = shift[column] + totals[column] / tally[TALLIED_WEIGHT]
        shifts.factors[column] = shift[column] - mean  # the step that rounding allows
        shift[column] = mean
    if tally[HAS_SUMS]:
        for slab in range(shifts.corrections.n_slabs):
            _correct_slab(shifts, at(shifts.corrections.slabs, slab * SLAB_WORDS), stratum)
    tally[HAS_SUMS] = 1
    tally[DUE_AT] = SHIFT_GROWTH * tally[TALLIED_WEIGHT]


def _measure_slab(shifts: Shifts, slab: Integers) -> int:
    return int(shifts.tables[slab[TABLE_WORD] + 1])


def _find_slab(shifts: Shifts, slab: Integers, stratum: int) -> Doubles:
    spare_cell = as_doubles(shifts.tables[slab[TABLE_WORD]])
    return at(spare_cell, slab[CELL_SIZE] + stratum * _measure_slab(shifts, slab))


def _add_earlier_totals(shifts: Shifts, stratum: int, totals: Doubles) -> None:
    """Add Σ w y of the stratum's rows so far to `totals`."""
    slab = shifts.corrections.slabs
    cells = _find_slab(shifts, slab, stratum)
    for cell_index in range(_measure_slab(shifts, slab) // slab[CELL_SIZE]):
        cell = at(cells, cell_index * slab[CELL_SIZE])
        for index in range(shifts.corrections.n_total_words):
            words = at(shifts.corrections.words, index * CORRECTION_WORDS)
            totals[words[TARGET]] += words[MULTIPLE] * cell[words[SOURCE]]


def _correct_slab(shifts: Shifts, slab: Integers, stratum: int) -> None:
    cells = _find_slab(shifts, slab, stratum)
    for cell_index in range(_measure_slab(shifts, slab) // slab[CELL_SIZE]):
        cell = at(cells, cell_index * slab[CELL_SIZE])
        # Most cells are empty. Writing to them would cost time, and make their pages take memory.
        is_empty = True
        for position in range(slab[CELL_SIZE]):
            is_empty &= cell[position] == 0
        if is_empty:
            continue
        for index in range(slab[FIRST_CORRECTION], slab[END_CORRECTION]):
            words = at(shifts.corrections.words, index * CORRECTION_WORDS)
            factor = words[MULTIPLE] * shifts.factors[words[COLUMN]] * shifts.factors[words[OTHER]]
            cell[words[TARGET]] += factor * cell[words[SOURCE]]

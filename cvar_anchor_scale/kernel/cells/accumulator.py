"""The accumulator that sums by cell: its tables, how they grow, and how they are read out."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.kernel.accumulator import NEEDS_ROOM, Accumulator
from cvar_anchor_scale.kernel.cells.choice import CellPlan, measure_cell, price_plan
from cvar_anchor_scale.kernel.cells.driver import Driver, add_rows_by_cell
from cvar_anchor_scale.kernel.cells.generated_sums import (
    CENTRE_ROWS,
    HIGH,
    LOW,
    SHIFT,
    LoopShape,
    generate_sums,
)
from cvar_anchor_scale.kernel.cells.shifts import (
    TALLIED_WEIGHT,
    TALLY_WORDS,
    Shifts,
    plan_corrections,
)
from cvar_anchor_scale.kernel.compiler import address, aligned_zeros, entry_address
from cvar_anchor_scale.kernel.interpreter import STRIP, Interpreter
from cvar_anchor_scale.kernel.keys import Keys, NaturalOrder
from cvar_anchor_scale.kernel.numbering import join_pairs
from cvar_anchor_scale.kernel.outputs import RowFormat, pad_outputs, pad_width
from cvar_anchor_scale.statistics.cell_moments import (
    CellTable,
    Strata,
    assemble_moments,
    read_smallest_table,
)
from cvar_anchor_scale.statistics.cell_plan import (
    INPUTS,
    LOCAL_KIND,
    PARTITION,
    STRATUM,
    WEIGHT,
    Grouping,
    Key,
)
from cvar_anchor_scale.statistics.layout import Layout
from cvar_anchor_scale.statistics.moments import Moments
from cvar_anchor_scale.statistics.reduction import Reduction

_MOST_PRICE_RISE = 1.5


class OutgrownError(Exception):
    """So many strata or levels have turned up that it is time for another plan.

    The accumulator has added the batch's rows up to some point, and can still be finished.
    """


class _Table:
    """The cells of one grouping, behind a spare one for the rows that are not used."""

    def __init__(self, grouping: Grouping, room: Mapping[Key, int]) -> None:
        self.grouping = grouping
        cell_size = measure_cell(len(grouping.sums))
        shape = (*(room[key] for key in grouping.keys), cell_size)
        # The spare cell ends where a cache line does, so that the others start on one.
        n_leading = -(-cell_size // 8) * 8
        memory = aligned_zeros(n_leading + math.prod(shape))
        self.cells = memory[n_leading:].reshape(shape)
        strides = [math.prod(shape[axis + 1 :]) for axis in range(len(grouping.keys))]
        self.words = [address(memory[n_leading - cell_size :]), *strides]

    def list_occupied(self) -> CellTable:
        """Return the cells that hold any row, with their keys as codes."""
        *key_sizes, cell_size = self.cells.shape
        flat_cells = self.cells.reshape(-1, cell_size)
        # NumPy is slow along short axes, so the truths of up to eight sums are read as one integer.
        is_nonzero = (flat_cells != 0).view(f"u{math.gcd(cell_size, 8)}")
        is_occupied = np.zeros(len(flat_cells), np.bool_)
        for truths in is_nonzero.T:
            is_occupied |= truths != 0

        occupied = np.flatnonzero(is_occupied)
        codes = np.unravel_index(occupied, key_sizes) if key_sizes else ()
        return CellTable(
            grouping=self.grouping,
            indices=dict(zip(self.grouping.keys, codes, strict=True)),
            sums=np.ascontiguousarray(flat_cells.take(occupied, axis=0).T),
        )


class CellAccumulator(Accumulator):
    """Adds each row straight to one cell of each of a plan's groupings."""

    def __init__(self, reduction: Reduction, row_format: RowFormat, plan: CellPlan) -> None:
        tabulated = [factor for block in plan.cell_sums.blocks for factor in block.factors]
        inputs = [row_format.find_term_output(factor.name) for factor in tabulated]
        keys = Keys(reduction, row_format, number_crosses=False, input_outputs=inputs)
        super().__init__(reduction, row_format, keys)
        self.plan = plan

        self._code_tables = {STRATUM: keys.stratum_table}
        for index in range(keys.n_level_keys - len(keys.cross_members)):
            self._code_tables[Key("level", index)] = index
        if tabulated:
            self._code_tables[INPUTS] = keys.input_table
        if reduction.spec.partition:
            self._code_tables[PARTITION] = keys.partition_table

        dense_outputs = row_format.describe_dense_columns()
        n_dense = len(plan.cell_sums.summed_columns)
        self._width = pad_width(n_dense)
        self.extra_outputs = pad_outputs(
            dense_outputs[column] for column in plan.cell_sums.summed_columns
        )
        self._generated_sums = generate_sums(self._request_values())
        self._driver = Driver(
            triage=self._triage,
            numbering=self._keys.tables.numbering,
            room=np.zeros_like(self._n_placed),
            n_placed=self._n_placed,
            generated_sums=entry_address(self._generated_sums),
            n_computed=np.zeros(1, np.int64),
        )
        self._shifts = Shifts(
            corrections=plan_corrections(plan),
            centres=np.zeros((1, CENTRE_ROWS, self._width)),
            tally=np.zeros((0, TALLY_WORDS)),
            tables=np.zeros(0, np.int64),
            n_dense=n_dense,
            width=self._width,
            first_dense_output=row_format.n_outputs,
            weight_output=row_format.weight_output,
            due_strata=np.zeros(STRIP, np.uint32),
            factors=np.ones(n_dense + 1),
        )
        self._tables: list[_Table] = []
        self._occupied: list[CellTable] = []
        self._room = dict(plan.cell_sums.cell_counts)
        self._grow({key: plan.sizes[key] for key in self._code_tables})

    def _request_values(self) -> LoopShape:
        """Add an output for each cell and local value, and describe the loop that reads them."""
        row_format = self._format
        groupings = self.plan.groupings
        factors = row_format.features.factors

        cell_outputs = {}
        for key in self.plan.cell_sums.cell_counts:
            factor = factors[key.number]
            assert factor.term.basis.cell
            cell_outputs[key] = row_format.n_outputs + len(self.extra_outputs)
            self.extra_outputs.append(
                row_format.describe_formula(factor.name, factor.term.basis.cell)
            )

        value_outputs = {WEIGHT: row_format.weight_output} if row_format.spec.weight else {}
        values = {value for grouping in groupings for product in grouping.sums for value in product}
        for value in sorted(value for value in values if value.kind == LOCAL_KIND):
            factor = factors[value.owner]
            formula = factor.term.basis.local_values[value.local_index]
            value_outputs[value] = row_format.n_outputs + len(self.extra_outputs)
            self.extra_outputs.append(row_format.describe_formula(factor.name, formula))

        return LoopShape(
            keys=[grouping.keys for grouping in groupings],
            sums=[grouping.sums for grouping in groupings],
            width=self._width,
            first_dense_output=row_format.n_outputs,
            value_outputs=value_outputs,
            cell_outputs=cell_outputs,
            code_tables=self._code_tables,
        )

    @property
    def n_numbers(self) -> int:
        """How many numbers the statistics will hold, which is what merging them costs."""
        return self._estimate_numbers(self._n_placed)

    def _estimate_longest_sum(self) -> float:
        is_by_stratum = all(STRATUM in grouping.keys for grouping in self.plan.groupings)
        if not is_by_stratum or self._reduction.spec.weight:
            return self.n_rows
        return float(self._shifts.tally[:, TALLIED_WEIGHT].max())  # which is a count of rows

    def add(self, interpreter: Interpreter, n_rows: int) -> int:
        """Add a batch. Return how many of its rows that was: fewer if the interpreter gave up."""
        n_computed = self._driver.n_computed
        n_computed[0] = 0
        try:
            while add_rows_by_cell(interpreter, self._driver, self._shifts, n_rows) == NEEDS_ROOM:
                self._make_room()
        finally:
            self.n_rows += int(n_computed[0])
        self._check_size(self._n_placed)
        return int(n_computed[0])

    def count_key_values(self) -> dict[Key, int]:
        """Return how many strata, partitions, levels and tabulated inputs have turned up."""
        counts = self._keys.tables.count_values()
        return {key: int(counts[table]) for key, table in self._code_tables.items()}

    def _make_room(self) -> None:
        self._keys.tables.make_room()
        sizes = self.count_key_values()
        more_room = {
            key: _choose_room(size) for key, size in sizes.items() if size > self._room[key]
        }
        if not more_room:
            return

        price = price_plan(self.plan.cell_sums, self.plan.groupings, self._room | more_room)
        if price > _MOST_PRICE_RISE * self.plan.price:
            raise OutgrownError
        self._grow(more_room)

    def _grow(self, more_room: Mapping[Key, int]) -> None:
        """Replace the tables that have any of these keys with larger ones."""
        self._room |= more_room
        # Without environments, the stratum and the partition share a hash table.
        self._driver.room[:] = np.iinfo(np.int64).max
        for key, index in self._code_tables.items():
            self._driver.room[index] = min(self._driver.room[index], self._room[key])

        if not self._tables:
            self._tables = [_Table(grouping, self._room) for grouping in self.plan.groupings]
        else:
            for index, table in enumerate(self._tables):
                if more_room.keys() & table.grouping.keys:
                    self._tables[index] = _Table(table.grouping, self._room)
                    _copy_corner(table.cells, self._tables[index].cells)

        n_strata = self._room[STRATUM]
        centres = aligned_zeros(1 + n_strata, CENTRE_ROWS, self._width)
        centres[:, LOW] = np.inf
        centres[:, HIGH] = -np.inf
        _copy_corner(self._shifts.centres, centres)
        tally = aligned_zeros(n_strata, TALLY_WORDS)
        _copy_corner(self._shifts.tally, tally)
        words = np.array([word for table in self._tables for word in table.words], np.int64)
        self._shifts = self._shifts._replace(centres=centres, tally=tally, tables=words)

    def _finish_sums(self) -> Mapping[int, Floats]:
        self._occupied = [table.list_occupied() for table in self._tables]
        self._tables = []

        cross_pairs = {}
        for cross_table, members in self._keys.cross_members.items():
            left, right = (Key("level", member) for member in members)
            candidates = [
                table for table in self._occupied if {left, right} <= table.indices.keys()
            ]
            smallest = min(candidates, key=lambda table: table.sums.shape[1])
            pairs = join_pairs(smallest.indices[left], smallest.indices[right])
            cross_pairs[cross_table] = np.unique(pairs)
            self._n_placed[cross_table] = len(cross_pairs[cross_table])
        self._check_size(self._n_placed)  # Only now does it count the levels of crosses.
        return cross_pairs

    def _build_moments(self, layout: Layout, order: NaturalOrder) -> Moments:
        # Sorting the codes, which are listed in natural order, gives each code's place in it.
        index_by_code = {
            STRATUM: np.argsort(order.stratum_codes),
            PARTITION: np.argsort(order.gram_codes),
        }
        for key_index, codes in enumerate(order.level_codes):
            index_by_code[Key("level", key_index)] = np.argsort(codes)
        tables = [_recode(table, index_by_code) for table in self._occupied]

        centres = self._shifts.centres[1 + order.stratum_codes, :, : self._shifts.n_dense]
        strata = Strata(
            gram_index=order.gram_index,
            shift=centres[:, SHIFT],
            low=centres[:, LOW],
            high=centres[:, HIGH],
        )
        inputs = self._keys.list_inputs(self._n_placed)
        read = functools.partial(read_smallest_table, tables)
        return assemble_moments(self.plan.cell_sums, read, layout, strata, [inputs])


def _choose_room(size: int) -> int:
    """Leave some room to spare, so that the tables are seldom copied."""
    return size + size // 4


def _copy_corner(source: Floats, target: Floats) -> None:
    """Copy an array into the start of a larger one."""
    target[tuple(map(slice, source.shape))] = source


def _recode(table: CellTable, index_by_code: Mapping[Key, Ints]) -> CellTable:
    """Replace a table's codes with indices in natural order. Cells and inputs stay as they are."""
    indices = {
        key: index_by_code[key][codes] if key in index_by_code else codes
        for key, codes in table.indices.items()
    }
    return CellTable(grouping=table.grouping, indices=indices, sums=table.sums)

"""Takes a batch from its columns to its cells in one call, a strip at a time."""

from __future__ import annotations

from typing import NamedTuple

from cvar_anchor_scale.kernel.accumulator import DONE, GAVE_UP, NEEDS_ROOM
from cvar_anchor_scale.kernel.cells.generated_sums import NO_STRATUM
from cvar_anchor_scale.kernel.cells.shifts import Shifts, update_shifts
from cvar_anchor_scale.kernel.compiler import compiled
from cvar_anchor_scale.kernel.declarations import Integers
from cvar_anchor_scale.kernel.interpreter import STRIP, Interpreter, run_strip
from cvar_anchor_scale.kernel.numbering import (
    N_VALUES,
    TABLE_WORDS,
    Numbering,
    can_take_strip,
    find_codes,
    has_more_values,
    number_keys,
)
from cvar_anchor_scale.kernel.row_status import Triage, count_unused_rows, list_used_rows
from cvar_anchor_scale.kernel.simd import call_generated


class Driver(NamedTuple):
    """What the loop keeps from call to call."""

    triage: Triage
    numbering: Numbering
    room: Integers  # (n_tables,): how many of each hash table's values the cells have room for
    n_placed: Integers  # (n_tables,): how many values the rows that have been added had
    generated_sums: int  # the address of that function
    n_computed: Integers  # (1,): how many of the batch's rows are done


@compiled
def add_rows_by_cell(interpreter: Interpreter, driver: Driver, shifts: Shifts, n_rows: int) -> int:
    """Go on with a batch until it is done, more room is needed, or the interpreter gives up.

    A strip is added whole or not at all. One that needs room is computed again by the next call.
    """
    numbering = driver.numbering
    triage = driver.triage
    strata = find_codes(numbering, numbering.n_tables - 1)
    while driver.n_computed[0] < n_rows:
        if not can_take_strip(numbering):
            return NEEDS_ROOM
        n_strip_rows = min(STRIP, n_rows - driver.n_computed[0])
        if not run_strip(interpreter, driver.n_computed[0], n_strip_rows):
            return GAVE_UP
        n_used = list_used_rows(interpreter, triage, n_strip_rows)
        n_unused = n_strip_rows - n_used

        for row in range(STRIP):  # This stands if the spec has a single stratum.
            strata[row] = 0
        number_keys(interpreter, numbering, triage, n_strip_rows, n_used)
        if has_more_values(numbering, driver.room):
            return NEEDS_ROOM

        for table in range(numbering.n_tables):
            driver.n_placed[table] = numbering.tables[table * TABLE_WORDS + N_VALUES]
        count_unused_rows(interpreter, triage, n_unused)
        if n_used:
            for index in range(n_unused):
                strata[triage.unused_rows[index]] = NO_STRATUM
            for row in range(n_strip_rows, STRIP):
                strata[row] = NO_STRATUM
            update_shifts(interpreter, shifts, strata, triage.used_rows, n_used)
            call_generated(
                driver.generated_sums,
                interpreter.registers,
                interpreter.outputs,
                numbering.codes,
                shifts.centres,
                shifts.tables,
                n_strip_rows,
            )
        driver.n_computed[0] += n_strip_rows
    return DONE

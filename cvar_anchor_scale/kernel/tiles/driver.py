"""Takes a batch from its columns to the sums in one call, so that no row leaves the cache."""

from __future__ import annotations

from typing import NamedTuple

from cvar_anchor_scale.kernel.accumulator import DONE, GAVE_UP, NEEDS_ROOM
from cvar_anchor_scale.kernel.compiler import compiled
from cvar_anchor_scale.kernel.declarations import Doubles, Indices, Integers
from cvar_anchor_scale.kernel.interpreter import STRIP, Interpreter, find_output, run_strip
from cvar_anchor_scale.kernel.numbering import (
    Numbering,
    can_take_strip,
    find_codes,
    has_more_values,
    number_keys,
)
from cvar_anchor_scale.kernel.row_status import Triage, count_unused_rows, list_used_rows
from cvar_anchor_scale.kernel.simd import at
from cvar_anchor_scale.kernel.tiles.records import RowBuffer, Sums
from cvar_anchor_scale.kernel.tiles.sums import add_buffer, prefetch_wide_row

# The entries of `Driver.progress`: how many of the batch's rows have been computed, how many rows
# wait in the buffer, and whether those are to be added at the end of this batch.
N_COMPUTED, N_WAITING, MUST_FLUSH, PROGRESS_WORDS = range(4)


class Driver(NamedTuple):
    """What the loop keeps from call to call, apart from the sums and the buffer."""

    triage: Triage
    numbering: Numbering
    n_placed: Integers  # (n_tables,): how many of each table's values have a place in the sums
    first_dense_output: int  # The padded dense columns come first, and then the extras.
    weight_output: int
    progress: Integers


@compiled
def add_rows_by_tiles(
    interpreter: Interpreter, driver: Driver, sums: Sums, buffer: RowBuffer, n_rows: int
) -> int:
    """Go on with a batch until it is done, more room is needed, or the interpreter gives up."""
    progress = driver.progress
    while True:
        is_finished = progress[N_COMPUTED] == n_rows
        is_full = progress[N_WAITING] + STRIP > buffer.capacity
        if is_full or (is_finished and progress[MUST_FLUSH]):
            if has_more_values(driver.numbering, driver.n_placed):
                return NEEDS_ROOM
            add_buffer(sums, buffer, progress[N_WAITING])
            progress[N_WAITING] = 0
        if is_finished:
            return DONE
        if not can_take_strip(driver.numbering):
            return NEEDS_ROOM

        n_strip_rows = min(STRIP, n_rows - progress[N_COMPUTED])
        if not run_strip(interpreter, progress[N_COMPUTED], n_strip_rows):
            return GAVE_UP
        n_used = list_used_rows(interpreter, driver.triage, n_strip_rows)
        count_unused_rows(interpreter, driver.triage, n_strip_rows - n_used)
        _append_numbers(interpreter, driver, sums, buffer, n_used)
        number_keys(interpreter, driver.numbering, driver.triage, n_strip_rows, n_used)
        _append_keys(driver, sums, buffer, n_used)
        progress[N_WAITING] += n_used
        progress[N_COMPUTED] += n_strip_rows


def _append_numbers(
    interpreter: Interpreter, driver: Driver, sums: Sums, buffer: RowBuffer, n_used: int
) -> None:
    """Put the dense columns, extras and weights of a strip's used rows behind those that wait."""
    used_rows = driver.triage.used_rows
    n_waiting = driver.progress[N_WAITING]
    n_extras = sums.runs.n_extras
    for index in range(n_used):
        prefetch_wide_row(buffer.rows, n_waiting + index, sums.width)
        prefetch_wide_row(buffer.extras, n_waiting + index, n_extras)

    first_dense = driver.first_dense_output
    first_extra = first_dense + sums.width
    rows = at(buffer.rows, n_waiting * sums.width)
    extras = at(buffer.extras, n_waiting * n_extras)
    _copy_outputs(interpreter, first_dense, rows, sums.width, used_rows, n_used)
    _copy_outputs(interpreter, first_extra, extras, n_extras, used_rows, n_used)
    if sums.is_weighted:
        weights = find_output(interpreter, driver.weight_output)
        for index in range(n_used):
            buffer.weights[n_waiting + index] = weights[used_rows[index]]


def _copy_outputs(
    interpreter: Interpreter,
    first_output: int,
    rows: Doubles,
    width: int,
    used_rows: Indices,
    n_used: int,
) -> None:
    """Turn the used entries of as many outputs as the rows are wide into those rows."""
    for vector in range(width // 4):
        output = first_output + 4 * vector
        first = find_output(interpreter, output)
        second = find_output(interpreter, output + 1)
        third = find_output(interpreter, output + 2)
        fourth = find_output(interpreter, output + 3)
        for index in range(n_used):
            row = used_rows[index]
            target = at(rows, index * width + 4 * vector)
            target[0] = first[row]
            target[1] = second[row]
            target[2] = third[row]
            target[3] = fourth[row]


def _append_keys(driver: Driver, sums: Sums, buffer: RowBuffer, n_used: int) -> None:
    """Put the levels and strata of a strip's used rows behind those that wait."""
    numbering = driver.numbering
    used_rows = driver.triage.used_rows
    n_waiting = driver.progress[N_WAITING]
    for key in range(sums.triangle.n_keys):
        levels = at(buffer.levels, key * buffer.capacity + n_waiting)
        _copy_codes(find_codes(numbering, key), used_rows, n_used, levels)
    strata = find_codes(numbering, numbering.n_tables - 1)
    _copy_codes(strata, used_rows, n_used, at(buffer.strata, n_waiting))


def _copy_codes(codes: Indices, rows: Indices, n_rows: int, target: Indices) -> None:
    for index in range(n_rows):
        target[index] = codes[rows[index]]

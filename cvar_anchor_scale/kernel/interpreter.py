"""Runs a program on a strip of rows at a time, in registers that stay in a core's own cache.

A *program* is a list of steps, which `expressions.program` makes of a spec's trees. Each step fills
a *register*, which has one double for each row of the strip. One compiled interpreter serves every
program, so a small scan compiles nothing. A large one also has `generated_program` make code for
its steps, and leaves only the ends of batches to the loop here.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from cvar_anchor_scale.kernel.compiler import compiled
from cvar_anchor_scale.kernel.declarations import Doubles, Integers
from cvar_anchor_scale.kernel.operations import N_LANES, apply_operation
from cvar_anchor_scale.kernel.simd import (
    as_bytes,
    as_doubles,
    as_indices,
    as_integers,
    at,
    call_generated,
    prefetch,
)

STRIP = 256  # the most rows that are computed at a time
# Registers that lay a power of two apart would compete for the same few places in the cache.
REGISTER_LENGTH = STRIP + 8

# The words of a step. Its code is one of `OPERATION_CODES`, whose operands are registers, or else
# one of the four below.
CODE, TARGET, FIRST, SECOND, THIRD, STEP_WORDS = range(6)
LOAD = -1  # Copy the column that is the source FIRST.
LOOK_UP = -2  # Look up the codes that are the source FIRST in the table that is the source SECOND.
PICK = -3  # Take from the list in the register FIRST, at the indices in SECOND, or at 0 for NaN.
CHECK = -4  # Give up if FIRST has a finite number as large as SECOND, where doubles are not exact.

# The words of a source. Codes and tables have only an address.
ADDRESS, IS_INTEGER, BITMAP, BITMAP_OFFSET, SOURCE_WORDS = range(5)  # BITMAP is 0 without nulls.


class Interpreter(NamedTuple):
    """A program, together with the sources of one batch."""

    steps: Integers  # (n_steps, STEP_WORDS)
    n_steps: int
    sources: Integers  # (n_sources, SOURCE_WORDS)
    registers: Doubles  # (n_registers, REGISTER_LENGTH), with the constants and lists filled in
    outputs: Integers  # (n_outputs,): the register of each
    n_outputs: int
    generated: int  # the address of generated code for the steps, or 0


def find_output(interpreter: Interpreter, output: int) -> Doubles:
    """Return the register that holds an output."""
    return _find_register(interpreter, interpreter.outputs[output])


def _find_register(interpreter: Interpreter, register: int) -> Doubles:
    return at(interpreter.registers, register * REGISTER_LENGTH)


def _load(source: Integers, start: int, n_rows: int, target: Doubles) -> None:
    doubles = at(as_doubles(source[ADDRESS]), start)
    for line in range(STRIP // 8):  # of the next strip
        prefetch(doubles, STRIP + 8 * line)
    if source[IS_INTEGER]:
        integers = as_integers(doubles)
        for row in range(n_rows):
            target[row] = integers[row]
    else:
        for row in range(n_rows):
            target[row] = doubles[row]

    if source[BITMAP]:
        bitmap = as_bytes(source[BITMAP])
        for row in range(n_rows):
            bit = source[BITMAP_OFFSET] + start + row
            is_valid = bitmap[bit >> 3] >> (bit & 7) & 1
            target[row] = target[row] if is_valid else math.nan


def _look_up(code_source: Integers, table: Doubles, start: int, n_rows: int, out: Doubles) -> None:
    codes = at(as_indices(code_source[ADDRESS]), start)
    for line in range(STRIP // 16):  # of the next strip
        prefetch(codes, STRIP + 16 * line)
    for row in range(n_rows):
        out[row] = table[codes[row]]


def _reaches_limit(values: Doubles, limit: float, n_rows: int) -> bool:
    is_reached = False
    for row in range(n_rows):  # without a branch, so that it is vectorised
        size = abs(values[row])
        is_reached |= (size >= limit) & (size < math.inf)
    return is_reached


def run_strip(interpreter: Interpreter, start: int, n_rows: int) -> bool:
    """Fill the outputs for some rows, and say whether doubles could hold every exact number."""
    sources = interpreter.sources
    # Generated code reads whole vectors, which could reach past the end of a column.
    if interpreter.generated and n_rows % N_LANES == 0:
        registers = interpreter.registers
        return bool(call_generated(interpreter.generated, sources, registers, start, n_rows))

    for index in range(interpreter.n_steps):
        step = at(interpreter.steps, index * STEP_WORDS)
        code = step[CODE]
        target = _find_register(interpreter, step[TARGET])
        first = _find_register(interpreter, step[FIRST])
        second = _find_register(interpreter, step[SECOND])
        if code >= 0:
            third = _find_register(interpreter, step[THIRD])
            apply_operation(code, n_rows, target, first, second, third)
        elif code == LOAD:
            _load(at(sources, step[FIRST] * SOURCE_WORDS), start, n_rows, target)
        elif code == LOOK_UP:
            table = as_doubles(sources[step[SECOND] * SOURCE_WORDS + ADDRESS])
            _look_up(at(sources, step[FIRST] * SOURCE_WORDS), table, start, n_rows, target)
        elif code == PICK:
            for row in range(n_rows):
                target[row] = first[int(second[row]) if second[row] >= 0 else 0]
        elif _reaches_limit(first, second[0], n_rows):
            return False
    return True


@compiled
def compute_outputs(interpreter: Interpreter, n_rows: int, results: Doubles) -> int:
    """Fill `results`, of shape (n_outputs, n_rows). Return how many rows were done exactly."""
    start = 0
    while start < n_rows:
        n_strip_rows = min(STRIP, n_rows - start)
        if not run_strip(interpreter, start, n_strip_rows):
            break
        for output in range(interpreter.n_outputs):
            values = find_output(interpreter, output)
            target = at(results, output * n_rows + start)
            for row in range(n_strip_rows):
                target[row] = values[row]
        start += n_strip_rows
    return start

"""Runs a program on a strip of rows at a time, in registers that stay in a core's own cache.

One compiled interpreter serves every spec, so a new spec compiles nothing.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from cvar_anchor_scale.kernel.compiler import compiled
from cvar_anchor_scale.kernel.declarations import Doubles, Indices, Integers
from cvar_anchor_scale.kernel.operations import apply
from cvar_anchor_scale.kernel.simd import (
    as_bytes,
    as_doubles,
    as_indices,
    as_integers,
    at,
    prefetch,
)

STRIP = 256  # rows, and the length of a register

# A step is five integers: one of these codes or a place in `OPERATIONS`, the target register, and three operands.
LOAD = -1  # the column that is the first operand's place among the sources
LOOK_UP = -2  # the codes that are the first operand's source, in the table that is the second's
CHECK = -3  # give up if the first operand is finite and as large as the second, where doubles stop being exact
PICK = -4  # the first operand is a list of numbers, and the second has places in it or NaN
STEP_WORDS = 5

# A source is four integers: the values' address, whether they are integers, their bitmap's address or 0, its offset.
SOURCE_WORDS = 4

# What becomes of a row. It is NaN for one that lacks a value.
FILTERED, USED, WEIGHTLESS, NEGATIVE = 0.0, 1.0, 2.0, 3.0
# The places in `Rule.counts`. The dropped rows that lack each name follow.
FILTERED_ROWS, DROPPED_ROWS, WEIGHTLESS_ROWS, NEGATIVE_ROWS, LACKING = range(5)


class Machine(NamedTuple):
    """A program with one batch's sources."""

    steps: Integers
    step_count: int
    sources: Integers
    registers: Doubles
    outputs: Integers  # the register of each
    output_count: int


class Rule(NamedTuple):
    """Which of a machine's outputs say whether a row counts."""

    status: int
    names: (
        Integers  # for each output, the place of the name that a lack of it is counted under, or -1
    )
    counts: Integers
    used: Indices  # the strip's used rows
    others: Indices


def output(machine: Machine, i: int) -> Doubles:
    """The register of an output."""
    return at(machine.registers, machine.outputs[i] * STRIP)


def _load(source: Integers, start: int, count: int, target: Doubles) -> None:
    doubles, integers = at(as_doubles(source[0]), start), at(as_integers(source[0]), start)
    for i in range(STRIP // 8):
        prefetch(doubles, STRIP + 8 * i)
    if source[1]:
        for i in range(count):
            target[i] = integers[i]
    else:
        for i in range(count):
            target[i] = doubles[i]
    if source[2]:
        bitmap, first = as_bytes(source[2]), source[3] + start
        for i in range(count):
            target[i] = target[i] if bitmap[(first + i) >> 3] >> ((first + i) & 7) & 1 else math.nan


def run_strip(machine: Machine, start: int, count: int) -> bool:
    """Fill the registers for some rows. Returns whether doubles could hold every exact number."""
    for s in range(machine.step_count):
        step = at(machine.steps, s * STEP_WORDS)
        code, target = step[0], at(machine.registers, step[1] * STRIP)
        first = at(machine.registers, step[2] * STRIP)
        second = at(machine.registers, step[3] * STRIP)
        if code >= 0:
            apply(code, target, first, second, at(machine.registers, step[4] * STRIP), count)
        elif code == LOAD:
            _load(at(machine.sources, step[2] * SOURCE_WORDS), start, count, target)
        elif code == LOOK_UP:
            codes = at(as_indices(machine.sources[step[2] * SOURCE_WORDS]), start)
            for i in range(STRIP // 16):
                prefetch(codes, STRIP + 16 * i)
            table = as_doubles(machine.sources[step[3] * SOURCE_WORDS])
            for i in range(count):
                target[i] = table[codes[i]]
        elif code == PICK:
            for i in range(count):
                target[i] = first[int(second[i]) if second[i] >= 0 else 0]
        else:
            beyond, limit = False, second[0]
            for i in range(count):
                beyond |= (abs(first[i]) >= limit) & (abs(first[i]) < math.inf)
            if beyond:
                return False
    return True


def judge(machine: Machine, rule: Rule, count: int) -> int:
    """List a strip's used rows and count the others. Returns how many are used."""
    status, used = output(machine, rule.status), 0
    for i in range(count):  # without a branch, which would be mispredicted
        rule.used[used] = rule.others[i - used] = i
        used += status[i] == USED
    for k in range(count - used):
        i = rule.others[k]
        rule.counts[FILTERED_ROWS] += status[i] == FILTERED
        rule.counts[WEIGHTLESS_ROWS] += status[i] == WEIGHTLESS
        rule.counts[NEGATIVE_ROWS] += status[i] == NEGATIVE
        if status[i] != status[i]:
            rule.counts[DROPPED_ROWS] += 1
            counted = -1  # the outputs of one name stand together, and count once
            for j in range(machine.output_count):
                if rule.names[j] > counted and not abs(output(machine, j)[i]) < math.inf:
                    counted = rule.names[j]
                    rule.counts[LACKING + counted] += 1
    return used


@compiled
def run(machine: Machine, rows: int, results: Doubles) -> int:
    """Write each output for all rows, one output after another. Returns how many rows were done before any gave up."""
    start = 0
    while start < rows:
        count = min(STRIP, rows - start)
        if not run_strip(machine, start, count):
            break
        for j in range(machine.output_count):
            values, target = output(machine, j), at(results, j * rows + start)
            for i in range(count):
                target[i] = values[i]
        start += count
    return start

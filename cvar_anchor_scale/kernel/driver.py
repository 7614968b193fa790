"""Takes a batch from its columns to the sums in one call, so that no row leaves the core's cache on the way."""

from __future__ import annotations

from typing import NamedTuple

from cvar_anchor_scale.kernel.compiler import compiled
from cvar_anchor_scale.kernel.declarations import Doubles, Indices, Integers
from cvar_anchor_scale.kernel.interpreter import STRIP, Machine, Rule, judge, output, run_strip
from cvar_anchor_scale.kernel.numbering import CAPACITY, COUNT, TABLE_WORDS, number
from cvar_anchor_scale.kernel.simd import as_integers, at
from cvar_anchor_scale.kernel.sums import Block, Sums, add_block, fetch_wide_row
from cvar_anchor_scale.kernel.tiles import transpose

DONE, NEEDS_ROOM, GAVE_UP = range(3)
# The places in `progress`: the batch's rows that have been computed, the rows that wait in the block, and whether those
# are to be added at the end of the batch.
COMPUTED, WAITING, IS_LAST = range(3)


class Keys(NamedTuple):
    """A machine's outputs are the dense columns with their padding, the extras of `Pieces`, these keys, and the weight.

    The keys are the categoricals, their crosses, the partition and the environment's parts. Each has a table, and each
    part of a stratum but the first has one more, for its pairs with what the parts before it give.
    """

    stratum_parts: int
    crossed: Integers  # for each key with levels, the two that it crosses, or -1
    tables: Integers
    table_count: int
    known: Integers  # for each table, how many of its values the sums have a place for
    codes: Indices  # scratch for a strip, like the rest
    pairs: Integers
    places: Indices


def _strata(
    machine: Machine, keys: Keys, first: int, width: int, used: Indices, count: int, strata: Indices
) -> None:
    """Number each used row's stratum. `first` is the place of its first part among the keys."""
    for part in range(keys.stratum_parts):
        tokens = as_integers(output(machine, width + first + part))
        table = at(keys.tables, (first + part) * TABLE_WORDS)
        number(table, tokens, used, count, keys.codes if part else strata, keys.places)
        if part:
            for k in range(count):
                keys.pairs[used[k]] = strata[k] << 32 | keys.codes[k]
            number(
                at(table, (keys.stratum_parts - 1) * TABLE_WORDS),
                keys.pairs,
                used,
                count,
                strata,
                keys.places,
            )


def _to_rows(
    machine: Machine, first: int, width: int, count: int, places: Indices, rows: Doubles
) -> None:
    """Write so many outputs, from the `first` on, as the rows at these places."""
    for j in range(width // 4):
        a, b = output(machine, first + 4 * j), output(machine, first + 4 * j + 1)
        c, d = output(machine, first + 4 * j + 2), output(machine, first + 4 * j + 3)
        transpose(a, b, c, d, count, places, at(rows, 4 * j), width)


def _append(
    machine: Machine, rule: Rule, keys: Keys, sums: Sums, block: Block, count: int, waiting: int
) -> int:
    """Put a strip's used rows behind those that wait. Returns how many there were."""
    used, width = judge(machine, rule, count), sums.width
    for i in range(STRIP):
        keys.places[i] = block.capacity  # a spare row
    for k in range(used):
        keys.places[rule.used[k]] = waiting + k
    for k in range(used):
        fetch_wide_row(block.rows, waiting + k, width)
        fetch_wide_row(block.extras, waiting + k, sums.pieces.extras)
    _to_rows(machine, 0, width, count, keys.places, block.rows)
    _to_rows(machine, width, sums.pieces.extras, count, keys.places, block.extras)
    first, levels = width + sums.pieces.extras, sums.triangle.keys
    for key in range(levels):
        tokens, codes = as_integers(output(machine, first + key)), at(block.levels, waiting)
        if keys.crossed[2 * key] >= 0:
            a = at(codes, keys.crossed[2 * key] * block.capacity)
            b = at(codes, keys.crossed[2 * key + 1] * block.capacity)
            for k in range(used):
                keys.pairs[rule.used[k]] = a[k] << 32 | b[k]
            tokens = keys.pairs
        number(
            at(keys.tables, key * TABLE_WORDS),
            tokens,
            rule.used,
            used,
            at(codes, key * block.capacity),
            keys.places,
        )
    _strata(machine, keys, levels, first, rule.used, used, at(block.strata, waiting))
    if sums.is_weighted:
        weights = output(machine, first + levels + keys.stratum_parts)
        for k in range(used):
            block.weights[waiting + k] = weights[rule.used[k]]
    return used


@compiled
def accumulate(
    machine: Machine,
    rule: Rule,
    keys: Keys,
    sums: Sums,
    block: Block,
    rows: int,
    progress: Integers,
) -> int:
    """Go on with a batch until it is done, a table or the sums need more room, or the machine gives up."""
    while True:
        is_due = (progress[COMPUTED] == rows and progress[IS_LAST] == 1) or progress[
            WAITING
        ] + STRIP > block.capacity
        for t in range(keys.table_count):
            table = at(keys.tables, t * TABLE_WORDS)
            if table[COUNT] + STRIP > table[CAPACITY] or (is_due and table[COUNT] > keys.known[t]):
                return NEEDS_ROOM
        if is_due:
            add_block(sums, block, progress[WAITING])
            progress[WAITING] = 0
        if progress[COMPUTED] == rows:
            return DONE
        count = min(STRIP, rows - progress[COMPUTED])
        if not run_strip(machine, progress[COMPUTED], count):
            return GAVE_UP
        progress[WAITING] += _append(machine, rule, keys, sums, block, count, progress[WAITING])
        progress[COMPUTED] += count

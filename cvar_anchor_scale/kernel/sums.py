"""The compiled sums of the scan, which never build a dummy (docs/kernel.md).

Each stratum's rows are shifted by a point near the stratum's mean before anything is multiplied. The point moves to the
current mean whenever the stratum's weight has grown 16-fold, so the sums never hold more than about 16 times the
centred scatter, and at most four bits are lost whatever the offset or order of the rows.
"""

from __future__ import annotations

from typing import NamedTuple

from cvar_anchor_scale.kernel.declarations import Doubles, Indices
from cvar_anchor_scale.kernel.pieces import (
    LANES,
    PIECE_WORDS,
    Pieces,
    Triangle,
    add_pairs,
    place_pieces,
)
from cvar_anchor_scale.kernel.simd import at, prefetch
from cvar_anchor_scale.kernel.tiles import (
    NARROW,
    add_outer,
    add_row,
    centre,
    clear,
    gather,
    gram_tile,
    narrow_gram,
    scale_and_add,
)

RUN_ROWS = 128  # that are centred and multiplied at a time
MOST_COMBINATIONS = 4_096
WIDE = 32  # with more columns, a block may outgrow the cache
_GROWTH = 16.0
_AHEAD = 4
ROWS_AHEAD = 6  # `order` has so many entries more, which name some row

# The columns of `tally`, which has a row for each stratum.
ROWS, WEIGHT, CENTRED_AT, SQUARE_WEIGHT, TALLY_WORDS = range(5)


class Sums(NamedTuple):
    """The running sums. Those of a slot serve one stratum, or in pooled statistics all strata of a partition."""

    width: int  # of a row, with its padding
    pitch: int  # of a row of `scatter`, which a tile may overhang
    triangle: Triangle
    pieces: Pieces
    levels: int  # a row of `level_weight`: the columns of all keys and blocks, and an overhang
    pair_count: int
    is_weighted: int
    slot_of: Indices  # each stratum's
    tally: Doubles
    shift: Doubles  # by stratum
    total: Doubles
    level_weight: Doubles
    level_rows: Doubles
    span: Doubles  # by slot: the least values, then the greatest
    scatter: Doubles
    level_sum: Doubles
    pairs: Doubles


class Block(NamedTuple):
    """Used rows that wait to be added, with the space to sort and centre them."""

    capacity: int
    rows: Doubles
    extras: Doubles
    weights: Doubles
    strata: Indices
    levels: Indices  # the rows' codes, one categorical after another
    combinations: Indices
    gathered: Doubles  # for each combination the sum of a run's rows, their weight and their count; zero between runs
    first_rows: Indices  # of the combinations that a run has
    order: Indices  # the rows, by stratum
    present: Indices  # the strata, in that order
    ends: Indices
    seen: Indices  # by stratum; zero between blocks
    centred: Doubles
    weighted: Doubles
    step: Doubles


class Run(NamedTuple):
    """Some rows of one stratum."""

    rows: Doubles
    weights: Doubles
    order: Indices
    size: int
    width: int


def _sort(block: Block, size: int) -> int:
    """A counting sort whose time does not depend on the number of strata. Returns how many are present."""
    count = 0
    for i in range(size):
        block.present[count] = stratum = block.strata[i]
        count += block.seen[stratum] == 0
        block.seen[stratum] += 1
    end = 0
    for k in range(count):
        stratum = block.present[k]
        block.seen[stratum], end = end, end + block.seen[stratum]
        block.ends[k] = end
    for i in range(size):
        stratum = block.strata[i]
        block.order[block.seen[stratum]] = i
        block.seen[stratum] += 1
    for k in range(count):
        block.seen[block.present[k]] = 0
    return count


def move_shift(sums: Sums, stratum: int, step: Doubles) -> None:
    """Restate a stratum's sums about `shift + step`."""
    width, levels, slot = sums.width, sums.levels, sums.slot_of[stratum]
    weight = sums.tally[stratum * TALLY_WORDS + WEIGHT]
    total = at(sums.total, stratum * width)
    for i in range(width):
        row = at(sums.scatter, (slot * width + i) * sums.pitch)
        for j in range(i, width):
            row[j] += step[i] * (weight * step[j] - total[j]) - total[i] * step[j]
    for level in range(levels):
        own = sums.level_weight[stratum * levels + level]
        if own:
            row = at(sums.level_sum, (slot * levels + level) * width)
            for j in range(width):
                row[j] -= own * step[j]
    for j in range(width):
        total[j] -= weight * step[j]
        sums.shift[stratum * width + j] += step[j]


def _recentre(sums: Sums, stratum: int, run: Run, grown: float, step: Doubles) -> None:
    """Move a stratum's shift to what its mean will be once a run is added, when its weight will be `grown`."""
    width, tally = sums.width, at(sums.tally, stratum * TALLY_WORDS)
    shift = at(sums.shift, stratum * width)
    for j in range(width):
        if not tally[WEIGHT]:
            shift[j] = run.rows[run.order[0] * width + j]
        moved = sums.total[stratum * width + j]
        for i in range(run.size):
            moved += run.weights[run.order[i]] * (run.rows[run.order[i] * width + j] - shift[j])
        step[j] = (shift[j] + moved / grown) - shift[j]  # the step that rounding allows
        if not tally[WEIGHT]:
            shift[j] += step[j]
    if tally[WEIGHT]:
        move_shift(sums, stratum, step)
    tally[CENTRED_AT] = grown


def _add_to_levels(
    sums: Sums, stratum: int, block: Block, row: int, total: Doubles, weight: float, rows: float
) -> None:
    """Add the sum of some centred rows to the levels that they share with `row`, and their weight to each pair."""
    width, start, slot = sums.width, sums.triangle.level_start, sums.slot_of[stratum]
    for b in range(sums.triangle.keys):
        code = block.levels[b * block.capacity + row]
        add_row(at(sums.level_sum, (slot * sums.levels + start[b] + code) * width), total, width)
        sums.level_weight[stratum * sums.levels + start[b] + code] += weight
        if sums.is_weighted:
            sums.level_rows[stratum * sums.levels + start[b] + code] += rows
        pairs = at(
            sums.pairs, slot * sums.pair_count + sums.triangle.pair_start[b] + code * start[b]
        )
        for a in range(b):
            pairs[start[a] + block.levels[a * block.capacity + row]] += weight


def _number_combinations(sums: Sums, block: Block, size: int) -> bool:
    """Number each row's combination of levels, unless there are too many."""
    count, keys, start = 1, sums.triangle.keys, sums.triangle.level_start
    for a in range(keys):
        count = min(count * (start[a + 1] - start[a]), MOST_COMBINATIONS + 1)
    if count > MOST_COMBINATIONS:
        return False
    for i in range(size):
        block.combinations[i] = 0
    for a in range(keys):
        levels, codes = start[a + 1] - start[a], at(block.levels, a * block.capacity)
        for i in range(size):
            block.combinations[i] = block.combinations[i] * levels + codes[i]
    return True


def _add_levels(
    sums: Sums, stratum: int, block: Block, run: Run, weighted: Doubles, by_combination: bool
) -> None:
    """Add a run's centred rows to their levels. Rows with the same levels are first added up, where there are few."""
    width, count = sums.width, 0 if by_combination else run.size
    if by_combination:
        count = gather(run, weighted, block.combinations, block.gathered, block.first_rows)
    for k in range(count):
        row = block.first_rows[k] if by_combination else run.order[k]
        total, weight, rows = at(weighted, k * width), run.weights[row], 1.0
        if by_combination:
            total = at(block.gathered, block.combinations[row] * (width + 4))
            weight, rows = total[width], total[width + 1]
        else:
            _fetch_levels(sums, block, run.order[k + ROWS_AHEAD])
        _add_to_levels(sums, stratum, block, row, total, weight, rows)
        if by_combination:
            clear(total, width + 4)


def _add_pieces(sums: Sums, stratum: int, block: Block, run: Run, centred: Doubles) -> None:
    """Add each row's values in the blocks, and their products with all its other values."""
    pieces, width, slot = sums.pieces, sums.width, sums.slot_of[stratum]
    pairs = at(sums.pairs, slot * sums.pair_count)
    totals = at(sums.level_weight, stratum * sums.levels)
    for k in range(run.size):
        row = run.order[k]
        extras, codes = at(block.extras, row * pieces.extras), at(block.levels, row)
        prefetch(block.extras, run.order[min(k + _AHEAD, run.size - 1)] * pieces.extras)
        place_pieces(pieces, sums.triangle, extras, codes, block.capacity)
        for p in range(pieces.size):
            place, lanes = pieces.places[p], pieces.words[p * PIECE_WORDS + LANES]
            scale_and_add(at(extras, 4 * p), run.weights[row], pieces.scaled, at(totals, place))
            level_sum = at(sums.level_sum, (slot * sums.levels + place) * width)
            add_outer(
                level_sum,
                width,
                pieces.scaled,
                lanes,
                at(centred, k * width),
                pieces.fours,
                width // 4,
            )
            add_pairs(pieces, sums.triangle, pairs, extras, codes, block.capacity, p)


def _add_products(sums: Sums, slot: int, block: Block, count: int) -> None:
    """Add the upper triangle of weighted' centred."""
    width, scatter = sums.width, at(sums.scatter, slot * sums.width * sums.pitch)
    if width <= NARROW:
        narrow_gram(scatter, block.weighted, block.centred, width, count)
        return
    for i in range(width // 4):
        for j in range((width - 4 * i + 7) // 8):
            out = at(scatter, 4 * i * (sums.pitch + 1) + 8 * j)
            right = at(block.centred, 4 * i + 8 * j)
            gram_tile(out, sums.pitch, at(block.weighted, 4 * i), right, width, count)


def fetch_wide_row(rows: Doubles, row: int, width: int) -> None:
    """Start to load a wide row. Such rows are worked on four columns at a time, an order that no processor foresees."""
    for j in range(width // 8 + 1 if width > WIDE else 0):
        prefetch(rows, row * width + 8 * j)


def _fetch(sums: Sums, stratum: int) -> None:
    """Start to load a stratum's sums, which are seldom in the cache if there are many."""
    slot, width = sums.slot_of[stratum], sums.width
    prefetch(sums.tally, stratum * TALLY_WORDS)
    for j in range(min(width, NARROW) // 4):
        prefetch(sums.shift, stratum * width + 4 * j)
        prefetch(sums.total, stratum * width + 4 * j)
        prefetch(sums.span, slot * 2 * width + 8 * j)
    for j in range(min(width * sums.pitch, NARROW * NARROW) // 8):
        prefetch(sums.scatter, slot * width * sums.pitch + 8 * j)


def _fetch_levels(sums: Sums, block: Block, row: int) -> None:
    """The same for what `_add_to_levels` will touch for one row."""
    stratum = block.strata[row]
    width, start, slot = sums.width, sums.triangle.level_start, sums.slot_of[stratum]
    for b in range(sums.triangle.keys):
        code = block.levels[b * block.capacity + row]
        level_sum = at(sums.level_sum, (slot * sums.levels + start[b] + code) * width)
        prefetch(level_sum, 0)
        prefetch(level_sum, width - 1)
        prefetch(sums.level_weight, stratum * sums.levels + start[b] + code)
        pairs = at(
            sums.pairs, slot * sums.pair_count + sums.triangle.pair_start[b] + code * start[b]
        )
        for a in range(b):
            prefetch(pairs, start[a] + block.levels[a * block.capacity + row])


def add_block(sums: Sums, block: Block, size: int) -> None:
    """Add a block's rows, one stratum after another."""
    width, present, start, pending = sums.width, _sort(block, size), 0, 0
    can_combine = _number_combinations(sums, block, size)
    for k in range(present):
        stratum, end = block.present[k], block.ends[k]
        slot, tally = sums.slot_of[stratum], at(sums.tally, stratum * TALLY_WORDS)
        if k + _AHEAD < present:
            _fetch(sums, block.present[k + _AHEAD])
        grown = tally[WEIGHT] + (0 if sums.is_weighted else end - start)
        for i in range(start, end if sums.is_weighted else start):
            grown += block.weights[block.order[i]]
            tally[SQUARE_WEIGHT] += block.weights[block.order[i]] ** 2
        if grown > _GROWTH * tally[CENTRED_AT]:
            whole = Run(block.rows, block.weights, at(block.order, start), end - start, width)
            _recentre(sums, stratum, whole, grown, block.step)
        tally[ROWS], tally[WEIGHT] = tally[ROWS] + end - start, grown
        while start < end:
            run = Run(
                block.rows,
                block.weights,
                at(block.order, start),
                min(end - start, RUN_ROWS - pending),
                width,
            )
            centred = at(block.centred, pending * width)
            weighted = at(block.weighted, pending * width)
            shift = at(sums.shift, stratum * width)
            total = at(sums.total, stratum * width)
            low = at(sums.span, slot * 2 * width)
            for i in range(run.size):
                fetch_wide_row(block.rows, run.order[i], width)
            centre(run, shift, total, low, at(low, width), centred, weighted)
            if sums.triangle.keys:
                _add_levels(sums, stratum, block, run, weighted, can_combine and run.size > 2)
            if sums.pieces.size:
                _add_pieces(sums, stratum, block, run, centred)
            start, pending = start + run.size, pending + run.size
            # Pooled strata share a slot, and their rows are multiplied together.
            if (
                pending == RUN_ROWS
                or k + 1 == present
                or sums.slot_of[block.present[k + 1]] != slot
            ):
                _add_products(sums, slot, block, pending)
                pending = 0

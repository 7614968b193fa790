"""Adds a buffer of rows to the sums, one stratum after another.

Sorting the rows first lets each Gram matrix be summed in registers, and be written once a buffer.
"""

from __future__ import annotations

from cvar_anchor_scale.kernel.accumulator import SHIFT_GROWTH
from cvar_anchor_scale.kernel.declarations import Doubles
from cvar_anchor_scale.kernel.simd import at, prefetch
from cvar_anchor_scale.kernel.tiles.levels import (
    add_levels_by_combination,
    add_levels_by_row,
    add_sparse_terms,
    number_combinations,
)
from cvar_anchor_scale.kernel.tiles.records import (
    CENTRED_AT,
    MOST_GROUP_ROWS,
    ROWS,
    SQUARE_WEIGHT,
    TALLY_WORDS,
    WEIGHT,
    WIDE_ROW,
    RowBuffer,
    Sums,
)
from cvar_anchor_scale.kernel.tiles.vector_steps import (
    MOST_NARROW_WIDTH,
    RowGroup,
    add_gram_tile,
    add_narrow_gram,
    centre_rows,
)

_STRATA_AHEAD = 4  # how far ahead a stratum's sums are fetched


def add_buffer(sums: Sums, buffer: RowBuffer, n_rows: int) -> None:
    """Add the first rows of a buffer."""
    n_present = _sort_by_stratum(buffer, n_rows)
    can_combine = number_combinations(sums, buffer, n_rows)
    start = 0
    n_pending = 0  # the rows that are centred, and wait to be multiplied

    for index in range(n_present):
        if index + _STRATA_AHEAD < n_present:
            _prefetch_stratum(sums, buffer.present_strata[index + _STRATA_AHEAD])
        stratum = buffer.present_strata[index]
        end = buffer.ends[index]
        _tally_rows(sums, stratum, _select_rows(sums, buffer, start, end - start), buffer.step)

        # Pooled strata share a Gram matrix, and their rows are multiplied together.
        gram = sums.gram_index[stratum]
        is_last = index + 1 == n_present
        ends_gram = is_last or sums.gram_index[buffer.present_strata[index + 1]] != gram
        while start < end:
            group = _select_rows(sums, buffer, start, min(end - start, MOST_GROUP_ROWS - n_pending))
            _add_group(sums, stratum, buffer, group, n_pending, can_combine)
            start += group.n_rows
            n_pending += group.n_rows
            if n_pending == MOST_GROUP_ROWS or ends_gram:
                _add_products(sums, gram, buffer, n_pending)
                n_pending = 0


def _sort_by_stratum(buffer: RowBuffer, n_rows: int) -> int:
    """Sort by counting, and return how many strata are present. The others cost no time."""
    cursors = buffer.cursors
    n_present = 0
    for row in range(n_rows):
        stratum = buffer.strata[row]
        buffer.present_strata[n_present] = stratum  # It stays there only if it is new.
        n_present += cursors[stratum] == 0
        cursors[stratum] += 1

    # Turn each stratum's count into the place where its rows start.
    start = 0
    for index in range(n_present):
        stratum = buffer.present_strata[index]
        end = start + cursors[stratum]
        cursors[stratum] = start
        buffer.ends[index] = end
        start = end

    for row in range(n_rows):
        stratum = buffer.strata[row]
        buffer.order[cursors[stratum]] = row
        cursors[stratum] += 1
    for index in range(n_present):
        cursors[buffer.present_strata[index]] = 0
    return n_present


def _select_rows(sums: Sums, buffer: RowBuffer, start: int, n_rows: int) -> RowGroup:
    """Return some of the sorted rows."""
    members = at(buffer.order, start)
    return RowGroup(
        rows=buffer.rows, weights=buffer.weights, members=members, n_rows=n_rows, width=sums.width
    )


def _tally_rows(sums: Sums, stratum: int, group: RowGroup, step: Doubles) -> None:
    """Count and weigh all of a stratum's rows in the buffer, and move its shift if that is due."""
    tally = at(sums.tally, stratum * TALLY_WORDS)
    new_weight = tally[WEIGHT]
    if sums.is_weighted:
        for index in range(group.n_rows):
            weight = group.weights[group.members[index]]
            new_weight += weight
            tally[SQUARE_WEIGHT] += weight * weight
    else:
        new_weight += group.n_rows

    if new_weight > SHIFT_GROWTH * tally[CENTRED_AT]:
        _recentre(sums, stratum, group, new_weight, step)
        tally[CENTRED_AT] = new_weight
    tally[ROWS] += group.n_rows
    tally[WEIGHT] = new_weight


def _recentre(sums: Sums, stratum: int, group: RowGroup, new_weight: float, step: Doubles) -> None:
    """Move a stratum's shift to what its mean will be, once a group of rows is added."""
    width = sums.width
    shift = at(sums.shift, stratum * width)
    is_new = sums.tally[stratum * TALLY_WORDS + WEIGHT] == 0
    for column in range(width):
        if is_new:
            # Starting from a row keeps a constant column exactly at zero.
            shift[column] = group.rows[group.members[0] * width + column]
        total = sums.total[stratum * width + column]
        for index in range(group.n_rows):
            row = group.members[index]
            total += group.weights[row] * (group.rows[row * width + column] - shift[column])
        mean = shift[column] + total / new_weight
        step[column] = mean - shift[column]  # the step that rounding allows
        shift[column] += step[column]
    if not is_new:
        _restate_sums(sums, stratum, step)


def _restate_sums(sums: Sums, stratum: int, step: Doubles) -> None:
    """Restate a stratum's sums for a shift that has moved by the step d."""
    # With y = z - shift, W = Σ w and T = Σ w y, the rows are now y - d, and
    #     Σ w (y - d)(y - d)' = Σ w y y' + d (W d - T)' - T d'
    #     Σ w x (y - d)'      = Σ w x y' - (Σ w x) d'
    #     Σ w (y - d)         = T - W d.
    width = sums.width
    gram = sums.gram_index[stratum]
    weight = sums.tally[stratum * TALLY_WORDS + WEIGHT]
    total = at(sums.total, stratum * width)
    for i in range(width):
        scatter_row = at(sums.scatter, (gram * width + i) * sums.pitch)
        for j in range(i, width):
            scatter_row[j] += step[i] * (weight * step[j] - total[j]) - total[i] * step[j]
    for level in range(sums.n_levels):
        level_weight = sums.level_weight[stratum * sums.n_levels + level]
        if level_weight:
            level_sum = at(sums.level_sum, (gram * sums.n_levels + level) * width)
            for j in range(width):
                level_sum[j] -= level_weight * step[j]
    for j in range(width):
        total[j] -= weight * step[j]


def _add_group(
    sums: Sums, stratum: int, buffer: RowBuffer, group: RowGroup, n_pending: int, can_combine: bool
) -> None:
    """Centre a group's rows behind those that are pending, and add all but their products."""
    width = sums.width
    for index in range(group.n_rows):
        prefetch_wide_row(buffer.rows, group.members[index], width)
    centred = at(buffer.centred, n_pending * width)
    weighted = at(buffer.weighted, n_pending * width)
    shift = at(sums.shift, stratum * width)
    total = at(sums.total, stratum * width)
    low = at(sums.extremes, sums.gram_index[stratum] * 2 * width)
    centre_rows(group, shift, total, low, at(low, width), centred, weighted)

    if sums.triangle.n_keys:
        if can_combine and group.n_rows > 2:
            add_levels_by_combination(sums, stratum, buffer, group, weighted)
        else:
            add_levels_by_row(sums, stratum, buffer, group, weighted)
    if sums.runs.n_runs:
        add_sparse_terms(sums, stratum, buffer, group, centred)


def _add_products(sums: Sums, gram: int, buffer: RowBuffer, n_rows: int) -> None:
    """Add the upper triangle of weighted' centred to a Gram matrix."""
    width = sums.width
    scatter = at(sums.scatter, gram * width * sums.pitch)
    if width <= MOST_NARROW_WIDTH:
        add_narrow_gram(scatter, buffer.weighted, buffer.centred, width, n_rows)
        return
    # Tiles have 4 rows and 8 columns, and each row of them starts on the diagonal.
    for row_tile in range(width // 4):
        first_row = 4 * row_tile
        left = at(buffer.weighted, first_row)
        for column_tile in range((width - first_row + 7) // 8):
            first_column = first_row + 8 * column_tile
            tile = at(scatter, first_row * sums.pitch + first_column)
            add_gram_tile(tile, sums.pitch, left, at(buffer.centred, first_column), width, n_rows)


def prefetch_wide_row(rows: Doubles, row: int, width: int) -> None:
    """Start to load a wide row, since no processor foresees work on four columns at a time."""
    if width > WIDE_ROW:
        for line in range(width // 8 + 1):
            prefetch(rows, row * width + 8 * line)


def _prefetch_stratum(sums: Sums, stratum: int) -> None:
    """Start to load a stratum's sums, which are seldom in the cache if there are many strata."""
    width = sums.width
    gram = sums.gram_index[stratum]
    prefetch(sums.tally, stratum * TALLY_WORDS)
    for vector in range(min(width, MOST_NARROW_WIDTH) // 4):
        prefetch(sums.shift, stratum * width + 4 * vector)
        prefetch(sums.total, stratum * width + 4 * vector)
        prefetch(sums.extremes, gram * 2 * width + 8 * vector)
    for line in range(min(width * sums.pitch, MOST_NARROW_WIDTH * MOST_NARROW_WIDTH) // 8):
        prefetch(sums.scatter, gram * width * sums.pitch + 8 * line)

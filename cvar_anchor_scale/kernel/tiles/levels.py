"""Adds centred rows to the sums of their levels and sparse terms. No dummy is ever built."""

from __future__ import annotations

from cvar_anchor_scale.kernel.declarations import Doubles
from cvar_anchor_scale.kernel.simd import at, prefetch
from cvar_anchor_scale.kernel.tiles.records import MOST_COMBINATIONS, ROWS_AHEAD, RowBuffer, Sums
from cvar_anchor_scale.kernel.tiles.runs import LENGTH, RUN_WORDS, add_run_pairs, locate_runs
from cvar_anchor_scale.kernel.tiles.vector_steps import RowGroup, add_outer

_EXTRAS_AHEAD = 4  # how many rows ahead their extras are fetched


def number_combinations(sums: Sums, buffer: RowBuffer, n_rows: int) -> bool:
    """Number each row's combination of levels, and say whether there are few enough for that."""
    starts = sums.triangle.column_starts
    n_combinations = 1
    for key in range(sums.triangle.n_keys):
        n_combinations *= starts[key + 1] - starts[key]
        if n_combinations > MOST_COMBINATIONS:
            return False

    for row in range(n_rows):
        buffer.combinations[row] = 0
    for key in range(sums.triangle.n_keys):
        n_levels = starts[key + 1] - starts[key]
        codes = at(buffer.levels, key * buffer.capacity)
        for row in range(n_rows):
            buffer.combinations[row] = buffer.combinations[row] * n_levels + codes[row]
    return True


def add_levels_by_combination(
    sums: Sums, stratum: int, buffer: RowBuffer, group: RowGroup, weighted: Doubles
) -> None:
    """Add up the group's rows that share all their levels, and then add each such total once."""
    width = sums.width
    totals = buffer.combination_totals
    n_met = 0
    for index in range(group.n_rows):
        row = group.members[index]
        total = at(totals, buffer.combinations[row] * (width + 4))
        _add_row(total, at(weighted, index * width), width)
        # Each row is noted, and stays only if it is the first. A branch would be mispredicted.
        buffer.first_rows[n_met] = row
        n_met += total[width + 1] == 0
        total[width] += group.weights[row]
        total[width + 1] += 1

    for index in range(n_met):
        row = buffer.first_rows[index]
        total = at(totals, buffer.combinations[row] * (width + 4))
        _add_to_levels(sums, stratum, buffer, row, total, total[width], total[width + 1])
        for column in range(width + 2):
            total[column] = 0


def _add_row(target: Doubles, source: Doubles, width: int) -> None:
    for column in range(width):
        target[column] += source[column]


def add_levels_by_row(
    sums: Sums, stratum: int, buffer: RowBuffer, group: RowGroup, weighted: Doubles
) -> None:
    """Add the group's weighted rows to their levels one by one."""
    for index in range(group.n_rows):
        _prefetch_levels(sums, buffer, group.members[index + ROWS_AHEAD])
        row = group.members[index]
        values = at(weighted, index * sums.width)
        _add_to_levels(sums, stratum, buffer, row, values, group.weights[row], 1.0)


def _add_to_levels(
    sums: Sums,
    stratum: int,
    buffer: RowBuffer,
    row: int,
    total: Doubles,
    weight: float,
    n_rows: float,
) -> None:
    """Add the total of some rows to the levels that `row` has, and their weight to each pair."""
    starts = sums.triangle.column_starts
    gram = sums.gram_index[stratum]
    for key in range(sums.triangle.n_keys):
        code = buffer.levels[key * buffer.capacity + row]
        level = starts[key] + code
        level_sum = at(sums.level_sum, (gram * sums.n_levels + level) * sums.width)
        _add_row(level_sum, total, sums.width)
        sums.level_weight[stratum * sums.n_levels + level] += weight
        if sums.is_weighted:
            sums.level_rows[stratum * sums.n_levels + level] += n_rows

        pairs = _find_pairs(sums, gram, key, code)
        for earlier_key in range(key):
            earlier_code = buffer.levels[earlier_key * buffer.capacity + row]
            pairs[starts[earlier_key] + earlier_code] += weight


def _find_pairs(sums: Sums, gram: int, key: int, code: int) -> Doubles:
    """Return one level's row of weights, shared with the levels of all earlier keys."""
    triangle = sums.triangle
    row_start = triangle.row_starts[key] + code * triangle.column_starts[key]
    return at(sums.pairs, gram * sums.n_pairs + row_start)


def _prefetch_levels(sums: Sums, buffer: RowBuffer, row: int) -> None:
    """Start to load what `_add_to_levels` will touch for one row."""
    starts = sums.triangle.column_starts
    stratum = buffer.strata[row]
    gram = sums.gram_index[stratum]
    for key in range(sums.triangle.n_keys):
        code = buffer.levels[key * buffer.capacity + row]
        level = starts[key] + code
        level_sum = at(sums.level_sum, (gram * sums.n_levels + level) * sums.width)
        prefetch(level_sum, 0)
        prefetch(level_sum, sums.width - 1)
        prefetch(sums.level_weight, stratum * sums.n_levels + level)

        pairs = _find_pairs(sums, gram, key, code)
        for earlier_key in range(key):
            earlier_code = buffer.levels[earlier_key * buffer.capacity + row]
            prefetch(pairs, starts[earlier_key] + earlier_code)


def add_sparse_terms(
    sums: Sums, stratum: int, buffer: RowBuffer, group: RowGroup, centred: Doubles
) -> None:
    """Add each row's nonzero runs, and their products with all its other values."""
    runs = sums.runs
    width = sums.width
    gram = sums.gram_index[stratum]
    pairs = at(sums.pairs, gram * sums.n_pairs)
    level_weight = at(sums.level_weight, stratum * sums.n_levels)

    for index in range(group.n_rows):
        later_row = group.members[min(index + _EXTRAS_AHEAD, group.n_rows - 1)]
        prefetch(buffer.extras, later_row * runs.n_extras)
        row = group.members[index]
        dense = at(centred, index * width)
        extras = at(buffer.extras, row * runs.n_extras)
        codes = at(buffer.levels, row)
        locate_runs(runs, sums.triangle, extras, codes, buffer.capacity)

        for run in range(runs.n_runs):
            column = runs.first_columns[run]
            length = runs.words[run * RUN_WORDS + LENGTH]
            for lane in range(4):
                runs.scaled[lane] = group.weights[row] * extras[4 * run + lane]
                level_weight[column + lane] += runs.scaled[lane]
            level_sum = at(sums.level_sum, (gram * sums.n_levels + column) * width)
            add_outer(level_sum, width, runs.scaled, length, dense, runs.dense_offsets, width // 4)
            add_run_pairs(runs, run, sums.triangle, pairs, extras, codes, buffer.capacity)

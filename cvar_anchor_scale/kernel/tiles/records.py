"""The running sums and the buffer of rows, as the compiled code of the tiles takes them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvar_anchor_scale.kernel.compiler import aligned_zeros
from cvar_anchor_scale.kernel.declarations import Doubles, Indices
from cvar_anchor_scale.kernel.tiles.runs import Runs, Triangle

MOST_GROUP_ROWS = 128  # how many are centred and multiplied at a time
MOST_COMBINATIONS = 4_096
WIDE_ROW = 32  # With more columns than this, a buffer may outgrow the cache.
ROWS_AHEAD = 6  # how far ahead the sums of a row's levels are fetched

# The columns of `Sums.tally`. CENTRED_AT is the weight at which the shift last moved.
ROWS, WEIGHT, CENTRED_AT, SQUARE_WEIGHT, TALLY_WORDS = range(5)


class Sums(NamedTuple):
    """The running sums: those of `Moments`, but about each stratum's shift and not its mean."""

    width: int  # of a row of dense columns, with its padding
    pitch: int  # of a row of `scatter`, which a tile may overhang
    n_levels: int  # the columns of all keys and sparse terms, and an overhang
    n_pairs: int
    is_weighted: int
    triangle: Triangle
    runs: Runs

    gram_index: Indices  # (n_strata,)
    tally: Doubles  # (n_strata, TALLY_WORDS)
    shift: Doubles  # (n_strata, width)
    total: Doubles  # (n_strata, width): Σ w (z - shift)
    level_weight: Doubles  # (n_strata, n_levels)
    level_rows: Doubles  # (n_strata, n_levels), only with weights

    extremes: Doubles  # (n_grams, 2, width): the least values, and then the greatest
    scatter: Doubles  # (n_grams, width, pitch), of which the upper triangles count
    level_sum: Doubles  # (n_grams, n_levels, width)
    pairs: Doubles  # (n_grams, n_pairs), laid out as the `triangle` says


class RowBuffer(NamedTuple):
    """Used rows that wait to be added, with the space to sort and centre them."""

    capacity: int
    rows: Doubles  # (capacity, width)
    extras: Doubles  # (capacity, n_extras)
    weights: Doubles  # (capacity,)
    strata: Indices  # (capacity,)
    levels: Indices  # (n_keys, capacity)

    # For the sort
    order: Indices  # (capacity + ROWS_AHEAD,): the rows, by stratum
    present_strata: Indices  # (capacity + 1,): the strata, in that order
    ends: Indices  # (capacity,): where each one's rows end in `order`
    cursors: Indices  # (n_strata,); zero between sorts

    # For one `RowGroup`
    centred: Doubles  # (MOST_GROUP_ROWS + 1, width)
    weighted: Doubles  # (MOST_GROUP_ROWS + 1, width)
    step: Doubles  # (width,): how far a shift moves

    # For rows that share all their levels
    combinations: Indices  # (capacity,): each row's combination of levels
    combination_totals: Doubles  # (MOST_COMBINATIONS, width + 4); zero between groups
    first_rows: Indices  # (MOST_GROUP_ROWS + 1,): a row of each combination that a group has


def allocate_buffer(capacity: int, *, width: int, n_keys: int, n_extras: int) -> RowBuffer:
    """Return space for so many rows. `cursors` is left to whoever knows the number of strata."""
    return RowBuffer(
        capacity=capacity,
        rows=aligned_zeros(capacity, width),
        extras=aligned_zeros(capacity, n_extras),
        weights=np.ones(capacity),
        strata=np.zeros(capacity, np.uint32),
        levels=np.zeros((n_keys, capacity), np.uint32),
        order=np.zeros(capacity + ROWS_AHEAD, np.uint32),
        present_strata=np.zeros(capacity + 1, np.uint32),
        ends=np.zeros(capacity, np.uint32),
        cursors=np.zeros(0, np.uint32),
        centred=aligned_zeros(MOST_GROUP_ROWS + 1, width),
        weighted=aligned_zeros(MOST_GROUP_ROWS + 1, width),
        step=np.zeros(width),
        combinations=np.zeros(capacity, np.uint32),
        combination_totals=aligned_zeros(MOST_COMBINATIONS if n_keys else 0, width + 4),
        first_rows=np.zeros(MOST_GROUP_ROWS + 1, np.uint32),
    )

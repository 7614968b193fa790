"""The arrays behind the sums by tiles: how they grow, and how they become moments."""

from __future__ import annotations

import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.kernel.compiler import aligned_zeros
from cvar_anchor_scale.kernel.keys import NaturalOrder
from cvar_anchor_scale.kernel.outputs import pad_width
from cvar_anchor_scale.kernel.tiles.records import ROWS, SQUARE_WEIGHT, TALLY_WORDS, WEIGHT, Sums
from cvar_anchor_scale.kernel.tiles.runs import OVERHANG, Runs, Triangle
from cvar_anchor_scale.kernel.tiles.vector_steps import MOST_NARROW_WIDTH
from cvar_anchor_scale.statistics.centring import centre_moments
from cvar_anchor_scale.statistics.layout import Layout
from cvar_anchor_scale.statistics.moments import Moments, list_group_pairs, row_slices

_ARRAYS_BY_GRAM = ("extremes", "scatter", "level_sum", "pairs")  # The others are by stratum.
_MOST_EXACT_ROOM = 32  # Up to this size an axis gets no spare room, so that combinations stay few.

# Threads meet new levels at about the same time. By taking turns, only one holds two copies.
_growing_lock = threading.Lock()


@dataclass(frozen=True)
class Sizes:
    """The number of strata, of Gram matrices, and of each key's levels."""

    n_strata: int
    n_grams: int
    n_levels: tuple[int, ...]


class State:
    """The arrays of `Sums`, with room to spare.

    Attributes:
        used: How much of them is in use.
        gram_index: The Gram matrix of each stratum that there is room for.
        cursors: The scratch of `RowBuffer` that has an entry for each stratum.
    """

    def __init__(self, layout: Layout, runs: Runs, *, is_weighted: bool) -> None:
        self._layout = layout
        self._runs = runs
        self._is_weighted = is_weighted
        self._n_keys = len(layout.levels)
        self._group_pairs = list_group_pairs(len(layout.group_names), len(layout.sparse_terms))
        self._width = pad_width(layout.n_dense)
        self._pitch = self._width if self._width <= MOST_NARROW_WIDTH else self._width + 4

        self.used = Sizes(n_strata=0, n_grams=0, n_levels=(0,) * self._n_keys)
        self._room = self.used
        shapes = self._list_shapes(self._room)
        self._arrays = {name: aligned_zeros(*shape) for name, shape in shapes.items()}
        self.gram_index = np.zeros(0, np.uint32)
        self.cursors = np.zeros(0, np.uint32)

    @property
    def n_numbers(self) -> int:
        """How many numbers are in use."""
        return sum(map(math.prod, self._list_shapes(self.used).values()))

    def _find_pair_pitches(self, column_starts: Ints) -> Ints:
        """Return the length of each column group's rows in the `Triangle`."""
        n_keys = self._n_keys
        return np.append(column_starts[:n_keys], column_starts[n_keys + 1 :] + OVERHANG)

    def _lay_out_triangle(self, room: Sizes) -> Triangle:
        group_sizes = self._layout.group_sizes(room.n_levels)
        column_starts = np.cumsum([0, *group_sizes], dtype=np.int64)
        n_pairs_by_group = self._find_pair_pitches(column_starts) * group_sizes
        row_starts = np.cumsum([0, *n_pairs_by_group], dtype=np.int64)
        return Triangle(n_keys=self._n_keys, column_starts=column_starts, row_starts=row_starts)

    def _list_shapes(self, room: Sizes) -> dict[str, tuple[int, ...]]:
        triangle = self._lay_out_triangle(room)
        width = self._width
        n_levels = int(triangle.column_starts[-1])
        if self._runs.n_runs:
            n_levels += OVERHANG
        return {
            "tally": (room.n_strata, TALLY_WORDS),
            "shift": (room.n_strata, width),
            "total": (room.n_strata, width),
            "level_weight": (room.n_strata, n_levels),
            "level_rows": (room.n_strata, n_levels if self._is_weighted else 0),
            "extremes": (room.n_grams, 2, width),
            "scatter": (room.n_grams, width, self._pitch),
            "level_sum": (room.n_grams, n_levels, width),
            "pairs": (room.n_grams, int(triangle.row_starts[-1])),
        }

    def _view_blocks(self, name: str, array: Floats, room: Sizes) -> list[Floats]:
        """Return views of the used part of an array that was laid out for `room`.

        There is one for each column group or pair of groups, if the array has such.
        """
        used = self.used
        array = array[: used.n_grams if name in _ARRAYS_BY_GRAM else used.n_strata]
        if name == "pairs":
            return self._view_pair_blocks(array, room)
        if not name.startswith("level"):
            return [array]

        sizes = self._layout.group_sizes(used.n_levels)
        if name == "level_rows":
            sizes = sizes[: self._n_keys] if self._is_weighted else []
        starts = self._lay_out_triangle(room).column_starts
        return [array[:, start : start + size] for start, size in zip(starts, sizes, strict=False)]

    def _view_pair_blocks(self, pairs: Floats, room: Sizes) -> list[Floats]:
        """Return a view with shape (n_grams, size of i, size of j) for each pair of groups."""
        _, column_starts, row_starts = self._lay_out_triangle(room)
        rows_by_group = []
        for group, pitch in enumerate(self._find_pair_pitches(column_starts)):
            n_columns = column_starts[group + 1] - column_starts[group]
            rows = pairs[:, row_starts[group] : row_starts[group + 1]]
            rows_by_group.append(rows.reshape(len(pairs), n_columns, pitch))

        sizes = self._layout.group_sizes(self.used.n_levels)
        blocks = []
        for i, j in self._group_pairs:
            columns = slice(column_starts[i], column_starts[i] + sizes[i])
            blocks.append(rows_by_group[j][:, : sizes[j], columns].swapaxes(1, 2))
        return blocks

    def grow(self, needed: Sizes) -> None:
        """Make room. Arrays are replaced one at a time, so there are never two copies of all."""
        old_room = self._room
        self._room = Sizes(
            n_strata=_choose_room(needed.n_strata, old_room.n_strata),
            n_grams=_choose_room(needed.n_grams, old_room.n_grams),
            n_levels=tuple(map(_choose_room, needed.n_levels, old_room.n_levels)),
        )
        for name, shape in self._list_shapes(self._room).items():
            if shape != self._arrays[name].shape:
                with _growing_lock:
                    self._arrays[name] = self._copy_to_larger(name, shape, old_room)
        if self._room.n_strata > old_room.n_strata:
            self.gram_index = np.resize(self.gram_index, self._room.n_strata)
            self.cursors = np.zeros(self._room.n_strata, np.uint32)
        self._arrays["extremes"][self.used.n_grams : needed.n_grams] = [[np.inf], [-np.inf]]
        self.used = needed

    def _copy_to_larger(self, name: str, shape: tuple[int, ...], old_room: Sizes) -> Floats:
        larger = aligned_zeros(*shape)
        old_blocks = self._view_blocks(name, self._arrays[name], old_room)
        new_blocks = self._view_blocks(name, larger, self._room)
        for new_block, old_block in zip(new_blocks, old_blocks, strict=True):
            new_block[...] = old_block
        return larger

    def as_sums(self) -> Sums:
        """Return the arrays as compiled code takes them."""
        return Sums(
            width=self._width,
            pitch=self._pitch,
            n_levels=self._arrays["level_weight"].shape[1],
            n_pairs=self._arrays["pairs"].shape[1],
            is_weighted=self._is_weighted,
            triangle=self._lay_out_triangle(self._room),
            runs=self._runs,
            gram_index=self.gram_index,
            **self._arrays,
        )

    def take_moments(self, order: NaturalOrder) -> Moments:
        """Return the centred moments in natural order. To save memory, each array is given up."""
        strata = order.stratum_codes
        grams = order.gram_codes
        dense = np.arange(self._layout.n_dense)
        groups = self._layout.with_sparse_columns(order.level_codes)

        (tally,) = self._take("tally", strata, [()])
        (shift,) = self._take("shift", strata, [(dense,)])
        (total,) = self._take("total", strata, [(dense,)])
        (extremes,) = self._take("extremes", grams, [(np.arange(2), dense)])
        (scatter,) = self._take("scatter", grams, [(dense, dense)])
        by_group = [(columns,) for columns in groups]
        by_group_and_dense = [(columns, dense) for columns in groups]
        by_pair = [(groups[i], groups[j]) for i, j in self._group_pairs]

        weight = tally[:, WEIGHT]
        moments = Moments(
            rows=tally[:, ROWS].astype(np.int64),
            weight=weight,
            square_weight=tally[:, SQUARE_WEIGHT] if self._is_weighted else weight,
            mean=shift,
            level_weight=self._take("level_weight", strata, by_group),
            level_rows=self._take("level_rows", strata, by_group),
            gram_index=order.gram_index,
            scatter=scatter,
            low=extremes[:, 0],
            high=extremes[:, 1],
            level_sum=self._take("level_sum", grams, by_group_and_dense),
            pair_weight=self._take("pairs", grams, by_pair),
            n_sparse_terms=len(self._layout.sparse_terms),
        )
        centre_moments(moments, total)
        return moments

    def _take(
        self, name: str, rows: Ints, orders_by_block: Sequence[Sequence[Ints]]
    ) -> tuple[Floats, ...]:
        """Give up an array, and return its blocks with their rows and further axes in order."""
        blocks = self._view_blocks(name, self._arrays.pop(name), self._room)
        return tuple(
            _reorder(block, rows, orders)
            for block, orders in zip(blocks, orders_by_block, strict=False)
        )


def _choose_room(needed: int, present: int) -> int:
    if needed <= present:
        return present
    if needed <= _MOST_EXACT_ROOM:
        return needed
    return max(needed + needed // 4, 2 * present)


def _reorder(array: Floats, rows: Ints, orders: Sequence[Ints]) -> Floats:
    """Take some rows of an array, and entries of its next axes, without large temporary copies."""
    other_axes = array.shape[1 + len(orders) :]
    result = np.empty((len(rows), *map(len, orders), *other_axes))
    for row_slice in row_slices(len(rows), array[:1].size):
        part = array[rows[row_slice]]
        for axis, order in enumerate(orders, 1):
            part = part.take(order, axis)
        result[row_slice] = part
    return result

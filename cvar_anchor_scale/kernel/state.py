"""The arrays behind the running sums: how they grow, and how they become moments."""

from __future__ import annotations

import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.kernel import sums
from cvar_anchor_scale.kernel.compiler import address
from cvar_anchor_scale.kernel.pieces import OVERHANG, Pieces, Triangle
from cvar_anchor_scale.kernel.sums import Block, Sums
from cvar_anchor_scale.kernel.tiles import NARROW
from cvar_anchor_scale.statistics.layout import Layout
from cvar_anchor_scale.statistics.moments import Moments, list_group_pairs, row_slices

# Threads meet new levels at about the same time. By taking turns, only one holds two copies of an array.
_growing = threading.Lock()


@dataclass(frozen=True)
class Shape:
    """How many there are of each."""

    strata: int
    slots: int
    levels: tuple[int, ...]


def aligned_zeros(*shape: int) -> Floats:
    """Zeros that start on a cache line, so that vector stores do not straddle two. Untouched pages take no memory."""
    size = math.prod(shape)
    flat = np.zeros(size + 8)
    start = -address(flat) % 64 // 8
    return flat[start : start + size].reshape(shape)


def new_block(capacity: int, width: int, keys: int, extras: int) -> Block:
    """Space for so many rows. `seen` is left to whoever knows how many strata there are."""
    sizes = {
        "strata": capacity,
        "combinations": capacity,
        "first_rows": sums.RUN_ROWS + 1,
        "levels": capacity * keys,
        "order": capacity + sums.ROWS_AHEAD,
        "present": capacity + 1,
        "ends": capacity,
    }
    return Block(
        capacity=capacity,
        rows=aligned_zeros(capacity + 1, width),
        extras=aligned_zeros(capacity + 1, extras),
        weights=np.ones(capacity),
        **{name: np.zeros(size, np.uint32) for name, size in sizes.items()},
        seen=np.zeros(0, np.uint32),
        centred=aligned_zeros(sums.RUN_ROWS + 1, width),
        weighted=aligned_zeros(sums.RUN_ROWS + 1, width),
        gathered=aligned_zeros(sums.MOST_COMBINATIONS if keys else 0, width + 4),
        step=np.zeros(width),
    )


def _more(needed: int, present: int) -> int:
    return (
        present
        if needed <= present
        else needed
        if needed <= 32
        else max(needed + needed // 4, 2 * present)
    )


class State:
    """The sums of rows of some width, with room to spare."""

    def __init__(self, width: int, layout: Layout, pieces: Pieces, *, weighted: bool) -> None:
        self._width = width
        self._layout = layout
        self._pieces = pieces
        self._weighted = weighted
        self._keys = keys = len(layout.levels)
        self._pairs = list_group_pairs(len(layout.group_names), len(layout.sparse_terms))
        self._pitch = width if width <= NARROW else width + 4
        self.used = self._room = Shape(0, 0, (0,) * keys)
        self._arrays = {
            name: aligned_zeros(*shape) for name, shape in self._shapes(self._room).items()
        }
        self.slot_of, self.seen = np.zeros(0, np.uint32), np.zeros(0, np.uint32)

    def _pitches(self, starts: Ints) -> Ints:
        return np.append(starts[: self._keys], starts[self._keys + 1 :] + OVERHANG)

    def _triangle(self, room: Shape) -> Triangle:
        sizes = self._layout.group_sizes(room.levels)
        starts = np.cumsum([0, *sizes], dtype=np.int64)
        return Triangle(
            self._keys, starts, np.cumsum([0, *(self._pitches(starts) * sizes)], dtype=np.int64)
        )

    def _shapes(self, room: Shape) -> dict[str, tuple[int, ...]]:
        triangle, width = self._triangle(room), self._width
        levels = int(triangle.level_start[-1]) + OVERHANG * bool(self._pieces.size)
        return {
            "tally": (room.strata, sums.TALLY_WORDS),
            "shift": (room.strata, width),
            "total": (room.strata, width),
            "level_weight": (room.strata, levels),
            "level_rows": (room.strata, levels * self._weighted),
            "span": (room.slots, 2, width),
            "scatter": (room.slots, width, self._pitch),
            "level_sum": (room.slots, levels, width),
            "pairs": (room.slots, int(triangle.pair_start[-1])),
        }

    def _parts(self, name: str, array: Floats, room: Shape) -> list[Floats]:
        """Views of an array's used part: one for each categorical or pair of them, where it has such."""
        used = self.used
        array = array[
            : used.slots if name in ("span", "scatter", "level_sum", "pairs") else used.strata
        ]
        _, starts, rows = self._triangle(room)
        sizes = self._layout.group_sizes(used.levels)
        if name == "pairs":
            shapes = zip(np.diff(starts), self._pitches(starts), strict=True)
            groups = [
                array[:, a:b].reshape(len(array), *shape)
                for a, b, shape in zip(rows, rows[1:], shapes, strict=False)
            ]
            return [
                groups[j][:, : sizes[j], starts[i] : starts[i] + sizes[i]].swapaxes(1, 2)
                for i, j in self._pairs
            ]
        if name.startswith("level"):
            sizes = sizes[: self._keys * self._weighted] if name == "level_rows" else sizes
            return [
                array[:, start : start + count] for start, count in zip(starts, sizes, strict=False)
            ]
        return [array]

    @property
    def numbers(self) -> int:
        """How many numbers are in use."""
        return sum(map(math.prod, self._shapes(self.used).values()))

    def _enlarged(self, name: str, shape: tuple[int, ...], old: Shape) -> Floats:
        array = aligned_zeros(*shape)
        parts = self._parts(name, self._arrays[name], old)
        for target, part in zip(self._parts(name, array, self._room), parts, strict=True):
            target[...] = part
        return array

    def grow(self, needed: Shape) -> None:
        """Make room. The arrays are replaced one at a time, so that there are never two copies of all."""
        old, levels = self._room, tuple(map(_more, needed.levels, self._room.levels))
        self._room = Shape(_more(needed.strata, old.strata), _more(needed.slots, old.slots), levels)
        for name, shape in self._shapes(self._room).items():
            if shape != self._arrays[name].shape:
                with _growing:
                    self._arrays[name] = self._enlarged(name, shape, old)
        if self._room.strata > old.strata:
            self.slot_of = np.resize(self.slot_of, self._room.strata)
            self.seen = np.zeros(self._room.strata, np.uint32)
        self._arrays["span"][self.used.slots : needed.slots] = [[np.inf], [-np.inf]]
        self.used = needed

    def record(self) -> Sums:
        """The sums as compiled code takes them."""
        triangle = self._triangle(self._room)
        counts = {"levels": "level_weight", "pair_count": "pairs"}
        fields: dict[str, Any] = {
            name: self._arrays[own].shape[1] for name, own in counts.items()
        } | self._arrays
        return Sums(
            self._width,
            self._pitch,
            triangle,
            self._pieces,
            is_weighted=self._weighted,
            slot_of=self.slot_of,
            **fields,
        )

    def moments(self, dense: int, strata: Ints, slots: Ints, levels: Sequence[Ints]) -> Moments:
        """The centred moments, with strata, slots and levels in these orders. It uses the state up, array by array."""

        def taken(name: str, rows: Ints, *inner: Sequence[Ints]) -> list[Any]:
            parts = self._parts(name, self._arrays.pop(name), self._room)
            return [
                _reordered(part, rows, *(axis[i] for axis in inner)) for i, part in enumerate(parts)
            ]

        columns, pairs, levels = (
            np.arange(dense),
            self._pairs,
            self._layout.with_sparse_columns(levels),
        )
        (tally,), (shift,), (total,) = (
            taken("tally", strata),
            *(taken(n, strata, [columns]) for n in ("shift", "total")),
        )
        (scatter,) = taken("scatter", slots, [columns], [columns])
        (span,) = taken("span", slots)
        weight, step = tally[:, sums.WEIGHT], total / tally[:, sums.WEIGHT, None]
        moments = Moments(
            rows=tally[:, sums.ROWS].astype(np.int64),
            weight=weight,
            square_weight=tally[:, sums.SQUARE_WEIGHT] if self._weighted else weight,
            mean=shift + step,
            level_weight=tuple(taken("level_weight", strata, levels)),
            level_rows=tuple(taken("level_rows", strata, levels)),
            gram_index=np.argsort(slots)[self.slot_of[strata]],
            scatter=scatter,
            low=span[:, 0, :dense],
            high=span[:, 1, :dense],
            level_sum=tuple(taken("level_sum", slots, levels, [columns] * len(levels))),
            pair_weight=tuple(
                taken("pairs", slots, [levels[i] for i, _ in pairs], [levels[j] for _, j in pairs])
            ),
            n_sparse_terms=len(self._layout.sparse_terms),
        )
        _centre(moments, total, step)
        return moments


def _reordered(array: Floats, rows: Ints, *inner: Ints) -> Floats:
    result = np.empty((len(rows), *map(len, inner), *array.shape[1 + len(inner) :]))
    for block in row_slices(len(rows), array[:1].size):
        part = array[rows[block]]
        for axis, order in enumerate(inner, 1):
            part = part.take(order, axis)
        result[block] = part
    return result


def _centre(moments: Moments, total: Floats, step: Floats) -> None:
    """Restate sums about each stratum's shift as sums about its mean, and fill in the lower triangles."""
    factors = [(moments.scatter, total), *zip(moments.level_sum, moments.level_weight, strict=True)]
    if len(moments.scatter) < len(step):  # the strata of a slot stand together
        ends = np.searchsorted(moments.gram_index, np.arange(len(moments.scatter) + 1))
        for target, left in factors:
            for slot, own in enumerate(map(slice, ends, ends[1:])):
                target[slot] -= left[own].T @ step[own]
    else:
        for target, left in factors:
            for block in row_slices(len(step), target[:1].size):
                target[block] -= left[block, :, None] * step[block, None, :]
    below = np.tri(step.shape[1], k=-1, dtype=np.bool_)
    for block in row_slices(len(moments.scatter), below.size):
        moments.scatter[block] = np.where(
            below, moments.scatter[block].swapaxes(1, 2), moments.scatter[block]
        )

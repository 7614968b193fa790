"""Numbers the keys of a pass as they turn up, in hash tables that compiled code fills and Python enlarges."""

from __future__ import annotations

import numpy as np

from cvar_anchor_scale.arrays import Ints
from cvar_anchor_scale.kernel.compiler import address
from cvar_anchor_scale.kernel.declarations import Indices, Integers
from cvar_anchor_scale.kernel.simd import as_integers, high_bits, prefetch

# A table's words: the addresses of its slots and of its values in order, log₂ of its size, its count and its capacity.
SLOTS, VALUES, BITS, COUNT, CAPACITY, TABLE_WORDS = range(6)
_GOLDEN = 0x9E3779B97F4A7C15 - (
    1 << 64
)  # 2⁶⁴ over the golden ratio, which keeps consecutive numbers apart
_FIRST_BITS = 12
_EMPTY = -1  # as a double it is a NaN, which no used row has


def number(
    table: Integers, values: Integers, rows: Indices, count: int, codes: Indices, places: Indices
) -> None:
    """Write the number of each `values[rows[k]]` to `codes[k]`. `rows` rise, and the table has room for all."""
    slots, bits = as_integers(table[SLOTS]), table[BITS]  # each slot has a value and its number
    for i in range(rows[count - 1] + 1 if count else 0):
        places[i] = high_bits(
            (values[i] ^ high_bits(values[i], 32)) * _GOLDEN, bits
        )  # doubles differ at the top
    for k in range(count if bits > 16 else 0):
        prefetch(slots, 2 * places[rows[k]])
    for k in range(count):
        value, place = values[rows[k]], places[rows[k]] + 0
        while slots[2 * place] != value:
            if slots[2 * place] == _EMPTY:
                as_integers(table[VALUES])[table[COUNT]] = slots[2 * place] = value
                slots[2 * place + 1] = table[COUNT]
                table[COUNT] += 1
            else:
                place = (place + 1) & ((1 << bits) - 1)
        codes[k] = slots[2 * place + 1]


class Numberings:
    """Some tables, and the `words` by which compiled code finds them."""

    def __init__(self, count: int) -> None:
        self.words = np.zeros((count, TABLE_WORDS), np.int64)
        self._arrays: list[tuple[Ints, Ints]] = [
            (np.zeros(0, np.int64), np.zeros(0, np.int64))
        ] * count
        for i in range(count):
            self._rebuild(i, _FIRST_BITS)

    def values(self, i: int) -> Ints:
        """What a table has numbered, in order."""
        return self._arrays[i][1][: self.words[i, COUNT]]

    def make_room(self, more: int) -> None:
        """Enlarge each table that could not take so many more values."""
        for i in np.flatnonzero(self.words[:, COUNT] + more > self.words[:, CAPACITY]).tolist():
            self._rebuild(i, int(self.words[i, BITS]) + 2)

    def _rebuild(self, i: int, bits: int) -> None:
        known, capacity = (
            self.values(i),
            1 << (bits - 2 + (bits > 16)),
        )  # a large table is fuller, to save memory
        slots, values = np.full((1 << bits, 2), _EMPTY), np.empty(capacity, np.int64)
        values[: len(known)] = known
        unsigned = known.view(np.uint64)
        places = (unsigned ^ unsigned >> np.uint64(32)) * np.uint64(
            _GOLDEN % (1 << 64)
        ) >> np.uint64(64 - bits)
        waiting, places = np.arange(len(known)), places.astype(np.int64)
        while len(waiting):  # of those that want one free slot, one gets it and the others move on
            free = slots[places, 1] == _EMPTY
            slots[places[free], 1] = waiting[free]
            placed = slots[places, 1] == waiting
            slots[places[placed], 0] = known[waiting[placed]]
            waiting, places = waiting[~placed], (places[~placed] + 1) % len(slots)
        self._arrays[i] = slots, values
        self.words[i] = address(slots), address(values), bits, len(known), capacity

"""Gives each distinct value of a key a code, 0, 1, 2, ..., in the order in which they turn up.

Each key has a hash table, which compiled code fills and Python enlarges. All values are doubles. A
plain key's are its tokens, and a key that combines two others has a number for each pair of codes.
Most keys are small whole numbers, or have one of the first few tokens for names. While that holds,
their codes are also kept in a plain array, the *directory*, which is several times as fast.
`keys` says which tables a spec needs.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.kernel.compiler import address
from cvar_anchor_scale.kernel.declarations import Doubles, Indices, Integers
from cvar_anchor_scale.kernel.interpreter import STRIP, Interpreter, find_output
from cvar_anchor_scale.kernel.row_status import Triage
from cvar_anchor_scale.kernel.simd import (
    as_indices,
    as_integers,
    at,
    high_bits,
    prefetch,
)

# The words of a table.
(
    SLOTS,  # the address of its (2 ** N_BITS, 2) slots, each with a value and its code
    VALUES,  # the address of its values, in the order of their codes
    DIRECTORY,  # the address of its directory, or 0 once it has a value that has no place there
    N_BITS,
    N_VALUES,
    CAPACITY,  # how many values it can take
    OUTPUT,  # the output with its tokens, or NONE if it is a table of pairs
    LEFT,  # the two earlier tables whose codes it pairs, or NONE
    RIGHT,
    TABLE_WORDS,
) = range(10)
NONE = -1  # also marks an empty slot: as a double it is a NaN, which no used row has

# 2⁶⁴ over the golden ratio. Multiplying by it keeps consecutive numbers apart.
_GOLDEN = 0x9E3779B97F4A7C15
_SIGNED_GOLDEN = _GOLDEN - (1 << 64)
_FIRST_BITS = 12
_MOST_CACHED_BITS = 16  # A larger table does not stay in a core's cache.

# A directory has places for whole numbers from 0 up, as many for names, and one for all else. Each
# holds a code plus 1, or 0 if its value has not turned up.
_N_PLACES_PER_KIND = 1 << 15
_NO_PLACE = 2 * _N_PLACES_PER_KIND
_FIRST_NAME_TOKEN = 2.0**53  # From there on, doubles lie 2 apart.


class Origin(NamedTuple):
    """Where a table's values come from. One with neither an output nor a pair stays empty."""

    output: int = NONE
    left: int = NONE
    right: int = NONE


class Numbering(NamedTuple):
    """The tables as compiled code takes them, and the codes of the present strip."""

    tables: Integers  # (n_tables, TABLE_WORDS)
    n_tables: int
    codes: Indices  # (n_tables, STRIP); those of rows that are not used mean nothing
    pairs: Doubles  # (STRIP,), scratch
    first_slots: Indices  # (STRIP,), scratch


def find_codes(numbering: Numbering, table: int) -> Indices:
    """Return each row's code in one table."""
    return at(numbering.codes, table * STRIP)


def can_take_strip(numbering: Numbering) -> bool:
    """Whether each table has room for a strip whose values are all new."""
    for index in range(numbering.n_tables):
        table = at(numbering.tables, index * TABLE_WORDS)
        if table[N_VALUES] + STRIP > table[CAPACITY]:
            return False
    return True


def has_more_values(numbering: Numbering, limits: Integers) -> bool:
    """Whether any table has more values than its entry of `limits`."""
    has_more = False
    for index in range(numbering.n_tables):
        has_more |= numbering.tables[index * TABLE_WORDS + N_VALUES] > limits[index]
    return has_more


def number_keys(
    interpreter: Interpreter, numbering: Numbering, triage: Triage, n_rows: int, n_used: int
) -> None:
    """Find the codes of a strip's used rows in every table."""
    if not n_used:
        return
    for index in range(numbering.n_tables):
        table = at(numbering.tables, index * TABLE_WORDS)
        if table[OUTPUT] != NONE:
            values = find_output(interpreter, table[OUTPUT])
        elif table[LEFT] != NONE:
            values = numbering.pairs
            left_codes = find_codes(numbering, table[LEFT])
            right_codes = find_codes(numbering, table[RIGHT])
            for row in range(n_rows):  # as `join_pairs` does
                left = float(np.int32(left_codes[row]))
                right = float(np.int32(right_codes[row]))
                values[row] = left * left + left + right if left >= right else right * right + left
        else:
            continue
        codes = find_codes(numbering, index)
        places = numbering.first_slots
        if table[DIRECTORY]:
            _find_places(values, n_rows, places)
            # A row that is not used may have any value, so it takes the place of one that is.
            for unused in range(n_rows - n_used):
                places[triage.unused_rows[unused]] = places[triage.used_rows[0]]
            if _read_directory(as_indices(table[DIRECTORY]), places, n_rows, codes):
                continue
        _number_values(table, as_integers(values), triage.used_rows, n_used, codes, places)
        if table[DIRECTORY]:
            _find_places(values, n_rows, places)
            _write_directory(table, places, triage.used_rows, n_used, codes)


def _find_places(tokens: Doubles, n_rows: int, places: Indices) -> None:
    """Find each token's place in a directory. The loop has no branch, and is vectorised."""
    for row in range(n_rows):
        is_name = tokens[row] >= _FIRST_NAME_TOKEN
        number = (tokens[row] - _FIRST_NAME_TOKEN) * 0.5 if is_name else tokens[row]
        has_place = (number >= 0) & (number < _N_PLACES_PER_KIND) & (np.floor(number) == number)
        place = number + _N_PLACES_PER_KIND if is_name else number
        places[row] = np.int32(place if has_place else _NO_PLACE)


def _read_directory(directory: Indices, places: Indices, n_rows: int, codes: Indices) -> bool:
    """Look up each row's code, and say whether all were there."""
    for row in range(n_rows):
        codes[row] = directory[places[row]]
    is_complete = True
    for row in range(n_rows):  # This is a loop of its own so that it can be vectorised.
        is_complete &= codes[row] != 0
        codes[row] = max(np.int32(codes[row] - 1), np.int32(0))
    return is_complete


def _write_directory(
    table: Integers, places: Indices, rows: Indices, n_rows: int, codes: Indices
) -> None:
    directory = as_indices(table[DIRECTORY])
    for index in range(n_rows):
        row = rows[index]
        if places[row] == _NO_PLACE:
            table[DIRECTORY] = 0
            return
        directory[places[row]] = codes[row] + 1


def _number_values(
    table: Integers,
    values: Integers,
    rows: Indices,
    n_rows: int,
    codes: Indices,
    first_slots: Indices,
) -> None:
    slots = as_integers(table[SLOTS])
    n_bits = table[N_BITS]

    # All rows are hashed, used or not, since that loop can be vectorised.
    for row in range(rows[n_rows - 1] + 1 if n_rows else 0):
        folded = values[row] ^ high_bits(values[row], 32)  # Small doubles differ only at the top.
        first_slots[row] = high_bits(folded * _SIGNED_GOLDEN, n_bits)
    if n_bits > _MOST_CACHED_BITS:
        for index in range(n_rows):
            prefetch(slots, 2 * first_slots[rows[index]])

    for index in range(n_rows):
        row = rows[index]
        value = values[row]
        slot = first_slots[row] + 0  # This makes it a signed integer.
        while slots[2 * slot] != value:
            if slots[2 * slot] == NONE:
                slots[2 * slot] = value
                slots[2 * slot + 1] = table[N_VALUES]
                as_integers(table[VALUES])[table[N_VALUES]] = value
                table[N_VALUES] += 1
            else:
                slot = (slot + 1) & ((1 << n_bits) - 1)
        codes[row] = slots[2 * slot + 1]


def join_pairs(left_codes: Ints, right_codes: Ints) -> Floats:
    """Return the values that pairs of codes have in a table of pairs."""
    # This counts through ever larger squares, so that pairs of small codes fit into a directory.
    left = left_codes.astype(float)
    right = right_codes.astype(float)
    return np.asarray(np.where(left >= right, left * left + left + right, right * right + left))


def split_pairs(pairs: Floats) -> tuple[Ints, Ints]:
    """Return the left and the right codes of the values in a table of pairs."""
    larger = np.sqrt(pairs).astype(np.int64)
    rest = pairs.astype(np.int64) - larger * larger
    is_left_larger = rest >= larger
    return np.where(is_left_larger, larger, rest), np.where(is_left_larger, rest - larger, larger)


class HashTables:
    """Owns the memory of some tables.

    Attributes:
        numbering: The record by which compiled code finds them.
    """

    def __init__(self, origins: Sequence[Origin]) -> None:
        n_tables = len(origins)
        self._words = np.zeros((n_tables, TABLE_WORDS), np.int64)
        self._slots: dict[int, Ints] = {}
        self._values: dict[int, Floats] = {}
        self._directories = np.zeros((n_tables, _NO_PLACE + 1), np.uint32)
        for table, origin in enumerate(origins):
            if origin != Origin():
                self._words[table, DIRECTORY] = address(self._directories[table])
            self._words[table, [OUTPUT, LEFT, RIGHT]] = origin
            self._rebuild(table, np.zeros(0), _FIRST_BITS)
        self.numbering = Numbering(
            tables=self._words,
            n_tables=n_tables,
            codes=np.zeros((n_tables, STRIP), np.uint32),
            pairs=np.zeros(STRIP),
            first_slots=np.zeros(STRIP, np.uint32),
        )

    def count_values(self) -> Ints:
        """Return how many values each table has, with shape (n_tables,)."""
        return self._words[:, N_VALUES].copy()

    def list_values(self, table: int) -> Floats:
        """Return a table's values, in the order of their codes."""
        return self._values[table][: self._words[table, N_VALUES]]

    def make_room(self) -> None:
        """Enlarge each table that could not take another strip."""
        is_full = self._words[:, N_VALUES] + STRIP > self._words[:, CAPACITY]
        for table in np.flatnonzero(is_full).tolist():
            self._rebuild(table, self.list_values(table), int(self._words[table, N_BITS]) + 2)

    def _rebuild(self, table: int, known_values: Floats, n_bits: int) -> None:
        n_slots = 1 << n_bits
        # A large table may get fuller, to save memory.
        capacity = n_slots // 2 if n_bits > _MOST_CACHED_BITS else n_slots // 4
        values = np.empty(capacity)
        values[: len(known_values)] = known_values
        slots = _fill_slots(known_values.view(np.int64), n_bits)

        self._slots[table] = slots
        self._values[table] = values
        words = self._words[table]
        words[SLOTS] = address(slots)
        words[VALUES] = address(values)
        words[N_BITS] = n_bits
        words[N_VALUES] = len(known_values)
        words[CAPACITY] = capacity


def _fill_slots(values: Ints, n_bits: int) -> Ints:
    """Return slots, of shape (2 ** n_bits, 2), in which `_number_values` finds these values."""
    slots = np.full((1 << n_bits, 2), NONE)
    unsigned = values.view(np.uint64)
    folded = unsigned ^ (unsigned >> np.uint64(32))
    wanted_slots = (folded * np.uint64(_GOLDEN) >> np.uint64(64 - n_bits)).astype(np.int64)

    # Of the codes that want the same free slot, one gets it, and the others move on to the next.
    waiting_codes = np.arange(len(values))
    while len(waiting_codes):
        is_free = slots[wanted_slots, 1] == NONE
        slots[wanted_slots[is_free], 1] = waiting_codes[is_free]
        is_placed = slots[wanted_slots, 1] == waiting_codes
        slots[wanted_slots[is_placed], 0] = values[waiting_codes[is_placed]]
        waiting_codes = waiting_codes[~is_placed]
        wanted_slots = (wanted_slots[~is_placed] + 1) % len(slots)
    return slots

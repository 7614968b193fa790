"""Compiled code that unpacks the definition levels and dictionary codes of a Parquet page.

`pages` calls `decode_rows`, and explains what levels and codes are. Both are small integers with a
fixed number of bits, their *width*, which are stored as a series of runs. Parquet calls this the
RLE/bit-packing hybrid. A run begins with a varint (see `thrift`), whose lowest bit tells its kind:

    2n       A repeated run: one value, in as few whole bytes as hold it, which stands for n.
    2n + 1   A packed run: n groups of eight values, back to back and with the lowest bit first.
             Eight values take `width` bytes. The last group of a page may end in padding.

At width 2, the bytes 0a 03 are five 3s, and 03 e4 1b are 0, 1, 2, 3, 3, 2, 1, 0.

In compiled code an array is a bare pointer and nothing can be raised. So each function checks its
own reads against the end of the bytes, and reports damage in its result. The constants that the
code uses must stay in this file, because the cache of compiled code watches no other in `sources`.
"""

from __future__ import annotations

from typing import NamedTuple

from cvar_anchor_scale.kernel.compiler import compiled
from cvar_anchor_scale.kernel.declarations import Bytes, Indices, Integers
from cvar_anchor_scale.kernel.simd import at, word_at

# The entries of a cursor. It is an array because compiled code cannot change a record's fields.
POSITION = 0  # the byte at which the next run begins
END = 1  # the number of bytes
WIDTH = 2  # the number of bits in a value
N_LEFT = 3  # how many values of the current run are still to be read
IS_PACKED = 4  # 1 if the current run is packed, and 0 if it is repeated
VALUE = 5  # the value that repeats or, in a packed run, the bit at which the next value begins

NO_CODES = -1  # stands for the null code of a page that has values instead of codes
DAMAGED = -1  # stands for a count

_MOST_HEADER_SHIFT = 28  # a run's header has at most five bytes
_MOST_RUN_LENGTH = (1 << 31) - 1
_WORD_BYTES = 8
# A value may begin up to 7 bits into a byte. Then one of 32 bits touches five bytes, and four
# values fit into one word if they are at most 14 bits wide: 7 + 4 * 14 = 63.
_MOST_VALUE_BYTES = 5
_MOST_WIDTH_FOR_FOURS = 14


class Runs(NamedTuple):
    """A series of runs, with a cursor of shape (6,) that says how far they have been read."""

    data: Bytes
    cursor: Integers


def _read_integer(runs: Runs, position: int, n_bytes: int) -> int:
    """Return the little-endian integer at a position. Bytes past the end count as zeros."""
    value = 0
    for i in range(min(n_bytes, runs.cursor[END] - position)):
        value |= runs.data[position + i] << (8 * i)
    return value


def _start_next_run(runs: Runs) -> bool:
    """Move the cursor into the next run. Return False if there is none, or if it is damaged."""
    cursor = runs.cursor

    header = 0
    shift = 0
    has_more_bytes = True
    while has_more_bytes:
        if cursor[POSITION] >= cursor[END] or shift > _MOST_HEADER_SHIFT:
            return False
        byte = runs.data[cursor[POSITION]]
        cursor[POSITION] += 1
        header |= (byte & 0x7F) << shift
        shift += 7
        has_more_bytes = byte >= 0x80

    cursor[IS_PACKED] = header & 1
    if cursor[IS_PACKED]:
        # The run may reach past the end, since only the values that are asked for must be there.
        n_groups = header >> 1
        cursor[N_LEFT] = 8 * n_groups
        cursor[VALUE] = 8 * cursor[POSITION]
        cursor[POSITION] += n_groups * cursor[WIDTH]
    else:
        n_value_bytes = (cursor[WIDTH] + 7) >> 3
        cursor[N_LEFT] = header >> 1
        cursor[VALUE] = _read_integer(runs, cursor[POSITION], n_value_bytes)
        cursor[POSITION] += n_value_bytes
        if cursor[POSITION] > cursor[END]:
            return False
    run_length: int = cursor[N_LEFT]
    return 0 < run_length <= _MOST_RUN_LENGTH


def _read_packed(runs: Runs, out: Indices, n_values: int) -> bool:
    """Write the next values of a packed run to `out`. Return False if the bytes end too early."""
    cursor = runs.cursor
    width = cursor[WIDTH]
    mask = (1 << width) - 1
    first_bit = cursor[VALUE]
    end_bit = first_bit + n_values * width
    if end_bit > 8 * cursor[END]:
        return False

    # Reading a whole word is fastest, but near the end that would touch memory beyond the page.
    can_read_words = end_bit // 8 + _WORD_BYTES <= cursor[END]
    n_fours = n_values >> 2 if can_read_words and width <= _MOST_WIDTH_FOR_FOURS else 0
    for k in range(n_fours):
        bit = first_bit + 4 * k * width
        word = word_at(runs.data, bit >> 3) >> (bit & 7)
        out[4 * k] = word & mask
        out[4 * k + 1] = (word >> width) & mask
        out[4 * k + 2] = (word >> (2 * width)) & mask
        out[4 * k + 3] = (word >> (3 * width)) & mask

    for i in range(4 * n_fours, n_values):
        bit = first_bit + i * width
        if can_read_words:
            word = word_at(runs.data, bit >> 3)
        else:
            word = _read_integer(runs, bit >> 3, _MOST_VALUE_BYTES)
        out[i] = (word >> (bit & 7)) & mask

    cursor[VALUE] = end_bit
    return True


def _read_values(runs: Runs, out: Indices, n_values: int) -> bool:
    """Write the next values to `out`. Return False if the runs are damaged or too short."""
    cursor = runs.cursor
    while n_values:
        if not cursor[N_LEFT] and not _start_next_run(runs):
            return False

        n_from_run = min(cursor[N_LEFT], n_values)
        if cursor[IS_PACKED]:
            if not _read_packed(runs, out, n_from_run):
                return False
        else:
            value = cursor[VALUE]
            for i in range(n_from_run):
                out[i] = value

        cursor[N_LEFT] -= n_from_run
        n_values -= n_from_run
        out = at(out, n_from_run)
    return True


def _read_levels(level_runs: Runs, levels: Indices, n_rows: int) -> int:
    """Read the next rows' definition levels, and return how many are 1, or DAMAGED.

    If one repeated run shows that all are 1, then `levels` is not written.
    """
    cursor = level_runs.cursor
    if not cursor[N_LEFT] and not _start_next_run(level_runs):
        return DAMAGED
    if cursor[N_LEFT] >= n_rows and not cursor[IS_PACKED] and cursor[VALUE] == 1:
        cursor[N_LEFT] -= n_rows
        return n_rows

    if not _read_values(level_runs, levels, n_rows):
        return DAMAGED
    n_present = 0
    bits_seen = 0
    for i in range(n_rows):
        n_present += levels[i]
        bits_seen |= levels[i]
    # A repeated run stores its value in a whole byte, so damage can make a level larger than 1.
    return DAMAGED if bits_seen > 1 else n_present


def _spread_codes(
    codes: Indices, levels: Indices, n_rows: int, n_present: int, null_code: int
) -> None:
    """Move the first `n_present` codes to their rows, and give the other rows the null code.

    With the levels 1, 0, 1 and the null code 9, the codes 4, 7 become 4, 9, 7.
    """
    # Going backwards overwrites no code that has yet to move. Once as many codes are left as rows,
    # each is already in its row.
    row = n_rows - 1
    n_unmoved = n_present
    while row >= n_unmoved:
        n_unmoved -= levels[row]
        codes[row] = codes[n_unmoved] if levels[row] else null_code
        row -= 1


@compiled
def decode_rows(
    level_runs: Runs, code_runs: Runs, levels: Indices, codes: Indices, n_rows: int, null_code: int
) -> int:
    """Decode a page's next rows, and return how many of them are not null, or DAMAGED.

    `levels` and `codes` are outputs with room for `n_rows`. `levels` gets 1 for a value and 0 for
    a null, but may be left as it is if no row is null. `codes` gets each row's code, which for a
    null is `null_code`, the number of values in the dictionary. If `null_code` is NO_CODES, then
    only the levels are read.
    """
    n_present = _read_levels(level_runs, levels, n_rows)
    if n_present == DAMAGED or null_code == NO_CODES:
        return n_present

    if not _read_values(code_runs, codes, n_present):
        return DAMAGED
    is_out_of_range = False
    for i in range(n_present):
        is_out_of_range |= codes[i] >= null_code  # no early exit, so the loop can be vectorised
    if is_out_of_range:
        return DAMAGED

    _spread_codes(codes, levels, n_rows, n_present, null_code)
    return n_present

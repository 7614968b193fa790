"""Decodes a flat Parquet column of numbers or times in the plain and dictionary encodings, and keeps codes as codes.

Nothing in the file is trusted. Whatever is unusual or out of bounds raises `Undecodable`, and is then left to PyArrow,
which either reads it or says what is wrong.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import cramjam
import deflate
import numpy as np
import pyarrow as pa

from cvar_anchor_scale.kernel.compiler import Bytes, Indices, Integers, compiled
from cvar_anchor_scale.kernel.simd import at, word_at

PHYSICAL_TYPES = {"INT32": "<i4", "INT64": "<i8", "FLOAT": "<f4", "DOUBLE": "<f8"}
ENCODINGS = {"PLAIN", "PLAIN_DICTIONARY", "RLE_DICTIONARY", "RLE", "BIT_PACKED"}
CODECS = ("UNCOMPRESSED", "GZIP", "ZSTD", "SNAPPY")
_DATA_PAGE, _DICTIONARY_PAGE, _DATA_PAGE_V2 = 0, 2, 3
_PLAIN, _RLE, _DICTIONARY_ENCODINGS = 0, 3, (2, 8)
_MOST_PAGE_BYTES, _MOST_HEADER_BYTES = 1 << 27, 1 << 12
_ROWS_A_CODE = 16  # with fewer, a table over the dictionary would save little

# The words of a place in a hybrid of repeated and bit-packed runs. VALUE is what repeats, or the next bit's offset.
POSITION, END, WIDTH, LEFT, IS_PACKED, VALUE = range(6)


class Undecodable(Exception):
    """The column is not one that this module reads, or is damaged."""


class Runs(NamedTuple):
    """Bytes with runs in them, and a place there."""

    data: Bytes
    place: Integers


def _bytes_at(runs: Runs, position: int, count: int) -> int:
    """A little-endian number, with zeros for bytes past the end."""
    value = 0
    for i in range(min(count, runs.place[END] - position)):
        value |= runs.data[position + i] << 8 * i
    return value


def _next_run(runs: Runs) -> bool:
    place, header, shift, byte = runs.place, 0, 0, 128
    while byte >= 128:
        if place[POSITION] >= place[END] or shift > 28:
            return False
        byte = runs.data[place[POSITION]]
        header = header | (byte & 127) << shift
        shift = shift + 7
        place[POSITION] = place[POSITION] + 1
    place[IS_PACKED] = header & 1
    if header & 1:
        place[LEFT], place[VALUE] = 8 * (header >> 1), 8 * place[POSITION]
        place[POSITION] += (header >> 1) * place[WIDTH]
    else:
        place[LEFT] = header >> 1
        place[VALUE] = _bytes_at(runs, place[POSITION], (place[WIDTH] + 7) >> 3)
        place[POSITION] += (place[WIDTH] + 7) >> 3
    return 0 < place[LEFT] < 1 << 31 and (header & 1 == 1 or place[POSITION] <= place[END])


def _unpack(runs: Runs, out: Indices, count: int) -> bool:
    """The next values, unless the runs are damaged or too short."""
    place, width = runs.place, runs.place[WIDTH]
    mask = (1 << width) - 1
    while count:
        if not place[LEFT] and not _next_run(runs):
            return False
        size, value = min(place[LEFT], count), place[VALUE]
        if place[IS_PACKED]:
            if value + size * width > 8 * place[END]:
                return False
            is_inside = (value + size * width) // 8 + 8 <= place[
                END
            ]  # so that whole words can be read
            fours = size >> 2 if is_inside and width <= 14 else 0
            for k in range(fours):
                bit = value + 4 * k * width
                word = word_at(runs.data, bit >> 3) >> (bit & 7)
                out[4 * k], out[4 * k + 1] = word & mask, word >> width & mask
                out[4 * k + 2], out[4 * k + 3] = word >> 2 * width & mask, word >> 3 * width & mask
            for i in range(4 * fours, size):
                bit = value + i * width
                out[i] = (
                    word_at(runs.data, bit >> 3) if is_inside else _bytes_at(runs, bit >> 3, 5)
                ) >> (bit & 7) & mask
            place[VALUE] += size * width
        else:
            for i in range(size):
                out[i] = value
        place[LEFT] -= size
        out, count = at(out, size), count - size
    return True


@compiled
def _decode(
    levels: Runs, indices: Runs, present: Indices, codes: Indices, count: int, null: int
) -> int:
    """Fill `present`, unless all rows are, and `codes` if `null` is not -1. Returns how many are present, or -1."""
    place, known = levels.place, count
    if not place[LEFT] and not _next_run(levels):
        return -1
    if place[LEFT] >= count and not place[IS_PACKED] and place[VALUE] == 1:
        place[LEFT] -= count
    elif _unpack(levels, present, count):
        known = bits = 0
        for i in range(count):
            known, bits = known + present[i], bits | present[i]
        if bits > 1:
            return -1
    else:
        return -1
    if null < 0:
        return known
    if not _unpack(indices, codes, known):
        return -1
    beyond = False
    for i in range(known):
        beyond |= codes[i] >= null
    row, left = count - 1, known
    while row >= left:  # from the end, until each code that is left is already in its place
        left -= present[row]
        codes[row] = codes[left] if present[row] else null
        row -= 1
    return -1 if beyond else known


def _varint(data: memoryview, position: int) -> tuple[int, int]:
    value = 0
    for shift in range(0, 70, 7):
        value, position = value | (data[position] & 127) << shift, position + 1
        if data[position - 1] < 128:
            return value, position
    raise Undecodable


def _struct(data: memoryview, position: int, depth: int = 0) -> tuple[dict[int, Any], int]:
    """A struct in Thrift's compact protocol, by its fields' numbers, and where it ends."""
    fields: dict[int, Any] = {}
    number = 0
    while head := data[position]:
        number, kind, position = number + (head >> 4), head & 15, position + 1
        if head < 16 or depth > 2 or kind not in (1, 2, 5, 6, 8, 12):
            raise Undecodable
        if kind <= 2:
            fields[number] = kind == 1
        elif kind == 12:
            fields[number], position = _struct(data, position, depth + 1)
        else:
            value, position = _varint(data, position)
            fields[number] = (value >> 1) ^ -(value & 1)
            position += value * (kind == 8)  # text, which only statistics have
    return fields, position + 1


def _runs(data: Any, width: int) -> Runs:
    return Runs(np.frombuffer(data, np.uint8), np.array([0, len(data), width, 0, 0, 0], np.int64))


class PageColumn:
    """One column of one row group. `read_at(count, offset)` gives bytes of the file, about `window` at a time."""

    def __init__(
        self,
        read_at: Callable[[int, int], Any],
        window: int,
        chunk: Any,
        kind: Any,
        *,
        is_optional: bool,
    ) -> None:
        self._read_at = read_at
        self._window_size = window
        self._kind = kind
        self._is_optional = is_optional
        self._codec = chunk.compression
        self._dtype = np.dtype(PHYSICAL_TYPES[chunk.physical_type])
        self._rows = chunk.num_values
        has_dictionary = 0 < (chunk.dictionary_page_offset or 0) < chunk.data_page_offset
        self._position = chunk.dictionary_page_offset if has_dictionary else chunk.data_page_offset
        self._end = self._position + chunk.total_compressed_size
        self._window = memoryview(b"")
        self._window_start = 0
        self._buffer = np.zeros(0, np.uint8)
        self._dictionary: Any = None  # with one more entry, for null
        self._coded: Any = None  # the same in Arrow, if codes are to be kept
        self._levels = self._indices = _runs(b"", 0)
        self._plain: Any = None  # what is left of a page's values, if they are not codes
        self._left, self._is_full = 0, False

    def _bytes(self, count: int) -> memoryview:
        """The next bytes of the column, or as many as it has."""
        count = min(count, self._end - self._position)
        start = self._position - self._window_start
        if start < 0 or start + count > len(self._window):
            size = min(
                max(count + _MOST_HEADER_BYTES, self._window_size), self._end - self._position
            )
            if size <= 0 or self._position < 0:
                raise Undecodable
            self._window = memoryview(self._read_at(size, self._position)).cast("B")
            self._window_start = self._position
            start = 0
        return self._window[start : start + count]

    def _decompressed(self, data: memoryview, size: int) -> memoryview:
        if not size:
            return data[:0]
        if self._codec == "GZIP":
            data = memoryview(
                deflate.gzip_decompress(data, size)
            )  # of several members it gives too little
        elif self._codec != "UNCOMPRESSED":
            if len(self._buffer) < size:
                self._buffer = np.empty(size, np.uint8)
            into = (
                cramjam.zstd.decompress_into
                if self._codec == "ZSTD"
                else cramjam.snappy.decompress_raw_into
            )
            data = self._buffer.data[: into(data, self._buffer.data[:size])]
        if len(data) != size:
            raise Undecodable
        return data

    def _next_page(self) -> None:
        header, length = _struct(self._bytes(_MOST_HEADER_BYTES), 0)
        kind, size, stored = header[1], header[2], header[3]
        self._position += length
        if (
            not (0 <= size <= _MOST_PAGE_BYTES and 0 <= stored <= _MOST_PAGE_BYTES)
            or len(data := self._bytes(stored)) != stored
        ):
            raise Undecodable
        self._position += stored
        if 4 in header and deflate.crc32(data) != header[4] % (1 << 32):
            raise Undecodable
        if (
            kind == _DICTIONARY_PAGE
            and self._dictionary is None
            and header[7][2] in (_PLAIN, 2)
            and header[7][1] >= 0
        ):
            self._set_dictionary(
                np.frombuffer(self._decompressed(data, size), self._dtype, header[7][1])
            )
        elif kind == _DATA_PAGE and (header[5][3] == _RLE or not self._is_optional):
            data = self._decompressed(data, size)
            end = 4 + int.from_bytes(data[:4], "little") if self._is_optional else 0
            if end > size:
                raise Undecodable
            self._set_page(header[5][1], header[5][2], data[4:end], data[end:])
        elif (
            kind == _DATA_PAGE_V2
            and not header[8][6]
            and 0 <= (end := header[8][5]) <= min(size, stored)
        ):
            values = (
                self._decompressed(data[end:], size - end) if header[8].get(7, True) else data[end:]
            )
            self._set_page(header[8][1], header[8][4], data[:end], values)
        else:
            raise Undecodable

    def _set_dictionary(self, values: Any) -> None:
        self._dictionary = np.concatenate([values, np.zeros(1, self._dtype)])
        if len(values) * _ROWS_A_CODE <= self._rows and not pa.types.is_timestamp(self._kind):
            self._coded = self._array(
                self._dictionary, np.arange(len(self._dictionary)) < len(values)
            )

    def _set_page(self, rows: int, encoding: int, levels: memoryview, values: memoryview) -> None:
        if not 0 <= rows < 1 << 31:
            raise Undecodable
        self._left, self._levels, self._plain = rows, _runs(levels, 1), None
        # Most pages have no nulls, which is one run of ones. Knowing that saves plain pages a call.
        self._is_full = not self._is_optional or (
            len(levels) > 1
            and _varint(levels, 0) == (2 * rows, len(levels) - 1)
            and levels[-1] == 1
        )
        if not self._is_optional:
            self._levels.place[[LEFT, VALUE]] = rows, 1
        if encoding == _PLAIN:
            self._plain = np.frombuffer(values, self._dtype, len(values) // self._dtype.itemsize)
        elif (
            encoding in _DICTIONARY_ENCODINGS
            and self._dictionary is not None
            and (not values or values[0] <= 32)
        ):
            self._indices = _runs(values[1:], values[0] if values else 0)
        else:
            raise Undecodable

    def _array(self, values: Any, present: Any) -> Any:
        if self._kind.byte_width < values.itemsize:
            values = values.astype(f"i{self._kind.byte_width}")
        bitmap = None if present is None else pa.py_buffer(np.packbits(present, bitorder="little"))
        return pa.Array.from_buffers(self._kind, len(values), [bitmap, pa.py_buffer(values)])

    def take(self, count: int) -> Any:
        """The next rows, as an Arrow array. If it has a dictionary, null is an entry of that."""
        try:
            return self._take(count)
        except (
            LookupError,
            TypeError,
            ValueError,
            deflate.DeflateError,
            cramjam.DecompressionError,
        ) as error:
            raise Undecodable from error

    def _take(self, count: int) -> Any:
        codes, levels = (np.frombuffer(pa.allocate_buffer(4 * count), np.uint32) for _ in range(2))
        values: Any = (
            None  # which take over from the codes at the first page that has no use for those
        )
        present, done = None, 0
        while done < count:
            while not self._left:
                self._next_page()
            own = slice(done, done + (size := min(self._left, count - done)))
            null = -1 if self._plain is not None else len(self._dictionary) - 1
            if null < 0 and self._is_full:
                known = size
            elif (
                known := _decode(self._levels, self._indices, levels, codes[own], size, null)
            ) < 0:
                raise Undecodable
            if values is None and (self._plain is not None or self._coded is None):
                values = np.frombuffer(
                    pa.allocate_buffer(count * self._dtype.itemsize), self._dtype
                )
                if done:
                    values[:done], present = (
                        self._dictionary[codes[:done]],
                        np.ones(count, np.bool_),
                    )
                    present[:done] = codes[:done] < len(self._dictionary) - 1
            if values is not None and known < size:
                present = np.ones(count, np.bool_) if present is None else present
                present[own], values[own] = levels[:size], 0
            if self._plain is not None:
                if known > len(self._plain):
                    raise Undecodable
                values[own][slice(None) if present is None or known == size else present[own]] = (
                    self._plain[:known]
                )
                self._plain = self._plain[known:]
            elif values is not None:
                self._dictionary.take(codes[own], out=values[own], mode="clip")
            self._left, done = self._left - size, done + size
        if values is not None:
            return self._array(values, present)
        indices = pa.Array.from_buffers(pa.uint32(), count, [None, pa.py_buffer(codes)])
        return pa.DictionaryArray.from_arrays(indices, self._coded, safe=False)

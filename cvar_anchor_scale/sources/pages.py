"""Decodes a flat Parquet column of numbers or times, and keeps its dictionary codes as codes.

PyArrow's reader replaces each code by its number. With the codes, an expression of one column can
be computed once for each distinct value. `row_groups` chooses the columns that are read here.

A Parquet file is a series of *row groups*. Within one, each column is a series of *pages*:

    [header | dictionary] [header | levels | values] [header | levels | values] ...

- A *header* gives the page's kind, sizes and encoding, and perhaps a checksum. It is a struct of
  numbered fields in Thrift's compact protocol, which `thrift` reads. The page's *body* follows,
  and is compressed on its own.
- The *dictionary page*, if there is one, comes first and lists distinct values. All other pages
  are *data pages*, each with some thousands of rows.
- *Definition levels* mark the nulls, and have nothing to do with the levels of a categorical. In a
  flat column a row's level is 1 if it has a value and 0 if it is null. A column that cannot have
  nulls stores no levels. One that can is called *optional*.
- *Values* are stored only for the rows that are not null. They are either *plain*, which is
  little-endian numbers back to back, or *codes*, which are indices into the dictionary. A writer
  whose dictionary grows too large goes on with plain pages, so one column can have both.
- Levels and codes are stored in *runs*. A run is either one value and how often it repeats
  (run-length encoding, or RLE), or many values packed into a few bits each. `runs` unpacks them.

So 2.5, null, 7.0, 2.5 has the dictionary 2.5, 7.0, the levels 1, 0, 1, 1 and the codes 0, 1, 0.

Nothing in the file is trusted. Whatever is unusual or out of bounds raises `Undecodable`, and is
then left to PyArrow, which either reads it or says what is wrong.

The Python code here holds the GIL, so work for each page slows all threads. That is why headers
stay dicts and are not made into records.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias

import cramjam
import deflate
import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from cvar_anchor_scale.arrays import Indices, Mask
from cvar_anchor_scale.sources.runs import DAMAGED, N_LEFT, NO_CODES, VALUE, Runs, decode_rows
from cvar_anchor_scale.sources.thrift import Struct, read_struct, read_varint

if TYPE_CHECKING:
    import pyarrow.parquet as pq

_Values: TypeAlias = NDArray[np.generic]  # of one of the physical types

# What can be read here, under the names that PyArrow gives in a file's metadata. A physical type
# is how values are stored: a date, an int8 and a uint32 are all INT32.
PHYSICAL_TYPES = {"INT32": "<i4", "INT64": "<i8", "FLOAT": "<f4", "DOUBLE": "<f8"}
ENCODINGS = {"PLAIN", "PLAIN_DICTIONARY", "RLE_DICTIONARY", "RLE", "BIT_PACKED"}
CODECS = ("UNCOMPRESSED", "GZIP", "ZSTD", "SNAPPY")

# The numbers of a header's fields. Each kind of page has an inner header in a field of its own.
_PAGE_KIND = 1
_UNCOMPRESSED_SIZE = 2
_COMPRESSED_SIZE = 3
_CHECKSUM = 4
_V1_HEADER = 5
_DICTIONARY_HEADER = 7
_V2_HEADER = 8

# The numbers of the inner headers' fields.
_DICTIONARY_N_VALUES = 1
_DICTIONARY_ENCODING = 2
_V1_N_ROWS = 1
_V1_ENCODING = 2
_V1_LEVEL_ENCODING = 3
_V2_N_ROWS = 1
_V2_ENCODING = 4
_V2_LEVEL_BYTES = 5
_V2_REPETITION_BYTES = 6  # repetition levels, which only columns of lists need
_V2_IS_COMPRESSED = 7

# The kinds of page. Data pages come in two versions, which frame their levels differently.
_DATA_PAGE_V1 = 0
_DICTIONARY_PAGE = 2
_DATA_PAGE_V2 = 3

# The encodings. PLAIN_DICTIONARY is what old writers put for PLAIN in a dictionary page, and for
# RLE_DICTIONARY in a data page.
_PLAIN = 0
_PLAIN_DICTIONARY = 2
_RLE = 3
_RLE_DICTIONARY = 8
_CODE_ENCODINGS = (_PLAIN_DICTIONARY, _RLE_DICTIONARY)

_MOST_HEADER_BYTES = 1 << 12
_MOST_PAGE_BYTES = 1 << 27
_MOST_PAGE_ROWS = (1 << 31) - 1
_MOST_CODE_BITS = 32
_LEAST_ROWS_PER_CODE = 16  # with fewer, computing once for each code would save little


class Undecodable(Exception):
    """The column is not one that this module reads, or is damaged."""


def _open_runs(data: bytes | memoryview, width: int) -> Runs:
    """Prepare to read the runs in some bytes, whose values have `width` bits."""
    # The entries are POSITION, END, WIDTH, N_LEFT, IS_PACKED and VALUE.
    cursor = np.array([0, len(data), width, 0, 0, 0], np.int64)
    return Runs(np.frombuffer(data, np.uint8), cursor)


class PageColumn:
    """One column of one row group, which is decoded from front to back.

    `read_at(n_bytes, offset)` returns bytes of the file, and is asked for about `window_bytes` at
    a time. `metadata` is what the file's footer says about this column in this row group.
    """

    def __init__(
        self,
        read_at: Callable[[int, int], bytes],
        window_bytes: int,
        metadata: pq.ColumnChunkMetaData,
        arrow_type: pa.DataType,
        *,
        is_optional: bool,
    ) -> None:
        self._arrow_type = arrow_type
        self._is_optional = is_optional
        self._codec = metadata.compression
        self._dtype = np.dtype(PHYSICAL_TYPES[metadata.physical_type])
        self._n_rows = metadata.num_values

        # Where the column's unread bytes begin and end in the file.
        if 0 < (metadata.dictionary_page_offset or 0) < metadata.data_page_offset:
            self._position = metadata.dictionary_page_offset
        else:
            self._position = metadata.data_page_offset
        self._end = self._position + metadata.total_compressed_size

        # The window is the part of the file that is in memory.
        self._read_at = read_at
        self._window_bytes = window_bytes
        self._window = memoryview(b"")
        self._window_start = 0
        self._decompression_buffer = np.zeros(0, np.uint8)

        # The dictionary has one more entry than in the file: the last, which stands for null.
        self._dictionary: _Values | None = None
        self._arrow_dictionary: pa.Array | None = None  # the same, if codes are to be kept

        # The current data page.
        self._n_unread_rows = 0  # how many of its rows are unread
        self._may_have_nulls = True
        self._level_runs = _open_runs(b"", 0)
        self._code_runs = self._level_runs
        self._plain_values: _Values | None = None  # the unread ones, or None if it has codes

    def take(self, n_rows: int) -> pa.Array:
        """Decode the next rows. If the result has a dictionary, then null is an entry of that."""
        try:
            return self._decode_batch(n_rows)
        except (
            LookupError,  # a header that lacks a field, or ends early
            TypeError,  # a field of the wrong type
            ValueError,  # a malformed header, or too few bytes for a dictionary
            deflate.DeflateError,
            cramjam.DecompressionError,
        ) as error:
            raise Undecodable from error

    def _decode_batch(self, n_rows: int) -> pa.Array:
        """Decode the next rows, which may begin and end in the middle of pages.

        The batch is collected as codes for as long as that is possible and worthwhile. From the
        first page where it is not, it is collected as values.
        """
        codes = np.frombuffer(pa.allocate_buffer(4 * n_rows), np.uint32)
        levels = np.frombuffer(pa.allocate_buffer(4 * n_rows), np.uint32)  # of one page at a time
        values: _Values | None = None
        is_present: Mask | None = None  # goes with the values, and is None while all are present

        n_done = 0
        while n_done < n_rows:
            while not self._n_unread_rows:
                self._read_next_page()
            n_page_rows = min(self._n_unread_rows, n_rows - n_done)
            rows = slice(n_done, n_done + n_page_rows)
            plain_values = self._plain_values

            if plain_values is not None and not self._may_have_nulls:
                n_present = n_page_rows
            else:
                n_present = self._unpack_runs(levels, codes[rows], n_page_rows)

            if values is None and (plain_values is not None or self._arrow_dictionary is None):
                values, is_present = self._switch_to_values(codes, n_done)

            if values is not None:
                targets: slice | Mask = slice(None)  # which of these rows have a value
                if n_present < n_page_rows:
                    if is_present is None:
                        is_present = np.ones(n_rows, np.bool_)
                    is_present[rows] = levels[:n_page_rows]
                    values[rows] = 0
                    targets = is_present[rows]

                if plain_values is None:
                    assert self._dictionary is not None
                    # The codes are known to be in range, and "clip" spares NumPy a copy.
                    self._dictionary.take(codes[rows], out=values[rows], mode="clip")
                elif n_present <= len(plain_values):
                    values[rows][targets] = plain_values[:n_present]
                    self._plain_values = plain_values[n_present:]
                else:
                    raise Undecodable

            self._n_unread_rows -= n_page_rows
            n_done += n_page_rows

        if values is not None:
            return self._to_arrow(values, is_present)
        arrow_codes = pa.Array.from_buffers(pa.uint32(), n_rows, [None, pa.py_buffer(codes)])
        return pa.DictionaryArray.from_arrays(arrow_codes, self._arrow_dictionary, safe=False)

    def _unpack_runs(self, levels: Indices, codes: Indices, n_rows: int) -> int:
        """Unpack the levels and any codes of the page's next rows. Return how many are not null."""
        if self._plain_values is None:
            assert self._dictionary is not None
            null_code = len(self._dictionary) - 1
        else:
            null_code = NO_CODES
        n_present = decode_rows(self._level_runs, self._code_runs, levels, codes, n_rows, null_code)
        if n_present == DAMAGED:
            raise Undecodable
        return n_present

    def _switch_to_values(self, codes: Indices, n_done: int) -> tuple[_Values, Mask | None]:
        """Make room for a batch's values, and look up those of the first `n_done` codes.

        Returns the values and which of them are present, both in the shape of `codes`. The second
        is None if there was nothing to look up.
        """
        n_rows = len(codes)
        values = np.frombuffer(pa.allocate_buffer(n_rows * self._dtype.itemsize), self._dtype)
        if not n_done:
            return values, None

        assert self._dictionary is not None
        null_code = len(self._dictionary) - 1
        values[:n_done] = self._dictionary[codes[:n_done]]
        is_present = np.ones(n_rows, np.bool_)
        is_present[:n_done] = codes[:n_done] < null_code
        return values, is_present

    def _to_arrow(self, values: _Values, is_present: Mask | None) -> pa.Array:
        """Wrap stored values in an array of the column's Arrow type."""
        if self._arrow_type.byte_width < values.itemsize:  # 8 and 16 bits are stored in 32
            values = values.astype(f"i{self._arrow_type.byte_width}")
        bitmap = None
        if is_present is not None:
            bitmap = pa.py_buffer(np.packbits(is_present, bitorder="little"))
        return pa.Array.from_buffers(self._arrow_type, len(values), [bitmap, pa.py_buffer(values)])

    def _read_next_page(self) -> None:
        """Read the next page, which becomes the dictionary or the current data page."""
        header, n_header_bytes = read_struct(self._peek(_MOST_HEADER_BYTES), 0)
        self._position += n_header_bytes
        page_kind = header[_PAGE_KIND]
        size = header[_UNCOMPRESSED_SIZE]
        compressed_size = header[_COMPRESSED_SIZE]
        if not (0 <= size <= _MOST_PAGE_BYTES and 0 <= compressed_size <= _MOST_PAGE_BYTES):
            raise Undecodable

        body = self._peek(compressed_size)
        self._position += compressed_size
        if len(body) != compressed_size:
            raise Undecodable
        # The header has the checksum as a signed integer.
        if _CHECKSUM in header and deflate.crc32(body) != header[_CHECKSUM] % (1 << 32):
            raise Undecodable

        if page_kind == _DATA_PAGE_V1:
            self._open_v1_page(header[_V1_HEADER], body, size)
        elif page_kind == _DATA_PAGE_V2:
            self._open_v2_page(header[_V2_HEADER], body, size)
        elif page_kind == _DICTIONARY_PAGE and self._dictionary is None:
            self._load_dictionary(header[_DICTIONARY_HEADER], body, size)
        else:
            raise Undecodable

    def _load_dictionary(self, header: Struct, body: memoryview, size: int) -> None:
        """Read a dictionary page, and decide whether the column's codes are worth keeping."""
        n_values = header[_DICTIONARY_N_VALUES]
        if header[_DICTIONARY_ENCODING] not in (_PLAIN, _PLAIN_DICTIONARY) or n_values < 0:
            raise Undecodable
        values = np.frombuffer(self._decompress(body, size), self._dtype, n_values)
        self._dictionary = np.concatenate([values, np.zeros(1, self._dtype)])

        repeats_often = n_values * _LEAST_ROWS_PER_CODE <= self._n_rows
        if repeats_often and not pa.types.is_timestamp(self._arrow_type):
            is_present = np.arange(n_values + 1) < n_values
            self._arrow_dictionary = self._to_arrow(self._dictionary, is_present)

    def _open_v1_page(self, header: Struct, body: memoryview, size: int) -> None:
        """Start a data page of version 1, whose levels and values are compressed together.

        Four bytes before the levels give their length.
        """
        if header[_V1_LEVEL_ENCODING] != _RLE and self._is_optional:
            raise Undecodable
        body = self._decompress(body, size)
        levels_end = 4 + int.from_bytes(body[:4], "little") if self._is_optional else 0
        if levels_end > size:
            raise Undecodable
        self._start_data_page(
            header[_V1_N_ROWS], header[_V1_ENCODING], body[4:levels_end], body[levels_end:]
        )

    def _open_v2_page(self, header: Struct, body: memoryview, size: int) -> None:
        """Start a data page of version 2, whose levels are never compressed.

        The header gives their length.
        """
        levels_end = header[_V2_LEVEL_BYTES]
        if header[_V2_REPETITION_BYTES] or not 0 <= levels_end <= min(size, len(body)):
            raise Undecodable
        values = body[levels_end:]
        if header.get(_V2_IS_COMPRESSED, True):
            values = self._decompress(values, size - levels_end)
        self._start_data_page(header[_V2_N_ROWS], header[_V2_ENCODING], body[:levels_end], values)

    def _start_data_page(
        self, n_rows: int, encoding: int, levels: memoryview, values: memoryview
    ) -> None:
        """Make a page the current one, given the uncompressed bytes of its levels and values."""
        if not 0 <= n_rows <= _MOST_PAGE_ROWS:
            raise Undecodable
        self._n_unread_rows = n_rows

        self._level_runs = _open_runs(levels, 1)
        if self._is_optional:
            # Most pages have no nulls. Their levels are one repeated run: the varint 2 * n_rows,
            # and the byte 1. Knowing that saves plain pages a call of the compiled code.
            self._may_have_nulls = not (
                len(levels) > 1
                and read_varint(levels, 0) == (2 * n_rows, len(levels) - 1)
                and levels[-1] == 1
            )
        else:
            # No levels are stored, so put the cursor at the start of an imagined run of ones.
            self._may_have_nulls = False
            self._level_runs.cursor[N_LEFT] = n_rows
            self._level_runs.cursor[VALUE] = 1

        if encoding == _PLAIN:
            n_values = len(values) // self._dtype.itemsize
            self._plain_values = np.frombuffer(values, self._dtype, n_values)
        elif encoding in _CODE_ENCODINGS and self._dictionary is not None:
            # One byte gives the codes' width. A page of nulls alone may lack even that.
            width = values[0] if values else 0
            if width > _MOST_CODE_BITS:
                raise Undecodable
            self._plain_values = None
            self._code_runs = _open_runs(values[1:], width)
        else:
            raise Undecodable

    def _peek(self, n_bytes: int) -> memoryview:
        """Return the column's next bytes, or as many as it has, without moving past them."""
        n_unread = self._end - self._position
        n_bytes = min(n_bytes, n_unread)
        start = self._position - self._window_start
        if start < 0 or start + n_bytes > len(self._window):
            # Even after a page that is larger than a window, the next header comes along.
            n_wanted = max(n_bytes + _MOST_HEADER_BYTES, self._window_bytes)
            if n_unread <= 0 or self._position < 0:
                raise Undecodable
            window = self._read_at(min(n_wanted, n_unread), self._position)
            self._window = memoryview(window).cast("B")
            self._window_start = self._position
            start = 0
        return self._window[start : start + n_bytes]

    def _decompress(self, data: memoryview, size: int) -> memoryview:
        """Decompress bytes that must come to `size`. The next call may overwrite the result."""
        if not size:
            return data[:0]

        if self._codec == "GZIP":
            # Of several gzip members this gives too little, which the check below catches.
            data = memoryview(deflate.gzip_decompress(data, size))
        elif self._codec != "UNCOMPRESSED":
            if len(self._decompression_buffer) < size:
                self._decompression_buffer = np.empty(size, np.uint8)
            output = self._decompression_buffer.data[:size]
            if self._codec == "ZSTD":
                n_written = cramjam.zstd.decompress_into(data, output)
            else:
                n_written = cramjam.snappy.decompress_raw_into(data, output)
            data = output[:n_written]

        if len(data) != size:
            raise Undecodable
        return data

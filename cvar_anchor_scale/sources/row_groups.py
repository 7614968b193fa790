"""Reads one Parquet row group in batches, so that several threads can decode it together.

A column can only be decoded from front to back, but different columns can be decoded at the same
time. So each column that `pages` can read gets a decoder with a lock, and the others share one
that uses PyArrow. A thread that wants a batch visits every decoder, the idle ones first.

`parquet` reads large row groups in this way.
"""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, TypeAlias

import pyarrow as pa

from cvar_anchor_scale.sources import pages

if TYPE_CHECKING:
    import pyarrow.parquet as pq

_Columns: TypeAlias = dict[str, pa.Array]
"""Some of one batch's columns, by name."""


def _is_stored_as_is(arrow_type: pa.DataType, physical_type: str) -> bool:
    """Whether Arrow's values are the numbers that Parquet stores, with no conversion between."""
    if pa.types.is_integer(arrow_type):
        dtype = f"<i{max(arrow_type.byte_width, 4)}"  # Parquet has no narrower integers
    elif pa.types.is_floating(arrow_type):
        dtype = f"<f{arrow_type.byte_width}"
    elif pa.types.is_timestamp(arrow_type) or pa.types.is_date32(arrow_type):
        dtype = f"<i{arrow_type.byte_width}"
    else:
        return False
    return pages.PHYSICAL_TYPES.get(physical_type) == dtype


def _is_page_decodable(
    field: pa.Field, declared: pq.ColumnSchema, stored: pq.ColumnChunkMetaData, n_rows: int
) -> bool:
    """Whether `pages` can read a column.

    `declared` is the column in the file's schema, and `stored` is its part in this row group.
    """
    return (
        _is_stored_as_is(field.type, stored.physical_type)
        and stored.physical_type == declared.physical_type
        and stored.num_values == n_rows
        and not stored.file_path  # which would put the values in another file
        and declared.max_definition_level <= 1
        and stored.compression in pages.CODECS
        and pages.ENCODINGS.issuperset(stored.encodings)
    )


def _choose_batch_sizes(n_rows: int, usual_size: int) -> list[int]:
    """Divide rows into batches of about the usual size, so evenly that none is tiny.

    With a usual size of 100, 310 rows become 104, 104 and 102.
    """
    if not n_rows:
        return []
    n_batches = max(round(n_rows / usual_size), 1)
    size = -(-n_rows // n_batches)  # rounds up
    return [min(size, n_rows - start) for start in range(0, n_rows, size)]


def _decode_with_pages(
    name: str,
    column: pages.PageColumn,
    batch_sizes: list[int],
    decode_with_arrow: Callable[[list[str], int], Iterator[_Columns]],
) -> Iterator[_Columns]:
    """Yield one column's batches. PyArrow takes over at the first that `pages` cannot read."""
    for index, n_rows in enumerate(batch_sizes):
        try:
            array = column.take(n_rows)
        except pages.Undecodable:
            yield from decode_with_arrow([name], index)
            return
        yield {name: array}


def _decode_with_arrow(
    open_reader: Callable[[], pq.ParquetFile],
    group_index: int,
    batch_sizes: list[int],
    names: list[str],
    first_batch: int,
) -> Iterator[_Columns]:
    """Yield some columns' batches from the index `first_batch` on, in exactly the given sizes.

    PyArrow cannot begin within a row group, so earlier batches are decoded and dropped. It may
    also give fewer rows at a time than it is asked for, so its batches are joined and cut again.
    """
    arrow_batches = open_reader().iter_batches(
        batch_sizes[0], [group_index], names, use_threads=False
    )
    promised_rows = f"the {sum(batch_sizes):,} that the footer promises"
    pending: list[pa.RecordBatch] = []
    for index, n_rows in enumerate(batch_sizes):
        while sum(map(len, pending)) < n_rows:
            arrow_batch = next(arrow_batches, None)
            if arrow_batch is None:
                raise OSError(f"a row group has fewer rows than {promised_rows}")
            pending.append(arrow_batch)
        joined = pending[0] if len(pending) == 1 else pa.concat_batches(pending)
        pending = [joined.slice(n_rows)] if len(joined) > n_rows else []

        is_last = index + 1 == len(batch_sizes)
        if is_last and (pending or any(map(len, arrow_batches))):
            raise OSError(f"a row group has more rows than {promised_rows}")
        if index >= first_batch:
            yield {name: joined.column(name).slice(0, n_rows) for name in names}


class _Decoder:
    """The batches of some columns, which are decoded in order by whichever thread first asks.

    A thread that asks for batch 3 also decodes batch 2 if nobody has, and leaves it to be taken.
    """

    def __init__(self, batches: Iterator[_Columns]) -> None:
        self.lock = threading.Lock()
        self._batches = batches
        self._n_decoded = 0
        self._ready: dict[int, _Columns] = {}  # decoded and not yet taken, by index
        self._failure: BaseException | None = None

    def decode_first(self, n_batches: int) -> None:
        """Make sure that the first so many batches have been decoded."""
        with self.lock:
            if self._failure:
                raise self._failure
            try:
                while self._n_decoded < n_batches:
                    self._ready[self._n_decoded] = next(self._batches)
                    self._n_decoded += 1
            except BaseException as error:
                # A generator raises only once, but every thread that needs a later batch must
                # hear of it.
                self._failure = error
                raise

    def take(self, index: int) -> _Columns:
        """Return one batch's columns, and forget them."""
        self.decode_first(index + 1)
        return self._ready.pop(index)


class RowGroup:
    """The needed columns of one row group, as batches that any thread can ask for.

    `stream` is the open file, of which `window_bytes` are read at a time for each column.
    `open_reader()` opens it in PyArrow, for the columns that `pages` cannot read. `metadata` is the
    file's footer, and `schema` lists the needed columns.

    The attribute `batch_sizes` gives the number of rows in each batch, which is about `usual_size`.
    """

    def __init__(
        self,
        stream: pa.NativeFile,
        window_bytes: int,
        open_reader: Callable[[], pq.ParquetFile],
        metadata: pq.FileMetaData,
        schema: pa.Schema,
        group_index: int,
        usual_size: int,
    ) -> None:
        group = metadata.row_group(group_index)
        self.batch_sizes = _choose_batch_sizes(group.num_rows, usual_size)
        self._schema = schema
        self._decoders: list[_Decoder] = []

        decode_with_arrow = functools.partial(
            _decode_with_arrow, open_reader, group_index, self.batch_sizes
        )
        # A column inside a struct or a list has a path such as "a.b", which differs from its name.
        flat_indices = {
            column.path: index
            for index, column in enumerate(metadata.schema)
            if column.name == column.path
        }
        left_to_arrow = []
        for field in schema:
            if field.name not in flat_indices:
                left_to_arrow.append(field.name)
                continue
            declared = metadata.schema.column(flat_indices[field.name])
            stored = group.column(flat_indices[field.name])
            if not _is_page_decodable(field, declared, stored, group.num_rows):
                left_to_arrow.append(field.name)
                continue

            is_optional = bool(declared.max_definition_level)
            column = pages.PageColumn(
                stream.read_at, window_bytes, stored, field.type, is_optional=is_optional
            )
            batches = _decode_with_pages(field.name, column, self.batch_sizes, decode_with_arrow)
            self._decoders.append(_Decoder(batches))

        if left_to_arrow:
            self._decoders.append(_Decoder(decode_with_arrow(left_to_arrow, 0)))

    def take_batch(self, index: int) -> pa.RecordBatch:
        """Return one of the batches. Each can be asked for only once."""
        columns: _Columns = {}
        unvisited = list(self._decoders)
        while unvisited:
            # A column that another thread is decoding is left for later, unless all are.
            idle = (decoder for decoder in unvisited if not decoder.lock.locked())
            chosen = next(idle, unvisited[0])
            unvisited.remove(chosen)
            columns |= chosen.take(index)

        # A column that kept its codes has a dictionary type, unlike the schema's field.
        fields = [field.with_type(columns[field.name].type) for field in self._schema]
        arrays = [columns[field.name] for field in fields]
        return pa.RecordBatch.from_arrays(arrays, schema=pa.schema(fields))

    def finish(self) -> None:
        """Decode what other threads have yet to ask for, so that the file can be closed."""
        for decoder in self._decoders:
            decoder.decode_first(len(self.batch_sizes))

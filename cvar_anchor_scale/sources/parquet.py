"""Plans a Parquet file from its footer, and cuts it into chunks of consecutive row groups.

The *footer*, at the end of the file, holds the schema and says where each row group is. `discovery`
calls this module for every Parquet file. Large row groups are then decoded by `row_groups`, on
several threads, and small ones by PyArrow.
"""

from __future__ import annotations

import functools
import weakref
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from cvar_anchor_scale.errors import DataError, warn
from cvar_anchor_scale.sources.chunk import (
    BatchLoader,
    FileVersion,
    choose_batch_size,
    convert_batch,
)
from cvar_anchor_scale.sources.columns import Constants, Converter
from cvar_anchor_scale.spec.plan import ReadPlanner
from cvar_anchor_scale.storage.local import LocalFile

if TYPE_CHECKING:
    from cvar_anchor_scale.sources.row_groups import RowGroup

CHUNK_ROWS = 4_000_000
"""A chunk ends with the row group that brings it to this many rows."""

# In smaller row groups, or in the small batches of wide tables, PyArrow's decoder is faster.
_LEAST_GROUP_ROWS = 30_000
_LOCAL_WINDOW_BYTES = 1 << 18
_REMOTE_WINDOW_BYTES = 1 << 23
_LEAST_PLAIN_TEXT_BYTES = 4  # a string that is not a code is stored with four bytes of length
_MOST_REASON_LENGTH = 200
_STATISTICS_KEY = b"cvar_anchor_scale"  # in the footer of the files that hold statistics


def _damage_error(file_version: FileVersion, reason: str) -> DataError:
    """Return the error for a file that cannot be decoded, with the reason on one line."""
    reason = " ".join(reason.split())[:_MOST_REASON_LENGTH]
    return DataError(
        f"{file_version.file.name} is a damaged or truncated Parquet file ({reason}). "
        "Copy or export it again."
    )


@contextmanager
def _report_damage(file_version: FileVersion) -> Iterator[None]:
    """Turn a decoder's errors into one that names the file."""
    try:
        yield
    except MemoryError:  # PyArrow's is an ArrowException too, but is not the file's fault
        raise
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise _damage_error(file_version, str(error)) from error


@functools.lru_cache(maxsize=16)
def _read_footer_once(file_version: FileVersion, _cache_key: object) -> pq.FileMetaData:
    with file_version.open() as stream, _report_damage(file_version):
        return pq.read_metadata(stream)


def _read_footer(file_version: FileVersion) -> pq.FileMetaData:
    """Return a file's footer, from memory if it was read lately."""
    # A file without a stamp could change unnoticed, so it gets a key that equals no earlier one.
    return _read_footer_once(file_version, file_version.version or object())


def _choose_window_bytes(file_version: FileVersion) -> int:
    """Return how many bytes of a column to read at a time.

    Reading in windows keeps memory flat, however large a row group is.
    """
    is_local = isinstance(file_version.file, LocalFile)
    return _LOCAL_WINDOW_BYTES if is_local else _REMOTE_WINDOW_BYTES


def _open_reader(
    file_version: FileVersion, stream: pa.NativeFile, coded_columns: Sequence[str] = ()
) -> pq.ParquetFile:
    """Open PyArrow's reader, which gives the `coded_columns` as dictionary arrays."""
    return pq.ParquetFile(
        stream,
        metadata=_read_footer(file_version),
        buffer_size=_choose_window_bytes(file_version),
        read_dictionary=list(coded_columns) or None,
        pre_buffer=False,
        coerce_int96_timestamp_unit="us",
        page_checksum_verification=True,
    )


def _read_batches(
    file_version: FileVersion, group_indices: Sequence[int], columns: list[str]
) -> Generator[pa.RecordBatch]:
    """Decode some columns of some row groups with PyArrow, and check the number of rows."""
    with file_version.open() as stream, _report_damage(file_version):
        reader = _open_reader(file_version, stream)
        batch_size = choose_batch_size(len(columns))
        columns = columns or reader.schema_arrow.names[:1]  # with none, rows must still be counted

        n_rows = 0
        for batch in reader.iter_batches(batch_size, group_indices, columns, use_threads=False):
            n_rows += len(batch)
            yield batch

        n_promised = sum(reader.metadata.row_group(index).num_rows for index in group_indices)
        if n_rows != n_promised:
            reason = f"found {n_rows:,} rows where the footer promises {n_promised:,}"
            raise _damage_error(file_version, reason)


def _find_coded_text(group: pq.RowGroupMetaData, schema: pa.Schema) -> list[str]:
    """Return the columns of text that take so few bytes a row that they must be stored as codes."""
    text_names = {field.name for field in schema if field.type in (pa.string(), pa.large_string())}
    if not text_names:
        return []
    least_plain_size = _LEAST_PLAIN_TEXT_BYTES * group.num_rows
    return [
        column.path_in_schema
        for column in map(group.column, range(group.num_columns))
        if column.path_in_schema in text_names and column.total_uncompressed_size < least_plain_size
    ]


@dataclass(frozen=True)
class ParquetChunk:
    """Consecutive row groups of one file.

    `schema` lists the needed columns under the source's names, and `stored_schema` under the
    file's. They differ where a Delta Lake or Iceberg table has its own names for them. `first_row`
    is the index of the chunk's first row in the file.
    """

    file_version: FileVersion
    converter: Converter
    schema: pa.Schema
    stored_schema: pa.Schema
    group_indices: range
    first_row: int
    n_rows: int

    @property
    def name(self) -> str:
        """The file's name."""
        return self.file_version.file.name

    def batch_loaders(self) -> Generator[BatchLoader]:
        """Yield a loader for each batch of the needed columns."""
        n_columns = len(self.converter.columns)
        mean_group_rows = self.n_rows // len(self.group_indices)
        if n_columns and min(mean_group_rows, choose_batch_size(n_columns)) >= _LEAST_GROUP_ROWS:
            yield from self._decode_in_loaders()
        else:
            yield from self._decode_before_loaders()

    def _decode_before_loaders(self) -> Generator[BatchLoader]:
        """Decode each batch here, with PyArrow, and yield a loader that only converts it."""
        first_row = self.first_row
        batches = _read_batches(self.file_version, self.group_indices, self.stored_schema.names)
        with closing(batches):
            for batch in batches:
                yield functools.partial(self._convert, batch, first_row)
                first_row += len(batch)

    def _decode_in_loaders(self) -> Generator[BatchLoader]:
        """Yield loaders that do their own decoding, so that threads can share a row group."""
        # Only large row groups need the page decoder and its compression libraries.
        from cvar_anchor_scale.sources.row_groups import RowGroup

        file_version = self.file_version
        first_row = self.first_row
        with file_version.open() as stream, _report_damage(file_version):
            footer = _read_footer(file_version)
            # A row group drops out of this set, and out of memory, with the last of its loaders.
            unfinished = weakref.WeakSet[RowGroup]()
            for group_index in self.group_indices:
                coded_text = _find_coded_text(footer.row_group(group_index), self.stored_schema)
                group = RowGroup(
                    stream=stream,
                    window_bytes=_choose_window_bytes(file_version),
                    open_reader=functools.partial(_open_reader, file_version, stream, coded_text),
                    metadata=footer,
                    schema=self.stored_schema,
                    group_index=group_index,
                    usual_size=choose_batch_size(len(self.schema)),
                )
                unfinished.add(group)
                for batch_index, n_rows in enumerate(group.batch_sizes):
                    yield functools.partial(self._load_batch, group, batch_index, first_row)
                    first_row += n_rows

            # Loaders may still run after the file is closed.
            for group in list(unfinished):
                group.finish()

    def _load_batch(self, group: RowGroup, batch_index: int, first_row: int) -> pa.RecordBatch:
        """Decode and convert one batch of a row group."""
        try:
            with _report_damage(self.file_version):
                batch = group.take_batch(batch_index)
        except DataError:
            self.file_version.check_unchanged()  # a file that is being rewritten looks damaged
            raise
        return self._convert(batch, first_row)

    def _convert(self, batch: pa.RecordBatch, first_row: int) -> pa.RecordBatch:
        """Turn a batch as the file stores it into the read plan's inputs."""
        view = self.file_version.view
        if view:
            if len(self.stored_schema):
                batch = batch.select(self.stored_schema.names).rename_columns(self.schema.names)
                batch = view.conform_inner_fields(batch)
            batch = view.drop_deleted_rows(batch, first_row)
        return convert_batch(self.name, self.converter, batch, first_row)


def _find_instants(footer: pq.FileMetaData, stored_names: Mapping[str, str]) -> frozenset[str]:
    """Return the columns of timestamps that are in UTC although their type does not say so.

    Spark, Hive and Impala write instants in the old type INT96, which has no room for a zone.
    """
    int96_names = {column.path for column in footer.schema if column.physical_type == "INT96"}
    return frozenset(name for name, stored in stored_names.items() if stored in int96_names)


def _settle_text_columns(
    converter: Converter,
    file_version: FileVersion,
    n_groups: int,
    stored_names: Mapping[str, str],
) -> Converter:
    """Read as much of the file as it takes to know what its columns of strings hold."""
    names = sorted({plan_input.column for plan_input in converter.readers})
    names = [name for name in names if name not in converter.constants]
    if not names:
        return converter

    batches = _read_batches(file_version, range(n_groups), [stored_names[name] for name in names])
    with closing(batches):
        if file_version.view:
            return converter.settle(batch.rename_columns(names) for batch in batches)
        return converter.settle(batches)


class _ColumnPlan(NamedTuple):
    """How a file's columns are read. `ParquetChunk` explains the two schemas."""

    converter: Converter
    schema: pa.Schema
    stored_schema: pa.Schema


def _plan_columns(
    file_version: FileVersion, footer: pq.FileMetaData, planner: ReadPlanner
) -> _ColumnPlan:
    """Resolve the spec against a file's columns, with those that its table or its folders add."""
    with _report_damage(file_version):
        # The reader is handed the footer, so for the schema it needs no bytes of the file.
        stored_schema = _open_reader(file_version, pa.BufferReader(b"")).schema_arrow

    view = file_version.view
    constants: Constants
    if view:
        if view.lacks_needed_ids(stored_schema):
            raise DataError(
                f"{file_version.file.name} has no Parquet field IDs, by which the table "
                f"{view.table} finds its columns. Write the file again through the table."
            )
        stored_names = view.find_stored_names(stored_schema)
        schema = pa.schema(
            [stored_schema.field(stored).with_name(name) for name, stored in stored_names.items()]
        )
        schema = view.conform_schema(schema)
        constants = view.make_constants(stored_names)
    else:
        stored_names = {name: name for name in stored_schema.names}
        schema = stored_schema
        constants = file_version.find_hive_columns(schema.names)

    converter = Converter.for_schema(file_version.file.name, schema, planner, constants)
    needed = converter.columns
    converter = replace(converter, instants=_find_instants(footer, stored_names))
    converter = _settle_text_columns(converter, file_version, footer.num_row_groups, stored_names)

    return _ColumnPlan(
        converter=converter,
        schema=pa.schema([schema.field(name) for name in needed]),
        stored_schema=pa.schema([stored_schema.field(stored_names[name]) for name in needed]),
    )


def _count_group_rows(file_version: FileVersion, footer: pq.FileMetaData) -> list[int]:
    """Return each row group's number of rows, and refuse a footer by which rows would be lost."""
    groups = [footer.row_group(index) for index in range(footer.num_row_groups)]
    for group in groups:
        if not group.num_rows and group.num_columns and group.column(0).num_values:
            reason = "its footer says that a row group with values has no rows"
            raise _damage_error(file_version, reason)

    group_rows = [group.num_rows for group in groups]
    n_rows = sum(group_rows)
    counts = f"{footer.num_rows:,} rows, and its row groups {n_rows:,}"
    if n_rows < footer.num_rows:
        raise _damage_error(file_version, f"its footer promises {counts}")
    if n_rows > footer.num_rows:
        warn(f"The footer of {file_version.file.name} promises {counts}. All of those are read.")
    return group_rows


def plan_parquet_chunks(file_version: FileVersion, planner: ReadPlanner) -> list[ParquetChunk]:
    """Plan one file from its own footer, and return its chunks. A file without rows has none."""
    footer = _read_footer(file_version)
    group_rows = _count_group_rows(file_version, footer)
    if not sum(group_rows):
        return []
    if _STATISTICS_KEY in (footer.metadata or {}):
        raise DataError(
            f"{file_version.file.name} holds statistics, not rows. "
            "Keep outputs out of the source's folder."
        )
    column_plan = _plan_columns(file_version, footer, planner)

    chunks = []
    first_group = 0
    first_row = 0
    n_rows = 0
    for group_index, n_group_rows in enumerate(group_rows):
        n_rows += n_group_rows
        is_last = group_index + 1 == len(group_rows)
        if n_rows >= CHUNK_ROWS or (n_rows and is_last):
            chunk = ParquetChunk(
                file_version=file_version,
                converter=column_plan.converter,
                schema=column_plan.schema,
                stored_schema=column_plan.stored_schema,
                group_indices=range(first_group, group_index + 1),
                first_row=first_row,
                n_rows=n_rows,
            )
            chunks.append(chunk)
            first_group = group_index + 1
            first_row += n_rows
            n_rows = 0
    return chunks

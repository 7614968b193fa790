"""Parquet files, cut into runs of row groups."""

from __future__ import annotations

import functools
import weakref
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import pyarrow as pa
import pyarrow.parquet as pq

from cvar_anchor_scale.errors import DataError, warn
from cvar_anchor_scale.sources.chunk import BatchLoader, FileVersion, batch_rows, convert_batch
from cvar_anchor_scale.sources.columns import Converter
from cvar_anchor_scale.spec.plan import ReadPlanner
from cvar_anchor_scale.storage.local import LocalFile

if TYPE_CHECKING:
    from cvar_anchor_scale.sources.row_groups import RowGroup

CHUNK_ROWS = 4_000_000
_LEAST_GROUP_ROWS = 30_000  # in smaller row groups, or the small batches of wide tables, PyArrow's decoder is faster


@contextmanager
def _decoding(snapshot: FileVersion) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise DataError(
            f"{snapshot.file.name} is a damaged or truncated Parquet file ({' '.join(str(error).split())[:200]}). "
            "Copy or export it again."
        ) from error


@functools.lru_cache(maxsize=16)
def _footer(snapshot: FileVersion, _fresh: object) -> Any:
    with snapshot.open() as stream, _decoding(snapshot):
        return pq.read_metadata(stream)


def _metadata(snapshot: FileVersion) -> Any:
    return _footer(snapshot, snapshot.version or object())


def _window(snapshot: FileVersion) -> int:
    """How many bytes of a column to read at a time, which keeps memory flat however large a row group is."""
    return 1 << 18 if isinstance(snapshot.file, LocalFile) else 1 << 23


def _reader(snapshot: FileVersion, stream: Any, coded: Sequence[str] = ()) -> Any:
    return pq.ParquetFile(
        stream,
        metadata=_metadata(snapshot),
        buffer_size=_window(snapshot),
        read_dictionary=list(coded) or None,
        pre_buffer=False,
        coerce_int96_timestamp_unit="us",
        page_checksum_verification=True,
    )


def _batches(snapshot: FileVersion, groups: Sequence[int], columns: list[str]) -> Generator[Any]:
    with snapshot.open() as stream, _decoding(snapshot):
        reader, rows = _reader(snapshot, stream), 0
        wanted = columns or reader.schema_arrow.names[:1]
        for batch in reader.iter_batches(
            batch_rows(len(columns)), groups, wanted, use_threads=False
        ):
            rows += len(batch)
            yield batch
        if rows != (promised := sum(reader.metadata.row_group(group).num_rows for group in groups)):
            raise OSError(f"found {rows:,} rows where the footer promises {promised:,}")


def _repeating_text(group: Any, schema: Any) -> list[str]:
    """The columns of text that take so few bytes a row that they must be stored as codes."""
    texts = {field.name for field in schema if field.type in (pa.string(), pa.large_string())}
    chunks = (group.column(i) for i in range(group.num_columns if texts else 0))
    return [
        own.path_in_schema
        for own in chunks
        if own.path_in_schema in texts and own.total_uncompressed_size < 4 * group.num_rows
    ]


@dataclass(frozen=True)
class ParquetChunk:
    """Consecutive row groups of one file."""

    snapshot: FileVersion
    converter: Converter
    schema: Any
    groups: range
    first_row: int
    rows: int
    stored: Any  # `schema` under the file's own names, which a table may have changed

    def _converted(self, batch: Any, row: int) -> Any:
        if view := self.snapshot.view:
            batch = view.live(
                batch.select(self.stored.names).rename_columns(self.schema.names)
                if len(self.stored)
                else batch,
                row,
            )
        return convert_batch(self.name, self.converter, batch, row)

    @property
    def name(self) -> str:
        """The file's name."""
        return self.snapshot.file.name

    def batch_loaders(self) -> Generator[BatchLoader]:
        """Decode the needed columns, a batch at a time."""
        columns = len(self.converter.columns)
        if columns and min(self.rows // len(self.groups), batch_rows(columns)) >= _LEAST_GROUP_ROWS:
            yield from self._shared_pieces()
            return
        row = self.first_row
        with closing(_batches(self.snapshot, self.groups, self.stored.names)) as batches:
            for batch in batches:
                yield functools.partial(self._converted, batch, row)
                row += len(batch)

    def _shared_pieces(self) -> Generator[BatchLoader]:
        """Pieces that do their own decoding."""
        from cvar_anchor_scale.sources.row_groups import RowGroup

        snapshot, row, size = self.snapshot, self.first_row, batch_rows(len(self.schema))
        with snapshot.open() as stream, _decoding(snapshot):
            metadata, unfinished = _metadata(snapshot), weakref.WeakSet[RowGroup]()
            for number in self.groups:
                coded = _repeating_text(metadata.row_group(number), self.stored)
                reader = functools.partial(_reader, snapshot, stream, coded)
                unfinished.add(
                    group := RowGroup(
                        stream, _window(snapshot), reader, metadata, self.stored, number, size
                    )
                )
                for index, rows in enumerate(group.sizes):
                    yield functools.partial(self._piece, group, index, row)
                    row += rows
            for group in list(unfinished):
                group.finish()

    def _piece(self, group: RowGroup, index: int, row: int) -> Any:
        try:
            with _decoding(self.snapshot):
                batch = group.batch(index)
        except DataError:
            self.snapshot.check_unchanged()
            raise
        return self._converted(batch, row)


def _inner_names(kind: Any) -> list[Any]:
    """The names of the fields inside a type, which a table may have changed without rewriting its files."""
    fields = (kind.field(i) for i in range(kind.num_fields))
    return [(own.name * pa.types.is_struct(kind), _inner_names(own.type)) for own in fields]


def _reading(
    snapshot: FileVersion, metadata: Any, planner: ReadPlanner
) -> tuple[Converter, Any, Any]:
    """How a file's columns are read, and the needed ones under the source's names and under the file's own."""
    with _decoding(snapshot):
        stored = _reader(snapshot, pa.BufferReader(b"")).schema_arrow
    view, schema = snapshot.view, stored
    names = view.names_in(stored) if view else {name: name for name in stored.names}
    if view:
        schema = pa.schema([stored.field(own).with_name(name) for name, own in names.items()])
    constants = view.constants(names) if view else snapshot.hive_columns(schema.names)
    converter = Converter.for_schema(snapshot.file.name, schema, planner, constants)
    for own in view.columns if view else ():
        if own.name in converter.columns and _inner_names(own.type) != _inner_names(
            schema.field(own.name).type
        ):
            raise DataError(
                f"The fields inside the column {own.name!r} are named otherwise in {snapshot.file.name} than in its "
                "table. Rewrite the table."
            )
    # Spark, Hive and Impala write instants as INT96, which has no place to say so.
    legacy = {own.path for own in metadata.schema if own.physical_type == "INT96"}
    converter = replace(
        converter, instants=frozenset(name for name, own in names.items() if own in legacy)
    )
    if texts := sorted({needed.column for needed in converter.readers} - set(constants)):
        with closing(
            _batches(snapshot, range(metadata.num_row_groups), [names[own] for own in texts])
        ) as batches:
            converter = converter.settle(
                batch.rename_columns(texts) if view else batch for batch in batches
            )
    needed = converter.columns
    return (
        converter,
        pa.schema(map(schema.field, needed)),
        pa.schema(stored.field(names[own]) for own in needed),
    )


def parquet_chunks(snapshot: FileVersion, planner: ReadPlanner) -> list[ParquetChunk]:
    """Plan one file from its own footer."""
    metadata = _metadata(snapshot)
    groups = [metadata.row_group(group) for group in range(metadata.num_row_groups)]
    if any(not own.num_rows and own.num_columns and own.column(0).num_values for own in groups):
        with _decoding(snapshot):
            raise OSError("its footer says that a row group with values has no rows")
    if (total := sum(own.num_rows for own in groups)) != metadata.num_rows:
        counts = f"{metadata.num_rows:,} rows, and its row groups {total:,}"
        if total < metadata.num_rows:
            with _decoding(snapshot):
                raise OSError(f"its footer promises {counts}")
        warn(f"The footer of {snapshot.file.name} promises {counts}. All of those are read.")
    if not total:
        return []
    if b"cvar_anchor_scale" in (metadata.metadata or {}):
        raise DataError(
            f"{snapshot.file.name} holds statistics, not rows. Keep outputs out of the source's folder."
        )
    converter, schema, stored = _reading(snapshot, metadata, planner)
    chunks, start, first_row, rows = [], 0, 0, 0
    for group in range(metadata.num_row_groups):
        rows += metadata.row_group(group).num_rows
        if rows >= CHUNK_ROWS or (rows and group + 1 == metadata.num_row_groups):
            chunks.append(
                ParquetChunk(
                    snapshot, converter, schema, range(start, group + 1), first_row, rows, stored
                )
            )
            start, first_row, rows = group + 1, first_row + rows, 0
    return chunks

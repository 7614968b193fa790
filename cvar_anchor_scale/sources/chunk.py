"""The chunk, which is the unit of work that every source is cut into, and what chunks share.

`parquet`, `frames` and the package `text` each have a class that fits the protocol `Chunk`. Whoever
runs a pass sees only the protocol. A chunk of a file holds a `FileVersion`, by which it notices if
the file changes during the scan.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Protocol, TypeAlias
from urllib.parse import unquote

import pyarrow as pa

from cvar_anchor_scale.errors import DataError, RetryLaterError, UnreadableValueError
from cvar_anchor_scale.sources.columns import Converter
from cvar_anchor_scale.sources.table_view import TableView
from cvar_anchor_scale.sources.text.fields import FieldError
from cvar_anchor_scale.spec.readings import Readings
from cvar_anchor_scale.spec.resolve import fold_name
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.storage.files import File, translate_read_errors

BatchLoader: TypeAlias = Callable[[], pa.RecordBatch]
"""A function that returns one batch, with the read plan's inputs as its columns.

A chunk makes its loaders in order, but they can then be run on any thread.
"""

_MOST_BATCH_VALUES = 1 << 22  # 32 MB of doubles
_LEAST_BATCH_EXPONENT = 10
_MOST_BATCH_EXPONENT = 17
_HIVE_NULLS = ("__HIVE_DEFAULT_PARTITION__", "NULL", "")


class Chunk(Protocol):
    """Rows that are read from front to back. Chunks of files can be pickled."""

    @property
    def name(self) -> str:
        """The source's name, for messages."""

    @property
    def n_rows(self) -> int | None:
        """How many rows to expect, for the progress bar, or None if that is unknown."""

    @property
    def converter(self) -> Converter:
        """What turns the source's columns into inputs. It holds the read plan."""

    @property
    def schema(self) -> pa.Schema:
        """The types of the columns as the source has them, before they are converted."""

    def batch_loaders(self) -> Generator[BatchLoader]:
        """Cut the chunk into batches, and yield a loader for each."""


def collect_readings(
    chunks: Iterable[Chunk], spec: Spec, *, only_if_needed: bool = False
) -> Readings:
    """Return every way in which any of the chunks reads a column of text."""
    return frozenset(
        reading
        for chunk in chunks
        for reading in chunk.converter.list_readings(spec, only_if_needed=only_if_needed)
    )


def choose_batch_size(n_columns: int) -> int:
    """Return how many rows a batch should have, from 3,072 to 393,216.

    That is enough for threads to seldom meet at the GIL, and otherwise at most 32 MB of numbers.
    It is three times a power of two. At a power of two itself, PyArrow's Parquet reader outgrows
    each buffer and copies it.
    """
    most_rows = _MOST_BATCH_VALUES // max(n_columns, 1)
    exponent = (most_rows // 3).bit_length() - 1  # the largest with 3 * 2**exponent <= most_rows
    exponent = min(max(exponent, _LEAST_BATCH_EXPONENT), _MOST_BATCH_EXPONENT)
    return 3 << exponent


def convert_batch(
    source_name: str, converter: Converter, batch: pa.RecordBatch, first_row: int
) -> pa.RecordBatch:
    """Convert a batch of Parquet or of a frame, and report a bad value by its row.

    `first_row` is the index of the batch's first row in the source. Text files report lines
    instead, and do not come here.
    """
    try:
        return converter.convert(batch)
    except FieldError as error:
        row_number = first_row + error.row + 1
        location = f"{source_name}, row {row_number:,}, column {error.column!r}"
        raise UnreadableValueError(f"{location}: {error.problem}", error.column) from None


def parse_hive_folders(file: File) -> dict[str, str | None]:
    """Return the values in the key=value folders above a file, as Hive and Spark write them.

    The path trips/year=2019/zone=NULL/0.parquet gives {"year": "2019", "zone": None}.
    """
    folders = file.path.replace("\\", "/").split("/")[:-1]
    values: dict[str, str | None] = {}
    for folder in folders:
        if "=" in folder:
            key, value = folder.split("=", 1)
            values[unquote(key)] = None if value in _HIVE_NULLS else unquote(value)
    return values


@dataclass(frozen=True)
class FileVersion:
    """A file as it was when the scan began.

    Attributes:
        file: Where the file is.
        size: Its number of bytes.
        version: A stamp that changes when the file does, or None if its storage has none.
        is_from_listing: Whether only a folder or a glob brought it in, and the user did not name
            the file itself.
        view: How it shows in its Delta Lake or Iceberg table, if it belongs to one.
    """

    file: File
    size: int
    version: str | None
    is_from_listing: bool = field(default=False, compare=False)
    view: TableView | None = None

    @classmethod
    def look_up(
        cls, file: File, *, is_from_listing: bool = False, view: TableView | None = None
    ) -> FileVersion:
        """Ask the file's storage for its present size and stamp."""
        with translate_read_errors(file):
            size, version = file.read_stamp()
        return cls(
            file=file, size=size, version=version, is_from_listing=is_from_listing, view=view
        )

    @contextmanager
    def open(self) -> Iterator[pa.NativeFile]:
        """Open the file, and check afterwards that it is unchanged.

        If it has changed, then that is the error, whatever else the change broke.
        """
        try:
            with translate_read_errors(self.file), self.file.open(self.size) as stream:
                yield stream
        except DataError:
            self.check_unchanged()
            raise
        self.check_unchanged()

    def check_unchanged(self) -> None:
        """Refuse to go on with a file that is being written, or that has gone."""
        try:
            is_unchanged = FileVersion.look_up(self.file, view=self.view) == self
        except DataError:
            is_unchanged = False
        if not is_unchanged:
            raise RetryLaterError(
                f"{self.file.name} changed while it was being read. Run again when it is complete."
            )

    def find_hive_columns(self, file_columns: list[str]) -> Mapping[str, str | None]:
        """Return the columns that key=value folders add to the file's own, with their values.

        A column in the file wins over a folder of the same name.
        """
        if self.view:  # then the table says what the columns are
            return {}
        taken_names = {fold_name(name) for name in file_columns}
        folder_values = parse_hive_folders(self.file)
        return {
            key: value for key, value in folder_values.items() if fold_name(key) not in taken_names
        }

"""The unit of work that every source is cut into."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeAlias
from urllib.parse import unquote

from cvar_anchor_scale.errors import DataError, RetryLaterError
from cvar_anchor_scale.sources.columns import Converter
from cvar_anchor_scale.sources.table_view import TableView
from cvar_anchor_scale.sources.text.fields import FieldError
from cvar_anchor_scale.spec.resolve import fold_name
from cvar_anchor_scale.storage.files import File, reading

BatchLoader: TypeAlias = Callable[[], Any]
"""Gives one batch of a plan's inputs. Pieces are cut in order, but can then be run on any thread."""


class Chunk(Protocol):
    """Rows that are read front to back. Chunks of files can be pickled."""

    @property
    def name(self) -> str:
        """The source's name, for messages."""

    @property
    def rows(self) -> int | None:
        """How many rows to expect, for the progress bar."""

    @property
    def converter(self) -> Converter:
        """How the columns are read, with the plan."""

    @property
    def schema(self) -> Any:
        """The source's own column types."""

    def batch_loaders(self) -> Generator[BatchLoader]:
        """Cut the chunk into batches."""


def batch_rows(columns: int) -> int:
    """Rows in a batch: enough that threads seldom meet at the GIL, and at most 32 MB of numbers.

    It is three times a power of two. At a power of two, PyArrow's Parquet reader outgrows each buffer and copies it.
    """
    return 3 << min(max(((1 << 22) // (3 * max(columns, 1))).bit_length() - 1, 10), 16)


def convert_batch(name: str, converter: Converter, batch: Any, first_row: int) -> Any:
    """Convert a batch of a source that has rows but no lines."""
    try:
        return converter.convert(batch)
    except FieldError as error:
        place = f"{name}, row {first_row + error.row + 1:,}, column {error.column!r}"
        raise DataError(f"{place}: {error.problem}") from None


def hive_values(file: File) -> dict[str, str | None]:
    """The key=value folders above a file."""
    pairs = (
        part.split("=", 1) for part in file.path.replace("\\", "/").split("/")[:-1] if "=" in part
    )
    return {
        unquote(key): None
        if value in ("__HIVE_DEFAULT_PARTITION__", "NULL", "")
        else unquote(value)
        for key, value in pairs
    }


@dataclass(frozen=True)
class FileVersion:
    """A file as it was when the scan began."""

    file: File
    size: int
    version: str | None
    came_along: bool = field(
        default=False, compare=False
    )  # with a folder or glob, and was not named itself
    view: TableView | None = None

    @classmethod
    def take(
        cls, file: File, came_along: bool = False, view: TableView | None = None
    ) -> FileVersion:
        """Note the file's size and version."""
        with reading(file):
            return cls(file, *file.stamp(), came_along, view)

    @contextmanager
    def open(self) -> Iterator[Any]:
        """The file's bytes. If it has changed, that is the error, whatever else the change broke."""
        try:
            with reading(self.file), self.file.open(self.size) as stream:
                yield stream
        except DataError:
            self.check_unchanged()
            raise
        self.check_unchanged()

    def check_unchanged(self) -> None:
        """Refuse to go on with a file that is being written."""
        try:
            unchanged = FileVersion.take(self.file, view=self.view) == self
        except DataError:
            unchanged = False
        if not unchanged:
            raise RetryLaterError(
                f"{self.file.name} changed while it was being read. Run again when it is complete."
            )

    def hive_columns(self, own_columns: list[str]) -> Mapping[str, str | None]:
        """The key=value folders above the file, where the file has no column of that name."""
        if self.view:  # whose table says what its columns are
            return {}
        own = set(map(fold_name, own_columns))
        return {
            key: value for key, value in hive_values(self.file).items() if fold_name(key) not in own
        }

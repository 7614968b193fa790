"""Finds the files at a location, which may be a Delta Lake or Iceberg table.

A table's folder also holds files whose rows were deleted or replaced, so it cannot be read like any
other. `storage` notices such a folder, and `delta` or `iceberg` then lists the files of one
snapshot. They need the `lakehouse` extra. `discovery` passes every location through here.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from cvar_anchor_scale.errors import DataError, Error, RetryLaterError, SpecError
from cvar_anchor_scale.sources.delta import list_delta_files
from cvar_anchor_scale.sources.iceberg import (
    CATALOGUE_PREFIX,
    is_metadata_file,
    list_iceberg_files,
)
from cvar_anchor_scale.sources.table_access import DataFile
from cvar_anchor_scale.sources.table_view import TableView
from cvar_anchor_scale.storage.files import File, Location, find_files, locate
from cvar_anchor_scale.storage.objects import ObjectFile
from cvar_anchor_scale.storage.secrets import redact, scrub
from cvar_anchor_scale.storage.table_formats import InTableError

# The libraries raise many types of error, so only its text tells whether a failure may pass.
_TRANSIENT_FAILURE = r"(?i)connection (refused|reset|error)|timed out|\b50[0234]\b|slow ?down"
_MOST_REASON_LENGTH = 400


@dataclass(frozen=True)
class AtSnapshot(os.PathLike[str]):
    """A table's location with the snapshot to read. It can go wherever a path can."""

    location: str
    snapshot: int

    def __fspath__(self) -> str:
        return self.location


class UnstampedFile(NamedTuple):
    """A file whose size and stamp are not yet known. `FileVersion` explains the fields."""

    file: File
    is_from_listing: bool
    view: TableView | None


def _locate_data_file(path: str, root: File | None) -> File:
    """Return the file at a path in a table's metadata, with the settings of the table's own URI."""
    # Hadoop and Spark write s3a:// or s3n:// for S3.
    path = re.sub(r"^s3[an]:", "s3:", path)
    file = locate(path)
    if isinstance(file, ObjectFile) and isinstance(root, ObjectFile):
        return ObjectFile(root.uri.replace(root.path, file.path, 1), file.path)
    return file


def _collect_table_files(
    data_files: Iterator[DataFile], location: str, root: File | None, table_kind: str
) -> list[UnstampedFile]:
    """Run a table's listing, and turn its library's errors into ours, without any secrets.

    `data_files` is a generator, so the table is only opened here. `table_kind` is for messages,
    such as "an Iceberg".
    """
    try:
        return [
            UnstampedFile(file=_locate_data_file(path, root), is_from_listing=False, view=view)
            for path, view in data_files
        ]
    except (Error, MemoryError):
        raise
    except Exception as error:
        reason = " ".join(scrub(error, location).split())[:_MOST_REASON_LENGTH]
        message = f"{redact(location)} is {table_kind} table that cannot be read: {reason}"
        if re.search(_TRANSIENT_FAILURE, reason):
            raise RetryLaterError(message) from None
        raise DataError(message) from None


def _is_same_folder(first: File, second: File) -> bool:
    """Whether two locations are one folder, ignoring the server's digest after an address's #."""
    return first.address.partition("#")[0] == second.address.partition("#")[0]


def find_source_files(location: Location) -> list[UnstampedFile] | None:
    """Return the files that a file's name, a folder, a glob or a table stands for.

    The result is None if nothing matches, and an empty list for a table that has no files.
    """
    text = os.fspath(location)
    snapshot = location.snapshot if isinstance(location, AtSnapshot) else None
    root = None if text.startswith(CATALOGUE_PREFIX) else locate(text)
    if root is None or is_metadata_file(root.path):
        data_files = list_iceberg_files(text, root, snapshot)
        return _collect_table_files(data_files, text, root, "an Iceberg")

    try:
        files = find_files(text)
    except InTableError as table:
        # Only a whole table can be read, and not a folder or a file inside it.
        if "Hudi" in table.kind or not _is_same_folder(locate(table.root), root):
            raise
        table_kind = table.kind
    else:
        if snapshot is not None:
            raise SpecError(
                f"{root.name} is not a Delta Lake or Iceberg table, so it has no snapshots."
            )
        if not files:
            return None
        return [
            UnstampedFile(file=file, is_from_listing=is_from_listing, view=None)
            for file, is_from_listing in files
        ]

    if "Delta" in table_kind:
        data_files = list_delta_files(root, snapshot)
    else:
        data_files = list_iceberg_files(text, root, snapshot)
    return _collect_table_files(data_files, text, root, table_kind)

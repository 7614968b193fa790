"""Recognises the files of a Delta Lake, Iceberg or Hudi table.

The folder of such a table also holds rows that were deleted or replaced, so reading all its
Parquet files would give wrong statistics. Listing files therefore stops with `InTableError`.
`sources.lakehouse` catches that error, and reads a Delta or Iceberg table through its own log.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeAlias

from cvar_anchor_scale.errors import DataError

# A function that gives the names in a folder, or None if there is no such folder.
ListFolder: TypeAlias = Callable[[str], list[str] | None]


class _TableFormat(NamedTuple):
    """How the root folder of one kind of table is recognised."""

    kind: str  # with its article, for messages
    marker_folder: str  # a folder that lies directly in the root
    marker_file: str | None = None  # a regular expression that some name in that folder must match


_TABLE_FORMATS = (
    _TableFormat(kind="a Delta Lake", marker_folder="_delta_log"),
    _TableFormat(kind="a Hudi", marker_folder=".hoodie"),
    # A folder called "metadata" is too common to prove anything alone.
    _TableFormat(
        kind="an Iceberg", marker_folder="metadata", marker_file=r"\.metadata\.json(\.gz)?$"
    ),
)


class InTableError(DataError):
    """A path leads to or into a table, whose files cannot be read as plain files.

    `kind` names the format with its article, such as "an Iceberg". `root` is the table's folder.
    """

    def __init__(self, kind: str, root: str) -> None:
        if "Hudi" in kind:
            advice = "Open it with its own library and scan the Arrow reader."
        else:
            advice = "Name that folder itself as the source."
        super().__init__(
            f"{root} is {kind} table, whose files also hold deleted and replaced rows. {advice}"
        )
        self.kind = kind
        self.root = root

    def __reduce__(self) -> tuple[type[InTableError], tuple[str, str]]:
        # By default, unpickling would call the constructor with the message alone.
        return InTableError, (self.kind, self.root)


def refuse_tables(folders: Iterable[str], list_folder: ListFolder, uri_prefix: str = "") -> None:
    """Raise `InTableError` if one of the folders is the root of a table, or lies below one.

    `uri_prefix`, such as "s3://", goes before the root's path in the error.
    """
    checked: set[str] = set()
    for folder in folders:
        for root in _walk_upwards(folder.replace("\\", "/")):
            if root in checked:
                break  # and so is every folder above it
            checked.add(root)
            for table_format in _TABLE_FORMATS:
                if _is_table_root(root, table_format, list_folder):
                    raise InTableError(kind=table_format.kind, root=uri_prefix + root)


def _walk_upwards(path: str) -> Iterator[str]:
    """Yield a path and each folder above it: "a/b/c", "a/b" and "a"."""
    while path:
        yield path
        path = path.rpartition("/")[0]


def _is_table_root(folder: str, table_format: _TableFormat, list_folder: ListFolder) -> bool:
    """Whether a folder holds the marker of a table format."""
    names = list_folder(f"{folder}/{table_format.marker_folder}")
    if names is None:
        return False
    if table_format.marker_file is None:
        return True
    return any(re.search(table_format.marker_file, name) for name in names)

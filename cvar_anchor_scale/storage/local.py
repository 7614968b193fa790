"""Files on a local or mounted file system, and how `files` finds them in folders and by globs."""

from __future__ import annotations

import glob
import os
import stat
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from cvar_anchor_scale.errors import DataError
from cvar_anchor_scale.storage.hidden import drop_hidden_paths, is_bookkeeping
from cvar_anchor_scale.storage.records import FoundFile, Stamp
from cvar_anchor_scale.storage.table_formats import refuse_tables

if TYPE_CHECKING:
    import pyarrow as pa


@dataclass(frozen=True)
class LocalFile:
    """One local file."""

    name: str  # as the user spelt it
    path: str  # absolute, with links left as they are

    @property
    def address(self) -> str:
        """The path with its links resolved, which is the same for every spelling."""
        return os.path.realpath(self.path)

    def read_stamp(self) -> Stamp:
        """Return the size, and a version made of the times at which the file last changed."""
        status = os.stat(self.path)
        if not stat.S_ISREG(status.st_mode):
            raise DataError(
                f"{self.name} is not a regular file. Save a pipe's content to a file first."
            )
        # The change time also moves when a copy tool puts the old modification time back.
        return Stamp(size=status.st_size, version=f"{status.st_mtime_ns}-{status.st_ctime_ns}")

    def open(self, size: int) -> pa.NativeFile:
        """Open a seekable Arrow file. Only the remote kinds of file need to be told `size`."""
        import pyarrow as pa

        return pa.OSFile(self.path)


def find_local_files(pattern: str) -> list[FoundFile[LocalFile]]:
    """List the files that a path, a folder or a glob names. Folders are searched to any depth."""
    pattern = os.path.expanduser(pattern)
    if os.path.exists(pattern):
        literal_part = pattern
        matches = [pattern]
    else:
        literal_part = _find_existing_folder(pattern)
        matches = _expand_glob(pattern, literal_part)

    matched_folders = []
    paths: list[str] = []
    for match in matches:
        if os.path.isdir(match):
            matched_folders.append(match)
            paths.extend(_walk_folder(match, ancestors=frozenset()))
        else:
            paths.append(match)

    # A file that is named itself is read even if it is hidden.
    came_along = paths != [pattern]
    if came_along:
        prefix = os.path.join(literal_part, "")  # with a separator at its end
        paths = drop_hidden_paths(paths, len(prefix))

    _refuse_local_tables(matched_folders, paths)
    files = [LocalFile(name=path, path=os.path.abspath(path)) for path in paths]
    return [FoundFile(file, came_along) for file in files]


def _find_existing_folder(pattern: str) -> str:
    """Return the longest start of a glob that is an existing folder, or "" if there is none."""
    folder = os.path.dirname(pattern)
    while folder and not os.path.isdir(folder):
        parent = os.path.dirname(folder)
        if parent == folder:  # the root of a drive that does not exist
            break
        folder = parent
    return folder


def _expand_glob(pattern: str, literal_folder: str) -> list[str]:
    """Return the sorted paths that match a glob which starts with `literal_folder`.

    That folder is not read as a glob, so that "data [2019]/*.csv" works despite its brackets.
    """
    relative_pattern = pattern[len(literal_folder) :].lstrip(os.sep)
    matches = glob.glob(relative_pattern, root_dir=literal_folder or None, recursive=True)
    return [os.path.join(literal_folder, match) for match in sorted(matches)]


def _walk_folder(folder: str, ancestors: frozenset[str]) -> Iterator[str]:
    """Yield the files at any depth in a folder, by name, without those kept for bookkeeping.

    Links are followed. `ancestors` has the real paths of the folders that led here, so that a link
    back to one of them does not make the walk endless.
    """
    real_folder = os.path.realpath(folder)
    if real_folder in ancestors:
        return

    for name in sorted(os.listdir(folder)):
        if is_bookkeeping(name):
            continue
        path = os.path.join(folder, name)
        if os.path.isdir(path):
            yield from _walk_folder(path, ancestors | {real_folder})
        else:
            yield path


def _refuse_local_tables(matched_folders: Sequence[str], paths: Sequence[str]) -> None:
    """Raise `InTableError` if a folder or a file is in a table, or a file is a link into one."""
    parent_folders = set()
    for path in paths:
        parent_folders.add(os.path.dirname(os.path.abspath(path)))
        parent_folders.add(os.path.dirname(os.path.realpath(path)))

    folders = [os.path.abspath(folder) for folder in matched_folders] + sorted(parent_folders)
    refuse_tables(folders, _list_folder)


def _list_folder(folder: str) -> list[str] | None:
    """Return the names in a folder, or None if it is missing or cannot be listed."""
    try:
        return os.listdir(folder)
    except OSError:
        return None

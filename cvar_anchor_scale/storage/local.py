"""Files on a local or mounted file system."""

from __future__ import annotations

import glob
import os
import re
import stat
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from cvar_anchor_scale.errors import DataError, format_list, warn
from cvar_anchor_scale.storage.table_formats import refuse_tables

_BOOKKEEPING = re.compile(
    r"_(SUCCESS|temporary|metadata|common_metadata|spark_metadata|delta_log|(started|committed)_\w+|_MACOSX|_pycache__)"
    r"|\.(git|hoodie|ipynb_checkpoints|DS_Store|_.*|cvar-anchor-.*|spark-staging.*|hive-staging.*)"
    r"|.*(\.crc|_\$folder\$)"
)
_LIKE_DATA = re.compile(r"(?i)\.(parquet|pq|[ct]sv|txt)(\.(gz|zst|bz2|lz4))?$")


@dataclass(frozen=True)
class LocalFile:
    """One local file."""

    name: str
    path: str

    @property
    def address(self) -> str:
        """The same for every spelling of the path."""
        return os.path.realpath(self.path)

    def stamp(self) -> tuple[int, str | None]:
        """The size, and a version that changes whenever the content does."""
        status = os.stat(self.path)
        if not stat.S_ISREG(status.st_mode):
            raise DataError(
                f"{self.name} is not a regular file. Save a pipe's content to a file first."
            )
        # The change time also moves when a copy tool puts the old modification time back.
        return status.st_size, f"{status.st_mtime_ns}-{status.st_ctime_ns}"

    def open(self, size: int) -> Any:
        """A seekable Arrow file."""
        import pyarrow as pa

        return pa.OSFile(self.path)


def _is_bookkeeping(name: str) -> bool:
    """Whether writers and tools use this name for what is certainly not part of the data."""
    return _BOOKKEEPING.fullmatch(name) is not None


def without_hidden(paths: Sequence[str], start: int) -> list[str]:
    """The paths that have no hidden name from their `start`-th letter on.

    Writers keep unfinished files under names that begin with a dot, and in folders that begin with an underscore.
    Any that looks like data is named in a warning.
    """
    kept, doubtful = [], []
    for path in paths:
        *folders, name = names = path[start:].replace(os.sep, "/").split("/")
        if any(map(_is_bookkeeping, names)):
            continue
        if name.startswith(".") or any(
            own.startswith((".", "_")) and "=" not in own for own in folders
        ):
            if _LIKE_DATA.search(name):
                doubtful.append(path)
        else:
            kept.append(path)
    if doubtful:
        warn(
            f"Left out, as they are hidden: {format_list(doubtful, 4)}. If they hold rows, name them as sources."
        )
    return kept


def _walk(folder: str, above: frozenset[str]) -> Iterator[str]:
    if (real := os.path.realpath(folder)) not in above:
        for name in sorted(os.listdir(folder)):
            path = os.path.join(folder, name)
            if not _is_bookkeeping(name):
                yield from _walk(path, above | {real}) if os.path.isdir(path) else [path]


def _names_in(folder: str) -> list[str] | None:
    try:
        return os.listdir(folder)
    except OSError:
        return None


def find_local(pattern: str) -> list[tuple[LocalFile, bool]]:
    """The files that a path, folder or glob names, each with whether a folder or a glob brought it in."""
    pattern = os.path.expanduser(pattern)
    if os.path.exists(pattern):
        matches, base = [pattern], pattern
    else:
        # Folders that exist are taken literally, so that "data [2019]/*.csv" works.
        base = os.path.dirname(pattern)
        while base and not os.path.isdir(base) and base != os.path.dirname(base):
            base = os.path.dirname(base)
        rest = pattern[len(base) :].lstrip(os.sep)
        matches = [
            os.path.join(base, own)
            for own in sorted(glob.glob(rest, root_dir=base or None, recursive=True))
        ]
    paths = [
        path
        for own in matches
        for path in (_walk(own, frozenset()) if os.path.isdir(own) else [own])
    ]
    is_named = paths == [pattern]
    paths = paths if is_named else without_hidden(paths, len(os.path.join(base, "")))
    folders = {
        os.path.dirname(resolve(path))
        for path in paths
        for resolve in (os.path.abspath, os.path.realpath)
    }
    refuse_tables(
        [*(os.path.abspath(own) for own in matches if os.path.isdir(own)), *sorted(folders)],
        _names_in,
    )
    return [(LocalFile(path, os.path.abspath(path)), not is_named) for path in paths]

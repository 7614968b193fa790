"""Temporary files and folders that a later run clears away if this one is killed.

Each is locked for as long as it is in use. The operating system drops the lock with the process, so whatever can be
locked is a leftover.
"""

from __future__ import annotations

import os
import re
import shutil
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_NAME = re.compile(r"\.cvar-anchor-[0-9a-f]{32}\.tmp")


def _lock(descriptor: int, *, wait: bool) -> None:
    if sys.platform != "win32":  # there an open file cannot be deleted in the first place
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))


def _remove(path: str) -> None:
    with suppress(OSError):
        shutil.rmtree(path) if os.path.isdir(path) else os.unlink(path)


def sweep(folder: str | os.PathLike[str]) -> None:
    """Delete what killed runs have left in a folder."""
    with suppress(OSError):
        for name in filter(_NAME.fullmatch, os.listdir(folder)):
            with suppress(OSError):
                descriptor = os.open(
                    path := os.path.join(folder, name), os.O_RDONLY | getattr(os, "O_NOFOLLOW", 0)
                )
                try:
                    _lock(descriptor, wait=False)
                    _remove(path)
                finally:
                    os.close(descriptor)


@contextmanager
def scratch(folder: str, *, directory: bool = False) -> Iterator[str]:
    """The path of a new, empty file or folder, which is gone afterwards unless it was renamed."""
    while True:
        path = os.path.join(folder, f".cvar-anchor-{uuid.uuid4().hex}.tmp")
        descriptor = None
        try:
            if directory:
                os.mkdir(path, 0o700)
            else:
                open(path, "xb").close()
            with suppress(OSError):  # a file system without locks is never swept either
                descriptor = None if sys.platform == "win32" else os.open(path, os.O_RDONLY)
                if descriptor is not None:
                    _lock(descriptor, wait=True)
            if os.path.exists(path):  # or else another run swept it just before the lock
                yield path
                return
        finally:
            _remove(path)
            if descriptor is not None:
                os.close(descriptor)


@contextmanager
def temporary_folder() -> Iterator[str]:
    """A scratch folder in the system's place for such."""
    import tempfile

    sweep(tempfile.gettempdir())
    with scratch(tempfile.gettempdir(), directory=True) as path:
        yield path

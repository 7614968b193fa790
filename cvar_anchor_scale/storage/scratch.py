"""Temporary files and folders that a later run clears away if this one is killed.

Each is locked for as long as it is in use. The operating system drops a lock when its process
dies, so whatever can be locked is a leftover. Windows needs no such lock, because there an open
file cannot be deleted in the first place.
"""

from __future__ import annotations

import os
import re
import shutil
import sys
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

_SCRATCH_NAME = re.compile(r"\.cvar-anchor-[0-9a-f]{32}\.tmp")
_OWNER_ONLY = 0o700
_DO_NOT_FOLLOW_LINKS = getattr(os, "O_NOFOLLOW", 0)  # Windows lacks this flag


@contextmanager
def create_scratch(folder: str, *, is_folder: bool = False) -> Iterator[str]:
    """Create an empty file or folder inside `folder`, and yield its path.

    It is deleted after the body, unless the body has renamed it.
    """
    while True:
        path = os.path.join(folder, f".cvar-anchor-{uuid.uuid4().hex}.tmp")
        with ExitStack() as held_lock:
            try:
                _create_empty(path, is_folder=is_folder)
                if sys.platform != "win32":
                    # On a file system without locks, no other run can take it for a leftover.
                    with suppress(OSError):
                        held_lock.enter_context(_lock(path, os.O_RDONLY, wait=True))

                # Another run may have deleted it just before it was locked. If so, start again.
                if os.path.exists(path):
                    yield path
                    return
            finally:
                _remove(path)


@contextmanager
def temporary_folder() -> Iterator[str]:
    """Create a scratch folder among the system's temporary files, and yield its path."""
    parent = tempfile.gettempdir()
    remove_leftovers(parent)
    with create_scratch(parent, is_folder=True) as path:
        yield path


def remove_leftovers(folder: str | os.PathLike[str]) -> None:
    """Delete the scratch files and folders that killed runs have left in a folder.

    Whatever is in use, or cannot be deleted, is passed over without an error.
    """
    try:
        names = os.listdir(folder)
    except OSError:
        return

    for name in filter(_SCRATCH_NAME.fullmatch, names):
        path = os.path.join(folder, name)
        with suppress(OSError), _lock(path, os.O_RDONLY | _DO_NOT_FOLLOW_LINKS, wait=False):
            _remove(path)


@contextmanager
def _lock(path: str, open_flags: int, *, wait: bool) -> Iterator[None]:
    """Hold a file or folder while the body runs. Without `wait`, a held one raises `OSError`."""
    descriptor = os.open(path, open_flags)
    try:
        if sys.platform != "win32":
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX if wait else fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield
    finally:
        os.close(descriptor)


def _create_empty(path: str, *, is_folder: bool) -> None:
    """Create an empty file or folder, which must not exist yet."""
    if is_folder:
        os.mkdir(path, _OWNER_ONLY)
    else:
        open(path, "xb").close()


def _remove(path: str) -> None:
    """Delete a file or a whole folder, if that is possible."""
    with suppress(OSError):
        if os.path.isdir(path):
            shutil.rmtree(path)
        else:
            os.unlink(path)

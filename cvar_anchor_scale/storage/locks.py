"""A lock on a folder that the operating system releases when its process dies."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from cvar_anchor_scale.errors import DataError, RetryLaterError


@contextmanager
def locked(folder: Path, name: str = ".lock") -> Iterator[None]:
    """Make the folder if need be and hold it, or refuse at once."""
    import filelock

    lock = filelock.FileLock(folder / name, timeout=0)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except filelock.Timeout:
        raise RetryLaterError(
            f"Another run is using {folder}. Try again when it has finished."
        ) from None
    except OSError as error:
        raise DataError(f"Cannot write to {folder}: {error.strerror}.") from error
    try:
        yield
    finally:
        lock.release()

"""A lock on a folder, which keeps two runs from writing to one store or one job's output at once.

The operating system releases the lock when its process dies, so a killed run never leaves a folder
locked.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from cvar_anchor_scale.errors import DataError, RetryLaterError


@contextmanager
def lock_folder(folder: Path, name: str = ".lock") -> Iterator[None]:
    """Hold a folder while the body runs, by locking the file `name` in it.

    The folder is made if it is missing. If another run holds it, this does not wait but raises
    `RetryLaterError`.
    """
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

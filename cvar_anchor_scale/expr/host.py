"""Changes two settings of the whole process for the length of a call to SQLGlot, and no longer.

SQLGlot's logger and Python's recursion limit belong to the program that uses this library. Several
threads may be in such a call at once, so the first to enter makes the change and the last to leave
undoes it.
"""

from __future__ import annotations

import logging
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_lock = threading.Lock()

# The thread of each call that is within `quiet_sqlglot`.
_quiet_threads: list[int] = []


def _is_for_the_host(record: logging.LogRecord) -> bool:
    # A filter runs on the thread that logs. `record.thread` is None if `logging.logThreads` is off.
    return record.levelno >= logging.ERROR or threading.get_ident() not in _quiet_threads


@contextmanager
def quiet_sqlglot() -> Iterator[None]:
    """Drop the warnings that SQLGlot logs on this thread. Other threads' records pass as usual.

    SQLGlot warns of syntax that it does not know. That would only confuse a user, since we either
    refuse such text in our own words or leave it to an engine that does know it.
    """
    logger = logging.getLogger("sqlglot")
    thread = threading.get_ident()
    # All threads share one filter. With one each, removing it would shift the logger's list under
    # a thread that is going through it, and that thread could skip its own.
    with _lock:
        if not _quiet_threads:
            logger.addFilter(_is_for_the_host)
        _quiet_threads.append(thread)
    try:
        yield
    finally:
        with _lock:
            _quiet_threads.remove(thread)
            if not _quiet_threads:
                logger.removeFilter(_is_for_the_host)


class _RecursionLimit:
    """Counts the calls that need a higher limit, and remembers the limit to go back to."""

    def __init__(self) -> None:
        self._n_calls = 0
        self._host_limit = 0
        self._raised_limit = 0

    def raise_by(self, n_frames: int) -> None:
        with _lock:
            limit = sys.getrecursionlimit()
            if self._n_calls == 0 or limit != self._raised_limit:
                self._host_limit = limit
            self._raised_limit = max(limit, self._host_limit + n_frames)
            sys.setrecursionlimit(self._raised_limit)
            self._n_calls += 1

    def restore(self) -> None:
        with _lock:
            self._n_calls -= 1
            # A limit that the host has set in the meantime stays.
            if self._n_calls == 0 and sys.getrecursionlimit() == self._raised_limit:
                sys.setrecursionlimit(self._host_limit)


_recursion_limit = _RecursionLimit()


@contextmanager
def extra_frames(n_frames: int) -> Iterator[None]:
    """Raise the recursion limit by so many frames, and restore it afterwards.

    This is only for recursion within SQLGlot. Our own walks use `memo.Memo`, which needs no change
    to the limit.
    """
    _recursion_limit.raise_by(n_frames)
    try:
        yield
    finally:
        _recursion_limit.restore()

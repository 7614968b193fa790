"""Reduces chunks to statistics on this machine's threads. Dask workers and the store call the same function."""

from __future__ import annotations

import itertools
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from contextlib import closing
from typing import Any, TypeVar

from cvar_anchor_scale.progress import Advance, ignore_progress
from cvar_anchor_scale.sources.chunk import BatchLoader, Chunk
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.merging import merge_pass_parts
from cvar_anchor_scale.statistics.reduction import Reduction

T = TypeVar("T")
R = TypeVar("R")
_THREADS_SHARING = 4


class _Stopped(Exception):
    """Another thread failed, or the user pressed Ctrl-C."""


def in_threads(
    work: Callable[[T], R], items: Iterable[T], threads: int, stop: threading.Event
) -> Generator[R]:
    """Results as they finish. A failure or an interrupt sets `stop`, which `work` must watch, and waits for it."""
    remaining = iter(items)
    with ThreadPoolExecutor(threads, "cvar-anchor") as pool:
        try:
            running = {pool.submit(work, item) for item in itertools.islice(remaining, threads + 1)}
            while running:
                done, running = wait(running, return_when=FIRST_COMPLETED)
                running |= {
                    pool.submit(work, item) for item in itertools.islice(remaining, len(done))
                }
                # A thread that was only stopped must not hide the error that stopped it.
                yield from (
                    future.result()
                    for future in done
                    if not isinstance(future.exception(), _Stopped)
                )
            if stop.is_set():
                raise _Stopped
        except BaseException:
            stop.set()
            raise


class _Cursor:
    def __init__(self, chunk: Chunk) -> None:
        self.chunk, self.pieces, self._lock = chunk, chunk.batch_loaders(), threading.Lock()

    def next_piece(self) -> BatchLoader | None:
        with self._lock:
            return next(self.pieces, None)


class _Feed:
    """Gives each thread a chunk of its own. When none is left, threads join those that are still being read."""

    def __init__(self, chunks: Sequence[Chunk], stop: threading.Event, advance: Advance) -> None:
        self._waiting, self._stop, self._advance = deque(chunks), stop, advance
        self._open: deque[_Cursor] = deque()
        self._lock = threading.Lock()

    def _next_cursor(self, finished: _Cursor | None) -> _Cursor | None:
        with self._lock:
            if finished and finished in self._open:
                self._open.remove(finished)
            if self._waiting:
                self._open.append(_Cursor(self._waiting.popleft()))
            else:
                self._open.rotate(1)
            return self._open[-1] if self._open else None

    def batches(self) -> Iterator[tuple[Chunk, Any]]:
        """The calling thread's share of the batches."""
        cursor = None
        while cursor := self._next_cursor(cursor):
            while piece := cursor.next_piece():
                if self._stop.is_set():
                    raise _Stopped
                if len(batch := piece()):
                    self._advance(len(batch))
                    yield cursor.chunk, batch

    def close(self) -> None:
        """Close the files that a failure left open."""
        for cursor in self._open:
            cursor.pieces.close()


def in_shares(
    chunks: Sequence[Chunk], work: Callable[[Iterator[tuple[Chunk, Any]]], R], threads: int
) -> list[R]:
    """What `work` makes of each thread's share of the chunks' batches."""
    stop = threading.Event()
    with closing(_Feed(chunks, stop, ignore_progress)) as feed:
        return list(in_threads(lambda _: work(feed.batches()), range(threads), threads, stop))


def reduce_chunks(
    chunks: Sequence[Chunk],
    reduction: Reduction,
    threads: int = 1,
    advance: Advance = ignore_progress,
    stop: threading.Event | None = None,
) -> Aggregates:
    """The statistics of the chunks' rows."""
    from cvar_anchor_scale.scanning.reducer import Reducer

    def work(thread: int) -> list[Reducer]:
        # A group's first batch shows how large the sums are. If they are small, each other thread gets its own.
        reducer, is_settled = shared[thread // _THREADS_SHARING], False
        for chunk, batch in feed.batches():
            if not is_settled:
                with reducer.lock:
                    is_settled = True
                    if not reducer.has_rows:
                        reducer.add(chunk, batch)
                        continue
                    reducer = reducer if reducer.is_worth_sharing else Reducer(reduction)
            with reducer.lock:
                reducer.add(chunk, batch)
        return [] if reducer in shared else [reducer]

    stop = stop or threading.Event()
    shared = [Reducer(reduction) for _ in range(0, threads, _THREADS_SHARING)]
    with closing(_Feed(chunks, stop, advance)) as feed:
        reducers = [
            *shared,
            *itertools.chain.from_iterable(in_threads(work, range(threads), threads, stop)),
        ]
    return merge_pass_parts([part for own in reducers for part in own.parts()], reduction)


def reduce_each(
    chunks: Sequence[Chunk], reduction: Reduction, advance: Advance
) -> Generator[tuple[int, Aggregates]]:
    """The position and statistics of each chunk, as they finish."""
    stop, each = threading.Event(), max(1, reduction.n_threads // max(len(chunks), 1))

    def work(i: int) -> tuple[int, Aggregates]:
        return i, reduce_chunks([chunks[i]], reduction, each, advance, stop)

    return in_threads(work, range(len(chunks)), reduction.n_threads, stop)

"""Reduces chunks to statistics on this machine's threads.

Dask workers and the store call the same functions. Threads can share the work because decoding and
the kernel both run without the GIL.
"""

from __future__ import annotations

import itertools
import queue
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import closing
from dataclasses import replace
from typing import TYPE_CHECKING, TypeAlias, TypeVar

from cvar_anchor_scale.progress import Advance, ignore_progress
from cvar_anchor_scale.sources.chunk import BatchLoader, Chunk, collect_readings
from cvar_anchor_scale.sources.frames import FrameChunk
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.merging import merge_pass_parts
from cvar_anchor_scale.statistics.reduction import Reduction

if TYPE_CHECKING:
    import pyarrow as pa

Task = TypeVar("Task")
Result = TypeVar("Result")
Share: TypeAlias = "Iterator[tuple[Chunk, pa.RecordBatch]]"
"""The batches that one thread gets, each with its chunk."""

_THREADS_PER_TEAM = 4  # how many share one reducer, if its sums are large
_STOP_CHECK_SECONDS = 0.05


class _StoppedError(Exception):
    """Another thread failed, or the user pressed Ctrl-C."""


class _Errands:
    """Calls that workers leave to the thread that started them, which is otherwise idle."""

    def __init__(self, stop: threading.Event) -> None:
        self._stop = stop
        self._calls: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()

    def ask(self, function: Callable[[], Result]) -> Result:
        """Have the starting thread call a function. An error is raised there, and stops all."""
        answer: Future[Result] = Future()
        self._calls.put(lambda: answer.set_result(function()))
        while not wait([answer], _STOP_CHECK_SECONDS).done:
            if self._stop.is_set():
                raise _StoppedError
        return answer.result()

    def run_until_one_ends(self, running: set[Future[Result]]) -> None:
        """Make the calls that are asked for, until one of the workers has ended."""

        def end_wait(_future: Future[Result]) -> None:
            self._calls.put(lambda: None)  # a call that does nothing but wake the loop below

        for future in running:
            future.add_done_callback(end_wait)
        while not any(future.done() for future in running):
            call = self._calls.get()
            call()


def run_in_threads(
    work: Callable[[Task], Result],
    tasks: Iterable[Task],
    n_threads: int,
    stop: threading.Event,
    errands: _Errands | None = None,
) -> Generator[Result]:
    """Yield the results of tasks as they finish.

    A failure or an interrupt sets `stop`, which `work` must watch, and waits for the threads.
    """
    remaining = iter(tasks)
    with ThreadPoolExecutor(n_threads, "cvar-anchor") as pool:
        try:
            # Tasks are submitted as others finish, so that results do not pile up in memory.
            first_tasks = itertools.islice(remaining, n_threads + 1)
            running = {pool.submit(work, task) for task in first_tasks}
            while running:
                if errands:
                    errands.run_until_one_ends(running)
                finished, running = wait(running, return_when=FIRST_COMPLETED)
                next_tasks = itertools.islice(remaining, len(finished))
                running |= {pool.submit(work, task) for task in next_tasks}
                for future in finished:
                    # A thread that was only stopped must not hide the error that stopped it.
                    if not isinstance(future.exception(), _StoppedError):
                        yield future.result()
            if stop.is_set():
                raise _StoppedError
        except BaseException:
            stop.set()
            raise


class _OpenChunk:
    """A chunk whose batch loaders several threads may take in turn."""

    def __init__(self, chunk: Chunk, errands: _Errands) -> None:
        self.chunk = chunk
        self._errands = errands
        self._loaders = chunk.batch_loaders()
        self._lock = threading.Lock()

    def take_loader(self) -> BatchLoader | None:
        with self._lock:
            if isinstance(self.chunk, FrameChunk) and self.chunk.is_bound_to_thread:
                return self._errands.ask(lambda: next(self._loaders, None))
            return next(self._loaders, None)

    def close(self) -> None:
        self._loaders.close()


class _Feed:
    """Gives each thread a chunk of its own. When none is left, threads join those still open."""

    def __init__(self, chunks: Sequence[Chunk], stop: threading.Event, advance: Advance) -> None:
        self.errands = _Errands(stop)
        self._waiting = deque(chunks)
        self._open: deque[_OpenChunk] = deque()
        self._stop = stop
        self._advance = advance
        self._lock = threading.Lock()

    def _choose_chunk(self, finished: _OpenChunk | None) -> _OpenChunk | None:
        with self._lock:
            if finished and finished in self._open:
                self._open.remove(finished)
            if self._waiting:
                self._open.append(_OpenChunk(self._waiting.popleft(), self.errands))
            else:
                self._open.rotate(1)  # This spreads the threads that join over the chunks.
            return self._open[-1] if self._open else None

    def take_share(self) -> Share:
        """Yield the calling thread's share of the batches."""
        current = None
        while current := self._choose_chunk(finished=current):
            while load_batch := current.take_loader():
                if self._stop.is_set():
                    raise _StoppedError
                batch = load_batch()
                if len(batch):
                    self._advance(len(batch))
                    yield current.chunk, batch

    def close(self) -> None:
        """Close the files that a failure left open."""
        for open_chunk in self._open:
            open_chunk.close()


def run_on_shares(
    chunks: Sequence[Chunk], work: Callable[[Share], Result], n_threads: int
) -> list[Result]:
    """Return what `work` makes of each thread's share of the chunks' batches."""
    stop = threading.Event()
    with closing(_Feed(chunks, stop, ignore_progress)) as feed:
        results = run_in_threads(
            lambda _thread: work(feed.take_share()), range(n_threads), n_threads, stop, feed.errands
        )
        return list(results)


def count_expected_rows(chunks: Iterable[Chunk]) -> int:
    """Return how many rows some chunks have, as far as they know."""
    return sum(chunk.n_rows or 0 for chunk in chunks)


def reduce_chunks(
    chunks: Sequence[Chunk],
    reduction: Reduction,
    n_threads: int = 1,
    advance: Advance = ignore_progress,
    stop: threading.Event | None = None,
) -> Aggregates:
    """Return the statistics of the chunks' rows."""
    from cvar_anchor_scale.scanning.reducer import Reducer

    n_rows = count_expected_rows(chunks)
    team_reducers = [Reducer(reduction, n_rows) for _ in range(0, n_threads, _THREADS_PER_TEAM)]
    private_reducers: list[Reducer] = []

    def work(thread: int) -> None:
        reducer = team_reducers[thread // _THREADS_PER_TEAM]
        for index, (chunk, batch) in enumerate(feed.take_share()):
            with reducer.lock:
                # A team's first batch shows how large the sums are. If they are small, each thread
                # that comes later gets its own.
                goes_alone = index == 0 and reducer.n_rows > 0 and not reducer.is_worth_sharing
                if not goes_alone:
                    reducer.add(chunk, batch)
            if goes_alone:
                reducer = reducer.fork()
                private_reducers.append(reducer)
                reducer.add(chunk, batch)

    stop = stop or threading.Event()
    with closing(_Feed(chunks, stop, advance)) as feed:
        list(run_in_threads(work, range(n_threads), n_threads, stop, feed.errands))
    parts = [part for reducer in team_reducers + private_reducers for part in reducer.finish()]
    aggregates = merge_pass_parts(parts, reduction)
    return replace(aggregates, readings=collect_readings(chunks, reduction.spec))


def reduce_each(
    chunks: Sequence[Chunk], reduction: Reduction, advance: Advance
) -> Generator[tuple[int, Aggregates]]:
    """Yield the index and the statistics of each chunk, as they finish."""
    stop = threading.Event()
    threads_per_chunk = max(1, reduction.n_threads // max(len(chunks), 1))

    def work(index: int) -> tuple[int, Aggregates]:
        return index, reduce_chunks([chunks[index]], reduction, threads_per_chunk, advance, stop)

    return run_in_threads(work, range(len(chunks)), reduction.n_threads, stop)

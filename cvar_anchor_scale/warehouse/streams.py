"""What keeps a stream of batches safe to read: it can be interrupted, and cannot end early unseen.

`Warehouse.stream` wraps an adapter's batches in a `BatchStream`. Adapters whose drivers cannot be
interrupted use `read_ahead`.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, suppress

import pyarrow as pa

from cvar_anchor_scale.errors import SpecError

_CANCEL_SECONDS = 0.5  # between attempts to cancel


def read_ahead(
    batches: Iterator[pa.RecordBatch], cancel: Callable[[], None]
) -> Generator[pa.RecordBatch]:
    """Yield batches that another thread reads, one batch ahead.

    Python handles a signal only when the main thread is not in compiled code. Waiting for another
    thread instead lets Ctrl-C through, however long the server takes.
    """
    with ThreadPoolExecutor(1, "cvar-anchor-fetch") as pool:
        pending = pool.submit(next, batches, None)
        try:
            while (batch := pending.result()) is not None:
                pending = pool.submit(next, batches, None)
                yield batch
        finally:
            # A cancellation is lost if it arrives before the query has started, so it is repeated.
            while not pending.done():
                cancel()
                wait([pending], _CANCEL_SECONDS)


class BatchStream:
    """An iterator over an adapter's batches that raises our errors.

    A generator that has failed or was closed claims to be at its end when it is asked again. This
    raises again, so that part of a result is never taken for all of it.

    Attributes:
        is_running: Whether the query still occupies its connection.
    """

    def __init__(
        self,
        batches: Generator[pa.RecordBatch],
        translating_errors: Callable[[], AbstractContextManager[None]],
    ) -> None:
        self.is_running = True
        self._batches = batches
        self._translating_errors = translating_errors
        self._failure: BaseException | None = None

    def __iter__(self) -> BatchStream:
        return self

    def __next__(self) -> pa.RecordBatch:
        if self._failure is not None:
            raise self._failure
        try:
            with self._translating_errors():
                batch = next(self._batches, None)
        except BaseException as error:
            self._failure = error
            self.is_running = False
            raise
        if batch is None:
            self.is_running = False
            raise StopIteration
        return batch

    def close(self) -> None:
        """Stop the query, unless it has ended."""
        if self.is_running:
            self._failure = SpecError("The stream was closed before all its rows were read.")
            self.is_running = False
        with suppress(Exception):  # A driver may report the cancellation as an error.
            self._batches.close()

"""Waits for the results of tasks on a Dask cluster, and notices when none can come.

Dask itself waits for a worker for ever, and says nothing. So no call here blocks on Dask: each
request runs on the client's event loop, while this thread keeps an eye on the cluster. It asks the
scheduler for its workers only after a second without a result, so a busy scan pays nothing.
"""

from __future__ import annotations

import asyncio
import concurrent.futures
import logging
import time
from collections.abc import Coroutine, Iterator
from typing import TYPE_CHECKING, Any, TypeVar

from cvar_anchor_scale.errors import RetryLaterError

if TYPE_CHECKING:
    from distributed import Client, Future, as_completed

_log = logging.getLogger(__name__)
_Result = TypeVar("_Result")

SCHEDULER_LOST = (
    "The connection to the Dask scheduler was lost. Check that the scheduler is running, and then "
    "try again."
)

_WAIT_SECONDS = 300  # for a worker to come, or for the scheduler to answer
_GRACE_SECONDS = 2  # in which a worker may start or restart without a warning
_POLL_SECONDS = 1


def await_results(client: Client, futures: list[Future]) -> Iterator[tuple[int, Any]]:
    """Yield the index and the result of each future, in the order in which they finish.

    Workers keep a result for as long as its future is referred to, so this empties the list
    `futures`. On a failure or an interrupt, it cancels those that are left.
    """
    import distributed

    index_of = {future.key: index for index, future in enumerate(futures)}
    pending = {future.key: future for future in futures}
    arrivals = distributed.as_completed(futures, loop=client.loop)
    futures.clear()
    try:
        while pending:
            key, result = _await_next(client, arrivals)
            yield index_of[key], result
            del pending[key]
    except BaseException:
        if client.status == "running":
            client.cancel(list(pending.values()))
        raise


def _await_next(client: Client, arrivals: as_completed) -> tuple[object, Any]:
    """Return the key and the result of the next future to finish, and watch the cluster."""
    watch = _ClusterWatch(client)
    fetch = _start(client, _fetch_next(arrivals))
    try:
        while not concurrent.futures.wait([fetch], timeout=_POLL_SECONDS).done:
            watch.check()
        arrival = fetch.result()
        watch.note_worker()
        return arrival
    finally:
        fetch.cancel()
        watch.close()


async def _fetch_next(arrivals: as_completed) -> tuple[object, Any]:
    future = await anext(arrivals)
    # This needs watching too: a finished task is run again if its worker dies before we have the
    # result. `Future.result(timeout=...)` would not do, since each timeout aborts the transfer.
    return future.key, await future


class _ClusterWatch:
    """Follows the cluster during the wait for one result."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._question: concurrent.futures.Future[bool] | None = None
        self._asked_at = 0.0
        self._answered_at = time.monotonic()
        self._no_worker_since: float | None = None
        self._has_warned = False

    def check(self) -> None:
        """Warn if the cluster has no worker, and raise if there is no point in waiting longer."""
        if self._client.status != "running":
            raise RetryLaterError(SCHEDULER_LOST)

        if self._question is None:
            self._ask()
        elif self._question.done():
            # An overloaded scheduler may refuse a question and still finish the scan.
            if self._question.exception() is None:
                self._note_answer(has_workers=self._question.result())
            self._ask()

        if time.monotonic() - self._answered_at >= _WAIT_SECONDS:
            raise RetryLaterError(SCHEDULER_LOST)

    def note_worker(self) -> None:
        """Record that there is a worker, so that a later loss gets its own warning and limit."""
        if self._has_warned:
            _log.info("The Dask cluster has a worker now. The scan goes on.")
        self._no_worker_since = None
        self._has_warned = False

    def close(self) -> None:
        """Withdraw any question that the scheduler has not answered."""
        if self._question is not None:
            self._question.cancel()

    def _ask(self) -> None:
        self._question = _start(self._client, _has_workers(self._client))
        self._asked_at = time.monotonic()

    def _note_answer(self, *, has_workers: bool) -> None:
        self._answered_at = time.monotonic()
        if has_workers:
            self.note_worker()
            return

        if self._no_worker_since is None:
            self._no_worker_since = self._asked_at
        waited = time.monotonic() - self._no_worker_since

        if waited >= _GRACE_SECONDS and not self._has_warned:
            _log.warning(
                "The Dask cluster has no worker. Waiting up to %d seconds for one.", _WAIT_SECONDS
            )
            self._has_warned = True
        if waited >= _WAIT_SECONDS:
            raise RetryLaterError(
                f"No worker is left on the Dask cluster, and none came within {_WAIT_SECONDS} "
                "seconds. Start one with `dask worker`, or see in the workers' logs why they "
                "stopped, and then try again."
            )


async def _has_workers(client: Client) -> bool:
    return bool(await client.nthreads(asynchronous=True))


def _start(
    client: Client, request: Coroutine[Any, Any, _Result]
) -> concurrent.futures.Future[_Result]:
    """Start a request on the client's event loop, and do not wait for it."""
    return asyncio.run_coroutine_threadsafe(request, client.loop.asyncio_loop)

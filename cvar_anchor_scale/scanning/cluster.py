"""Maps the chunk function over a Dask cluster and merges in a tree on the workers, so only statistics travel."""

from __future__ import annotations

import functools
import logging
import time
import uuid
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any, cast

from cvar_anchor_scale.errors import DataError, Error, RetryLaterError, SpecError, import_extra
from cvar_anchor_scale.progress import Advance
from cvar_anchor_scale.scanning.local import reduce_chunks
from cvar_anchor_scale.sources.chunk import Chunk
from cvar_anchor_scale.sources.frames import plan_frame_chunk
from cvar_anchor_scale.spec.plan import ReadPlanner
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.limits import default_budget
from cvar_anchor_scale.statistics.merging import merge
from cvar_anchor_scale.statistics.reduction import Reduction
from cvar_anchor_scale.storage.secrets import redact

_FAN_IN = 8
# Without a dashboard nobody reads these, and both take the GIL many times a second.
_UNWATCHED = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
}
_THREADS_A_WORKER = 4
_WORKER_WAIT_SECONDS = 300


@contextmanager
def connected(dask: Any, threads: int) -> Iterator[Any]:
    """A client for "local", an address or the caller's own client, which is left open."""
    distributed = import_extra("distributed", "dask")
    with ExitStack() as stack:
        try:
            if isinstance(dask, distributed.Client):
                client = dask
            elif dask == "local":
                stack.enter_context(import_extra("dask", "dask").config.set(_UNWATCHED))
                workers = -(-threads // _THREADS_A_WORKER)
                cluster = distributed.LocalCluster(
                    n_workers=workers,
                    threads_per_worker=threads // workers,
                    processes=workers
                    > 1,  # a lone worker in another process would only import everything again
                    host="127.0.0.1",
                    protocol="tcp",
                    worker_dashboard_address=None,
                    dashboard_address=None,
                    scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                    silence_logs=logging.CRITICAL,
                )
                client = stack.enter_context(
                    distributed.Client(stack.enter_context(cluster), set_as_default=False)
                )
            elif isinstance(dask, str) and ":" in dask:
                client = stack.enter_context(distributed.Client(dask, set_as_default=False))
            else:
                raise SpecError(
                    f"dask must be 'local', an address such as tcp://host:8786 or a Client, not {dask!r}."
                )
            yield client
        except Error:
            raise
        except (RuntimeError, ImportError) as error:
            if not isinstance(error, ImportError) and "deserializ" not in str(error):
                raise
            raise SpecError(
                "The Dask scheduler or a worker cannot load the work. Install this version of cvar-anchor-scale, "
                "with the same Python and Dask, on the scheduler and on every worker."
            ) from error
        except (OSError, distributed.KilledWorker, distributed.CancelledError) as error:
            raise RetryLaterError(
                f"Dask could not finish the scan: {redact(str(error))}"
            ) from error


def _on_worker(reduction: Reduction) -> Reduction:
    """A worker's own memory limits it, not the client's."""
    return replace(reduction, budget=min(reduction.budget, default_budget()))


def _reduce_chunk(chunk: Chunk, reduction: Reduction) -> Aggregates:
    try:
        return reduce_chunks([chunk], _on_worker(reduction))
    except RetryLaterError as error:
        raise RetryLaterError(
            f"{error} (Dask workers must see each file at the same path as the client.)"
        ) from error


def _reduce_frame(frame: Any, reduction: Reduction) -> Aggregates:
    return reduce_chunks(
        [plan_frame_chunk(frame, ReadPlanner(reduction.spec))], _on_worker(reduction)
    )


def _merge(*parts: Aggregates) -> Aggregates:
    return merge(parts)


def _rows_read(aggregates: Aggregates) -> int:
    return aggregates.rows["read"]


def _leaves(sources: Sequence[Any], reduction: Reduction) -> list[Any]:
    """A delayed reduction for each chunk, and for each partition of each Dask DataFrame."""
    import dask

    leaves = []
    for source in sources:
        if hasattr(source, "to_delayed"):
            empty = plan_frame_chunk(source._meta, ReadPlanner(reduction.spec))
            needed = [name for name in source.columns if str(name) in empty.converter.columns]
            task = dask.delayed(
                functools.partial(_reduce_frame, reduction=reduction),
                name=f"scan-{uuid.uuid4().hex}",
            )
            leaves += [task(part) for part in (source[needed] if needed else source).to_delayed()]
        else:
            task = functools.partial(_reduce_chunk, source, reduction)
            leaves.append(dask.delayed(task, name=f"scan-{uuid.uuid4().hex}")())
    return leaves


def reduce_on(
    client: Any, sources: Sequence[Any], reduction: Reduction, advance: Advance
) -> Aggregates:
    """The statistics of chunks and Dask DataFrames. Without a client, Dask's own default scheduler runs them."""
    dask = import_extra("dask", "dask")
    level = leaves = _leaves(sources, reduction)
    while len(level) > 1:
        level = [
            dask.delayed(_merge)(*level[i : i + _FAN_IN]) for i in range(0, len(level), _FAN_IN)
        ]
    counted = [dask.delayed(_rows_read)(leaf) for leaf in leaves]
    try:
        if client is None:
            from dask.callbacks import Callback

            keys = {count.key for count in counted}
            with Callback(
                posttask=lambda key, result, *_: advance(result) if key in keys else None
            ):
                return cast(Aggregates, dask.compute(level[0], *counted)[0])
        root, *counts = client.compute([level[0], *counted])
        for _, rows in _completed(client, counts, [root]):
            advance(rows)
        return cast(Aggregates, root.result())
    except (FileNotFoundError, ValueError) as error:
        if isinstance(error, Error):
            raise
        raise DataError(f"Dask cannot read the rows: {error}") from error


def _completed(
    client: Any, futures: list[Any], others: Sequence[Any] = ()
) -> Iterator[tuple[int, Any]]:
    """Each future's position and result. The list is emptied, so that workers can forget what has arrived."""
    import distributed

    place = {future.key: i for i, future in enumerate(futures)}
    waiting = {future.key: future for future in futures}
    arrivals = distributed.as_completed(futures, loop=client.loop)
    futures.clear()
    try:
        deadline = (
            time.monotonic() + _WORKER_WAIT_SECONDS
        )  # only from now, as an adaptive cluster waits for work
        while not client.nthreads() and not arrivals.has_ready():
            if time.monotonic() > deadline:
                raise TimeoutError(f"no worker came within {_WORKER_WAIT_SECONDS} seconds")
            time.sleep(0.1)
        for future in arrivals:
            yield place[future.key], future.result()
            del waiting[future.key]
    except BaseException:
        if client.status == "running":
            client.cancel([*waiting.values(), *others])
        raise


def reduce_each_on(
    client: Any, chunks: Sequence[Chunk], reduction: Reduction, advance: Advance
) -> Generator[tuple[int, Aggregates]]:
    """The position and statistics of each chunk, as they finish."""
    for i, aggregates in _completed(client, client.compute(_leaves(chunks, reduction))):
        advance(aggregates.rows["read"])
        yield i, aggregates

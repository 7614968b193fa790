"""Runs the pass on a Dask cluster.

Each task reduces one chunk, or one partition of a Dask DataFrame, with the same function as a local
scan. So only statistics travel, and never rows. `reduce_on_cluster` also merges on the workers, in
a tree. `reduce_each_on_cluster` brings each chunk's statistics back, for the store to keep.

Dask is optional, so it is imported only inside functions.
"""

from __future__ import annotations

import functools
import logging
import math
import uuid
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

from cvar_anchor_scale.errors import DataError, Error, RetryLaterError, SpecError, import_extra
from cvar_anchor_scale.progress import Advance
from cvar_anchor_scale.scanning.cluster_results import SCHEDULER_LOST, await_results
from cvar_anchor_scale.scanning.local import reduce_chunks
from cvar_anchor_scale.sources.chunk import Chunk
from cvar_anchor_scale.sources.frames import plan_frame_chunk
from cvar_anchor_scale.spec.plan import ReadPlanner
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.limits import default_budget
from cvar_anchor_scale.statistics.merging import merge
from cvar_anchor_scale.statistics.reduction import Reduction
from cvar_anchor_scale.storage.secrets import is_uri, redact, scrub

if TYPE_CHECKING:
    import dask.dataframe as dd
    import pandas as pd
    from dask.delayed import Delayed
    from distributed import Client

_PARTS_PER_MERGE = 8
_THREADS_PER_WORKER = 4

# Without a dashboard nobody reads these monitors, and both take the GIL many times a second.
_CONFIG_WITHOUT_MONITORS = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
}


@contextmanager
def connect(dask: Client | str, n_threads: int) -> Iterator[Client]:
    """Yield a client for the argument `dask` of `scan`, and turn Dask's errors into ours.

    "local" starts a cluster of about `n_threads` threads. Whatever is opened here is closed
    afterwards, while the caller's own client is left open.
    """
    distributed = import_extra("distributed", "dask")
    with ExitStack() as stack:
        try:
            if isinstance(dask, distributed.Client):
                yield dask
            elif dask == "local":
                cluster = stack.enter_context(_start_local_cluster(n_threads))
                yield stack.enter_context(distributed.Client(cluster, set_as_default=False))
            elif isinstance(dask, str) and ":" in dask:
                yield stack.enter_context(_open_client(dask))
            else:
                raise SpecError(
                    "dask must be 'local', an address such as tcp://host:8786 or a Client, "
                    f"not {_hide_login(dask)!r}."
                )
        except Error:
            raise  # Ours are already worded, and must not be caught by a base class below.
        except (RuntimeError, ImportError) as error:
            # A scheduler that cannot unpickle the tasks says so only in a RuntimeError's text.
            if isinstance(error, ImportError) or "deserializ" in str(error):
                raise SpecError(
                    "The Dask scheduler or a worker cannot load the work. Install this version of "
                    "cvar-anchor-scale, with the same Python and Dask, on the scheduler and on "
                    "every worker."
                ) from error
            raise
        except distributed.client.ClosedClientError as error:
            raise RetryLaterError(SCHEDULER_LOST) from error
        except (OSError, distributed.KilledWorker, distributed.CancelledError) as error:
            if _is_scheduler_lost(error):
                raise RetryLaterError(SCHEDULER_LOST) from error
            raise RetryLaterError(
                f"Dask could not finish the scan: {redact(str(error))}"
            ) from error


def _open_client(address: str) -> Client:
    """Connect to a running scheduler."""
    import distributed

    # Secrets are recognised only in a URI, and Dask takes a bare host:port for TCP.
    uri = address if is_uri(address) else f"tcp://{address}"
    # Dask's errors quote the address with its secrets, so they are not kept as causes.
    try:
        return distributed.Client(address, set_as_default=False)
    except ValueError:
        raise SpecError(
            f"Dask cannot use the address given for {redact(uri)}. "
            "Write it as tcp://host:8786, without a login or a query."
        ) from None
    except OSError as error:
        reason = scrub(error, uri).removesuffix(".") or "it does not answer"
        raise RetryLaterError(
            f"Cannot reach the Dask scheduler: {reason}. "
            "Check the address and that the scheduler is running, and then try again."
        ) from None


def _hide_login(dask: object) -> object:
    """Drop the login from a text that is too malformed for `redact` to see a URI in it."""
    return redact(dask.rpartition("@")[2]) if isinstance(dask, str) else dask


def _is_scheduler_lost(error: BaseException) -> bool:
    """Whether a request broke off, or a task was cancelled, for want of the scheduler."""
    from distributed.comm import CommClosedError

    if isinstance(error, CommClosedError):
        return True
    return getattr(error, "reason", None) == "scheduler-connection-lost"


@contextmanager
def _start_local_cluster(n_threads: int) -> Iterator[Any]:
    """Run a `LocalCluster` that listens only on loopback, while the body runs."""
    dask = import_extra("dask", "dask")
    distributed = import_extra("distributed", "dask")
    n_workers = math.ceil(n_threads / _THREADS_PER_WORKER)
    with (
        dask.config.set(_CONFIG_WITHOUT_MONITORS),
        distributed.LocalCluster(
            n_workers=n_workers,
            threads_per_worker=n_threads // n_workers,
            # A lone worker in another process would only import everything again.
            processes=n_workers > 1,
            host="127.0.0.1",
            protocol="tcp",
            worker_dashboard_address=None,
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        ) as cluster,
    ):
        yield cluster


def reduce_on_cluster(
    client: Client | None,
    sources: Sequence[Chunk | dd.DataFrame],
    reduction: Reduction,
    advance: Advance,
) -> Aggregates:
    """Return the merged statistics of chunks and Dask DataFrames.

    Without a client, Dask's default scheduler runs the tasks.
    """
    dask = import_extra("dask", "dask")
    parts = _delay_reductions(sources, reduction)
    total = _delay_merge_tree(parts)
    # The parts stay on the workers. For the progress bar, only their numbers of rows come back.
    row_counts = [dask.delayed(_count_rows_read)(part) for part in parts]
    try:
        if client is None:
            return _compute_without_client(total, row_counts, advance)
        return _compute_with_client(client, total, row_counts, advance)
    except Error:
        raise
    except (FileNotFoundError, ValueError) as error:
        raise DataError(f"Dask cannot read the rows: {error}") from error


def reduce_each_on_cluster(
    client: Client, chunks: Sequence[Chunk], reduction: Reduction, advance: Advance
) -> Generator[tuple[int, Aggregates]]:
    """Yield the index and the statistics of each chunk, in the order in which they finish."""
    futures = client.compute(_delay_reductions(chunks, reduction))
    for index, aggregates in await_results(client, futures):
        advance(aggregates.rows["read"])
        yield index, aggregates


def _delay_reductions(
    sources: Sequence[Chunk | dd.DataFrame], reduction: Reduction
) -> list[Delayed]:
    """Make a task for each chunk, and for each partition of each Dask DataFrame."""
    tasks: list[Delayed] = []
    for source in sources:
        if hasattr(source, "to_delayed"):
            reduce_partition = _delay(functools.partial(_reduce_partition, reduction=reduction))
            partitions = _select_needed_columns(source, reduction).to_delayed()
            tasks.extend(reduce_partition(partition) for partition in partitions)
        else:
            reduce_chunk = _delay(functools.partial(_reduce_chunk, source, reduction))
            tasks.append(reduce_chunk())
    return tasks


def _delay(function: functools.partial[Aggregates]) -> Delayed:
    """Wrap a function for Dask, under a name that no other scan on the cluster shares."""
    import dask

    return dask.delayed(function, name=f"scan-{uuid.uuid4().hex}")


def _select_needed_columns(frame: dd.DataFrame, reduction: Reduction) -> dd.DataFrame:
    """Keep the columns that the spec reads, so that Dask need not load the others."""
    empty_chunk = plan_frame_chunk(frame._meta, ReadPlanner(reduction.spec))
    needed = [name for name in frame.columns if str(name) in empty_chunk.converter.columns]
    return frame[needed] if needed else frame


def _delay_merge_tree(parts: list[Delayed]) -> Delayed:
    """Make tasks that merge a few parts at a time, and return the one that has them all."""
    import dask

    while len(parts) > 1:
        starts = range(0, len(parts), _PARTS_PER_MERGE)
        groups = [parts[start : start + _PARTS_PER_MERGE] for start in starts]
        parts = [dask.delayed(_merge_parts)(*group) for group in groups]
    return parts[0]


def _compute_with_client(
    client: Client, total: Delayed, row_counts: Sequence[Delayed], advance: Advance
) -> Aggregates:
    futures = client.compute([total, *row_counts])
    for index, result in await_results(client, futures):
        if index == 0:
            aggregates = result
        else:
            advance(result)
    return cast(Aggregates, aggregates)


def _compute_without_client(
    total: Delayed, row_counts: Sequence[Delayed], advance: Advance
) -> Aggregates:
    import dask
    from dask.callbacks import Callback

    count_keys = {row_count.key for row_count in row_counts}

    def report_progress(key: object, result: Any, *_scheduler_state: object) -> None:
        if key in count_keys:
            advance(result)

    with Callback(posttask=report_progress):
        aggregates, *_ = dask.compute(total, *row_counts)
    return cast(Aggregates, aggregates)


# The functions below run on the workers.


def _reduce_chunk(chunk: Chunk, reduction: Reduction) -> Aggregates:
    try:
        return reduce_chunks([chunk], _limit_to_worker_memory(reduction))
    except RetryLaterError as error:
        raise RetryLaterError(
            f"{error} (Dask workers must see each file at the same path as the client.)"
        ) from error


def _reduce_partition(frame: pd.DataFrame, reduction: Reduction) -> Aggregates:
    chunk = plan_frame_chunk(frame, ReadPlanner(reduction.spec, trained=reduction.trained))
    return reduce_chunks([chunk], _limit_to_worker_memory(reduction))


def _limit_to_worker_memory(reduction: Reduction) -> Reduction:
    """Lower the budget, which was set on the client, to what this worker's machine allows."""
    return replace(reduction, budget=min(reduction.budget, default_budget()))


def _merge_parts(*parts: Aggregates) -> Aggregates:
    return merge(parts)


def _count_rows_read(aggregates: Aggregates) -> int:
    return aggregates.rows["read"]

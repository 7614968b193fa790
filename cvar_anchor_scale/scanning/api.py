"""`scan`: checks the call, picks the engine and checks the result."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from typing import Any

from cvar_anchor_scale.errors import DataError, SpecError
from cvar_anchor_scale.resources import parse_size, usable_cores
from cvar_anchor_scale.scanning.acceptance import accepted, check_share
from cvar_anchor_scale.scanning.request import Request
from cvar_anchor_scale.scanning.store import Store
from cvar_anchor_scale.spec.meaning import warn_of_base_ten
from cvar_anchor_scale.spec.spec import Spec, as_spec
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.limits import default_budget
from cvar_anchor_scale.statistics.reduction import Reduction
from cvar_anchor_scale.statistics.statistics import Statistics
from cvar_anchor_scale.storage.files import Location

_THREAD_BYTES = 250_000_000


def reduction_for(
    spec: Spec, *, pooled: bool, threads: int | None, memory: str | int | None
) -> Reduction:
    """Checked settings, with this machine's defaults."""
    if threads is not None and (type(threads) is not int or not 1 <= threads <= 1024):
        raise SpecError(f"threads must be a whole number from 1 to 1024, not {threads!r}.")
    warn_of_base_ten(spec)
    budget = default_budget() if memory is None else parse_size(memory)
    # Each thread holds a few batches, so a small container with many cores gets fewer threads.
    return Reduction(
        spec, pooled, threads or max(1, min(usable_cores(), budget // _THREAD_BYTES)), budget
    )


def run_pass(
    request: Request, reduction: Reduction, *, store: Store | None, dask: Any, progress: bool
) -> tuple[Aggregates, list[dict[str, Any]]]:
    """The statistics, and what was read and reused."""
    if request.in_warehouse:
        from cvar_anchor_scale.scanning.pushdown import scan_warehouse

        if dask or request.snapshot is not None:
            raise SpecError("A warehouse does its own scan. Leave out `dask` and `snapshot`.")
        return scan_warehouse(request, reduction, store)
    if request.dialect or request.refresh or request.max_bytes_billed:
        raise SpecError(
            "dialect, refresh and max_bytes_billed belong to a warehouse source, which also needs a table or a query."
        )
    from cvar_anchor_scale.scanning.passes import scan_rows

    try:
        return scan_rows(request.sources, reduction, store=store, dask=dask, progress=progress)
    except MemoryError as error:
        raise DataError(
            "The scan ran out of memory. Use --pooled, a coarser key or fewer --threads."
        ) from error


def preview_pass(
    request: Request, reduction: Reduction, store: Store | None
) -> list[dict[str, Any]]:
    """What `run_pass` would read and reuse."""
    if request.in_warehouse:
        from cvar_anchor_scale.scanning.pushdown import preview_warehouse

        return preview_warehouse(request, reduction, store)
    from cvar_anchor_scale.scanning.passes import survey
    from cvar_anchor_scale.spec.plan import ReadPlanner

    return survey(
        request.sources, reduction, store, ReadPlanner(reduction.spec), lambda _aggregates: None
    ).inputs


def scan(
    spec: Spec | Mapping[str, Any] | Location,
    source: Any,
    *,
    pooled: bool = False,
    max_dropped: float | None = None,
    threads: int | None = None,
    memory: str | int | None = None,
    progress: bool = False,
    store: Location | None = None,
    prune: bool = False,
    dask: Any = None,
    table: str | None = None,
    query: str | None = None,
    dialect: str | None = None,
    refresh: Iterable[object] = (),
    max_bytes_billed: str | int | None = None,
    snapshot: int | None = None,
) -> Statistics:
    """Reduce rows to statistics in one pass.

    Args:
        spec: A `Spec`, a dict of its keys, or the path of a spec file.
        source: A path, folder, glob or URL; an Arrow, pandas, Polars, DuckDB or Dask frame; or a list of these.
            With `table` or `query`: a connection URI, a DB-API or ADBC connection, or a SparkSession.
        pooled: Keep one Gram matrix for all environments. Enough to fit, but not to evaluate.
        max_dropped: Fail if more than this share of the rows that pass `where` lack a value.
        threads: Default: the cores that the process may use, but at most one for each 250 MB of `memory`.
        memory: What the statistics may take, such as "2GB". Default: 60% of what the process may use.
        progress: Show a progress bar on stderr.
        store: A folder that keeps each chunk's statistics, so that a rerun reads only what changed.
        prune: Afterwards, delete the store's entries that this scan did not use.
        dask: "local", a scheduler's address or a `distributed.Client`.
        table: A table in the warehouse, as SQL names it.
        query: A SELECT in the warehouse's own dialect, in place of `table`.
        dialect: The warehouse's dialect, where the connection does not show it.
        refresh: Partitions of the table to query again although the store has them.
        max_bytes_billed: On BigQuery, refuse to be billed for more, such as "100GB".
        snapshot: A Delta table's version or an Iceberg table's snapshot. Default: the latest.

    Returns:
        The statistics of the used rows, with a count of those that were filtered or dropped.

    Raises:
        SpecError: The spec does not fit the source, or a limit is passed.
        DataError: The source cannot be read, no row is used, or too many are dropped.
        RetryLaterError: A connection was lost, a file changed during the scan, or another run holds the store.

    Examples:
        >>> cas.scan("taxi.toml", "test/").rows["read"]
        300000
    """
    reduction = reduction_for(as_spec(spec), pooled=pooled, threads=threads, memory=memory)
    check_share(max_dropped)
    names = (refresh,) if isinstance(refresh, str) else tuple(refresh)
    request = Request(source, table, query, dialect, names, max_bytes_billed, snapshot)
    if store is None and (prune or request.refresh):
        raise SpecError("prune and refresh need a store.")
    with nullcontext() if store is None else Store(store).held() as held:
        statistics = accepted(
            run_pass(request, reduction, store=held, dask=dask, progress=progress)[0], max_dropped
        )
        if held and prune:
            held.prune()
    return statistics

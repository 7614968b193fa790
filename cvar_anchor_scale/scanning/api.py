"""The public function `scan`, and its steps, which jobs and dry runs also take one by one.

`build_reduction` checks the settings. `run_pass` hands the request to a warehouse or to the pass
over files and frames, and `preview_pass` says what that would read. Each route is imported only
when it is taken, so that no scan waits for the other's libraries to load.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from typing import Any

from cvar_anchor_scale.errors import DataError, SpecError
from cvar_anchor_scale.resources import parse_size, usable_cores
from cvar_anchor_scale.scanning.acceptance import check_max_dropped, validate_scan
from cvar_anchor_scale.scanning.partition_pass import PartitionedScan, scan_file_window
from cvar_anchor_scale.scanning.request import InputReport, PassResult, Request
from cvar_anchor_scale.scanning.store import Store
from cvar_anchor_scale.scanning.window import Window
from cvar_anchor_scale.spec.meaning import warn_of_base_ten
from cvar_anchor_scale.spec.spec import Spec, as_spec
from cvar_anchor_scale.statistics.limits import default_budget
from cvar_anchor_scale.statistics.reduction import Reduction
from cvar_anchor_scale.statistics.statistics import Statistics
from cvar_anchor_scale.storage.files import Location

_MOST_THREADS = 1024
_BYTES_PER_THREAD = 250_000_000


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
    fetch: bool = False,
) -> Statistics:
    """Read rows once, and reduce them to the statistics that every fit starts from.

    Those are counts, means and covariances for each environment, which is a group of rows that the
    spec defines. Their size does not depend on the number of rows.

    Args:
        spec: The target, groups and terms to compute: a `Spec`, a dict of its keys, or the path of
            a spec file.
        source: A path, folder, glob or URL; an Arrow, pandas, Polars, DuckDB or Dask frame; or a
            list of these. With `table` or `query`, it is the warehouse: a connection URI, a DB-API
            or ADBC connection, or a SparkSession.
        pooled: Keep one table of covariances for all environments, in place of one for each. That
            takes less memory, and is enough to fit, but not to evaluate on or to cross-validate.
        max_dropped: Fail if more than this share of the rows that pass `where` are dropped for a
            missing value. For example, 0.1 allows one in ten. By default there is no limit, and
            more than half gets a warning.
        threads: How many threads read rows. Default: the cores that the process may use, but at
            most one for each 250 MB of `memory`.
        memory: How much memory the statistics may take, in bytes or as text such as "2GB".
            Default: 60% of what the process may use.
        progress: Show a progress bar on stderr.
        store: A folder that keeps the statistics of each chunk of a file, or of each partition of
            a warehouse's table, so that a rerun reads only what is new or has changed.
        prune: Afterwards, delete the store's entries that this scan did not use.
        dask: Read on a Dask cluster: "local" to start one on this machine, a scheduler's address,
            or a `distributed.Client`.
        table: A table in the warehouse, such as "sales.trips". Its rows are summed there, by one
            query, and only the sums are sent back.
        query: A SELECT in the warehouse's own dialect, in place of `table`.
        dialect: The warehouse's dialect, such as "postgres", where the connection does not show it.
        refresh: Values of the spec's `partition` whose rows have changed in the warehouse. They are
            queried again although the store has them. "latest" stands for the last stored one.
        max_bytes_billed: On BigQuery, refuse a query that is billed for more, such as "100GB".
        snapshot: A Delta table's version or an Iceberg table's snapshot. Default: the latest.
        fetch: Stream the needed columns out of the warehouse and sum them here, in place of a query
            that sums them there. Any function then works, and any DB-API or ADBC connection.

    Returns:
        The statistics of the used rows, with a count of those that were filtered or dropped.

    Raises:
        SpecError: The spec does not fit the source, or a limit is passed.
        DataError: The source cannot be read, no row is used, or too many are dropped.
        RetryLaterError: A connection was lost, a file changed during the scan, or another run
            holds the store.

    Examples:
        >>> cas.scan("taxi.toml", "test/").rows["read"]
        300000
    """
    reduction = build_reduction(as_spec(spec), pooled=pooled, threads=threads, memory=memory)
    check_max_dropped(max_dropped)
    request = Request(
        source=source,
        table=table,
        query=query,
        dialect=dialect,
        refresh=_list_partitions(refresh),
        max_bytes_billed=max_bytes_billed,
        snapshot=snapshot,
        fetch=fetch,
    )
    if store is None and (prune or request.refresh):
        raise SpecError("prune and refresh need a store.")

    store_lock = nullcontext() if store is None else Store(store).lock()
    with store_lock as locked_store:
        result = run_pass(request, reduction, store=locked_store, dask=dask, progress=progress)
        # Validate first, so that a scan of the wrong rows does not empty the store.
        validate_scan(result.aggregates, max_dropped=max_dropped)
        if locked_store and prune:
            locked_store.prune()
    return Statistics(result.aggregates)


def build_reduction(
    spec: Spec, *, pooled: bool, threads: int | None, memory: str | int | None
) -> Reduction:
    """Check the settings of `scan`, and fill in this machine's defaults for those that are None."""
    if threads is not None and (type(threads) is not int or not 1 <= threads <= _MOST_THREADS):
        raise SpecError(
            f"threads must be a whole number from 1 to {_MOST_THREADS}, not {threads!r}."
        )
    warn_of_base_ten(spec)
    budget = default_budget() if memory is None else parse_size(memory)
    if threads is None:
        # Each thread holds a few batches, so a small container with many cores gets fewer threads.
        threads = max(1, min(usable_cores(), budget // _BYTES_PER_THREAD))
    return Reduction(spec=spec, pooled=pooled, n_threads=threads, budget=budget)


def run_pass(
    request: Request, reduction: Reduction, *, store: Store | None, dask: Any, progress: bool
) -> PassResult:
    """Reduce the requested rows to statistics. The caller locks the store and validates them."""
    if request.in_warehouse:
        from cvar_anchor_scale.scanning.warehouse_pass import scan_warehouse

        if dask or request.snapshot is not None:
            raise SpecError("A warehouse does its own scan. Leave out `dask` and `snapshot`.")
        return scan_warehouse(request, reduction, store, progress=progress)

    from cvar_anchor_scale.scanning.passes import scan_rows

    try:
        return scan_rows(request.sources, reduction, store=store, dask=dask, progress=progress)
    except MemoryError as error:
        raise DataError(
            "The scan ran out of memory. Use --pooled, a coarser key or fewer --threads."
        ) from error


def scan_partitions(
    request: Request,
    reduction: Reduction,
    window: Window,
    *,
    store: Store | None,
    dask: str | None,
    progress: bool,
) -> PartitionedScan:
    """Reduce the partitions that a window chooses, each apart. The caller locks the store."""
    if not request.in_warehouse:
        return scan_file_window(
            request, reduction, window, store=store, dask=dask, progress=progress
        )

    from cvar_anchor_scale.scanning.warehouse_window import scan_warehouse_window

    return scan_warehouse_window(request, reduction, window, store, progress=progress)


def preview_pass(
    request: Request, reduction: Reduction, store: Store | None, window: Window | None = None
) -> list[InputReport]:
    """Report what a pass would read and reuse. A window narrows it only in a warehouse."""
    if request.in_warehouse:
        from cvar_anchor_scale.scanning.warehouse_pass import preview_warehouse

        return preview_warehouse(request, reduction, store, window)

    from cvar_anchor_scale.scanning.survey import survey_files
    from cvar_anchor_scale.spec.plan import ReadPlanner

    survey = survey_files(
        request.sources,
        reduction,
        store=store,
        planner=ReadPlanner(reduction.spec),
        reuse=lambda _aggregates: None,
    )
    return survey.reports


def _list_partitions(refresh: object) -> tuple[object, ...]:
    """Take one partition, such as 5 or "2019-05", as a list of one."""
    if refresh is None:
        return ()
    if isinstance(refresh, str) or not isinstance(refresh, Iterable):
        return (refresh,)
    return tuple(refresh)

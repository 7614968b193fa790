"""One pass over a table or query in a warehouse.

With a store and a spec that has a `partition`, each partition's statistics are kept, and a rerun
queries only the others. A warehouse does not say when rows change, so a stored partition is trusted
until the user names it under `refresh`.
"""

from __future__ import annotations

import logging
from collections.abc import Sequence

from cvar_anchor_scale.errors import RetryLaterError, SpecError, check_choice, format_list, warn
from cvar_anchor_scale.expr.keys import find_key_name, natural_order
from cvar_anchor_scale.scanning.request import InputReport, PassResult, Request
from cvar_anchor_scale.scanning.store import EntryId, Store, fingerprint_input
from cvar_anchor_scale.scanning.warehouse_reducers import Fetch, Pushdown, list_partitions
from cvar_anchor_scale.scanning.warehouse_table import WarehouseTable, open_table
from cvar_anchor_scale.statistics.aggregates import Aggregates, with_content_digest
from cvar_anchor_scale.statistics.merging import merge_pass_parts
from cvar_anchor_scale.statistics.reduction import Reduction
from cvar_anchor_scale.warehouse.identity import identity
from cvar_anchor_scale.warehouse.partitions import PartitionSql

_log = logging.getLogger(__name__)


def scan_warehouse(
    request: Request, reduction: Reduction, store: Store | None, *, progress: bool
) -> PassResult:
    """Reduce a warehouse's table or query to statistics."""
    _check_refresh(request, reduction)
    with open_table(request) as table:
        reducer = _choose_reducer(request, table, reduction, progress=progress)
        if store and _can_store(table, reduction):
            partitioned_pass = _PartitionedPass(table, request.refresh, reduction, store)
            aggregates = partitioned_pass.run(reducer)
            reports = partitioned_pass.report_partitions()
        else:
            aggregates = reducer.reduce_all()
            reports = [report_input(table.name)]
    return PassResult(aggregates=with_content_digest(aggregates, table.name), inputs=reports)


def preview_warehouse(
    request: Request, reduction: Reduction, store: Store | None
) -> list[InputReport]:
    """Report what `scan_warehouse` would read and what it would reuse.

    Where queries are billed by the byte, even listing the partitions would cost money. There the
    report is of the most that may be billed, as if the store had nothing.
    """
    _check_refresh(request, reduction)
    with open_table(request) as table:
        query = _choose_reducer(request, table, reduction, progress=False).write_query()
        n_bytes = table.warehouse.bytes_billed(query)
        if not store or not _can_store(table, reduction):
            return [report_input(table.name, bytes_billed=n_bytes)]
        if n_bytes is None:
            return _PartitionedPass(table, request.refresh, reduction, store).report_partitions()

        queries = PartitionSql(reduction.spec, table.schema)
        n_bytes += table.warehouse.bytes_billed(queries.write_listing(table.sql)) or 0
        return [report_input(table.name, bytes_billed=n_bytes)]


def _check_refresh(request: Request, reduction: Reduction) -> None:
    if request.refresh and not reduction.spec.partition:
        raise SpecError("refresh names partitions, and the spec has no `partition`.")


def _choose_reducer(
    request: Request, table: WarehouseTable, reduction: Reduction, *, progress: bool
) -> Fetch | Pushdown:
    if request.fetch:
        return Fetch(table, reduction, progress=progress)
    return Pushdown(table, reduction)


def _can_store(table: WarehouseTable, reduction: Reduction) -> bool:
    """Whether a store can keep the table's partitions. If not, say why."""
    if not reduction.spec.partition:
        reason = "The spec has no `partition`"
    elif not table.warehouse.has_dialect:
        reason = f"Listing partitions needs a dialect, which {table.warehouse.name} lacks"
    else:
        return True
    warn(f"{reason}, so the store cannot keep any of the table and all of it is queried.")
    return False


class _PartitionedPass:
    """A pass that takes some of a table's partitions from the store, and queries the others."""

    def __init__(
        self, table: WarehouseTable, refresh: Sequence[object], reduction: Reduction, store: Store
    ) -> None:
        self._table = table
        self._reduction = reduction
        self._store = store
        self._queries = PartitionSql(reduction.spec, table.schema)
        self._partitions = list_partitions(table, self._queries)
        self._names = natural_order(name for name in self._partitions if name is not None)

        database = identity(table.warehouse, table.sql)
        self._entries: dict[str, EntryId] = {}
        self._reused: dict[str, Aggregates] = {}  # in the order of the names
        for name in self._names:
            fingerprint = fingerprint_input(reduction, "warehouse", database, table.sql, name)
            self._entries[name] = EntryId(fingerprint, chunk_index=0, n_chunks=1)
            aggregates = store.get(self._entries[name])
            if aggregates is not None:
                self._reused[name] = aggregates

        self._discard_refreshed(refresh)
        self._warn_of_changed_counts()

    def report_partitions(self) -> list[InputReport]:
        """Report for each partition whether it is queried or reused."""
        return [
            report_input(f"{self._table.name}, partition {name}", is_reused=name in self._reused)
            for name in self._names
        ]

    def run(self, reducer: Fetch | Pushdown) -> Aggregates:
        """Return the statistics of the whole table, and store those of the queried partitions."""
        parts = list(self._reused.values())
        to_query = {
            name: partition
            for name, partition in self._partitions.items()
            if name not in self._reused
        }
        _log.info("Querying %d partitions; %d come from the store.", len(to_query), len(parts))
        if not to_query:
            return merge_pass_parts(parts, self._reduction)

        is_all = not self._reused
        for name, aggregates in reducer.reduce_partitions(to_query, self._queries, is_all=is_all):
            if aggregates.rows["read"] == 0:
                raise RetryLaterError(
                    f"Partition {name!r} of {self._table.name} vanished while it was being read."
                )
            # Rows without a partition have the name "". They are counted anew each time.
            if name and name in self._entries:
                self._store.put(self._entries[name], aggregates)
            parts.append(aggregates)
        return merge_pass_parts(parts, self._reduction)

    def _discard_refreshed(self, refresh: Sequence[object]) -> None:
        """Give up the stored statistics of the partitions that the user wants queried again."""
        stale_names = {find_key_name(name, self._entries) for name in refresh}
        # "latest" stands for the last stored partition, unless one really has that name.
        if "latest" in stale_names and "latest" not in self._names:
            stale_names.remove("latest")
            if self._reused:
                stale_names.add(list(self._reused)[-1])
        for name in stale_names:
            check_choice("partition to refresh", name, self._names)
            self._reused.pop(name, None)

    def _warn_of_changed_counts(self) -> None:
        changed_names = [
            name
            for name, aggregates in self._reused.items()
            if aggregates.rows["read"] != self._partitions[name].n_rows
        ]
        if changed_names:
            warn(
                "The store is out of date: the row count of partition "
                f"{format_list(changed_names)} has changed. Name it under refresh."
            )


def report_input(
    name: str, *, is_reused: bool = False, bytes_billed: int | None = None
) -> InputReport:
    """Report on a table or a partition, which counts as one chunk."""
    report = {"name": name, "chunks_read": int(not is_reused), "chunks_reused": int(is_reused)}
    if bytes_billed is not None:
        report["bytes_billed"] = bytes_billed
    return report

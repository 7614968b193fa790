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
from cvar_anchor_scale.scanning.window import Window
from cvar_anchor_scale.statistics.aggregates import Aggregates, with_content_digest
from cvar_anchor_scale.statistics.merging import merge, merge_pass_parts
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
        reducer = choose_reducer(request, table, reduction, progress=progress)
        if store and can_list_partitions(table, reduction):
            partitions = TablePartitions(table, request.refresh, reduction, store)
            partitions.load(partitions.names)
            reports = partitions.report(partitions.names)
            parts = partitions.reduce(partitions.names, reducer, with_unnamed=True)
            aggregates = merge_pass_parts(list(parts.values()), reduction)
        else:
            aggregates = reducer.reduce_all()
            reports = [report_input(table.name)]
    return PassResult(aggregates=with_content_digest(aggregates, table.name), inputs=reports)


def preview_warehouse(
    request: Request, reduction: Reduction, store: Store | None, window: Window | None = None
) -> list[InputReport]:
    """Report what a pass would read and what it would reuse, of all partitions or of a window.

    Where queries are billed by the byte, even listing the partitions would cost money. There the
    report is of the most that may be billed, as if the store had nothing.
    """
    _check_refresh(request, reduction)
    with open_table(request) as table:
        query = choose_reducer(request, table, reduction, progress=False).write_query()
        n_bytes = table.warehouse.bytes_billed(query)
        if not (store or window) or not can_list_partitions(table, reduction):
            return [report_input(table.name, bytes_billed=n_bytes)]
        if n_bytes is None:
            partitions = TablePartitions(
                table, request.refresh, reduction, store, renews_changed=bool(window)
            )
            names = partitions.names
            if window:
                choice = window.choose(partitions.count_rows())
                names = choice.training + choice.holdout
            partitions.load(names)
            return partitions.report(names)

        queries = PartitionSql(reduction.spec, table.schema)
        n_bytes += table.warehouse.bytes_billed(queries.write_listing(table.sql)) or 0
        return [report_input(table.name, bytes_billed=n_bytes)]


def _check_refresh(request: Request, reduction: Reduction) -> None:
    if request.refresh and not reduction.spec.partition:
        raise SpecError("refresh names partitions, and the spec has no `partition`.")


def choose_reducer(
    request: Request, table: WarehouseTable, reduction: Reduction, *, progress: bool
) -> Fetch | Pushdown:
    """Return the way to reduce the table's rows that the request asks for."""
    if request.fetch:
        return Fetch(table, reduction, progress=progress)
    return Pushdown(table, reduction)


def can_list_partitions(table: WarehouseTable, reduction: Reduction) -> bool:
    """Whether the table can be read by partition, as a store needs. If not, say why."""
    if not reduction.spec.partition:
        reason = "The spec has no `partition`"
    elif not table.warehouse.has_dialect:
        reason = f"Listing partitions needs a dialect, which {table.warehouse.name} lacks"
    else:
        return True
    warn(f"{reason}, so the store cannot keep any of the table and all of it is queried.")
    return False


class TablePartitions:
    """A table's partitions, of which some may come from the store while the others are queried.

    Attributes:
        names: The partitions, in natural order. Rows that have none are not among them.
    """

    def __init__(
        self,
        table: WarehouseTable,
        refresh: Sequence[object],
        reduction: Reduction,
        store: Store | None,
        *,
        renews_changed: bool = False,
    ) -> None:
        """List the partitions. With `renews_changed`, one whose count has changed is not reused."""
        self._table = table
        self._store = store
        self._renews_changed = renews_changed
        self._queries = PartitionSql(reduction.spec, table.schema)
        self._partitions = list_partitions(table, self._queries)
        self.names = natural_order(name for name in self._partitions if name is not None)
        self._reused: dict[str, Aggregates] = {}

        self._entries: dict[str, EntryId] = {}
        if store:
            database = identity(table.warehouse, table.sql)
            for name in self.names:
                fingerprint = fingerprint_input(reduction, "warehouse", database, table.sql, name)
                self._entries[name] = EntryId(fingerprint, chunk_index=0, n_chunks=1)
        self._refreshed = self._find_refreshed(refresh)

    def count_rows(self) -> dict[str, int]:
        """Return how many rows each partition has, before the filter."""
        return {name: self._partitions[name].n_rows for name in self.names}

    def list_entries(self, names: Sequence[str]) -> list[EntryId]:
        """Return the store's entries for some partitions, if there is a store."""
        return [self._entries[name] for name in names if name in self._entries]

    def write_condition(self, names: Sequence[str]) -> str:
        """Write the condition that the rows of some partitions meet."""
        values = [value for name in names for value in self._partitions[name].values]
        return self._queries.write_condition(values)

    def load(self, names: Sequence[str]) -> None:
        """Take from the store what it has of some partitions."""
        if self._store is None:
            return
        changed_names = []
        for name in names:
            aggregates = None if name in self._refreshed else self._store.get(self._entries[name])
            if aggregates is None:
                continue
            if aggregates.rows["read"] != self._partitions[name].n_rows:
                if self._renews_changed:
                    continue
                changed_names.append(name)
            self._reused[name] = aggregates
        if changed_names:
            warn(
                "The store is out of date: the row count of partition "
                f"{format_list(changed_names)} has changed. Name it under refresh."
            )

    def report(self, names: Sequence[str]) -> list[InputReport]:
        """Report whether each of some partitions is queried or reused, after `load`."""
        return [
            report_input(f"{self._table.name}, partition {name}", is_reused=name in self._reused)
            for name in names
        ]

    def reduce(
        self, names: Sequence[str], reducer: Fetch | Pushdown, *, with_unnamed: bool
    ) -> dict[str, Aggregates]:
        """Return the statistics of some partitions after `load`, and store those that are queried.

        `with_unnamed` adds any rows that have no partition, under the name "".
        """
        parts = {name: self._reused[name] for name in names if name in self._reused}
        wanted = {*names, None} if with_unnamed else set(names)
        to_query = {
            name: partition
            for name, partition in self._partitions.items()
            if name in wanted and name not in parts
        }
        _log.info("Querying %d partitions; %d come from the store.", len(to_query), len(parts))
        if not to_query:
            return parts

        is_all = len(to_query) == len(self._partitions)
        for name, aggregates in reducer.reduce_partitions(to_query, self._queries, is_all=is_all):
            if aggregates.rows["read"] == 0:
                raise RetryLaterError(
                    f"Partition {name!r} of {self._table.name} vanished while it was being read."
                )
            # Rows without a partition are counted anew each time.
            if self._store and name and name in self._entries:
                self._store.put(self._entries[name], aggregates)
            parts[name] = merge([parts[name], aggregates]) if name in parts else aggregates
        return parts

    def _find_refreshed(self, refresh: Sequence[object]) -> set[str]:
        """Return the partitions that the user wants queried again."""
        stale_names = {find_key_name(name, self._entries) for name in refresh}
        # "latest" stands for the last stored partition, unless one really has that name.
        if self._store and "latest" in stale_names and "latest" not in self.names:
            stale_names.remove("latest")
            stored = [
                name
                for name, entry in self._entries.items()
                if self._store.count_chunks(entry.fingerprint)
            ]
            stale_names.update(stored[-1:])
        for name in stale_names:
            check_choice("partition to refresh", name, self.names)
        return stale_names


def report_input(
    name: str, *, is_reused: bool = False, bytes_billed: int | None = None
) -> InputReport:
    """Report on a table or a partition, which counts as one chunk."""
    report = {"name": name, "chunks_read": int(not is_reused), "chunks_reused": int(is_reused)}
    if bytes_billed is not None:
        report["bytes_billed"] = bytes_billed
    return report

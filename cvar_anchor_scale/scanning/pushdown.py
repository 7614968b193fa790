"""Runs the pass inside a warehouse, as one aggregate query, so that only sums leave it.

With a store and a spec that has a `partition`, each partition's statistics are kept, and a rerun
queries only the others. A warehouse does not say when rows change, so a stored partition is trusted
until the user names it under `refresh`.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from cvar_anchor_scale.errors import RetryLaterError, check_choice, format_list, warn
from cvar_anchor_scale.expr.keys import find_key_name, natural_order
from cvar_anchor_scale.scanning.request import InputReport, PassResult, Request
from cvar_anchor_scale.scanning.store import EntryId, Store, fingerprint_input
from cvar_anchor_scale.scanning.warehouse_table import PARTITION_COLUMN, WarehouseTable, open_table
from cvar_anchor_scale.statistics.aggregates import Aggregates, with_content_digest
from cvar_anchor_scale.statistics.merging import merge_pass_parts
from cvar_anchor_scale.statistics.reduction import Reduction
from cvar_anchor_scale.warehouse.identity import identity

_log = logging.getLogger(__name__)


def scan_warehouse(request: Request, reduction: Reduction, store: Store | None) -> PassResult:
    """Reduce a warehouse's table or query to statistics."""
    with _open_with_store(request, reduction, store) as (table, partitioned_pass):
        if partitioned_pass:
            aggregates = partitioned_pass.run()
            reports = partitioned_pass.report_partitions()
        else:
            result = table.aggregate()
            aggregates = result.aggregates(pooled=reduction.pooled, budget=reduction.budget)
            reports = [_report_input(table.name, is_reused=False)]
    return PassResult(aggregates=with_content_digest(aggregates, table.name), inputs=reports)


def preview_warehouse(
    request: Request, reduction: Reduction, store: Store | None
) -> list[InputReport]:
    """Report what `scan_warehouse` would read and what it would reuse.

    Where queries are billed by the byte, even listing the partitions would cost money. There the
    report is of the most that may be billed, as if the store had nothing.
    """
    with open_table(request, reduction) as table:
        queries = [table.compiler.aggregate(table.sql)]
        if store and reduction.spec.partition:
            queries.append(table.compiler.partitions(table.sql))
        estimates = [table.warehouse.bytes_billed(query) for query in queries]
        if None not in estimates:
            report = _report_input(table.name, is_reused=False)
            report["bytes_billed"] = sum(estimate or 0 for estimate in estimates)
            return [report]

    with _open_with_store(request, reduction, store) as (table, partitioned_pass):
        if partitioned_pass:
            return partitioned_pass.report_partitions()
        return [_report_input(table.name, is_reused=False)]


class _PartitionedPass:
    """A pass that takes some of a table's partitions from the store, and queries the others."""

    def __init__(
        self, table: WarehouseTable, refresh: Sequence[object], reduction: Reduction, store: Store
    ) -> None:
        self._table = table
        self._reduction = reduction
        self._store = store
        self._partitions = table.list_partitions()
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
            _report_input(f"{self._table.name}, partition {name}", is_reused=name in self._reused)
            for name in self._names
        ]

    def run(self) -> Aggregates:
        """Return the statistics of the whole table, and store those of the queried partitions."""
        parts = list(self._reused.values())
        to_query = [name for name in self._partitions if name not in self._reused]
        _log.info("Querying %d partitions; %d come from the store.", len(to_query), len(parts))
        if to_query:
            for name, aggregates in self._query_partitions(to_query):
                # Rows without a partition have the name "". They are counted anew each time.
                if name and name in self._entries:
                    self._store.put(self._entries[name], aggregates)
                parts.append(aggregates)
        return merge_pass_parts(parts, self._reduction)

    def _query_partitions(self, names: Sequence[str | None]) -> Iterator[tuple[str, Aggregates]]:
        """Query partitions, all in one scan, and yield the name and the statistics of each."""
        condition = None
        if self._reused:
            values = [value for name in names for value in self._partitions[name].values]
            condition = self._table.compiler.among(values)
        result = self._table.aggregate(condition)

        # The table may have changed since it was listed, so partitions can have come or gone.
        name_by_row = result.names[PARTITION_COLUMN]
        expected_names = [name or "" for name in names]
        for name in dict.fromkeys([*name_by_row, *expected_names]):
            aggregates = result.take(name_by_row == name).aggregates(
                pooled=self._reduction.pooled, budget=self._reduction.budget
            )
            if aggregates.rows["read"] == 0:
                raise RetryLaterError(
                    f"Partition {name!r} of {self._table.name} vanished while it was being read."
                )
            yield name, aggregates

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


@contextmanager
def _open_with_store(
    request: Request, reduction: Reduction, store: Store | None
) -> Iterator[tuple[WarehouseTable, _PartitionedPass | None]]:
    """Yield the table and, if the store can keep its partitions, a pass that goes through it."""
    # With `refresh`, the lack of partitions is an error, which `open_table` raises.
    if store and not reduction.spec.partition and not request.refresh:
        warn(
            "The spec has no `partition`, so the store cannot keep any of the table and all of it "
            "is queried."
        )
    with open_table(request, reduction) as table:
        if store and reduction.spec.partition:
            yield table, _PartitionedPass(table, request.refresh, reduction, store)
        else:
            yield table, None


def _report_input(name: str, *, is_reused: bool) -> InputReport:
    """Report on a table or a partition, which counts as one chunk."""
    return {"name": name, "chunks_read": int(not is_reused), "chunks_reused": int(is_reused)}

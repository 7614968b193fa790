"""Queries the partitions of a warehouse's table that a window chooses, and no others."""

from __future__ import annotations

from dataclasses import replace

from cvar_anchor_scale.scanning.partition_pass import Dealer, PartitionedScan
from cvar_anchor_scale.scanning.request import InputReport, Request
from cvar_anchor_scale.scanning.store import Store
from cvar_anchor_scale.scanning.warehouse_pass import (
    TablePartitions,
    can_list_partitions,
    choose_reducer,
    report_input,
)
from cvar_anchor_scale.scanning.warehouse_table import open_table
from cvar_anchor_scale.scanning.window import Window
from cvar_anchor_scale.statistics.aggregates import Aggregates, with_content_digest
from cvar_anchor_scale.statistics.reduction import Reduction


def scan_warehouse_window(
    request: Request, reduction: Reduction, window: Window, store: Store | None, *, progress: bool
) -> PartitionedScan:
    """Reduce the chosen partitions. Those that the store has are not queried."""
    with open_table(request) as table:
        reducer = choose_reducer(request, table, reduction, progress=progress)
        if not can_list_partitions(table, reduction):
            dealer = Dealer(reduction)
            dealer.add(with_content_digest(reducer.reduce_all(), table.name))
            return dealer.finish(request, window, [report_input(table.name)], table_digests={})

        partitions = TablePartitions(table, request.refresh, reduction, store, renews_changed=True)
        sizes = partitions.count_rows()
        found: dict[str, Aggregates] = {}
        reports: list[InputReport] = []
        while True:
            choice = window.choose(sizes)
            wanted = [name for name in (*choice.training, *choice.holdout) if name not in found]
            if found and not wanted:
                break
            partitions.load(wanted)
            reports += partitions.report(wanted)
            found |= partitions.reduce(wanted, reducer, with_unnamed=not found)

            # The listing counts rows before the filter, and one that it empties does not count.
            emptied = [name for name in wanted if _is_filtered_out(found[name])]
            if not emptied or len(emptied) == len(sizes):
                break
            for name in emptied:
                del sizes[name]

        def collect(names: list[str]) -> list[Aggregates]:
            return [with_content_digest(found[name], table.name) for name in names if name in found]

        condition = partitions.write_condition(choice.holdout) if choice.holdout else None
        return PartitionedScan(
            choice=choice,
            training=collect(list(dict.fromkeys([*choice.training, ""]))),
            holdout=collect(choice.holdout),
            inputs=reports,
            holdout_request=replace(request, condition=condition),
            holdout_entries=partitions.list_entries(choice.holdout),
        )


def _is_filtered_out(aggregates: Aggregates) -> bool:
    return aggregates.filtered == aggregates.rows["read"]

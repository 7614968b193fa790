"""The distinct rows of the anchors with their weights, which settle the tail when α < 1.

With continuous anchors, the tail depends on the anchors' whole distribution, which moments do not
give. So a pass also collects the distinct anchor rows, and gives up if there are too many.

They are an Arrow table with the columns `partition`, `numeric <name>`, `key <name>` and `weight`.
None stands for a table that was given up.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from cvar_anchor_scale.statistics.layout import Layout

if TYPE_CHECKING:
    import pyarrow as pa


def column_names(layout: Layout) -> list[str]:
    """Return the names of the table's columns, in order."""
    numeric = [f"numeric {name}" for name in layout.anchors]
    keys = [f"key {name}" for name in layout.anchor_keys]
    return ["partition", *numeric, *keys, "weight"]


def merge_distinct(tables: Sequence[pa.Table | None], most_rows: int) -> pa.Table | None:
    """Merge tables into one, in which equal rows are one row with the sum of their weights.

    The result is None if there is no table, if one was already given up, or if more than
    `most_rows` rows remain.
    """
    import pyarrow as pa

    kept = [table for table in tables if table is not None]
    if not kept or len(kept) < len(tables):
        return None

    names = kept[0].column_names
    group_by = names[:-1]  # all but the weight
    all_rows = pa.concat_tables([table.select(names) for table in kept])
    grouped = all_rows.group_by(group_by, use_threads=False).aggregate([("weight", "sum")])
    if len(grouped) > most_rows:
        return None
    return grouped.select([*group_by, "weight_sum"]).rename_columns(names)

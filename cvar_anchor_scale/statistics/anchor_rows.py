"""The distinct rows of the anchors with their weights, which settle the tail when α < 1.

They are an Arrow table with the columns `partition`, `numeric <name>`, `key <name>` and `weight`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from cvar_anchor_scale.statistics.layout import Layout


def column_names(layout: Layout) -> list[str]:
    """The columns of the table."""
    anchors = [
        *(f"numeric {name}" for name in layout.anchors),
        *(f"key {name}" for name in layout.anchor_keys),
    ]
    return ["partition", *anchors, "weight"]


def distinct(tables: Sequence[Any], budget: int) -> Any:
    """The union of the tables, or None if one was already given up or the union is past the budget."""
    import pyarrow as pa

    if not tables or any(table is None for table in tables):
        return None
    names = tables[0].column_names
    union = pa.concat_tables([table.select(names) for table in tables])
    grouped = union.group_by(names[:-1], use_threads=False).aggregate([("weight", "sum")])
    return (
        grouped.select([*names[:-1], "weight_sum"]).rename_columns(names)
        if len(grouped) <= budget
        else None
    )

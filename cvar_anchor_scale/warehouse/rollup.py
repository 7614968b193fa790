"""The query's last steps, which roll the groups up to each categorical and each pair of them."""

from __future__ import annotations

from cvar_anchor_scale.warehouse.dialect import UNDEFINED, Dialect
from cvar_anchor_scale.warehouse.fragments import Sql
from cvar_anchor_scale.warehouse.layers import bracketed, select
from cvar_anchor_scale.warehouse.shape import Shape, Status

ENDS = {"low": "MIN", "high": "MAX"}


def _is_kept(shape: Shape, key: str, pooled: bool) -> str:
    """When a used group keeps a key in the roll-up."""
    layout = shape.layout
    if not key.startswith(
        "level"
    ):  # of the pieces, pooled statistics need only the plain sums by environment
        by_environment = (
            f" AND (cas_right < {shape.blocks} OR (cas_left = cas_right AND cas_grouping = 0))"
        )
        return "cas_outcome = 0" + by_environment * (pooled and bool(shape.pieces))
    place = int(key.removeprefix("level_"))
    keyed = {own.name: layout.key_index(own) for own in layout.sparse_terms}
    named = ", ".join(str(i) for i, members in shape.crossed.items() if place in members)
    tests = [f"cas_first IN ({named})", f"cas_second IN ({named})"]
    if parts := [
        str(i) for i, piece in enumerate(shape.pieces, shape.blocks) if keyed[piece.term] == place
    ]:
        tests += [f"cas_{side} IN ({', '.join(parts)})" for side in ("left", "right")]
    return f"cas_outcome = 0 AND ({' OR '.join(tests)})"


def rolled(shape: Shape, dialect: Dialect, pooled: bool) -> str:
    """Each group once for each grouping that it counts in. Keys are checked here, once a group."""
    lacks = {
        name: f"(cas_{name} IS NULL OR {dialect.is_undefined(Sql(f'cas_{name}'), UNDEFINED).text})"
        for name in shape.keys
    }
    drops = {name: "FALSE" if name in shape.optional_keys else test for name, test in lacks.items()}
    any_lacking = " OR ".join(drops.values()) or "FALSE"
    status = (
        f"CASE WHEN cas_status <> {Status.FILTERED.value} AND ({any_lacking}) THEN "
        f"{Status.DROPPED.value} ELSE cas_status END"
    )
    flags = [
        f"COALESCE(cas_missing, '{'n' * len(shape.numbers)}')",
        *(f"CASE WHEN {test} THEN 'y' ELSE 'n' END" for test in drops.values()),
    ]
    fence = [f"{dialect.fence} AS cas_fence"] if dialect.fence else []
    checked = select(
        ["cas_groups.*", f"{status} AS cas_outcome", f"{' || '.join(flags)} AS cas_flags", *fence],
        "cas_groups",
    )
    columns = {
        "cas_outcome": "cas_outcome",
        "cas_lacks": f"CASE WHEN cas_outcome = {Status.DROPPED.value} THEN cas_flags END",
    }
    for name in shape.keys:
        kept = f"NOT {lacks[name]}" if name == "part_0" else _is_kept(shape, name, pooled)
        if name in shape.optional_keys:
            columns[f"cas_absent_{name}"] = f"CASE WHEN {kept} AND {lacks[name]} THEN 1 ELSE 0 END"
            kept += f" AND NOT {lacks[name]}"
        columns[f"cas_key_{name}"] = f"CASE WHEN {kept} THEN cas_{name} END"
    condition = "WHERE cas_outcome = 0 OR cas_grouping = 0"
    if (
        shape.parts > 1
    ):  # pairs of keys need the first tile, single ones the diagonal, and products every tile
        needed = "cas_tile = 0 OR cas_grouping = 0 OR (cas_second < 0 AND cas_left = cas_right)"
        condition = f"WHERE (cas_outcome = 0 AND ({needed})) OR (cas_grouping = 0 AND cas_tile = 0)"
    items = [
        "cas_checked.*",
        "cas_grouping",
        "cas_second",
        *(f"{own} AS {name}" for name, own in columns.items() if name != own),
    ]
    return select(items, f"{bracketed(checked, 'cas_checked')} CROSS JOIN cas_groupings", condition)


def final(shape: Shape, dialect: Dialect) -> str:
    """The result's SELECT, over `cas_rolled`."""
    groups = {
        "status": "cas_outcome",
        "missing": "cas_lacks",
        "grouping_id": "cas_grouping",
        **{name: f"cas_key_{name}" for name in shape.keys},
    }
    groups |= {"tile_id": "cas_tile"} if shape.parts > 1 else {}
    groups |= {f"{side}_at": f"cas_{side}_at" for side in ("left", "right") if shape.pieces}
    groups |= {f"absent_{name}": f"cas_absent_{name}" for name in shape.optional_keys}
    columns = {
        "spec": dialect.literal(shape.digest),
        "result_rows": "COUNT(*) OVER ()",
        "canary": f"{dialect.as_double(Sql('1')).text} / 3",
    }
    columns |= {
        "tile_id": "0",
        **groups,
        "row_count": f"CAST(SUM(cas_n) AS {dialect.integer})",
        "weight": dialect.as_double(Sql("SUM(cas_t)")).text,
    }
    columns |= {
        f"shift_{i}": f"MIN(CASE WHEN cas_grouping = 0 THEN cas_m{i} END)"
        for i in range(shape.side)
    }
    columns |= {
        f"sum_{i}": f"SUM(CASE WHEN cas_second < 0 THEN cas_a{i} END)" for i in range(shape.side)
    }
    columns |= {
        f"product_{i}_{j}": f"SUM(CASE WHEN cas_grouping = 0 THEN cas_p{i}_{j} END)"
        for i, j in shape.products
    }
    for end, own in ENDS.items():
        columns |= {
            f"{end}_{i}": f"{own}(CASE WHEN cas_grouping = 0 THEN cas_{end}{i} END)"
            for i in range(shape.side)
        }
    columns |= {"square_weight": "SUM(cas_q)"} if shape.spec.weight else {}
    return select(
        {dialect.quoted(name): own for name, own in columns.items()},
        "cas_rolled",
        f"GROUP BY {', '.join(groups.values())}",
    )

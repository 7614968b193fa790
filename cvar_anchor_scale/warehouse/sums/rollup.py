"""The last steps of the pass, which roll each grouping's cells up to some `pairs` of parts.

A grouping can have nearly as many cells as the table has rows. A pair of parts has only as many as
its block of the Gram matrix has entries, so the result stays about as small as the statistics.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence

from cvar_anchor_scale.warehouse.dialect import Dialect
from cvar_anchor_scale.warehouse.fragments import Sql
from cvar_anchor_scale.warehouse.row_columns import PARTITION_COLUMN, RowColumns
from cvar_anchor_scale.warehouse.row_sql import KeySql
from cvar_anchor_scale.warehouse.statements import (
    Step,
    as_subquery,
    keep_columns,
    write_constants,
    write_select,
)
from cvar_anchor_scale.warehouse.sums.columns import SIDES, digest_spec, list_key_columns, name_sums
from cvar_anchor_scale.warehouse.sums.pairs import Pair
from cvar_anchor_scale.warehouse.sums.plan import SumsPlan

_MOST_LISTED_PAIRS = 16  # in the condition of one sum


def write_pairs_step(
    plan: SumsPlan,
    pairs: Sequence[Pair],
    row_columns: RowColumns,
    keys: Mapping[str, KeySql],
    dialect: Dialect,
) -> Step:
    """Repeat each cell for each pair of its parts, with only the keys that those parts have."""
    columns = keep_columns("cas_cells.*", "cas_pair", "cas_left_part", "cas_right_part")
    for side in SIDES:
        columns[f"cas_{side}_part_cell"] = (
            f"CAST({_write_part_cell(plan, side)} AS {dialect.integer})"
        )

    for column, key in keys.items():
        name = f"cas_{column}"
        is_kept = _test_key_is_kept(plan, row_columns, column)
        # Only here, once for a cell and not for each row, do NaN and NULL become one level.
        is_present = key._replace(value=Sql(name)).test_presence(dialect).text
        if column in row_columns.optional_columns:
            absent = f"CASE WHEN NOT {is_kept} THEN 0 WHEN {is_present} THEN 0 ELSE 1 END"
            columns[f"cas_absent_{column}"] = absent
        if column in row_columns.optional_columns or column == PARTITION_COLUMN:
            is_kept += f" AND {is_present}"
        columns[f"cas_key_{column}"] = f"CASE WHEN {is_kept} THEN {name} END"

    join = "CROSS JOIN {}"
    if not plan.has_one_bundle:
        join = "JOIN {} ON cas_left = cas_left_bundle AND cas_right = cas_right_bundle"
    source = "cas_cells " + join.format(as_subquery(_write_pairs(plan, pairs), "cas_part_pairs"))

    # Rows that are not used have no sums, and are counted just once.
    condition = f"WHERE cas_status = 0 OR cas_pair = {_number_pair(plan, pairs[0])}"
    select = write_select(columns, source, condition)
    return Step("cas_pairs", select, "Each cell, once for each pair of terms that it has sums of.")


def _number_pair(plan: SumsPlan, pair: Pair) -> int:
    return pair.left.number * len(plan.parts) + pair.right.number


def _write_pairs(plan: SumsPlan, pairs: Sequence[Pair]) -> str:
    """Write a table of the pairs, from two short lists."""
    lists = []
    names = []
    for side in SIDES:
        side_names = [f"cas_{side}_part", f"cas_{side}_bundle"]
        rows = [(placed.number, placed.bundle_index) for placed in plan.parts]
        lists.append(as_subquery(write_constants(side_names, rows), f"cas_{side}_parts"))
        names += side_names

    number = f"cas_left_part * {len(plan.parts)} + cas_right_part"
    numbers = _list([_number_pair(plan, pair) for pair in pairs])
    # DISTINCT keeps a planner from joining the cells to one list, and only then to the other.
    return (
        f"SELECT DISTINCT {number} AS cas_pair, {', '.join(names)}\n"
        f"FROM {' CROSS JOIN '.join(lists)}\nWHERE {number} IN ({numbers})"
    )


def _write_part_cell(plan: SumsPlan, side: str) -> str:
    """Write the left or right part's cell, from that of its bundle. Both are indices in a grid."""
    bundle_cell = "cas_left_cell" if plan.has_one_bundle else f"cas_{side}_cell"
    arms = []
    for placed in plan.parts:
        bundle_strides = plan.list_strides(plan.bundles[placed.bundle_index].cell_keys)
        summands = []
        for key, stride in plan.list_strides(placed.part.cell_keys).items():
            # Engines share no operator for the quotient or the remainder of integers.
            count = plan.cell_counts[key]
            quotient = f"FLOOR({bundle_cell} / {bundle_strides[key]}e0)"
            n_rounds = f"FLOOR({bundle_cell} / {bundle_strides[key] * count}e0)"
            summands.append(f"{stride} * ({quotient} - {count} * {n_rounds})")
        if summands:
            arms.append(f"WHEN {placed.number} THEN {' + '.join(summands)}")
    # Engines take a constant in GROUP BY for a column's position, so this is never just 0.
    return f"CASE cas_{side}_part {' '.join(arms or ['WHEN -1 THEN 1'])} ELSE 0 END"


def _test_key_is_kept(plan: SumsPlan, row_columns: RowColumns, column: str) -> str:
    """Write a condition for the pairs that need a key. All need one that no part has."""
    numbers = [
        str(placed.number)
        for placed in plan.parts
        if any(column in list_key_columns(key, row_columns) for key in placed.part.keys)
    ]
    if not numbers:
        return "TRUE"
    listed = ", ".join(numbers)
    return f"(cas_left_part IN ({listed}) OR cas_right_part IN ({listed}))"


def write_result_select(
    plan: SumsPlan, pairs: Sequence[Pair], row_columns: RowColumns, dialect: Dialect
) -> str:
    """Write the result's SELECT, which reads `cas_pairs`."""
    groups = {"status": "cas_status", "missing": "cas_missing"}
    for side in SIDES:
        groups[f"{side}_part"] = f"cas_{side}_part"
        groups[f"{side}_cell"] = f"cas_{side}_part_cell"
    groups |= {column: f"cas_key_{column}" for column in row_columns.keys}
    groups |= {f"absent_{name}": f"cas_absent_{name}" for name in row_columns.optional_columns}

    # Any order will do. That of a key would lead PostgreSQL to sort all cells, and not just these.
    is_first_row = "ROW_NUMBER() OVER (ORDER BY SUM(cas_row_count)) = 1"
    columns = {
        "spec": dialect.literal(digest_spec(row_columns.spec)),
        "plan": f"CASE WHEN {is_first_row} THEN {dialect.literal(plan.to_text())} END",
        "result_rows": "COUNT(*) OVER ()",
        "canary": f"{dialect.as_double(Sql('1')).text} / 3",
        **groups,
        "row_count": f"CAST(SUM(cas_row_count) AS {dialect.integer})",
    }
    if row_columns.spec.weight:
        columns["square_weight"] = "SUM(cas_square_weight)"
    columns |= _write_shifts_and_ranges(plan, pairs)
    columns |= _write_sums(plan, pairs, dialect)

    quoted_columns = {dialect.quoted(name): text for name, text in columns.items()}
    return write_select(quoted_columns, "cas_pairs", f"GROUP BY {', '.join(groups.values())}")


def _write_shifts_and_ranges(plan: SumsPlan, pairs: Sequence[Pair]) -> dict[str, str]:
    """Write what is known of each dense column, in the rows of one pair for each bundle."""
    numbers = [_number_pair(plan, pair) for pair in pairs if pair.has_ranges]
    is_needed = f"cas_pair IN ({_list(numbers)})"
    columns = {}
    for slot in range(plan.n_dense_slots):
        for stem, function in (("shift", "MIN"), ("low", "MIN"), ("high", "MAX")):
            name = f"{stem}_{slot}"
            columns[name] = f"{function}(CASE WHEN {is_needed} THEN cas_{name} END)"
    return columns


def _write_sums(plan: SumsPlan, pairs: Sequence[Pair], dialect: Dialect) -> dict[str, str]:
    """Write each sum. One that few pairs need is NULL for the others, so that less is sent."""
    numbers_by_sum: list[list[int]] = [[] for _ in plan.sums]
    for pair in pairs:
        for index in pair.sums:
            numbers_by_sum[index].append(_number_pair(plan, pair))

    columns = {}
    for index, name in enumerate(name_sums(plan)):
        numbers = numbers_by_sum[index]
        summand = f"cas_{name}"
        if 0 < len(numbers) < min(len(pairs), _MOST_LISTED_PAIRS):
            summand = f"CASE WHEN cas_pair IN ({_list(numbers)}) THEN {summand} END"
        columns[name] = f"SUM({summand})"
        if _is_sum_of_ones(plan, index):
            # Without weights this is a sum of counts, for which engines have wide types.
            columns[name] = dialect.as_double(Sql(columns[name])).text
    return columns


def _is_sum_of_ones(plan: SumsPlan, index: int) -> bool:
    """Whether both slots of a sum hold the constant 1 in every row. That takes a single bundle."""
    if not plan.has_one_bundle:
        return False
    monomials = plan.bundles[0].slots
    left, right = plan.sums[index]
    return monomials[left] == monomials[right] == ()


def _list(numbers: Collection[int]) -> str:
    return ", ".join(map(str, sorted(numbers)))

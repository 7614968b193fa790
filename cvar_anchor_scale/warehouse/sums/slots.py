"""The first steps of the pass: each row's values, and those values in the slots of its groupings.

A *grouping* is a pair of bundles (`plan`). With several, each row is joined to the list of them,
and a CASE on the left or the right bundle fills each slot. So the table is read only once, and the
statement grows with the number of terms and not with its square.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from cvar_anchor_scale.spec.features import Features
from cvar_anchor_scale.statistics.cell_plan import DENSE_KIND, LOCAL_KIND, Key, Value, dense_value
from cvar_anchor_scale.warehouse.dialect import Dialect
from cvar_anchor_scale.warehouse.formulas import FormulaWriter
from cvar_anchor_scale.warehouse.fragments import Sql, joined, sql
from cvar_anchor_scale.warehouse.layers import Layers
from cvar_anchor_scale.warehouse.row_columns import PARTITION_COLUMN, RowColumns, Status
from cvar_anchor_scale.warehouse.row_sql import RowSql, only_for
from cvar_anchor_scale.warehouse.statements import (
    as_subquery,
    keep_columns,
    write_constants,
    write_select,
)
from cvar_anchor_scale.warehouse.sums.columns import list_key_columns
from cvar_anchor_scale.warehouse.sums.plan import SumsPlan, is_dense


def name_value(value: Value) -> str:
    """Name the column of a dense column or a local value."""
    if value.kind == DENSE_KIND:
        return f"cas_z{value.owner}"
    return f"cas_t{value.owner}_{value.local_index}"


def _name_cell(bundle_index: int) -> str:
    return f"cas_cell{bundle_index}"


def write_row_columns(
    plan: SumsPlan, rows: RowSql, layers: Layers, further_keys: Mapping[str, Sql]
) -> dict[str, Sql]:
    """Write each row's status, keys, cells and values.

    A row that is not used has only its partition. So it adds few groups, and cannot overflow a sum.
    """
    features = Features.of(rows.spec)
    inputs = {value.name: text for value, text in rows.numbers.items() if value.term}
    writers = {
        name: FormulaWriter(rows.dialect, x, layers.share, name) for name, x in inputs.items()
    }

    values = {
        f"cas_{name}": rows.keys[key].value for name, key in RowColumns(rows.spec).keys.items()
    }
    values |= further_keys
    if weight := rows.find_number("weight"):
        values["cas_w"] = weight
    dense_columns = _write_dense_columns(rows, writers)
    for index, column in enumerate(plan.cell_sums.summed_columns):
        values[name_value(dense_value(index))] = dense_columns[column]

    cells = _write_flag_cells(plan, inputs)
    summed_factors = {index for group in plan.cell_sums.groups for index in group.factors}
    for index in sorted(summed_factors):
        factor = features.factors[index]
        writer = writers[factor.name]
        if factor.term.has_cells:
            cell = writer.write_cell(factor.term.basis)
            cells[Key("cell", index)] = layers.share(cell, f"{factor.name}_cell")
        for local_index, text in enumerate(writer.write_local_values(factor.term.basis)):
            values[name_value(Value(LOCAL_KIND, index, local_index))] = text

    # One number for all of a bundle's cells is quicker to group by than several.
    for index, bundle in enumerate(plan.bundles):
        if bundle.cell_keys:
            strides = plan.list_strides(bundle.cell_keys)
            summands = [sql("{} * {}", stride, cells[key]) for key, stride in strides.items()]
            values[_name_cell(index)] = joined(" + ", summands)

    status = layers.share(rows.write_status(), "status")
    columns = {"cas_status": status, "cas_missing": rows.write_missing(status)}
    for name, text in values.items():
        is_partition = name == f"cas_{PARTITION_COLUMN}"
        columns[name] = text if is_partition else only_for(Status.USED, status, text)
    return columns


def _write_flag_cells(plan: SumsPlan, inputs: Mapping[str, Sql]) -> dict[Key, Sql]:
    """Write the key of each tabulated block, which has a bit for each flag."""
    cells: dict[Key, Sql] = {}
    for block in plan.cell_sums.blocks[1:]:
        bits = [
            sql("CASE WHEN {} > 0 THEN {} ELSE 0 END", inputs[factor.name], 2**position)
            for position, factor in enumerate(block.factors)
        ]
        cells |= dict.fromkeys(block.keys, sql("({})", joined(" + ", bits)))
    return cells


def _write_dense_columns(rows: RowSql, writers: Mapping[str, FormulaWriter]) -> list[Sql]:
    """Write the dense columns, in the order of `Layout`."""
    features = Features.of(rows.spec)
    columns = []
    for name in features.dense_terms:
        factor_columns = {
            factor.name: writers[factor.name].write_columns(factor.term.basis)
            for factor in features.terms[name]
        }
        for product in features.products(name):
            operands = [factor_columns[owner][index] for owner, index in product]
            columns.append(joined(" * ", operands))
    columns += [text for value, text in rows.numbers.items() if value.role in ("target", "anchor")]
    return columns


class Slots(NamedTuple):
    """A SELECT with a row for each row of the table and each grouping.

    Attributes:
        select: Its SQL.
        keys: The names of the columns that rows are grouped by.
        left: For each left slot, its column. None stands for the constant 1.
        right: For each right slot, its column. With one bundle they are the left ones.
        raw: For each left slot that may have a dense column, that column without its shift.
    """

    select: str
    keys: list[str]
    left: list[str | None]
    right: list[str | None]
    raw: list[str]


def write_slots(
    plan: SumsPlan,
    row_columns: RowColumns,
    dialect: Dialect,
    source: str,
    shifts: Sequence[str] = (),
    further_columns: Mapping[str, str] | None = None,
    further_keys: Sequence[str] = (),
) -> Slots:
    """Fill the slots from a `source` of row columns, less any `shifts` of the dense columns.

    `further_columns` may read the source and `cas_left`, and `further_keys` name columns of it.
    """
    fence = {"cas_fence": dialect.fence} if dialect.fence else {}
    left = _write_side(plan, "left", shifts)
    left_columns = left.columns | dict(further_columns or {})
    raw = [str(name) for name in left.names[: plan.n_dense_slots]]
    if shifts:
        # Adding the shift back to the least and greatest values would round them.
        dense_names = [name_value(dense_value(column)) for column in range(len(shifts))]
        raw = [f"cas_raw{slot}" for slot in range(plan.n_dense_slots)]
        left_columns |= dict(
            zip(raw, choose_dense_by_bundle(plan, "left", dense_names), strict=True)
        )

    keys = keep_columns("cas_status", "cas_missing", *further_keys) | _write_keys(plan, row_columns)
    columns = keep_columns("cas_w") if row_columns.spec.weight else {}
    right = left
    clauses = []
    if plan.has_one_bundle:
        columns |= left_columns
    else:
        # The left slots are filled first, once for each bundle and not once for each grouping.
        source = f"{source} CROSS JOIN {_write_bundles(plan, 'left')}"
        lefts = write_select(keep_columns("*") | left_columns | fence, source)
        source = f"{as_subquery(lefts, 'cas_lefts')} CROSS JOIN {_write_bundles(plan, 'right')}"
        # As a comparison of two columns this would get a join that takes the rows apart.
        clauses.append("WHERE cas_right - cas_left >= 0")
        right = _write_side(plan, "right", shifts)
        keys |= keep_columns("cas_left", "cas_right")
        columns |= keep_columns(*left_columns) | right.columns

    cell_columns = [name for name in ("cas_left_cell", "cas_right_cell") if name in columns]
    return Slots(
        select=write_select(keys | columns | fence, source, *clauses),
        keys=[*keys, *cell_columns],
        left=left.names,
        right=right.names,
        raw=raw,
    )


class _Side(NamedTuple):
    """The left or the right bundle's cell and slots.

    Attributes:
        columns: Their SQL, by name.
        names: For each slot, its column. None stands for the constant 1.
    """

    columns: dict[str, str]
    names: list[str | None]


def _write_side(plan: SumsPlan, side: str, shifts: Sequence[str]) -> _Side:
    # The cell is like one more slot, which the bundles without cells lack.
    cells = []
    for index, bundle in enumerate(plan.bundles):
        cells.append([_name_cell(index)] if bundle.cell_keys else [])
    columns = {f"cas_{side}_cell": text for text in choose_by_bundle(side, cells)}
    names: list[str | None] = []
    for slot, text in enumerate(choose_by_bundle(side, _write_monomials(plan, shifts))):
        if text == "1":
            names.append(None)
        else:
            columns[f"cas_{side}{slot}"] = text
            names.append(f"cas_{side}{slot}")
    return _Side(columns=columns, names=names)


def _write_keys(plan: SumsPlan, row_columns: RowColumns) -> dict[str, str]:
    """Write each key that is not a cell. It is NULL in the groupings that do not need it.

    Such keys have types of their own, so they cannot share a slot.
    """
    bundles_by_column: dict[str, list[int]] = {}
    for index, bundle in enumerate(plan.bundles):
        for key in bundle.keys:
            for column in list_key_columns(key, row_columns):
                bundles_by_column.setdefault(column, []).append(index)

    keys = {}
    for column in row_columns.keys:
        name = f"cas_{column}"
        keys[name] = name
        if column in bundles_by_column and not plan.has_one_bundle:
            listed = ", ".join(map(str, bundles_by_column[column]))
            test = f"cas_left IN ({listed}) OR cas_right IN ({listed})"
            # Under its own name, ClickHouse would take this for a definition by itself.
            keys[name] = f"CASE WHEN {test} THEN cas_lefts.{name} END"
    return keys


def _write_monomials(plan: SumsPlan, shifts: Sequence[str]) -> list[list[str]]:
    """Write what stands in each slot of each bundle."""
    texts_by_bundle = []
    for bundle in plan.bundles:
        texts = []
        for monomial in bundle.slots:
            text = " * ".join(map(name_value, monomial)) or "1"
            if shifts and is_dense(monomial):
                text += f" - {shifts[monomial[0].owner]}"
            texts.append(text)
        texts_by_bundle.append(texts)
    return texts_by_bundle


def choose_by_bundle(side: str, texts_by_bundle: Sequence[Sequence[str]]) -> list[str]:
    """Write for each slot what the left or right bundle has there, or NULL if it has fewer."""
    if len(texts_by_bundle) == 1:
        return list(texts_by_bundle[0])
    choices = []
    for slot in range(max(map(len, texts_by_bundle))):
        arms = [
            f"WHEN {index} THEN {texts[slot]}"
            for index, texts in enumerate(texts_by_bundle)
            if slot < len(texts)
        ]
        choices.append(f"CASE cas_{side} {' '.join(arms)} END")
    return choices


def choose_dense_by_bundle(plan: SumsPlan, side: str, texts: Sequence[str]) -> list[str]:
    """Write what one side's bundle has in each dense slot, given a text for each dense column."""
    by_bundle = [[texts[column] for column in bundle.dense_columns] for bundle in plan.bundles]
    return choose_by_bundle(side, by_bundle)


def _write_bundles(plan: SumsPlan, side: str) -> str:
    """Write a table of the bundles' indices."""
    indices = [(index,) for index in range(len(plan.bundles))]
    return as_subquery(write_constants([f"cas_{side}"], indices), f"cas_{side}_bundles")

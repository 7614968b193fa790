"""The middle steps of the pass, which add up the rows of each cell. The last is `cas_cells`.

The squares of a column that lies far from zero, such as a time, would lose the digits of its
variance. So a *shift* near its mean is taken off each dense column. There are two ways to find one
within the statement, and both give a cell's sums in the same columns.
"""

from __future__ import annotations

from collections.abc import Sequence

from cvar_anchor_scale.statistics.cell_plan import dense_value
from cvar_anchor_scale.warehouse.dialect import Dialect
from cvar_anchor_scale.warehouse.fragments import Sql, number_literal
from cvar_anchor_scale.warehouse.row_columns import RowColumns
from cvar_anchor_scale.warehouse.statements import Step, as_subquery, keep_columns, write_select
from cvar_anchor_scale.warehouse.sums.columns import name_sums
from cvar_anchor_scale.warehouse.sums.plan import SumsPlan
from cvar_anchor_scale.warehouse.sums.slots import (
    Slots,
    choose_dense_by_bundle,
    name_value,
    write_slots,
)

_SHIFT_SAMPLE_ROWS = 1_000


def write_shift_query(plan: SumsPlan, dialect: Dialect, rows: str) -> str:
    """Write a query for the mean of each dense column over the first used rows of a source."""
    is_used = dialect.is_zero.format(x="cas_status")
    sample = f"SELECT * FROM {rows} WHERE {is_used} LIMIT {_SHIFT_SAMPLE_ROWS}"
    means = {
        name: f"COALESCE(AVG({name_value(dense_value(column))}), 0)"
        for column, name in enumerate(_name_shifts(plan))
    }
    return write_select(means, as_subquery(sample, "cas_sample"))


def _name_shifts(plan: SumsPlan) -> list[str]:
    return [f"cas_s{column}" for column in range(len(plan.cell_sums.summed_columns))]


def sum_after_shifting(
    plan: SumsPlan,
    row_columns: RowColumns,
    dialect: Dialect,
    rows_select: str,
    known_shifts: Sequence[float],
    further_keys: Sequence[str],
) -> list[Step]:
    """Shift each row by known values, or else by the mean of the first rows, and then sum."""
    steps = []
    if dialect.stores_ctes:  # The SELECT is then written out twice, so that no row is stored.
        source = as_subquery(rows_select, "cas_rows")
    else:
        source = "cas_rows"
        steps.append(Step("cas_rows", rows_select, "Each row's values."))

    is_joined = False
    if known_shifts:
        shifts = [dialect.as_double(Sql(number_literal(value))).text for value in known_shifts]
    else:
        comment = "The mean of the first rows, which is taken off all rows to keep the digits."
        steps.append(Step("cas_shift", write_shift_query(plan, dialect, source), comment))
        shifts = _name_shifts(plan)
        if dialect.avoids_joins:
            shifts = [f"(SELECT {name} FROM cas_shift)" for name in shifts]
        else:
            source += " CROSS JOIN cas_shift"
            is_joined = True

    # A joined shift is passed through the sums. An engine might draw other first rows if it were
    # asked again, and the result must tell the shift that was really used.
    further_columns = {}
    shift_columns = {}
    for slot, shift in enumerate(choose_dense_by_bundle(plan, "left", shifts)):
        if is_joined:
            further_columns[f"cas_slot_shift{slot}"] = shift
            shift = f"MIN(cas_slot_shift{slot})"
        shift_columns[f"cas_shift_{slot}"] = shift

    slots = write_slots(plan, row_columns, dialect, source, shifts, further_columns, further_keys)
    columns = _write_counts_and_ranges(slots, row_columns) | shift_columns
    weight = "cas_w" if row_columns.spec.weight else None
    for name, (left, right) in zip(name_sums(plan), plan.sums, strict=True):
        product = " * ".join(filter(None, [weight, slots.left[left], slots.right[right]]))
        columns[f"cas_{name}"] = f"SUM({product})" if product else "COUNT(*)"
    return [*steps, Step("cas_cells", _group_slots(columns, slots), "The sums of each cell.")]


def shift_after_summing(
    plan: SumsPlan, row_columns: RowColumns, dialect: Dialect, rows_select: str
) -> list[Step]:
    """Get the same sums from one reference to the table, by the engine's own covariances.

    Those need no shift, so it can be the overall mean, which follows from the cells' means. For a
    cell of n rows with the weights w, the slots a and b, and their shifts s and t,

        Σ w (a - s)         = (Σ w) (mean(a) - s) + n cov(w, a)
        Σ w (a - s) (b - t) = n (cov(w a, b) - s cov(w, b)) + (mean(b) - t) Σ w (a - s).
    """
    slots = write_slots(plan, row_columns, dialect, "cas_rows")
    is_weighted = bool(row_columns.spec.weight)
    counts_and_ranges = _write_counts_and_ranges(slots, row_columns)

    moments = counts_and_ranges | {"cas_weight": "SUM(cas_w)" if is_weighted else "COUNT(*)"}
    for slot in filter(None, [*slots.left, *slots.right]):
        # AVG would lose the last digits of a time. Whole numbers add up exactly.
        whole = _write_rounded(slot)
        moments[f"{slot}_wholes"] = f"SUM({whole})"
        moments[f"{slot}_rest"] = f"AVG({slot} - {whole})"
        if is_weighted:
            moments[f"{slot}_with_w"] = f"COVAR_POP(cas_w, {slot})"

    sums = keep_columns(*counts_and_ranges)
    sums |= {f"cas_shift_{slot}": f"cas_left_shift{slot}" for slot in range(plan.n_dense_slots)}
    for name, (left, right) in zip(name_sums(plan), plan.sums, strict=True):
        a = slots.left[left]
        b = slots.right[right]
        if not (a and b):  # One of them is the constant 1.
            sums[f"cas_{name}"] = f"{a or b}_total" if a or b else "cas_weight"
            continue
        covariance = f"cas_cov_{left}_{right}"
        moments[covariance] = (
            f"COVAR_POP(cas_w * {a}, {b})" if is_weighted else f"COVAR_POP({a}, {b})"
        )
        if is_weighted and left < plan.n_dense_slots:
            covariance = f"({covariance} - cas_left_shift{left} * {b}_with_w)"
        sums[f"cas_{name}"] = f"cas_row_count * {covariance} + {b}_offset * {a}_total"

    shifted = _add_offsets(plan, slots, _add_shifts(plan, slots), is_weighted=is_weighted)
    return [
        Step("cas_rows", rows_select, "Each row's values."),
        Step(
            "cas_moments", _group_slots(moments, slots), "The means and covariances of each cell."
        ),
        Step("cas_cells", write_select(sums, shifted), "Its sums, about the mean of all rows."),
    ]


def _write_rounded(x: str) -> str:
    return f"FLOOR({x} + 0.5e0)"


def _add_shifts(plan: SumsPlan, slots: Slots) -> str:
    """Write a source that has `cas_moments` and the shift of each left and right dense slot."""
    shift_names = _name_shifts(plan)
    means = keep_columns("cas_moments.*")
    for index, bundle in enumerate(plan.bundles):
        is_counted = (
            "cas_status = 0" if plan.has_one_bundle else f"cas_status = 0 AND cas_left = {index}"
        )
        n_rows = f"SUM(CASE WHEN {is_counted} THEN cas_row_count END) OVER ()"
        for slot, column in zip(slots.left, bundle.dense_columns, strict=False):
            total = f"CASE WHEN {is_counted} THEN {slot}_wholes + cas_row_count * {slot}_rest END"
            means[shift_names[column]] = f"SUM({total}) OVER () / {n_rows}"

    shifts = keep_columns("cas_means.*")
    for side in plan.sides:
        for index, shift in enumerate(choose_dense_by_bundle(plan, side, shift_names)):
            # In some bundles the slot has no dense column, and so no shift.
            shifts[f"cas_{side}_shift{index}"] = f"COALESCE({shift}, 0)"
    with_means = as_subquery(write_select(means, "cas_moments"), "cas_means")
    return as_subquery(write_select(shifts, with_means), "cas_shifts")


def _add_offsets(plan: SumsPlan, slots: Slots, source: str, *, is_weighted: bool) -> str:
    """Write a source that also has each slot's `offset`, mean(a) - s, and `total`, Σ w (a - s)."""
    columns = keep_columns("cas_shifts.*")
    for side, names in zip(plan.sides, (slots.left, slots.right), strict=False):
        for index, slot in enumerate(names):
            if slot is None:
                continue
            offset = f"{slot}_wholes / cas_row_count + {slot}_rest"
            if index < plan.n_dense_slots:
                shift = f"cas_{side}_shift{index}"
                whole = _write_rounded(shift)
                offset = f"({slot}_wholes - cas_row_count * {whole}) / cas_row_count"
                offset += f" + ({slot}_rest - ({shift} - {whole}))"
            columns[f"{slot}_offset"] = offset
            covariance = f" + cas_row_count * {slot}_with_w" if is_weighted else ""
            columns[f"{slot}_total"] = f"cas_weight * ({offset}){covariance}"
    return as_subquery(write_select(columns, source), "cas_offsets")


def _write_counts_and_ranges(slots: Slots, row_columns: RowColumns) -> dict[str, str]:
    """Write a cell's keys, and all that it holds which does not depend on the shift."""
    columns = keep_columns(*slots.keys) | {"cas_row_count": "COUNT(*)"}
    if row_columns.spec.weight:
        columns["cas_square_weight"] = "SUM(cas_w * cas_w)"
    for slot, raw in enumerate(slots.raw):
        columns[f"cas_low_{slot}"] = f"MIN({raw})"
        columns[f"cas_high_{slot}"] = f"MAX({raw})"
    return columns


def _group_slots(columns: dict[str, str], slots: Slots) -> str:
    source = as_subquery(slots.select, "cas_slots")
    return write_select(columns, source, f"GROUP BY {', '.join(slots.keys)}")

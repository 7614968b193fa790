"""Samples of a warehouse's rows: what `sampling` calls when a request names a table or a query."""

from __future__ import annotations

from collections.abc import Sequence

import pyarrow as pa

from cvar_anchor_scale.scanning.request import Request
from cvar_anchor_scale.scanning.warehouse_table import open_table
from cvar_anchor_scale.spec.row_values import RowValue
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.statistics.limits import default_budget
from cvar_anchor_scale.statistics.reduction import Reduction
from cvar_anchor_scale.warehouse.result import key_name


def fetch_first_rows(request: Request, spec: Spec, n_rows: int) -> dict[str, pa.Array]:
    """Return every column of a table's first rows, by name."""
    with open_table(request, _default_reduction(spec)) as table:
        answer = table.warehouse.ask(f"SELECT * FROM {table.sql} AS cas_source LIMIT {n_rows}")

    arrays = {}
    for name, values in answer.columns.items():
        try:
            arrays[name] = pa.array(values)
        except (pa.ArrowException, OverflowError):
            # Arrow has no type for these values, such as JSON. A nested type marks them unusable.
            arrays[name] = pa.nulls(len(values), pa.list_(pa.null()))
    return arrays


def fetch_random_values(
    request: Request, spec: Spec, row_values: Sequence[RowValue], n_rows: int
) -> pa.Table:
    """Return a table of random rows, with a column for each of `row_values`, in their order.

    Engines share no way to seed a draw, so the rows vary from call to call.
    """
    with open_table(request, _default_reduction(spec)) as table:
        compiler = table.compiler
        answer = table.warehouse.ask(compiler.random_rows(table.sql, n_rows))

    # The answer has the numbers and then the keys. If it has no rows, it may have no columns.
    columns = iter(answer.columns.values())
    arrays = {}
    for number in compiler.shape.numbers:
        arrays[number] = pa.array(next(columns, ()), pa.float64())
    for column_name, key in compiler.shape.keys.items():
        key_kind = compiler.key_kinds[column_name]
        level_names = [
            None if _is_null_or_nan(value) else key_name(value, key_kind, key)
            for value in next(columns, ())
        ]
        arrays[key] = pa.array(level_names, pa.string())

    column_names = [str(index) for index in range(len(row_values))]
    sample = pa.table([arrays[row_value] for row_value in row_values], column_names)
    # Once sorted, a table that is small enough to be drawn whole gives the same sample every time.
    return sample.sort_by([(name, "ascending") for name in column_names])


def _default_reduction(spec: Spec) -> Reduction:
    """Return settings to open a table with. A sample depends only on their spec."""
    return Reduction(spec=spec, pooled=False, n_threads=1, budget=default_budget())


def _is_null_or_nan(value: object) -> bool:
    return value is None or value != value  # Of any type, only NaN differs from itself.

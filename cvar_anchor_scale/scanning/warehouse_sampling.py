"""Draws a sample of a warehouse's rows, from which specs are then suggested as from any frame.

Some warehouses bill for every column that a query names, whatever its LIMIT. So one query fetches
the sample, and it names only the columns that could matter.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from cvar_anchor_scale.errors import SpecError
from cvar_anchor_scale.scanning.request import InputReport, Request
from cvar_anchor_scale.scanning.row_sample import RowSample
from cvar_anchor_scale.scanning.sampling import (
    SampleRequest,
    choose_sample_size,
    draw_sample,
    explain_empty_sample,
)
from cvar_anchor_scale.scanning.warehouse_pass import report_input
from cvar_anchor_scale.scanning.warehouse_table import WarehouseTable, open_table
from cvar_anchor_scale.spec.plan import ReadPlanner
from cvar_anchor_scale.warehouse.fragments import is_finite, sql
from cvar_anchor_scale.warehouse.layers import Layers
from cvar_anchor_scale.warehouse.row_sql import RowSql
from cvar_anchor_scale.warehouse.statements import as_subquery, write_select

_SEED_RANGE = 2**31  # Every engine takes a seed of this size.
# A table that fills the sample is taken to be so many times as large.
_ASSUMED_GROWTH = 50


def fetch_sample(request: Request, wanted: SampleRequest) -> RowSample:
    """Return random rows. Those that an engine draws all have the same chance."""
    with open_table(request) as table:
        columns = _choose_columns(table, wanted)
        query = _write_sample_query(request, table, wanted, columns)
        with table.warehouse.stream(query or table.write_fetch(columns)) as reader:
            rows = reader.read_all().rename_columns(columns) if query else reader
            if query and len(rows) == 0:
                raise explain_empty_sample(wanted.spec)
            sample = draw_sample(rows, wanted)

    if table.columns:
        sample = replace(sample, headers=[table.columns])
    if query and len(rows) == choose_sample_size(len(columns)):
        sample = replace(sample, unknown_factor=_ASSUMED_GROWTH)
    return sample


def preview_sample(request: Request, wanted: SampleRequest) -> InputReport:
    """Report what `fetch_sample` would be billed for. No later query reads any other column."""
    with open_table(request) as table:
        columns = _choose_columns(table, wanted)
        query = _write_sample_query(request, table, wanted, columns) or table.write_fetch(columns)
        report = report_input(table.name, bytes_billed=table.warehouse.bytes_billed(query))
    return report | {"columns": columns}


def _choose_columns(table: WarehouseTable, wanted: SampleRequest) -> list[str]:
    needed = table.select_columns(ReadPlanner(wanted.spec))  # This refuses an unknown column.
    return wanted.select_columns(table.columns) if table.columns else needed


def _write_sample_query(
    request: Request, table: WarehouseTable, wanted: SampleRequest, columns: Sequence[str]
) -> str | None:
    """Write a query for the sample, or return None if rows are to be fetched and drawn here."""
    if not table.warehouse.has_dialect:
        return None
    dialect = table.warehouse.dialect
    layers = Layers(dialect)
    try:
        rows = RowSql.in_layers(wanted.spec, table.schema, layers)
    except SpecError:
        if request.fetch:  # Such a spec may have any function.
            return None
        raise

    target = rows.find_number("target")
    assert target
    is_usable = is_finite(target)
    if rows.filter:
        is_usable = sql("({}) AND {}", rows.filter, is_usable)
    outputs = {f"cas_{index}": layers.column(column) for index, column in enumerate(columns)}

    random_number = dialect.random_order.format(seed=wanted.seed % _SEED_RANGE)
    return write_select(
        {name: name for name in outputs},
        as_subquery(layers.nest(outputs, table.sql, is_usable), "cas_rows"),
        f"ORDER BY {random_number}",
        f"LIMIT {choose_sample_size(len(columns))}",
    )

"""Draws a sample of a warehouse's rows, from which specs are then suggested as from any frame.

Some warehouses bill for every column that a query names, whatever its LIMIT. So one query fetches
the sample, and it names only the columns that could matter.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from cvar_anchor_scale.errors import SpecError
from cvar_anchor_scale.scanning.request import InputReport, Request
from cvar_anchor_scale.scanning.sampling import (
    choose_sample_size,
    explain_empty_sample,
    sample_stream,
)
from cvar_anchor_scale.scanning.warehouse_pass import report_input
from cvar_anchor_scale.scanning.warehouse_table import WarehouseTable, open_table
from cvar_anchor_scale.spec.plan import ReadPlanner
from cvar_anchor_scale.spec.resolve import collect_names_in, fold_name
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.warehouse.fragments import is_finite, sql
from cvar_anchor_scale.warehouse.layers import Layers
from cvar_anchor_scale.warehouse.row_sql import RowSql
from cvar_anchor_scale.warehouse.statements import as_subquery, write_select

_SEED_RANGE = 2**31  # Every engine takes a seed of this size.


@dataclass(frozen=True)
class SampleRequest:
    """What to sample.

    Attributes:
        spec: The rows pass its filter and have its target. The sample has the columns it reads.
        candidates: Further columns, or expressions that read some. None stands for all columns.
        seed: The same seed draws the same rows again, where the engine can do that.
    """

    spec: Spec
    candidates: Sequence[str] | None
    seed: int


def fetch_sample(request: Request, wanted: SampleRequest) -> pa.Table:
    """Return random rows with all of a table's columns. Those that were not fetched are null."""
    with open_table(request) as table:
        columns = _choose_columns(table, wanted)
        n_rows = choose_sample_size(len(columns))
        if query := _write_sample_query(request, table, wanted, columns):
            with table.warehouse.stream(query) as reader:
                sample = reader.read_all().rename_columns(columns)
        else:
            with table.warehouse.stream(table.write_fetch(columns)) as reader:
                sample = sample_stream(reader, wanted.spec, columns, n_rows, wanted.seed)
    if len(sample) == 0:
        raise explain_empty_sample(wanted.spec)

    sample = _shuffle_repeatably(sample, wanted.seed)
    all_columns = list(dict.fromkeys(table.columns or columns))
    arrays = [sample[name] if name in columns else pa.nulls(len(sample)) for name in all_columns]
    return pa.table(arrays, names=all_columns)


def preview_sample(request: Request, wanted: SampleRequest) -> InputReport:
    """Report what `fetch_sample` would be billed for. No later query reads any other column."""
    with open_table(request) as table:
        columns = _choose_columns(table, wanted)
        query = _write_sample_query(request, table, wanted, columns) or table.write_fetch(columns)
        report = report_input(table.name, bytes_billed=table.warehouse.bytes_billed(query))
    return report | {"columns": columns}


def _choose_columns(table: WarehouseTable, wanted: SampleRequest) -> list[str]:
    needed = table.select_columns(ReadPlanner(wanted.spec))
    if table.columns is None:
        return needed
    mentioned = {name for text in wanted.candidates or () for name in collect_names_in(text)}
    return [
        column
        for column in dict.fromkeys(table.columns)
        if wanted.candidates is None or column in needed or fold_name(column) in mentioned
    ]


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


def _shuffle_repeatably(sample: pa.Table, seed: int) -> pa.Table:
    """Put rows in an order that depends only on the seed, and not on how they came.

    A table that is small enough to be drawn whole then gives the same sample on any engine.
    """
    sortable = [
        (index, "ascending")
        for index, field in enumerate(sample.schema)
        if pa.types.is_primitive(field.type) or "string" in str(field.type).partition("<")[0]
    ]
    if sortable:
        sample = sample.sort_by(sortable)
    return sample.take(np.random.default_rng(seed).permutation(len(sample)))

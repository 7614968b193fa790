"""Hides from the rest of the package whether the rows are files, frames or a warehouse's table."""

from __future__ import annotations

from collections.abc import Callable

from cvar_anchor_scale.scanning.api import build_reduction, preview_pass
from cvar_anchor_scale.scanning.request import InputReport, Request
from cvar_anchor_scale.scanning.row_sample import RowSample
from cvar_anchor_scale.scanning.sampling import SampleRequest, draw_sample
from cvar_anchor_scale.spec.spec import Spec


def sample_source(request: Request, wanted: SampleRequest) -> RowSample:
    """Draw random rows."""
    if not request.in_warehouse:
        return draw_sample(request.source, wanted)
    from cvar_anchor_scale.scanning.warehouse_sampling import fetch_sample

    return fetch_sample(request, wanted)


def preview_reading(request: Request, wanted: SampleRequest) -> list[InputReport]:
    """Report what one reading of all candidate columns would take, and be billed for."""
    if not request.in_warehouse:
        reduction = build_reduction(wanted.spec, pooled=True, threads=None, memory=None)
        return preview_pass(request, reduction, store=None)
    from cvar_anchor_scale.scanning.warehouse_sampling import preview_sample

    return [preview_sample(request, wanted)]


def make_spec_check(request: Request) -> Callable[[Spec], object]:
    """Return a function that refuses a spec if the request's warehouse could not compute it."""
    if not request.in_warehouse or request.fetch:
        return lambda _spec: None
    from cvar_anchor_scale.scanning.warehouse_table import open_table
    from cvar_anchor_scale.warehouse.layers import Layers
    from cvar_anchor_scale.warehouse.row_sql import RowSql

    with open_table(request) as table:
        schema = table.schema
    return lambda spec: RowSql.in_layers(spec, schema, Layers(schema.dialect))

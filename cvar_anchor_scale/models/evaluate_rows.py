"""Computes models' residuals on files of rows or statistics, on frames, or in a warehouse.

This module loads the readers and the kernel, so `evaluation` imports it only when needed.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

from cvar_anchor_scale.models.effects import Effects
from cvar_anchor_scale.models.record import ModelRecord
from cvar_anchor_scale.models.residuals import Residuals, compute_residuals_on_aggregates
from cvar_anchor_scale.prediction.effect_tables import EffectTables
from cvar_anchor_scale.prediction.residual_pass import run_residual_pass
from cvar_anchor_scale.prediction.residual_sums import ResidualPass
from cvar_anchor_scale.resources import usable_cores
from cvar_anchor_scale.scanning.acceptance import validate_scan
from cvar_anchor_scale.scanning.api import build_reduction, run_pass
from cvar_anchor_scale.scanning.request import Request
from cvar_anchor_scale.sources.discovery import (
    as_list,
    is_location,
    plan_chunks,
    retry_with_whole_files,
)
from cvar_anchor_scale.sources.frames import identify_library
from cvar_anchor_scale.spec.plan import ReadPlanner
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.file import is_statistics_file
from cvar_anchor_scale.statistics.statistics import as_aggregates, merge_checked
from cvar_anchor_scale.storage.files import Location


def compute_residuals_on_source(
    records: Sequence[ModelRecord], source: object, spec: Spec | None = None
) -> Residuals:
    """Return the residuals of some models of one grid, on files, frames or a `Request`.

    The files may hold rows or statistics. `spec` says which rows are used, and in which
    environments. The default is the models' own spec.
    """
    if spec is None:
        spec = build_evaluation_spec(records[0])
    if isinstance(source, Request):
        return compute_requested_residuals(Effects(records), records[0], source, spec)
    sources = as_list(source)

    aggregates = load_if_statistics(sources)
    if aggregates is None:
        request = Request(sources)
        if "dask" not in map(identify_library, sources):
            return compute_requested_residuals(Effects(records), records[0], request, spec)
        # Only a scan can run where a Dask frame's rows are.
        aggregates = scan_as_trained(records[0], spec, request, pooled=False)
        validate_scan(aggregates, max_dropped=None)
    return compute_residuals_on_aggregates(records, aggregates)


def compute_requested_residuals(
    effects: EffectTables, record: ModelRecord, request: Request, spec: Spec
) -> Residuals:
    """Return residuals from one pass over rows. `record` is one of the models of `effects`."""
    if request.in_warehouse:
        found = _run_in_warehouse(effects, request, spec, record.training.target_mean or 0.0)
        return Residuals.from_pass(found, spec, digests=())
    attempt = functools.partial(_run_pass, effects, request, spec)
    return retry_with_whole_files(attempt, request.sources)


def load_if_statistics(sources: Sequence[object]) -> Aggregates | None:
    """Return the merged content of some files of statistics, or None if the sources are rows."""
    locations = cast("list[Location]", sources)  # That holds if the first one is a location.
    if is_location(sources[0]) and is_statistics_file(locations[0]):
        return as_aggregates(merge_checked(locations))
    return None


def scan_as_trained(
    record: ModelRecord, spec: Spec, request: Request, *, pooled: bool
) -> Aggregates:
    """Reduce rows to statistics, reading text as a model's training did. They are not validated."""
    reduction = build_reduction(spec, pooled=pooled, threads=None, memory=None)
    reduction = replace(reduction, trained=record.training.readings)
    return run_pass(request, reduction, store=None, dask=None, progress=False).aggregates


def build_evaluation_spec(record: ModelRecord) -> Spec:
    """Return a model's spec, without the condition by which `learn` held rows out of training."""
    where = record.training.row_summary.get("where_for_evaluation", record.spec.where)
    return Spec.from_dict(record.spec.to_dict() | {"where": where})


def _run_pass(effects: EffectTables, request: Request, spec: Spec, whole_files: bool) -> Residuals:
    digests: list[str] = []
    planner = ReadPlanner(spec, whole_files=whole_files, trained=effects.readings)
    chunks = plan_chunks(request.sources, planner, usable_cores(), digests, request.only_files)
    found = run_residual_pass(effects, spec, chunks, request.only_partitions)
    return Residuals.from_pass(found, spec, digests)


def _run_in_warehouse(
    effects: EffectTables, request: Request, spec: Spec, typical_target: float
) -> ResidualPass:
    from cvar_anchor_scale.prediction.sql.residuals import query_residuals
    from cvar_anchor_scale.scanning.warehouse_table import open_table

    with open_table(request) as table:
        if not request.fetch:
            return query_residuals(effects, spec, table, typical_target=typical_target)

        planner = ReadPlanner(spec, trained=effects.readings)
        with table.fetch(planner) as rows:
            chunks = plan_chunks(rows, planner, usable_cores())
            return run_residual_pass(effects, spec, chunks, request.only_partitions)

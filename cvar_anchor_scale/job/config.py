"""Reads and checks a job file (docs/batch.md), so that a mistake shows before any row is read."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from cvar_anchor_scale.checks import check_table, check_texts
from cvar_anchor_scale.errors import SpecError, check_choice
from cvar_anchor_scale.models import fitting
from cvar_anchor_scale.models.arguments import check_number, check_whole_number
from cvar_anchor_scale.models.grid import build_grid
from cvar_anchor_scale.models.setting import Setting, can_stream, has_tail
from cvar_anchor_scale.resources import parse_size
from cvar_anchor_scale.scanning.acceptance import check_max_dropped
from cvar_anchor_scale.scanning.api import build_reduction
from cvar_anchor_scale.scanning.request import Request
from cvar_anchor_scale.selection import choice
from cvar_anchor_scale.selection.validation import VALIDATIONS, check_validation
from cvar_anchor_scale.spec.features import Features
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.spec.toml import load_toml
from cvar_anchor_scale.statistics.reduction import Reduction
from cvar_anchor_scale.storage.file_uris import is_file_uri
from cvar_anchor_scale.storage.guard import check_inputs_outside
from cvar_anchor_scale.storage.secrets import is_uri
from cvar_anchor_scale.warehouse.dialects import dialect_named

_TOP = (
    "spec",
    "output",
    "store",
    "keep_runs",
    "tail",
    "report",
    "train",
    "holdout",
    "scan",
    "fit",
    "select",
    "gates",
)
_SOURCE = (
    "sources",
    "connect",
    "table",
    "query",
    "refresh",
    "dialect",
    "max_bytes_billed",
    "snapshot",
    "fetch",
)
_SCAN = ("threads", "memory", "pooled", "dask", "prune")
_FIT = (
    "gamma",
    "alpha",
    "ridge",
    "intercept",
    "method",
    "l1_ratio",
    "radius",
    "features",
    "smooth",
)
_SELECT = ("by", "allowance", "validation", "folds", "seed", "bootstrap", "cautious")


@dataclass(frozen=True)
class Gates:
    """What a run must meet to be published."""

    max_dropped: float | None = None
    min_rows: int | None = None
    max_tail_risk: float | None = None


@dataclass(frozen=True)
class Job:
    """A checked job, with absolute paths and with its variables filled in."""

    reduction: Reduction
    requests: dict[str, Request]  # "train", and "holdout" if there is one
    output: str
    store: str | None
    prune: bool
    dask: str | None
    fit: dict[str, Any]
    select: dict[str, Any] | None
    tail: float
    report: bool
    gates: Gates
    keep_runs: int


def _expanded(value: Any) -> Any:
    """The value with each ${NAME} taken from the environment. $${NAME} is the text ${NAME}."""

    def fill(match: re.Match[str]) -> str:
        if match[1]:
            return match[0][1:]
        if match[2] not in os.environ:
            raise SpecError(f"The environment variable {match[2]} is not set.")
        return os.environ[match[2]]

    if isinstance(value, dict):
        return {key: _expanded(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_expanded, value))
    return re.sub(r"(\$?)\$\{(\w+)\}", fill, value) if isinstance(value, str) else value


def _typed(entries: dict[str, Any], key: str, kind: type, default: Any = None) -> Any:
    value = entries.get(key, default)
    if key in entries and (not isinstance(value, kind) or value == ""):
        raise SpecError(
            f"{key} must be {'true or false' if kind is bool else 'text in quotes, and not empty'}."
        )
    return value


def _path(text: str, folder: str) -> str:
    if is_uri(text) or is_file_uri(text):
        return text
    return os.path.normpath(os.path.join(folder, os.path.expanduser(text)))


def _request(value: object, where: str, folder: str) -> Request:
    entries = check_table(value, where, _SOURCE)
    if "sources" in entries and set(entries) <= {"sources", "snapshot"}:
        sources = [
            _path(source, folder) for source in check_texts(entries["sources"], f"{where} sources")
        ]
        return Request(sources, snapshot=entries.get("snapshot"))
    if (
        {"sources", "snapshot"} & set(entries)
        or "connect" not in entries
        or ("table" in entries) == ("query" in entries)
    ):
        raise SpecError(
            f"{where} needs either sources alone, or connect with one of table and query."
        )
    refresh, most = entries.get("refresh", []), entries.get("max_bytes_billed")
    if dialect := _typed(entries, "dialect", str):
        dialect_named(dialect)
    return Request(
        _path(_typed(entries, "connect", str), folder),
        _typed(entries, "table", str),
        _typed(entries, "query", str),
        dialect,
        tuple(refresh) if isinstance(refresh, list) else (refresh,),
        None if most is None else parse_size(most),
        fetch=bool(_typed(entries, "fetch", bool)),
    )


def _select(value: object) -> dict[str, Any]:
    entries = check_table(value, "[select]", _SELECT)
    check_choice("criterion", entries.get("by", "tail"), choice.CRITERIA)
    check_choice("validation", entries.setdefault("validation", "environments"), VALIDATIONS)
    _typed(entries, "cautious", bool)
    check_number("allowance", entries.get("allowance", 0))
    for key, least in (("folds", 2), ("seed", 0), ("bootstrap", 0)):
        check_whole_number(key, entries.get(key, least), least, 2**63)
    return entries


def _gates(value: object) -> Gates:
    gates = Gates(**check_table(value, "[gates]", Gates.__dataclass_fields__))
    check_max_dropped(gates.max_dropped)
    check_whole_number("min_rows", gates.min_rows or 0, 0, 2**63)
    return Gates(
        gates.max_dropped,
        gates.min_rows,
        None if gates.max_tail_risk is None else check_number("max_tail_risk", gates.max_tail_risk),
    )


def _job(content: dict[str, Any], path: str) -> Job:
    folder = os.path.dirname(path)
    top = check_table(_expanded(content), "the job", _TOP, ("spec", "output", "train"))
    scan = check_table(top.get("scan"), "[scan]", _SCAN)
    fit = check_table(top.get("fit"), "[fit]", _FIT)
    spec = Spec.load(spec_path := _path(_typed(top, "spec", str), folder))
    select = _select(top["select"]) if "select" in top else None
    settings = build_grid(
        (fitting if select is None else choice).DEFAULT_GRID,
        **{key: value for key, value in fit.items() if key != "features"},
    )
    for name in check_texts(fit.get("features", []), "[fit] features"):
        check_choice("feature", name, [*spec.numeric_names(), *Features.of(spec).terms])
    job = Job(
        reduction=build_reduction(
            spec,
            pooled=_typed(scan, "pooled", bool, False),
            threads=scan.get("threads"),
            memory=scan.get("memory"),
        ),
        requests={
            name: _request(top[name], f"[{name}]", folder)
            for name in ("train", "holdout")
            if name in top
        },
        output=_path(_typed(top, "output", str), folder),
        store=_path(_typed(top, "store", str), folder) if "store" in top else None,
        prune=_typed(scan, "prune", bool, False),
        dask=_typed(scan, "dask", str),
        fit=fit,
        select=select,
        tail=check_number("tail", top.get("tail", 0.1)),
        report=_typed(top, "report", bool, False),
        gates=_gates(top.get("gates")),
        keep_runs=check_whole_number("keep_runs", top.get("keep_runs", 10), 2),
    )
    by_holdout = select is not None and select["validation"] == "holdout"
    if "holdout" not in job.requests and (by_holdout or job.gates.max_tail_risk is not None):
        raise SpecError("max_tail_risk and validation by holdout need a [holdout] table.")
    if job.reduction.pooled and (
        (select and not by_holdout) or (job.report and "holdout" not in job.requests)
    ):
        raise SpecError(
            "Pooled statistics can be neither folded nor reported on. Use a holdout, or remove pooled."
        )
    if job.store is None and (
        job.prune or any(request.refresh for request in job.requests.values())
    ):
        raise SpecError("prune and refresh need a store.")
    sources = [
        own
        for request in job.requests.values()
        for own in ([request.source] if request.in_warehouse else request.source)
    ]
    check_inputs_outside(os.path.join(job.output, "runs"), [path, spec_path, *sources])
    if select:
        check_validation(spec, select["validation"])
    return _with_methods_checked(job, settings)


def _with_methods_checked(job: Job, settings: Sequence[Setting]) -> Job:
    """Refuse what the statistics will not be able to serve, or have the scan stop when that shows."""
    method, spec = settings[0].method, job.reduction.spec
    resamples = bool(job.select and job.select.get("bootstrap"))
    if (method.startswith(("group", "debiased")) or resamples) and (
        spec.anchors or job.reduction.pooled
    ):
        lacks = (
            "a spec with [anchors] has none" if spec.anchors else "pooled statistics do not keep it"
        )
        raise SpecError(
            f"{'The bootstrap' if resamples else method} needs each environment's Gram matrix, and {lacks}."
        )
    tails = [setting for setting in settings if spec.anchors and has_tail(setting)]
    if tails and job.requests["train"].in_warehouse:
        raise SpecError(
            f"{tails[0].label} needs the anchors' distribution, which a warehouse does not give. Use alpha = 1."
        )
    if needing := [setting for setting in tails if job.select or not can_stream(setting)]:
        what = f"[select] with {needing[0].label}" if job.select else needing[0].label
        return replace(job, reduction=replace(job.reduction, anchor_rows_needed_by=what))
    return job


def load_job(path: str) -> Job:
    """The job in a local TOML file."""
    content = load_toml(path)
    try:
        return _job(content, os.path.abspath(path))
    except SpecError as error:
        raise SpecError(f"{path}: {error}") from None

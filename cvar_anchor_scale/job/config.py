"""Reads and checks a job file (docs/job-file.md), so that mistakes show before a row is read."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from cvar_anchor_scale.checks import check_table, check_texts
from cvar_anchor_scale.errors import SpecError, check_choice
from cvar_anchor_scale.job.entries import (
    expand_variables,
    read_flag,
    read_location,
    read_text,
    resolve_location,
)
from cvar_anchor_scale.job.gates import Gates, read_gates
from cvar_anchor_scale.job.outputs import REJECTED, RUNS
from cvar_anchor_scale.job.trend import Trend
from cvar_anchor_scale.models import fitting
from cvar_anchor_scale.models.arguments import check_number, check_whole_number
from cvar_anchor_scale.models.grid import build_grid
from cvar_anchor_scale.models.methods import METHODS
from cvar_anchor_scale.models.setting import Setting, can_stream, has_tail
from cvar_anchor_scale.resources import parse_size
from cvar_anchor_scale.scanning.api import build_reduction
from cvar_anchor_scale.scanning.request import Request
from cvar_anchor_scale.scanning.window import Window
from cvar_anchor_scale.selection import choice
from cvar_anchor_scale.selection.validation import VALIDATIONS, check_validation
from cvar_anchor_scale.spec.features import Features
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.spec.toml import load_toml
from cvar_anchor_scale.statistics.reduction import Reduction
from cvar_anchor_scale.storage.guard import check_inputs_outside
from cvar_anchor_scale.warehouse.dialects import dialect_named

_TABLES = ("train", "holdout", "scan", "fit", "select", "gates")
_TOP_KEYS = ("spec", "output", "store", "keep_runs", "tail", "report", *_TABLES)
_FILE_KEYS = ("sources", "snapshot")
_WAREHOUSE_KEYS = ("connect", "table", "query", "refresh", "dialect", "max_bytes_billed", "fetch")
_TRAIN_KEYS = (*_FILE_KEYS, *_WAREHOUSE_KEYS, "last", "trend")
_HOLDOUT_KEYS = (*_FILE_KEYS, *_WAREHOUSE_KEYS, "last", "min_rows")
_SCAN_KEYS = ("threads", "memory", "pooled", "dask", "prune")
_SETTING_KEYS = ("gamma", "alpha", "ridge", "intercept", "method", "l1_ratio", "radius", "smooth")
_SELECT_KEYS = ("by", "allowance", "validation", "folds", "seed", "bootstrap", "cautious")
_MOST_WHOLE_NUMBER = 2**63


@dataclass(frozen=True, kw_only=True)
class Job:
    """A checked job, with absolute paths and with its variables filled in.

    Attributes:
        reduction: The spec, and how to scan it.
        train: The rows to train on, and to take a holdout of the latest partitions from.
        holdout: The rows to test on, if the holdout has a source of its own.
        window: Which partitions of `train` to use, if it is read by partition.
        trend: The spline whose knots move with the window, if there is one.
        fit: The arguments of `fit_grid`.
        select: The further arguments of `select`, if the job chooses one model.
    """

    reduction: Reduction
    train: Request
    holdout: Request | None
    window: Window | None
    trend: Trend | None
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

    @property
    def requests(self) -> dict[str, Request]:
        """The sources, under "train" and, if it has its own, "holdout"."""
        if self.holdout is None:
            return {"train": self.train}
        return {"train": self.train, "holdout": self.holdout}

    @property
    def has_holdout(self) -> bool:
        """Whether any rows are held out."""
        return self.holdout is not None or bool(self.window and self.window.n_holdout)

    @property
    def selects_by_holdout(self) -> bool:
        """Whether the holdout chooses among the settings."""
        return self.select is not None and self.select["validation"] == "holdout"


def load_job(path: str) -> Job:
    """Return the job in a local TOML file."""
    content = load_toml(path)
    with _blame_file(path):
        return _read_job(content, os.path.abspath(path))


def load_output(path: str) -> str:
    """Return only where a job publishes. That needs neither its spec nor its sources' secrets."""
    content = load_toml(path)
    with _blame_file(path):
        top = check_table(content, "the job", _TOP_KEYS, required=("output",))
        entries = expand_variables({"output": top["output"]})
        return read_location(entries, "output", os.path.dirname(os.path.abspath(path))) or ""


@contextmanager
def _blame_file(path: str) -> Iterator[None]:
    try:
        yield
    except SpecError as error:
        raise SpecError(f"{path}: {error}") from None


def _read_job(content: dict[str, Any], path: str) -> Job:
    folder = os.path.dirname(path)
    top = check_table(expand_variables(content), "the job", _TOP_KEYS, ("spec", "output", "train"))
    train = check_table(top["train"], "[train]", _TRAIN_KEYS)
    holdout = check_table(top.get("holdout"), "[holdout]", _HOLDOUT_KEYS)
    scan = check_table(top.get("scan"), "[scan]", _SCAN_KEYS)
    fit = check_table(top.get("fit"), "[fit]", (*_SETTING_KEYS, "features"))
    spec_path = read_location(top, "spec", folder) or ""
    spec = Spec.load(spec_path)
    trend_name = read_text(train, "trend")
    has_holdout_source = "holdout" in top and "last" not in holdout

    job = Job(
        reduction=build_reduction(
            spec,
            pooled=read_flag(scan, "pooled"),
            threads=scan.get("threads"),
            memory=scan.get("memory"),
        ),
        train=_read_request(train, "[train]", folder),
        holdout=_read_request(holdout, "[holdout]", folder) if has_holdout_source else None,
        window=_read_window(train, holdout, spec),
        trend=Trend.of(spec, trend_name) if trend_name else None,
        output=read_location(top, "output", folder) or "",
        store=read_location(top, "store", folder),
        prune=read_flag(scan, "prune"),
        dask=read_text(scan, "dask"),
        fit=fit,
        select=_read_select(top["select"], spec) if "select" in top else None,
        tail=check_number("tail", top.get("tail", 0.1)),
        report=read_flag(top, "report"),
        gates=read_gates(top.get("gates"), spec),
        keep_runs=check_whole_number("keep_runs", top.get("keep_runs", 10), 2),
    )
    settings = _list_settings(job)
    _check_parts_agree(job)
    _check_statistics_serve(job, settings[0].method)
    _check_inputs_are_safe(job, [path, spec_path])
    return _require_anchor_rows(job, settings)


def _read_request(entries: Mapping[str, Any], where: str, folder: str) -> Request:
    """Read the keys that name files or a warehouse's table."""
    has_file_keys = not entries.keys().isdisjoint(_FILE_KEYS)
    has_warehouse_keys = not entries.keys().isdisjoint(_WAREHOUSE_KEYS)
    if "sources" in entries and not has_warehouse_keys:
        texts = check_texts(entries["sources"], f"{where} sources")
        sources = [resolve_location(text, folder) for text in texts]
        return Request(sources, snapshot=entries.get("snapshot"))

    has_one_relation = ("table" in entries) != ("query" in entries)
    if has_file_keys or "connect" not in entries or not has_one_relation:
        raise SpecError(
            f"{where} needs either sources alone, or connect with one of table and query."
        )
    dialect = read_text(entries, "dialect")
    if dialect:
        dialect_named(dialect)
    refresh = entries.get("refresh", [])
    most_billed = entries.get("max_bytes_billed")
    return Request(
        source=read_location(entries, "connect", folder),
        table=read_text(entries, "table"),
        query=read_text(entries, "query"),
        dialect=dialect,
        refresh=tuple(refresh) if isinstance(refresh, list) else (refresh,),
        max_bytes_billed=None if most_billed is None else parse_size(most_billed),
        fetch=read_flag(entries, "fetch"),
    )


def _read_window(train: Mapping[str, Any], holdout: Mapping[str, Any], spec: Spec) -> Window | None:
    """Return the window, if the job needs its training rows by partition."""
    if "last" in holdout and holdout.keys() - {"last", "min_rows"}:
        raise SpecError(
            "[holdout] last takes the latest partitions of [train], so the holdout can have no "
            "source of its own. Remove one of the two."
        )
    if "min_rows" in holdout and "last" not in holdout:
        raise SpecError("[holdout] min_rows says how far `last` reaches back, and so needs it.")
    if not ("last" in train or "last" in holdout or "trend" in train):
        return None
    if not spec.partition:
        raise SpecError(
            "last and trend go by partitions, and the spec has none. Add a line to it such as "
            "partition = \"date_trunc('month', pickup_time)\"."
        )

    def read_count(entries: Mapping[str, Any], key: str, where: str) -> int:
        if key not in entries:
            return 0
        return check_whole_number(f"{where} {key}", entries[key], 1, _MOST_WHOLE_NUMBER)

    return Window(
        n_training=read_count(train, "last", "[train]") or None,
        n_holdout=read_count(holdout, "last", "[holdout]"),
        least_holdout_rows=read_count(holdout, "min_rows", "[holdout]"),
    )


def _read_select(value: object, spec: Spec) -> dict[str, Any]:
    entries = check_table(value, "[select]", _SELECT_KEYS)
    check_choice("criterion", entries.get("by", "tail"), choice.CRITERIA)
    check_choice("validation", entries.setdefault("validation", "environments"), VALIDATIONS)
    check_validation(spec, entries["validation"])
    read_flag(entries, "cautious")
    check_number("allowance", entries.get("allowance", 0))
    for key, least in (("folds", 2), ("seed", 0), ("bootstrap", 0)):
        check_whole_number(key, entries.get(key, least), least, _MOST_WHOLE_NUMBER)
    return entries


def _list_settings(job: Job) -> list[Setting]:
    """Check [fit], and return its grid."""
    spec = job.reduction.spec
    for name in check_texts(job.fit.get("features", []), "[fit] features"):
        check_choice("feature", name, [*spec.numeric_names(), *Features.of(spec).terms])
    default_grid = fitting.DEFAULT_GRID if job.select is None else choice.DEFAULT_GRID
    values = {key: value for key, value in job.fit.items() if key in _SETTING_KEYS}
    return build_grid(default_grid, **values)


def _check_parts_agree(job: Job) -> None:
    """Refuse a key that needs another which the job lacks."""
    needing_holdout = job.gates.list_needing_holdout()
    if job.selects_by_holdout:
        needing_holdout.append("validation by holdout")
    if needing_holdout and not job.has_holdout:
        raise SpecError(f"{needing_holdout[0]} needs a [holdout] table.")

    is_folded = job.select is not None and not job.selects_by_holdout
    reports_on_training = job.report and not job.has_holdout
    if job.reduction.pooled and (is_folded or reports_on_training):
        raise SpecError(
            "Pooled statistics can be neither folded nor reported on. Use a holdout, or remove "
            "pooled."
        )

    refreshes = any(request.refresh for request in job.requests.values())
    if job.store is None and (job.prune or refreshes):
        raise SpecError("prune and refresh need a store.")


def _check_statistics_serve(job: Job, method: str) -> None:
    """Refuse a method or a bootstrap for which the statistics will not be enough."""
    if job.select and job.select.get("bootstrap"):
        user = "The bootstrap"
    elif METHODS[method].needs_each_covariance:
        user = method
    else:
        return
    need = f"{user} needs each environment's Gram matrix"
    if job.reduction.spec.anchors:
        raise SpecError(f"{need}, and a spec with [anchors] has none.")
    if job.reduction.pooled:
        raise SpecError(f"{need}, and pooled statistics do not keep it.")


def _check_inputs_are_safe(job: Job, own_files: Sequence[str]) -> None:
    """Refuse inputs in the folders from which old runs are deleted."""
    inputs = list(own_files)
    for request in job.requests.values():
        inputs.extend([request.source] if request.in_warehouse else request.source)
    for folder in (RUNS, REJECTED):
        check_inputs_outside(os.path.join(job.output, folder), inputs)


def _require_anchor_rows(job: Job, settings: Sequence[Setting]) -> Job:
    """Have the scan stop as soon as it gives up anchor rows that a fit will need."""
    if not job.reduction.spec.anchors:
        return job
    with_tails = [setting for setting in settings if has_tail(setting)]
    if with_tails and job.train.in_warehouse:
        raise SpecError(
            f"{with_tails[0].label} needs the anchors' distribution, which a warehouse does not "
            "give. Use alpha = 1."
        )
    for setting in with_tails:
        # Otherwise the fit can read all the rows of [train] again.
        if job.select:
            needed_by = f"[select] with {setting.label}"
        elif job.window:
            needed_by = f"A window of partitions with {setting.label}"
        elif not can_stream(setting):
            needed_by = setting.label
        else:
            continue
        return replace(job, reduction=replace(job.reduction, anchor_rows_needed_by=needed_by))
    return job

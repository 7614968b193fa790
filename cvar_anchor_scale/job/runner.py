"""Runs a job: scan, gates, fit or select, evaluate, report, publish."""

from __future__ import annotations

import datetime
import hashlib
import logging
import platform
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, replace
from importlib import metadata
from pathlib import Path
from typing import Any

from cvar_anchor_scale.errors import DataError
from cvar_anchor_scale.job.config import Job
from cvar_anchor_scale.job.publishing import MANIFEST, publishing
from cvar_anchor_scale.models.fitting import fit_grid
from cvar_anchor_scale.models.model_grid import ModelGrid
from cvar_anchor_scale.models.setting import encode_setting
from cvar_anchor_scale.reporting.page import check_extra, report
from cvar_anchor_scale.scanning.acceptance import validate_scan
from cvar_anchor_scale.scanning.api import preview_pass, run_pass
from cvar_anchor_scale.scanning.store import Store
from cvar_anchor_scale.selection.choice import select
from cvar_anchor_scale.selection.result import Selection
from cvar_anchor_scale.sources.discovery import list_files
from cvar_anchor_scale.statistics.reduction import Reduction
from cvar_anchor_scale.statistics.statistics import Statistics
from cvar_anchor_scale.storage.documents import format_json
from cvar_anchor_scale.storage.files import write_text
from cvar_anchor_scale.storage.secrets import redact
from cvar_anchor_scale.version import __version__

_log = logging.getLogger(__name__)
_LIBRARIES = ("duckdb", "numba", "numpy", "pyarrow", "sqlglot")


@contextmanager
def _step(name: str, seconds: dict[str, float]) -> Iterator[None]:
    _log.info("Starting: %s.", name, extra={"fields": {"event": "step_started", "step": name}})
    start = time.perf_counter()
    yield
    seconds[name] = round(time.perf_counter() - start, 3)
    _log.info(
        "Finished: %s, in %.1f s.",
        name,
        seconds[name],
        extra={"fields": {"event": "step_finished", "step": name, "seconds": seconds[name]}},
    )


def _reduction(job: Job, name: str) -> Reduction:
    # Evaluation needs the full form, and no anchor rows.
    return (
        job.reduction
        if name == "train"
        else replace(job.reduction, pooled=False, anchor_rows_needed_by="")
    )


def preview(job: Job) -> dict[str, Any]:
    """What a run would read and what it would reuse. Nothing is written or locked."""
    store = Store(job.store) if job.store else None
    inputs = {
        name: {"inputs": preview_pass(request, _reduction(job, name), store)}
        for name, request in job.requests.items()
    }
    return {"dry_run": True, "output": redact(job.output), **inputs}


def _scan(
    job: Job, store: Store | None, manifest: dict[str, Any], progress: bool
) -> dict[str, Statistics]:
    scanned = {}
    if (holdout := job.requests.get("holdout")) and not holdout.in_warehouse:
        list_files(holdout.sources)  # a wrong path should not wait for the training scan
    for name, request in job.requests.items():
        with _step(f"scan {name}", manifest["seconds"]):
            dask = None if request.in_warehouse else job.dask
            aggregates, inputs = run_pass(
                request, _reduction(job, name), store=store, dask=dask, progress=progress
            )
            validate_scan(aggregates, max_dropped=job.gates.max_dropped)
            scanned[name] = statistics = Statistics(aggregates)
            _reduction(job, name).check_anchor_rows(aggregates.anchor_rows)
            manifest[name] = {
                key: statistics.info()[key] for key in ("rows", "dropped_by", "environments")
            } | {"inputs": inputs}
        if name == "train" and statistics.rows["used"] < (job.gates.min_rows or 0):
            raise DataError(
                f"Gate min_rows failed: {statistics.rows['used']:,} rows were used, "
                f"below {job.gates.min_rows:,}. Nothing was published."
            )
    return scanned


def _fit(job: Job, scanned: dict[str, Statistics]) -> ModelGrid | Selection:
    if job.select is None:
        request = job.requests["train"]
        again = request.source if job.reduction.spec.anchors and not request.in_warehouse else None
        return fit_grid(scanned["train"], **job.fit, source=again)
    holdout = scanned["holdout"] if job.select["validation"] == "holdout" else None
    return select(scanned["train"], **job.fit, **job.select, holdout=holdout, tail=job.tail)


def _evaluate(job: Job, models: ModelGrid, holdout: Statistics) -> dict[str, Any]:
    evaluations = models.evaluate(holdout, tail=job.tail)
    worst = max(evaluations, key=lambda own: own.tail_risk)
    if job.gates.max_tail_risk is not None and worst.tail_risk > job.gates.max_tail_risk:
        raise DataError(
            f"Gate max_tail_risk failed: {worst.label} has {worst.tail_risk:.6g} on the holdout, above "
            f"{job.gates.max_tail_risk:g}. Nothing was published."
        )
    return {"tail": job.tail, "results": [own.to_dict() for own in evaluations]}


def _describe(path: Path) -> dict[str, Any]:
    with path.open("rb") as stream:
        return {
            "bytes": path.stat().st_size,
            "sha256": hashlib.file_digest(stream, "sha256").hexdigest(),
        }


def run(job: Job, *, progress: bool) -> dict[str, Any]:
    """Run the job and return its manifest. On any failure the earlier outputs stay current."""
    if job.report:
        check_extra()
    started = datetime.datetime.now(datetime.UTC)
    name = started.strftime("%Y%m%dT%H%M%S.%fZ")
    versions = {"cvar-anchor-scale": __version__, "python": platform.python_version()} | {
        own: metadata.version(own) for own in _LIBRARIES
    }
    manifest: dict[str, Any] = {
        "format_version": 1,
        "run": name,
        "folder": f"runs/{name}",
        "started": started.isoformat(),
    }
    manifest |= {
        "versions": versions,
        "spec": job.reduction.spec.to_dict(),
        "gates": asdict(job.gates),
        "seconds": {},
    }
    with ExitStack() as stack:
        store = stack.enter_context(Store(job.store).lock()) if job.store else None
        with publishing(job.output, name, job.keep_runs) as folder:
            scanned = _scan(job, store, manifest, progress)
            with _step("fit" if job.select is None else "select", manifest["seconds"]):
                fitted = _fit(job, scanned)
            models = ModelGrid([fitted.model]) if isinstance(fitted, Selection) else fitted
            manifest["models"] = [
                encode_setting(model) | {"objective": model.objective, "gap": model.gap}
                for model in models
            ]
            if "holdout" in scanned:
                with _step("evaluate", manifest["seconds"]):
                    write_text(
                        folder / "evaluation.json",
                        format_json(_evaluate(job, models, scanned["holdout"])),
                    )
            if job.report:
                with _step("report", manifest["seconds"]):
                    report(
                        fitted,
                        scanned.get("holdout", scanned["train"]),
                        folder / "report.html",
                        tail=job.tail,
                    )
            for part, statistics in scanned.items():
                statistics.save(folder / f"{part}.parquet")
            fitted.save(folder / "models.json")
            manifest["files"] = {path.name: _describe(path) for path in sorted(folder.iterdir())}
            manifest["finished"] = datetime.datetime.now(datetime.UTC).isoformat()
            write_text(folder / MANIFEST, format_json(manifest))
        _log.info(
            "Published run %s in %s.",
            name,
            redact(job.output),
            extra={"fields": {"event": "published", "run": name}},
        )
        if store and job.prune:
            _log.info("Pruned %d stale entries from the store.", store.prune())
    return manifest

"""Does one run of a job: scan, fit or select, judge on the holdout, report, and publish."""

from __future__ import annotations

import datetime
import logging
import platform
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import asdict, dataclass, replace
from importlib import metadata
from pathlib import Path
from typing import Any

from cvar_anchor_scale.job.config import Job
from cvar_anchor_scale.job.gates import FailedGate, list_failed_gates
from cvar_anchor_scale.job.history import MANIFEST_FORMAT_VERSION, describe_file
from cvar_anchor_scale.job.judging import Judgement, Published, judge, load_published
from cvar_anchor_scale.job.outputs import (
    EVALUATION,
    MANIFEST,
    MODELS,
    REJECTED,
    REPORT,
    RUN_TIME_FORMAT,
    RUNS,
    Output,
    open_output,
)
from cvar_anchor_scale.job.reading import Reader, Rows, preview_reading
from cvar_anchor_scale.job.steps import Steps
from cvar_anchor_scale.models.fitting import fit_grid
from cvar_anchor_scale.models.intervals import summarise_holdout
from cvar_anchor_scale.models.model import as_record_with_bands
from cvar_anchor_scale.models.model_grid import ModelGrid, as_grid
from cvar_anchor_scale.models.residuals import ComputeResiduals, compute_residuals_on_aggregates
from cvar_anchor_scale.models.setting import encode_setting
from cvar_anchor_scale.reporting.comparison import compare, compared_models, list_models
from cvar_anchor_scale.reporting.page import can_report, check_extra, render_page
from cvar_anchor_scale.reporting.run_review import RunReview
from cvar_anchor_scale.scanning.store import Store
from cvar_anchor_scale.selection.choice import select
from cvar_anchor_scale.selection.result import Selection
from cvar_anchor_scale.statistics.statistics import Statistics
from cvar_anchor_scale.storage.documents import format_json
from cvar_anchor_scale.storage.files import write_text
from cvar_anchor_scale.storage.secrets import redact
from cvar_anchor_scale.version import __version__

_LIBRARIES = ("duckdb", "numba", "numpy", "pyarrow", "sqlglot")

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Outcome:
    """A run that came to its end. It was published unless it failed a gate.

    Attributes:
        manifest: The content of its manifest.
        location: Where a person finds its folder.
        judgement: What its holdout said, if it has one.
        failed_gates: The gates that kept it from being published.
    """

    manifest: dict[str, Any]
    location: str
    judgement: Judgement | None
    failed_gates: Sequence[FailedGate]


def preview(job: Job) -> dict[str, Any]:
    """Return what a run would read and what it would reuse. Nothing is written or locked."""
    reports = preview_reading(job, Store(job.store) if job.store else None)
    inputs = {part: {"inputs": reports[part]} for part in reports}
    return {"dry_run": True, "output": redact(job.output), **inputs}


def run(job: Job, *, progress: bool) -> Outcome:
    """Run a job. After an error or a failed gate, the published run is still the same."""
    if job.report:
        check_extra()
    output = open_output(job.output)
    store_lock = Store(job.store).lock() if job.store else nullcontext()
    with store_lock as store, output.lock(), output.stage() as staging:
        outcome = _Run(job, output, store, staging, progress=progress).complete()
        if store and job.prune and not outcome.failed_gates:
            n_pruned = store.prune()
            if n_pruned:
                _log.info("Stale entries removed from the store: %d.", n_pruned)
    return outcome


class _Run:
    """One run, while it holds the locks."""

    def __init__(
        self, job: Job, output: Output, store: Store | None, staging: Path, *, progress: bool
    ) -> None:
        self._job = job
        self._output = output
        self._staging = staging
        self._started = datetime.datetime.now(datetime.UTC)
        self._name = self._started.strftime(RUN_TIME_FORMAT)
        self._steps = Steps()
        self._reader = Reader(job, store, self._steps, progress=progress)

    def complete(self) -> Outcome:
        """Do every step, and keep the run's files as published or as rejected."""
        job = self._job
        rows = self._reader.read()
        with self._steps.time("fit" if job.select is None else "select"):
            fitted = _fit(job, rows)

        published = load_published(self._output, job.tail, with_models=job.has_holdout)
        judgement = None
        failed_gates = []
        if rows.holdout:
            with self._steps.time("evaluate"):
                judgement = judge(fitted, rows.holdout, published, job.tail)
            failed_gates = list_failed_gates(job.gates, judgement)
            write_text(self._staging / EVALUATION, format_json(judgement.encode_evaluation()))
            Statistics(rows.holdout.aggregates).save(self._staging / "holdout.parquet")

        # Whoever is woken by a failed gate wants a report, even if the job asks for none.
        if job.report or (failed_gates and can_report()):
            with self._steps.time("report"):
                self._write_report(fitted, rows, judgement, failed_gates)
        if judgement:  # This comes after the report, which would test them on their own rows.
            fitted = _add_intervals(fitted, judgement)
        Statistics(rows.train).save(self._staging / "train.parquet")
        fitted.save(self._staging / MODELS)

        folder = f"{REJECTED if failed_gates else RUNS}/{self._name}"
        manifest = self._describe_run(folder, rows, fitted, published)
        if judgement:
            manifest |= _describe_judgement(judgement, failed_gates)
        self._keep(manifest, published, is_rejected=bool(failed_gates))
        return Outcome(
            manifest=manifest,
            location=self._output.name(folder),
            judgement=judgement,
            failed_gates=failed_gates,
        )

    def _write_report(
        self,
        fitted: ModelGrid | Selection,
        rows: Rows,
        judgement: Judgement | None,
        failed_gates: Sequence[FailedGate],
    ) -> None:
        review = None
        if judgement:
            residuals = judgement.residuals
            review = RunReview(
                failures=[failed.message for failed in failed_gates],
                new=judgement.evaluations,
                published=judgement.published,
                published_run=judgement.published_run,
                sentences=[*judgement.not_compared, *judgement.remarks],
                drift=judgement.drift,
            )
        else:
            models = compared_models(list_models(fitted))
            residuals = compute_residuals_on_aggregates(models, rows.train)
        comparison = compare(fitted, residuals, tail=self._job.tail, quiet=True)
        write_text(self._staging / REPORT, render_page(comparison, review=review))

    def _describe_run(
        self, folder: str, rows: Rows, fitted: ModelGrid | Selection, published: Published
    ) -> dict[str, Any]:
        """Return the part of the manifest that every run has (docs/formats.md)."""
        versions = {"cvar-anchor-scale": __version__, "python": platform.python_version()}
        versions |= {library: metadata.version(library) for library in _LIBRARIES}
        models = [fitted.model] if isinstance(fitted, Selection) else fitted
        return {
            "format_version": MANIFEST_FORMAT_VERSION,
            "run": self._name,
            "folder": folder,
            "previous": published.run,
            "started": self._started.isoformat(),
            "finished": datetime.datetime.now(datetime.UTC).isoformat(),
            "versions": versions,
            "spec": rows.train.spec.to_dict(),
            "gates": asdict(self._job.gates),
            "seconds": self._steps.seconds,
            **rows.summaries,
            "models": [
                encode_setting(model) | {"objective": model.objective, "gap": model.gap}
                for model in models
            ],
            "files": {path.name: describe_file(path) for path in sorted(self._staging.iterdir())},
        }

    def _keep(self, manifest: dict[str, Any], published: Published, *, is_rejected: bool) -> None:
        """Move the staged files to the run's folder, and publish it unless it is rejected."""
        text = format_json(manifest)
        write_text(self._staging / MANIFEST, text)
        self._output.keep(self._staging, manifest["folder"])
        if is_rejected:
            self._output.delete_old(REJECTED, self._job.keep_runs, spared=[self._name])
            self._reader.forget_holdout()
            return

        self._output.point_to(self._name, text.encode())
        fields = {"event": "published", "run": self._name}
        where = redact(self._job.output)
        _log.info("Published run %s in %s.", self._name, where, extra={"fields": fields})
        # The run that this one replaces is where a rollback goes, however old it is.
        spared = [self._name, published.run or self._name]
        self._output.delete_old(RUNS, self._job.keep_runs, spared)


def _fit(job: Job, rows: Rows) -> ModelGrid | Selection:
    train = Statistics(rows.train)
    if job.select is None:
        # A tail of continuous anchors may have to read the rows again.
        can_reread = rows.train.spec.anchors and not (job.train.in_warehouse or job.window)
        return fit_grid(train, **job.fit, source=job.train.source if can_reread else None)

    holdout: Statistics | ComputeResiduals | None = None
    if rows.holdout and job.selects_by_holdout:
        aggregates = rows.holdout.aggregates
        # Pooled statistics give no risks, so those rows are read again.
        holdout = rows.holdout.compute_residuals if aggregates.pooled else Statistics(aggregates)
    return select(train, **job.fit, **job.select, holdout=holdout, tail=job.tail)


def _add_intervals(fitted: ModelGrid | Selection, judgement: Judgement) -> ModelGrid | Selection:
    """Give a model that is published alone the intervals of its residuals on the holdout."""
    if isinstance(fitted, Selection) or len(fitted) > 1:
        return fitted
    quantiles = summarise_holdout(judgement.residuals)
    # The report may have computed its bands already, which take many refits.
    record = as_record_with_bands(fitted[0])
    return as_grid([replace(record, residual_quantiles=quantiles)])


def _describe_judgement(judgement: Judgement, failed_gates: Sequence[FailedGate]) -> dict[str, Any]:
    """Return the part of the manifest that a run with a holdout has."""
    return {
        "evaluation": judgement.encode_evaluation(),
        "drift": judgement.drift.to_dict(),
        "not_compared": judgement.not_compared,
        "remarks": judgement.remarks,
        "failed_gates": [failed._asdict() for failed in failed_gates],
    }

"""Reads a run's rows: those to train on, and any holdout."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from cvar_anchor_scale.errors import DataError, format_list
from cvar_anchor_scale.job.config import Job
from cvar_anchor_scale.job.gates import check_min_rows
from cvar_anchor_scale.job.holdout import Holdout
from cvar_anchor_scale.job.steps import Steps
from cvar_anchor_scale.scanning.acceptance import validate_scan
from cvar_anchor_scale.scanning.api import preview_pass, run_pass, scan_partitions
from cvar_anchor_scale.scanning.partition_pass import PartitionedScan, merge_window
from cvar_anchor_scale.scanning.request import InputReport, Request
from cvar_anchor_scale.scanning.store import EntryId, Store
from cvar_anchor_scale.scanning.window import Window
from cvar_anchor_scale.sources.discovery import list_files
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.statistics import limits
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.layout import Layout
from cvar_anchor_scale.statistics.reduction import Reduction
from cvar_anchor_scale.statistics.statistics import Statistics

# Even a pooled job keeps each environment's Gram matrix for a holdout with a source of its own,
# as long as they are this small, so that `evaluate` can take its file.
_MOST_UNPOOLED_BYTES = 10_000_000

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Rows:
    """The statistics of a run, and under "train" and "holdout" what its manifest says of them."""

    train: Aggregates
    holdout: Holdout | None
    summaries: dict[str, dict[str, Any]]


class Reader:
    """Does the scans of one run, and checks the gates that need no model."""

    def __init__(self, job: Job, store: Store | None, steps: Steps, *, progress: bool) -> None:
        self._job = job
        self._store = store
        self._steps = steps
        self._progress = progress
        self._summaries: dict[str, dict[str, Any]] = {}
        self._holdout_entries: Sequence[EntryId] = ()

    def read(self) -> Rows:
        """Scan what is new, and return the statistics of training and of the holdout."""
        job = self._job
        if job.holdout and not job.holdout.in_warehouse:
            list_files(job.holdout.sources)  # A wrong path should not wait for the training scan.

        with self._steps.time("scan train"):
            if job.window:
                train, holdout = self._read_window(job.window)
            else:
                train = self._read_all()
                holdout = None
        check_min_rows(job.gates, train.rows["used"])
        if job.holdout:
            with self._steps.time("scan holdout"):
                holdout = self._read_own_holdout(job.holdout, train)
        return Rows(train=train, holdout=holdout, summaries=self._summaries)

    def forget_holdout(self) -> None:
        """Have the next run query a warehouse's holdout again, since its rows may get mended."""
        if self._store:
            self._store.discard(self._holdout_entries)

    def _read_all(self) -> Aggregates:
        aggregates, inputs = self._run_pass(self._job.train, self._job.reduction)
        self._accept("train", aggregates, inputs)
        return aggregates

    def _read_window(self, window: Window) -> tuple[Aggregates, Holdout | None]:
        job = self._job
        scan = self._scan_partitions(job.train, job.reduction, window)
        self._holdout_entries = scan.holdout_entries
        if scan.choice.skipped:
            _log.info(
                "Left out, as they have too few rows to count as the latest partitions: %s.",
                format_list(scan.choice.skipped),
            )

        spec = job.reduction.spec
        if job.trend:
            spec = job.trend.move_knots(scan.choice, scan.training)
        train = self._merge(scan.training, spec, job.reduction)
        self._accept("train", train, scan.inputs, partitions=scan.choice.training)
        if not window.n_holdout:
            return train, None

        held_out = self._merge(scan.holdout, spec, job.reduction)
        self._accept("holdout", held_out, inputs=[], partitions=scan.choice.holdout)
        return train, Holdout(held_out, scan.holdout_request, job.trend, scan.holdout)

    def _read_own_holdout(self, request: Request, train: Aggregates) -> Holdout:
        job = self._job
        reduction = _plan_holdout(job, train.layout, len(set(train.environments)))
        parts: Sequence[Aggregates] = ()
        if job.trend:
            scan = self._scan_partitions(request, reduction, Window())
            parts = scan.training
            inputs = scan.inputs
            aggregates = self._merge(parts, train.spec, reduction)
        else:
            aggregates, inputs = self._run_pass(request, reduction)
        self._accept("holdout", aggregates, inputs)
        return Holdout(aggregates, request, job.trend, parts)

    def _run_pass(
        self, request: Request, reduction: Reduction
    ) -> tuple[Aggregates, list[InputReport]]:
        dask = None if request.in_warehouse else self._job.dask
        return run_pass(request, reduction, store=self._store, dask=dask, progress=self._progress)

    def _scan_partitions(
        self, request: Request, reduction: Reduction, window: Window
    ) -> PartitionedScan:
        return scan_partitions(
            request,
            _with_scanned_spec(self._job, reduction),
            window,
            store=self._store,
            dask=self._job.dask,
            progress=self._progress,
        )

    def _merge(self, parts: Sequence[Aggregates], spec: Spec, reduction: Reduction) -> Aggregates:
        """Merge partitions into the statistics of the run's spec."""
        if self._job.trend:
            parts = [self._job.trend.rebase(part, spec) for part in parts]
        return merge_window(parts, replace(reduction, spec=spec))

    def _accept(
        self,
        part: str,
        aggregates: Aggregates,
        inputs: list[InputReport],
        partitions: list[str] | None = None,
    ) -> None:
        """Check the statistics of "train" or "holdout", and note them for the manifest."""
        try:
            validate_scan(aggregates, max_dropped=self._job.gates.max_dropped)
        except DataError as error:
            self.forget_holdout()
            where = f"[{part}]"
            if part == "holdout" and partitions:
                where += f", which is {format_list(partitions)}"
            raise DataError(f"In {where}: {error} Nothing was published.") from error
        if part == "train":
            self._job.reduction.check_anchor_rows(aggregates.anchor_rows)

        info = Statistics(aggregates).info()
        summary = {key: info[key] for key in ("rows", "dropped_by", "environments")}
        summary["inputs"] = inputs
        if partitions is not None:
            summary["partitions"] = partitions
        self._summaries[part] = summary


def preview_reading(job: Job, store: Store | None) -> dict[str, list[InputReport]]:
    """Report what each scan of a run would read and what it would reuse."""
    reduction = _with_scanned_spec(job, job.reduction)
    reports = {"train": preview_pass(job.train, reduction, store, job.window)}
    if job.holdout:
        # Only the training scan shows whether the holdout is pooled, so both are looked for.
        window = Window() if job.trend else None
        previews = [
            preview_pass(job.holdout, replace(reduction, pooled=pooled), store, window)
            for pooled in {False, job.reduction.pooled}
        ]
        reports["holdout"] = max(previews, key=_count_reused)
    return reports


def _count_reused(reports: list[InputReport]) -> int:
    return sum(report["chunks_reused"] for report in reports)


def _with_scanned_spec(job: Job, reduction: Reduction) -> Reduction:
    return replace(reduction, spec=job.trend.build_scanned_spec()) if job.trend else reduction


def _plan_holdout(job: Job, layout: Layout, n_environments: int) -> Reduction:
    """Return how to scan a holdout with its own source, given the size of training's statistics."""
    n_bytes = limits.estimate_unpooled_bytes(n_environments, layout)
    pooled = job.reduction.pooled and n_bytes > _MOST_UNPOOLED_BYTES
    return replace(job.reduction, pooled=pooled, anchor_rows_needed_by="")

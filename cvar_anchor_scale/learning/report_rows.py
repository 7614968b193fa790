"""Finds the residuals that the report of `learn` shows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cvar_anchor_scale.learning.folds import N_FOLDS
from cvar_anchor_scale.learning.holdout import select_holdout
from cvar_anchor_scale.learning.spec_edits import set_keys
from cvar_anchor_scale.learning.training import Learnt, Task
from cvar_anchor_scale.models.evaluate_rows import compute_residuals_on_source
from cvar_anchor_scale.models.record import ModelRecord
from cvar_anchor_scale.models.residuals import Residuals, compute_residuals_on_aggregates
from cvar_anchor_scale.statistics.statistics import as_aggregates


def compute_report_residuals(
    task: Task, learnt: Learnt, models: Sequence[ModelRecord], holdout: Sequence[str]
) -> Residuals:
    """Return some models' residuals on the holdout, or else on the training rows."""
    spec = learnt.suggestion.spec
    if holdout:
        return compute_residuals_on_source(models, holdout)
    if task.holdout_where:
        holdout_spec = set_keys(spec, where=select_holdout(task.where, task.holdout_where))
        rows = task.request if task.request.in_warehouse else task.request.source
        return compute_residuals_on_source(models, rows, holdout_spec)
    if not learnt.statistics.pooled:
        return compute_residuals_on_aggregates(models, as_aggregates(learnt.statistics))

    # The sample that the terms were chosen on saves reading the source again.
    sample = learnt.sample
    row_residuals = sample.compute_residuals(spec, [models] * N_FOLDS)
    residuals = sample.sum_by_environment(row_residuals, np.arange(len(sample.y)))
    return replace(residuals, spec=spec, digests=models[0].training.digests)

"""Finds the residuals that the report of `learn` shows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cvar_anchor_scale.learning.holdout import select_holdout
from cvar_anchor_scale.learning.spec_edits import set_keys
from cvar_anchor_scale.learning.training import Learnt, Task
from cvar_anchor_scale.models.evaluate_rows import compute_residuals_on_source
from cvar_anchor_scale.models.record import ModelRecord
from cvar_anchor_scale.models.residuals import Residuals


def compute_report_residuals(
    task: Task, learnt: Learnt, models: Sequence[ModelRecord], holdout: Sequence[str]
) -> Residuals:
    """Return residuals on the holdout, or else those of cross-validation on the sample.

    `models` are the selection's candidates, followed by least squares.
    """
    spec = learnt.suggestion.spec
    if holdout:
        return compute_residuals_on_source(models, holdout)
    if task.holdout_where:
        holdout_spec = set_keys(spec, where=select_holdout(task.where, task.holdout_where))
        rows = task.request if task.request.in_warehouse else task.request.source
        return compute_residuals_on_source(models, rows, holdout_spec)

    sample = learnt.sample
    residuals = sample.sum_by_environment(learnt.held_out_residuals, np.arange(len(sample.y)))
    return replace(residuals, spec=spec, is_cross_validated=True)

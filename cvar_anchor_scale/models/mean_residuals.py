"""A model's mean residual in each environment, which even pooled statistics give exactly.

A model that is saved alone keeps those of its training, so that `drift` can say which have moved.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cvar_anchor_scale.expr.keys import rank_names
from cvar_anchor_scale.models.effects import Effects
from cvar_anchor_scale.models.record import MeanResiduals, ModelRecord
from cvar_anchor_scale.statistics.aggregates import Aggregates

_MOST_SAVED_ENVIRONMENTS = 10_000  # More would make up most of the model's file.


def compute_mean_residuals(effects: Effects, aggregates: Aggregates) -> MeanResiduals:
    """Return the mean residuals of one model, on statistics that have its terms."""
    layout = aggregates.layout
    moments = aggregates.moments
    direction = -effects.expand_to(layout)[:, 0]
    direction[layout.target_column] = 1
    stratum_means = moments.means() @ direction - effects.intercepts[0]

    names, (codes,) = rank_names([aggregates.environments])
    weights = np.bincount(codes, moments.weight)
    return MeanResiduals(
        environments=names,
        rows=np.bincount(codes, moments.rows).astype(np.int64).tolist(),
        means=(np.bincount(codes, moments.weight * stratum_means) / weights).tolist(),
    )


def with_mean_residuals(
    record: ModelRecord, *, most_environments: float = _MOST_SAVED_ENVIRONMENTS
) -> ModelRecord:
    """Return a model with its mean residuals in training, if it has them or its statistics."""
    training = record.training
    if record.mean_residuals or training.aggregates is None or record.spec.anchors:
        return record
    if training.row_summary["environments"] > most_environments:
        return record
    mean_residuals = compute_mean_residuals(Effects([record]), training.aggregates)
    return replace(record, mean_residuals=mean_residuals)

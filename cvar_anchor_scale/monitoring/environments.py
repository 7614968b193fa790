"""Finds the environments whose mean residual has moved most since training."""

from __future__ import annotations

import math
from typing import TypedDict

import numpy as np

from cvar_anchor_scale.models.effects import Effects
from cvar_anchor_scale.models.mean_residuals import compute_mean_residuals, with_mean_residuals
from cvar_anchor_scale.models.record import ModelRecord
from cvar_anchor_scale.statistics.aggregates import Aggregates

_MOST_LISTED = 20
_N_UNMOVED_ROWS = 20  # An environment with this many rows is ranked by half of its change.


class EnvironmentDrift(TypedDict):
    """An environment's mean residual in the new rows, and in training if that is known."""

    environment: str
    rows: int
    mean_residual: float
    training_mean_residual: float | None
    change: float


def rank_environments(
    record: ModelRecord, effects: Effects, new: Aggregates
) -> list[EnvironmentDrift]:
    """List the environments that moved most. One that training lacks counts as moved from zero."""
    if new.spec.anchors:
        return []
    now = compute_mean_residuals(effects, new)
    known: dict[str, tuple[int, float]] = {}
    then = with_mean_residuals(record, most_environments=math.inf).mean_residuals
    if then and new.spec.environment == record.spec.environment:
        known = dict(zip(then.environments, zip(then.rows, then.means, strict=True), strict=True))

    # Ranked by their changes alone, the smallest environments would lead by noise. So each is
    # ranked as though it had some more rows, which had not moved.
    old_rows, old_means = np.array([known.get(name, (np.inf, 0)) for name in now.environments]).T
    changes = np.array(now.means) - old_means
    n_rows = 1 / (1 / np.array(now.rows) + 1 / old_rows)  # The noise is that of a mean of so many.
    order = np.argsort(-np.abs(changes) * n_rows / (n_rows + _N_UNMOVED_ROWS), kind="stable")

    listed = []
    for index in order[:_MOST_LISTED].tolist():
        name = now.environments[index]
        entry = EnvironmentDrift(
            environment=name,
            rows=now.rows[index],
            mean_residual=now.means[index],
            training_mean_residual=known[name][1] if name in known else None,
            change=float(changes[index]),
        )
        listed.append(entry)
    return listed

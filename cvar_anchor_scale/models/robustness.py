"""The robustness set as a diagnostic: which new shifts it holds, and which shift is worst for a model."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.errors import SpecError, check_choice
from cvar_anchor_scale.models.design import Design
from cvar_anchor_scale.models.evaluation import Evaluation, check_comparable
from cvar_anchor_scale.models.grid import INTERCEPTS, number
from cvar_anchor_scale.models.record import ModelRecord
from cvar_anchor_scale.models.refitting import training_design
from cvar_anchor_scale.solve.adversaries import Tail
from cvar_anchor_scale.solve.coverage import covering_gammas
from cvar_anchor_scale.solve.whitening import weighted_mean
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.algebra import by_environment
from cvar_anchor_scale.statistics.coding import with_rare_pooled
from cvar_anchor_scale.statistics.statistics import Statistics, as_aggregates
from cvar_anchor_scale.tables import Tabular


@dataclass(frozen=True, eq=False, repr=False)
class Coverage(Tabular):
    """For each new environment, the smallest γ whose robustness set holds its shift; inf if none does."""

    alpha: float
    environments: Sequence[str]
    rows: Ints
    gammas: Floats

    def covered(self, gamma: float) -> list[str]:
        """List the environments that the guarantee covers.

        Args:
            gamma: The γ of a fit.

        Returns:
            The names of those that need no more.

        Examples:
            >>> train = cas.Statistics.load("train.parquet").subset(features=["log_distance"])
            >>> cas.coverage(train, cas.Statistics.load("test.parquet"), alpha=0.1).covered(0)
            []
        """
        limit = number("gamma", gamma) * (1 + 1e-8)
        return [
            name
            for name, own in zip(self.environments, self.gammas, strict=True)
            if own <= limit and own < math.inf
        ]

    def to_arrow(self) -> Any:
        """A row for each environment."""
        import pyarrow as pa

        return pa.table(
            {"environment": list(self.environments), "rows": self.rows, "gamma": self.gammas}
        )

    def __repr__(self) -> str:
        return (
            f"<Coverage at α={self.alpha:g}: {len(self.environments):,} environments need γ from "
            f"{self.gammas.min():.3g} to {self.gammas.max():.3g}>"
        )


def _training_shifts(design: Design, alpha: float) -> tuple[Floats, Floats]:
    """The means of z in the training environments, or at the distinct anchor rows, with their weights."""
    if design.projection is None or alpha == 1:
        return design.means, design.weights
    if design.aggregates.anchor_rows is None:
        raise SpecError(
            "These statistics lack the anchors' distribution, which alpha < 1 needs. Round the anchors."
        )
    u, weights = design.projection.whitened(design.aggregates.anchor_rows)
    return design.projection.centre + u @ design.projection.loadings, weights / weights.sum()


def coverage_of(design: Design, new: Aggregates, alpha: float, intercept: str) -> Coverage:
    """See `coverage`."""
    check_choice("intercept", intercept, INTERCEPTS)
    alpha = number("alpha", alpha)
    check_comparable(design.aggregates.spec, design.aggregates.layout.without_anchors(), new)
    new = with_rare_pooled(by_environment(new), design.rare)
    columns, means = new.layout.feature_columns(), new.moments.means()
    zero = np.zeros(len(means))
    shifts = np.column_stack(
        [
            *(means[:, columns[n]] if n in columns else zero for n in design.names),
            means[:, new.layout.target_column],
        ]
    )
    seen, weights = _training_shifts(design, alpha)
    centre = weighted_mean(seen, weights) * (intercept != "none")
    spread = np.sqrt(np.maximum(design.within.diagonal(), 0) + weights @ (seen - centre) ** 2)
    seen, shifts = (
        (points - centre) / np.where(spread > 0, spread, np.maximum(np.abs(centre), 1e-150))
        for points in (seen, shifts)
    )
    if (
        intercept == "joint"
    ):  # the intercept is one more coefficient, of a column that is 1 in every environment
        seen, shifts = (
            np.column_stack([points, np.ones(len(points))]) for points in (seen, shifts)
        )
    return Coverage(
        alpha,
        new.environments,
        new.moments.rows,
        covering_gammas(seen, Tail(weights, alpha), shifts),
    )


def coverage(
    statistics: Statistics, new: Statistics, *, alpha: float, intercept: str = "joint"
) -> Coverage:
    """The smallest γ at which the guarantee of a fit on `statistics` covers each environment of `new`.

    A shift is an environment's mean of the features and target. If it is covered, the squared mean residual there
    is at most γ times the penalty, for every choice of coefficients. Give the `intercept` mode that you fit with.

    Args:
        statistics: The training statistics.
        new: Statistics of other rows, with the same features.
        alpha: The tail's share of the rows.
        intercept: As in `fit`.

    Returns:
        The γ that each new environment needs; inf where none will do.

    Raises:
        SpecError: The two do not have the same target and features.

    Examples:
        >>> train = cas.Statistics.load("train.parquet").subset(features=["log_distance"])
        >>> len(cas.coverage(train, cas.Statistics.load("test.parquet"), alpha=0.1).gammas)
        262
    """
    return coverage_of(
        Design.of(as_aggregates(statistics), quiet=True), as_aggregates(new), alpha, intercept
    )


def gammas_for_model(model: ModelRecord, evaluation: Evaluation) -> Floats:
    """For each environment, the γ at which the guarantee's bound holds for this one model."""
    return evaluation.mean_residuals**2 / max(model.penalty, 1e-300)


@dataclass(frozen=True)
class Shift:
    """A change in the means of the features and the target, with the mean residual and risk that it causes."""

    features: dict[str, float]
    target: float
    mean_residual: float
    risk: float


def worst_case_shift(model: ModelRecord, statistics: Statistics) -> Shift:
    """The shift in the model's robustness set that raises its risk most; its negative is as bad.

    Args:
        model: A fitted model.
        statistics: What it was fitted on.

    Returns:
        The shift, measured from means at which the model's mean residual is zero. Its `risk` is the objective without
        any ridge.

    Raises:
        SpecError: The model's method has no such set.

    Examples:
        >>> model = cas.Model.load("chosen.json")
        >>> shift = cas.worst_case_shift(model, cas.Statistics.load("train.parquet"))
        >>> abs(shift.risk - model.objective) < 1e-12
        True
    """
    if model.method != "cvar-anchor" or model.gamma == math.inf:
        raise SpecError("A worst-case shift is defined for cvar-anchor with a finite gamma.")
    design = training_design(model, as_aggregates(statistics))
    intercept, slopes = design.slopes_of(model.coefficients, model.intercept)
    direction = np.append(-slopes, 1.0)
    seen, weights = _training_shifts(design, model.alpha)
    centre = weighted_mean(seen, weights) * (model.intercept_mode != "none")
    centre[-1] -= centre @ direction - intercept
    residuals = (seen - centre) @ direction
    q = Tail(weights, model.alpha).worst_weights(residuals**2)
    shift = (
        (q * residuals)
        @ (seen - centre)
        * math.sqrt(model.gamma / max(float(q @ residuals**2), 1e-300))
    )
    residual = float(shift @ direction)
    features = dict(zip(design.names, shift[:-1].tolist(), strict=True))
    return Shift(
        features,
        float(shift[-1]),
        residual,
        float(direction @ design.within_times(direction[:, None])[:, 0]) + residual**2,
    )

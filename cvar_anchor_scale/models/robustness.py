"""The robustness set as a diagnostic (docs/robustness.md).

A *shift* δ is a change in the means of the features and the target. Let m_e be the shifts of the
training environments. The robustness set holds every δ with δδ' ≼ γ Σ q_e m_e m_e' for some tail
weights q, and a fit minimises the worst risk over that set. `coverage` says which new shifts the
set holds, and `worst_case_shift` which shift in it is worst for a model.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.errors import SpecError, check_choice
from cvar_anchor_scale.models.arguments import check_number
from cvar_anchor_scale.models.design import Design
from cvar_anchor_scale.models.evaluation import Evaluation
from cvar_anchor_scale.models.model import Model, as_record
from cvar_anchor_scale.models.record import ModelRecord
from cvar_anchor_scale.models.refitting import rebuild_design
from cvar_anchor_scale.models.residuals import check_comparable
from cvar_anchor_scale.models.setting import INTERCEPTS
from cvar_anchor_scale.solve.adversaries import Tail
from cvar_anchor_scale.solve.coverage import find_covering_gammas
from cvar_anchor_scale.solve.whitening import weighted_mean
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.merging import merge_partitions
from cvar_anchor_scale.statistics.statistics import Statistics, as_aggregates
from cvar_anchor_scale.tabular import Tabular

if TYPE_CHECKING:
    import pyarrow as pa

# A needed γ comes from a solve, so one that exceeds a fit's by this share still counts as covered.
GAMMA_TOLERANCE = 1e-8
# These stand in for a penalty of zero and a scale of zero, which cannot be divided by.
_TINY_PENALTY = 1e-300
_TINY_SCALE = 1e-150


@dataclass(frozen=True, eq=False, repr=False)
class Coverage(Tabular):
    """The smallest γ whose robustness set holds each new environment. It comes from `coverage`.

    The robustness set holds the shifts that a fit prepares for, and grows with γ. So a fit with
    this α and at least that γ has a guarantee for the environment, whatever its coefficients are.

    Attributes:
        alpha: The share α of the rows in the tail, for which the robustness set was built.
        environments: The new environments' names, in the order of the arrays below.
        rows: Each environment's count of rows.
        gammas: The γ that each environment needs. It is inf if the environment is shifted in a
            direction in which no training environment is, so that no γ will do.

    Examples:
        >>> train = cas.Statistics.load("train.parquet").subset(features=["log_distance"])
        >>> needed = cas.coverage(train, cas.Statistics.load("test.parquet"), alpha=0.1)
        >>> needed.alpha, len(needed.environments), needed.gammas.shape
        (0.1, 262, (262,))
    """

    alpha: float
    environments: Sequence[str]
    rows: Ints
    gammas: Floats

    def covered(self, gamma: float) -> list[str]:
        """List the environments that the guarantee of a fit covers.

        Args:
            gamma: The γ of the fit, from 0 to inf. A larger one prepares for larger shifts, and so
                covers more environments.

        Returns:
            The names of the environments that need no more than that γ. One for which no γ will do
            is never among them.

        Raises:
            SpecError: `gamma` is not a number from 0 to inf.

        Examples:
            >>> train = cas.Statistics.load("train.parquet").subset(features=["log_distance"])
            >>> needed = cas.coverage(train, cas.Statistics.load("test.parquet"), alpha=0.1)
            >>> needed.covered(0)
            []
            >>> len(needed.covered(needed.gammas.max()))
            262
        """
        limit = check_number("gamma", gamma) * (1 + GAMMA_TOLERANCE)
        return [
            name
            for name, needed in zip(self.environments, self.gammas, strict=True)
            if needed <= limit and needed < math.inf
        ]

    def to_arrow(self) -> pa.Table:
        """List the γ that each environment needs.

        Returns:
            A PyArrow table with a row for each environment.

        Examples:
            >>> train = cas.Statistics.load("train.parquet").subset(features=["log_distance"])
            >>> needed = cas.coverage(train, cas.Statistics.load("test.parquet"), alpha=0.1)
            >>> needed.to_arrow().column_names
            ['environment', 'rows', 'gamma']
        """
        import pyarrow as pa

        return pa.table(
            {"environment": list(self.environments), "rows": self.rows, "gamma": self.gammas}
        )

    def __repr__(self) -> str:
        finite = self.gammas[np.isfinite(self.gammas)]
        n_beyond_reach = len(self.gammas) - len(finite)
        findings = []
        if len(finite):
            findings.append(
                f"{len(finite):,} groups need γ from {finite.min():.3g} to {finite.max():.3g}"
            )
        if n_beyond_reach:
            findings.append(
                f"for {n_beyond_reach:,} groups no γ will do, as they shift where no training "
                "group did (try fewer features)"
            )
        return f"<Coverage at α={self.alpha:g}: {'; '.join(findings)}>"


@dataclass(frozen=True, repr=False)
class Shift(Tabular):
    """A change in the means of the features and the target. It comes from `worst_case_shift`.

    Attributes:
        features: The change in the mean of each feature, by name, in the feature's own unit.
        target: The change in the mean of the target.
        mean_residual: The model's mean residual after the shift. Before it, that is zero.
        risk: The model's mean squared error after the shift: its residual variance within the
            training environments, plus the square of `mean_residual`.

    Examples:
        >>> model = cas.Model.load("chosen.json")
        >>> shift = cas.worst_case_shift(model, cas.Statistics.load("train.parquet"))
        >>> len(shift.features), shift.risk > shift.mean_residual**2
        (24, True)
    """

    features: dict[str, float]
    target: float
    mean_residual: float
    risk: float

    def to_arrow(self) -> pa.Table:
        """List the change in each mean.

        Returns:
            A PyArrow table with a row for each feature, and a last one for "(target)".

        Examples:
            >>> model = cas.Model.load("chosen.json")
            >>> shift = cas.worst_case_shift(model, cas.Statistics.load("train.parquet"))
            >>> shift.to_arrow().column_names
            ['feature', 'shift']
        """
        import pyarrow as pa

        names = [*self.features, "(target)"]
        changes = [*self.features.values(), self.target]
        return pa.table({"feature": names, "shift": changes})

    def __repr__(self) -> str:
        return (
            f"<Shift of {len(self.features):,} features, and of the target by {self.target:+.4g}: "
            f"mean residual {self.mean_residual:.4g}, risk {self.risk:.4g}>"
        )


def coverage(
    statistics: Statistics, new: Statistics, *, alpha: float, intercept: str = "joint"
) -> Coverage:
    """Find the smallest γ at which the guarantee of a fit covers each new environment.

    An environment's shift is its mean of the features and the target. If the shift is covered, the
    squared mean residual there is at most γ times the penalty, for every choice of coefficients.

    Args:
        statistics: The statistics that a fit would be trained on.
        new: The statistics of other rows, with the same target and features.
        alpha: The α of the fit: the share of the rows, from the environments that are off most,
            that it guards. It is above 0 and at most 1.
        intercept: How the fit finds its constant term: "joint" with the coefficients, "centered" so
            that the mean residual is zero, or "none". Each covers other shifts.

    Returns:
        The γ that each new environment needs, which is inf where none will do.

    Raises:
        SpecError: The two statistics do not have the same target and features.

    Examples:
        >>> train = cas.Statistics.load("train.parquet").subset(features=["log_distance"])
        >>> len(cas.coverage(train, cas.Statistics.load("test.parquet"), alpha=0.1).gammas)
        262
    """
    design = Design.of(as_aggregates(statistics), quiet=True)
    return compute_coverage(design, as_aggregates(new), alpha, intercept)


def compute_coverage(
    design: Design, new: Aggregates, alpha: float, intercept_mode: str
) -> Coverage:
    """Return the γ at which a design's robustness set holds each of the new environments."""
    check_choice("intercept", intercept_mode, INTERCEPTS)
    alpha = check_number("alpha", alpha)
    check_comparable(design.aggregates.spec, design.aggregates.layout.without_anchors(), new)
    new = merge_partitions(new)

    # Shifts are measured from the training mean, or from zero if there is no intercept.
    training_means, weights = _compute_training_means(design, alpha)
    centre = _compute_centre(training_means, weights, intercept_mode)
    training_shifts = training_means - centre
    new_shifts = design.compute_means_of(new) - centre

    # The solver wants columns of unit scale. Scaling a column changes no answer.
    variances = np.maximum(design.within.diagonal(), 0) + weights @ training_shifts**2
    scale_if_constant = np.maximum(np.abs(centre), _TINY_SCALE)
    scale = np.where(variances > 0, np.sqrt(variances), scale_if_constant)
    training_shifts = training_shifts / scale
    new_shifts = new_shifts / scale

    if intercept_mode == "joint":
        # The intercept is one more coefficient, of a column that is 1 in every environment.
        training_shifts = np.column_stack([training_shifts, np.ones(len(training_shifts))])
        new_shifts = np.column_stack([new_shifts, np.ones(len(new_shifts))])

    gammas = find_covering_gammas(training_shifts, Tail(weights, alpha), new_shifts)
    return Coverage(
        alpha=alpha, environments=new.environments, rows=new.moments.rows, gammas=gammas
    )


def compute_model_gammas(record: ModelRecord, evaluation: Evaluation) -> Floats:
    """Return the γ from which the guarantee's bound holds in each environment, for this one model.

    The bound is μ_e² ≤ γ · penalty. This is a far weaker test than `coverage`, which asks for it
    to hold for any coefficients.
    """
    return evaluation.mean_residuals**2 / max(record.penalty, _TINY_PENALTY)


def worst_case_shift(model: Model, statistics: Statistics) -> Shift:
    """Find the shift in a model's robustness set that raises its risk most.

    A shift is a change in the means of the features and the target, and the robustness set holds
    the shifts that the model was fitted to withstand. The negative of the result is just as bad.

    Args:
        model: A model of the method "cvar-anchor", with a finite γ.
        statistics: The statistics that it was fitted on.

    Returns:
        The shift, measured from means at which the model's mean residual is zero. Its `risk` is
        the model's objective without any ridge.

    Raises:
        SpecError: The model's method has no such set, or these are not its training statistics.

    Examples:
        >>> model = cas.Model.load("chosen.json")
        >>> shift = cas.worst_case_shift(model, cas.Statistics.load("train.parquet"))
        >>> abs(shift.risk - model.objective) < 1e-12
        True
    """
    record = as_record(model)
    if record.method != "cvar-anchor" or record.gamma == math.inf:
        raise SpecError("A worst-case shift is defined for cvar-anchor with a finite gamma.")
    design = rebuild_design(record, as_aggregates(statistics))
    intercept, slopes = design.to_slopes(record.intercept, record.coefficients)
    direction = np.append(-slopes, 1.0)

    # Move the centre along the target until the model's mean residual there is zero.
    training_means, weights = _compute_training_means(design, record.alpha)
    centre = _compute_centre(training_means, weights, record.intercept_mode)
    centre[-1] -= centre @ direction - intercept
    training_shifts = training_means - centre
    mean_residuals = training_shifts @ direction

    # For given q, the set is the ellipsoid δδ' ≼ γM with M = Σ q_e m_e m_e'. In it the mean
    # residual δ'v of the direction v is largest at δ = √(γ / v'Mv) Mv. With μ_e = m_e'v,
    #     Mv = Σ q_e μ_e m_e    and    v'Mv = Σ q_e μ_e²,
    # and the worst q is the one that makes that last sum, the penalty, largest.
    q = Tail(weights, record.alpha).find_worst_weights(mean_residuals**2)
    penalty = max(float(q @ mean_residuals**2), _TINY_PENALTY)
    shift = (q * mean_residuals) @ training_shifts * math.sqrt(record.gamma / penalty)

    mean_residual = float(shift @ direction)
    within_variance = float(direction @ design.multiply_within(direction[:, None])[:, 0])
    return Shift(
        features=dict(zip(design.names, shift[:-1].tolist(), strict=True)),
        target=float(shift[-1]),
        mean_residual=mean_residual,
        risk=within_variance + mean_residual**2,
    )


def _compute_training_means(design: Design, alpha: float) -> tuple[Floats, Floats]:
    """Return the points that span the robustness set, and their shares of the weight.

    They are the training environments' means of the features and the target, or the projections at
    the distinct anchor rows. The shapes are (n_points, n_features + 1) and (n_points,).
    """
    projection = design.projection
    if projection is None or alpha == 1:  # With α = 1 the projection's stand-ins will do.
        return design.means, design.weights
    if design.aggregates.anchor_rows is None:
        raise SpecError(
            "These statistics lack the anchors' distribution, which alpha < 1 needs. "
            "Round the anchors."
        )
    anchors, weights = projection.whiten_rows(design.aggregates.anchor_rows)
    return projection.centre + anchors @ projection.loadings, weights / weights.sum()


def _compute_centre(means: Floats, weights: Floats, intercept_mode: str) -> Floats:
    """Return the point that shifts are measured from, with shape (n_features + 1,)."""
    if intercept_mode == "none":
        return np.zeros(means.shape[1])
    return weighted_mean(means, weights)

"""`Evaluation`: a model's exact risk in each environment of some other rows.

An evaluation takes two steps. `compute_residuals` reduces the data to `Residuals`, and
`evaluate_residuals` turns those into risks. A report uses the residuals as well as the risks.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.errors import warn
from cvar_anchor_scale.models.arguments import check_number
from cvar_anchor_scale.models.record import ModelRecord, Training
from cvar_anchor_scale.models.residuals import Residuals, compute_residuals_on_aggregates
from cvar_anchor_scale.models.setting import Setting, as_setting, encode_setting
from cvar_anchor_scale.prediction.novelty import warn_of_missing, warn_of_unseen
from cvar_anchor_scale.solve.adversaries import Tail
from cvar_anchor_scale.spec.readings import warn_of_changes
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.statistics import Statistics, as_aggregates
from cvar_anchor_scale.tabular import Tabular

if TYPE_CHECKING:
    import pyarrow as pa

_ROUNDING = 1e-14


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation(Setting, Tabular):
    """One model's risk, which is its mean squared error, in each environment.

    It also has the model's setting: `method`, `gamma`, `alpha` and so on, and their `label`.

    Attributes:
        tail: The share of the rows, from the worst environments, that the tail risk is over.
        mean_risk: The risk over all rows.
        tail_risk: The risk over the worst environments.
        worst_risk: The risk in the worst environment.
        environments: The environments' names, in the order of the arrays below.
        rows: Each environment's count of rows.
        weights: Each environment's total weight, which is its count of rows if rows have none.
        mean_residuals: Each environment's mean of the target less the prediction.
        variances: The variance of the residuals in each environment.
        r_squared: The share of the target's variance on these rows that the model explains. It is
            below 0 if their own mean would have done better, and None if the target is constant.

    Examples:
        >>> test = cas.Statistics.load("test.parquet")
        >>> evaluation = cas.Model.load("chosen.json").evaluate(test, tail=0.05)
        >>> bool(evaluation.risks.max() == evaluation.worst_risk)
        True
    """

    tail: float
    mean_risk: float
    tail_risk: float
    worst_risk: float
    environments: Sequence[str] = field(repr=False)
    rows: Ints
    weights: Floats
    mean_residuals: Floats
    variances: Floats
    r_squared: float | None = field(default=None, kw_only=True)

    @property
    def rmse(self) -> float:
        """The root of the mean risk, which is the size of a typical error in the target's units."""
        return math.sqrt(self.mean_risk)

    @property
    def risks(self) -> Floats:
        """Each environment's squared mean residual plus its residual variance."""
        return self.mean_residuals**2 + self.variances

    def to_dict(self) -> dict[str, Any]:
        """Give the setting, RMSE, R² and the three risks as plain values.

        Returns:
            One entry of what `cvar-anchor evaluate --json` prints.

        Examples:
            >>> test = cas.Statistics.load("test.parquet")
            >>> list(cas.Model.load("chosen.json").evaluate(test).to_dict())[-3:]
            ['mean_risk', 'tail_risk', 'worst_risk']
        """
        return encode_setting(self) | _encode_figures(self)

    def to_arrow(self) -> pa.Table:
        """List the environments' risks.

        Returns:
            A PyArrow table with a row for each environment.

        Examples:
            >>> test = cas.Statistics.load("test.parquet")
            >>> len(cas.Model.load("chosen.json").evaluate(test).to_arrow())
            262
        """
        import pyarrow as pa

        return pa.table(
            {
                "environment": list(self.environments),
                "rows": self.rows,
                "weight": self.weights,
                "mean_residual": self.mean_residuals,
                "squared_mean": self.mean_residuals**2,
                "variance": self.variances,
                "risk": self.risks,
            }
        )

    # The comparison of `Setting` would make evaluations of one model on different rows equal.
    def __eq__(self, other: object) -> bool:
        return self is other

    def __hash__(self) -> int:
        return id(self)

    def __repr__(self) -> str:
        return (
            f"<Evaluation of {self.label} on {len(self.environments):,} environments: "
            f"RMSE {self.rmse:.5g}, mean risk {self.mean_risk:.5g}, "
            f"tail risk ({self.tail:g}) {self.tail_risk:.5g}, worst risk {self.worst_risk:.5g}>"
        )


class ConstantModel(NamedTuple):
    """The floor for any model: one number for every row. Its figures are those of an `Evaluation`.

    The number is the target's mean in training. A model's file may be too old to have that, and
    then it is the mean of the evaluated rows.
    """

    label: str
    value: float
    rmse: float
    r_squared: float | None
    mean_risk: float
    tail_risk: float
    worst_risk: float

    def to_dict(self) -> dict[str, Any]:
        """Return the number and its figures, as `evaluate --json` has them."""
        return {"value": self.value} | _encode_figures(self)


def _encode_figures(evaluation: Evaluation | ConstantModel) -> dict[str, Any]:
    names = ("rmse", "r_squared", "mean_risk", "tail_risk", "worst_risk")
    return {name: getattr(evaluation, name) for name in names}


def evaluate_constant(training: Training, residuals: Residuals, tail: float) -> ConstantModel:
    """Evaluate the constant model on the rows behind some residuals."""
    label = "constant (the training mean)"
    value = training.target_mean
    if value is None:
        label = "constant (these rows' mean)"
        value = residuals.target_mean
    summary = summarise_risks(residuals.compute_constant_risks(value), residuals.weights, tail)
    return ConstantModel(
        label=label,
        value=value,
        rmse=math.sqrt(summary["mean_risk"]),
        r_squared=_compute_r_squared(summary["mean_risk"], _compute_target_variance(residuals)),
        **summary,
    )


def _compute_target_variance(residuals: Residuals) -> float:
    """Return the target's variance over all rows, which is 0 if it is only that of rounding."""
    mean = residuals.target_mean
    variance = float(np.average(residuals.compute_constant_risks(mean), weights=residuals.weights))
    return variance if math.sqrt(variance) > _ROUNDING * abs(mean) else 0.0


def _compute_r_squared(mean_risk: float, target_variance: float) -> float | None:
    return 1 - mean_risk / target_variance if target_variance else None


def compute_residuals(records: Sequence[ModelRecord], data: object) -> Residuals:
    """Return the residuals of some models of one grid, on whatever a user gave to evaluate on.

    That is `Statistics`, files of statistics, rows as files or frames, or a warehouse's `Request`.
    """
    if isinstance(data, Statistics):
        return compute_residuals_on_aggregates(records, as_aggregates(data))

    # This import loads Numba and the readers, which take longer than evaluating on statistics.
    from cvar_anchor_scale.models.evaluate_rows import compute_residuals_on_source

    return compute_residuals_on_source(records, data)


def evaluate_residuals(
    records: Sequence[ModelRecord], residuals: Residuals, tail: float, *, quiet: bool = False
) -> list[Evaluation]:
    """Return an evaluation for each model, from the residuals of those same models."""
    if not quiet:
        training = records[0].training
        warn_of_changes(residuals.reading_changes)
        warn_of_unseen(training.spec, residuals.unseen_rows)
        warn_of_missing(residuals.missing_rows, int(residuals.rows.sum()), training.missing_shares)
        if residuals.spec.anchors:
            warn(
                "These statistics have anchors and so one environment. "
                "For tail risks, scan with an `environment`."
            )
    tail = check_number("tail", tail)
    target_variance = _compute_target_variance(residuals)

    evaluations = []
    for record, means, variances in zip(records, residuals.means, residuals.variances, strict=True):
        summary = summarise_risks(means**2 + variances, residuals.weights, tail)
        evaluation = Evaluation(
            **vars(as_setting(record)),
            tail=tail,
            mean_risk=summary["mean_risk"],
            tail_risk=summary["tail_risk"],
            worst_risk=summary["worst_risk"],
            environments=residuals.environments,
            rows=residuals.rows,
            weights=residuals.weights,
            mean_residuals=means,
            variances=variances,
            r_squared=_compute_r_squared(summary["mean_risk"], target_variance),
        )
        evaluations.append(evaluation)
    return evaluations


def evaluate_on_aggregates(
    records: Sequence[ModelRecord], aggregates: Aggregates, tail: float, *, quiet: bool = False
) -> list[Evaluation]:
    """Evaluate some models of one grid on statistics."""
    residuals = compute_residuals_on_aggregates(records, aggregates)
    return evaluate_residuals(records, residuals, tail, quiet=quiet)


def summarise_risks(risks: Floats, weights: Floats, tail: float) -> dict[str, float]:
    """Return the mean, tail and worst of the environments' risks, under their keys in JSON.

    `risks` and `weights` have shape (n_environments,). The weights need not sum to 1.
    """
    shares = weights / weights.sum()
    tail_risk, _ = Tail(shares, tail).find_worst_case(risks)
    return {
        "mean_risk": float(shares @ risks),
        "tail_risk": tail_risk,
        "worst_risk": float(risks.max()),
    }

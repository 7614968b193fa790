"""A seeded bootstrap over environments: intervals for coefficients, and for a gain in tail risk."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.errors import warn
from cvar_anchor_scale.models.arguments import check_number, check_whole_number
from cvar_anchor_scale.models.evaluation import evaluate_on_aggregates
from cvar_anchor_scale.models.model import Model, as_record
from cvar_anchor_scale.models.record import ModelRecord
from cvar_anchor_scale.models.refitting import (
    FEW_ENVIRONMENTS,
    draw_resamples,
    rebuild_design,
    refit_on_resamples,
)
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.statistics import Statistics, as_aggregates
from cvar_anchor_scale.tabular import Tabular

DIFFERENCE_DRAWS = 1_000


@dataclass(frozen=True)
class Interval:
    """An estimate with the percentile interval that `bootstrap` found round it.

    Attributes:
        estimate: The value on the rows as they are.
        low: The interval's lower end, or None if too few draws had the quantity.
        high: Its upper end, or None if too few draws had the quantity.

    Examples:
        >>> train = cas.Statistics.load("train.parquet")
        >>> uncertainty = cas.bootstrap(cas.fit(train, alpha=1), train, draws=20)
        >>> interval = uncertainty.coefficients["log_distance"]
        >>> interval.low < interval.high
        True
    """

    estimate: float
    low: float | None
    high: float | None

    @classmethod
    def _of(cls, estimate: float, draws: Floats, level: float) -> Interval:
        if len(draws := draws[~np.isnan(draws)]) < 2:
            return cls(estimate, None, None)
        return cls(estimate, *np.quantile(draws, [(1 - level) / 2, (1 + level) / 2]).tolist())


def resampled_risks(risks: Floats, weights: Floats, tail: float, units: Any, seed: int) -> Floats:
    """Each model's tail risk (columns) on the environments as they are (the first row) and on each resample of them.

    `risks` has a row for each model. `units` numbers the environment of each risk, as one can have several.
    """
    orders = np.argsort(-risks, axis=1)
    unit_weights = np.bincount(units, weights)
    count = int(units.max()) + 1
    ranked = np.take_along_axis(risks, orders, axis=1), weights[orders], units[orders]

    def tail_risks(repeats: Floats) -> Floats:
        wanted = max(tail * float(unit_weights @ repeats), 1e-300)
        top = int(1.5 * tail * len(weights)) + 16
        while (mass := (ranked[1][:, :top] * repeats[ranked[2][:, :top]]).cumsum(axis=1))[
            :, -1
        ].min() < wanted and top < len(weights):
            top *= 2  # only the top is summed, as far down as the tail reaches
        return np.asarray(
            (np.diff(np.minimum(mass, wanted) / wanted, prepend=0) * ranked[0][:, :top]).sum(axis=1)
        )

    return np.array(
        [
            tail_risks(own)
            for own in itertools.chain(
                [np.ones(count)], draw_resamples(count, DIFFERENCE_DRAWS * (count > 1), seed)
            )
        ]
    )


def tail_difference(
    risks: Floats,
    reference: Floats,
    weights: Floats,
    tail: float,
    *,
    level: float = 0.95,
    seed: int = 0,
    units: Any = None,
) -> Interval:
    """One model's tail risk minus another's, on the same resampled environments."""
    units = np.arange(len(risks)) if units is None else units
    differences = resampled_risks(np.array([risks, reference]), weights, tail, units, seed) @ [
        1,
        -1,
    ]
    return Interval._of(float(differences[0]), differences[1:], level)


def coefficient_intervals(
    model: ModelRecord, aggregates: Aggregates, draws: int, level: float, seed: int
) -> dict[str, Interval]:
    """Refit the model's setting on resampled environments."""
    design = rebuild_design(model, aggregates)
    design.require_environments("The bootstrap")
    count = len(design.weights)
    if count < FEW_ENVIRONMENTS:
        warn(
            f"With {count} environments, bootstrap intervals are too narrow. Treat them as a lower bound."
        )
    estimates = refit_on_resamples(model, design, draws, seed)
    points = {"(intercept)": model.intercept} | model.coefficients
    return {
        name: Interval._of(point, own, level)
        for (name, point), own in zip(points.items(), estimates.T, strict=True)
    }


@dataclass(frozen=True, repr=False)
class Uncertainty(Tabular):
    """How much a model would vary if it were fitted on other environments. Made by `bootstrap`.

    Attributes:
        level: The share of the draws that each interval holds, such as 0.95.
        coefficients: An interval for "(intercept)" and for each coefficient.
        tail_risk_difference: An interval for the tail risk on the holdout, less that of least
            squares. It is None without a holdout.

    Examples:
        >>> train = cas.Statistics.load("train.parquet")
        >>> cas.bootstrap(cas.fit(train, alpha=1), train, draws=20).level
        0.95
    """

    level: float
    coefficients: dict[str, Interval]
    tail_risk_difference: Interval | None

    def to_arrow(self) -> Any:
        """List the intervals.

        Returns:
            A PyArrow table with a row for the intercept and for each coefficient.

        Examples:
            >>> train = cas.Statistics.load("train.parquet")
            >>> cas.bootstrap(cas.fit(train, alpha=1), train, draws=20).to_arrow().column_names
            ['feature', 'estimate', 'low', 'high']
        """
        import pyarrow as pa

        return pa.Table.from_pylist(
            [{"feature": name, **vars(own)} for name, own in self.coefficients.items()]
        )

    def __repr__(self) -> str:
        return (
            f"<Uncertainty at {self.level:.0%}: {len(self.coefficients)} coefficients, "
            f"tail risk difference {self.tail_risk_difference}>"
        )


def bootstrap(
    model: Model,
    statistics: Statistics,
    *,
    holdout: Statistics | None = None,
    draws: int = 200,
    level: float = 0.95,
    tail: float = 0.1,
    seed: int = 0,
) -> Uncertainty:
    """Percentile intervals from resampling whole environments.

    Args:
        model: A fitted model.
        statistics: What it was fitted on. It is refitted on `draws` resamples of these environments.
        holdout: Other statistics. The model and least squares are compared on the same resamples of these.
        draws: How many refits.
        level: The intervals' nominal coverage.
        tail: The share of rows in the tail risk.
        seed: The same seed gives the same intervals.

    Returns:
        An interval for each coefficient, and with a holdout for the difference in tail risk.

    Raises:
        SpecError: The statistics are pooled or have no environments, or an argument is out of range.

    Examples:
        >>> found = cas.bootstrap(cas.Model.load("chosen.json"), cas.Statistics.load("train.parquet"), draws=10)
        >>> found.coefficients["log_duration"].low > 0
        True
    """
    level, difference = check_number("level", level), None
    record = as_record(model)
    intervals = coefficient_intervals(
        record, as_aggregates(statistics), check_whole_number("draws", draws, 2), level, seed
    )
    if holdout is not None:
        ours, plain = evaluate_on_aggregates(
            [record, record.to_least_squares()], as_aggregates(holdout), tail
        )
        difference = tail_difference(
            ours.risks, plain.risks, ours.weights, ours.tail, level=level, seed=seed
        )
    return Uncertainty(level, intervals, difference)

"""A seeded bootstrap over environments: intervals for coefficients, and for a gain in tail risk."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.errors import format_list, warn
from cvar_anchor_scale.models.arguments import check_number, check_whole_number
from cvar_anchor_scale.models.evaluation import evaluate_on_aggregates
from cvar_anchor_scale.models.model import Model, as_record
from cvar_anchor_scale.models.record import ModelRecord
from cvar_anchor_scale.models.refitting import FEW_ENVIRONMENTS, rebuild_design, refit_on_resamples
from cvar_anchor_scale.selection.resampling import resample_tail_risks
from cvar_anchor_scale.spec.wording import name_environments
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.statistics import Statistics, as_aggregates
from cvar_anchor_scale.tabular import Tabular


@dataclass(frozen=True)
class Interval:
    """An estimate with the percentile interval that `bootstrap` found round it.

    Attributes:
        estimate: The value on the rows as they are.
        low: The interval's lower end, or None if too few environments have the quantity.
        high: Its upper end, which is None if `low` is.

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

        rows = [{"feature": name, **vars(interval)} for name, interval in self.coefficients.items()]
        return pa.Table.from_pylist(rows)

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
    """Find how much a model would vary, by resampling whole environments with replacement.

    Args:
        model: The model whose coefficients are to get intervals.
        statistics: The statistics that it was fitted on. Its setting is refitted on resamples of
            their environments.
        holdout: The statistics of other rows. If they are given, the model and least squares are
            compared on the same resamples of their environments.
        draws: The number of refits, at least 2.
        level: The share of the draws that each interval holds, which is its nominal coverage.
        tail: The share of the holdout's rows, from its worst environments, on which the model and
            least squares are compared.
        seed: The seed of the resampling. The same seed gives the same intervals.

    Returns:
        A percentile interval for each coefficient, and with a holdout for the difference in tail
        risk.

    Raises:
        SpecError: The statistics are pooled or have no environments, or an argument is out of
            range.

    Examples:
        >>> model = cas.Model.load("chosen.json")
        >>> found = cas.bootstrap(model, cas.Statistics.load("train.parquet"), draws=10)
        >>> found.coefficients["log_duration"].low > 0
        True
    """
    level = check_number("level", level)
    record = as_record(model)
    aggregates = as_aggregates(statistics)
    n_draws = check_whole_number("draws", draws, 2)
    intervals = bootstrap_coefficients(record, aggregates, n_draws=n_draws, level=level, seed=seed)

    difference = None
    if holdout is not None:
        records = [record, record.to_least_squares()]
        evaluation, reference = evaluate_on_aggregates(records, as_aggregates(holdout), tail)
        difference = estimate_tail_difference(
            evaluation.risks,
            reference.risks,
            evaluation.weights,
            evaluation.tail,
            level=level,
            seed=seed,
        )
    return Uncertainty(level=level, coefficients=intervals, tail_risk_difference=difference)


def bootstrap_coefficients(
    record: ModelRecord, aggregates: Aggregates, *, n_draws: int, level: float, seed: int
) -> dict[str, Interval]:
    """Return an interval for "(intercept)" and each coefficient, from refits on resamples.

    Args:
        record: The fitted model.
        aggregates: The statistics that it was fitted on.
        n_draws: The number of refits.
        level: The share of the draws that each interval holds.
        seed: The seed of the resampling.
    """
    design = rebuild_design(record, aggregates)
    design.require_environments("The bootstrap")
    n_environments = len(design.weights)
    if n_environments < FEW_ENVIRONMENTS:
        warn(
            f"With {n_environments} environments, bootstrap intervals are too narrow. "
            "Treat them as a lower bound."
        )

    # The refits have shape (n_draws, n_features + 1), with the intercept first.
    refits = refit_on_resamples(record, design, n_draws, seed)
    estimates = {"(intercept)": record.intercept} | record.coefficients
    intervals = {}
    for name, draws in zip(estimates, refits.T, strict=True):
        intervals[name] = _build_interval(estimates[name], draws, level)
    _warn_of_missing_intervals(record, intervals)
    return intervals


def _warn_of_missing_intervals(record: ModelRecord, intervals: Mapping[str, Interval]) -> None:
    names = [name for name, interval in intervals.items() if interval.low is None]
    if names and record.training.row_summary["environments"] > 1:
        warn(
            f"No interval can be given for {format_list(names)}. Such a level, or its baseline, "
            f"occurs in too few {name_environments(record.spec)} to tell its effect from theirs."
        )


def estimate_tail_difference(
    risks: Floats,
    reference_risks: Floats,
    weights: Floats,
    tail: float,
    *,
    level: float = 0.95,
    seed: int = 0,
    units: Ints | None = None,
) -> Interval:
    """Return one model's tail risk minus another's, resampling the same environments for both.

    Args:
        risks: The model's risk in each test, with shape (n_tests,). A test is one environment in
            one fold.
        reference_risks: The other model's risk in each test, with shape (n_tests,).
        weights: The weight of each test's rows, with shape (n_tests,).
        tail: The share of rows in the tail risk.
        level: The share of the draws that the interval holds.
        seed: The seed of the resampling.
        units: The number of each test's environment, with shape (n_tests,). By default each test
            is a different environment.
    """
    if units is None:
        units = np.arange(len(risks))
    both_risks = np.array([risks, reference_risks])
    tail_risks = resample_tail_risks(both_risks, weights, tail, units, seed)
    differences = tail_risks[:, 0] - tail_risks[:, 1]
    observed = float(differences[0])
    return _build_interval(observed, differences[1:], level)


def _build_interval(estimate: float, draws: Floats, level: float) -> Interval:
    """Return the interval that holds the central share `level` of `draws`, of shape (n_draws,)."""
    # A draw is NaN if its resample does not determine the quantity.
    draws = draws[~np.isnan(draws)]
    if len(draws) < 2:
        return Interval(estimate=estimate, low=None, high=None)

    probabilities = [(1 - level) / 2, (1 + level) / 2]
    low, high = np.quantile(draws, probabilities).tolist()
    return Interval(estimate=estimate, low=low, high=high)

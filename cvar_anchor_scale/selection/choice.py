"""`select`: chooses a setting by validation on statistics, and refits it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from cvar_anchor_scale.blas import limit_blas_threads
from cvar_anchor_scale.errors import SpecError, check_choice
from cvar_anchor_scale.models.arguments import Values, check_number, check_whole_number
from cvar_anchor_scale.models.evaluation import summarise_risks
from cvar_anchor_scale.models.fit_warnings import warn_of_weak_guarantees
from cvar_anchor_scale.models.grid import build_grid
from cvar_anchor_scale.models.intervals import summarise_moments
from cvar_anchor_scale.models.model_grid import as_grid
from cvar_anchor_scale.models.pipeline import fit_settings
from cvar_anchor_scale.models.residuals import ComputeResiduals
from cvar_anchor_scale.models.setting import Setting, encode_setting
from cvar_anchor_scale.progress import Advance, ignore_progress, progress_bar
from cvar_anchor_scale.selection.caution import choose_cautiously
from cvar_anchor_scale.selection.choice_warnings import warn_of_edges, warn_of_few_environments
from cvar_anchor_scale.selection.held_out import HeldOut, evaluate_splits, list_references
from cvar_anchor_scale.selection.resampling import resample_tail_risks
from cvar_anchor_scale.selection.result import Selection
from cvar_anchor_scale.selection.uncertainty import bootstrap_coefficients, estimate_tail_difference
from cvar_anchor_scale.selection.validation import make_splits
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.statistics import Statistics, as_aggregates

# The values of γ, and those of α.
DEFAULT_GRID = ((0.25, 0.5, 1, 2, 4, 8, 16, 32, 64), (1, 0.5, 0.2, 0.1, 0.05))
CRITERIA = ("tail", "mean", "worst")
_LEVEL = 0.95  # The coverage of a selection's intervals.


@dataclass(frozen=True)
class Rule:
    """How to choose among scored settings. A selection's file has these fields, in this order.

    Attributes:
        by: The risk to minimise, which is one of `CRITERIA`.
        allowance: The share by which a setting's mean risk may exceed the best, or None for any.
        tail: The share of rows in the tail risk.
        validation: The kind of validation that gave the scores, such as "environments".
        seed: The seed of the resampling.
        cautious: Whether to keep least squares unless a setting beats it beyond noise.
    """

    by: str
    allowance: float | None
    tail: float
    validation: str
    seed: int
    cautious: bool


def select(
    statistics: Statistics,
    *,
    gamma: Values | None = None,
    alpha: Values | None = None,
    ridge: Values = 0.0,
    by: str = "tail",
    allowance: float | None = None,
    tail: float = 0.1,
    validation: str | None = None,
    holdout: Statistics | ComputeResiduals | None = None,
    include_holdout: bool = False,
    folds: int = 5,
    seed: int = 0,
    bootstrap: int = 0,
    intercept: str = "joint",
    method: str = "cvar-anchor",
    l1_ratio: float = 0.0,
    radius: Values | None = None,
    features: Sequence[str] | None = None,
    smooth: Values = 0.0,
    cautious: bool = False,
    progress: bool = False,
) -> Selection:
    """Score a grid on held-out statistics, choose a setting, and refit it on all of `statistics`.

    The grid has a setting for every combination of `gamma`, `alpha`, `radius`, `ridge` and
    `smooth`. Each of these takes one number or several.

    Args:
        statistics: The statistics of the training rows, from `scan`.
        gamma: How much it counts when a whole environment is predicted too high or too low, from 0
            to inf. A larger γ prepares for larger shifts, at some cost in the mean error. The
            default doubles from 0.25 to 64.
        alpha: The share α of the rows, from the environments that are off most, that the fit
            guards. It is above 0 and at most 1. A smaller α prepares for rarer shifts, and 1 counts
            all environments, as anchor regression does. The default is 1, 0.5, 0.2, 0.1 and 0.05.
        ridge: How strongly the coefficients are pulled toward zero, with each feature scaled to a
            standard deviation of 1. With 0 they are not.
        by: The held-out risk to minimise. "tail" is the mean squared error in the worst
            environments, "mean" is that over all rows, and "worst" is that in the single worst.
        allowance: Consider only settings whose mean risk is within this share of the best, such as
            0.02. The default is to consider all.
        tail: The share of rows in the tail risk. With 0.1 it covers the worst environments that
            together have a tenth of the rows.
        validation: What to hold out. "environments" splits them into folds, "holdout" tests on
            `holdout`, "partitions" leaves out one partition at a time, and "rolling" tests on each
            partition after training on those before it. The default is "holdout" if one is given,
            and otherwise "environments".
        holdout: The statistics of other rows, on which every setting is scored after a fit on all
            of `statistics`.
        include_holdout: Whether to refit on the holdout's rows too. They can then no longer test
            the model.
        folds: Into how many groups the environments are dealt, at least 2. Each group is scored by
            a fit on the others.
        seed: The seed of the folds and of the resampling. The same seed gives the same result.
        bootstrap: The number of refits on resampled environments, which give intervals for the
            chosen model's coefficients. With 0 there are no such intervals.
        intercept: How the constant term is found. "joint" fits it with the coefficients, "centered"
            makes the mean residual over all rows zero, and "none" leaves it out.
        method: What is minimised. The default guards against environments that are off as a whole.
            Others are there to compare with, such as "group-cvar", which minimises the whole error
            of the worst environments. docs/variants.md lists them.
        l1_ratio: The share of the ridge's pull which is a lasso, from 0 to 1. A lasso sets weak
            coefficients to exactly zero. The whole grid has one value.
        radius: For "chi2-anchor" and "kl-anchor", in place of α: how far the weights of the
            environments may move from their shares of the rows, toward those that are off most.
            With 0 they stay. The default is 1.
        features: The names of the spec's terms to fit on, if not all of them.
        smooth: How strongly splines are kept from bending, and interactions pulled toward zero.
            With 0 they are free.
        cautious: Whether to keep least squares unless a setting beats it beyond noise, and then to
            take the simplest such setting within a standard error of the best.
        progress: Whether to show a progress bar on stderr.

    Returns:
        The chosen model, with every score and the comparison with least squares.

    Raises:
        SpecError: An argument is out of range, or the statistics are pooled or lack what the
            validation holds out.
        CertificateError: A fit was not certified.

    Examples:
        >>> train = cas.Statistics.load("train.parquet")
        >>> chosen = cas.select(train, gamma=[1, 2], alpha=[1, 0.2], cautious=True)
        >>> chosen.model.alpha
        0.2
    """
    settings = build_grid(
        DEFAULT_GRID,
        method=method,
        gamma=gamma,
        alpha=alpha,
        ridge=ridge,
        l1_ratio=l1_ratio,
        radius=radius,
        intercept=intercept,
        smooth=smooth,
    )
    check_choice("criterion", by, CRITERIA)
    tail = check_number("tail", tail)
    if allowance is not None:
        allowance = check_number("allowance", allowance)
    bootstrap = check_whole_number("bootstrap", bootstrap, 0)
    if not validation:
        validation = "environments" if holdout is None else "holdout"
    if include_holdout and holdout is None:
        raise SpecError("include_holdout needs a holdout.")

    refit_statistics = statistics
    if include_holdout and holdout and not callable(holdout):
        refit_statistics = statistics + holdout
    aggregates = _keep_features(statistics, features)
    refit_aggregates = _keep_features(refit_statistics, features)
    # A job with pooled statistics gives a function, which reads the holdout's rows.
    test = holdout if holdout is None or callable(holdout) else as_aggregates(holdout)
    splits = make_splits(aggregates, validation, test, folds, seed)

    if cautious:
        # The cautious choice falls back on least squares, so that has to be a candidate.
        missing = [setting for setting in list_references(settings) if setting not in settings]
        settings.extend(missing)
    rule = Rule(
        by=by,
        allowance=allowance,
        tail=tail,
        validation=validation,
        seed=seed,
        cautious=bool(cautious),
    )

    n_fits = _estimate_fit_count(aggregates, settings, validation, folds)
    with (
        limit_blas_threads(aggregates.layout.n_expanded),
        progress_bar(n_fits, shown=progress, label="Selecting", unit="fits") as advance,
    ):
        evaluated = evaluate_splits(splits, settings, tail, quiet=holdout is None, advance=advance)
        held_out = HeldOut.from_folds(evaluated)
        return choose_and_refit(
            held_out, settings, rule, refit_aggregates, bootstrap=bootstrap, advance=advance
        )


def choose_and_refit(
    held_out: HeldOut,
    settings: Sequence[Setting],
    rule: Rule,
    aggregates: Aggregates,
    *,
    bootstrap: int = 0,
    advance: Advance = ignore_progress,
) -> Selection:
    """Choose a setting by its held-out risks, and fit every setting on `aggregates`.

    Args:
        held_out: The risks of the settings, followed by those of `list_references(settings)`.
        settings: The grid. It is matched with `held_out` by position only, so its values of
            `smooth` may differ from those that were scored.
        rule: How to choose.
        aggregates: The statistics to refit on.
        bootstrap: The number of refits that give intervals for the coefficients, or 0 for none.
        advance: It is called after each fit of the grid, that of least squares included.
    """
    n_settings = len(settings)
    summaries = [summarise_risks(risks, held_out.weights, rule.tail) for risks in held_out.risks]
    chosen = _choose_setting(held_out, settings, summaries[:n_settings], rule)
    scores = _build_scores(held_out, settings, summaries, chosen)

    # A gain is measured against least squares at its best `smooth`, so that none is owed to that.
    criterion = f"{rule.by}_risk"
    reference_indices = range(n_settings, len(summaries))
    reference = min(reference_indices, key=lambda index: summaries[index][criterion])

    if not rule.cautious:
        warn_of_edges(settings[chosen], settings)
    warn_of_few_environments(aggregates.spec, held_out.n_units, cautious=rule.cautious)

    reference_smooth = list_references(settings)[reference - n_settings].smooth
    records = fit_settings(aggregates, settings, advance=advance, reference_smooth=reference_smooth)
    warn_of_weak_guarantees([records[chosen]])
    means = held_out.mean_residuals[chosen]
    quantiles = summarise_moments(
        means=means,
        variances=held_out.risks[chosen] - means**2,
        weights=held_out.weights,
        of_new_environments=rule.validation == "environments",
    )
    records[chosen] = replace(records[chosen], residual_quantiles=quantiles)
    candidates = as_grid(records)

    difference = estimate_tail_difference(
        held_out.risks[chosen],
        held_out.risks[reference],
        held_out.weights,
        rule.tail,
        level=_LEVEL,
        seed=rule.seed,
        units=held_out.units,
    )
    intervals = {}
    if bootstrap:
        intervals = bootstrap_coefficients(
            records[chosen], aggregates, n_draws=bootstrap, level=_LEVEL, seed=rule.seed
        )
    return Selection(
        model=candidates[chosen],
        candidates=candidates,
        scores=scores,
        rule=asdict(rule) | {"held_out": held_out.names, "environments": held_out.n_units},
        least_squares=summaries[reference],
        tail_risk_difference=difference,
        coefficient_intervals=intervals,
    )


def _keep_features(statistics: Statistics, features: Sequence[str] | None) -> Aggregates:
    """Return the aggregates of the named features, or of all if `features` is None."""
    if features is not None:
        statistics = statistics.subset(features=features)
    return as_aggregates(statistics)


def _estimate_fit_count(
    aggregates: Aggregates, settings: Sequence[Setting], validation: str, n_folds: int
) -> int:
    """Return the progress bar's total, which is a little above the true number of fits."""
    if validation == "environments":
        n_splits = n_folds
    elif validation == "holdout":
        n_splits = 1
    else:
        n_splits = len(set(aggregates.partitions))

    n_rounds = n_splits + 1  # The last round is the refit.
    # `fit_settings` adds one fit of least squares to whatever it is given.
    fits_per_round = len(settings) + len(list_references(settings)) + 1
    return n_rounds * fits_per_round


def _choose_setting(
    held_out: HeldOut,
    settings: Sequence[Setting],
    summaries: Sequence[dict[str, float]],
    rule: Rule,
) -> int:
    """Return the index of the setting that the rule picks. `summaries` has each one's risks."""
    mean_risks = [summary["mean_risk"] for summary in summaries]
    limit = math.inf
    if rule.allowance is not None:
        limit = (1 + rule.allowance) * min(mean_risks)
    allowed = [index for index, mean_risk in enumerate(mean_risks) if mean_risk <= limit]

    if not rule.cautious:
        risks = [summary[f"{rule.by}_risk"] for summary in summaries]
        return min(allowed, key=lambda index: (risks[index], mean_risks[index]))

    # Every criterion is a tail risk: the mean is that of all the rows, and the worst that of none.
    tail_by_criterion = {"tail": rule.tail, "mean": 1.0, "worst": 0.0}
    resampled = resample_tail_risks(
        risks=held_out.risks[: len(settings)],
        weights=held_out.weights,
        tail=tail_by_criterion[rule.by],
        units=held_out.units,
        seed=rule.seed,
    )
    return choose_cautiously(settings, allowed, resampled, held_out.n_units)


def _build_scores(
    held_out: HeldOut,
    settings: Sequence[Setting],
    summaries: Sequence[dict[str, float]],
    chosen: int,
) -> list[dict[str, Any]]:
    """Return the entries of `Selection.scores`, one for each setting."""
    scores = []
    for index, setting in enumerate(settings):
        score = {
            **encode_setting(setting),
            **summaries[index],
            "folds": held_out.by_fold[index],
            "chosen": index == chosen,
        }
        scores.append(score)
    _mark_pareto(scores)
    return scores


def _mark_pareto(scores: Sequence[dict[str, Any]]) -> None:
    """Set each score's flag "pareto": whether no other beats it in both mean and tail risk."""
    # By rising mean risk, a score is on the front if it lowers the tail risk or ties in both.
    by_mean_risk = sorted(scores, key=lambda score: (score["mean_risk"], score["tail_risk"]))
    front_mean = math.inf
    front_tail = math.inf
    for score in by_mean_risk:
        is_tied = score["mean_risk"] == front_mean and score["tail_risk"] == front_tail
        score["pareto"] = score["tail_risk"] < front_tail or is_tied
        if score["pareto"]:
            front_mean = score["mean_risk"]
            front_tail = score["tail_risk"]

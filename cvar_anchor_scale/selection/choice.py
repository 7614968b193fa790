"""`select`: chooses a setting by validation on statistics, and refits it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.blas import limit_blas_threads
from cvar_anchor_scale.errors import SpecError, check_choice, warn
from cvar_anchor_scale.models.arguments import Values, check_number, check_whole_number
from cvar_anchor_scale.models.evaluation import Evaluation, evaluate_on_aggregates, summarise_risks
from cvar_anchor_scale.models.fit_warnings import warn_of_weak_guarantees
from cvar_anchor_scale.models.grid import build_grid
from cvar_anchor_scale.models.model_grid import as_grid
from cvar_anchor_scale.models.pipeline import fit_settings
from cvar_anchor_scale.models.refitting import FEW_ENVIRONMENTS
from cvar_anchor_scale.models.setting import Setting, encode_setting, least_squares_setting
from cvar_anchor_scale.progress import Advance, progress_bar
from cvar_anchor_scale.selection.caution import LEAST_UNITS, cautious_choice
from cvar_anchor_scale.selection.result import Selection
from cvar_anchor_scale.selection.uncertainty import (
    coefficient_intervals,
    resampled_risks,
    tail_difference,
)
from cvar_anchor_scale.selection.validation import Split, splits
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.statistics import Statistics, as_aggregates

DEFAULT_GRID = ((0.25, 0.5, 1, 2, 4, 8, 16, 32, 64), (1, 0.5, 0.2, 0.1, 0.05))
CRITERIA = ("tail", "mean", "worst")
_RISKS = [f"{own}_risk" for own in ("mean", "tail", "worst")]


@dataclass(frozen=True)
class Rule:
    """How to choose among scored settings."""

    by: str
    allowance: float | None
    tail: float
    validation: str
    seed: int
    cautious: bool


@dataclass(frozen=True, eq=False)
class HeldOut:
    """The risks in every fold's test environments, with a row for each setting and then for each of `references`."""

    risks: Floats
    weights: Floats
    units: Ints  # numbers the environments, which can turn up in several folds
    by_fold: list[list[dict[str, float]]]
    names: list[list[str]]

    @classmethod
    def of(cls, folds: Iterable[tuple[Sequence[Evaluation], list[str]]]) -> HeldOut:
        """From each fold's evaluations and the names of what it holds out."""
        risks, weights, names, by_fold = [], [], [], []
        units: list[int] = []
        numbers: dict[str, int] = {}
        for evaluations, held_out in folds:
            risks.append(np.array([own.risks for own in evaluations]))
            weights.append(evaluations[0].weights)
            units += [
                numbers.setdefault(name, len(numbers)) for name in evaluations[0].environments
            ]
            names.append(held_out)
            by_fold.append([{name: getattr(own, name) for name in _RISKS} for own in evaluations])
        by_name = np.argsort(
            np.argsort(list(numbers))
        )  # so that the seeded draws do not depend on the folds
        return cls(
            np.hstack(risks),
            np.concatenate(weights),
            by_name[units],
            [*map(list, zip(*by_fold, strict=True))],
            names,
        )


def references(settings: Sequence[Setting]) -> list[Setting]:
    """Least squares with each of the settings' values of `smooth`."""
    return [
        least_squares_setting(settings[0].intercept_mode, own)
        for own in dict.fromkeys(own.smooth for own in settings)
    ]


def _validated(
    folds: Iterable[Split],
    settings: Sequence[Setting],
    tail: float,
    advance: Advance,
    *,
    quiet: bool,
) -> Iterator[tuple[list[Evaluation], list[str]]]:
    for split in folds:
        models = fit_settings(
            split.train, [*settings, *references(settings)], quiet=True, advance=advance
        )
        yield evaluate_on_aggregates(models, split.test, tail, quiet=quiet), split.held_out


def _choose(
    settings: Sequence[Setting], scores: Sequence[dict[str, Any]], held: HeldOut, rule: Rule
) -> int:
    limit = (
        math.inf
        if rule.allowance is None
        else (1 + rule.allowance) * min(score["mean_risk"] for score in scores)
    )
    allowed = [i for i, score in enumerate(scores) if score["mean_risk"] <= limit]
    if not rule.cautious:
        return min(allowed, key=lambda i: (scores[i][f"{rule.by}_risk"], scores[i]["mean_risk"]))
    share = {"tail": rule.tail, "mean": 1.0, "worst": 0.0}[rule.by]
    draws = resampled_risks(held.risks[: len(settings)], held.weights, share, held.units, rule.seed)
    return cautious_choice(settings, allowed, draws, int(held.units.max()) + 1)


def chosen_from(
    held: HeldOut,
    settings: Sequence[Setting],
    rule: Rule,
    whole: Aggregates,
    bootstrap: int,
    advance: Advance,
) -> Selection:
    """Choose by the held-out risks, and fit every setting on the whole statistics."""
    figures = [summarise_risks(own, held.weights, rule.tail) for own in held.risks]
    scores = [
        encode_setting(own) | figures[i] | {"folds": held.by_fold[i]}
        for i, own in enumerate(settings)
    ]
    best = _choose(settings, scores, held, rule)
    plain = min(range(len(settings), len(figures)), key=lambda i: figures[i][f"{rule.by}_risk"])
    for i, score in enumerate(scores):
        score["chosen"] = i == best
    _mark_pareto(scores)
    if not rule.cautious:
        _warn_of_edges(settings[best], settings)
    if (count := int(held.units.max()) + 1) < FEW_ENVIRONMENTS and count > 1:
        kept = " So few cannot show a gain, and least squares is kept." * (
            rule.cautious and count < LEAST_UNITS
        )
        warn(
            f"With {count} environments to validate on, the interval for the gain in tail risk is too narrow.{kept}"
        )
    smooth = references(settings)[plain - len(settings)].smooth
    records = fit_settings(whole, settings, advance=advance, reference_smooth=smooth)
    warn_of_weak_guarantees([records[best]])
    candidates = as_grid(records)
    return Selection(
        candidates[best],
        candidates,
        scores,
        asdict(rule) | {"held_out": held.names},
        figures[plain],
        tail_difference(
            held.risks[best],
            held.risks[plain],
            held.weights,
            rule.tail,
            seed=rule.seed,
            units=held.units,
        ),
        coefficient_intervals(records[best], whole, bootstrap, 0.95, rule.seed)
        if bootstrap
        else {},
    )


def _mark_pareto(scores: Sequence[dict[str, Any]]) -> None:
    best = (math.inf, math.inf)
    for score in sorted(scores, key=lambda score: (score["mean_risk"], score["tail_risk"])):
        point = (score["tail_risk"], score["mean_risk"])
        score["pareto"] = point[0] < best[0] or point == best
        best = point if score["pareto"] else best


def _warn_of_edges(chosen: Setting, settings: Sequence[Setting]) -> None:
    edges = []
    for name, limits in (
        ("gamma", (0, math.inf)),
        ("alpha", (1,)),
        ("ridge", (0,)),
        ("smooth", (0,)),
        ("radius", (0,)),
    ):
        values, value = {getattr(setting, name) for setting in settings}, getattr(chosen, name)
        if len(values) > 1 and value not in limits and value in (min(values), max(values)):
            edges.append(
                f"{name} = {value:g} is the {'smallest' if value == min(values) else 'largest'} tried"
            )
    if edges:
        warn(
            f"The choice lies on the edge of the grid: {' and '.join(edges)}. A wider grid may do better."
        )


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
    holdout: Statistics | None = None,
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

    Args:
        statistics: From `scan`.
        gamma: The values to try. By default it doubles from 0.25 to 64.
        alpha: Likewise. By default 1, 0.5, 0.2, 0.1, 0.05.
        ridge: Likewise.
        by: The risk to minimise: "tail", "mean" or "worst".
        allowance: Consider only settings whose mean risk is within this share of the best, such as 0.02.
        tail: The share of rows in the tail risk.
        validation: "environments" (K folds; the default), "holdout" (the default if one is given), "partitions"
            (leave one out) or "rolling" (each partition after training on those before it).
        holdout: Statistics to validate on.
        include_holdout: Refit on the holdout's rows too. They can then no longer test the model.
        folds: How many folds of environments.
        seed: For the folds and the bootstrap.
        bootstrap: How many refits to draw for intervals of the coefficients.
        intercept: As in `fit`.
        method: As in `fit`.
        l1_ratio: As in `fit`.
        radius: As in `fit`.
        features: As in `fit`.
        smooth: The penalties on roughness to try.
        cautious: Keep least squares unless a setting beats it beyond noise, and then take the simplest near the best.
        progress: Show a progress bar on stderr.

    Returns:
        The chosen model, with every score and the comparison with least squares.

    Raises:
        SpecError: An argument is out of range, or the statistics are pooled or lack what the validation holds out.
        CertificateError: A fit was not certified.

    Examples:
        >>> chosen = cas.select(cas.Statistics.load("train.parquet"), gamma=[1, 2], alpha=[1, 0.2], cautious=True)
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
    allowance = None if allowance is None else check_number("allowance", allowance)
    bootstrap = check_whole_number("bootstrap", bootstrap, 0)
    validation = validation or ("environments" if holdout is None else "holdout")
    if include_holdout and holdout is None:
        raise SpecError("include_holdout needs a holdout.")
    everything = statistics + holdout if include_holdout and holdout else statistics
    aggregates, whole = (
        as_aggregates(own if features is None else own.subset(features=features))
        for own in (statistics, everything)
    )
    folded = splits(
        aggregates, validation, as_aggregates(holdout) if holdout else None, folds, seed
    )
    if cautious:
        settings += [own for own in references(settings) if own not in settings]
    rounds = {"environments": folds, "holdout": 1}.get(
        validation, len(set(aggregates.partitions))
    ) + 1
    fits = rounds * (len(settings) + len(references(settings)) + 1)
    with (
        limit_blas_threads(aggregates.layout.n_expanded),
        progress_bar(fits, shown=progress, label="Selecting", unit="fits") as advance,
    ):
        held = HeldOut.of(_validated(folded, settings, tail, advance, quiet=holdout is None))
        return chosen_from(
            held,
            settings,
            Rule(by, allowance, tail, validation, seed, bool(cautious)),
            whole,
            bootstrap,
            advance,
        )

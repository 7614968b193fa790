"""Chooses terms, interactions and smoothing by cross-validation over environments (docs/learn.md)."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.arrow_buffers import numbers_to_numpy
from cvar_anchor_scale.errors import format_list
from cvar_anchor_scale.models.setting import least_squares_setting
from cvar_anchor_scale.selection.folds import FOLDS, Sample, Validated, validated
from cvar_anchor_scale.selection.profiles import level_codes
from cvar_anchor_scale.spec.features import Features
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.statistics.aggregates import Aggregates

_SMOOTHS = [float(f"{own}e{power}") for power in range(-8, 1) for own in (1, 3)]
_ROUNDS = (4, 4, 4)  # of interactions to try together
_MOST_PAIRED = 20  # terms, of those that matter most
_MOST_COLUMNS = 1_500
_BINS = 8
_PRIOR_ROWS = 10
_LEAST_GAIN = 0.005  # of the held-out risk, for more terms to be worth having


@dataclass(frozen=True, eq=False)
class Trial:
    """Some terms with the smoothing that suits them best, and how that did."""

    names: list[str]
    pairs: dict[str, Sequence[str]]
    statistics: Aggregates
    smooth: float
    risk: float
    outcome: Validated
    best: int  # the place of `smooth` among the outcome's settings


def _tried(
    sample: Sample, names: list[str], pairs: Mapping[str, Sequence[str]], smooths: Sequence[float]
) -> Trial:
    statistics = sample.statistics(names, pairs)
    smooths = smooths if statistics.layout.sparse_terms or pairs else [0.0]
    outcome = validated(
        sample, statistics, [least_squares_setting("joint", own) for own in smooths]
    )
    risks = sample.weights @ outcome.residuals**2
    best = int(risks.argmin())
    return Trial(names, dict(pairs), statistics, smooths[best], float(risks[best]), outcome, best)


def _near(smooth: float, *steps: int) -> list[float]:
    place = int(np.searchsorted(_SMOOTHS, smooth * (1 - 1e-9)))
    return list(
        dict.fromkeys(_SMOOTHS[min(max(place + own, 0), len(_SMOOTHS) - 1)] for own in steps)
    )


def _worth(sample: Sample, trial: Trial, spec: Spec) -> dict[str, float]:
    """How much the held-out risk rises if a term's effect is replaced by its mean."""
    worth = dict.fromkeys([*trial.names, *trial.pairs], 0.0)
    flags = Features.of(spec).flags
    for models, rows in trial.outcome.folds:
        effects: dict[str, Floats] = {}
        for name, own in sample.effects([models[trial.best]], rows):
            effects[flags.get(name, name)] = effects.get(flags.get(name, name), 0) + own[:, 0]
        weights, residuals = sample.weights[rows], trial.outcome.residuals[rows, trial.best]
        for name, own in effects.items():
            own = own - np.average(own, weights=weights)
            worth[name] += (
                float(weights @ (own * (own + 2 * residuals))) / trial.risk if trial.risk else 1.0
            )
    return worth


def _bins(sample: Sample, spec: Spec, name: str) -> Ints:
    """Quantile bins of a number, or the commonest levels and the rest."""
    if name in spec.categorical:
        codes = level_codes(sample.columns[name])
        ranks: Ints = np.argsort(np.argsort(-np.bincount(codes), kind="stable"))
        return np.asarray(np.minimum(ranks, _BINS - 1)[codes])
    x = np.nan_to_num(numbers_to_numpy(sample.columns[name].fill_null(np.nan)), nan=-np.inf)
    if name in spec.periodic:
        x = x % spec.periodic[name].period
    values = np.unique(x)
    edges = (
        values[:-1]
        if len(values) <= _BINS
        else np.quantile(x, np.arange(1, _BINS) / _BINS, method="inverted_cdf")
    )
    return np.asarray(np.searchsorted(edges, x))


def _gain(sample: Sample, residuals: Sequence[Floats], cells: Ints) -> float:
    """How much of some weighted residuals the other folds' cell means predict, at best."""
    places, shape = sample.fold * _BINS**2 + cells, (FOLDS, _BINS**2)
    weights, *totals = (
        np.bincount(places, own, math.prod(shape)).reshape(shape)
        for own in (sample.weights, *residuals)
    )
    sums = np.array(totals)
    means = (sums.sum(axis=1, keepdims=True) - sums) / (
        weights.sum(axis=0) - weights + _PRIOR_ROWS * sample.weights.mean()
    )
    return float((means * (2 * sums - weights * means)).sum(axis=(1, 2)).max())


def _promising(
    sample: Sample,
    spec: Spec,
    trial: Trial,
    bins: Mapping[str, Ints],
    count: int,
    tried: set[frozenset[str]],
) -> dict[str, Sequence[str]]:
    """The best new pairs, one after another on what those before leave of the residuals."""
    residuals = trial.outcome.residuals[:, trial.best].copy()
    layout = trial.statistics.layout
    sizes = {
        name: len(layout.group_columns.get(name) or Features.of(spec).columns(name))
        for name in bins
    }
    room = min(_MOST_COLUMNS, layout.n_expanded + len(residuals) // 4) - layout.n_expanded
    found = dict[str, Sequence[str]]()
    pairs = [own for own in itertools.combinations(bins, 2) if frozenset(own) not in tried]
    while len(found) < count and (
        pairs := [(a, b) for a, b in pairs if sizes[a] * sizes[b] <= min(room, _MOST_COLUMNS // 3)]
    ):
        # The errors that whole environments share can drown what a pair adds within them, or be what it explains.
        weighted = sample.weights * residuals
        means = np.bincount(sample.environment, weighted) / np.bincount(
            sample.environment, sample.weights
        )
        both = weighted, weighted - sample.weights * means[sample.environment]
        gains = {(a, b): _gain(sample, both, bins[a] * _BINS + bins[b]) for a, b in pairs}
        (a, b), *pairs = sorted(pairs, key=lambda own: -gains[own])[: 4 * count]
        if gains[a, b] <= _LEAST_GAIN / count * trial.risk:
            break
        cells, name = bins[a] * _BINS + bins[b], f"{a}_by_{b}"
        residuals -= (
            np.bincount(cells, weighted) / np.maximum(np.bincount(cells, sample.weights), 1e-300)
        )[cells]
        while name in (*Features.of(spec).terms, *spec.define, *trial.pairs, *found):
            name += "_"
        found[name], room = [a, b], room - sizes[a] * sizes[b]
        tried.add(frozenset((a, b)))
    return found


def searched(
    sample: Sample, spec: Spec, *, may_drop: bool, may_pair: bool, say: Callable[[str], None]
) -> Trial:
    """The terms that validate best. Each step stands only if validation of the whole model bears it out."""
    say(f"Choosing the smoothing on {len(sample.y):,} rows")
    best = _tried(
        sample, list(sample.columns), spec.interaction, _near(0.1 / len(sample.y), -2, 0, 2, 4, 6)
    )
    worth = _worth(sample, best, spec)
    if may_drop and 0 < len(useful := [name for name in best.names if worth[name] > 1e-4]) < len(
        best.names
    ):
        say(
            f"Trying without the terms that did not help: {format_list(own for own in best.names if own not in useful)}"
        )
        fewer = _tried(sample, useful, {}, _near(best.smooth or 1e-5, -1, 0, 1))
        best = fewer if fewer.risk <= best.risk * (1 + _LEAST_GAIN / 5) else best
    leading = sorted(worth, key=lambda name: -worth[name])[:_MOST_PAIRED] if may_pair else []
    bins = {name: _bins(sample, spec, name) for name in sample.columns if name in leading}
    tried = set[frozenset[str]]()
    for count in _ROUNDS:
        if not (pairs := _promising(sample, spec, best, bins, count, tried)):
            break
        say(f"Trying {', '.join(' × '.join(own) for own in pairs.values())}")
        names = [
            name
            for name in sample.columns
            if name in best.names or any(name in own for own in pairs.values())
        ]
        more = _tried(
            sample, names, best.pairs | pairs, _near(best.smooth or 1 / len(sample.y), -1, 0, 1)
        )
        worth = _worth(sample, more, spec)
        if (
            0
            < len(kept := {name: own for name, own in pairs.items() if worth[name] > 0})
            < len(pairs)
        ):
            more = min(
                more,
                _tried(sample, names, best.pairs | kept, [more.smooth]),
                key=lambda own: own.risk,
            )
        if more.risk > best.risk * (1 - _LEAST_GAIN):
            break
        best = more
    return best

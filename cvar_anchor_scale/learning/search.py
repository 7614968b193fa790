"""Chooses knots, terms, pairs and smoothing by cross-validation on a sample (docs/learn.md)."""

from __future__ import annotations

import logging
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cvar_anchor_scale.errors import format_list
from cvar_anchor_scale.learning.entries import encode_levels
from cvar_anchor_scale.learning.fold_grams import FoldGrams, Price
from cvar_anchor_scale.learning.folds import FoldedSample
from cvar_anchor_scale.learning.knots import thin_knots
from cvar_anchor_scale.learning.pairs import PairRanker
from cvar_anchor_scale.learning.spec_edits import add_pairs, keep_terms, set_options
from cvar_anchor_scale.models.effects import Effects
from cvar_anchor_scale.spec.features import Features
from cvar_anchor_scale.spec.spec import Spec

# A term that may well help stays, since many weak terms predict better than a few picked by chance.
_TERM_PRICE = Price(share=1e-4, n_errors=-1)
# A pair must save this share of the held-out risk, and on top of it the error of ten rows. That is
# about what the best of some hundred useless pairs saves by chance.
_PAIR_SHARE = 5e-4
_CHANCE_ROWS = 10
_KNOT_SHARE = 1e-3  # Thinning one spline's knots may cost this share of the risk.
_LEAST_ROUND_GAIN = 0.003  # A round of pairs must save this share of it.

_PAIRS_BY_ROUND = (6, 8, 12, 12)
_MOST_PAIRED_TERMS = 24
_MOST_COLUMNS = 1_500
_MOST_PAIR_COLUMNS = 500
_MOST_SEARCHED_LEVELS = 900  # of all categoricals together

# A pass multiplies every two nonzero values of a row, and each pair adds such values. Pairs are
# taken until the whole pass has this many products, which take some seconds.
_MOST_PRODUCTS = 2e10
_LEAST_ADDED_VALUES = 16  # However large the table is, pairs may add this many values to a row.

_log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Freedom:
    """What the search may change.

    Attributes:
        droppable: The terms that it may drop.
        may_thin: Whether it may take knots out of splines.
        may_pair: Whether it may add interactions.
    """

    droppable: frozenset[str]
    may_thin: bool
    may_pair: bool


class Trial(NamedTuple):
    """Some terms, with the smoothing that suits them and their held-out risk."""

    spec: Spec
    smooth: float
    risk: float
    grams: FoldGrams


def search_terms(sample: FoldedSample, freedom: Freedom) -> Trial:
    """Return the terms that validate best. A step stands only if the whole model bears it out."""
    return _Search(sample, freedom).run()


class _Search:
    def __init__(self, sample: FoldedSample, freedom: Freedom) -> None:
        self._sample = sample
        self._freedom = freedom
        self._all_terms = sample.spec  # A term that was dropped can come back in a pair.
        self._level_counts = {
            name: np.sort(np.bincount(encode_levels(sample.inputs[name])))[::-1]
            for name in sample.spec.categorical
        }

    def run(self) -> Trial:
        _log.info("Choosing the smoothing on %s rows.", f"{len(self._sample.y):,}")
        best = self._validate(self._all_terms, 1 / len(self._sample.y))
        lines = [name for name in best.spec.numeric if name in self._freedom.droppable]
        if redundant := best.grams.list_redundant_terms(lines):
            self._all_terms = keep_terms(best.spec, set(self._sample.inputs) - set(redundant))
            best = self._validate(self._all_terms, best.smooth)
        if self._freedom.may_thin and best.spec.spline:
            self._all_terms = self._thin_splines(best)
            best = self._validate(self._all_terms, best.smooth)

        leading_terms = self._list_leading_terms(best)
        best = self._prune(best)
        if self._freedom.may_pair and len(leading_terms) > 1:
            return self._add_pairs(best, PairRanker(self._sample, leading_terms))
        return best

    def _add_pairs(self, best: Trial, ranker: PairRanker) -> Trial:
        tried: set[tuple[str, str]] = set()
        has_failed = False
        for most_pairs in _PAIRS_BY_ROUND:
            pairs = self._choose_pairs(best, ranker, most_pairs, tried)
            if not pairs:
                break
            _log.info("Trying %s.", format_list((" × ".join(pair) for pair in pairs), 4))
            tried.update(pairs)
            larger = self._prune(self._validate(self._with_pairs(best.spec, pairs), best.smooth))
            if larger.risk < best.risk * (1 - _LEAST_ROUND_GAIN):
                best = larger
            elif has_failed:
                break
            else:
                has_failed = True  # The next pairs in the ranking may still do better.
        return best

    def _validate(self, spec: Spec, first_smooth: float) -> Trial:
        grams = FoldGrams(self._sample.scan(self._pool_many_levels(spec)))
        smooth, risk = grams.choose_smooth(first_smooth or 1 / len(self._sample.y))
        return Trial(spec=spec, smooth=smooth, risk=risk, grams=grams)

    def _pool_many_levels(self, spec: Spec) -> Spec:
        """Pool all but the commonest levels, for the search alone, to keep its matrices small."""
        most_levels = _MOST_SEARCHED_LEVELS // max(len(self._level_counts), 1)
        changes = {}
        for name, categorical in spec.categorical.items():
            counts = self._level_counts[name]
            if len(counts) > most_levels:
                least_rows = max(int(counts[most_levels]) + 1, categorical.min_rows or 0)
                changes[name] = {"min_rows": least_rows}
        return set_options(spec, changes)

    def _thin_splines(self, trial: Trial) -> Spec:
        """Leave each spline the knots that its fitted curve needs, so that pairs are small."""
        model = trial.grams.fit_whole(trial.smooth)
        curves = Effects([model]).tables
        most_error = _KNOT_SHARE * trial.risk * trial.grams.target_variance
        changes: dict[str, dict[str, Any]] = {}
        for name, spline in trial.spec.spline.items():
            shares = np.array(model.training.column_means[name])
            knots = thin_knots(spline.knots, curves[name][:, 0], shares, most_error)
            changes[name] = {"knots": knots}
        return set_options(trial.spec, changes)

    def _list_leading_terms(self, trial: Trial) -> list[str]:
        """List the terms that may be paired: those that the risk would suffer most without."""
        names = [name for name in self._sample.inputs if name in trial.grams.term_indices]
        if len(names) <= _MOST_PAIRED_TERMS:
            return names
        worths = trial.grams.measure_worths(trial.smooth, names)
        leading = set(sorted(names, key=worths.__getitem__)[-_MOST_PAIRED_TERMS:])
        return [name for name in names if name in leading]

    def _prune(self, trial: Trial) -> Trial:
        """Drop the terms and pairs that do not pay. A term stays for as long as a pair has it."""
        pairs = trial.spec.interaction
        pair_price = Price(share=_PAIR_SHARE + _CHANCE_ROWS / len(self._sample.y), n_errors=0)

        def list_droppable(left: Collection[str]) -> Mapping[str, Price]:
            paired = {name for pair in pairs if pair in left for name in pairs[pair]}
            prices = {
                name: _TERM_PRICE
                for name in left
                if name in self._freedom.droppable and name not in paired
            }
            if self._freedom.may_pair:
                prices |= {name: pair_price for name in left if name in pairs}
            return prices

        grams = trial.grams
        n_terms = len(grams.term_indices)
        grams.drop_terms(trial.smooth, list_droppable)
        if len(grams.term_indices) == n_terms:
            return trial
        smooth, risk = grams.choose_smooth(trial.smooth)
        return Trial(keep_terms(trial.spec, grams.term_indices), smooth, risk, grams)

    def _with_pairs(self, spec: Spec, pairs: Sequence[Sequence[str]]) -> Spec:
        all_pairs = [*spec.interaction.values(), *pairs]
        names = {*Features.of(spec).terms, *(name for pair in pairs for name in pair)}
        return add_pairs(keep_terms(self._all_terms, names), all_pairs)

    def _choose_pairs(
        self, trial: Trial, ranker: PairRanker, most_pairs: int, tried: Collection[tuple[str, str]]
    ) -> list[tuple[str, str]]:
        """Return the most promising new pairs that the budgets have room for."""
        models = [[model] for model in trial.grams.fit_each_fold(trial.smooth)]
        residuals = self._sample.compute_residuals(self._all_terms, models)[:, 0]

        n_columns = sum(map(len, trial.grams.term_indices.values()))
        column_room = min(_MOST_COLUMNS - n_columns, len(residuals) // 4)
        value_room = self._count_value_room(trial.spec)
        pairs: list[tuple[str, str]] = []
        for pair in ranker.rank(residuals):
            n_new_columns = math.prod(map(self._count_columns, pair))
            n_new_values = math.prod(map(self._count_values, pair))
            fits = n_new_columns <= min(column_room, _MOST_PAIR_COLUMNS)
            if fits and n_new_values <= value_room and pair not in tried:
                pairs.append(pair)
                column_room -= n_new_columns
                value_room -= n_new_values
            if len(pairs) == most_pairs:
                break
        return pairs

    def _count_columns(self, name: str) -> int:
        if name not in self._level_counts:
            return len(Features.of(self._all_terms).columns(name))
        return len(self._level_counts[name])  # A pass keeps even the rare levels apart.

    def _count_values(self, name: str) -> int:
        """Count the columns of a term that are not zero in one row."""
        return len(Features.of(self._all_terms).products(name))

    def _count_value_room(self, spec: Spec) -> float:
        """Return how many more nonzero values of a row the budget for the pass allows."""
        features = Features.of(spec)
        counts = {name: len(features.products(name)) for name in features.terms}
        n_in_pairs = sum(counts[name] for name in spec.interaction)
        affordable = math.sqrt(_MOST_PRODUCTS / self._sample.n_source_rows)
        return max(affordable - sum(counts.values()), _LEAST_ADDED_VALUES - n_in_pairs)

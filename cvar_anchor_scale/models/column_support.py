"""Which environments each column of a model rests on, and which estimates that leaves in doubt.

Environments are the independent units. If a level occurs in only one, the fit absorbs that
environment's own shift into the level, and no residual shows it. A standard error would then be far
too small. Standard errors, the bootstrap and the bands all ask this module.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cvar_anchor_scale.arrays import Floats, Mask
from cvar_anchor_scale.models.design import Design
from cvar_anchor_scale.models.term_columns import TermColumns, locate_columns
from cvar_anchor_scale.statistics.layout import list_present_terms
from cvar_anchor_scale.statistics.moments import Moments

# Fewer effective environments than this are, for all purposes, one.
MORE_THAN_ONE = 1.5


def count_effective(masses: Floats) -> Floats:
    """Return how many units of equal mass would hold each column as evenly: (Σ m)² / Σ m².

    The units are along the first axis. Masses of 1, 1, 1 give 3, and 8, 1, 1 give 1.5.
    """
    totals = masses.sum(axis=0)
    shares = masses / np.where(totals > 0, totals, 1)
    concentration = np.square(shares).sum(axis=0)
    return np.asarray((totals > 0) / np.where(totals > 0, concentration, 1))


class ColumnSupport:
    """How much each environment of a design says about each expanded column.

    Attributes:
        terms: The columns of each term.
        masses: Numbers that are not negative, with shape (n_environments, n_expanded). For a level
            or a knot, that is the weight of its rows. For a dense column it is a sum of squares.
    """

    def __init__(self, design: Design) -> None:
        aggregates = design.aggregates
        moments = aggregates.moments
        self._layout = aggregates.layout
        self.terms = {
            name: locate_columns(aggregates.features, self._layout, name)
            for name in list_present_terms(aggregates.spec, self._layout)
        }

        dense_masses = _sum_squares_by_environment(moments, is_pooled=aggregates.pooled)
        self.masses: Floats = np.hstack([dense_masses, *moments.level_weight])
        for term in self.terms.values():
            # The sum of a level times a number can be zero by chance, so the level stands for it.
            is_counted = [factor.term.sums_to_one for factor in term.factors]
            if any(is_counted) and not all(is_counted):
                axis = is_counted.index(True)
                counted = self.terms[term.factors[axis].name]
                self.masses[:, term.columns] = self.masses[:, counted.columns[term.positions[axis]]]

    def find_thin_columns(self, least_environments: float) -> Mask:
        """Mark the expanded columns that have rows, but in too few effective environments."""
        n_environments = count_effective(self.masses)
        return (n_environments > 0) & (n_environments < least_environments)

    def find_absent_columns(self, repeats: Floats) -> Mask:
        """Mark the expanded columns of which a bootstrap draw lacks every environment."""
        return np.asarray((repeats @ self.masses == 0) & self.masses.any(axis=0))

    def find_undetermined(self, features: Sequence[str], is_lacking: Mask) -> Mask:
        """Mark the estimates that need a lacking column: first the intercept, then each feature.

        A coefficient is a difference from its baseline, so it needs that as well as its own column.
        """
        feature_columns = self._layout.feature_columns()
        columns = [feature_columns[name] for name in features]
        has_coefficient = np.zeros(len(is_lacking), np.bool_)
        has_coefficient[columns] = True

        is_undetermined = is_lacking.copy()
        lacks_intercept = False
        for term in self.terms.values():
            if not is_lacking[term.columns].any():
                continue
            table = np.zeros(term.shape, np.bool_)
            table[tuple(term.positions)] = is_lacking[term.columns]
            baselines = [
                self._find_baseline(factor.name, has_coefficient) for factor in term.factors
            ]
            for axis, baseline in enumerate(baselines):
                if baseline is not None:
                    table = table | table.take([baseline], axis)
            is_undetermined[term.columns] |= table[tuple(term.positions)]

            if None not in baselines:
                lacks_intercept |= bool(table[tuple(baselines)])
            self._mark_factors(term, table, baselines, is_undetermined)
        return np.append(lacks_intercept, is_undetermined[columns])

    def _find_baseline(self, name: str, has_coefficient: Mask) -> int | None:
        """Return the index of a factor's column that has no coefficient, if it has such a one."""
        factor = self.terms[name]
        if not factor.factors[0].term.sums_to_one:
            return None
        return int(has_coefficient[factor.columns].argmin())

    def _mark_factors(
        self, term: TermColumns, table: Mask, baselines: Sequence[int | None], marks: Mask
    ) -> None:
        """Mark an interaction's factors, whose coefficients hold at each other's baseline."""
        if len(term.factors) == 1:
            return
        for axis, factor in enumerate(term.factors):
            other_baseline = baselines[1 - axis]
            if other_baseline is not None:
                located = self.terms[factor.name]
                at_baseline = table.take([other_baseline], 1 - axis).ravel()
                marks[located.columns] |= at_baseline[located.positions[0]]


def _sum_squares_by_environment(moments: Moments, *, is_pooled: bool) -> Floats:
    """Return each environment's sum of squares of each dense column, round a typical mean.

    That is the median of the environments' means. So a column that is zero outside one environment
    has all its squares there, and exactly none elsewhere.
    """
    weights = moments.weight[:, None]
    between = weights * np.square(moments.mean - np.median(moments.mean, axis=0))
    scatters = moments.scatter.diagonal(axis1=1, axis2=2)  # (n_grams, n_dense)
    if not is_pooled:
        return np.asarray(between + np.maximum(scatters, 0))

    # Pooled statistics have only the total within environments. It is shared out by the greatest
    # variance that each one's mean allows, (mean − least)(greatest − mean), which is the exact
    # variance of a column with two values. Statistics of format 1 lack those bounds.
    bounds = (moments.mean - moments.low.min(axis=0)) * (moments.high.max(axis=0) - moments.mean)
    room = weights * np.maximum(np.nan_to_num(bounds, nan=1.0), 0)
    total_room = room.sum(axis=0)
    within = room / np.where(total_room > 0, total_room, 1) * np.maximum(scatters.sum(axis=0), 0)
    return np.asarray(between + within)

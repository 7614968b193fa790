"""Cross-validates least squares from one Gram matrix for each fold, without any row.

The search tries hundreds of smaller models and amounts of smoothing. Each needs only a Cholesky
factorisation for each fold, and dropping a term needs less than that. These fits only steer the
search. Every model that a user gets comes from the solver, with its certificate.

Throughout, a row z is (1, the features, the target), centred and scaled. With G = Σ w z z' over
the training folds, divided by their weight, and the penalty P, the coefficients b solve

    A b = g,    where A is G + smooth × P without the target, and g is G's column for the target.

The residual of a row is z'v for v = (-b, 1), so a fold's Gram matrix H gives its error v'H v.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.learning.folds import map_folds
from cvar_anchor_scale.models.design import Design
from cvar_anchor_scale.models.pipeline import record_slopes
from cvar_anchor_scale.models.record import ModelRecord
from cvar_anchor_scale.statistics import coding
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.layout import list_present_terms

SMOOTHS = [float(f"{digit}e{power}") for power in range(-9, 1) for digit in (1, 3)]

# This ridge settles what the training folds leave open, such as a level that only one fold has.
_JITTER = 1e-8
_LEAST_VARIANCE = 1e-14  # of a column that varies, as a share of its mean square


def find_nearest_smooth(smooth: float) -> float:
    """Return the value on the grid of `SMOOTHS` that is nearest on a logarithmic scale."""
    distances = np.abs(np.log(SMOOTHS) - np.log(max(smooth, SMOOTHS[0])))
    return SMOOTHS[int(distances.argmin())]


class Price(NamedTuple):
    """What a term must save on the held-out folds, in order to stay.

    Attributes:
        share: A share of the risk.
        n_errors: On top of that, so many standard errors of its saving. A negative number gives
            the term the benefit of the doubt.
    """

    share: float
    n_errors: float


class FoldGrams:
    """The folds of some statistics, which has them as its partitions.

    Risks are mean squared errors on the held-out folds, as a share of the target's variance.

    Attributes:
        design: The columns, which are those of all folds together.
        target_variance: The unit of the risks.
        term_indices: For each term that is left, the indices in z of its columns and of its mark
            for missing values.
    """

    def __init__(self, aggregates: Aggregates, held_out: Collection[str] | None = None) -> None:
        """Partitions that are not among `held_out` are only ever trained on."""
        design = self.design = Design.of(aggregates, quiet=True)
        moments = coding.pool_rare_levels(aggregates, design.rare_levels).moments
        self._centre = design.weights @ design.means
        variances = design.aggregates.moments.total_variances()[design.columns]
        varies = variances > _LEAST_VARIANCE * self._centre**2
        self._scale = np.sqrt(np.where(varies, variances, np.maximum(self._centre**2, 1)))

        self.target_variance = float(self._scale[-1] ** 2)

        partitions = np.array(aggregates.partitions)
        self._grams = []
        self._total = np.zeros((len(design.columns) + 1,) * 2)
        for partition in sorted(set(aggregates.partitions)):
            fold = moments.take_strata(np.flatnonzero(partitions == partition))
            within = fold.within_covariance()[np.ix_(design.columns, design.columns)]
            gram = self._build_gram(within, fold.means()[:, design.columns], fold.weight)
            self._total += gram
            if held_out is None or partition in held_out:
                self._grams.append(gram)

        penalty = design.build_penalty(ridge=0, smooth=1)
        feature_scale = self._scale[:-1]
        self._penalty = np.pad(penalty / np.outer(feature_scale, feature_scale), (1, 0))
        self.term_indices = _index_terms(design)
        self._kept = np.arange(design.n_features + 1)

    def _build_gram(self, within: Floats, means: Floats, weights: Floats) -> Floats:
        """Return Σ w z z' from the covariance within some environments, and their means."""
        mean_rows = np.pad(
            (means - self._centre) / self._scale, ((0, 0), (1, 0)), constant_values=1
        )
        gram: Floats = (mean_rows.T * weights) @ mean_rows
        gram[1:, 1:] += weights.sum() * within / np.outer(self._scale, self._scale)
        return gram

    def _factorise(self, gram: Floats, smooth: float) -> tuple[Floats, Floats]:
        """Return the Cholesky factor of A for the kept columns, and the coefficients b."""
        kept = self._kept
        system = gram[:-1, :-1] / gram[0, 0] + smooth * self._penalty
        if len(kept) < len(system):
            system = system[np.ix_(kept, kept)]
        system[np.diag_indices(len(kept))] *= 1 + _JITTER
        system[np.diag_indices(len(kept))] += _JITTER
        factor = np.linalg.cholesky(system)  # Unlike SciPy's, it lets other threads run.
        moments = gram[kept, -1] / gram[0, 0]
        return factor, linalg.cho_solve((factor.T, False), moments, check_finite=False)

    def _solve(self, gram: Floats, smooth: float) -> Floats:
        """Return the direction v of the fit to one Gram matrix."""
        _, coefficients = self._factorise(gram, smooth)
        direction = np.zeros(len(gram))
        direction[self._kept] = -coefficients
        direction[-1] = 1
        return direction

    def _solve_without(self, gram: Floats, smooth: float) -> Floats:
        """Return the direction v of the fit to all folds but the one with this Gram matrix."""
        return self._solve(self._total - gram, smooth)

    def compute_risk(self, smooth: float) -> float:
        """Return the held-out risk of the terms that are left."""

        def compute_error(gram: Floats) -> float:
            direction = self._solve_without(gram, smooth)
            return float(direction @ gram @ direction)

        error = sum(map_folds(compute_error, self._grams))
        held_out_weight = float(sum(gram[0, 0] for gram in self._grams))
        return max(error, 0.0) / held_out_weight  # Rounding can take a perfect fit below 0.

    def choose_smooth(self, start: float) -> tuple[float, float]:
        """Walk downhill along `SMOOTHS` from a first guess. Return the best value and its risk."""
        if not self._penalty[self._kept].any():
            return 0.0, self.compute_risk(0)
        best = SMOOTHS.index(find_nearest_smooth(start))
        least_risk = self.compute_risk(SMOOTHS[best])
        for step in (1, -1):
            first = best
            while 0 <= best + step < len(SMOOTHS):
                risk = self.compute_risk(SMOOTHS[best + step])
                if risk >= least_risk:
                    break
                best += step
                least_risk = risk
            if best != first:
                break
        return SMOOTHS[best], least_risk

    def drop_terms(
        self, smooth: float, list_droppable: Callable[[Collection[str]], Mapping[str, Price]]
    ) -> None:
        """Drop one term after another, for as long as one is not worth its price.

        Given the terms that are left, `list_droppable` returns the price of each that may go.
        """
        fits = map_folds(partial(self._start_fit, smooth=smooth), self._grams)
        groups = {name: self._locate(name) for name in self.term_indices}
        while prices := list_droppable(self.term_indices):
            tried = [groups[name] for name in prices]
            error = sum(fit.error for fit in fits)
            rises = np.array(map_folds(partial(_ShrinkingFit.compute_rises, groups=tried), fits))
            standard_errors = rises.std(axis=0, ddof=1) * np.sqrt(len(fits))
            shares, n_errors = np.array(list(prices.values())).T
            surpluses = rises.sum(axis=0) - shares * error - n_errors * standard_errors
            if surpluses.min() > 0:
                break
            name = list(prices)[surpluses.argmin()]
            del self.term_indices[name]
            map_folds(partial(_ShrinkingFit.drop, group=groups[name]), fits)
        self._kept = np.sort(np.concatenate([[0], *self.term_indices.values()])).astype(np.int64)

    def _locate(self, name: str) -> Ints:
        """Return where a term's columns stand among those that are kept."""
        return np.searchsorted(self._kept, self.term_indices[name])

    def measure_worths(self, smooth: float, names: Sequence[str]) -> dict[str, float]:
        """Return by how much the held-out error would rise without each term alone."""
        groups = list(map(self._locate, names))
        rises = np.zeros(len(names))
        for gram in self._grams:
            rises += self._start_fit(gram, smooth).compute_rises(groups)
        return dict(zip(names, rises.tolist(), strict=True))

    def _start_fit(self, gram: Floats, smooth: float) -> _ShrinkingFit:
        factor, coefficients = self._factorise(self._total - gram, smooth)
        lower, _ = linalg.lapack.dpotri(factor, lower=True, overwrite_c=True)
        return _ShrinkingFit(
            inverse=lower + np.tril(lower, -1).T,
            coefficients=coefficients,
            held_out=gram[np.ix_(self._kept, self._kept)],
            held_out_moments=gram[self._kept, -1],
            held_out_squares=float(gram[-1, -1]),
        )

    def list_redundant_terms(self, names: Sequence[str]) -> list[str]:
        """List those of some terms that add nothing to the other unpenalised columns.

        Of several that say the same, the first is kept.
        """
        is_free = self._penalty.diagonal() == 0
        firsts = [int(self.term_indices[name][0]) for name in names]
        others = [index for index in self._kept.tolist() if is_free[index] and index not in firsts]
        order = [*others, *firsts]
        system = self._total[np.ix_(order, order)] / self._total[0, 0]
        factor = linalg.cholesky(system + _JITTER * np.eye(len(order)), lower=True)
        # A pivot is the variance that the earlier columns leave unexplained.
        pivots = factor.diagonal()[len(others) :] ** 2
        return [name for name, pivot in zip(names, pivots, strict=True) if pivot < 1e3 * _JITTER]

    def fit_whole(self, smooth: float) -> ModelRecord:
        """Return least squares on all folds."""
        return self._to_record(self._solve(self._total, smooth))

    def fit_each_fold(self, smooth: float) -> list[ModelRecord]:
        """Return least squares without each fold in turn."""
        directions = map_folds(partial(self._solve_without, smooth=smooth), self._grams)
        return list(map(self._to_record, directions))

    def _to_record(self, direction: Floats) -> ModelRecord:
        slopes = -direction[1:-1] * self._scale[-1] / self._scale[:-1]
        at_centre = self._centre[-1] - direction[0] * self._scale[-1]
        return record_slopes(self.design, float(at_centre - slopes @ self._centre[:-1]), slopes)


@dataclass
class _ShrinkingFit:
    """One fold's fit, from which groups of columns are taken out without solving anew.

    With C the inverse of A, forcing the coefficients of the columns S to zero changes b by
    -C[:, S] C[S, S]⁻¹ b[S], and C by -C[:, S] C[S, S]⁻¹ C[S, :].
    """

    inverse: Floats
    coefficients: Floats
    held_out: Floats
    held_out_moments: Floats
    held_out_squares: float

    @property
    def error(self) -> float:
        """The held-out fold's sum of squared residuals."""
        b = self.coefficients
        return float(self.held_out_squares + b @ (self.held_out @ b - 2 * self.held_out_moments))

    def _compute_change(self, group: Ints) -> Floats:
        rows = self.inverse[group]
        return np.asarray(-np.linalg.solve(rows[:, group], self.coefficients[group]) @ rows)

    def compute_rises(self, groups: Sequence[Ints]) -> Floats:
        """Return by how much the error would rise without each group alone."""
        changes = np.array(list(map(self._compute_change, groups)))
        gradient = self.held_out @ self.coefficients - self.held_out_moments
        curvatures = ((changes @ self.held_out) * changes).sum(axis=1)
        return np.asarray(2 * changes @ gradient + curvatures)

    def drop(self, group: Ints) -> None:
        """Fit again without a group."""
        self.coefficients += self._compute_change(group)
        rows = self.inverse[group]
        self.inverse -= rows.T @ np.linalg.solve(rows[:, group], rows)


def _index_terms(design: Design) -> dict[str, Ints]:
    """Return the indices in z of each term's columns, with those of its mark of missing values."""
    layout = design.aggregates.layout
    features = design.aggregates.features
    index_by_column = {column: index for index, column in enumerate(design.columns, 1)}
    indices: dict[str, list[int]] = {}
    for name in list_present_terms(design.aggregates.spec, layout):
        columns = layout.group_columns.get(name) or map(
            layout.numeric.index, features.columns(name)
        )
        term_indices = indices.setdefault(features.flags.get(name, name), [])
        term_indices.extend(index_by_column[c] for c in columns if c in index_by_column)
    return {name: np.array(sorted(found), np.int64) for name, found in indices.items()}

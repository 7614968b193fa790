"""Ranks the pairs of terms by how much of some residuals their products could explain.

Fitting every pair would take too long. So each term is reduced to a few *scores*: polynomials in
the rank of a number, or the dummies of the commonest levels. One product of matrices then tests
the product of every two scores against the residuals.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
from numpy.polynomial import legendre

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.learning.entries import encode_levels, to_floats
from cvar_anchor_scale.learning.folds import FoldedSample

_MOST_DEGREE = 5
_MOST_LEVELS = 12
_PRIOR_ROWS = 5  # An environment's mean residual is shrunk as if it had so many more rows at 0.
_LEAST_EVIDENCE = 2.0  # twice the logarithm of a ratio of likelihoods
_PRIOR_VARIANCES = np.logspace(-5, -1, 5)  # of a product's coefficient, over that of the residuals


class PairRanker:
    """Ranks the pairs among some of a sample's terms."""

    def __init__(self, sample: FoldedSample, names: Sequence[str]) -> None:
        self._sample = sample
        scores_by_name = {name: _compute_scores(sample, name) for name in names}
        self._scores = np.hstack([scores for scores, _ in scores_by_name.values()])
        self._priors = np.concatenate([priors for _, priors in scores_by_name.values()])

        ends = np.cumsum([len(priors) for _, priors in scores_by_name.values()]).tolist()
        self._slices = dict(zip(names, map(slice, [0, *ends], ends), strict=False))
        self._squares = self._scores**2

    def rank(self, residuals: Floats) -> list[tuple[str, str]]:
        """List the pairs that explain more than chance would, the best first."""
        sample = self._sample
        totals = np.bincount(sample.environment_codes, sample.weights * residuals)
        means = totals / (np.bincount(sample.environment_codes, sample.weights) + _PRIOR_ROWS)
        within = residuals - means[sample.environment_codes]

        # The errors that whole environments share can drown what a pair adds within them, or be
        # just what it explains. So two rankings take turns.
        turns = itertools.zip_longest(self._rank_for(within), self._rank_for(residuals))
        return list(dict.fromkeys(pair for turn in turns for pair in turn if pair))

    def _rank_for(self, residuals: Floats) -> list[tuple[str, str]]:
        weighted = self._sample.weights * residuals
        if not weighted.any():
            return []
        weighted = (weighted / np.sqrt(np.mean(weighted**2))).astype(np.float32)[:, None]

        # For each product x of two scores: Σ x r, and the variance that it has by chance.
        sums = ((self._scores * weighted).T @ self._scores).astype(float)
        variances = ((self._squares * weighted**2).T @ self._squares).astype(float)

        # If x has a coefficient of variance t, the sum's variance grows by the factor 1 + t n.
        # Taking the products as independent, their evidence adds up.
        ratios = _PRIOR_VARIANCES[:, None, None] * np.outer(self._priors, self._priors) * variances
        squared_z = sums**2 / np.maximum(variances, 1e-12)
        evidence = squared_z * ratios / (1 + ratios) - np.log1p(ratios)

        best_evidence = {}
        for first, second in itertools.combinations(self._slices, 2):
            block = evidence[:, self._slices[first], self._slices[second]]
            best_evidence[first, second] = block.sum(axis=(1, 2)).max()
        ranked = sorted(best_evidence, key=best_evidence.__getitem__, reverse=True)
        return [pair for pair in ranked if best_evidence[pair] > _LEAST_EVIDENCE]


def _compute_scores(sample: FoldedSample, name: str) -> tuple[Floats, Floats]:
    """Return a term's orthonormal scores, and how much each is expected to matter."""
    array = sample.inputs[name]
    if array.type == pa.string():
        codes = encode_levels(array)
        counts = np.bincount(codes)
        commonest = np.argsort(-counts, kind="stable")[: min(len(counts) - 1, _MOST_LEVELS)]
        columns = (codes[:, None] == commonest).astype(float)
        priors = np.ones(len(commonest)) / np.sqrt(max(len(commonest), 1))
    else:
        x = to_floats(array)
        if name in sample.spec.periodic:
            x = x % sample.spec.periodic[name].period
        is_finite = np.isfinite(x)
        stand_in = np.median(x[is_finite]) if is_finite.any() else 0
        x = np.where(is_finite, x, stand_in)
        _, codes, counts = np.unique(x, return_inverse=True, return_counts=True)
        ranks = (np.cumsum(counts) - counts / 2) / len(x)
        degree = min(_MOST_DEGREE, len(counts) - 1)
        columns = legendre.legvander(2 * ranks - 1, degree)[codes, 1:]
        # A line is likelier than a bend, and a bend than a wiggle.
        priors = 1 / np.arange(1, degree + 1) ** 2

    columns -= columns.mean(axis=0)
    covariance = columns.T @ columns / len(columns)
    factor = np.linalg.cholesky(covariance + 1e-9 * np.eye(len(priors)))
    return (columns @ np.linalg.inv(factor).T).astype(np.float32), priors

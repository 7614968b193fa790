"""Reference risks: for each environment, a number that no coefficient changes.

A noisy environment has a high risk under any model, and would fill the tail for that alone. The
methods maximin and minimax regret therefore subtract a reference from each risk. These functions
work in the data's own units, on z, which is a row's features followed by its target.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvar_anchor_scale.arrays import Floats, Mask
from cvar_anchor_scale.solve.whitening import is_varying, weighted_mean

# A Gram matrix holds half the digits of its rows, so smaller eigenvalues are rounding.
_LEAST_EIGENVALUE = 1e-12
# The variance of a dummy or a basis function is a difference, with about this relative error.
_CANCELLATION = 1e-13


class EnvironmentMoments(NamedTuple):
    """What references are computed from.

    Attributes:
        weights: The environments' shares of the rows, with shape (n_environments,).
        means: Their means of z, with shape (n_environments, n_features + 1).
        covariances: Their covariances of z, with one more axis.
        is_centred: Which columns were summed round their means, with shape (n_features + 1,).
        has_intercept: Whether the models have an intercept.
    """

    weights: Floats
    means: Floats
    covariances: Floats
    is_centred: Mask
    has_intercept: bool


def compute_constant_risks(moments: EnvironmentMoments) -> Floats:
    """Return each environment's risk if the target's mean over all rows is predicted."""
    target_means = moments.means[:, -1]
    distances = target_means - weighted_mean(target_means, moments.weights)
    return np.asarray(moments.covariances[:, -1, -1] + distances**2)


def compute_least_risks(moments: EnvironmentMoments) -> Floats:
    """Return each environment's risk under its own least squares, without any penalty."""
    risks = []
    for mean, covariance in zip(moments.means, moments.covariances, strict=True):
        variances = covariance.diagonal()
        varies = is_varying(variances, mean)
        varies &= moments.is_centred | (variances > _CANCELLATION * mean**2)
        products = covariance * np.outer(varies, varies)
        if not moments.has_intercept:
            products = products + np.outer(mean, mean)
        risks.append(_regress_last_column(products))
    return np.array(risks)


def _regress_last_column(products: Floats) -> float:
    """Return what least squares on the other columns leaves of the last one's mean square."""
    kept = np.flatnonzero(products.diagonal()[:-1] > 0)
    scales = np.sqrt(products.diagonal()[kept])
    correlations = products[np.ix_(kept, kept)] / np.outer(scales, scales)
    eigenvalues, eigenvectors = np.linalg.eigh(correlations)
    is_resolved = eigenvalues > _LEAST_EIGENVALUE
    loadings = (products[kept, -1] / scales) @ eigenvectors[:, is_resolved]
    explained = float(np.sum(loadings**2 / eigenvalues[is_resolved]))
    return max(float(products[-1, -1]) - explained, 0.0)

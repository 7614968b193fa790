"""Whitens a *wide* model, which has many more features than environments, by one factorisation.

The within variance is the total variance minus the variance between environments. Let T be the
features' total covariance plus the shrinkage, t their covariance with the target, and m_e their
centred means in environment e. The objective is then

    b'Tb - 2t'b + constant  +  a function of the intercept and of the numbers m_e'b,

where that function is γ times the penalty, minus the variance of the mean residuals. Its gradient
in b is a combination of the m_e. So at the optimum Tb - t is such a combination too:

    b = T⁻¹t + a combination of the T⁻¹m_e.

Whatever γ and the adversary are, the slopes lie in the subspace that these n_environments + 1
vectors span. This module finds a basis of it and hands the small model in that basis to `whiten`.
A whole grid then costs one large factorisation, which `wide_cholesky` makes.

The solver's certificate covers only the subspace, which rounding may have tilted. In coordinates
where T is the identity, a step at right angles to the subspace changes no m_e'b. The objective is
a plain sum of squares in those directions, and they could gain at most the squared length of that
part of Tb - t. The whitening reports that, and `models.whitened_design` adds it to the gap.

The module imports SciPy, so it is itself imported only for a wide fit.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.solve.whitening import (
    Intercept,
    Whitening,
    factorise_covariance,
    is_varying,
    weighted_mean,
    whiten,
)
from cvar_anchor_scale.solve.wide_cholesky import WideCholesky


@dataclass(frozen=True, eq=False)
class WideCovariance:
    """The within covariance of z, stored without the square block of one categorical's dummies.

    The environments' means imply that block. A row has at most one dummy that is 1, so in an
    environment where the dummies have the means s, their covariance is diag(s) - ss'.
    """

    dummies: Ints  # the dummies' indices in z: (n_dummies,)
    others: Ints  # the remaining indices in ascending order, with the target last: (n_others,)
    columns: Floats  # the covariance's columns for `others`: (n_features + 1, n_others)
    means: Floats  # each environment's mean of z: (n_environments, n_features + 1)
    weights: Floats  # the environments' weights, which sum to 1: (n_environments,)

    def multiply(self, directions: Floats) -> Floats:
        """Return the covariance times `directions`, of shape (n_features + 1, n_directions)."""
        dummy_part = directions[self.dummies]
        product = self.columns @ directions[self.others]
        product[self.others] += self.columns[self.dummies].T @ dummy_part

        # The block that is not stored is Σ w_e (diag(s_e) - s_e s_e').
        shares = self.means[:, self.dummies]
        diagonal_product = (self.weights @ shares)[:, None] * dummy_part
        outer_product = (shares.T * self.weights) @ (shares @ dummy_part)
        product[self.dummies] += diagonal_product - outer_product
        return product


@dataclass(frozen=True, eq=False)
class _Shrinkage:
    """The ridge and the smoothing, as a matrix on the slopes that is never formed."""

    ridge: float
    spread: Floats  # each feature's standard deviation, and 0 for a constant one: (n_features,)
    smoothing: Sequence[tuple[Ints, Floats]]  # parts that add up: feature indices and a matrix

    def multiply(self, slopes: Floats) -> Floats:
        """Return the matrix times `slopes`, of shape (n_features, n_columns)."""
        product: Floats = self.ridge * self.spread[:, None] ** 2 * slopes
        for indices, matrix in self.smoothing:
            product[indices] += matrix @ slopes[indices]
        return product

    def compute_scale(self) -> Floats:
        """Return the square root of T's diagonal, with shape (n_features,)."""
        diagonal = (1 + self.ridge) * self.spread**2
        for indices, matrix in self.smoothing:
            diagonal[indices] += matrix.diagonal()
        return np.sqrt(diagonal)


def whiten_wide(
    within: WideCovariance,
    *,
    ridge: float,
    intercept: Intercept,
    penalties: Sequence[tuple[Ints, Floats]],
    with_means: bool,
) -> Whitening:
    """Find the solver's coordinates for the subspace that holds every optimum.

    Args:
        within: The within covariance of z, with the environments' means and weights.
        ridge: The weight on the squared length of the standardised slopes.
        intercept: "joint" or "centered". The derivation needs an intercept.
        penalties: The smoothing, as parts that add up. Each has some features' indices and the
            matrix of a quadratic form in them. None of those features may be among the dummies.
        with_means: Whether the subspace includes the T⁻¹m_e. Least squares alone needs only T⁻¹t.
    """
    weights = within.weights
    n_features = len(within.columns) - 1
    centre = weighted_mean(within.means, weights)
    centred_means = within.means - centre

    # The total covariance, like the within one, has columns only for `within.others`.
    total = within.columns + (centred_means.T * weights) @ centred_means[:, within.others]
    spread = _compute_spread(within, total, centre)
    shrinkage = _Shrinkage(ridge=ridge, spread=spread, smoothing=penalties)
    scale = shrinkage.compute_scale()
    cholesky = _factorise_total(within, total, centre, shrinkage, scale)

    # The subspace gets a basis that is orthonormal where T is the identity.
    gradients = total[:n_features, -1:]  # t
    if with_means:
        gradients = np.hstack([gradients, centred_means[:, :n_features].T])
    subspace = np.linalg.qr(cholesky.solve_forward(gradients))[0]
    slopes = cholesky.solve_backward(subspace)

    # Of all slopes that fit equally well, take the shortest standardised ones, as `whiten` does.
    collinear = np.linalg.qr(cholesky.flat * scale[:, None])[0]
    collinear_part = collinear @ (collinear.T @ (slopes * scale[:, None]))
    slopes -= collinear_part / np.where(scale > 0, scale, 1)[:, None]

    def compute_slack_outside(fitted_slopes: Floats) -> float:
        """Return what the directions outside the subspace could still take off the objective."""
        direction = np.append(fitted_slopes, -1.0)[:, None]
        between_product = centred_means.T @ (weights[:, None] * (centred_means @ direction))
        total_product = within.multiply(direction) + between_product
        half_gradient = total_product[:n_features] + shrinkage.multiply(fitted_slopes[:, None])

        whitened = cholesky.solve_forward(half_gradient)
        outside = whitened - subspace @ (subspace.T @ whitened)
        return float(np.square(outside).sum())

    # What describes the features must describe the real ones, and not the small model's.
    return replace(
        _whiten_small_model(within, centred_means, slopes, shrinkage, intercept),
        centre=centre,
        spread=spread,
        collinear=collinear,
        is_weak=np.isin(np.arange(n_features), cholesky.weak),
        compute_slack_outside=compute_slack_outside,
    )


def _compute_spread(within: WideCovariance, total: Floats, centre: Floats) -> Floats:
    """Return each feature's standard deviation, or 0 for a constant one, as (n_features,)."""
    variance = centre * (1 - centre)  # right for the dummies, and replaced for the others
    variance[within.others] = total[within.others, np.arange(len(within.others))]
    spread = np.where(is_varying(variance, centre), np.sqrt(np.abs(variance)), 0.0)
    return spread[:-1]


def _factorise_total(
    within: WideCovariance, total: Floats, centre: Floats, shrinkage: _Shrinkage, scale: Floats
) -> WideCholesky:
    """Build the blocks that `wide_cholesky` describes, for the features that have a scale."""
    dummies = within.dummies[scale[within.dummies] > 0]
    # `others` are indices of features, and `other_columns` the same features' columns in `total`.
    other_columns = np.flatnonzero(scale[within.others[:-1]])
    others = within.others[other_columns]

    # Row and column 0 belong to the constant.
    square = np.zeros((1 + len(others), 1 + len(others)))
    square[1:, 1:] = total[np.ix_(others, other_columns)]
    for indices, matrix in shrinkage.smoothing:
        has_scale = scale[indices] > 0
        rows = np.searchsorted(others, indices[has_scale]) + 1
        square[np.ix_(rows, rows)] += matrix[np.ix_(has_scale, has_scale)]
    square[1:, 1:] /= np.outer(scale[others], scale[others])
    # The scale includes the ridge, so a unit diagonal adds it.
    np.fill_diagonal(square, 1)

    shares = centre[dummies]
    across = np.column_stack([shares, total[np.ix_(dummies, other_columns)] / scale[others]])
    return WideCholesky(
        dummies=dummies,
        others=others,
        scale=scale,
        diagonal=shares + shrinkage.ridge * shrinkage.spread[dummies] ** 2,
        across=across,
        square=square,
    )


def _whiten_small_model(
    within: WideCovariance,
    centred_means: Floats,
    slopes: Floats,
    shrinkage: _Shrinkage,
    intercept: Intercept,
) -> Whitening:
    """Whiten the model whose features are the combinations `slopes`, (n_features, n_directions).

    The result's basis is mapped back, so that it has a row for each entry of z.
    """
    n_features, n_directions = slopes.shape
    basis = np.zeros((n_features + 1, n_directions + 1))
    basis[:-1, :-1] = slopes
    basis[-1, -1] = 1  # the target stays as it is

    # The ridge is not diagonal in the new features, so it goes in together with the smoothing. Each
    # has a total of 1, and the scale that is given here drops only a shrinkage below 1e-20.
    small_shrinkage = slopes.T @ shrinkage.multiply(slopes)
    shrinkage_root = factorise_covariance(small_shrinkage, np.full(n_directions, 1e-6))
    small = whiten(
        basis.T @ within.multiply(basis),
        centred_means @ basis,
        within.weights,
        ridge=0,
        intercept=intercept,
        penalty=shrinkage_root,
    )
    return replace(small, basis=basis @ small.basis)

"""Changes coordinates so that the solver sees a problem of unit scale and full rank.

Features may differ in scale by many orders of magnitude, and may be constant or collinear. All of
that is dealt with here, once for a whole grid. `models.whitened_design` calls `whiten`, builds its
problems from the `Whitening`, and uses it again to turn each solution into coefficients.

The *total* is the mean squared residual over all rows, plus the *shrinkage*, which is the ridge and
the smoothing. It is the objective of least squares, and in the solver's terms v'(B + Σ w_e Q_e)v.
The new coordinates make it |x|² + 1: the features' total covariance is the identity, the origin is
the least-squares fit, and that fit's objective is 1.

1. Write each part of the total as a sum of squares. A row z has the residual z'd - intercept, where
   d = (-b, 1). With F a stack of square roots of the within covariance, the between covariance and
   the shrinkage, the total is |Fd|² + (mean residual)². Adding the matrices instead would round
   away a small part beside a large one.
2. Find the rank, from the singular values of F's standardised feature columns. Directions with
   negligible ones are collinear, and get no coordinate. The slopes thus have no part in them, and
   are the shortest in standardised units among all that fit equally well.
3. Give the intercept a coordinate, if it is free.
4. Reduce the total in these coordinates to a triangle, by QR:

       total = |Rx + r|² + ρ².

   Least squares is x = -R⁻¹r, and leaves ρ². Measuring residuals in units of |ρ|, and taking
   (Rx + r)/|ρ| as the new x, gives |x|² + 1.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from cvar_anchor_scale.arrays import Floats, Mask
from cvar_anchor_scale.solve.linear_algebra import reduce_to_triangle
from cvar_anchor_scale.solve.losses import Quadratics, Squares
from cvar_anchor_scale.solve.problem import Lasso

Intercept: TypeAlias = Literal["joint", "centered", "none"]

# A Gram matrix holds half the digits of its rows, so smaller singular values are rounding.
_COLLINEAR_SINGULAR_VALUE = 1e-6
# Below this singular value, coefficients have fewer than about seven good digits.
WEAK_SINGULAR_VALUE = 3e-5
# A feature takes part in a weak direction if its entry in that unit vector is larger than this.
_WEAK_LOADING = 1e-3
# A column is constant if its standard deviation is within this share of its mean: about two ulps.
_CONSTANT_SHARE = 4e-16
# For a perfect fit: the smallest unit as a share of the target's standard deviation, and the
# smallest objective that counts as a share of its variance.
_PERFECT_SHARE = 1e-12
# With more columns than this, it pays to check whether the SVD can be skipped.
_MOST_COLUMNS_ALWAYS_SVD = 200


@dataclass(frozen=True, eq=False)
class Whitening:
    """The map between the solver's points and the data's own units.

    At the point v, the residual of a row z is

        unit · ((z - centre)'(basis v) + offset'v).

    The solver works with the bracket, so its objectives are in units of `unit`².
    """

    centre: Floats  # the mean of z: (n_features + 1,)
    basis: Floats  # (n_features + 1, n_coords)
    offset: Floats  # gives the mean residual: (n_coords,)
    unit: float
    within: Floats  # the residual variance within environments, as a form: (n_coords, n_coords)
    shrinkage: Floats  # the ridge and the smoothing together, as a form: (n_coords, n_coords)
    floor: float  # see `Problem.floor`
    spread: Floats  # each feature's standard deviation, and 0 for a constant one: (n_features,)
    # Orthonormal directions of the standardised slopes that move nothing: (n_features, n_collinear)
    collinear: Floats
    is_weak: Mask  # the features in a direction that is resolved, but barely: (n_features,)
    # Without an intercept: slopes that add 1 to every prediction, if there are any: (n_features,)
    carrier: Floats | None
    has_intercept: bool
    # Set if the basis covers only a subspace of the slopes. Given slopes, it returns what the other
    # directions could still take off the objective, in the data's units. That adds to the slack.
    compute_slack_outside: Callable[[Floats], float] | None = None

    def build_squares(self, means: Floats) -> Squares:
        """Return the squared residuals of `means`, of shape (n_losses, n_features + 1)."""
        return Squares((means - self.centre) @ self.basis + self.offset)

    def build_variances(self, covariances: Floats) -> Quadratics:
        """Return the residual variance under each of several covariance matrices of z."""
        return Quadratics(covariances).substitute(self.basis)

    def build_lasso(self, strength: float) -> Lasso:
        """Return the lasso that is `strength` times the sum of the standardised slopes' sizes."""
        # Lv is in units of `unit`, and the objective in units of its square. One factor is left.
        return Lasso(
            strength=strength / self.unit,
            matrix=-self.basis[:-1] * self.spread[:, None],
            collinear=self.collinear,
        )

    def recover_coefficients(self, v: Floats, shrunk: Floats | None = None) -> tuple[Floats, float]:
        """Return the slopes and the intercept at the point v, in the features' own units.

        With a lasso, pass the solution's `shrunk`. It also settles the collinear directions.
        """
        direction = self.unit * (self.basis @ v)  # (-b, 1)
        if shrunk is not None:
            np.divide(-self.unit * shrunk, self.spread, out=direction[:-1], where=self.spread > 0)
        slopes = 0.0 - direction[:-1]  # a plain minus would turn 0.0 into -0.0
        intercept = float(self.centre @ direction) - self.unit * float(self.offset @ v)

        if self.has_intercept:
            return slopes, intercept
        if self.carrier is not None:
            slopes = slopes + intercept * self.carrier
        return slopes, 0.0


class _Roots(NamedTuple):
    """Square roots of the parts of the total. Each has a column for every entry of z."""

    within: Floats
    shrinkage: Floats
    stacked: Floats  # F: those two and the root of the between covariance, one above the other
    spread: Floats  # each column's standard deviation, or 0 if it is constant: (n_features + 1,)
    scale: Floats  # the same with the smoothing added, by which columns are standardised


class _Directions(NamedTuple):
    """The directions of the slopes, divided by whether the data resolve them."""

    basis: Floats  # the resolved ones, and last the target: (n_features + 1, n_resolved + 1)
    collinear: Floats  # the others, standardised and orthonormal: (n_features, n_collinear)
    collinear_in_units: Floats  # the same in the features' own units
    is_weak: Mask  # (n_features,)


def whiten(
    within: Floats,
    means: Floats,
    weights: Floats,
    *,
    ridge: float,
    intercept: Intercept,
    penalty: Floats,
) -> Whitening:
    """Find the solver's coordinates, by the four steps in the module's docstring.

    Args:
        within: The pooled covariance of z within environments, (n_features + 1, n_features + 1).
        means: Each environment's mean of z, (n_environments, n_features + 1).
        weights: The environments' weights, which sum to 1, (n_environments,).
        ridge: The weight on the squared length of the standardised slopes.
        intercept: "joint" fits the intercept with the slopes, "centered" sets it so that the mean
            residual is 0, and "none" leaves it out.
        penalty: The smoothing, as a matrix S that adds |Sb|² to the objective. It has n_features
            columns, and no rows if there is no smoothing.
    """
    centre = weighted_mean(means, weights)
    roots = _build_roots(within, means, weights, centre, ridge=ridge, smoothing=penalty)
    directions = _resolve_directions(roots)

    carrier = None
    if intercept == "none":
        carrier = _find_carrier(centre[:-1], roots.scale[:-1] > 0, directions.collinear_in_units)

    basis = directions.basis
    if intercept == "joint" or carrier is not None:
        # A new first coordinate moves the mean residual and no slope. With a carrier, the model is
        # fitted as if it had an intercept, which is moved into the slopes afterwards.
        offset = np.append(1.0, np.zeros(basis.shape[1]))
        basis = np.column_stack([np.zeros(len(basis)), basis])
    elif intercept == "none":
        offset = centre @ basis  # this undoes the centring
    else:
        offset = np.zeros(basis.shape[1])

    # Whiten once more, this time with the mean residual, and move the origin to least squares.
    triangle = reduce_to_triangle(np.vstack([offset, roots.stacked @ basis]))
    target_size = float(roots.spread[-1] or abs(centre[-1]) or 1.0)
    unit = max(abs(float(triangle[-1, -1])), _PERFECT_SHARE * target_size)
    change = _invert_about_least_squares(triangle, unit)
    basis = basis @ change

    within_root = roots.within @ basis
    shrinkage_root = roots.shrinkage @ basis
    return Whitening(
        centre=centre,
        basis=basis,
        offset=offset @ change,
        unit=unit,
        within=within_root.T @ within_root,
        shrinkage=shrinkage_root.T @ shrinkage_root,
        floor=_PERFECT_SHARE * (target_size / unit) ** 2,
        spread=roots.spread[:-1],
        collinear=directions.collinear,
        is_weak=directions.is_weak,
        carrier=carrier,
        has_intercept=intercept != "none",
    )


def weighted_mean(points: Floats, weights: Floats) -> Floats:
    """Return the mean of the rows of `points`, for weights that sum to 1.

    It is taken relative to the first row, which makes it exact for a constant column.
    """
    mean: Floats = points[0] + weights @ (points - points[0])
    return mean


def is_varying(variance: Floats, mean: Floats) -> Mask:
    """Whether each column varies by more than the rounding of its mean."""
    return variance > np.square(_CONSTANT_SHARE * mean)


def factorise_covariance(covariance: Floats, total_variance: Floats) -> Floats:
    """Return an F with F'F = covariance, in which directions of mere rounding are exactly flat.

    F has the shape (rank, n_columns). `total_variance`, of shape (n_columns,), gives the scale of
    each column's rounding: a variance that is negligible beside it counts as 0. An example is the
    within variance of a feature that is constant in every environment.
    """
    variances = covariance.diagonal()
    varying = np.flatnonzero(variances > 1e-14 * total_variance)
    spread = np.sqrt(variances[varying])
    correlation = covariance[np.ix_(varying, varying)] / np.outer(spread, spread)

    # The rounding in the eigenvalues of a correlation matrix grows with its size.
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    is_kept = eigenvalues > 4e-15 * max(len(eigenvalues), 8)
    correlation_root = (eigenvectors[:, is_kept] * np.sqrt(eigenvalues[is_kept])).T

    covariance_root = np.zeros((len(correlation_root), len(covariance)))
    covariance_root[:, varying] = correlation_root * spread
    return covariance_root


def _build_roots(
    within: Floats,
    means: Floats,
    weights: Floats,
    centre: Floats,
    *,
    ridge: float,
    smoothing: Floats,
) -> _Roots:
    """Write the total as a sum of squares, with exact zeros for the columns that are constant."""
    between_root = reduce_to_triangle((means - centre) * np.sqrt(weights)[:, None])
    variance = np.maximum(within.diagonal(), 0) + np.square(between_root).sum(axis=0)
    varies = is_varying(variance, centre)
    spread = np.where(varies, np.sqrt(variance), 0.0)

    between_root = np.where(varies, between_root, 0.0)
    within_root = factorise_covariance(within, np.where(varies, variance, np.inf))

    shrinkage_root = np.sqrt(ridge) * np.diag(spread)[:-1]
    scale = spread
    if len(smoothing):
        # Smoothing also settles the slopes of columns that do not vary, such as a spline's where
        # there are no rows. So it counts toward the scale, and such a column gets a coordinate.
        smoothing_root = np.column_stack([smoothing, np.zeros(len(smoothing))])
        shrinkage_root = np.vstack([shrinkage_root, smoothing_root])
        scale = np.sqrt(spread**2 + np.square(smoothing_root).sum(axis=0))

    return _Roots(
        within=within_root,
        shrinkage=shrinkage_root,
        stacked=np.vstack([within_root, between_root, shrinkage_root]),
        spread=spread,
        scale=scale,
    )


def _resolve_directions(roots: _Roots) -> _Directions:
    """Divide the directions of the slopes into those that the data resolve and collinear ones."""
    n_columns = len(roots.scale)
    has_scale = roots.scale > 0
    active = np.flatnonzero(has_scale[:-1])
    standardised = roots.stacked[:, active] / roots.scale[active]
    singular_values, vectors = _decompose_triangle(reduce_to_triangle(standardised))

    # One direction in each column, with zeros for the constant features and for the target.
    directions = np.zeros((n_columns, len(active)))
    directions[active] = vectors.T
    in_units = directions / np.where(has_scale, roots.scale, 1)[:, None]

    is_resolved = singular_values > _COLLINEAR_SINGULAR_VALUE
    resolved = in_units[:, is_resolved] / singular_values[is_resolved]
    target = np.eye(n_columns)[-1]
    weak = directions[:-1, is_resolved & (singular_values < WEAK_SINGULAR_VALUE)]
    return _Directions(
        basis=np.column_stack([resolved, target]),
        collinear=directions[:-1, ~is_resolved],
        collinear_in_units=in_units[:-1, ~is_resolved],
        is_weak=np.abs(weak).max(axis=1, initial=0) > _WEAK_LOADING,
    )


def _decompose_triangle(triangle: Floats) -> tuple[Floats, Floats]:
    """Return a square triangle's singular values, and its right singular vectors as rows.

    They serve only to find the weak and collinear directions. A large triangle that provably has
    none gets ones and the identity instead. That saves the SVD, and the last step whitens anyway.
    """
    n_columns = len(triangle)
    # The least singular value is at most the least diagonal entry, and at least 1/|inverse| in the
    # Frobenius norm. So the first test can rule the shortcut out, and the second proves it.
    is_large = n_columns > _MOST_COLUMNS_ALWAYS_SVD
    if is_large and np.abs(triangle.diagonal()).min() > WEAK_SINGULAR_VALUE:
        with np.errstate(all="ignore"):
            inverse_norm = np.linalg.norm(np.linalg.inv(triangle))
        if inverse_norm < 1 / WEAK_SINGULAR_VALUE:
            return np.ones(n_columns), np.eye(n_columns)

    _, singular_values, vectors = np.linalg.svd(triangle)
    return singular_values, vectors


def _invert_about_least_squares(triangle: Floats, unit: float) -> Floats:
    """Return the matrix that takes a whitened point to the triangle's coordinates, over `unit`.

    For the triangle [[R, r], [0, ρ]] that is [[R⁻¹, -R⁻¹r/unit], [0, 1/unit]].
    """
    change = np.eye(len(triangle))
    change[:-1, :-1] = np.linalg.inv(triangle[:-1, :-1])
    change[:-1, -1] = -np.linalg.solve(triangle[:-1, :-1], triangle[:-1, -1])
    change[:, -1] /= unit
    return change


def _find_carrier(centre: Floats, has_scale: Mask, collinear: Floats) -> Floats | None:
    """Return slopes that add 1 to every prediction, or None if there are none.

    They come from a constant column, or from a constant combination such as a full set of dummies.
    After centring neither has a coordinate, but in a model without an intercept it can stand in for
    one. `centre` and `has_scale` have the shape (n_features,). `collinear` has the shape
    (n_features, n_collinear), and is in the features' own units.
    """
    constant_columns = np.flatnonzero(~has_scale & (centre != 0))
    if len(constant_columns):
        first = constant_columns[0]
        carrier = np.zeros(len(centre))
        carrier[first] = 1 / centre[first]
        return carrier

    # A collinear combination has the same value in every row, which is its value at the centre. It
    # serves if that value is clearly more than the rounding in the sum that gives it.
    constants = centre @ collinear
    summand_sizes = float(np.abs(centre) @ np.abs(collinear).max(axis=1, initial=0))
    if np.linalg.norm(constants) > 1e-6 + 1e-9 * summand_sizes:
        combination: Floats = collinear @ constants / (constants @ constants)
        return combination
    return None

"""Changes coordinates so that the solver sees a problem of unit scale and full rank.

The last of the columns z = (x, y) is the target. In the new coordinates the total covariance of the features is the
identity, the origin is the least-squares fit, and its residual variance is 1.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from cvar_anchor_scale.arrays import Floats, Mask
from cvar_anchor_scale.solve.losses import Quadratics, Squares
from cvar_anchor_scale.solve.problem import Lasso

Intercept: TypeAlias = Literal["joint", "centered", "none"]

_RANK = (
    1e-6  # a Gram matrix holds half the digits of its rows, so smaller singular values are rounding
)
WEAK = 3e-5  # below this, coefficients have fewer than about seven good digits
_PERFECT = 1e-12
_LARGE = 200


@dataclass(frozen=True, eq=False)
class Whitening:
    """The residual of a row z is `unit` · ((z - centre)'(basis v) + offset'v)."""

    centre: Floats
    basis: Floats  # (p + 1, n)
    offset: Floats  # (n,)
    unit: float
    within: Floats  # (n, n)
    ridge: Floats  # (n, n)
    floor: float
    spread: Floats  # each feature's standard deviation, and 0 for a constant one
    collinear: (
        Floats  # (p, k): orthonormal directions of the standardised coefficients that move nothing
    )
    weak: Mask  # features in a direction that is resolved, but barely
    carrier: (
        Floats | None
    )  # without an intercept: coefficients that add 1 to every prediction, if there are any
    has_intercept: bool
    outside: Callable[[Floats], float] | None = (
        None  # for slopes: what directions beyond the basis could still gain
    )

    def squares(self, means: Floats) -> Squares:
        """The squared residuals of points z."""
        return Squares((means - self.centre) @ self.basis + self.offset)

    def variances(self, covariances: Floats) -> Quadratics:
        """The residual variances under covariances of z."""
        return Quadratics(covariances).through(self.basis)

    def lasso(self, strength: float) -> Lasso:
        """`strength` times the sum of the standardised coefficients' sizes."""
        return Lasso(strength / self.unit, -self.basis[:-1] * self.spread[:, None], self.collinear)

    def coefficients(self, v: Floats, shrunk: Floats | None = None) -> tuple[Floats, float]:
        """The slopes and intercept in the features' own units. A lasso's `shrunk` settles collinear slopes."""
        direction = self.unit * (self.basis @ v)
        if shrunk is not None:
            direction[:-1] = np.divide(
                -self.unit * shrunk, self.spread, out=direction[:-1], where=self.spread > 0
            )
        intercept = float(self.centre @ direction) - self.unit * float(self.offset @ v)
        if self.has_intercept:
            return 0.0 - direction[:-1], intercept
        return 0.0 - direction[:-1] + (0 if self.carrier is None else intercept * self.carrier), 0.0


def weighted_mean(points: Floats, weights: Floats) -> Floats:
    """The mean, which is exact for a constant column."""
    mean: Floats = points[0] + weights @ (points - points[0])
    return mean


def root(covariance: Floats, total_variance: Floats) -> Floats:
    """F with F'F = covariance, in which directions that hold only rounding are exactly flat."""
    varying = np.flatnonzero(covariance.diagonal() > 1e-14 * total_variance)
    spread = np.sqrt(covariance.diagonal()[varying])
    values, vectors = np.linalg.eigh(
        covariance[np.ix_(varying, varying)] / np.outer(spread, spread)
    )
    kept = values > 4e-15 * max(len(values), 8)
    factor = np.zeros((int(kept.sum()), len(covariance)))
    factor[:, varying] = (vectors[:, kept] * np.sqrt(values[kept])).T * spread
    return factor


def _triangle(matrix: Floats) -> Floats:
    """A square R with R'R = matrix'matrix."""
    blocks = [np.linalg.qr(matrix[i : i + 20_000], mode="r") for i in range(0, len(matrix), 20_000)]
    return np.asarray(
        np.linalg.qr(np.vstack([*blocks, np.zeros((matrix.shape[1],) * 2)]), mode="r")
    )


def _spectrum(triangle: Floats) -> tuple[Floats, Floats]:
    """Singular values and right vectors. A large triangle that is far from singular needs neither, and is left as it
    is.
    """
    if len(triangle) > _LARGE and np.abs(triangle.diagonal()).min() > WEAK:
        with np.errstate(all="ignore"):
            if np.linalg.norm(np.linalg.inv(triangle)) < 1 / WEAK:
                return np.ones(len(triangle)), np.eye(len(triangle))
    return np.linalg.svd(triangle)[1:]


def whiten(
    within: Floats,
    means: Floats,
    weights: Floats,
    *,
    ridge: float,
    intercept: Intercept,
    penalty: Floats,
) -> Whitening:
    """Whiten for the pooled within covariance and the environments' means, with weights that sum to 1.

    `penalty` is F, for a further penalty |Fb|² on the slopes.
    """
    centre, p = weighted_mean(means, weights), len(within) - 1
    between = _triangle((means - centre) * np.sqrt(weights)[:, None])
    variance = np.maximum(within.diagonal(), 0) + np.square(between).sum(axis=0)
    varies = variance > np.square(4e-16 * centre)
    spread = np.where(varies, np.sqrt(variance), 0.0)
    inside = root(within, np.where(varies, variance, np.inf))
    shrinkage = np.sqrt(ridge) * np.diag(spread)[:p]
    between, scale = between * varies, spread
    if len(penalty):  # it also settles the slopes of columns that do not vary
        penalty = np.column_stack([penalty, np.zeros(len(penalty))])
        shrinkage = np.vstack([shrinkage, penalty])
        scale = np.sqrt(spread**2 + np.square(penalty).sum(axis=0))
    stacked, varies = np.vstack([inside, between, shrinkage]), scale > 0
    active = np.flatnonzero(varies[:p])
    singular, vectors = _spectrum(_triangle(stacked[:, active] / scale[active]))
    directions = np.zeros((p + 1, len(active)))
    directions[active] = vectors.T
    resolved = singular > _RANK
    in_units = directions / np.where(varies, scale, 1)[:, None]
    basis = np.column_stack([in_units[:, resolved] / singular[resolved], np.eye(p + 1)[p]])
    collinear, carrier = directions[:p, ~resolved], None
    if intercept == "none":
        carrier = _carrier(centre[:p], varies[:p], in_units[:p, ~resolved])
    offset = centre @ basis if intercept == "none" and carrier is None else np.zeros(basis.shape[1])
    if intercept == "joint" or carrier is not None:
        basis, offset = np.column_stack([np.zeros(p + 1), basis]), np.append(1.0, offset)
    # Whiten once more, now with the mean residual, and move the origin to least squares.
    triangle = _triangle(np.vstack([offset, stacked @ basis]))
    change = np.eye(len(offset))
    change[:-1, :-1] = np.linalg.inv(triangle[:-1, :-1])
    change[:-1, -1] = -np.linalg.solve(triangle[:-1, :-1], triangle[:-1, -1])
    size = float(spread[p] or abs(centre[p]) or 1.0)
    unit = max(abs(float(triangle[-1, -1])), _PERFECT * size)
    change[:, -1] /= unit
    basis, offset = basis @ change, offset @ change
    inside, shrinkage = inside @ basis, shrinkage @ basis
    weak = np.abs(directions[:p, resolved & (singular < WEAK)]).max(axis=1, initial=0) > 1e-3
    floor = _PERFECT * (size / unit) ** 2
    return Whitening(
        *(centre, basis, offset, unit, inside.T @ inside, shrinkage.T @ shrinkage, floor),
        *(spread[:p], collinear, weak, carrier, intercept != "none"),
    )


def _carrier(centre: Floats, varies: Mask, flat: Floats) -> Floats | None:
    """A constant column, or a combination such as a full set of dummies, that can stand in for the intercept."""
    if len(constant := np.flatnonzero(~varies & (centre != 0))):
        return np.where(np.arange(len(centre)) == constant[0], 1 / centre[constant[0]], 0.0)
    level = centre @ flat
    if np.linalg.norm(level) > 1e-6 + 1e-9 * float(
        np.abs(centre) @ np.abs(flat).max(axis=1, initial=0)
    ):
        carrier: Floats = flat @ level / (level @ level)
        return carrier
    return None

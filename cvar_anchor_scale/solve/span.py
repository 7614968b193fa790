"""Whitens a model with many more columns than environments, by one factorisation.

With T the total covariance plus the penalties, the objective is b'Tb plus a function of the environments' mean
residuals. So every optimum is least squares plus a combination of T⁻¹mₑ, and a whole grid is a problem of size E + 1.
One categorical's dummies are orthogonal before centring, so that block of T is eliminated without ever being formed.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack, solve_triangular

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.solve.whitening import (
    WEAK,
    Intercept,
    Whitening,
    root,
    weighted_mean,
    whiten,
)


@dataclass(frozen=True, eq=False)
class Covariance:
    """The within covariance of z, without the square block of one categorical's dummies, which `means` imply."""

    dummies: Ints  # places in z
    others: Ints  # the rest, with the target last
    columns: Floats  # (z, others)
    means: Floats
    weights: Floats

    def times(self, directions: Floats) -> Floats:
        """The covariance times some columns."""
        own, means = directions[self.dummies], self.means[:, self.dummies]
        product = self.columns @ directions[self.others]
        product[self.others] += self.columns[self.dummies].T @ own
        product[self.dummies] += (self.weights @ means)[:, None] * own - (
            means.T * self.weights
        ) @ (means @ own)
        return product


class _Factor:
    """T = LL' over the dummies, a constant that centres them, and the other features, standardised.

    Features that depend on earlier ones are left out, and `flat` has the directions that they open.
    """

    def __init__(
        self,
        dummies: Ints,
        diagonal: Floats,
        others: Ints,
        scale: Floats,
        across: Floats,
        square: Floats,
    ) -> None:
        self._dummies, self._others, self._scale = dummies, others, scale
        self._root = np.sqrt(diagonal)[:, None]
        self._across = across / self._root
        schur = square - self._across.T @ self._across
        factor, pivots, rank, _ = lapack.dpstrf(
            schur.T, tol=max(1e-12, 4e-15 * len(schur)), lower=1, overwrite_a=1
        )
        self._kept, self._lower = pivots[:rank] - 1, np.tril(factor[:rank, :rank])
        flat = np.zeros((len(schur), len(schur) - rank))
        flat[pivots[rank:] - 1] = np.eye(flat.shape[1])
        flat[self._kept] = -self._solved(factor[rank:, :rank].T, "T")
        self.flat = self._slopes(np.zeros((len(dummies), flat.shape[1])), flat)
        self.weak = np.array(
            [others[i - 1] for i in self._kept[self._lower.diagonal() < WEAK] if i], np.int64
        )

    def _solved(self, right: Floats, transposed: str) -> Floats:
        return np.asarray(
            solve_triangular(self._lower, right, transposed, lower=True, check_finite=False)
        )

    def _slopes(self, whitened: Floats, rest: Floats) -> Floats:
        slopes = np.zeros((len(self._scale), rest.shape[1]))
        slopes[self._dummies] = (whitened - self._across @ rest) / self._root
        slopes[self._others] = rest[1:] / self._scale[self._others, None]
        return slopes

    def forward(self, gradients: Floats) -> Floats:
        """L⁻¹ times some columns."""
        first = gradients[self._dummies] / self._root
        rest = np.vstack(
            [
                np.zeros(gradients.shape[1]),
                gradients[self._others] / self._scale[self._others, None],
            ]
        )
        return np.vstack([first, self._solved((rest - self._across.T @ first)[self._kept], "N")])

    def backward(self, whitened: Floats) -> Floats:
        """L'⁻¹ times some columns."""
        rest = np.zeros((len(self._others) + 1, whitened.shape[1]))
        rest[self._kept] = self._solved(whitened[len(self._dummies) :], "T")
        return self._slopes(whitened[: len(self._dummies)], rest)


def whiten_in_span(
    within: Covariance,
    *,
    ridge: float,
    intercept: Intercept,
    penalties: Sequence[tuple[Ints, Floats]],
    with_means: bool,
) -> Whitening:
    """As `whiten`, with an intercept. `penalties` are places and their matrices. Least squares needs no means."""
    weights, p = within.weights, len(within.columns) - 1
    centre = weighted_mean(within.means, weights)
    centred = within.means - centre
    total = within.columns + (centred.T * weights) @ centred[:, within.others]
    variance = centre * (1 - centre)
    variance[within.others] = total[within.others, np.arange(len(within.others))]
    spread = np.where(variance > np.square(4e-16 * centre), np.sqrt(np.abs(variance)), 0.0)[:p]
    squares = (1 + ridge) * spread**2
    for places, matrix in penalties:
        squares[places] += matrix.diagonal()
    scale = np.sqrt(squares)

    def penalised(slopes: Floats) -> Floats:
        product: Floats = ridge * spread[:, None] ** 2 * slopes
        for places, matrix in penalties:
            product[places] += matrix @ slopes[places]
        return product

    dummies = within.dummies[scale[within.dummies] > 0]
    columns = np.flatnonzero(scale[within.others[:-1]])
    others = within.others[columns]
    square = np.zeros((len(others) + 1,) * 2)
    square[1:, 1:] = total[np.ix_(others, columns)]
    for places, matrix in penalties:
        own = np.searchsorted(others, places[scale[places] > 0]) + 1
        is_active = scale[places] > 0
        square[np.ix_(own, own)] += matrix[np.ix_(is_active, is_active)]
    square[1:, 1:] /= np.outer(scale[others], scale[others])
    np.fill_diagonal(square, 1)
    across = np.column_stack([centre[dummies], total[np.ix_(dummies, columns)] / scale[others]])
    factor = _Factor(
        dummies, centre[dummies] + ridge * spread[dummies] ** 2, others, scale, across, square
    )

    target = total[:p, -1:]
    span = np.linalg.qr(
        factor.forward(np.hstack([target, centred[:, :p].T]) if with_means else target)
    )[0]
    # Of all equivalent slopes take the shortest standardised ones, as `whiten` does.
    collinear, slopes = np.linalg.qr(factor.flat * scale[:, None])[0], factor.backward(span)
    slopes -= (
        collinear
        @ (collinear.T @ (slopes * scale[:, None]))
        / np.where(scale > 0, scale, 1)[:, None]
    )
    basis = np.zeros((p + 1, span.shape[1] + 1))
    basis[:p, :-1], basis[p, -1] = slopes, 1
    penalty = root(slopes.T @ penalised(slopes), np.full(span.shape[1], 1e-6))
    small = whiten(
        basis.T @ within.times(basis),
        centred @ basis,
        weights,
        ridge=0,
        intercept=intercept,
        penalty=penalty,
    )

    def outside(own: Floats) -> float:
        direction = np.append(own, -1.0)[:, None]
        gradient = (
            within.times(direction) + centred.T @ (weights[:, None] * (centred @ direction))
        )[:p]
        whitened = factor.forward(gradient + penalised(own[:, None]))
        return float(np.square(whitened - span @ (span.T @ whitened)).sum())

    weak = np.isin(np.arange(p), factor.weak)
    return replace(
        small,
        centre=centre,
        basis=basis @ small.basis,
        spread=spread,
        collinear=collinear,
        weak=weak,
        outside=outside,
    )

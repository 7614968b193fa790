"""The convex quadratics f_e that an adversary reweights.

Points are homogeneous: v = (x, 1), so every quadratic is v'Qv and restricting x to an affine subspace is a product.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Squares:
    """f_e = (a_e'v)², such as squared mean residuals."""

    rows: Floats  # (E, n)

    def values(self, v: Floats) -> Floats:
        """Each f_e(v)."""
        return np.square(self.rows @ v)

    def slopes(self, v: Floats) -> Floats:
        """Each Q_e v, which is half the gradient."""
        return self.rows * (self.rows @ v)[:, None]

    def mixed(self, weights: Floats) -> Floats:
        """The sum of weights_e Q_e."""
        used = weights.nonzero()[0]
        rows, weights = (
            (self.rows, weights) if len(used) == len(weights) else (self.rows[used], weights[used])
        )
        return (rows.T * weights) @ rows

    def take(self, which: Ints) -> Squares:
        """Some of the terms."""
        return Squares(self.rows[which])

    def through(self, basis: Floats) -> Squares:
        """The terms as functions of u, where v = basis u."""
        return Squares(self.rows @ basis)


@dataclass(frozen=True, eq=False)
class Quadratics:
    """f_e = v'Q_e v, such as whole risks or cutting planes."""

    matrices: Floats  # (E, n, n)

    def values(self, v: Floats) -> Floats:
        """Each f_e(v)."""
        return self.slopes(v) @ v

    def slopes(self, v: Floats) -> Floats:
        """Each Q_e v, which is half the gradient."""
        return (self.matrices.reshape(-1, len(v)) @ v).reshape(-1, len(v))

    def mixed(self, weights: Floats) -> Floats:
        """The sum of weights_e Q_e."""
        return (weights @ self.matrices.reshape(len(weights), -1)).reshape(self.matrices.shape[1:])

    def take(self, which: Ints) -> Quadratics:
        """Some of the terms."""
        return Quadratics(self.matrices[which])

    def through(self, basis: Floats) -> Quadratics:
        """The terms as functions of u, where v = basis u."""
        return Quadratics(basis.T @ self.matrices @ basis)


Terms: TypeAlias = Squares | Quadratics

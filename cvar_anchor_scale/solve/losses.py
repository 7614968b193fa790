"""The losses f_e(v) = v'Q_e v: the convex quadratics that an adversary reweights.

There are two kinds, with the same methods. `Squares` stores a vector for each loss, and
`Quadratics` a whole matrix. The active-set method takes only the first kind.

Since a point is v = (x, 1), the matrices Q_e also hold the linear and constant parts, and
restricting x to an affine subspace is a matrix product.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Squares:
    """Losses f_e = (a_e'v)², such as squared mean residuals. Here Q_e = a_e a_e'."""

    rows: Floats  # the a_e: (n_losses, n_coords)

    def evaluate(self, v: Floats) -> Floats:
        """Return every f_e(v), with shape (n_losses,)."""
        return np.square(self.rows @ v)

    def compute_half_gradients(self, v: Floats) -> Floats:
        """Return every Q_e v, with shape (n_losses, n_coords)."""
        return self.rows * (self.rows @ v)[:, None]

    def mix(self, weights: Floats) -> Floats:
        """Return the weighted sum of the Q_e, with shape (n_coords, n_coords)."""
        rows = self.rows
        # Outside a tail the weights are 0, and leaving those rows out saves most of the product.
        weighted = weights.nonzero()[0]
        if len(weighted) < len(weights):
            rows = rows[weighted]
            weights = weights[weighted]
        return (rows.T * weights) @ rows

    def take(self, indices: Ints) -> Squares:
        """Return the losses with these indices."""
        return Squares(self.rows[indices])

    def substitute(self, basis: Floats) -> Squares:
        """Return the losses as functions of ṽ, where v = basis ṽ."""
        return Squares(self.rows @ basis)


@dataclass(frozen=True, eq=False)
class Quadratics:
    """Losses f_e = v'Q_e v of any rank, such as whole risks or cutting planes."""

    matrices: Floats  # the Q_e: (n_losses, n_coords, n_coords)

    def evaluate(self, v: Floats) -> Floats:
        """Return every f_e(v), with shape (n_losses,)."""
        return self.compute_half_gradients(v) @ v

    def compute_half_gradients(self, v: Floats) -> Floats:
        """Return every Q_e v, with shape (n_losses, n_coords)."""
        # Stacking the matrices makes this one product, and not one for each loss.
        stacked = self.matrices.reshape(-1, len(v))
        return (stacked @ v).reshape(-1, len(v))

    def mix(self, weights: Floats) -> Floats:
        """Return the weighted sum of the Q_e, with shape (n_coords, n_coords)."""
        flattened = self.matrices.reshape(len(weights), -1)
        return (weights @ flattened).reshape(self.matrices.shape[1:])

    def take(self, indices: Ints) -> Quadratics:
        """Return the losses with these indices."""
        return Quadratics(self.matrices[indices])

    def substitute(self, basis: Floats) -> Quadratics:
        """Return the losses as functions of ṽ, where v = basis ṽ."""
        return Quadratics(basis.T @ self.matrices @ basis)


Losses: TypeAlias = Squares | Quadratics

"""Factorises the total covariance T of a wide model, without forming the block of its dummies.

`wide` needs T⁻¹ times a few columns. Most of a wide model's features are usually the dummies of one
categorical. With s their shares of the rows, their block of T is diag(s) - ss' plus the ridge. It
is dense only because the dummies are centred.

So leave them uncentred, and add a constant column, whose coefficient does the centring. The other
features stay centred, and are standardised. Their matrix of second moments is

                  dummies  constant  others
    dummies     [    D        s        C    ]       D = diag(s) plus the ridge
    constant    [    s'       1        0    ]       C = the covariances of dummies and others
    others      [    C'       0      T_oo   ]

Eliminating the constant would give T again. So solving with this matrix, with a 0 on the right side
for the constant, solves with T. But here the dummies can be eliminated first, and D is diagonal.
Call the constant and the others the *rest*, and write the matrix and its Cholesky factor as

    [ D        across ]          [ √D   0 ]         W = across / √D
    [ across'  square ]          [ W'   R ]         RR' = square - W'W.

Only R takes a dense factorisation, whose size does not depend on the number of dummies. It is
pivoted, so features that depend on earlier ones come last and are left out.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack, solve_triangular

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.solve.whitening import WEAK_SINGULAR_VALUE


class WideCholesky:
    """The factor in the module's docstring.

    `solve_backward(solve_forward(g))` solves Tb = g. Between the two, vectors are *whitened*: they
    have `n_whitened` entries, one for each dummy and each column of the rest that was kept, and
    b'Tb is their squared length.

    Attributes:
        flat: The directions of the slopes that the features left out open, and in which T has no
            curvature. They are in the features' own units, (n_features, n_collinear).
        weak: The indices of the features that were kept, but barely.
    """

    def __init__(
        self,
        *,
        dummies: Ints,
        others: Ints,
        scale: Floats,
        diagonal: Floats,
        across: Floats,
        square: Floats,
    ) -> None:
        """Factorise the matrix. A feature in neither `dummies` nor `others` gets the slope 0.

        Args:
            dummies: The dummies' indices among the features, (n_dummies,).
            others: The other features' indices, (n_others,).
            scale: What the other features were divided by, at their indices, (n_features,).
            diagonal: The diagonal of D, (n_dummies,).
            across: The block between the dummies and the rest, (n_dummies, 1 + n_others).
            square: The block of the rest, (1 + n_others, 1 + n_others).
        """
        self._dummies = dummies
        self._others = others
        self._scale = scale
        self._root_diagonal = np.sqrt(diagonal)[:, None]
        self._across = across / self._root_diagonal  # W

        schur_complement = square - self._across.T @ self._across
        n_rest = len(schur_complement)
        # A pivot is a squared length, so 1e-12 matches the singular value of 1e-6 at which `whiten`
        # calls a direction collinear. In a large matrix rounding exceeds that. The transpose is the
        # same matrix in Fortran's order, which LAPACK can overwrite without a copy.
        pivoted, pivots, rank, _ = lapack.dpstrf(
            schur_complement.T, tol=max(1e-12, 4e-15 * n_rest), lower=1, overwrite_a=1
        )
        order = pivots - 1  # LAPACK counts from 1
        self._kept = order[:rank]
        self._lower = np.tril(pivoted[:rank, :rank])  # R, for the columns that are kept

        # A column that is left out equals a combination of the kept ones. Its row of the factor,
        # solved with R', gives that combination, and the difference of the two is a flat direction.
        n_collinear = n_rest - rank
        flat_rest = np.zeros((n_rest, n_collinear))
        flat_rest[order[rank:]] = np.eye(n_collinear)
        flat_rest[self._kept] = -self._solve_lower(pivoted[rank:, :rank].T, transposed=True)
        self.flat = self._assemble_slopes(np.zeros((len(dummies), n_collinear)), flat_rest)

        # Column 0 of the rest is the constant, which is no feature.
        weak_rest = self._kept[self._lower.diagonal() < WEAK_SINGULAR_VALUE]
        self.weak = others[weak_rest[weak_rest > 0] - 1]

    def solve_forward(self, gradients: Floats) -> Floats:
        """Solve with the factor: from (n_features, n_columns) to (n_whitened, n_columns)."""
        whitened_dummies = gradients[self._dummies] / self._root_diagonal

        constant = np.zeros(gradients.shape[1])
        standardised = gradients[self._others] / self._scale[self._others, None]
        rest = np.vstack([constant, standardised]) - self._across.T @ whitened_dummies
        whitened_rest = self._solve_lower(rest[self._kept], transposed=False)
        return np.vstack([whitened_dummies, whitened_rest])

    def solve_backward(self, whitened: Floats) -> Floats:
        """Solve with its transpose: from (n_whitened, n_columns) to (n_features, n_columns)."""
        n_dummies = len(self._dummies)
        rest = np.zeros((1 + len(self._others), whitened.shape[1]))
        rest[self._kept] = self._solve_lower(whitened[n_dummies:], transposed=True)
        return self._assemble_slopes(whitened[:n_dummies], rest)

    def _solve_lower(self, right: Floats, *, transposed: bool) -> Floats:
        """Solve with R or with its transpose."""
        return np.asarray(
            solve_triangular(self._lower, right, trans=transposed, lower=True, check_finite=False)
        )

    def _assemble_slopes(self, whitened_dummies: Floats, rest: Floats) -> Floats:
        """Finish a backward solve, given the coefficients of the rest, and drop the constant's."""
        slopes = np.zeros((len(self._scale), rest.shape[1]))
        slopes[self._dummies] = (whitened_dummies - self._across @ rest) / self._root_diagonal
        slopes[self._others] = rest[1:] / self._scale[self._others, None]
        return slopes

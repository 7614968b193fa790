"""The factorisations and triangular solves that the solver's modules share."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from cvar_anchor_scale.arrays import Floats

# Shares of the diagonal that are added to it in turn, until a matrix is positive definite.
_JITTERS = (1e-15, 1e-13, 1e-11)
_MOST_ROWS_WITHOUT_SCIPY = 100
_MOST_QR_ROWS = 20_000


def factorise_with_jitter(matrix: Floats) -> Floats:
    """Return the lower Cholesky factor of a positive semidefinite matrix.

    If the matrix is singular, or rounding has made it slightly indefinite, as little is added to
    its diagonal as makes it positive definite.
    """
    try:
        return np.asarray(np.linalg.cholesky(matrix), np.float64)
    except np.linalg.LinAlgError:
        diagonal = matrix.diagonal()

    # The second summand serves a zero on the diagonal, and the third a matrix of zeros.
    sizes = diagonal + 1e-3 * diagonal.mean() + 1e-200
    for jitter in _JITTERS:
        try:
            return np.asarray(np.linalg.cholesky(matrix + np.diag(jitter * sizes)), np.float64)
        except np.linalg.LinAlgError:
            continue
    raise np.linalg.LinAlgError("the matrix is not positive semidefinite")


def solve_lower(lower: NDArray[np.floating], right: Floats, *, transposed: bool = False) -> Floats:
    """Solve a system with a lower triangular matrix, or with its transpose.

    NumPy has no triangular solver, and factorises the triangle again. That is still the better
    choice for a small fit, which is over in less time than SciPy takes to import.
    """
    if len(lower) > _MOST_ROWS_WITHOUT_SCIPY:
        from scipy.linalg import solve_triangular

        return np.asarray(
            solve_triangular(lower, right, trans=transposed, lower=True, check_finite=False)
        )
    return np.asarray(np.linalg.solve(lower.T if transposed else lower, right))


def solve_semidefinite(matrix: Floats, right: Floats) -> Floats:
    """Solve a system with a positive semidefinite matrix, for a vector or for several columns."""
    lower = factorise_with_jitter(matrix)
    return solve_lower(lower, solve_lower(lower, right), transposed=True)


def minimise_quadratic(matrix: Floats) -> Floats:
    """Return the point v = (x, 1) that minimises v'Mv, for M of shape (n_coords, n_coords).

    With m the top of M's last column, v'Mv = x'M_xx x + 2m'x + constant, so x = -M_xx⁻¹m.
    """
    x = -solve_semidefinite(matrix[:-1, :-1], matrix[:-1, -1])
    return np.append(x, 1.0)


def reduce_to_triangle(matrix: Floats) -> Floats:
    """Return a square upper triangle R with R'R = matrix'matrix, without forming that product.

    A tall matrix is reduced in blocks of rows, whose triangles are then stacked and reduced again.
    """
    n_rows, n_columns = matrix.shape
    triangles = [
        np.linalg.qr(matrix[start : start + _MOST_QR_ROWS], mode="r")
        for start in range(0, n_rows, _MOST_QR_ROWS)
    ]
    # Rows of zeros make the result square even if there are fewer rows than columns.
    padding = np.zeros((n_columns, n_columns))
    return np.asarray(np.linalg.qr(np.vstack([*triangles, padding]), mode="r"))

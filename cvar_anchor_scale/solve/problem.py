"""The one problem that every method reduces to, and its certificate.

    minimise over v = (x, 1):   v'Bv  +  γ max_q Σ q_e f_e(v)  +  λ |Lv + Nn|₁

For any allowed q, and any u with |u| ≤ λ and N'u = 0, the minimum of v'Bv + γ Σ q_e f_e(v) + u'Lv is one linear
solve and a lower bound. The certificate is the distance from the objective at v down to that bound.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.solve.adversaries import Adversary
from cvar_anchor_scale.solve.losses import Terms

PROMISED_GAP = 1e-9
AIMED_GAP = 1e-11
_SMALL = 100


@dataclass(frozen=True, eq=False)
class Lasso:
    """λ|Lv + Nn|₁. The orthonormal columns of N are collinear directions, which move no other term."""

    strength: float
    matrix: Floats
    collinear: Floats


@dataclass(frozen=True, eq=False)
class Problem:
    """Coordinates must be whitened: B + Σ w_e Q_e is about the identity."""

    base: Floats
    terms: Terms
    adversary: Adversary
    gamma: float
    floor: float  # objectives below this count as this, so that a perfect fit has a relative gap
    lasso: Lasso | None = None

    def through(self, basis: Floats) -> Problem:
        """The problem on the affine subspace v = basis (u, 1)."""
        return replace(self, base=basis.T @ self.base @ basis, terms=self.terms.through(basis))


@dataclass(frozen=True, eq=False)
class Solution:
    """A point with the dual weights that certify it."""

    v: Floats
    q: Floats
    objective: float
    slack: float  # objective minus lower bound
    gap: float  # the same, relative
    penalty: float
    threshold: float | None
    ties: Ints | None = None  # the terms exactly at the threshold, where known
    shrunk: Floats | None = None  # Lv + Nn


def cholesky(matrix: Floats) -> Floats:
    """The Cholesky factor, of the matrix with as little added to its diagonal as makes it positive."""
    for added in (0.0, 1e-15, 1e-13, 1e-11):
        try:
            extra = (
                added * (matrix.diagonal() + 1e-3 * matrix.diagonal().mean() + 1e-200)
                if added
                else 0
            )
            return np.asarray(
                np.linalg.cholesky(matrix + np.diag(extra) if added else matrix), np.float64
            )
        except np.linalg.LinAlgError:
            continue
    raise np.linalg.LinAlgError("the matrix is not positive semidefinite")


def solve_lower(factor: Any, right: Floats, *, transposed: bool = False) -> Floats:
    """Solve with a lower triangle. NumPy would factor it again, and small fits are done before SciPy is imported."""
    if len(factor) > _SMALL:
        from scipy.linalg import solve_triangular

        return np.asarray(solve_triangular(factor, right, transposed, True, check_finite=False))
    return np.asarray(np.linalg.solve(factor.T if transposed else factor, right))


def minimiser(matrix: Floats) -> Floats:
    """The v = (x, 1) that minimises v'Mv."""
    factor = cholesky(matrix[:-1, :-1])
    return np.append(
        -solve_lower(factor, solve_lower(factor, matrix[:-1, -1]), transposed=True), 1.0
    )


def certify(
    problem: Problem, v: Floats, q: Floats, u: Floats | None = None, shrunk: Floats | None = None
) -> Solution:
    """Check a point against dual weights. Nothing about how they were found is trusted."""
    adversary, gamma, lasso = problem.adversary, problem.gamma, problem.lasso
    values = problem.terms.values(v)
    penalty, threshold = adversary.worst(values)
    objective = float(v @ problem.base @ v) + gamma * penalty
    pull: Floats | float = 0.0
    lasso_slack = 0.0
    if lasso and u is not None and shrunk is not None:
        u = u - lasso.collinear @ (lasso.collinear.T @ u)
        u = u / max(1.0, float(np.abs(u).max(initial=0)) / lasso.strength)
        size = lasso.strength * float(np.abs(shrunk).sum())
        objective = objective + size
        lasso_slack = size - float(u @ lasso.matrix @ v)
        pull = lasso.matrix[:, :-1].T @ u / 2
    q, scale, slack = adversary.feasible(q), max(abs(objective), problem.floor), np.inf
    # Where q leaves a direction flat, a trace of w makes the bound's system regular at no real cost to it.
    for trace in (0.0, 1e-13, 1e-11, 2e-10):
        weights = q + trace * (adversary.weights - q) if trace else q
        matrix = problem.base + gamma * problem.terms.mixed(weights)
        try:
            descent = solve_lower(np.linalg.cholesky(matrix[:-1, :-1]), matrix[:-1] @ v + pull)
        except np.linalg.LinAlgError:
            continue
        found = gamma * (penalty - float(weights @ values)) + lasso_slack + float(descent @ descent)
        slack = min(slack, max(found, 0.0)) if np.isfinite(found) else slack
        if slack <= AIMED_GAP * scale or (trace and slack > 1e-3 * scale):
            break
    return Solution(v, q, objective, slack, slack / scale, penalty, threshold, shrunk=shrunk)

"""Finds a local optimum of the debiased objective, for `models.whitened_design`.

An environment's squared mean residual is too large, on average, by the sampling variance of that
mean. The debiased loss subtracts an estimate of it: the residual variance over one less than the
number of rows. That estimate, the *noise*, is a convex quadratic v'V_e v. So the loss

    f_e(v) = (a_e'v)² - v'V_e v

is a difference of convex functions, and only local optima can be found.

A convex function lies above its tangent. At the present point v₀, and with t_e = V_e v₀,

    f_e(v)  ≤  (a_e'v)² - 2 t_e'v + t_e'v₀,

with equality at v₀. These bounds are convex, so the solver can minimise the objective that has them
as its losses. That objective lies above the true one and touches it at v₀. Its minimiser is
therefore no worse than v₀, and becomes the next v₀. This is the convex-concave procedure.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.errors import CertificateError
from cvar_anchor_scale.solve.core import solve
from cvar_anchor_scale.solve.losses import Quadratics, Squares
from cvar_anchor_scale.solve.problem import Problem, Solution

_MOST_ROUNDS = 300
# The descent has ended when a round gains no more than this share of the objective.
_SMALLEST_GAIN = 1e-10
# A whitened coordinate this far from least squares means that the objective falls without end.
_LARGEST_COORDINATE = 1e4


def solve_debiased(problem: Problem, noise: Quadratics) -> Solution:
    """Descend from the plug-in fit, which solves `problem`, to a local optimum of the debiased one.

    The problem's losses must be squares, and `noise` holds the V_e. The solution's gap is only that
    of the last convex problem, and proves nothing about the debiased objective.

    Raises:
        CertificateError: If the descent runs away or does not settle.
    """
    squares = problem.losses
    assert isinstance(squares, Squares)
    # This objective can pass through 0, so gaps are relative to at least that of least squares.
    floor = max(problem.floor, 1.0)

    solution = solve(problem)
    previous_objective = np.inf
    for _ in range(_MOST_ROUNDS):
        bounds = _bound_debiased_losses(squares, noise, solution.v)
        solution = solve(replace(problem, losses=bounds, floor=floor))
        if np.abs(solution.v).max() > _LARGEST_COORDINATE:
            break
        gain = previous_objective - solution.objective
        if gain <= _SMALLEST_GAIN * max(abs(solution.objective), 1.0):
            return solution
        previous_objective = solution.objective

    raise CertificateError(
        "The debiased objective has no local optimum near the plug-in fit at "
        f"γ = {problem.gamma:g}: the correction outweighs the variance. "
        "Use a smaller γ or larger environments."
    )


def _bound_debiased_losses(squares: Squares, noise: Quadratics, v: Floats) -> Quadratics:
    """Return the convex upper bounds on the debiased losses that are exact at the point v."""
    tangents = noise.compute_half_gradients(v)
    matrices = squares.rows[:, :, None] * squares.rows[:, None, :]
    # As points end in 1, the last row and column hold the linear part, and the corner the constant.
    matrices[:, -1, :] -= tangents
    matrices[:, :, -1] -= tangents
    matrices[:, -1, -1] += tangents @ v
    return Quadratics(matrices)

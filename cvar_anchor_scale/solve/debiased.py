"""The penalty on μ² - σ²/(n - 1), which is a difference of convex functions and has only local optima."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cvar_anchor_scale.errors import CertificateError
from cvar_anchor_scale.solve.core import solve
from cvar_anchor_scale.solve.losses import Quadratics, Squares
from cvar_anchor_scale.solve.problem import Problem, Solution

_MOST_ROUNDS = 300


def solve_debiased(problem: Problem, noise: Quadratics) -> Solution:
    """Descend from the plug-in fit by replacing each `noise` term with its tangent, until the point stays put."""
    assert isinstance(problem.terms, Squares)
    rows, solution, previous = problem.terms.rows, solve(problem), np.inf
    for _ in range(_MOST_ROUNDS):
        slopes = noise.slopes(solution.v)
        matrices = rows[:, :, None] * rows[:, None, :]
        matrices[:, -1, :] -= slopes
        matrices[:, :, -1] -= slopes
        matrices[:, -1, -1] += slopes @ solution.v
        solution = solve(
            replace(problem, terms=Quadratics(matrices), floor=max(problem.floor, 1.0))
        )
        if np.abs(solution.v).max() > 1e4:
            break
        if previous - solution.objective <= 1e-10 * max(abs(solution.objective), 1.0):
            return solution
        previous = solution.objective
    raise CertificateError(
        f"The debiased objective has no local optimum near the plug-in fit at γ = {problem.gamma:g}: the correction "
        "outweighs the variance. Use a smaller γ or larger environments."
    )

"""Finds a local optimum of v'Bv plus a smooth criterion of the losses, which are whole risks.

Such an objective can have several local optima. So there are three descents, and the best end is
taken: Newton's method from least squares, a quasi-Newton path from there, and Newton's method from
the certified optimum of a CVaR of the risks. None depends on the other settings of a grid.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.errors import CertificateError
from cvar_anchor_scale.solve.adversaries import Tail
from cvar_anchor_scale.solve.core import solve
from cvar_anchor_scale.solve.criteria import Criterion, Expansion
from cvar_anchor_scale.solve.problem import PROMISED_GAP, Problem, Solution

_MOST_STEPS = 500
_MOST_POLISHING_STEPS = 8
_LARGEST_START_ALPHA = 0.2  # A wider tail would start next to least squares again.
_LEAST_CURVATURE = 1e-8
_ROUNDING = 1e-13


class _Point(NamedTuple):
    """The objective at x, with the risks' derivatives there."""

    x: Floats
    value: float
    gradient: Floats
    expansion: Expansion
    jacobian: Floats


def solve_locally(problem: Problem, criterion: Criterion) -> Solution:
    """Return a stationary point. The problem's adversary serves only to find a start.

    The solution's gap is what one more Newton step would gain, and proves nothing about others.

    Raises:
        CertificateError: If no descent settles.
    """
    objective = _Objective(problem, criterion)
    tail = problem.adversary
    assert isinstance(tail, Tail)
    least_squares = np.zeros(len(problem.base) - 1)
    if problem.floor >= min(problem.gamma, 1):
        # Least squares is a perfect fit. Its risks are rounding, and nothing can be gained.
        origin = np.append(least_squares, 1.0)
        return Solution(
            v=origin, q=tail.weights, objective=0.0, slack=0.0, gap=0.0, penalty=0.0, threshold=None
        )

    starts = [least_squares]
    with np.errstate(all="ignore"):
        if len(least_squares):
            start_tail = Tail(tail.weights, min(tail.alpha, _LARGEST_START_ALPHA))
            convex = replace(problem, adversary=start_tail, gamma=1.0, is_rough=True)
            starts += [objective.follow_gradients(least_squares), solve(convex).v[:-1]]
        ends = [objective.descend(start) for start in starts]

    settled = [end for end in ends if end.gap <= PROMISED_GAP]
    if not settled:
        raise CertificateError(
            "No local optimum was found: the descent did not settle. Use a smaller gamma, an alpha "
            "of at most 0.5, or a small ridge."
        )
    return min(settled, key=lambda end: end.objective)


class _Objective:
    """The objective as a function of the free coordinates x, where v = (x, 1)."""

    def __init__(self, problem: Problem, criterion: Criterion) -> None:
        self._problem = problem
        self._criterion = criterion
        self._last: _Point | None = None

    def follow_gradients(self, start: Floats) -> Floats:
        """Return where a quasi-Newton method ends, which can be in another valley than Newton's."""
        from scipy.optimize import minimize  # This takes long to load.

        options = {"maxiter": _MOST_STEPS}
        found = minimize(self._evaluate, start, jac=True, method="L-BFGS-B", options=options)
        return np.asarray(found.x)

    def descend(self, start: Floats) -> Solution:
        """Go down by Newton's method within a trust region, as far as rounding allows."""
        from scipy.optimize import minimize

        x = start
        if len(x):
            options = {"maxiter": _MOST_STEPS, "gtol": 1e-9}
            x = minimize(
                self._evaluate,
                start,
                jac=True,
                hess=self._compute_hessian,
                method="trust-exact",
                options=options,
            ).x

        # The trust region goes by the value, which stops changing before the gradient is zero.
        point = self._expand(x)
        step = self._find_newton_step(point)
        for _ in range(_MOST_POLISHING_STEPS):
            moved = self._expand(point.x + step)
            is_flatter = np.linalg.norm(moved.gradient) < np.linalg.norm(point.gradient)
            if not is_flatter or moved.value > point.value + _ROUNDING * abs(point.value):
                break
            point = moved
            step = self._find_newton_step(point)
        return self._to_solution(point, gain=-float(point.gradient @ step) / 2)

    def _expand(self, x: Floats) -> _Point:
        if self._last is None or not np.array_equal(x, self._last.x):
            base = self._problem.base
            v = np.append(x, 1.0)
            half_gradients = self._problem.losses.compute_half_gradients(v)
            expansion = self._criterion.expand(half_gradients @ v)
            jacobian = 2 * half_gradients[:, :-1]
            self._last = _Point(
                x=x.copy(),
                value=float(v @ base @ v) + expansion.value,
                gradient=2 * base[:-1] @ v + expansion.gradient @ jacobian,
                expansion=expansion,
                jacobian=jacobian,
            )
        return self._last

    def _evaluate(self, x: Floats) -> tuple[float, Floats]:
        point = self._expand(x)
        return point.value, point.gradient

    def _compute_hessian(self, x: Floats) -> Floats:
        point = self._expand(x)
        form = self._problem.base + self._problem.losses.mix(point.expansion.gradient)
        return np.asarray(2 * form[:-1, :-1] + point.expansion.curve(point.jacobian))

    def _find_newton_step(self, point: _Point) -> Floats:
        """Return Newton's step, made to go downhill even where the objective is not convex."""
        curvatures, directions = np.linalg.eigh(self._compute_hessian(point.x))
        curvatures = np.maximum(np.abs(curvatures), _LEAST_CURVATURE)
        return np.asarray(-directions @ (point.gradient @ directions / curvatures))

    def _to_solution(self, point: _Point, gain: float) -> Solution:
        # The weights say whose risk the fit most wants down. It may even want some up.
        pulls = np.maximum(point.expansion.gradient, 0)
        return Solution(
            v=np.append(point.x, 1.0),
            q=pulls / pulls.sum(),
            objective=point.value,
            slack=gain,
            gap=gain / max(abs(point.value), self._problem.floor),
            penalty=point.expansion.penalty,
            threshold=None,
        )

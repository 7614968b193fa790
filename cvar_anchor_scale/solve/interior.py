"""A primal-dual interior-point method on the dual, which solves every problem from a cold start.

The dual variables y = (q, u) lie in a box and satisfy a few equalities. The dual function is concave with a Hessian
of rank n, so a Newton step costs O(En²). Steps are Mehrotra's, safeguarded by a line search on the barrier function.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.solve.adversaries import Ball
from cvar_anchor_scale.solve.problem import AIMED_GAP, Problem, Solution, certify, minimiser

_MOST_STEPS = 200


@dataclass(frozen=True, eq=False)
class _Point:
    """Dual variables, with the primal point that they imply."""

    y: Floats
    room: Floats  # the distances to the lower bounds, to the upper bounds, and to the ball's edge if there is one
    v: Floats
    matrix: Floats
    value: float


class _Dual:
    def __init__(self, problem: Problem) -> None:
        self.problem, adversary, lasso = problem, problem.adversary, problem.lasso
        self.count = len(adversary.weights)
        self.ball = adversary if isinstance(adversary, Ball) else None
        self.linear = lasso.matrix if lasso else np.zeros((0, len(problem.base)))
        collinear = lasso.collinear if lasso else np.zeros((0, 0))
        self.size = self.count + len(self.linear)
        self.equalities = np.zeros((self.size, 1 + collinear.shape[1]))
        self.equalities[: self.count, 0], self.equalities[self.count :, 1:] = -1, collinear
        # The ball is one curved constraint beside many flat ones. More weight keeps the path away from its edge.
        self.share = np.append(np.ones(2 * self.size), ([self.size] if self.ball else []))

    def start(self) -> _Point:
        adversary, lasso = self.problem.adversary, self.problem.lasso
        q = adversary.weights if self.ball else adversary.caps / adversary.caps.sum()
        bound = np.full(len(self.linear), lasso.strength if lasso else 0.0)
        point = self.at(
            np.concatenate([q, 0 * bound]), np.concatenate([q, bound, adversary.caps - q, bound])
        )
        assert point
        return point

    def at(self, y: Floats, box_room: Floats) -> _Point | None:
        problem, q = self.problem, y[: self.count]
        room = (
            np.append(box_room, self.ball.radius - self.ball.divergence(q)[0])
            if self.ball
            else box_room
        )
        if room.min() <= 0:
            return None
        matrix = problem.base + problem.gamma * problem.terms.mixed(q)
        pull = y[self.count :] @ self.linear / 2
        matrix[-1] += pull
        matrix[:, -1] += pull
        v = minimiser(matrix)
        return _Point(y, room, v, matrix, float(v @ matrix @ v))


class _Newton:
    """The linearised optimality conditions at one point."""

    def __init__(self, dual: _Dual, point: _Point, prices: Floats, multipliers: Floats) -> None:
        problem, size = dual.problem, dual.size
        self._dual, self._point, self._prices = dual, point, prices
        slopes = problem.gamma * problem.terms.slopes(point.v)
        self.gradient = (
            np.concatenate([slopes @ point.v, dual.linear @ point.v])
            + dual.equalities @ multipliers
        )
        ratio = prices / point.room
        self._diagonal = ratio[:size] + ratio[size : 2 * size]
        columns = [np.vstack([2 * slopes[:, :-1], dual.linear[:, :-1]]), dual.equalities]
        self._normal = np.zeros(size)
        if dual.ball:
            _, self._normal[: dual.count], curvature = dual.ball.divergence(point.y[: dual.count])
            self._diagonal[: dual.count] += prices[-1] * curvature
            columns.append(self._normal[:, None])
        self._jacobian = np.hstack(columns)
        self._curvature = np.zeros((self._jacobian.shape[1],) * 2)
        self._n = len(point.v) - 1
        self._curvature[: self._n, : self._n] = 2 * point.matrix[:-1, :-1]
        if dual.ball:
            self._curvature[-1, -1] = 1 / ratio[-1]
        self._scaled = self._jacobian / self._diagonal[:, None]
        system = self._curvature + self._jacobian.T @ self._scaled
        unit = 1 / np.sqrt(np.maximum(system.diagonal(), 1e-300))
        self._system = system * np.outer(unit, unit) + 1e-15 * np.eye(len(unit))
        self._unit = unit

    def pressure(self, forces: Floats) -> Floats:
        """The gradient in y of the dual function, plus Σ forces · room."""
        size = self._dual.size
        total = self.gradient + forces[:size] - forces[size : 2 * size]
        return total - forces[-1] * self._normal if self._dual.ball else total

    def step(self, targets: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """The changes in y, room, prices and (x, multipliers) that aim at room · prices = targets."""
        dual, point = self._dual, self._point
        dy = self.pressure(targets / point.room) / self._diagonal
        free = np.zeros(len(self._unit))
        drift = np.zeros(len(free))
        drift[self._n : self._n + dual.equalities.shape[1]] = point.y @ dual.equalities
        drift[self._n] += 1
        for _ in range(
            3
        ):  # the system is ill-conditioned near the end, and refinement wins the digits back
            residual = self._curvature @ free + dy @ self._jacobian + drift
            change = -self._unit * np.linalg.solve(self._system, self._unit * residual)
            free, dy = free + change, dy + self._scaled @ change
        room = np.concatenate([dy, -dy, ([-float(self._normal @ dy)] if dual.ball else [])])
        prices = (targets - self._prices * room) / point.room - self._prices
        return dy, room, prices, free[: self._n + dual.equalities.shape[1]]


def _reach(values: Floats, changes: Floats) -> float:
    """The longest step, up to about 1, that keeps the values positive."""
    return 1 / max(float((-changes / values).max()), 1e-3)


def _advance(
    dual: _Dual, point: _Point, newton: _Newton, dy: Floats, room: Floats, mu: float, tries: int
) -> tuple[_Point, float] | None:
    """A step along dy that raises the barrier function, and its length."""
    slope = float(newton.pressure(mu * dual.share / point.room) @ dy)
    length = min(1.0, 0.995 * _reach(point.room, room))
    noise = 1e-13 * float(np.abs(point.v) @ np.abs(point.matrix) @ np.abs(point.v))
    box = slice(2 * dual.size)
    for _ in range(tries):
        if trial := dual.at(point.y + length * dy, point.room[box] + length * room[box]):
            gain = (
                trial.value - point.value + mu * float(dual.share @ np.log(trial.room / point.room))
            )
            off_edge = not dual.ball or trial.room[-1] > 0.1 * (point.room[-1] + length * room[-1])
            if off_edge and gain >= 1e-2 * length * max(slope, 0) - noise:
                return trial, length
        length /= 2
    return None


def _predicted(
    point: _Point, newton: _Newton, prices: Floats, lowest: float, length: float
) -> tuple[float, Any]:
    """Mehrotra's barrier weight and second-order correction. `length` is that of the step before."""
    mu = float(point.room @ prices) / len(prices)
    _, room, dprices, _ = newton.step(np.zeros(len(prices)))
    reach = min(1.0, _reach(point.room, room), _reach(prices, dprices))
    centring = (
        float((point.room + reach * room) @ (prices + reach * dprices)) / len(prices) / mu
    ) ** 3
    return max(
        mu * min(1.0, max(centring, (1 - length) ** 2, 1e-3)), min(mu, lowest)
    ), reach**2 * room * dprices


def _following(dual: _Dual, point: _Point, newton: _Newton, mu: float, lowest: float) -> float:
    """A barrier weight that falls only once the point is centred. Bolder steps get stuck on a ball's curved edge."""
    decrement = float(
        newton.pressure(mu * dual.share / point.room) @ newton.step(mu * dual.share)[0]
    )
    return max(mu / 5, lowest) if decrement < 0.1 * mu * dual.size else mu


def _checked(dual: _Dual, point: _Point, multipliers: Floats) -> Solution:
    problem, q, u = dual.problem, point.y[: dual.count], point.y[dual.count :]
    if not problem.lasso:
        return certify(problem, point.v, q)
    shrunk = problem.lasso.matrix @ point.v + problem.lasso.collinear @ multipliers[1:]
    return certify(problem, point.v, q, u, shrunk)


def interior_point(problem: Problem) -> Solution:
    """The best certified point that the method reaches. The caller judges its gap."""
    dual = _Dual(problem)
    point, multipliers = dual.start(), np.zeros(dual.equalities.shape[1])
    best = _checked(dual, point, multipliers)
    multipliers[0] = problem.gamma * float(point.y[: dual.count] @ problem.terms.values(point.v))
    total = float(dual.share.sum())
    prices = (
        max(min(best.slack, 10 * abs(best.objective)), 1e-300) / total * dual.share / point.room
    )
    n, mu, length, stalled = len(point.v) - 1, float(point.room @ prices) / total, 1.0, 0
    for _ in range(_MOST_STEPS):
        if best.gap <= AIMED_GAP / 10 or stalled > 10:
            break
        newton = _Newton(dual, point, prices, multipliers)
        scale = max(abs(best.objective), problem.floor)
        if dual.ball:
            attempts = [(_following(dual, point, newton, mu, 1e-15 * scale / total), 0.0, 40)]
        else:
            # The dual is not linear, so the barrier may not fall far below what the point has really achieved.
            lowest = max(1e-3 * best.slack, 1e-15 * scale) / total
            mu, correction = _predicted(point, newton, prices, lowest, length)
            attempts = [(mu, correction, 2), (mu, 0.0, 40)]
        for mu, correction, tries in attempts:
            dy, room, dprices, dfree = newton.step(mu * dual.share - correction)
            if moved := _advance(dual, point, newton, dy, room, mu, tries):
                break
        if not moved:
            break
        predicted = point.v + np.append(dfree[:n], 0)
        point, length = moved
        multipliers = multipliers + length * dfree[n:]
        prices = prices + min(1.0, 0.995 * _reach(prices, dprices)) * dprices
        prices = np.clip(
            prices, 1e-8 * mu * dual.share / point.room, 1e8 * mu * dual.share / point.room
        )
        solution = _checked(dual, point, multipliers)
        if mu * total < 1e-5 * scale and solution.slack > 3 * mu * total:
            # Where the Lagrangian is nearly flat its minimiser is noisy, and Newton's own estimate is better.
            other = _checked(dual, replace(point, v=predicted), multipliers)
            solution = other if other.slack < solution.slack else solution
        stalled = (
            stalled + 1
            if solution.slack > 0.9 * best.slack and mu * total < AIMED_GAP * scale
            else 0
        )
        best = solution if solution.slack < best.slack else best
    return best

"""A primal-dual interior-point method, which solves any problem with a finite γ > 0 from cold.

It works on the dual problem (see `dual`), which is smooth and has simple constraints. Every dual
point implies a primal one, so every step ends with a certificate. `direct` calls it.

For a *barrier weight* β > 0, the *barrier function*

    g(y) + β Σ shares · ln(room)

has its maximum under the equalities where room · prices = β · shares. These maxima form the
*central path*. The slack on it is at most β Σ shares, so the method follows it toward β = 0:

1. Choose the next β. For a tail that is Mehrotra's rule, and for a ball a more careful one.
2. Solve for the Newton step toward that point of the path (see `newton`).
3. Halve the step until it raises the barrier function. Mehrotra's method for linear programs needs
   no such safeguard, but g is not linear, and its Newton model can be poor a whole step away.
4. Certify the new point, and keep the best one so far.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.solve.dual import Dual, DualPoint
from cvar_anchor_scale.solve.newton import NewtonStep, NewtonSystem
from cvar_anchor_scale.solve.problem import AIMED_GAP, Problem, Solution

_MOST_STEPS = 200
_MOST_STALLED_STEPS = 10
# How many lengths the line search tries, for a step with Mehrotra's correction and for a plain one.
_MOST_CORRECTED_TRIES = 2
_MOST_PLAIN_TRIES = 40
# A step goes at most this share of the way to where a room or a price would reach 0.
_BOUNDARY_SHARE = 0.995
# Armijo's rule: a step must gain this share of what its slope promises.
_SUFFICIENT_GAIN = 1e-2
# The barrier does not aim at a smaller gap than this, which is about the precision of a double.
_SMALLEST_GAP = 1e-15


class _Move(NamedTuple):
    """A step that the line search accepted."""

    step: NewtonStep
    length: float  # the share of the step that was taken
    point: DualPoint  # where that led


def solve_by_interior_point(problem: Problem) -> Solution:
    """Return the best certified point that the method reaches. The caller must judge its gap."""
    path = _PathFollower(Dual(problem))
    n_stalled = 0
    for _ in range(_MOST_STEPS):
        best = path.best
        if best.gap <= problem.aimed_gap / 10 or n_stalled > _MOST_STALLED_STEPS:
            break

        solution = path.take_step()
        if solution is None:
            break

        # Once the barrier is too weak to matter, a slack that no longer falls is down to rounding.
        is_barrier_spent = path.central_slack < AIMED_GAP * path.scale
        if is_barrier_spent and solution.slack > 0.9 * best.slack:
            n_stalled += 1
        else:
            n_stalled = 0

        if solution.slack < best.slack:
            path.best = solution
    return path.best


class _PathFollower:
    """The method's state: a dual point with its prices and multipliers, and the barrier weight."""

    def __init__(self, dual: Dual) -> None:
        problem = dual.problem
        self._dual = dual
        self._total_share = float(dual.shares.sum())
        self._point = dual.make_start()
        self._last_length = 1.0

        self._multipliers = np.zeros(dual.n_equalities)
        self.best = dual.certify(self._point.v, self._point.y, self._multipliers)
        # The first multiplier will end as γ times the threshold. The mean loss stands in for now.
        q = self._point.y[: dual.n_losses]
        self._multipliers[0] = problem.gamma * float(q @ problem.losses.evaluate(self._point.v))

        # Start with the prices of the central path for the slack that there is. That slack can be
        # infinite or 0, so it is bounded on both sides.
        slack = min(self.best.slack, 10 * self.scale)
        slack = max(slack, 1e-300)
        self._prices = slack / self._total_share * dual.shares / self._point.room
        self._barrier_weight = float(self._point.room @ self._prices) / self._total_share

    @property
    def scale(self) -> float:
        """The size of the objective, to which gaps are relative."""
        return max(abs(self.best.objective), self._dual.problem.floor)

    @property
    def central_slack(self) -> float:
        """The most slack that the central path has at the present barrier weight."""
        return self._barrier_weight * self._total_share

    def take_step(self) -> Solution | None:
        """Move to the next point and certify it. Returns None if no step raises the barrier."""
        newton = NewtonSystem(self._dual, self._point, self._prices, self._multipliers)
        move = self._move_in_ball(newton) if self._dual.ball else self._move_in_box(newton)
        if move is None:
            return None

        predicted_v = self._point.v + np.append(move.step.x, 0)
        self._point = move.point
        self._last_length = move.length
        self._multipliers = self._multipliers + move.length * move.step.multipliers
        self._update_prices(move.step.prices)
        return self._certify(predicted_v)

    def _move_in_box(self, newton: NewtonSystem) -> _Move | None:
        """Choose the barrier weight and a step by Mehrotra's predictor and corrector."""
        room = self._point.room
        prices = self._prices
        n_inequalities = len(prices)

        # The predictor aims straight at β = 0. The more of room · prices it would remove before it
        # meets a bound, the further β may fall.
        predictor = newton.solve(np.zeros(n_inequalities))
        reach = min(1.0, _find_reach(room, predictor.room), _find_reach(prices, predictor.prices))
        predicted_room = room + reach * predictor.room
        predicted_prices = prices + reach * predictor.prices
        mean_product = float(room @ prices) / n_inequalities
        predicted_product = float(predicted_room @ predicted_prices) / n_inequalities
        centring = (predicted_product / mean_product) ** 3

        # The dual is not linear, so the predictor can promise too much. β falls less after a short
        # step, at most a thousandfold, and never far below what the best point has really achieved.
        reduction = min(1.0, max(centring, (1 - self._last_length) ** 2, 1e-3))
        lowest = max(1e-3 * self.best.slack, _SMALLEST_GAP * self.scale) / self._total_share
        self._barrier_weight = max(mean_product * reduction, min(mean_product, lowest))

        # The corrector allows for the product droom · dprices, which linearising leaves out. Unlike
        # the plain step it need not go uphill, so it gets only a short line search.
        targets = self._barrier_weight * self._dual.shares
        correction = reach**2 * predictor.room * predictor.prices
        move = self._search_line(newton, newton.solve(targets - correction), _MOST_CORRECTED_TRIES)
        if move is None:
            move = self._search_line(newton, newton.solve(targets), _MOST_PLAIN_TRIES)
        return move

    def _move_in_ball(self, newton: NewtonSystem) -> _Move | None:
        """Take a plain step, lowering the barrier weight only if the point is near the path.

        Bolder steps, such as Mehrotra's, get stuck on the ball's curved edge.
        """
        dual = self._dual
        targets = self._barrier_weight * dual.shares
        # Newton's decrement is about twice what the barrier function can still gain at this weight.
        decrement = float(newton.compute_force(targets) @ newton.solve(targets).y)
        if decrement < 0.1 * self._barrier_weight * dual.n_variables:
            lowest = _SMALLEST_GAP * self.scale / self._total_share
            self._barrier_weight = max(self._barrier_weight / 5, lowest)

        step = newton.solve(self._barrier_weight * dual.shares)
        return self._search_line(newton, step, _MOST_PLAIN_TRIES)

    def _search_line(self, newton: NewtonSystem, step: NewtonStep, most_tries: int) -> _Move | None:
        """Halve the step until it raises the barrier function. Returns None if it never does."""
        dual = self._dual
        point = self._point
        box = slice(2 * dual.n_variables)
        slope = float(newton.compute_force(self._barrier_weight * dual.shares) @ step.y)
        # Near the end a true gain is smaller than the rounding in g, so that much loss is forgiven.
        sizes = np.abs(point.v)
        rounding = 1e-13 * float(sizes @ np.abs(point.matrix) @ sizes)

        length = min(1.0, _BOUNDARY_SHARE * _find_reach(point.room, step.room))
        for _ in range(most_tries):
            box_room = point.room[box] + length * step.room[box]
            trial = dual.evaluate(point.y + length * step.y, box_room)
            if trial and not self._is_too_near_edge(trial, step, length):
                log_gain = float(dual.shares @ np.log(trial.room / point.room))
                gain = trial.value - point.value + self._barrier_weight * log_gain
                if gain >= _SUFFICIENT_GAIN * length * max(slope, 0) - rounding:
                    return _Move(step=step, length=length, point=trial)
            length /= 2
        return None

    def _is_too_near_edge(self, trial: DualPoint, step: NewtonStep, length: float) -> bool:
        """Whether a ball's curvature leaves at most a tenth of the room that the step expected."""
        if not self._dual.ball:
            return False
        expected_room = self._point.room[-1] + length * step.room[-1]
        return not trial.room[-1] > 0.1 * expected_room

    def _update_prices(self, changes: Floats) -> None:
        """Move the prices by a step length of their own, after the point has moved."""
        length = min(1.0, _BOUNDARY_SHARE * _find_reach(self._prices, changes))
        prices = self._prices + length * changes

        # Keep each price within a factor of 10⁸ of its value on the path. The Newton system then
        # cannot stray arbitrarily far from the barrier function's own Hessian.
        shares = self._dual.shares
        room = self._point.room
        lowest = 1e-8 * self._barrier_weight * shares / room
        highest = 1e8 * self._barrier_weight * shares / room
        self._prices = np.clip(prices, lowest, highest)

    def _certify(self, predicted_v: Floats) -> Solution:
        """Certify the Lagrangian's minimiser or, if that is better, the Newton step's estimate.

        Where the Lagrangian is nearly flat, its minimiser is noisy. The sign of that is a slack
        well above the central path's, late in the run.
        """
        point = self._point
        solution = self._dual.certify(point.v, point.y, self._multipliers)
        is_late = self.central_slack < 1e-5 * self.scale
        if is_late and solution.slack > 3 * self._barrier_weight * self._total_share:
            predicted = self._dual.certify(predicted_v, point.y, self._multipliers)
            if predicted.slack < solution.slack:
                return predicted
        return solution


def _find_reach(values: Floats, changes: Floats) -> float:
    """Return the step length at which the first positive value reaches 0, but at most 1,000."""
    fastest_fall = float((-changes / values).max())
    return 1 / max(fastest_fall, 1e-3)

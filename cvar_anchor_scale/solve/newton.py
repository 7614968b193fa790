"""The Newton system of the interior-point method. `dual` defines y, A and the rooms.

The dual function's derivatives
-------------------------------
g(y) is the minimum of a Lagrangian that is linear in y. So its gradient is the Lagrangian's own at
the minimiser v, which is (γ f(v), Lv). Let J be the derivative of that vector in x. It has the row
2γ (Q_e v)_x for each loss, and then the rows of L without their last entry. The minimiser keeps the
Lagrangian's gradient in x at 0, so when y changes it moves by the dx with

    2 M_xx dx + J'dy = 0,   where M = B + γ Σ q_e Q_e.                                      (1)

The gradient of g then changes by J dx. Its Hessian -J (2 M_xx)⁻¹ J' has a row for every loss, but a
rank of at most n_free. It is never formed: dx is kept as an unknown instead.

The optimality conditions
-------------------------
Give each equality a *multiplier* m, and each inequality a positive *price* π. Let D be the ball's
divergence, and ignore all that has to do with it if there is no ball. A step aims at

    ∇g + Am + π_lower - π_upper - π_ball ∇D = 0
    A'y + (1, 0, …, 0) = 0
    room · π = targets                            entry by entry.

With targets of 0 these are the KKT conditions of the dual. The first multiplier is then γ times the
threshold: the price of q_e's cap or of its lower bound is how far γ f_e is above or below it.

Elimination
-----------
First the prices. Linearising the third condition gives

    π + dπ = (targets - π · droom) / room,   where droom = (dy, -dy, -∇D'dy).               (2)

Put that into the first condition, linearised too, and write k = -(π_ball / room_ball) ∇D'dy:

    Δ dy = force + J dx + A dm + k ∇D.                                                      (3)

Here *force* is the first condition's left side with targets/room in the place of π, and

    Δ = π_lower / room_lower + π_upper / room_upper + π_ball ∇²D

is diagonal. Now collect the few unknowns s = (dx, dm, k) and their columns G = [J, A, ∇D]. Equation
(1), the equalities and the definition of k are together

    Hs + G'dy + drift = 0,   where H = diag(2 M_xx, 0, room_ball / π_ball),                 (4)

and *drift* holds the amounts by which y misses the equalities. Equation (3) says that
dy = Δ⁻¹(force + Gs), so dy can be eliminated as well:

    (H + G'Δ⁻¹G) s = -(G'Δ⁻¹ force + drift).                                                (5)

This system has about n_coords rows, however many losses there are. Forming it costs
O(n_losses n_coords²), which is the cost of a step.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.solve.dual import Dual, DualPoint

# One solve, and two refinements.
_N_SOLVES = 3
# Added to the unit diagonal of (5), so that a flat direction does not make it singular.
_JITTER = 1e-15


class NewtonStep(NamedTuple):
    """The change that a whole step makes to each quantity."""

    y: Floats  # (n_variables,)
    room: Floats  # (n_inequalities,)
    prices: Floats  # (n_inequalities,)
    x: Floats  # (n_free,)
    multipliers: Floats  # (n_equalities,)


class NewtonSystem:
    """The linearised optimality conditions at one point, which serve for any targets."""

    def __init__(self, dual: Dual, point: DualPoint, prices: Floats, multipliers: Floats) -> None:
        self._dual = dual
        self._point = point
        self._prices = prices
        problem = dual.problem
        n_variables = dual.n_variables
        n_free = len(point.v) - 1

        # ∇g + Am
        half_gradients = problem.gamma * problem.losses.compute_half_gradients(point.v)
        dual_gradient = np.concatenate([half_gradients @ point.v, dual.lasso_matrix @ point.v])
        self._gradient = dual_gradient + dual.equalities @ multipliers

        # Δ and G
        stiffness = prices / point.room
        self._diagonal = stiffness[:n_variables] + stiffness[n_variables : 2 * n_variables]
        jacobian = np.vstack([2 * half_gradients[:, :-1], dual.lasso_matrix[:, :-1]])
        blocks = [jacobian, dual.equalities]
        self._ball_normal = np.zeros(n_variables)  # ∇D
        if dual.ball:
            divergence = dual.ball.expand_divergence(point.y[: dual.n_losses])
            self._ball_normal[: dual.n_losses] = divergence.gradient
            self._diagonal[: dual.n_losses] += prices[-1] * divergence.curvature
            blocks.append(self._ball_normal[:, None])
        self._columns = np.hstack(blocks)

        # H
        n_unknowns = self._columns.shape[1]
        self._curvature = np.zeros((n_unknowns, n_unknowns))
        self._curvature[:n_free, :n_free] = 2 * point.matrix[:-1, :-1]
        if dual.ball:
            self._curvature[-1, -1] = 1 / stiffness[-1]

        # The matrix of (5). Near the end the entries of Δ differ by many orders of magnitude, so it
        # is scaled to a unit diagonal.
        self._columns_over_diagonal = self._columns / self._diagonal[:, None]
        system = self._curvature + self._columns.T @ self._columns_over_diagonal
        self._scales = 1 / np.sqrt(np.maximum(system.diagonal(), 1e-300))
        self._system = system * np.outer(self._scales, self._scales) + _JITTER * np.eye(n_unknowns)

    def compute_force(self, targets: Floats) -> Floats:
        """Return the gradient in y of g + m'A'y + Σ targets · ln(room), with shape (n_variables,).

        That is the *force* of (3). `targets` has the shape (n_inequalities,).
        """
        n_variables = self._dual.n_variables
        pushes = targets / self._point.room
        force: Floats = (
            self._gradient + pushes[:n_variables] - pushes[n_variables : 2 * n_variables]
        )
        if self._dual.ball:
            force = force - pushes[-1] * self._ball_normal
        return force

    def solve(self, targets: Floats) -> NewtonStep:
        """Return the step that aims at room · prices = targets, of shape (n_inequalities,)."""
        dual = self._dual
        point = self._point
        n_free = len(point.v) - 1
        equality_rows = slice(n_free, n_free + dual.n_equalities)

        drift = np.zeros(len(self._scales))
        drift[equality_rows] = point.y @ dual.equalities
        drift[n_free] += 1

        # Start from s = 0, keep (3) true, and remove the residual of (4). The first round is just
        # (5). Near the end that system is ill-conditioned, and the others win the digits back.
        unknowns = np.zeros(len(self._scales))
        dy = self.compute_force(targets) / self._diagonal
        for _ in range(_N_SOLVES):
            residual = self._curvature @ unknowns + dy @ self._columns + drift
            change = -self._scales * np.linalg.solve(self._system, self._scales * residual)
            unknowns = unknowns + change
            dy = dy + self._columns_over_diagonal @ change

        # Equation (2)
        dball_room = [-float(self._ball_normal @ dy)] if dual.ball else []
        droom = np.concatenate([dy, -dy, dball_room])
        dprices = (targets - self._prices * droom) / point.room - self._prices
        return NewtonStep(
            y=dy,
            room=droom,
            prices=dprices,
            x=unknowns[:n_free],
            multipliers=unknowns[equality_rows],
        )

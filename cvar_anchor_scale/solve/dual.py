"""The dual problem, in the form that the interior-point method works on.

`certificate` derives the dual function g(q, u), the minimum of the Lagrangian over v. With the dual
variables stacked as y = (q, u), the dual problem is

    maximise g(y)   subject to   0 ≤ q ≤ caps,   -λ ≤ u ≤ λ        the *box*
                                 1 - Σq = 0,     N'u = 0           the *equalities*
                                 divergence(q) ≤ radius            only for a ball.

Without a lasso u is empty. The equalities are written A'y + (1, 0, …, 0) = 0.

The *room* of an inequality is its distance from being violated. Rooms are always listed in the same
order: the lower bounds on y, the upper bounds, and last the ball's edge if there is one. That makes
`n_inequalities` = 2 `n_variables` of them, or one more, where `n_variables` is the length of y.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.solve.adversaries import Ball
from cvar_anchor_scale.solve.certificate import certify
from cvar_anchor_scale.solve.linear_algebra import minimise_quadratic
from cvar_anchor_scale.solve.problem import Problem, Solution


@dataclass(frozen=True, eq=False)
class DualPoint:
    """Dual variables strictly inside their inequalities, with the primal point that they imply."""

    y: Floats  # (n_variables,)
    room: Floats  # (n_inequalities,)
    matrix: Floats  # the Lagrangian at y is v'(matrix)v: (n_coords, n_coords)
    v: Floats  # the Lagrangian's minimiser
    value: float  # its minimum, g(y)


class Dual:
    """The dual of one problem."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        adversary = problem.adversary
        self.ball = adversary if isinstance(adversary, Ball) else None

        # No lasso is treated as a lasso on no features.
        lasso = problem.lasso
        self.lasso_matrix = lasso.matrix if lasso else np.zeros((0, len(problem.base)))
        collinear = lasso.collinear if lasso else np.zeros((0, 0))

        self.n_losses = len(adversary.weights)
        self.n_variables = self.n_losses + len(self.lasso_matrix)
        self.n_equalities = 1 + collinear.shape[1]

        self.equalities = np.zeros((self.n_variables, self.n_equalities))  # A
        self.equalities[: self.n_losses, 0] = -1
        self.equalities[self.n_losses :, 1:] = collinear

        # How much each inequality counts in the barrier. The ball is one curved constraint beside
        # many flat ones, and counting it more keeps the path away from its edge.
        self.shares = np.ones(2 * self.n_variables)
        if self.ball:
            self.shares = np.append(self.shares, self.n_variables)

    def make_start(self) -> DualPoint:
        """Return a point that meets the equalities and is strictly inside the inequalities."""
        adversary = self.problem.adversary
        lasso = self.problem.lasso
        # The centre of a ball, or the same share of every cap.
        q = adversary.weights if self.ball else adversary.caps / adversary.caps.sum()
        u = np.zeros(len(self.lasso_matrix))
        u_room = np.full(len(u), lasso.strength if lasso else 0.0)

        box_room = np.concatenate([q, u_room, adversary.caps - q, u_room])
        point = self.evaluate(np.concatenate([q, u]), box_room)
        assert point
        return point

    def evaluate(self, y: Floats, box_room: Floats) -> DualPoint | None:
        """Minimise the Lagrangian at y. Returns None unless y is strictly inside the inequalities.

        The caller updates `box_room`, of shape (2 n_variables,), along with y. Computing it here as
        cap - q would lose its digits just when q comes close to the cap.
        """
        problem = self.problem
        q = y[: self.n_losses]
        u = y[self.n_losses :]

        room = box_room
        if self.ball:
            room = np.append(box_room, self.ball.radius - self.ball.expand_divergence(q).value)
        if room.min() <= 0:
            return None

        # As v ends in 1, half of u'L in the last row and half in the last column add u'Lv.
        matrix = problem.base + problem.gamma * problem.losses.mix(q)
        half_linear = u @ self.lasso_matrix / 2
        matrix[-1] += half_linear
        matrix[:, -1] += half_linear

        v = minimise_quadratic(matrix)
        return DualPoint(y=y, room=room, matrix=matrix, v=v, value=float(v @ matrix @ v))

    def certify(self, v: Floats, y: Floats, multipliers: Floats) -> Solution:
        """Certify the point v with the dual variables y.

        `multipliers` belong to the equalities. Those of N'u = 0 are the primal problem's c.
        """
        lasso = self.problem.lasso
        q = y[: self.n_losses]
        if not lasso:
            return certify(self.problem, v, q)
        shrunk = lasso.matrix @ v + lasso.collinear @ multipliers[1:]
        return certify(self.problem, v, q, u=y[self.n_losses :], shrunk=shrunk)

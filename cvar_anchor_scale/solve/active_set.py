"""An active-set method for the CVaR of squares. From a good start it is exact in a few pivots.

`direct` calls it, usually with the solution of the neighbouring fit in a grid.

Divisions
---------
Write r_e = a_e'v for the *residuals*, whose squares are the losses, and τ² for the threshold. By
Rockafellar and Uryasev the CVaR is the minimum over τ of τ² + Σ cap_e max(r_e² - τ², 0), so x and τ
can be minimised together. A *division* says of each loss whether it is above the threshold, tied
with it, or below. Within one division the maxima disappear, and the objective over γ is

    v'Mv + ρτ²,   where M = B/γ + Σ_above cap_e a_e a_e'   and   ρ = 1 - Σ_above cap_e.

ρ is the weight that is left for the ties. Each tie adds the constraint |r_e| = τ. That is linear
once the residual's sign is fixed, which is why the unknown is τ and not the threshold itself.

The KKT system
--------------
Let S have the row sign(r_e) a_e' for each tie, and let ν be the multipliers of Sv = τ. The
Lagrangian (v'Mv + ρτ²)/2 + ν'(Sv - τ) is stationary at (x + dx, τ + dτ) if

    [ M_xx    0    S_x' ] [ dx ]     [ -(Mv)_x ]
    [  0      ρ    -1'  ] [ dτ ]  =  [  -ρτ    ]
    [ S_x    -1     0   ] [ ν  ]     [ τ - Sv  ]

where 1 is a column of ones, and S_x is S without its last column. At the new point, put q_e = ν_e/τ
for the ties, cap_e for the losses above, and 0 for those below. The second row then says Σq = 1,
and the first that the point minimises v'Bv + γ Σ q_e f_e. If also 0 ≤ q_e ≤ cap_e for every tie, q
is a worst choice for the point. So the certificate's slack is 0, and the point is optimal.

Pivots
------
Each pivot solves that system and changes the side of one loss. If a loss would cross the threshold
on the way to the new point, the step ends there and that loss becomes a tie. If the whole step is
taken but a tie's weight is out of bounds, that tie is released: downward if its weight is negative,
and upward if it exceeds the cap.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.solve.adversaries import Tail
from cvar_anchor_scale.solve.certificate import certify
from cvar_anchor_scale.solve.losses import Squares
from cvar_anchor_scale.solve.problem import Problem, Solution

# The sides of the threshold. As factors, they make a loss's distance from it positive.
_ABOVE = 1.0
_TIED = 0.0
_BELOW = -1.0

# A residual may cross τ by this share of τ without stopping a step.
_CROSSING_TOLERANCE = 1e-11
# A tie's weight may be this far outside its bounds at the optimum.
_WEIGHT_TOLERANCE = 1e-13
_DAMPING = 1e-14


def solve_by_active_set(
    problem: Problem, tail: Tail, start: Solution, most_pivots: int
) -> Solution | None:
    """Solve a problem without a lasso, whose losses are squares and whose adversary is `tail`.

    Returns None if that takes more than `most_pivots`, or if a division is degenerate: its system
    is singular, or τ reaches 0, where the residuals' signs mean nothing.
    """
    division = _Division(problem, tail, start)
    n_free = division.n_free
    for _ in range(most_pivots):
        weight_left = 1 - float(division.held.sum())
        try:
            step = division.solve_kkt_system(weight_left)
        except np.linalg.LinAlgError:
            return None

        blocker = division.advance(dx=step[:n_free], dtau=float(step[n_free]))
        if not division.tau > 0:  # also if it is NaN
            return None
        if blocker is not None:
            division.add_tie(blocker)
            continue

        tie_weights = step[n_free + 1 :] / division.tau
        if not division.release_worst_tie(tie_weights, weight_left):
            q = division.held
            q[division.ties] = tie_weights
            solution = certify(problem, division.v, q)
            return replace(solution, ties=np.array(division.ties, np.int64))
    return None


class _Division:
    """The method's state: a point, a value of τ, and the side on which each loss is."""

    def __init__(self, problem: Problem, tail: Tail, start: Solution) -> None:
        assert isinstance(problem.losses, Squares)
        self._squares = problem.losses
        self._caps = tail.caps
        self._base = problem.base / problem.gamma

        self.v = start.v.copy()
        self.n_free = len(self.v) - 1
        self._residuals = self._squares.rows @ self.v

        # `held` has the cap of each loss above the threshold, and 0 for the others.
        self.held, self.ties = _divide_at_start(tail, self._residuals, start)
        self.tau = abs(float(self._residuals[self.ties[0]]))
        self._sides = np.where(self.held > 0, _ABOVE, _BELOW)
        self._sides[self.ties] = _TIED
        self._matrix = self._base + self._squares.mix(self.held)  # M

        # A direction that neither the base nor a loss in the tail holds yet would make the system
        # singular. Damping acts on the step and not on the point, so it does not move the optimum.
        curvatures = self._matrix.diagonal()[: self.n_free]
        self._damping = _DAMPING * np.diag(np.minimum(curvatures + 1e-2, 1.0))

    def solve_kkt_system(self, weight_left: float) -> Floats:
        """Return (dx, dτ, ν) as one vector of length n_free + 1 + n_ties. `weight_left` is ρ."""
        n_free = self.n_free
        first_tie = n_free + 1
        n_unknowns = first_tie + len(self.ties)
        signs = np.copysign(1, self._residuals[self.ties])
        signed_rows = self._squares.rows[self.ties] * signs[:, None]  # S

        system = np.zeros((n_unknowns, n_unknowns))
        system[:n_free, :n_free] = self._matrix[:n_free, :n_free] + self._damping
        system[n_free, n_free] = weight_left
        system[first_tie:, :n_free] = signed_rows[:, :n_free]
        system[first_tie:, n_free] = -1
        system[:first_tie, first_tie:] = system[first_tie:, :first_tie].T

        right_side = np.concatenate(
            [
                -self._matrix[:n_free] @ self.v,
                [-weight_left * self.tau],
                self.tau - signed_rows @ self.v,
            ]
        )
        return np.linalg.solve(system, right_side)

    def advance(self, dx: Floats, dtau: float) -> int | None:
        """Move along the step, but only until a loss meets the threshold.

        Returns the index of that loss, or None if the whole step was taken.
        """
        rows = self._squares.rows
        residuals = self._residuals
        sides = self._sides
        changes = rows[:, : self.n_free] @ dx

        # A residual above τ in size meets it before it can change its sign. One below may pass
        # through 0, and is stopped on the side where it would end up.
        signs = np.copysign(1, np.where(sides > 0, residuals, residuals + changes))
        # A margin is the distance from τ. It is negative on the wrong side, and 0 for a tie.
        margins_before = sides * (signs * residuals - self.tau)
        margins_after = margins_before + sides * (signs * changes - dtau)
        crossing = (margins_after < -_CROSSING_TOLERANCE * self.tau).nonzero()[0]

        length = 1.0
        blocker = None
        if len(crossing):
            # Margins are linear along the step, so each reaches 0 at this share of it.
            distances = np.maximum(margins_before[crossing], 0)
            lengths = distances / (distances - margins_after[crossing])
            first = int(lengths.argmin())
            length = float(lengths[first])
            blocker = int(crossing[first])

        self.v[: self.n_free] += length * dx
        self.tau += length * dtau
        self._residuals = rows @ self.v
        return blocker

    def add_tie(self, loss: int) -> None:
        """Tie the loss with this index to the threshold."""
        self.ties.append(loss)
        self._set_side(loss, _TIED, weight=0.0)

    def release_worst_tie(self, tie_weights: Floats, weight_left: float) -> bool:
        """Release the tie whose weight is furthest out of bounds, and return whether there was one.

        `tie_weights` has the shape (n_ties,), and sums to `weight_left`.
        """
        if not self.ties:
            return False

        # A tie whose cap would use up all the weight that is left may not go above, for ρ must stay
        # positive. If it exceeds its cap, then another tie's weight is negative, and that one goes.
        caps = self._caps[self.ties]
        over_cap = np.where(caps < weight_left, tie_weights - caps, -1)
        violations = np.maximum(-tie_weights, over_cap)
        worst = int(violations.argmax())
        if violations[worst] <= _WEIGHT_TOLERANCE:
            return False

        loss = self.ties.pop(worst)
        if tie_weights[worst] < 0:
            self._set_side(loss, _BELOW, weight=0.0)
        else:
            self._set_side(loss, _ABOVE, weight=float(caps[worst]))
        return True

    def _set_side(self, loss: int, side: float, weight: float) -> None:
        """Put a loss on a side. M changes only if it joins or leaves the losses above."""
        self._sides[loss] = side
        if weight != self.held[loss]:
            self.held[loss] = weight
            self._matrix = self._base + self._squares.mix(self.held)


def _divide_at_start(tail: Tail, residuals: Floats, start: Solution) -> tuple[Floats, list[int]]:
    """Return the cap of each loss above the threshold (0 for the others), and the ties' indices.

    The start's own division is best, as each of its ties would take a pivot to find again. It
    serves if its ties can carry the weight that is left under these caps, which another α may
    prevent. Otherwise the residuals are ranked, and the edge of their tail is the only tie.
    """
    caps = tail.caps
    if start.ties is not None and len(start.ties) and len(start.q) == len(caps):
        held = np.where(start.q > 0, caps, 0.0)
        held[start.ties] = 0
        weight_above = held.sum()
        if weight_above < 1 <= weight_above + caps[start.ties].sum() + 1e-12:
            return held, start.ties.tolist()

    above, edge = tail.split(np.abs(residuals))
    held = np.zeros(len(caps))
    held[above] = caps[above]
    return held, [edge]

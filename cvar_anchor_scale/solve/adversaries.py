"""The sets from which the adversary picks its weights q, and the worst case over each.

`Tail` gives the CVaR, and `Ball` a χ² or KL neighbourhood of w. The certificate relies on two
things from either: the worst case is never understated, and `make_feasible` returns weights that
give a valid lower bound. `models` also uses `Tail` alone, for tail risks and tail weights.

The arrays `values`, `weights` and `q` all have the shape (n_losses,).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints

# As Σq = 1, a cap above 1 never binds. This one stands for all such caps, to keep the numbers tame.
_LOOSE_CAP = 2.0
# With more losses than this, only the largest are sorted: twice the share α, and some spare ones.
_MOST_FULLY_SORTED = 4096
_N_SPARE_SORTED = 256
# The spacing of the coarse grid on which a ball's dual is first searched, in the logarithm.
_GRID_SPACING = 2.0


@dataclass(frozen=True, eq=False)
class Tail:
    """The adversary of the CVaR: Σq = 1 and 0 ≤ q ≤ w/α. With α = 0 it gives the largest loss.

    Its best move is greedy. It fills the caps w/α from the largest loss down, until the weight is
    spent. The loss at which that happens is the *edge*, and its value is the threshold.

    For example, four equal weights and α = 0.4 give caps of 0.625. For the losses (1, 9, 4, 0) the
    worst q is (0, 0.625, 0.375, 0), the threshold is 4, and the CVaR is 7.125.
    """

    weights: Floats  # w: positive, and summing to 1
    alpha: float

    @cached_property
    def caps(self) -> Floats:
        """The upper bounds w/α on q, but no more than 2."""
        if not self.alpha:
            return np.full(len(self.weights), _LOOSE_CAP)
        return np.minimum(self.weights, _LOOSE_CAP * self.alpha) / self.alpha

    @property
    def is_mean(self) -> bool:
        """Whether q = w is the only choice, so that the penalty is a plain mean."""
        return self.alpha > 1 - 1e-13 or len(self.weights) == 1

    def split(self, values: Floats) -> tuple[Ints, int]:
        """Return the indices of the losses above the edge, largest first, and that of the edge.

        The former take their whole cap, and the edge takes the weight that is left.
        """
        order = self._sort_largest(values)
        filled = self.caps[order].cumsum()
        # Caps that sum to 1 but for rounding complete the tail.
        n_above = int(filled.searchsorted(1 - 1e-14))
        n_above = min(n_above, len(order) - 1)
        return order[:n_above], int(order[n_above])

    def _sort_largest(self, values: Floats) -> Ints:
        """Return indices from the largest loss down, at least as far as the tail reaches."""
        n_losses = len(values)
        if n_losses > _MOST_FULLY_SORTED:
            n_largest = min(n_losses, int(2 * self.alpha * n_losses) + _N_SPARE_SORTED)
            largest = np.argpartition(-values, n_largest - 1)[:n_largest]
            if self.caps[largest].sum() > 1 + 1e-9:
                return largest[np.argsort(-values[largest])]
        return (-values).argsort()

    def find_worst_case(self, values: Floats) -> tuple[float, float]:
        """Return the CVaR of the losses, and the threshold at which their tail begins."""
        if self.is_mean:
            return float(self.weights @ values), float(values.min())

        # Rockafellar and Uryasev's form: the threshold t, plus Σ cap_e max(f_e - t, 0).
        above, edge = self.split(values)
        threshold = float(values[edge])
        excess = float(self.caps[above] @ (values[above] - threshold))
        return threshold + excess, threshold

    def find_worst_weights(self, values: Floats) -> Floats:
        """Return an allowed q that attains the CVaR of the losses."""
        if self.is_mean:
            return self.weights

        above, edge = self.split(values)
        q = np.zeros(len(values))
        q[above] = self.caps[above]
        q[edge] = min(1 - q.sum(), self.caps[edge])
        return q

    def make_feasible(self, q: Floats) -> Floats:
        """Return q without the rounding errors that would let it overstate a lower bound.

        A sum below 1 is left alone. It understates the bound unless a loss is negative, which the
        certificate allows for.
        """
        q = np.minimum(np.maximum(q, 0), self.caps)
        return q / max(float(q.sum()), 1.0)


class Divergence(NamedTuple):
    """A ball's divergence at one q, with its derivatives in q."""

    value: float
    gradient: Floats
    curvature: Floats  # the diagonal of the Hessian, which has no other entries


@dataclass(frozen=True, eq=False)
class Ball:
    """The adversary whose q sums to 1 and has a divergence from w of at most `radius`.

    The χ² divergence is Σ (q - w)²/w, and the KL divergence is Σ q ln(q/w).
    """

    weights: Floats  # w: positive, and summing to 1
    radius: float
    kind: Literal["chi2", "kl"]

    @cached_property
    def caps(self) -> Floats:
        """Upper bounds on q that never bind. They let the interior point treat a ball as a tail."""
        return np.full(len(self.weights), _LOOSE_CAP)

    @property
    def is_mean(self) -> bool:
        """Whether q = w is the only choice, so that the penalty is a plain mean."""
        return self.radius == 0 or len(self.weights) == 1

    def expand_divergence(self, q: Floats) -> Divergence:
        """Return the divergence of a positive q from w, with its first two derivatives."""
        excess = (q - self.weights) / self.weights
        if self.kind == "chi2":
            value = float(self.weights @ excess**2)
            return Divergence(value=value, gradient=2 * excess, curvature=2 / self.weights)

        # ln(q/w). log1p keeps the digits where q is near w, and log where q is near 0. np.where
        # evaluates both, so the argument of log1p is kept away from -1.
        logs_near_w = np.log1p(np.maximum(excess, -0.5))
        logs = np.where(excess > -0.5, logs_near_w, np.log(q / self.weights))
        # Subtracting Σ(q - w), which is 0 but for rounding, cancels the first-order error of q.
        value = float(q @ logs - self.weights @ excess)
        return Divergence(value=value, gradient=logs, curvature=1 / q)

    def find_worst_case(self, values: Floats) -> tuple[float, None]:
        """Return the largest Σ q_e f_e over the ball, and None for the threshold that it lacks.

        The maximum equals the minimum of a dual in one variable. Every value of that variable gives
        an upper bound, so an inexact search can overstate the penalty but never understate it.
        """
        from scipy.optimize import minimize_scalar

        largest = float(values.max())
        if self.is_mean or largest == values.min():
            return float(self.weights @ values), None

        # Write the losses as f = largest - spread · depth, with depths between 0 and 1.
        spread = largest - float(values.min())
        depths = (largest - values) / spread
        bound = partial(self._bound_chi2 if self.kind == "chi2" else self._bound_kl, depths)

        # All scales that are far too small give about the largest loss. A search would be lost on
        # that plateau, so a coarse grid brackets the minimum first.
        grid = np.arange(-36.0, 20.0, _GRID_SPACING)
        nearest = grid[np.argmin([bound(log_scale) for log_scale in grid])]
        search = minimize_scalar(
            bound,
            bounds=(nearest - _GRID_SPACING, nearest + _GRID_SPACING),
            method="bounded",
            options={"xatol": 1e-9},
        )
        # The largest loss is an upper bound too.
        return largest + spread * min(float(search.fun), 0.0), None

    def _bound_chi2(self, depths: Floats, log_scale: float) -> float:
        """Return an upper bound on -Σ q_e depth_e over the χ² ball."""
        # In the ball Σ q²/w = 1 + χ² ≤ 1 + radius. So for any s > 0, by Cauchy and Schwarz,
        #     -Σ q depth  ≤  -s + Σ q (s - depth)₊  ≤  -s + √((1 + radius) Σ w (s - depth)₊²).
        scale = np.exp(log_scale)
        heights = np.maximum(1 - depths / scale, 0)
        second_moment = self.weights @ heights**2
        return float(scale * (np.sqrt((1 + self.radius) * second_moment) - 1))

    def _bound_kl(self, depths: Floats, log_scale: float) -> float:
        """Return an upper bound on -Σ q_e depth_e over the KL ball."""
        # For any s > 0, by Donsker and Varadhan's inequality,
        #     -Σ q depth  ≤  s (radius + ln Σ w exp(-depth/s)).
        scale = np.exp(log_scale)
        exponents = -depths / scale
        # For a large s the sum is near 1, and only its distance from 1 keeps the digits.
        mass_minus_one = float(self.weights @ np.expm1(exponents))
        if mass_minus_one > -0.5:
            log_mass = np.log1p(mass_minus_one)
        else:
            log_mass = np.log(self.weights @ np.exp(exponents))
        return float(scale * (self.radius + log_mass))

    def make_feasible(self, q: Floats) -> Floats:
        """Return q, positive and normalised, and pulled toward w if rounding left it outside."""
        q = np.maximum(q, 1e-300) / float(q.sum())
        divergence = self.expand_divergence(q).value
        if divergence <= self.radius:
            return q
        # The divergence is convex and 0 at w, so it shrinks at least as fast as the distance.
        return self.weights + (q - self.weights) * (self.radius / divergence)


Adversary: TypeAlias = Tail | Ball

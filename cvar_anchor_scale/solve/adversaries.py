"""The sets of weights q that the adversary chooses from, and the worst case over each."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Tail:
    """CVaR: Σq = 1 and 0 ≤ q ≤ w/α. α = 0 gives the maximum."""

    weights: Floats  # positive, and summing to 1
    alpha: float

    @cached_property
    def caps(self) -> Floats:
        """The upper bounds on q. One above 1 never binds, so it is cut to 2 to keep the numbers tame."""
        return (
            np.minimum(self.weights, 2 * self.alpha) / self.alpha
            if self.alpha
            else np.full(len(self.weights), 2.0)
        )

    @property
    def is_mean(self) -> bool:
        """Whether q = w is the only choice."""
        return self.alpha > 1 - 1e-13 or len(self.weights) == 1

    def split(self, values: Floats) -> tuple[Ints, int]:
        """The terms that take their whole cap, and the one at the threshold that takes the rest."""
        order = None
        if len(values) > 4096:  # sort only the top, if that holds enough weight
            count = min(len(values), int(2 * self.alpha * len(values)) + 256)
            top = np.argpartition(-values, count - 1)[:count]
            order = top[np.argsort(-values[top])] if self.caps[top].sum() > 1 + 1e-9 else None
        order = (-values).argsort() if order is None else order
        whole = min(int(self.caps[order].cumsum().searchsorted(1 - 1e-14)), len(order) - 1)
        return order[:whole], int(order[whole])

    def worst(self, values: Floats) -> tuple[float, float]:
        """The CVaR, and the threshold at which the tail begins."""
        if self.is_mean:
            return float(self.weights @ values), float(values.min())
        above, edge = self.split(values)
        threshold = float(values[edge])
        return threshold + float(self.caps[above] @ (values[above] - threshold)), threshold

    def worst_weights(self, values: Floats) -> Floats:
        """A q that attains the CVaR."""
        if self.is_mean:
            return self.weights
        above, edge = self.split(values)
        q = np.zeros(len(values))
        q[above] = self.caps[above]
        q[edge] = min(1 - q.sum(), self.caps[edge])
        return q

    def feasible(self, q: Floats) -> Floats:
        """q without rounding that would let it overstate a lower bound."""
        q = np.minimum(np.maximum(q, 0), self.caps)
        return q / max(float(q.sum()), 1.0)


@dataclass(frozen=True, eq=False)
class Ball:
    """Σq = 1 and a divergence from w of at most `radius`: χ² is Σ(q - w)²/w and KL is Σ q ln(q/w)."""

    weights: Floats
    radius: float
    kind: Literal["chi2", "kl"]

    @cached_property
    def caps(self) -> Floats:
        """Bounds that never bind."""
        return np.full(len(self.weights), 2.0)

    @property
    def is_mean(self) -> bool:
        """Whether q = w is the only choice."""
        return self.radius == 0 or len(self.weights) == 1

    def divergence(self, q: Floats) -> tuple[float, Floats, Floats]:
        """The divergence of a positive q, its gradient and the diagonal of its Hessian."""
        excess = (q - self.weights) / self.weights
        if self.kind == "chi2":
            return float(self.weights @ excess**2), 2 * excess, 2 / self.weights
        logs = np.where(excess > -0.5, np.log1p(np.maximum(excess, -0.5)), np.log(q / self.weights))
        return float(q @ logs - self.weights @ excess), logs, 1 / q

    def worst(self, values: Floats) -> tuple[float, None]:
        """The largest q'values, from the ball's one-dimensional dual. Any dual point gives an upper bound."""
        from scipy.optimize import minimize_scalar

        top = float(values.max())
        if self.is_mean or top == values.min():
            return float(self.weights @ values), None
        spread = top - float(values.min())
        below = (top - values) / spread

        def bound(log_scale: float) -> float:
            scale = np.exp(log_scale)
            if self.kind == "chi2":
                kept = np.maximum(1 - below / scale, 0)
                return float(scale * (np.sqrt((1 + self.radius) * (self.weights @ kept**2)) - 1))
            lost = float(self.weights @ np.expm1(-below / scale))
            mass = np.log1p(lost) if lost > -0.5 else np.log(self.weights @ np.exp(-below / scale))
            return float(scale * (self.radius + mass))

        # Scales far too small all give about the maximum, so the search is bracketed on a coarse grid first.
        grid = np.arange(-36.0, 20.0, 2.0)
        near = grid[np.argmin([bound(point) for point in grid])]
        best = minimize_scalar(
            bound, bounds=(near - 2, near + 2), method="bounded", options={"xatol": 1e-9}
        )
        return top + spread * min(float(best.fun), 0.0), None

    def feasible(self, q: Floats) -> Floats:
        """q, pulled toward w if rounding left it outside."""
        q = np.maximum(q, 1e-300) / float(q.sum())
        divergence = self.divergence(q)[0]
        return (
            q
            if divergence <= self.radius
            else self.weights + (q - self.weights) * (self.radius / divergence)
        )


Adversary: TypeAlias = Tail | Ball

"""The one problem that every method reduces to, and the record of its solution.

    minimise over v = (x, 1):   v'Bv  +  γ max_q Σ q_e f_e(v)  +  λ |Lv + Nc|₁

The package's docstring defines the letters. The methods differ only in what they fill in:

    Method              Base B                       Losses f_e                Adversary
    CVaR anchor         within variance + shrinkage  squared mean residuals    `Tail`
    χ² or KL anchor     within variance + shrinkage  squared mean residuals    `Ball`
    Group CVaR or DRO   shrinkage                    the environments' risks   `Tail`

Shrinkage stands for the ridge and the smoothing. A maximum of convex functions is convex, so the
problem is convex. It is not smooth: the CVaR has a kink wherever two losses tie at the threshold,
and the optimum usually lies on such a kink.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.solve.adversaries import Adversary
from cvar_anchor_scale.solve.losses import Losses

# A fit whose relative gap is larger than this is an error.
PROMISED_GAP = 1e-9
# The algorithms aim lower, which leaves room for what callers add to the gap afterwards.
AIMED_GAP = 1e-11
_ROUGH_GAP = 1e-4  # for fits that only steer a search, and that no user gets


@dataclass(frozen=True, eq=False)
class Lasso:
    """The part λ|Lv + Nc|₁ of the objective.

    Lv holds the standardised slopes at the point v. Whitening has removed the directions in which
    features are collinear, because moving along them changes neither the base nor a loss. It does
    change the sum of the slopes' sizes. So those directions return here as the columns of N, and
    the objective is also minimised over their multiples c. The slopes Lv + Nc are called *shrunk*.
    """

    strength: float  # λ
    matrix: Floats  # L: (n_features, n_coords)
    collinear: Floats  # N: (n_features, n_collinear), with orthonormal columns


@dataclass(frozen=True, eq=False)
class Problem:
    """One objective to minimise.

    Its coordinates must be whitened, so that B + Σ w_e Q_e is about the identity. The algorithms'
    tolerances assume that scale.
    """

    base: Floats  # B: (n_coords, n_coords)
    losses: Losses
    adversary: Adversary
    gamma: float
    # A gap is relative to the objective. A smaller objective than this counts as this much, so that
    # a perfect fit has a gap too.
    floor: float
    lasso: Lasso | None = None
    is_rough: bool = False  # whether a near solution will do, as in a search among settings
    least_loss: float = 0.0  # No loss is below this at any point. It is 0 or less.

    @property
    def aimed_gap(self) -> float:
        """The gap at which the search for a solution may stop."""
        return _ROUGH_GAP if self.is_rough else AIMED_GAP

    def substitute(self, basis: Floats) -> Problem:
        """Return the problem in the coordinates ṽ, where v = basis ṽ.

        `basis` has the shape (n_coords, n_new_coords). Its last column is the new origin, and the
        others are directions, which end in 0. With fewer columns than rows it restricts the problem
        to an affine subspace. The lasso is not transformed, so the problem must have none.
        """
        return replace(self, base=basis.T @ self.base @ basis, losses=self.losses.substitute(basis))


@dataclass(frozen=True, eq=False)
class Solution:
    """A point, with the adversary's weights that certify it."""

    v: Floats  # (n_coords,)
    q: Floats  # (n_losses,)
    objective: float
    slack: float  # the objective minus a lower bound on the optimum
    gap: float  # the slack relative to the objective
    penalty: float  # max_q Σ q_e f_e(v), without γ
    threshold: float | None  # a ball has none
    ties: Ints | None = None  # the indices of the losses exactly at the threshold, where known
    shrunk: Floats | None = None  # with a lasso, Lv + Nc: (n_features,)

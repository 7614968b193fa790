"""The methods: one entry for each objective, which says all that the package needs to know of it.

A new method that is a worst case of the risks less a reference, or a smooth function of the risks,
needs only its entry here and that function in `solve`. docs/variants.md states the objectives.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.solve.criteria import Criterion, MeanAndVariance, SmoothedQuantile
from cvar_anchor_scale.solve.references import (
    EnvironmentMoments,
    compute_constant_risks,
    compute_least_risks,
)

_GAMMA = {"gamma": "γ says how large a shift the fit prepares for"}
_ALPHA = {"alpha": "α is the share of the rows, from the worst groups, that it guards"}
_RADIUS = {"radius": "the radius says how far it may reweight the groups"}


@dataclass(frozen=True, kw_only=True)
class Method:
    """One objective.

    Attributes:
        parameters: Its parameters, each with its meaning in words. The penalties ridge, l1_ratio
            and smooth belong to no one method.
        aim: What it keeps down, in words that complete "It minimises ...".
        loss: What it judges an environment by: its squared mean residual, that less its sampling
            noise, or its whole risk.
        fixed_alpha: The α that it is reported with, if that is not one of its parameters.
        plain_gamma: The γ at which it is least squares, given α = 1 and a radius of 0.
        divergence: The measure of its radius, if the worst case is over a ball and not a tail.
        reference: Computes what is subtracted from each environment's risk.
        fits_each_environment: Whether that reference is a fit of the environment's own.
        criterion: Builds, from the environments' weights, γ and α, the smooth function of the risks
            that takes the place of a worst case.
        takes_whole_tail: Whether α may be 1.
    """

    parameters: Mapping[str, str]
    aim: str
    loss: Literal["shift", "debiased shift", "risk"]
    fixed_alpha: float = 1.0
    plain_gamma: float = 1.0
    divergence: Literal["chi2", "kl"] | None = None
    reference: Callable[[EnvironmentMoments], Floats] | None = None
    fits_each_environment: bool = False
    criterion: Callable[[Floats, float, float], Criterion] | None = None
    takes_whole_tail: bool = True

    @property
    def needs_each_covariance(self) -> bool:
        """Whether it needs each environment's covariance, and not only their average."""
        return self.loss != "shift"

    @property
    def is_convex(self) -> bool:
        """Whether its optimum can be certified. Otherwise a fit is a local optimum."""
        return self.criterion is None and self.loss != "debiased shift"


_SHIFT_AIM = "the errors within groups, plus γ times those of whole groups"

METHODS = {
    "cvar-anchor": Method(
        parameters=_GAMMA | _ALPHA, aim=f"{_SHIFT_AIM} in the tail", loss="shift"
    ),
    "group-cvar": Method(parameters=_ALPHA, aim="the error in the worst groups", loss="risk"),
    "group-dro": Method(
        parameters={}, aim="the error in the single worst group", loss="risk", fixed_alpha=0.0
    ),
    "chi2-anchor": Method(
        parameters=_GAMMA | _RADIUS,
        aim=f"{_SHIFT_AIM} under their worst reweighting",
        loss="shift",
        divergence="chi2",
    ),
    "kl-anchor": Method(
        parameters=_GAMMA | _RADIUS,
        aim=f"{_SHIFT_AIM} under their worst reweighting",
        loss="shift",
        divergence="kl",
    ),
    "debiased-anchor": Method(
        parameters=_GAMMA | _ALPHA,
        aim=f"{_SHIFT_AIM} in the tail, less what chance adds to those",
        loss="debiased shift",
    ),
    "maximin": Method(
        parameters=_ALPHA,
        aim="the error less that of a constant, in the groups where that is worst",
        loss="risk",
        reference=compute_constant_risks,
    ),
    "minimax-regret": Method(
        parameters=_ALPHA,
        aim="the error less that of a group's own best model, in the groups where that is worst",
        loss="risk",
        reference=compute_least_risks,
        fits_each_environment=True,
    ),
    "v-rex": Method(
        parameters={"gamma": "γ says how much it counts that the groups' errors differ"},
        aim="the mean error, plus γ times its variance between groups",
        loss="risk",
        plain_gamma=0.0,
        criterion=lambda weights, gamma, _alpha: MeanAndVariance(weights, gamma),
    ),
    "quantile-risk": Method(
        parameters={"alpha": "α is the share of the rows whose groups may have a larger error"},
        aim="the error that only the worst groups pass",
        loss="risk",
        criterion=lambda weights, _gamma, alpha: SmoothedQuantile(weights, alpha),
        takes_whole_tail=False,
    ),
}

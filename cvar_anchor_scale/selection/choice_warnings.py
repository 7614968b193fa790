"""Warnings that a choice rests on too narrow a grid, or on too few environments."""

from __future__ import annotations

import math
from collections.abc import Sequence

from cvar_anchor_scale.errors import warn
from cvar_anchor_scale.models.refitting import FEW_ENVIRONMENTS
from cvar_anchor_scale.models.setting import Setting
from cvar_anchor_scale.selection.caution import LEAST_UNITS
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.spec.wording import name_environments

# No grid can go beyond these values, so a choice of one is no reason to widen it.
_NATURAL_LIMITS = {
    "gamma": (0, math.inf),
    "alpha": (1,),
    "ridge": (0,),
    "smooth": (0,),
    "radius": (0,),
}


def warn_of_edges(chosen: Setting, settings: Sequence[Setting]) -> None:
    """Warn if a parameter of the chosen setting is the smallest or largest of several tried."""
    edges = []
    for name, limits in _NATURAL_LIMITS.items():
        tried = {getattr(setting, name) for setting in settings}
        value = getattr(chosen, name)
        if len(tried) == 1 or value in limits:
            continue
        if value == min(tried):
            edges.append(f"{name} = {value:g} is the smallest tried")
        elif value == max(tried):
            edges.append(f"{name} = {value:g} is the largest tried")

    if edges:
        listed = " and ".join(edges)
        warn(
            f"The chosen setting is at the edge of the grid: {listed}. "
            "A value beyond that may do better, so try a wider grid."
        )


def warn_of_few_environments(spec: Spec, n_environments: int, *, cautious: bool) -> None:
    """Warn if resampling so few environments understates the noise."""
    # One environment gives no interval at all, which the verdict says.
    if not 1 < n_environments < FEW_ENVIRONMENTS:
        return

    message = (
        f"The settings were compared on only {name_environments(spec, n_environments)}. With "
        f"fewer than {FEW_ENVIRONMENTS}, a gain over least squares looks more certain than it is."
    )
    if cautious and n_environments < LEAST_UNITS:
        message += f" Fewer than {LEAST_UNITS} cannot show a gain at all, so least squares is kept."
    message += " A finer `environment` gives more groups."
    warn(message)

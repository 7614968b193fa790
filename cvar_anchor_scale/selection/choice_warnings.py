"""Warnings that a choice rests on too narrow a grid, or on too few environments."""

from __future__ import annotations

import math
from collections.abc import Sequence

from cvar_anchor_scale.errors import warn
from cvar_anchor_scale.models.refitting import FEW_ENVIRONMENTS
from cvar_anchor_scale.models.setting import Setting
from cvar_anchor_scale.selection.caution import LEAST_UNITS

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
        warn(f"The choice lies on the edge of the grid: {listed}. A wider grid may do better.")


def warn_of_few_environments(n_environments: int, *, cautious: bool) -> None:
    """Warn if resampling so few environments understates the noise."""
    # One environment gives no interval at all, which the verdict says.
    if not 1 < n_environments < FEW_ENVIRONMENTS:
        return

    message = (
        f"With {n_environments} environments to validate on, "
        "the interval for the gain in tail risk is too narrow."
    )
    if cautious and n_environments < LEAST_UNITS:
        message += " So few cannot show a gain, and least squares is kept."
    warn(message)

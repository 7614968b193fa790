"""`Setting`: one choice of method, γ, α, ridge and smooth, which says what a fit minimises.

`Model` and `Evaluation` inherit from `Setting`, so whatever is added to the class becomes public.
That is why the questions about a setting are functions here, and not methods.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, fields
from typing import TypeVar

from cvar_anchor_scale.models.methods import METHODS
from cvar_anchor_scale.solve.whitening import Intercept

T = TypeVar("T")

INTERCEPTS = ("joint", "centered", "none")

SYMBOLS = {"gamma": "γ", "alpha": "α", "radius": "radius"}


@dataclass(frozen=True)
class Setting:
    """What a fit minimises. The docstring of `Model` describes each field.

    A parameter that the method lacks has a fixed value: γ = 1, α = 1 and no radius. The exception
    is group DRO, whose α = 0 makes the tail the single worst environment.
    """

    method: str
    gamma: float
    alpha: float
    ridge: float
    l1_ratio: float
    radius: float | None
    intercept_mode: Intercept
    smooth: float = field(default=0.0, kw_only=True)

    @property
    def label(self) -> str:
        """The setting in a few words, such as "CVaR anchor γ=2 α=0.1 ridge=0.01"."""
        parameters = [
            f"{SYMBOLS[name]}={getattr(self, name):g}" for name in METHODS[self.method].parameters
        ]
        if self.method != "cvar-anchor":
            words = [self.method, *parameters]
        elif self.alpha < 1:
            words = ["CVaR anchor", *parameters]
        elif self.gamma == 1 and not self.ridge:
            words = ["least squares"]
        else:
            words = ["anchor", *parameters]

        for name in ("ridge", "l1_ratio", "smooth"):
            value = getattr(self, name)
            if value:
                words.append(f"{name}={value:g}")
        return " ".join(words)


_FIELD_NAMES = tuple(setting_field.name for setting_field in fields(Setting))


def least_squares_setting(intercept_mode: Intercept, smooth: float = 0.0) -> Setting:
    """Return the setting that every model is compared with: γ = 1 and α = 1, without a ridge."""
    return Setting(
        method="cvar-anchor",
        gamma=1.0,
        alpha=1.0,
        ridge=0.0,
        l1_ratio=0.0,
        radius=None,
        intercept_mode=intercept_mode,
        smooth=smooth,
    )


def is_least_squares(setting: Setting) -> bool:
    """Whether a setting gives no protection against shifts, whatever penalties it has."""
    return setting.method == "cvar-anchor" and setting.gamma == 1 and setting.alpha == 1


def has_tail(setting: Setting) -> bool:
    """Whether the penalty weighs the worst environments more, and so is more than a mean."""
    return setting.alpha < 1 or bool(setting.radius)


def needs_each_covariance(setting: Setting) -> bool:
    """Whether a fit needs each environment's covariance, and not only their average."""
    return METHODS[setting.method].needs_each_covariance


def can_stream(setting: Setting) -> bool:
    """Whether a setting can be fitted by passes over anchor rows that statistics do not keep."""
    is_limit = setting.gamma in (0, math.inf)
    return setting.method == "cvar-anchor" and not setting.l1_ratio and not is_limit


def as_setting(holder: Setting) -> Setting:
    """Return just the setting of a model or an evaluation, so that the two can be compared."""
    return Setting(**{name: getattr(holder, name) for name in _FIELD_NAMES})


def encode_setting(holder: Setting) -> dict[str, object]:
    """Return the setting of a model or an evaluation as JSON documents hold it."""
    return {name: encode_infinity(getattr(holder, name)) for name in _FIELD_NAMES}


def encode_infinity(value: T) -> T | str:
    """Return "inf" for infinity, which strict JSON cannot hold, and any other value as it is."""
    return "inf" if value == math.inf else value

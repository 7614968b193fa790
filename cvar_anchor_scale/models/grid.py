"""The settings of one fit, and grids of them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields
from typing import Any, TypeAlias

from cvar_anchor_scale.errors import SpecError, check_choice, warn
from cvar_anchor_scale.solve.whitening import Intercept

Values: TypeAlias = float | str | Iterable[float | str]

METHODS = {
    "cvar-anchor": ("gamma", "alpha"),
    "group-cvar": ("alpha",),
    "group-dro": (),
    "chi2-anchor": ("gamma", "radius"),
    "kl-anchor": ("gamma", "radius"),
    "debiased-anchor": ("gamma", "alpha"),
}
INTERCEPTS = ("joint", "centered", "none")
MOST_SETTINGS = 100_000

_RANGES: dict[str, tuple[str, Callable[[float], bool]]] = {
    "gamma": ("a number from 0 to inf", lambda value: value >= 0),
    "alpha": ("a number above 0 and at most 1", lambda value: 0 < value <= 1),
    "tail": ("a number above 0 and at most 1", lambda value: 0 < value <= 1),
    "level": ("a number between 0 and 1", lambda value: 0 < value < 1),
    "l1_ratio": ("a number from 0 to 1", lambda value: 0 <= value <= 1),
}
_NOT_NEGATIVE: tuple[str, Callable[[float], bool]] = (
    "a finite number that is not negative",
    lambda value: 0 <= value < math.inf,
)


@dataclass(frozen=True)
class Setting:
    """What was minimised."""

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
        """The setting in a few words."""
        symbols = {"gamma": "γ", "alpha": "α", "radius": "radius"}
        parts = [f"{symbols[name]}={getattr(self, name):g}" for name in METHODS[self.method]]
        penalties = [
            f"{name}={value:g}"
            for name in ("ridge", "l1_ratio", "smooth")
            if (value := getattr(self, name))
        ]
        parts += penalties
        if self.method != "cvar-anchor":
            return " ".join([self.method, *parts])
        if self.alpha < 1:
            return " ".join(["CVaR anchor", *parts])
        return " ".join(
            ["least squares", *penalties]
            if self.gamma == 1 and not self.ridge
            else ["anchor", *parts]
        )


def is_least_squares(setting: Setting) -> bool:
    """Whether it gives no protection against shifts, whatever penalties it has."""
    return (setting.method, setting.gamma, setting.alpha) == ("cvar-anchor", 1, 1)


def has_tail(setting: Setting) -> bool:
    """Whether the penalty is more than a mean."""
    return setting.alpha < 1 or bool(setting.radius)


def can_stream(setting: Setting) -> bool:
    """Whether it can be fitted by passes over anchor rows that the statistics do not keep."""
    return (
        setting.method == "cvar-anchor"
        and not setting.l1_ratio
        and setting.gamma not in (0, math.inf)
    )


def setting_of(holder: Setting) -> Setting:
    """Just the setting of a model or an evaluation."""
    return Setting(**{own.name: getattr(holder, own.name) for own in fields(Setting)})


def setting_dict(holder: Setting) -> dict[str, Any]:
    """A setting as JSON holds it."""
    return {name: json_number(value) for name, value in vars(setting_of(holder)).items()}


def least_squares(intercept: Intercept, smooth: float = 0.0) -> Setting:
    """The setting that every model is compared with."""
    return Setting("cvar-anchor", 1.0, 1.0, 0.0, 0.0, None, intercept, smooth=smooth)


def json_number(value: Any) -> Any:
    """A value as strict JSON allows it."""
    return "inf" if value == math.inf else value


def number(name: str, value: Any) -> float:
    """One value of a parameter, checked."""
    expected, is_valid = _RANGES.get(name, _NOT_NEGATIVE)
    try:
        if not isinstance(value, bool) and is_valid(float(value)):
            return float(value) + 0.0
    except (TypeError, ValueError, OverflowError):
        pass
    raise SpecError(f"{name} must be {expected}, not {value!r}.")


def whole_number(name: str, value: Any, least: int, most: int = 1_000_000) -> int:
    """A count or seed, checked."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or not least <= value <= most:
        raise SpecError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}.")
    return int(value)


def numbers(name: str, values: Values) -> list[float]:
    """The distinct values of a parameter, from one number, a list, or text such as "1,4,inf"."""
    items = (
        values.split(",")
        if isinstance(values, str)
        else values
        if isinstance(values, Iterable)
        else [values]
    )
    if not (checked := list(dict.fromkeys(number(name, item) for item in items))):
        raise SpecError(f"{name} needs at least one value.")
    return checked


def grid(
    defaults: tuple[Values, Values],
    *,
    method: str = "cvar-anchor",
    gamma: Values | None = None,
    alpha: Values | None = None,
    ridge: Values = 0.0,
    l1_ratio: float = 0.0,
    radius: Values | None = None,
    intercept: str = "joint",
    smooth: Values = 0.0,
) -> list[Setting]:
    """Every combination, γ varying slowest. `defaults` are for γ and α."""
    check_choice("method", method, METHODS)
    check_choice("intercept", intercept, INTERCEPTS)
    unused: dict[str, Any] = {
        "gamma": 1.0,
        "alpha": 0.0 if method == "group-dro" else 1.0,
        "radius": None,
    }
    axes: dict[str, list[Any]] = {}
    for name, given, default in zip(unused, (gamma, alpha, radius), (*defaults, 1.0), strict=True):
        axes[name] = numbers(name, default if given is None else given)
        if name not in METHODS[method]:
            if given is not None and axes[name] != [unused[name]]:
                warn(f"{method} has no {name}, so the value given is not used.")
            axes[name] = [unused[name]]
    ridges, l1_ratio = numbers("ridge", ridge), number("l1_ratio", l1_ratio)
    if l1_ratio and not any(ridges):
        raise SpecError(
            "l1_ratio is the lasso's share of the penalty whose strength is ridge. Give a ridge above 0."
        )
    if (l1_ratio or method == "debiased-anchor") and {0.0, math.inf} & set(axes["gamma"]):
        raise SpecError(
            "The limits gamma = 0 and inf are not available with l1_ratio or debiased-anchor."
        )
    if l1_ratio and method == "debiased-anchor":
        raise SpecError("l1_ratio is not available with debiased-anchor. Use ridge alone.")
    if (
        count := math.prod(map(len, (*axes.values(), ridges, smooths := numbers("smooth", smooth))))
    ) > MOST_SETTINGS:
        raise SpecError(f"The grid has {count:,} settings; the limit is {MOST_SETTINGS:,}.")
    mode: Any = intercept
    combinations = itertools.product(axes["gamma"], axes["alpha"], axes["radius"], ridges, smooths)
    return [
        Setting(method, g, a, strength, l1_ratio, r, mode, smooth=s)
        for g, a, r, strength, s in combinations
    ]

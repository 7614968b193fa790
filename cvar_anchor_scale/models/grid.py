"""Grids of settings: building one from a user's arguments, and finding one setting in it.

`fit`, `select` and jobs all build their settings here. So does the reader of model files, which
thereby refuses any setting that no fit could have had.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import TypeVar, cast

from cvar_anchor_scale.errors import SpecError, check_choice, format_list, warn
from cvar_anchor_scale.models.arguments import Values, check_number, parse_numbers
from cvar_anchor_scale.models.methods import METHODS
from cvar_anchor_scale.models.setting import INTERCEPTS, Setting
from cvar_anchor_scale.solve.whitening import Intercept

MOST_SETTINGS = 100_000

# Tables show six digits, so a value that a user copies from one can be off by this much.
_DISPLAY_TOLERANCE = 1e-5

Fixed = TypeVar("Fixed", float, None)
HasSetting = TypeVar("HasSetting", bound=Setting)


def build_grid(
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
    """Check the arguments of `fit_grid`, and return a setting for every combination of them.

    `defaults` has the values of γ and those of α, for when the user gives none. In the result γ
    varies slowest, then α, radius, ridge and smooth.
    """
    check_choice("method", method, METHODS)
    check_choice("intercept", intercept, INTERCEPTS)
    intercept_mode = cast(Intercept, intercept)

    default_gammas, default_alphas = defaults
    fixed_alpha = METHODS[method].fixed_alpha
    if not METHODS[method].takes_whole_tail:
        default_alphas = [value for value in parse_numbers("alpha", default_alphas) if value < 1]
    gammas = _parse_parameter(method, "gamma", gamma, default=default_gammas, fixed=1.0)
    alphas = _parse_parameter(method, "alpha", alpha, default=default_alphas, fixed=fixed_alpha)
    radii = _parse_parameter(method, "radius", radius, default=1.0, fixed=None)
    ridges = parse_numbers("ridge", ridge)
    l1_ratio = check_number("l1_ratio", l1_ratio)
    _check_compatible(method, gammas, alphas, ridges, l1_ratio)
    smooths = parse_numbers("smooth", smooth)

    axes = (gammas, alphas, radii, ridges, smooths)
    n_settings = math.prod(map(len, axes))
    if n_settings > MOST_SETTINGS:
        raise SpecError(f"The grid has {n_settings:,} settings; the limit is {MOST_SETTINGS:,}.")

    return [
        Setting(
            method=method,
            gamma=gamma,
            alpha=alpha,
            ridge=ridge,
            l1_ratio=l1_ratio,
            radius=radius,
            intercept_mode=intercept_mode,
            smooth=smooth,
        )
        for gamma, alpha, radius, ridge, smooth in itertools.product(*axes)
    ]


def _parse_parameter(
    method: str, name: str, given: Values | None, *, default: Values, fixed: Fixed
) -> Sequence[float | Fixed]:
    """Return the values of γ, α or the radius, or just `fixed` if the method lacks it."""
    values = parse_numbers(name, default if given is None else given)
    if name in METHODS[method].parameters:
        return values

    fixed_values: list[float | Fixed] = [fixed]
    if given is not None and values != fixed_values:
        warn(f"{method} has no {name}, so the value given is not used.")
    return fixed_values


def _check_compatible(
    method: str,
    gammas: Sequence[float],
    alphas: Sequence[float],
    ridges: Sequence[float],
    l1_ratio: float,
) -> None:
    """Refuse values that are each in range, but cannot be fitted together."""
    is_convex = METHODS[method].is_convex
    has_limit = 0 in gammas or math.inf in gammas
    if l1_ratio and not any(ridges):
        raise SpecError(
            "l1_ratio is the lasso's share of the penalty whose strength is ridge. "
            "Give a ridge above 0."
        )
    if has_limit and (l1_ratio or not is_convex):
        obstacle = "l1_ratio" if l1_ratio else method
        raise SpecError(f"The limits gamma = 0 and inf are not available with {obstacle}.")
    if l1_ratio and not is_convex:
        raise SpecError(f"l1_ratio is not available with {method}. Use ridge alone.")
    if 1 in alphas and not METHODS[method].takes_whole_tail:
        raise SpecError(
            f"{method} needs an alpha below 1, such as 0.1: with 1 its quantile is minus infinity."
        )


def find_by_setting(models: Sequence[HasSetting], **given: float | None) -> HasSetting:
    """Return the one model whose setting has the given values. None matches any value.

    For example, `find_by_setting(models, gamma=4, alpha=None)` needs just one model with γ = 4.
    """
    wanted = {name: check_number(name, value) for name, value in given.items() if value is not None}

    # An exact match comes first, since two settings can be closer than a table shows.
    for tolerance in (0, _DISPLAY_TOLERANCE):
        matches = [model for model in models if _has_values(model, wanted, tolerance)]
        if len(matches) == 1:
            return matches[0]

    problem = f"{len(matches)} models match" if matches else "No model matches"
    choices = format_list(model.label for model in matches or models)
    raise SpecError(f"{problem}. Choose one with gamma, alpha, ridge and smooth from: {choices}.")


def _has_values(setting: Setting, wanted: Mapping[str, float], tolerance: float) -> bool:
    """Whether a setting has the wanted values, within a relative tolerance."""
    for name, value in wanted.items():
        actual = getattr(setting, name) or 0  # A method without a ball has the radius None.
        if not math.isclose(actual, value, rel_tol=tolerance):
            return False
    return True

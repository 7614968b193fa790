"""The cautious choice: least squares, unless validation shows a gain beyond noise."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.models.methods import METHODS
from cvar_anchor_scale.models.setting import Setting, is_least_squares

# With fewer environments, resampling says too little about the noise to show any gain.
LEAST_UNITS = 10
# One-sided. It is stricter than the usual 97.5%, since the best of a whole grid gets to try.
_CONFIDENCE = 0.995
# A smaller relative gain is rounding, as between two ways to say least squares.
_LEAST_GAIN = 1e-9
# It stands in for α = 0, the worst environment alone, which has no logarithm.
_TINY_ALPHA = 1e-9


def choose_cautiously(
    settings: Sequence[Setting], allowed: Sequence[int], risks: Floats, n_units: int
) -> int:
    """Return the index of the simplest setting near the best that beats least squares.

    Near means within one standard error. If no setting beats least squares beyond noise, the index
    is that of least squares, whether or not it is among the allowed.

    Args:
        settings: The grid. It must include least squares.
        allowed: The indices of the settings that may replace least squares.
        risks: Each setting's risk, with shape (1 + n_draws, n_settings). The first row is as
            observed, and the others are on resampled environments.
        n_units: The number of environments that were resampled.
    """
    observed = risks[0]
    draws = risks[1:]

    # Least squares may be there with several penalties. The one to beat is the best of them.
    references = [index for index, setting in enumerate(settings) if is_least_squares(setting)]
    reference = min(references, key=lambda index: observed[index])
    if n_units < LEAST_UNITS:
        return reference

    # Differences are taken within a draw, so that the noise which two settings share cancels.
    over_reference = draws - draws[:, [reference]]
    upper_bounds = np.quantile(over_reference, _CONFIDENCE, axis=0)
    is_beyond_noise = upper_bounds < -_LEAST_GAIN * observed[reference]
    is_better = is_beyond_noise & (observed < observed[reference])
    better = [index for index in allowed if is_better[index]]
    if not better:
        return reference

    best = min(better, key=lambda index: observed[index])
    over_best = draws - draws[:, [best]]
    standard_errors = over_best.std(axis=0)
    is_near_best = observed - observed[best] <= standard_errors
    near_best = [index for index in better if is_near_best[index]]
    return min(near_best, key=lambda index: _measure_complexity(settings[index]))


def _measure_complexity(setting: Setting) -> tuple[float, float, float]:
    """Return a sort key: the distance from least squares, with ties going to stronger penalties."""
    # Each part is zero for least squares, which has its method's plain γ, α = 1 and no radius.
    gamma_distance = _measure_gamma_distance(setting.gamma, METHODS[setting.method].plain_gamma)
    alpha_distance = -math.log(setting.alpha or _TINY_ALPHA)
    radius_distance = math.log1p(setting.radius or 0)
    distance = gamma_distance + alpha_distance + radius_distance
    return (distance, -setting.ridge, -setting.smooth)


def _measure_gamma_distance(gamma: float, plain_gamma: float) -> float:
    """Return how far γ is from its plain value. From 1, half and double are equally far."""
    if not plain_gamma:
        return math.log1p(gamma)
    return abs(math.log(gamma / plain_gamma)) if gamma else math.inf

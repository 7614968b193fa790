"""The cautious choice: least squares, unless validation shows a gain beyond noise."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.models.setting import Setting, is_least_squares

# One-sided. It is stricter than the usual 97.5%, since the best of a whole grid gets to try.
_CONFIDENCE = 0.995
# With fewer, resampling says too little about the noise to show any gain.
LEAST_UNITS = 10


def _complexity(setting: Setting) -> tuple[float, ...]:
    """How far a setting is from least squares."""
    distance = abs(math.log(setting.gamma)) if setting.gamma else math.inf
    return (
        distance - math.log(setting.alpha or 1e-9) + math.log1p(setting.radius or 0),
        -setting.ridge,
        -setting.smooth,
    )


def cautious_choice(
    settings: Sequence[Setting], allowed: Sequence[int], draws: Floats, units: int
) -> int:
    """Of the settings that beat least squares, the simplest within a standard error of the best.

    `draws` has each setting's risk (columns) as it was found (the first row) and on resampled environments.
    """
    found = draws[0]
    plain = min(
        (i for i, own in enumerate(settings) if is_least_squares(own)), key=found.__getitem__
    )
    if units < LEAST_UNITS:
        return plain
    # A smaller difference is rounding, as between two ways to say least squares.
    bounds = np.quantile(draws[1:] - draws[1:, [plain]], _CONFIDENCE, axis=0)
    if not (
        better := [
            i for i in allowed if bounds[i] < -1e-9 * found[plain] and found[i] < found[plain]
        ]
    ):
        return plain
    best = min(better, key=found.__getitem__)
    noise = (draws[1:] - draws[1:, [best]]).std(axis=0)
    return min(
        (i for i in better if found[i] - found[best] <= noise[i]),
        key=lambda i: _complexity(settings[i]),
    )

"""Puts errors and effects into the units of the quantity whose logarithm or root is the target."""

from __future__ import annotations

import math

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.prediction.original_scale import OriginalScale, find_original_scale
from cvar_anchor_scale.reporting.canvas import format_tick
from cvar_anchor_scale.reporting.scales import choose_round_numbers
from cvar_anchor_scale.spec.spec import Spec

# Effects that stay within these factors are labelled in per cent, and wider ones as factors.
_MOST_FACTOR_IN_PERCENT = 1.9
_MOST_DECADES = 12
_LEAST_TICKS = 4


def format_amount(value: float) -> str:
    """Write a number with three digits that matter, such as 0.0123, 4.5 or 41,200."""
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if 1e3 <= abs(rounded) < 1e15 else f"{rounded:.3g}"


class TargetUnits:
    """How to speak of one spec's target.

    Attributes:
        target: The target's expression, such as "ln(fare)".
        name: What people would say is predicted, such as "fare".
        log_factor: If a step of 1 in the target multiplies that by a fixed factor, the factor's
            natural logarithm, which is 1 for ln(fare). Otherwise it is None.
    """

    def __init__(self, spec: Spec) -> None:
        self.target = spec.target
        self._scale = find_original_scale(spec) or OriginalScale(name=spec.target, steps=[])
        self.name = self._scale.name
        self.log_factor = _find_log_factor(self._scale)

    @property
    def is_transformed(self) -> bool:
        """Whether the model works on something else than what `name` says."""
        return bool(self._scale.steps)

    def to_original(self, values: Floats) -> Floats:
        """Return values of the target in the units of `name`."""
        return self._scale.apply(values)

    def format_error(self, rmse: float, typical_target: float) -> str:
        """Write the size of an error: as a share for a logarithm, and else near a typical value."""
        if self.log_factor:
            # This is the mean of the shares by which a value may be too high and too low.
            return _format_percent(math.sinh(min(abs(self.log_factor) * rmse, 100)))
        ends = self.to_original(np.array([typical_target - rmse, typical_target + rmse]))
        return format_amount(float(np.ptp(ends)) / 2)

    def format_bias(self, mean_residual: float, mean_target: float) -> str:
        """Write how predictions are off on average, such as "12% too low"."""
        actual, predicted = self.to_original(np.array([mean_target, mean_target - mean_residual]))
        if self.log_factor:
            size = _format_percent(abs(predicted / actual - 1))
        else:
            size = format_amount(abs(predicted - actual))
        return f"{size} too {'high' if predicted > actual else 'low'}"

    def format_effect(self, effect: float) -> str:
        """Write what a term adds to the target, such as "+12%" for a logarithm, or "-0.3"."""
        if self.log_factor:
            return _format_change(math.expm1(min(self.log_factor * effect, 100)))
        return f"{'+' if effect > 0 else ''}{format_amount(effect)}"

    @property
    def effect_title(self) -> str:
        """What an axis of effects is of."""
        return self.name if self.log_factor else self.target

    def label_effects(self, low: float, high: float) -> tuple[list[float], list[str]]:
        """Return ticks and their labels for an axis of effects, in the units of `effect_title`."""
        log_factor = self.log_factor
        if not log_factor or abs(log_factor) * max(-low, high) > _MOST_DECADES * math.log(10):
            ticks = choose_round_numbers(low, high)
            return ticks, [format_tick(tick) for tick in ticks]

        least, greatest = sorted(math.exp(log_factor * end) for end in (low, high))
        if max(greatest, 1 / least) <= _MOST_FACTOR_IN_PERCENT:
            changes = choose_round_numbers(least - 1, greatest - 1)
            if len(changes) < _LEAST_TICKS:
                changes = choose_round_numbers(least - 1, greatest - 1, most_steps=9)
            labels = [_format_change(change) for change in changes]
            return [math.log1p(change) / log_factor for change in changes], labels
        factors = _choose_round_factors(least, greatest)
        labels = [f"×{format_tick(factor)}" for factor in factors]
        return [math.log(factor) / log_factor for factor in factors], labels


def _find_log_factor(scale: OriginalScale) -> float | None:
    """Return c if the way to the original scale is a·exp(c·target + b), for some a above 0."""
    ops = [step.op for step in scale.steps]
    if ops.count("exp") != 1:
        return None
    before = scale.steps[: ops.index("exp")]
    after = scale.steps[ops.index("exp") + 1 :]
    is_affine_before = all(step.op in ("plus", "times") for step in before)
    is_factor_after = all(step.op == "times" and step.number > 0 for step in after)
    if not (is_affine_before and is_factor_after):
        return None
    return math.prod(step.number for step in before if step.op == "times")


def _choose_round_factors(least: float, greatest: float) -> list[float]:
    """Return at most seven round numbers that lie about evenly on a log scale."""
    exponents = range(-_MOST_DECADES, _MOST_DECADES + 1)
    factors: list[float] = []
    for digits in ((1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3), (1,)):
        rounded = [float(f"{digit}e{power}") for power in exponents for digit in digits]
        factors = [factor for factor in rounded if least <= factor <= greatest]
        if len(factors) <= 7:
            break
    return factors[:: math.ceil(len(factors) / 7)]


def _format_percent(share: float) -> str:
    return f"{format_amount(float(f'{100 * share:.2g}'))}%"


def _format_change(share: float) -> str:
    if not share:
        return "0%"
    return f"{'+' if share > 0 else '−'}{format_amount(abs(100 * share))}%"

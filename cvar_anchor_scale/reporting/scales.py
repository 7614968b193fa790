"""Lays out a number's axis to be read: stretched where the rows crowd, with true labels."""

from __future__ import annotations

import datetime
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.errors import import_extra
from cvar_anchor_scale.models.profiles import Axis
from cvar_anchor_scale.models.record import Training
from cvar_anchor_scale.reporting.canvas import format_tick
from cvar_anchor_scale.reporting.inputs import Clock, InputMeaning

_MOST_SKEW = 0.17  # An axis is logarithmic if half of the rows lie within this share of it.
_MOST_SPAN = 0.7  # Knots are spread evenly if one span between them has more of the axis.
_LEAST_TICK_GAP = 0.115  # This is a share of the axis.


class Scale(NamedTuple):
    """How a number is placed along an axis.

    Attributes:
        forward: Turns values into positions. It rises, and is defined for all numbers.
        inverse: Turns positions into values.
        ticks: Values to label.
        labels: Their labels.
        note: What the axis' title says of the scale. It is empty for a linear one.
    """

    forward: Callable[[Floats], Floats]
    inverse: Callable[[Floats], Floats]
    ticks: Sequence[float]
    labels: Sequence[str]
    note: str = ""


def choose_scale(training: Training, axis: Axis, meaning: InputMeaning) -> Scale:
    """Return the scale for an axis of numbers."""
    low = float(axis.points[0])
    high = float(axis.points[-1])
    if meaning.names:
        return _label_names(meaning, low, high)
    if meaning.clock and (scale := _label_times(meaning.clock, low, high)):
        return scale

    knots = np.array(axis.factor.term.basis.list_breaks())
    shares = training.column_means.get(axis.factor.name)
    if shares is not None and axis.factor.term.sums_to_one and len(knots) > 2:
        median = _estimate_median(axis, np.array(shares))
        if 0 < median - low < _MOST_SKEW * (high - low):
            return _stretch_logarithmically(low, median, high)
        if len(knots) > 3 and np.diff(knots).max() > _MOST_SPAN * (high - low):
            return _spread_knots(knots)

    ticks = choose_round_numbers(low, high)
    # Whole knots show a number that is whole, such as a season, which has no 1.5.
    if len(knots) > 2 and not (knots % 1).any():
        ticks = [tick for tick in ticks if tick.is_integer()]
    return _make_linear(ticks, [format_tick(tick) for tick in ticks])


def choose_round_numbers(low: float, high: float, most_steps: int = 6) -> list[float]:
    """Return a few evenly spaced round numbers between two bounds."""
    from matplotlib.ticker import MaxNLocator

    ticks = MaxNLocator(most_steps, steps=[1, 2, 5, 10]).tick_values(low, high)
    slack = 1e-9 * (high - low)
    within = [tick for tick in ticks if low - slack <= tick <= high + slack]
    return [float(f"{tick:.12g}") + 0.0 for tick in within]  # Adding turns -0.0 into 0.0.


def _make_linear(ticks: Sequence[float], labels: Sequence[str]) -> Scale:
    return Scale(forward=np.asarray, inverse=np.asarray, ticks=ticks, labels=labels)


def _label_names(meaning: InputMeaning, low: float, high: float) -> Scale:
    numbers = [number for number in meaning.names if low <= number <= high]
    if len(numbers) > 8:
        numbers = [number for number in numbers if number % 2]
    return _make_linear(numbers, [meaning.names[number][:3] for number in numbers])


def _label_times(clock: Clock, low: float, high: float) -> Scale | None:
    """Return a linear scale with dates or times as labels, unless they lie beyond the calendar."""
    dates = import_extra("matplotlib.dates", "report")
    try:
        first = clock.to_time(low).replace(tzinfo=datetime.UTC)
        last = clock.to_time(high).replace(tzinfo=datetime.UTC)
        locator = dates.AutoDateLocator(minticks=2, maxticks=5, tz=datetime.UTC)
        times = dates.num2date(locator.tick_values(first, last), tz=datetime.UTC)
    except (OverflowError, ValueError):
        return None

    times = [time for time in times if first <= time <= last]
    if any(time.time() != datetime.time() for time in times):
        pattern = "%d %b\n%H:%M"
    elif any(time.day != 1 for time in times):
        pattern = "%d %b\n%Y"
    elif any(time.month != 1 for time in times):
        pattern = "%b %Y"
    else:
        pattern = "%Y"
    labels = [time.strftime(pattern) for time in times]
    return _make_linear([clock.to_number(time) for time in times], labels)


def _estimate_median(axis: Axis, shares: Floats) -> float:
    """Return about the median of the rows above the lowest knot, from the columns' means.

    The lowest is left out since a number that is mostly zero has all its detail in the others.
    """
    peaks = axis.points[axis.columns.argmax(axis=0)]
    cumulative = np.cumsum(shares[1:]) - shares[1:] / 2
    return float(np.interp(shares[1:].sum() / 2, cumulative, peaks[1:]))


def _stretch_logarithmically(low: float, median: float, high: float) -> Scale:
    """Return the scale asinh((x − low) / c), which is linear near `low` and logarithmic beyond."""
    # With this c, the median lies near the middle: ln(2m / c) is half of ln(2R / c).
    width = 2 * (median - low) ** 2 / (high - low)

    def forward(values: Floats) -> Floats:
        return np.asarray(np.arcsinh((values - low) / width))

    def inverse(positions: Floats) -> Floats:
        return np.asarray(low + width * np.sinh(positions))

    exponents = range(math.floor(math.log10(width)), math.ceil(math.log10(high - low)) + 2)
    candidates = [0.0, *(digit * 10.0**power for digit in (1, 5, 2) for power in exponents)]
    candidates += choose_round_numbers(low, high)
    ticks = _thin_out([tick for tick in candidates if low <= tick <= high], forward, low, high)
    return Scale(forward, inverse, ticks, [format_tick(tick) for tick in ticks], note="log scale")


def _spread_knots(knots: Floats) -> Scale:
    """Return the scale on which every span between two knots is equally wide."""
    # One more span at each end gives the axis its margins.
    before = 2 * knots[0] - knots[1]
    after = 2 * knots[-1] - knots[-2]
    values = np.array([before, *knots, after])
    positions = np.arange(len(values), dtype=float)

    def forward(inputs: Floats) -> Floats:
        return np.asarray(np.interp(inputs, values, positions))

    def inverse(places: Floats) -> Floats:
        return np.asarray(np.interp(places, positions, values))

    ticks = _thin_out(knots.tolist(), forward, knots[0], knots[-1])
    labels = [format_tick(float(f"{tick:.4g}")) for tick in ticks]
    return Scale(forward, inverse, ticks, labels, note="uneven scale")


def _thin_out(
    candidates: Sequence[float], forward: Callable[[Floats], Floats], low: float, high: float
) -> list[float]:
    """Keep, in order of preference, the ticks whose labels have room."""
    least_gap = _LEAST_TICK_GAP * float(np.ptp(forward(np.array([low, high]))))
    kept: dict[float, float] = {}
    for tick, position in zip(candidates, forward(np.array(candidates)), strict=True):
        if all(abs(position - other) >= least_gap for other in kept.values()):
            kept[tick] = position
    return sorted(kept)

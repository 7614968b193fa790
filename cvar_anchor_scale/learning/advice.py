"""What a user should hear about a sample: leaks, lost columns, the target, and environments."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.errors import SpecError, format_list, warn
from cvar_anchor_scale.learning.entries import are_whole, encode_levels, to_floats

_GIVES_AWAY = 0.97  # of the target's variance
_LEAST_LOST_SHARE = 0.05
_LEAST_DEVIATIONS = 4  # A share that chance explains gets no warning.
_ROWS_PER_BIN = 20
_MOST_BINS = 100
_MOST_SUM_ERROR = 0.003  # of a total's variance
_LEAST_SUMMAND = 0.02  # of its standard deviation
_MOST_SUM_ROWS = 5_000

_LEAST_ROWS_PER_ENVIRONMENT = 5
_GOOD_ENVIRONMENTS = 100  # Columns with about so many groups are offered first.
_MOST_OFFERED = 12


def measure_explained_share(values: pa.Array, y: Floats) -> float:
    """Return the share of the target's variance that one value explains, or 0 if chance would.

    Labels get a mean for each level, and numbers a line in each of some bins.
    """
    if values.type == pa.float64():
        x = to_floats(values)
        is_finite = np.isfinite(x)
        x = _limit_to_usual(np.where(is_finite, x, 0))
        n_bins = int(np.clip(len(x) / _ROWS_PER_BIN, 2, _MOST_BINS))
        edges = np.unique(np.quantile(x, np.linspace(0, 1, n_bins)))
        codes = np.where(is_finite, np.searchsorted(edges, x), len(edges) + 1)
    else:
        x = np.zeros(len(y))
        codes = encode_levels(values)

    counts = np.bincount(codes)
    x_deviations = x - (np.bincount(codes, x) / np.maximum(counts, 1))[codes]
    y_deviations = y - (np.bincount(codes, y) / np.maximum(counts, 1))[codes]
    squares = np.bincount(codes, x_deviations**2)
    products = np.bincount(codes, x_deviations * y_deviations)
    has_slope = squares > 0
    explained_by_slopes = products[has_slope] ** 2 @ (1 / squares[has_slope])
    residual_sum = y_deviations @ y_deviations - explained_by_slopes

    # The share is adjusted for the parameters, as an adjusted R² is.
    n_parameters = np.count_nonzero(counts) + has_slope.sum()
    freedom = len(y) - n_parameters
    if freedom <= 10 or not y.var():
        return 0.0
    share = float(1 - residual_sum / freedom / y.var())
    noise = np.sqrt(2 * n_parameters / (len(y) * freedom))
    return share if share > min(_LEAST_DEVIATIONS * noise, _GIVES_AWAY) else 0.0


def _limit_to_usual(x: Floats) -> Floats:
    """Scale finite values to about 1, and hold wild ones back, so that no square overflows."""
    low, high = np.quantile(x, [0.01, 0.99], method="inverted_cdf")
    if low == high:
        return np.asarray(np.sign(x - low))
    reach = high - low
    limited = np.clip(x, low - 100 * reach, high + 100 * reach)
    return np.asarray((limited - low) / reach)


def warn_of_leaks(
    values: Mapping[str, pa.Array], y: Floats, totals: Sequence[Floats]
) -> dict[str, str]:
    """Warn of terms that all but give the target away, and return a note for each.

    `totals` are the columns that the target is computed from.
    """
    findings = {}
    for name, array in values.items():
        share = measure_explained_share(array, y)
        if share > _GIVES_AWAY:
            findings[name] = f"{name} alone explains {share:.1%} of the target"
    if not findings:
        numbers = {name: array for name, array in values.items() if array.type == pa.float64()}
        for total in totals:
            names = _find_summands(numbers, total)
            finding = f"The target follows from a weighted sum of {format_list(names)}"
            findings |= dict.fromkeys(names, finding)

    advice = "which all but gives it away. Leave out what is not known when you predict."
    notes = {name: f"{finding}, {advice}" for name, finding in findings.items()}
    for note in dict.fromkeys(notes.values()):
        warn(note)
    return notes


def _find_summands(numbers: Mapping[str, pa.Array], total: Floats) -> list[str]:
    """Return the values of which a total is all but exactly a weighted sum, if there are such."""
    rows = np.flatnonzero(np.isfinite(total))[:_MOST_SUM_ROWS]
    if not numbers or len(rows) < 5 * len(numbers) or not np.ptp(total[rows]):
        return []

    def standardise(values: Floats) -> Floats:
        limited = _limit_to_usual(np.nan_to_num(values[rows], posinf=0, neginf=0))
        return np.asarray((limited - limited.mean()) / (limited.std() or 1))

    x = np.column_stack([standardise(to_floats(array)) for array in numbers.values()])
    y = standardise(total)
    slopes = np.linalg.lstsq(x, y, rcond=1e-9)[0]
    if np.var(y - x @ slopes) >= _MOST_SUM_ERROR:
        return []
    return [
        name for name, slope in zip(numbers, slopes, strict=True) if abs(slope) > _LEAST_SUMMAND
    ]


def warn_if_predictive(name: str, reason: str, values: pa.Array, y: Floats) -> None:
    """Warn of a column that is left out although it says much about the target."""
    share = measure_explained_share(values, y)
    if share > _LEAST_LOST_SHARE:
        warn(
            f"{name} is left out, as {reason}, but it explains {share:.0%} of the target. "
            "To have it, name it under features or categorical."
        )


def warn_of_bounded_target(target: str, y: Floats) -> None:
    """Say when squared error can predict values that the target cannot have."""
    if not are_whole(y) or y.min() < 0 or y.min() == y.max():
        return
    if y.max() == 1:
        warn(
            f"The target {target} is 0 or 1. The model estimates the chance of a 1 by squared "
            "error, so a prediction can be below 0 or above 1."
        )
    elif y.min() <= 1:
        warn(
            f"The target {target} looks like a count. The model uses squared error, so a "
            f"prediction can be below 0. A target of sqrt({target}) or ln(1 + {target}) gives "
            "large counts less weight."
        )


def ask_for_environment(columns: Mapping[str, pa.Array]) -> SpecError:
    """Return the error for a call without an environment, with the columns that could be one."""
    n_groups_by_column = {}
    for name, array in columns.items():
        if array.type == pa.float64() and not are_whole(to_floats(array)):
            continue
        n_groups = pc.count_distinct(array).as_py()
        if 2 <= n_groups <= (len(array) - array.null_count) / _LEAST_ROWS_PER_ENVIRONMENT:
            n_groups_by_column[name] = n_groups

    def rank(name: str) -> tuple[bool, float]:
        distance = abs(np.log(n_groups_by_column[name] / _GOOD_ENVIRONMENTS))
        return columns[name].type != pa.string(), float(distance)

    offers = [
        f"{name} ({n_groups_by_column[name]:,} groups)"
        for name in sorted(n_groups_by_column, key=rank)
    ]
    request = (
        "Give an environment: a column or expression that divides the rows into groups which may "
        "shift together, such as shops, zones or days. Some dozens of groups or more serve best."
    )
    if not offers:
        return SpecError(f"{request} No column has values that repeat enough.")
    return SpecError(f"{request} These could serve: {format_list(offers, _MOST_OFFERED)}.")

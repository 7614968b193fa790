"""Checks of the numbers that users give to `fit`, `select` and the other public functions.

A value may come from Python, the command line, a job file or a model file, so text such as "inf"
counts as a number. Every check raises a `SpecError` that names the argument.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeAlias

from cvar_anchor_scale.errors import SpecError

Values: TypeAlias = float | str | Iterable[float | str]
"""One number, several numbers, or text that lists them, such as "1,4,inf"."""


class _Range(NamedTuple):
    """The values that an argument may have, in words for the message and as a test."""

    description: str
    contains: Callable[[float], bool]


# NaN fails every comparison, and so lies in none of these ranges.
_SHARE_OF_ROWS = _Range("a number above 0 and at most 1", lambda value: 0 < value <= 1)
_NOT_NEGATIVE = _Range("a finite number that is not negative", lambda value: 0 <= value < math.inf)
_RANGES = {
    "gamma": _Range("a number from 0 to inf", lambda value: value >= 0),
    "alpha": _SHARE_OF_ROWS,
    "tail": _SHARE_OF_ROWS,
    "level": _Range("a number between 0 and 1", lambda value: 0 < value < 1),
    "interval": _Range("a share between 0 and 1, such as 0.9", lambda value: 0 < value < 1),
    "l1_ratio": _Range("a number from 0 to 1", lambda value: 0 <= value <= 1),
}


def check_number(name: str, value: Any) -> float:
    """Return an argument as a float, or refuse it.

    The argument's name decides its range. One that `_RANGES` does not list, such as `ridge`, must
    be finite and not negative.
    """
    allowed = _RANGES.get(name, _NOT_NEGATIVE)
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan

    if isinstance(value, bool) or not allowed.contains(number):
        raise SpecError(f"{name} must be {allowed.description}, not {value!r}.")
    return number + 0.0  # This turns -0.0, which a label would show as "-0", into 0.0.


def check_whole_number(name: str, value: Any, least: int, most: int = 1_000_000) -> int:
    """Return a count as an int, or refuse it. NumPy's integers are accepted."""
    is_integer = hasattr(value, "__index__") and not isinstance(value, bool)
    if not (is_integer and least <= value <= most):
        raise SpecError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}.")
    return int(value)


def check_seed(value: Any) -> int:
    """Return the seed of a random generator as an int, or refuse it."""
    return check_whole_number("seed", value, 0, 2**63)


def parse_numbers(name: str, values: Values) -> list[float]:
    """Return the distinct values of an argument that may have several, in the order given.

    For example, "4,1,4,inf" gives [4.0, 1.0, inf].
    """
    given: Iterable[float | str]
    if isinstance(values, str):
        given = values.split(",")
    elif isinstance(values, Iterable):
        given = values
    else:
        given = [values]

    numbers = [check_number(name, value) for value in given]
    if not numbers:
        raise SpecError(f"{name} needs at least one value.")
    return list(dict.fromkeys(numbers))

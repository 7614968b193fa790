"""Checks the shape of what users write in specs and job files: tables, texts and numbers.

Throughout, `where` names the place in the user's file for messages, such as "[spline] distance".
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

from cvar_anchor_scale.errors import SpecError, suggest_nearest


def check_table(
    value: object, where: str, keys: Iterable[str] | None = None, required: Iterable[str] = ()
) -> dict[str, Any]:
    """Return a copy of a table, after checking its keys. None counts as an empty table.

    Only `keys` are allowed, or any name if that is None. The `required` ones must have a value.
    """
    if value is None:
        value = {}
    if not isinstance(value, Mapping):
        raise SpecError(f"{where} must be a table of `name = value`, not {value!r}.")

    allowed = None if keys is None else list(keys)
    for key in value:
        if not isinstance(key, str) or not key.strip():
            raise SpecError(f"{where} has the name {key!r}; names must be non-empty text.")
        if allowed is not None and key not in allowed:
            raise SpecError(f"Unknown key {key!r} in {where}. {suggest_nearest(key, allowed)}")
    for key in required:
        if value.get(key) is None:
            raise SpecError(f"{where} needs the key {key!r}.")
    return dict(value)


def check_texts(value: object, where: str) -> tuple[str, ...]:
    """Return one string, or a list of strings, as a tuple."""
    if isinstance(value, str):
        return (value,)
    if isinstance(value, list | tuple) and all(isinstance(text, str) for text in value):
        return tuple(value)
    raise SpecError(f"{where} must be text in quotes or a list of such, not {value!r}.")


def is_number(value: object) -> bool:
    """Whether a value is a real number. Python counts True as one, and we do not."""
    return isinstance(value, Real) and not isinstance(value, bool)


def is_whole_number(value: object, *, least: int, most: float = math.inf) -> bool:
    """Whether a value is an integer within the bounds."""
    return type(value) is int and least <= value <= most

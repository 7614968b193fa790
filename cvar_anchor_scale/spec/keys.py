"""One spelling and one order for environments, partitions and levels, whatever type a source stored them in."""

from __future__ import annotations

import datetime
import re
from collections.abc import Container, Iterable, Sequence
from decimal import Decimal

import numpy as np

from cvar_anchor_scale.arrays import Ints

MISSING = (
    "",
    "NA",
    "N/A",
    "n/a",
    "#N/A",
    "<NA>",
    "NULL",
    "null",
    "Null",
    "None",
    "NaN",
    "nan",
    "NAN",
    "NaT",
    "\\N",
)
MISSING_LEVEL, OTHER_LEVEL = "(missing)", "(other)"
MISSING_IN_TEXT = ("", "\\N")

_WHOLE = re.compile(r"(-?[1-9]\d*|0)\.0+", re.ASCII)
_NUMBER = re.compile(r"-?\d+(\.\d+)?(e[-+]\d+)?", re.ASCII)
_TIMESTAMP = re.compile(
    r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d(\.\d{1,6}0*)?(Z|[-+]\d\d(:?\d\d)?)?", re.ASCII
)


def key_text(value: object, *, verbatim: bool = False) -> str:
    """The name of a key: 1, 1.0 and "1" are all "1", while "007" stays "007". `verbatim` text is its own name."""
    if type(value) is int:
        return str(value)
    if isinstance(value, str):
        if verbatim:
            return str(value)
        if whole := _WHOLE.fullmatch(value):
            return whole[1]
        if _TIMESTAMP.fullmatch(value):
            try:
                return key_text(datetime.datetime.fromisoformat(value))
            except ValueError:
                return value
        return str(value)
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, float | np.floating):
        return str(int(value)) if float(value).is_integer() else str(value)
    if isinstance(value, Decimal):
        return str(int(value)) if value == value.to_integral_value() else str(float(value))
    if isinstance(value, np.datetime64):
        return key_text(value.astype("datetime64[us]").item())
    if isinstance(value, datetime.datetime):
        if value.tzinfo:
            value = value.astimezone(datetime.UTC).replace(tzinfo=None)
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, bytes | bytearray | memoryview):
        return key_text(bytes(value).decode(errors="backslashreplace"))
    return str(value)


def literal_name(text: str) -> str:
    """The name that a cell of untyped text would get if it were spelled as this literal is."""
    if text.lower() in ("true", "false"):
        return text.lower()
    return key_text(Decimal(text)) if re.fullmatch(r"-?(0|[1-9]\d*)\.\d+", text, re.ASCII) else text


def cross_names(parts: Sequence[str]) -> str:
    """The name of an environment with several keys: their names joined by |, which is escaped inside a name."""
    if len(parts) == 1:
        return parts[0]
    return "|".join(part.replace("\\", "\\\\").replace("|", "\\|") for part in parts)


def split_crossed_escaped(name: str) -> list[str]:
    """The parts of a crossed name, with their escapes left in."""
    return (
        name.split("|")
        if "\\" not in name
        else re.findall(r"((?:\\.|[^|\\])*)\|", name + "|", re.DOTALL)
    )


def split_crossed(name: str) -> list[str]:
    """The names that `crossed` joined."""
    return [
        re.sub(r"(?s)\\(.)", r"\1", part) if "\\" in part else part
        for part in split_crossed_escaped(name)
    ]


def find_key_name(key: object, present: Container[str]) -> str:
    """The name of a key that a caller gives, among those present; a tuple is a crossed environment."""
    parts = key if isinstance(key, tuple | list) else [key]
    as_given, named = (
        cross_names([key_text(part, verbatim=own) for part in parts]) for own in (True, False)
    )
    return as_given if as_given in present else named


def _natural_argsort(names: Sequence[str]) -> Ints:
    """Sorting text is slow, so it is done only for names that are no numbers, or that share a value."""
    values = np.array(
        [
            float(name)
            if name.isascii() and (name.isdigit() or _NUMBER.fullmatch(name))
            else np.nan
            for name in names
        ]
    )
    _, places, counts = np.unique(
        values, return_inverse=True, return_counts=True
    )  # NaNs count as one value
    tied = np.flatnonzero(counts[places] > 1)
    spelling = np.zeros(len(names), np.int64)
    spelling[sorted(tied.tolist(), key=names.__getitem__)] = np.arange(len(tied))
    return np.lexsort([spelling, values])


def natural_order(names: Iterable[str]) -> list[str]:
    """Numbers by value, then text by code point."""
    listed = list(names)
    return [listed[i] for i in _natural_argsort(listed).tolist()]


def rank_names(groups: Sequence[Sequence[str]]) -> tuple[list[str], list[Ints]]:
    """All names in natural order, and each group's names as places in that order."""
    code: dict[str, int] = {}
    codes = [
        np.array([code.setdefault(name, len(code)) for name in group], np.int64) for group in groups
    ]
    names = list(code)
    order = _natural_argsort(names)
    place = np.argsort(order)
    return [names[i] for i in order.tolist()], [place[own] for own in codes]

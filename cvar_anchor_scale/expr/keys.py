"""One name and one order for keys: environments, partitions and levels.

The same zone can be 7 in one file, 7.0 in another and "7" in a third. Statistics are merged by the
names of their keys, so every engine names a value with `key_text`, and orders names with
`natural_order`.
"""

from __future__ import annotations

import datetime
import re
from collections.abc import Container, Iterable, Sequence
from decimal import Decimal

import numpy as np

from cvar_anchor_scale.arrays import Ints

# The ways in which text files spell a missing value.
MISSING = (
    "", "NA", "N/A", "n/a", "#N/A", "<NA>", "NULL", "null", "Null", "None", "NaN", "nan", "NAN",
    "NaT", "\\N",
)  # fmt: skip
# Among words, "NA" may be Namibia, so only these count as missing there.
MISSING_IN_TEXT = ("", "\\N")

MISSING_LEVEL = "(missing)"  # the level of rows that lack a categorical's value
OTHER_LEVEL = "(other)"  # the level into which rare ones are pooled

_WHOLE_WITH_POINT = re.compile(r"(-?[1-9]\d*|0)\.0+", re.ASCII)  # 7.0, but not 007.0
_DECIMAL = re.compile(r"-?(0|[1-9]\d*)\.\d+", re.ASCII)  # 2.50
_NUMBER = re.compile(r"-?\d+(\.\d+)?(e[-+]\d+)?", re.ASCII)  # as `key_text` writes one
_TIMESTAMP = re.compile(  # 2019-01-31T08:00:00.5+01:00
    r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d(\.\d{1,6}0*)?(Z|[-+]\d\d(:?\d\d)?)?", re.ASCII
)
_CROSSED_PART = re.compile(r"((?:\\.|[^|\\])*)\|", re.DOTALL)  # up to a bar that is not escaped
_ESCAPE = re.compile(r"\\(.)", re.DOTALL)


def key_text(value: object, *, verbatim: bool = False) -> str:
    """Name a key's value: 1, 1.0 and "1" are all "1", while "007" stays "007".

    With `verbatim`, which is for columns declared as text, a string is its own name.
    """
    if type(value) is int:
        return str(value)
    if isinstance(value, str):
        return str(value) if verbatim else _name_string(value)
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, float | np.floating):
        return str(int(value)) if float(value).is_integer() else str(value)
    if isinstance(value, Decimal):
        return str(int(value)) if value == value.to_integral_value() else str(float(value))
    if isinstance(value, np.datetime64):
        return key_text(value.astype("datetime64[us]").item())
    if isinstance(value, datetime.datetime):
        return _name_time(value)
    if isinstance(value, bytes | bytearray | memoryview):
        return _name_string(bytes(value).decode(errors="backslashreplace"))
    return str(value)


def _name_string(text: str) -> str:
    """Give a string that spells a whole number or a time the name of that number or time."""
    if whole := _WHOLE_WITH_POINT.fullmatch(text):
        return whole[1]
    if _TIMESTAMP.fullmatch(text):
        try:
            return _name_time(datetime.datetime.fromisoformat(text))
        except ValueError:  # It only looks like a time, such as one in the month 13.
            return text
    return str(text)  # A subclass, such as NumPy's, becomes a plain string.


def _name_time(time: datetime.datetime) -> str:
    """Name a time in UTC. Midnight is left out, so that it has the name of its date."""
    if time.tzinfo:
        time = time.astimezone(datetime.UTC).replace(tzinfo=None)
    return time.isoformat(" ").removesuffix(" 00:00:00")


def literal_name(text: str) -> str:
    """Return the name that a field of a text file would get if it were spelled as this literal."""
    if text.lower() in ("true", "false"):
        return text.lower()
    if _DECIMAL.fullmatch(text):
        return key_text(Decimal(text))
    return text


def cross_names(parts: Sequence[str]) -> str:
    """Name a combination of several keys, such as "7|Monday". A bar inside a part is escaped."""
    if len(parts) == 1:
        return parts[0]
    return "|".join(part.replace("\\", "\\\\").replace("|", "\\|") for part in parts)


def split_crossed_escaped(name: str) -> list[str]:
    """Split a name that `cross_names` made, and leave the escapes in its parts."""
    if "\\" not in name:
        return name.split("|")
    return _CROSSED_PART.findall(name + "|")


def split_crossed(name: str) -> list[str]:
    """Return the names that `cross_names` joined."""
    parts = split_crossed_escaped(name)
    if "\\" not in name:
        return parts
    return [_ESCAPE.sub(r"\1", part) for part in parts]


def find_key_name(key: object, present: Container[str]) -> str:
    """Name a key that a caller gives. A tuple or list is a combination of several keys.

    A string such as "7.0" is taken letter for letter if such a name is present, and otherwise as
    the number that it spells.
    """
    parts = key if isinstance(key, tuple | list) else [key]
    verbatim_name = cross_names([key_text(part, verbatim=True) for part in parts])
    if verbatim_name in present:
        return verbatim_name
    return cross_names([key_text(part) for part in parts])


def natural_order(names: Iterable[str]) -> list[str]:
    """Sort names: numbers by value, and then text by code point."""
    unsorted = list(names)
    return [unsorted[index] for index in _natural_argsort(unsorted).tolist()]


def rank_names(name_lists: Sequence[Sequence[str]]) -> tuple[list[str], list[Ints]]:
    """Return the distinct names of several lists in natural order, and each list as indices there.

    For example, [["10", "9"], ["9"]] gives ["9", "10"] and [[1, 0], [0]].
    """
    code_of: dict[str, int] = {}
    code_lists = []
    for names in name_lists:
        codes = [code_of.setdefault(name, len(code_of)) for name in names]
        code_lists.append(np.array(codes, np.int64))

    distinct = list(code_of)
    order = _natural_argsort(distinct)
    rank_of_code = np.argsort(order)
    sorted_names = [distinct[code] for code in order.tolist()]
    return sorted_names, [rank_of_code[codes] for codes in code_lists]


def _natural_argsort(names: Sequence[str]) -> Ints:
    # The test is written out, and not a function, as there can be millions of names.
    values = np.array(
        [
            float(name)
            if name.isascii() and (name.isdigit() or _NUMBER.fullmatch(name))
            else np.nan
            for name in names
        ]
    )

    # Sorting text is slow, so it is done only to break ties. All NaNs count as one value here, so
    # the names that are no numbers are all tied.
    _, value_indices, counts = np.unique(values, return_inverse=True, return_counts=True)
    tied = np.flatnonzero(counts[value_indices] > 1).tolist()
    tie_ranks = np.zeros(len(names), np.int64)
    tie_ranks[sorted(tied, key=names.__getitem__)] = np.arange(len(tied))
    return np.lexsort([tie_ranks, values])

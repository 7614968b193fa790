"""The other names that a trained level gets when its column comes with another type.

The code "007" is named 7 once a program has stored it as an integer, and true may come as t or 1.
Such a name stands for the level only if no other level has or could get it.
"""

from __future__ import annotations

import datetime
import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping
from decimal import Decimal

from cvar_anchor_scale.expr.keys import MISSING_LEVEL, key_text, literal_name
from cvar_anchor_scale.sources.text.dates import ORDERS, parse_in_each_order
from cvar_anchor_scale.spec.spellings import BOOLEAN_WORDS, TRUTH_BY_WORD

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)", re.ASCII)  # 007, +7, 2.50
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d", re.ASCII)


def index_other_spellings(level_indices: Mapping[str, int], order: str | None) -> dict[str, int]:
    """Return the index on a key's axis of each name that is no level, but can mean only one.

    `order` is that of day and month in the text from which training read the key, if it is known.
    For example, {"007": 0, "2.50": 1, "2.500": 2} gives {"7": 0}.
    """
    levels = [level for level in level_indices if level != MISSING_LEVEL]
    pairs = [
        *_respell_booleans(levels),
        *_name_written_dates(levels),
        *((name, level) for level in levels for name in _respell(level, order)),
    ]
    indices_by_name: dict[str, set[int]] = {}
    for name, level in pairs:
        if name not in level_indices:
            indices_by_name.setdefault(name, set()).add(level_indices[level])
    return {name: min(indices) for name, indices in indices_by_name.items() if len(indices) == 1}


def _respell(level: str, order: str | None) -> Iterator[str]:
    """Yield the names that one level can get, whatever the others are."""
    trimmed = level.strip()
    yield literal_name(trimmed)  # as a text file would have it
    if not level.isascii():
        yield unicodedata.normalize("NFC", trimmed)
        yield unicodedata.normalize("NFD", trimmed)
    # This goes one way only. Beside the level 7, the text "007" may well be another code.
    if _NUMBER.fullmatch(trimmed):
        yield key_text(Decimal(trimmed))
    if _ISO_DATE.fullmatch(level):
        yield from _write_date(level, order)


def _respell_booleans(levels: Collection[str]) -> Iterator[tuple[str, str]]:
    """If all levels are words for yes and no, yield each such word with the level that it means."""
    truths = [TRUTH_BY_WORD.get(level.strip().lower()) for level in levels]
    if None in truths:
        return
    for level, truth in zip(levels, truths, strict=True):
        for true_word, false_word in BOOLEAN_WORDS:
            word = true_word if truth else false_word
            for name in (word, word.capitalize(), word.upper()):
                yield name, level


def _write_date(level: str, order: str | None) -> Iterator[str]:
    """Yield the usual ways to write a day. Without an `order`, only those that show their own."""
    try:
        date = datetime.date.fromisoformat(level)
    except ValueError:  # It only looks like a date, such as one in the month 13.
        return
    yield level.replace("-", "")
    yield level.replace("-", "/")

    shows_order = date.day > 12 or date.day == date.month
    parts_by_order = {"dmy": (date.day, date.month), "mdy": (date.month, date.day)}
    for written_order, (first, second) in parts_by_order.items():
        if shows_order or written_order == order:
            for separator in "/.-":
                yield f"{first:02}{separator}{second:02}{separator}{date.year}"
                yield f"{first}{separator}{second}{separator}{date.year}"


def _name_written_dates(levels: Collection[str]) -> Iterator[tuple[str, str]]:
    """For each level that is a date in text, such as 31/01/2020, yield its name as a date."""
    times_by_level = {
        level: times for level in levels if (times := parse_in_each_order(level.strip()))
    }
    orders = ORDERS.intersection(*times_by_level.values())
    for level, times in times_by_level.items():
        names = {key_text(times[order]) for order in orders}
        if len(names) == 1:
            yield names.pop(), level

"""Reads a single field in plain Python, if it is spelled so plainly that nothing is in doubt.

A `StringReader` makes dozens of calls to Arrow, which take a millisecond even for one field. This
shortcut gives what that reader would for a column of just this field. It declines every field that
the reader might read otherwise, refuse or warn of.
"""

from __future__ import annotations

import datetime
import re

from cvar_anchor_scale.expr.tree import Use
from cvar_anchor_scale.sources.text import dates, numbers
from cvar_anchor_scale.sources.text.fields import Conventions

_INTEGER = re.compile(r"-?\d{1,15}", re.ASCII)
_FRACTION = re.compile(r"-?\d+\.\d+([eE][-+]?\d\d?)?|-?\d+[eE][-+]?\d\d?", re.ASCII)
_AMOUNT = re.compile(  # $5, -$1,234.50, 1,234
    r"-?[$€£¥]?(\d+|[1-9]\d{0,2}(,\d{3})+)(\.\d+)?", re.ASCII
)
_ISO_DATE = re.compile(r"[12]\d{3}-\d\d-\d\d", re.ASCII)
_HOUR = r"([01]\d|2[0-3])"
_ISO_CLOCK = re.compile(rf"{_HOUR}:\d\d(:\d\d(\.\d{{1,6}})?)?", re.ASCII)
_ISO_TIME = re.compile(  # 2019-01-15T09:05:30.25+01:00
    rf"{_ISO_DATE.pattern}[ T]{_ISO_CLOCK.pattern}(Z|[-+]{_HOUR}:[0-5]\d)?", re.ASCII
)
_COMPACT_TIME = re.compile(rf"(19|20)\d{{6}}(T{_HOUR}\d{{4}})?", re.ASCII)  # 20141013T090530
# The parts of a format that Python and DuckDB may read differently: short years, fractions, zones.
_UNPORTABLE_CODES = re.compile("%[yfz]|Z|UTC|GMT")
_COULD_BE_A_VALUE = re.compile(r"\d|inf|nan|true|false", re.IGNORECASE)
_BOOLEANS = {
    **dict.fromkeys(("true", "t", "yes", "y"), True),
    **dict.fromkeys(("false", "f", "no", "n"), False),
}
_FIRST_FULL_YEAR = 1000


class NotPlainError(Exception):
    """A value needs the whole of the rules for reading, and so must be read in a batch."""


def read_plain_field(text: str, use: Use, conventions: Conventions) -> object:
    """Return a field as its use demands, with None for a missing value, or raise NotPlainError."""
    if text != text.strip():
        raise NotPlainError
    if use == "text":
        return None if text in conventions.missing_in_text else text
    if use == "content":  # NA may be a word here, and the spec's formats can make 2019 a time.
        if conventions.date_formats:
            raise NotPlainError
        if ":" in text or _ISO_DATE.fullmatch(text):
            return _read_time(text, conventions)
        return _read_number(text, conventions)
    if use == "name":
        raise NotPlainError

    if text in conventions.missing:
        return None
    is_lenient = use == "number or null" or (use == "time or null" and not conventions.date_formats)
    if is_lenient and not _COULD_BE_A_VALUE.search(text):
        return None
    if use in ("time", "time or null"):
        return _read_time(text, conventions)
    if text.isascii() and text.lower() in _BOOLEANS:
        return _BOOLEANS[text.lower()]
    return _read_number(text, conventions)


def _read_number(text: str, conventions: Conventions) -> int | float:
    has_comma = "," in (conventions.options.decimal, conventions.trained_decimal)
    # 1,234 is in doubt unless training had a decimal point.
    if conventions.trained_decimal == "." and not has_comma and _AMOUNT.fullmatch(text):
        text = re.sub(r"[^-.\d]", "", text)

    number: int | float
    if _INTEGER.fullmatch(text):
        number = int(text)
    elif _FRACTION.fullmatch(text) and not has_comma:
        number = float(text)
    else:
        raise NotPlainError

    spellings = conventions.missing_in_spec
    if spellings and (has_comma or number in numbers.parse_sentinels(spellings, ".")):
        raise NotPlainError
    return number


def _read_time(text: str, conventions: Conventions) -> datetime.date | datetime.time:
    if conventions.date_formats or text in conventions.missing_in_spec:
        raise NotPlainError
    is_compact = _COMPACT_TIME.fullmatch(text)
    try:
        if _ISO_DATE.fullmatch(text) or (is_compact and "T" not in text):
            return datetime.date.fromisoformat(text)
        if _ISO_TIME.fullmatch(text) or is_compact:
            time = datetime.datetime.fromisoformat(text)
            return time.astimezone(datetime.UTC) if time.tzinfo else time
        if _ISO_CLOCK.fullmatch(text):
            return datetime.time.fromisoformat(text)
        return _read_in_known_order(text, conventions.trained_order)
    except ValueError:  # It only looks like a time, such as one in the month 13.
        raise NotPlainError from None


def _read_in_known_order(text: str, trained_order: str | None) -> datetime.date:
    """Read a date such as 03/04/2020 in the order of training, or in the one of its own shape."""
    orders = [trained_order] if trained_order else dates.ORDERS
    date_format, *others = {dates.infer_date_format(text, order) for order in orders}
    if others or not date_format or _UNPORTABLE_CODES.search(date_format) or not text.isascii():
        raise NotPlainError
    time = datetime.datetime.strptime(text, date_format)
    if time.year < _FIRST_FULL_YEAR:
        raise NotPlainError
    return time if "%M" in date_format else time.date()

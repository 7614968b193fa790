"""Recognises and parses dates and times in text, for `strings` and `key_names`.

Arrow casts ISO dates directly. For any other spelling, a strptime format is inferred from one
value, and DuckDB applies it to the whole column.

A date has three *parts*, and an *order* says which is which: in the order "dmy", 03/04/2020 is the
third of April. The order comes from the values or from the spec, never from a guess. `date_order`
works it out, and the functions here take it as given.
"""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvar_anchor_scale.arrow_buffers import numbers_to_arrow, texts_to_arrow
from cvar_anchor_scale.errors import SpecError
from cvar_anchor_scale.expr import engine
from cvar_anchor_scale.expr.tree import quote_text
from cvar_anchor_scale.sources.text.fields import FieldError, find_first, is_full_match, quote_field

ORDERS = frozenset({"mdy", "dmy", "ymd"})

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH_NAME = f"(?i:{'|'.join(_MONTHS)})[a-zA-Z]*"  # Jan, JANUARY

# Both Arrow and Python's `re` use these patterns, so they keep to the syntax that the two share.
CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?"  # 9:05, 09:05:30, 09:05:30.25
_DAY = (  # 2019-01-15, 15.01.19, 15. Jan 2019, January 15, 2019
    rf"(?P<first>\d{{1,4}}|{_MONTH_NAME})"
    r"(?P<first_separator>[-/. ]|\. )"
    rf"(?P<second>\d{{1,2}}|{_MONTH_NAME})"
    r"(?P<second_separator>[-/. ]|[,.] )"
    r"(?P<third>\d{1,4})"
)
_UTC_OFFSET = r"[-+]\d\d(?::?\d\d)?"  # +01, +0100, -05:30
_TIME_AFTER_DAY = (  # "T09:05:30Z", ", 9:05 PM", " 09:05 +01:00"
    r"(?P<clock_separator>T|,? +)"
    rf"(?P<clock>{CLOCK})"
    r"(?P<am_pm> ?[AaPp][Mm])?"
    rf"(?P<zone> ?(?:Z|UTC|GMT|{_UTC_OFFSET}))?"
)
_DATE = f"{_DAY}(?:{_TIME_AFTER_DAY})?"
DATE_OR_CLOCK = f"{_DATE}|{CLOCK}"  # Only the shape: 99/99/2019 matches too.

# ISO's compact form. With such years and months, no date that ends in its year can match.
_COMPACT_DAY = r"((?:19|20)\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])"  # 20141013
_COMPACT_CLOCK = r"[T _-]?([01]\d|2[0-3]):?([0-5]\d)"  # T0905
_COMPACT_SECONDS = r":?([0-5]\d(?:\.\d+)?)"
_COMPACT_ZONE = f"(Z|{_UTC_OFFSET})?"
_COMPACT_DATE = f"{_COMPACT_DAY}(?:{_COMPACT_CLOCK}(?:{_COMPACT_SECONDS})?{_COMPACT_ZONE})?"
_ISO_BY_COMPACT_FORM = {
    _COMPACT_DAY + _COMPACT_CLOCK + _COMPACT_SECONDS + _COMPACT_ZONE: r"\1-\2-\3 \4:\5:\6\7",
    _COMPACT_DAY + _COMPACT_CLOCK + _COMPACT_ZONE: r"\1-\2-\3 \4:\5:00\6",
    _COMPACT_DAY: r"\1-\2-\3",
}

_LAST_SHORT_YEAR = 2068  # strptime reads 68 as this, and 69 as 1969.

_BEYOND_MICROSECONDS = r"(:\d\d\.\d{6})\d+"  # :30.123456789, of which the group keeps :30.123456
_NARROW_SPACE = "\u202f"  # Some programs write this before AM and PM.

# What a strptime format contains if it reads a zone, a date or a time of day.
_ZONE_CODES = "%z|Z|UTC|GMT"
_DATE_CODES = "%-?[Yyxc]"  # %Y, %-y
_CLOCK_CODES = "%-?[HIXcT]"  # %H, %-I

_CLOCK_LIMITS = (24, 60, 60)  # Hours, minutes and seconds stay below these.
_MOST_FORMAT_ATTEMPTS = 16  # For one array, besides the formats that the spec gives.
_N_TRIAL_VALUES = 8


class _DayParts(NamedTuple):
    """The three parts of a date as they are written, such as "19", "Jan" and "15"."""

    year: str
    month: str
    day: str


def is_date_or_clock(values: pa.Array, formats: Sequence[str]) -> pa.Array:
    """Return a mask of the trimmed strings that are dates or times of day. It has no nulls.

    A string counts if one of the strptime `formats` reads it, or if it has the shape of a date and
    is a real day in some order.
    """
    candidates = pc.unique(values.filter(is_full_match(values, DATE_OR_CLOCK)))
    if cast_iso(candidates) is None:
        candidates = texts_to_arrow([text for text in candidates.to_pylist() if _is_real(text)])

    mask = pc.is_in(values, value_set=candidates)
    for date_format in formats:
        mask = pc.or_(mask, _parse_with_format(values, date_format).is_valid())
    return mask


def _is_real(text: str) -> bool:
    """Whether text with the shape of a date or a clock is one that exists, in some order."""
    date = re.fullmatch(_DATE, text)
    if not date:
        return _is_real_clock(text)
    if date["clock"] and not _is_real_clock(date["clock"]):
        return False
    return any(
        _is_real_day(_assign_parts(date, order)) and infer_date_format(text, order)
        for order in ORDERS
    )


def _is_real_clock(clock: str) -> bool:
    """Whether the hours, minutes and any seconds of a clock are in range."""
    parts = clock.split(":")
    return all(float(part) < limit for part, limit in zip(parts, _CLOCK_LIMITS, strict=False))


def _is_real_day(parts: _DayParts) -> bool:
    """Whether the calendar has this day. A year of two digits is taken to be 2000 or later."""
    try:
        year = int(parts.year)
        if len(parts.year) == 2:
            year += 2000
        if parts.month.isdigit():
            month = int(parts.month)
        else:
            month = _MONTHS.index(parts.month[:3].lower()) + 1
        datetime.date(year, month, int(parts.day))
    except ValueError:
        return False
    return True


def _find_evident_order(date: re.Match[str]) -> str | None:
    """Return the order that a date shows by its shape alone, or None for one like 03/04/2020."""
    if not date["first"].isdigit():
        return "mdy"  # Jan 15, 2019
    if len(date["first"]) == 4:
        return "ymd"  # 2019-01-15
    if not date["second"].isdigit():
        return "dmy"  # 15-Jan-19
    return None


def _assign_parts(date: re.Match[str], order: str) -> _DayParts:
    """Return a date's parts in its evident order or, if it has none, in the given one."""
    order = _find_evident_order(date) or order
    parts = date.group("first", "second", "third")
    return _DayParts(
        year=parts[order.index("y")], month=parts[order.index("m")], day=parts[order.index("d")]
    )


def infer_date_format(text: str, order: str) -> str | None:
    """Return the strptime format of one date, or None if its shape does not allow that order.

    For example, "03/04/2020 9:05 PM" in the order "dmy" has the format "%d/%m/%Y %I:%M %p". A date
    whose shape shows its order is read in that order, whatever `order` says.
    """
    date = re.fullmatch(_DATE, text)
    if not date:
        return None
    parts = _assign_parts(date, order)
    if len(parts.year) not in (2, 4):
        return None

    # A short year comes first only as in 19-01-15. Dates like 15.01.19 and 15-Jan-19 never have
    # the year first, nor do those whose last part has other than two digits.
    evident_order = _find_evident_order(date)
    is_short_year_first = order == "ymd" and evident_order is None
    if is_short_year_first and (date["first_separator"][0] == "." or len(date["third"]) != 2):
        return None

    codes = {
        "y": "%Y" if len(parts.year) == 4 else "%y",
        "m": _infer_month_code(parts.month),
        "d": "%d",
    }
    first, second, third = (codes[letter] for letter in evident_order or order)
    day_format = f"{first}{date['first_separator']}{second}{date['second_separator']}{third}"
    if not date["clock"]:
        return day_format
    return day_format + _infer_time_format(date)


def _infer_month_code(month: str) -> str:
    """Return the strptime code for a month that is written as 01, as Jan or as January."""
    if month.isdigit():
        return "%m"
    return "%b" if len(month) == 3 else "%B"


def _infer_time_format(date: re.Match[str]) -> str:
    """Return the strptime format of all that follows the day, in a date that has a clock."""
    hour_code = "%I" if date["am_pm"] else "%H"
    time_format = date["clock_separator"] + _infer_clock_format(date["clock"], hour_code)

    # Any space before these two stays in the format. So do Z, UTC and GMT, as plain letters.
    if date["am_pm"]:
        time_format += re.sub("[A-Za-z]+", "%p", date["am_pm"])
    if date["zone"]:
        time_format += re.sub("[-+].*", "%z", date["zone"])
    return time_format


def _infer_clock_format(clock: str, hour_code: str) -> str:
    """Return the strptime format of a clock, such as "%H:%M:%S" for 09:05:30."""
    clock_format = f"{hour_code}:%M"
    if clock.count(":") == 2:
        clock_format += ":%S"
    if "." in clock:
        clock_format += ".%f"
    return clock_format


def expand_compact(values: pa.Array) -> pa.Array:
    """Return trimmed strings with any such as 20141013T090530 written as 2014-10-13 09:05:30."""
    if not pc.any(is_full_match(values, _COMPACT_DATE)).as_py():
        return values
    for compact_form, iso_form in _ISO_BY_COMPACT_FORM.items():
        values = pc.replace_substring_regex(values, f"^{compact_form}$", iso_form)
    return values


def find_other_spelling(values: pa.Array) -> str | None:
    """Return one of the first few strings that is a date, but does not begin as 2019-01-15 does."""
    first_values = values.slice(0, _N_TRIAL_VALUES)
    is_date = is_full_match(first_values, f"{_DATE}|{_COMPACT_DATE}")
    row = find_first(pc.and_not(is_date, is_full_match(first_values, r"\d{4}-\d\d-\d\d.*")))
    return None if row is None else str(values[row].as_py())


def find_doubtful_century(values: pa.Array, times: pa.Array) -> tuple[str, int] | None:
    """Return a string whose year of two digits was read as one after next year, and that year.

    `times` is what `parse_dates` made of the `values`. Today's date decides only whether to warn,
    and never how a date is read.
    """
    if pa.types.is_time(times.type):
        return None
    years = pc.year(times.cast(pa.timestamp("us")))
    next_year = datetime.date.today().year + 1
    if (pc.max(years).as_py() or 0) <= next_year:
        return None

    for year in sorted(pc.unique(years).drop_null().to_pylist(), reverse=True):
        if next_year < year <= _LAST_SHORT_YEAR:
            written = values.filter(pc.is_in(years, numbers_to_arrow(np.array([year]))))
            row = find_first(pc.invert(pc.match_substring(written, str(year))))
            if row is not None:
                return written[row].as_py(), year
    return None


def parse_in_each_order(text: str) -> dict[str, datetime.datetime]:
    """Return what a string means in each order in which it is a date with a full year."""
    if re.fullmatch(_COMPACT_DATE, text):
        text = expand_compact(texts_to_arrow([text]))[0].as_py()
    times = {}
    for order in ORDERS:
        date_format = infer_date_format(text, order)
        if date_format and "%Y" in date_format:
            with suppress(ValueError):
                times[order] = datetime.datetime.strptime(text, date_format)
    return times


def cast_iso(values: pa.Array) -> pa.Array | None:
    """Return ISO text such as 2019-01-15 or 2019-01-15T09:05:30Z as dates or timestamps.

    This is the fast path. It returns None if any value is spelled in another way.
    """
    for time_type in (pa.date32(), pa.timestamp("us"), pa.timestamp("us", "UTC")):
        with suppress(pa.ArrowInvalid):
            # A cast that fails reads on to the end and is slow, so a few values are tried first.
            values.slice(0, _N_TRIAL_VALUES).cast(time_type)
            return values.cast(time_type)
    return None


def parse_dates(values: pa.Array, order: str, formats: Sequence[str] = ()) -> pa.Array:
    """Return trimmed strings as dates, times of day or timestamps, with offsets turned to UTC.

    One column can mix spellings. The spec's `formats` are tried first. After them, the first value
    that is still unread gives the next format, until none is left. A value that cannot be read in
    its own format raises FieldError.
    """
    if not formats:
        iso_dates = cast_iso(values)
        if iso_dates is not None:
            return iso_dates

    values = _simplify_for_strptime(values)
    timestamps = pa.nulls(len(values), pa.timestamp("us"))
    used_formats: list[str] = []
    n_attempts = len(formats) + _MOST_FORMAT_ATTEMPTS
    for attempt in range(n_attempts + 1):  # The last round only looks for values that are left.
        row = find_first(pc.and_(values.is_valid(), timestamps.is_null()))
        if row is None:
            return timestamps.cast(_choose_type(used_formats))
        if attempt == n_attempts:
            break

        is_from_spec = attempt < len(formats)
        date_format: str | None
        if is_from_spec:
            date_format = formats[attempt]
        else:
            date_format = _infer_format(values[row].as_py(), order, only_if_evident=bool(formats))
        if date_format is None:
            break

        parsed = _parse_with_format(values, date_format)
        if parsed.null_count < len(parsed):
            used_formats.append(date_format)
        timestamps = pc.coalesce(timestamps, parsed.cast(pa.timestamp("us"), safe=False))
        if not is_from_spec and not timestamps[row].is_valid:
            break

    assert row is not None
    raise FieldError(
        row,
        f"{quote_field(values, row)} is not a valid date in the column's format. "
        "Set [csv] date_format, or list it under [csv] null if it means a missing value.",
    )


def _simplify_for_strptime(values: pa.Array) -> pa.Array:
    """Turn narrow spaces into plain ones, and cut fractions of a second to microseconds."""
    values = pc.replace_substring(values, _NARROW_SPACE, " ")
    if pc.any(pc.match_substring(values, ".")).as_py():
        values = pc.replace_substring_regex(values, _BEYOND_MICROSECONDS, r"\1")
    return values


def _infer_format(text: str, order: str, *, only_if_evident: bool) -> str | None:
    """Return the strptime format of a date or a clock, or None if it has none.

    If the spec gives formats, no order has been learnt from the values. `only_if_evident` then
    admits only a date whose shape shows its order.
    """
    if only_if_evident:
        date = re.fullmatch(_DATE, text)
        if not date or _find_evident_order(date) is None:
            return None
    if re.fullmatch(CLOCK, text):
        return _infer_clock_format(text, hour_code="%H")
    return infer_date_format(text, order)


def _parse_with_format(values: pa.Array, date_format: str) -> pa.Array:
    """Return the timestamps that DuckDB reads in one format, with null where it does not fit."""
    sql = _write_strptime_sql(date_format)
    if "%Y" in date_format:
        # A spreadsheet may have shortened 2021 to 21, which %Y would read as the year 21. So an
        # early year stands only if the text spells it in four digits, and is otherwise read by %y.
        year = f"year({sql})"
        has_full_year = f"{year} >= 1000 OR contains(v, lpad({year}::VARCHAR, 4, '0'))"
        short_year_sql = _write_strptime_sql(date_format.replace("%Y", "%y"))
        sql = f"CASE WHEN {has_full_year} THEN {sql} ELSE {short_year_sql} END"

    try:
        table = engine.run_query(f"SELECT {sql} FROM rows", pa.table([values], ["v"]))
    except engine.QueryError as error:
        raise SpecError(
            f"[csv] date_format {date_format!r} is not a strptime format: {error}"
        ) from error
    return table.column(0).combine_chunks()


def _write_strptime_sql(date_format: str) -> str:
    """Return the SQL that reads the column `v` in one format."""
    return f"try_strptime(v, {quote_text(date_format)})"


def _choose_type(formats: Sequence[str]) -> pa.DataType:
    """Return the type that holds all that some strptime formats read."""
    codes = "".join(formats)
    if re.search(_ZONE_CODES, codes):
        return pa.timestamp("us", "UTC")

    has_date = re.search(_DATE_CODES, codes) is not None
    has_clock = re.search(_CLOCK_CODES, codes) is not None
    if has_date and not has_clock:
        return pa.date32()
    if has_clock and not has_date:
        return pa.time64("us")
    return pa.timestamp("us")

"""Dates and times in text. The order of day and month comes from the values or from the spec, never from a guess."""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from cvar_anchor_scale.errors import SpecError
from cvar_anchor_scale.sources.text.fields import FieldError, first_where, matching
from cvar_anchor_scale.spec import engine
from cvar_anchor_scale.tables import arrow_texts

ORDERS = frozenset({"mdy", "dmy", "ymd"})
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-zA-Z]*"
CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?"
_DATE = (
    rf"(?P<a>\d{{1,4}}|{_MONTH})(?P<ab>[-/. ]|\. )(?P<b>\d{{1,2}}|{_MONTH})(?P<bc>[-/. ]|[,.] )(?P<c>\d{{1,4}})"
    rf"(?:(?P<gap>T|,? +)(?P<clock>{CLOCK})(?P<half> ?[AaPp][Mm])?(?P<zone> ?(?:Z|UTC|GMT|[-+]\d\d(?::?\d\d)?))?)?"
)
SHAPE = f"{_DATE}|{CLOCK}"
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MOST_SPELLINGS = 16


def _is_clock(text: str) -> bool:
    return all(
        float(part) < limit for part, limit in zip(text.split(":"), (24, 60, 60), strict=False)
    )


def _is_date(text: str) -> bool:
    """Whether text of the right shape is a time of day, or a day that exists in some order."""
    if not (parts := re.fullmatch(_DATE, text)):
        return _is_clock(text)
    for order in ORDERS:
        fields = {
            letter: parts[group]
            for letter, group in zip(_own_order(parts) or order, "abc", strict=True)
        }
        with suppress(ValueError):
            month = (
                int(fields["m"])
                if fields["m"].isdigit()
                else _MONTHS.index(fields["m"][:3].lower()) + 1
            )
            datetime.date(
                int(fields["y"]) + 2000 * (len(fields["y"]) == 2), month, int(fields["d"])
            )
            if _format(text, order) and _is_clock(parts["clock"] or "0"):
                return True
    return False


def are_dates(values: Any, formats: Sequence[str]) -> Any:
    """Which trimmed strings are dates or times of day, by their shape or in one of the formats."""
    shaped = pc.unique(values.filter(matching(values, SHAPE)))
    if cast_iso(shaped) is None:
        shaped = arrow_texts([text for text in shaped.to_pylist() if _is_date(text)])
    found = pc.is_in(values, value_set=shaped)
    for spelling in formats:
        found = pc.or_(found, _strptime(values, spelling).is_valid())
    return found


def _format(text: str, order: str) -> str | None:
    """The strptime format of one value, if it can be read in that order."""
    if not (parts := re.fullmatch(_DATE, text)):
        return None
    fields = {
        letter: parts[group]
        for letter, group in zip(_own_order(parts) or order, "abc", strict=True)
    }
    # 15.01.19 and 15-Jan-19 never put the year first.
    short_year_first = order == "ymd" and not _own_order(parts)
    if len(fields["y"]) not in (2, 4) or (
        short_year_first and (parts["ab"][0] == "." or len(parts["c"]) != 2)
    ):
        return None
    month = "%m" if fields["m"].isdigit() else "%b" if len(fields["m"]) == 3 else "%B"
    codes = {"y": "%Y" if len(fields["y"]) == 4 else "%y", "m": month, "d": "%d"}
    a, b, c = (codes[letter] for letter in _own_order(parts) or order)
    result = f"{a}{parts['ab']}{b}{parts['bc']}{c}"
    if clock := parts["clock"]:
        result += (
            parts["gap"] + ("%I:%M" if parts["half"] else "%H:%M") + ":%S" * (clock.count(":") - 1)
        )
        result += (".%f" if "." in clock else "") + re.sub("[A-Za-z]+", "%p", parts["half"] or "")
        result += re.sub("[-+].*", "%z", parts["zone"] or "")
    return result


def _own_order(parts: re.Match[str]) -> str | None:
    """The order that a value shows by its shape alone."""
    if not parts["a"].isdigit():
        return "mdy"
    return "ymd" if len(parts["a"]) == 4 else None if parts["b"].isdigit() else "dmy"


def _strptime(values: Any, spelling: str) -> Any:
    literal = spelling.replace("'", "''")
    sql = f"try_strptime(v, '{literal}')"
    if "%Y" in literal:  # which would read the 21 that a spreadsheet leaves of 2021 as the year 21
        is_whole = f"year({sql}) >= 1000 OR contains(v, lpad(year({sql})::VARCHAR, 4, '0'))"
        sql = f"CASE WHEN {is_whole} THEN {sql} ELSE try_strptime(v, '{literal.replace('%Y', '%y')}') END"
    try:
        result = engine.query(f"SELECT {sql} FROM rows", pa.table([values], ["v"]))
    except engine.QueryError as error:
        raise SpecError(
            f"[csv] date_format {spelling!r} is not a strptime format: {error}"
        ) from error
    return result.column(0).combine_chunks()


def cast_iso(values: Any) -> Any:
    """Plain ISO timestamps, or None if any is spelled another way."""
    for kind in (pa.date32(), pa.timestamp("us"), pa.timestamp("us", "UTC")):
        with suppress(pa.ArrowInvalid):
            values.slice(0, 8).cast(kind)
            return values.cast(kind)
    return None


def _type_of(formats: str) -> Any:
    if re.search("%z|Z|UTC|GMT", formats):
        return pa.timestamp("us", "UTC")
    has_date, has_clock = re.search("%-?[Yyxc]", formats), re.search("%-?[HIXcT]", formats)
    return (
        pa.timestamp("us")
        if bool(has_date) == bool(has_clock)
        else pa.date32()
        if has_date
        else pa.time64("us")
    )


def parse_dates(values: Any, order: str, formats: Sequence[str] = ()) -> Any:
    """Timestamps from trimmed strings, by the given formats and then by each value's shape. Offsets become UTC."""
    if not formats and (plain := cast_iso(values)) is not None:
        return plain
    values = pc.replace_substring(values, "\u202f", " ")
    if pc.any(pc.match_substring(values, ".")).as_py():
        values = pc.replace_substring_regex(values, r"(:\d\d\.\d{6})\d+", r"\1")
    result, given, used = pa.nulls(len(values), pa.timestamp("us")), list(formats), ""
    for _ in range(_MOST_SPELLINGS + len(given)):
        if (row := first_where(pc.and_(values.is_valid(), result.is_null()))) is None:
            return result.cast(_type_of(used))
        text, from_spec = values[row].as_py(), bool(given)
        shape = re.fullmatch(_DATE, text)
        if given:
            spelling: str | None = given.pop(0)
        elif formats and not (shape and _own_order(shape)):
            break
        else:
            spelling = "%H:%M" + ":%S" * (text.count(":") - 1) + (".%f" if "." in text else "")
            spelling = spelling if re.fullmatch(CLOCK, text) else _format(text, order)
        if spelling is None:
            break
        parsed = _strptime(values, spelling)
        used += spelling if parsed.null_count < len(parsed) else ""
        result = pc.coalesce(result, parsed.cast(pa.timestamp("us"), safe=False))
        if not from_spec and not result[row].is_valid:
            break
    assert row is not None
    raise FieldError(
        row,
        f"{values[row].as_py()[:80]!r} is not a valid date in the column's format. Set [csv] date_format, "
        "or list it under [csv] null if it means a missing value.",
    )


def possible_orders(values: Any) -> tuple[frozenset[str], int | None]:
    """The orders that read the most values, and the first value on which they disagree."""
    readings, reach = {}, {}
    for order in sorted(ORDERS):
        try:
            readings[order], reach[order] = parse_dates(values, order), len(values)
        except FieldError as error:
            reach[order] = error.row
    best = frozenset(order for order in reach if reach[order] == max(reach.values()))
    first, *others = (
        readings[o] if readings else parse_dates(values.slice(0, reach[o]), o) for o in sorted(best)
    )
    rows = [row for other in others if (row := first_where(pc.not_equal(first, other))) is not None]
    return best, min(rows, default=None)


def narrowed(
    orders: frozenset[str], doubt: str | None, values: Any
) -> tuple[frozenset[str], str | None]:
    """The orders that are left after more values, and the doubt that they leave."""
    possible, disagreement = possible_orders(values)
    orders = (possible & orders) or orders
    doubt = doubt or (None if disagreement is None else ambiguous(values[disagreement].as_py()))
    return orders, doubt if len(orders) > 1 else None


def is_open(orders: frozenset[str]) -> bool:
    """Whether dates have been seen that leave their order open, as 01/01/2019 does."""
    return 1 < len(orders) < len(ORDERS)


def ambiguous(text: str) -> str:
    """What to tell someone whose dates could be read in two ways."""
    example = _format(text, "dmy") or "%d/%m/%Y"
    return (
        f"{text!r} could be read with the day, month or year first, and no other value settles it. "
        f'Set date_format in the spec\'s [csv] table, such as "{example}" or "{_format(text, "mdy") or "%m/%d/%Y"}".'
    )

"""Reads times from text, as seconds: ISO timestamps, times of day, and formats of `strptime`.

Timestamps are left to the engine's parser. The other two are read here, since engines' format
codes differ and many accept 30 February. A regular expression checks the text, and arithmetic on
its digits gives the seconds.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

from cvar_anchor_scale.warehouse.dialect import Dialect
from cvar_anchor_scale.warehouse.fragments import Sql, joined, number_literal, sql
from cvar_anchor_scale.warehouse.translation.context import Context

# The patterns keep to what all engines' regular expressions share, and have no backslash.
_CLOCK = "([01]?[0-9]|2[0-3]):[0-5][0-9](:[0-5][0-9]([.][0-9]+)?)?"  # 9:05, 09:05:30.25
_ANY_YEAR = "[0-9]{4}"
_LEAP_YEAR = "([0-9]{2}(0[48]|[2468][048]|[13579][26])|([02468][048]|[13579][26])00)"
_CLOCK_FIELDS = {"%H": "([01][0-9]|2[0-3])", "%M": "[0-5][0-9]", "%S": "[0-5][0-9]"}
# Each real day is one of these, or else a leap day.
_ORDINARY_DAYS = (
    {"%Y": _ANY_YEAR, "%m": "(0[1-9]|1[0-2])", "%d": "(0[1-9]|1[0-9]|2[0-8])"},
    {"%Y": _ANY_YEAR, "%m": "(0[13-9]|1[0-2])", "%d": "(29|30)"},
    {"%Y": _ANY_YEAR, "%m": "(0[13578]|1[02])", "%d": "31"},
)
_LEAP_DAY = {"%Y": _LEAP_YEAR, "%m": "02", "%d": "29"}

_FIELD_WIDTHS = {"%Y": 4, "%m": 2, "%d": 2, "%H": 2, "%M": 2, "%S": 2}
_DEFAULT_DATE = {"%Y": 1900, "%m": 1, "%d": 1}  # as in DuckDB, for a format without these
_SECONDS_PER_FIELD = {"%H": 3600, "%M": 60, "%S": 1}
_UNQUOTABLE = "%[]^\\"  # a stray %, and what cannot be made literal by square brackets
_DAYS_BEFORE_1970 = 719_468  # from 1 March of the year 0


def parse_timestamp(context: Context, text: Sql, *, or_null: bool = False) -> Sql:
    """Read a date or a timestamp. One without an offset is in UTC, whatever the session's zone."""
    dialect = context.dialect
    text = sql(dialect.six_places, x=text, operations=0)
    template = dialect.seconds_of_text
    if not template:
        return sql(dialect.seconds, x=sql("CAST({} AS TIMESTAMP)", text))
    if template.count("{x}") > 1:
        text = context.share(text)
    return sql(template, x=text, cast="TRY_CAST" if or_null else "CAST")


def parse_clock(context: Context, text: Sql) -> Sql:
    """Read a time of day, such as 8:15 or 08:15:00.5, as seconds. Any other text gives NULL."""
    dialect = context.dialect
    padded = sql(
        "CASE WHEN {is_clock} THEN CASE WHEN {x} LIKE '_:%' THEN '0' || {x} ELSE {x} END END",
        is_clock=dialect.is_full_match(text, _CLOCK),
        x=text,
    )
    padded = context.share(padded)
    # The seconds may be absent. Nine characters of them reach to the microsecond.
    seconds = sql("NULLIF({}, '')", dialect.call("SUBSTR", padded, "7", "9"))
    return sql(
        "(3600 * {hours} + 60 * {minutes} + COALESCE({seconds}, 0))",
        hours=_read_digits(dialect, padded, start=1, width=2),
        minutes=_read_digits(dialect, padded, start=4, width=2),
        seconds=dialect.as_double(seconds),
    )


def parse_clock_or_timestamp(context: Context, text: Sql) -> Sql:
    """Read a time of day as one on 1 January 1970, and any other text as a timestamp."""
    text = context.share(text)
    # The parser never sees a clock, even in an engine that computes both sides of a COALESCE.
    other_text = sql(
        "CASE WHEN NOT {} THEN {} END", context.dialect.is_full_match(text, _CLOCK), text
    )
    return sql("COALESCE({}, {})", parse_clock(context, text), parse_timestamp(context, other_text))


def parse_with_format(context: Context, text: Sql, time_format: str) -> Sql | None:
    """Write `strptime`, or return None unless the format has only %Y %m %d %H %M %S and literals.

    Each field must have all its digits. Text that does not fit ends the query, as it ends a local
    scan, or gives NULL in an engine whose casts do not fail.
    """
    dialect = context.dialect
    pieces = re.findall("%.|.", time_format.strip(), re.DOTALL)
    if not _is_supported(pieces):
        return None

    text = context.share(text)
    fields = {}
    start = 1
    for piece in pieces:
        width = _FIELD_WIDTHS.get(piece, 1)
        if piece in _FIELD_WIDTHS:
            fields[piece] = _read_digits(dialect, text, start=start, width=width)
        start += width

    # SQL has no portable way to raise an error, but the error of a failed cast quotes its text.
    complaint = dialect.literal(f"strptime with {time_format} cannot read ")
    return sql(
        "CASE WHEN {fits} THEN {seconds} ELSE {failure} END",
        fits=dialect.is_full_match(text, _make_pattern(pieces)),
        seconds=_count_seconds(dialect, fields),
        failure=dialect.as_double(sql("{} || {}", complaint, text)),
    )


def _is_supported(pieces: Sequence[str]) -> bool:
    """Whether a format has some numeric fields, each of them once, and otherwise plain literals."""
    codes = [piece for piece in pieces if piece in _FIELD_WIDTHS]
    literals = [piece for piece in pieces if piece not in _FIELD_WIDTHS]
    if not codes or len(set(codes)) < len(codes):
        return False
    return not any(literal[0] in _UNQUOTABLE for literal in literals)


def _make_pattern(pieces: Sequence[str]) -> str:
    """Return a regular expression for the real times in a format."""
    kinds_of_day = list(_ORDINARY_DAYS)
    if all(code in pieces for code in _LEAP_DAY):  # the default year has no leap day
        kinds_of_day.append(_LEAP_DAY)

    alternatives = []
    for day_fields in kinds_of_day:
        field_patterns = day_fields | _CLOCK_FIELDS
        parts = [field_patterns.get(piece, f"[{piece}]") for piece in pieces]
        alternatives.append("".join(parts))
    return "|".join(dict.fromkeys(alternatives))


def _read_digits(dialect: Dialect, text: Sql, *, start: int, width: int) -> Sql:
    return dialect.as_double(dialect.call("SUBSTR", text, str(start), str(width)))


def _count_seconds(dialect: Dialect, fields: Mapping[str, Sql]) -> Sql:
    """Count the seconds from 1970 to a time, whose fields are given by their codes."""
    year, month, day = (
        fields.get(code) or Sql(number_literal(default)) for code, default in _DEFAULT_DATE.items()
    )
    summands = [sql("86400 * {}", _count_days(dialect, year, month, day))]
    for code, n_seconds in _SECONDS_PER_FIELD.items():
        if code in fields:
            summands.append(sql("{} * {}", n_seconds, fields[code]))
    return sql("({})", joined(" + ", summands))


def _count_days(dialect: Dialect, year: Sql, month: Sql, day: Sql) -> Sql:
    """Count the days from 1970 to a date.

    Months are counted from March of the year 0, so that February ends each year. With 30 days in
    February, the months would spread 367 days as evenly as they can be spread. Two days are then
    taken from each year, and the leap days are put back.
    """
    months = sql("(12 * {} + {} - 3)", year, month)

    def count_periods(n_years: int) -> Sql:
        return dialect.call("FLOOR", sql("{} / {}", months, 12 * n_years))

    return sql(
        "({even_days} - 2 * {years} + {fours} - {centuries} + {four_centuries} + {day} - {origin})",
        even_days=dialect.call("FLOOR", sql("(367 * {} + 7) / 12", months)),
        years=count_periods(1),
        fours=count_periods(4),
        centuries=count_periods(100),
        four_centuries=count_periods(400),
        day=day,
        origin=_DAYS_BEFORE_1970 + 1,  # a month's days count from 1
    )

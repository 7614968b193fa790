"""DuckDB's date functions as arithmetic on seconds since 1970.

Engines disagree on weekday numbers, on what a difference in minutes counts and on the session's
time zone. They agree on arithmetic, so only the year, month and day of a date are left to them.
"""

from __future__ import annotations

import re

from cvar_anchor_scale.warehouse.dialect import Dialect
from cvar_anchor_scale.warehouse.fragments import Share, Sql, joined, sql

_DAY = 86_400
_WEEK = 7 * _DAY

FIXED_UNITS = {
    "millisecond": 0.001,
    "second": 1,
    "minute": 60,
    "hour": 3600,
    "day": _DAY,
    "week": _WEEK,
}
"""The seconds in each unit whose length never changes."""

# 1970 began on a Thursday.
_DAYS_AFTER_SUNDAY = 4
_DAYS_AFTER_MONDAY = 3

_UNITS_PER_YEAR = {"month": 12, "quarter": 4}
_UNIT_BY_CODE = {
    "%Y": "year",
    "%m": "month",
    "%d": "day",
    "%H": "hour",
    "%M": "minute",
    "%S": "second",
}


class Calendar:
    """Each method takes and gives SQL, or gives None for a unit that it lacks."""

    def __init__(self, dialect: Dialect, share: Share) -> None:
        self._dialect = dialect
        self._share = share

    def extract(self, unit: str, seconds: Sql) -> Sql:
        """Write hour(t), dayofweek(t) or another of `lowering.DATE_PARTS`."""
        seconds = self._share(seconds)
        match unit:
            case "epoch":
                return seconds
            case "second" | "minute":
                return self._count_in_cycle(seconds, step=int(FIXED_UNITS[unit]), n_steps=60)
            case "hour":
                return self._count_in_cycle(seconds, step=3600, n_steps=24)
            case "dayofweek":  # Sunday is 0
                since_sunday = _add_days(seconds, _DAYS_AFTER_SUNDAY)
                return self._count_in_cycle(since_sunday, step=_DAY, n_steps=7)
            case "isodow":  # Monday is 1
                since_monday = _add_days(seconds, _DAYS_AFTER_MONDAY)
                return sql("({} + 1)", self._count_in_cycle(since_monday, step=_DAY, n_steps=7))
            case "quarter":
                return self._extract_quarter(seconds)
            case "dayofyear":
                return self._extract_day_of_year(seconds)
            case "week":  # the ISO week is that of its Thursday
                thursday = _add_days(self._truncate_to_week(seconds), _DAYS_AFTER_MONDAY)
                return self._floor_divide(sql("({} + 6)", self._extract_day_of_year(thursday)), 7)
        return self._ask_engine(unit.upper(), seconds)

    def truncate(self, unit: str, seconds: Sql) -> Sql | None:
        """Write date_trunc(unit, t)."""
        match unit:
            case "second" | "minute" | "hour" | "day":
                length = FIXED_UNITS[unit]
                return sql("({} * {})", self._floor_divide(seconds, length), length)
            case "week":
                return self._truncate_to_week(seconds)
            case "month":
                return self._truncate_to_month(seconds)
            case "quarter":
                return self._truncate_to_quarter(seconds)
            case "year":
                return sql("({} * {})", self._count_days_to_new_year(seconds), _DAY)
        return None

    def count_boundaries(self, unit: str, start: Sql, end: Sql) -> Sql | None:
        """Write date_diff(unit, start, end), which counts the boundaries between the two."""
        if unit in ("second", "minute", "hour", "day"):
            length = FIXED_UNITS[unit]
            return sql(
                "({} - {})", self._floor_divide(end, length), self._floor_divide(start, length)
            )
        if unit != "year" and unit not in _UNITS_PER_YEAR:
            return None
        years = sql("({} - {})", self.extract("year", end), self.extract("year", start))
        if unit == "year":
            return years
        return sql(
            "({per_year} * {years} + {end} - {start})",
            per_year=_UNITS_PER_YEAR[unit],
            years=years,
            end=self.extract(unit, end),
            start=self.extract(unit, start),
        )

    def format(self, time_format: str, seconds: Sql) -> Sql | None:
        """Write strftime(t, format), for formats of %Y %m %d %H %M %S and literals."""
        dialect = self._dialect
        parts: list[Sql | str] = []
        for piece in filter(None, re.split("(%.?)", time_format)):
            if piece in _UNIT_BY_CODE:
                number = self.extract(_UNIT_BY_CODE[piece], seconds)
                digits = dialect.as_text(sql("CAST({} AS {})", number, dialect.integer))
                width = 4 if piece == "%Y" else 2
                parts.append(sql("LPAD({}, {}, '0')", digits, width))
            elif "%" in piece:
                return None
            else:
                parts.append(dialect.literal(piece))
        return sql("({})", joined(" || ", parts))

    def _floor_divide(self, x: Sql, divisor: float) -> Sql:
        quotient = x if divisor == 1 else sql("{} / {}e0", x, f"{divisor:g}")
        return self._dialect.call("FLOOR", quotient)

    def _count_in_cycle(self, seconds: Sql, *, step: int, n_steps: int) -> Sql:
        """Count the steps of so many seconds since a cycle of `n_steps` last began."""
        seconds = self._share(seconds)
        steps = self._floor_divide(seconds, step)
        cycles = self._floor_divide(seconds, step * n_steps)
        return sql("({} - {} * {})", steps, n_steps, cycles)

    def _ask_engine(self, field: str, seconds: Sql) -> Sql:
        """Extract the YEAR, MONTH or DAY."""
        date = sql(self._dialect.date, x=self._floor_divide(seconds, _DAY))
        return self._dialect.as_double(sql("EXTRACT({} FROM {})", field, date))

    def _extract_quarter(self, seconds: Sql) -> Sql:
        return self._floor_divide(sql("({} + 2)", self._ask_engine("MONTH", seconds)), 3)

    def _extract_day_of_year(self, seconds: Sql) -> Sql:
        seconds = self._share(seconds)
        days = self._floor_divide(seconds, _DAY)
        return sql("({} - {} + 1)", days, self._count_days_to_new_year(seconds))

    def _count_days_to_new_year(self, seconds: Sql) -> Sql:
        """Count the days from 1970 to 1 January of a time's year."""
        year = self._share(self._ask_engine("YEAR", seconds))
        # Each count starts just after the last year before 1970 that is a multiple of its period.
        return sql(
            "(365 * ({year} - 1970) + {fours} - {centuries} + {four_centuries})",
            year=year,
            fours=self._floor_divide(sql("({} - 1969)", year), 4),
            centuries=self._floor_divide(sql("({} - 1901)", year), 100),
            four_centuries=self._floor_divide(sql("({} - 1601)", year), 400),
        )

    def _truncate_to_week(self, seconds: Sql) -> Sql:
        weeks = self._floor_divide(_add_days(seconds, _DAYS_AFTER_MONDAY), _WEEK)
        return sql("({} * {} - {})", weeks, _WEEK, _DAYS_AFTER_MONDAY * _DAY)

    def _truncate_to_month(self, seconds: Sql) -> Sql:
        seconds = self._share(seconds)
        days = self._floor_divide(seconds, _DAY)
        return sql("(({} - {} + 1) * {})", days, self._ask_engine("DAY", seconds), _DAY)

    def _truncate_to_quarter(self, seconds: Sql) -> Sql:
        seconds = self._share(seconds)
        month = self._ask_engine("MONTH", seconds)
        months_into_quarter = sql("({} + 2 - 3 * {})", month, self._extract_quarter(seconds))
        # Steps of 30 days back from the 15th end somewhere in the quarter's first month.
        in_first_month = sql(
            "({} + (14 - 30 * {}) * {})",
            self._truncate_to_month(seconds),
            months_into_quarter,
            _DAY,
        )
        return self._truncate_to_month(in_first_month)


def _add_days(seconds: Sql, n_days: int) -> Sql:
    return sql("({} + {})", seconds, _DAY * n_days, operations=1)

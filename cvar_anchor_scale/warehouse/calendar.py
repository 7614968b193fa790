"""DuckDB's date functions as arithmetic on seconds since 1970.

Engines disagree on weekday numbers, on what a difference in minutes counts and on the session's time zone. They
agree on arithmetic, so only the year, month and day of a date are left to them.
"""

from __future__ import annotations

import re

from cvar_anchor_scale.warehouse.dialect import Dialect
from cvar_anchor_scale.warehouse.fragments import Share, Sql, joined, sql

FIXED_UNITS = {
    "millisecond": 0.001,
    "second": 1,
    "minute": 60,
    "hour": 3600,
    "day": 86400,
    "week": 604800,
}


class Calendar:
    """Each method takes and gives SQL, or gives None for a unit that it lacks."""

    def __init__(self, dialect: Dialect, share: Share) -> None:
        self._dialect, self._share = dialect, share

    def _floor(self, x: Sql, step: float) -> Sql:
        return self._dialect.call("FLOOR", x if step == 1 else sql("{} / {}e0", x, f"{step:g}"))

    def _cycle(self, seconds: Sql, step: int, count: int) -> Sql:
        seconds = self._share(seconds)
        return sql(
            "({} - {} * {})", self._floor(seconds, step), count, self._floor(seconds, step * count)
        )

    def _civil(self, field: str, seconds: Sql) -> Sql:
        date = sql(self._dialect.date, x=self._floor(seconds, 86400))
        return self._dialect.as_double(sql("EXTRACT({} FROM {})", field, date))

    def _quarter(self, seconds: Sql) -> Sql:
        return self._floor(sql("({} + 2)", self._civil("MONTH", seconds)), 3)

    def _new_year(self, seconds: Sql) -> Sql:
        """The day number of 1 January."""
        year = self._share(self._civil("YEAR", seconds))
        leaps = [
            self._floor(sql("({} - {})", year, start), step)
            for start, step in ((1969, 4), (1901, 100), (1601, 400))
        ]
        return sql("(365 * ({} - 1970) + {} - {} + {})", year, *leaps)

    def _day_of_year(self, seconds: Sql) -> Sql:
        seconds = self._share(seconds)
        return sql("({} - {} + 1)", self._floor(seconds, 86400), self._new_year(seconds))

    def _monday(self, seconds: Sql) -> Sql:
        return sql("({} * 604800 - 259200)", self._floor(_later(seconds, 3), 604800))

    def _first_of_month(self, seconds: Sql) -> Sql:
        seconds = self._share(seconds)
        return sql(
            "(({} - {} + 1) * 86400)", self._floor(seconds, 86400), self._civil("DAY", seconds)
        )

    def part(self, unit: str, seconds: Sql) -> Sql:
        """hour(t), dayofweek(t) and the rest of `lowering.DATE_PARTS`."""
        seconds = self._share(seconds)
        match unit:
            case "epoch":
                return seconds
            case "second" | "minute" | "hour":
                return self._cycle(seconds, int(FIXED_UNITS[unit]), 24 if unit == "hour" else 60)
            case "dayofweek":  # 1970 began on a Thursday, and Sunday is 0
                return self._cycle(_later(seconds, 4), 86400, 7)
            case "isodow":
                return sql("({} + 1)", self._cycle(_later(seconds, 3), 86400, 7))
            case "quarter":
                return self._quarter(seconds)
            case "dayofyear":
                return self._day_of_year(seconds)
            case "week":  # the ISO week is that of its Thursday
                return self._floor(
                    sql("({} + 6)", self._day_of_year(_later(self._monday(seconds), 3))), 7
                )
        return self._civil(unit.upper(), seconds)

    def truncated(self, unit: str, seconds: Sql) -> Sql | None:
        """date_trunc(unit, t)."""
        match unit:
            case "second" | "minute" | "hour" | "day":
                return sql("({} * {})", self._floor(seconds, FIXED_UNITS[unit]), FIXED_UNITS[unit])
            case "week":
                return self._monday(seconds)
            case "month":
                return self._first_of_month(seconds)
            case "quarter":  # some day in the quarter's first month, truncated
                seconds = self._share(seconds)
                into = sql(
                    "({} + 2 - 3 * {})", self._civil("MONTH", seconds), self._quarter(seconds)
                )
                return self._first_of_month(
                    sql("({} + (14 - 30 * {}) * 86400)", self._first_of_month(seconds), into)
                )
            case "year":
                return sql("({} * 86400)", self._new_year(seconds))
        return None

    def difference(self, unit: str, start: Sql, end: Sql) -> Sql | None:
        """date_diff(unit, start, end), which counts the boundaries between them."""
        if unit in ("second", "minute", "hour", "day"):
            return sql(
                "({} - {})",
                self._floor(end, FIXED_UNITS[unit]),
                self._floor(start, FIXED_UNITS[unit]),
            )
        if not (per_year := {"month": 12, "quarter": 4, "year": 1}.get(unit)):
            return None
        years = sql("({} - {})", self.part("year", end), self.part("year", start))
        if unit == "year":
            return years
        return sql(
            "({} * {} + {} - {})", per_year, years, self.part(unit, end), self.part(unit, start)
        )

    def formatted(self, pattern: str, seconds: Sql) -> Sql | None:
        """strftime(t, pattern), for patterns of %Y %m %d %H %M %S."""
        units = {
            "%Y": "year",
            "%m": "month",
            "%d": "day",
            "%H": "hour",
            "%M": "minute",
            "%S": "second",
        }
        dialect, pieces = self._dialect, list[Sql | str]()
        for piece in filter(None, re.split("(%.?)", pattern)):
            if piece in units:
                digits = dialect.as_text(
                    sql("CAST({} AS {})", self.part(units[piece], seconds), dialect.integer)
                )
                pieces.append(sql("LPAD({}, {}, '0')", digits, 4 if piece == "%Y" else 2))
            elif "%" in piece:
                return None
            else:
                pieces.append(dialect.literal(piece))
        return sql("({})", joined(" || ", pieces))


def _later(seconds: Sql, days: int) -> Sql:
    return sql("({} + {})", seconds, 86400 * days, operations=1)

"""SQL that tells which of training's levels a key has, as `expr.keys.key_text` would name it.

A level such as "2" or "2020-01-01" may come from a column of numbers or times, or from one of
text. As text, "02" is not the level 2, and "X" is no error. Where the column's type is not known,
the SQL has both comparisons, and asks the engine for the type.
"""

from __future__ import annotations

import datetime
import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from cvar_anchor_scale.expr import types
from cvar_anchor_scale.expr.keys import MISSING_LEVEL
from cvar_anchor_scale.spec.row_values import RowValue
from cvar_anchor_scale.warehouse.cases import indent, split_into_runs, write_arms, write_case
from cvar_anchor_scale.warehouse.dialect import Dialect
from cvar_anchor_scale.warehouse.fragments import ShareAs, Sql, is_finite, number_literal, sql
from cvar_anchor_scale.warehouse.row_sql import KeySql

_TIME = re.compile(r"\d{4}-\d\d-\d\d( \d\d:\d\d:\d\d(\.\d{6})?)?")
_SHORT_NUMBER = re.compile(r"-?(0|[1-9]\d{0,14})(\.\d*[1-9])?(e-\d+)?")  # exact as a double
_ANY_NUMBER = re.compile(r"-?(0|[1-9]\d*)(\.\d*[1-9])?(e[-+]\d+)?")
_BOOLEAN = re.compile("true|false")
_WHOLE_NUMBER = re.compile(r"-?[1-9]\d*|0")

# Text can have any spelling, but a long list of them would use up the engine's limits.
_MOST_TEXT_SPELLINGS = 100


class LevelValues(NamedTuple):
    """What to give for each level, for any other value of the key, and where the key is missing."""

    by_level: Mapping[str, Sql]
    unseen: Sql
    missing: Sql


class LevelMatcher:
    """Chooses by the level of one key."""

    def __init__(self, dialect: Dialect, row_value: RowValue, key: KeySql, share: ShareAs) -> None:
        self._dialect = dialect
        self._row_value = row_value
        self._key = key
        self._share = share

    def select_spellings(self, indices: Mapping[str, int]) -> dict[str, int]:
        """Keep those other spellings of the levels that a key of this type can have."""
        kind = "time" if self._key.kind == "time" else self._key.type.kind
        if kind == "text":
            return dict(indices) if len(indices) <= _MOST_TEXT_SPELLINGS else {}
        pattern = {"number": _ANY_NUMBER, "time": _TIME, "boolean": _BOOLEAN}.get(kind)
        if pattern is None:
            return {}
        return {name: index for name, index in indices.items() if pattern.fullmatch(name)}

    def choose(self, values: LevelValues, line_break: str | None) -> Sql:
        """Write the value for a row's level."""
        key_type = self._key.type
        # Only text can spell the level of missing values.
        levels = [level for level in values.by_level if level != MISSING_LEVEL]
        if self._key.kind == "time":
            return self._choose_by_number(self._key.value, _read_times(levels), values, line_break)
        if self._key.kind == "number":
            numbers = {level: float(level) for level in levels if _ANY_NUMBER.fullmatch(level)}
            return self._choose_by_number(self._key.value, numbers, values, line_break)

        is_unknown = key_type == types.UNKNOWN
        inner_break = indent(line_break) if is_unknown else line_break
        may_be_time = is_unknown or key_type.kind == "time"
        may_be_number = is_unknown or key_type.kind == "number"
        if may_be_time and all(map(_TIME.fullmatch, levels)):
            by_value = self._choose_by_number(
                self._write_seconds(), _read_times(levels), values, inner_break
            )
        elif may_be_number and all(map(_SHORT_NUMBER.fullmatch, levels)):
            numbers = {level: float(level) for level in levels}
            by_value = self._choose_by_number(self._write_double(), numbers, values, inner_break)
        else:
            return self._choose_by_text(values, line_break)

        if not is_unknown:
            return by_value
        by_text = self._choose_by_text(values, inner_break)
        arms = [sql("WHEN {} THEN {}", self._test_is_text(), by_text), sql("ELSE {}", by_value)]
        return write_arms(arms, line_break)

    def test_presence(self) -> Sql:
        """Write a condition that holds unless the key is missing."""
        return self._key.test_presence(self._dialect)

    def _test_is_text(self) -> Sql:
        return sql(self._dialect.is_text, x=self._key.value)

    def _unless_text(self, value: Sql) -> Sql:
        """Guard a conversion that text could fail, since a layer computes it for every row."""
        if self._key.type != types.UNKNOWN:
            return value
        return sql("CASE WHEN NOT {} THEN {} END", self._test_is_text(), value)

    def _write_seconds(self) -> Sql:
        time = self._key.value
        if self._key.type == types.UNKNOWN:
            time = sql(self._dialect.time_of_any, x=time)
        seconds = self._unless_text(sql(self._dialect.seconds, x=time))
        return self._share(seconds, f"{self._row_value.name}_seconds")

    def _write_double(self) -> Sql:
        number = self._key.value
        if self._key.type in (types.UNKNOWN, types.FLOAT):
            # Every type can be cast to text, in which the float32 0.1 is 0.1 as in its level.
            number = self._dialect.as_text(number)
        double = self._unless_text(self._dialect.as_double(number))
        return self._share(double, f"{self._row_value.name}_number")

    def _choose_by_number(
        self, x: Sql, numbers: Mapping[str, float], values: LevelValues, line_break: str | None
    ) -> Sql:
        """Choose by a double, given the number that each level stands for."""
        levels = [level for level in numbers if values.by_level[level] != values.unseen]
        literals = {level: number_literal(numbers[level]) for level in levels}
        runs = split_into_runs(sorted(levels, key=numbers.__getitem__), line_break)
        inner_break = indent(line_break) if len(runs) > 1 else line_break

        choices = []
        for run in runs:
            arms = [
                sql("WHEN {} = {} THEN {}", x, literals[level], values.by_level[level])
                for level in run
            ]
            arms.append(sql("WHEN {} THEN {}", is_finite(x), values.unseen))
            choices.append(write_arms([*arms, sql("ELSE {}", values.missing)], inner_break))
        tests = [sql("{} < {}", x, literals[run[0]]) for run in runs[1:]]
        return write_case(tests, choices, line_break)

    def _choose_by_text(self, values: LevelValues, line_break: str | None) -> Sql:
        text = self._key.value
        if self._key.kind != "text":
            text = self._share(self._dialect.as_text(text), f"{self._row_value.name}_text")

        chosen = {
            level: value for level, value in values.by_level.items() if value != values.unseen
        }
        whole_numbers = [level for level in chosen if self._may_end_in_zeros(level)]

        arms = [sql("WHEN NOT COALESCE({}, FALSE) THEN {}", self.test_presence(), values.missing)]
        for level, value in chosen.items():
            if not self._may_end_in_zeros(level):
                arms.append(sql("WHEN {} THEN {}", self._test_text(text, level), value))
        otherwise = values.unseen
        if whole_numbers:
            without_zeros = sql("REGEXP_REPLACE({}, '[.]0+$', '')", text)
            subject = self._share(without_zeros, f"{self._row_value.name}_digits")
            number_arms = [
                sql("WHEN '{}' THEN {}", level, chosen[level]) for level in whole_numbers
            ]
            number_arms.append(sql("ELSE {}", values.unseen))
            otherwise = write_arms(number_arms, indent(line_break), subject)
        return write_arms([*arms, sql("ELSE {}", otherwise)], line_break)

    def _may_end_in_zeros(self, level: str) -> bool:
        """Whether the key's text may spell a level as "7.0" spells 7."""
        if self._row_value.verbatim or self._key.type.scale == 0:
            return False
        return bool(_WHOLE_NUMBER.fullmatch(level))

    def _test_text(self, text: Sql, level: str) -> Sql:
        """Test whether text spells a level. A time has several spellings."""
        time = None if self._row_value.verbatim else _read_time(level)
        if time is None:
            return sql("{} = {}", text, self._dialect.literal(level))
        spellings = [level]
        for separator in " T":
            spellings += [time.isoformat(separator) + end for end in ("", "Z", "+00", "+00:00")]
        literals = map(self._dialect.literal, dict.fromkeys(spellings))
        return sql("{} IN ({})", text, ", ".join(literals))


def _read_time(level: str) -> datetime.datetime | None:
    try:
        return datetime.datetime.fromisoformat(level) if _TIME.fullmatch(level) else None
    except ValueError:  # It only looks like a time, such as one in the month 13.
        return None


def _read_times(levels: Iterable[str]) -> dict[str, float]:
    """Return the seconds since 1970 of those levels that are times."""
    seconds = {}
    for level in levels:
        if time := _read_time(level):
            seconds[level] = time.replace(tzinfo=datetime.UTC).timestamp()
    return seconds

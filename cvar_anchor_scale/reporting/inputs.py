"""What a term's input stands for, as far as its expression shows: a date, a weekday or a month.

A column that is merely called `weekday` stays a number, since its week could start on any day.
"""

from __future__ import annotations

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from cvar_anchor_scale.expr.tree import Node, walk
from cvar_anchor_scale.spec.resolve import Resolver, list_row_values
from cvar_anchor_scale.spec.spec import Spec

_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_MONTHS = (
    *("January", "February", "March", "April", "May", "June"),
    *("July", "August", "September", "October", "November", "December"),
)
# Each wraps round at its ends, where a periodic term is drawn too.
_WEEKDAY_BY_NUMBER = dict(enumerate(["Sunday", *_WEEKDAYS]))
_MONTH_BY_NUMBER = dict(enumerate(["December", *_MONTHS]))
_NAMES_BY_PART = {
    "isodow": _WEEKDAY_BY_NUMBER,
    "dayofweek": _WEEKDAY_BY_NUMBER,
    "month": _MONTH_BY_NUMBER,
}
_SECONDS_BY_UNIT = {"second": 1, "minute": 60, "hour": 3_600, "day": 86_400, "week": 604_800}
_EPOCH = datetime.datetime(1970, 1, 1)


class Clock(NamedTuple):
    """A number that counts time: in steps of so many `seconds` from the `origin`."""

    origin: datetime.datetime
    seconds: float

    def to_time(self, number: float) -> datetime.datetime:
        """Return the time of a number, or raise `OverflowError` if no calendar reaches that far."""
        return self.origin + datetime.timedelta(seconds=number * self.seconds)

    def to_number(self, time: datetime.datetime) -> float:
        """Return the number of a time."""
        return (time.replace(tzinfo=None) - self.origin).total_seconds() / self.seconds


class InputMeaning(NamedTuple):
    """What is known of an input.

    Attributes:
        clock: How it counts time, if it does.
        names: A name for each of its whole values, if they are weekdays or months.
    """

    clock: Clock | None
    names: Mapping[int, str]

    def name_level(self, level: str) -> str:
        """Return what to call a key's level, such as "Mon" for 1."""
        is_named = level.isascii() and level.isdigit() and int(level) in self.names
        return self.names[int(level)][:3] if is_named else level


def interpret_input(spec: Spec, name: str) -> InputMeaning:
    """Find what the input of the factor with this name stands for."""
    value = next(value for value in list_row_values(spec) if value.term and value.name == name)
    # Without its term, the value's tree lacks the clipping and the stand-in for missing values.
    node = _without_casts(Resolver(spec, None).build_tree(replace(value, term=None)))
    names = _NAMES_BY_PART.get(node.detail, {}) if node.op == "date_part" else {}
    return InputMeaning(clock=_find_clock(node), names=names)


def order_levels(levels: Sequence[str]) -> list[int]:
    """Return the indices of levels in their own order, or the calendar's if they are its names."""
    for names in (_WEEKDAYS, _MONTHS):
        ranks = {
            spelling.casefold(): rank
            for rank, name in enumerate(names)
            for spelling in (name, name[:3])
        }
        level_ranks = [ranks.get(level.casefold(), len(names)) for level in levels]
        n_unnamed = level_ranks.count(len(names))  # One may be for missing values.
        if n_unnamed <= 1 and len(levels) > 2:
            return sorted(range(len(levels)), key=level_ranks.__getitem__)
    return list(range(len(levels)))


def _without_casts(node: Node) -> Node:
    while node.op == "cast" and node.detail == "number":
        (node,) = node.operands
    return node


def _find_clock(node: Node) -> Clock | None:
    """Recognise `epoch(t)` and `date_diff(unit, a fixed date, t)`, also divided by a number."""
    if node.op in ("div", "intdiv"):
        counted, divisor = map(_without_casts, node.operands)
        clock = _find_clock(counted)
        if clock and divisor.op == "number" and float(divisor.detail) > 0:
            return clock._replace(seconds=clock.seconds * float(divisor.detail))
        return None
    if node.op == "date_part" and node.detail == "epoch":
        # The epoch of a difference of two times is a duration.
        is_duration = any(part.op == "sub" for part in walk(node))
        return None if is_duration else Clock(origin=_EPOCH, seconds=1)
    if node.op == "date_diff" and node.detail in _SECONDS_BY_UNIT:
        origin = _read_date(node.operands[0])
        return Clock(origin=origin, seconds=_SECONDS_BY_UNIT[node.detail]) if origin else None
    return None


def _read_date(node: Node) -> datetime.datetime | None:
    """Return the time that a literal such as DATE '2019-01-01' spells."""
    if node.op == "cast":
        (node,) = node.operands
    if node.op != "string":
        return None
    try:
        return datetime.datetime.fromisoformat(node.detail).replace(tzinfo=None)
    except ValueError:
        return None

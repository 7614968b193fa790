"""Finds the distinct values that one column's expressions have to be computed on.

Times seldom repeat, but most functions of a time change only from one day, hour or minute to the
next. That step is the function's *grain*, and times are rounded down to it first.
"""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from cvar_anchor_scale.arrays import Indices, Ints
from cvar_anchor_scale.arrow_buffers import (
    numbers_to_arrow,
    numbers_to_numpy,
    replace_values,
    unpack_validity,
)
from cvar_anchor_scale.expr import tree, types
from cvar_anchor_scale.expr.tree import Node
from cvar_anchor_scale.expressions.capabilities import MICROSECONDS
from cvar_anchor_scale.sources.arrays import encode_distinct

_DAY = MICROSECONDS["day"]
_NO_GRAIN = 1  # a microsecond
_FUNCTIONS_OF_DAYS = (
    "dayname",
    "monthname",
    "last_day",
    "isoyear",
    "year_of_week_iso",
    "yearweek",
    "decade",
    "century",
)
_UNITS_OF_DAYS = ("dayofweek", "isodow", "dayofyear", "week", "month", "quarter", "year")
_GRAIN_BY_STRFTIME_LETTER = {
    **dict.fromkeys("aAwudbhBmyYjUWVGx%", _DAY),
    **dict.fromkeys("HIp", MICROSECONDS["hour"]),
    "M": MICROSECONDS["minute"],
}

_WHOLE_MINUTES_SINCE = 1096 * _DAY  # 1973, by when no zone's offset had seconds
_FARTHEST_TIME = 2**62  # Beyond this, rounding a time down could overflow.
_MOST_STEPS_IN_RANGE = 8_192
_RANGE_ROUNDING = 256  # A range ends on a multiple of this, and so serves the next batch too.
_LEAST_ROWS_TO_JUDGE = 8_192  # A smaller batch does not show whether values repeat.


class DistinctValues:
    """Cuts one column into codes and values, for some trees that read nothing else."""

    def __init__(self, roots: Iterable[Node]) -> None:
        roots = list(roots)
        self._grain = _DAY
        self._has_zone = False
        self._do_values_repeat = True

        times = set[Node]()  # the column, as it is and in other time zones
        for node in tree.walk(*roots):
            if node.input:
                times.add(node)
            elif node.op == "timezone" and node.operands[1] in times:
                times.add(node)
                self._has_zone = True
                self._grain = min(self._grain, MICROSECONDS["minute"])
            elif times.intersection(node.operands):
                self._grain = min(self._grain, _find_grain(node))
        if times.intersection(roots):
            self._grain = _NO_GRAIN

    def encode(self, array: pa.Array) -> tuple[Indices, pa.Array]:
        """Return each row's index among some values, which may include null, and those values."""
        if pa.types.is_dictionary(array.type):
            return numbers_to_numpy(array.indices), array.dictionary

        if pa.types.is_timestamp(array.type) and self._grain != _NO_GRAIN:
            steps = self._count_steps(array)
            first_step = int(steps.min())
            last_step = int(steps.max())
            earliest = _WHOLE_MINUTES_SINCE if self._has_zone else -_FARTHEST_TIME
            if earliest < first_step * self._grain and last_step * self._grain < _FARTHEST_TIME:
                if last_step - first_step < _MOST_STEPS_IN_RANGE:
                    return self._encode_in_range(array, steps, first_step, last_step)
                array = replace_values(array, steps * self._grain, array.type)

        if self._do_values_repeat and not pa.types.is_nested(array.type):
            try:
                codes, values = encode_distinct(array)
            except pa.ArrowNotImplementedError:
                self._do_values_repeat = False
            else:
                if len(array) >= _LEAST_ROWS_TO_JUDGE:
                    self._do_values_repeat = 2 * len(values) < len(array)
                return codes, values
        return np.arange(len(array), dtype=np.uint32), array

    def _count_steps(self, times: pa.Array) -> Ints:
        """Return the whole grains since 1970. A null gets those of some other row."""
        steps: Ints = numbers_to_numpy(times) // self._grain
        if not times.null_count:
            return steps
        is_valid = unpack_validity(times)
        return np.where(is_valid, steps, steps[is_valid.argmax()])

    def _encode_in_range(
        self, times: pa.Array, steps: Ints, first_step: int, last_step: int
    ) -> tuple[Indices, pa.Array]:
        """Take every step of a range as the values, and then null. That needs no hashing."""
        start = first_step // _RANGE_ROUNDING * _RANGE_ROUNDING
        stop = (last_step // _RANGE_ROUNDING + 1) * _RANGE_ROUNDING
        codes = (steps - start).astype(np.uint32)
        if times.null_count:
            codes[~unpack_validity(times)] = stop - start
        values = numbers_to_arrow(np.arange(start, stop) * self._grain).view(times.type)
        return codes, pa.concat_arrays([values, pa.nulls(1, times.type)])


def _find_grain(node: Node) -> int:
    """Return the microseconds within which a function of a time cannot change."""
    if node.op in ("date_part", "date_trunc", "date_diff"):
        return _DAY if node.detail in _UNITS_OF_DAYS else MICROSECONDS.get(node.detail, _NO_GRAIN)
    if node.op == "time_to_str" and node.operands[-1].op == "string":
        letters = re.findall("%-?(.)", node.operands[-1].detail)
        grains = [_GRAIN_BY_STRFTIME_LETTER.get(letter, _NO_GRAIN) for letter in letters]
        return min(grains, default=_DAY)
    is_cast_to_date = node.op == "cast" and node.type == types.DATE
    return _DAY if node.op in _FUNCTIONS_OF_DAYS or is_cast_to_date else _NO_GRAIN

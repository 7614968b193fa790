"""Finds the distinct values that a column's expressions have to be computed on."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa

from cvar_anchor_scale.arrays import Indices
from cvar_anchor_scale.arrow_buffers import (
    numbers_to_arrow,
    numbers_to_numpy,
    replace_values,
    unpack_validity,
)
from cvar_anchor_scale.expr import tree, types
from cvar_anchor_scale.expr.tree import Node
from cvar_anchor_scale.expressions.arithmetic import MICROSECONDS
from cvar_anchor_scale.sources.arrays import encode_distinct

_DAY = MICROSECONDS["day"]
_OF_DAYS = (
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
_STRFTIME = {
    "[aAwudbhBmyYjUWVGx%]": _DAY,
    "[HIp]": MICROSECONDS["hour"],
    "M": MICROSECONDS["minute"],
}
_WHOLE_MINUTES_SINCE = 1096 * _DAY  # 1973, by when no zone's offset had seconds
_PAGE, _MOST_IN_RANGE = 256, 8_192
_SAMPLE_ROWS = 8_192


def _grain_of(node: Node) -> int:
    """The microseconds within which a function of a time cannot change."""
    if node.op in ("date_part", "date_trunc", "date_diff"):
        return _DAY if node.detail in _UNITS_OF_DAYS else MICROSECONDS.get(node.detail, 1)
    if node.op == "time_to_str" and node.operands[-1].op == "string":
        letters = re.findall("%-?(.)", node.operands[-1].detail)
        grains = (
            next((own for codes, own in _STRFTIME.items() if re.match(codes, letter)), 1)
            for letter in letters
        )
        return min(grains, default=_DAY)
    return _DAY if node.op in _OF_DAYS or (node.op == "cast" and node.type == types.DATE) else 1


class Distinct:
    """Cuts one column into codes and values, for some trees that read nothing else."""

    def __init__(self, roots: Iterable[Node]) -> None:
        roots, times = list(roots), set[Node]()
        self._grain, self._has_zone, self._repeats = _DAY, False, True
        for node in tree.walk(*roots):
            if node.input:
                times.add(node)
            elif node.op == "timezone" and node.operands[1] in times:
                times.add(node)
                self._grain, self._has_zone = min(self._grain, MICROSECONDS["minute"]), True
            elif times.intersection(node.operands):
                self._grain = min(self._grain, _grain_of(node))
        if times.intersection(roots):
            self._grain = 1

    def of(self, array: Any) -> tuple[Indices, Any]:
        """Each row's place among some values, which may include null, and those values."""
        if pa.types.is_dictionary(array.type):
            return numbers_to_numpy(array.indices), array.dictionary
        if pa.types.is_timestamp(array.type) and self._grain > 1:
            counts = numbers_to_numpy(array) // self._grain
            if array.null_count:
                counts = np.where(
                    unpack_validity(array), counts, counts[unpack_validity(array).argmax()]
                )
            low, high = int(counts.min()), int(counts.max())
            earliest = _WHOLE_MINUTES_SINCE if self._has_zone else -(2**62)
            if earliest < low * self._grain and high * self._grain < 2**62:
                if high - low < _MOST_IN_RANGE:
                    return self._in_range(
                        array, counts, low // _PAGE * _PAGE, (high // _PAGE + 1) * _PAGE
                    )
                array = replace_values(array, counts * self._grain, array.type)
        if self._repeats and not pa.types.is_nested(array.type):
            try:
                codes, values = encode_distinct(array)
            except pa.ArrowNotImplementedError:
                self._repeats = False
            else:
                self._repeats = len(array) < _SAMPLE_ROWS or 2 * len(values) < len(array)
                return codes, values
        return np.arange(len(array), dtype=np.uint32), array

    def _in_range(self, array: Any, counts: Any, start: int, stop: int) -> tuple[Indices, Any]:
        """A table of every step in a range needs no hashing, and whole pages of it serve the next batch too."""
        codes = (counts - start).astype(np.uint32)
        if array.null_count:
            codes[~unpack_validity(array)] = stop - start
        steps = numbers_to_arrow(np.arange(start, stop) * self._grain).view(array.type)
        return codes, pa.concat_arrays([steps, pa.nulls(1, array.type)])

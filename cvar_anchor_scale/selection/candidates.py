"""From a glance at a source's columns to the values that might make terms."""

from __future__ import annotations

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from cvar_anchor_scale.expr import types
from cvar_anchor_scale.expr.keys import MISSING
from cvar_anchor_scale.selection.formula import column_sql
from cvar_anchor_scale.sources.arrays import decode_array
from cvar_anchor_scale.sources.text import dates, numbers
from cvar_anchor_scale.sources.text.fields import is_full_match, trim_and_nullify

_CODE_WORDS = {"id", "code", "zip", "zipcode", "postcode", "type", "key", "fips"}
_MOST_TIMES = 4


@dataclass(frozen=True)
class Candidate:
    """A value that may become a term. With a `kind` it must become one of that kind."""

    name: str
    text: str
    is_key: bool
    kind: str | None = None
    column: str | None = None  # the one that it is, unchanged
    part: str | None = None  # which part of a time it is


def is_named_like_a_code(name: str) -> bool:
    """Whether the last word of a name, such as PULocationID or rate_code, says that its numbers are labels."""
    words = re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)
    return bool(words) and words[-1].lower() in _CODE_WORDS


def _kind_of_text(values: Any) -> str:
    values = trim_and_nullify(pc.unique(values), MISSING).drop_null()
    if not len(values):
        return "empty"
    amounts = numbers.strip_currency(values, numbers.find_currency(values))
    if pc.all(is_full_match(amounts, numbers.ANY_NUMBER)).as_py():
        return (
            "text" if pc.any(is_full_match(values, r"0\d+")).as_py() else "number"
        )  # 007 is a label
    if pc.all(is_full_match(values, dates.CLOCK)).as_py():
        return "clock"
    if pc.all(is_full_match(values, r"\d{8}T\d{6}")).as_py():
        return "compact time"
    return "time" if pc.all(dates.is_date_or_clock(values.slice(0, 500), ())).as_py() else "text"


def kind_of(arrays: Sequence[Any]) -> str:
    """What a column holds: number, text, time, compact time, clock, empty or other."""
    kinds = set()
    for array in map(decode_array, arrays):
        if array.null_count == len(array):
            continue
        if array.type == pa.string():
            kinds.add(_kind_of_text(array))
        elif pa.types.is_time(array.type):
            kinds.add("clock")
        else:
            kinds.add(
                {"number": "number", "boolean": "text", "time": "time"}.get(
                    types.from_arrow(array.type).kind, "other"
                )
            )
    kinds.discard("empty")
    return (
        "other"
        if "other" in kinds
        else kinds.pop()
        if len(kinds) == 1
        else "text"
        if kinds
        else "empty"
    )


def _stem(name: str) -> str:
    return re.sub(r"(?i)_(date_?time|timestamp|time|date|at)$", "", name)


def from_columns(kinds: Mapping[str, str]) -> list[Candidate]:
    """Numbers and text as they are, the calendar parts of times, and the time between any two."""
    times = {name: column_sql(name) for name, kind in kinds.items() if kind.endswith("time")}
    times |= {
        name: f"strptime({sql}, '%Y%m%dT%H%M%S')"
        for name, sql in times.items()
        if kinds[name] != "time"
    }
    found = []
    for name, kind in kinds.items():
        sql = times.get(name) or column_sql(name)
        if kind in ("number", "text"):
            found.append(Candidate(name, sql, kind == "text", column=name))
        elif name in times or kind == "clock":
            parts = {"hour": f"hour({sql})"}
            if name in times:
                parts |= {
                    "weekday": f"isodow({sql})",
                    "month": f"month({sql})",
                    "days": f"epoch({sql}) / 86400",
                }
            found += [
                Candidate(f"{_stem(name)}_{part}", text, part == "weekday", column=name, part=part)
                for part, text in parts.items()
            ]
    for first, second in itertools.combinations(list(times)[:_MOST_TIMES], 2):
        name = "minutes" if len(times) == 2 else f"{_stem(first)}_to_{_stem(second)}"
        found.append(
            Candidate(name, f"(epoch({times[second]}) - epoch({times[first]})) / 60", False)
        )
    return found

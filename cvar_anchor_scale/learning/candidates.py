"""Lists the values that might make terms: columns, parts of times, and the user's expressions."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

from cvar_anchor_scale.learning.columns import Reading
from cvar_anchor_scale.learning.formula import FormulaTerm, TermKind
from cvar_anchor_scale.spec.resolve import fold_name, write_column

TimePart: TypeAlias = Literal["hour", "weekday", "month", "days", "gap"]

_MOST_PAIRED_TIMES = 4


@dataclass(frozen=True, kw_only=True)
class Candidate:
    """A value that may become a term.

    Attributes:
        name: The term's name.
        sql: The value.
        kind: The kind of term that it must become. Without one it is a number of any shape.
        columns: The columns whose readings it follows from. An expression of the user's has none.
        time_part: Which part of a time it is, or "gap" for the time between two.
        is_named: Whether the user asked for just this value, so that no guess may leave it out.
        note: What the spec says of it.
        formula_term: The term of a formula that it stands for.
    """

    name: str
    sql: str
    kind: TermKind | None = None
    columns: tuple[str, ...] = ()
    time_part: TimePart | None = None
    is_named: bool = False
    note: str = ""
    formula_term: FormulaTerm | None = None

    @property
    def is_key(self) -> bool:
        """Whether its values are labels."""
        return self.kind == "categorical"


def list_for_columns(readings: Mapping[str, Reading], named: Iterable[str] = ()) -> list[Candidate]:
    """List numbers and labels as they are, the parts of each time, and the gaps between times."""
    named = set(named)
    candidates = []
    for column, reading in readings.items():
        if reading.kind == "time":
            candidates.extend(_list_time_parts(column, reading))
        else:
            candidates.append(replace(for_whole_column(column, reading), is_named=column in named))

    times = [column for column, reading in readings.items() if reading.kind == "time"]
    for first, second in itertools.combinations(times[:_MOST_PAIRED_TIMES], 2):
        gap = Candidate(
            name="minutes" if len(times) == 2 else f"{_find_stem(first)}_to_{_find_stem(second)}",
            sql=f"(epoch({readings[second].sql}) - epoch({readings[first].sql})) / 60",
            columns=(first, second),
            time_part="gap",
        )
        candidates.append(gap)
    return candidates


def for_whole_column(column: str, reading: Reading) -> Candidate:
    """Return a column as one value: a time in days since 1970, and a clock in hours."""
    sql = reading.sql
    if reading.kind == "time":
        sql = f"epoch({sql}) / 86400"
    elif reading.kind == "clock":
        sql = f"hour({sql}) + minute({sql}) / 60 + second({sql}) / 3600"
    kind: TermKind | None = "categorical" if reading.kind == "labels" else None
    return Candidate(name=column, sql=sql, kind=kind, columns=(column,), note=reading.note)


def for_expression(sql: str, kind: TermKind | None) -> Candidate:
    """Return a user's expression, under a name that is made of its words."""
    name = re.sub(r"\W+", "_", sql).strip("_").lower() or "term"
    return Candidate(name=name, sql=sql, kind=kind, is_named=True)


def _list_time_parts(column: str, reading: Reading) -> list[Candidate]:
    sql_by_part: dict[TimePart, str] = {
        "hour": f"hour({reading.sql})",
        "weekday": f"isodow({reading.sql})",
        "month": f"month({reading.sql})",
        "days": f"epoch({reading.sql}) / 86400",
    }
    return [
        Candidate(
            name=f"{_find_stem(column)}_{part}",
            sql=sql,
            kind="categorical" if part == "weekday" else None,
            columns=(column,),
            time_part=part,
            note=reading.note if part == "days" else "",
        )
        for part, sql in sql_by_part.items()
    ]


def _find_stem(name: str) -> str:
    """Shorten a name such as pickup_datetime to pickup."""
    return re.sub(r"(?i)_(date_?time|timestamp|time|date|at)$", "", name)


def rename_apart(candidates: Sequence[Candidate], columns: Sequence[str]) -> list[Candidate]:
    """Give candidates names that differ, also from each other's marks of missing values.

    A line's name hides a column of that name from later terms. So a candidate is named as a column
    only if it is that very column, or reads it and is the only one to.
    """
    n_columns_named = Counter(map(fold_name, columns))
    n_readers = Counter(fold_name(name) for other in candidates for name in other.columns)
    has_expressions = not all(candidate.columns for candidate in candidates)

    def hides_column(name: str, candidate: Candidate) -> bool:
        folded = fold_name(name)
        if n_columns_named[folded] != 1:
            return n_columns_named[folded] > 1
        if candidate.sql == write_column(name):
            return False
        return has_expressions or candidate.columns != (name,) or n_readers[folded] > 1

    renamed = []
    taken: set[str] = set()
    for candidate in candidates:
        name = re.sub(r"[=\[\]:]", "_", candidate.name)  # Coefficients' names use these signs.
        while _clashes(fold_name(name), taken) or hides_column(name, candidate):
            name += "_"
        taken.add(fold_name(name))
        renamed.append(replace(candidate, name=name))
    return renamed


def _clashes(name: str, taken: set[str]) -> bool:
    return not taken.isdisjoint([name, f"{name}_missing", name.removesuffix("_missing")])

"""Writes CASE expressions that stay quick with many arms, on one line or on one for each arm.

Throughout, `line_break` is a line break with the indentation, or None for no breaks at all.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TypeVar

from cvar_anchor_scale.warehouse.fragments import Sql, joined, sql

T = TypeVar("T")

_MOST_ARMS = 8
_MOST_ARMS_FOR_READERS = 30  # A plain list is easier to review.


def split_into_runs(arms: Sequence[T], line_break: str | None) -> list[Sequence[T]]:
    """Cut the arms of a long CASE into about as many runs as each has arms.

    An engine tries the arms in turn. If it first finds the run, 400 arms take 20 tests and not 200.
    """
    if len(arms) <= (_MOST_ARMS_FOR_READERS if line_break else _MOST_ARMS):
        return [arms]
    length = math.isqrt(len(arms)) + 1
    return [arms[start : start + length] for start in range(0, len(arms), length)]


def indent(line_break: str | None) -> str | None:
    """Return the line break for what stands inside an arm."""
    return line_break and f"{line_break}  "


def write_arms(arms: Sequence[Sql], line_break: str | None, subject: Sql | None = None) -> Sql:
    """Write a CASE of finished arms. With a `subject`, their WHENs are values that it may have."""
    head = sql("CASE {}", subject) if subject else Sql("CASE")
    return sql("{}{}END", joined(indent(line_break) or " ", [head, *arms]), line_break or " ")


def write_case(tests: Sequence[Sql], values: Sequence[Sql], line_break: str | None = None) -> Sql:
    """Choose the value of the first test that holds, or the last value if none does.

    Each test must imply all later ones, as x < 1 implies x < 2. There is one more value than there
    are tests.
    """
    # By that rule, a test is not needed if the next arm has the same value.
    needed = [index for index in range(len(tests)) if values[index] != values[index + 1]]
    if not needed:
        return values[0]

    runs = split_into_runs([*needed, len(tests)], line_break)
    if len(runs) == 1:
        arms = [sql("WHEN {} THEN {}", tests[index], values[index]) for index in needed]
        return write_arms([*arms, sql("ELSE {}", values[-1])], line_break)

    choices = []
    for run in runs:
        run_tests = [tests[index] for index in run[:-1]]
        run_values = [values[index] for index in run]
        choices.append(write_case(run_tests, run_values, indent(line_break)))

    # The last test of a run holds if any of that run's does, and so tells the runs apart.
    last_tests = [tests[run[-1]] for run in runs[:-1]]
    return write_case(last_tests, choices, line_break)

"""Pieces of SQL that know which of a statement's own names they read.

`layers` needs that to compute each name before it is used, and so never has to search SQL text.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TypeAlias


@dataclass(frozen=True)
class Sql:
    """An expression.

    Attributes:
        text: Its SQL.
        reads: The names of shared values that it uses.
        operations: What computing it again would cost: 0 for a name or a literal, 1 for a sum of
            two such, and more for anything else.
    """

    text: str
    reads: frozenset[str] = frozenset()
    operations: int = 0


Share: TypeAlias = Callable[[Sql], Sql]
"""Returns SQL that stands for a value which is used more than once."""

ShareAs: TypeAlias = Callable[[Sql, str], Sql]
"""A `Share` that also takes a label, from which a name for the value can be made."""


def write_again(value: Sql, _label: str) -> Sql:
    """Share a value by writing it out each time, where nothing can be named."""
    return value


def sql(
    form: str, *parts: Sql | str | float, operations: int = 2, **named: Sql | str | float
) -> Sql:
    """Do `form.format(...)` for fragments. Plain text and numbers are written as they are."""
    fragments = [part for part in (*parts, *named.values()) if isinstance(part, Sql)]
    named_texts = {name: _to_text(part) for name, part in named.items()}
    return Sql(
        text=form.format(*map(_to_text, parts), **named_texts),
        reads=frozenset[str]().union(*(fragment.reads for fragment in fragments)),
        operations=operations + sum(fragment.operations for fragment in fragments),
    )


def _to_text(part: Sql | str | float) -> str:
    return part.text if isinstance(part, Sql) else str(part)


def joined(separator: str, parts: Iterable[Sql | str]) -> Sql:
    """Do `separator.join(...)` for fragments."""
    listed = list(parts)
    return sql(separator.join(["{}"] * len(listed)), *listed)


_LONGEST_CHAIN = 30


def chain(operator: str, parts: Iterable[Sql]) -> Sql:
    """Join operands by an operator such as " + ", with brackets that keep the tree shallow.

    A parser nests a + b + c to the left, and some give up at a depth of a few hundred.
    """
    operands = list(parts)
    while len(operands) > _LONGEST_CHAIN:
        starts = range(0, len(operands), _LONGEST_CHAIN)
        runs = [operands[start : start + _LONGEST_CHAIN] for start in starts]
        operands = [sql("({})", joined(operator, run)) for run in runs]
    return operands[0] if len(operands) == 1 else joined(operator, operands)


def number_literal(value: float) -> str:
    """Write a finite double. With an exponent, no engine takes it for a decimal of few places."""
    text = repr(float(value))
    if "e" not in text:
        text = text.removesuffix(".0") + "e0"
    return f"({text})" if text.startswith("-") else text


def is_finite(x: Sql) -> Sql:
    """Test a double. NaN fails both where it is the largest value and where it compares false."""
    return sql("ABS({}) <= 1e308", x)

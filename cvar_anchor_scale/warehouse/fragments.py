"""Pieces of SQL that know which of the query's own names they read, so that nothing has to search their text."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TypeAlias


@dataclass(frozen=True)
class Sql:
    """`operations` counts what computing it again would cost: 0 for a name or literal, 1 for a sum of two such."""

    text: str
    reads: frozenset[str] = frozenset()
    operations: int = 0


Share: TypeAlias = Callable[[Sql], Sql]
"""Gives SQL that stands for a value that is used more than once."""


def sql(
    form: str, *parts: Sql | str | float, operations: int = 2, **named: Sql | str | float
) -> Sql:
    """`form.format(...)` for fragments. Plain text and numbers are written as they are."""
    fragments = [part for part in (*parts, *named.values()) if isinstance(part, Sql)]

    def text(part: Sql | str | float) -> str:
        return part.text if isinstance(part, Sql) else str(part)

    return Sql(
        form.format(*map(text, parts), **{name: text(part) for name, part in named.items()}),
        frozenset[str]().union(*(part.reads for part in fragments)),
        operations + sum(part.operations for part in fragments),
    )


def joined(separator: str, parts: Iterable[Sql | str]) -> Sql:
    """`separator.join(...)` for fragments."""
    listed = list(parts)
    return sql(separator.join(["{}"] * len(listed)), *listed)


def number_literal(value: float) -> str:
    """A finite double. With an exponent no engine takes it for a decimal of limited scale."""
    text = repr(float(value))
    text += "" if "e" in text else "e0"
    return f"({text})" if text.startswith("-") else text


def is_finite(x: Sql) -> Sql:
    """True for a finite double. NaN fails it both where NaN is largest and where it compares false."""
    return sql("ABS({}) <= 1e308", x)

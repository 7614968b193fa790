"""`[numeric]`: a straight line in a number, and the 0/1 column that marks its missing values.

The options `clip` and `missing` become part of the input's tree, so every engine applies them.
A spline has them too.
"""

from __future__ import annotations

import itertools
import math
import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from cvar_anchor_scale.checks import is_number
from cvar_anchor_scale.errors import SpecError
from cvar_anchor_scale.expr import expression
from cvar_anchor_scale.expr.lowering import lower
from cvar_anchor_scale.expr.tree import Node
from cvar_anchor_scale.terms.basis import Basis
from cvar_anchor_scale.terms.formula import X
from cvar_anchor_scale.terms.term import Signature, Term, read_options

_X_IS_FINITE = "abs(x) <= 1e308"


@dataclass(frozen=True)
class NumberTerm(Term):
    """A term whose input can be held within bounds, and filled in where it is missing."""

    clip: tuple[float, float] | None = None  # the bounds within which the value is held
    missing: float | None = None  # what stands in for a missing value, so that the row is kept

    def prepare_input(self, node: Node) -> Node:
        """Clip the value, and use the stand-in where the row would otherwise be dropped."""
        clipped = _clip(node, self.clip)
        if self.missing is None:
            return clipped
        stand_in = _write_double(self.missing)
        return _apply_to_double(f"CASE WHEN {_X_IS_FINITE} THEN x ELSE {stand_in} END", clipped)

    def list_companions(self, name: str) -> dict[str, Term]:
        """Give the rows that got the stand-in an effect of their own."""
        if self.missing is None:
            return {}
        return {f"{name}_missing": MissingFlag(of=self.of, clip=self.clip)}


@dataclass(frozen=True)
class Numeric(NumberTerm):
    """A straight line in the expression `of`."""

    keyword: ClassVar[str] = "numeric"
    rank: ClassVar[int] = 1

    @classmethod
    def read(cls, value: object, where: str) -> Self | str:
        """Check an entry. One without options stays a plain expression."""
        if not isinstance(value, Mapping | Numeric):
            return expression.check(value, where)
        options = read_options(cls, value, where)
        check_clip_and_missing(options, where)
        numeric = cls(**options)
        has_options = numeric != cls(numeric.of)
        return numeric if has_options else numeric.of

    def signature(self) -> Signature:
        """Return nothing, since the input says it all."""
        return ()

    def build_basis(self) -> Basis:
        """Return the input as the only column."""
        return Basis.of_columns([X])

    def names(self, name: str) -> list[str]:
        """Name the column as the term."""
        return [name]


@dataclass(frozen=True)
class MissingFlag(Numeric):
    """The column that is 1 where another term's value is missing or infinite, and 0 elsewhere."""

    def prepare_input(self, node: Node) -> Node:
        """Test the clipped value, since an infinite one that `clip` holds is not missing."""
        sql = f"CASE WHEN {_X_IS_FINITE} THEN 0 ELSE 1 END"
        return _apply_to_double(sql, _clip(node, self.clip))


def read_rising(values: object, where: str, expected: str, *, most: int) -> tuple[float, ...]:
    """Return from two to `most` numbers, which must rise strictly."""
    numbers = []
    if isinstance(values, Iterable) and not isinstance(values, str | dict):
        numbers = list(values)
    is_valid = (
        2 <= len(numbers) <= most
        and all(map(is_number, numbers))
        and all(first < second for first, second in itertools.pairwise(numbers))
    )
    if not is_valid:
        raise SpecError(f"{where} must be {expected}, not {values!r}.")
    return tuple(map(float, numbers))


def check_clip_and_missing(options: dict[str, Any], where: str) -> None:
    """Check the options of a `NumberTerm`, and turn them into floats in place."""
    if options.get("clip") is not None:
        expected = "a lower and a higher bound, such as [0, 6]"
        low, high = read_rising(options["clip"], f"{where}: clip", expected, most=2)
        # JSON has no infinity, so an open end is kept as the largest double.
        options["clip"] = (max(low, -sys.float_info.max), min(high, sys.float_info.max))

    missing = options.get("missing")
    if missing is not None:
        if not is_number(missing) or not math.isfinite(missing):
            raise SpecError(
                f"{where}: missing must be the number that stands in for a missing value, "
                f"not {missing!r}."
            )
        options["missing"] = float(missing)


def _clip(node: Node, bounds: tuple[float, float] | None) -> Node:
    """Hold a value within the bounds, if there are any."""
    if not bounds:
        return node
    low, high = map(_write_double, bounds)
    sql = f"CASE WHEN x < {low} THEN {low} WHEN x > {high} THEN {high} ELSE x END"
    return _apply_to_double(sql, node)


def _write_double(number: float) -> str:
    return f"CAST({number!r} AS DOUBLE)"


def _apply_to_double(sql: str, node: Node) -> Node:
    """Build the tree of SQL in which `x` stands for the node's value as a double."""
    return _substitute(sql, _substitute("x::DOUBLE", node))


def _substitute(sql: str, node: Node) -> Node:
    """Build the tree of SQL in which `x` stands for the node."""
    syntax = expression.parse(sql)
    assert syntax
    return lower(syntax, lambda _parts: node)

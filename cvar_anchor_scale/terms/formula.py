"""Small expression trees in one number, `X`, by which a term says what to compute from its input.

A user's expression can call any of DuckDB's functions. A formula has only the few operations below,
so that every engine can have them all: NumPy here, the kernel in `expressions.formulas`, and SQL
in `warehouse.formulas`. All values are doubles. Where `X` is missing or infinite, so is every
formula that reads it.

    >>> from cvar_anchor_scale.terms.formula import X
    >>> ((X.clip(0, 10) - 5) / 2).evaluate(np.array([-3.0, 6.0])).tolist()
    [-2.5, 0.5]
"""

from __future__ import annotations

import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from cvar_anchor_scale.arrays import Floats

Op: TypeAlias = Literal[
    "x", "constant", "add", "sub", "mul", "div", "clip", "bucket", "pick", "wave"
]

# A smaller wave is zero. Rounding must not leave 1e-16, since a fit would scale that up and use it.
LEAST_WAVE = 1e-14

_ARITHMETIC = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
}


@dataclass(frozen=True)
class Formula:
    """One operation, with the formulas and the fixed numbers that it works on."""

    op: Op
    operands: tuple[Formula, ...] = ()
    numbers: tuple[float, ...] = ()

    def __add__(self, other: Formula | float) -> Formula:
        return Formula("add", (self, as_formula(other)))

    def __sub__(self, other: Formula | float) -> Formula:
        return Formula("sub", (self, as_formula(other)))

    def __rsub__(self, other: float) -> Formula:
        return as_formula(other) - self

    def __mul__(self, other: Formula | float) -> Formula:
        return Formula("mul", (self, as_formula(other)))

    def __truediv__(self, other: Formula | float) -> Formula:
        return Formula("div", (self, as_formula(other)))

    def clip(self, low: float, high: float) -> Formula:
        """Hold the value between two finite bounds."""
        return Formula("clip", (self,), (low, high))

    def bucket(self, bounds: Sequence[float]) -> Formula:
        """Count how many of some rising bounds the value has reached, from 0 to all of them."""
        return Formula("bucket", (self,), tuple(bounds))

    def pick(self, values: Sequence[float]) -> Formula:
        """Take the value as an index into a list. Where it is missing, any entry may result."""
        if len(set(values)) == 1:
            return as_formula(values[0])
        return Formula("pick", (self,), tuple(values))

    def wave(self, period: float, harmonic: int, *, is_cosine: bool) -> Formula:
        """Take the sine or the cosine of 2π × harmonic × value / period."""
        return Formula("wave", (self,), (period, harmonic, is_cosine))

    def walk(self) -> Iterator[Formula]:
        """Yield the formula and all that it is made of."""
        yield self
        for operand in self.operands:
            yield from operand.walk()

    def evaluate(self, x: Floats) -> Floats:
        """Compute the formula with NumPy, at finite values of `X`. The result has their shape."""
        if self.op == "x":
            return x
        if self.op == "constant":
            return np.full(x.shape, self.numbers[0])
        operands = [operand.evaluate(x) for operand in self.operands]
        if self.op in _ARITHMETIC:
            return np.asarray(_ARITHMETIC[self.op](*operands))

        (value,) = operands
        if self.op == "clip":
            low, high = self.numbers
            return np.clip(value, low, high)
        if self.op == "bucket":
            return np.searchsorted(self.numbers, value, side="right").astype(float)
        if self.op == "pick":
            return np.take(self.numbers, value.astype(int))
        period, harmonic, is_cosine = self.numbers
        angle = 2 * np.pi * (harmonic * (value % period) / period % 1)
        wave = np.cos(angle) if is_cosine else np.sin(angle)
        return np.where(np.abs(wave) < LEAST_WAVE, 0.0, wave)

    def list_breaks(self) -> list[float]:
        """List in order the values of `X` at which a `clip` or a `bucket` of it changes course."""
        breaks: set[float] = set()
        for part in self.walk():
            if part.op in ("clip", "bucket") and part.operands == (X,):
                breaks.update(part.numbers)
        return sorted(breaks)

    def simplify_from(self, start: float) -> Formula:
        """Return a shorter formula, which is the same from `start` up to the next break."""
        operands = tuple(operand.simplify_from(start) for operand in self.operands)
        simplified = replace(self, operands=operands)
        if self.op == "clip" and operands == (X,):
            low, high = self.numbers
            return X if low <= start < high else as_formula(np.clip(start, low, high))

        is_settled = self.op == "bucket" and operands == (X,)
        is_constant = all(operand.op == "constant" for operand in operands)
        if operands and (is_settled or is_constant):
            return as_formula(simplified.evaluate(np.array(start)).item())
        return simplified


X = Formula("x")
"""The input of a term: its expression `of`, as a double."""


def as_formula(value: Formula | float) -> Formula:
    """Return a formula as it is, and a number as a constant."""
    return value if isinstance(value, Formula) else Formula("constant", numbers=(float(value),))

"""The formulas and bases of terms (`terms.formula`, `terms.basis`) as SQL."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.terms.basis import Basis, Monomial
from cvar_anchor_scale.terms.formula import Formula
from cvar_anchor_scale.warehouse.dialect import Dialect
from cvar_anchor_scale.warehouse.fragments import Sql, is_finite, joined, number_literal, sql

NameValue: TypeAlias = Callable[[Sql, str], Sql]
"""Returns SQL that stands for a value which is used more than once, given a label for it."""

_SIGNS = {"add": "+", "sub": "-", "mul": "*", "div": "/"}


class FormulaWriter:
    """Writes formulas of one input `x`. They are NULL where that is."""

    def __init__(self, dialect: Dialect, x: Sql, share: NameValue) -> None:
        self._dialect = dialect
        self._x = x
        self._share = share

    def write_basis(self, basis: Basis) -> tuple[list[Sql], Sql | None]:
        """Write a row's nonzero columns, and its cell if there are cells."""
        # A column without cells is used once, and otherwise a local value goes into several.
        named: dict[Formula, Sql] = {}
        if basis.cell:
            named[basis.cell] = self._share(self.write(basis.cell), "cell")
            for formula in basis.local_values:
                named[formula] = self._share(self.write(formula, named), "local")
        columns = [self.write(formula, named) for formula in basis.nonzero_values]
        return columns, named[basis.cell] if basis.cell else None

    def write(self, formula: Formula, named: Mapping[Formula, Sql] | None = None) -> Sql:
        """Write a formula, in which any that are `named` have been written before."""
        if named and formula in named:
            return named[formula]
        if formula.op == "x":
            return self._x
        if formula.op == "constant":
            return Sql(number_literal(formula.numbers[0]))
        operands = [self.write(operand, named) for operand in formula.operands]
        if formula.op in _SIGNS:
            return sql(f"({{}} {_SIGNS[formula.op]} {{}})", *operands)

        (value,) = operands
        numbers = list(map(number_literal, formula.numbers))
        if formula.op == "clip":
            # LEAST and GREATEST would turn NULL into a bound on some engines.
            clip = "CASE WHEN {0} < {1} THEN {1} WHEN {0} > {2} THEN {2} ELSE {0} END"
            return sql(clip, value, *numbers)
        if formula.op == "bucket":
            arms = [
                sql("WHEN {} < {} THEN {} ", value, bound, i) for i, bound in enumerate(numbers)
            ]
            last_arm = sql("WHEN {} IS NOT NULL THEN {}", value, len(numbers))
            return sql("CASE {}{} END", joined("", arms), last_arm)
        if formula.op == "pick":
            entries = " ".join(f"WHEN {i} THEN {number}" for i, number in enumerate(numbers))
            return sql("CASE {} {} END", value, entries)
        return self._write_wave(value, *formula.numbers)

    def _write_wave(self, value: Sql, period: float, harmonic: float, is_cosine: float) -> Sql:
        length = number_literal(period)
        n_periods = self._dialect.call("FLOOR", sql("{} / {}", value, length))
        # Some engines refuse the sine of an infinite number.
        form = "CASE WHEN {0} THEN ({1} - {2} * {3}) / {2} END"
        turns = self._share(sql(form, is_finite(value), value, length, n_periods), "turns")
        angle = sql("{} * {}", number_literal(2 * math.pi * harmonic), turns)
        if is_cosine:
            return sql("COS({})", angle)
        sine = sql("SIN({})", angle)
        if not (2 * harmonic / period).is_integer():
            return sine
        # At whole values this sine is rounding alone, which must not become a feature.
        whole = self._dialect.call("FLOOR", value)
        return sql("CASE WHEN {} = {} THEN 0 ELSE {} END", value, whole, sine)

    def write_curve(self, basis: Basis, coefficients: Floats) -> Sql:
        """Write a combination of the columns of a basis with cells, in a single expression.

        Nothing can be named there, so each stretch of the input gets a polynomial of its own, in
        which the input stands as seldom as it can. The result is NULL where that is not finite.
        """
        assert basis.cell
        polynomials = basis.to_polynomials(coefficients)
        breaks = basis.list_breaks()

        stretches = []
        for start in (-math.inf, *breaks):
            cell = basis.cell.simplify_from(start)
            local_values = [formula.simplify_from(start) for formula in basis.local_values]
            arms = []
            is_settled = cell.op == "constant"
            for index in [int(cell.numbers[0])] if is_settled else range(basis.n_cells):
                polynomial = _expand(basis, polynomials[index], local_values)
                arms.append(self._write_polynomial(polynomial, local_values))
            stretches.append(arms[0] if is_settled else self._choose(cell, arms))

        tests = [sql("{} < {}", self._x, number_literal(at)) for at in breaks]
        arms = [sql("WHEN {} THEN {} ", *arm) for arm in zip(tests, stretches, strict=False)]
        curve = stretches[-1]
        if arms:
            curve = sql("CASE {}ELSE {} END", joined("", arms), curve)
        return sql("CASE WHEN {} THEN {} END", is_finite(self._x), curve)

    def _choose(self, cell: Formula, values: Sequence[Sql]) -> Sql:
        arms = [sql("WHEN {} THEN {}", index, value) for index, value in enumerate(values)]
        return sql("CASE {} {} END", self.write(cell), joined(" ", arms))

    def _write_polynomial(
        self, polynomial: Mapping[Monomial, float], local_values: Sequence[Formula]
    ) -> Sql:
        """Write a polynomial by Horner's rule, which takes each first factor out of its terms."""
        rests_by_first: dict[int, dict[Monomial, float]] = defaultdict(dict)
        for monomial, coefficient in polynomial.items():
            if monomial and coefficient:
                rests_by_first[monomial[0]][monomial[1:]] = coefficient
        summands = [Sql(number_literal(polynomial.get((), 0)))]
        for first, rests in rests_by_first.items():
            rest = self._write_polynomial(rests, local_values)
            summands.append(sql("{} * {}", self.write(local_values[first]), rest))
        return sql("({})", joined(" + ", summands)) if rests_by_first else summands[0]


def _expand(
    basis: Basis, coefficients: Floats, local_values: Sequence[Formula]
) -> dict[Monomial, float]:
    """Return a cell's polynomial without the local values that are constant, or are 1 - another."""
    first, complement = basis.complements or (-1, -1)
    polynomial: dict[Monomial, float] = defaultdict(float)
    for monomial, coefficient in zip(basis.monomials, coefficients, strict=True):
        terms: list[tuple[Monomial, float]] = [((), float(coefficient))]
        for index in monomial:
            factor: list[tuple[Monomial, float]]
            if local_values[index].op == "constant":
                factor = [((), local_values[index].numbers[0])]
            elif index == complement:
                factor = [((), 1.0), ((first,), -1.0)]
            else:
                factor = [((index,), 1.0)]
            terms = [(left + right, a * b) for left, a in terms for right, b in factor]
        for product, value in terms:
            polynomial[tuple(sorted(product))] += value
    return polynomial

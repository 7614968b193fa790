"""The formulas and bases of terms (`terms.formula`, `terms.basis`) as SQL.

Between two knots, a spline's formulas come down to a little arithmetic. So whatever changes course
at such *breaks* is written as one CASE over the input, with a simplified formula for each stretch.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.terms.basis import Basis, Monomial
from cvar_anchor_scale.terms.formula import Formula, X
from cvar_anchor_scale.warehouse.cases import write_case
from cvar_anchor_scale.warehouse.dialect import Dialect
from cvar_anchor_scale.warehouse.fragments import (
    ShareAs,
    Sql,
    is_finite,
    joined,
    number_literal,
    sql,
)

_SIGNS = {"add": "+", "sub": "-", "mul": "*", "div": "/"}
_LEAST_DIVISOR = 1e-50  # A few powers of it still fit a double.


class FormulaWriter:
    """Writes formulas of one input `x`. Where that is not finite, any value may result.

    `label` begins the names of the values that it shares.
    """

    def __init__(self, dialect: Dialect, x: Sql, share: ShareAs, label: str) -> None:
        self._dialect = dialect
        self._x = x
        self._share = share
        self._label = label

    def write_local_values(self, basis: Basis) -> list[Sql]:
        """Write and share a basis' local values."""
        first, complement = basis.complements or (-1, -1)
        values: list[Sql] = []
        for index, formula in enumerate(basis.local_values):
            if index == complement:
                values.append(sql("(1 - {})", values[first], operations=1))
            else:
                values.append(self._share(self.write(formula), f"{self._label}_{index}"))
        return values

    def write_columns(self, basis: Basis) -> list[Sql]:
        """Write and share the columns of a basis without cells."""
        return [
            self._share(self.write(formula), f"{self._label}_{index}")
            for index, formula in enumerate(basis.nonzero_values)
        ]

    def write_cell(self, basis: Basis) -> Sql:
        """Write a row's cell, which is an integer."""
        cells = [Sql(str(cell)) for cell in range(basis.n_cells)]
        return self.choose_by_cell(basis, dict(enumerate(cells)))

    def choose_by_cell(
        self, basis: Basis, values: Mapping[int, Sql], line_break: str | None = None
    ) -> Sql:
        """Choose among values by a row's cell. Each stands under the last cell that it is for."""
        assert basis.cell
        *last_cells, _ = values
        if basis.cell.op == "bucket" and basis.cell.operands == (X,):
            tests = [self._test_below(basis.cell.numbers[cell]) for cell in last_cells]
        else:
            row_cell = self._share(self.write(basis.cell), f"{self._label}_cell")
            tests = [sql("{} <= {}", row_cell, cell) for cell in last_cells]
        return write_case(tests, list(values.values()), line_break)

    def write(self, formula: Formula) -> Sql:
        """Write a formula."""
        breaks = formula.list_breaks()
        stretches = [formula.simplify_from(start) for start in (-math.inf, *breaks)]
        return write_case(
            list(map(self._test_below, breaks)), list(map(self._write_plainly, stretches))
        )

    def write_curve(self, basis: Basis, coefficients: Floats, line_break: str | None = None) -> Sql:
        """Write a combination of the columns of a basis with cells, as a polynomial by stretch."""
        assert basis.cell
        polynomials = basis.to_polynomials(coefficients)
        breaks = basis.list_breaks()

        stretches = []
        for start in (-math.inf, *breaks):
            row_cell = basis.cell.simplify_from(start)
            local_values = [formula.simplify_from(start) for formula in basis.local_values]
            is_settled = row_cell.op == "constant"
            by_cell = {}
            for cell in [int(row_cell.numbers[0])] if is_settled else range(basis.n_cells):
                polynomial = _expand(basis, polynomials[cell], local_values)
                by_cell[cell] = self._write_polynomial(*_divide_out(polynomial, local_values))
            stretches.append(self.choose_by_cell(basis, by_cell))
        return write_case(list(map(self._test_below, breaks)), stretches, line_break)

    def _test_below(self, bound: float) -> Sql:
        return sql("{} < {}", self._x, number_literal(bound))

    def _write_plainly(self, formula: Formula) -> Sql:
        """Write a formula operation by operation."""
        if formula.op == "x":
            return self._x
        if formula.op == "constant":
            return Sql(number_literal(formula.numbers[0]))
        operands = [self._write_plainly(operand) for operand in formula.operands]
        if formula.op in _SIGNS:
            return sql(f"({{}} {_SIGNS[formula.op]} {{}})", *operands)

        value = self._share(operands[0], "")
        numbers = [Sql(number_literal(number)) for number in formula.numbers]
        if formula.op == "clip":
            clip = "CASE WHEN {0} < {1} THEN {1} WHEN {0} > {2} THEN {2} ELSE {0} END"
            return sql(clip, value, *numbers)
        if formula.op == "bucket":
            tests = [sql("{} < {}", value, bound) for bound in numbers]
            cells = [Sql(str(cell)) for cell in range(len(numbers) + 1)]
            return write_case(tests, cells)
        if formula.op == "pick":
            tests = [sql("{} <= {}", value, cell) for cell in range(len(numbers) - 1)]
            return write_case(tests, numbers)
        return self._write_wave(value, *formula.numbers)

    def _write_wave(self, value: Sql, period: float, harmonic: float, is_cosine: float) -> Sql:
        length = number_literal(period)
        n_periods = self._dialect.call("FLOOR", sql("{} / {}", value, length))
        # Some engines refuse the sine of an infinite number.
        form = "CASE WHEN {0} THEN ({1} - {2} * {3}) / {2} END"
        turns = sql(form, is_finite(value), value, length, n_periods)
        turns = self._share(turns, f"{self._label}_turns")
        angle = sql("{} * {}", number_literal(2 * math.pi * harmonic), turns)
        if is_cosine:
            return sql("COS({})", angle)
        sine = sql("SIN({})", angle)
        if not (2 * harmonic / period).is_integer():
            return sine
        # At whole values this sine is rounding alone, which must not become a feature.
        whole = self._dialect.call("FLOOR", value)
        return sql("CASE WHEN {} = {} THEN 0 ELSE {} END", value, whole, sine)

    def _write_polynomial(
        self, polynomial: Mapping[Monomial, float], local_values: Sequence[Formula]
    ) -> Sql:
        """Write a polynomial by Horner's rule, which takes each first factor out of its terms."""
        rests_by_first: dict[int, dict[Monomial, float]] = defaultdict(dict)
        for monomial, coefficient in polynomial.items():
            if monomial and coefficient:
                rests_by_first[monomial[0]][monomial[1:]] = coefficient

        constant = polynomial.get((), 0)
        summands = [Sql(number_literal(constant))] if constant or not rests_by_first else []
        for first, rests in rests_by_first.items():
            factor = self._write_plainly(local_values[first])
            if rests == {(): 1}:
                summands.append(factor)
            else:
                summands.append(sql("{} * {}", factor, self._write_polynomial(rests, local_values)))
        return summands[0] if len(summands) == 1 else sql("({})", joined(" + ", summands))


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


def _divide_out(
    polynomial: Mapping[Monomial, float], local_values: Sequence[Formula]
) -> tuple[Mapping[Monomial, float], Sequence[Formula]]:
    """Move each local value's constant divisor into the coefficients.

    b × (x - knot) / width becomes slope × (x - knot), which is shorter and says more to a reader.
    """
    divisors = np.ones(len(local_values))
    dividends = list(local_values)
    for index, formula in enumerate(local_values):
        if formula.op == "div" and formula.operands[1].op == "constant":
            (divisor,) = formula.operands[1].numbers
            if _LEAST_DIVISOR < abs(divisor) < 1 / _LEAST_DIVISOR:
                divisors[index] = divisor
                dividends[index] = formula.operands[0]
    divided = {
        monomial: coefficient / float(divisors[list(monomial)].prod())
        for monomial, coefficient in polynomial.items()
    }
    return divided, dividends

"""A term's columns, as polynomials within cells.

A term may cut the range of its input into *cells*, such as the spans between a spline's knots. It
also computes a few *local values* from the input, such as how far along its span it lies. Within a
cell, each of the term's columns is a polynomial in those.

For example, a straight spline with the knots 0, 10 and 30 has two cells and three columns. The
input 15 lies in cell 1, with the local values u = 0.25 and 1 - u = 0.75. Its columns are then
0, 1 - u and u.

That is why a pass needs no columns at all. It adds up products of local values by cell, and the
polynomials' coefficients turn those sums into the sums of the columns afterwards.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.terms.formula import Formula, X, as_formula

Monomial: TypeAlias = tuple[int, ...]
"""A product of local values, by their indices in rising order. (0, 0, 1) is the first squared times
the second, and () is 1."""


@dataclass(frozen=True, eq=False)
class Basis:
    """How a term's columns follow from its input.

    In cell c, only the `n_nonzero` columns from c on can be other than zero. Column c + j is

        Σₘ weights[c, j, m] × monomials[m].

    Attributes:
        cell: The formula of a row's cell, which counts from 0. Without one there is a single cell,
            and every row has all the columns.
        local_values: The formulas of the local values.
        monomials: The products of local values that the columns are made of.
        weights: The linear map, with shape (n_cells, n_nonzero, n_monomials).
        complements: Two local values that add up to 1, by their indices, if there are such. A sum
            of m then follows from those of m × u and m × (1 - u), and need not be kept.
        sums_to_one: Whether the columns add up to 1 in every row. The intercept then takes the
            place of the first. Only a basis with cells can say so.
    """

    cell: Formula | None
    local_values: tuple[Formula, ...]
    monomials: tuple[Monomial, ...]
    weights: Floats
    complements: tuple[int, int] | None = None
    sums_to_one: bool = False

    @classmethod
    def of_columns(cls, columns: Sequence[Formula]) -> Basis:
        """Return the basis without cells whose columns are these formulas."""
        return cls(
            cell=None,
            local_values=tuple(columns),
            monomials=tuple((index,) for index in range(len(columns))),
            weights=np.eye(len(columns))[None],
        )

    @property
    def n_cells(self) -> int:
        """The number of cells."""
        return int(self.weights.shape[0])

    @property
    def n_nonzero(self) -> int:
        """How many neighbouring columns one row can have a value in."""
        return int(self.weights.shape[1])

    @property
    def n_columns(self) -> int:
        """The number of columns."""
        return self.n_cells + self.n_nonzero - 1

    @functools.cached_property
    def nonzero_values(self) -> tuple[Formula, ...]:
        """The formulas of a row's `n_nonzero` columns, from that of its cell on."""
        formulas = []
        for index in range(self.n_nonzero):
            summands = []
            for monomial_index in np.flatnonzero(self.weights[:, index].any(axis=0)):
                monomial = self.monomials[monomial_index]
                factors = [self.local_values[local_index] for local_index in monomial]
                weight_by_cell = self.weights[:, index, monomial_index].tolist()
                if set(weight_by_cell) != {1} or not factors:
                    factors.append((self.cell or X).pick(weight_by_cell))
                summands.append(functools.reduce(operator.mul, factors))
            formulas.append(functools.reduce(operator.add, summands or [as_formula(0)]))
        return tuple(formulas)

    def list_breaks(self) -> list[float]:
        """List in order the inputs at which the cell or a local value changes course."""
        formulas = (self.cell or X, *self.local_values)
        return sorted({value for formula in formulas for value in formula.list_breaks()})

    def evaluate(self, x: Floats) -> Floats:
        """Compute every column at finite inputs. The result is (n_values, n_columns)."""
        cells = self.cell.evaluate(x).astype(int) if self.cell else 0
        columns = np.zeros((len(x), self.n_columns))
        for index, formula in enumerate(self.nonzero_values):
            columns[np.arange(len(x)), cells + index] = formula.evaluate(x)
        return columns

    def to_polynomials(self, coefficients: Floats) -> Floats:
        """Turn coefficients of the columns into those of each cell's monomials.

        The first axis, of length n_columns, becomes two: (n_cells, n_monomials).
        """
        columns = np.arange(self.n_cells)[:, None] + np.arange(self.n_nonzero)
        return np.asarray(np.einsum("cjm,cj...->cm...", self.weights, coefficients[columns]))

"""One model as a single sum of products, for applying it to one row.

`by_cell` goes through the terms, and takes all rows at once. With one row, its time would all go on
calls to NumPy. So here each monomial of each term is one *summand*, and all are taken at once: the
row's cells pick each summand's coefficient, which is multiplied by some of the row's local values.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.prediction.by_cell import CellFormat, convert_to_polynomials, count_cells
from cvar_anchor_scale.prediction.effect_tables import EffectTables
from cvar_anchor_scale.terms.term import Factor

_ONE = -1  # The index of a 1 that follows a row's outputs. It fills up the shorter products.


class _Summand(NamedTuple):
    """One monomial of one term.

    Attributes:
        coefficients: Its coefficient in each of the term's cells, with shape (n_cells,).
        cell_outputs: The output with the cell of each factor that has cells or levels.
        strides: How far one cell of each such factor moves along the coefficients.
        local_outputs: The outputs whose product is the monomial.
    """

    coefficients: Floats
    cell_outputs: list[int]
    strides: list[int]
    local_outputs: list[int]


class RowPolynomial:
    """The first model of some `EffectTables`, for the outputs of one row in a `CellFormat`."""

    def __init__(self, effects: EffectTables, cell_format: CellFormat) -> None:
        intercept = _Summand(
            coefficients=effects.intercepts[:1], cell_outputs=[], strides=[], local_outputs=[]
        )
        summands = [intercept]
        for name, table in effects.tables.items():
            factors = cell_format.row_format.features.terms[name]
            summands.extend(_list_summands(table, factors, cell_format))

        self._coefficients = np.concatenate([summand.coefficients for summand in summands])
        self._starts = np.cumsum([0, *(len(summand.coefficients) for summand in summands[:-1])])
        self._cell_outputs = _stack([summand.cell_outputs for summand in summands], fill=_ONE)
        self._strides = _stack([summand.strides for summand in summands], fill=0)
        self._local_outputs = _stack([summand.local_outputs for summand in summands], fill=_ONE)

    def evaluate(self, results: Floats) -> float:
        """Return the prediction for finite outputs, in which each key has its level's index."""
        outputs = np.append(results, 1.0)
        cells = outputs[self._cell_outputs].astype(np.int64)
        coefficients = self._coefficients[self._starts + (cells * self._strides).sum(axis=0)]
        with np.errstate(all="ignore"):
            return float((coefficients * outputs[self._local_outputs].prod(axis=0)).sum())


def _list_summands(
    table: Floats, factors: Sequence[Factor], cell_format: CellFormat
) -> Iterator[_Summand]:
    """Yield the summands of the term that has this table and these factors."""
    cell_outputs = []
    strides = []
    stride = 1
    for axis, factor in reversed(list(enumerate(factors))):
        if factor.term.is_key or factor.term.basis.cell:
            cell_outputs.append(cell_format.row_format.find_term_output(factor.name))
            strides.append(stride)
        stride *= count_cells(factor, table.shape[axis])

    polynomials = convert_to_polynomials(table, factors)
    grid = itertools.product(*(_list_monomials(factor, cell_format) for factor in factors))
    for coefficients, monomials in zip(polynomials, grid, strict=True):
        yield _Summand(
            coefficients=coefficients[:, 0],
            cell_outputs=cell_outputs,
            strides=strides,
            local_outputs=list(itertools.chain(*monomials)),
        )


def _list_monomials(factor: Factor, cell_format: CellFormat) -> list[list[int]]:
    """List each monomial of a factor as the outputs that it multiplies."""
    if factor.term.is_key:
        return [[]]
    outputs = cell_format.local_outputs[factor.name]
    return [[outputs[index] for index in monomial] for monomial in factor.term.basis.monomials]


def _stack(lists: Sequence[list[int]], *, fill: int) -> Ints:
    """Return lists as the columns of a matrix, with shape (longest length, n_lists)."""
    rows = list(itertools.zip_longest(*lists, fillvalue=fill))
    return np.array(rows, np.int64).reshape(-1, len(lists))

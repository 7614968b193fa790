"""Applies models to rows by cell: a look-up and a short polynomial for each term.

Within a cell, a term's part of the prediction is a polynomial in the row's local values
(`terms.basis`). Its coefficients are worked out once for each cell. The kernel gives each row's
cells and local values, by the same formulas as in a scan.
"""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.arrow_buffers import numbers_to_arrow, numbers_to_numpy
from cvar_anchor_scale.expr.keys import MISSING_LEVEL
from cvar_anchor_scale.expressions.batches import BatchEvaluator
from cvar_anchor_scale.expressions.row_rule import make_row_evaluator
from cvar_anchor_scale.expressions.tokens import KeyEncoder
from cvar_anchor_scale.kernel.outputs import Output, RowFormat
from cvar_anchor_scale.prediction.effect_tables import EffectTables
from cvar_anchor_scale.spec.features import Features
from cvar_anchor_scale.terms.formula import X
from cvar_anchor_scale.terms.term import Factor

_SLICE_ROWS = 1 << 15
_MOST_UNSEEN_LEVELS = 1_000  # Further rows with unseen levels are counted together.


class _Placement(NamedTuple):
    """Where some rows lie along one factor.

    Attributes:
        cells: Each row's cell, or its level's index. It is 0 for a factor with a single cell.
        monomials: The rows' values of each monomial, where None stands for 1.
    """

    cells: Ints | int
    monomials: Sequence[Floats | None]


def slice_batch(batch: pa.RecordBatch) -> Iterator[pa.RecordBatch]:
    """Cut a batch into slices whose outputs stay in the cache while models are applied to them."""
    return (batch.slice(start, _SLICE_ROWS) for start in range(0, len(batch), _SLICE_ROWS))


def encode_distinct(values: Floats) -> tuple[Ints, Floats]:
    """Return a code for each value, and the distinct values in the order of their codes.

    Arrow finds them by hashing, which is faster than the sort in `np.unique`.
    """
    encoded = pc.dictionary_encode(numbers_to_arrow(values))
    return numbers_to_numpy(encoded.indices), numbers_to_numpy(encoded.dictionary)


class CellFormat:
    """The outputs of a `RowFormat`, which has each term's cell or token, and then local values.

    Attributes:
        extra_outputs: The outputs that follow those of the `RowFormat`.
        local_outputs: For each factor that is not a key, the output of each of its local values.
    """

    def __init__(self, row_format: RowFormat) -> None:
        self.row_format = row_format
        self.extra_outputs: list[Output] = []
        self.local_outputs: dict[str, list[int]] = {}
        for value in row_format.values:
            if not value.term or value.term.is_key:
                continue
            outputs = self.local_outputs[value.name] = []
            for formula in value.term.basis.local_values:
                if formula == X and not value.term.has_cells:  # The row value's output has that.
                    outputs.append(row_format.find_term_output(value.name))
                else:
                    outputs.append(row_format.n_outputs + len(self.extra_outputs))
                    self.extra_outputs.append(row_format.describe_formula(value.name, formula))

    def make_evaluator(self) -> BatchEvaluator:
        """Return an evaluator whose results, of shape (n_outputs, n_rows), are in this format."""
        return make_row_evaluator(self.extra_outputs)

    def place_rows(self, factor: Factor, results: Floats) -> _Placement:
        """Read the cells and monomials of a factor that is not a key."""
        basis = factor.term.basis
        local_values = [results[output] for output in self.local_outputs[factor.name]]
        monomials = [
            _multiply([local_values[index] for index in monomial]) for monomial in basis.monomials
        ]
        if not basis.cell:
            return _Placement(cells=0, monomials=monomials)
        # A row that lacks the value gets cell 0. It is marked as missing afterwards.
        cells = np.fmax(results[self.row_format.find_term_output(factor.name)], 0)
        return _Placement(cells=cells.astype(np.int64), monomials=monomials)


class CellModels:
    """Some models, to be applied to results in a `CellFormat`, which may have more terms than they.

    Attributes:
        unseen_rows: How many rows so far had each level that training never saw, under names such
            as "kind=new".
        missing_rows: How many got each term's stand-in, or its trained level for missing values.
    """

    def __init__(self, effects: EffectTables, cell_format: CellFormat) -> None:
        self.unseen_rows = Counter[str]()
        self.missing_rows = Counter[str]()
        self._effects = effects
        self._format = cell_format
        features = Features.of(effects.spec)
        self._flags = {
            flag: name for flag, name in features.flags.items() if flag in effects.tables
        }
        self._terms = {name: features.terms[name] for name in effects.tables}
        self._factors = [factor for factor in features.factors if factor.name in effects.tables]
        self._polynomials = {
            name: convert_to_polynomials(table, self._terms[name])
            for name, table in effects.tables.items()
        }
        self._plain_numbers = [
            factor.name for factor in self._factors if factor.name in features.dense_terms
        ]

    def predict(self, results: Floats, encoder: KeyEncoder) -> Floats:
        """Return each row's prediction by each model, with shape (n_rows, n_models).

        A prediction is not finite where a feature is missing.
        """
        total = np.tile(self._effects.intercepts, (results.shape[1], 1))
        with np.errstate(all="ignore"):
            placements = self._place_rows(results, encoder)
            if self._plain_numbers:
                total += self._add_plain_numbers(placements, results.shape[1])
            for name in self._terms:
                if name not in self._plain_numbers:
                    total += self._compute_part(name, placements)

        for flag, name in self._flags.items():
            is_missing = results[self._format.row_format.find_term_output(flag)] == 1
            self.missing_rows[name] += int(np.count_nonzero(is_missing))

        # A missing number spreads to the sum by itself, but a missing cell is only an index.
        for factor in self._factors:
            if factor.name not in self._plain_numbers:
                output = self._format.row_format.find_term_output(factor.name)
                total[~np.isfinite(results[output])] = np.nan
        return total

    def compute_parts(self, results: Floats, encoder: KeyEncoder) -> Iterator[tuple[str, Floats]]:
        """Yield each term's name and what it adds, with shape (n_rows, n_models).

        What a term adds means nothing in a row that lacks one of its inputs.
        """
        placements = self._place_rows(results, encoder)
        for name in self._terms:
            yield name, self._compute_part(name, placements)

    def _place_rows(self, results: Floats, encoder: KeyEncoder) -> dict[str, _Placement]:
        placements = {}
        for factor in self._factors:
            if factor.term.is_key:
                tokens = results[self._format.row_format.find_term_output(factor.name)]
                levels = self._index_tokens(factor.name, tokens, encoder)
                placements[factor.name] = _Placement(cells=levels, monomials=[None])
            else:
                placements[factor.name] = self._format.place_rows(factor, results)
        return placements

    def _add_plain_numbers(self, placements: Mapping[str, _Placement], n_rows: int) -> Floats:
        """Add up the factors without cells in one product of matrices, as there may be hundreds."""
        values = [
            np.ones(n_rows) if monomial is None else monomial
            for name in self._plain_numbers
            for monomial in placements[name].monomials
        ]
        coefficients = np.vstack([self._polynomials[name][:, 0] for name in self._plain_numbers])
        return np.asarray(np.array(values).T @ coefficients)

    def _compute_part(self, name: str, placements: Mapping[str, _Placement]) -> Floats:
        """Return one term's part of each row's prediction."""
        factors = self._terms[name]
        cells = placements[factors[0].name].cells
        for axis, factor in enumerate(factors[1:], 1):
            n_cells = count_cells(factor, self._effects.tables[name].shape[axis])
            cells = cells * n_cells + placements[factor.name].cells

        monomial_grid = itertools.product(
            *(placements[factor.name].monomials for factor in factors)
        )
        total = np.zeros((1, 1))
        for coefficients, monomials in zip(self._polynomials[name], monomial_grid, strict=True):
            effects = coefficients.take(cells, axis=0)
            monomial = _multiply([values for values in monomials if values is not None])
            total = total + (effects if monomial is None else effects * monomial[:, None])
        return total

    def _index_tokens(self, name: str, tokens: Floats, encoder: KeyEncoder) -> Ints:
        """Return each row's index on a categorical's axis, and count the unseen levels' rows."""
        # Names are looked up once for each distinct token, and not for each row.
        codes, distinct_tokens = encode_distinct(tokens)
        present_codes = np.flatnonzero(np.isfinite(distinct_tokens))
        levels = encoder.decode(distinct_tokens[present_codes])
        index_of_code = np.zeros(len(distinct_tokens), np.int64)  # A missing level keeps index 0.
        index_of_code[present_codes] = self._effects.index_levels(name, levels)

        unseen_index = len(self._effects.tables[name]) - 1
        unseen_codes = {}
        for code, level in zip(present_codes, levels, strict=True):
            if index_of_code[code] == unseen_index:
                unseen_codes[level] = code
            elif level == MISSING_LEVEL:
                self.missing_rows[name] += int(np.count_nonzero(codes == code))
        if unseen_codes:
            rows_of_code = np.bincount(codes)
            for level, code in unseen_codes.items():
                label = f"{name}={level}"
                has_room = len(self.unseen_rows) < _MOST_UNSEEN_LEVELS or label in self.unseen_rows
                if not has_room:
                    label = f"{name}=(others)"
                self.unseen_rows[label] += int(rows_of_code[code])
        return index_of_code.take(codes)


def count_cells(factor: Factor, axis_length: int) -> int:
    """Return how many cells a factor has, given the length of its axis in a term's table."""
    return axis_length if factor.term.is_key else factor.term.basis.n_cells


def convert_to_polynomials(table: Floats, factors: Sequence[Factor]) -> Floats:
    """Turn a term's table into each cell's polynomial, of shape (n_monomials, n_cells, n_models).

    For an interaction, both the monomials and the cells are the grids of those of its factors.
    """
    # Factor by factor, an axis of columns becomes one of cells and one of monomials.
    for factor in reversed(factors):
        table = np.moveaxis(table, -2, 0)  # The last axis of columns is just before the models.
        table = table[:, None] if factor.term.is_key else factor.term.basis.to_polynomials(table)
    cell_axes = range(0, 2 * len(factors), 2)
    monomial_axes = range(1, 2 * len(factors), 2)
    n_monomials = math.prod(table.shape[axis] for axis in monomial_axes)
    by_monomial = table.transpose(*monomial_axes, *cell_axes, -1)
    return np.ascontiguousarray(by_monomial.reshape(n_monomials, -1, table.shape[-1]))


def _multiply(values: Sequence[Floats]) -> Floats | None:
    return functools.reduce(operator.mul, values) if values else None

"""Applies models to the values that were computed for a batch of rows.

The interpreter gives a matrix of *results*, with a column for each row of the batch and one or more
rows for each row value of the spec. `RowEffects` turns that into the `Basis` that `Effects` takes.
Prediction, evaluation on rows and the validation of `learn` all use it.

A key's values arrive as *tokens*: the doubles that a `KeyEncoder` has given to their names.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pyarrow.compute as pc

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.arrow_buffers import numbers_to_arrow, numbers_to_numpy
from cvar_anchor_scale.expressions.tokens import KeyEncoder
from cvar_anchor_scale.models.effects import Basis, Effects, Nonzero
from cvar_anchor_scale.models.record import ModelRecord
from cvar_anchor_scale.spec.features import Features
from cvar_anchor_scale.spec.row_values import RowValue
from cvar_anchor_scale.spec.spec import Spec

_MOST_UNSEEN_LEVELS = 1_000  # Further rows with unseen levels are counted together.

SplitResults: TypeAlias = Mapping[RowValue, Floats]
"""The results of each row value, with shape (n_outputs, n_rows).

A number or a key has one output, and a periodic term one for each wave. A spline has its nonzero
basis functions, and then the index of its span. The last output is not finite where the value is
missing.
"""


def encode_distinct(values: Floats) -> tuple[Ints, Floats]:
    """Return a code for each value, and the distinct values in the order of their codes.

    Arrow finds them by hashing, which is faster than the sort in `np.unique`.
    """
    encoded = pc.dictionary_encode(numbers_to_arrow(values))
    return numbers_to_numpy(encoded.indices), numbers_to_numpy(encoded.dictionary)


class RowEffects:
    """Some models of one grid, to be applied to batches of rows.

    Attributes:
        spec: The spec whose values the batches have. By default it is the models' own, and it may
            have more terms than they do.
        unseen_rows: How many rows so far had each level that was taken for the baseline, under
            names such as "kind=new".
    """

    def __init__(self, records: Sequence[ModelRecord], spec: Spec | None = None) -> None:
        self.spec = spec or records[0].spec
        self.unseen_rows = Counter[str]()
        self._effects = Effects(records)

    def split_results(self, row_values: Sequence[RowValue], results: Floats) -> SplitResults:
        """Split a matrix whose rows are the `registers_of` each row value in turn."""
        terms = Features.of(self.spec).terms
        split = {}
        start = 0
        for row_value in row_values:
            n_outputs = 1
            if row_value.role in ("periodic", "spline"):
                (factor,) = terms[row_value.name]
                n_outputs = factor.n_nonzero
            if row_value.role == "spline":
                n_outputs += 1  # The index of the span.
            split[row_value] = results[start : start + n_outputs]
            start += n_outputs
        return split

    def predict(self, results: SplitResults, encoder: KeyEncoder, n_rows: int) -> Floats:
        """Return each row's prediction by each model, with shape (n_rows, n_models).

        A prediction is not finite where a feature is missing.
        """
        with np.errstate(all="ignore"):
            predictions = self._effects.predict(self._build_basis(results, encoder), n_rows)

        # A missing number spreads to the sum by itself, but a missing level is only an index.
        for row_value, outputs in results.items():
            if self._is_used_categorical(row_value):
                predictions[~np.isfinite(outputs[0])] = np.nan
        return predictions

    def compute_contributions(
        self, results: SplitResults, encoder: KeyEncoder
    ) -> Iterator[tuple[str, Floats]]:
        """Yield each term's name and what it adds, with shape (n_rows, n_models).

        The rows must have every value.
        """
        basis = self._build_basis(results, encoder)
        for name in self._effects.tables:
            yield name, self._effects.compute_contribution(name, basis)

    def _is_used_categorical(self, row_value: RowValue) -> bool:
        """Whether a row value is a categorical that the models have coefficients for."""
        return row_value.role == "categorical" and row_value.name in self._effects.tables

    def _build_basis(self, results: SplitResults, encoder: KeyEncoder) -> Basis:
        """Return the nonzero columns of each factor."""
        basis = {}
        for row_value, outputs in results.items():
            name = row_value.name
            if self._is_used_categorical(row_value):
                indices = self._index_tokens(name, outputs[0], encoder)
                basis[name] = [Nonzero(column=indices, value=None)]
            elif row_value.role == "spline":
                # In span i, the basis functions from i on are not zero. A missing value gets span
                # 0, which does no harm, as the functions' values are then NaN.
                spans = np.nan_to_num(outputs[-1]).astype(np.int64)
                basis[name] = [
                    Nonzero(column=spans + offset, value=values)
                    for offset, values in enumerate(outputs[:-1])
                ]
            elif row_value.role in ("numeric", "periodic"):
                basis[name] = [
                    Nonzero(column=column, value=values) for column, values in enumerate(outputs)
                ]
        return basis

    def _index_tokens(self, name: str, tokens: Floats, encoder: KeyEncoder) -> Ints:
        """Return each row's index on a categorical's axis, and count the unseen levels' rows."""
        # Names are looked up once for each distinct token, and not for each row.
        codes, distinct_tokens = encode_distinct(tokens)
        present_codes = np.flatnonzero(np.isfinite(distinct_tokens))
        levels = encoder.names(distinct_tokens[present_codes])
        index_of_code = np.zeros(len(distinct_tokens), np.int64)  # A missing level keeps index 0.
        index_of_code[present_codes] = self._effects.index_levels(name, levels)

        unseen_codes = {}
        for code, level in zip(present_codes, levels, strict=True):
            if self._effects.is_taken_for_baseline(name, level):
                unseen_codes[level] = code
        if unseen_codes:
            rows_of_code = np.bincount(codes)
            for level, code in unseen_codes.items():
                has_room = len(self.unseen_rows) < _MOST_UNSEEN_LEVELS
                label = f"{name}={level}" if has_room else "others"
                self.unseen_rows[label] += int(rows_of_code[code])
        return index_of_code.take(codes)

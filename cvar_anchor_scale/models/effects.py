"""Models as a table of coefficients for each term.

A model's coefficients are a flat dict that leaves out the baselines and says nothing of rare or
unseen levels. `Effects` settles all of that once. Prediction, evaluation, SQL and the figures read
from its tables, and so cannot disagree.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.expr.keys import OTHER_LEVEL, split_crossed
from cvar_anchor_scale.models.record import ModelRecord
from cvar_anchor_scale.spec.features import Factor, Features
from cvar_anchor_scale.statistics.layout import Layout

# A matrix with a row for each expanded column gets a spare last row, which stands for any column
# that the layout lacks. Reading it gives zeros, and what is written to it is thrown away.
_SPARE_ROW = -1


class Nonzero(NamedTuple):
    """One of the few columns of a factor that are not zero, for each of some rows.

    Attributes:
        column: Which of the factor's columns it is, with shape (n_rows,). For a number or a wave it
            is the same in every row, and is one integer.
        value: The value there, with shape (n_rows,). For a categorical it is None, which means 1.
    """

    column: Ints | int
    value: Floats | None


Basis: TypeAlias = Mapping[str, Sequence[Nonzero]]
"""The nonzero columns of each factor, by its name. A cubic spline has four, a categorical one."""


class Effects:
    """The coefficients of some models of one grid, arranged by term.

    A term's table has an axis for each of its factors, and a last one for the models. The axis of a
    categorical has its training levels, and then one more entry for any unseen level. So for two
    models, a categorical of 3 levels times a spline of 6 basis functions has the shape (4, 6, 2).

    Attributes:
        intercepts: The models' intercepts, with shape (n_models,).
        tables: The table of each term that the models have, by the term's name.
        level_indices: For each categorical, the index on its axis of each level that training saw.
            Rare levels all have the index of the pooled level.
    """

    def __init__(self, records: Sequence[ModelRecord]) -> None:
        training = records[0].training
        self._training = training
        self._features = Features.of(training.spec)
        self.intercepts = np.array([record.intercept for record in records])

        self.level_indices = {name: _index_names(names) for name, names in training.levels.items()}
        for name, rare_levels in training.rare_levels.items():
            pooled_index = self.level_indices[name].pop(OTHER_LEVEL)
            self.level_indices[name] |= dict.fromkeys(rare_levels, pooled_index)

        # Spread the coefficients over the expanded columns, among which the baselines keep 0.
        feature_columns = training.layout.feature_columns()
        expanded = np.zeros((training.layout.n_expanded + 1, len(records)))
        for index, record in enumerate(records):
            columns = [feature_columns[name] for name in record.coefficients]
            expanded[columns, index] = list(record.coefficients.values())

        self.tables: dict[str, Floats] = {}
        for name in records[0].term_names:
            term_columns = self._find_columns(name, training.layout, feature_columns)
            table = self._build_table(name, expanded[term_columns])
            self.tables[name] = self._append_unseen_levels(name, table)

    def _find_columns(
        self, name: str, layout: Layout, feature_columns: Mapping[str, int]
    ) -> Sequence[int]:
        """Return a term's expanded columns in a layout, which may lack some of a dense term's."""
        if layout.group_columns.get(name):
            return layout.group_columns[name]
        return [feature_columns.get(column, _SPARE_ROW) for column in self._features.columns(name)]

    def _build_table(self, name: str, coefficients: Floats) -> Floats:
        """Give a term's coefficients, of shape (n_columns, n_models), an axis for each factor."""
        layout = self._training.layout
        factors = self._features.terms[name]
        shape = (*compute_table_shape(layout, factors), len(self.intercepts))
        if name not in self._features.crosses:
            return coefficients.reshape(shape)

        # A cross has columns only for the pairs of levels that occur. Any other pair adds nothing.
        table = np.zeros(shape)
        first_indices, second_indices = index_cross_levels(layout, name, factors)
        table[first_indices, second_indices] = coefficients
        return table

    def _append_unseen_levels(self, name: str, table: Floats) -> Floats:
        """Add the entry for unseen levels to each categorical axis. Those axes come first."""
        for axis, key in enumerate(self._features.keys(name)):
            # An unseen level gets the average over the training rows, or else the baseline's zero.
            shares: Sequence[float] | Floats
            if self._training.spec.categorical[key].unseen:
                shares = self._training.column_means[key]
            else:
                shares = np.zeros(table.shape[axis])
            unseen_effect = np.tensordot(shares, table, (0, axis))
            table = np.concatenate([table, np.expand_dims(unseen_effect, axis)], axis)
        return table

    def index_levels(self, name: str, levels: Iterable[str]) -> Ints:
        """Return where some levels, seen or unseen, stand on a categorical's axis."""
        indices = self.level_indices[name]
        unseen_index = len(self._training.levels[name])
        return np.array([indices.get(level, unseen_index) for level in levels], np.int64)

    def is_taken_for_baseline(self, name: str, level: str) -> bool:
        """Whether training never saw a level, and the spec does not say what it then gets."""
        if name not in self.level_indices:  # The models do not read this categorical.
            return False
        is_unseen = level not in self.level_indices[name]
        return is_unseen and not self._training.spec.categorical[name].unseen

    def compute_mean_effect(self, name: str, *, without: str = "") -> Floats:
        """Return a factor's table plus its interactions, each averaged over the other factor.

        The average is over the training rows. The interaction named by `without` is left out.
        """
        table = self.tables[name].copy()
        for interaction in self._training.spec.interaction:
            if interaction == without or interaction not in self.tables:
                continue
            factor_names = [factor.name for factor in self._features.terms[interaction]]
            if name not in factor_names:
                continue
            other_axis = 1 - factor_names.index(name)
            means = self._training.column_means[factor_names[other_axis]]
            without_unseen = self.tables[interaction].take(range(len(means)), other_axis)
            table += np.tensordot(means, without_unseen, (0, other_axis))
        return table

    def expand_to(self, layout: Layout) -> Floats:
        """Return the coefficient of each expanded column of other statistics.

        Their layout may have other levels than training had. The shape is (layout.width, n_models).
        """
        expanded = np.zeros((layout.n_expanded + 1, len(self.intercepts)))
        feature_columns = layout.feature_columns()
        for name, table in self.tables.items():
            # Look up the other statistics' levels on the table's categorical axes, if it has any.
            keys = self._features.keys(name)
            levels_by_key: Sequence[Sequence[str]]
            if name in self._features.crosses:
                levels_by_key = _split_cross_levels(layout, name)
            else:
                levels_by_key = [layout.feature_levels()[key] for key in keys]
            indices = tuple(map(self.index_levels, keys, levels_by_key))

            term_columns = self._find_columns(name, layout, feature_columns)
            expanded[term_columns] = table[indices].reshape(len(term_columns), -1)
        return expanded[:_SPARE_ROW]

    def compute_contribution(self, name: str, basis: Basis) -> Floats:
        """Return one term's part of each row's prediction, with shape (n_rows, n_models)."""
        table = self.tables[name]
        # Taking rows of a matrix is faster than indexing a table along two axes.
        flat_table = table.reshape(-1, table.shape[-1])
        nonzeros_by_factor = [basis[factor.name] for factor in self._features.terms[name]]

        total = np.zeros((1, 1))
        for nonzeros in itertools.product(*nonzeros_by_factor):
            column, value = _multiply_nonzeros(nonzeros, table.shape[1])
            effect = flat_table.take(column, axis=0)
            if value is not None:
                effect = effect * value[:, None]
            total = total + effect
        return total

    def predict(self, basis: Basis, n_rows: int) -> Floats:
        """Return each row's prediction by each model, with shape (n_rows, n_models)."""
        total = np.tile(self.intercepts, (n_rows, 1))

        # Numbers and waves go into one matrix product, as there may be hundreds of them.
        dense_factors = [
            name for name in self._features.dense_terms if name in self.tables and name in basis
        ]
        if dense_factors:
            values = np.array([nonzero.value for name in dense_factors for nonzero in basis[name]])
            coefficients = np.vstack([self.tables[name] for name in dense_factors])
            total += values.T @ coefficients

        for name in self.tables:
            if name not in dense_factors:
                total += self.compute_contribution(name, basis)
        return total


def compute_table_shape(layout: Layout, factors: Sequence[Factor]) -> list[int]:
    """Return how many levels or columns each factor of a term has."""
    levels = layout.feature_levels()  # A categorical has these, and no columns of its own.
    return [len(factor.columns or levels[factor.name]) for factor in factors]


def index_cross_levels(layout: Layout, name: str, factors: Sequence[Factor]) -> Ints:
    """Return, for each pair of levels of a cross, their indices among their categoricals' levels.

    The shape is (2, n_pairs).
    """
    indices = []
    for factor, levels in zip(factors, _split_cross_levels(layout, name), strict=True):
        index_of = _index_names(layout.feature_levels()[factor.name])
        indices.append([index_of[level] for level in levels])
    return np.array(indices, np.int64)


def _split_cross_levels(layout: Layout, name: str) -> tuple[list[str], list[str]]:
    """Return the first categorical's level in each pair of a cross, and the second one's."""
    cross_levels = layout.levels[layout.key_names.index(name)]
    pairs = [split_crossed(level) for level in cross_levels]
    return [first for first, _ in pairs], [second for _, second in pairs]


def _index_names(names: Iterable[str]) -> dict[str, int]:
    """Return the index of each name."""
    return {name: index for index, name in enumerate(names)}


def _multiply_nonzeros(nonzeros: Sequence[Nonzero], second_size: int) -> Nonzero:
    """Return a term's nonzero column, from one nonzero column of each of its factors.

    The result counts columns through the flattened table, whose second axis has `second_size`.
    """
    if len(nonzeros) == 1:
        return nonzeros[0]
    first, second = nonzeros
    column = first.column * second_size + second.column
    if first.value is None:
        return Nonzero(column=column, value=second.value)
    if second.value is None:
        return Nonzero(column=column, value=first.value)
    return Nonzero(column=column, value=first.value * second.value)

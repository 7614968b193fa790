"""Models as a table of coefficients for each term.

A model's coefficients are a flat dict that leaves out the baselines and says nothing of rare or
unseen levels. `Effects` settles all of that once. Prediction, evaluation, SQL and the figures read
from its tables, and so cannot disagree.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.expr.keys import MISSING_LEVEL, OTHER_LEVEL
from cvar_anchor_scale.models.record import ModelRecord
from cvar_anchor_scale.models.term_columns import compute_table_shape
from cvar_anchor_scale.prediction.effect_tables import EffectTables
from cvar_anchor_scale.spec.features import Features
from cvar_anchor_scale.statistics.layout import Layout, index_cross_levels, split_cross_levels

# A matrix with a row for each expanded column gets a spare last row, which stands for any column
# that the layout lacks. Reading it gives zeros, and what is written to it is thrown away.
_SPARE_ROW = -1

_BOOLEAN_WORDS = (("yes", "no"), ("y", "n"), ("t", "f"), ("true", "false"))


class Effects(EffectTables):
    """The tables of some models of one grid, with what follows from their training."""

    def __init__(self, records: Sequence[ModelRecord]) -> None:
        training = records[0].training
        self._training = training
        self._features = Features.of(training.spec)

        level_indices = {name: _index_names(names) for name, names in training.levels.items()}
        for name, rare_levels in training.rare_levels.items():
            pooled_index = level_indices[name].pop(OTHER_LEVEL)
            level_indices[name] |= dict.fromkeys(rare_levels, pooled_index)
        for indices in level_indices.values():
            indices |= _index_booleans(indices)
        intercepts = np.array([record.intercept for record in records])
        super().__init__(
            spec=training.spec,
            intercepts=intercepts,
            tables={},
            level_indices=level_indices,
            readings=training.readings,
            missing_shares=training.missing_shares,
        )

        feature_columns = training.layout.feature_columns()
        expanded = training.layout.spread_coefficients([record.coefficients for record in records])
        expanded = np.vstack([expanded, np.zeros(len(records))])  # This is the spare row.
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
        first_indices, second_indices = index_cross_levels(layout, name)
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

    def expand_to(self, layout: Layout) -> Floats:
        """Return the coefficient of each expanded column of other statistics.

        Their layout may have other levels than training had. The shape is (n_expanded, n_models).
        """
        expanded = np.zeros((layout.n_expanded + 1, len(self.intercepts)))
        feature_columns = layout.feature_columns()
        for name, table in self.tables.items():
            # Look up the other statistics' levels on the table's categorical axes, if it has any.
            keys = self._features.keys(name)
            levels_by_key: Sequence[Sequence[str]]
            if name in self._features.crosses:
                levels_by_key = split_cross_levels(layout, name)
            else:
                levels_by_key = [layout.feature_levels()[key] for key in keys]
            indices = tuple(map(self.index_levels, keys, levels_by_key))

            term_columns = self._find_columns(name, layout, feature_columns)
            expanded[term_columns] = table[indices].reshape(len(term_columns), -1)
        return expanded[:_SPARE_ROW]


def _index_booleans(level_indices: Mapping[str, int]) -> dict[str, int]:
    """If a key's levels are words for yes and no, return the indices of true and false.

    Training reads such words as text, but a database or a frame may hold them as booleans. These
    two count as levels, so that even SQL for a table of unknown types has them.
    """
    words = {level: level.lower() for level in level_indices if level != MISSING_LEVEL}
    for true_word, false_word in _BOOLEAN_WORDS:
        is_each_once = len(set(words.values())) == len(words)
        if is_each_once and set(words.values()) <= {true_word, false_word}:
            return {
                str(word == true_word).lower(): level_indices[level]
                for level, word in words.items()
            }
    return {}


def _index_names(names: Iterable[str]) -> dict[str, int]:
    """Return the index of each name."""
    return {name: index for index, name in enumerate(names)}

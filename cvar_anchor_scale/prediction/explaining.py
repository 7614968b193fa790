"""Computes the parts of each row's prediction, by the look-ups that compute the prediction."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.expressions.tokens import KeyEncoder
from cvar_anchor_scale.prediction.by_cell import CellFormat, CellModels
from cvar_anchor_scale.prediction.effect_tables import EffectTables, PartTables
from cvar_anchor_scale.spec.features import Features


class Explanation(NamedTuple):
    """One model as a constant and the parts that are added to it, by their names."""

    baseline: float
    parts: Mapping[str, PartTables]


class Explainer:
    """Applies the parts of the one model in `effects` to results in a `CellFormat`."""

    def __init__(
        self, effects: EffectTables, explanation: Explanation, cell_format: CellFormat
    ) -> None:
        parts = list(explanation.parts.values())
        self._constants = np.array([explanation.baseline, *(part.constants[0] for part in parts)])

        # Several parts can read one term's columns. Its table gets an entry for each of them, on
        # the axis that otherwise has the models, so that a row is looked up only once.
        self._readers: dict[str, list[int]] = {}
        tables = {}
        for name in effects.tables:
            readers = [index for index, part in enumerate(parts) if name in part.tables]
            self._readers[name] = [1 + index for index in readers]  # The baseline comes first.
            tables[name] = np.concatenate([parts[index].tables[name] for index in readers], -1)
        self._models = CellModels(effects.with_tables(effects.intercepts, tables), cell_format)

        factors_by_term = Features.of(effects.spec).terms
        self._input_outputs = {
            name: [cell_format.row_format.find_term_output(f.name) for f in factors_by_term[name]]
            for name in tables
        }

    def explain(self, results: Floats, encoder: KeyEncoder) -> Floats:
        """Return the baseline and the parts: (1 + n_parts, n_rows). NaN marks a missing input."""
        values = np.repeat(self._constants[:, None], results.shape[1], axis=1)
        with np.errstate(all="ignore"):
            for name, added in self._models.compute_parts(results, encoder):
                is_complete = np.isfinite(results[self._input_outputs[name]]).all(axis=0)
                values[self._readers[name]] += np.where(is_complete, added.T, np.nan)
        return np.where(np.isfinite(values), values, np.nan)

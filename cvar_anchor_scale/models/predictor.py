"""Applies one model to rows, in each of the ways that `Model` offers.

It keeps what a call can reuse, since a service may ask for one row at a time.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pyarrow as pa

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.models.arguments import check_number
from cvar_anchor_scale.models.effects import Effects
from cvar_anchor_scale.models.intervals import find_interval
from cvar_anchor_scale.models.parts import build_parts, compute_baseline
from cvar_anchor_scale.models.record import ModelRecord
from cvar_anchor_scale.prediction.explaining import Explanation
from cvar_anchor_scale.prediction.one_row import OneRowPredictor
from cvar_anchor_scale.prediction.original_scale import OriginalScale, require_original_scale
from cvar_anchor_scale.prediction.outputs import BASELINE_COLUMN, Outputs, name_parts
from cvar_anchor_scale.prediction.rows import compute_outputs, to_arrow_columns, write_predictions
from cvar_anchor_scale.sources.scalar_rows import as_single_row
from cvar_anchor_scale.storage.files import Location


class ModelPredictor:
    """The methods' `rows` are files, frames, rows of scalars, or a warehouse's `Request`."""

    def __init__(self, record: ModelRecord) -> None:
        self._record = record
        self._effects = Effects([record])

    @cached_property
    def _one_row(self) -> OneRowPredictor:
        return OneRowPredictor(self._effects)

    @cached_property
    def _scale(self) -> OriginalScale:
        return require_original_scale(self._record.spec)

    @cached_property
    def _explanation(self) -> Explanation:
        return Explanation(baseline=compute_baseline(self._record), parts=build_parts(self._record))

    def predict(self, rows: object, *, original_scale: bool) -> Floats:
        """Return the predictions, with shape (n_rows,)."""
        outputs = Outputs(scale=self._scale if original_scale else None)
        predictions: Floats = self._compute_predictions(rows, outputs)[0]
        return predictions

    def predict_interval(
        self, rows: object, level: float, *, original_scale: bool
    ) -> tuple[Floats, Floats]:
        """Return the lower and the upper ends of the intervals."""
        interval = find_interval(self._record, level)
        outputs = Outputs(scale=self._scale if original_scale else None, interval=interval)
        _, lower, upper = self._compute_predictions(rows, outputs)
        return lower, upper

    def explain(self, rows: object) -> pa.Table:
        """Return the baseline and the parts."""
        values = compute_outputs(self._effects, rows, Outputs(explanation=self._explanation))
        part_names = name_parts(list(self._explanation.parts), taken=[BASELINE_COLUMN])
        return pa.table(to_arrow_columns(values[1:]), names=[BASELINE_COLUMN, *part_names])

    def write(
        self,
        rows: object,
        path: Location,
        keep: Sequence[str],
        *,
        explain: bool,
        level: float | None,
        original_scale: bool,
    ) -> int:
        """Write the kept columns and the outputs to a file, and return the number of rows."""
        if level is not None:
            level = check_number("interval", level)
        outputs = Outputs(
            scale=self._scale if original_scale else None,
            interval=None if level is None else find_interval(self._record, level),
            explanation=self._explanation if explain else None,
        )
        return write_predictions(self._effects, rows, path, keep, outputs)

    def _compute_predictions(self, rows: object, outputs: Outputs) -> Floats:
        """Return the predictions with any interval, by the quick way if `rows` is a single one."""
        row = as_single_row(rows)
        prediction = None if row is None else self._one_row.predict(row)
        if prediction is None:
            return compute_outputs(self._effects, rows, outputs)
        return outputs.finish_predictions(np.array([prediction]))

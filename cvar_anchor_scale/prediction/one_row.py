"""Predicts a single row in a fraction of a millisecond, as a server must for each request.

The stages are those of a batch, and each keeps what it has planned for the next row like this one:

    row → `sources.row_reader` → `expressions.row_program` → `row_polynomial` → prediction

Only ordinary rows are settled here. One that leads to an error or a null prediction, or whose text
is not plain, is handed back for the batch path in `rows`, which alone knows what to say of it.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping

import numpy as np

from cvar_anchor_scale.errors import Error
from cvar_anchor_scale.expr import engine
from cvar_anchor_scale.expr.keys import MISSING_LEVEL
from cvar_anchor_scale.expr.types import Type
from cvar_anchor_scale.expressions.row_program import RowOutputs, RowProgram
from cvar_anchor_scale.expressions.row_rule import request_row_outputs
from cvar_anchor_scale.kernel.outputs import RowFormat
from cvar_anchor_scale.prediction.by_cell import CellFormat
from cvar_anchor_scale.prediction.effect_tables import EffectTables
from cvar_anchor_scale.prediction.novelty import warn_of_missing, warn_of_unseen
from cvar_anchor_scale.prediction.row_polynomial import RowPolynomial
from cvar_anchor_scale.sources.row_reader import RowReader, RowSchema
from cvar_anchor_scale.sources.text.plain_field import NotPlainError
from cvar_anchor_scale.spec.plan import ReadPlanner

_MOST_PROGRAMS = 128  # Each has about a megabyte of registers for a model of 30 terms.


class OneRowPredictor:
    """Applies one model to one row at a time. Threads can share it."""

    def __init__(self, effects: EffectTables) -> None:
        self._effects = effects
        terms = list(effects.tables)
        self._reader = RowReader(
            functools.partial(ReadPlanner, effects.spec, only=terms, trained=effects.readings)
        )
        row_format = RowFormat(effects.spec, only=terms)
        self._cell_format = CellFormat(row_format)
        self._polynomial = RowPolynomial(effects, self._cell_format)
        self._find_program = functools.lru_cache(_MOST_PROGRAMS)(self._build_program)

        self._key_outputs = {
            factor.name: row_format.find_term_output(factor.name)
            for factor in row_format.features.factors
            if factor.term.is_key and factor.name in effects.tables
        }
        self._flag_outputs = {
            name: row_format.find_term_output(flag)
            for flag, name in row_format.features.flags.items()
            if flag in effects.tables
        }

    def predict(self, row: Mapping[str, object]) -> float | None:
        """Return a row's prediction, with the warnings that a batch of that row would give.

        None means that the row must take the batch path. No warning has been given then.
        """
        try:
            inputs = self._reader.read(row)
            program = self._find_program(inputs.schema, inputs.input_types)
            if program is None:
                return None
            outputs = program.compute(inputs.values)
        except NotPlainError:
            return None
        if not np.isfinite(outputs.results).all():
            return None
        return self._apply_model(program, outputs)

    def _build_program(self, schema: RowSchema, input_types: tuple[Type, ...]) -> RowProgram | None:
        request_outputs = functools.partial(request_row_outputs, self._cell_format.extra_outputs)
        try:
            return RowProgram(schema.plan, input_types, request_outputs)
        except (Error, engine.QueryError):
            return None

    def _apply_model(self, program: RowProgram, outputs: RowOutputs) -> float | None:
        """Return the prediction for finite outputs, and say how the row is unlike training."""
        effects = self._effects
        results = outputs.results
        unseen_rows = {}
        missing_rows = {}
        for name, output in self._key_outputs.items():
            level = program.decode(results[output], outputs)
            (index,) = effects.index_levels(name, [level]).tolist()
            results[output] = index
            if index == len(effects.tables[name]) - 1:
                unseen_rows[f"{name}={level}"] = 1
            elif level == MISSING_LEVEL:
                missing_rows[name] = 1
        for name, output in self._flag_outputs.items():
            if results[output] == 1:
                missing_rows[name] = 1

        prediction = self._polynomial.evaluate(results)
        if not math.isfinite(prediction):
            return None
        warn_of_unseen(effects.spec, unseen_rows)
        warn_of_missing(missing_rows, 1, effects.missing_shares)
        return prediction

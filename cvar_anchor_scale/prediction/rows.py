"""Streams rows through a model, for `Model.predict` and its relatives.

Only the columns of the model's features are read, and the spec's filter is not applied. Batches are
read one after another, so that every row gets one prediction, in the order of the input. A
warehouse's rows are fetched and predicted here too, since SQL could not warn of anything.
"""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from typing import TypeVar, cast

import numpy as np
import pyarrow as pa

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.errors import DataError, format_list, warn
from cvar_anchor_scale.expr.types import is_arrow_text
from cvar_anchor_scale.expressions.batches import read_in_order
from cvar_anchor_scale.kernel.outputs import FIRST_VALUE_OUTPUT, RowFormat
from cvar_anchor_scale.prediction.by_cell import CellFormat, CellModels, slice_batch
from cvar_anchor_scale.prediction.effect_tables import EffectTables, list_kept
from cvar_anchor_scale.prediction.explaining import Explainer
from cvar_anchor_scale.prediction.novelty import warn_of_missing, warn_of_unseen
from cvar_anchor_scale.prediction.outputs import Outputs
from cvar_anchor_scale.resources import usable_cores
from cvar_anchor_scale.scanning.request import Request
from cvar_anchor_scale.sources.arrays import decode_array
from cvar_anchor_scale.sources.chunk import Chunk, collect_readings
from cvar_anchor_scale.sources.discovery import (
    as_list,
    is_location,
    plan_chunks,
    retry_with_whole_files,
)
from cvar_anchor_scale.spec.plan import ReadPlanner
from cvar_anchor_scale.spec.readings import describe_changes, warn_of_changes
from cvar_anchor_scale.storage.files import Location
from cvar_anchor_scale.storage.guard import check_output
from cvar_anchor_scale.storage.output import check_table_output, write_tables

T = TypeVar("T")

# The encoder of keys remembers every name. It starts afresh after so many, to bound its memory.
_MOST_KEY_NAMES = 1_000_000


def compute_outputs(effects: EffectTables, source: object, outputs: Outputs) -> Floats:
    """Return the outputs for every row, with shape (n_outputs, n_rows)."""

    def gather(chunks: list[Chunk]) -> Floats:
        no_rows = np.zeros((len(outputs.name_columns(kept=())), 0))
        batches = _predict_batches(effects, chunks, outputs)
        return np.hstack([no_rows, *(values for _, values in batches)])

    return _run_on_chunks(gather, effects, source, keep=())


def write_predictions(
    effects: EffectTables, source: object, path: Location, keep: Sequence[str], outputs: Outputs
) -> int:
    """Write the kept columns and the outputs for every row, and return the number of rows."""
    keep = list_kept(keep)
    output_fields = [(name, pa.float64()) for name in outputs.name_columns(keep)]
    check_table_output(path)
    sources = as_list(source.source if isinstance(source, Request) else source)
    check_output(path, cast("Iterator[Location]", filter(is_location, sources)))

    def write(chunks: list[Chunk]) -> int:
        if not chunks:
            raise DataError(
                "The input has no rows. Check that the source is the right one and is not empty."
            )
        schema = pa.schema([*_list_kept_fields(chunks, keep), *output_fields])
        batches = _predict_batches(effects, chunks, outputs)
        tables = (_build_output_table(batch, values, schema) for batch, values in batches)
        return write_tables(path, schema, tables)

    return _run_on_chunks(write, effects, source, keep=keep)


def _run_on_chunks(
    run: Callable[[list[Chunk]], T],
    effects: EffectTables,
    source: object,
    *,
    keep: Sequence[str],
) -> T:
    """Return what `run` makes of the chunks of files, frames or a warehouse's `Request`.

    Their inputs are those of the model's features, followed by the kept columns. `run` is called
    a second time if the beginning of a text file turns out to be unlike the rest.
    """
    make_planner = functools.partial(
        ReadPlanner, effects.spec, only=list(effects.tables), keep=keep, trained=effects.readings
    )
    if isinstance(source, Request):
        from cvar_anchor_scale.scanning.warehouse_table import open_table

        planner = make_planner()
        with open_table(replace(source, fetch=True)) as table, table.fetch(planner) as rows:
            return run(plan_chunks(rows, planner, usable_cores()))
    sources = as_list(source)

    def attempt(whole_files: bool) -> T:
        planner = make_planner(whole_files=whole_files)
        return run(plan_chunks(sources, planner, usable_cores()))

    return retry_with_whole_files(attempt, sources)


def _predict_batches(
    effects: EffectTables, chunks: Sequence[Chunk], outputs: Outputs
) -> Iterator[tuple[pa.RecordBatch, Floats]]:
    """Yield each batch of inputs with its outputs, and give any warnings after the last."""
    predictor = _Predictor(effects, outputs)
    with closing(read_in_order(chunks)) as batches:
        for chunk, batch in batches:
            slices = [predictor.compute_outputs(chunk, rows) for rows in slice_batch(batch)]
            yield batch, np.hstack(slices)
    readings = collect_readings(chunks, effects.spec, only_if_needed=True)
    warn_of_changes(describe_changes(effects.readings, readings))
    predictor.warn()


class _Predictor:
    """Predicts batches, and counts what a user should be told of."""

    def __init__(self, effects: EffectTables, outputs: Outputs) -> None:
        self._effects = effects
        self._outputs = outputs
        self._row_format = RowFormat(effects.spec, only=list(effects.tables))
        self._cell_format = CellFormat(self._row_format)
        self._evaluator = self._cell_format.make_evaluator()
        self._models = CellModels(effects, self._cell_format)
        self._explainer = None
        if outputs.explanation:
            self._explainer = Explainer(effects, outputs.explanation, self._cell_format)
        self._n_rows = 0
        self._n_nulls = 0
        self._nulls_by_term = Counter[str]()

    def compute_outputs(self, chunk: Chunk, batch: pa.RecordBatch) -> Floats:
        """Return a batch's outputs, with shape (n_outputs, n_rows)."""
        if len(self._evaluator.encoder) > _MOST_KEY_NAMES:
            self._evaluator = self._cell_format.make_evaluator()
        results = self._evaluator.compute(chunk, batch)
        values = self._outputs.finish_predictions(self._predict(results))
        if self._explainer is None:
            return values
        return np.vstack([values, self._explainer.explain(results, self._evaluator.encoder)])

    def _predict(self, results: Floats) -> Floats:
        """Return predictions, with shape (n_rows,) and NaN where a feature is missing."""
        predictions = self._models.predict(results, self._evaluator.encoder)[:, 0]

        null_rows = np.flatnonzero(~np.isfinite(predictions))
        predictions[null_rows] = np.nan  # Some of them were infinite.
        self._n_rows += len(predictions)
        self._n_nulls += len(null_rows)
        for output, row_value in enumerate(self._row_format.values, FIRST_VALUE_OUTPUT):
            is_lacking = ~np.isfinite(results[output, null_rows])
            self._nulls_by_term[row_value.name] += int(is_lacking.sum())
        return predictions

    def warn(self) -> None:
        """Say how the rows were unlike those of training, and why predictions are null."""
        warn_of_unseen(self._effects.spec, self._models.unseen_rows)
        warn_of_missing(self._models.missing_rows, self._n_rows, self._effects.missing_shares)
        if not self._n_nulls:
            return
        counts = self._nulls_by_term.most_common()
        causes = format_list(f"{name} ({n_rows:,})" for name, n_rows in counts if n_rows)
        # If no term lacks a value, finite values have added up to infinity.
        warn(
            f"{self._n_nulls:,} of {self._n_rows:,} predictions are null, for missing or infinite "
            f"values in {causes or 'their sum'}. To predict for such rows, give those terms "
            "`missing` or coalesce(), and fit again."
        )


def _list_kept_fields(
    chunks: Sequence[Chunk], keep: Sequence[str]
) -> list[tuple[str, pa.DataType]]:
    """Return the name and the type of each kept column."""
    fields = []
    # The kept columns are the last inputs, and files can differ in how many come before them.
    for input_index, name in enumerate(keep, start=-len(keep)):
        data_types = {_find_kept_type(chunk, input_index) for chunk in chunks}
        fields.append((name, _unify_types(data_types)))
    return fields


def _find_kept_type(chunk: Chunk, input_index: int) -> pa.DataType:
    """Return the type of a kept column in one chunk, apart from how its values are stored."""
    converter = chunk.converter
    column = converter.plan.inputs[input_index].column
    if column in converter.constants:  # The value comes from a folder's name, such as year=2019.
        data_type = converter.make_constant_array(column).type
    else:
        data_type = chunk.schema.field(column).type

    if pa.types.is_dictionary(data_type):
        data_type = data_type.value_type
    is_text = is_arrow_text(data_type) and "binary" not in str(data_type)
    return pa.string() if is_text else data_type


def _unify_types(data_types: set[pa.DataType]) -> pa.DataType:
    """Return one type for a column over all files: a common one if there is one, or else text."""
    # Arrow can unify schemas, but not single types.
    schemas = [pa.schema([("column", data_type)]) for data_type in data_types]
    try:
        return pa.unify_schemas(schemas, promote_options="permissive").types[0]
    except pa.ArrowException:
        return pa.string()


def _build_output_table(batch: pa.RecordBatch, values: Floats, schema: pa.Schema) -> pa.Table:
    """Return the kept columns of a batch of inputs, followed by its outputs."""
    n_kept = len(schema) - len(values)
    kept_columns = list(map(decode_array, batch.columns[batch.num_columns - n_kept :]))
    try:
        return pa.table([*kept_columns, *to_arrow_columns(values)], names=schema.names).cast(schema)
    except pa.ArrowException as error:
        raise DataError(
            f"The kept columns have types that differ too much between files: {error}"
        ) from error


def to_arrow_columns(values: Floats) -> list[pa.Array]:
    """Return a column for each row of an array, with null for NaN."""
    return [pa.array(output, from_pandas=True) for output in values]

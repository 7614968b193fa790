"""Streams rows through a model, in order."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.errors import DataError, SpecError, format_list, warn
from cvar_anchor_scale.expressions.batches import Batches, in_order, registers_of
from cvar_anchor_scale.expressions.program import Program
from cvar_anchor_scale.models.evaluation import warn_of_unseen
from cvar_anchor_scale.models.record import ModelRecord, term_names
from cvar_anchor_scale.models.row_effects import RowEffects
from cvar_anchor_scale.resources import usable_cores
from cvar_anchor_scale.sources.chunk import Chunk
from cvar_anchor_scale.sources.discovery import (
    as_list,
    chunks_in_order,
    is_location,
    with_second_look,
)
from cvar_anchor_scale.spec.plan import ReadPlan, ReadPlanner
from cvar_anchor_scale.spec.types import holds_strings
from cvar_anchor_scale.storage.files import Location
from cvar_anchor_scale.storage.guard import check_output
from cvar_anchor_scale.storage.output import check_table_output, write_tables

T = TypeVar("T")
_MOST_NAMES = 1_000_000  # of keys, before they are forgotten


def _planned(
    model: ModelRecord, source: Any, keep: Sequence[str], run: Callable[[list[Chunk]], T]
) -> T:
    """What `run` makes of the source's chunks, which are planned for the model's features alone."""
    sources = as_list(source)

    def attempt(whole_files: bool) -> T:
        planner = ReadPlanner(
            model.spec, only=term_names(model), keep=keep, whole_files=whole_files
        )
        return run(chunks_in_order(sources, planner, usable_cores()))

    return with_second_look(attempt, sources)


class _Predictor:
    """Predicts batches, and counts what a user should be told of."""

    def __init__(self, model: ModelRecord) -> None:
        self._values, self._effects = Batches(self._outputs), RowEffects([model])
        self._lacking = Counter[str]()
        self._rows = self._nulls = 0

    def _outputs(self, plan: ReadPlan, program: Program) -> list[int]:
        return [
            own
            for term, node in plan.values
            for own in registers_of(program, self._effects.spec, term, node)
        ]

    def predict(self, chunk: Chunk, batch: Any) -> Floats:
        """NaN where a feature is missing."""
        if len(self._values.tokens) > _MOST_NAMES:
            self._values = Batches(self._outputs)
        terms = [term for term, _ in chunk.converter.plan.values]
        values = self._effects.by_term(terms, self._values.results(chunk, batch))
        total = self._effects.predictions(values, self._values.tokens, len(batch))[:, 0]
        total[missing := np.flatnonzero(~np.isfinite(total))] = np.nan
        for term, own in values.items():
            self._lacking[term.name] += int((~np.isfinite(own[-1, missing])).sum())
        self._rows, self._nulls = self._rows + len(total), self._nulls + len(missing)
        return total

    def warn(self) -> None:
        """Say which levels were unseen, and why predictions are null."""
        warn_of_unseen(self._effects.unseen)
        if self._nulls:
            causes = format_list(
                f"{name} ({count:,})" for name, count in self._lacking.most_common() if count
            )
            warn(
                f"{self._nulls:,} of {self._rows:,} predictions are null, for missing or infinite values in "
                f"{causes or 'their sum'}. To predict for such rows, give those terms `missing` or coalesce(), and "
                "fit again."
            )


def _predictions(
    model: ModelRecord, chunks: Sequence[Chunk], kept: int = 0
) -> Iterator[tuple[Floats, list[Any]]]:
    """Batches of predictions, each with the last `kept` inputs of its rows."""
    predictor = _Predictor(model)
    with closing(in_order(chunks)) as batches:
        for chunk, batch in batches:
            yield predictor.predict(chunk, batch), batch.columns[batch.num_columns - kept :]
    predictor.warn()


def predict(model: ModelRecord, source: Any) -> Floats:
    """A prediction for every row."""

    def gathered(chunks: list[Chunk]) -> Floats:
        return np.concatenate([np.zeros(0), *(values for values, _ in _predictions(model, chunks))])

    return _planned(model, source, (), gathered)


def _kept_type(chunks: Sequence[Chunk], position: int) -> Any:
    """One type for a column over all files: a common one if there is one, and otherwise text."""
    kinds = set()
    for chunk in chunks:
        name = chunk.converter.plan.inputs[position].column
        kind = (
            chunk.converter.constant(name).type
            if name in chunk.converter.constants
            else chunk.schema.field(name).type
        )
        kind = kind.value_type if pa.types.is_dictionary(kind) else kind
        kinds.add(pa.string() if holds_strings(kind) and "binary" not in str(kind) else kind)
    try:
        return pa.unify_schemas(
            [pa.schema([("x", kind)]) for kind in kinds or [pa.string()]],
            promote_options="permissive",
        ).types[0]
    except pa.ArrowException:
        return pa.string()


def write_predictions(model: ModelRecord, source: Any, path: Location, keep: Sequence[str]) -> int:
    """Write the kept columns and `prediction` for every row."""
    keep = list(dict.fromkeys(keep))
    if "prediction" in keep:
        raise SpecError(
            "The column 'prediction' cannot be kept, as the output has one of that name."
        )
    check_table_output(path)
    source = as_list(source)
    check_output(path, filter(is_location, source))
    return _planned(model, source, keep, lambda chunks: _write(model, chunks, path, keep))


def _write(model: ModelRecord, chunks: list[Chunk], path: Location, keep: Sequence[str]) -> int:
    if not chunks:
        raise DataError(
            "The input has no rows. Check that the source is the right one and is not empty."
        )
    fields = [(name, _kept_type(chunks, i - len(keep))) for i, name in enumerate(keep)]
    schema = pa.schema([*fields, ("prediction", pa.float64())])

    def tables() -> Iterator[Any]:
        for values, columns in _predictions(model, chunks, len(keep)):
            try:
                yield pa.table(
                    [*columns, pa.array(values, from_pandas=True)], names=schema.names
                ).cast(schema)
            except pa.ArrowException as error:
                raise DataError(
                    f"The kept columns have types that differ too much between files: {error}"
                ) from error

    return write_tables(path, schema, tables())

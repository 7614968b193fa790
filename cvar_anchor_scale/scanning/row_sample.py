"""`RowSample`: random rows of a source, with their columns as the source has them.

Text stays text here, so that a caller can look at it before deciding how to read it. Any spec's
values can then be computed on the same rows, by the readers and the evaluator of a scan.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.arrow_buffers import numbers_to_arrow, numbers_to_numpy, texts_to_arrow
from cvar_anchor_scale.errors import DataError
from cvar_anchor_scale.expr import types
from cvar_anchor_scale.expressions.batches import BatchEvaluator
from cvar_anchor_scale.expressions.program import Program, ValueRequest
from cvar_anchor_scale.sources.arrays import infer_stored_type
from cvar_anchor_scale.sources.columns import Converter
from cvar_anchor_scale.sources.frames import FrameChunk
from cvar_anchor_scale.sources.text.fields import Conventions, FieldError
from cvar_anchor_scale.spec.plan import ReadPlan, ReadPlanner
from cvar_anchor_scale.spec.resolve import fold_name, list_row_values
from cvar_anchor_scale.spec.row_values import KEY_ROLES, RowValue
from cvar_anchor_scale.spec.spec import Spec

_NAME = "The source"  # what messages call the sample, whose rows no longer know their files


class Origin(NamedTuple):
    """What a file or frame says about its columns, besides their values.

    Attributes:
        untyped: The columns that it gives no type, as in a CSV file or a folder's name.
        categories: The columns that it marks as labels, as a pandas category does.
        conventions: How it spells its values, if it is a text file.
    """

    untyped: frozenset[str]
    categories: frozenset[str]
    conventions: Conventions | None


class SamplePart(NamedTuple):
    """The sampled rows of all files that are alike, and how many rows each stands for."""

    origin: Origin
    rows: pa.RecordBatch
    weights: Floats

    def find_column(self, name: str) -> str | None:
        """Return this part's spelling of a column's name, if it has the column."""
        names: list[str] = self.rows.schema.names
        if name in names:
            return name
        return next((other for other in names if fold_name(other) == fold_name(name)), None)


class ColumnSample(NamedTuple):
    """One column of a sample.

    Attributes:
        arrays: Its values in each part that has it. Their types may differ.
        is_typed: Whether every such part gives it a type.
        is_category: Whether some part marks it as labels.
        is_everywhere: Whether all parts have it.
    """

    arrays: list[pa.Array]
    is_typed: bool
    is_category: bool
    is_everywhere: bool


@dataclass(frozen=True)
class RowSample:
    """Rows that pass a spec's filter and have its target.

    Attributes:
        parts: The rows.
        headers: Each distinct list of column names in the source, also of columns not sampled.
        unknown_factor: How many times larger than the weights say the source is taken to be. It is
            more than 1 for a warehouse's table, whose rows are not counted.
    """

    parts: Sequence[SamplePart]
    headers: Sequence[Sequence[str]]
    unknown_factor: float = 1.0

    @cached_property
    def weights(self) -> Floats:
        """How many rows of the source each row stands for, with shape (n_rows,)."""
        return np.concatenate([part.weights for part in self.parts])

    @property
    def n_source_rows(self) -> float:
        """About how many such rows the source has."""
        return float(self.weights.sum()) * self.unknown_factor

    @property
    def is_whole(self) -> bool:
        """Whether the sample has all such rows of the source."""
        return self.n_source_rows == len(self.weights)

    @cached_property
    def column_names(self) -> list[str]:
        """The source's columns. Of spellings that differ from file to file, the first stands."""
        names: list[str] = []
        for header in self.headers:
            known = set(map(fold_name, names))
            names += [name for name in dict.fromkeys(header) if fold_name(name) not in known]
        return names

    def get_column(self, name: str) -> ColumnSample:
        """Return what the sample has of a column."""
        spellings = [(part, part.find_column(name)) for part in self.parts]
        found = [(part, spelling) for part, spelling in spellings if spelling is not None]
        return ColumnSample(
            arrays=[part.rows[spelling] for part, spelling in found],
            is_typed=not any(spelling in part.origin.untyped for part, spelling in found),
            is_category=any(spelling in part.origin.categories for part, spelling in found),
            is_everywhere=all(fold_name(name) in map(fold_name, names) for names in self.headers),
        )

    def compute(self, spec: Spec) -> dict[RowValue, pa.Array]:
        """Compute a spec's values but its filter. Keys come as their names, all else as doubles."""
        row_values = [value for value in list_row_values(spec) if value.role != "where"]
        planner = ReadPlanner(spec, whole_files=True)
        evaluator = BatchEvaluator(request_row_values)
        outputs = np.hstack([_compute_part(part, planner, evaluator) for part in self.parts])

        arrays = {}
        for value, numbers in zip(row_values, outputs, strict=False):
            if value.role in KEY_ROLES:
                arrays[value] = decode_keys(numbers, evaluator).cast(pa.string())
            else:
                arrays[value] = numbers_to_arrow(np.ascontiguousarray(numbers))
        return arrays


def _compute_part(part: SamplePart, planner: ReadPlanner, evaluator: BatchEvaluator) -> Floats:
    """Read a part as a scan would read its files, and return the evaluator's outputs."""
    schema = part.rows.schema

    def infer_type(column: str) -> types.Type:
        if column in part.origin.untyped:
            return types.UNTYPED
        return infer_stored_type(schema.field(column))

    plan = planner.make_plan(_NAME, schema.names, infer_type)
    converter = Converter.for_plan(plan, planner, {}, part.origin.conventions).settle([part.rows])
    try:
        inputs = converter.convert(part.rows)
    except FieldError as error:
        raise DataError(f"In the column {error.column!r}, {error.problem}") from None
    chunk = FrameChunk(_NAME, n_rows=len(inputs), converter=converter, schema=schema, batches=())
    return evaluator.compute(chunk, inputs)


def request_row_values(plan: ReadPlan, program: Program) -> list[int]:
    """Have a program compute each row value and, last, the filter, which is 1 where rows pass."""
    requests = [
        ValueRequest(node, key=value)
        if value.role in KEY_ROLES
        else ValueRequest(node, allow_approx=True)
        for value, node in plan.values
    ]
    value_outputs = [program.request(request) for request in requests]
    if plan.where:
        _, condition = plan.where
        filter_output = program.request(ValueRequest(condition))
    else:
        filter_output = program.constant(1)
    return [*value_outputs, filter_output]


def decode_keys(tokens: Floats, evaluator: BatchEvaluator) -> pa.DictionaryArray:
    """Turn the numbers that stand for a key's levels into their names, or null if not finite."""
    numbers = numbers_to_arrow(np.ascontiguousarray(tokens))
    encoded = pc.dictionary_encode(pc.if_else(pc.is_finite(numbers), numbers, None))
    names = evaluator.encoder.decode(numbers_to_numpy(encoded.dictionary))
    return pa.DictionaryArray.from_arrays(encoded.indices, texts_to_arrow(names), safe=False)

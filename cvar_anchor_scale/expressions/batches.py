"""Evaluates the batches of any chunks, with a typed plan for each set of types that they have."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, contextmanager
from typing import TypeAlias

import pyarrow as pa

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.errors import DataError, Error, SpecError
from cvar_anchor_scale.expr import engine, types
from cvar_anchor_scale.expressions.columns import Columns, ask_duckdb, name_column
from cvar_anchor_scale.expressions.evaluator import Consume, Evaluator
from cvar_anchor_scale.expressions.program import Program
from cvar_anchor_scale.expressions.tokens import KeyEncoder
from cvar_anchor_scale.sources.chunk import Chunk
from cvar_anchor_scale.spec.plan import ReadPlan

RequestPlanOutputs: TypeAlias = Callable[[ReadPlan, Program], list[int]]
"""Asks a program for values of a typed plan, and returns the registers of its outputs."""

# A column without values has no type in that batch, so types can come in many patterns.
_MOST_TYPED_PLANS = 32
_MOST_QUOTED_LENGTH = 200


class BatchEvaluator:
    """Computes the same outputs for every batch. It belongs to one thread at a time.

    `generate` says that there are enough rows to repay making machine code for the outputs.

    Attributes:
        encoder: What has given the keys their tokens.
    """

    def __init__(self, request_outputs: RequestPlanOutputs, *, generate: bool = False) -> None:
        self.encoder = KeyEncoder()
        self._request_outputs = request_outputs
        self._generate = generate
        self._evaluators: dict[ReadPlan, Evaluator] = {}

    def run(self, chunk: Chunk, batch: pa.RecordBatch, consume: Consume) -> None:
        """Have a batch of a chunk's inputs consumed."""
        with self._prepare(chunk, batch) as (evaluator, columns):
            evaluator.run(columns, len(batch), consume)

    def compute(self, chunk: Chunk, batch: pa.RecordBatch) -> Floats:
        """Return the outputs for a batch of a chunk's inputs, with shape (n_outputs, n_rows)."""
        with self._prepare(chunk, batch) as (evaluator, columns):
            return evaluator.compute(columns, len(batch))

    @contextmanager
    def _prepare(self, chunk: Chunk, batch: pa.RecordBatch) -> Iterator[tuple[Evaluator, Columns]]:
        """Find the evaluator for a batch's types, and explain any error that DuckDB then gives."""
        value_types = tuple(
            data_type.value_type if pa.types.is_dictionary(data_type) else data_type
            for data_type in batch.schema.types
        )
        try:
            plan = _type_plan(chunk.converter.plan, value_types)
        except DataError as error:
            raise DataError(f"{chunk.name}: {error}") from None

        evaluator = self._evaluators.get(plan)
        if evaluator is None:
            if len(self._evaluators) >= _MOST_TYPED_PLANS:
                self._evaluators.clear()
            evaluator = self._evaluators[plan] = Evaluator(
                functools.partial(self._request_outputs, plan),
                self.encoder,
                where=plan.where[1] if plan.where else None,
                generate=self._generate,
            )

        columns = {
            source_input: array
            for source_input, array in zip(plan.inputs, batch.columns, strict=False)
            if source_input.use != "copy"
        }
        try:
            yield evaluator, columns
        except engine.QueryError as error:
            raise _explain(error, chunk, plan, columns, len(batch)) from error


def read_in_order(chunks: Iterable[Chunk]) -> Generator[tuple[Chunk, pa.RecordBatch]]:
    """Yield every batch of the chunks that has rows, from front to back on this thread."""
    for chunk in chunks:
        with closing(chunk.batch_loaders()) as loaders:
            for load_batch in loaders:
                batch = load_batch()
                if len(batch):
                    yield chunk, batch


@functools.lru_cache(maxsize=_MOST_TYPED_PLANS)
def _type_plan(plan: ReadPlan, data_types: tuple[pa.DataType, ...]) -> ReadPlan:
    input_types = []
    for source_input, data_type in zip(plan.inputs, data_types, strict=False):
        input_type = types.NULL if source_input.use == "copy" else types.from_arrow(data_type)
        if input_type == types.INVALID:
            raise DataError(
                f"the column {source_input.column!r} is a {data_type}. "
                "Cast it to a number, time, boolean or text."
            )
        input_types.append(input_type)
    return plan.with_types(input_types)


def _explain(
    error: Exception, chunk: Chunk, plan: ReadPlan, columns: Columns, n_rows: int
) -> Error:
    """Return our error for one of DuckDB's, which names the value of the spec that caused it."""
    # DuckDB was asked for all values at once. Ask for one at a time, to see which fails.
    suspects = [(value, node, plan.where[1] if plan.where else None) for value, node in plan.values]
    if plan.where:
        suspects.insert(0, (*plan.where, None))
    culprit = "an expression"
    for value, node, guard in suspects:
        try:
            ask_duckdb([node], columns, n_rows, guard)
        except engine.QueryError as value_error:
            culprit = f"{value.name} = {value.text[:_MOST_QUOTED_LENGTH]!r}"
            error = value_error
            break

    reason = _reword(str(error), columns)
    is_fault_of_spec = re.search(
        r"Unimplemented type|(Binder|Catalog|Parser|Permission) Error", reason
    )
    error_type = SpecError if is_fault_of_spec else DataError
    return error_type(f"{chunk.name}: cannot compute {culprit}: {reason}")


def _reword(message: str, columns: Columns) -> str:
    """Put DuckDB's message on one line, with the user's names for the columns."""
    first_part, *_ = re.split(r"\n\s*(?:Candidate functions|LINE \d)", message)
    one_line = " ".join(first_part.split())
    names = {name_column(index): column.column for index, column in enumerate(columns)}
    reason = re.sub(r"\bc\d+\b", lambda match: names.get(match[0], match[0]), one_line)
    if re.search(r"\((TIMESTAMP|DATE|INTERVAL|TIME)[A-Z ]* -> DOUBLE", reason):
        reason += ". A time is not a number; use epoch(), hour() or date_diff()"
    return reason

"""Evaluates the batches of any chunks, with a typed plan for each set of types that they come in."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, contextmanager
from typing import Any

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.errors import DataError, Error, SpecError
from cvar_anchor_scale.expr import engine, types
from cvar_anchor_scale.expr.keys import MISSING_LEVEL
from cvar_anchor_scale.expr.tree import Node
from cvar_anchor_scale.expressions.evaluator import Columns, Consume, Evaluator, ask_duckdb
from cvar_anchor_scale.expressions.program import Program, Wanted
from cvar_anchor_scale.expressions.tokens import KeyEncoder
from cvar_anchor_scale.sources.chunk import Chunk
from cvar_anchor_scale.spec.plan import ReadPlan
from cvar_anchor_scale.spec.row_values import KEY_ROLES, RowValue
from cvar_anchor_scale.spec.spec import Spec


def registers_of(program: Program, spec: Spec, term: RowValue, node: Node) -> list[int]:
    """A term's columns: a key's token, a number, a periodic term's waves, or a spline's values and then its span."""
    if term.role in KEY_ROLES:
        token = program.value(Wanted(node, key=term))
        if term.role == "categorical" and spec.categorical[term.name].missing:
            token = program.apply(
                "coalesce",
                program.apply("if_finite", token, token, token),
                program.token(MISSING_LEVEL),
            )
        return [token]
    if term.role == "spline":
        spline = spec.spline[term.name]
        return [
            program.value(Wanted(node, basis=(spline, place)))
            for place in (*range(spline.degree + 1), None)
        ]
    if term.role != "periodic":
        return [program.value(Wanted(node, is_loose=True))]
    periodic = spec.periodic[term.name]
    waves = (
        (periodic.period, k, quarters)
        for k in range(1, periodic.harmonics + 1)
        for quarters in (0, 1)
    )
    return [program.value(Wanted(node, wave=wave)) for wave in waves]


@functools.lru_cache(maxsize=32)
def _typed(plan: ReadPlan, kinds: tuple[Any, ...]) -> ReadPlan:
    pairs = zip(plan.inputs, kinds, strict=False)
    typed = plan.with_types(
        [types.NULL if needed.use == "copy" else types.from_arrow(kind) for needed, kind in pairs]
    )
    for needed, kind in zip(plan.inputs, kinds, strict=False):
        if needed.use != "copy" and types.from_arrow(kind) == types.INVALID:
            raise DataError(
                f"the column {needed.column!r} is a {kind}. Cast it to a number, time, boolean or text."
            )
    return typed


def _explain(error: Exception, chunk: Chunk, plan: ReadPlan, columns: Columns, rows: int) -> Error:
    """Our error for one of DuckDB's, naming the value that caused it."""
    culprit, where = "an expression", plan.where and plan.where[1]
    for term, node in (*filter(None, [plan.where]), *plan.values):
        try:
            ask_duckdb([node], columns, rows, None if node is where else where)
        except engine.QueryError as own:
            culprit, error = f"{term.name} = {term.text[:200]!r}", own
            break
    inputs = {f"c{i}": needed.column for i, needed in enumerate(columns)}
    lines = re.split(r"\n\s*(?:Candidate functions|LINE \d)", str(error))[0]
    reason = re.sub(
        r"\bc\d+\b", lambda match: inputs.get(match[0], match[0]), " ".join(lines.split())
    )
    if re.search(r"\((TIMESTAMP|DATE|INTERVAL|TIME)[A-Z ]* -> DOUBLE", reason):
        reason += ". A time is not a number; use epoch(), hour() or date_diff()"
    in_spec = re.search(r"Unimplemented type|(Binder|Catalog|Parser|Permission) Error", reason)
    return (SpecError if in_spec else DataError)(
        f"{chunk.name}: cannot compute {culprit}: {reason}"
    )


class Batches:
    """`build` asks a program for the outputs of a typed plan. It belongs to one thread at a time."""

    def __init__(self, build: Callable[[ReadPlan, Program], list[int]]) -> None:
        self._build, self.tokens = build, KeyEncoder()
        self._evaluators: dict[ReadPlan, Evaluator] = {}

    @contextmanager
    def _evaluator(self, chunk: Chunk, batch: Any) -> Iterator[tuple[Evaluator, Columns]]:
        kinds = tuple(
            getattr(kind, "value_type", kind) if hasattr(kind, "index_type") else kind
            for kind in batch.schema.types
        )
        try:
            plan = _typed(chunk.converter.plan, kinds)
        except DataError as error:
            raise DataError(f"{chunk.name}: {error}") from None
        if plan not in self._evaluators:
            if (
                len(self._evaluators) >= 32
            ):  # columns without values in some batches can come in many patterns
                self._evaluators.clear()
            build = functools.partial(self._build, plan)
            self._evaluators[plan] = Evaluator(
                build, self.tokens, where=plan.where and plan.where[1]
            )
        columns = {
            needed: own
            for needed, own in zip(plan.inputs, batch.columns, strict=False)
            if needed.use != "copy"
        }
        try:
            yield self._evaluators[plan], columns
        except engine.QueryError as error:
            raise _explain(error, chunk, plan, columns, len(batch)) from error

    def run(self, chunk: Chunk, batch: Any, consume: Consume) -> None:
        """Have a batch of a chunk's inputs consumed."""
        with self._evaluator(chunk, batch) as (evaluator, columns):
            evaluator.run(columns, len(batch), consume)

    def results(self, chunk: Chunk, batch: Any) -> Floats:
        """A matrix with a row for each output."""
        with self._evaluator(chunk, batch) as (evaluator, columns):
            return evaluator.results(columns, len(batch))


def in_order(chunks: Iterable[Chunk]) -> Generator[tuple[Chunk, Any]]:
    """Every batch of the chunks, front to back on this thread."""
    for chunk in chunks:
        with closing(chunk.batch_loaders()) as pieces:
            yield from ((chunk, batch) for batch in (piece() for piece in pieces) if len(batch))

"""Gives a program the sources of one batch: columns, tables over their distinct values, and what DuckDB computes."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.arrow_buffers import numbers_to_numpy, replace_values
from cvar_anchor_scale.expr import engine, tree
from cvar_anchor_scale.expr.tree import Input, Node
from cvar_anchor_scale.expressions.distinct import Distinct
from cvar_anchor_scale.expressions.program import Mode, Program, Wanted
from cvar_anchor_scale.expressions.tokens import EXACT_BELOW, KeyEncoder
from cvar_anchor_scale.kernel import interpreter
from cvar_anchor_scale.kernel.compiler import address
from cvar_anchor_scale.kernel.interpreter import STRIP, Machine
from cvar_anchor_scale.kernel.state import aligned_zeros
from cvar_anchor_scale.sources.arrays import decode_array

Columns: TypeAlias = Mapping[Input, Any]
Build: TypeAlias = Callable[[Program], list[int]]
"""Asks a program for values, and gives the registers that are to be its outputs."""
Consume: TypeAlias = Callable[[Machine, int], int]
"""Runs a machine over so many rows, and says how many were done before it gave up."""


def ask_duckdb(
    nodes: Sequence[Node], columns: Columns, rows: int, only_where: Node | None = None
) -> list[Any]:
    """Each node's value in every row, or with `only_where` in the rows where that is true."""
    inputs = {needed: f"c{i}" for i, needed in enumerate(columns)}
    sql = [tree.to_duckdb_sql(node, inputs.__getitem__) for node in nodes]
    if only_where:
        condition = tree.to_duckdb_sql(only_where, inputs.__getitem__)
        sql = [f"CASE WHEN {condition} THEN {own} END" for own in sql]
    read = frozenset[Input]().union(*(node.inputs for node in [*nodes, only_where] if node))
    given = {
        name: decode_array(columns[needed]) for needed, name in inputs.items() if needed in read
    }
    result = engine.run_query(
        f"SELECT {', '.join(sql)} FROM rows", pa.record_batch(given or {"none": pa.nulls(rows)})
    )
    return [decode_array(column) for column in result.columns]


def _as_numbers(array: Any) -> Any:
    """An array of int64 or doubles, which is what the machine loads. Times are in microseconds."""
    kind = array.type
    if kind in (pa.int64(), pa.float64()):
        return array
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        if pa.types.is_date32(kind):  # a far date would overflow in microseconds
            return replace_values(array, numbers_to_numpy(array) * 86400e6, pa.float64())
        return array.cast(pa.timestamp("us", getattr(kind, "tz", None)), safe=False).view(
            pa.int64()
        )
    if pa.types.is_decimal(
        kind
    ):  # Arrow's own cast can be a bit off, and these two are correctly rounded
        low, high = (
            np.frombuffer(array.buffers()[1], np.int64, 2 * len(array), 16 * array.offset)
            .reshape(-1, 2)
            .T
        )
        if kind.scale <= 22 and (high == low >> 63).all() and np.abs(low).max() < EXACT_BELOW:
            return replace_values(array, low / 10.0**kind.scale, pa.float64())
        array = array.cast(pa.string())
    return array.cast(pa.float64(), safe=False)


class _Tables:
    """One column's tables, which are kept while its distinct values stay the same."""

    def __init__(self, needed: Input, wanted: Sequence[Wanted], tokens: KeyEncoder) -> None:
        self._needed, self._count = needed, len(wanted)
        self._distinct = Distinct(own.node for own in wanted)
        self._evaluator = Evaluator(
            lambda program: list(map(program.value, wanted)), tokens, tables=False
        )
        self._values: Any = None
        self._tables = np.zeros((0, 0))

    def of(self, array: Any) -> tuple[Any, Floats]:
        """The rows' codes, and a table in each row of a matrix."""
        codes, values = self._distinct.of(array)
        if self._values is None or not values.equals(self._values):
            self._tables = self._evaluator.results({self._needed: values}, len(values))
            self._values = values
        return codes, self._tables


class _Runner:
    """A program with its registers."""

    def __init__(
        self, build: Build, mode: Mode, coded: frozenset[Input], tokens: KeyEncoder
    ) -> None:
        self._program = program = Program(mode, coded, tokens)
        outputs, self._tokens = np.array(build(program), np.int64), tokens
        registers = aligned_zeros(max(program.register_count, 1), STRIP)
        for register, value in program.constants.items():
            registers[register] = value
        for register, values in program.lists.items():
            registers[register, : len(values)] = values
        steps = np.array(program.steps, np.int64)
        sources = np.zeros((program.source_count, interpreter.SOURCE_WORDS), np.int64)
        self._machine = Machine(steps, len(steps), sources, registers, outputs, len(outputs))
        self._tables = {
            needed: _Tables(needed, list(own), tokens)
            for needed, (_, own) in program.tables.items()
        }

    def run(
        self, columns: Columns, rows: int, consume: Consume, only_where: Node | None = None
    ) -> int:
        program, sources, alive = self._program, self._machine.sources, []
        asked = list(
            dict.fromkeys(wanted.node for wanted in program.loaded if not wanted.node.input)
        )
        answers = (
            dict(zip(asked, ask_duckdb(asked, columns, rows, only_where), strict=True))
            if asked
            else {}
        )
        for wanted, source in program.loaded.items():
            array = (
                decode_array(columns[wanted.node.input])
                if wanted.node.input
                else answers[wanted.node]
            )
            alive.append(
                array := self._tokens.of(array, wanted.key) if wanted.key else _as_numbers(array)
            )
            bitmap, values = array.buffers()
            is_integer = array.type == pa.int64()
            sources[source] = (
                values.address + 8 * array.offset,
                is_integer,
                array.null_count and bitmap.address,
                array.offset,
            )
        for needed, (code_source, table_sources) in program.tables.items():
            alive.append(found := self._tables[needed].of(columns[needed]))
            sources[code_source, 0] = address(found[0])
            sources[list(table_sources.values()), 0] = address(found[1]) + found[1].strides[
                0
            ] * np.arange(len(found[1]))
        return consume(self._machine, rows)


class Evaluator:
    """Computes some outputs for batches whose columns have the same types. It belongs to one thread at a time.

    Where the quick way gives up or fails, DuckDB computes each output whole. A value may fail on a row that the
    filter `where` is there to remove, so at the last attempt each is guarded by it.
    """

    def __init__(
        self, build: Build, tokens: KeyEncoder, *, tables: bool = True, where: Node | None = None
    ) -> None:
        self._build, self._tokens, self._where = build, tokens, where
        self._attempts: list[tuple[Mode, bool]] = [
            ("tables" if tables else "rows", False),
            ("duckdb", False),
        ]
        if where:
            self._attempts.append(("duckdb", True))
        self._runners: dict[tuple[Mode, frozenset[Input]], _Runner] = {}

    def run(self, columns: Columns, rows: int, consume: Consume) -> None:
        """Have every row consumed once, in order."""
        for attempt in list(self._attempts):
            mode, is_guarded = attempt
            coded = frozenset(
                own
                for own, array in columns.items()
                if mode == "tables" and pa.types.is_dictionary(array.type)
            )
            try:
                if (mode, coded) not in self._runners:
                    self._runners[mode, coded] = _Runner(self._build, mode, coded, self._tokens)
                done = self._runners[mode, coded].run(
                    columns, rows, consume, self._where if is_guarded else None
                )
            except engine.QueryError:
                if attempt == self._attempts[-1]:
                    raise
                self._attempts.remove(attempt)
                continue
            if done == rows:
                return
            columns = {needed: array.slice(done) for needed, array in columns.items()}
            rows = rows - done

    def results(self, columns: Columns, rows: int) -> Floats:
        """A matrix with a row for each output."""
        parts = []

        def consume(own: Machine, count: int) -> int:
            matrix = np.empty((own.output_count, count))
            done = interpreter.run(own, count, matrix)
            parts.append(matrix[:, :done])
            return done

        self.run(columns, rows, consume)
        return parts[0] if len(parts) == 1 else np.hstack(parts)

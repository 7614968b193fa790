"""Gives a program the sources of one batch, and has it run.

The sources are columns, tables over a column's distinct values, and whatever DuckDB computes.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa

from cvar_anchor_scale.arrays import Floats, Indices
from cvar_anchor_scale.expr import engine
from cvar_anchor_scale.expr.tree import Input, Node
from cvar_anchor_scale.expressions.columns import Columns, ask_duckdb, convert_to_numbers
from cvar_anchor_scale.expressions.distinct import DistinctValues
from cvar_anchor_scale.expressions.program import Mode, Program, ValueRequest
from cvar_anchor_scale.expressions.tokens import KeyEncoder
from cvar_anchor_scale.kernel.compiler import address, aligned_zeros, entry_address
from cvar_anchor_scale.kernel.generated_program import MOST_GENERATED_STEPS, generate_program
from cvar_anchor_scale.kernel.interpreter import (
    ADDRESS,
    BITMAP,
    BITMAP_OFFSET,
    IS_INTEGER,
    REGISTER_LENGTH,
    SOURCE_WORDS,
    STEP_WORDS,
    Interpreter,
    compute_outputs,
)
from cvar_anchor_scale.sources.arrays import decode_array

RequestOutputs: TypeAlias = Callable[[Program], list[int]]
"""Asks a program for values, and returns the registers that are to be its outputs."""

Consume: TypeAlias = Callable[[Interpreter, int], int]
"""Runs an interpreter over so many rows, and returns how many were done before it gave up."""


class _Attempt(NamedTuple):
    """One way to compute a batch. A guarded one computes only the rows that pass the filter."""

    mode: Mode
    is_guarded: bool = False


class Evaluator:
    """Computes some outputs for batches whose columns have the same types.

    A batch gets up to three attempts, each on the rows that the one before has left:

    1. The kernel computes what it can, and with `generate` gets machine code for that. It gives up
       at an integer or a time that is too large for a double.
    2. DuckDB computes each output whole.
    3. DuckDB computes only the rows that pass the filter `where`, since a value may fail on just
       those rows that the filter is there to remove.

    An evaluator belongs to one thread at a time.
    """

    def __init__(
        self,
        request_outputs: RequestOutputs,
        encoder: KeyEncoder,
        *,
        use_tables: bool = True,
        where: Node | None = None,
        generate: bool = False,
    ) -> None:
        self._request_outputs = request_outputs
        self._encoder = encoder
        self._where = where
        self._generate = generate
        self._attempts = [_Attempt("tables" if use_tables else "rows"), _Attempt("duckdb")]
        if where:
            self._attempts.append(_Attempt("duckdb", is_guarded=True))
        self._runners: dict[tuple[Mode, frozenset[Input]], _Runner] = {}

    def run(self, columns: Columns, n_rows: int, consume: Consume) -> None:
        """Have every row consumed once, in order."""
        for attempt in list(self._attempts):
            guard = self._where if attempt.is_guarded else None
            try:
                runner = self._prepare_runner(attempt.mode, columns)
                n_done = runner.run(columns, n_rows, consume, guard)
            except engine.QueryError:
                if attempt == self._attempts[-1]:
                    raise
                self._attempts.remove(attempt)  # It would likely fail on later batches too.
                continue
            if n_done == n_rows:
                return
            columns = {source_input: array.slice(n_done) for source_input, array in columns.items()}
            n_rows -= n_done

    def compute(self, columns: Columns, n_rows: int) -> Floats:
        """Return the outputs, with shape (n_outputs, n_rows)."""
        parts = []

        def consume(interpreter: Interpreter, n_left: int) -> int:
            results = np.empty((interpreter.n_outputs, n_left))
            n_done = compute_outputs(interpreter, n_left, results)
            parts.append(results[:, :n_done])
            return n_done

        self.run(columns, n_rows, consume)
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    def _prepare_runner(self, mode: Mode, columns: Columns) -> _Runner:
        """Return the runner for columns of which just these come as codes."""
        coded_inputs = frozenset(
            source_input
            for source_input, array in columns.items()
            if mode == "tables" and pa.types.is_dictionary(array.type)
        )
        if (mode, coded_inputs) not in self._runners:
            program = Program(mode, coded_inputs, self._encoder)
            outputs = self._request_outputs(program)
            generate = self._generate and mode == "tables"
            runner = _Runner(program, outputs, self._encoder, generate=generate)
            self._runners[mode, coded_inputs] = runner
        return self._runners[mode, coded_inputs]


def build_interpreter(program: Program, outputs: Sequence[int]) -> Interpreter:
    """Give a program registers of its own. Its sources do not point at anything yet."""
    registers = aligned_zeros(max(program.n_registers, 1), REGISTER_LENGTH)
    for register, number in program.constants.items():
        registers[register] = number
    for register, numbers in program.lists.items():
        registers[register, : len(numbers)] = numbers
    return Interpreter(
        steps=np.array(program.steps, np.int64).reshape(-1, STEP_WORDS),
        n_steps=len(program.steps),
        sources=np.zeros((program.n_sources, SOURCE_WORDS), np.int64),
        registers=registers,
        outputs=np.array(outputs, np.int64),
        n_outputs=len(outputs),
        generated=0,
    )


class _Runner:
    """A program with its registers and tables."""

    def __init__(
        self, program: Program, outputs: Sequence[int], encoder: KeyEncoder, *, generate: bool
    ) -> None:
        self._program = program
        self._encoder = encoder
        self._tables = {
            source_input: _Tables(source_input, list(tables.table_sources), encoder)
            for source_input, tables in program.looked_up.items()
        }
        self._interpreter = build_interpreter(program, outputs)
        if generate and len(program.steps) <= MOST_GENERATED_STEPS:
            self._code = generate_program(self._interpreter)
            self._interpreter = self._interpreter._replace(generated=entry_address(self._code))

    def run(self, columns: Columns, n_rows: int, consume: Consume, guard: Node | None) -> int:
        """Point the sources at a batch, and return what `consume` does."""
        # The sources are bare addresses, so what they point to is held until the run is over.
        loaded_arrays = self._bind_loaded(columns, n_rows, guard)
        codes = self._bind_tables(columns)
        n_done = consume(self._interpreter, n_rows)
        del loaded_arrays, codes
        return n_done

    def _bind_loaded(self, columns: Columns, n_rows: int, guard: Node | None) -> list[pa.Array]:
        loaded = self._program.loaded
        nodes = list(dict.fromkeys(request.node for request in loaded if not request.node.input))
        answers = ask_duckdb(nodes, columns, n_rows, guard) if nodes else []
        answer_by_node = dict(zip(nodes, answers, strict=True))

        arrays = []
        for request, source in loaded.items():
            node = request.node
            array = decode_array(columns[node.input]) if node.input else answer_by_node[node]
            if request.key:
                array = self._encoder.encode_array(array, request.key)
            else:
                array = convert_to_numbers(array)
            arrays.append(array)

            bitmap, values = array.buffers()
            words = self._interpreter.sources[source]
            words[ADDRESS] = values.address + 8 * array.offset
            words[IS_INTEGER] = array.type == pa.int64()
            words[BITMAP] = bitmap.address if array.null_count else 0
            words[BITMAP_OFFSET] = array.offset
        return arrays

    def _bind_tables(self, columns: Columns) -> list[Indices]:
        sources = self._interpreter.sources
        all_codes = []
        for source_input, column_tables in self._program.looked_up.items():
            codes, tables = self._tables[source_input].prepare(columns[source_input])
            all_codes.append(codes)
            sources[column_tables.code_source, ADDRESS] = address(codes)
            for source, table in zip(column_tables.table_sources.values(), tables, strict=True):
                sources[source, ADDRESS] = address(table)
        return all_codes


class _Tables:
    """One column's tables, which are kept while its distinct values stay the same."""

    def __init__(
        self, source_input: Input, requests: Sequence[ValueRequest], encoder: KeyEncoder
    ) -> None:
        self._input = source_input
        self._distinct = DistinctValues(request.node for request in requests)
        self._evaluator = Evaluator(
            lambda program: list(map(program.request, requests)), encoder, use_tables=False
        )
        self._values: pa.Array | None = None
        self._tables = np.zeros((0, 0))

    def prepare(self, array: pa.Array) -> tuple[Indices, Floats]:
        """Return the rows' codes, and the tables with shape (n_requests, n_distinct_values)."""
        codes, values = self._distinct.encode(array)
        if self._values is None or not values.equals(self._values):
            self._tables = self._evaluator.compute({self._input: values}, len(values))
            self._values = values
        return codes, self._tables

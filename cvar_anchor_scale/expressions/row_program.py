"""Runs a typed plan's program on a single row of Python values.

The program and the interpreter are those of a batch (`evaluator`). Only the sources differ: each is
one double, and what the kernel lacks comes from a prepared statement of DuckDB's.
"""

from __future__ import annotations

import datetime
import math
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.expr import engine, tree, types
from cvar_anchor_scale.expr.tree import Node
from cvar_anchor_scale.expr.types import Type
from cvar_anchor_scale.expressions.columns import name_column
from cvar_anchor_scale.expressions.evaluator import build_interpreter
from cvar_anchor_scale.expressions.program import Program
from cvar_anchor_scale.expressions.tokens import EXACT_BELOW, KeyEncoder
from cvar_anchor_scale.kernel.compiler import address
from cvar_anchor_scale.kernel.interpreter import ADDRESS, Interpreter, compute_outputs
from cvar_anchor_scale.sources.row_reader import name_key
from cvar_anchor_scale.sources.text.plain_field import NotPlainError
from cvar_anchor_scale.spec.plan import ReadPlan

_START_OF_1970 = datetime.datetime(1970, 1, 1)
_MICROSECOND = datetime.timedelta(microseconds=1)
# An encoder would remember every name that ever came. So a name that a row brings gets a token for
# that row alone: a multiple of this, which is below all of an encoder's tokens.
_ROW_TOKEN_STEP = -EXACT_BELOW


class RowOutputs(NamedTuple):
    """One row's outputs, with shape (n_outputs,), and the names of the tokens that it brought."""

    results: Floats
    names: dict[float, str]


class _Workspace(NamedTuple):
    """An interpreter whose sources are the entries of `loaded`, with shape (n_sources,)."""

    interpreter: Interpreter
    loaded: Floats


class RowProgram:
    """Computes some outputs for rows whose inputs have the same types. Threads can share it."""

    def __init__(
        self,
        plan: ReadPlan,
        input_types: Sequence[Type],
        request_outputs: Callable[[ReadPlan, Program], list[int]],
    ) -> None:
        self._encoder = KeyEncoder()
        self._program = Program("rows", (), self._encoder)
        self._outputs = request_outputs(plan.with_types(input_types), self._program)
        self._idle_workspaces: list[_Workspace] = []

        # The row's values are followed by DuckDB's answers. Each source is one of these.
        requests = list(self._program.loaded)
        asked = list(dict.fromkeys(request.node for request in requests if not request.node.input))
        self._query = _Query(asked, plan, input_types) if asked else None
        self._origins = []
        for request in requests:
            if request.node.input:
                index = plan.inputs.index(request.node.input)
            else:
                index = len(plan.inputs) + asked.index(request.node)
            self._origins.append((index, request.key))

    def compute(self, values: Sequence[object]) -> RowOutputs:
        """Return the outputs for the values of the plan's inputs, or raise NotPlainError."""
        if self._query:
            values = [*values, *self._query.run(values)]

        names: dict[float, str] = {}
        loaded = []
        for index, key in self._origins:
            if key is None:
                loaded.append(_convert_to_double(values[index]))
            elif (name := name_key(values[index], verbatim=key.verbatim)) is None:
                loaded.append(math.nan)
            else:
                token = _ROW_TOKEN_STEP * (len(names) + 1)
                names[token] = name
                loaded.append(token)
        return RowOutputs(results=self._run(loaded), names=names)

    def decode(self, token: float, outputs: RowOutputs) -> str:
        """Return the name that a token among a row's outputs stands for."""
        if token in outputs.names:
            return outputs.names[token]
        return self._encoder.decode(np.array([token]))[0]

    def _run(self, loaded: list[float]) -> Floats:
        # Both pop and append are atomic, so no two threads ever hold the same registers.
        try:
            workspace = self._idle_workspaces.pop()
        except IndexError:
            workspace = self._build_workspace()
        workspace.loaded[:] = loaded
        results = np.empty(len(self._outputs))
        n_done = compute_outputs(workspace.interpreter, 1, results)
        self._idle_workspaces.append(workspace)
        if not n_done:  # Some exact number is too large for a double.
            raise NotPlainError
        return results

    def _build_workspace(self) -> _Workspace:
        interpreter = build_interpreter(self._program, self._outputs)
        loaded = np.zeros(self._program.n_sources)
        for index, source in enumerate(self._program.loaded.values()):
            interpreter.sources[source, ADDRESS] = address(loaded) + index * loaded.itemsize
        return _Workspace(interpreter=interpreter, loaded=loaded)


class _Query:
    """Has DuckDB compute some nodes for one row."""

    def __init__(self, nodes: Sequence[Node], plan: ReadPlan, input_types: Sequence[Type]) -> None:
        # The parameters are columns of text in a subquery. With them written straight into the
        # expressions, seven expressions took more than twice as long at each call.
        self._parameter_indices = []
        columns = []
        sql_by_input = dict.fromkeys(plan.inputs, "NULL")
        for index, plan_input in enumerate(plan.inputs):
            is_read = any(plan_input in node.inputs for node in nodes)
            if is_read and input_types[index] != types.NULL:
                self._parameter_indices.append(index)
                parameter = f"CAST(${len(self._parameter_indices)} AS VARCHAR)"
                columns.append(f"{parameter} AS {name_column(index)}")
                sql_by_input[plan_input] = (
                    f"CAST({name_column(index)} AS {input_types[index].name})"
                )

        select_list = []
        for node in nodes:
            sql = tree.to_duckdb_sql(node, sql_by_input.__getitem__)
            if node.type == types.INSTANT:  # DuckDB needs pytz to hand over an instant.
                sql = f"CAST({sql} AS TIMESTAMP)"
            select_list.append(sql)
        self._sql = f"SELECT {', '.join(select_list)}"
        if columns:
            self._sql += f" FROM (SELECT {', '.join(columns)})"
        self._answer_types = [node.type for node in nodes]

    def run(self, values: Sequence[object]) -> list[object]:
        """Return each node's value, given those of the plan's inputs."""
        parameters = [values[index] for index in self._parameter_indices]
        literals = [
            "NULL" if value is None else tree.quote_text(str(value)) for value in parameters
        ]
        try:
            answers = engine.run_prepared(self._sql, literals)
        except engine.QueryError:
            raise NotPlainError from None
        return list(map(_check_answer, answers, self._answer_types))


def _check_answer(answer: object, answer_type: Type) -> object:
    """Return an answer of DuckDB's as Arrow would have held it, if Python has an equal of that."""
    if answer is None or answer_type == types.TEXT:
        return answer
    if isinstance(answer, float) and answer_type == types.FLOAT:
        return np.float32(answer)
    if not isinstance(answer, int | float | Decimal | datetime.date):
        raise NotPlainError
    return answer


def _convert_to_double(value: object) -> float:
    """Return a value as the kernel holds it. A time becomes its microseconds since 1970."""
    if type(value) is float:
        return value
    if value is None:
        return math.nan
    if isinstance(value, int | np.float32 | Decimal):
        return float(value)
    if isinstance(value, datetime.datetime):  # If it has a zone, then that is UTC.
        return float((value.replace(tzinfo=None) - _START_OF_1970) // _MICROSECOND)
    if isinstance(value, datetime.date):
        return float((value - _START_OF_1970.date()) // _MICROSECOND)
    raise NotPlainError

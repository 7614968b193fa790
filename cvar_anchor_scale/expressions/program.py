"""Compiles typed trees to the steps of the kernel's interpreter (docs/kernel.md).

Three rules split a tree, from its root down:

1. What reads one column is computed on that column's distinct values and looked up, if the column
   comes as codes or the kernel lacks one of the functions.
2. Otherwise the kernel does the operations that it has, on doubles.
3. DuckDB does the rest, row by row.
"""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

from cvar_anchor_scale.expr import engine, tree, types
from cvar_anchor_scale.expr.memo import Memo
from cvar_anchor_scale.expr.tree import Input, Node
from cvar_anchor_scale.expressions.arithmetic import emit_choice, emit_node
from cvar_anchor_scale.expressions.capabilities import (
    MOST_EXACT_DIGITS,
    can_run,
    find_plain_column,
    list_kernel_operands,
)
from cvar_anchor_scale.expressions.formulas import emit_formula
from cvar_anchor_scale.expressions.steps import Steps
from cvar_anchor_scale.expressions.tokens import EXACT_BELOW, KeyEncoder
from cvar_anchor_scale.kernel.interpreter import LOAD, LOOK_UP
from cvar_anchor_scale.spec.row_values import RowValue
from cvar_anchor_scale.terms.formula import Formula, X

Mode: TypeAlias = Literal[
    "tables",  # all three rules
    "rows",  # without the first, for the distinct values themselves
    "duckdb",  # only the third, for batches that the others cannot do exactly
]


@dataclass(frozen=True)
class ValueRequest:
    """What a register is to hold.

    Attributes:
        node: The tree to compute.
        allow_approx: Whether it only goes on into smooth arithmetic, so that its last bit need not
            be DuckDB's.
        key: The key whose value it is, if it is one. The register then holds its token.
        formula: What to compute from the tree's value.
    """

    node: Node
    allow_approx: bool = False
    key: RowValue | None = None
    formula: Formula = X


@dataclass
class ColumnTables:
    """The source with one column's codes, and that of each table they are looked up in."""

    code_source: int
    table_sources: dict[ValueRequest, int] = field(default_factory=dict)


class Program(Steps):
    """Steps that fill registers, and the sources that each batch must supply for them.

    Attributes:
        n_sources: How many sources there are.
        loaded: The source of each value that comes whole, as a column or from DuckDB.
        looked_up: The sources of each column whose values are looked up.
    """

    def __init__(self, mode: Mode, coded_inputs: Collection[Input], encoder: KeyEncoder) -> None:
        super().__init__()
        self.n_sources = 0
        self.loaded: dict[ValueRequest, int] = {}
        self.looked_up: dict[Input, ColumnTables] = {}
        self._mode = mode
        self._coded_inputs = coded_inputs
        self._encoder = encoder
        self._registers = Memo[int]()
        self._can_run_wholly = Memo[bool]()

    def token(self, name: str) -> int:
        """Return a register that holds the token of a key's name."""
        return self.constant(self._encoder.encode_name(name))

    def request(self, request: ValueRequest) -> int:
        """Return the register that holds a value."""
        # The memo may start a node again. That is harmless, since equal steps share one register.
        return self._registers.get(request, lambda: self._compile(request))

    def _request_operand(self, node: Node, allow_approx: bool = False) -> int:
        """Request a value to compute with. An integer or a time must then fit a double exactly."""
        register = self.request(ValueRequest(node, allow_approx=allow_approx))
        is_whole_or_time = node.type.scale == 0 or node.type.kind == "time"
        could_be_large = is_whole_or_time and node.op != "date_part"
        is_small_constant = abs(self.constants.get(register, math.inf)) < EXACT_BELOW
        return self.check(register) if could_be_large and not is_small_constant else register

    def _compile(self, request: ValueRequest) -> int:
        node = request.node
        if self._is_looked_up(request):
            return self._look_up(request)
        if request.formula != X:
            x = self.request(ValueRequest(node, allow_approx=request.allow_approx))
            return emit_formula(self, request.formula, x)
        if self._mode == "duckdb":
            return self._load(request)
        if not node.inputs and node.type != types.INVALID:
            return self._fold_constant(request)
        if request.key and node.op == "case" and node.type == types.TEXT:
            return self._choose_token(node, request.key)
        if find_plain_column(node) or not can_run(node):
            return self._load(request)
        if not request.key:
            return emit_node(self, node, self._request_operand, allow_approx=request.allow_approx)
        return self._compute_token(node) if _determines_token(node) else self._load(request)

    def _is_looked_up(self, request: ValueRequest) -> bool:
        """Apply the first rule."""
        node = request.node
        if self._mode != "tables" or len(node.inputs) != 1:
            return False
        if not node.inputs.isdisjoint(self._coded_inputs):
            return True
        needs_names = request.key is not None and not _determines_token(node)
        return needs_names or not self._is_run_wholly(node)

    def _is_run_wholly(self, node: Node) -> bool:
        """Whether the kernel can compute a node and all below it."""

        def decide() -> bool:
            if not node.inputs or find_plain_column(node):
                return True
            return can_run(node) and all(map(self._is_run_wholly, list_kernel_operands(node)))

        return self._can_run_wholly.get(node, decide)

    def _compute_token(self, node: Node) -> int:
        value = self._request_operand(node)
        if node.type != types.BOOLEAN:
            return self.check(self.apply("add", value, self.constant(0)))  # This turns -0 into 0.
        false_or_null = self.apply("add", value, self.token("false"))
        return self.apply("case", value, self.token("true"), false_or_null)

    def _choose_token(self, case: Node, key: RowValue) -> int:
        """Compute a CASE of text as a choice among its results' tokens."""
        result_indices = tree.list_result_indices(case)
        operands = [
            self.request(ValueRequest(operand, key=key if index in result_indices else None))
            for index, operand in enumerate(case.operands)
        ]
        return emit_choice(self, "case", operands)

    def _fold_constant(self, request: ValueRequest) -> int:
        node = request.node
        if node.op == "null":
            return self.constant(math.nan)
        if request.key:
            if node.op != "string":
                return self._load(request)
            return self.constant(self._encoder.encode_value(node.detail, request.key))

        is_cast = node.op == "cast" and node.type == types.DOUBLE
        literal = node.operands[0] if is_cast else node
        if literal.op == "number" and len(literal.detail) <= MOST_EXACT_DIGITS:
            return self.constant(float(literal.detail))
        sql = tree.to_duckdb_sql(node)
        if node.type.kind == "time" or node.type == types.INTERVAL:
            sql = f"EPOCH_US({sql})"
        number = engine.compute_constant(f"CAST({sql} AS DOUBLE)")
        return self.constant(math.nan if number is None else number)

    def _add_source(self) -> int:
        self.n_sources += 1
        return self.n_sources - 1

    def _load(self, request: ValueRequest) -> int:
        # Loading makes a double of a number anyway, so a cast to that can go.
        column = None if request.key else find_plain_column(request.node)
        plain_request = ValueRequest(column or request.node, key=request.key)
        if plain_request not in self.loaded:
            self.loaded[plain_request] = self._add_source()
        return self.add_step(LOAD, self.loaded[plain_request])

    def _look_up(self, request: ValueRequest) -> int:
        (source_input,) = request.node.inputs
        if source_input not in self.looked_up:
            self.looked_up[source_input] = ColumnTables(code_source=self._add_source())
        tables = self.looked_up[source_input]
        tables.table_sources[request] = self._add_source()
        return self.add_step(LOOK_UP, tables.code_source, tables.table_sources[request])


def _determines_token(node: Node) -> bool:
    """Whether a key's token follows from its value as a double."""
    return node.type in (types.DOUBLE, types.BOOLEAN) or node.type.scale == 0

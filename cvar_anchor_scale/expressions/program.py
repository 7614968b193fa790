"""Compiles typed trees to the steps of the kernel's machine (docs/kernel.md).

Three rules split a tree, from its root down:

1. What reads one column is computed on that column's distinct values and looked up, if the column comes as codes or
   the machine lacks one of the functions.
2. Otherwise the machine does the operations that it has, on doubles.
3. DuckDB does the rest, row by row.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

from cvar_anchor_scale.expr import engine, tree, types
from cvar_anchor_scale.expr.memo import Memo
from cvar_anchor_scale.expr.tree import Input, Node
from cvar_anchor_scale.expressions import arithmetic
from cvar_anchor_scale.expressions.tokens import EXACT_BELOW, KeyEncoder
from cvar_anchor_scale.kernel import interpreter
from cvar_anchor_scale.kernel.operations import OPERATIONS
from cvar_anchor_scale.spec.entries import Spline
from cvar_anchor_scale.spec.row_values import RowValue

Mode: TypeAlias = Literal[
    "tables",  # all three rules
    "rows",  # without the first, for the distinct values themselves
    "duckdb",  # only the third, for batches that the others cannot do exactly
]
_CODES = {name: i for i, name in enumerate(OPERATIONS)}


@dataclass(frozen=True)
class Wanted:
    """A value for a register: a node as a double, as a key's token, as one of its waves or of its spline's values."""

    node: Node
    is_loose: bool = (
        False  # it only goes on into smooth arithmetic, so its last bit need not be DuckDB's
    )
    key: RowValue | None = None
    wave: tuple[float, int, int] | None = (
        None  # the period, the harmonic, and 0 for the sine or 1 for the cosine
    )
    basis: tuple[Spline, int | None] | None = (
        None  # the place among the row's basis functions, or None for the span
    )


class Program:
    """Steps that fill registers, and the sources that each batch must supply for them."""

    def __init__(self, mode: Mode, coded: Collection[Input], tokens: KeyEncoder) -> None:
        self._mode, self._coded, self._tokens = mode, coded, tokens
        self.steps: list[tuple[int, int, int, int, int]] = []
        self.constants: dict[int, float] = {}  # by register
        self.lists: dict[int, Sequence[float]] = {}
        self.outputs: list[int] = []
        self.register_count = self.source_count = 0
        self.loaded: dict[
            Wanted, int
        ] = {}  # the source of each value that comes whole: a column, or from DuckDB
        self.tables: dict[
            Input, tuple[int, dict[Wanted, int]]
        ] = {}  # the source of a column's codes and of each table
        self._registers: dict[object, int] = {}
        self._values = Memo[int]()
        self._runs = Memo[bool]()

    def _register(self, meaning: object) -> tuple[int, bool]:
        """The register for something, and whether it is new."""
        if is_new := meaning not in self._registers:
            self._registers[meaning] = self.register_count
            self.register_count += 1
        return self._registers[meaning], is_new

    def _step(self, code: int, *operands: int) -> int:
        target, is_new = self._register((code, *operands))
        if is_new:
            first, second, third = (*operands, 0, 0)[:3]
            self.steps.append((code, target, first, second, third))
        return target

    def _source(self) -> int:
        self.source_count += 1
        return self.source_count - 1

    def constant(self, value: float) -> int:
        """A register that holds one number."""
        register, _ = self._register(float(value).hex())
        self.constants[register] = value
        return register

    def token(self, name: str) -> int:
        """A register that holds the token of a key's name."""
        return self.constant(self._tokens.of_name(name))

    def pick(self, values: Sequence[float], place: int) -> int:
        """The register with the one of up to `STRIP` numbers that another register has the place of."""
        if len(set(values)) == 1:
            return self.constant(values[0])
        register, _ = self._register(("list", *values))
        self.lists[register] = values
        return self._step(interpreter.PICK, register, place)

    def apply(self, name: str, *operands: int) -> int:
        """The register with the result of one of `OPERATIONS`."""
        return self._step(_CODES[name], *operands)

    def checked(self, register: int, limit: float = EXACT_BELOW) -> int:
        """The register, after a step that gives up if it holds a finite number as large as the limit."""
        self._step(interpreter.CHECK, register, self.constant(limit))
        return register

    def operand(self, node: Node, is_loose: bool = False) -> int:
        """The register of a node that the machine computes with. Integers and times must fit a double exactly."""
        register = self.value(Wanted(node, is_loose))
        could_be_large = node.type.scale == 0 or node.type.kind == "time"
        if (
            not could_be_large
            or node.op == "date_part"
            or abs(self.constants.get(register, math.inf)) < EXACT_BELOW
        ):
            return register
        return self.checked(register)

    def value(self, wanted: Wanted) -> int:
        """The register that holds a value."""
        # The memo may start a node again. That is harmless, since equal steps share one register.
        return self._values.get(wanted, lambda: self._compiled(wanted))

    def _compiled(self, wanted: Wanted) -> int:
        node = wanted.node
        if self._mode == "tables" and len(node.inputs) == 1:
            (needed,) = node.inputs
            if needed in self._coded or not (
                self._runs_wholly(node) and (not wanted.key or _is_own_token(node))
            ):
                return self._looked_up(needed, wanted)
        if wanted.wave:
            return arithmetic.wave(self, self.value(Wanted(node, True)), *wanted.wave)
        if wanted.basis:
            return arithmetic.spline_value(self, self.value(Wanted(node, True)), *wanted.basis)
        if self._mode != "duckdb" and not node.inputs and node.type != types.INVALID:
            return self._folded(wanted)
        if self._mode == "duckdb" or arithmetic.column_of(node) or not arithmetic.can_run(node):
            return self._chosen_key(wanted) or self._loaded(wanted)
        if wanted.key is None:
            return arithmetic.emit(self, node, wanted.is_loose)
        if not _is_own_token(node):
            return self._loaded(wanted)
        if node.type != types.BOOLEAN:
            return self.checked(
                self.apply("add", self.operand(node), self.constant(0))
            )  # which turns -0 into 0
        truth, (yes, no) = self.operand(node), map(self.token, ("true", "false"))
        return self.apply("case", truth, yes, self.apply("add", truth, no))

    def _chosen_key(self, wanted: Wanted) -> int | None:
        """A CASE of text as a key chooses among tokens."""
        node = wanted.node
        if self._mode == "duckdb" or not wanted.key or node.op != "case" or node.type != types.TEXT:
            return None
        results = tree.list_result_indices(node)
        operands = (
            self.value(Wanted(own, key=wanted.key if i in results else None))
            for i, own in enumerate(node.operands)
        )
        return arithmetic.choice(self, "case", list(operands))

    def _runs_wholly(self, root: Node) -> bool:
        def check() -> bool:
            is_leaf = not root.inputs or bool(arithmetic.column_of(root))
            return is_leaf or (
                arithmetic.can_run(root)
                and all(map(self._runs_wholly, arithmetic.operands_of(root)))
            )

        return self._runs.get(root, check)

    def _folded(self, wanted: Wanted) -> int:
        node = wanted.node
        if node.op == "null":
            return self.constant(math.nan)
        if wanted.key:
            return (
                self.constant(self._tokens.of_value(node.detail, wanted.key))
                if node.op == "string"
                else self._loaded(wanted)
            )
        literal = node.operands[0] if node.op == "cast" and node.type == types.DOUBLE else node
        if (
            literal.op == "number" and len(literal.detail) <= 15
        ):  # which DuckDB and Python read alike
            return self.constant(float(literal.detail))
        form = "EPOCH_US({})" if node.type.kind == "time" or node.type == types.INTERVAL else "{}"
        value = engine.compute_constant(f"CAST({form.format(tree.to_duckdb_sql(node))} AS DOUBLE)")
        return self.constant(math.nan if value is None else value)

    def _loaded(self, wanted: Wanted) -> int:
        column = arithmetic.column_of(wanted.node)
        wanted = Wanted(column if column and not wanted.key else wanted.node, key=wanted.key)
        if wanted not in self.loaded:
            self.loaded[wanted] = self._source()
        return self._step(interpreter.LOAD, self.loaded[wanted])

    def _looked_up(self, needed: Input, wanted: Wanted) -> int:
        if needed not in self.tables:
            self.tables[needed] = self._source(), {}
        codes, tables = self.tables[needed]
        tables[wanted] = self._source()
        return self._step(interpreter.LOOK_UP, codes, tables[wanted])


def _is_own_token(node: Node) -> bool:
    """Whether a key's token follows from its double."""
    return node.type in (types.DOUBLE, types.BOOLEAN) or node.type.scale == 0

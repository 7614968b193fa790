"""The tree of an expression, from which local evaluation, pushdown, prediction and exported SQL all start."""

from __future__ import annotations

import hashlib
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, TypeAlias

from cvar_anchor_scale.errors import SpecError
from cvar_anchor_scale.spec import types
from cvar_anchor_scale.spec.types import Type

Use: TypeAlias = Literal[
    "stored",  # in the source's own type
    "number",
    "boolean",
    "time",
    "number or null",  # under TRY_CAST
    "time or null",
    "name",  # as keys are named: 007 and 7 stay apart, and 1.0 is 1
    "text",  # letter by letter
    "content",  # as whatever the values are
    "copy",  # passed through untouched
]

MOST_DEPTH = 1_000  # DuckDB's own limit
COMPARISONS = {"eq": "=", "ne": "<>", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
CHOICES = ("case", "coalesce", "least", "greatest")
_OPERATORS = {
    **COMPARISONS, "add": "+", "sub": "-", "mul": "*", "div": "/", "intdiv": "//", "mod": "%", "and": "AND",
    "or": "OR", "same": "IS NOT DISTINCT FROM",
}  # fmt: skip
_FORMS = {op: f"({{0}} {sign} {{1}})" for op, sign in _OPERATORS.items()} | {
    "neg": "(-{0})",
    "not": "(NOT {0})",
    "is_null": "({0} IS NULL)",
}
_CHAINS = (("add", "sub"), ("and",), ("or",))


@dataclass(frozen=True)
class Input:
    """A column of the source, read in one way."""

    column: str
    use: Use = "stored"


@dataclass(frozen=True, eq=False)
class Node:
    """An operation on its operands. Nodes never change, so trees share their equal parts.

    `form` is the operation in DuckDB's SQL, with {0}, {1}, ... for the operands. `detail` is a literal's text, a
    date's part, the kind that a cast gives, or a guard's domain. `label` is the spec's name for the value, if any.
    """

    op: str
    template: str
    operands: tuple[Node, ...] = ()
    detail: str = ""
    type: Type = types.UNKNOWN
    input: Input | None = None
    label: str = ""
    inputs: frozenset[Input] = field(init=False, repr=False)  # all that the tree reads
    size: int = field(init=False, repr=False)  # with shared parts written out
    depth: int = field(init=False, repr=False)
    _digest: bytes = field(init=False, repr=False)

    def __post_init__(self) -> None:
        own = repr((self.op, self.template, self.detail, self.type.name, self.input)).encode()
        self.__dict__.update(
            inputs=frozenset([self.input] if self.input else []).union(
                *(part.inputs for part in self.operands)
            ),
            size=1 + sum(part.size for part in self.operands),
            depth=1 + max((part.depth for part in self.operands), default=0),
            _digest=hashlib.sha256(
                b"".join([own, *(part._digest for part in self.operands)])
            ).digest(),
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Node) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def with_operands(self, operands: Iterable[Node]) -> Node:
        """The same operation on other operands."""
        return replace(self, operands=tuple(operands))


NULL = Node("null", "NULL", type=types.NULL)


def allow_depth(depth: int) -> None:
    """Trees are walked by recursion, and a sum of 500 columns is 500 deep, which is past Python's usual limit."""
    if depth > MOST_DEPTH:
        raise SpecError(
            f"An expression is nested more than {MOST_DEPTH:,} deep. Split it into features."
        )
    if depth > 50:
        sys.setrecursionlimit(max(sys.getrecursionlimit(), 1000 + 12 * depth))


def escaped(sql: str) -> str:
    """SQL as part of a form."""
    return sql.replace("{", "{{").replace("}", "}}")


def column(name: str, use: Use = "stored") -> Node:
    """A reference to one of the source's columns."""
    return Node("column", "", input=Input(name, use))


def number(text: str) -> Node:
    """A numeric literal."""
    return Node("number", f"({text})" if text.startswith("-") else text, detail=text)


def string(text: str) -> Node:
    """A string literal."""
    return Node(
        "string", escaped("'" + text.replace("'", "''") + "'"), detail=text, type=types.TEXT
    )


def operation(op: str, *operands: Node) -> Node:
    """An operator, IN, CASE (tests and results in turn, then the default), or a function of that name."""
    holes = [f"{{{i}}}" for i in range(len(operands))]
    if op == "case":
        arms = (
            f"WHEN {test} THEN {result}"
            for test, result in zip(holes[:-1:2], holes[1::2], strict=True)
        )
        return Node(op, f"CASE {' '.join(arms)} ELSE {holes[-1]} END", operands)
    if op == "in":
        return Node(op, f"({holes[0]} IN ({', '.join(holes[1:])}))", operands)
    return Node(op, _FORMS.get(op) or f"{op.upper()}({', '.join(holes)})", operands)


def cast(node: Node, to: Type) -> Node:
    """A value in another type."""
    if node.type == to:
        return node
    return Node("cast", f"CAST({{0}} AS {escaped(to.name)})", (node,), to.kind, to)


def result_places(node: Node) -> Sequence[int]:
    """Which operands a CASE, COALESCE, LEAST or GREATEST can return."""
    count = len(node.operands)
    return [*range(1, count, 2), count - 1] if node.op == "case" else range(count)


def is_literal(node: Node) -> bool:
    """Whether the node is a value written out."""
    return node.op in ("number", "string", "boolean", "null")


def walk(*roots: Node) -> Iterator[Node]:
    """Each distinct node of the trees, after its operands."""
    seen: set[Node] = set()
    stack = [(root, False) for root in reversed(roots)]
    while stack:
        node, ready = stack.pop()
        if ready:
            yield node
        elif node not in seen:
            seen.add(node)
            stack += [(node, True), *((operand, False) for operand in reversed(node.operands))]


def quoted(needed: Input) -> str:
    """A column by its own name."""
    return '"' + needed.column.replace('"', '""') + '"'


def duckdb_sql(root: Node, column_sql: Callable[[Input], str] = quoted) -> str:
    """The tree as DuckDB SQL."""
    sql: dict[Node, str] = {}
    for node in walk(root):
        operands = [sql[own] for own in node.operands]
        if any(node.op in chain and node.operands[0].op in chain for chain in _CHAINS):
            operands[0] = operands[0][
                1:-1
            ]  # without its brackets, which count toward DuckDB's limit on depth
        sql[node] = column_sql(node.input) if node.input else node.template.format(*operands)
    return sql[root]

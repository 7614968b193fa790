"""The tree of an expression, from which local evaluation, pushdown and exported SQL all start.

This module has the `Node`, functions that build nodes, and functions that go through a tree. A tree
is made by `lowering`, gets the uses of its columns from `uses` and its types from `rules`, and is
then computed by `expressions` or translated by `warehouse`.

A tree can be 1,000 deep, which is too deep for plain recursion. Go through it with `walk`, or
recurse through a `memo.Memo`.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import Literal, NamedTuple, TypeAlias

from cvar_anchor_scale.errors import SpecError
from cvar_anchor_scale.expr import types
from cvar_anchor_scale.expr.types import Type

# How a column of the source is read.
Use: TypeAlias = Literal[
    "stored",  # in the source's own type
    "number",
    "boolean",
    "time",
    "number or null",  # under TRY_CAST, where text that does not parse is null
    "time or null",
    "name",  # as keys are named: 007 and 7 stay apart, and 1.0 is 1
    "text",  # letter by letter
    "content",  # as whatever the values turn out to be
    "copy",  # passed through untouched
]

MOST_DEPTH = 1_000  # DuckDB's own limit

COMPARISONS = {"eq": "=", "ne": "<>", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
# A choice is an operation that returns one of its operands.
CHOICES = ("case", "coalesce", "least", "greatest")

_INFIX_OPERATORS = {
    **COMPARISONS,
    "same": "IS NOT DISTINCT FROM",
    "add": "+",
    "sub": "-",
    "mul": "*",
    "div": "/",
    "intdiv": "//",
    "mod": "%",
    "and": "AND",
    "or": "OR",
}
_UNARY_TEMPLATES = {"neg": "(-{0})", "not": "(NOT {0})", "is_null": "({0} IS NULL)"}
# Operators of one group can follow each other without brackets: (a + b) - c is a + b - c.
_CHAINING_GROUPS = (("add", "sub"), ("and",), ("or",))


@dataclass(frozen=True)
class Input:
    """A column of the source, read in one way."""

    column: str
    use: Use = "stored"


@dataclass(frozen=True, eq=False)
class Node:
    """One operation with its operands. Nodes never change, so trees can share their equal parts.

    For example, `x + 1` has the op "add", the template "({0} + {1})", and two operands: a node
    "column" and a node "number". Two nodes are equal if their trees are, apart from labels.

    Attributes:
        op: The name of the operation.
        template: The operation in DuckDB's SQL, with the holes {0}, {1}, ... for its operands.
        operands: The nodes that the operation is applied to.
        detail: A literal's text, a date's part, the kind that a cast gives, or a guard's domain.
        type: The type of the result, which is unknown until `rules` has given it.
        input: What a node "column" reads. It is None for all other nodes.
        label: The spec's name for the value, if it has one.
        inputs: All that the tree below this node reads. It is empty for a constant.
        size: The number of nodes in the tree, counting a shared part each time that it occurs.
        depth: The number of nodes on the longest path from this one to a leaf.
    """

    op: str
    template: str
    operands: tuple[Node, ...] = ()
    detail: str = ""
    type: Type = types.UNKNOWN
    input: Input | None = None
    label: str = ""
    inputs: frozenset[Input] = field(init=False, repr=False)
    size: int = field(init=False, repr=False)
    depth: int = field(init=False, repr=False)
    # A hash of the whole tree, so that comparing two nodes does not have to descend into them.
    _digest: bytes = field(init=False, repr=False)

    def __post_init__(self) -> None:
        inputs = frozenset([self.input] if self.input else [])
        size = 1
        depth = 1
        description = repr((self.op, self.template, self.detail, self.type.name, self.input))
        digest = hashlib.sha256(description.encode())
        for operand in self.operands:
            size += operand.size
            depth = max(depth, operand.depth + 1)
            digest.update(operand._digest)
        inputs = inputs.union(*[operand.inputs for operand in self.operands])

        # A frozen dataclass refuses plain assignment.
        self.__dict__.update(inputs=inputs, size=size, depth=depth, _digest=digest.digest())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Node) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __reduce__(self) -> tuple[object, ...]:
        # Trees travel to Dask workers, and pickle would recurse into the operands.
        return _unflatten, (_flatten(self),)

    def with_operands(self, operands: Iterable[Node]) -> Node:
        """Return the same operation on other operands."""
        return replace(self, operands=tuple(operands))

    def with_label(self, label: str) -> Node:
        """Return the same value under another name. An empty label is none."""
        return self if label == self.label else replace(self, label=label)


NULL = Node("null", "NULL", type=types.NULL)


def check_depth(depth: int) -> None:
    """Refuse an expression that is nested more deeply than DuckDB allows."""
    if depth > MOST_DEPTH:
        raise SpecError(
            f"An expression is nested more than {MOST_DEPTH:,} deep. Split it into features."
        )


# Building nodes


def escape_braces(sql: str) -> str:
    """Make SQL fit to stand in a template, where a single brace would open a hole."""
    return sql.replace("{", "{{").replace("}", "}}")


def column(name: str, use: Use = "stored") -> Node:
    """Build a reference to one of the source's columns."""
    return Node("column", template="", input=Input(name, use))


def number(text: str) -> Node:
    """Build a numeric literal from its digits."""
    # Without brackets, the negation of -1 would be --1, which starts a comment.
    template = f"({text})" if text.startswith("-") else text
    return Node("number", template, detail=text)


def quote_text(text: str) -> str:
    """Write text as a string literal of DuckDB's SQL."""
    return "'" + text.replace("'", "''") + "'"


def string(text: str) -> Node:
    """Build a string literal."""
    return Node("string", escape_braces(quote_text(text)), detail=text, type=types.TEXT)


def operation(op: str, *operands: Node) -> Node:
    """Build an operator, an IN, a CASE, or else a call of the function that is named `op`.

    The operands of "in" are the subject and then the list. Those of "case" are tests and results in
    turn, and then the default.
    """
    holes = [f"{{{index}}}" for index in range(len(operands))]
    if op in _INFIX_OPERATORS:
        template = f"({{0}} {_INFIX_OPERATORS[op]} {{1}})"
    elif op in _UNARY_TEMPLATES:
        template = _UNARY_TEMPLATES[op]
    elif op == "in":
        subject, *listed = holes
        template = f"({subject} IN ({', '.join(listed)}))"
    elif op == "case":
        *arm_holes, default = holes
        pairs = zip(arm_holes[::2], arm_holes[1::2], strict=True)
        arms = [f"WHEN {test} THEN {result}" for test, result in pairs]
        template = f"CASE {' '.join(arms)} ELSE {default} END"
    else:
        template = f"{op.upper()}({', '.join(holes)})"
    return Node(op, template, operands)


def cast(node: Node, to: Type) -> Node:
    """Convert a typed value to another type. A value that has the type already stays as it is."""
    if node.type == to:
        return node
    template = f"CAST({{0}} AS {escape_braces(to.name)})"
    return Node("cast", template, operands=(node,), detail=to.kind, type=to)


# Reading trees


def list_result_indices(node: Node) -> Sequence[int]:
    """Return the indices of the operands that a choice can return.

    That is all of them, except for a CASE's tests: `CASE WHEN a THEN b ELSE c END` gives [1, 2].
    """
    n_operands = len(node.operands)
    if node.op == "case":
        return [*range(1, n_operands, 2), n_operands - 1]
    return range(n_operands)


def is_literal(node: Node) -> bool:
    """Whether the node is a value written out, such as 1.5, 'a', TRUE or NULL."""
    return node.op in ("number", "string", "boolean", "null")


def walk(*roots: Node) -> Iterator[Node]:
    """Yield each distinct node of the trees once, after its operands, from left to right."""
    return _walk(roots, identify=attrgetter("_digest"))


def _walk(roots: Sequence[Node], identify: Callable[[Node], Hashable]) -> Iterator[Node]:
    """Yield nodes after their operands, skipping those whose identity has been seen."""
    seen: set[Hashable] = set()
    # A node is on the stack twice: first to have its operands added, and then to be yielded.
    stack = [(root, False) for root in reversed(roots)]
    while stack:
        node, are_operands_done = stack.pop()
        if are_operands_done:
            yield node
        elif identify(node) not in seen:
            seen.add(identify(node))
            stack.append((node, True))
            stack.extend((operand, False) for operand in reversed(node.operands))


def quote_column(source_input: Input) -> str:
    """Write the name of an input's column in SQL's double quotes."""
    return '"' + source_input.column.replace('"', '""') + '"'


def to_duckdb_sql(root: Node, column_sql: Callable[[Input], str] = quote_column) -> str:
    """Write a tree as DuckDB's SQL. `column_sql` gives the SQL that stands for an input."""
    sql: dict[Node, str] = {}
    for node in walk(root):
        if node.input:
            sql[node] = column_sql(node.input)
            continue
        operands = [sql[operand] for operand in node.operands]
        if _is_chained(node):
            # Brackets count toward DuckDB's limit on depth, so a long sum has to do without them.
            operands[0] = operands[0][1:-1]
        sql[node] = node.template.format(*operands)
    return sql[root]


def _is_chained(node: Node) -> bool:
    """Whether the node's first operand needs no brackets, as `a + b` needs none in `a + b - c`."""
    for group in _CHAINING_GROUPS:
        if node.op in group:
            return node.operands[0].op in group
    return False


# Pickling


class _FlatNode(NamedTuple):
    """A node in a list of nodes, whose operands are given by their indices in that list."""

    op: str
    template: str
    operand_indices: list[int]
    detail: str
    type: Type
    input: Input | None
    label: str


def _flatten(root: Node) -> list[_FlatNode]:
    """List a tree's nodes, with the root last."""
    # Nodes go by `id` here, because equal nodes can have different labels.
    index_by_id: dict[int, int] = {}
    flat_nodes: list[_FlatNode] = []
    for node in _walk([root], identify=id):
        index_by_id[id(node)] = len(flat_nodes)
        flat_nodes.append(
            _FlatNode(
                op=node.op,
                template=node.template,
                operand_indices=[index_by_id[id(operand)] for operand in node.operands],
                detail=node.detail,
                type=node.type,
                input=node.input,
                label=node.label,
            )
        )
    return flat_nodes


def _unflatten(flat_nodes: Sequence[_FlatNode]) -> Node:
    """Rebuild the tree that `_flatten` listed."""
    nodes: list[Node] = []
    for flat in flat_nodes:
        nodes.append(
            Node(
                op=flat.op,
                template=flat.template,
                operands=tuple(nodes[index] for index in flat.operand_indices),
                detail=flat.detail,
                type=flat.type,
                input=flat.input,
                label=flat.label,
            )
        )
    return nodes[-1]

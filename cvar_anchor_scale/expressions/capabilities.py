"""Which nodes of a typed tree the kernel can compute just as DuckDB would.

The kernel has only doubles. A time is its microseconds since 1970. Times and integers are exact in
a double below 2⁵³, which a program checks as it runs. `arithmetic` writes the steps.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from cvar_anchor_scale.expr import tree, types
from cvar_anchor_scale.expr.tree import Node


class Cycle(NamedTuple):
    """A part of a time that goes round, such as the day of the week."""

    unit: str
    length: int  # how many units make one round
    n_before_1970: int = 0  # how many had passed when 1970 began, on a Thursday
    first_number: int = 0


MICROSECONDS = {"second": 10**6, "minute": 60 * 10**6, "hour": 3600 * 10**6, "day": 86400 * 10**6}
CYCLES = {
    "second": Cycle(unit="second", length=60),
    "minute": Cycle(unit="minute", length=60),
    "hour": Cycle(unit="hour", length=24),
    "dayofweek": Cycle(unit="day", length=7, n_before_1970=4),
    "isodow": Cycle(unit="day", length=7, n_before_1970=3, first_number=1),
}
TIME_TYPES = (types.DATE, types.TIMESTAMP, types.INSTANT)
INTEGER_LIMITS = {types.INTEGER: 2.0**31, types.BIGINT: 2.0**53, types.HUGEINT: 2.0**53}
MOST_EXACT_DIGITS = 15  # DuckDB and Python read a literal of this length as the same double.

_ARITHMETIC = {"add", "sub", "mul", "div"}
_FUNCTIONS = {"neg", "abs", "sqrt", "exp", "ln", "log2", "log10", "sin", "cos", "power"}
_ROUNDINGS = {"mod", "intdiv", "sign", "floor", "ceil", "trunc", "round"}
# An error in the last bit of an operand stays that small in these.
SMOOTH_OPS = _ARITHMETIC | _FUNCTIONS
_OPS_ON_NUMBERS = SMOOTH_OPS | _ROUNDINGS | {"guard", "defined"}
OPS_ON_ANY_TYPE = {*tree.COMPARISONS, *tree.CHOICES, "same", "in", "is_null", "and", "or", "not"}
_MOST_IN_OPERANDS = 16  # A longer list is better looked up.


def find_plain_column(node: Node) -> Node | None:
    """Return the column that a node only reads, or only turns into a double."""
    is_cast = node.op == "cast" and node.type == types.DOUBLE
    if is_cast and node.operands[0].type.kind in ("number", "boolean"):
        node = node.operands[0]
    return node if node.input else None


def list_kernel_operands(node: Node) -> Sequence[Node]:
    """List the values that the kernel computes a node from."""
    first = node.operands[0]
    if node.op == "date_part" and first.op == "sub" and first.type == types.INTERVAL:
        return first.operands  # No double stands for an interval, so these are the two times.
    if node.op == "cast":
        if node.type == types.DOUBLE and first.op in tree.CHOICES and first.type.is_exact:
            # A choice among decimals, made a double, is the choice among doubles.
            return [Node(first.op, first.template, first.operands, type=types.DOUBLE)]
        return node.operands
    if not _is_computed_in_doubles(node):
        return node.operands
    return [
        tree.cast(operand, types.DOUBLE) if operand.type.kind == "number" else operand
        for operand in node.operands
    ]


def _is_computed_in_doubles(node: Node) -> bool:
    """Whether DuckDB too would first make doubles of the numbers, or give the same if it did."""
    return node.type.is_float or any(operand.type.is_float for operand in node.operands)


def _fits_double(node: Node) -> bool:
    """Whether a double can stand for the node's value."""
    is_whole = node.type.scale == 0
    return node.type.is_float or is_whole or node.type in (*TIME_TYPES, types.BOOLEAN, types.NULL)


def can_run(node: Node) -> bool:
    """Whether the kernel has the node's own operation, for operands of these types."""
    if not node.operands or not _fits_double(node):
        return False
    op = node.op
    operands = list_kernel_operands(node)
    if op in ("add", "sub") and node.type.kind == "time":
        return operands[0].type in TIME_TYPES and _is_fixed_duration(operands[-1])
    if not all(_can_be_operand(operand, op) for operand in operands):
        return False
    if op in OPS_ON_ANY_TYPE:
        return op != "in" or len(operands) <= _MOST_IN_OPERANDS

    are_times = [operand.type in TIME_TYPES for operand in operands]
    if any(are_times):
        return all(are_times) and _has_calendar_operation(node)
    if op == "cast":
        return node.type in (types.DOUBLE, types.BOOLEAN, *INTEGER_LIMITS)
    if node.type == types.FLOAT and op in (*_ARITHMETIC, "mod"):
        return False  # DuckDB rounds the result to a float32.
    if op in ("round", "trunc"):
        return len(operands) == 1  # and not to some decimal places
    return op in _OPS_ON_NUMBERS


def _is_fixed_duration(node: Node) -> bool:
    return node.op == "interval" and node.detail in MICROSECONDS and not node.inputs


def _can_be_operand(operand: Node, op: str) -> bool:
    # A short decimal literal, such as 2.5, compares with an integer as its double does.
    is_short_literal = operand.op == "number" and len(operand.detail) <= MOST_EXACT_DIGITS
    return _fits_double(operand) or (is_short_literal and op in (*tree.COMPARISONS, "in"))


def _has_calendar_operation(node: Node) -> bool:
    """Whether an operation on times needs only units of a fixed length."""
    if node.op == "date_part":
        return node.detail == "epoch" or node.detail in CYCLES
    if node.op in ("date_diff", "date_trunc"):
        return node.detail in MICROSECONDS
    return node.op == "epoch_us" or (node.op == "cast" and node.type in TIME_TYPES)

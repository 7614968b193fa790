"""The forms in which a node can be written, and which of them suits a node."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Literal, TypeAlias

from cvar_anchor_scale.expr import tree
from cvar_anchor_scale.expr.tree import Node

Form: TypeAlias = Literal[
    "number",  # a double
    "exact",  # an integer or a decimal
    "time",  # seconds since 1970, as a double
    "boolean",
    "text",
    "own",  # whatever type the engine has for it
]

_FORM_BY_KIND: Mapping[str, Form] = {
    "number": "number",
    "time": "time",
    "boolean": "boolean",
    "text": "text",
}
# The result of these is as wide as their operands make it.
_WIDTH_KEEPING_OPS = {
    *("add", "sub", "mul", "neg", "abs", "mod", "intdiv", "guard", "cast"),
    *tree.CHOICES,
}


def natural_form(node: Node) -> Form:
    """Return the form that a node's type suggests."""
    return _FORM_BY_KIND.get(node.type.kind, "own")


def list_results(choice: Node) -> list[Node]:
    """Return the operands that a CASE, COALESCE, LEAST or GREATEST can give."""
    return [choice.operands[index] for index in tree.list_result_indices(choice)]


def fits_double(root: Node) -> bool:
    """Whether an exact number is whole and small, as hours and counts of days are."""
    unchecked = [root]
    while unchecked:
        node = unchecked.pop()
        if node.type.scale or node.input:
            return False
        if node.op == "number" and abs(int(node.detail)) >= 2**31:
            return False
        if node.op in _WIDTH_KEEPING_OPS:
            passed_on = list_results(node) if node.op in tree.CHOICES else node.operands
            unchecked.extend(operand for operand in reversed(passed_on) if operand.type.is_exact)
    return True

"""Undoes a target's logarithm or root, so that a model of ln(fare) predicts a fare.

The target's tree is peeled from the outside in. Each layer that can be undone gives a *step*, and
what is left is the original quantity. The steps are applied to arrays here, and written as SQL in
`sql.original_scale`.

    ln(fare + 1) / 2    has the steps    times 2,  exp,  plus -1.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.errors import SpecError
from cvar_anchor_scale.expr.tree import Node, to_duckdb_sql
from cvar_anchor_scale.spec.resolve import Resolver, list_row_values
from cvar_anchor_scale.spec.spec import Spec

# An exponent is held within ± this, since some engines fail where a double overflows or underflows.
MOST_EXPONENT = 700

_BASE_BY_LOGARITHM = {"ln": math.e, "log2": 2.0, "log10": 10.0}
_CONSTANT_OPERATIONS: dict[str, Callable[..., float]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "power": math.pow,
    "sqrt": math.sqrt,
    "ln": math.log,
    "log2": math.log2,
    "log10": math.log10,
}
_MOST_CONSTANT_DEPTH = 20


class Step(NamedTuple):
    """One operation with its number. "power" takes a negative value as 0, as no root is below."""

    op: Literal["plus", "times", "exp", "power", "cube"]
    number: float = 0.0


class OriginalScale(NamedTuple):
    """The way from a prediction of the target to the quantity inside it, which has the `name`."""

    name: str
    steps: Sequence[Step]

    @property
    def is_linear(self) -> bool:
        """Whether a difference in the target is one in the quantity too, but for a factor."""
        return all(step.op in ("plus", "times") for step in self.steps)

    def apply(self, values: Floats) -> Floats:
        """Return the quantity at some values of the target. NaN stays NaN."""
        with np.errstate(over="ignore"):
            for op, number in self.steps:
                if op == "plus":
                    values = values + number
                elif op == "times":
                    values = values * number
                elif op == "exp":
                    values = np.exp(np.clip(values, -MOST_EXPONENT, MOST_EXPONENT))
                elif op == "power":
                    values = np.maximum(values, 0) ** number
                else:
                    values = values**3
        return values


def find_original_scale(spec: Spec) -> OriginalScale | None:
    """Return the inverse of a spec's target, or None if the target has no plain one."""
    (target,) = (value for value in list_row_values(spec) if value.role == "target")
    node = Resolver(spec, None).build_tree(target)
    steps: list[Step] = []
    while layer := _peel(node):
        layer_steps, node = layer
        steps += layer_steps

    name = node.label or to_duckdb_sql(node, lambda source_input: source_input.column)
    scale = OriginalScale(name=name, steps=steps)
    # Without a logarithm or a root, only a column is its own original: `miles / hours` has none.
    return None if scale.is_linear and node.op != "column" else scale


def require_original_scale(spec: Spec) -> OriginalScale:
    """Return the inverse of a spec's target, or refuse the target by name."""
    scale = find_original_scale(spec)
    if scale is None:
        raise SpecError(
            f"original_scale cannot undo the target {spec.target!r}. It undoes logarithms and "
            "roots with shifts and factors, such as ln(fare + 1) / 2. Leave it out, to predict the "
            "target as it is."
        )
    return scale


def _peel(node: Node) -> tuple[list[Step], Node] | None:
    """Return the steps that undo a tree's outermost operation and the tree inside, if there are."""
    varying = [operand for operand in node.operands if operand.inputs]
    if len(varying) != 1:
        return None
    (inner,) = varying
    if len(node.operands) == 1:
        steps = _undo_function(node)
    elif len(node.operands) == 2:
        is_inner_first = node.operands[0] is inner
        constant = node.operands[1] if is_inner_first else node.operands[0]
        number = _evaluate_constant(constant)
        steps = None if number is None else _undo_operator(node.op, number, is_inner_first)
    else:
        steps = None
    return None if steps is None else (steps, inner)


def _undo_function(node: Node) -> list[Step] | None:
    if node.op in _BASE_BY_LOGARITHM:
        return _undo_logarithm(_BASE_BY_LOGARITHM[node.op])
    if node.op == "cast" and "DOUBLE" in node.template:
        return []
    steps_by_function = {
        "neg": [Step("times", -1)],
        "sqrt": [Step("power", 2)],
        "cbrt": [Step("cube")],
        "log1p": [Step("exp"), Step("plus", -1)],
    }
    return steps_by_function.get(node.op)


def _undo_operator(op: str, number: float, is_inner_first: bool) -> list[Step] | None:
    """Undo `inner op number` or, unless `is_inner_first`, `number op inner`."""
    if op == "add":
        return [Step("plus", -number)]
    if op == "sub":
        if is_inner_first:
            return [Step("plus", number)]
        return [Step("times", -1), Step("plus", number)]
    if op == "mul" and number:
        return [Step("times", 1 / number)]
    if op == "div" and is_inner_first and number:
        return [Step("times", number)]
    if op == "power" and is_inner_first and 0 < number < 1:
        return [Step("power", 1 / number)]
    if op == "log" and not is_inner_first and number > 0 and number != 1:
        return _undo_logarithm(number)
    return None


def _undo_logarithm(base: float) -> list[Step]:
    if base == math.e:
        return [Step("exp")]
    return [Step("times", math.log(base)), Step("exp")]


def _evaluate_constant(node: Node) -> float | None:
    """Return the value of a tree of numbers, such as 1 / 3, or None for any other tree."""
    if node.op == "number":
        return float(node.detail)
    if node.op not in _CONSTANT_OPERATIONS or node.depth > _MOST_CONSTANT_DEPTH:
        return None
    operands = [_evaluate_constant(operand) for operand in node.operands]
    if None in operands:
        return None
    try:
        value = _CONSTANT_OPERATIONS[node.op](*operands)
    except (ArithmeticError, ValueError):
        return None
    return value if math.isfinite(value) else None

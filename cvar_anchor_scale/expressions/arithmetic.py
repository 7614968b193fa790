"""Writes the steps for one node that the kernel can compute (`capabilities`)."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Collection, Sequence
from typing import TypeAlias

from cvar_anchor_scale.expr import tree, types
from cvar_anchor_scale.expr.tree import Node
from cvar_anchor_scale.expressions.capabilities import (
    CYCLES,
    INTEGER_LIMITS,
    MICROSECONDS,
    OPS_ON_ANY_TYPE,
    SMOOTH_OPS,
    TIME_TYPES,
    list_kernel_operands,
)
from cvar_anchor_scale.expressions.steps import Steps

RequestOperand: TypeAlias = Callable[[Node, bool], int]
"""Returns the register of a node, which with True may differ from DuckDB's in its last bit."""

_HUGE = 1e300  # finite, and far beyond what a check lets pass


def emit_node(steps: Steps, node: Node, request: RequestOperand, *, allow_approx: bool) -> int:
    """Return the register with a node's value."""
    op = node.op
    operand_nodes = list_kernel_operands(node)
    if allow_approx:
        approximation = _emit_approximation(steps, node, operand_nodes, request)
        if approximation is not None:
            return approximation

    approximate = _list_smooth_operands(node, len(operand_nodes)) if allow_approx else ()
    operands = [request(operand, i in approximate) for i, operand in enumerate(operand_nodes)]
    first = operands[0]
    if op in tree.CHOICES:
        return emit_choice(steps, op, operands)
    if op == "in":
        tests = [steps.apply("eq", first, listed) for listed in operands[1:]]
        return functools.reduce(functools.partial(steps.apply, "or"), tests)
    if op not in OPS_ON_ANY_TYPE and all(operand.type in TIME_TYPES for operand in operand_nodes):
        return _emit_calendar(steps, node, operands, allow_approx=allow_approx)
    if op == "guard":
        return _emit_guard(steps, node.detail, first, operands[-1])
    if op == "cast":
        return _emit_cast(steps, node, first)
    if op in ("mod", "intdiv"):
        return _emit_whole_division(steps, op, *operands)
    if op == "neg":
        return steps.apply("mul", first, steps.constant(-1))
    if op == "defined":  # It turns NaN into null, and here the two are the same.
        return first
    return steps.apply(op, *operands)


def emit_choice(steps: Steps, op: str, operands: Sequence[int]) -> int:
    """Write a CASE, COALESCE, LEAST or GREATEST of any number of registers."""
    if op != "case":
        return functools.reduce(functools.partial(steps.apply, op), operands)
    # The first test that holds wins, so it is applied last.
    *arms, result = operands
    for test, arm_result in reversed(list(zip(arms[::2], arms[1::2], strict=True))):
        result = steps.apply("case", test, arm_result, result)
    return result


def _list_smooth_operands(node: Node, n_operands: int) -> Collection[int]:
    """Return the indices of the operands whose last bit can only change the result's last bits."""
    if node.op in tree.CHOICES:
        return tree.list_result_indices(node)
    is_cast_to_double = node.op == "cast" and node.type == types.DOUBLE
    if node.op in SMOOTH_OPS or node.op == "defined" or is_cast_to_double:
        return range(n_operands)
    return ()


def _emit_approximation(
    steps: Steps, node: Node, operands: Sequence[Node], request: RequestOperand
) -> int | None:
    """Use a quicker way that can differ from the C library in the last bit, if there is one."""
    first = operands[0]
    if node.op == "ln":
        # The fast logarithm is null by itself outside its domain, and so needs no guard.
        uncast = first.operands[0] if first.op == "cast" else first
        if uncast.op == "guard":
            first = tree.cast(uncast.operands[0], types.DOUBLE)
        return steps.apply("fast_ln", request(first, True))
    if node.op == "power" and node.operands[1].template in ("2", "3", "4"):
        factors = [request(first, True)] * int(node.operands[1].template)
        return functools.reduce(functools.partial(steps.apply, "mul"), factors)
    return None


def _emit_calendar(steps: Steps, node: Node, times: Sequence[int], *, allow_approx: bool) -> int:
    def count_units(unit: str, time: int) -> int:
        return steps.apply("floor_div", time, steps.constant(MICROSECONDS[unit]))

    time = times[0]
    if node.op == "date_diff":
        return steps.apply(
            "sub", count_units(node.detail, times[1]), count_units(node.detail, time)
        )
    if node.op == "date_trunc" or node.type == types.DATE:
        unit = node.detail if node.op == "date_trunc" else "day"
        return steps.apply("mul", count_units(unit, time), steps.constant(MICROSECONDS[unit]))
    if node.op != "date_part":  # This is epoch_us, or a cast that changes only the type.
        return time
    if node.detail == "epoch":
        return _emit_seconds(steps, times, allow_approx=allow_approx)

    cycle = CYCLES[node.detail]
    n_units = count_units(cycle.unit, time)
    if cycle.n_before_1970:
        n_units = steps.apply("add", n_units, steps.constant(cycle.n_before_1970))
    position = steps.apply("cycle", n_units, steps.constant(cycle.length))
    if cycle.first_number:
        position = steps.apply("add", position, steps.constant(cycle.first_number))
    return position


def _emit_seconds(steps: Steps, times: Sequence[int], *, allow_approx: bool) -> int:
    """Write the seconds from 1970 to one time, or from the second of two times to the first."""

    def to_seconds(microseconds: int) -> int:
        return steps.apply("div", microseconds, steps.constant(MICROSECONDS["second"]))

    if len(times) == 1:
        return to_seconds(times[0])
    duration = steps.apply("sub", *times)
    if allow_approx:
        return to_seconds(duration)
    # DuckDB rounds an interval's days and its rest apart.
    rest = steps.apply("mod", steps.check(duration), steps.constant(MICROSECONDS["day"]))
    whole_days = steps.apply("sub", duration, rest)
    return steps.apply("add", to_seconds(whole_days), to_seconds(rest))


def _emit_guard(steps: Steps, domain: str, x: int, exponent: int) -> int:
    """Write x where it lies in a domain of `expr.rules`, and null elsewhere."""
    apply = steps.apply
    zero = steps.constant(0)
    one = steps.constant(1)
    if domain == "a power's base":
        is_valid_zero = apply("and", apply("eq", x, zero), apply("ge", exponent, zero))
        has_whole_exponent = apply("eq", exponent, apply("floor", exponent))
        is_valid_negative = apply("and", apply("lt", x, zero), has_whole_exponent)
        is_inside = apply("or", apply("gt", x, zero), apply("or", is_valid_zero, is_valid_negative))
    elif domain == "a sine":
        is_inside = apply("le", apply("abs", x), one)
    elif domain == "a base":
        is_inside = apply("and", apply("gt", x, zero), apply("ne", x, one))
    else:
        comparison = {"not negative": "ge", "not zero": "ne"}.get(domain, "gt")
        is_inside = apply(comparison, x, zero)
    return apply("case", is_inside, x, steps.constant(math.nan))


def _emit_cast(steps: Steps, node: Node, x: int) -> int:
    if node.type == types.BOOLEAN:
        return steps.apply("ne", x, steps.constant(0))
    if node.type == types.DOUBLE:
        return x
    whole = steps.apply("rint", x) if node.operands[0].type.is_float else x
    # Beyond the integer's range, DuckDB has an error to give.
    return steps.check(whole, INTEGER_LIMITS[node.type])


def _emit_whole_division(steps: Steps, op: str, dividend: int, divisor: int) -> int:
    """Write % or //, which are exact while the quotient is below 2⁵³."""
    quotient = steps.apply("div", dividend, divisor)
    # A check lets infinity pass, so a quotient that has overflowed is made finite for it.
    huge = steps.constant(_HUGE)
    has_overflowed = steps.apply("gt", steps.apply("abs", quotient), huge)
    steps.check(steps.apply("case", has_overflowed, huge, quotient))
    return steps.apply("mod", dividend, divisor) if op == "mod" else steps.apply("trunc", quotient)

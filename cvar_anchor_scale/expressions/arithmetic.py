"""Which nodes the machine can compute as DuckDB would, and the operations that do it.

Times are microseconds since 1970. They and integers are exact in a double below 2⁵³, which the program checks.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Protocol

from cvar_anchor_scale.expr import tree, types
from cvar_anchor_scale.expr.tree import Node
from cvar_anchor_scale.spec.entries import Spline
from cvar_anchor_scale.spec.splines import bernstein_coefficients

MICROSECONDS = {"second": 10**6, "minute": 60 * 10**6, "hour": 3600 * 10**6, "day": 86400 * 10**6}
# The unit, how many of them there were before 1970 began on a Thursday, how many make a cycle, and the first number.
_CYCLES = {
    "second": ("second", 0, 60, 0), "minute": ("minute", 0, 60, 0), "hour": ("hour", 0, 24, 0),
    "dayofweek": ("day", 4, 7, 0), "isodow": ("day", 3, 7, 1),
}  # fmt: skip
_SMOOTH = {
    "add",
    "sub",
    "mul",
    "div",
    "neg",
    "abs",
    "sqrt",
    "exp",
    "ln",
    "log2",
    "log10",
    "sin",
    "cos",
    "power",
}
_ON_NUMBERS = _SMOOTH | {
    "mod",
    "intdiv",
    "sign",
    "floor",
    "ceil",
    "trunc",
    "round",
    "guard",
    "defined",
}
_ON_ANY = {*tree.COMPARISONS, *tree.CHOICES, "same", "in", "is_null", "and", "or", "not"}
_INTEGER_LIMITS = {types.INTEGER: 2.0**31, types.BIGINT: 2.0**53, types.HUGEINT: 2.0**53}
_TIMES = (types.DATE, types.TIMESTAMP, types.INSTANT)
_MOST_LISTED = 16


class Steps(Protocol):
    """What this module asks of a `Program`. Each method returns the register of its result."""

    def constant(self, value: float) -> int: ...
    def pick(self, values: Sequence[float], place: int) -> int: ...
    def apply(self, name: str, *operands: int) -> int: ...
    def checked(self, register: int, limit: float = ...) -> int: ...
    def operand(self, node: Node, is_loose: bool = False) -> int: ...


def column_of(node: Node) -> Node | None:
    """The column that a node only reads, or only turns into a double."""
    if (
        node.op == "cast"
        and node.type == types.DOUBLE
        and node.operands[0].type.kind in ("number", "boolean")
    ):
        node = node.operands[0]
    return node if node.input else None


def _fits(node: Node) -> bool:
    """Whether a double can stand for the node's value."""
    return (
        node.type.is_float
        or node.type.scale == 0
        or node.type in (*_TIMES, types.BOOLEAN, types.NULL)
    )


def _in_doubles(node: Node) -> bool:
    """Whether DuckDB itself would first make doubles of the numbers, or would give the same if it did."""
    numbers = [own for own in node.operands if own.type.kind == "number"]
    return node.type.is_float or any(own.type.is_float for own in numbers)


def operands_of(node: Node) -> Sequence[Node]:
    """The values that the machine computes a node from."""
    first = node.operands[0]
    if node.op == "date_part" and first.op == "sub" and first.type == types.INTERVAL:
        return first.operands
    if node.op == "cast":
        if node.type == types.DOUBLE and first.op in tree.CHOICES and first.type.is_exact:
            return [
                Node(first.op, first.template, first.operands, type=types.DOUBLE)
            ]  # which takes its results as doubles
        return node.operands
    if _in_doubles(node):
        return [
            tree.cast(own, types.DOUBLE) if own.type.kind == "number" else own
            for own in node.operands
        ]
    return node.operands


def can_run(node: Node) -> bool:
    """Whether the machine has the node's own operation, for operands of these types."""
    if not node.operands or not _fits(node):
        return False
    op, operands = node.op, operands_of(node)
    first, last = operands[0], operands[-1]
    if op in ("add", "sub") and node.type.kind == "time":
        return (
            first.type in _TIMES
            and last.op == "interval"
            and last.detail in MICROSECONDS
            and not last.inputs
        )
    is_compared = op in (*tree.COMPARISONS, "in")
    if not all(
        _fits(own) or (is_compared and own.op == "number" and len(own.detail) <= 15)
        for own in operands
    ):
        return False
    if op in _ON_ANY:
        return op != "in" or len(operands) <= _MOST_LISTED
    if all(own.type in _TIMES for own in operands):
        units = {
            "date_part": ("epoch", *_CYCLES),
            "date_diff": MICROSECONDS,
            "date_trunc": MICROSECONDS,
        }
        return (
            node.detail in units.get(op, ())
            or op == "epoch_us"
            or (op == "cast" and node.type in _TIMES)
        )
    if any(own.type in _TIMES for own in operands):
        return False
    if op == "cast":
        return node.type in (types.DOUBLE, types.BOOLEAN, *_INTEGER_LIMITS)
    rounds_to_float32 = node.type == types.FLOAT and op in ("add", "sub", "mul", "div", "mod")
    return (
        op in _ON_NUMBERS
        and not rounds_to_float32
        and (op not in ("round", "trunc") or len(operands) == 1)
    )


def choice(program: Steps, op: str, operands: Sequence[int]) -> int:
    """A CASE, COALESCE, LEAST or GREATEST of any number of registers."""
    if op != "case":
        return functools.reduce(functools.partial(program.apply, op), operands)
    result = operands[-1]
    for i in range(len(operands) - 3, -1, -2):
        result = program.apply("case", operands[i], operands[i + 1], result)
    return result


def wave(program: Steps, x: int, period: float, harmonic: int, quarters: int) -> int:
    """The sine or cosine of a periodic term."""
    apply, constant = program.apply, program.constant
    turns = apply("mul", apply("mod", x, constant(period)), constant(harmonic))
    return apply("wave", apply("div", turns, constant(period)), constant(quarters))


def spline_value(program: Steps, x: int, spline: Spline, place: int | None) -> int:
    """A value's span, or one of the basis functions that are not zero there. The span of a missing value is NaN."""
    apply, constant, knots = program.apply, program.constant, spline.knots
    multiply, add = functools.partial(apply, "mul"), functools.partial(apply, "add")
    passed = (apply("ge", x, constant(knot)) for knot in knots[1:-1])
    span = functools.reduce(add, passed, apply("if_finite", constant(0), x, x))
    if place is None:
        return span
    held = apply("least", apply("greatest", x, constant(knots[0])), constant(knots[-1]))
    widths = [right - left for left, right in itertools.pairwise(knots)]
    u = apply("div", apply("sub", held, program.pick(knots[:-1], span)), program.pick(widths, span))
    u = apply("if_finite", u, x, x)
    terms = []
    for m, weights in enumerate(bernstein_coefficients(spline)[:, place].T.tolist()):
        factors = [u] * m + [apply("not", u)] * (spline.degree - m)
        if any(weights):
            terms.append(
                functools.reduce(
                    multiply,
                    factors + ([program.pick(weights, span)] if set(weights) != {1} else []),
                )
            )
    return functools.reduce(add, terms)


def _calendar(program: Steps, node: Node, times: Sequence[int], is_loose: bool) -> int:
    apply, constant = program.apply, program.constant

    def count(unit: str, time: int = times[0]) -> int:
        return apply("floor_div", time, constant(MICROSECONDS[unit]))

    if node.op == "date_diff":
        return apply("sub", count(node.detail, times[1]), count(node.detail))
    if node.op == "date_trunc" or node.type == types.DATE:
        unit = node.detail if node.op == "date_trunc" else "day"
        return apply("mul", count(unit), constant(MICROSECONDS[unit]))
    if node.op != "date_part":
        return times[0]
    if node.detail == "epoch":
        span = times[0] if len(times) == 1 else apply("sub", *times)
        if is_loose or len(times) == 1:
            return apply("div", span, constant(1e6))
        rest = apply(
            "mod", span, constant(MICROSECONDS["day"])
        )  # DuckDB rounds an interval's days and rest apart
        return apply(
            "add", *(apply("div", own, constant(1e6)) for own in (apply("sub", span, rest), rest))
        )
    unit, before, length, first = _CYCLES[node.detail]
    place = apply(
        "cycle",
        apply("add", count(unit), constant(before)) if before else count(unit),
        constant(length),
    )
    return apply("add", place, constant(first)) if first else place


def _guard(program: Steps, domain: str, x: int, y: int) -> int:
    apply, (zero, one, null) = program.apply, map(program.constant, (0, 1, math.nan))
    if domain == "a power's base":
        of_zero = apply("and", apply("eq", x, zero), apply("ge", y, zero))
        of_negative = apply("and", apply("lt", x, zero), apply("eq", y, apply("floor", y)))
        return apply(
            "case", apply("or", apply("gt", x, zero), apply("or", of_zero, of_negative)), x, null
        )
    if domain == "a sine":
        return apply("case", apply("le", apply("abs", x), one), x, null)
    inside = apply({"not negative": "ge", "not zero": "ne"}.get(domain, "gt"), x, zero)
    return apply(
        "case", apply("and", inside, apply("ne", x, one)) if domain == "a base" else inside, x, null
    )


def _cast(program: Steps, node: Node, x: int) -> int:
    if node.type == types.BOOLEAN:
        return program.apply("ne", x, program.constant(0))
    if node.type == types.DOUBLE:
        return x
    whole = program.apply("rint", x) if node.operands[0].type.is_float else x
    return program.checked(
        whole, _INTEGER_LIMITS[node.type]
    )  # beyond which DuckDB has an error to give


def _loosely(program: Steps, node: Node, operands: Sequence[Node]) -> int | None:
    """Quicker ways that can differ from the C library in the last bit."""
    first = operands[0]
    if node.op == "ln":  # which is null by itself outside its domain
        inner = first.operands[0] if first.op == "cast" else first
        inner = tree.cast(inner.operands[0], types.DOUBLE) if inner.op == "guard" else first
        return program.apply("fast_ln", program.operand(inner, True))
    if node.op == "power" and node.operands[1].template in ("2", "3", "4"):
        factors = [program.operand(first, True)] * int(node.operands[1].template)
        return functools.reduce(functools.partial(program.apply, "mul"), factors)
    return None


def emit(program: Steps, node: Node, is_loose: bool) -> int:
    """The register with a node that `can_run`."""
    op, apply, nodes = node.op, program.apply, operands_of(node)
    if is_loose and (quick := _loosely(program, node, nodes)) is not None:
        return quick
    smooth = op in (*_SMOOTH, "defined") or (op == "cast" and node.type == types.DOUBLE)
    loose_places = (
        tree.list_result_indices(node) if op in tree.CHOICES else range(len(nodes) * smooth)
    )
    operands = [program.operand(own, is_loose and i in loose_places) for i, own in enumerate(nodes)]
    x = operands[0]
    if op in tree.CHOICES:
        return choice(program, op, operands)
    if op == "in":
        return functools.reduce(
            functools.partial(apply, "or"), (apply("eq", x, own) for own in operands[1:])
        )
    if op not in _ON_ANY and all(own.type in _TIMES for own in nodes):
        return _calendar(program, node, operands, is_loose)
    if op == "guard":
        return _guard(program, node.detail, x, operands[-1])
    if op == "cast":
        return _cast(program, node, x)
    if op in ("mod", "intdiv"):
        quotient, huge = apply("div", *operands), program.constant(1e300)
        program.checked(
            apply("case", apply("gt", apply("abs", quotient), huge), huge, quotient)
        )  # it may overflow
        return apply("mod", *operands) if op == "mod" else apply("trunc", quotient)
    if op == "neg":
        return apply("mul", x, program.constant(-1))
    return x if op == "defined" else apply(op, *operands)

"""Writes the formulas of terms (`terms.formula`) as steps of a program."""

from __future__ import annotations

from cvar_anchor_scale.expressions.steps import Steps
from cvar_anchor_scale.terms.formula import Formula, X


def emit_formula(steps: Steps, formula: Formula, x: int) -> int:
    """Return the register with a formula's value, given the register with its input."""
    if formula == X:
        return x
    # From here on an infinite input is NaN, which every step passes on.
    return _emit(steps, formula, steps.apply("if_finite", x, x, x))


def _emit(steps: Steps, formula: Formula, x: int) -> int:
    if formula.op == "x":
        return x
    if formula.op == "constant":
        return steps.constant(formula.numbers[0])
    operands = [_emit(steps, operand, x) for operand in formula.operands]
    value = operands[0]

    if formula.op == "clip":
        return steps.apply("clip", value, *map(steps.constant, formula.numbers))
    if formula.op == "pick":
        return steps.pick(formula.numbers, value)
    if formula.op == "bucket":
        count = steps.apply("if_finite", steps.constant(0), value, value)
        for bound in formula.numbers:
            count = steps.apply("count_if_reached", count, value, steps.constant(bound))
        return count
    if formula.op == "wave":
        return _emit_wave(steps, value, *formula.numbers)
    return steps.apply(formula.op, *operands)


def _emit_wave(steps: Steps, value: int, period: float, harmonic: float, is_cosine: float) -> int:
    # The remainder is exact, so a large value, such as seconds since 1970, loses no digits.
    within_period = steps.apply("mod", value, steps.constant(period))
    multiple = steps.apply("mul", within_period, steps.constant(harmonic))
    turns = steps.apply("div", multiple, steps.constant(period))
    if is_cosine:
        turns = steps.apply("add", turns, steps.constant(0.25))
    return steps.apply("sine_of_turns", turns)

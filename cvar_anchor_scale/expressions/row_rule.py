"""The one rule for which rows are used, and the program that applies it.

A row is used if it passes the filter, has every value, has only finite ones, and has a weight above
zero. Scans, evaluation and prediction all take their outputs from here (`kernel.outputs`).
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

from cvar_anchor_scale.expr.keys import MISSING_LEVEL
from cvar_anchor_scale.expr.tree import Node
from cvar_anchor_scale.expressions.batches import BatchEvaluator
from cvar_anchor_scale.expressions.program import Program, ValueRequest
from cvar_anchor_scale.kernel import row_status
from cvar_anchor_scale.kernel.outputs import FIRST_VALUE_OUTPUT, Output, Part
from cvar_anchor_scale.spec.plan import ReadPlan
from cvar_anchor_scale.spec.row_values import KEY_ROLES, RowValue
from cvar_anchor_scale.terms.formula import X


def make_row_evaluator(
    extra_outputs: Sequence[Output] = (), *, generate: bool = False
) -> BatchEvaluator:
    """Return an evaluator of the outputs of a `RowFormat`, and then of some further ones."""
    return BatchEvaluator(functools.partial(request_row_outputs, extra_outputs), generate=generate)


def request_row_outputs(
    extra_outputs: Sequence[Output], plan: ReadPlan, program: Program
) -> list[int]:
    """Return the registers of the outputs of a `RowFormat`, and then of some further ones."""
    values = [_request_value(program, value, node) for value, node in plan.values]
    extras = [_request_extra(program, plan, output) for output in extra_outputs]
    return [_request_status(program, plan, values), *values, *extras]


def _request_value(program: Program, value: RowValue, node: Node) -> int:
    """Return the register that is not finite where a row lacks a value."""
    if value.role in KEY_ROLES:
        token = program.request(ValueRequest(node, key=value))
        if not value.has_missing_level:
            return token
        defined_token = program.apply("if_finite", token, token, token)
        return program.apply("coalesce", defined_token, program.token(MISSING_LEVEL))

    # A term's cell is missing where its input is, and is needed anyway.
    formula = (value.term and value.term.basis.cell) or X
    return program.request(ValueRequest(node, allow_approx=True, formula=formula))


def _request_extra(program: Program, plan: ReadPlan, output: Output) -> int:
    def request_part(part: Part) -> int:
        _, node = plan.values[part.value_output - FIRST_VALUE_OUTPUT]
        return program.request(ValueRequest(node, allow_approx=True, formula=part.formula))

    multiply = functools.partial(program.apply, "mul")
    add = functools.partial(program.apply, "add")
    summands = [functools.reduce(multiply, map(request_part, parts)) for parts in output]
    return functools.reduce(add, summands) if summands else program.constant(0)


def _request_status(program: Program, plan: ReadPlan, values: Sequence[int]) -> int:
    """Return the register with each row's status. Of the steps here, a later one overrules."""
    apply = program.apply
    constant = program.constant
    status = constant(row_status.USED)
    for (value, _), register in zip(plan.values, values, strict=True):
        if value.role == "weight":
            is_zero = apply("eq", register, constant(0))
            status = apply("case", is_zero, constant(row_status.WEIGHTLESS), status)
            is_negative = apply("lt", register, constant(0))
            status = apply("case", is_negative, constant(row_status.NEGATIVE_WEIGHT), status)

    for start in range(0, len(values), 2):  # One step tests two values.
        pair = values[start : start + 2]
        status = apply("if_finite", status, pair[0], pair[-1])

    if plan.where:
        _, condition = plan.where
        passes = program.request(ValueRequest(condition))
        status = apply("case", passes, status, constant(row_status.FILTERED))
    return status

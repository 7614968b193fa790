"""Reads a formula such as `log(fare) ~ s(miles) * C(rate) + hour` into a target, terms and pairs."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

from sqlglot import exp

from cvar_anchor_scale.errors import SpecError
from cvar_anchor_scale.expr import expression
from cvar_anchor_scale.expr.tree import Input, quote_column

_KINDS = {
    "s": "spline",
    "bs": "spline",
    "C": "categorical",
    "factor": "categorical",
    "I": "numeric",
}


@dataclass(frozen=True)
class Named:
    """One of a formula's terms. A bare column has no kind, and gets one from its values."""

    text: str
    kind: str | None


def column_sql(name: str) -> str:
    """A column as an expression, in quotes only where it needs them."""
    syntax = expression.parse(name) if name.isidentifier() and name.isascii() else None
    return name if isinstance(syntax, exp.Column) else quote_column(Input(name))


def _natural(node: exp.Expr) -> exp.Expr:
    if isinstance(node, exp.Log) and not node.expression:
        return exp.Ln(this=node.this.transform(_natural))
    if isinstance(node, exp.Anonymous) and node.name.lower() == "log1p":
        return exp.Ln(this=exp.Literal.number(1) + node.expressions[0].transform(_natural))
    return node


def _named(factor: Any) -> Named:
    text = str(factor.expr)
    if factor.eval_method.value == "lookup":
        return Named(column_sql(text), None)
    call = re.fullmatch(r"(\w+)\((.*)\)", text)
    kind = _KINDS.get(call[1]) if call else None
    sql = re.sub(
        r"`([^`]*)`", lambda match: column_sql(match[1]), call[2] if call and kind else text
    )
    if (syntax := expression.parse(re.sub(r"\b(np|numpy|math)\.", "", sql))) is None:
        raise SpecError(
            f"The formula's {text!r} is not an expression that we can read. s(), C() and I() take just one."
        )
    return Named(
        expression.write_sql(syntax.transform(_natural), function_case="lower"), kind or "numeric"
    )


def parse_formula(formula: str) -> tuple[str, list[Named], list[tuple[Named, ...]]]:
    """The target, the terms, and the pairs of them that interact."""
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    try:
        parsed = Formula(formula)
        left, right = (list(getattr(parsed, side)) for side in ("lhs", "rhs"))
        (target,), terms = left[0].factors, [own.factors for own in right if str(own) != "1"]
    except (
        FormulaicError,
        SyntaxError,
        AttributeError,
        IndexError,
        TypeError,
        ValueError,
    ) as error:
        reason = (
            str(error).partition("\n")[0] if isinstance(error, FormulaicError | SyntaxError) else ""
        )
        raise SpecError(
            f"The formula {formula!r} must be like 'log(y) ~ s(a) * C(b) + c'. {reason}".strip()
        ) from None
    if len(left) > 1 or len(terms) == len(right):
        raise SpecError(
            "A formula has one target and an intercept. For none, fit with --intercept none."
        )
    products = [tuple(map(_named, own)) for own in terms]
    if any(len(own) > 2 for own in products):
        raise SpecError(
            "An interaction is of two terms. For three, cross two categoricals in one expression."
        )
    return (
        _named(target).text,
        list(dict.fromkeys(one for own in products for one in own)),
        [own for own in products if len(own) == 2],
    )

"""Reads a formula such as `log(fare) ~ s(miles) * C(rate) + hour` into a target, terms and pairs.

`formula_syntax` multiplies the terms out. Inside each stands Python, for `python_expressions`.
"""

from __future__ import annotations

import ast
import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, TypeAlias

from cvar_anchor_scale.errors import SpecError
from cvar_anchor_scale.learning.formula_syntax import QUOTED, Factor, has_dot, multiply_out
from cvar_anchor_scale.learning.python_expressions import (
    UntranslatableError,
    name_function,
    translate,
)
from cvar_anchor_scale.spec.resolve import write_column

TermKind: TypeAlias = Literal["numeric", "spline", "categorical"]

_KIND_BY_FUNCTION: Mapping[str, TermKind] = {
    "s": "spline",
    "bs": "spline",
    "cr": "spline",
    "ns": "spline",
    "C": "categorical",
    "factor": "categorical",
}
_MOST_POWER = 6  # Higher powers are too nearly collinear for a Gram matrix.


@dataclass(frozen=True)
class FormulaTerm:
    """One of a formula's terms.

    Attributes:
        sql: Its value.
        kind: What the formula makes of it. A bare column is a line unless it holds labels.
        scaling: Whether the sample's mean is taken off, and whether it is also divided by the
            standard deviation.
        power: To which the value is then raised.
    """

    sql: str
    kind: TermKind | None = None
    scaling: Literal["center", "scale"] | None = None
    power: int = 1


class Formula(NamedTuple):
    """The right side of a formula: its terms, and the pairs of them that interact."""

    terms: list[FormulaTerm]
    pairs: list[tuple[FormulaTerm, FormulaTerm]]


def read_target(formula: str) -> str:
    """Return the left side as SQL."""
    target, _ = multiply_out(formula, other_columns=[])
    if target.is_name:
        return write_column(target.text)
    with _parsing(target.text) as (syntax, quoted_names):
        return translate(syntax, quoted_names)


def list_formula_texts(formula: str) -> list[str] | None:
    """List the SQL of each term, or return None if a dot lets any column be one."""
    terms = read_formula(formula, other_columns=[]).terms
    if has_dot(formula):
        return None
    return [term.sql for term in terms]


def read_formula(formula: str, other_columns: Sequence[str]) -> Formula:
    """Read the right side, in which a dot stands for the `other_columns`."""
    terms: list[FormulaTerm] = []
    pairs: list[tuple[FormulaTerm, FormulaTerm]] = []
    _, products = multiply_out(formula, other_columns)
    for product in products:
        if len(product) > 2:
            raise SpecError(
                "An interaction is of two terms. For three, cross two categoricals in one "
                "expression."
            )
        terms_by_factor = list(map(_read_factor, product))
        terms.extend(itertools.chain(*terms_by_factor))
        if len(product) == 2:
            first_terms, second_terms = terms_by_factor
            pairs.extend(itertools.product(first_terms, second_terms))
    return Formula(terms=list(dict.fromkeys(terms)), pairs=pairs)


@contextmanager
def _parsing(text: str) -> Iterator[tuple[ast.expr, dict[str, str]]]:
    """Yield the syntax of some Python, and the column for each name that replaces backticks."""
    quoted_names: dict[str, str] = {}

    def replace_backticks(quoted: re.Match[str]) -> str:
        if not quoted[0].startswith("`"):
            return quoted[0]
        stand_in = f"_quoted_{len(quoted_names)}_"
        quoted_names[stand_in] = quoted[0].strip("`")
        return stand_in

    try:
        yield ast.parse(re.sub(QUOTED, replace_backticks, text), mode="eval").body, quoted_names
    except (UntranslatableError, SyntaxError) as error:
        reason = "it is not Python" if isinstance(error, SyntaxError) else error
        raise SpecError(
            f"The formula's {text!r} cannot be used: {reason}. A term is a column, arithmetic, or "
            "one of those in s(), C(), I(), poly(), scale() or center()."
        ) from None


def _read_factor(factor: Factor) -> list[FormulaTerm]:
    """Return the term that a factor stands for, or for a polynomial one for each power."""
    if factor.is_name:
        return [FormulaTerm(write_column(factor.text))]
    with _parsing(factor.text) as (syntax, quoted_names):
        function = name_function(syntax) if isinstance(syntax, ast.Call) else ""
        if not isinstance(syntax, ast.Call) or not syntax.args:
            return [FormulaTerm(translate(syntax, quoted_names), "numeric")]
        if function == "Q":
            return [FormulaTerm(translate(syntax, quoted_names))]
        if function == "poly":
            return _read_polynomial(syntax, translate(syntax.args[0], quoted_names))
        if function not in (*_KIND_BY_FUNCTION, "center", "scale", "standardize"):
            return [FormulaTerm(translate(syntax, quoted_names), "numeric")]

        if len(syntax.args) > 1 or syntax.keywords:
            raise UntranslatableError(
                f"{function}() takes just one value here. Knots and baselines are set in the "
                "spec that `init` writes"
            )
        sql = translate(syntax.args[0], quoted_names)
    if function in _KIND_BY_FUNCTION:
        return [FormulaTerm(sql, _KIND_BY_FUNCTION[function])]
    return [FormulaTerm(sql, "numeric", scaling="center" if function == "center" else "scale")]


def _read_polynomial(call: ast.Call, sql: str) -> list[FormulaTerm]:
    """Return the powers of the scaled value, or with raw=True those of the value itself."""
    arguments = dict(zip(["degree", "raw", "more"], call.args[1:], strict=False))
    arguments |= {str(keyword.arg): keyword.value for keyword in call.keywords}
    texts = {name: ast.unparse(argument) for name, argument in arguments.items()}
    degree = texts.pop("degree", "1")
    raw = texts.pop("raw", "False").title()
    if texts or raw not in ("True", "False") or degree not in map(str, range(1, _MOST_POWER + 1)):
        raise UntranslatableError(f"poly() takes a value, a degree up to {_MOST_POWER}, and raw")

    line = FormulaTerm(sql, "numeric", scaling=None if raw == "True" else "scale")
    return [replace(line, power=power) for power in range(1, int(degree) + 1)]

"""Translates the Python inside a formula into an expression of a spec, with Python's meanings.

The two languages look alike and differ. In SQL, -x**2 is (-x)², log(2, x) has the base first,
-7 % 3 is -1, and greatest() passes over a missing value. So the text is never handed on. Each node
of Python's syntax is written out, with its own brackets.
"""

from __future__ import annotations

import ast
import math
from collections.abc import Mapping

from sqlglot import exp

from cvar_anchor_scale.errors import SpecError
from cvar_anchor_scale.expr import expression
from cvar_anchor_scale.expr.tree import quote_text
from cvar_anchor_scale.spec.resolve import write_column

_MODULES = ("np", "numpy", "math")
_CONSTANTS = {"pi": math.pi, "e": math.e, "tau": math.tau}

# In a template, {0} is an operand with brackets if it needs any, and {bare[0]} is one without.
_OPERATORS: Mapping[type[ast.AST], str] = {
    ast.Add: "{0} + {1}",
    ast.Sub: "{0} - {1}",
    ast.Mult: "{0} * {1}",
    ast.Div: "{0} / {1}",
    ast.FloorDiv: "floor({0} / {1})",
    ast.Mod: "{0} - {1} * floor({0} / {1})",
    ast.Pow: "power({bare[0]}, {bare[1]})",
    ast.BitAnd: "{0} AND {1}",  # as NumPy and pandas combine conditions
    ast.BitOr: "{0} OR {1}",
    ast.And: "{0} AND {1}",
    ast.Or: "{0} OR {1}",
    ast.USub: "-{0}",
    ast.UAdd: "{0}",
    ast.Not: "NOT {0}",
    ast.Invert: "NOT {0}",
    ast.Eq: "{0} = {1}",
    ast.NotEq: "{0} <> {1}",
    ast.Lt: "{0} < {1}",
    ast.LtE: "{0} <= {1}",
    ast.Gt: "{0} > {1}",
    ast.GtE: "{0} >= {1}",
    ast.In: "{0} IN {1}",
    ast.NotIn: "{0} NOT IN {1}",
}

_CHOICE = "CASE WHEN {bare[0]} THEN {bare[1]} WHEN NOT {0} THEN {bare[2]} END"
_GREATER = "CASE WHEN {0} >= {1} THEN {bare[0]} WHEN {0} < {1} THEN {bare[1]} END"
_LESSER = "CASE WHEN {0} <= {1} THEN {bare[0]} WHEN {0} > {1} THEN {bare[1]} END"
_CLIP = "CASE WHEN {0} < {1} THEN {bare[1]} WHEN {0} > {2} THEN {bare[2]} ELSE {bare[0]} END"

# By name and number of arguments, the functions that DuckDB lacks or gives another meaning.
_FUNCTIONS: Mapping[tuple[str, int], str] = {
    ("I", 1): "{bare[0]}",
    ("log", 1): "ln({bare[0]})",
    ("log", 2): "ln({bare[0]}) / ln({bare[1]})",
    ("log1p", 1): "ln(1 + {0})",
    ("expm1", 1): "exp({bare[0]}) - 1",
    ("exp2", 1): "power(2, {bare[0]})",
    ("exp10", 1): "power(10, {bare[0]})",
    ("square", 1): "power({bare[0]}, 2)",
    ("reciprocal", 1): "1 / {0}",
    ("absolute", 1): "abs({bare[0]})",
    ("fabs", 1): "abs({bare[0]})",
    ("hypot", 2): "sqrt({0} * {0} + {1} * {1})",
    ("mod", 2): _OPERATORS[ast.Mod],
    ("remainder", 2): _OPERATORS[ast.Mod],
    ("fmod", 2): "{0} % {1}",
    ("round", 1): "round_even({bare[0]}, 0)",
    ("round", 2): "round_even({bare[0]}, {bare[1]})",
    ("rint", 1): "round_even({bare[0]}, 0)",
    ("int", 1): "trunc(CAST({bare[0]} AS DOUBLE))",
    ("float", 1): "CAST({bare[0]} AS DOUBLE)",
    ("max", 2): _GREATER,
    ("maximum", 2): _GREATER,
    ("min", 2): _LESSER,
    ("minimum", 2): _LESSER,
    ("clip", 3): _CLIP,
    ("where", 3): _CHOICE,
    ("isnan", 1): "{0} IS NULL",
    ("arctan2", 2): "atan2({bare[0]}, {bare[1]})",
    **{
        (f"arc{name}", 1): f"a{name}({{bare[0]}})"
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
    },
}


class UntranslatableError(Exception):
    """Some part of an expression has no translation. The message says which."""


def translate(node: ast.expr, quoted_names: Mapping[str, str]) -> str:
    """Write Python's syntax as SQL. `quoted_names` has the columns that were in backticks."""
    return _Translator(quoted_names).write(node)


def name_function(call: ast.Call) -> str:
    """Return the name of the function that is called, without np or math before it."""
    function = call.func
    if isinstance(function, ast.Name):
        return function.id
    if isinstance(function, ast.Attribute) and ast.unparse(function.value) in _MODULES:
        return function.attr
    return ast.unparse(function)


class _Translator:
    def __init__(self, quoted_names: Mapping[str, str]) -> None:
        self._quoted_names = quoted_names

    def write(self, node: ast.expr) -> str:
        match node:
            case ast.Name(name):
                return write_column(self._quoted_names.get(name, name))
            case ast.Constant(value):
                return _write_constant(value)
            case ast.Attribute(ast.Name(module), name) if module in _MODULES and name in _CONSTANTS:
                return repr(_CONSTANTS[name])
            case ast.Attribute() if all(map(str.isidentifier, ast.unparse(node).split("."))):
                return ast.unparse(node)  # a name such as Sepal.Length, or a struct's field
            case ast.UnaryOp(operator, operand) if type(operator) in _OPERATORS:
                return self._fill(_OPERATORS[type(operator)], operand)
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                return self._fill(_OPERATORS[type(operator)], left, right)
            case ast.BoolOp(operator, [first, *others]):
                second = others[0] if len(others) == 1 else ast.BoolOp(operator, others)
                return self._fill(_OPERATORS[type(operator)], first, second)
            case ast.Compare(left, [operator], [right]) if type(operator) in _OPERATORS:
                return self._fill(_OPERATORS[type(operator)], left, right)
            case ast.Compare(left, [operator, *operators], [middle, *others]) if others:
                first_link = ast.Compare(left, [operator], [middle])
                other_links = ast.Compare(middle, operators, others)
                return self._fill(_OPERATORS[ast.And], first_link, other_links)
            case ast.IfExp(test, body, otherwise):
                return self._fill(_CHOICE, test, body, otherwise)
            case ast.Tuple(members) | ast.List(members):
                return f"({', '.join(map(self.write, members))})"
            case ast.Call():
                return self._write_call(node)
        raise UntranslatableError("it has Python that is not arithmetic, a test or a function")

    def _fill(self, template: str, *operands: ast.expr) -> str:
        bare = list(map(self.write, operands))
        return template.format(*map(_add_brackets, bare), bare=bare)

    def _write_call(self, call: ast.Call) -> str:
        name = name_function(call)
        if call.keywords:
            raise UntranslatableError(f"{name}() takes no named arguments here")
        match name, call.args:
            case "Q", [ast.Constant(str(column))]:
                return write_column(column)
            case _, arguments if (name, len(arguments)) in _FUNCTIONS:
                return self._fill(_FUNCTIONS[name, len(arguments)], *arguments)

        # Any other function is one of a spec's, such as sqrt(x) or hour(t).
        text = f"{name}({', '.join(map(self.write, call.args))})"
        if not _is_scalar_call(name, text):
            raise UntranslatableError(f"{name}() is not a function of one row that we know")
        return text


def _write_constant(value: object) -> str:
    if isinstance(value, str):
        return quote_text(value)
    if value is None:
        return "NULL"
    if isinstance(value, int | float) and math.isfinite(value):
        return repr(value).lower()
    raise UntranslatableError(f"it has the constant {value!r}")


def _add_brackets(text: str) -> str:
    """Put an operand in brackets, unless it is a name, a constant or a call."""
    syntax = expression.parse(text)
    is_operation = isinstance(syntax, exp.Binary | exp.Unary | exp.Predicate)
    if is_operation and not isinstance(syntax, exp.Paren | exp.Pow):
        return f"({text})"
    return text


def _is_scalar_call(name: str, text: str) -> bool:
    try:
        expression.check(text, "a formula")
    except SpecError:
        return False
    syntax = expression.parse(text)
    if isinstance(syntax, exp.Anonymous):
        return expression.is_duckdb_function(name.lower())
    return name.isidentifier() and syntax is not None

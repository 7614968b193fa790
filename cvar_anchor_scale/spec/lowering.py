"""Turns SQLGlot's syntax into our tree, with one operation for each meaning: BETWEEN is two comparisons, IF a CASE."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

from sqlglot import exp

from cvar_anchor_scale.spec import tree
from cvar_anchor_scale.spec.expression import function_name
from cvar_anchor_scale.spec.tree import Node, operation

ColumnLookup: TypeAlias = Callable[[Sequence[str]], Node]

DATE_PARTS = (
    "epoch", "second", "minute", "hour", "day", "dayofweek", "isodow", "dayofyear", "week", "month", "quarter", "year",
)  # fmt: skip
_UNIT_SPELLINGS = {
    "dow": "dayofweek", "weekday": "dayofweek", "doy": "dayofyear", "dayofmonth": "day", "weekofyear": "week",
    "dayofweekiso": "isodow", "dayofweek_iso": "isodow", "time_to_unix": "epoch",
}  # fmt: skip
_OPERATIONS: dict[type[exp.Expr], str] = {
    exp.Add: "add", exp.Sub: "sub", exp.Mul: "mul", exp.Div: "div", exp.IntDiv: "intdiv", exp.Mod: "mod",
    exp.Neg: "neg", exp.Pow: "power", exp.EQ: "eq", exp.NEQ: "ne", exp.LT: "lt", exp.LTE: "le", exp.GT: "gt",
    exp.GTE: "ge", exp.NullSafeEQ: "same", exp.And: "and", exp.Or: "or", exp.Not: "not", exp.Coalesce: "coalesce",
    exp.Least: "least", exp.Greatest: "greatest", exp.Ln: "ln", exp.Sqrt: "sqrt", exp.Asin: "asin", exp.Acos: "acos",
    exp.Abs: "abs",
}  # fmt: skip
_NOT_VALUES = (
    exp.DataType, exp.DataTypeParam, exp.Var, exp.Identifier, exp.PropertyEQ, exp.Kwarg, exp.Slice, exp.Order,
    exp.Ordered, exp.JSONPathPart, exp.JSONPath, exp.IntervalSpan, exp.JSONKeyValue,
)  # fmt: skip
_TRUE, _FALSE = (Node("boolean", word, detail=word) for word in ("TRUE", "FALSE"))


def _unit_named(word: str) -> str:
    word = word.lower().strip("'")
    word = _UNIT_SPELLINGS.get(word, word.replace("_", "").removesuffix("s"))
    return _UNIT_SPELLINGS.get(word, word)


def _cast_kind(to: exp.DataType) -> str:
    if to.is_type(exp.DType.TIME, exp.DType.TIMETZ, *exp.DataType.TEMPORAL_TYPES):
        return "time"
    if to.is_type(*exp.DataType.TEXT_TYPES):
        return "text"
    return (
        "boolean"
        if to.is_type(exp.DType.BOOLEAN)
        else "number"
        if to.is_type(*exp.DataType.NUMERIC_TYPES)
        else ""
    )


def _values_in(syntax: exp.Expr) -> Iterator[exp.Expr]:
    """The parts that are values in their own right, and so can be replaced by any other value."""
    for part in syntax.iter_expressions():
        if isinstance(part, exp.Lambda):
            yield from part.find_all(exp.Column)
        elif (
            isinstance(part, _NOT_VALUES)
            or (isinstance(syntax, exp.Escape) and part.arg_key == "this")
            or (isinstance(syntax, exp.Dot) and part.arg_key == "expression")
        ):
            yield from _values_in(part)
        else:
            yield part


class _Lowering:
    def __init__(self, column: ColumnLookup) -> None:
        self._column = column

    def value(self, syntax: exp.Expr | None) -> Node:
        if syntax is None or isinstance(syntax := syntax.unnest(), exp.Null):
            return tree.NULL
        if isinstance(syntax, exp.Column):
            return self._column([part.name for part in syntax.parts])
        if isinstance(syntax, exp.Boolean):
            return _TRUE if syntax.this else _FALSE
        if isinstance(syntax, exp.Literal):
            return tree.string(syntax.name) if syntax.is_string else tree.number(syntax.name)
        if (
            isinstance(syntax, exp.Neg)
            and isinstance(syntax.this, exp.Literal)
            and syntax.this.is_number
        ):
            return tree.number(f"-{syntax.this.name}")
        if op := _OPERATIONS.get(type(syntax)):
            return operation(op, *[self.value(part) for part in syntax.iter_expressions()])
        if syntax.args.get("negate") and isinstance(syntax, exp.Is | exp.Like | exp.ILike):
            syntax.set("negate", None)
            return operation("not", self.value(syntax))
        return (
            self._logic(syntax)
            or self._conversion(syntax)
            or self._calendar(syntax)
            or self._call(syntax)
        )

    def _logic(self, syntax: exp.Expr) -> Node | None:
        arguments, value = syntax.args, self.value
        if isinstance(syntax, exp.Case):
            subject, arms = syntax.this and value(syntax.this), []
            for arm in arguments["ifs"]:
                test = value(arm.this)
                arms += [
                    operation("eq", subject, test) if subject else test,
                    value(arm.args["true"]),
                ]
            return operation("case", *arms, value(arguments.get("default")))
        if isinstance(syntax, exp.If):
            return operation(
                "case", value(syntax.this), value(arguments["true"]), value(arguments.get("false"))
            )
        if isinstance(syntax, exp.Nullif):
            x = value(syntax.this)
            return operation("case", operation("eq", x, value(syntax.expression)), tree.NULL, x)
        if isinstance(syntax, exp.Between) and not arguments.get("symmetric"):
            x, low, high = value(syntax.this), value(arguments["low"]), value(arguments["high"])
            return operation("and", operation("ge", x, low), operation("le", x, high))
        if isinstance(syntax, exp.In) and syntax.expressions:
            return operation("in", value(syntax.this), *map(value, syntax.expressions))
        if isinstance(syntax, exp.NullSafeNEQ):
            return operation("not", operation("same", value(syntax.this), value(syntax.expression)))
        if isinstance(syntax, exp.Is) and isinstance(syntax.expression, exp.Null):
            return operation("is_null", value(syntax.this))
        if isinstance(syntax, exp.Is) and isinstance(syntax.expression, exp.Boolean):
            truth = Node("cast", "CAST({0} AS BOOLEAN)", (value(syntax.this),), "boolean")
            return operation("same", truth, value(syntax.expression))
        return None

    def _conversion(self, syntax: exp.Expr) -> Node | None:
        if isinstance(syntax, exp.Cast):
            op = "try_cast" if isinstance(syntax, exp.TryCast) else "cast"
            to = tree.escaped(syntax.to.sql("duckdb"))
            return Node(
                op,
                f"{op.upper()}({{0}} AS {to})",
                (self.value(syntax.this),),
                _cast_kind(syntax.to),
            )
        if isinstance(syntax, exp.Date) and len(list(syntax.iter_expressions())) == 1:
            return Node("cast", "CAST({0} AS DATE)", (self.value(syntax.this),), "time")
        if isinstance(syntax, exp.Log):
            operands = [self.value(part) for part in (syntax.this, syntax.expression) if part]
            if len(operands) == 1:
                return Node("log10", "LOG10({0})", (operands[0],), "unsaid")
            # The quotient of two logarithms is not exact at powers of the base.
            exact = {"2": "log2", "10": "log10"}.get(operands[0].template)
            return operation(exact, operands[1]) if exact else operation("log", *operands)
        return None

    def _calendar(self, syntax: exp.Expr) -> Node | None:
        if isinstance(syntax, exp.DateDiff):
            return self._call(
                syntax,
                "date_diff",
                _unit_named(syntax.text("unit")),
                [syntax.expression, syntax.this],
            )
        if isinstance(syntax, exp.TimestampTrunc | exp.DateTrunc):
            return self._call(syntax, "date_trunc", _unit_named(syntax.text("unit")), [syntax.this])
        if isinstance(syntax, exp.AtTimeZone):
            return operation("timezone", self.value(syntax.args["zone"]), self.value(syntax.this))
        if isinstance(syntax, exp.Interval):
            return self._call(syntax, "interval", _unit_named(syntax.text("unit")))
        if not isinstance(syntax, exp.Func):
            return None
        name, parts = function_name(syntax), list(syntax.iter_expressions())
        if (
            name in ("extract", "date_part", "datepart")
            and len(parts) == 2
            and not parts[0].find(exp.Column)
        ):
            name, parts = parts[0].name, parts[1:]
        if len(parts) == 1 and (unit := _unit_named(name)) in DATE_PARTS:
            return Node("date_part", f"{unit.upper()}({{0}})", (self.value(parts[0]),), unit)
        return None

    def _call(
        self, syntax: exp.Expr, op: str = "", detail: str = "", parts: Sequence[exp.Expr] = ()
    ) -> Node:
        """Any other operation keeps the SQL that SQLGlot writes for it, with holes where its operands stood."""
        parts = parts or list(_values_in(syntax))
        operands, hole = tuple(self.value(part) for part in parts), f"hole_{uuid.uuid4().hex}_"
        for i, part in enumerate(parts):
            if not isinstance(
                part, exp.Literal | exp.Null | exp.Boolean
            ):  # how a call is written can depend on those
                name = exp.column(f"{hole}{i}_")
                part.replace(exp.Paren(this=name) if isinstance(part, exp.Paren) else name)
        form = tree.escaped(syntax.sql("duckdb"))
        for i in range(len(parts)):
            form = form.replace(f"{hole}{i}_", f"{{{i}}}")
        if isinstance(syntax, exp.Trim):
            detail = syntax.text("position")
        op = op or (function_name(syntax) if isinstance(syntax, exp.Func) else syntax.key)
        return Node(op, f"({form})", operands, detail)


def _depth(syntax: exp.Expr) -> int:
    """How deeply an expression is nested."""
    level, depth = [syntax], 0
    while level:
        level, depth = [part for own in level for part in own.iter_expressions()], depth + 1
    return depth


def lower(syntax: exp.Expr, column: ColumnLookup) -> Node:
    """The tree for checked syntax, which is used up. `column` gives the tree for a name's dotted parts."""
    tree.allow_depth(_depth(syntax))
    return _Lowering(column).value(syntax)

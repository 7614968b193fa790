"""Turns SQLGlot's syntax into our tree, which has one operation for each meaning.

SQL has many ways to say one thing. Here BETWEEN becomes two comparisons, IF and NULLIF become a
CASE, and `extract(hour FROM t)` becomes the same node as `hour(t)`. So the later steps have fewer
cases, and two specs that differ only in such spellings are equal.

`resolve` calls `lower` with syntax that `expression` has checked. The tree has no types yet.
"""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

from sqlglot import exp

from cvar_anchor_scale.expr import tree
from cvar_anchor_scale.expr.expression import function_name, measure_depth, write_sql
from cvar_anchor_scale.expr.memo import Memo
from cvar_anchor_scale.expr.tree import Node, operation

# Gives the tree for a name, from its dotted parts: `trip.miles` comes as ["trip", "miles"].
ColumnLookup: TypeAlias = Callable[[Sequence[str]], Node]

DATE_PARTS = (
    "epoch",
    "second",
    "minute",
    "hour",
    "day",
    "dayofweek",
    "isodow",
    "dayofyear",
    "week",
    "month",
    "quarter",
    "year",
)
# Other names of those parts, in DuckDB and within SQLGlot.
_UNIT_SPELLINGS = {
    "dow": "dayofweek",
    "weekday": "dayofweek",
    "doy": "dayofyear",
    "dayofmonth": "day",
    "weekofyear": "week",
    "dayofweekiso": "isodow",
    "dayofweek_iso": "isodow",
    "time_to_unix": "epoch",
}
# Syntax that becomes one node, whose operands are all of its children in order.
_PLAIN_OPERATIONS: dict[type[exp.Expr], str] = {
    exp.Add: "add",
    exp.Sub: "sub",
    exp.Mul: "mul",
    exp.Div: "div",
    exp.IntDiv: "intdiv",
    exp.Mod: "mod",
    exp.Neg: "neg",
    exp.Pow: "power",
    exp.EQ: "eq",
    exp.NEQ: "ne",
    exp.LT: "lt",
    exp.LTE: "le",
    exp.GT: "gt",
    exp.GTE: "ge",
    exp.NullSafeEQ: "same",
    exp.And: "and",
    exp.Or: "or",
    exp.Not: "not",
    exp.Coalesce: "coalesce",
    exp.Least: "least",
    exp.Greatest: "greatest",
    exp.Ln: "ln",
    exp.Sqrt: "sqrt",
    exp.Asin: "asin",
    exp.Acos: "acos",
    exp.Abs: "abs",
}
# Syntax that belongs to how a call is written, such as a type, a unit or an argument's name.
_NOT_VALUES = (
    exp.DataType,
    exp.DataTypeParam,
    exp.Var,
    exp.Identifier,
    exp.PropertyEQ,
    exp.Kwarg,
    exp.Slice,
    exp.Order,
    exp.Ordered,
    exp.JSONPathPart,
    exp.JSONPath,
    exp.IntervalSpan,
    exp.JSONKeyValue,
)
_LOGARITHM_BY_BASE = {"2": "log2", "10": "log10"}
_TRUE = Node("boolean", "TRUE", detail="TRUE")
_FALSE = Node("boolean", "FALSE", detail="FALSE")


def lower(syntax: exp.Expr, look_up_column: ColumnLookup) -> Node:
    """Build the tree for checked syntax. The syntax is changed on the way, and of no use after."""
    tree.check_depth(measure_depth(syntax))
    return _Lowering(look_up_column).lower(syntax)


class _Lowering:
    """Lowers one expression. A method that can return None does so for syntax of another kind."""

    def __init__(self, look_up_column: ColumnLookup) -> None:
        self._look_up_column = look_up_column
        self._lowered = Memo[Node]()

    def lower(self, syntax: exp.Expr | None) -> Node:
        """Lower any syntax. A part that was left out, such as a CASE's ELSE, is null."""
        if syntax is None:
            return tree.NULL
        without_brackets = syntax.unnest()
        leaf = self._lower_leaf(without_brackets)
        if leaf:
            return leaf
        # Syntax goes by `id`, because its hash changes when `_make_template` changes it.
        return self._lowered.get(id(syntax), lambda: self._lower_operation(without_brackets))

    def _lower_leaf(self, syntax: exp.Expr) -> Node | None:
        """Lower a name or a literal."""
        if isinstance(syntax, exp.Null):
            return tree.NULL
        if isinstance(syntax, exp.Column):
            return self._look_up_column([part.name for part in syntax.parts])
        if isinstance(syntax, exp.Boolean):
            return _TRUE if syntax.this else _FALSE
        if isinstance(syntax, exp.Literal):
            return tree.string(syntax.name) if syntax.is_string else tree.number(syntax.name)
        if isinstance(syntax, exp.Neg):
            negated = syntax.this
            if isinstance(negated, exp.Literal) and negated.is_number:
                return tree.number(f"-{negated.name}")
        return None

    def _lower_operation(self, syntax: exp.Expr) -> Node:
        """Lower anything that is not a leaf."""
        if type(syntax) in _PLAIN_OPERATIONS:
            operands = [self.lower(child) for child in syntax.iter_expressions()]
            return operation(_PLAIN_OPERATIONS[type(syntax)], *operands)

        is_negated = _has_inner_not(syntax)
        node = (
            self._lower_conditional(syntax)
            or self._lower_test(syntax)
            or self._lower_cast(syntax)
            or self._lower_logarithm(syntax)
            or self._lower_calendar(syntax)
            or self._lower_call(syntax)
        )
        return operation("not", node) if is_negated else node

    def _lower_conditional(self, syntax: exp.Expr) -> Node | None:
        """Lower CASE, IF and NULLIF, each to a CASE of tests."""
        if isinstance(syntax, exp.Case):
            return self._lower_case(syntax)
        if isinstance(syntax, exp.If):
            test = self.lower(syntax.this)
            if_true = self.lower(syntax.args["true"])
            if_false = self.lower(syntax.args.get("false"))
            return operation("case", test, if_true, if_false)
        if isinstance(syntax, exp.Nullif):
            subject = self.lower(syntax.this)
            is_equal = operation("eq", subject, self.lower(syntax.expression))
            return operation("case", is_equal, tree.NULL, subject)
        return None

    def _lower_case(self, syntax: exp.Case) -> Node:
        """Lower a CASE. With a subject, as in `CASE x WHEN 1 THEN ...`, the test is `x = 1`."""
        subject = self.lower(syntax.this) if syntax.this else None
        operands = []
        for arm in syntax.args["ifs"]:
            test = self.lower(arm.this)
            if subject:
                test = operation("eq", subject, test)
            operands.append(test)
            operands.append(self.lower(arm.args["true"]))
        operands.append(self.lower(syntax.args.get("default")))
        return operation("case", *operands)

    def _lower_test(self, syntax: exp.Expr) -> Node | None:
        """Lower BETWEEN, IN, IS DISTINCT FROM, IS NULL, IS TRUE and IS FALSE."""
        if isinstance(syntax, exp.Between) and not syntax.args.get("symmetric"):
            subject = self.lower(syntax.this)
            low = self.lower(syntax.args["low"])
            high = self.lower(syntax.args["high"])
            return operation("and", operation("ge", subject, low), operation("le", subject, high))
        if isinstance(syntax, exp.In) and syntax.expressions:
            subject = self.lower(syntax.this)
            listed = [self.lower(child) for child in syntax.expressions]
            return operation("in", subject, *listed)
        if isinstance(syntax, exp.NullSafeNEQ):
            is_same = operation("same", self.lower(syntax.this), self.lower(syntax.expression))
            return operation("not", is_same)
        if isinstance(syntax, exp.Is) and isinstance(syntax.expression, exp.Null):
            return operation("is_null", self.lower(syntax.this))
        if isinstance(syntax, exp.Is) and isinstance(syntax.expression, exp.Boolean):
            subject = self.lower(syntax.this)
            truth = Node("cast", "CAST({0} AS BOOLEAN)", operands=(subject,), detail="boolean")
            return operation("same", truth, self.lower(syntax.expression))
        return None

    def _lower_cast(self, syntax: exp.Expr) -> Node | None:
        """Lower CAST, TRY_CAST and `date(x)`."""
        if isinstance(syntax, exp.Cast):
            op = "try_cast" if isinstance(syntax, exp.TryCast) else "cast"
            subject = self.lower(syntax.this)
            type_sql = tree.escape_braces(write_sql(syntax.to))
            template = f"{op.upper()}({{0}} AS {type_sql})"
            return Node(op, template, operands=(subject,), detail=_classify_type(syntax.to))
        if isinstance(syntax, exp.Date) and len(list(syntax.iter_expressions())) == 1:
            subject = self.lower(syntax.this)
            return Node("cast", "CAST({0} AS DATE)", operands=(subject,), detail="time")
        return None

    def _lower_logarithm(self, syntax: exp.Expr) -> Node | None:
        """Lower `log(x)` and `log(base, x)`. SQLGlot parses log2 and log10 as the latter."""
        if not isinstance(syntax, exp.Log):
            return None
        operands = [self.lower(child) for child in (syntax.this, syntax.expression) if child]
        if len(operands) == 1:
            # The detail lets a scan warn a user who may have meant the natural logarithm.
            return Node("log10", "LOG10({0})", operands=tuple(operands), detail="unsaid")

        base, argument = operands
        if base.template in _LOGARITHM_BY_BASE:
            # The general form is a quotient of two logarithms, and not exact at the base's powers.
            return operation(_LOGARITHM_BY_BASE[base.template], argument)
        return operation("log", base, argument)

    def _lower_calendar(self, syntax: exp.Expr) -> Node | None:
        """Lower a function of times. Its unit, such as "hour", becomes the node's detail."""
        if isinstance(syntax, exp.DateDiff):
            unit = _normalise_unit(syntax.text("unit"))
            start_and_end = [syntax.expression, syntax.this]
            return self._lower_to_template(syntax, start_and_end, op="date_diff", detail=unit)
        if isinstance(syntax, exp.TimestampTrunc | exp.DateTrunc):
            unit = _normalise_unit(syntax.text("unit"))
            return self._lower_to_template(syntax, [syntax.this], op="date_trunc", detail=unit)
        if isinstance(syntax, exp.Interval):
            unit = _normalise_unit(syntax.text("unit"))
            values = list(_find_values(syntax))
            return self._lower_to_template(syntax, values, op="interval", detail=unit)
        if isinstance(syntax, exp.AtTimeZone):
            return operation("timezone", self.lower(syntax.args["zone"]), self.lower(syntax.this))
        if isinstance(syntax, exp.Func):
            return self._lower_date_part(syntax)
        return None

    def _lower_date_part(self, call: exp.Func) -> Node | None:
        """Lower `hour(t)`, `extract(hour FROM t)`, `date_part('hour', t)` and their like."""
        name = function_name(call)
        arguments = list(call.iter_expressions())
        takes_unit = name in ("extract", "date_part", "datepart") and len(arguments) == 2
        if takes_unit and not arguments[0].find(exp.Column):
            name = arguments.pop(0).name

        unit = _normalise_unit(name)
        if len(arguments) != 1 or unit not in DATE_PARTS:
            return None
        time = self.lower(arguments[0])
        return Node("date_part", f"{unit.upper()}({{0}})", operands=(time,), detail=unit)

    def _lower_call(self, syntax: exp.Expr) -> Node:
        """Lower any other function or operator, under the name that SQLGlot has for it."""
        op = function_name(syntax) if isinstance(syntax, exp.Func) else syntax.key
        detail = syntax.text("position") if isinstance(syntax, exp.Trim) else ""
        return self._lower_to_template(syntax, list(_find_values(syntax)), op=op, detail=detail)

    def _lower_to_template(
        self, syntax: exp.Expr, values: Sequence[exp.Expr], *, op: str, detail: str
    ) -> Node:
        """Build a node that keeps SQLGlot's SQL for the syntax, with `values` as its operands."""
        # The memo may start this again, so the syntax is changed only once all values are lowered.
        operands = tuple([self.lower(value) for value in values])
        return Node(op, _make_template(syntax, values), operands=operands, detail=detail)


def _make_template(syntax: exp.Expr, values: Sequence[exp.Expr]) -> str:
    """Write syntax as a template, with a hole where each of the values stood.

    For example, `left(zip, 3)` gives "(LEFT({0}, 3))". The syntax is changed in place.
    """
    if _has_inner_not(syntax):
        syntax.set("negate", None)  # the NOT becomes a node of its own

    # SQLGlot cannot write a hole, so a column stands in for it, under a name that no user has.
    prefix = f"hole_{uuid.uuid4().hex}_"
    for index, value in enumerate(values):
        # A literal stays, because how SQLGlot writes a call can depend on it.
        if isinstance(value, exp.Literal | exp.Null | exp.Boolean):
            continue
        stand_in = exp.column(f"{prefix}{index}_")
        value.replace(exp.Paren(this=stand_in) if isinstance(value, exp.Paren) else stand_in)

    template = tree.escape_braces(write_sql(syntax))
    for index in range(len(values)):
        template = template.replace(f"{prefix}{index}_", f"{{{index}}}")
    return f"({template})"


def _has_inner_not(syntax: exp.Expr) -> bool:
    """Whether this is IS NOT, NOT LIKE or NOT ILIKE, whose NOT SQLGlot keeps as a flag."""
    return isinstance(syntax, exp.Is | exp.Like | exp.ILike) and bool(syntax.args.get("negate"))


def _find_values(syntax: exp.Expr) -> Iterator[exp.Expr]:
    """Yield the parts of a call that are values, which any other value could replace."""
    for child in syntax.iter_expressions():
        if isinstance(child, exp.Lambda):
            # The body means nothing outside the lambda, so only the columns that it reads count.
            yield from child.find_all(exp.Column)
        elif _is_value(child, parent=syntax):
            yield child
        else:
            yield from _find_values(child)


def _is_value(child: exp.Expr, parent: exp.Expr) -> bool:
    if isinstance(parent, exp.Escape) and child.arg_key == "this":
        return False  # the LIKE in `x LIKE y ESCAPE z`
    if isinstance(parent, exp.Dot) and child.arg_key == "expression":
        return False  # the field or method after a dot
    return not isinstance(child, _NOT_VALUES)


def _normalise_unit(spelling: str) -> str:
    """Give a unit of time its one name: "HOURS" is "hour", and "day_of_week" is "dayofweek"."""
    unit = spelling.lower().strip("'")
    if unit not in _UNIT_SPELLINGS:
        unit = unit.replace("_", "").removesuffix("s")
    return _UNIT_SPELLINGS.get(unit, unit)


def _classify_type(to: exp.DataType) -> str:
    """Return the kind of value that a cast gives, or "" for a list, a struct and their like."""
    if to.is_type(exp.DType.TIME, exp.DType.TIMETZ, *exp.DataType.TEMPORAL_TYPES):
        return "time"
    if to.is_type(*exp.DataType.TEXT_TYPES):
        return "text"
    if to.is_type(exp.DType.BOOLEAN):
        return "boolean"
    if to.is_type(*exp.DataType.NUMERIC_TYPES):
        return "number"
    return ""

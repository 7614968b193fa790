"""DuckDB's functions of numbers and text in other engines. Each gives None for what it cannot translate."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from cvar_anchor_scale.expr import types
from cvar_anchor_scale.expr.tree import Node
from cvar_anchor_scale.expr.types import Type
from cvar_anchor_scale.warehouse.dialect import Dialect
from cvar_anchor_scale.warehouse.fragments import Share, Sql, is_finite, joined, number_literal, sql

_PLAIN = ("ln", "sqrt", "abs", "floor", "ceil", "sign", "asin", "acos", "atan", "atan2", "power")


def _places(node: Node) -> int | None:
    """How many places `round` or `trunc` keeps, if that is written out."""
    digits = node.operands[1:]
    if not digits:
        return 0
    return int(digits[0].detail) if digits[0].op == "number" and digits[0].type.scale == 0 else None


def mathematics(node: Node, operands: Sequence[Sql], dialect: Dialect, share: Share) -> Sql | None:
    """A function of doubles."""
    op, call = node.op, dialect.call
    if op in _PLAIN:
        return call(op.upper(), *operands)
    if op == "log":
        return sql("({} / {})", call("LN", operands[1]), call("LN", operands[0]))
    if op in ("radians", "degrees"):
        return sql(
            "({} * {})",
            operands[0],
            number_literal(math.radians(1) if op == "radians" else math.degrees(1)),
        )
    if op not in ("log2", "log10", "sin", "cos", "tan", "exp", "round", "trunc"):
        return None
    x = share(operands[0])
    if op in ("log2", "log10"):  # exact at the base's powers, so that floor(log10(1000)) is 3
        base = number_literal(int(op[3:]))
        quotient = share(sql("({} / {})", call("LN", x), number_literal(math.log(int(op[3:])))))
        whole = share(call("FLOOR", sql("{} + 0.5", quotient)))
        power = call(
            "POWER",
            dialect.as_double(Sql(base)),
            sql("CASE WHEN ABS({0}) < 300 THEN {0} END", whole),
        )
        return sql("CASE WHEN {} = {} THEN {} ELSE {} END", power, x, whole, quotient)
    if op == "exp":  # PostgreSQL and BigQuery raise on overflow
        overflow = dialect.as_double(Sql("'Infinity'"))
        return sql(
            "CASE WHEN {0} < -708 THEN 0 WHEN {0} < 709.78 THEN {1} WHEN {0} > 0 THEN {2} END",
            x,
            call("EXP", x),
            overflow,
        )
    if op not in ("round", "trunc"):
        return sql("CASE WHEN {} THEN {} END", is_finite(x), call(op.upper(), x))
    if (places := _places(node)) is None:
        return None
    scale = number_literal(10**places)
    size = call("FLOOR", sql("ABS({}) * {}{}", x, scale, (" + 0.5" if op == "round" else "")))
    return sql("(SIGN({}) * {} / {})", x, size, scale)


def rounded_exactly(node: Node, x: Sql, dialect: Dialect) -> Sql | None:
    """A decimal that is rounded, or cast to fewer places, without going through a double."""
    places = (
        node.type.scale
        if node.op == "cast"
        else _places(node)
        if node.op in ("round", "trunc")
        else 0
    )
    if (
        node.op not in ("cast", "round", "trunc", "floor", "ceil", "sign")
        or places is None
        or places < 0
    ):
        return None
    if node.op in ("floor", "ceil", "sign"):
        return sql("{}({})", node.op.upper(), x)
    if node.op == "trunc":
        unit = dialect.as_decimal(Sql(f"'{10**-places:.{places}f}'"), 38, places)
        return sql("({} - {})", x, sql(dialect.remainder, x=x, y=unit))
    return sql("ROUND({}, {})", x, places)


def number_name(x: Sql, own: Type, dialect: Dialect) -> Sql:
    """A double as the text of its key: 7, and not 7.0."""
    whole = dialect.as_text(sql("CAST({} AS {})", x, dialect.integer))
    fraction = dialect.as_text(
        sql("CAST({} AS {})", x, dialect.float32) if own == types.FLOAT else x
    )
    return sql(
        "CASE WHEN {0} = {1} AND ABS({0}) < 9e18 THEN {2} ELSE {3} END",
        x,
        dialect.call("FLOOR", x),
        whole,
        fraction,
    )


def match(op: str, x: Sql, pattern: str, dialect: Dialect) -> Sql | None:
    """LIKE, ILIKE or starts_with."""
    literal = Sql(dialect.literal(pattern))
    if op == "starts_with":
        return sql("({} = {})", dialect.call("SUBSTR", x, "1", str(len(pattern))), literal)
    if "\\" in pattern:  # which escapes in some engines and not in others
        return None
    return sql(
        "({} LIKE {})",
        *(dialect.call("LOWER", own) if op == "ilike" else own for own in (x, literal)),
    )


def text(node: Node, text_of: Callable[[Node], Sql], dialect: Dialect) -> Sql | None:
    """A function that gives text."""
    op, (first, *others) = node.op, node.operands
    if op in ("substring", "left"):
        if not all(
            own.op == "number" and own.detail.isdigit() and int(own.detail) for own in others
        ):
            return None
        return dialect.call(
            "SUBSTR",
            text_of(first),
            *(["1"] if op == "left" else []),
            *(own.detail for own in others),
        )
    if op in ("dpipe", "concat"):
        blank = "COALESCE({}, '')" if op == "concat" else "{}"
        return sql("({})", joined(" || ", (sql(blank, text_of(own)) for own in node.operands)))
    if op in ("lower", "upper", "replace") or (op == "trim" and not others and not node.detail):
        return dialect.call(op.upper(), *map(text_of, node.operands))
    return None

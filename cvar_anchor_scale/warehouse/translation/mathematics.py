"""DuckDB's functions of numbers in other engines, on operands that are written already."""

from __future__ import annotations

import math
from collections.abc import Sequence

from cvar_anchor_scale.expr import types
from cvar_anchor_scale.expr.tree import Node
from cvar_anchor_scale.warehouse.dialect import Dialect
from cvar_anchor_scale.warehouse.fragments import Sql, is_finite, number_literal, sql
from cvar_anchor_scale.warehouse.translation.context import Context

# These mean the same everywhere, once their operands are guarded.
_PLAIN = ("ln", "sqrt", "abs", "floor", "ceil", "sign", "asin", "acos", "atan", "atan2", "power")
_ANGLE_FACTORS = {"radians": math.radians(1), "degrees": math.degrees(1)}
_LOGARITHM_BASES = {"log2": 2, "log10": 10}


def write_function(context: Context, node: Node, operands: Sequence[Sql]) -> Sql | None:
    """Write a function of doubles, or return None if it cannot be translated."""
    dialect = context.dialect
    op = node.op
    if op in _PLAIN:
        return dialect.call(op.upper(), *operands)
    if op == "log":
        base, argument = operands
        return sql("({} / {})", dialect.call("LN", argument), dialect.call("LN", base))
    if op in _ANGLE_FACTORS:
        return sql("({} * {})", operands[0], number_literal(_ANGLE_FACTORS[op]))
    if op in _LOGARITHM_BASES:
        return _write_logarithm(context, context.share(operands[0]), _LOGARITHM_BASES[op])
    if op == "exp":
        return _write_exp(dialect, context.share(operands[0]))
    if op in ("sin", "cos", "tan"):  # some engines refuse an infinite angle
        angle = context.share(operands[0])
        return sql("CASE WHEN {} THEN {} END", is_finite(angle), dialect.call(op.upper(), angle))
    if op in ("round", "trunc"):
        return _write_rounding(dialect, node, context.share(operands[0]))
    return None


def round_half_to_even(context: Context, x: Sql) -> Sql:
    """Round a double to a whole number, as DuckDB's cast to an integer does."""
    x = context.share(x)
    rounded_up = context.share(context.dialect.call("FLOOR", sql("{} + 0.5", x)))
    return sql(
        "CASE WHEN {up} - {x} = 0.5 THEN 2 * {half} ELSE {up} END",
        up=rounded_up,
        x=x,
        half=context.dialect.call("FLOOR", sql("{} / 2", rounded_up)),
    )


def round_exactly(dialect: Dialect, node: Node, x: Sql) -> Sql | None:
    """Round a decimal, or cast it to fewer places, without going through a double."""
    if node.op in ("floor", "ceil", "sign"):
        return sql("{}({})", node.op.upper(), x)
    if node.op not in ("cast", "round", "trunc"):
        return None
    n_places = node.type.scale if node.op == "cast" else _count_places(node)
    if n_places is None or n_places < 0:
        return None
    if node.op == "trunc":
        last_place = Sql(f"'{10**-n_places:.{n_places}f}'")
        unit = dialect.as_decimal(last_place, types.MOST_DIGITS, n_places)
        return sql("({} - {})", x, sql(dialect.remainder, x=x, y=unit))
    return sql("ROUND({}, {})", x, n_places)


def _count_places(node: Node) -> int | None:
    """Return how many places `round` or `trunc` keeps, if that is written out."""
    if len(node.operands) == 1:
        return 0
    places = node.operands[1]
    if places.op == "number" and places.type.scale == 0:
        return int(places.detail)
    return None


def _write_logarithm(context: Context, x: Sql, base: int) -> Sql:
    """Write a logarithm that is exact at the base's powers, so that floor(log10(1000)) is 3."""
    dialect = context.dialect
    quotient = sql("({} / {})", dialect.call("LN", x), number_literal(math.log(base)))
    quotient = context.share(quotient)
    nearest_whole = context.share(dialect.call("FLOOR", sql("{} + 0.5", quotient)))
    safe_exponent = sql("CASE WHEN ABS({0}) < 300 THEN {0} END", nearest_whole)
    power = dialect.call("POWER", dialect.as_double(Sql(number_literal(base))), safe_exponent)
    return sql("CASE WHEN {} = {} THEN {} ELSE {} END", power, x, nearest_whole, quotient)


def _write_exp(dialect: Dialect, x: Sql) -> Sql:
    """Write exp(x) without the overflow and underflow on which PostgreSQL and BigQuery fail."""
    return sql(
        "CASE WHEN {x} < -708 THEN 0 WHEN {x} < 709.78 THEN {exp} WHEN {x} > 0 THEN {infinity} END",
        x=x,
        exp=dialect.call("EXP", x),
        infinity=dialect.as_double(Sql("'Infinity'")),
    )


def _write_rounding(dialect: Dialect, node: Node, x: Sql) -> Sql | None:
    """Write `trunc`, or `round` with halves going away from zero."""
    n_places = _count_places(node)
    if n_places is None:
        return None
    scale = number_literal(10**n_places)
    half = " + 0.5" if node.op == "round" else ""
    magnitude = dialect.call("FLOOR", sql("ABS({}) * {}{}", x, scale, half))
    return sql("(SIGN({}) * {} / {})", x, magnitude, scale)

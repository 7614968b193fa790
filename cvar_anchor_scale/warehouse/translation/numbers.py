"""Writes the nodes that give a number, either as a double or exactly."""

from __future__ import annotations

from cvar_anchor_scale.expr import tree, types
from cvar_anchor_scale.expr.tree import Node
from cvar_anchor_scale.warehouse.dialect import Dialect
from cvar_anchor_scale.warehouse.fragments import Sql, is_finite, sql
from cvar_anchor_scale.warehouse.translation import leaves, mathematics, times
from cvar_anchor_scale.warehouse.translation.context import Context
from cvar_anchor_scale.warehouse.translation.forms import fits_double

_ARITHMETIC = ("add", "sub", "mul", "div")


def as_wide_decimal(dialect: Dialect, fragment: Sql, node: Node) -> Sql:
    """Cast to the widest decimal that has as many places as a node's type."""
    return dialect.as_decimal(fragment, types.MOST_DIGITS, node.type.scale or 0)


def write_exact(context: Context, node: Node) -> Sql | None:
    """Write an integer or a decimal in the engine's exact numbers, or return None."""
    dialect = context.dialect
    first = node.operands[0]
    if node.op == "cast" and first.type.is_exact and first.type.scale == node.type.scale:
        return context.write(first, "exact")
    if fits_double(node) or not _are_operands_exact(node):
        return as_wide_decimal(dialect, context.write(node, "number"), node)

    # ClickHouse takes the remainder of two decimals' digits, wherever their points are. So both
    # get the places of the result.
    operands = [
        as_wide_decimal(
            dialect, context.write(operand, "exact"), node if node.op == "mod" else operand
        )
        for operand in node.operands
    ]
    if node.op in ("add", "sub", "mul", "neg", "abs", "guard"):
        return sql(node.template, *operands)
    if node.op in ("mod", "intdiv"):
        dividend, divisor = map(context.share, operands)
        divided = _divide_with_remainder(dialect, node.op, dividend, divisor)
        return divided if node.op == "mod" else as_wide_decimal(dialect, divided, node)
    return mathematics.round_exactly(dialect, node, context.share(operands[0]))


def write_number(context: Context, node: Node) -> Sql | None:
    """Write a number as a double, or return None if it cannot be translated."""
    dialect = context.dialect
    op = node.op
    first = node.operands[0]
    if op in ("cast", "try_cast"):
        return _write_cast(context, node)
    if op in ("date_part", "date_diff") or (op == "sub" and first.type.kind == "time"):
        return times.write_number_from_times(context, node)

    is_exact = node.type.is_exact and _are_operands_exact(node) and op != "sign"
    if is_exact and not fits_double(node):
        exact = write_exact(context, node)
        return dialect.as_double(exact) if exact else None
    if op == "length" and first.type == types.TEXT:
        return dialect.as_double(dialect.call("LENGTH", context.write(first, "text")))
    if any(operand.type.kind not in ("number", "unknown", "null") for operand in node.operands):
        return None

    operands = [_write_operand(context, operand, parent=node) for operand in node.operands]
    fragment = _write_operation(context, node, operands)
    if fragment and node.type == types.FLOAT and op in (*_ARITHMETIC, "round"):
        return dialect.as_float32(fragment)
    return fragment


def _are_operands_exact(node: Node) -> bool:
    return all(operand.type.is_exact for operand in node.operands)


def _divide_with_remainder(dialect: Dialect, op: str, dividend: Sql, divisor: Sql) -> Sql:
    """Write the remainder for "mod", and the whole quotient for "intdiv"."""
    remainder = sql(dialect.remainder, x=dividend, y=divisor)
    if op == "mod":
        return remainder
    return sql("({} - {}) / {}", dividend, remainder, divisor)


def _write_operand(context: Context, operand: Node, parent: Node) -> Sql:
    # With a float32, DuckDB first makes the other operand a float32 too.
    if parent.type == types.FLOAT and parent.op in (*_ARITHMETIC, "mod"):
        operand = tree.cast(operand, types.FLOAT)
    # The last digits of a 64-bit ID decide its remainder, and a double would lose them.
    if parent.op == "mod" and operand.input and context.has_unknown_width(operand):
        return context.columns.named(operand.input.column)
    return context.write(operand, "number")


def _write_operation(context: Context, node: Node, operands: list[Sql]) -> Sql | None:
    """Write an operator, a guard or a function, whose operands are doubles."""
    dialect = context.dialect
    op = node.op
    if op in _ARITHMETIC and op in dialect.functions:
        return dialect.call(op, *operands)
    if op in _ARITHMETIC or op == "neg":
        return sql(node.template, *operands, operations=2 if op == "div" else 1)
    if op == "try":
        return operands[0]
    if op == "defined":
        return dialect.defined(context.share(operands[0]))
    if op == "guard":
        if node.detail != "not zero":  # the only guard that names its operand just once
            operands = list(map(context.share, operands))
        return sql(node.template, *operands)
    if op in ("mod", "intdiv"):
        dividend, divisor = map(context.share, operands)
        divided = _divide_with_remainder(dialect, op, dividend, divisor)
        is_defined = is_finite(dialect.as_double(dividend))
        return sql(
            "CASE WHEN {} THEN {} END", is_defined, leaves.convert(dialect, divided, "number")
        )

    # A whole literal would make some engines pick the function's form for integers or decimals.
    doubles = [
        fragment if operand.inputs else dialect.as_double(fragment)
        for fragment, operand in zip(operands, node.operands, strict=True)
    ]
    return mathematics.write_function(context, node, doubles)


def _write_double_or_null(context: Context, text: Node) -> Sql:
    """Write TRY_CAST of computed text. Engines read different spellings, so DuckDB's are tested."""
    dialect = context.dialect
    trimmed = context.share(dialect.call("TRIM", context.write(text, "text")))
    digits = "[0-9]+(_[0-9]+)*"
    pattern = f"[-+]?({digits}([.]({digits})?)?|[.]{digits})([eE][-+]?{digits})?"
    is_number = dialect.is_full_match(trimmed, pattern)
    plain = dialect.call("REPLACE", trimmed, "'_'", "''")
    return dialect.as_double(sql("CASE WHEN {} THEN {} END", is_number, plain))


def _write_cast(context: Context, cast: Node) -> Sql | None:
    dialect = context.dialect
    (operand,) = cast.operands
    if operand.type == types.BOOLEAN:
        truth = context.share(context.write(operand, "boolean"))
        return dialect.as_double(sql("CASE WHEN {0} THEN 1 WHEN NOT {0} THEN 0 END", truth))
    if operand.type == types.TEXT:
        if cast.op == "cast" and cast.type == types.DOUBLE:
            return leaves.convert(dialect, context.write(operand, "text"), "number")
        if cast.type == types.DOUBLE:
            return _write_double_or_null(context, operand)
        return None
    if operand.type.kind not in ("number", "unknown"):
        return None
    if cast.op == "try_cast" and cast.type.is_exact:
        return None

    x = context.write(operand, "number")
    if cast.type == types.FLOAT:
        return dialect.as_float32(x)
    keeps_all_places = operand.type.is_exact and (operand.type.scale or 0) <= (cast.type.scale or 0)
    if cast.type == types.DOUBLE or keeps_all_places:
        return x
    if cast.type.scale:
        return None
    # DuckDB rounds a decimal's halves away from zero, and a double's to even.
    if operand.type.is_exact:
        return mathematics.write_function(context, tree.operation("round", operand), [x])
    return mathematics.round_half_to_even(context, x)

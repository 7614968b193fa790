"""Writes the nodes that give text."""

from __future__ import annotations

from cvar_anchor_scale.expr import tree, types
from cvar_anchor_scale.expr.tree import Node
from cvar_anchor_scale.warehouse.fragments import Sql, joined, sql
from cvar_anchor_scale.warehouse.translation import number_names, times
from cvar_anchor_scale.warehouse.translation.context import Context


def spell_boolean(truth: Sql) -> Sql:
    """Write a boolean as 'true' or 'false', which not every engine's cast does."""
    return sql("CASE WHEN {0} THEN 'true' WHEN NOT {0} THEN 'false' END", truth)


def write_text(context: Context, node: Node) -> Sql | None:
    """Write text, or return None if it cannot be translated."""
    op = node.op
    if op == "time_to_str":
        return times.write_strftime(context, node)
    if op in ("cast", "name") and not context.dialect.runs_duckdb_sql:
        return _write_conversion(context, node)
    if op in ("substring", "left"):
        return _write_substring(context, node)
    if op in ("dpipe", "concat"):
        parts = [_write_as_text(context, operand) for operand in node.operands]
        if op == "concat":  # which skips nulls, where || gives null
            parts = [sql("COALESCE({}, '')", part) for part in parts]
        return sql("({})", joined(" || ", parts))

    is_plain_trim = op == "trim" and len(node.operands) == 1 and not node.detail
    if op in ("lower", "upper", "replace") or is_plain_trim:
        arguments = [_write_as_text(context, operand) for operand in node.operands]
        return context.dialect.call(op.upper(), *arguments)
    return None


def _write_as_text(context: Context, node: Node) -> Sql:
    if node.type.kind not in ("text", "null"):
        node = tree.cast(node, types.TEXT)
    return context.write(node, "text")


def _write_conversion(context: Context, node: Node) -> Sql | None:
    """Write a cast to text, or the name of a number as a key."""
    operand = node.operands[0]
    if operand.type == types.BOOLEAN:
        return spell_boolean(context.write(operand, "boolean"))
    if operand.type.scale == 0:
        return context.dialect.as_text(context.write(operand, "exact"))
    if operand.type.kind != "number":
        return None
    if node.op == "cast":
        raise context.make_refusal(
            node, "Engines spell numbers differently; list the keys to cross them."
        )
    number = context.share(context.write(operand, "number"))
    return number_names.spell_number(context.dialect, number, operand.type)


def _write_substring(context: Context, node: Node) -> Sql | None:
    """Write `substring` or `left` for positive literals. Engines differ on other positions."""
    subject, *positions = node.operands
    if not all(map(_is_positive_integer, positions)):
        return None
    arguments = [position.detail for position in positions]
    if node.op == "left":
        arguments.insert(0, "1")
    return context.dialect.call("SUBSTR", _write_as_text(context, subject), *arguments)


def _is_positive_integer(node: Node) -> bool:
    return node.op == "number" and node.detail.isdigit() and int(node.detail) > 0

"""Writes the nodes that give a boolean: logic, tests, patterns and comparisons."""

from __future__ import annotations

from collections.abc import Sequence

from cvar_anchor_scale.expr import tree, types
from cvar_anchor_scale.expr.tree import Node
from cvar_anchor_scale.warehouse.dialect import Dialect
from cvar_anchor_scale.warehouse.fragments import Sql, is_finite, joined, sql
from cvar_anchor_scale.warehouse.translation.context import Context
from cvar_anchor_scale.warehouse.translation.forms import Form, fits_double, natural_form

# NaN is NULL by the time that these see it.
_FLOAT_TESTS = {"isfinite": "({finite})", "is_nan": "({x} <> {x})", "is_inf": "(NOT {finite})"}
# Values of several forms are compared in the first of these that any of them has.
_COMPARED_FORMS: tuple[Form, ...] = ("time", "number", "boolean", "text")


def write_condition(context: Context, node: Node) -> Sql | None:
    """Write a boolean, or return None if it cannot be translated."""
    op = node.op
    first = node.operands[0]
    if op in ("and", "or", "not"):
        return sql(node.template, *[context.write(operand, "boolean") for operand in node.operands])
    if op == "cast" and first.type.kind in ("number", "unknown"):
        return sql("({} <> 0)", context.write(first, "number"))
    if op == "is_null":
        form = "own" if first.input else natural_form(first)
        return sql(node.template, context.write(first, form))
    if op in _FLOAT_TESTS and first.type.kind != "time":
        x = context.share(context.write(first, "number"))
        return sql(_FLOAT_TESTS[op], x=x, finite=is_finite(x))
    if op in ("like", "ilike", "starts_with") and node.operands[-1].op == "string":
        pattern = node.operands[-1].detail
        return _write_match(context.dialect, op, context.write(first, "text"), pattern)
    if op in (*tree.COMPARISONS, "same", "in"):
        return _write_comparison(context, node)
    return None


def _write_match(dialect: Dialect, op: str, text: Sql, pattern: str) -> Sql | None:
    """Write LIKE, ILIKE or starts_with."""
    literal = Sql(dialect.literal(pattern))
    if op == "starts_with":
        return sql("({} = {})", dialect.call("SUBSTR", text, "1", str(len(pattern))), literal)
    if "\\" in pattern:  # which escapes in some engines and not in others
        return None
    if op == "ilike":
        return sql("({} LIKE {})", dialect.call("LOWER", text), dialect.call("LOWER", literal))
    return sql("({} LIKE {})", text, literal)


def _write_comparison(context: Context, node: Node) -> Sql:
    """Write =, < and their like, IS NOT DISTINCT FROM, or IN."""
    form = _choose_compared_form(node.operands)
    subject_node, *other_nodes = node.operands
    subject = _write_compared(context, subject_node, form, counterpart=other_nodes[-1])
    others = [
        _write_compared(context, other, form, counterpart=subject_node) for other in other_nodes
    ]
    if node.op in tree.COMPARISONS:
        if form == "text" and node.op not in ("eq", "ne"):
            subject = context.dialect.in_byte_order(subject)
        return sql(node.template, subject, others[0])

    subject = context.share(subject)
    if node.op == "same":
        other = context.share(others[0])
        return sql("COALESCE({0} = {1}, {0} IS NULL AND {1} IS NULL)", subject, other)

    are_literals = all(other.op in ("number", "string") for other in other_nodes)
    if are_literals and not any(other.operations for other in others):
        # In ClickHouse, NULL IN (...) is false and not null.
        return sql("CASE WHEN {0} IS NOT NULL THEN {0} IN ({1}) END", subject, joined(", ", others))
    return sql("({})", joined(" OR ", (sql("{} = {}", subject, other) for other in others)))


def _choose_compared_form(operands: Sequence[Node]) -> Form:
    values = [operand for operand in operands if operand.op != "null"]
    if all(value.type.is_exact for value in values):
        return "number" if all(map(fits_double, values)) else "exact"
    if any(map(_is_integer_beyond_doubles, values)):
        return "own"
    # A string literal takes the type of what it meets.
    forms = {natural_form(value) for value in values if value.op != "string"}
    return next((form for form in _COMPARED_FORMS if form in forms), "own")


def _is_integer_beyond_doubles(node: Node) -> bool:
    return node.op == "number" and node.type.scale == 0 and abs(int(node.detail)) >= 2**53


def _write_compared(context: Context, node: Node, form: Form, counterpart: Node) -> Sql:
    """Write one side of a comparison.

    A literal such as 0.3 is made a float32 if its counterpart is one, so that a stored 0.3 equals
    it. Where the counterpart's type is not known, the SQL asks for it.
    """
    fragment = context.write(node, form)
    is_fraction = form == "number" and node.op == "number" and bool(node.type.scale)
    if not is_fraction or not counterpart.input or not context.has_unknown_width(counterpart):
        return fragment

    narrow = context.write(tree.cast(node, types.FLOAT), form)
    if narrow == fragment or not context.dialect.is_float32:
        return fragment
    is_narrow = sql(context.dialect.is_float32, x=context.columns.named(counterpart.input.column))
    return sql("CASE WHEN {} THEN {} ELSE {} END", is_narrow, narrow, fragment)

"""`Translator`, which writes a spec's values and keys, and hands each node to its module."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Literal, TypeAlias

from cvar_anchor_scale.expr import tree, types
from cvar_anchor_scale.expr.tree import Node
from cvar_anchor_scale.warehouse.columns import Columns
from cvar_anchor_scale.warehouse.dialect import Dialect
from cvar_anchor_scale.warehouse.fragments import ShareAs, Sql, joined, sql
from cvar_anchor_scale.warehouse.translation import conditions, leaves, numbers, text, times
from cvar_anchor_scale.warehouse.translation.context import Context
from cvar_anchor_scale.warehouse.translation.forms import Form, fits_double, natural_form

# What the engine returns for a key.
KeyKind: TypeAlias = Literal[
    "number",  # a double
    "float32",
    "time",  # seconds since 1970
    "text",
    "own",  # whatever type the engine has for it
]

# Each gives None for a node that it cannot translate.
_WRITER_BY_FORM: Mapping[Form, Callable[[Context, Node], Sql | None]] = {
    "number": numbers.write_number,
    "boolean": conditions.write_condition,
    "time": times.write_time,
    "text": text.write_text,
}


class Translator:
    """Writes the trees of one spec in one dialect.

    `share(sql, label)` gives SQL that stands for a value that is used more than once. The `owner`
    of a tree is the spec's name for it, which errors quote.
    """

    def __init__(self, dialect: Dialect, columns: Columns, share: ShareAs) -> None:
        self._context = Context(dialect, columns, share, translate=_translate)

    def value(self, node: Node, form: Form, owner: str) -> Sql:
        """Write a whole value of the spec."""
        self._context.owner = owner
        fragment = self._context.write(node, form)
        if form == "number" and not node.inputs:
            return self._context.dialect.as_double(fragment)
        return fragment

    def key(self, node: Node, owner: str) -> tuple[Sql, KeyKind]:
        """Write a key, and say what the engine will return for it.

        Columns keep their type, so that no digit of an ID is lost.
        """
        context = self._context
        context.owner = owner
        form = natural_form(node)
        if form == "boolean":
            return text.spell_boolean(context.write(node, form)), "text"
        if form == "time" and not self._is_stored(node):
            return context.write(node, form), "time"

        is_float32 = node.type == types.FLOAT
        in_engine_type = self._write_key_in_engine_type(node)
        if in_engine_type:
            return in_engine_type, "float32" if is_float32 else "own"

        fragment = self.value(node, form, owner)
        if is_float32:
            return fragment, "float32"
        if form == "number" or form == "text":
            return fragment, form
        return fragment, "own"

    def _is_stored(self, node: Node) -> bool:
        """Whether a node is a column that is taken as the table has it."""
        return node.input is not None and not self._context.columns.is_parsed(node.input)

    def _write_key_in_engine_type(self, node: Node) -> Sql | None:
        """Write a key that a double might not hold, or return None for any other."""
        context = self._context
        if node.input and self._is_stored(node):
            column = context.columns.named(node.input.column)
            return context.dialect.in_microseconds(column) if node.type.kind == "time" else column
        # DuckDB's month(t) would round nanoseconds, and depend on the session's time zone.
        if context.dialect.runs_duckdb_sql and node.op != "date_part":
            return leaves.write_duckdb_sql(context, node)
        if node.type.is_exact and not fits_double(node):
            return context.write(node, "exact")
        if node.op in tree.CHOICES and context.has_unknown_width(node):
            return context.write(node, "own")
        is_integer_cast = node.op == "cast" and node.type == types.BIGINT
        if is_integer_cast and context.has_unknown_width(node.operands[0]):
            raise context.make_refusal(
                node, "Use the column itself: 1 and 1.0 are one key already."
            )
        return None


def _translate(context: Context, node: Node, form: Form) -> Sql:
    """Write a node in a form. Its operands are written through `context.write`."""
    if any(part.type == types.INVALID for part in (node, *node.operands)):
        return _write_invalid(context, node, form)
    if not node.inputs:
        return leaves.write_constant(context, node, form)
    if node.input:
        return leaves.write_column(context, node, form)
    if node.op in tree.CHOICES and _can_choose_in(node, form):
        return _write_choice(context, node, form)

    if form == "own":
        form = natural_form(node)
    fragment = None
    if form == "exact":
        fragment = numbers.write_exact(context, node)
    elif form == natural_form(node) and form in _WRITER_BY_FORM:
        fragment = _WRITER_BY_FORM[form](context, node)
    if fragment:
        return fragment

    if not context.dialect.runs_duckdb_sql:
        raise context.make_refusal(node)
    return leaves.convert(context.dialect, leaves.write_duckdb_sql(context, node), form)


def _write_invalid(context: Context, node: Node, form: Form) -> Sql:
    """Refuse a node that DuckDB's binder refused, unless the table's real types may yet do."""
    if context.dialect.runs_duckdb_sql and any(map(context.has_unknown_width, tree.walk(node))):
        return leaves.convert(context.dialect, leaves.write_duckdb_sql(context, node), form)
    innermost = next(part for part in tree.walk(node) if part.type == types.INVALID)
    raise context.make_refusal(innermost)


def _can_choose_in(choice: Node, form: Form) -> bool:
    """Whether a choice can be written in a form by writing each of its results in that form."""
    return form in (natural_form(choice), "exact", "own") or choice.type == types.UNKNOWN


def _write_choice(context: Context, choice: Node, form: Form) -> Sql:
    """Write a CASE, COALESCE, LEAST or GREATEST."""
    dialect = context.dialect
    result_indices = tree.list_result_indices(choice)
    parts = []
    for index, operand in enumerate(choice.operands):
        if index not in result_indices:
            parts.append(context.write(operand, "boolean"))
        elif form == "exact":  # ClickHouse finds no common type for integers and decimals
            parts.append(numbers.as_wide_decimal(dialect, context.write(operand, form), choice))
        else:
            parts.append(context.write(operand, form))

    if choice.op in ("least", "greatest"):
        if form == "text":
            parts = list(map(dialect.in_byte_order, parts))
        parts = _fill_nulls_from_others(list(map(context.share, parts)))

    if len(parts) > 1:
        fragment = sql(choice.template, *parts)
    else:
        fragment = context.write(choice.operands[0], form)
    are_results_constant = not any(choice.operands[index].inputs for index in result_indices)
    if form in ("number", "time") and are_results_constant:
        return dialect.as_double(fragment)
    return fragment


def _fill_nulls_from_others(values: list[Sql]) -> list[Sql]:
    """Replace each null by another of the values, so that LEAST skips it as DuckDB's does."""
    filled = []
    for index in range(len(values)):
        rotation = values[index:] + values[:index]  # The value itself is tried first.
        filled.append(sql("COALESCE({})", joined(", ", rotation)))
    return filled

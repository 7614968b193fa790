"""Writes what is not taken apart any further: constants, columns, and DuckDB's own SQL."""

from __future__ import annotations

import math

from cvar_anchor_scale.errors import SpecError
from cvar_anchor_scale.expr import engine, tree, types
from cvar_anchor_scale.expr.tree import Input, Node
from cvar_anchor_scale.warehouse.dialect import Dialect
from cvar_anchor_scale.warehouse.fragments import Sql, joined, number_literal, sql
from cvar_anchor_scale.warehouse.translation import number_names, text_times
from cvar_anchor_scale.warehouse.translation.context import Context, quote_node
from cvar_anchor_scale.warehouse.translation.forms import Form, natural_form

# How DuckDB is asked for a constant. For any other form it is asked for text.
_QUESTION_BY_FORM = {
    "number": "CAST({} AS DOUBLE)",
    "time": "EPOCH({})",
    "boolean": "CAST({} AS BOOLEAN)",
}
_NARROW_DECIMAL_DIGITS = 18  # which fit in 64 bits


def convert(dialect: Dialect, value: Sql, form: Form) -> Sql:
    """Bring a value from the engine's type for it into a form."""
    if form == "number":
        return dialect.defined(dialect.as_double(value))
    if form == "time":
        return sql(dialect.seconds, x=value)
    return value


# Constants


def write_constant(context: Context, node: Node, form: Form) -> Sql:
    """Write a constant, with the value that DuckDB gives it."""
    dialect = context.dialect
    if form == "own" and not node.type.is_exact:
        form = natural_form(node)
    value = _compute_constant(context, node, form)

    if form in ("number", "time"):
        return _write_double(dialect, math.nan if value is None else float(value))
    if value is None:
        return Sql("NULL")

    text = str(value)
    if form == "exact" and node.type.scale:
        is_narrow = len(text) <= _NARROW_DECIMAL_DIGITS
        precision = _NARROW_DECIMAL_DIGITS if is_narrow else types.MOST_DIGITS
        return dialect.as_decimal(Sql(f"'{text}'"), precision, node.type.scale)
    if form == "boolean":
        return Sql(text.upper())
    if node.type.is_exact and form != "text":
        return Sql(f"({text})" if text.startswith("-") else text)
    return Sql(dialect.literal(text))


def _compute_constant(context: Context, node: Node, form: Form) -> float | bool | str | None:
    if node.op == "null":
        return None
    question = _QUESTION_BY_FORM.get(form, "CAST({} AS VARCHAR)")
    try:
        value: float | bool | str | None = engine.compute_constant(
            question.format(tree.to_duckdb_sql(node))
        )
    except engine.QueryError as error:
        reason = str(error).splitlines()[0]
        raise SpecError(f"{context.owner}: cannot compute {quote_node(node)}: {reason}") from None
    return value


def _write_double(dialect: Dialect, value: float) -> Sql:
    if math.isnan(value):
        return dialect.as_double(Sql("NULL"))
    if math.isinf(value):
        return dialect.as_double(Sql("'Infinity'" if value > 0 else "'-Infinity'"))
    if value.is_integer() and 0 <= value < 2**31:
        return Sql(str(int(value)))
    return Sql(number_literal(value))


# Columns


def write_column(context: Context, node: Node, form: Form) -> Sql:
    """Write a column, and parse it if it is text that stands for something else."""
    assert node.input
    dialect = context.dialect
    name = node.input.column
    column = context.columns.named(name)
    stored = context.columns.stored(node.input)
    is_parsed = context.columns.is_parsed(node.input)
    if form == "own" and is_parsed:
        form = natural_form(node)

    if is_parsed and form in ("number", "time", "boolean"):
        _check_try_cast(context, node)
        return context.share(_parse_column(context, node.input, form), name)
    if form == "number" and stored.is_exact:
        return context.share(dialect.as_double(column), name)
    if form in ("number", "time"):
        _check_try_cast(context, node)
        if node.input.use.endswith("or null"):
            column = sql("TRY_CAST({} AS {})", column, node.type.name)
        return context.share(convert(dialect, column, form), name)
    if form == "text":
        if stored == types.UNKNOWN:
            return number_names.spell_any_value(dialect, column)
        return dialect.as_text(column)

    may_be_float = stored.is_float or (stored == types.UNKNOWN and node.type != types.BOOLEAN)
    if form == "own" and may_be_float:
        without_nan = sql("CASE WHEN NOT {} THEN {} END", dialect.is_undefined(column), column)
        return context.share(without_nan, name)
    return column


def _check_try_cast(context: Context, column: Node) -> None:
    """Refuse a column under TRY_CAST, since engines differ in which text they can read."""
    assert column.input
    if column.input.use.endswith("or null") and not context.dialect.runs_duckdb_sql:
        raise context.make_refusal(tree.operation("try_cast", column))


def _parse_column(context: Context, source_input: Input, form: Form) -> Sql:
    if form == "time":
        text = context.columns.read_time_text(source_input)
        or_null = source_input.use.endswith("or null")
        return text_times.parse_timestamp(context, text, or_null=or_null)
    if form == "boolean":
        return context.columns.parse_boolean(source_input)
    return context.columns.parse_number(source_input)


# DuckDB's own SQL


def write_duckdb_sql(context: Context, root: Node) -> Sql:
    """Write a tree as it stands, for an engine that runs DuckDB's SQL."""
    columns = {
        node.input: _write_duckdb_column(context, node) for node in tree.walk(root) if node.input
    }
    text = tree.to_duckdb_sql(root, lambda source_input: columns[source_input].text)
    return Sql(text, reads=joined("", columns.values()).reads, operations=root.size)


def _write_duckdb_column(context: Context, node: Node) -> Sql:
    """Write a column with the type and the values that it has in a local scan."""
    assert node.input
    is_unknown = context.columns.stored(node.input) == types.UNKNOWN
    if node.type == types.TEXT and is_unknown:
        return context.write(node, "text")

    column = context.write(node, "own")
    if node.type.kind == "time" and context.columns.is_parsed(node.input):
        return sql("MAKE_TIMESTAMP(CAST({} * 1e6 AS BIGINT))", column)
    if node.type in (types.TIMESTAMP, types.INSTANT):
        return context.dialect.in_microseconds(column)
    if node.type in (types.BIGINT, types.TEXT):
        return sql("CAST({} AS {})", column, node.type.name)
    if node.type.name in ("DOUBLE[]", "FLOAT[]"):
        return sql("LIST_TRANSFORM({}, LAMBDA v: CASE WHEN NOT ISNAN(v) THEN v END)", column)
    return column

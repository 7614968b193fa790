"""Writes the nodes that give a time, and those that give a number from times."""

from __future__ import annotations

from cvar_anchor_scale.expr import tree, types
from cvar_anchor_scale.expr.tree import Input, Node
from cvar_anchor_scale.warehouse.columns import is_clock
from cvar_anchor_scale.warehouse.fragments import Sql, sql
from cvar_anchor_scale.warehouse.translation import leaves, text_times
from cvar_anchor_scale.warehouse.translation.calendar import FIXED_UNITS, Calendar
from cvar_anchor_scale.warehouse.translation.context import Context

_CLOCK_UNITS = ("hour", "minute", "second")


def write_time(context: Context, node: Node) -> Sql | None:
    """Write a time as seconds since 1970, or return None if it cannot be translated."""
    first = node.operands[0]
    if node.op == "date_trunc":
        return _make_calendar(context).truncate(node.detail, context.write(first, "time"))
    if node.op == "cast" and node.type in (types.DATE, types.TIMESTAMP, types.INSTANT):
        return _write_cast(context, node)
    if node.op == "unix_to_time" and node.type == types.INSTANT and len(node.operands) == 1:
        return context.write(first, "number")
    if node.op in ("add", "sub") and first.type.kind == "time":
        return _write_shift(context, node)
    if node.op == "timezone":
        return _write_in_time_zone(context, node)
    if node.op == "str_to_time":
        return _write_strptime(context, node)
    return None


def write_number_from_times(context: Context, node: Node) -> Sql | None:
    """Write a part of a time, `date_diff`, or the days between two dates."""
    first = node.operands[0]
    if node.op == "date_part":
        if node.detail == "epoch" and first.op == "sub" and first.type == types.INTERVAL:
            ends = _write_operands_as_times(context, first)
            return sql("({} - {})", *ends, operations=1) if ends else None
        time_of_day = _write_time_of_day(context, first, unit=node.detail)
        if time_of_day:
            return _make_calendar(context).extract(node.detail, time_of_day)

    times = _write_operands_as_times(context, node)
    if not times:
        return None
    if node.op == "sub":
        return sql("(({} - {}) / 86400)", *times, operations=1)
    if node.op == "date_diff":
        return _make_calendar(context).count_boundaries(node.detail, *times)
    return _make_calendar(context).extract(node.detail, times[0])


def write_strftime(context: Context, node: Node) -> Sql | None:
    """Write a time as text in a given format."""
    time, time_format = node.operands[0], node.operands[-1]
    if time.type.kind != "time" or time_format.op != "string":
        return None
    return _make_calendar(context).format(time_format.detail, context.write(time, "time"))


def _make_calendar(context: Context) -> Calendar:
    return Calendar(context.dialect, context.share)


def _write_operands_as_times(context: Context, node: Node) -> list[Sql] | None:
    """Write operands that are times or string literals, or return None if one is neither."""
    if any(operand.type.kind != "time" and operand.op != "string" for operand in node.operands):
        return None
    times = [
        operand if operand.inputs else tree.cast(operand, types.TIMESTAMP)
        for operand in node.operands
    ]
    return [context.write(time, "time") for time in times]


def _write_time_of_day(context: Context, node: Node, unit: str) -> Sql | None:
    """Write the operand of a date part as seconds, if it is or may be a time without a date."""
    dialect = context.dialect
    columns = context.columns
    if node.input and is_clock(node.type):
        column = columns.named(node.input.column)
        if dialect.seconds_of_clock:
            return sql(dialect.seconds_of_clock, x=column)
        return text_times.parse_clock(context, dialect.as_text(column))

    # Text may hold clocks or timestamps, and only these units mean the same for both.
    if unit not in _CLOCK_UNITS:
        return None
    is_cast_to_clock = node.op == "cast" and is_clock(node.type)
    source_input = node.operands[0].input if is_cast_to_clock else node.input
    if not source_input or source_input.use != "time":
        return None
    # A cast is how a spec says that a column of unknown type may be text.
    may_be_text = is_cast_to_clock and columns.stored(source_input) == types.UNKNOWN
    if columns.is_parsed(source_input) or may_be_text:
        return text_times.parse_clock_or_timestamp(context, columns.read_time_text(source_input))
    return None


def _write_cast(context: Context, cast: Node) -> Sql | None:
    (operand,) = cast.operands
    is_to_date = cast.type == types.DATE
    if operand.input and context.has_unknown_width(operand) and not is_to_date:
        return _write_cast_of_unknown(context, operand.input, cast)
    if operand.type.kind != "time":
        return None
    seconds = context.write(operand, "time")
    return _make_calendar(context).truncate("day", seconds) if is_to_date else seconds


def _write_cast_of_unknown(context: Context, source_input: Input, cast: Node) -> Sql:
    """Write a cast to a timestamp of a column that may hold either times or text.

    An engine's own cast would drop the offset from text, and might round its fraction.
    """
    dialect = context.dialect
    column = context.columns.named(source_input.column)
    is_text = sql(dialect.is_text, x=column)
    # Only real text is parsed, since the result may be computed apart from the CASE below.
    text = sql("CASE WHEN {} THEN {} END", is_text, context.columns.read_text(source_input))
    time = dialect.as_time(dialect.in_microseconds(column), cast.type)
    return sql(
        "CASE WHEN {} THEN {} ELSE {} END",
        is_text,
        text_times.parse_timestamp(context, text),
        leaves.convert(dialect, time, "time"),
    )


def _write_shift(context: Context, node: Node) -> Sql | None:
    """Write a time plus or minus an interval of fixed length, or a number of days."""
    time, shift = node.operands
    if shift.op == "interval" and shift.detail in FIXED_UNITS and not shift.inputs:
        seconds = context.write(time, "time")
        return sql(node.template, seconds, leaves.write_constant(context, shift, "time"))
    if shift.type.kind == "number":
        seconds = context.write(time, "time")
        return sql(node.template, seconds, sql("{} * 86400e0", context.write(shift, "number")))
    return None


def _write_in_time_zone(context: Context, node: Node) -> Sql | None:
    """Write `timezone(zone, t)` for a literal zone and a column of times."""
    dialect = context.dialect
    zone, time = node.operands[0], node.operands[-1]
    if not dialect.in_time_zone or zone.op != "string":
        return None
    if not time.input or context.columns.is_parsed(time.input):
        return None
    column = context.columns.named(time.input.column)
    wall_clock = sql(dialect.in_time_zone, zone=dialect.literal(zone.detail), x=column)
    return leaves.convert(dialect, wall_clock, "time")


def _write_strptime(context: Context, node: Node) -> Sql | None:
    """Write `strptime(text, format)`, in which the usual spellings of a missing value are NULL."""
    dialect = context.dialect
    subject, time_format = node.operands[0], node.operands[-1]
    if len(node.operands) != 2 or time_format.op != "string":
        return None
    if subject.input:
        text = context.columns.read_text(subject.input)
    else:
        text = context.columns.trim_and_nullify(context.write(subject, "text"))

    if dialect.runs_duckdb_sql:
        time = sql("STRPTIME({}, {})", text, dialect.literal(time_format.detail))
        return leaves.convert(dialect, time, "time")
    return text_times.parse_with_format(context, text, time_format.detail)

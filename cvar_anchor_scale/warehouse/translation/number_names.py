"""Spells numbers as the keys that they name: 7 and not 7.0, 1.5 and not 1.5E0."""

from __future__ import annotations

from cvar_anchor_scale.expr import types
from cvar_anchor_scale.expr.types import Type
from cvar_anchor_scale.warehouse.dialect import Dialect
from cvar_anchor_scale.warehouse.fragments import Sql, sql


def spell_number(dialect: Dialect, x: Sql, number_type: Type) -> Sql:
    """Spell a double that holds a number of the given type."""
    whole = dialect.as_text(sql("CAST({} AS {})", x, dialect.integer))
    # Only as a float32 does the float32 nearest to 0.1 have so short a spelling.
    in_its_width = sql("CAST({} AS {})", x, dialect.float32) if number_type == types.FLOAT else x
    fraction = sql(dialect.text_of_fraction, x=dialect.as_text(in_its_width))
    return sql(
        "CASE WHEN {x} = {floor} AND ABS({x}) < 9e18 THEN {whole} ELSE {fraction} END",
        x=x,
        floor=dialect.call("FLOOR", x),
        whole=whole,
        fraction=fraction,
    )


def spell_any_value(dialect: Dialect, column: Sql) -> Sql:
    """Spell a column of unknown type, which may hold floating-point numbers."""
    text = dialect.as_text(column)
    if not dialect.misspells_floats:
        return text
    # By way of text, since not every type can be cast to a double.
    number = spell_number(dialect, dialect.as_double(text), types.DOUBLE)
    return sql(
        "CASE WHEN {} THEN NULL WHEN {} THEN {} ELSE {} END",
        dialect.is_undefined(column),
        sql(dialect.is_float, x=column),
        number,
        text,
    )

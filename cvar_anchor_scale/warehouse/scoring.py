"""A model's prediction as one SQL expression."""

from __future__ import annotations

import datetime
import re
from collections.abc import Mapping, Sequence

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.errors import format_list, warn
from cvar_anchor_scale.expr.keys import MISSING_LEVEL
from cvar_anchor_scale.spec.features import Features
from cvar_anchor_scale.spec.plan import ReadPlanner
from cvar_anchor_scale.spec.row_values import RowValue
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.terms.term import Factor
from cvar_anchor_scale.warehouse.columns import Columns, typed_plan
from cvar_anchor_scale.warehouse.dialect import UNDEFINED, Dialect
from cvar_anchor_scale.warehouse.dialects import dialect_named
from cvar_anchor_scale.warehouse.formulas import FormulaWriter
from cvar_anchor_scale.warehouse.fragments import Sql, is_finite, joined, number_literal, sql
from cvar_anchor_scale.warehouse.translation import KeyKind, Translator

_TIME = re.compile(r"\d{4}-\d\d-\d\d( \d\d:\d\d:\d\d(\.\d{6})?)?")
_NUMBER = re.compile(r"-?(0|[1-9]\d{0,14})(\.\d*[1-9])?(e-\d+)?")


def warn_of_aliases(spec: Spec, columns: Sequence[str] | None) -> None:
    """Say that aliases cannot be settled without the table's columns."""
    if columns is None and spec.aliases:
        warn(
            f"The SQL reads {format_list(spec.aliases)} by those names. Give the table's --columns to use their aliases."
        )


def _inline(value: Sql, _label: str) -> Sql:
    return value


def _text_test(dialect: Dialect, text: Sql, level: str, verbatim: bool) -> Sql:
    """Whether text has a level's name, as `key_text` gives it."""
    spellings = [level]
    if not verbatim and _TIME.fullmatch(level):
        moment = datetime.datetime.fromisoformat(level)
        spellings += [
            moment.isoformat(gap) + zone for gap in " T" for zone in ("", "Z", "+00", "+00:00")
        ]
    test = sql("{} IN ({})", text, ", ".join(map(dialect.literal, dict.fromkeys(spellings))))
    if verbatim or not re.fullmatch(r"-?[1-9]\d*|0", level):
        return test
    zeros = dialect.call("REPLACE", dialect.call("SUBSTR", text, str(len(level) + 1)), "'0'", "''")
    return sql("{} OR ({} LIKE '{}.0%' AND {} = '.')", test, text, level, zeros)


def _effect(missing: Sql, tests: Mapping[str, Sql], effects: Mapping[str, Sql], unseen: Sql) -> Sql:
    arms = (
        sql(" WHEN {} THEN {}", tests[own], effects[own]) for own in tests if effects[own] != unseen
    )
    return sql(
        "CASE WHEN {} THEN {}{} ELSE {} END",
        missing,
        effects[MISSING_LEVEL],
        joined("", arms),
        unseen,
    )


def _level_effect(
    dialect: Dialect,
    term: RowValue,
    key: Sql,
    kind: KeyKind,
    effects: Mapping[str, Sql],
    unseen: Sql,
) -> Sql:
    """The effect of a key's level. `effects` also has that of a missing key.

    Levels that look like numbers or times may come from a column of either those or text. The column's type is not
    known here, so the SQL asks for it: as text, 02 is not the level 2, and X is no error.
    """
    text, is_text = dialect.as_text(key), sql(dialect.is_text, x=key)
    missing = sql("{} IS NULL OR {}", key, dialect.is_undefined(key, UNDEFINED))
    levels = [own for own in effects if own != MISSING_LEVEL]
    as_text = _effect(
        missing,
        {own: _text_test(dialect, text, own, term.verbatim) for own in levels},
        effects,
        unseen,
    )
    if kind == "text":
        return as_text
    if kind == "time" or all(map(_TIME.fullmatch, levels)):
        if kind != "time":
            key = sql(
                dialect.seconds,
                x=key if dialect.name == "clickhouse" else sql("CAST({} AS TIMESTAMP)", key),
            )
        times = {
            own: datetime.datetime.fromisoformat(own) for own in levels if _TIME.fullmatch(own)
        }
        values = {own: time.replace(tzinfo=datetime.UTC).timestamp() for own, time in times.items()}
    elif kind == "number" or all(map(_NUMBER.fullmatch, levels)):
        # By way of text, which every type can be cast to, and in which the float32 0.1 is 0.1.
        key = key if kind == "number" else dialect.as_double(text)
        values = {
            own: float(own)
            for own in levels
            if kind == "own" or re.fullmatch(r"-?\d[\d.e+-]*", own)
        }
    else:
        return as_text
    tests = {own: sql("{} = {}", key, number_literal(value)) for own, value in values.items()}
    by_value = _effect(sql("NOT COALESCE({}, FALSE)", is_finite(key)), tests, effects, unseen)
    return (
        by_value
        if kind != "own"
        else sql("CASE WHEN {} THEN {} ELSE {} END", is_text, as_text, by_value)
    )


def prediction_sql(
    spec: Spec,
    tables: Mapping[str, Floats],
    places: Mapping[str, Mapping[str, int]],
    intercept: float,
    dialect_name: str,
    columns: Sequence[str] | None,
) -> str:
    """The expression for the `tables` and `level_indices` of `models.effects`. It is NULL where a feature is missing."""
    dialect = dialect_named(dialect_name)
    warn_of_aliases(spec, columns)
    translator = Translator(
        dialect, Columns(dialect, {}, spec.csv, lambda name: Sql(dialect.quoted(name))), _inline
    )
    plan = typed_plan(ReadPlanner(spec, only=list(tables)), "The table", columns, {})
    trees = {term.name: (term, node) for term, node in plan.values}

    def effect(factors: Sequence[Factor], table: Floats) -> Sql:
        if not factors:
            return Sql(number_literal(float(table)))
        (term, node), rest = trees[factors[0].name], factors[1:]
        if factors[0].term.is_key:
            rows = [effect(rest, own) for own in table]
            effects = {MISSING_LEVEL: rows[-1] if term.has_missing_level else Sql("NULL")}
            effects |= {level: rows[i] for level, i in places[term.name].items()}
            return _level_effect(dialect, term, *translator.key(node, term.name), effects, rows[-1])
        writer = FormulaWriter(dialect, translator.value(node, "number", term.name), _inline)
        basis = factors[0].term.basis
        if not basis.cell:
            values, _ = writer.write_basis(basis)
        elif not rest:
            return writer.write_curve(basis, table)
        else:
            values = [writer.write_curve(basis, column) for column in np.eye(len(table))]
        products = (
            sql("{} * {}", effect(rest, own), value)
            for own, value in zip(table, values, strict=True)
        )
        return sql("({})", joined(" + ", products))

    parts = [dialect.as_double(Sql(number_literal(intercept)))]
    parts += [effect(Features.of(spec).terms[name], table) for name, table in tables.items()]
    total = sql("(\n  {}\n)", joined("\n  + ", parts))
    if dialect.without_nan.count("{x}") > 1:
        return sql("CASE WHEN {} THEN {} END", is_finite(total), total).text
    for infinity in ("'Infinity'", "'-Infinity'"):
        total = sql("NULLIF({}, {})", total, dialect.as_double(Sql(infinity)))
    return dialect.defined(total).text

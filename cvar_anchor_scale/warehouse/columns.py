"""A warehouse's columns: their types as drivers report them, and the SQL that reads them as a plan asks."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from cvar_anchor_scale.errors import SpecError
from cvar_anchor_scale.expr import types
from cvar_anchor_scale.expr.keys import MISSING
from cvar_anchor_scale.expr.tree import Input
from cvar_anchor_scale.expr.types import Type
from cvar_anchor_scale.expr.uses import PARSED_TYPE_BY_USE, expected_type
from cvar_anchor_scale.spec.entries import CsvOptions
from cvar_anchor_scale.spec.plan import ReadPlan, ReadPlanner
from cvar_anchor_scale.warehouse.dialect import Dialect
from cvar_anchor_scale.warehouse.fragments import Sql, sql

_ANY_DECIMAL = types.decimal(38, 9)  # for a NUMERIC that does not say how many places it has
_TYPE_NAMES = {
    r"bool(ean)?": types.BOOLEAN,
    r"u?(tiny|small|big)?int(eger|\d*)": types.BIGINT,
    r"real|float(4|32)": types.FLOAT,
    r"double( precision)?|float(8|64)": types.DOUBLE,
    r"(var)?char|text|(fixed)?string|uuid|enum\d*": types.TEXT,
    r"date(32)?": types.DATE,
    r"timestamp(tz|_[ln]?tz| with time zone)?|datetime(64)?": types.TIMESTAMP,
    r"(big)?numeric|decimal": _ANY_DECIMAL,
}


def described_type(column: Sequence[Any], dialect: Dialect) -> Type:
    """The type in a DB-API cursor's description of a column. One that is not recognised is unknown."""
    code = dialect.type_names.get(column[1], "") if dialect.type_names else column[1]
    name, *arguments = re.findall(
        r"[\w ]+", re.sub(r"(nullable|lowcardinality)\(", "", str(code).lower())
    ) or [""]
    if name == "float":  # which has 32 bits in Spark and 64 elsewhere
        return types.FLOAT if dialect.is_float_narrow else types.DOUBLE
    found = next(
        (own for pattern, own in _TYPE_NAMES.items() if re.fullmatch(pattern, name)), types.UNKNOWN
    )
    size = [int(own) for own in arguments if own.strip().isdigit()] or list(column[4:6])
    if found is _ANY_DECIMAL and len(size) == 2 and None not in size:
        return (
            types.BIGINT if dialect.are_integers_decimals and not size[1] else types.decimal(*size)
        )
    return types.INSTANT if name == "timestamptz" else found


def arrow_type(field: Any) -> Type:
    """The type of a column that a driver gave as Arrow. ADBC sends PostgreSQL's NUMERIC as text, with a note."""
    note = (
        getattr(field.type, "type_name", "")
        or (field.metadata or {}).get(b"ADBC:postgresql:typname", b"").decode()
    )
    if note:
        return (
            _ANY_DECIMAL if note == "numeric" else types.TEXT if note == "uuid" else types.UNKNOWN
        )
    return types.from_arrow(field.type)


def typed_plan(
    planner: ReadPlanner, source: str, names: Sequence[str] | None, stored: Mapping[str, Type]
) -> ReadPlan:
    """The typed plan for a table. A column that `stored` lacks has the type that its use implies."""

    def type_of(column: str) -> Type:
        return stored.get(column, types.UNKNOWN)

    plan = planner.make_plan(source, names, type_of)
    return plan.with_types(
        [expected_type(needed, type_of(needed.column)) for needed in plan.inputs]
    )


class Columns:
    """`named` gives the SQL by which the query calls a column."""

    def __init__(
        self,
        dialect: Dialect,
        stored: Mapping[str, Type],
        options: CsvOptions,
        named: Callable[[str], Sql],
    ) -> None:
        self._dialect, self._stored, self._options, self.named = dialect, stored, options, named

    def stored(self, needed: Input) -> Type:
        """The column's own type."""
        return self._stored.get(needed.column, types.UNKNOWN)

    def is_parsed(self, needed: Input) -> bool:
        """Whether the column is text that stands for something else."""
        return self.stored(needed) == types.TEXT and needed.use in (*PARSED_TYPE_BY_USE, "content")

    def parsed(self, needed: Input, kind: str) -> Sql:
        """Text as a double, as seconds since 1970 or as a boolean, with null for the usual spellings of that."""
        dialect, options = self._dialect, self._options
        if (options.date_format and kind == "time") or (
            options.decimal == "," and kind == "number"
        ):
            raise SpecError(
                f"The column {needed.column!r} is text, and a warehouse cannot apply [csv] date_format or decimal to "
                "it. Convert it in a view or with --query."
            )
        trimmed = dialect.call("TRIM", self.named(needed.column))
        missing = ", ".join(map(dialect.literal, (*MISSING, *(options.null or ()))))
        text = sql("CASE WHEN {0} NOT IN ({1}) THEN {0} END", trimmed, missing)
        cast = "TRY_CAST" if needed.use.endswith("or null") else "CAST"
        if kind == "time":
            if dialect.seconds_of_text:
                return sql(dialect.seconds_of_text, x=text, cast=cast)
            return sql(dialect.seconds, x=sql("CAST({} AS TIMESTAMP)", text))
        truths = "WHEN {0} IN ('true', 't', 'yes', 'y') THEN 1 WHEN {0} IN ('false', 'f', 'no', 'n') THEN 0"
        digits = sql(dialect.double_of_text, x=text, cast=cast, double=dialect.double)
        number = sql("CASE {} ELSE {} END", sql(truths, dialect.call("LOWER", trimmed)), digits)
        return sql("({} <> 0)", number) if kind == "boolean" else dialect.defined(number)

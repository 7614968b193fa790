"""A warehouse's columns: their types as drivers report them, and the SQL that reads them."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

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

if TYPE_CHECKING:
    import pyarrow as pa

FETCH_ADVICE = "Or use --fetch, which streams the columns and computes here"

_ANY_DECIMAL = types.decimal(38, 9)  # for a NUMERIC that does not say how many places it has
_CLOCK = Type("TIME", "other")
_TYPE_BY_PATTERN = {
    r"bool(ean)?": types.BOOLEAN,
    r"u?(tiny|small|big)?int(eger|\d*)": types.BIGINT,
    r"real|float(4|32)": types.FLOAT,
    r"double( precision)?|float(8|64)": types.DOUBLE,
    r"(var)?char|text|(fixed)?string|uuid|enum\d*": types.TEXT,
    r"date(32)?": types.DATE,
    r"timestamptz": types.INSTANT,
    r"timestamp(_[ln]?tz| with time zone)?|datetime(64)?": types.TIMESTAMP,
    r"time(64)?": _CLOCK,
    r"(big)?numeric|decimal": _ANY_DECIMAL,
}
_TYPE_BY_ADBC_NAME = {"numeric": _ANY_DECIMAL, "uuid": types.TEXT}


def is_clock(value_type: Type) -> bool:
    """Whether a type is that of a time of day, with neither date nor zone."""
    return value_type.name in ("TIME", "TIME_NS")


def described_type(column: Sequence[Any], dialect: Dialect) -> Type:
    """Return the type in a DB-API cursor's description of a column, or else the unknown type."""
    type_code = column[1]
    if dialect.type_names:
        type_code = dialect.type_names.get(type_code, "")
    # ClickHouse's Nullable(Decimal(9, 2)) gives the name "decimal" and the arguments "9" and " 2".
    unwrapped = re.sub(r"(nullable|lowcardinality)\(", "", str(type_code).lower())
    name, *arguments = re.findall(r"[\w ]+", unwrapped) or [""]

    if name == "float":
        return types.FLOAT if dialect.is_float_narrow else types.DOUBLE
    if name == "time" and unwrapped.endswith("with time zone"):
        return types.UNKNOWN
    named_type = _look_up_type(name)
    if named_type is not _ANY_DECIMAL:
        return named_type

    # The precision and scale are in the type's name, or else in their places in the description.
    sizes = [int(argument) for argument in arguments if argument.strip().isdigit()]
    sizes = sizes or list(column[4:6])
    if len(sizes) != 2 or None in sizes:
        return _ANY_DECIMAL
    precision, scale = sizes
    if dialect.are_integers_decimals and scale == 0:
        return types.BIGINT
    return types.decimal(precision, scale)


def _look_up_type(name: str) -> Type:
    for pattern, named_type in _TYPE_BY_PATTERN.items():
        if re.fullmatch(pattern, name):
            return named_type
    return types.UNKNOWN


def arrow_type(field: pa.Field) -> Type:
    """Return the type of a column that a driver gave as Arrow.

    ADBC sends what Arrow lacks, such as PostgreSQL's NUMERIC, as text with a note of its real type.
    """
    metadata = field.metadata or {}
    noted_name = getattr(field.type, "type_name", "")
    noted_name = noted_name or metadata.get(b"ADBC:postgresql:typname", b"").decode()
    if noted_name:
        return _TYPE_BY_ADBC_NAME.get(noted_name, types.UNKNOWN)
    return types.from_arrow(field.type)


def typed_plan(
    planner: ReadPlanner, source: str, names: Sequence[str] | None, stored: Mapping[str, Type]
) -> ReadPlan:
    """Make the typed plan for a table. A column that `stored` lacks gets its type from its use."""

    def type_of(column: str) -> Type:
        return stored.get(column, types.UNKNOWN)

    plan = planner.make_plan(source, names, type_of)
    return plan.with_types(
        [expected_type(needed, type_of(needed.column)) for needed in plan.inputs]
    )


class Columns:
    """Reads a table's columns as a plan asks.

    Args:
        dialect: The SQL to write.
        stored: The types of the columns, as far as they are known.
        options: The spec's `[csv]`, which says what else spells a missing value in text.
        named: Gives the SQL by which the query calls a column.
    """

    def __init__(
        self,
        dialect: Dialect,
        stored: Mapping[str, Type],
        options: CsvOptions,
        named: Callable[[str], Sql],
    ) -> None:
        self._dialect = dialect
        self._stored = stored
        self._options = options
        self.named = named

    def stored(self, needed: Input) -> Type:
        """Return the column's type in the table."""
        return self._stored.get(needed.column, types.UNKNOWN)

    def is_parsed(self, needed: Input) -> bool:
        """Whether the column is text that stands for something else."""
        return self.stored(needed) == types.TEXT and needed.use in (*PARSED_TYPE_BY_USE, "content")

    def trim_and_nullify(self, text: Sql) -> Sql:
        """Trim text, and make NULL of the spellings of a missing value."""
        spellings = (*MISSING, *(self._options.null or ()))
        return sql(
            "CASE WHEN {trimmed} NOT IN ({missing}) THEN {trimmed} END",
            trimmed=self._dialect.call("TRIM", text),
            missing=", ".join(map(self._dialect.literal, spellings)),
        )

    def read_text(self, needed: Input) -> Sql:
        """Read a column of any type as trimmed text, which is NULL for a missing value."""
        return self.trim_and_nullify(self._dialect.as_text(self.named(needed.column)))

    def read_time_text(self, needed: Input) -> Sql:
        """Read text whose times have no format but the one that the engine expects."""
        if self._options.date_format:
            raise _make_option_refusal(needed)
        return self.read_text(needed)

    def parse_number(self, needed: Input) -> Sql:
        """Read text as a double."""
        if self._options.decimal == ",":
            raise _make_option_refusal(needed)
        return self._dialect.defined(self._parse_truth_or_digits(needed))

    def parse_boolean(self, needed: Input) -> Sql:
        """Read text as a boolean."""
        return sql("({} <> 0)", self._parse_truth_or_digits(needed))

    def _parse_truth_or_digits(self, needed: Input) -> Sql:
        dialect = self._dialect
        column = self.named(needed.column)
        digits = sql(
            dialect.double_of_text,
            x=self.trim_and_nullify(column),
            cast="TRY_CAST" if needed.use.endswith("or null") else "CAST",
            double=dialect.double,
        )
        return sql(
            "CASE WHEN {word} IN ('true', 't', 'yes', 'y') THEN 1 "
            "WHEN {word} IN ('false', 'f', 'no', 'n') THEN 0 ELSE {digits} END",
            word=dialect.call("LOWER", dialect.call("TRIM", column)),
            digits=digits,
        )


def _make_option_refusal(needed: Input) -> SpecError:
    return SpecError(
        f"The column {needed.column!r} is text, and a warehouse cannot apply [csv] date_format or "
        f"decimal to it. Convert it in a view or with --query. {FETCH_ADVICE}."
    )

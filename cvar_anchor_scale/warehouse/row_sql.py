"""A spec's values for each row of one table, as SQL, and the rule for which rows are used.

The pass, the residuals and the exported model all start from here.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from cvar_anchor_scale.errors import format_list, warn
from cvar_anchor_scale.expr import types
from cvar_anchor_scale.expr.tree import Node, walk
from cvar_anchor_scale.expr.types import Type
from cvar_anchor_scale.spec.plan import ReadPlanner
from cvar_anchor_scale.spec.row_values import KEY_ROLES, Role, RowValue
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.warehouse.columns import Columns, typed_plan
from cvar_anchor_scale.warehouse.dialect import UNDEFINED, Dialect
from cvar_anchor_scale.warehouse.fragments import ShareAs, Sql, chain, is_finite, sql
from cvar_anchor_scale.warehouse.layers import Layers
from cvar_anchor_scale.warehouse.row_columns import RowColumns, Status
from cvar_anchor_scale.warehouse.translation import KeyKind, Translator

_VALUES_BY_DATE_PART = {
    "quarter": 4,
    "dayofweek": 7,
    "isodow": 7,
    "month": 12,
    "hour": 24,
    "day": 31,
}


@dataclass(frozen=True)
class TableSchema:
    """What is known of the table that SQL is written for. Without a connection, that is little.

    Attributes:
        dialect: Its engine's SQL.
        name: What messages call it.
        columns: The names of its columns, if they are known.
        types: The types of those columns whose types are known.
    """

    dialect: Dialect
    name: str = "The table"
    columns: Sequence[str] | None = None
    types: Mapping[str, Type] = field(default_factory=dict)


class KeySql(NamedTuple):
    """A key.

    Attributes:
        value: Its SQL.
        kind: What the engine returns for it.
        type: The type of that SQL, or `UNKNOWN` if it depends on a column whose type is not known.
    """

    value: Sql
    kind: KeyKind
    type: Type

    def test_presence(self, dialect: Dialect) -> Sql:
        """Write a condition that holds unless the key is NULL or a number that is not finite."""
        if self.type.is_float:
            return is_finite(self.value)
        if self.type.kind in ("text", "boolean", "time") or self.type.scale == 0:
            return sql("{} IS NOT NULL", self.value)
        is_undefined = dialect.is_undefined(self.value, UNDEFINED)
        return sql("({} IS NOT NULL AND NOT {})", self.value, is_undefined)


class RowSql:
    """The translated values of a spec. Anything that cannot be translated is refused on creation.

    Args:
        spec: The spec.
        schema: The table.
        name_column: Gives the SQL for one of the table's columns.
        share: Gives the SQL for a value that is used more than once.
        only: Translate only the inputs of the terms with these names.

    Attributes:
        numbers: Each number, as a double in which NaN is NULL.
        n_distinct: For each input of a term that is a part of a time, how many values it can have.
        keys: Each key.
        filter: The spec's `where`, if it has one.
        changes_case: Whether any value depends on which letters have an upper and a lower case.
    """

    def __init__(
        self,
        spec: Spec,
        schema: TableSchema,
        name_column: Callable[[str], Sql],
        share: ShareAs,
        only: Collection[str] | None = None,
    ) -> None:
        self.spec = spec
        self.dialect = schema.dialect
        plan = typed_plan(ReadPlanner(spec, only=only), schema.name, schema.columns, schema.types)
        columns = Columns(self.dialect, schema.types, spec.csv, name_column)
        translator = Translator(self.dialect, columns, share)
        self.changes_case = any(
            node.op in ("lower", "upper", "ilike") for node in walk(*plan.trees)
        )

        self.filter = None
        if plan.where:
            value, node = plan.where
            self.filter = translator.value(node, "boolean", value.name)

        self.numbers: dict[RowValue, Sql] = {}
        self.n_distinct: dict[RowValue, int] = {}
        self.keys: dict[RowValue, KeySql] = {}
        for value, node in plan.values:
            if value.role in KEY_ROLES:
                key, kind = translator.key(node, value.name)
                key_type = _find_key_type(node, kind, schema.types)
                self.keys[value] = KeySql(value=share(key, value.name), kind=kind, type=key_type)
            else:
                number = translator.value(node, "number", value.name)
                self.numbers[value] = share(number, value.name)
                if value.term and (n_distinct := _count_distinct(node)):
                    self.n_distinct[value] = n_distinct

    @classmethod
    def in_layers(
        cls, spec: Spec, schema: TableSchema, layers: Layers, only: Collection[str] | None = None
    ) -> RowSql:
        """Translate for a whole SELECT, whose layers compute each shared value once."""
        return cls(spec, schema, layers.column, layers.share, only)

    def find_number(self, role: Role) -> Sql | None:
        """Return the target or the weight, if there is one."""
        return next((text for value, text in self.numbers.items() if value.role == role), None)

    def write_status(self) -> Sql:
        """Write each row's `Status`."""
        status = Sql(str(Status.USED.value))
        if weight := self.find_number("weight"):
            status = sql(
                "CASE WHEN {weight} > 0 THEN {used} WHEN {weight} = 0 THEN {zero} "
                "ELSE {negative} END",
                weight=weight,
                used=status,
                zero=Status.WEIGHTLESS.value,
                negative=Status.NEGATIVE_WEIGHT.value,
            )
        either = "CASE WHEN {} THEN {} ELSE {} END"
        tests = dict.fromkeys(filter(None, self._test_values()))
        status = sql(either, chain(" AND ", tests), status, Status.DROPPED.value)
        if self.filter:
            status = sql(either, self.filter, status, Status.FILTERED.value)
        return status

    def write_missing(self, status: Sql) -> Sql:
        """Write which values a dropped row lacks, as `RowColumns` describes it."""
        letters = [
            sql("CASE WHEN {} THEN 'n' ELSE 'y' END", test) if test else Sql("'n'")
            for test in self._test_values()
        ]
        return only_for(Status.DROPPED, status, chain(" || ", letters))

    def _test_values(self) -> list[Sql | None]:
        """Test each number and key for whether a row has it. None means that a row need not."""
        columns = RowColumns(self.spec)
        tests: list[Sql | None] = [is_finite(self.numbers[value]) for value in columns.numbers]
        for value in columns.keys.values():
            is_needed = not value.has_missing_level
            tests.append(self.keys[value].test_presence(self.dialect) if is_needed else None)
        return tests


def only_for(wanted: Status, status: Sql, value: Sql) -> Sql:
    """Write a value that is NULL in rows with any other status."""
    return sql("CASE WHEN {} = {} THEN {} END", status, wanted.value, value)


def _count_distinct(node: Node) -> int | None:
    while node.op == "cast":
        (node,) = node.operands
    return _VALUES_BY_DATE_PART.get(node.detail) if node.op == "date_part" else None


def _find_key_type(node: Node, kind: KeyKind, stored_types: Mapping[str, Type]) -> Type:
    if kind == "text":
        return types.TEXT
    if kind in ("number", "time"):  # A computed time is its seconds since 1970.
        return types.DOUBLE
    is_known = all(
        stored_types.get(needed.column, types.UNKNOWN) != types.UNKNOWN for needed in node.inputs
    )
    if node.input and is_known and stored_types[node.input.column] == types.TEXT:
        return types.TEXT
    # A part of a date is a number, whichever kind of time it is taken from.
    return node.type if is_known or node.op == "date_part" else types.UNKNOWN


def warn_of_aliases(spec: Spec, schema: TableSchema) -> None:
    """Say that aliases cannot be settled without the table's columns."""
    if schema.columns is None and spec.aliases:
        warn(
            f"The SQL reads {format_list(spec.aliases)} by those names. Give the table's --columns "
            "to use their aliases."
        )

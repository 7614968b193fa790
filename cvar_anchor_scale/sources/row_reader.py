"""Turns one row of scalars into the inputs of a read plan, as `columns` does for a batch.

A plan takes milliseconds to make, and depends on the names and types of the columns. So plans are
kept by those, and never by values.

A row's types can come in very many patterns: twenty columns that may each be 1, 1.5 or None have
billions. But the type of most columns is of no account: the spec only makes a double of them, or
only takes them whole as a key. Such a column gets one fixed type before the plan is looked up.
"""

from __future__ import annotations

import datetime
import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa

from cvar_anchor_scale.errors import Error
from cvar_anchor_scale.expr import tree, types
from cvar_anchor_scale.expr.keys import key_text
from cvar_anchor_scale.expr.tree import Input, Node
from cvar_anchor_scale.expr.types import Type
from cvar_anchor_scale.sources import arrays
from cvar_anchor_scale.sources.columns import Converter
from cvar_anchor_scale.sources.scalar_rows import unwrap_scalar
from cvar_anchor_scale.sources.text.fields import Conventions
from cvar_anchor_scale.sources.text.plain_field import NotPlainError, read_plain_field
from cvar_anchor_scale.spec.plan import ReadPlan, ReadPlanner
from cvar_anchor_scale.spec.resolve import fold_name
from cvar_anchor_scale.spec.row_values import KEY_ROLES

_Role: TypeAlias = Literal["key", "double", "other"]

_MOST_HEADERS = 32
_MOST_SCHEMAS = 128
_INT64_LIMIT = 2**63
_MOST_DECIMAL_EXPONENT = 18

_TYPE_BY_CLASS: Mapping[type, Type] = {
    type(None): types.NULL,
    bool: types.BOOLEAN,
    int: types.BIGINT,
    float: types.DOUBLE,
    np.float32: types.FLOAT,
    str: types.TEXT,
    datetime.date: types.DATE,
    datetime.datetime: types.TIMESTAMP,
    datetime.time: types.from_arrow(pa.time64("us")),
}


@dataclass(frozen=True, eq=False)
class RowSchema:
    """How rows with some names and stored types are read. It is equal only to itself.

    Attributes:
        plan: The read plan, without types.
        conventions: How text is spelled in each input whose strings are not taken as they are.
    """

    plan: ReadPlan
    conventions: Mapping[Input, Conventions]


class RowInputs(NamedTuple):
    """One row, as the type and the Python value of each input of its schema's plan."""

    schema: RowSchema
    input_types: tuple[Type, ...]
    values: list[object]


@dataclass(frozen=True, eq=False)
class _Header:
    """What the spec reads of rows with some names. It is equal only to itself.

    Attributes:
        names: The names.
        columns: Those that are needed.
        numbers: The columns of which only doubles are made, with what reads their text.
        keys: The columns that are only taken whole as keys.
    """

    names: tuple[str, ...]
    columns: list[str]
    numbers: Mapping[str, Callable[[str], object]]
    keys: frozenset[str]


class RowReader:
    """Reads single rows for one spec. Threads can share it.

    `make_planner` is called for each new plan, since a planner never forgets any.
    """

    def __init__(self, make_planner: Callable[[], ReadPlanner]) -> None:
        self._make_planner = make_planner
        planner = make_planner()
        self._known_names = planner.mentioned_names | set(map(fold_name, planner.spec.columns))
        self._find_header = functools.lru_cache(_MOST_HEADERS)(self._build_header)
        self._find_schema = functools.lru_cache(_MOST_SCHEMAS)(self._build_schema)

    def read(self, row: Mapping[str, object]) -> RowInputs:
        """Return a row's inputs. Raise NotPlainError for any that a batch might object to."""
        # Neither the order of the keys nor those that the spec cannot mean make a new header.
        known = {}
        for key, scalar in row.items():
            if fold_name(str(key)) in self._known_names:
                known[str(key)] = scalar
        header = self._find_header(tuple(sorted(known)))
        if header is None:
            raise NotPlainError

        stored = {column: _store(header, column, known[column]) for column in header.columns}
        schema = self._find_schema(header, tuple(stored_type for stored_type, _ in stored.values()))
        if schema is None:
            raise NotPlainError

        input_types = []
        values = []
        for plan_input in schema.plan.inputs:
            input_type, value = _convert(schema, plan_input, *stored[plan_input.column])
            input_types.append(input_type)
            values.append(value)
        return RowInputs(schema=schema, input_types=tuple(input_types), values=values)

    def _build_header(self, names: tuple[str, ...]) -> _Header | None:
        if len(set(map(fold_name, names))) < len(names):  # Their order could then matter.
            return None
        planner = self._make_planner()
        try:
            columns = planner.select_columns("the row", names)
            number_plan = planner.make_plan("the row", names, lambda _column: types.DOUBLE)
            text_plan = planner.make_plan("the row", names, lambda _column: types.TEXT)
        except Error:
            return None

        roles_as_number = _list_roles(number_plan)
        roles_as_text = _list_roles(text_plan)
        readers = Converter.for_plan(text_plan, planner, {}).readers
        numbers: dict[str, Callable[[str], object]] = {}
        keys = set()
        for column in columns:
            text_input, *others = (item for item in text_plan.inputs if item.column == column)
            roles = roles_as_number[column] | roles_as_text[column]
            if others:
                continue
            if roles == {"key"} and text_input.use == "stored":
                keys.add(column)
            elif roles == {"double"} and text_input.use in ("number", "number or null"):
                numbers[column] = functools.partial(
                    read_plain_field,
                    use=text_input.use,
                    conventions=readers[text_input].conventions,
                )
        return _Header(names=names, columns=columns, numbers=numbers, keys=frozenset(keys))

    def _build_schema(self, header: _Header, stored_types: tuple[Type, ...]) -> RowSchema | None:
        planner = self._make_planner()
        type_by_column = dict(zip(header.columns, stored_types, strict=True))
        try:
            plan = planner.make_plan("the row", header.names, type_by_column.__getitem__)
        except Error:
            return None
        readers = Converter.for_plan(plan, planner, {}).readers
        conventions = {plan_input: reader.conventions for plan_input, reader in readers.items()}
        return RowSchema(plan=plan, conventions=conventions)


def _list_roles(plan: ReadPlan) -> dict[str, set[_Role]]:
    """List what a plan does with each column: take it as a key, make a double of it, or other."""
    roles: dict[str, set[_Role]] = {plan_input.column: set() for plan_input in plan.inputs}
    for value, root in plan.values:
        if root.input and value.verbatim:  # Only its strings are named letter for letter.
            roles[root.input.column].add("other")
        elif root.input:
            roles[root.input.column].add("key" if value.role in KEY_ROLES else "double")
    for node in tree.walk(*plan.trees):
        for operand in node.operands:
            if operand.input:
                roles[operand.input.column].add("double" if _makes_double(node) else "other")
    return roles


def _makes_double(node: Node) -> bool:
    return node.op in ("cast", "try_cast") and node.template.endswith(" AS DOUBLE)")


def _store(header: _Header, column: str, scalar: object) -> tuple[Type, object]:
    """Return the type in which a column counts as stored, and its value in that type."""
    try:
        value = unwrap_scalar(scalar)
    except (OverflowError, ValueError, NotImplementedError):  # a time outside Python's years
        raise NotPlainError from None
    if column in header.numbers:
        if type(value) is str:
            value = header.numbers[column](value)
        return types.DOUBLE, _make_double(value)
    stored_type, value = _find_type(value)
    if column in header.keys:
        return types.TEXT, name_key(value)
    return stored_type, value


def _make_double(value: object) -> float | None:
    if value is None or type(value) is float:
        return value
    _, value = _find_type(value)
    if not isinstance(value, int | np.float32 | Decimal):
        raise NotPlainError
    return float(value)


def name_key(value: object, *, verbatim: bool = False) -> str | None:
    """Return the name of a key's unwrapped value, or None if it counts as missing."""
    if isinstance(value, np.float32):
        value = float(str(value))
    if value is None or (isinstance(value, float) and not math.isfinite(value)):
        return None
    return key_text(value, verbatim=verbatim)


def _find_type(value: object) -> tuple[Type, object]:
    """Return the type that a column of one unwrapped value has, and the value in that type."""
    if type(value) is Decimal and abs(value.adjusted()) < _MOST_DECIMAL_EXPONENT:
        try:
            array = arrays.normalise(pa.array([value]), zone=None)
        except pa.ArrowException:  # It has too many digits.
            raise NotPlainError from None
        return types.from_arrow(array.type), array[0].as_py()

    value_type = _TYPE_BY_CLASS.get(type(value))
    if value_type is None or (type(value) is int and abs(value) >= _INT64_LIMIT):
        raise NotPlainError
    if type(value) is str and not value.isprintable():  # such as NUL, or half a surrogate pair
        raise NotPlainError
    if isinstance(value, datetime.time) and value.tzinfo:
        raise NotPlainError
    if isinstance(value, datetime.datetime) and value.tzinfo:
        return types.INSTANT, value
    return value_type, value


def _convert(
    schema: RowSchema, plan_input: Input, value_type: Type, value: object
) -> tuple[Type, object]:
    """Read a stored value as an input's use demands, and return it with its type."""
    plan = schema.plan
    if type(value) is str and plan_input in schema.conventions:
        field = read_plain_field(value, plan_input.use, schema.conventions[plan_input])
        value_type, value = _find_type(field)

    # Beside a literal date, anything but a time may get a warning or an error.
    is_time_or_null = value is None or isinstance(value, datetime.date)
    if not is_time_or_null and plan_input in plan.inputs_beside_dates:
        raise NotPlainError
    if value_type is types.INSTANT and not plan.shows_time_zones:
        return types.TIMESTAMP, value
    return value_type, value

"""A table or query in an open warehouse, and the queries that a pass puts to it.

The package `warehouse` writes the SQL and talks to the drivers. This module joins the two for one
request. `pushdown` and `warehouse_sampling` both start from `open_table`.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from cvar_anchor_scale.errors import DataError, SpecError, warn
from cvar_anchor_scale.expr.keys import key_text
from cvar_anchor_scale.resources import format_size, parse_size
from cvar_anchor_scale.scanning.request import Request
from cvar_anchor_scale.statistics.reduction import Reduction
from cvar_anchor_scale.warehouse.adapters import Answer
from cvar_anchor_scale.warehouse.connections import Warehouse, connect
from cvar_anchor_scale.warehouse.fragments import Sql
from cvar_anchor_scale.warehouse.query import Compiler
from cvar_anchor_scale.warehouse.relation import spellings
from cvar_anchor_scale.warehouse.result import Result, key_name

PARTITION_COLUMN = "part_0"  # what the queries call the partition's key

_BYTES_PER_VALUE = 100  # in the driver's buffer, as a Python object and in an array


@dataclass
class Partition:
    """One partition of a table.

    Attributes:
        values: The values in the warehouse that have this partition's name. There can be several.
        n_rows: How many rows it has, before the filter.
    """

    values: list[object] = field(default_factory=list)
    n_rows: int = 0


class WarehouseTable:
    """A table or query in an open warehouse, with the SQL for a spec.

    Attributes:
        warehouse: The connection.
        name: What messages and reports call it.
        sql: The text that stands for it after FROM.
        compiler: What writes the spec's queries for its columns.
    """

    def __init__(self, warehouse: Warehouse, request: Request, reduction: Reduction) -> None:
        self.warehouse = warehouse
        self.name = f"{request.table or 'a query'} in {warehouse.name}"
        self._reduction = reduction
        self.sql, header = _find_relation(warehouse, request)
        self.compiler = Compiler(
            reduction.spec, warehouse.dialect, list(header.columns) or None, header.types, self.name
        )
        if self.compiler.changes_case and warehouse.dialect.name == "postgres":
            _warn_of_c_locale(warehouse)

    def list_partitions(self) -> dict[str | None, Partition]:
        """Query the table's partitions, by name. None stands for the rows that have none."""
        key_kind = self.compiler.key_kinds[PARTITION_COLUMN]
        key = self.compiler.shape.keys[PARTITION_COLUMN]
        answer = self.warehouse.ask(self.compiler.partitions(self.sql))

        partitions: dict[str | None, Partition] = {}
        for value, n_rows in zip(*answer.columns.values(), strict=False):
            is_missing = _is_missing_key(value)
            name = None if is_missing else key_name(value, key_kind, key)
            partition = partitions.setdefault(name, Partition())
            partition.values.append(None if is_missing else value)
            partition.n_rows += int(n_rows)
        return partitions

    def aggregate(self, condition: Sql | None = None) -> Result:
        """Run the pass on the rows that meet a condition. Refuse a result too large for memory."""
        shape = self.compiler.shape
        column_names = (*shape.number_columns, *shape.text_columns)
        budget = self._reduction.budget
        row_bytes = _BYTES_PER_VALUE * len(column_names)
        most_rows = max(budget // row_bytes, 1)

        shift = self._query_shift(condition)
        query = self.compiler.aggregate(
            self.sql, condition, most_rows, shift, pooled=self._reduction.pooled
        )
        answer = self.warehouse.ask(query)
        # Snowflake can be set to fold even quoted names.
        columns = {name.lower(): values for name, values in answer.columns.items()}

        # Every row says how many the whole result has, even if fewer were sent.
        stated_sizes = columns.get("result_rows", ())
        if len(stated_sizes) == 0:
            columns = {name: [] for name in column_names}
        elif (n_rows := int(stated_sizes[0])) > most_rows:
            raise SpecError(
                f"The result has {n_rows:,} groups and would need about "
                f"{format_size(n_rows * row_bytes)} of memory; the limit is {format_size(budget)} "
                "(--memory). If a key is an ID, use a coarser key."
            )
        return Result.of(shape, columns, self.compiler.key_kinds, "The result")

    def _query_shift(self, condition: Sql | None) -> list[float]:
        """Fetch what is taken off each column before it is summed, where that is worth a query.

        PostgreSQL shares the sums among its workers only if the shift is given as constants.
        Elsewhere this returns nothing, and the pass's query works the shift out for itself.
        """
        if self.warehouse.dialect.name != "postgres":
            return []
        answer = self.warehouse.ask(self.compiler.shift(self.sql, condition))
        return [values[0] for values in answer.columns.values()]


@contextmanager
def open_table(request: Request, reduction: Reduction) -> Iterator[WarehouseTable]:
    """Connect to the request's warehouse, and yield its table or query."""
    if request.refresh and not reduction.spec.partition:
        raise SpecError("refresh names partitions, and the spec has no `partition`.")
    with connect(request.source, request.dialect) as warehouse:
        if request.max_bytes_billed is not None:
            warehouse.adapter.limit_billing(parse_size(request.max_bytes_billed))
        yield WarehouseTable(warehouse, request, reduction)


def _find_relation(warehouse: Warehouse, request: Request) -> tuple[str, Answer]:
    """Return the first spelling of the table that the warehouse accepts, and its columns.

    If it accepts none, raise the error for the first, which is the likeliest to have been meant.
    """
    failures = []
    for spelling in spellings(request.table, request.query, warehouse.dialect):
        try:
            return spelling, warehouse.ask(f"SELECT * FROM {spelling} AS cas_source LIMIT 0")
        except DataError as error:
            failures.append(error)
    raise failures[0]


def _warn_of_c_locale(warehouse: Warehouse) -> None:
    answer = warehouse.ask("SELECT datctype FROM pg_database WHERE datname = CURRENT_DATABASE()")
    if answer.columns["datctype"][0] in ("C", "POSIX"):
        warn(
            f"The locale of {warehouse.name} is C, where lower, upper and ILIKE know only the "
            "letters A to Z, unlike a scan of files. If the text has others, give its column "
            'COLLATE "und-x-icu" in --query.'
        )


def _is_missing_key(value: object) -> bool:
    """Whether a key is null or a number that is not finite. The text "nan" is a name."""
    if value is None:
        return True
    return not isinstance(value, str) and key_text(value) in ("nan", "inf", "-inf")

"""A table or query in an open warehouse: what the pass, the sample and prediction all start from.

The package `warehouse` writes the SQL and talks to the drivers. This module opens what a `Request`
names, so that its callers can put queries to the table or fetch its rows.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from cvar_anchor_scale.expr.types import Type
from cvar_anchor_scale.scanning.request import Request
from cvar_anchor_scale.spec.plan import ReadPlanner
from cvar_anchor_scale.warehouse.connections import Warehouse, connect
from cvar_anchor_scale.warehouse.layers import SOURCE
from cvar_anchor_scale.warehouse.row_sql import TableSchema

if TYPE_CHECKING:
    import pyarrow as pa


@dataclass(frozen=True)
class WarehouseTable:
    """A table or query in an open warehouse.

    Attributes:
        warehouse: The connection.
        name: What messages and reports call it.
        sql: The text that stands for it after FROM.
        columns: The names of its columns, if the driver gives them.
        types: The type of each of those.
    """

    warehouse: Warehouse
    name: str
    sql: str
    columns: Sequence[str] | None
    types: Mapping[str, Type]

    @property
    def schema(self) -> TableSchema:
        """What SQL for the table is written from. This needs a known dialect."""
        dialect = self.warehouse.dialect
        return TableSchema(dialect=dialect, name=self.name, columns=self.columns, types=self.types)

    def restrict(self, condition: str) -> WarehouseTable:
        """Return the rows that meet a condition, in which the table is called `SOURCE`."""
        return replace(self, sql=f"(SELECT * FROM {self.sql} AS {SOURCE} WHERE {condition})")

    def ask(self, query: str) -> Mapping[str, Sequence[Any]]:
        """Run a query of ours, and return its columns by their names in lower case."""
        # Snowflake can be set to fold even quoted names, and some drivers give an empty result no
        # columns at all.
        columns: dict[str, Sequence[Any]] = defaultdict(tuple)
        for name, values in self.warehouse.ask(query).columns.items():
            columns[name.lower()] = values
        return columns

    def select_columns(self, planner: ReadPlanner) -> list[str]:
        """List the columns that a plan reads. One that needs none must still count the rows."""
        return planner.select_columns(self.name, self.columns) or list(self.columns or ())[:1]

    def write_fetch(self, columns: Sequence[str]) -> str:
        """Write a query for some columns of all rows."""
        listed = ", ".join(map(self.warehouse.quote, columns))
        return f"SELECT {listed or '*'} FROM {self.sql} AS {SOURCE}"

    def fetch(self, planner: ReadPlanner) -> AbstractContextManager[pa.RecordBatchReader]:
        """Stream the columns that a plan reads."""
        return self.warehouse.stream(self.write_fetch(self.select_columns(planner)))


def connect_to(request: Request) -> AbstractContextManager[Warehouse]:
    """Connect to a request's warehouse. One whose source is an open `Warehouse` stays as it is."""
    return connect(
        request.source,
        request.dialect,
        needs_dialect=not request.fetch,
        max_bytes_billed=request.max_bytes_billed,
    )


@contextmanager
def open_table(request: Request) -> Iterator[WarehouseTable]:
    """Connect to a request's warehouse, and yield its table or query."""
    with connect_to(request) as warehouse:
        relation = warehouse.find_relation(request.table, request.query)
        table = WarehouseTable(
            warehouse=warehouse,
            name=relation.name,
            sql=relation.sql,
            columns=relation.columns,
            types=relation.types,
        )
        yield table.restrict(request.condition) if request.condition else table

"""The two ways to reduce a warehouse's rows to statistics: by a query there, or by fetching them.

Both have the same methods, so that `warehouse_pass` and its store work with either.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from cvar_anchor_scale.errors import SpecError, warn
from cvar_anchor_scale.expr.keys import key_text
from cvar_anchor_scale.resources import format_size
from cvar_anchor_scale.scanning.warehouse_table import WarehouseTable
from cvar_anchor_scale.spec.plan import ReadPlanner
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.reduction import Reduction
from cvar_anchor_scale.warehouse.partitions import PartitionSql
from cvar_anchor_scale.warehouse.result_rows import ResultRows, name_keys
from cvar_anchor_scale.warehouse.row_columns import PARTITION_COLUMN
from cvar_anchor_scale.warehouse.sums import columns as result_columns
from cvar_anchor_scale.warehouse.sums.query import PassQuery
from cvar_anchor_scale.warehouse.sums.result import to_aggregates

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


def list_partitions(table: WarehouseTable, queries: PartitionSql) -> dict[str | None, Partition]:
    """Query a table's partitions, by name. None stands for the rows that have none."""
    columns = table.ask(queries.write_listing(table.sql))
    values = columns[PARTITION_COLUMN]
    names = name_keys(values, queries.key.kind, queries.row_value)

    partitions: dict[str | None, Partition] = {}
    for value, name, n_rows in zip(values, names, columns["row_count"], strict=True):
        is_missing = _is_missing_key(value)
        partition = partitions.setdefault(None if is_missing else name, Partition())
        partition.values.append(None if is_missing else value)
        partition.n_rows += int(n_rows)
    return partitions


def _is_missing_key(value: object) -> bool:
    """Whether a key is null or a number that is not finite. The text "nan" is a name."""
    if value is None:
        return True
    return not isinstance(value, str) and key_text(value) in ("nan", "inf", "-inf")


class Pushdown:
    """Runs the pass as one query, so that only sums leave the warehouse."""

    def __init__(self, table: WarehouseTable, reduction: Reduction) -> None:
        self._table = table
        self._reduction = reduction
        self._query = PassQuery(reduction.spec, table.schema, pooled=reduction.pooled)
        if self._query.rows.changes_case:
            _warn_of_c_locale(table)

    def write_query(self) -> str:
        """Write the query that reads all rows, to learn what it would be billed for."""
        return self._query.write(self._table.sql)

    def reduce_all(self) -> Aggregates:
        """Return the statistics of all rows."""
        return self._to_aggregates(self._run_query(self._table))

    def reduce_partitions(
        self, partitions: Mapping[str | None, Partition], queries: PartitionSql, *, is_all: bool
    ) -> Iterator[tuple[str, Aggregates]]:
        """Yield the name and the statistics of each of some partitions, all from one scan."""
        table = self._table
        if not is_all:
            values = [value for partition in partitions.values() for value in partition.values]
            table = table.restrict(queries.write_condition(values))
        rows = self._run_query(table)

        # The table may have changed since it was listed, so partitions can have come or gone.
        name_by_row = rows.names[PARTITION_COLUMN]
        listed_names = [name or "" for name in partitions]
        for name in dict.fromkeys([*name_by_row, *listed_names]):
            yield name, self._to_aggregates(rows.take(name_by_row == name))

    def _run_query(self, table: WarehouseTable) -> ResultRows:
        """Return the result of the pass, and refuse one that is too large for memory."""
        query = self._query
        number_columns = result_columns.list_number_columns(query.plan, query.row_columns)
        budget = self._reduction.budget
        row_bytes = _BYTES_PER_VALUE * (len(number_columns) + len(query.key_kinds))
        most_rows = max(budget // row_bytes, 1)

        # With the shift as constants, an engine need not join it to every row, and PostgreSQL's
        # workers can share the sums. Where a query for it would be billed, it is done without.
        shifts: Sequence[float] = ()
        if not table.warehouse.dialect.bills_by_bytes:
            shift_columns = table.ask(query.write_shift(table.sql))
            shifts = [values[0] for values in shift_columns.values()]
        columns = table.ask(query.write(table.sql, most_rows=most_rows, known_shifts=shifts))

        # Every row says how many the whole result has, even if fewer were sent.
        stated_sizes = columns["result_rows"]
        n_rows = int(stated_sizes[0]) if len(stated_sizes) else 0
        if n_rows > most_rows:
            pooled_advice = "" if self._reduction.pooled else "--pooled, "
            raise SpecError(
                f"The result has {n_rows:,} groups and would need about "
                f"{format_size(n_rows * row_bytes)} of memory; the limit is {format_size(budget)} "
                f"(--memory). Use {pooled_advice}--fetch or, if a key is an ID, a coarser key."
            )
        digest = result_columns.digest_spec(self._reduction.spec)
        result_columns.check_guards(columns, digest, "The result")
        return ResultRows.read(columns, query.row_columns, query.key_kinds, number_columns)

    def _to_aggregates(self, rows: ResultRows) -> Aggregates:
        reduction = self._reduction
        return to_aggregates(
            self._query.plan, rows, pooled=reduction.pooled, budget=reduction.budget
        )


def _warn_of_c_locale(table: WarehouseTable) -> None:
    locale_query = table.warehouse.dialect.locale_query
    if not locale_query:
        return
    ((locale,),) = table.ask(locale_query).values()
    if locale in ("C", "POSIX"):
        warn(
            f"The locale of {table.warehouse.name} is C, where lower, upper and ILIKE know only "
            "the letters A to Z, unlike a scan of files. If the text has others, give its column "
            'COLLATE "und-x-icu" in --query.'
        )


class Fetch:
    """Streams the needed columns out of the warehouse, and sums them here."""

    def __init__(self, table: WarehouseTable, reduction: Reduction, *, progress: bool) -> None:
        self._table = table
        self._reduction = reduction
        self._progress = progress
        self._planner = ReadPlanner(reduction.spec)

    def write_query(self) -> str:
        """Write the query that reads all rows, to learn what it would be billed for."""
        return self._table.write_fetch(self._table.select_columns(self._planner))

    def reduce_all(self) -> Aggregates:
        """Return the statistics of all rows."""
        return self._reduce(self._table)

    def reduce_partitions(
        self, partitions: Mapping[str | None, Partition], queries: PartitionSql, *, is_all: bool
    ) -> Iterator[tuple[str, Aggregates]]:
        """Yield the name and the statistics of each of some partitions.

        Each has a query to itself, since a scan does not count unused rows by partition.
        """
        for name, partition in partitions.items():
            table = self._table.restrict(queries.write_condition(partition.values))
            yield name or "", self._reduce(table)

    def _reduce(self, table: WarehouseTable) -> Aggregates:
        from cvar_anchor_scale.scanning.passes import reduce_frame  # This loads the kernel.

        with table.fetch(self._planner) as rows:
            return reduce_frame(
                rows, self._reduction, progress=self._progress, name=f"rows of {table.name}"
            )

"""The pass inside a warehouse: run live, or printed for the user to run and imported afterwards."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from typing import Any

from cvar_anchor_scale.errors import (
    DataError,
    RetryLaterError,
    SpecError,
    check_choice,
    format_list,
    warn,
)
from cvar_anchor_scale.expr.keys import find_key_name, key_text, natural_order
from cvar_anchor_scale.resources import format_size, parse_size
from cvar_anchor_scale.scanning.acceptance import accepted, check_share
from cvar_anchor_scale.scanning.request import Request
from cvar_anchor_scale.scanning.store import Store, fingerprint
from cvar_anchor_scale.spec.meaning import warn_of_base_ten
from cvar_anchor_scale.spec.row_values import RowValue
from cvar_anchor_scale.spec.spec import Spec, as_spec
from cvar_anchor_scale.statistics.aggregates import Aggregates, with_content_digest
from cvar_anchor_scale.statistics.limits import default_budget
from cvar_anchor_scale.statistics.merging import merge_pass_parts
from cvar_anchor_scale.statistics.reduction import Reduction
from cvar_anchor_scale.statistics.statistics import Statistics
from cvar_anchor_scale.storage.files import Location, locate
from cvar_anchor_scale.warehouse.connections import Warehouse, connect
from cvar_anchor_scale.warehouse.dialects import dialect_named
from cvar_anchor_scale.warehouse.fragments import Sql
from cvar_anchor_scale.warehouse.identity import identity
from cvar_anchor_scale.warehouse.query import Compiler
from cvar_anchor_scale.warehouse.relation import spellings
from cvar_anchor_scale.warehouse.result import Result, key_name
from cvar_anchor_scale.warehouse.scoring import warn_of_aliases

_BYTES_A_VALUE = 100  # in the driver's buffer, as a Python object and in an array


class Table:
    """A table or query in an open warehouse, with the SQL for a spec."""

    def __init__(self, warehouse: Warehouse, request: Request, reduction: Reduction) -> None:
        self.warehouse, self._reduction = warehouse, reduction
        self.name = f"{request.table or 'a query'} in {warehouse.name}"
        failures = []
        for spelling in spellings(request.table, request.query, warehouse.dialect):
            self.sql = spelling
            try:
                empty = warehouse.ask(f"SELECT * FROM {self.sql} AS cas_source LIMIT 0")
                break
            except DataError as error:
                failures.append(error)
        else:
            raise failures[0]
        self.compiler = Compiler(
            reduction.spec, warehouse.dialect, list(empty.columns) or None, empty.types, self.name
        )
        if self.compiler.changes_case and warehouse.dialect.name == "postgres":
            self._warn_of_locale()

    def _warn_of_locale(self) -> None:
        locale = self.warehouse.ask(
            "SELECT datctype FROM pg_database WHERE datname = CURRENT_DATABASE()"
        )
        if locale.columns["datctype"][0] in ("C", "POSIX"):
            warn(
                f"The locale of {self.warehouse.name} is C, where lower, upper and ILIKE know only the letters A to Z, "
                'unlike a scan of files. If the text has others, give its column COLLATE "und-x-icu" in --query.'
            )

    def partitions(self) -> dict[str | None, tuple[list[Any], int]]:
        """The values that spell each partition, and its rows. None stands for the rows without one."""
        found: dict[str | None, tuple[list[Any], int]] = {}
        kind, term = self.compiler.key_kinds["part_0"], self.compiler.shape.keys["part_0"]
        for value, rows in zip(
            *self.warehouse.ask(self.compiler.partitions(self.sql)).columns.values(), strict=False
        ):
            missing = value is None or (
                not isinstance(value, str) and key_text(value) in ("nan", "inf", "-inf")
            )
            name = None if missing else key_name(value, kind, term)
            values, count = found.get(name, ([], 0))
            found[name] = [*values, None if missing else value], count + int(rows)
        return found

    def aggregate(self, condition: Sql | None = None) -> Result:
        """Run the pass, refusing a result that would not fit in memory."""
        shape, budget = self.compiler.shape, self._reduction.budget
        row_bytes = _BYTES_A_VALUE * (len(shape.number_columns) + len(shape.text_columns))
        most = max(budget // row_bytes, 1)
        shift = []
        if self.warehouse.dialect.name == "postgres":
            shift = [
                own[0]
                for own in self.warehouse.ask(
                    self.compiler.shift(self.sql, condition)
                ).columns.values()
            ]
        query = self.compiler.aggregate(
            self.sql, condition, most, shift, pooled=self._reduction.pooled
        )
        # Snowflake can be set to fold even quoted names.
        columns = {
            name.lower(): values for name, values in self.warehouse.ask(query).columns.items()
        }
        if not len(columns.get("result_rows", ())):
            columns = {name: [] for name in (*shape.number_columns, *shape.text_columns)}
        elif (rows := int(columns["result_rows"][0])) > most:
            raise SpecError(
                f"The result has {rows:,} groups and would need about {format_size(rows * row_bytes)} of memory; the "
                f"limit is {format_size(budget)} (--memory). If a key is an ID, use a coarser key."
            )
        return Result.of(shape, columns, self.compiler.key_kinds, "The result")


class _Partitions:
    """A table's partitions, and those of them that the store can supply."""

    def __init__(
        self, table: Table, refresh: Sequence[object], reduction: Reduction, store: Store
    ) -> None:
        self._table, self._reduction, self._store = table, reduction, store
        self._present = table.partitions()
        names = natural_order(name for name in self._present if name is not None)
        database = identity(table.warehouse, table.sql)
        self._keys = {
            name: fingerprint(reduction, "warehouse", database, table.sql, name) for name in names
        }
        self._stored = {
            name: aggregates for name in names if (aggregates := store.get(self._keys[name], 0, 1))
        }
        stale = {find_key_name(name, self._keys) for name in refresh}
        if "latest" in stale and "latest" not in names:
            stale = stale - {"latest"} | set(list(self._stored)[-1:])
        for name in stale:
            check_choice("partition to refresh", name, names)
            self._stored.pop(name, None)
        if changed := [
            name for name, own in self._stored.items() if own.rows["read"] != self._present[name][1]
        ]:
            warn(
                f"The store is out of date: the row count of partition {format_list(changed)} has changed. "
                "Name it under refresh."
            )
        self.inputs = [
            _input(f"{table.name}, partition {name}", reused=name in self._stored) for name in names
        ]

    def aggregates(self) -> Aggregates:
        """Query the other partitions, all in one scan, and store each."""
        table, reduction, parts = self._table, self._reduction, list(self._stored.values())
        wanted = [name for name in self._present if name not in self._stored]
        logging.getLogger(__name__).info(
            "Querying %d partitions; %d come from the store.", len(wanted), len(parts)
        )
        if wanted:
            values = [value for name in wanted for value in self._present[name][0]]
            result = table.aggregate(table.compiler.among(values) if parts else None)
            for name in dict.fromkeys([*result.names["part_0"], *(name or "" for name in wanted)]):
                aggregates = result.take(result.names["part_0"] == name).aggregates(
                    pooled=reduction.pooled, budget=reduction.budget
                )
                if not aggregates.rows["read"]:
                    raise RetryLaterError(
                        f"Partition {name!r} of {table.name} vanished while it was being read."
                    )
                if (
                    name and name in self._keys
                ):  # rows without a partition are counted anew each time
                    self._store.put(self._keys[name], 0, 1, aggregates)
                parts.append(aggregates)
        return merge_pass_parts(parts, reduction)


def _input(name: str, *, reused: bool) -> dict[str, Any]:
    return {"name": name, "chunks_read": int(not reused), "chunks_reused": int(reused)}


@contextmanager
def _opened(
    request: Request, reduction: Reduction, store: Store | None
) -> Iterator[tuple[Table, _Partitions | None]]:
    if request.refresh and not reduction.spec.partition:
        raise SpecError("refresh names partitions, and the spec has no `partition`.")
    if store and not reduction.spec.partition:
        warn(
            "The spec has no `partition`, so the store cannot keep any of the table and all of it is queried."
        )
    with connect(request.source, request.dialect) as warehouse:
        if request.max_bytes_billed is not None:
            warehouse.adapter.limit_billing(parse_size(request.max_bytes_billed))
        table = Table(warehouse, request, reduction)
        yield (
            table,
            _Partitions(table, request.refresh, reduction, store)
            if store and reduction.spec.partition
            else None,
        )


def scan_warehouse(
    request: Request, reduction: Reduction, store: Store | None
) -> tuple[Aggregates, list[dict[str, Any]]]:
    """The statistics of a table or query, and what was read and reused."""
    with _opened(request, reduction, store) as (table, partitions):
        if partitions:
            return with_content_digest(partitions.aggregates(), table.name), partitions.inputs
        aggregates = table.aggregate().aggregates(pooled=reduction.pooled, budget=reduction.budget)
        return with_content_digest(aggregates, table.name), [_input(table.name, reused=False)]


def preview_warehouse(
    request: Request, reduction: Reduction, store: Store | None
) -> list[dict[str, Any]]:
    """What `scan_warehouse` would read and reuse. Where counting partitions is billed, it is the most that may be."""
    with _opened(request, reduction, None) as (table, _):
        queries = [table.compiler.aggregate(table.sql)]
        queries += (
            [table.compiler.partitions(table.sql)] if store and reduction.spec.partition else []
        )
        if None not in (billed := list(map(table.warehouse.bytes_billed, queries))):
            return [_input(table.name, reused=False) | {"bytes_billed": sum(filter(None, billed))}]
    with _opened(request, reduction, store) as (table, partitions):
        return partitions.inputs if partitions else [_input(table.name, reused=False)]


def first_rows(request: Request, spec: Spec, count: int) -> dict[str, Any]:
    """Every column of a table's first rows, as Arrow arrays."""
    import pyarrow as pa

    with _opened(request, Reduction(spec, False, 1, default_budget()), None) as (table, _):
        columns = table.warehouse.ask(
            f"SELECT * FROM {table.sql} AS cas_source LIMIT {count}"
        ).columns
    arrays = {}
    for name, values in columns.items():
        try:
            arrays[name] = pa.array(values)
        except (pa.ArrowException, OverflowError):  # such as JSON
            arrays[name] = pa.nulls(len(values), pa.list_(pa.null()))
    return arrays


def random_values(request: Request, spec: Spec, terms: Sequence[RowValue], count: int) -> Any:
    """An Arrow table of the terms' values on random rows. Engines share no seeded draw, so the rows vary."""
    import pyarrow as pa

    with _opened(request, Reduction(spec, False, 1, default_budget()), None) as (table, _):
        compiler = table.compiler
        columns = iter(table.warehouse.ask(compiler.random_rows(table.sql, count)).columns.values())
    arrays = {term: pa.array(next(columns, ()), pa.float64()) for term in compiler.shape.numbers}
    for name, term in compiler.shape.keys.items():
        values = (None if own != own else own for own in next(columns, ()))
        names = [
            None if own is None else key_name(own, compiler.key_kinds[name], term) for own in values
        ]
        arrays[term] = pa.array(names, pa.string())
    rows = pa.table([arrays[term] for term in terms], list(map(str, range(len(terms)))))
    return rows.sort_by([(name, "ascending") for name in rows.column_names])


def sql(
    spec: Spec | Mapping[str, Any] | Location,
    *,
    dialect: str,
    table: str | None = None,
    query: str | None = None,
    columns: Sequence[str] | None = None,
) -> str:
    """Write the pass as one aggregate query, for a scheduler of your own.

    Args:
        spec: A `Spec`, a dict of its keys, or the path of a spec file.
        dialect: The warehouse's dialect, such as "postgres" or "bigquery".
        table: The table, as SQL names it.
        query: A SELECT in that dialect, in place of `table`.
        columns: The table's column names, which settle aliases and letter case. Without them, names are quoted as the
            spec spells them.

    Returns:
        A SELECT, whose exported result `import_result` reads.

    Raises:
        SpecError: An expression has no translation, or the query would pass the engine's limits.

    Examples:
        >>> text = cas.sql({"target": "fare", "environment": "zone"}, dialect="postgres", table="trips")
        >>> "GROUP BY" in text
        True
    """
    spec, engine = as_spec(spec), dialect_named(dialect)
    warn_of_base_ten(spec)
    text = Compiler(spec, engine, columns).aggregate(spellings(table, query, engine)[0])
    warn_of_aliases(spec, columns)
    return (
        "-- Statistics for CVaR anchor regression. Export the whole result and "
        f"read it with `cvar-anchor import`.\n{text}\n"
    )


def import_result(
    spec: Spec | Mapping[str, Any] | Location,
    result: Any,
    *,
    pooled: bool = False,
    max_dropped: float | None = None,
) -> Statistics:
    """Read the result of `sql`'s query.

    Args:
        spec: The spec that the query was written for.
        result: The whole result, as CSV or Parquet files or as a frame.
        pooled: As in `scan`.
        max_dropped: As in `scan`.

    Returns:
        The statistics that `scan` would give for the table.

    Raises:
        DataError: The result is cut short, doubled, rounded or made for another spec.

    Examples:
        >>> import duckdb
        >>> spec = cas.Spec(target="total_amount", environment="PULocationID")
        >>> text = cas.sql(spec, dialect="duckdb", query="SELECT * FROM 'test/*.parquet'")
        >>> cas.import_result(spec, duckdb.connect().sql(text).to_arrow_table()).rows["read"]
        300000
    """
    from cvar_anchor_scale.sources.discovery import is_location, plan_chunks
    from cvar_anchor_scale.spec.plan import ReadPlanner

    check_share(max_dropped)
    compiler = Compiler(as_spec(spec), dialect_named("duckdb"), None)
    shape = compiler.shape
    name = locate(result).name if is_location(result) else "The result"
    numbers = {column: f'"{column}"' for column in shape.number_columns}
    # The result is read as rows for a spec of its own, which brings every format and dialect with it.
    reading = Spec(
        target="canary",
        environment=[f'"{column}"' for column in shape.text_columns],
        numeric=numbers,
        csv={"null": [], "decimal": "."},
        columns={column: "text" for column, term in shape.keys.items() if term.verbatim}
        | {column: {"absent": "null"} for column in shape.later_columns},
    )
    try:
        chunks = plan_chunks(result, ReadPlanner(reading, whole_files=True), 1)
    except SpecError as error:
        raise DataError(
            f"{name} is not the result of this spec's query, with its header: {error}"
        ) from None
    columns: dict[str, list[Any]] = {
        column: [] for column in (*shape.number_columns, *shape.text_columns)
    }
    for chunk in chunks:
        with closing(chunk.batch_loaders()) as pieces:
            for batch in (piece() for piece in pieces):
                for needed, array in zip(chunk.converter.plan.inputs, batch.columns, strict=True):
                    columns[needed.column.strip().lower()] += (
                        array.cast("string").cast("double") if str(array.type) == "float" else array
                    ).to_pylist()
    aggregates = Result.of(shape, columns, compiler.key_kinds, name).aggregates(
        pooled=pooled, budget=default_budget()
    )
    return accepted(with_content_digest(aggregates, name), max_dropped)

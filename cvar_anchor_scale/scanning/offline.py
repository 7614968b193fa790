"""The pass in a warehouse that this library never connects to.

`sql` writes the query that a scan would run. The user runs it and exports the result, and
`import_result` turns that into statistics.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from contextlib import closing
from typing import TYPE_CHECKING, Any

from cvar_anchor_scale.errors import DataError, SpecError
from cvar_anchor_scale.scanning.acceptance import check_max_dropped, validate_scan
from cvar_anchor_scale.scanning.request import Request
from cvar_anchor_scale.spec.meaning import warn_of_base_ten
from cvar_anchor_scale.spec.spec import Spec, as_spec
from cvar_anchor_scale.statistics.aggregates import Aggregates, with_content_digest
from cvar_anchor_scale.statistics.limits import default_budget
from cvar_anchor_scale.statistics.statistics import Statistics
from cvar_anchor_scale.storage.files import Location, locate
from cvar_anchor_scale.warehouse.dbt import write_for_relation
from cvar_anchor_scale.warehouse.dialects import dialect_named
from cvar_anchor_scale.warehouse.layers import Layers
from cvar_anchor_scale.warehouse.result_rows import ResultRows
from cvar_anchor_scale.warehouse.row_columns import RowColumns
from cvar_anchor_scale.warehouse.row_sql import RowSql, TableSchema, warn_of_aliases
from cvar_anchor_scale.warehouse.sums import columns as result_columns
from cvar_anchor_scale.warehouse.sums import released_result
from cvar_anchor_scale.warehouse.sums import result as current_result
from cvar_anchor_scale.warehouse.sums.plan import SumsPlan
from cvar_anchor_scale.warehouse.sums.query import PassQuery

if TYPE_CHECKING:
    import pyarrow as pa

_QUERY_HEADER = (
    "-- Statistics for CVaR anchor regression. Export the whole result and read it with "
    "`cvar-anchor import`."
)


def sql(
    spec: Spec | Mapping[str, Any] | Location,
    *,
    dialect: str,
    table: str | None = None,
    query: str | None = None,
    columns: Sequence[str] | None = None,
    pooled: bool = False,
    ref: str | None = None,
) -> str:
    """Write a query that computes a spec's statistics in a warehouse, for you to run there.

    Args:
        spec: The target, groups and terms to compute: a `Spec`, a dict of its keys, or the path of
            a spec file.
        dialect: The warehouse's kind of SQL, such as "postgres" or "bigquery".
        table: The name of the table to read, such as "sales.trips".
        query: A SELECT in that dialect, in place of `table`.
        columns: The table's column names, so that the query can use the alias and the letter case
            that the table has. Without them, each name is written exactly as the spec spells it.
        pooled: Sum one table of covariances for all environments, in place of one for each. The
            result is then far smaller. It is enough to fit, but not to evaluate on.
        ref: The name of a dbt model to read, in place of `table`. The query is then a dbt model.

    Returns:
        A SELECT. Export its whole result, and read that with `import_result`.

    Raises:
        SpecError: An expression has no translation, or the query would pass the engine's limits.

    Examples:
        >>> spec = {"target": "fare", "environment": "zone"}
        >>> "GROUP BY" in cas.sql(spec, dialect="postgres", table="trips")
        True
    """
    spec = as_spec(spec)
    warn_of_base_ten(spec)
    schema = TableSchema(dialect=dialect_named(dialect), columns=columns)
    pass_query = PassQuery(spec, schema, pooled=pooled)
    statement = write_for_relation(
        pass_query.write, schema.dialect, table=table, query=query, ref=ref
    )
    warn_of_aliases(spec, schema)
    return f"{_QUERY_HEADER}\n{statement}\n"


def import_result(
    spec: Spec | Mapping[str, Any] | Location,
    result: Any,
    *,
    pooled: bool = False,
    max_dropped: float | None = None,
) -> Statistics:
    """Turn the result of the query that `sql` wrote into statistics.

    Args:
        spec: The spec that the query was written for: a `Spec`, a dict of its keys, or a path.
        result: The whole result with its header, as CSV or Parquet files or as a frame.
        pooled: Keep one table of covariances for all environments, in place of one for each. That
            is enough to fit, but not to evaluate on. A pooled query gives no other choice.
        max_dropped: Fail if more than this share of the rows that pass `where` were dropped for a
            missing value. For example, 0.1 allows one in ten.

    Returns:
        The statistics that `scan` would give for the table.

    Raises:
        DataError: The result is cut short, doubled or rounded, or lacks some of its columns.
        SpecError: The result is that of another spec's query.

    Examples:
        >>> import duckdb
        >>> spec = cas.Spec(target="total_amount", environment="PULocationID")
        >>> text = cas.sql(spec, dialect="duckdb", query="SELECT * FROM 'test/*.parquet'")
        >>> cas.import_result(spec, duckdb.connect().sql(text).to_arrow_table()).rows["read"]
        300000
    """
    from cvar_anchor_scale.scanning.sampling import make_rereadable
    from cvar_anchor_scale.sources.discovery import is_location

    check_max_dropped(max_dropped)
    name = locate(result).name if is_location(result) else "The result"
    with make_rereadable(Request(result)) as request:
        aggregates = _ExportedResult(as_spec(spec), request.source, name).read(pooled=pooled)
    aggregates = with_content_digest(aggregates, name)
    validate_scan(aggregates, max_dropped=max_dropped)
    return Statistics(aggregates)


class _ExportedResult:
    """The files or the frame that hold a result. `name` is what messages call them."""

    def __init__(self, spec: Spec, source: object, name: str) -> None:
        self._spec = spec
        self._source = source
        self._name = name
        self._row_columns = RowColumns(spec)

    def read(self, *, pooled: bool) -> Aggregates:
        """Check that the result is whole, and return its statistics."""
        # A first look tells the version and the plan, which say what other columns there are.
        guards = self._read_columns(["spec", "plan"], result_columns.GUARD_NUMBERS, ["plan"])
        released_digest = result_columns.digest_spec(self._spec, released_result.VERSION)
        if released_digest in guards["spec"]:
            result_columns.check_guards(guards, released_digest, self._name)
            tiling = released_result.Tiling(self._row_columns)
            rows = self._read_rows(tiling.number_columns, tiling.later_columns)
            return released_result.to_aggregates(
                tiling, rows, pooled=pooled, budget=default_budget()
            )

        result_columns.check_guards(guards, result_columns.digest_spec(self._spec), self._name)
        if not guards["spec"]:
            return Aggregates.empty(self._spec, pooled=pooled)
        plan = self._parse_plan(guards["plan"])
        rows = self._read_rows(result_columns.list_number_columns(plan, self._row_columns))
        return current_result.to_aggregates(plan, rows, pooled=pooled, budget=default_budget())

    def _parse_plan(self, texts: Sequence[str | None]) -> SumsPlan:
        """Read the plan from the one row that has it. Exports spell NULL in many ways."""
        try:
            (text,) = (text for text in texts if text and "=" in text)
            return SumsPlan.from_text(self._spec, text)
        except (ValueError, TypeError):
            raise DataError(
                f"{self._name} lacks the text of the column `plan`, or has it cut short. Export "
                "all columns of one result, in full."
            ) from None

    def _read_rows(self, numbers: Sequence[str], optional: Collection[str] = ()) -> ResultRows:
        columns = self._read_columns(["missing", *self._row_columns.keys], numbers, optional)
        for name in optional:
            columns[name] = columns[name] or [None] * len(columns["missing"])

        # A key is of the same kind in every dialect, so any will do.
        schema = TableSchema(dialect=dialect_named("duckdb"))
        keys = RowSql.in_layers(self._spec, schema, Layers(schema.dialect)).keys
        key_kinds = {name: keys[key].kind for name, key in self._row_columns.keys.items()}
        return ResultRows.read(columns, self._row_columns, key_kinds, numbers)

    def _read_columns(
        self, texts: Sequence[str], numbers: Sequence[str], optional: Collection[str]
    ) -> dict[str, list[Any]]:
        """Read some columns into a list for each. That of an absent, optional one is empty."""
        from cvar_anchor_scale.sources.discovery import plan_chunks
        from cvar_anchor_scale.spec.plan import ReadPlanner

        planner = ReadPlanner(self._build_reading_spec(texts, numbers, optional), whole_files=True)
        try:
            chunks = plan_chunks(self._source, planner, threads=1)
        except SpecError as error:
            raise DataError(
                f"{self._name} is not the result of this spec's query, with its header: {error}"
            ) from None

        columns: dict[str, list[Any]] = {name: [] for name in (*texts, *numbers)}
        for chunk in chunks:
            names = [needed.column.strip().lower() for needed in chunk.converter.plan.inputs]
            with closing(chunk.batch_loaders()) as loaders:
                for load_batch in loaders:
                    for name, array in zip(names, load_batch().columns, strict=True):
                        columns[name].extend(_to_python_values(array))
        return columns

    def _build_reading_spec(
        self, texts: Sequence[str], numbers: Sequence[str], optional: Collection[str]
    ) -> Spec:
        """Make up a spec that uses some columns of the result.

        The result can then be read like any other source, in every format and CSV dialect.
        """
        keys = self._row_columns.keys
        verbatim_keys = {name: "text" for name in texts if name in keys and keys[name].verbatim}
        return Spec(
            target=f'"{numbers[0]}"',  # A spec needs a target.
            environment=[f'"{name}"' for name in texts],
            numeric={name: f'"{name}"' for name in numbers[1:]},
            csv={"null": [], "decimal": "."},  # A level may well be named "NA".
            columns=verbatim_keys | {name: {"absent": "null"} for name in optional},
        )


def _to_python_values(array: pa.Array) -> list[Any]:
    if str(array.type) == "float":
        # By way of text, the single-precision 0.1 becomes 0.1 and not 0.10000000149.
        array = array.cast("string").cast("double")
    values: list[Any] = array.to_pylist()
    return values

"""The pass in a warehouse that this library never connects to.

`sql` writes the query that `pushdown` would run. The user runs it and exports the result, and
`import_result` turns that into statistics.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import closing
from typing import TYPE_CHECKING, Any

from cvar_anchor_scale.errors import DataError, SpecError
from cvar_anchor_scale.scanning.acceptance import check_max_dropped, validate_scan
from cvar_anchor_scale.spec.meaning import warn_of_base_ten
from cvar_anchor_scale.spec.spec import Spec, as_spec
from cvar_anchor_scale.statistics.aggregates import with_content_digest
from cvar_anchor_scale.statistics.limits import default_budget
from cvar_anchor_scale.statistics.statistics import Statistics
from cvar_anchor_scale.storage.files import Location, locate
from cvar_anchor_scale.warehouse.dialects import dialect_named
from cvar_anchor_scale.warehouse.query import Compiler
from cvar_anchor_scale.warehouse.relation import spellings
from cvar_anchor_scale.warehouse.result import Result
from cvar_anchor_scale.warehouse.scoring import warn_of_aliases
from cvar_anchor_scale.warehouse.shape import Shape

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
) -> str:
    """Write the pass as one aggregate query, to run by hand or from a scheduler of your own.

    Args:
        spec: A `Spec`, a dict of its keys, or the path of a spec file.
        dialect: The warehouse's dialect, such as "postgres" or "bigquery".
        table: The table, as SQL names it.
        query: A SELECT in that dialect, in place of `table`.
        columns: The table's column names, which settle aliases and letter case. Without them,
            names are quoted as the spec spells them.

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
    sql_dialect = dialect_named(dialect)
    warn_of_base_ten(spec)
    compiler = Compiler(spec, sql_dialect, columns)
    # There is no connection on which to try the table's other spellings.
    relation = spellings(table, query, sql_dialect)[0]
    statement = compiler.aggregate(relation)
    warn_of_aliases(spec, columns)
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
        spec: The spec that the query was written for.
        result: The whole result with its header, as CSV or Parquet files or as a frame.
        pooled: Keep one Gram matrix for all environments, in place of one for each. That is enough
            to fit but not to evaluate.
        max_dropped: Fail if more than this share of the rows that pass `where` were dropped for a
            missing value. For example, 0.1 allows one in ten.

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
    from cvar_anchor_scale.sources.discovery import is_location

    check_max_dropped(max_dropped)
    # The result has the same columns in every dialect, so any will do.
    compiler = Compiler(as_spec(spec), dialect_named("duckdb"), None)
    name = locate(result).name if is_location(result) else "The result"
    columns = _read_result_columns(result, compiler.shape, name)

    sums = Result.of(compiler.shape, columns, compiler.key_kinds, name)
    aggregates = sums.aggregates(pooled=pooled, budget=default_budget())
    aggregates = with_content_digest(aggregates, name)
    validate_scan(aggregates, max_dropped=max_dropped)
    return Statistics(aggregates)


def _read_result_columns(result: object, shape: Shape, name: str) -> dict[str, list[Any]]:
    """Read an exported result into a list for each column. `name` is for messages."""
    from cvar_anchor_scale.sources.discovery import plan_chunks
    from cvar_anchor_scale.spec.plan import ReadPlanner

    reading_spec = _build_reading_spec(shape)
    try:
        chunks = plan_chunks(result, ReadPlanner(reading_spec, whole_files=True), threads=1)
    except SpecError as error:
        raise DataError(
            f"{name} is not the result of this spec's query, with its header: {error}"
        ) from None

    columns: dict[str, list[Any]] = {
        column: [] for column in (*shape.number_columns, *shape.text_columns)
    }
    for chunk in chunks:
        with closing(chunk.batch_loaders()) as loaders:
            for load_batch in loaders:
                arrays = load_batch().columns
                for plan_input, array in zip(chunk.converter.plan.inputs, arrays, strict=True):
                    column = plan_input.column.strip().lower()
                    columns[column].extend(_to_python_values(array))
    return columns


def _build_reading_spec(shape: Shape) -> Spec:
    """Make up a spec that uses every column of the result.

    The result can then be read like any other source, in every format and CSV dialect.
    """
    verbatim_keys = {column: "text" for column, key in shape.keys.items() if key.verbatim}
    optional_columns = {column: {"absent": "null"} for column in shape.later_columns}
    return Spec(
        target="canary",  # A spec needs a target, and every result has this column.
        environment=[f'"{column}"' for column in shape.text_columns],
        numeric={column: f'"{column}"' for column in shape.number_columns},
        csv={"null": [], "decimal": "."},  # A level may well be named "NA".
        columns=verbatim_keys | optional_columns,
    )


def _to_python_values(array: pa.Array) -> list[Any]:
    if str(array.type) == "float":
        # By way of text, the single-precision 0.1 becomes 0.1 and not 0.10000000149.
        array = array.cast("string").cast("double")
    values: list[Any] = array.to_pylist()
    return values

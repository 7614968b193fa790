"""Makes a chunk of a *frame*: a table or a stream of Arrow, pandas, Polars or DuckDB.

Rows of scalars (`scalar_rows`) count as a frame too.

Only the columns that the spec needs are converted to Arrow. A frame that is in memory becomes an
Arrow table, and a lazy one becomes a stream of batches, which is never in memory as a whole.

pandas and Polars are optional and slow to import. So a frame is recognised by the package of its
class and by its methods, and has the type `Any` until it is known what it is.
"""

from __future__ import annotations

import functools
import itertools
from collections import deque
from collections.abc import Generator, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from cvar_anchor_scale.errors import DataError, Error, SpecError, format_list
from cvar_anchor_scale.expr.keys import key_text
from cvar_anchor_scale.sources.arrays import infer_stored_type
from cvar_anchor_scale.sources.chunk import BatchLoader, choose_batch_size, convert_batch
from cvar_anchor_scale.sources.columns import Converter
from cvar_anchor_scale.sources.scalar_rows import ScalarRows
from cvar_anchor_scale.spec.plan import ReadPlanner

if TYPE_CHECKING:
    import duckdb
    import pandas
    import polars

_LIBRARIES = ("pandas", "polars", "duckdb", "dask", "pyarrow")
_STREAM_SAMPLE_BYTES = 200_000_000
# With threads of its own, an Arrow dataset reads on however far behind its consumer is.
_WITHOUT_READING_AHEAD = {"use_threads": False, "batch_readahead": 0, "fragment_readahead": 0}


def identify_library(source: object) -> str:
    """Return the known library that a source's class or a base class comes from, or else ""."""
    for source_class in type(source).__mro__:
        # DuckDB's classes are in the module _duckdb.
        package = source_class.__module__.lstrip("_").partition(".")[0]
        if package in _LIBRARIES:
            return package
    return ""


def _has_only_arrow_stream(source: object) -> bool:
    """Whether a source offers Arrow's stream interface, and its library has no better way here."""
    return hasattr(source, "__arrow_c_stream__") and identify_library(source) in ("", "pyarrow")


def is_read_once(source: object) -> bool:
    """Whether a source is a stream that reading uses up."""
    return _has_only_arrow_stream(source) and not isinstance(source, pa.Table | pa.RecordBatch)


@dataclass(frozen=True)
class FrameChunk:
    """A whole frame as one chunk. That of a stream can be read only once.

    A reader of the caller's is *bound to its thread*. It may draw on a database connection, which
    can refuse other threads, and which must learn of Ctrl-C while it waits for the server.
    """

    name: str
    n_rows: int | None
    converter: Converter
    schema: pa.Schema
    batches: Iterable[pa.RecordBatch]
    is_bound_to_thread: bool = False

    def batch_loaders(self) -> Generator[BatchLoader]:
        """Yield a loader for each batch, which converts it."""
        first_row = 0
        for batch in self.batches:
            yield functools.partial(convert_batch, self.name, self.converter, batch, first_row)
            first_row += len(batch)


def _accept_frame(source: Any, name: str, library: str) -> Any:
    """Return a source as one of the kinds of frame that are read here, or refuse it.

    Those are a frame of pandas or Polars, a DuckDB relation, and an Arrow table, reader or dataset.
    """
    if isinstance(source, Mapping | pa.RecordBatch):
        try:
            return pa.table(source)
        except (pa.ArrowException, TypeError) as error:
            raise DataError(
                f"The {name} is not a table of equally long columns: {error}"
            ) from error

    # The attributes tell a library's frames from its other classes, such as a series.
    if library in ("pandas", "duckdb") and hasattr(source, "columns"):
        return source
    if library == "polars" and hasattr(source, "collect_schema"):
        return source
    # Through Arrow's stream interface, a reader's errors would lose their class.
    if isinstance(source, pa.Table | pa.RecordBatchReader):
        return source
    if hasattr(source, "to_reader"):  # a dataset's scanner
        return source.to_reader()
    if _has_only_arrow_stream(source):
        return pa.RecordBatchReader.from_stream(source)
    if hasattr(source, "scanner"):  # a dataset
        return source
    raise SpecError(
        f"Cannot read rows from a {name}. Give paths, an Arrow table or reader, a pandas or Polars "
        "DataFrame, a DuckDB relation, a dict of columns, or rows as dicts. For a database "
        "connection, add table= or query=."
    )


def _list_column_names(frame: Any, library: str) -> list[str]:
    """Return a frame's column names. The named levels of a pandas index follow as columns."""
    if isinstance(frame, ScalarRows):
        return frame.names
    if library == "pandas":
        names = [str(name) for name in frame.columns]
        index_names = [str(name) for name in frame.index.names if name is not None]
        return names + [name for name in index_names if name not in names]
    if library == "polars":
        return list(frame.collect_schema().names())
    if library == "duckdb":
        return list(frame.columns)
    return list(frame.schema.names)


def _convert_pandas_column(series: pandas.Series | pandas.Index) -> pa.Array | pa.ChunkedArray:
    """Convert a column to Arrow. Categories of Intervals or Periods become text."""
    categories = getattr(series.dtype, "categories", None)
    if categories is not None and str(categories.dtype).startswith(("interval", "period")):
        texts = pa.array([str(category) for category in categories], pa.string())
        codes = series.array.codes  # -1 is a missing value
        return texts.take(pa.array(codes, mask=codes < 0))

    try:
        return pa.array(series, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        # Python objects of mixed types have no Arrow type, so each is written as a key would be.
        texts = [
            None if is_missing else key_text(value)
            for value, is_missing in zip(series, series.isna(), strict=True)
        ]
        return pa.array(texts, pa.string())


def _select_from_pandas(frame: pandas.DataFrame, names: list[str], needed: list[str]) -> pa.Table:
    """Convert the needed columns of a pandas frame. `names` lists all, with the index's last."""
    # A label need not be a string, so columns are found by position and levels by their text.
    level_labels = {str(label): label for label in frame.index.names}
    columns = []
    for name in needed:
        position = names.index(name)
        if position < frame.shape[1]:
            series = frame.iloc[:, position]
        else:
            series = frame.index.get_level_values(level_labels[name])
        columns.append(_convert_pandas_column(series))
    return pa.table(columns, names=needed)


def _select_from_polars(
    frame: polars.DataFrame | polars.LazyFrame, names: list[str], needed: list[str]
) -> pa.Table | pa.RecordBatchReader:
    """Convert the needed columns of a Polars frame. `names` lists all its columns."""
    import polars

    # By position, since Polars would take a name such as * or ^a$ for a pattern.
    selected = frame.select(polars.nth([names.index(name) for name in needed]))
    dtypes = selected.collect_schema()
    if any(dtype == polars.Object for dtype in dtypes.values()):
        raise TypeError("a column holds Python objects")

    # Arrow has no integers of 128 bits.
    too_wide = [name for name, dtype in dtypes.items() if str(dtype) in ("Int128", "UInt128")]
    selected = selected.cast(dict.fromkeys(too_wide, polars.Decimal(38, 0)))
    if isinstance(selected, polars.DataFrame):
        return selected.to_arrow()

    parts = selected.collect_batches()
    batches = (batch for part in parts for batch in part.to_arrow().to_batches())
    schema = selected.clear().collect().to_arrow().schema
    return pa.RecordBatchReader.from_batches(schema, batches)


def _select_from_duckdb(
    relation: duckdb.DuckDBPyRelation, needed: list[str]
) -> pa.RecordBatchReader:
    """Start a query for the needed columns of a DuckDB relation."""
    quoted_names = ['"' + name.replace('"', '""') + '"' for name in needed]
    selected = relation.project(", ".join(quoted_names))
    return selected.to_arrow_reader(choose_batch_size(len(needed)))


def _select_columns(
    frame: Any, library: str, names: list[str], needed: list[str]
) -> pa.Table | pa.RecordBatchReader:
    """Return the needed columns as an Arrow table or, if the frame is lazy, as a reader."""
    if isinstance(frame, ScalarRows):
        return frame.select(needed)
    if library == "pandas":
        return _select_from_pandas(frame, names, needed)
    if library == "polars":
        return _select_from_polars(frame, names, needed)
    if library == "duckdb":
        return _select_from_duckdb(frame, needed)
    if hasattr(frame, "scanner"):
        return frame.scanner(columns=needed, **_WITHOUT_READING_AHEAD).to_reader()
    if isinstance(frame, pa.Table):
        return frame.select(needed)
    return frame  # a reader, which gives all its columns in any case


def _slice_stream(
    name: str, reader: pa.RecordBatchReader, batch_size: int
) -> Iterator[pa.RecordBatch]:
    """Yield a stream's rows in batches of at most the given size, and make its errors ours."""
    try:
        for batch in reader:
            for start in range(0, len(batch), batch_size):
                yield batch.slice(start, batch_size)
    except (Error, MemoryError):
        raise
    except Exception as error:
        raise DataError(f"Cannot read the {name}: {error}") from error


def _sample_stream(
    stream: Iterator[pa.RecordBatch], kept: deque[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    """Yield as much of a stream as may be held in memory, and add what is yielded to `kept`."""
    n_bytes = 0
    for batch in stream:
        kept.append(batch)
        yield batch
        n_bytes += batch.nbytes
        if n_bytes >= _STREAM_SAMPLE_BYTES:
            return


def _drain(batches: deque[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Yield batches while removing them, so that each can be freed once it is used."""
    while batches:
        yield batches.popleft()


def plan_frame_chunk(source: object, planner: ReadPlanner, name: str = "") -> FrameChunk:
    """Plan a frame from its own columns, and return it as one chunk.

    Messages call it "the" and its `name`, which by default is that of its class.
    """
    name = name or type(source).__name__
    library = identify_library(source)
    frame = ScalarRows.of(source) or _accept_frame(source, name, library)

    names = _list_column_names(frame, library)
    # A spec that needs no column must still count the rows.
    needed = planner.select_columns(f"the {name}", names) or names[:1]
    try:
        selected = _select_columns(frame, library, names, needed)
    except (Error, MemoryError):
        raise
    except Exception as error:
        raise DataError(
            f"Cannot read {format_list(needed)} from the {name}: {error}. "
            "Cast each to a number, time, boolean or text."
        ) from error

    schema = selected.schema
    plan = planner.make_plan(
        f"the {name}", names, lambda column: infer_stored_type(schema.field(column))
    )
    converter = Converter.for_plan(plan, planner, {})

    batch_size = choose_batch_size(len(needed))
    if isinstance(selected, pa.Table):
        n_rows = len(selected)
        batches = selected.to_batches(batch_size)
        converter = converter.settle(batches)
    else:
        # The batches that the converter learns from are kept, to be read before the rest.
        # itertools.tee would do that too, but lets go of what it has seen only 57 items at a time.
        n_rows = None
        stream = _slice_stream(name, selected, batch_size)
        sample: deque[pa.RecordBatch] = deque()
        converter = converter.settle(_sample_stream(stream, sample))
        batches = itertools.chain(_drain(sample), stream)
    return FrameChunk(
        name=name,
        n_rows=n_rows,
        converter=converter,
        schema=schema,
        batches=batches,
        is_bound_to_thread=isinstance(source, pa.RecordBatchReader),
    )

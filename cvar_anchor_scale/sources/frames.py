"""Tables in memory and streams of them: Arrow, pandas, Polars and DuckDB."""

from __future__ import annotations

import functools
import itertools
from collections import deque
from collections.abc import Generator, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from cvar_anchor_scale.errors import DataError, Error, SpecError, format_list
from cvar_anchor_scale.sources.arrays import stored_type
from cvar_anchor_scale.sources.chunk import BatchLoader, batch_rows, convert_batch
from cvar_anchor_scale.sources.columns import Converter
from cvar_anchor_scale.spec.keys import key_text
from cvar_anchor_scale.spec.plan import ReadPlanner

_STREAM_SAMPLE_BYTES = 200_000_000
# With threads of its own, a dataset reads on however far behind its consumer is.
_WITHOUT_READING_AHEAD = {"use_threads": False, "batch_readahead": 0, "fragment_readahead": 0}


def library_of(source: object) -> str:
    """The package that a source's class, or a class that it extends, comes from."""
    packages = [kind.__module__.lstrip("_").partition(".")[0] for kind in type(source).__mro__]
    return next(
        (name for name in packages if name in ("pandas", "polars", "duckdb", "dask", "pyarrow")), ""
    )


def is_read_once(source: object) -> bool:
    """Whether a source is a stream that reading uses up."""
    is_stream = hasattr(source, "__arrow_c_stream__") and not isinstance(
        source, pa.Table | pa.RecordBatch
    )
    return is_stream and library_of(source) in ("", "pyarrow")


@dataclass(frozen=True)
class FrameChunk:
    """A whole frame or stream, which is read once."""

    name: str
    rows: int | None
    converter: Converter
    schema: Any
    batches: Iterable[Any]

    def batch_loaders(self) -> Generator[BatchLoader]:
        """Slice the batches to the usual size."""
        row = 0
        for batch in self.batches:
            yield functools.partial(convert_batch, self.name, self.converter, batch, row)
            row += len(batch)


def _sliced(name: str, batches: Iterable[Any], size: int) -> Iterator[Any]:
    try:
        for batch in batches:
            yield from (batch.slice(start, size) for start in range(0, len(batch), size))
    except (Error, MemoryError):
        raise
    except Exception as error:
        raise DataError(f"Cannot read the {name}: {error}") from error


def _head(batches: Iterable[Any], taken: deque[Any]) -> Iterator[Any]:
    """As much of a stream as may be held in memory to look at. What is read goes into `taken`."""
    size = 0
    for batch in batches:
        taken.append(batch)
        yield batch
        if (size := size + batch.nbytes) >= _STREAM_SAMPLE_BYTES:
            return


def _drained(batches: deque[Any]) -> Iterator[Any]:
    while batches:
        yield batches.popleft()


def _pandas_column(series: Any) -> Any:
    categories = getattr(series.dtype, "categories", None)
    if categories is not None and str(categories.dtype).startswith(("interval", "period")):
        codes = series.array.codes
        return pa.array(list(map(str, categories)), pa.string()).take(
            pa.array(codes, mask=codes < 0)
        )
    try:
        return pa.array(series, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # objects of mixed types
        cells = zip(series, series.isna(), strict=True)
        return pa.array(
            [None if missing else key_text(value) for value, missing in cells], pa.string()
        )


def _names(source: Any, library: str) -> list[str]:
    if library == "pandas":
        own = [str(name) for name in source.columns]
        return own + [
            str(name) for name in source.index.names if name is not None and str(name) not in own
        ]
    if library == "polars":
        return list(source.collect_schema().names())
    return list(source.columns if library == "duckdb" else source.schema.names)


def _needed(source: Any, library: str, names: list[str], columns: list[str]) -> Any:
    """The needed columns as an Arrow table, or as a reader if the source is lazy."""
    if library == "pandas":
        levels = {str(name): name for name in source.index.names}
        series = [
            source.iloc[:, at]
            if (at := names.index(name)) < source.shape[1]
            else source.index.get_level_values(levels[name])
            for name in columns
        ]
        return pa.table(list(map(_pandas_column, series)), names=columns)
    if library == "polars":
        import polars

        chosen = source.select(polars.nth([names.index(name) for name in columns]))
        if any(own == polars.Object for own in chosen.collect_schema().values()):
            raise TypeError("a column holds Python objects")
        wide = [
            name
            for name, own in chosen.collect_schema().items()
            if str(own) in ("Int128", "UInt128")
        ]
        chosen = chosen.cast(
            dict.fromkeys(wide, polars.Decimal(38, 0))
        )  # Arrow has no integers of that size
        if isinstance(chosen, polars.DataFrame):
            return chosen.to_arrow()
        batches = (
            batch for frame in chosen.collect_batches() for batch in frame.to_arrow().to_batches()
        )
        return pa.RecordBatchReader.from_batches(
            chosen.clear().collect().to_arrow().schema, batches
        )
    if library == "duckdb":
        quoted = ", ".join('"' + name.replace('"', '""') + '"' for name in columns)
        return source.project(quoted).to_arrow_reader(batch_rows(len(columns)))
    if hasattr(source, "scanner"):
        return source.scanner(columns=columns, **_WITHOUT_READING_AHEAD).to_reader()
    return source.select(columns) if isinstance(source, pa.Table) else source


def frame_chunk(source: Any, planner: ReadPlanner) -> FrameChunk:
    """Plan a frame from its own columns."""
    name, library = type(source).__name__, library_of(source)
    if isinstance(source, Mapping | pa.RecordBatch):
        try:
            source = pa.table(source)
        except (pa.ArrowException, TypeError) as error:
            raise DataError(
                f"The {name} is not a table of equally long columns: {error}"
            ) from error
    elif library in ("pandas", "polars", "duckdb") and hasattr(
        source, "collect_schema" if library == "polars" else "columns"
    ):
        pass
    elif hasattr(source, "to_reader") and not isinstance(source, pa.Table):
        source = source.to_reader()
    elif hasattr(source, "__arrow_c_stream__") and library in ("", "pyarrow"):
        source = (
            source if isinstance(source, pa.Table) else pa.RecordBatchReader.from_stream(source)
        )
    elif not hasattr(source, "scanner"):
        raise SpecError(
            f"Cannot read rows from a {name}. Give paths, an Arrow table or reader, a pandas or Polars DataFrame, "
            "a DuckDB relation or a dict of columns. For a database connection, add table= or query=."
        )
    names = _names(source, library)
    columns = planner.columns_among(f"the {name}", names) or names[:1]
    try:
        data, size = _needed(source, library, names, columns), batch_rows(len(columns))
    except (Error, MemoryError):
        raise
    except Exception as error:
        raise DataError(
            f"Cannot read {format_list(columns)} from the {name}: {error}. Cast each to a number, time, boolean or text."
        ) from error
    plan = planner.plan(f"the {name}", names, lambda column: stored_type(data.schema.field(column)))
    converter = Converter.of(plan, planner, {})
    if isinstance(data, pa.Table):
        batches = data.to_batches(size)
        return FrameChunk(name, len(data), converter.settle(batches), data.schema, batches)
    stream, sample = _sliced(name, data, size), deque[Any]()
    converter = converter.settle(_head(stream, sample))
    # Not itertools.tee, which lets go of what it has seen only 57 items at a time.
    return FrameChunk(name, None, converter, data.schema, itertools.chain(_drained(sample), stream))

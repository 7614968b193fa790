"""Bounded, seeded samples from across a source: of its own columns, and of a spec's values."""

from __future__ import annotations

import itertools
import os
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.arrow_buffers import numbers_to_arrow, numbers_to_numpy, texts_to_arrow
from cvar_anchor_scale.errors import DataError
from cvar_anchor_scale.expressions.batches import Batches
from cvar_anchor_scale.expressions.program import Program, Wanted
from cvar_anchor_scale.resources import usable_cores
from cvar_anchor_scale.scanning.local import in_threads
from cvar_anchor_scale.scanning.request import Request
from cvar_anchor_scale.sources.chunk import Chunk
from cvar_anchor_scale.sources.discovery import as_list, plan_chunks, retry_with_whole_files
from cvar_anchor_scale.sources.frames import identify_library, is_read_once
from cvar_anchor_scale.sources.text.file import TextChunk
from cvar_anchor_scale.spec.plan import ReadPlan, ReadPlanner
from cvar_anchor_scale.spec.resolve import list_row_values
from cvar_anchor_scale.spec.row_values import KEY_ROLES, RowValue
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.storage.scratch import temporary_folder

_MOST_CHUNKS = 24  # of large ones, which are read whole
_MOST_READ = 30_000_000  # rows, past which more chunks are left out
_MOST_PARSED = 3_000_000  # rows of text, past which blocks are passed over
_GLANCE_ROWS = 5_000


@contextmanager
def rereadable(request: Request) -> Iterator[Request]:
    """The request, with any stream that can be read only once copied to a temporary file."""
    if request.in_warehouse:
        yield request
        return
    with ExitStack() as stack:
        sources = as_list(request.source)
        for i in (i for i, own in enumerate(sources) if is_read_once(own)):
            reader = pa.RecordBatchReader.from_stream(sources[i])
            sources[i] = os.path.join(stack.enter_context(temporary_folder()), "stream.parquet")
            with pq.ParquetWriter(sources[i], reader.schema) as writer:
                for batch in reader:
                    writer.write(batch)
        yield replace(request, source=sources)


def _spread_chunks(
    source: Any, planner: ReadPlanner, random: np.random.Generator, most: int
) -> list[Chunk]:
    """Chunks from all over the source: at least `most`, and all of them if that is not too many rows."""
    sources: list[Any] = []
    given: list[Any] = as_list(source)
    for own in given:
        if identify_library(own) == "dask":
            sources += [
                own.partitions[int(i)] for i in np.sort(random.permutation(own.npartitions)[:most])
            ]
        else:
            sources.append(own)
    # A partition of a Dask frame is computed only when its turn comes.
    sources = [_computed_later(own) if identify_library(own) == "dask" else own for own in sources]
    chunks = plan_chunks(sources, planner, usable_cores())
    share = _MOST_READ / max(sum(own.n_rows or 0 for own in chunks), 1)
    count = min(len(chunks), max(most, int(share * len(chunks))))
    return [
        chunks[int(i)] for i in (np.arange(count) + random.random()) * len(chunks) / max(count, 1)
    ]


def _computed_later(partition: Any) -> Any:
    schema = pa.Schema.from_pandas(partition._meta_nonempty, preserve_index=False)

    def batches() -> Iterator[Any]:
        yield from pa.Table.from_pandas(
            partition.compute(), schema, preserve_index=False
        ).to_batches()

    return pa.RecordBatchReader.from_batches(schema, batches())


def glance(request: Request, spec: Spec) -> dict[str, list[Any]]:
    """Some values of every column, as arrays in the source's own types."""
    if request.in_warehouse:
        from cvar_anchor_scale.scanning.pushdown import first_rows

        return {name: [own] for name, own in first_rows(request, spec, _GLANCE_ROWS).items()}
    found: dict[str, list[Any]] = {}
    chunks = _spread_chunks(
        request.source, ReadPlanner(spec, only=(), keep=None), np.random.default_rng(0), 4
    )
    for chunk in chunks[:: -(-len(chunks) // 4) or 1]:
        with closing(chunk.batch_loaders()) as pieces:
            for batch in (piece() for piece in itertools.islice(pieces, 2)):
                some = numbers_to_arrow(
                    np.arange(0, len(batch), max(len(batch) // _GLANCE_ROWS, 1))
                )
                for needed, array in zip(chunk.converter.plan.inputs, batch.columns, strict=False):
                    found.setdefault(needed.column, []).append(array.take(some))
    if not found:
        raise DataError(
            "The input has no rows. Check that the source is the right one and is not empty."
        )
    return found


def _outputs(plan: ReadPlan, program: Program) -> list[int]:
    wanted = [
        Wanted(node, key=term) if term.role in KEY_ROLES else Wanted(node, True)
        for term, node in plan.values
    ]
    return [
        *map(program.value, wanted),
        program.value(Wanted(plan.where[1])) if plan.where else program.constant(1),
    ]


def _least(table: Any, count: int) -> Any:
    """The rows with the least lots, which are in the last column."""
    if len(table) <= count:
        return table
    return table.take(
        numbers_to_arrow(
            np.sort(
                np.argpartition(numbers_to_numpy(table.columns[-1].combine_chunks()), count)[:count]
            )
        )
    )


class _Reservoir:
    """Each row draws a lot, and the least lots stay. So the sample does not depend on the order of the threads."""

    def __init__(self, own: Sequence[RowValue], count: int) -> None:
        self._terms, self._count, self._lock = own, count, threading.Lock()
        self.tables: list[Any] = []
        self._bound = 1.0

    def read(self, chunk: Chunk, random: np.random.Generator, parsed_share: float) -> None:
        values, target = Batches(_outputs), [term.role for term in self._terms].index("target")
        with closing(chunk.batch_loaders()) as pieces:
            for i, piece in enumerate(pieces):
                if (
                    i and isinstance(chunk, TextChunk) and random.random() > parsed_share
                ) or not len(batch := piece()):
                    continue
                lots = random.random(len(batch))
                if len(rows := np.flatnonzero(lots < self._bound)):
                    results = values.results(
                        chunk,
                        batch if len(rows) == len(batch) else batch.take(numbers_to_arrow(rows)),
                    )
                    kept = (results[-1] == 1) & np.isfinite(results[target])
                    self._add(results[:-1, kept], lots[rows[kept]], values)

    def _add(self, results: Floats, lots: Floats, values: Batches) -> None:
        columns = []
        for term, row in zip(self._terms, results, strict=True):
            columns.append(column := numbers_to_arrow(row))
            if term.role in KEY_ROLES:
                encoded = pc.dictionary_encode(pc.if_else(pc.is_finite(column), column, None))
                columns[-1] = texts_to_arrow(
                    values.tokens.names(numbers_to_numpy(encoded.dictionary))
                ).take(encoded.indices)
        with self._lock:
            self.tables.append(
                pa.table(
                    [*columns, numbers_to_arrow(lots)], list(map(str, range(len(columns) + 1)))
                )
            )
            if sum(map(len, self.tables)) > 1.5 * self._count:
                self.tables = [_least(pa.concat_tables(self.tables), self._count).combine_chunks()]
                self._bound = pc.max(self.tables[0].columns[-1]).as_py()


def sampled_values(request: Request, spec: Spec, count: int, seed: int) -> dict[RowValue, Any]:
    """Each term's value on up to `count` random rows that pass the filter and have a target, as Arrow arrays."""
    own = [term for term in list_row_values(spec) if term.role != "where"]

    def attempt(whole_files: bool) -> Any:
        chunks = _spread_chunks(
            request.source,
            ReadPlanner(spec, whole_files=whole_files),
            np.random.default_rng(seed),
            _MOST_CHUNKS,
        )
        reservoir = _Reservoir(own, count)
        share = _MOST_PARSED / max(sum(chunk.n_rows or 0 for chunk in chunks), 1)

        def work(i: int) -> None:
            reservoir.read(chunks[i], np.random.default_rng([seed, i]), share)

        list(in_threads(work, range(len(chunks)), min(usable_cores(), 4), threading.Event()))
        table = _least(pa.concat_tables(reservoir.tables), count) if reservoir.tables else None
        return table and table.sort_by(table.column_names[-1])

    if request.in_warehouse:
        from cvar_anchor_scale.scanning.pushdown import random_values

        table = random_values(request, spec, own, count)
    else:
        table = retry_with_whole_files(attempt)
    if not table:
        raise DataError(
            f"No sampled row has a value of the target {spec.target!r}{' and passes `where`' * bool(spec.where)}."
        )
    return {term: column.combine_chunks() for term, column in zip(own, table.columns, strict=False)}

"""Bounded, seeded samples from all over a source, from which specs are suggested and completed.

`sample_columns` gives a few values of each of the source's own columns, enough to tell what they
hold. `sample_row_values` computes a spec's values on random rows. Both take files and frames, so a
warehouse's rows first go through `warehouse_sampling`.
"""

from __future__ import annotations

import itertools
import math
import os
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.arrow_buffers import numbers_to_arrow, numbers_to_numpy, texts_to_arrow
from cvar_anchor_scale.errors import DataError
from cvar_anchor_scale.expressions.batches import BatchEvaluator
from cvar_anchor_scale.expressions.program import Program, ValueRequest
from cvar_anchor_scale.resources import usable_cores
from cvar_anchor_scale.scanning.acceptance import NO_ROWS_MESSAGE
from cvar_anchor_scale.scanning.local import run_in_threads
from cvar_anchor_scale.scanning.request import Request
from cvar_anchor_scale.sources.chunk import Chunk
from cvar_anchor_scale.sources.discovery import as_list, plan_chunks, retry_with_whole_files
from cvar_anchor_scale.sources.frames import identify_library, is_read_once, plan_frame_chunk
from cvar_anchor_scale.sources.text.file import TextChunk
from cvar_anchor_scale.spec.plan import ReadPlan, ReadPlanner
from cvar_anchor_scale.spec.resolve import list_row_values
from cvar_anchor_scale.spec.row_values import KEY_ROLES, RowValue
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.storage.scratch import temporary_folder

if TYPE_CHECKING:
    import dask.dataframe as dd

# For a sample of a spec's values.
_SAMPLE_VALUES = 4_000_000
_LEAST_SAMPLE_ROWS = 10_000
_MOST_SAMPLE_ROWS = 150_000
_LEAST_CHUNKS = 24  # So many are read, however large they are.
_MOST_ROWS_READ = 30_000_000  # Past this, further chunks are left out.
_MOST_ROWS_PARSED = 3_000_000  # Past this, batches of text are passed over.
_MOST_THREADS = 4
_RESERVOIR_SLACK = 1.5  # The reservoir is trimmed when it has so many times the wanted rows.

# For a sample of the source's columns.
_GLANCE_CHUNKS = 4
_GLANCE_BATCHES = 2  # of each chunk
_GLANCE_ROWS = 5_000  # of each batch, roughly


def choose_sample_size(n_values: int) -> int:
    """Return how many rows to sample, if each has so many values."""
    return int(np.clip(_SAMPLE_VALUES // max(n_values, 1), _LEAST_SAMPLE_ROWS, _MOST_SAMPLE_ROWS))


@contextmanager
def make_rereadable(request: Request) -> Iterator[Request]:
    """Yield a request for the same rows that can be read several times.

    A stream is copied to a temporary file. A warehouse is kept open, so that one cap on the bytes
    billed covers all that is asked of it.
    """
    if request.in_warehouse:
        from cvar_anchor_scale.scanning.warehouse_table import connect_to

        with connect_to(request) as warehouse:
            yield replace(request, source=warehouse, max_bytes_billed=None)
        return

    with ExitStack() as stack:
        sources = as_list(request.source)
        for index, source in enumerate(sources):
            if is_read_once(source):
                folder = stack.enter_context(temporary_folder())
                path = os.path.join(folder, "stream.parquet")
                _copy_to_parquet(source, path)
                sources[index] = path
        yield replace(request, source=sources)


def _copy_to_parquet(stream: object, path: str) -> None:
    reader = pa.RecordBatchReader.from_stream(stream)
    with pq.ParquetWriter(path, reader.schema) as writer:
        for batch in reader:
            writer.write(batch)


def sample_columns(request: Request, spec: Spec) -> dict[str, list[pa.Array]]:
    """Return some values of every column of the source, by name, in the source's own types.

    Each column has a list of arrays, since its type can differ from file to file.
    """
    planner = ReadPlanner(spec, only=(), keep=None)
    chunks = _choose_chunks(request.source, planner, np.random.default_rng(0), _GLANCE_CHUNKS)
    chunk_step = max(math.ceil(len(chunks) / _GLANCE_CHUNKS), 1)

    samples: dict[str, list[pa.Array]] = {}
    for chunk in chunks[::chunk_step]:
        with closing(chunk.batch_loaders()) as loaders:
            for load_batch in itertools.islice(loaders, _GLANCE_BATCHES):
                batch = load_batch()
                row_step = max(len(batch) // _GLANCE_ROWS, 1)
                rows = numbers_to_arrow(np.arange(0, len(batch), row_step))
                plan_inputs = chunk.converter.plan.inputs
                for plan_input, array in zip(plan_inputs, batch.columns, strict=False):
                    samples.setdefault(plan_input.column, []).append(array.take(rows))
    if not samples:
        raise DataError(NO_ROWS_MESSAGE)
    return samples


def sample_row_values(
    request: Request, spec: Spec, n_rows: int, seed: int
) -> dict[RowValue, pa.Array]:
    """Compute each of a spec's values on up to `n_rows` random rows.

    The rows pass the filter and have a target. Keys come as their names, and all else as doubles.
    """
    row_values = [term for term in list_row_values(spec) if term.role != "where"]

    def draw_sample(whole_files: bool) -> pa.Table | None:
        planner = ReadPlanner(spec, whole_files=whole_files)
        chunks = _choose_chunks(request.source, planner, np.random.default_rng(seed), _LEAST_CHUNKS)
        return _sample_chunks(chunks, row_values, n_rows, seed)

    sample = retry_with_whole_files(draw_sample)
    if sample is None or len(sample) == 0:
        raise explain_empty_sample(spec)
    return {
        row_value: sample.column(index).combine_chunks()
        for index, row_value in enumerate(row_values)
    }


def explain_empty_sample(spec: Spec) -> DataError:
    """Return the error for a sample without rows."""
    filter_clause = " and passes `where`" if spec.where else ""
    return DataError(f"No sampled row has a value of the target {spec.target!r}{filter_clause}.")


def sample_stream(
    stream: pa.RecordBatchReader, spec: Spec, columns: Sequence[str], n_rows: int, seed: int
) -> pa.Table:
    """Return some columns of up to `n_rows` random rows that pass the filter and have a target."""
    row_values = [term for term in list_row_values(spec) if term.role != "where"]
    reservoir = _Reservoir(row_values, n_rows, n_copied=len(columns))
    chunk = plan_frame_chunk(stream, ReadPlanner(spec, keep=columns))
    reservoir.read(chunk, np.random.default_rng(seed), parsed_share=1)
    sample = reservoir.to_table()
    if sample is None:
        raise explain_empty_sample(spec)
    return pa.table(sample.columns[len(row_values) : -1], names=list(columns))


def _choose_chunks(
    source: object, planner: ReadPlanner, rng: np.random.Generator, least_chunks: int
) -> list[Chunk]:
    """Choose evenly spaced chunks: all if that is not too many rows, and at least `least_chunks`.

    The size of a Dask frame is unknown, so just `least_chunks` of its partitions are drawn.
    """
    sources: list[object] = []
    given_sources: list[Any] = as_list(source)
    for given in given_sources:
        if identify_library(given) == "dask":
            drawn = np.sort(rng.permutation(given.npartitions)[:least_chunks])
            sources.extend(_stream_partition(given.partitions[int(index)]) for index in drawn)
        else:
            sources.append(given)
    chunks = plan_chunks(sources, planner, usable_cores())

    affordable_share = _MOST_ROWS_READ / max(_count_rows(chunks), 1)
    n_affordable = int(affordable_share * len(chunks))
    n_chosen = min(len(chunks), max(least_chunks, n_affordable))
    # Equal steps from a random start cover the whole source, even if it is sorted by time.
    positions = (np.arange(n_chosen) + rng.random()) * len(chunks) / max(n_chosen, 1)
    return [chunks[int(position)] for position in positions]


def _count_rows(chunks: Sequence[Chunk]) -> int:
    """Add up the rows of those chunks that know how many they have."""
    return sum(chunk.n_rows or 0 for chunk in chunks)


def _stream_partition(partition: dd.DataFrame) -> pa.RecordBatchReader:
    """Wrap a partition of a Dask frame, so that it is computed only when its turn comes."""
    schema = pa.Schema.from_pandas(partition._meta_nonempty, preserve_index=False)

    def compute_batches() -> Iterator[pa.RecordBatch]:
        table = pa.Table.from_pandas(partition.compute(), schema, preserve_index=False)
        yield from table.to_batches()

    return pa.RecordBatchReader.from_batches(schema, compute_batches())


def _sample_chunks(
    chunks: Sequence[Chunk], row_values: Sequence[RowValue], n_rows: int, seed: int
) -> pa.Table | None:
    """Read chunks into a reservoir on a few threads, and return its sample."""
    reservoir = _Reservoir(row_values, n_rows)
    parsed_share = _MOST_ROWS_PARSED / max(_count_rows(chunks), 1)

    def read_chunk(index: int) -> None:
        # With a generator for each chunk, the draws do not depend on which thread reads it.
        reservoir.read(chunks[index], np.random.default_rng([seed, index]), parsed_share)

    n_threads = min(usable_cores(), _MOST_THREADS)
    list(run_in_threads(read_chunk, range(len(chunks)), n_threads, threading.Event()))
    return reservoir.to_table()


class _Reservoir:
    """A uniform sample of rows, which several threads can add to.

    Each row draws a *lot*, a random number from 0 to 1, and the rows with the least lots stay. So
    the sample does not depend on the order in which rows arrive. The tables have a column for each
    row value, then the last `n_copied` inputs as they were read, and then the lots.
    """

    def __init__(self, row_values: Sequence[RowValue], n_rows: int, n_copied: int = 0) -> None:
        self._n_copied = n_copied
        self._row_values = row_values
        self._target_index = [term.role for term in row_values].index("target")
        self._n_rows = n_rows
        self._lock = threading.Lock()
        self._tables: list[pa.Table] = []
        self._lot_limit = 1.0  # A row with this lot or more can no longer get into the sample.

    def read(self, chunk: Chunk, rng: np.random.Generator, parsed_share: float) -> None:
        """Offer a chunk's rows. Of text, parse the first batch and `parsed_share` of the others."""
        evaluator = BatchEvaluator(_compile_outputs)
        is_text = isinstance(chunk, TextChunk)
        with closing(chunk.batch_loaders()) as loaders:
            for index, load_batch in enumerate(loaders):
                if is_text and index > 0 and rng.random() > parsed_share:
                    continue
                batch = load_batch()

                # Lots are drawn first, so that values are computed only for rows that may stay.
                lots = rng.random(len(batch))
                candidates = np.flatnonzero(lots < self._lot_limit)
                if len(candidates) == 0:
                    continue
                if len(candidates) < len(batch):
                    batch = batch.take(numbers_to_arrow(candidates))

                outputs = evaluator.compute(chunk, batch)
                passes_filter = outputs[-1] == 1
                is_usable = passes_filter & np.isfinite(outputs[self._target_index])
                usable_rows = numbers_to_arrow(np.flatnonzero(is_usable))
                copies = batch.columns[batch.num_columns - self._n_copied :]
                copies = [column.take(usable_rows) for column in copies]
                self._add(outputs[:-1, is_usable], copies, lots[candidates[is_usable]], evaluator)

    def to_table(self) -> pa.Table | None:
        """Return the sample in the order of its lots, or None if no row was offered."""
        if not self._tables:
            return None
        sample = _keep_least_lots(pa.concat_tables(self._tables), self._n_rows)
        return sample.sort_by(sample.column_names[-1])

    def _add(
        self, values: Floats, copies: Sequence[pa.Array], lots: Floats, evaluator: BatchEvaluator
    ) -> None:
        """Add rows. `values` has shape (n_row_values, n_rows), and `lots` has shape (n_rows,)."""
        columns = []
        for term, numbers in zip(self._row_values, values, strict=True):
            column = numbers_to_arrow(numbers)
            if term.role in KEY_ROLES:
                column = _decode_keys(column, evaluator)
            columns.append(column)
        columns += [*copies, numbers_to_arrow(lots)]
        table = pa.table(columns, [str(index) for index in range(len(columns))])

        with self._lock:
            self._tables.append(table)
            if sum(map(len, self._tables)) > _RESERVOIR_SLACK * self._n_rows:
                sample = _keep_least_lots(pa.concat_tables(self._tables), self._n_rows)
                self._tables = [sample.combine_chunks()]
                self._lot_limit = pc.max(sample.columns[-1]).as_py()


def _compile_outputs(plan: ReadPlan, program: Program) -> list[int]:
    """Have a program compute each row value and, last, the filter, which is 1 where rows pass."""
    requests = [
        ValueRequest(node, key=value)
        if value.role in KEY_ROLES
        else ValueRequest(node, allow_approx=True)
        for value, node in plan.values
    ]
    value_outputs = [program.request(request) for request in requests]
    filter_output = (
        program.request(ValueRequest(plan.where[1])) if plan.where else program.constant(1)
    )
    return [*value_outputs, filter_output]


def _decode_keys(numbers: pa.Array, evaluator: BatchEvaluator) -> pa.Array:
    """Turn the numbers that stand for a key's levels into their names, or null if not finite."""
    encoded = pc.dictionary_encode(pc.if_else(pc.is_finite(numbers), numbers, None))
    distinct_names = evaluator.encoder.decode(numbers_to_numpy(encoded.dictionary))
    return texts_to_arrow(distinct_names).take(encoded.indices)


def _keep_least_lots(table: pa.Table, n_rows: int) -> pa.Table:
    """Return the `n_rows` rows with the least lots, which are in the last column."""
    if len(table) <= n_rows:
        return table
    lots = numbers_to_numpy(table.columns[-1].combine_chunks())
    kept_rows = np.sort(np.argpartition(lots, n_rows)[:n_rows])
    return table.take(numbers_to_arrow(kept_rows))

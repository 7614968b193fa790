"""Draws a bounded, seeded sample from all over some files or frames.

Every row has a known chance, and the order in which the files are named makes no difference. A
source of up to 30 million rows is read whole. Of a larger one, random chunks are read, and the
first batch of many more, so that a file with values of its own is unlikely to be missed.
`reservoir` chooses among the rows that are read. Warehouses have `warehouse_sampling`.
"""

from __future__ import annotations

import functools
import math
import os
import threading
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.errors import DataError
from cvar_anchor_scale.expressions.batches import BatchEvaluator
from cvar_anchor_scale.resources import usable_cores
from cvar_anchor_scale.scanning.acceptance import NO_ROWS_MESSAGE
from cvar_anchor_scale.scanning.local import run_in_threads
from cvar_anchor_scale.scanning.request import Request
from cvar_anchor_scale.scanning.reservoir import Offer, Reservoir
from cvar_anchor_scale.scanning.row_sample import (
    Origin,
    RowSample,
    SamplePart,
    decode_keys,
    request_row_values,
)
from cvar_anchor_scale.sources.chunk import Chunk, choose_batch_size
from cvar_anchor_scale.sources.discovery import as_list, plan_chunks, retry_with_whole_files
from cvar_anchor_scale.sources.frames import identify_library, is_read_once
from cvar_anchor_scale.sources.text.file import TextChunk
from cvar_anchor_scale.spec.plan import ReadPlanner
from cvar_anchor_scale.spec.resolve import collect_mentioned_names, collect_names_in, fold_name
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.storage.scratch import temporary_folder

if TYPE_CHECKING:
    import dask.dataframe as dd

_SAMPLE_VALUES = 4_000_000
_LEAST_SAMPLE_ROWS = 10_000
_MOST_SAMPLE_ROWS = 150_000

_MOST_ROWS_READ = 30_000_000  # in whole chunks, and twice as many in first batches
_LEAST_WHOLE_CHUNKS = 16  # So many are read, however large they are.
_MOST_ROWS_PARSED = 5_000_000  # of text, besides the first batch of each file
_MOST_PARTITIONS = 32  # of a Dask frame, whose sizes are unknown
_MOST_THREADS = 4


@dataclass(frozen=True)
class SampleRequest:
    """What to sample.

    Attributes:
        spec: The rows pass its filter and have its target. The sample has the columns it reads.
        candidates: Further columns, or expressions that read some. None stands for all columns.
        seed: The same seed draws the same rows again.
    """

    spec: Spec
    candidates: Sequence[str] | None
    seed: int

    def select_columns(self, names: Sequence[str]) -> list[str]:
        """List those of a source's columns to sample. One without a name of its own cannot be."""
        counts = Counter(names)
        distinct = [name for name in names if name.strip() and counts[name] == 1]
        if self.candidates is None:
            return distinct
        mentioned = collect_mentioned_names(self.spec)
        mentioned.update(*map(collect_names_in, self.candidates))
        # The name of a struct stands before a dot.
        return [name for name in distinct if fold_name(name) in mentioned]


def choose_sample_size(n_columns: int) -> int:
    """Return how many rows to sample, if each has so many columns."""
    return int(np.clip(_SAMPLE_VALUES // max(n_columns, 1), _LEAST_SAMPLE_ROWS, _MOST_SAMPLE_ROWS))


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


def draw_sample(source: object, wanted: SampleRequest) -> RowSample:
    """Draw random rows of files or frames."""
    sources = as_list(source)
    attempt = functools.partial(_attempt_sample, sources, wanted)
    return retry_with_whole_files(attempt, sources)


def explain_empty_sample(spec: Spec) -> DataError:
    """Return the error for a sample without rows."""
    filter_clause = " and passes `where`" if spec.where else ""
    return DataError(f"No sampled row has a value of the target {spec.target!r}{filter_clause}.")


class _Reading(NamedTuple):
    """How much of one chunk is read.

    Attributes:
        chunk: The chunk.
        first_chance: The chance that its first batch had to be read.
        later_chance: The chance that its other batches had to be read, or 0 if they are not.
        parsed_share: The share of those other batches that is parsed, chosen at random.
    """

    chunk: Chunk
    first_chance: float
    later_chance: float
    parsed_share: float = 1.0


def _attempt_sample(sources: Sequence[Any], wanted: SampleRequest, whole_files: bool) -> RowSample:
    planner = ReadPlanner(wanted.spec, keep=wanted.select_columns, whole_files=whole_files)
    readings = _plan_readings(sources, planner, np.random.default_rng(wanted.seed))
    if not readings:
        raise DataError(NO_ROWS_MESSAGE)
    n_columns = max(len(_list_copies(reading.chunk)) for reading in readings)
    reservoir = Reservoir(choose_sample_size(n_columns), max(n_columns, 1))

    def read(index: int) -> None:
        # With a generator for each chunk, the draws do not depend on which thread reads it.
        _offer_chunk(readings[index], reservoir, np.random.default_rng([wanted.seed, index]))

    if len(readings) == 1:
        read(0)  # A stream from a database may refuse other threads.
    else:
        n_threads = min(usable_cores(), _MOST_THREADS)
        list(run_in_threads(read, range(len(readings)), n_threads, threading.Event()))

    parts = [
        SamplePart(origin=cast(Origin, offer.origin), rows=offer.rows, weights=weights)
        for offer, weights in reservoir.finish()
    ]
    if not parts:
        raise explain_empty_sample(wanted.spec)
    return RowSample(parts=parts, headers=planner.list_headers())


def _plan_readings(
    sources: Sequence[Any], planner: ReadPlanner, rng: np.random.Generator
) -> list[_Reading]:
    """Choose what to read of each source."""
    readings = []
    others = []
    for source in sources:
        if identify_library(source) != "dask":
            others.append(source)
            continue
        chance = min(1.0, _MOST_PARTITIONS / source.npartitions)
        for index in np.flatnonzero(_draw_spread_lots(source.npartitions, chance, rng) < chance):
            (chunk,) = plan_chunks(_stream_partition(source.partitions[int(index)]), planner, 1)
            readings.append(_Reading(chunk, first_chance=chance, later_chance=chance))
    if others:
        chunks = plan_chunks(others, planner, usable_cores())
        readings += _choose_among(sorted(chunks, key=lambda chunk: chunk.name), rng)
    return readings


def _choose_among(chunks: Sequence[Chunk], rng: np.random.Generator) -> list[_Reading]:
    """Choose the chunks to read whole, and those of which only the first batch is read."""
    if not chunks:
        return []
    sizes = np.array([chunk.n_rows or 0 for chunk in chunks])
    first_sizes = np.minimum(sizes, choose_batch_size(len(chunks[0].converter.columns)))
    whole_chance = max(_MOST_ROWS_READ / max(sizes.sum(), 1), _LEAST_WHOLE_CHUNKS / len(chunks))
    whole_chance = min(1.0, whole_chance)
    first_chance = np.clip(2 * _MOST_ROWS_READ / max(first_sizes.sum(), 1), whole_chance, 1)
    parsed_share = min(1.0, _MOST_ROWS_PARSED / max(whole_chance * sizes.sum(), 1))

    lots = _draw_spread_lots(len(chunks), whole_chance, rng)
    return [
        _Reading(
            chunk=chunk,
            first_chance=float(first_chance),
            later_chance=whole_chance if lot < whole_chance else 0.0,
            parsed_share=parsed_share if isinstance(chunk, TextChunk) else 1.0,
        )
        for chunk, lot in zip(chunks, lots, strict=True)
        if lot < first_chance
    ]


def _draw_spread_lots(n_lots: int, chance: float, rng: np.random.Generator) -> Floats:
    """Draw uniform lots, of which each run of about 1 / chance has one below the chance.

    So the chosen chunks cover a source that is sorted by time. Each run is shuffled by itself,
    since a fixed stride would keep meeting the same region if files take turns among regions.
    """
    run_length = math.ceil(1 / chance)
    ranks = np.concatenate([rng.permutation(run_length) for _ in range(0, n_lots, run_length)])
    return (ranks[:n_lots] + rng.random(n_lots)) / run_length


def _stream_partition(partition: dd.DataFrame) -> pa.RecordBatchReader:
    """Wrap a partition of a Dask frame, so that it is computed only when its turn comes."""
    schema = pa.Schema.from_pandas(partition._meta_nonempty, preserve_index=False)

    def compute_batches() -> Iterator[pa.RecordBatch]:
        table = pa.Table.from_pandas(partition.compute(), schema, preserve_index=False)
        yield from table.to_batches()

    return pa.RecordBatchReader.from_batches(schema, compute_batches())


def _list_copies(chunk: Chunk) -> list[str]:
    """List the columns that a chunk's batches end with, as the source has them."""
    return [copy.column for copy in chunk.converter.plan.inputs if copy.use == "copy"]


def _describe_origin(chunk: Chunk, columns: Collection[str]) -> Origin:
    if isinstance(chunk, TextChunk):
        return Origin(frozenset(columns), categories=frozenset(), conventions=chunk.conventions)
    constants = chunk.converter.constants
    folders = [name for name, value in constants.items() if not isinstance(value, pa.Array)]
    categories = [field.name for field in chunk.schema if pa.types.is_dictionary(field.type)]
    return Origin(frozenset(folders), categories=frozenset(categories), conventions=None)


def _offer_chunk(reading: _Reading, reservoir: Reservoir, rng: np.random.Generator) -> None:
    """Offer the rows of those of a chunk's batches that are read."""
    chunk = reading.chunk
    evaluator = BatchEvaluator(request_row_values)
    with closing(chunk.batch_loaders()) as loaders:
        for index, load_batch in enumerate(loaders):
            if index == 0:
                chance = reading.first_chance
            elif rng.random() < reading.parsed_share:
                chance = reading.later_chance * reading.parsed_share
            else:
                continue
            batch = load_batch()
            if len(batch):
                # A row whose lot is above the chance counts as one of those that were not read.
                lots = chance * rng.random(len(batch))
                reservoir.add(_make_offer(chunk, batch, evaluator, lots, chance, reservoir))
            if not reading.later_chance:
                return


def _make_offer(
    chunk: Chunk,
    batch: pa.RecordBatch,
    evaluator: BatchEvaluator,
    lots: Floats,
    read_chance: float,
    reservoir: Reservoir,
) -> Offer:
    """Compute which rows of a batch are usable, and their environments."""
    *value_outputs, passes_filter = evaluator.compute(chunk, batch)
    roles = [value.role for value, _ in chunk.converter.plan.values]
    is_usable = (passes_filter == 1) & np.isfinite(value_outputs[roles.index("target")])

    environments = pa.nulls(len(batch), pa.string())
    if reservoir.needs_environments:
        tokens = [value_outputs[i] for i, role in enumerate(roles) if role == "environment"]
        environments, *other_keys = (decode_keys(key_tokens, evaluator) for key_tokens in tokens)
        if other_keys:
            texts = [key.cast(pa.string()) for key in (environments, *other_keys)]
            environments = pc.binary_join_element_wise(*texts, "|")

    columns = _list_copies(chunk)
    copies = batch.columns[batch.num_columns - len(columns) :]
    # A field's metadata can say what its values mean, as for pandas Periods.
    metadata = {field.name: field.metadata for field in chunk.schema}
    fields = [
        pa.field(name, array.type, metadata=metadata.get(name))
        for name, array in zip(columns, copies, strict=True)
    ]
    return Offer(
        origin=_describe_origin(chunk, columns),
        rows=pa.record_batch(copies, schema=pa.schema(fields)),
        environments=environments,
        lots=np.where(is_usable, lots, np.inf),
        read_chances=np.broadcast_to(read_chance, len(batch)),
    )

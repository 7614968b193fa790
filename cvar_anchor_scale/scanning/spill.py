"""Copies the anchors of the used rows to a temporary file, for fits that pass over them many times.

A fit needs this when there were too many distinct anchor rows for the statistics to keep. Whether a
row is used depends on all its columns, so the source is read in full once more. Every further pass
reads only the copy.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager

import numpy as np
import pyarrow as pa

from cvar_anchor_scale.errors import DataError
from cvar_anchor_scale.expressions.anchor_table import build_anchor_table
from cvar_anchor_scale.expressions.batches import read_in_order
from cvar_anchor_scale.expressions.row_rule import make_row_evaluator
from cvar_anchor_scale.kernel.outputs import RowFormat
from cvar_anchor_scale.resources import usable_cores
from cvar_anchor_scale.sources.discovery import plan_chunks
from cvar_anchor_scale.spec.plan import ReadPlanner
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.storage.scratch import temporary_folder


@contextmanager
def spill_anchors(
    aggregates: Aggregates, source: object
) -> Iterator[Callable[[], Iterator[pa.Table]]]:
    """Copy the anchors, and yield a function that streams them as often as it is called.

    `source` must have the rows that `aggregates` was made from. The tables have the columns that
    `statistics.anchor_rows` describes. The copy is deleted when the body ends.
    """
    with temporary_folder() as folder:
        path = os.path.join(folder, "anchors.arrow")
        try:
            n_rows = _write_tables(_compute_anchor_tables(aggregates, source), path)
        except OSError as error:
            raise DataError(
                f"Cannot keep the anchors in {folder}: {error}. Point TMPDIR at a larger disk."
            ) from error

        n_scanned = aggregates.n_rows_in_strata
        if n_rows != n_scanned:
            raise DataError(
                f"The source has {n_rows:,} usable rows and the statistics {n_scanned:,}. "
                "Give the rows that were scanned."
            )

        def read_tables() -> Iterator[pa.Table]:
            with pa.OSFile(path) as file:
                yield from pa.ipc.open_stream(file)

        yield read_tables


def _compute_anchor_tables(aggregates: Aggregates, source: object) -> Iterator[pa.Table]:
    """Yield the anchors of the used rows of each batch."""
    spec = aggregates.spec
    chunks = plan_chunks(source, ReadPlanner(spec, whole_files=True), usable_cores())
    row_format = RowFormat(spec)
    evaluator = make_row_evaluator()
    with closing(read_in_order(chunks)) as batches:
        for chunk, batch in batches:
            results = evaluator.compute(chunk, batch)
            table = build_anchor_table(row_format, results, evaluator.encoder)
            if spec.partition:
                # The statistics may have been cut down to some of the source's partitions.
                is_kept = np.isin(table["partition"].to_numpy(), aggregates.partitions)
                table = table.filter(is_kept)
            yield table


def _write_tables(tables: Iterable[pa.Table], path: str) -> int:
    """Write tables of one schema as an Arrow stream, and return how many rows they had."""
    writer = None
    n_rows = 0
    for table in tables:
        if writer is None:
            writer = pa.ipc.new_stream(path, table.schema)
        writer.write(table)
        n_rows += len(table)
    if writer is not None:
        writer.close()
    return n_rows

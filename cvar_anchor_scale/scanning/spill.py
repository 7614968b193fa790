"""Copies the anchors of the used rows to a temporary file, so that further passes read nothing else.

Whether a row is used depends on all its columns, so this one pass has to read them all again.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any

import numpy as np
import pyarrow as pa

from cvar_anchor_scale.errors import DataError
from cvar_anchor_scale.expressions.batches import Batches, in_order
from cvar_anchor_scale.expressions.row_rule import RowRule
from cvar_anchor_scale.resources import usable_cores
from cvar_anchor_scale.sources.discovery import plan_chunks
from cvar_anchor_scale.spec.plan import ReadPlanner
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.storage.scratch import temporary_folder


def _anchor_tables(aggregates: Aggregates, source: Any) -> Iterator[Any]:
    chunks = plan_chunks(source, ReadPlanner(aggregates.spec, whole_files=True), usable_cores())
    rule = RowRule(aggregates.spec)
    values = Batches(rule.outputs)
    with closing(in_order(chunks)) as batches:
        for chunk, batch in batches:
            table = rule.anchor_table(values.results(chunk, batch), values.tokens)
            yield (
                table.filter(np.isin(table["partition"].to_numpy(), aggregates.partitions))
                if aggregates.spec.partition
                else table
            )


@contextmanager
def spilled_anchors(aggregates: Aggregates, source: Any) -> Iterator[Callable[[], Iterator[Any]]]:
    """A function that streams tables of `statistics.anchor_rows`, as often as it is called."""
    with temporary_folder() as folder:
        path, rows, writer = os.path.join(folder, "anchors.arrow"), 0, None
        try:
            for table in _anchor_tables(aggregates, source):
                writer = writer or pa.ipc.new_stream(path, table.schema)
                writer.write(table)
                rows += len(table)
            if writer:
                writer.close()
        except OSError as error:
            raise DataError(
                f"Cannot keep the anchors in {folder}: {error}. Point TMPDIR at a larger disk."
            ) from error
        if rows != (scanned := int(aggregates.moments.rows.sum())):
            raise DataError(
                f"The source has {rows:,} usable rows and the statistics {scanned:,}. Give the rows that were scanned."
            )

        def tables() -> Iterator[Any]:
            with pa.OSFile(path) as file:
                yield from pa.ipc.open_stream(file)

        yield tables

"""Reduces a series of batches to statistics, and chooses how the kernel adds them up.

A small scan is summed by tiles, with the interpreter, and so compiles nothing of its own. A large
one gets machine code for its spec, and is summed by cell if a plan for that is cheap.
"""

from __future__ import annotations

import threading
from dataclasses import replace

import numpy as np
import pyarrow as pa

from cvar_anchor_scale.errors import DataError
from cvar_anchor_scale.expressions.anchor_table import build_anchor_table
from cvar_anchor_scale.expressions.row_rule import make_row_evaluator
from cvar_anchor_scale.kernel.accumulator import Accumulator
from cvar_anchor_scale.kernel.cells.accumulator import CellAccumulator, OutgrownError
from cvar_anchor_scale.kernel.cells.choice import KeySizes, plan_cells
from cvar_anchor_scale.kernel.outputs import STATUS_OUTPUT, RowFormat
from cvar_anchor_scale.kernel.row_status import NEGATIVE_WEIGHT
from cvar_anchor_scale.kernel.tiles.accumulator import TileAccumulator
from cvar_anchor_scale.scanning.pilot import guess_key_sizes
from cvar_anchor_scale.sources.chunk import Chunk
from cvar_anchor_scale.statistics import anchor_rows, limits
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.layout import Layout
from cvar_anchor_scale.statistics.merging import RunningMerge
from cvar_anchor_scale.statistics.reduction import Reduction

# From so many rows on, the time that generated code saves is about what it first takes to compile.
LARGE_SCAN_ROWS = 2_000_000

_MOST_IDLE_NAMES = 500_000  # of keys that only filtered rows had
_MOST_ANCHOR_TABLES = 8  # before they are merged
_LARGE_SUMS_NUMBERS = 16_000_000
_MOST_NARROW_COLUMNS = 32


class Reducer:
    """Takes batches from one thread at a time. `n_expected_rows` are those of the whole scan.

    Attributes:
        lock: What threads that share a reducer hold while they call `add`.
        n_rows: How many rows it has been given.
    """

    def __init__(self, reduction: Reduction, n_expected_rows: int) -> None:
        self.lock = threading.Lock()
        self.n_rows = 0
        self._reduction = reduction
        self._format = RowFormat(reduction.spec)
        self._is_large = n_expected_rows >= LARGE_SCAN_ROWS
        self._key_sizes: KeySizes | None = None
        self._earlier = RunningMerge(reduction.budget)
        self._part: _Part | None = None

    @property
    def is_worth_sharing(self) -> bool:
        """Whether the sums are so large, and a row so cheap, that threads had best take turns."""
        layout = Layout.of(self._reduction.spec)
        is_narrow = layout.n_dense <= _MOST_NARROW_COLUMNS and not layout.sparse_terms
        if not is_narrow or self._part is None:
            return False
        return self._part.accumulator.n_numbers > _LARGE_SUMS_NUMBERS

    def fork(self) -> Reducer:
        """Return an empty reducer for another thread, which shares this one's plan and its code."""
        other = Reducer(self._reduction, n_expected_rows=0)
        other._is_large = self._is_large
        other._key_sizes = self._key_sizes
        return other

    def add(self, chunk: Chunk, batch: pa.RecordBatch) -> None:
        """Take a batch of a chunk's inputs."""
        self.n_rows += len(batch)
        if not self._is_large and self.n_rows >= LARGE_SCAN_ROWS:  # The source did not say so.
            self._is_large = True
            self._end_part()

        while True:
            part = self._part = self._part or self._start_part(chunk, batch)
            n_rows_before = part.accumulator.n_rows
            try:
                part.add(chunk, batch)
                break
            except OutgrownError:
                n_added = part.accumulator.n_rows - n_rows_before
                part.check_and_keep_anchors(chunk, batch.slice(0, n_added))
                batch = batch.slice(n_added)
                self._end_part()
        if part.is_due:
            self._end_part()

    def _start_part(self, chunk: Chunk, batch: pa.RecordBatch) -> _Part:
        reduction = self._reduction
        if not self._is_large:
            return _Part(reduction, self._format, TileAccumulator(reduction, self._format))

        if not self._key_sizes:
            self._key_sizes = guess_key_sizes(self._format, chunk, batch)
        plan = plan_cells(reduction.spec, self._key_sizes, pooled=reduction.pooled)
        accumulator: Accumulator
        if plan:
            accumulator = CellAccumulator(reduction, self._format, plan)
        else:
            accumulator = TileAccumulator(reduction, self._format)
        return _Part(reduction, self._format, accumulator, generate=True)

    def _end_part(self) -> None:
        if not self._part:
            return
        accumulator = self._part.accumulator
        if self._key_sizes and isinstance(accumulator, CellAccumulator):
            found = accumulator.count_key_values()
            self._key_sizes = self._key_sizes.widen(accumulator.plan, found)
        self._earlier.add(self._part.finish())
        self._part = None

    def finish(self) -> list[Aggregates]:
        """Return the statistics of all batches, in parts that are left to merge."""
        last_parts = [self._part.finish()] if self._part else []
        return [*self._earlier.parts(), *last_parts]


class _Part:
    """The sums of some batches in a row, with the tokens of their keys and their anchor rows."""

    def __init__(
        self,
        reduction: Reduction,
        row_format: RowFormat,
        accumulator: Accumulator,
        *,
        generate: bool = False,
    ) -> None:
        self.accumulator = accumulator
        self._reduction = reduction
        self._format = row_format
        self._evaluator = make_row_evaluator(accumulator.extra_outputs, generate=generate)
        # A first entry of None says that there were too many distinct anchor rows to keep.
        self._anchor_tables: list[pa.Table | None] = []

    @property
    def is_due(self) -> bool:
        """Whether to start afresh, for the sums' accuracy or to forget the names of idle keys."""
        n_idle_names = len(self._evaluator.encoder) - 2 * self.accumulator.n_key_values
        return self.accumulator.is_due or n_idle_names > _MOST_IDLE_NAMES

    def add(self, chunk: Chunk, batch: pa.RecordBatch) -> None:
        """Add a batch to the sums."""
        self._evaluator.run(chunk, batch, self.accumulator.add)
        self.check_and_keep_anchors(chunk, batch)

    def check_and_keep_anchors(self, chunk: Chunk, batch: pa.RecordBatch) -> None:
        """Refuse negative weights in a batch that has been added, and keep its anchors."""
        if self.accumulator.has_negative_weight:
            results = self._evaluator.compute(chunk, batch)
            weights = results[self._format.weight_output]
            least = np.min(weights[results[STATUS_OUTPUT] == NEGATIVE_WEIGHT])
            raise DataError(
                f"{chunk.name}: a row has the weight {least:g}. "
                "Weights must not be negative; leave such rows out with `where`."
            )

        tables = self._anchor_tables
        has_given_up = bool(tables) and tables[0] is None
        if not self._reduction.spec.anchors or has_given_up or not len(batch):
            return
        results = self._evaluator.compute(chunk, batch)
        tables.append(build_anchor_table(self._format, results, self._evaluator.encoder))
        n_kept_rows = sum(len(table) for table in tables if table is not None)
        if len(tables) > _MOST_ANCHOR_TABLES or n_kept_rows > limits.MOST_ANCHOR_ROWS:
            merged = anchor_rows.merge_distinct(tables, limits.MOST_ANCHOR_ROWS)
            self._reduction.check_anchor_rows(merged)
            self._anchor_tables = [merged]

    def finish(self) -> Aggregates:
        """Return the statistics."""
        aggregates = self.accumulator.finish(self._evaluator.encoder.decode)
        anchors = anchor_rows.merge_distinct(self._anchor_tables, limits.MOST_ANCHOR_ROWS)
        return replace(aggregates, anchor_rows=anchors)

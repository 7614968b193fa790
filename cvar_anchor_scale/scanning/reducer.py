"""Reduces a series of batches to statistics, on one thread at a time."""

from __future__ import annotations

import threading
from dataclasses import replace
from typing import Any

from cvar_anchor_scale.errors import DataError
from cvar_anchor_scale.expressions.batches import Batches
from cvar_anchor_scale.expressions.row_rule import RowRule
from cvar_anchor_scale.kernel.accumulator import Accumulator
from cvar_anchor_scale.sources.chunk import Chunk
from cvar_anchor_scale.statistics import anchor_rows, limits
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.layout import Layout
from cvar_anchor_scale.statistics.merging import RunningMerge
from cvar_anchor_scale.statistics.reduction import Reduction

_MOST_IDLE_NAMES = 500_000  # of keys that only filtered rows had
_LARGE_NUMBERS = 16_000_000
_NARROW_COLUMNS = 32


class Reducer:
    """Whoever calls `add` holds `lock`."""

    def __init__(self, reduction: Reduction) -> None:
        self._reduction = reduction
        self._rule = RowRule(reduction.spec)
        self.lock = threading.Lock()
        self._earlier, self.has_rows = RunningMerge(reduction.budget), False
        self._start()

    def _start(self) -> None:
        self._batches = Batches(self._rule.outputs)
        self._accumulator = Accumulator(self._reduction, self._rule.lacked, self._rule.places)
        self._anchors: list[Any] = []

    @property
    def is_worth_sharing(self) -> bool:
        """Whether the sums are so large, and each row's work so small, that threads do better to take turns."""
        layout = Layout.of(self._reduction.spec)
        return (
            self._accumulator.numbers > _LARGE_NUMBERS
            and layout.n_dense <= _NARROW_COLUMNS
            and not layout.sparse_terms
        )

    def add(self, chunk: Chunk, batch: Any) -> None:
        """Take a batch of a chunk's inputs."""
        accumulator, batches, self.has_rows = self._accumulator, self._batches, True
        batches.run(chunk, batch, accumulator.add)
        if accumulator.met_negative_weight:
            raise DataError(
                f"{chunk.name}: a row has the weight {self._rule.least_weight(batches.results(chunk, batch)):g}. "
                "Weights must not be negative; leave such rows out with `where`."
            )
        if self._reduction.spec.anchors and not (self._anchors and self._anchors[0] is None):
            self._anchors.append(
                self._rule.anchor_table(batches.results(chunk, batch), batches.tokens)
            )
            if len(self._anchors) > 8 or sum(map(len, self._anchors)) > limits.MOST_ANCHOR_ROWS:
                self._anchors = [anchor_rows.merge_distinct(self._anchors, limits.MOST_ANCHOR_ROWS)]
                self._reduction.check_anchor_rows(self._anchors[0])
        if accumulator.is_due or len(batches.tokens) > _MOST_IDLE_NAMES + 2 * accumulator.key_count:
            self._earlier.add(self._result())
            self._start()

    def _result(self) -> Aggregates:
        anchors = anchor_rows.merge_distinct(self._anchors, limits.MOST_ANCHOR_ROWS)
        return replace(self._accumulator.result(self._batches.tokens.names), anchor_rows=anchors)

    def parts(self) -> list[Aggregates]:
        """The statistics of all the batches, in parts that are left to merge. It can be called once."""
        return [*self._earlier.parts(), *([self._result()] if self._accumulator.rows else [])]

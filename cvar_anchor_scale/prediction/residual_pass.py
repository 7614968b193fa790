"""Computes models' residuals from rows, in one pass that needs no Gram matrices.

The pass keeps only a few sums for each environment and model (`residual_sums`). So it also serves
models that are too wide for statistics that are not pooled. It uses the rows that a scan would use,
by the same `row_rule`.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence

import numpy as np
import pyarrow as pa

from cvar_anchor_scale.arrays import Floats, Ints, Mask
from cvar_anchor_scale.blas import limit_blas_threads
from cvar_anchor_scale.errors import DataError
from cvar_anchor_scale.expr.keys import cross_names
from cvar_anchor_scale.kernel import row_status
from cvar_anchor_scale.kernel.outputs import FIRST_VALUE_OUTPUT, STATUS_OUTPUT, RowFormat
from cvar_anchor_scale.prediction.by_cell import (
    CellFormat,
    CellModels,
    encode_distinct,
    slice_batch,
)
from cvar_anchor_scale.prediction.effect_tables import EffectTables
from cvar_anchor_scale.prediction.residual_sums import (
    Grouping,
    ResidualCollector,
    ResidualPass,
    merge_collectors,
)
from cvar_anchor_scale.resources import usable_cores
from cvar_anchor_scale.scanning.local import Share, run_on_shares
from cvar_anchor_scale.sources.chunk import Chunk, collect_readings
from cvar_anchor_scale.spec.readings import describe_changes
from cvar_anchor_scale.spec.row_values import Role
from cvar_anchor_scale.spec.spec import Spec

# Rows are predicted in slices of about so many rows times models, which stay in a core's cache.
_SLICE_NUMBERS = 1 << 18
_LEAST_SLICE_ROWS = 4_096
_MOST_THREADS = 8


def run_residual_pass(
    effects: EffectTables,
    spec: Spec,
    chunks: Sequence[Chunk],
    only_partitions: Collection[str] | None = None,
) -> ResidualPass:
    """Read chunks, which were planned for `spec`, on several threads, and merge what those find.

    With `only_partitions`, the rows of any other partition count as filtered.
    """

    def work(share: Share) -> _Worker:
        worker = _Worker(effects, spec, only_partitions)
        for chunk, batch in share:
            for rows in slice_batch(batch):
                worker.add_batch(chunk, rows)
        return worker

    with limit_blas_threads(0):  # The workers use the cores, so each gets one thread of BLAS.
        workers = run_on_shares(chunks, work, min(usable_cores(), _MOST_THREADS))

    row_counts = dict.fromkeys(("read", "filtered", "dropped"), 0)
    dropped_by = Counter[str]()
    unseen_rows = Counter[str]()
    missing_rows = Counter[str]()
    for worker in workers:
        row_counts["read"] += worker.n_read
        row_counts["filtered"] += worker.n_filtered
        row_counts["dropped"] += worker.n_dropped
        dropped_by += worker.dropped_by
        unseen_rows += worker.models.unseen_rows
        missing_rows += worker.models.missing_rows
    row_counts["used"] = row_counts["read"] - row_counts["filtered"] - row_counts["dropped"]

    moments, sample = merge_collectors([worker.collector for worker in workers])
    readings = collect_readings(chunks, spec, only_if_needed=True)
    return ResidualPass(
        moments=moments,
        row_counts=row_counts,
        dropped_by=dict(dropped_by),
        unseen_rows=unseen_rows,
        missing_rows=missing_rows,
        reading_changes=describe_changes(effects.readings, readings),
        sample=sample,
    )


class _Worker:
    """One thread's share of a pass: its sums of residuals, and where its rows went."""

    def __init__(
        self, effects: EffectTables, spec: Spec, only_partitions: Collection[str] | None
    ) -> None:
        n_models = len(effects.intercepts)
        self._only_partitions = only_partitions
        self._format = RowFormat(spec)
        cell_format = CellFormat(self._format)
        self._evaluator = cell_format.make_evaluator()
        self._n_slice_rows = max(_SLICE_NUMBERS // n_models, _LEAST_SLICE_ROWS)
        self.models = CellModels(effects, cell_format)
        self.collector = ResidualCollector(n_models)
        self.n_read = 0
        self.n_filtered = 0
        self.n_dropped = 0
        self.dropped_by = Counter[str]()

    def add_batch(self, chunk: Chunk, batch: pa.RecordBatch) -> None:
        """Count a batch's rows, and add the residuals of those that are used."""
        results = self._evaluator.compute(chunk, batch)
        status = results[STATUS_OUTPUT]
        if (status == row_status.NEGATIVE_WEIGHT).any():
            raise DataError(
                f"{chunk.name}: a row has a negative weight. Leave such rows out with `where`."
            )

        is_dropped = np.isnan(status)  # Such a row lacks a value.
        self.n_read += len(batch)
        self.n_filtered += int((status == row_status.FILTERED).sum())
        self.n_dropped += int(is_dropped.sum())
        self._count_lacking(results[:, is_dropped])

        used = np.flatnonzero(status == row_status.USED)
        if self._only_partitions is not None and len(used):
            is_wanted = self._mark_partitions(results, used, self._only_partitions)
            self.n_filtered += len(used) - int(is_wanted.sum())
            used = used[is_wanted]
        for start in range(0, len(used), self._n_slice_rows):
            rows = used[start : start + self._n_slice_rows]
            self._add_residuals(results.take(rows, axis=1))

    def _mark_partitions(self, results: Floats, rows: Ints, names: Collection[str]) -> Mask:
        """Return which of some rows are in one of the named partitions."""
        (tokens,) = self._select_role(results, "partition")
        codes, distinct_tokens = encode_distinct(tokens[rows])
        distinct_names = self._evaluator.encoder.decode(distinct_tokens)
        return np.array([name in names for name in distinct_names])[codes]

    def _count_lacking(self, dropped_results: Floats) -> None:
        """Count under each name the dropped rows that lack its value."""
        # The keys of a crossed environment share a name, under which a row counts only once.
        is_lacking_by_name: dict[str, Mask] = {}
        for output, row_value in enumerate(self._format.values, FIRST_VALUE_OUTPUT):
            is_lacking = ~np.isfinite(dropped_results[output])
            if row_value.name in is_lacking_by_name:
                is_lacking |= is_lacking_by_name[row_value.name]
            is_lacking_by_name[row_value.name] = is_lacking

        for name, is_lacking in is_lacking_by_name.items():
            if is_lacking.any():
                self.dropped_by[name] += int(is_lacking.sum())

    def _add_residuals(self, results: Floats) -> None:
        """Add the residuals of some used rows to the sums."""
        n_rows = results.shape[1]
        (targets,) = self._select_role(results, "target")
        predictions = self.models.predict(results, self._evaluator.encoder)
        residuals = targets[:, None] - predictions
        (weights,) = self._select_role(results, "weight") or [np.ones(n_rows)]

        grouping = self._group_rows(self._select_role(results, "environment"), n_rows)
        self.collector.add(grouping, targets, residuals, weights)

    def _select_role(self, results: Floats, role: Role) -> list[Floats]:
        return [results[output] for output in self._format.find_outputs(role)]

    def _group_rows(self, keys: Sequence[Floats], n_rows: int) -> Grouping:
        """Group rows by the tokens of their environment's keys, each with shape (n_rows,)."""
        if not keys:  # A spec with anchors has one environment, which has no name.
            return Grouping(order=np.arange(n_rows), names=[""], counts=np.array([n_rows]))

        # Cross the keys one at a time. Codes are below n_rows, so a pair of them makes one exact
        # double, and encoding those again brings them back below n_rows.
        codes, _ = encode_distinct(keys[0])
        for tokens in keys[1:]:
            key_codes, _ = encode_distinct(tokens)
            codes, _ = encode_distinct(codes.astype(float) * n_rows + key_codes)

        # NumPy's stable sort of 16-bit integers is a radix sort, which takes linear time.
        counts = np.bincount(codes)
        if len(counts) <= 1 << 16:
            codes = codes.astype(np.uint16)
        order = np.argsort(codes, kind="stable")

        first_rows = order[np.cumsum(counts) - counts]
        names_by_key = [self._evaluator.encoder.decode(tokens[first_rows]) for tokens in keys]
        names = [cross_names(parts) for parts in zip(*names_by_key, strict=True)]
        return Grouping(order=order, names=names, counts=counts)

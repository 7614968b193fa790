"""Computes models' residuals from rows, in one pass that needs no Gram matrices.

The pass keeps only a few sums for each environment and model (see `residual_sums`). So it also
serves models that are too wide for statistics that are not pooled. It uses the rows that a scan
would use, by the same `RowRule`.

This module loads the readers and the interpreter, so `evaluation` imports it only when needed.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints, Mask
from cvar_anchor_scale.blas import limit_blas_threads
from cvar_anchor_scale.errors import DataError
from cvar_anchor_scale.expr.keys import cross_names
from cvar_anchor_scale.expressions.batches import Batches, registers_of
from cvar_anchor_scale.expressions.program import Program
from cvar_anchor_scale.expressions.row_rule import RowRule
from cvar_anchor_scale.kernel import interpreter
from cvar_anchor_scale.models.record import ModelRecord
from cvar_anchor_scale.models.residual_sums import ResidualSums, merge_residual_sums
from cvar_anchor_scale.models.residuals import Residuals, compute_residuals_on_aggregates
from cvar_anchor_scale.models.row_effects import RowEffects, SplitResults, encode_distinct
from cvar_anchor_scale.resources import usable_cores
from cvar_anchor_scale.scanning.api import scan
from cvar_anchor_scale.scanning.local import in_shares
from cvar_anchor_scale.sources.chunk import Chunk
from cvar_anchor_scale.sources.discovery import (
    as_list,
    is_location,
    plan_chunks,
    retry_with_whole_files,
)
from cvar_anchor_scale.sources.frames import identify_library
from cvar_anchor_scale.spec.plan import ReadPlan, ReadPlanner
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.statistics.file import is_statistics_file
from cvar_anchor_scale.statistics.statistics import as_aggregates, merge_checked
from cvar_anchor_scale.storage.files import Location

if TYPE_CHECKING:
    import pyarrow as pa

# Rows are predicted in slices of about so many rows times models, which stay in a core's cache.
_SLICE_NUMBERS = 1 << 18
_LEAST_SLICE_ROWS = 4_096
_MOST_THREADS = 8


def compute_residuals_on_source(
    records: Sequence[ModelRecord], source: object, spec: Spec | None = None
) -> Residuals:
    """Return the residuals of some models of one grid, on files or frames.

    The files may hold rows or statistics. `spec` says which rows are used, and in which
    environments. The default is the models' own spec.
    """
    if spec is None:
        spec = _build_evaluation_spec(records[0])
    sources = as_list(source)

    locations = cast("list[Location]", sources)  # That holds if the first one is a location.
    if is_location(sources[0]) and is_statistics_file(locations[0]):
        statistics = merge_checked(locations)
    elif "dask" in map(identify_library, sources):
        statistics = scan(spec, sources)  # Only a scan can run where a Dask frame's rows are.
    else:
        return retry_with_whole_files(
            lambda whole_files: _run_pass(records, sources, spec, whole_files=whole_files), sources
        )
    return compute_residuals_on_aggregates(records, as_aggregates(statistics))


def _build_evaluation_spec(record: ModelRecord) -> Spec:
    """Return a model's spec, without the condition by which `learn` held rows out of training."""
    where = record.training.row_summary.get("where_for_evaluation", record.spec.where)
    return Spec.from_dict(record.spec.to_dict() | {"where": where})


def _run_pass(
    records: Sequence[ModelRecord], sources: Sequence[object], spec: Spec, *, whole_files: bool
) -> Residuals:
    """Read the rows on several threads, and merge what those find."""

    def work(batches: Iterator[tuple[Chunk, pa.RecordBatch]]) -> _Worker:
        worker = _Worker(records)
        for chunk, batch in batches:
            worker.add_batch(chunk, batch)
        return worker

    digests: list[str] = []
    planner = ReadPlanner(spec, whole_files=whole_files)
    chunks = plan_chunks(sources, planner, usable_cores(), digests)
    with limit_blas_threads(0):  # The workers use the cores, so each gets one thread of BLAS.
        workers = in_shares(chunks, work, min(usable_cores(), _MOST_THREADS))

    row_counts = dict.fromkeys(("read", "filtered", "dropped"), 0)
    dropped_by = Counter[str]()
    unseen_rows = Counter[str]()
    for worker in workers:
        row_counts["read"] += worker.n_read
        row_counts["filtered"] += worker.n_filtered
        row_counts["dropped"] += worker.n_dropped
        dropped_by += worker.dropped_by
        unseen_rows += worker.effects.unseen_rows
    row_counts["used"] = row_counts["read"] - row_counts["filtered"] - row_counts["dropped"]

    moments = merge_residual_sums([worker.sums for worker in workers], len(records))
    if not moments.environments:
        raise DataError(
            f"No row is left of {row_counts['read']:,} to evaluate on. "
            "Check the source and the spec's `where`."
        )
    return Residuals(
        spec=spec,
        environments=moments.environments,
        rows=moments.rows,
        weights=moments.weights,
        means=moments.means,
        variances=moments.variances,
        row_summary={
            "rows": row_counts,
            "dropped_by": dict(dropped_by),
            "environments": len(moments.environments),
        },
        digests=digests,
        unseen_rows=unseen_rows,
    )


class _Grouping(NamedTuple):
    """Some rows, grouped by environment.

    Attributes:
        order: The rows' indices, sorted by environment, with shape (n_rows,).
        names: The environments' names, in that order.
        counts: How many rows each has, with shape (n_environments,).
    """

    order: Ints
    names: list[str]
    counts: Ints


class _Worker:
    """One thread's share of a pass: its sums of residuals, and where its rows went."""

    def __init__(self, records: Sequence[ModelRecord]) -> None:
        self.effects = RowEffects(records)
        self.sums = ResidualSums(len(records))
        self.n_read = 0
        self.n_filtered = 0
        self.n_dropped = 0
        self.dropped_by = Counter[str]()
        self._row_rule = RowRule(records[0].spec)
        self._batches = Batches(self._request_outputs)
        self._n_slice_rows = max(_SLICE_NUMBERS // len(records), _LEAST_SLICE_ROWS)

    def _request_outputs(self, plan: ReadPlan, program: Program) -> list[int]:
        """Ask a program for the registers of each row value in turn, and last for the status."""
        registers = {}
        outputs = []
        for row_value, node in plan.values:
            registers[row_value] = registers_of(program, self.effects.spec, row_value, node)
            outputs += registers[row_value]
        return [*outputs, self._row_rule.status(plan, program, registers)]

    def add_batch(self, chunk: Chunk, batch: pa.RecordBatch) -> None:
        """Count a batch's rows, and add the residuals of those that are used."""
        results = self._batches.results(chunk, batch)
        row_values = [row_value for row_value, _ in chunk.converter.plan.values]
        status = results[-1]
        if (status == interpreter.NEGATIVE).any():
            raise DataError(
                f"{chunk.name}: a row has a negative weight. Leave such rows out with `where`."
            )

        is_dropped = np.isnan(status)  # Such a row lacks a value.
        self.n_read += len(batch)
        self.n_filtered += int((status == interpreter.FILTERED).sum())
        self.n_dropped += int(is_dropped.sum())
        self._count_lacking(self.effects.split_results(row_values, results[:, is_dropped]))

        used = np.flatnonzero(status == interpreter.USED)
        for start in range(0, len(used), self._n_slice_rows):
            rows = used[start : start + self._n_slice_rows]
            used_results = self.effects.split_results(row_values, results.take(rows, axis=1))
            self._add_residuals(used_results, len(rows))

    def _count_lacking(self, dropped_results: SplitResults) -> None:
        """Count under each name the dropped rows that lack its value."""
        # The keys of a crossed environment share a name, under which a row counts only once.
        is_lacking_by_name: dict[str, Mask] = {}
        for row_value, outputs in dropped_results.items():
            is_lacking = ~np.isfinite(outputs[-1])
            if row_value.name in is_lacking_by_name:
                is_lacking |= is_lacking_by_name[row_value.name]
            is_lacking_by_name[row_value.name] = is_lacking

        for name, is_lacking in is_lacking_by_name.items():
            if is_lacking.any():
                self.dropped_by[name] += int(is_lacking.sum())

    def _add_residuals(self, results: SplitResults, n_rows: int) -> None:
        """Add the residuals of some used rows to the sums."""
        (targets,) = _select_role(results, "target")
        predictions = self.effects.predict(results, self._batches.tokens, n_rows)
        residuals = targets[:, None] - predictions
        (weights,) = _select_role(results, "weight") or [np.ones(n_rows)]

        order, names, counts = self._group_rows(_select_role(results, "environment"), n_rows)
        self.sums.add(names, counts, residuals[order], weights[order])

    def _group_rows(self, keys: Sequence[Floats], n_rows: int) -> _Grouping:
        """Group rows by the tokens of their environment's keys, each with shape (n_rows,)."""
        if not keys:  # A spec with anchors has one environment, which has no name.
            return _Grouping(order=np.arange(n_rows), names=[""], counts=np.array([n_rows]))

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
        names_by_key = [self._batches.tokens.names(tokens[first_rows]) for tokens in keys]
        names = [cross_names(parts) for parts in zip(*names_by_key, strict=True)]
        return _Grouping(order=order, names=names, counts=counts)


def _select_role(results: SplitResults, role: str) -> list[Floats]:
    """Return the one output of each row value that has a role, such as "environment"."""
    return [outputs[0] for row_value, outputs in results.items() if row_value.role == role]

"""Evaluates models on rows, in one pass that keeps only the residuals' sums and so needs no Gram matrices."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.blas import blas_threads_for
from cvar_anchor_scale.errors import DataError
from cvar_anchor_scale.expressions.batches import Batches, registers_of
from cvar_anchor_scale.expressions.program import Program
from cvar_anchor_scale.expressions.row_rule import RowRule
from cvar_anchor_scale.kernel import machine
from cvar_anchor_scale.models.evaluation import Residuals, residuals_from
from cvar_anchor_scale.models.record import ModelRecord, training_of
from cvar_anchor_scale.models.row_effects import RowEffects, distinct_tokens
from cvar_anchor_scale.resources import usable_cores
from cvar_anchor_scale.scanning.api import scan
from cvar_anchor_scale.scanning.local import in_shares
from cvar_anchor_scale.sources.chunk import Chunk
from cvar_anchor_scale.sources.discovery import (
    as_list,
    chunks_in_order,
    is_location,
    with_second_look,
)
from cvar_anchor_scale.sources.frames import library_of
from cvar_anchor_scale.spec.keys import cross_names, rank_names
from cvar_anchor_scale.spec.plan import ReadPlan, ReadPlanner
from cvar_anchor_scale.spec.resolve import RowValue
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.statistics import file
from cvar_anchor_scale.statistics.statistics import as_aggregates, merge_checked

_SLICE_NUMBERS = 1 << 18  # of rows times models, which then stay in a core's cache


class _Sums:
    """One thread's sums. Each environment has its rows, its weight, and each model's Σw(r - c) and Σw(r - c)².

    c is the environment's first residual, so that a large mean residual does not cost the variance its digits.
    """

    def __init__(self, models: Sequence[ModelRecord]) -> None:
        self._rule = RowRule(models[0].spec)
        self.effects = RowEffects(models)
        self._count = len(models)
        self._values, self.places = Batches(self._outputs), dict[str, int]()
        self.sums, self.shifts = np.zeros((0, 2 + 2 * len(models))), np.zeros((0, len(models)))
        self.counts, self.dropped_by = Counter[str](), Counter[str]()

    def _outputs(self, plan: ReadPlan, program: Program) -> list[int]:
        columns = {
            term: registers_of(program, self.effects.spec, term, node) for term, node in plan.values
        }
        return [
            *(own for registers in columns.values() for own in registers),
            self._rule.status(plan, program, columns),
        ]

    def add(self, chunk: Chunk, batch: Any) -> None:
        results = self._values.results(chunk, batch)
        terms = [term for term, _ in chunk.converter.plan.values]
        if (results[-1] == machine.NEGATIVE).any():
            raise DataError(
                f"{chunk.name}: a row has a negative weight. Leave such rows out with `where`."
            )
        dropped, used = np.isnan(results[-1]), np.flatnonzero(results[-1] == machine.USED)
        self.counts.update(
            read=len(batch),
            dropped=int(dropped.sum()),
            filtered=int((results[-1] == machine.FILTERED).sum()),
        )
        lacking: dict[str, Any] = {}
        for term, own in self.effects.by_term(terms, results[:, dropped]).items():
            lacking[term.name] = lacking.get(term.name, False) | ~np.isfinite(own[-1])
        self.dropped_by.update({name: int(own.sum()) for name, own in lacking.items() if own.any()})
        step = max(_SLICE_NUMBERS // self._count, 4_096)
        for start in range(0, len(used), step):
            rows = used[start : start + step]
            self._add_used(self.effects.by_term(terms, results.take(rows, axis=1)), len(rows))

    def _add_used(self, values: dict[RowValue, Floats], rows: int) -> None:
        roles = {term.role: own[0] for term, own in values.items()}
        residuals = roles["target"][:, None] - self.effects.predictions(
            values, self._values.tokens, rows
        )
        keys = [own[0] for term, own in values.items() if term.role == "environment"]
        codes = np.zeros(rows)
        for key in keys:
            codes = distinct_tokens(codes * rows + distinct_tokens(key)[0])[0].astype(float)
        order = np.argsort(
            codes.astype(np.uint16 if codes.max() < 1 << 16 else np.int64), kind="stable"
        )
        counts = np.bincount(codes.astype(np.int64))
        starts = np.cumsum(counts) - counts
        parts = [self._values.tokens.names(key[order[starts]]) for key in keys] or [[""]]
        known = len(self.places)
        places = np.array(
            [
                self.places.setdefault(cross_names(own), len(self.places))
                for own in zip(*parts, strict=True)
            ]
        )
        if len(self.places) > len(self.sums):
            self.sums, self.shifts = (
                np.pad(own, ((0, len(self.places)), (0, 0))) for own in (self.sums, self.shifts)
            )
        self.shifts[places[places >= known]] = residuals[order[starts[places >= known]]]
        centred = residuals[order] - np.repeat(self.shifts[places], counts, axis=0)
        weights = roles.get("weight", np.ones(rows))[order, None]
        columns = (weights, weights * centred, weights * centred**2)
        self.sums[places] += np.column_stack(
            [counts, *(np.add.reduceat(own, starts) for own in columns)]
        )


def _together(
    spec: Spec, models: Sequence[ModelRecord], parts: Sequence[_Sums], digests: Sequence[str]
) -> Residuals:
    names, ranks = rank_names([list(own.places) for own in parts])
    counts, dropped_by, unseen = (
        sum(own, Counter[str]())
        for own in zip(*((p.counts, p.dropped_by, p.effects.unseen) for p in parts), strict=True)
    )
    if not names:
        raise DataError(
            f"No row is left of {counts['read']:,} to evaluate on. Check the source and the spec's `where`."
        )
    rows, weights, means, squares = (
        np.zeros(len(names)),
        np.zeros((len(names), 1)),
        *np.zeros((2, len(names), len(models))),
    )
    for part, places in zip(parts, ranks, strict=True):
        sums, shifts = part.sums[: len(places)], part.shifts[: len(places)]
        weight, (first, second) = sums[:, 1:2], np.hsplit(sums[:, 2:], 2)
        step = shifts + first / weight - means[places]
        share = weight / (weight + weights[places])
        squares[places] += second - first**2 / weight + step**2 * weights[places] * share
        means[places] += step * share
        rows[places] += sums[:, 0]
        weights[places] += weight
    accounted = {key: counts[key] for key in ("read", "filtered", "dropped")}
    accounted["used"] = counts["read"] - counts["filtered"] - counts["dropped"]
    account = {"rows": accounted, "dropped_by": dict(dropped_by), "environments": len(names)}
    figures = (rows.astype(np.int64), weights[:, 0], means.T, np.maximum(squares / weights, 0).T)
    return Residuals(spec, names, *figures, account, digests, unseen)


def residuals_in_files_or_frames(
    models: Sequence[ModelRecord], data: Any, spec: Spec | None = None
) -> Residuals:
    """The residuals of models of one fit, on files of statistics or on the rows that their or another spec uses."""
    where = training_of(models[0]).row_summary.get("where_for_evaluation", models[0].spec.where)
    spec = spec or Spec.from_dict(models[0].spec.to_dict() | {"where": where})
    sources: list[Any] = as_list(data)
    if is_location(sources[0]) and file.holds_statistics(sources[0]):
        return residuals_from(models, as_aggregates(merge_checked(sources)))
    if any(library_of(own) == "dask" for own in sources):
        return residuals_from(models, as_aggregates(scan(spec, sources)))

    def work(batches: Iterator[tuple[Chunk, Any]]) -> _Sums:
        sums = _Sums(models)
        for chunk, batch in batches:
            sums.add(chunk, batch)
        return sums

    def attempt(whole_files: bool) -> Residuals:
        digests: list[str] = []
        chunks = chunks_in_order(
            sources, ReadPlanner(spec, whole_files=whole_files), usable_cores(), digests
        )
        with blas_threads_for(0):
            return _together(spec, models, in_shares(chunks, work, min(usable_cores(), 8)), digests)

    return with_second_look(attempt, sources)

"""Cross-validation of any terms on a sample, from one Gram matrix for each fold."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.arrow_buffers import numbers_to_arrow, numbers_to_numpy
from cvar_anchor_scale.errors import DataError
from cvar_anchor_scale.expr.keys import cross_names
from cvar_anchor_scale.expressions.batches import read_in_order
from cvar_anchor_scale.kernel.outputs import RowFormat
from cvar_anchor_scale.models.effects import Effects
from cvar_anchor_scale.models.pipeline import fit_settings
from cvar_anchor_scale.models.record import ModelRecord
from cvar_anchor_scale.models.residuals import Residuals
from cvar_anchor_scale.models.setting import Setting
from cvar_anchor_scale.prediction.by_cell import CellFormat, CellModels
from cvar_anchor_scale.prediction.residual_sums import ResidualSums, merge_residual_sums
from cvar_anchor_scale.scanning.api import build_reduction
from cvar_anchor_scale.scanning.passes import scan_frame
from cvar_anchor_scale.selection.profiles import level_codes
from cvar_anchor_scale.sources.frames import plan_frame_chunk
from cvar_anchor_scale.spec.document import list_term_tables
from cvar_anchor_scale.spec.features import Features
from cvar_anchor_scale.spec.plan import ReadPlanner
from cvar_anchor_scale.spec.row_values import RowValue
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.subsetting import select_strata

FOLDS = 5


class Sample:
    """The usable rows of a spec's sampled values, in folds of whole environments if there are enough of those."""

    def __init__(self, spec: Spec, values: Mapping[RowValue, Any], seed: int) -> None:
        self._spec, flags = spec, Features.of(spec).flags
        self.columns = {term.name: own for term, own in values.items() if term.term}
        for flag, name in flags.items():  # the sample's own spec fills them in again
            if (marks := self.columns.pop(flag, None)) is not None:
                self.columns[name] = pc.if_else(pc.equal(marks, 1), None, self.columns[name])
        keys = [own.to_pylist() for term, own in values.items() if term.role == "environment"]
        names = pa.array(
            [None if None in own else cross_names(own) for own in zip(*keys, strict=True)],
            pa.string(),
        )
        roles = {term.role: own for term, own in values.items()}
        self._places = {name: f"sample {i}" for i, name in enumerate(self.columns)}
        table = {self._places[name]: own for name, own in self.columns.items()}
        table |= {
            "sample y": roles["target"],
            "sample e": names,
            "sample w": roles.get("weight", numbers_to_arrow(np.ones(len(names)))),
        }
        self._table = pa.table(table | {"sample fold": np.zeros(len(names))})
        everything = self._compute()
        usable = np.isfinite(everything).all(axis=0) & (numbers_to_numpy(table["sample w"]) > 0)
        if usable.sum() < 2 * FOLDS:
            raise DataError(
                f"Only {usable.sum()} sampled rows have every value, which is too few to validate on."
            )
        self._table, self._results = self._table.filter(usable), everything[:, usable]
        self.columns = {name: own.filter(usable) for name, own in self.columns.items()}
        self.y, self.weights = (
            numbers_to_numpy(table[name])[usable] for name in ("sample y", "sample w")
        )
        self.environment = level_codes(names := names.filter(usable))
        self.names = pc.unique(names).to_pylist()
        random, self.by_environment = np.random.default_rng(seed), len(self.names) >= FOLDS
        self.fold = (
            self._balanced(random)
            if self.by_environment
            else random.permutation(len(self.y)) % FOLDS
        )
        self._table = self._table.set_column(
            self._table.num_columns - 1, "sample fold", numbers_to_arrow(self.fold)
        )

    def _balanced(self, random: np.random.Generator) -> Ints:
        """Deals the environments out by size, so that no fold gets all the large ones."""
        sizes = np.bincount(self.environment)
        hands = np.concatenate([random.permutation(FOLDS) for _ in range(0, len(sizes), FOLDS)])
        order = np.lexsort([random.random(len(sizes)), -sizes])
        return np.asarray(hands[np.argsort(order)][self.environment], np.int64)

    def _spec_here(self, names: Sequence[str], pairs: Mapping[str, Sequence[str]]) -> Spec:
        """Some of the spec's terms, read from the sample's columns."""
        document: dict[str, Any] = {
            "target": '"sample y"',
            "environment": '"sample e"',
            "partition": '"sample fold"',
        }
        document |= {"weight": '"sample w"' if self._spec.weight else None, "interaction": pairs}
        for table, entries in self._spec.to_dict().items():
            for name in (
                own for own in (entries if table in list_term_tables() else ()) if own in names
            ):
                entry = entries[name] if isinstance(entries[name], dict) else {}
                document.setdefault(table, {})[name] = entry | {"of": f'"{self._places[name]}"'}
        return Spec.from_dict(document)

    def _compute(self) -> Floats:
        spec = self._spec_here(list(self.columns), {})
        self._format = CellFormat(RowFormat(spec))
        self._evaluator = self._format.make_evaluator()
        chunk = plan_frame_chunk(self._table, ReadPlanner(spec))
        batches = read_in_order([chunk])
        return np.hstack([self._evaluator.compute(chunk, batch) for _, batch in batches])

    def statistics(self, names: Sequence[str], pairs: Mapping[str, Sequence[str]]) -> Aggregates:
        """The pooled statistics of some terms, with a partition for each fold."""
        reduction = build_reduction(
            self._spec_here(names, pairs), pooled=True, threads=None, memory=None
        )
        return scan_frame(self._table, reduction, dask=None, progress=False)

    def effects(self, models: Sequence[ModelRecord], rows: Ints) -> Iterator[tuple[str, Floats]]:
        """What each term of some models adds to each of these rows' predictions."""
        cell_models = CellModels(Effects(models), self._format)
        return cell_models.compute_parts(self._results[:, rows], self._evaluator.encoder)

    def residuals(self, models: Sequence[ModelRecord], rows: Ints) -> Floats:
        """Each of these rows' residual under each model."""
        cell_models = CellModels(Effects(models), self._format)
        predictions = cell_models.predict(self._results[:, rows], self._evaluator.encoder)
        return np.asarray(self.y[rows, None] - predictions)

    def by_environments(self, residuals: Floats, rows: Ints) -> Residuals:
        """The residuals of some rows, summed up."""
        order = np.argsort(self.environment[rows], kind="stable")
        present, counts = np.unique(self.environment[rows], return_counts=True)
        sums = ResidualSums(residuals.shape[1])
        names = [self.names[code] for code in present]
        sums.add(names, counts, residuals[order], self.weights[rows[order]])
        moments = merge_residual_sums([sums], residuals.shape[1])
        row_summary = {
            "rows": {"read": len(rows), "filtered": 0, "dropped": 0, "used": len(rows)},
            "dropped_by": {},
            "environments": len(present),
        }
        return Residuals(
            spec=self._spec,
            environments=moments.environments,
            rows=moments.rows,
            weights=moments.weights,
            means=moments.means,
            variances=moments.variances,
            row_summary=row_summary,
            digests=(),
            unseen_rows={},
        )


@dataclass(frozen=True, eq=False)
class Validated:
    """Each fold's models with the rows that it held out, and each row's residual under each setting."""

    folds: Sequence[tuple[Sequence[ModelRecord], Ints]]
    residuals: Floats


def validated(sample: Sample, statistics: Aggregates, settings: Sequence[Setting]) -> Validated:
    """Fit the settings without each fold, and predict it."""
    folds = []
    residuals = np.zeros((len(sample.y), len(settings)))
    partitions = np.array(statistics.partitions)
    for k in range(FOLDS):
        train = select_strata(statistics, np.flatnonzero(partitions != str(k)))
        rows = np.flatnonzero(sample.fold == k)
        folds.append((models := fit_settings(train, settings, quiet=True), rows))
        residuals[rows] = sample.residuals(models, rows)
    return Validated(folds, residuals)

"""A sample's usable rows in folds, on which any choice of terms can be scanned and predicted."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.arrow_buffers import numbers_to_arrow
from cvar_anchor_scale.blas import limit_blas_threads
from cvar_anchor_scale.errors import DataError
from cvar_anchor_scale.expr.keys import cross_names
from cvar_anchor_scale.expressions.batches import read_in_order
from cvar_anchor_scale.kernel.outputs import RowFormat
from cvar_anchor_scale.learning.entries import encode_levels, to_floats
from cvar_anchor_scale.learning.spec_edits import set_keys
from cvar_anchor_scale.models.effects import Effects
from cvar_anchor_scale.models.record import ModelRecord
from cvar_anchor_scale.models.residuals import Residuals
from cvar_anchor_scale.prediction.by_cell import CellFormat, CellModels
from cvar_anchor_scale.prediction.residual_sums import (
    Grouping,
    ResidualCollector,
    ResidualPass,
    merge_collectors,
)
from cvar_anchor_scale.resources import usable_cores
from cvar_anchor_scale.scanning.api import build_reduction
from cvar_anchor_scale.scanning.passes import reduce_frame
from cvar_anchor_scale.scanning.row_sample import RowSample
from cvar_anchor_scale.sources.frames import plan_frame_chunk
from cvar_anchor_scale.spec.document import list_term_tables
from cvar_anchor_scale.spec.features import Features
from cvar_anchor_scale.spec.plan import ReadPlanner
from cvar_anchor_scale.spec.row_values import Role, RowValue
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.statistics.aggregates import Aggregates

N_FOLDS = 5
LEAST_GROWTH = 2  # With fewer times the sample's rows, its knots and its smoothing stand.

Fold = TypeVar("Fold")
Result = TypeVar("Result")


class FoldedSample:
    """The rows of a sample that a spec would use, each in one fold.

    A fold has whole environments, if there are enough of those. Otherwise it has random rows. The
    rows stand in an order that follows from their values and the seed, and not from the source's.

    Attributes:
        spec: The spec whose terms were computed.
        column_names: The columns of the source.
        inputs: The input of each term, by the term's name. It is null or NaN where it is missing.
        y: The target, with shape (n_rows,).
        weights: The spec's weight times the rows that each row stands for, with a mean of 1.
        n_source_rows: About how many rows the spec would use of the whole source.
        environment_keys: The names of each row's environment, with an array for each of its keys.
        environments: The names of the environments.
        environment_codes: Each row's index among those.
        has_environment_folds: Whether the folds have whole environments.
        folds: Each row's fold.
    """

    def __init__(self, spec: Spec, sample: RowSample, seed: int) -> None:
        self.spec = spec
        self.column_names = sample.column_names
        values = sample.compute(spec)
        rng = np.random.default_rng(seed)
        rows = _shuffle_by_value(values, _find_usable_rows(values), rng)
        if len(rows) < 2 * N_FOLDS:
            raise DataError(
                f"Only {len(rows)} sampled rows have every value, which is too few to validate on."
            )
        values = {value: array.take(numbers_to_arrow(rows)) for value, array in values.items()}

        def select(role: Role) -> list[pa.Array]:
            return [array for value, array in values.items() if value.role == role]

        self.inputs = _undo_stand_ins(spec, values)
        (self.y,) = map(to_floats, select("target"))
        weights = sample.weights[rows]
        self.n_source_rows = float(weights.sum()) * sample.unknown_factor
        for spec_weights in select("weight"):
            weights = weights * to_floats(spec_weights)
        self.weights = weights / weights.mean()

        self.environment_keys = select("environment")
        names = _cross_keys(self.environment_keys)
        self.environments: list[str] = pc.unique(names).to_pylist()
        self.environment_codes = encode_levels(names)
        self.has_environment_folds = len(self.environments) >= N_FOLDS
        if self.has_environment_folds:
            sizes = np.bincount(self.environment_codes, self.weights).astype(float)
            self.folds = deal_into_folds(sizes, rng)[self.environment_codes]
        else:
            self.folds = np.arange(len(rows)) % N_FOLDS

        # No name of a term can have an equals sign, so none hides one of these columns.
        columns = {f"={index}": array for index, array in enumerate(self.inputs.values())}
        columns |= {"=y": self.y, "=weight": self.weights, "=fold": self.folds}
        self._table = pa.table(columns | {"=environment": names})
        self._sql_by_name = {name: f'"={index}"' for index, name in enumerate(self.inputs)}

    @property
    def is_source_larger(self) -> bool:
        """Whether the source has so many more rows that they could show what these cannot."""
        return self.n_source_rows >= LEAST_GROWTH * len(self.y)

    def _to_sample_spec(self, spec: Spec) -> Spec:
        """Return a spec with the same terms, which read the sample's columns."""
        document: dict[str, Any] = {
            "target": '"=y"',
            "environment": '"=environment"',
            "partition": '"=fold"',
            "weight": '"=weight"' if np.ptp(self.weights) else None,
            "interaction": spec.interaction,
        }
        given = spec.to_dict()
        for table in list_term_tables():
            document[table] = {}
            for name, entry in given.get(table, {}).items():
                options = entry if isinstance(entry, dict) else {}
                document[table][name] = options | {"of": self._sql_by_name[name]}
        return Spec.from_dict(document)

    def scan(self, spec: Spec) -> Aggregates:
        """Return the pooled statistics of a spec's terms, with a partition for each fold."""
        return _scan_pooled(self._table, self._to_sample_spec(spec))

    def scan_by_key(self, spec: Spec, keys: Ints, weights: Floats) -> Aggregates:
        """Return the pooled statistics of a spec's terms, with other environments and weights."""
        table = self._table.drop_columns(["=environment", "=weight"])
        table = table.append_column("=environment", numbers_to_arrow(keys))
        table = table.append_column("=weight", numbers_to_arrow(weights))
        keyed_spec = set_keys(self._to_sample_spec(spec), partition=None, weight='"=weight"')
        return _scan_pooled(table, keyed_spec)

    def compute_residuals(
        self, spec: Spec, models_by_fold: Sequence[Sequence[ModelRecord]]
    ) -> Floats:
        """Return each row's residual under the models of its fold, of shape (n_rows, n_models).

        The models have the terms of `spec`.
        """
        sample_spec = self._to_sample_spec(spec)
        cell_format = CellFormat(RowFormat(sample_spec))
        evaluator = cell_format.make_evaluator()
        chunk = plan_frame_chunk(self._table, ReadPlanner(sample_spec))
        batches = read_in_order([chunk])
        outputs = np.hstack([evaluator.compute(chunk, batch) for _, batch in batches])

        residuals = np.empty((len(self.y), len(models_by_fold[0])))
        for fold, models in enumerate(models_by_fold):
            rows = np.flatnonzero(self.folds == fold)
            cell_models = CellModels(Effects(models), cell_format)
            predictions = cell_models.predict(outputs[:, rows], evaluator.encoder)
            residuals[rows] = self.y[rows, None] - predictions
        return residuals

    def sum_by_environment(self, residuals: Floats, rows: Ints) -> Residuals:
        """Sum up some rows of an array of residuals, which has shape (n_rows, n_models)."""
        rows = rows[np.argsort(self.environment_codes[rows], kind="stable")]
        codes, counts = np.unique(self.environment_codes[rows], return_counts=True)
        names = [self.environments[code] for code in codes]
        grouping = Grouping(order=np.arange(len(rows)), names=names, counts=counts)

        collector = ResidualCollector(residuals.shape[1])
        collector.add(grouping, self.y[rows], residuals[rows], self.weights[rows])
        moments, sample = merge_collectors([collector])
        found = ResidualPass(
            moments=moments,
            row_counts={"read": len(rows), "filtered": 0, "dropped": 0, "used": len(rows)},
            dropped_by={},
            unseen_rows={},
            missing_rows={},
            sample=sample,
        )
        return Residuals.from_pass(found, self.spec, digests=())


def _scan_pooled(table: pa.Table, spec: Spec) -> Aggregates:
    reduction = build_reduction(spec, pooled=True, threads=None, memory=None)
    return reduce_frame(table, reduction, progress=False, name="sample")


def map_folds(work: Callable[[Fold], Result], folds: Iterable[Fold]) -> list[Result]:
    """Do the same linear algebra for each fold, on a thread for each core."""
    with limit_blas_threads(0), ThreadPoolExecutor(min(usable_cores(), N_FOLDS)) as pool:
        return list(pool.map(work, folds))


def deal_into_folds(sizes: Floats, rng: np.random.Generator) -> Ints:
    """Return a fold for each environment. They are dealt by size, so that the folds are alike."""
    hands = np.concatenate([rng.permutation(N_FOLDS) for _ in range(0, len(sizes), N_FOLDS)])
    largest_first = np.argsort(-sizes, kind="stable")
    return np.asarray(hands[np.argsort(largest_first)], np.int64)


def _find_usable_rows(values: Mapping[RowValue, pa.Array]) -> Ints:
    """Return the indices of the rows that have every value, and a weight above 0.

    A scan has the kernel decide that, but a sample gives values and not the kernel's status.
    """
    conditions = []
    for value, array in values.items():
        if array.type != pa.string():
            numbers = to_floats(array)
            conditions.append(np.isfinite(numbers))
            if value.role == "weight":
                conditions.append(numbers > 0)
        elif not value.has_missing_level:
            conditions.append(array.is_valid().to_numpy(zero_copy_only=False))
    return np.flatnonzero(np.all(conditions, axis=0))


def _shuffle_by_value(
    values: Mapping[RowValue, pa.Array], rows: Ints, rng: np.random.Generator
) -> Ints:
    """Shuffle some rows. They are sorted by value first, so the source's order has no effect."""
    columns = {str(index): array for index, array in enumerate(values.values())}
    table = pa.table(columns).take(numbers_to_arrow(rows))
    order = pc.sort_indices(table, [(name, "ascending") for name in columns]).to_numpy()
    return np.asarray(rows[rng.permutation(order)], np.int64)


def _undo_stand_ins(spec: Spec, values: Mapping[RowValue, pa.Array]) -> dict[str, pa.Array]:
    """Return the input of each term with its missing values missing again."""
    inputs = {value.name: array for value, array in values.items() if value.term}
    for flag, name in Features.of(spec).flags.items():
        is_missing = pc.equal(inputs.pop(flag), 1)
        inputs[name] = pc.if_else(is_missing, None, inputs[name])
    return inputs


def _cross_keys(keys: Sequence[pa.Array]) -> pa.Array:
    if len(keys) == 1:
        return keys[0]
    combinations = zip(*(key.to_pylist() for key in keys), strict=True)
    return pa.array([cross_names(parts) for parts in combinations], pa.string())

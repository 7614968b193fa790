"""`Residuals`: the mean and variance of some models' residuals in each environment.

They are all that an evaluation or a report needs of the data. This module computes them exactly
from statistics, `evaluate_rows` computes them from rows, and `evaluation` turns them into risks.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.blas import limit_blas_threads
from cvar_anchor_scale.errors import DataError, SpecError, format_list
from cvar_anchor_scale.models.effects import Effects
from cvar_anchor_scale.models.record import ModelRecord
from cvar_anchor_scale.prediction.residual_sample import ResidualSample
from cvar_anchor_scale.prediction.residual_sums import ResidualPass
from cvar_anchor_scale.spec.meaning import feature_meanings
from cvar_anchor_scale.spec.readings import describe_changes
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.statistics.aggregates import Aggregates, require_full
from cvar_anchor_scale.statistics.layout import Layout, list_present_terms
from cvar_anchor_scale.statistics.limits import check_matrix_memory
from cvar_anchor_scale.statistics.merging import merge_partitions

_COPIES_OF_RESIDUALS = 5  # About how many an evaluation holds at once, for the check of memory.
_TARGET = ""  # The name under which `feature_meanings` lists the target.


@dataclass(frozen=True, eq=False)
class Residuals:
    """The residuals of some models in each environment, and the data that they are from.

    Attributes:
        spec: The spec that the rows were read with. Its filter and environments may differ from
            the models'.
        environments: The environments' names.
        rows: Each one's count of rows, with shape (n_environments,).
        weights: Each one's total weight, with shape (n_environments,).
        means: The mean residuals, with shape (n_models, n_environments).
        variances: The residuals' variances, with shape (n_models, n_environments).
        target_means: The target's own means, with shape (n_environments,).
        target_variances: Its variances, with shape (n_environments,).
        row_summary: The keys `rows`, `dropped_by` and `environments`, as a model's training has.
        digests: The digest of each input, to notice training rows.
        unseen_rows: How many rows have each level that training never saw, under names such as
            "kind=new".
        aggregates: The statistics, if that is what the residuals are from.
        missing_rows: How many rows lack the value of each term that keeps such rows.
        reading_changes: How text was read otherwise than in training.
        sample: Some of the rows. Statistics and a warehouse's sums have none.
        is_cross_validated: Whether the rows are those of training, and each one's residuals are
            from the models' settings fitted without it.
    """

    spec: Spec
    environments: Sequence[str]
    rows: Ints
    weights: Floats
    means: Floats
    variances: Floats
    target_means: Floats
    target_variances: Floats
    row_summary: Mapping[str, Any]
    digests: Sequence[str]
    unseen_rows: Mapping[str, int] = field(default_factory=dict)
    aggregates: Aggregates | None = None
    missing_rows: Mapping[str, int] = field(default_factory=dict)
    reading_changes: Sequence[str] = ()
    sample: ResidualSample | None = None
    is_cross_validated: bool = False

    @classmethod
    def from_pass(cls, found: ResidualPass, spec: Spec, digests: Sequence[str]) -> Residuals:
        """Return the residuals that a pass over rows has found."""
        moments = found.moments
        if not moments.environments:
            raise DataError(
                f"No row is left of {found.row_counts['read']:,} to evaluate on. "
                "Check the source and the spec's `where`."
            )
        return cls(
            spec=spec,
            environments=moments.environments,
            rows=moments.rows,
            weights=moments.weights,
            means=moments.means[:-1],
            variances=moments.variances[:-1],
            target_means=moments.means[-1],
            target_variances=moments.variances[-1],
            row_summary={
                "rows": found.row_counts,
                "dropped_by": found.dropped_by,
                "environments": len(moments.environments),
            },
            digests=digests,
            unseen_rows=found.unseen_rows,
            missing_rows=found.missing_rows,
            reading_changes=found.reading_changes,
            sample=found.sample,
        )

    @property
    def target_mean(self) -> float:
        """The target's mean over all the rows."""
        return float(np.average(self.target_means, weights=self.weights))

    def take_models(self, models: slice) -> Residuals:
        """Return the residuals of some of the models."""
        sample = self.sample and self.sample._replace(residuals=self.sample.residuals[:, models])
        return replace(
            self, means=self.means[models], variances=self.variances[models], sample=sample
        )

    def compute_constant_risks(self, constant: float) -> Floats:
        """Return each environment's risk under a model that predicts one number for all rows."""
        return np.asarray((self.target_means - constant) ** 2 + self.target_variances)


ComputeResiduals: TypeAlias = Callable[[Sequence[ModelRecord]], Residuals]
"""A function that tests some models of one grid on certain rows."""


def compute_residuals_on_aggregates(
    records: Sequence[ModelRecord], aggregates: Aggregates
) -> Residuals:
    """Return the residuals of some models of one grid, from statistics that are not pooled."""
    require_full(aggregates, "Evaluation on statistics, and not on rows,")
    check_comparable(records[0].spec, records[0].training.layout, aggregates)
    merged = merge_partitions(aggregates)
    moments = merged.moments
    layout = merged.layout
    effects = Effects(records)
    n_numbers = _COPIES_OF_RESIDUALS * len(records) * len(moments.weight)
    check_matrix_memory("This evaluation", n_numbers, "Evaluate fewer models at a time.")

    # A row z has the residual z'v less the intercept, where v is 1 at the target and minus the
    # coefficients elsewhere. So an environment's mean and covariance of z give all that is needed.
    directions = -effects.expand_to(layout)
    directions[layout.target_column] = 1
    with limit_blas_threads(layout.n_expanded):
        means = directions.T @ moments.means().T - effects.intercepts[:, None]
        variances = np.ascontiguousarray(moments.variances(directions).T)
    target_scatters = moments.scatter[:, layout.target_column, layout.target_column]

    return Residuals(
        spec=merged.spec,
        environments=merged.environments,
        rows=moments.rows,
        weights=moments.weight,
        means=means,
        variances=variances,
        target_means=moments.mean[:, layout.target_column],
        target_variances=np.maximum(target_scatters / moments.weight, 0),
        row_summary=merged.row_summary(),
        digests=[digest for _, digest in merged.inputs],
        unseen_rows=count_unseen_rows(effects, merged),
        aggregates=aggregates,
        missing_rows={
            name: round(share * merged.n_rows_in_strata)
            for name, share in merged.measure_missing_shares().items()
        },
        reading_changes=describe_changes(effects.readings, merged.readings),
    )


def count_unseen_rows(effects: Effects, aggregates: Aggregates) -> dict[str, int]:
    """Return how many rows of some statistics have each level that training never saw."""
    unseen_rows = {}
    # The categorical features are the first of the keys.
    for key, (name, levels) in enumerate(aggregates.layout.feature_levels().items()):
        level_rows = aggregates.moments.level_counts[key].sum(axis=0).tolist()
        for level, n_rows in zip(levels, level_rows, strict=True):
            if effects.is_unseen(name, level):
                unseen_rows[f"{name}={level}"] = round(n_rows)
    return unseen_rows


def check_comparable(spec: Spec, layout: Layout, aggregates: Aggregates) -> None:
    """Refuse statistics that lack a model's features, or give them or the target another meaning.

    `spec` and `layout` are the model's. The filter and the environments may differ.
    """
    other_layout = aggregates.layout
    needed = {*layout.numeric, *layout.group_names}
    present = {*other_layout.numeric, *other_layout.group_names}
    if spec == aggregates.spec and needed <= present:
        return  # This is the usual case, and it saves parsing the expressions.

    meanings = feature_meanings(spec)
    other_meanings = feature_meanings(aggregates.spec)
    for name in (_TARGET, *list_present_terms(spec, layout)):
        # A subset of features keeps the whole spec, so a term can be defined and have no columns.
        is_left_out = (name in layout.group_names) != (name in other_layout.group_names)
        if is_left_out or meanings[name] != other_meanings.get(name):
            raise SpecError(
                f"{name or 'The target'} is {meanings[name]} in the model but "
                f"{other_meanings.get(name, 'absent')} in the statistics, or is left out of them. "
                "Scan the rows with the model's spec."
            )

    absent = [name for name in layout.numeric if name not in other_layout.numeric]
    if absent:
        raise SpecError(
            f"The statistics lack {format_list(absent)}. Scan the rows with the model's spec."
        )


def has_training_rows(residuals: Residuals, record: ModelRecord) -> bool:
    """Whether some of the rows behind the residuals were used to train a model.

    Sharing an input is not enough, since another filter or other strata select other rows of it.
    """
    training = record.training
    if set(training.digests).isdisjoint(residuals.digests):
        return False

    if residuals.spec.where != record.spec.where:
        # Two filters are known to overlap only if together they use more rows than there are.
        training_rows = training.row_summary["rows"]
        evaluated_rows = residuals.row_summary["rows"]
        n_used: int = training_rows["used"] + evaluated_rows["used"]
        n_read: int = max(training_rows["read"], evaluated_rows["read"])
        return n_used > n_read

    if training.stratum_hashes and residuals.aggregates is not None:
        return not set(training.stratum_hashes).isdisjoint(residuals.aggregates.stratum_hashes())
    return True

"""A run's holdout, on which any model of the same target can be tested.

Statistics with a Gram matrix for each environment give a model's residuals without a row. For a
wide spec those would take gigabytes. Its holdout is pooled, and its rows are read again.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from cvar_anchor_scale.errors import SpecError, format_list
from cvar_anchor_scale.job.trend import Trend
from cvar_anchor_scale.models.effects import Effects
from cvar_anchor_scale.models.evaluate_rows import compute_requested_residuals
from cvar_anchor_scale.models.record import ModelRecord
from cvar_anchor_scale.models.residuals import (
    Residuals,
    check_comparable,
    compute_residuals_on_aggregates,
    count_unseen_rows,
)
from cvar_anchor_scale.prediction.joining import join_effects
from cvar_anchor_scale.scanning.request import Request
from cvar_anchor_scale.spec.document import list_term_tables
from cvar_anchor_scale.spec.meaning import list_differences
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.merging import merge


class NotComparableError(SpecError):
    """A model of another spec cannot be tested on the holdout's rows. The message says why."""


@dataclass(frozen=True)
class Holdout:
    """The rows that a run tests on.

    Attributes:
        aggregates: Their statistics, under the run's spec.
        request: What reads just those rows again.
        trend: The job's trend, if it has one.
        parts: With a trend, each partition's statistics as they were scanned.
    """

    aggregates: Aggregates
    request: Request
    trend: Trend | None
    parts: Sequence[Aggregates]

    def compute_residuals(self, records: Sequence[ModelRecord]) -> Residuals:
        """Return the residuals of some models that this run has fitted."""
        if not self.aggregates.pooled:
            return compute_residuals_on_aggregates(records, self.aggregates)
        return self._describe_as_scanned(self._read_rows(records), records)

    def compute_in_one_pass(
        self, records: Sequence[ModelRecord], earlier: Sequence[ModelRecord]
    ) -> tuple[Residuals, Residuals] | None:
        """Return the residuals of this run's models and an earlier one's, if one pass serves both.

        Reading the holdout is the larger part of a night, and in a warehouse it is billed.
        """
        if not (self.aggregates.pooled and earlier):
            return None
        effects = join_effects(Effects(records), Effects(earlier))
        if effects is None:
            return None
        both = compute_requested_residuals(effects, records[0], self.request, effects.spec)
        new = self._describe_as_scanned(both.take_models(slice(len(records))), records)
        return new, both.take_models(slice(len(records), None))

    def _describe_as_scanned(
        self, residuals: Residuals, records: Sequence[ModelRecord]
    ) -> Residuals:
        """Take what is said of the rows from the statistics, which have only those held out."""
        return replace(
            residuals,
            spec=self.aggregates.spec,
            row_summary=self.aggregates.row_summary(),
            unseen_rows=count_unseen_rows(Effects(records[:1]), self.aggregates),
            # Training may have read other partitions of the same files.
            digests=() if self.request.only_partitions else residuals.digests,
        )

    def compute_earlier_residuals(self, records: Sequence[ModelRecord]) -> Residuals:
        """Return the residuals of the models of an earlier run, whose spec may be another."""
        aggregates = self._find_statistics(records[0])
        if aggregates is not None:
            return compute_residuals_on_aggregates(records, aggregates)

        differences = list_differences(
            _without_terms(records[0].spec), _without_terms(self.aggregates.spec)
        )
        if differences:
            raise NotComparableError(f"the spec has changed: {format_list(differences, 2)}")
        return self._read_rows(records)

    def _find_statistics(self, record: ModelRecord) -> Aggregates | None:
        """Return statistics of the holdout that give a model's residuals, if there are such."""
        if self.aggregates.pooled:
            return None
        if self.trend and self.trend.can_rebase(self.parts, record.spec):
            return merge([self.trend.rebase(part, record.spec) for part in self.parts])
        try:
            check_comparable(record.spec, record.training.layout, self.aggregates)
        except SpecError:
            return None
        return self.aggregates

    def _read_rows(self, records: Sequence[ModelRecord]) -> Residuals:
        record = records[0]
        return compute_requested_residuals(Effects(records), record, self.request, record.spec)


def _without_terms(spec: Spec) -> Spec:
    """Return what a spec says of the target, and of which rows are used and in what groups."""
    terms = {*list_term_tables(), "interaction"}
    return Spec.from_dict({key: value for key, value in spec.to_dict().items() if key not in terms})

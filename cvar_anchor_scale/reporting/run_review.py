"""The part of a report that only a job's run has: its gates, the published model, and drift."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from cvar_anchor_scale.models.evaluation import Evaluation
from cvar_anchor_scale.monitoring.drift import Drift
from cvar_anchor_scale.monitoring.environments import EnvironmentDrift
from cvar_anchor_scale.monitoring.wording import DRIFT_NOTE, list_changes, name_with_columns

_MOST_MODELS = 10  # of the new ones, and as many published ones
_MOST_FEATURES = 30
_MOST_ENVIRONMENTS = 5


class MovedFeature(NamedTuple):
    """One line in the list of what has changed."""

    name: str
    drift: float
    changes: str
    follows_partition: bool


@dataclass(frozen=True, kw_only=True)
class RunReview:
    """What a run's holdout has shown.

    Attributes:
        failures: A sentence for each gate that the run failed.
        new: An evaluation of each model of the run.
        published: One of each published model, on the same holdout.
        published_run: The name of the run that those are from.
        sentences: Remarks on the comparison, and on what could not be compared.
        drift: That of the holdout from the training rows.
    """

    failures: Sequence[str]
    new: Sequence[Evaluation]
    published: Sequence[Evaluation]
    published_run: str | None
    sentences: Sequence[str]
    drift: Drift
    drift_note: str = DRIFT_NOTE

    @property
    def models(self) -> list[tuple[str, Evaluation]]:
        """The new and the published models, each with its label."""
        return label_models(self.new, self.published)

    @property
    def features(self) -> list[MovedFeature]:
        """The features that moved most and then the target. Those that have to move come last."""
        features = sorted(self.drift.features, key=lambda feature: feature["follows_partition"])
        named = [(name_with_columns(feature), feature) for feature in features[:_MOST_FEATURES]]
        if self.drift.target:
            named.append((f"The target, {self.drift.target['name']}", self.drift.target))
        return [
            MovedFeature(
                name=name,
                drift=feature["drift"],
                changes="; ".join(list_changes(feature)),
                follows_partition=feature["follows_partition"],
            )
            for name, feature in named
        ]

    @property
    def environments(self) -> Sequence[EnvironmentDrift]:
        """The environments whose mean residual moved most."""
        return self.drift.environments[:_MOST_ENVIRONMENTS]


def label_models(
    new: Sequence[Evaluation], published: Sequence[Evaluation]
) -> list[tuple[str, Evaluation]]:
    """List the models of both runs for one table. Of a large grid, only the best are listed."""
    is_alone = len(new) == 1 and len(published) <= 1
    labelled = []
    for side, evaluations in (("new", new), ("published", published)):
        best = sorted(evaluations, key=lambda evaluation: evaluation.tail_risk)[:_MOST_MODELS]
        for evaluation in best:
            labelled.append((side if is_alone else f"{side}: {evaluation.label}", evaluation))
    return labelled

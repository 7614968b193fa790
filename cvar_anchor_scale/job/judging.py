"""Judges a run's models on its holdout: their risks, those of the published models, and drift."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from cvar_anchor_scale.errors import DataError, SpecError, format_list
from cvar_anchor_scale.job.history import read_document
from cvar_anchor_scale.job.holdout import Holdout, NotComparableError
from cvar_anchor_scale.job.outputs import EVALUATION, MODELS, RUNS, Output
from cvar_anchor_scale.models.evaluation import Evaluation, evaluate_residuals
from cvar_anchor_scale.models.model import as_record
from cvar_anchor_scale.models.model_grid import ModelGrid
from cvar_anchor_scale.models.record import ModelRecord
from cvar_anchor_scale.models.residuals import Residuals
from cvar_anchor_scale.models.setting import as_setting
from cvar_anchor_scale.monitoring.drift import Drift, measure_drift
from cvar_anchor_scale.reporting.comparison import compared_models, list_models
from cvar_anchor_scale.selection.result import Selection
from cvar_anchor_scale.spec.meaning import list_differences
from cvar_anchor_scale.spec.spec import Spec

_NOTED_GROWTH = 1.25  # A tail risk that has changed by less than this factor gets no remark.


class Published(NamedTuple):
    """The run that was current when this one started.

    Attributes:
        run: Its name, or None if there is none.
        records: Its models, unless there is a `problem`.
        tail_risks: Those that they had on its own holdout, if that had the same `tail`.
        problem: Why it has no models, in words that complete "Nothing is compared, as ...".
    """

    run: str | None
    records: Sequence[ModelRecord] = ()
    tail_risks: Sequence[float] = ()
    problem: str = ""


class Pair(NamedTuple):
    """A new model and the published one that it would replace, on the same holdout."""

    new: Evaluation
    published: Evaluation

    @property
    def worsening(self) -> float:
        """By what share the new tail risk is the higher. It is below 0 for a better model."""
        least = max(self.published.tail_risk, math.ulp(self.new.tail_risk))  # It may be 0.
        return (self.new.tail_risk - self.published.tail_risk) / least


@dataclass(frozen=True)
class Judgement:
    """What the holdout says of a run.

    Attributes:
        residuals: Those of the `compared_models` of all that the run fitted.
        evaluations: An evaluation of each model that the run would publish.
        published_run: The run that is published now.
        published: An evaluation of each of its models, if they could be tested.
        pairs: The new models that have a published one to compare with.
        drift: That of the holdout from the training rows.
        not_compared: A sentence for whatever could not be compared.
        remarks: Sentences on the comparison.
    """

    residuals: Residuals
    evaluations: Sequence[Evaluation]
    published_run: str | None
    published: Sequence[Evaluation]
    pairs: Sequence[Pair]
    drift: Drift
    not_compared: list[str]
    remarks: list[str]

    def encode_evaluation(self) -> dict[str, Any]:
        """Return the content of evaluation.json."""
        published = None
        if self.published:
            published = {
                "run": self.published_run,
                "results": [evaluation.to_dict() for evaluation in self.published],
                "worsening": max((pair.worsening for pair in self.pairs), default=None),
            }
        return {
            "tail": self.evaluations[0].tail,
            "results": [evaluation.to_dict() for evaluation in self.evaluations],
            "published": published,
        }


def load_published(output: Output, tail: float, *, with_models: bool) -> Published:
    """Read the current run. One that is damaged must not keep the job from replacing it.

    A run without a holdout has nothing to test models on, and needs only the name.
    """
    run = None
    try:
        run = output.find_current()
        if run is None:
            return Published(run, problem="no run has been published yet")
        if not with_models:
            return Published(run, problem="there is no holdout")
        with output.fetch(f"{RUNS}/{run}/{MODELS}") as file:
            records = [as_record(model) for model in ModelGrid.load(file)]
    except (DataError, SpecError) as error:
        return Published(run, problem=f"it cannot be read ({str(error).removesuffix('.')})")

    try:
        evaluation = read_document(output, f"{RUNS}/{run}/{EVALUATION}")
        results = evaluation["results"] if evaluation["tail"] == tail else []
        return Published(run, records, [float(result["tail_risk"]) for result in results])
    except (DataError, KeyError, TypeError, ValueError):  # That run may have had no holdout.
        return Published(run, records)


def judge(
    fitted: ModelGrid | Selection, holdout: Holdout, published: Published, tail: float
) -> Judgement:
    """Test what a run has fitted, and what is published, on the run's holdout."""
    grid = list_models(fitted)
    records = compared_models(grid)
    both = holdout.compute_in_one_pass(records, published.records)
    residuals, published_residuals = both or (holdout.compute_residuals(records), None)
    *evaluations, _ = evaluate_residuals(records, residuals, tail)
    featured = 0
    if isinstance(fitted, Selection):
        featured = fitted.candidates.index(fitted.model)
        evaluations = [evaluations[featured]]

    earlier: list[Evaluation] = []
    not_compared = []
    remarks = []
    try:
        published_residuals = published_residuals or _test_published(published, holdout, residuals)
    except NotComparableError as error:
        not_compared.append(f"There is no comparison with a published model, as {error}.")
    else:
        earlier = evaluate_residuals(published.records, published_residuals, tail, quiet=True)
        remarks += _remark_on_spec(published.records[0].spec, holdout)
        remarks += _remark_on_growth(earlier, published.tail_risks)

    pairs = _pair_up(evaluations, earlier)
    if earlier and len(pairs) < len(evaluations):
        paired = [pair.new for pair in pairs]
        labels = [evaluation.label for evaluation in evaluations if evaluation not in paired]
        not_compared.append(f"No published model compares with {format_list(labels, 3)}.")
    return Judgement(
        residuals=residuals,
        evaluations=evaluations,
        published_run=published.run,
        published=earlier,
        pairs=pairs,
        drift=measure_drift(records[featured], holdout.aggregates),
        not_compared=not_compared,
        remarks=remarks,
    )


def _test_published(published: Published, holdout: Holdout, new_residuals: Residuals) -> Residuals:
    """Return the published models' residuals, if they can be had for the same rows."""
    if published.problem:
        raise NotComparableError(published.problem)
    try:
        residuals = holdout.compute_earlier_residuals(published.records)
    except NotComparableError:
        raise
    except (SpecError, DataError) as error:
        # The new models could read these rows, so the fault lies in what only the old spec reads.
        reason = str(error).removesuffix(".")
        raise NotComparableError(f"its spec cannot read the holdout ({reason})") from error

    n_used = int(residuals.rows.sum())
    n_new_used = int(new_residuals.rows.sum())
    if n_used != n_new_used:
        raise NotComparableError(
            f"its spec uses {n_used:,} of the holdout's rows, and the new one {n_new_used:,}"
        )
    return residuals


def _pair_up(new: Sequence[Evaluation], published: Sequence[Evaluation]) -> list[Pair]:
    """Pair the models of the same setting. A lone published model is the yardstick for all."""
    if len(published) == 1:
        return [Pair(new=evaluation, published=published[0]) for evaluation in new]
    by_setting = {as_setting(evaluation): evaluation for evaluation in published}
    return [
        Pair(new=evaluation, published=by_setting[as_setting(evaluation)])
        for evaluation in new
        if as_setting(evaluation) in by_setting
    ]


def _remark_on_spec(published_spec: Spec, holdout: Holdout) -> list[str]:
    spec = holdout.aggregates.spec
    if holdout.trend and holdout.trend.differs_only_in_knots(published_spec):
        return []
    differences = list_differences(published_spec, spec)
    if not differences:
        return []
    return [
        "The spec has changed since the published run, but both models could be compared on the "
        f"same rows: {format_list(differences, 2)}."
    ]


def _remark_on_growth(published: Sequence[Evaluation], then: Sequence[float]) -> list[str]:
    """Say if this holdout is much harder or easier than the last, which no refit would show."""
    if len(then) != len(published) or min(then) <= 0:
        return []
    index = then.index(min(then))
    growth = published[index].tail_risk / then[index]
    if 1 / _NOTED_GROWTH < growth < _NOTED_GROWTH:
        return []
    return [
        f"On this holdout, the published model's tail risk is {growth:.3g} times what it was on "
        f"the holdout of its own run ({published[index].tail_risk:.4g} against {then[index]:.4g})."
    ]

"""The steps of `learn`: sample, suggest, search, choose γ and α, scan all rows, and fit."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.blas import limit_blas_threads
from cvar_anchor_scale.errors import SpecError, UnreadableValueError, format_list, warn
from cvar_anchor_scale.learning.entries import to_floats
from cvar_anchor_scale.learning.folds import N_FOLDS, FoldedSample, map_folds
from cvar_anchor_scale.learning.full_pass import PassSettings, scan_and_smooth
from cvar_anchor_scale.learning.holdout import exclude_holdout, remember_filter
from cvar_anchor_scale.learning.knots import choose_knot_count, place_knots
from cvar_anchor_scale.learning.options import LearnOptions
from cvar_anchor_scale.learning.search import Freedom, Trial, search_terms
from cvar_anchor_scale.learning.source import preview_reading, sample_source
from cvar_anchor_scale.learning.spec_edits import drop_unused_declarations, set_keys, set_options
from cvar_anchor_scale.learning.suggestion import (
    Suggestion,
    explain_unread_times,
    start_proposing,
    suggest_from,
)
from cvar_anchor_scale.learning.uncertainty import add_uncertainty
from cvar_anchor_scale.models.arguments import check_number
from cvar_anchor_scale.models.evaluation import evaluate_residuals
from cvar_anchor_scale.models.grid import build_grid
from cvar_anchor_scale.models.model import as_record
from cvar_anchor_scale.models.pipeline import fit_settings
from cvar_anchor_scale.models.record import ModelRecord
from cvar_anchor_scale.models.setting import Setting
from cvar_anchor_scale.scanning.request import InputReport, Request
from cvar_anchor_scale.scanning.row_sample import RowSample
from cvar_anchor_scale.selection.choice import Rule, choose_and_refit
from cvar_anchor_scale.selection.held_out import HeldOut, list_references
from cvar_anchor_scale.selection.result import Selection, replace_chosen
from cvar_anchor_scale.spec.features import Features
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.statistics import limits
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.statistics import Statistics
from cvar_anchor_scale.statistics.subsetting import select_strata

_GRID = ((0.25, 0.5, 1, 2, 4), (1, 0.2, 0.1))  # of γ and α
_MOST_UNPOOLED_BYTES = 100_000_000
_MOST_REFINED_COLUMNS = 600

_log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Task:
    """All that `learn` is asked. The request must be one that can be read several times."""

    request: Request
    options: LearnOptions
    spec: Spec | None = None
    holdout_where: str | None = None
    tail: float
    pass_settings: PassSettings

    @property
    def where(self) -> str | None:
        """The user's filter, which says nothing of the holdout."""
        return self.spec.where if self.spec else self.options.where

    def without_holdout(self) -> Task:
        """Return the task whose filter leaves the holdout out."""
        where = exclude_holdout(self.where, self.holdout_where)
        if self.spec is None:
            return replace(self, options=replace(self.options, where=where))
        if self.options.describes_model:
            raise SpecError(
                "A spec says all that target, environment, formula, features, categorical, where "
                "and weight do."
            )
        if self.spec.anchors:
            raise SpecError(
                "learn validates over environments, and this spec has [anchors]. Use scan and "
                "select."
            )
        return replace(self, spec=set_keys(self.spec, where=where))


@dataclass(frozen=True)
class Learnt:
    """All that `learn` leaves, and the sample on which it chose.

    `rows` is that sample as it was drawn, and `sample` has the rows of it that were used.
    `held_out_residuals` has each sampled row's residual under each candidate's setting and then
    under least squares, all fitted without the row's fold.
    """

    suggestion: Suggestion
    statistics: Statistics
    selection: Selection
    rows: RowSample
    sample: FoldedSample
    held_out_residuals: Floats


def list_readings(task: Task) -> dict[str, list[InputReport]]:
    """Report the most that each step of learning reads of the source."""
    training = task.without_holdout()
    reports = preview_reading(task.request, training.options.request_sample(training.spec))
    steps = ["sample", "pass", "holdout"] if task.holdout_where else ["sample", "pass"]
    return dict.fromkeys(steps, reports)


def train(task: Task) -> Learnt:
    """Learn a model from the rows that the task does not hold out."""
    training = replace(task.without_holdout(), tail=check_number("tail", task.tail))
    _log.info("Sampling.")
    learnt = _train_on_spec(training, training.spec) if training.spec else _train_on_table(training)
    if task.holdout_where:
        return replace(learnt, selection=remember_filter(learnt.selection, task.where))
    return learnt


def _train_on_spec(task: Task, spec: Spec) -> Learnt:
    rows = sample_source(task.request, task.options.request_sample(spec))
    freedom = Freedom(droppable=frozenset(), may_thin=False, may_pair=not spec.interaction)
    return _search_and_fit(task, Suggestion(spec), rows, freedom)


def _train_on_table(task: Task) -> Learnt:
    proposer = start_proposing(task.request, task.options)
    while True:
        suggestion = suggest_from(proposer)
        is_free = not task.options.formula
        names = frozenset(Features.of(suggestion.spec).terms) if is_free else frozenset()
        droppable = names - suggestion.kept_terms
        freedom = Freedom(droppable=droppable, may_thin=is_free, may_pair=is_free)
        try:
            return _search_and_fit(task, suggestion, proposer.sample, freedom)
        except UnreadableValueError as error:
            # The sample has not met this value, so the column's reading was a wrong guess.
            if not proposer.give_up_reading(error.column, str(error)):
                raise
            warn(f"{error} Learning starts again, and reads that column in another way.")


def _search_and_fit(task: Task, start: Suggestion, rows: RowSample, freedom: Freedom) -> Learnt:
    sample = FoldedSample(start.spec, rows, task.options.seed)
    if not sample.has_environment_folds:
        warn(
            f"With fewer than {N_FOLDS} environments, the terms are validated on random rows, and "
            "not on new environments."
        )
    with limit_blas_threads(0):
        trial = search_terms(sample, freedom)
    _log.info("Choosing γ and α.")
    by_fold = sample.scan(trial.spec)
    held_out, residuals = _validate_grid(sample, trial, by_fold, task.tail)

    spec = trial.spec
    if task.spec is None:
        spec = drop_unused_declarations(_refine_knots(spec, sample))
    names = [name for name in Features.of(spec).terms if name not in Features.of(spec).flags]
    _log.info("Scanning all rows for %s.", format_list(names, 4) or "the intercept")
    n_strata = len(sample.environments)
    layout = by_fold.layout
    n_bytes = limits.estimate_unpooled_bytes(n_strata, layout)
    pooled = n_bytes > _MOST_UNPOOLED_BYTES or bool(spec.partition)
    aggregates, smooth = scan_and_smooth(
        task.request, spec, sample, trial.smooth, task.pass_settings, pooled=pooled
    )

    rule = Rule(
        by="tail",
        allowance=None,
        tail=task.tail,
        validation="environments",
        seed=task.options.seed,
        cautious=True,
    )
    selection = choose_and_refit(held_out, build_grid(_GRID, smooth=smooth), rule, aggregates)
    chosen_residuals = residuals[:, selection.candidates.index(selection.model)]
    chosen = add_uncertainty(as_record(selection.model), sample, chosen_residuals)
    selection = replace_chosen(selection, chosen)
    return Learnt(
        suggestion=_describe(start, spec, selection.model, len(sample.y), pooled=pooled),
        statistics=Statistics(aggregates),
        selection=selection,
        rows=rows,
        sample=sample,
        held_out_residuals=residuals,
    )


def _validate_grid(
    sample: FoldedSample, trial: Trial, by_fold: Aggregates, tail: float
) -> tuple[HeldOut, Floats]:
    """Fit each γ and α without each fold, and score them on it.

    The rows' held-out residuals are returned too, with shape (n_rows, n_models).
    """
    settings = build_grid(_GRID, smooth=trial.smooth)
    settings += list_references(settings)
    partitions = np.array(by_fold.partitions)

    def fit_without(fold: int) -> list[ModelRecord]:
        training_folds = select_strata(by_fold, np.flatnonzero(partitions != str(fold)))
        return fit_settings(training_folds, settings, quiet=True, is_rough=True)

    models_by_fold = map_folds(fit_without, range(N_FOLDS))
    residuals = sample.compute_residuals(trial.spec, models_by_fold)
    scored_folds = []
    for fold, models in enumerate(models_by_fold):
        sums = sample.sum_by_environment(residuals, np.flatnonzero(sample.folds == fold))
        evaluations = evaluate_residuals(models, sums, tail, quiet=True)
        scored_folds.append((evaluations, list(sums.environments)))
    return HeldOut.from_folds(scored_folds), residuals


def _refine_knots(spec: Spec, sample: FoldedSample) -> Spec:
    """Give more knots to the splines of a table that is much larger than its sample.

    All rows can show what the sample could not, and knots cost the pass next to nothing. A spline
    in a pair stays as it is, since each of its knots would bring many columns.
    """
    if not sample.is_source_larger:
        return spec
    paired = {name for pair in spec.interaction.values() for name in pair}
    names = [name for name in spec.spline if name not in paired]
    changes = {}
    for name in names:
        x = to_floats(sample.inputs[name])
        is_finite = np.isfinite(x)
        n_knots = min(choose_knot_count(sample.n_source_rows), _MOST_REFINED_COLUMNS // len(names))
        if n_knots > len(spec.spline[name].knots):
            changes[name] = {"knots": place_knots(x[is_finite], sample.weights[is_finite], n_knots)}
    return set_options(spec, changes)


def _describe(
    start: Suggestion, spec: Spec, setting: Setting, n_rows: int, *, pooled: bool
) -> Suggestion:
    """Return the final spec with its comments."""
    features = Features.of(start.spec)
    dropped = [
        name
        for name in features.terms
        if name not in Features.of(spec).terms and name not in features.flags
    ]
    left_out = {**start.left_out, **dict.fromkeys(dropped, "it did not help in validation")}
    left_out |= explain_unread_times(spec, start.time_columns)

    scan_command = "scan --pooled" if pooled else "scan"
    options = f"--gamma {setting.gamma:g} --alpha {setting.alpha:g} --smooth {setting.smooth:g}"
    note = (
        f"Chosen on {n_rows:,} sampled rows. For the same model, {scan_command} and fit {options}."
    )
    return replace(start, spec=spec, notes={**start.notes, "": note}, left_out=left_out)

"""`Comparison`: the model that a report features, beside the others, on the report's rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cvar_anchor_scale.errors import SpecError
from cvar_anchor_scale.models.evaluation import (
    ConstantModel,
    Evaluation,
    evaluate_constant,
    evaluate_residuals,
)
from cvar_anchor_scale.models.model import Model, as_record, as_record_with_bands
from cvar_anchor_scale.models.model_grid import ModelGrid
from cvar_anchor_scale.models.record import ModelRecord
from cvar_anchor_scale.models.residuals import Residuals
from cvar_anchor_scale.models.setting import as_setting
from cvar_anchor_scale.selection.result import Selection


@dataclass(frozen=True, eq=False)
class Comparison:
    """All that a report is about.

    Attributes:
        grid: The models.
        evaluations: An evaluation of each.
        featured: The index of the model that the report describes.
        record: That model, with any bands that it can have.
        selection: The selection that chose it, if one did.
        is_best_here: Whether it is featured only for having the lowest tail risk on these rows.
        least_squares: The evaluation of least squares on the same training rows.
        constant: That of the constant model.
        residuals: The residuals of the models, and then of least squares.
    """

    grid: Sequence[Model]
    evaluations: Sequence[Evaluation]
    featured: int
    record: ModelRecord
    selection: Selection | None
    is_best_here: bool
    least_squares: Evaluation
    constant: ConstantModel
    residuals: Residuals

    @property
    def evaluation(self) -> Evaluation:
        """The evaluation of the featured model."""
        return self.evaluations[self.featured]

    @property
    def differs_from_least_squares(self) -> bool:
        """Whether the featured model is another than the one that it is compared with."""
        return as_setting(self.record) != as_setting(self.least_squares)


def list_models(models: Model | ModelGrid | Selection) -> Sequence[Model]:
    """Return all the models that a user has given to report on."""
    if isinstance(models, Selection):
        return models.candidates
    return [models] if isinstance(models, Model) else models


def compared_models(grid: Sequence[Model]) -> list[ModelRecord]:
    """Return the models whose residuals a report needs: those of a grid, and then least squares."""
    records = [as_record(model) for model in grid]
    return [*records, records[0].to_least_squares()]


def compare(
    models: Model | ModelGrid | Selection,
    residuals: Residuals,
    *,
    wanted: Model | None = None,
    tail: float | None = None,
    quiet: bool = False,
) -> Comparison:
    """Evaluate some models from the residuals of their `compared_models`, and feature one."""
    grid = list_models(models)
    selection = models if isinstance(models, Selection) else None
    if tail is None:
        tail = selection.rule["tail"] if selection else 0.1
    records = compared_models(grid)
    *evaluations, least_squares = evaluate_residuals(records, residuals, tail, quiet=quiet)

    if selection and wanted in (None, selection.model):
        wanted = selection.model  # From a file, this has more than its entry among the candidates.
    else:
        selection = None
    tail_risks = [evaluation.tail_risk for evaluation in evaluations]
    model = wanted or grid[int(np.argmin(tail_risks))]
    settings = [as_setting(evaluation) for evaluation in evaluations]
    if as_setting(model) not in settings:
        raise SpecError(f"{model.label} is not one of the models in the report.")

    record = as_record_with_bands(model)
    return Comparison(
        grid=grid,
        evaluations=evaluations,
        featured=settings.index(as_setting(model)),
        record=record,
        selection=selection,
        is_best_here=wanted is None and len(grid) > 1,
        least_squares=least_squares,
        constant=evaluate_constant(record.training, residuals, least_squares.tail),
        residuals=residuals,
    )

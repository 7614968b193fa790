"""The report's first screen: what is predicted, from what, how well, and where it does worst."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.models.intervals import find_interval
from cvar_anchor_scale.models.residuals import has_training_rows
from cvar_anchor_scale.reporting.canvas import shorten, to_svg
from cvar_anchor_scale.reporting.comparison import Comparison
from cvar_anchor_scale.reporting.risk_figures import draw_predicted_against_actual
from cvar_anchor_scale.reporting.units import TargetUnits, format_amount
from cvar_anchor_scale.spec.wording import name_environment_key, name_environments, name_tail

_MOST_NAMED_TERMS = 4
_MOST_WORST = 8
_INTERVAL_LEVEL = 0.9


class Tile(NamedTuple):
    """One large figure, with its title and the words that explain it."""

    title: str
    figure: str
    text: str


class WorstGroup(NamedTuple):
    """One line of the table of where the model does worst."""

    name: str
    n_rows: int
    error: str
    bias: str


class Headline(NamedTuple):
    """The content of the first screen. `worst` is empty unless there are several environments."""

    subject: str
    sentences: list[str]
    tiles: list[Tile]
    key: str
    worst: list[WorstGroup]
    worst_note: str
    figure: str
    figure_note: str


def write_headline(comparison: Comparison, term_names: Sequence[str]) -> Headline:
    """Return the first screen of a report. `term_names` are in order of importance."""
    units = TargetUnits(comparison.record.spec)
    evaluated_spec = comparison.residuals.spec
    figure, figure_note = _draw_fit(comparison, units)
    return Headline(
        subject=shorten(units.name, 80),
        sentences=[_describe_model(comparison, units, term_names), *_describe_rows(comparison)],
        tiles=_list_tiles(comparison, units),
        key=name_environment_key(evaluated_spec),
        worst=_list_worst_groups(comparison, units),
        worst_note=(
            f"These {name_environments(evaluated_spec)} add most to the error, beyond their share "
            "of the rows. A typical error is the root of the mean squared error."
        ),
        figure=figure,
        figure_note=figure_note,
    )


def _describe_model(comparison: Comparison, units: TargetUnits, term_names: Sequence[str]) -> str:
    record = comparison.record
    inputs = [shorten(name, 40) for name in term_names if name not in record.spec.interaction]
    if len(inputs) > _MOST_NAMED_TERMS + 1:
        inputs[_MOST_NAMED_TERMS:] = [f"{len(inputs) - _MOST_NAMED_TERMS:,} more inputs"]
    *leading, last = inputs or ["no inputs at all"]
    listed = f"{', '.join(leading)} and {last}" if leading else last

    row_summary = record.training.row_summary
    sentence = f"This model predicts {units.name} from {listed}. It was fitted"
    if units.is_transformed:
        sentence += f" to {units.target}"
    sentence += f" on {row_summary['rows']['used']:,} rows"
    if not record.spec.anchors:
        sentence += f" in {name_environments(record.spec, row_summary['environments'])}"
    return f"{sentence}."


def _describe_rows(comparison: Comparison) -> list[str]:
    """Say which rows the figures are from, and how far they can be trusted for new ones."""
    residuals = comparison.residuals
    record = comparison.record
    n_rows = f"{residuals.row_summary['rows']['used']:,}"
    if residuals.is_cross_validated:
        quantiles = record.residual_quantiles
        is_by_environment = quantiles is None or quantiles.of_new_environments
        unseen = f"its {name_environment_key(record.spec)}" if is_by_environment else "it"
        return [
            f"The figures below are from {n_rows} of those rows, each predicted by a fit that had "
            f"not seen {unseen}."
        ]
    if not has_training_rows(residuals, record):
        return [f"The figures below are from a test on {n_rows} other rows."]
    return [
        f"The figures below are from {n_rows} rows that share inputs with the training data, so "
        "errors on new rows are likely to be larger."
    ]


def _list_tiles(comparison: Comparison, units: TargetUnits) -> list[Tile]:
    evaluation = comparison.evaluation
    residuals = comparison.residuals
    tiles = [_describe_usual_error(comparison, units)]
    if evaluation.r_squared is not None:
        tile = Tile(
            title="Variation explained (R²)",
            figure=f"{evaluation.r_squared:.3f}",
            text=f"1 would be perfect, and 0 no better than the mean of {units.target}.",
        )
        tiles.append(tile)
    if len(evaluation.environments) > 1 and evaluation.mean_risk > 0:
        tile = Tile(
            title="In the worst groups",
            figure=f"{math.sqrt(evaluation.tail_risk / evaluation.mean_risk):.1f}×",
            text=f"Errors are so much larger in {name_tail(residuals.spec, evaluation.tail)}.",
        )
        tiles.append(tile)

    # The intervals were made from the training rows, which therefore prove nothing of them.
    is_test = not (residuals.is_cross_validated or has_training_rows(residuals, comparison.record))
    quantiles = comparison.record.residual_quantiles
    has_interval = quantiles and quantiles.probabilities[0] <= (1 - _INTERVAL_LEVEL) / 2
    if has_interval and residuals.sample and is_test:
        low, high = find_interval(comparison.record, _INTERVAL_LEVEL)
        row_residuals = residuals.sample.residuals[:, comparison.featured]
        is_inside = (low <= row_residuals) & (row_residuals <= high)
        share = np.average(is_inside, weights=residuals.sample.weights)
        tile = Tile(
            title="Inside their interval",
            figure=f"{share:.0%}",
            text=f"The aim is {_INTERVAL_LEVEL:.0%}, for rows like those of training.",
        )
        tiles.append(tile)
    return tiles


def _describe_usual_error(comparison: Comparison, units: TargetUnits) -> Tile:
    """Give the median error if there are rows, and otherwise the root mean squared error."""
    sample = comparison.residuals.sample
    if sample is None:
        typical_target = comparison.residuals.target_mean
        floor = units.format_error(comparison.constant.rmse, typical_target)
        return Tile(
            title=f"Typical error in {units.name}",
            figure=f"±{units.format_error(comparison.evaluation.rmse, typical_target)}",
            text=f"With one guess for all rows it would be ±{floor}.",
        )

    actual = units.to_original(sample.targets)

    def find_median_error(predictions: Floats) -> str:
        errors = np.abs(units.to_original(predictions) - actual)
        median = np.quantile(errors, 0.5, weights=sample.weights, method="inverted_cdf")
        return format_amount(float(median))

    predictions = sample.targets - sample.residuals[:, comparison.featured]
    floor = find_median_error(np.array([comparison.constant.value]))
    return Tile(
        title=f"Error in {units.name}",
        figure=f"±{find_median_error(predictions)}",
        text=f"Half of the predictions are this close. With one guess for all rows it is ±{floor}.",
    )


def _list_worst_groups(comparison: Comparison, units: TargetUnits) -> list[WorstGroup]:
    """List the environments with most excess error. By risk alone, single rows would lead."""
    evaluation = comparison.evaluation
    if len(evaluation.environments) == 1:
        return []
    risks = evaluation.risks
    excess = evaluation.weights * (risks - evaluation.mean_risk)
    groups = []
    for index in np.argsort(-excess, kind="stable")[:_MOST_WORST]:
        mean_target = comparison.residuals.target_means[index]
        group = WorstGroup(
            name=evaluation.environments[index],
            n_rows=int(evaluation.rows[index]),
            error=f"±{units.format_error(math.sqrt(risks[index]), mean_target)}",
            bias=units.format_bias(evaluation.mean_residuals[index], mean_target),
        )
        if excess[index] > 0:
            groups.append(group)
    return groups


def _draw_fit(comparison: Comparison, units: TargetUnits) -> tuple[str, str]:
    """Return the figure of predicted against actual values, and its caption."""
    residuals = comparison.residuals
    sample = residuals.sample
    if sample is None:
        predicted = residuals.target_means - comparison.evaluation.mean_residuals
        figure = draw_predicted_against_actual(
            predicted, residuals.target_means, units, residuals.weights
        )
        dots = (
            f"Each dot is the mean of one of the {name_environments(residuals.spec)}, and a larger "
            "one has more rows."
        )
    else:
        predicted = sample.targets - sample.residuals[:, comparison.featured]
        figure = draw_predicted_against_actual(predicted, sample.targets, units)
        dots = "Each dot is one of a sample of the rows."
    return to_svg(figure, "fit"), f"{dots} On the line, the prediction is right."

"""Figures of errors: predicted against actual, the risks by environment, and their trade-off."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.models.evaluation import Evaluation
from cvar_anchor_scale.models.setting import Setting, as_setting, is_least_squares
from cvar_anchor_scale.reporting.canvas import (
    BLUE,
    COLOURS,
    GREY,
    add_legend,
    format_tick,
    make_figure,
    shorten,
    use_log_scale,
)
from cvar_anchor_scale.reporting.units import TargetUnits

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_LINES = 6
_MOST_STEPS = 400
_N_EXACT_STEPS = 100  # The worst environments are all drawn, however many others there are.
_MOST_DOTS = 4_000
_MOST_MEAN_RISK = 1.6  # Settings with more than this times the best mean risk are out of frame.
_OUTLYING_SHARE = 0.001


def draw_predicted_against_actual(
    predicted: Floats, actual: Floats, units: TargetUnits, weights: Floats | None = None
) -> Figure:
    """Draw a dot for each row or, given their `weights`, for each environment's means."""
    name = shorten(units.name, 28)
    figure, axes = make_figure(f"Predicted {name}", f"Actual {name}", 3.7)
    if weights is None:
        shown = np.arange(min(len(actual), _MOST_DOTS))  # The rows are in random order.
        sizes = np.full(len(shown), 7.0)
        limits = np.quantile([*predicted, *actual], [_OUTLYING_SHARE, 1 - _OUTLYING_SHARE])
    else:
        shown = np.argsort(-weights)[:_MOST_DOTS]
        sizes = 5 + 120 * weights[shown] / weights.max()
        both = np.concatenate([predicted[shown], actual[shown]])
        limits = np.array([both.min(), both.max()])

    axes.scatter(
        units.to_original(predicted[shown]),
        units.to_original(actual[shown]),
        s=sizes,
        color=BLUE,
        alpha=0.2 if len(shown) > 500 else 0.5,
        linewidths=0,
        rasterized=True,
    )
    margin = 0.04 * (float(np.ptp(limits)) or 1.0)
    low, high = np.sort(units.to_original(limits + np.array([-margin, margin])))
    axes.plot([low, high], [low, high], color=GREY, linewidth=0.9)
    if low < high:
        axes.set(xlim=(low, high), ylim=(low, high))
    for direction in ("x", "y"):
        if units.log_factor:
            use_log_scale(axes, direction)
        else:
            axis = getattr(axes, f"{direction}axis")
            axis.set_major_formatter(lambda value, _: format_tick(float(f"{value:.12g}")))
    return figure


def trade_off(evaluations: Sequence[Evaluation], *, chosen: Setting | None = None) -> Figure:
    """Draw tail risk against mean risk, with a line along γ for each α. Dots grow with γ.

    Args:
        evaluations: An evaluation of each model of a grid on the same rows, as `ModelGrid.evaluate`
            gives them. Each becomes a dot.
        chosen: A model to mark. Only settings with its method, ridge and smooth get lines.

    Returns:
        The figure.

    Examples:
        >>> from cvar_anchor_scale import plots
        >>> test = cas.Statistics.load("test.parquet")
        >>> evaluations = cas.ModelGrid.load("models.json").evaluate(test)
        >>> plots.trade_off(evaluations).savefig("trade-off.svg")
    """
    y_label = f"Tail risk (worst {100 * evaluations[0].tail:g}% of rows)"
    figure, axes = make_figure("Mean risk (all rows)", y_label, 4.4)
    featured = chosen or evaluations[0]

    handles = {}
    lines = _choose_lines(evaluations, featured)
    for (label, line), colour in zip(lines.items(), COLOURS, strict=False):
        mean_risks = [evaluation.mean_risk for evaluation in line]
        tail_risks = [evaluation.tail_risk for evaluation in line]
        (handles[label],) = axes.plot(mean_risks, tail_risks, color=colour, linewidth=1.2)
        sizes = np.linspace(6, 30, len(line)) if len(line) > 1 else 24
        axes.scatter(mean_risks, tail_risks, s=sizes, color=colour, linewidths=0, zorder=3)

    for evaluation in evaluations:
        point = (evaluation.mean_risk, evaluation.tail_risk)
        is_plain = is_least_squares(evaluation) and not evaluation.ridge
        if is_plain and evaluation.smooth == featured.smooth and "least squares" not in handles:
            (handles["least squares"],) = axes.plot(*point, "ks", ms=7, fillstyle="none", zorder=4)
        if chosen and as_setting(evaluation) == as_setting(chosen):
            (handles["chosen"],) = axes.plot(*point, "ko", ms=13, fillstyle="none", zorder=4)

    _frame_best_corner(axes, evaluations, featured)
    add_legend(figure, list(handles.values()), list(handles), 3)
    return figure


def _choose_lines(
    evaluations: Sequence[Evaluation], featured: Setting
) -> dict[str, list[Evaluation]]:
    """Return a few lines by their labels, each in order of γ. The featured setting is on one."""

    def name_line(setting: Setting) -> str:
        return f"α = {setting.alpha:g}" if setting.radius is None else f"radius {setting.radius:g}"

    family = (featured.method, featured.ridge, featured.smooth)
    lines: dict[str, list[Evaluation]] = {}
    for evaluation in sorted(evaluations, key=lambda s: (-s.alpha, s.radius or 0, s.gamma)):
        if (evaluation.method, evaluation.ridge, evaluation.smooth) == family:
            lines.setdefault(name_line(evaluation), []).append(evaluation)

    evenly_spaced = np.linspace(0, len(lines) - 1, min(len(lines), _MOST_LINES)).round()
    return {
        label: line
        for index, (label, line) in enumerate(lines.items())
        if index in evenly_spaced or label == name_line(featured)
    }


def _frame_best_corner(axes: Axes, evaluations: Sequence[Evaluation], featured: Setting) -> None:
    """Zoom in on where the choice is made. A large γ can be many times worse, and squash that."""
    marked_risks = [
        evaluation.mean_risk
        for evaluation in evaluations
        if is_least_squares(evaluation) or as_setting(evaluation) == as_setting(featured)
    ]
    points = np.array([(evaluation.mean_risk, evaluation.tail_risk) for evaluation in evaluations])
    limit = max([_MOST_MEAN_RISK * points[:, 0].min(), *marked_risks])
    near = points[points[:, 0] <= limit]
    margins = 0.08 * np.ptp(near, axis=0)
    if len(near) < len(points) and margins.all():
        left, bottom = near.min(axis=0) - margins
        right, top = near.max(axis=0) + margins
        axes.set(xlim=(left, right), ylim=(bottom, top))


def rank_by_rows(values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return a step curve of environments' values, largest first, over the percentage of rows."""
    order = np.argsort(-values)
    percentages = 100 * np.cumsum(weights[order]) / weights.sum()
    kept = np.arange(len(order))
    if len(order) > _MOST_STEPS:
        evenly_spaced = np.searchsorted(percentages, np.linspace(0, 100, _MOST_STEPS))
        kept = np.union1d(kept[:_N_EXACT_STEPS], evenly_spaced.clip(max=len(order) - 1))
    heights = values[order[kept]]
    return np.append(0, percentages[kept]), np.append(heights[0], heights)


def ranked_risks(evaluations: Sequence[Evaluation]) -> Figure:
    """Draw each model's risks by environment, from worst to best and as wide as their rows.

    Args:
        evaluations: An evaluation of each of a few models on the same rows. Each becomes a curve,
            and the tail of the first is shaded.

    Returns:
        The figure.

    Examples:
        >>> from cvar_anchor_scale import plots
        >>> evaluation = cas.Model.load("chosen.json").evaluate(cas.Statistics.load("test.parquet"))
        >>> plots.ranked_risks([evaluation]).savefig("risks.svg")
    """
    x_label = "Rows, worst groups first (%)"
    figure, axes = make_figure(x_label, "Mean squared error of the group", 4.2)
    axes.axvspan(0, 100 * evaluations[0].tail, color="#f1e9d2", zorder=0)

    curves = [rank_by_rows(evaluation.risks, evaluation.weights) for evaluation in evaluations]
    handles = []
    for index, (evaluation, curve) in enumerate(zip(evaluations, curves, strict=True)):
        is_reference = index > 0 and is_least_squares(evaluation)
        handles += axes.plot(
            *curve,
            drawstyle="steps-pre",
            color=GREY if is_reference else COLOURS[index % len(COLOURS)],
            linestyle="--" if is_reference else "-",
            linewidth=1.5,
            zorder=9 - index,
        )
    axes.set_xlim(-1, 100)

    # A few tiny environments fit perfectly, and would squash the rest.
    typical_least = min(np.interp(99, *curve) for curve in curves)
    if typical_least > 0:
        greatest = max(risks.max() for _, risks in curves)
        axes.set_ylim(typical_least / 2, 1.3 * greatest)
        use_log_scale(axes, "y")
    add_legend(figure, handles, [evaluation.label for evaluation in evaluations], 1)
    return figure

"""Figures of the guard against shifts: what γ moves, which groups count, and what is covered."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from cvar_anchor_scale.models.evaluation import Evaluation
from cvar_anchor_scale.models.model import Model, as_record
from cvar_anchor_scale.models.robustness import Coverage, compute_model_gammas
from cvar_anchor_scale.models.setting import SYMBOLS
from cvar_anchor_scale.reporting.canvas import (
    BLUE,
    COLOURS,
    GREY,
    RED,
    add_legend,
    make_figure,
    shorten,
    use_log_scale,
)
from cvar_anchor_scale.reporting.risk_figures import rank_by_rows
from cvar_anchor_scale.statistics.statistics import Statistics, as_aggregates

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PARAMETERS = ("method", "gamma", "alpha", "ridge", "smooth", "radius")
_MOST_BARS = 12


def coefficient_paths(models: Sequence[Model], statistics: Statistics, *, chosen: Model) -> Figure:
    """Draw the eight coefficients that move most along γ.

    Args:
        models: The models of one grid, which are the points of the paths. If all have the same γ,
            the paths go along α or the radius.
        statistics: The statistics of some rows with these features. Each coefficient is drawn times
            its feature's standard deviation there, so that they can be compared.
        chosen: The model to mark. The paths keep the rest of its setting.

    Returns:
        The figure.

    Examples:
        >>> from cvar_anchor_scale import plots
        >>> grid, test = cas.ModelGrid.load("models.json"), cas.Statistics.load("test.parquet")
        >>> chosen = grid.get(gamma=1, alpha=0.1)
        >>> plots.coefficient_paths(grid, test, chosen=chosen).savefig("paths.svg")
    """
    parameter = "alpha" if chosen.radius is None else "radius"
    if len({model.gamma for model in models}) > 1:
        parameter = "gamma"
    path = _find_path(models, chosen, parameter)
    figure, axes = make_figure(SYMBOLS[parameter], "Coefficient × standard deviation", 4.6)

    names = list(chosen.coefficients)
    if not (names and path):
        return figure
    spreads = as_aggregates(statistics).spreads()
    coefficients = np.array([[model.coefficients[name] for model in path] for name in names])
    effects = coefficients * np.array([[spreads.get(name, 0.0)] for name in names])

    # Among coefficients that do not move at all, the largest come first.
    movements = np.ptp(effects, axis=1) + 1e-9 * np.abs(effects[:, 0])
    shown = np.argsort(-movements)[: len(COLOURS)]
    values = [getattr(model, parameter) for model in path]
    handles = []
    for index, colour in zip(shown, COLOURS, strict=False):
        handles += axes.plot(values, effects[index], ".-", color=colour, linewidth=1.3)
    if 0 < getattr(chosen, parameter) < math.inf:
        axes.axvline(getattr(chosen, parameter), color=GREY, linestyle=":", linewidth=1)
    use_log_scale(axes, "x")
    add_legend(figure, handles, [shorten(names[index], 24) for index in shown], 2)
    return figure


def _find_path(models: Sequence[Model], chosen: Model, parameter: str) -> list[Model]:
    """Return in order the models that differ from one only in a finite, positive parameter."""
    fixed = [name for name in _PARAMETERS if name != parameter]
    path = [
        model
        for model in models
        if all(getattr(model, name) == getattr(chosen, name) for name in fixed)
        and 0 < getattr(model, parameter) < math.inf
    ]
    return sorted(path, key=lambda model: getattr(model, parameter))


def tail_environments(model: Model) -> Figure:
    """Draw the mean residuals of the twelve training environments that count most in a fit.

    Args:
        model: The model whose training to show. A red bar is an environment where it predicts too
            little, and a blue one too much.

    Returns:
        The figure.

    Examples:
        >>> from cvar_anchor_scale import plots
        >>> plots.tail_environments(cas.Model.load("chosen.json")).savefig("tail.svg")
    """
    leaders = as_record(model).tail.list_leaders()[:_MOST_BARS]
    figure, axes = make_figure("Mean residual in training", "", 1.2 + 0.26 * max(len(leaders), 3))
    positions = range(len(leaders))
    residuals = [leader["mean_residual"] for leader in leaders]
    colours = [RED if residual > 0 else BLUE for residual in residuals]
    axes.barh(positions, residuals, color=colours, height=0.7)

    names = [shorten(leader["environment"]) for leader in leaders]
    axes.set_yticks(positions, names, parse_math=False)
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.grid(axis="y", visible=False)
    axes.locator_params(axis="x", nbins=4)
    axes.invert_yaxis()
    return figure


def shift_coverage(
    model: Model, evaluation: Evaluation, *, coverage: Coverage | None = None
) -> Figure:
    """Draw the γ that each new environment needs, for the fit's guarantee to hold there.

    Args:
        model: The model whose γ is drawn as a line. Environments below that line are covered.
        evaluation: What `model.evaluate` gives on rows of the new environments.
        coverage: What `cvar_anchor_scale.coverage` gives for the same environments. It adds a curve
            of the γ that would cover them whatever the coefficients were.

    Returns:
        The figure.

    Examples:
        >>> from cvar_anchor_scale import plots
        >>> model = cas.Model.load("chosen.json")
        >>> evaluation = model.evaluate(cas.Statistics.load("test.parquet"))
        >>> plots.shift_coverage(model, evaluation).savefig("coverage.svg")
    """
    figure, axes = make_figure("Rows, largest shifts first (%)", "γ needed to cover the shift", 4.2)
    model_gammas = compute_model_gammas(as_record(model), evaluation)
    curves = {"for this model": (model_gammas, evaluation.weights)}
    if coverage is not None:
        curves["for any coefficients"] = (coverage.gammas, coverage.rows.astype(float))

    # A log scale has no room for 0 and inf, so values beyond the axis are drawn at its ends.
    has_finite_gamma = 0 < model.gamma < math.inf
    gamma = model.gamma if has_finite_gamma else 1.0
    needed = np.concatenate([gammas for gammas, _ in curves.values()])
    largest = float(needed[np.isfinite(needed)].max(initial=max(gamma, 1)))
    low = gamma / 1000
    high = 2 * min(largest, gamma * 1e9)

    handles = {}
    for (label, (gammas, weights)), colour in zip(curves.items(), COLOURS, strict=False):
        curve = rank_by_rows(gammas.clip(low, high), weights)
        (handles[label],) = axes.plot(*curve, drawstyle="steps-pre", color=colour, linewidth=1.5)
    if has_finite_gamma:
        line = axes.axhline(gamma, color=GREY, linestyle="--", linewidth=1)
        handles[f"the model's γ = {gamma:g}"] = line
    axes.set_xlim(-1, 100)
    use_log_scale(axes, "y")
    add_legend(figure, list(handles.values()), list(handles), 2)
    return figure

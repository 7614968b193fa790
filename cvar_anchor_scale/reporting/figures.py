"""Each figure of the report, from models and their evaluations."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.models.evaluation import Evaluation
from cvar_anchor_scale.models.model import Model, as_record
from cvar_anchor_scale.models.robustness import Coverage, compute_model_gammas
from cvar_anchor_scale.models.setting import Setting, as_setting, is_least_squares
from cvar_anchor_scale.reporting.canvas import COLOURS, GREY, canvas, legend, logarithmic, short
from cvar_anchor_scale.statistics.statistics import Statistics, as_aggregates

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_STEPS = 400


def trade_off(evaluations: Sequence[Evaluation], *, chosen: Setting | None = None) -> Figure:
    """Tail risk against mean risk: a line along γ for each α. Dots grow with γ.

    Args:
        evaluations: From `ModelGrid.evaluate`.
        chosen: A model to mark.

    Returns:
        The figure.

    Examples:
        >>> from cvar_anchor_scale import plots
        >>> evaluations = cas.ModelGrid.load("models.json").evaluate(cas.Statistics.load("test.parquet"))
        >>> plots.trade_off(evaluations).savefig("trade-off.svg")
    """
    figure, axes = canvas(
        "Mean risk", f"Tail risk (worst {100 * evaluations[0].tail:g}% of rows)", 4.4
    )
    mark = chosen or evaluations[0]
    lines: dict[str, list[Evaluation]] = {}
    for own in sorted(evaluations, key=lambda own: (-own.alpha, own.radius or 0, own.gamma)):
        if (own.method, own.ridge, own.smooth) == (mark.method, mark.ridge, mark.smooth):
            lines.setdefault(
                f"α = {own.alpha:g}" if own.radius is None else f"radius {own.radius:g}", []
            ).append(own)
    names = list(lines)
    shown = {
        names[i] for i in np.linspace(0, len(names) - 1, min(len(names), 6)).round().astype(int)
    }
    shown |= {
        name
        for name, line in lines.items()
        if any(as_setting(own) == as_setting(mark) for own in line)
    }
    handles, labels = [], [name for name in names if name in shown]
    for name, colour in zip(labels, COLOURS, strict=False):
        x, y = [own.mean_risk for own in lines[name]], [own.tail_risk for own in lines[name]]
        handles += axes.plot(x, y, color=colour, linewidth=1.2)
        axes.scatter(
            x,
            y,
            s=np.linspace(6, 30, len(x)) if len(x) > 1 else 24,
            color=colour,
            linewidths=0,
            zorder=3,
        )
    for name, marker, size, matches in (
        (
            "least squares",
            "s",
            7,
            lambda own: is_least_squares(own) and not own.ridge and own.smooth == mark.smooth,
        ),
        (
            "chosen",
            "o",
            13,
            lambda own: chosen is not None and as_setting(own) == as_setting(chosen),
        ),
    ):
        for own in [own for own in evaluations if matches(own)][:1]:
            handles += axes.plot(
                own.mean_risk,
                own.tail_risk,
                marker,
                markersize=size,
                color="black",
                fillstyle="none",
                zorder=4,
            )
            labels.append(name)
    # Large γ can be many times worse, which would squash the corner where the choice is made.
    marked = [
        own.mean_risk
        for own in evaluations
        if is_least_squares(own) or as_setting(own) == as_setting(mark)
    ]
    limit = max(1.6 * min(own.mean_risk for own in evaluations), *marked)
    near = np.array(
        [(own.mean_risk, own.tail_risk) for own in evaluations if own.mean_risk <= limit]
    )
    if 1 < len(near) < len(evaluations) and np.ptp(near, axis=0).all():
        low = near.min(axis=0) - 0.08 * np.ptp(near, axis=0)
        high = near.max(axis=0) + 0.08 * np.ptp(near, axis=0)
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    legend(figure, handles, labels, 3)
    return figure


def _ranked(values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """A step curve of values, largest first, over the percentage of rows. Long ones are thinned evenly."""
    order = np.argsort(-values)
    share = 100 * np.cumsum(weights[order]) / weights.sum()
    kept = np.arange(len(order))
    if len(order) > _MOST_STEPS:
        kept = np.union1d(
            kept[:100],
            np.searchsorted(share, np.linspace(0, 100, _MOST_STEPS)).clip(max=len(order) - 1),
        )
    return np.append(0, share[kept]), np.append(values[order[0]], values[order[kept]])


def ranked_risks(evaluations: Sequence[Evaluation]) -> Figure:
    """Each model's environment risks from worst to best, each as wide as its share of the rows.

    Args:
        evaluations: Those of a few models on the same rows.

    Returns:
        The figure.

    Examples:
        >>> from cvar_anchor_scale import plots
        >>> evaluation = cas.Model.load("chosen.json").evaluate(cas.Statistics.load("test.parquet"))
        >>> plots.ranked_risks([evaluation]).savefig("risks.svg")
    """
    figure, axes = canvas("Rows, worst environments first (%)", "Risk of the environment", 4.4)
    axes.axvspan(0, 100 * evaluations[0].tail, color="#f1e9d2", zorder=0)
    handles = []
    for i, own in enumerate(evaluations):
        style = (
            {"color": GREY, "linestyle": "--"}
            if is_least_squares(own)
            else {"color": COLOURS[(1, 0, 2, 3)[i % 4]]}
        )
        handles += axes.plot(
            *_ranked(own.risks, own.weights),
            drawstyle="steps-pre",
            linewidth=1.5,
            zorder=9 - i,
            **style,
        )
    axes.set_xlim(-1, 100)
    if min(own.risks.min() for own in evaluations) > 0:
        logarithmic(axes, "y")
        typical = min(np.interp(99, *_ranked(own.risks, own.weights)) for own in evaluations)
        if (
            axes.get_ylim()[0] < typical / 3
        ):  # a few tiny environments fit perfectly, and would squash the rest
            axes.set_ylim(typical / 2, 1.3 * max(own.risks.max() for own in evaluations))
            logarithmic(axes, "y")
    legend(figure, handles, [own.label for own in evaluations], 1)
    return figure


def coefficient_paths(models: Sequence[Model], statistics: Statistics, *, chosen: Model) -> Figure:
    """Draw the eight coefficients that move most along γ.

    Args:
        models: A grid.
        statistics: They give each feature's standard deviation, which is the unit.
        chosen: The model to mark, whose α is the one shown.

    Returns:
        The figure.

    Examples:
        >>> from cvar_anchor_scale import plots
        >>> grid, test = cas.ModelGrid.load("models.json"), cas.Statistics.load("test.parquet")
        >>> plots.coefficient_paths(grid, test, chosen=grid.get(gamma=1, alpha=0.1)).savefig("paths.svg")
    """
    along = (
        "gamma"
        if len({model.gamma for model in models}) > 1
        else "alpha"
        if chosen.radius is None
        else "radius"
    )
    others = [
        name for name in ("method", "gamma", "alpha", "ridge", "smooth", "radius") if name != along
    ]
    path = [
        m
        for m in models
        if 0 < getattr(m, along) < math.inf
        and all(getattr(m, n) == getattr(chosen, n) for n in others)
    ]
    path.sort(key=lambda model: getattr(model, along))
    figure, axes = canvas(
        {"gamma": "γ", "alpha": "α"}.get(along, along), "Coefficient × standard deviation", 4.6
    )
    names = list(chosen.coefficients)
    spreads = as_aggregates(statistics).spreads()
    effects = np.array(
        [[model.coefficients[name] * spreads.get(name, 0.0) for model in path] for name in names]
    )
    if effects.size:
        x = [getattr(model, along) for model in path]
        top = np.argsort(-np.ptp(effects, axis=1) - 1e-9 * np.abs(effects[:, 0]))[:8]
        handles = [
            axes.plot(x, effects[i], ".-", color=colour, linewidth=1.3)[0]
            for i, colour in zip(top, COLOURS, strict=False)
        ]
        if 0 < getattr(chosen, along) < math.inf:
            axes.axvline(getattr(chosen, along), color=GREY, linestyle=":", linewidth=1)
        logarithmic(axes, "x")
        legend(figure, handles, [short(names[i], 24) for i in top], 2)
    return figure


def tail_environments(model: Model) -> Figure:
    """The mean residuals of the twelve training environments that add most to the penalty.

    Args:
        model: A fitted model.

    Returns:
        The figure.

    Examples:
        >>> from cvar_anchor_scale import plots
        >>> plots.tail_environments(cas.Model.load("chosen.json")).savefig("tail.svg")
    """
    leaders = as_record(model).tail.list_leaders()[:12]
    figure, axes = canvas("Mean residual in training", "", 1.2 + 0.26 * max(len(leaders), 3))
    residuals = [leader["mean_residual"] for leader in leaders]
    axes.barh(
        range(len(leaders)),
        residuals,
        color=[COLOURS[value > 0] for value in residuals],
        height=0.7,
    )
    axes.set_yticks(
        range(len(leaders)), [short(leader["environment"]) for leader in leaders], parse_math=False
    )
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.grid(axis="y", visible=False)
    axes.locator_params(axis="x", nbins=4)
    axes.invert_yaxis()
    return figure


def shift_coverage(
    model: Model, evaluation: Evaluation, *, coverage: Coverage | None = None
) -> Figure:
    """Draw the γ that each new environment needs.

    Args:
        model: A fitted model.
        evaluation: Its evaluation on the new environments.
        coverage: From `coverage`, to show beside it what any coefficients would need.

    Returns:
        The figure.

    Examples:
        >>> from cvar_anchor_scale import plots
        >>> model = cas.Model.load("chosen.json")
        >>> plots.shift_coverage(model, model.evaluate(cas.Statistics.load("test.parquet"))).savefig("coverage.svg")
    """
    figure, axes = canvas("Rows, largest shifts first (%)", "γ needed to cover the shift", 4.2)
    curves = {
        "for this model": (compute_model_gammas(as_record(model), evaluation), evaluation.weights)
    }
    if coverage is not None:
        curves["for any coefficients"] = coverage.gammas, coverage.rows.astype(float)
    finite = np.concatenate(
        [[1.0], *(values[np.isfinite(values)] for values, _ in curves.values())]
    )
    gamma = model.gamma if 0 < model.gamma < math.inf else 1.0
    low, high = gamma / 1000, 2 * max(min(float(finite.max()), gamma * 1e9), gamma)
    handles = [
        axes.plot(
            *_ranked(values.clip(low, high), weights),
            drawstyle="steps-pre",
            color=colour,
            linewidth=1.5,
        )[0]
        for (values, weights), colour in zip(curves.values(), COLOURS[1:], strict=False)
    ]
    if gamma == model.gamma:
        handles.append(axes.axhline(gamma, color=GREY, linestyle="--", linewidth=1))
    axes.set_xlim(-1, 100)
    logarithmic(axes, "y")
    legend(figure, handles, [*curves, f"the model's γ = {model.gamma:g}"][: len(handles)], 2)
    return figure

"""Draws one term of a model: a curve, a list of levels, a curve for each level, or a heat map."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cvar_anchor_scale.arrays import Floats, Mask
from cvar_anchor_scale.errors import check_choice
from cvar_anchor_scale.models.model import Model, as_record_with_bands
from cvar_anchor_scale.reporting.canvas import (
    BLUE,
    COLOURS,
    GREY,
    LIGHT_GREY,
    WIDTH,
    add_legend,
    make_figure,
    shorten,
)
from cvar_anchor_scale.reporting.term_plots import PlotAxis, TermPlanner, TermPlot
from cvar_anchor_scale.reporting.units import TargetUnits

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Sizes are in inches. Margins are worked out from them, since a report has dozens of these figures.
_PLOT_HEIGHT = 2.3
_LEVEL_HEIGHT = 0.24
_TOP_MARGIN = 0.4
_BOTTOM_MARGIN = 0.65
_LEFT_MARGIN = 0.9
_RIGHT_MARGIN = 0.35
_LEGEND_ROW_HEIGHT = 0.22
_LETTER_WIDTH = 0.085

_RARE_SHARE = 0.005  # An interaction is not drawn in corners that have less of its rows.
_DENSITY_HEIGHT = 0.16  # This is a share of the plot's height.


def term_effect(model: Model, term: str) -> Figure:
    """Draw what one term adds to a prediction, with its 95% band and where the training rows lie.

    Args:
        model: The model that has the term. Least squares is drawn beside it where the two differ.
        term: The term's name in the spec. An interaction with levels gets a curve for each, which
            includes its two terms. Any other gets a heat map of what it adds to them.

    Returns:
        The figure.

    Raises:
        SpecError: The model has no such term.

    Examples:
        >>> from cvar_anchor_scale import plots
        >>> model = cas.Model.load("learnt/model.json")
        >>> plots.term_effect(model, "trip_distance").savefig("distance.svg")
    """
    record = as_record_with_bands(model)
    check_choice("term", term, record.term_names)
    return draw_term(TermPlanner(record).plan(term), TargetUnits(record.spec))


def draw_term(plot: TermPlot, units: TargetUnits) -> Figure:
    """Draw a term in the form that suits its axes."""
    if plot.is_heat_map:
        return _draw_heat_map(plot, units)
    if len(plot.axes) == 2:
        return _draw_curves_by_level(plot, units)
    if plot.axes[0].axis.is_discrete:
        return _draw_levels(plot, units)
    return _draw_curve(plot, units)


def find_drawn_points(plot: TermPlot) -> Mask:
    """Mark the points of a plot that are drawn. An interaction is drawn only where it has rows."""
    shares = plot.shares
    if shares is None or len(plot.axes) == 1:
        return np.ones(plot.values.shape, np.bool_)
    if not plot.is_heat_map:
        up_to = np.cumsum(shares, axis=1)
        totals = up_to[:, -1:]
        return (up_to > _RARE_SHARE * totals) & (up_to - shares < (1 - _RARE_SHARE) * totals)
    if plot.axes[0].axis.is_discrete:
        return shares > 0

    x_axis, y_axis = plot.axes
    areas = np.outer(np.gradient(x_axis.positions), np.gradient(y_axis.positions))
    density = shares / areas
    sparsest_first = np.argsort(density, axis=None)
    n_left_out = np.searchsorted(shares.ravel()[sparsest_first].cumsum(), _RARE_SHARE)
    return np.asarray(density >= density.ravel()[sparsest_first[n_left_out]])


def _start_figure(
    plot: TermPlot,
    x_label: str,
    y_label: str,
    *,
    height: float = _PLOT_HEIGHT,
    left: float = _LEFT_MARGIN,
    right: float = _RIGHT_MARGIN,
    below: float = 0.0,
) -> tuple[Figure, Axes]:
    """Return a titled figure with a plot of this height, and with so much more room below it."""
    bottom = _BOTTOM_MARGIN + below
    total_height = _TOP_MARGIN + height + bottom
    figure, axes = make_figure(x_label, y_label, total_height, is_laid_out=False)
    figure.subplots_adjust(
        left=left / WIDTH,
        right=1 - right / WIDTH,
        bottom=bottom / total_height,
        top=1 - _TOP_MARGIN / total_height,
    )
    # With a height of its own, the title need not be measured against the rest.
    title = shorten(plot.name, 38)
    x = (0.1 - left) / (WIDTH - left - right)
    y = 1 + 0.04 / height
    axes.set_title(title, x=x, y=y, ha="left", fontsize=11, fontweight="bold", parse_math=False)
    return figure, axes


def _name_effect(units: TargetUnits) -> str:
    return f"Effect on {shorten(units.effect_title, 20)}"


def _apply_scale(axes: Axes, direction: str, plot_axis: PlotAxis) -> None:
    """Give the axis "x" or "y" its scale and its ticks."""
    scale = plot_axis.scale
    assert scale
    if scale.note:
        getattr(axes, f"set_{direction}scale")("function", functions=(scale.forward, scale.inverse))
    getattr(axes, f"{direction}axis").set_ticks(scale.ticks, scale.labels)
    low, high = plot_axis.axis.points[[0, -1]]
    if low < high:
        getattr(axes, f"set_{direction}lim")(low, high)


def _frame_effects(
    axes: Axes, direction: str, units: TargetUnits, plot: TermPlot, room_below: float = 0.0
) -> None:
    """Set the range and the ticks of the axis of effects. A very wide band may run out of it."""
    is_drawn = find_drawn_points(plot)
    values = plot.values[is_drawn]
    half_widths = np.nan_to_num(plot.half_widths[is_drawn])
    shown = np.append(values, 0)
    if plot.reference is not None:
        shown = np.append(shown, plot.reference)
    most_reach = max(np.ptp(shown) / 2, 2 * np.median(half_widths))
    reach = np.minimum(half_widths, most_reach)
    all_values = np.concatenate([shown, values - reach, values + reach])

    margin = 0.06 * (float(np.ptp(all_values)) or 1.0)
    low = all_values.min() - margin
    high = all_values.max() + margin
    getattr(axes, f"{direction}axis").set_ticks(*units.label_effects(low, high))
    getattr(axes, f"set_{direction}lim")(low - room_below * (high - low), high)
    draw_line = axes.axhline if direction == "y" else axes.axvline
    draw_line(0, color="#999999", linewidth=0.8, zorder=1)


def _draw_band(
    axes: Axes, points: Floats, values: Floats, half_widths: Floats, **style: Any
) -> Any:
    return axes.fill_between(points, values - half_widths, values + half_widths, lw=0, **style)


def _draw_density(axes: Axes, plot_axis: PlotAxis, shares: Floats) -> Any:
    """Shade the density of the rows along the foot of the plot."""
    density = shares / np.gradient(plot_axis.positions)
    return axes.fill_between(
        plot_axis.axis.points,
        _DENSITY_HEIGHT * density / density.max(),
        color=LIGHT_GREY,
        linewidth=0,
        transform=axes.get_xaxis_transform(),
        zorder=0.6,
    )


def _draw_curve(plot: TermPlot, units: TargetUnits) -> Figure:
    (plot_axis,) = plot.axes
    points = plot_axis.axis.points
    figure, axes = _start_figure(
        plot, plot_axis.title, _name_effect(units), below=_LEGEND_ROW_HEIGHT
    )

    axes.plot(points, plot.values, color=BLUE, linewidth=1.8, zorder=3)
    handles = {}
    if np.isfinite(plot.half_widths).any():
        style = {"color": BLUE, "alpha": 0.2}
        handles["95% band"] = _draw_band(axes, points, plot.values, plot.half_widths, **style)
    if plot.reference is not None:
        (handles["least squares"],) = axes.plot(points, plot.reference, "--", color=GREY, lw=1.2)
    if plot.shares is not None:
        handles["training rows"] = _draw_density(axes, plot_axis, plot.shares)

    _apply_scale(axes, "x", plot_axis)
    _frame_effects(axes, "y", units, plot, 0 if plot.shares is None else _DENSITY_HEIGHT)
    if handles:
        add_legend(figure, list(handles.values()), list(handles), 3)
    return figure


def _draw_levels(plot: TermPlot, units: TargetUnits) -> Figure:
    (plot_axis,) = plot.axes
    labels = [shorten(label, 16) for label in plot_axis.labels or ()]
    if plot.shares is not None:
        shares = map(_format_share, plot.shares)
        labels = [f"{label} ({share})" for label, share in zip(labels, shares, strict=True)]
    figure, axes = _start_figure(
        plot,
        _name_effect(units),
        "",
        height=_LEVEL_HEIGHT * max(len(labels) + 1, 4),
        left=_measure_labels(labels),
        below=_LEGEND_ROW_HEIGHT,
    )

    positions = plot_axis.positions
    axes.plot(plot.values, positions, "o", color=BLUE, markersize=5, zorder=3)
    handles: dict[str, Any] = {}
    if np.isfinite(plot.half_widths).any():
        ends = (plot.values - plot.half_widths, plot.values + plot.half_widths)
        handles["95% band"] = axes.hlines(positions, *ends, color=BLUE, alpha=0.3, linewidth=6)
    if plot.reference is not None:
        (handles["least squares"],) = axes.plot(plot.reference, positions, "x", color=GREY)

    axes.set_yticks(positions, labels, parse_math=False, fontsize=9)
    axes.set_ylim(len(labels) - 0.4, -0.6)
    _frame_effects(axes, "x", units, plot)
    if handles:
        add_legend(figure, list(handles.values()), list(handles), 2)
    return figure


def _format_share(share: float) -> str:
    return "<0.1%" if share < 0.001 else f"{float(f'{100 * share:.2g}'):g}%"


def _measure_letter(letter: str) -> float:
    """Return a letter's width, counted in small Latin letters."""
    if ord(letter) > 0x2E7F:  # East Asian scripts begin here.
        return 2
    return 1.3 if letter.isupper() else 1


def _measure_labels(labels: Sequence[str]) -> float:
    """Return a margin that has room for the longest of some labels."""
    widths = [sum(map(_measure_letter, label)) for label in labels]
    return min(0.25 + _LETTER_WIDTH * max(widths), WIDTH * 0.6)


def _draw_curves_by_level(plot: TermPlot, units: TargetUnits) -> Figure:
    levels, plot_axis = plot.axes
    labels = [shorten(label, 11) for label in levels.labels or ()]
    n_legend_rows = 1 + math.ceil(len(labels) / 4)
    figure, axes = _start_figure(
        plot, plot_axis.title, _name_effect(units), below=n_legend_rows * _LEGEND_ROW_HEIGHT
    )

    points = plot_axis.axis.points
    curves = np.where(find_drawn_points(plot), plot.values, np.nan)
    handles = []
    for curve, half_widths, colour in zip(curves, plot.half_widths, COLOURS, strict=False):
        handles += axes.plot(points, curve, color=colour, linewidth=1.5, zorder=3)
        _draw_band(axes, points, curve, half_widths, color=colour, alpha=0.13)
    if plot.shares is not None:
        _draw_density(axes, plot_axis, plot.shares.sum(axis=0))

    _apply_scale(axes, "x", plot_axis)
    _frame_effects(axes, "y", units, plot, 0 if plot.shares is None else _DENSITY_HEIGHT)
    add_legend(figure, handles, labels, 4)
    (legend,) = figure.legends
    legend.set_title(levels.title)
    legend.get_title().set(parse_math=False, fontsize=9)
    return figure


def _draw_heat_map(plot: TermPlot, units: TargetUnits) -> Figure:
    x_axis, y_axis = plot.axes
    x_labels = [shorten(label, 10) for label in x_axis.labels or ()]
    y_labels = [shorten(label, 10) for label in y_axis.labels or ()]
    are_turned = bool(x_labels) and len(x_labels) * max(map(len, x_labels)) > 24
    y_tick_labels = y_axis.scale.labels if y_axis.scale else y_labels
    figure, axes = _start_figure(
        plot,
        x_axis.title,
        shorten(y_axis.title, 32),
        height=_PLOT_HEIGHT + _LEGEND_ROW_HEIGHT,
        left=0.3 + _measure_labels("\n".join(y_tick_labels).split("\n")),
        right=0.95,
        below=_measure_labels(x_labels) - 0.3 if are_turned else 0,
    )
    axes.grid(visible=False)

    # A few extreme corners must not wash out the colours where the rows are.
    is_drawn = find_drawn_points(plot)
    limit = float(np.quantile(np.abs(plot.values[is_drawn]), 0.98)) or 1.0
    mesh = axes.pcolormesh(
        x_axis.positions if x_labels else x_axis.axis.points,
        y_axis.positions if y_labels else y_axis.axis.points,
        np.where(is_drawn, plot.values, np.nan).T,
        shading="nearest",
        cmap="RdBu_r",
        vmin=-limit,
        vmax=limit,
        rasterized=True,
    )
    axes.set_facecolor("#e4e4e4")
    if x_labels:
        rotation = 90 if are_turned else 0
        axes.set_xticks(x_axis.positions, x_labels, parse_math=False, fontsize=9, rotation=rotation)
        axes.set_yticks(y_axis.positions, y_labels, parse_math=False, fontsize=9)
    else:
        _apply_scale(axes, "x", x_axis)
        _apply_scale(axes, "y", y_axis)
        axes.tick_params(labelsize=8.5)

    frame = axes.get_position()
    bar_axes = figure.add_axes((frame.x1 + 0.03, frame.y0, 0.025, frame.height))
    ticks, labels = units.label_effects(-limit, limit)
    figure.colorbar(mesh, cax=bar_axes).set_ticks(ticks, labels=labels, fontsize=9)
    return figure

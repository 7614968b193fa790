"""A figure for each term of a model, beside least squares and with the density of the training rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.errors import check_choice
from cvar_anchor_scale.expr.keys import split_crossed
from cvar_anchor_scale.models.effects import Effects
from cvar_anchor_scale.models.model import Model, as_record
from cvar_anchor_scale.models.record import Training, with_least_squares
from cvar_anchor_scale.reporting.canvas import COLOURS, GREY, canvas, legend, short
from cvar_anchor_scale.spec.features import Features
from cvar_anchor_scale.terms.term import Factor

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHADE = "#dddddd"


@dataclass(frozen=True, eq=False)
class _Axis:
    """Points along one factor, with the factor's columns there."""

    title: str
    points: Floats
    columns: Floats
    per_share: Floats | None = None  # turns the means of the columns into a density at the points
    levels: list[str] | None = None

    @property
    def steps(self) -> Floats:
        """How much of the axis each point stands for."""
        return np.ones(len(self.points)) if self.levels else np.asarray(np.gradient(self.points))


def _axis(training: Training, factor: Factor, most_levels: int) -> _Axis:
    name = factor.name
    if factor.term.is_key:
        levels = training.levels[name]
        shown = np.sort(
            np.argsort(
                -np.array(training.column_means.get(name, np.ones(len(levels)))), kind="stable"
            )[:most_levels]
        )
        columns = (shown[:, None] == np.arange(len(levels) + 1)).astype(float)
        title = short(name, 30) + (
            f" ({len(shown)} commonest of {len(levels):,})" if len(shown) < len(levels) else ""
        )
        return _Axis(
            title,
            np.arange(len(shown), dtype=float),
            columns,
            columns[:, :-1],
            [short(levels[i], 14) for i in shown],
        )
    title, points = name, factor.term.lay_out_points(training.usual_ranges.get(name))
    columns = factor.term.basis.evaluate(points)
    # The mean of a column that is a bump says how many rows lie under that bump.
    per_share = columns / np.trapezoid(columns, points, axis=0) if factor.term.sums_to_one else None
    return _Axis(short(title, 40), points, columns, per_share)


def _density(training: Training, name: str, axes: list[_Axis]) -> Floats | None:
    """The training rows' density at the axes' points, where the statistics show it."""
    factors = [own.per_share for own in axes if own.per_share is not None]
    if name not in training.column_means or len(factors) < len(axes):
        return None
    shares = np.array(training.column_means[name])
    keys = Features.of(training.spec).keys(name)
    if len(keys) == 2:
        table = np.zeros([own.shape[1] for own in factors])
        for share, level in zip(
            shares, training.layout.levels[training.layout.key_names.index(name)], strict=True
        ):
            table[
                tuple(
                    training.levels[key].index(part)
                    for key, part in zip(keys, split_crossed(level), strict=True)
                )
            ] = share
        shares = table
    return np.asarray(
        factors[0] @ shares
        if len(axes) == 1
        else factors[0] @ shares.reshape(-1, factors[1].shape[1]) @ factors[1].T
    )


def _behind(plot: Any, axis: _Axis, density: Floats | None) -> list[Any]:
    """Shade the density along the foot of the plot."""
    if density is None:
        return []
    heights = 0.25 * density / density.max()
    style = {"color": _SHADE, "transform": plot.get_xaxis_transform(), "zorder": 0.6}
    limits = plot.get_ylim()
    shade = (
        plot.bar(axis.points, heights, **style)
        if axis.levels
        else plot.fill_between(axis.points, heights, linewidth=0, **style)
    )
    plot.set_ylim(limits[0] - 0.15 * (limits[1] - limits[0]), limits[1])
    return [shade]


def _name_levels(ruler: Any, axis: _Axis) -> None:
    if axis.levels:
        is_crowded = ruler.axis_name == "x" and len(axis.levels) * max(map(len, axis.levels)) > 36
        turned = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
        ruler.set_ticks(axis.points, axis.levels, parse_math=False, fontsize=8, **turned)


def _curve(name: str, axis: _Axis, effects: Floats, density: Floats | None) -> Figure:
    figure, plot = canvas(axis.title, f"Effect of {short(name, 28)}", 3.4)
    effects = effects - np.average(
        effects, axis=0, weights=None if density is None else density * axis.steps
    )
    styles = [{"marker": "o"}, {"marker": "x"}] if axis.levels else [{}, {"linestyle": "--"}]
    handles = [
        plot.plot(
            axis.points, own, color=colour, **({"linestyle": "" if axis.levels else "-"} | style)
        )[0]
        for own, colour, style in zip(effects.T, (COLOURS[1], GREY), styles, strict=False)
    ]
    labels = ["model", "least squares"][: len(handles)]
    _name_levels(plot.xaxis, axis)
    shade = _behind(plot, axis, density)
    legend(figure, handles + shade, labels + ["training rows"] * len(shade), 3)
    return figure


def _curves(levels: _Axis, axis: _Axis, effects: Floats, density: Floats | None) -> Figure:
    figure, plot = canvas(axis.title, f"Effect, by {short(levels.title.split(' (')[0], 24)}", 3.9)
    if density is not None:  # a level's curve is drawn only where it has rows
        below = np.cumsum(density * axis.steps, axis=1)
        inside = (below >= 0.005 * below[:, -1:]) & (
            np.roll(below, 1, axis=1) <= 0.995 * below[:, -1:]
        )
        effects = np.where(inside[..., None], effects, np.nan)
    handles, labels = [], list(levels.levels or ())
    for own, colour in zip(effects, COLOURS, strict=False):
        handles += plot.plot(axis.points, own[:, 0], color=colour, linewidth=1.5)
        for plain in own.T[1:]:
            plot.plot(axis.points, plain, color=colour, linewidth=0.9, linestyle="--")
    if effects.shape[2] > 1:
        handles = [*handles, *plot.plot([], [], "--", color=GREY)]
        labels = [*labels, "least squares"]
    shade = _behind(plot, axis, None if density is None else density.sum(axis=0))
    legend(figure, handles + shade, labels + ["training rows"] * len(shade), 4)
    return figure


def _heat_maps(first: _Axis, second: _Axis, effects: Floats, density: Floats | None) -> Figure:
    count = effects.shape[2]
    figure, plot = canvas(first.title, second.title, 3.4 if count == 1 else 5.8)
    plot.remove()
    plots = figure.subplots(count, sharex=True, squeeze=False)[:, 0]
    levels = np.zeros(2)
    if density is not None:
        mass = density * np.outer(first.steps, second.steps)
        order = np.argsort(density, axis=None)
        levels = density.ravel()[order][
            np.searchsorted(mass.ravel()[order].cumsum(), np.array([0.005, 0.5]) * mass.sum())
        ]
        effects = np.where(
            (density > (0 if first.levels else levels[0]))[..., None], effects, np.nan
        )
    for own, values, title in zip(plots, effects.T, ("Model", "Least squares"), strict=False):
        scale = {"vmin": np.nanmin(effects), "vmax": np.nanmax(effects)}
        mesh = own.pcolormesh(
            first.points, second.points, values, shading="nearest", rasterized=True, **scale
        )
        if density is not None and not first.levels:
            own.contour(
                first.points, second.points, density.T, levels[1:], colors="white", linewidths=0.8
            )
        own.set_ylabel(second.title, parse_math=False)
        own.set_title(title * (count > 1), fontsize=9, loc="left")
        _name_levels(own.xaxis, first)
        _name_levels(own.yaxis, second)
    plots[-1].set_xlabel(first.title, parse_math=False)
    figure.colorbar(mesh, ax=list(plots), label="Effect of both")
    return figure


def term_effect(model: Model, term: str) -> Figure:
    """Draw what one term adds to a prediction, beside least squares and the data's density.

    Args:
        model: A fitted model.
        term: The term's name in the spec. An interaction is drawn together with its two terms.

    Returns:
        The figure.

    Raises:
        SpecError: The model has no such term.

    Examples:
        >>> from cvar_anchor_scale import plots
        >>> plots.term_effect(cas.Model.load("learnt/model.json"), "trip_distance").savefig("distance.svg")
    """
    record = as_record(model)
    training, found = record.training, Effects(with_least_squares([record]))
    check_choice("term", term, found.tables)
    factors = Features.of(model.spec).terms[term]
    by_level = len(factors) == 2 and factors[0].term.is_key and not factors[1].term.is_key
    axes = [_axis(training, own, len(COLOURS) if by_level else 16) for own in factors]
    density = _density(training, term, axes)
    mains = [
        own.columns @ found.compute_mean_effect(factor.name, without=term)
        for own, factor in zip(axes, factors, strict=True)
    ]
    if len(axes) == 1:
        return _curve(term, axes[0], mains[0], density)
    effects = np.einsum(
        "ia,abm,jb->ijm", axes[0].columns, found.tables[term], axes[1].columns, optimize=True
    )
    return (_curves if by_level else _heat_maps)(
        axes[0], axes[1], effects + mains[0][:, None] + mains[1], density
    )

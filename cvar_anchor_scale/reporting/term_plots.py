"""Works out what the figure of each term shows: its axes, values, bands and where the rows lie."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.models import profiles
from cvar_anchor_scale.models.bands import compute_half_widths, tabulate_moves
from cvar_anchor_scale.models.parts import build_rough_parts
from cvar_anchor_scale.models.profiles import Axis
from cvar_anchor_scale.models.record import ModelRecord
from cvar_anchor_scale.models.setting import as_setting
from cvar_anchor_scale.models.term_columns import locate_columns
from cvar_anchor_scale.prediction.effect_tables import PartTables
from cvar_anchor_scale.reporting.canvas import format_tick, shorten
from cvar_anchor_scale.reporting.inputs import interpret_input, order_levels
from cvar_anchor_scale.reporting.scales import Scale, choose_scale
from cvar_anchor_scale.spec.features import Features
from cvar_anchor_scale.terms.numeric import NumberTerm
from cvar_anchor_scale.terms.term import Factor

_MOST_LEVELS = 24
_MOST_LEVELS_IN_PAIR = 12
_MOST_CURVES = 7
# Least squares is drawn if it is somewhere further from the model than this share of its range.
_LEAST_DIFFERENCE = 0.05


@dataclass(frozen=True, eq=False)
class PlotAxis:
    """One factor's axis, ready to be drawn.

    Attributes:
        axis: Its points.
        title: What it is called.
        labels: The label of each point, if the axis is discrete.
        scale: Its scale, if it is not.
        positions: Where each point lies on the page, in any unit.
    """

    axis: Axis
    title: str
    labels: Sequence[str] | None
    scale: Scale | None
    positions: Floats


@dataclass(frozen=True, eq=False)
class TermPlot:
    """One term on the grid of its axes, which is the shape of every array here.

    Attributes:
        name: The term's name.
        axes: One axis, or two for an interaction. If only one of two is discrete, it is the first.
        values: The term's part. For curves by level, that includes the parts of its two terms.
        half_widths: How far the band reaches to either side, or NaN where there is none.
        reference: The same values for least squares, if they differ enough to be shown.
        shares: The share of the training rows at each point, where the model knows it.
    """

    name: str
    axes: Sequence[PlotAxis]
    values: Floats
    half_widths: Floats
    reference: Floats | None
    shares: Floats | None

    @property
    def is_heat_map(self) -> bool:
        """Whether this is an interaction that cannot be drawn as a curve for each level."""
        return _is_heat_map(self.axes)


def _is_heat_map(axes: Sequence[PlotAxis]) -> bool:
    return len(axes) == 2 and axes[0].axis.is_discrete == axes[1].axis.is_discrete


class TermPlanner:
    """Makes the plots of one model's terms.

    Attributes:
        parts: The model's parts, with the most important first.
    """

    def __init__(self, record: ModelRecord) -> None:
        self._record = record
        self._training = record.training
        self._features = Features.of(record.spec)
        self.parts = build_rough_parts(record)
        self._moves = tabulate_moves(record, record.bands) if record.bands else None

        least_squares = record.to_least_squares()
        is_least_squares = as_setting(least_squares) == as_setting(record)
        self._reference_parts = None if is_least_squares else build_rough_parts(least_squares)

    def plan(self, name: str) -> TermPlot:
        """Return the plot of a term, which may also be a term's mark of missing values."""
        factors = self._features.terms[name]
        if len(factors) == 1:
            axes = [self._lay_out(factors[0], _MOST_LEVELS)]
            part_names = [factors[0].entry_name]
        else:
            axes = self._lay_out_pair(factors)
            owners = dict.fromkeys(factor.entry_name for factor in factors)
            part_names = [name] if _is_heat_map(axes) else [name, *owners]

        # The tables have their factors in the spec's order, and the plot may have them swapped.
        is_swapped = axes[0].axis.factor != factors[0]
        table_axes = axes[::-1] if is_swapped else axes
        grid = [plot_axis.axis for plot_axis in table_axes]

        def evaluate(parts: dict[str, PartTables]) -> Floats:
            return profiles.evaluate_parts(self._training, [parts[n] for n in part_names], grid)

        values = evaluate(self.parts)[..., 0]
        half_widths = np.full(values.shape, np.nan)
        if self._moves and self._record.bands:
            n_groups = profiles.count_groups(self._record.bands, name, grid)
            half_widths = compute_half_widths(evaluate(self._moves), n_groups)
        reference = None
        if self._reference_parts and len(axes) == 1:
            reference = evaluate(self._reference_parts)[..., 0]
            if np.abs(reference - values).max() <= _LEAST_DIFFERENCE * np.ptp(values):
                reference = None

        shares = self._spread_rows(name, table_axes)
        if is_swapped:
            values = values.T
            half_widths = half_widths.T
            shares = None if shares is None else shares.T
        return TermPlot(
            name=name,
            axes=axes,
            values=values,
            half_widths=half_widths,
            reference=reference,
            shares=shares,
        )

    def find_missing_effect(self, name: str) -> float | None:
        """Return a number's part in rows that lack it, if training had such rows."""
        flags = [flag for flag, owner in self._features.flags.items() if owner == name]
        part = self.parts[name]
        if not self._training.missing_shares.get(name) or not set(flags) & set(part.tables):
            return None
        factor = self._features.factor(name)
        assert isinstance(factor.term, NumberTerm)
        stand_in = np.array([factor.term.missing])
        axes = [
            profiles.lay_out_numbers(self._training, factor, stand_in),
            profiles.lay_out_numbers(self._training, self._features.factor(flags[0]), np.ones(1)),
        ]
        return float(profiles.evaluate_parts(self._training, [part], axes).item())

    def _lay_out_pair(self, factors: Sequence[Factor]) -> list[PlotAxis]:
        """Return an interaction's axes, with one discrete if its values are few enough."""
        axes = [self._lay_out(factor, _MOST_LEVELS_IN_PAIR) for factor in factors]
        n_discrete = sum(plot_axis.axis.is_discrete for plot_axis in axes)
        if n_discrete == 2:
            return axes
        if n_discrete == 1:
            discrete, other = axes if axes[0].axis.is_discrete else axes[::-1]
            return [self._lay_out(discrete.axis.factor, _MOST_CURVES), other]

        for first, other in (axes, axes[::-1]):
            factor = first.axis.factor
            values = _list_few_whole_values(factor)
            if values is not None:
                axis = profiles.lay_out_numbers(self._training, factor, values)
                return [self._label_numbers(axis), other]
        return axes

    def _lay_out(self, factor: Factor, most_levels: int) -> PlotAxis:
        if factor.term.is_key:
            return self._lay_out_levels(factor, most_levels)
        values = np.array([0.0, 1.0]) if factor.name in self._features.flags else None
        return self._label_numbers(profiles.lay_out_numbers(self._training, factor, values))

    def _lay_out_levels(self, factor: Factor, most_levels: int) -> PlotAxis:
        """Return an axis of a key's commonest levels."""
        levels = self._training.levels[factor.name]
        shares = np.array(self._training.column_means.get(factor.name, np.ones(len(levels))))
        commonest = set(np.argsort(-shares, kind="stable")[:most_levels].tolist())
        shown = [index for index in order_levels(levels) if index in commonest]

        title = shorten(factor.name, 26)
        if len(shown) < len(levels):
            title += f" ({len(shown)} commonest of {len(levels):,})"
        meaning = interpret_input(self._record.spec, factor.name)
        return PlotAxis(
            axis=profiles.lay_out_levels(self._training, factor, np.array(shown)),
            title=title,
            labels=[meaning.name_level(levels[index]) for index in shown],
            scale=None,
            positions=np.arange(len(shown), dtype=float),
        )

    def _label_numbers(self, axis: Axis) -> PlotAxis:
        meaning = interpret_input(self._record.spec, axis.factor.name)
        title = shorten(axis.factor.name, 30)
        if axis.is_discrete:
            labels = [meaning.name_level(format_tick(point)) for point in axis.points]
            positions = np.arange(len(labels), dtype=float)
            return PlotAxis(axis=axis, title=title, labels=labels, scale=None, positions=positions)

        scale = choose_scale(self._training, axis, meaning)
        if scale.note:
            title += f" ({scale.note})"
        positions = scale.forward(axis.points)
        return PlotAxis(axis=axis, title=title, labels=None, scale=scale, positions=positions)

    def _spread_rows(self, name: str, axes: Sequence[PlotAxis]) -> Floats | None:
        """Return the share of the rows that each point stands for, if the model knows it."""
        means = self._training.column_means.get(name)
        if means is None or not all(axis.axis.factor.term.sums_to_one for axis in axes):
            return None
        located = locate_columns(self._features, self._training.layout, name)
        shares = np.zeros(located.shape)
        shares[tuple(located.positions)] = np.maximum(means, 0)

        # A column is a level or a bump, and its mean is the share of the rows that lie under it.
        for index, plot_axis in enumerate(axes):
            under_points = plot_axis.axis.columns
            if not plot_axis.axis.is_discrete:
                under_points = under_points * np.gradient(plot_axis.positions)[:, None]
            totals = under_points.sum(axis=0)
            spread = under_points / np.where(totals > 0, totals, 1)
            shares = np.moveaxis(np.tensordot(spread, shares, (1, index)), 0, index)
        return shares


def _list_few_whole_values(factor: Factor) -> Floats | None:
    """Return the whole numbers over a spline's knots, if those are whole and span only a few."""
    knots = factor.term.basis.list_breaks()
    if not factor.term.has_cells or not all(float(knot).is_integer() for knot in knots):
        return None
    span = knots[-1] - knots[0]
    if not 0 < span < _MOST_CURVES:
        return None
    return np.arange(knots[0], knots[-1] + 1.0)

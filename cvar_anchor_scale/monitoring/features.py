"""Compares each feature of a model between its training rows and some other statistics.

A feature is a term that is not an interaction. What is compared depends on what statistics know of
it: the shares of a key's levels or of a spline's basis functions, the means of a periodic term's
waves, and the mean and the variance of a plain number.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple, NotRequired, TypedDict, TypeVar

import numpy as np

from cvar_anchor_scale.expr.keys import MISSING_LEVEL, OTHER_LEVEL
from cvar_anchor_scale.models.effects import Effects
from cvar_anchor_scale.models.record import ModelRecord
from cvar_anchor_scale.monitoring.distances import (
    Normal,
    compare_normals,
    compare_shares,
    compare_waves,
)
from cvar_anchor_scale.spec.features import Features
from cvar_anchor_scale.spec.resolve import Resolver, fold_name, list_row_values
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.terms.numeric import NumberTerm
from cvar_anchor_scale.terms.term import Factor

# A share or a relative variance below this is what rounding leaves of zero.
_ROUNDING = 1e-12

Figure = TypeVar("Figure")


class Change(TypedDict):
    """One figure in the training rows and in the new ones."""

    training: float
    new: float


class BeyondKnots(TypedDict):
    """The shares of the new rows below a spline's first knot and above its last.

    Statistics give only an upper bound of each, and then `is_exact` is false.
    """

    below: float
    above: float
    is_exact: bool


class FeatureDrift(TypedDict):
    """How one feature has moved. docs/commands.md explains the keys."""

    name: str
    drift: float
    columns: list[str]
    follows_partition: bool
    missing: Change
    dropped: Change
    mean: NotRequired[Change]
    new_levels: NotRequired[dict[str, float]]
    vanished_levels: NotRequired[dict[str, float]]
    beyond_knots: NotRequired[BeyondKnots]


class Inputs(NamedTuple):
    """The columns of the source that a feature reads, and whether the partition reads them all."""

    columns: list[str]
    follows_partition: bool


def trace_inputs(spec: Spec) -> dict[str, Inputs]:
    """Return the inputs of each of a spec's features, and under "" those of its target."""
    resolver = Resolver(spec, None)
    columns_by_name = {}
    partition_columns: set[str] = set()
    for value in list_row_values(spec):
        columns = sorted({source.column for source in resolver.build_tree(value).inputs})
        if value.role == "partition":
            partition_columns = set(map(fold_name, columns))
        elif value.term or value.role == "target":
            columns_by_name[value.name if value.term else ""] = columns

    inputs = {}
    for name, columns in columns_by_name.items():
        follows = bool(columns) and partition_columns.issuperset(map(fold_name, columns))
        inputs[name] = Inputs(columns=columns, follows_partition=follows)
    return inputs


def list_features(record: ModelRecord) -> list[Factor]:
    """List the features that a model reads. A mark of missing values belongs to its feature."""
    features = Features.of(record.spec)
    names = set(record.term_names).difference(features.flags)
    return [factor for factor in features.factors if factor.name in names]


class FeatureComparer:
    """Compares a model's features with those of statistics that have the same terms."""

    def __init__(self, record: ModelRecord, effects: Effects, new: Aggregates) -> None:
        self._training = record.training
        self._effects = effects
        self._new = new
        self._inputs = trace_inputs(record.spec)
        self._flag_of = {name: flag for flag, name in Features.of(record.spec).flags.items()}
        moments = new.moments
        self._means = moments.weight @ moments.means() / moments.weight.sum()  # (n_expanded,)
        self._variances = moments.total_variances()

    def compare(self, factor: Factor) -> FeatureDrift | None:
        """Return a feature's drift, or None if the model's file is too old to know its training."""
        name = factor.name
        found = FeatureDrift(
            name=name,
            drift=0.0,
            columns=self._inputs[name].columns,
            follows_partition=self._inputs[name].follows_partition,
            missing=Change(training=0.0, new=0.0),
            dropped=self._compare_dropped(name),
        )
        try:
            if factor.term.is_key:
                self._compare_levels(name, found)
            elif factor.term.has_cells:
                self._compare_curve(factor, found)
            elif isinstance(factor.term, NumberTerm):
                self._compare_number(name, factor.term, found)
            else:
                self._compare_waves(factor, found)
        except _UnknownInTrainingError:
            return None
        return found

    def compare_target(self) -> FeatureDrift | None:
        """Return the drift of the target as that of a plain number, if training's is known."""
        training = self._training
        if training.target_mean is None or training.target_deviation is None:
            return None
        column = self._new.layout.target_column
        old = _to_normal(training.target_mean, training.target_deviation**2)
        new = _to_normal(self._means[column], self._variances[column])
        values = list_row_values(training.spec)
        (row_name,) = (value.name for value in values if value.role == "target")
        return FeatureDrift(
            name=training.spec.target,
            drift=compare_normals(old, new),
            columns=self._inputs[""].columns,
            follows_partition=False,
            missing=Change(training=0.0, new=0.0),
            dropped=self._compare_dropped(row_name),
            mean=Change(training=old.mean, new=new.mean),
        )

    def _compare_dropped(self, name: str) -> Change:
        """Return the share of the rows within the filter that were dropped for lack of a value."""
        shares = []
        for summary in (self._training.row_summary, self._new.row_summary()):
            n_within_filter = summary["rows"]["used"] + summary["rows"]["dropped"]
            shares.append(summary["dropped_by"].get(name, 0) / n_within_filter)
        return Change(training=shares[0], new=shares[1])

    def _compare_levels(self, name: str, found: FeatureDrift) -> None:
        old = self._list_training_levels(name)
        layout = self._new.layout
        new_shares = self._means[layout.group_columns[name]].tolist()
        new: dict[str, float] = defaultdict(float)
        for level, share in zip(layout.feature_levels()[name], new_shares, strict=True):
            new[level if level in old else self._name_as_trained(name, level)] += share

        levels = list(dict.fromkeys([*old, *new]))
        found["drift"] = compare_shares(
            np.array([old.get(level, 0.0) for level in levels]),
            np.array([new.get(level, 0.0) for level in levels]),
        )
        if self._training.spec.categorical[name].missing:
            found["missing"] = Change(
                training=old.pop(MISSING_LEVEL, 0.0), new=new.pop(MISSING_LEVEL, 0.0)
            )
        found["new_levels"] = _list_only_in(new, old)
        found["vanished_levels"] = _list_only_in(old, new)

    def _list_training_levels(self, name: str) -> dict[str, float]:
        """Return each level's share in training. Rare ones stay pooled if theirs are not known."""
        training = self._training
        shares = _look_up(training.column_means, name)
        share_by_level = dict(zip(training.levels[name], shares, strict=True))
        if name in training.rare_shares:
            del share_by_level[OTHER_LEVEL]
            share_by_level |= zip(
                training.rare_levels[name], training.rare_shares[name], strict=True
            )
        return share_by_level

    def _name_as_trained(self, name: str, level: str) -> str:
        """Return the level that the model takes this one for, such as "yes" for "true"."""
        if self._effects.is_unseen(name, level):
            return level
        (index,) = self._effects.index_levels(name, [level])
        return self._training.levels[name][int(index)]

    def _compare_curve(self, factor: Factor, found: FeatureDrift) -> None:
        columns = self._new.layout.group_columns[factor.name]
        old = np.array(_look_up(self._training.column_means, factor.name))
        new = self._means[columns]
        squares = self._variances[columns] + new**2

        # The rows that lack the value are counted at its stand-in, and must be taken out again.
        missing = found["missing"] = self._compare_missing(factor.name)
        if factor.name in self._flag_of:
            assert isinstance(factor.term, NumberTerm)
            (at_stand_in,) = factor.term.basis.evaluate(np.array([factor.term.missing]))
            old = old - missing["training"] * at_stand_in
            new = new - missing["new"] * at_stand_in
            squares = squares - missing["new"] * at_stand_in**2
        found["drift"] = compare_shares(
            np.append(old, missing["training"]), np.append(new, missing["new"])
        )

        # An outer basis function is 1 from its knot on, and less within. So the mean of its square
        # is the closest bound that statistics give.
        below, above = np.clip(squares[[0, -1]], 0, 1).tolist()
        found["beyond_knots"] = BeyondKnots(below=below, above=above, is_exact=False)

    def _compare_number(self, name: str, term: NumberTerm, found: FeatureDrift) -> None:
        training = self._training
        column = self._new.layout.numeric_columns[name]
        missing = found["missing"] = self._compare_missing(name)
        old = _to_normal(
            _look_up(training.dense_means, name),
            _look_up(training.dense_deviations, name) ** 2,
            missing=missing["training"],
            stand_in=term.missing or 0.0,
        )
        new = _to_normal(
            self._means[column],
            self._variances[column],
            missing=missing["new"],
            stand_in=term.missing or 0.0,
        )
        found["drift"] = compare_normals(old, new)
        if max(old.missing, new.missing) < 1:
            found["mean"] = Change(training=old.mean, new=new.mean)

    def _compare_waves(self, factor: Factor, found: FeatureDrift) -> None:
        # A wave that the fit left out counts as unchanged.
        old = np.zeros(len(factor.columns))
        new = np.zeros(len(factor.columns))
        for index, wave in enumerate(factor.columns):
            if wave in self._training.layout.numeric_columns:
                old[index] = _look_up(self._training.dense_means, wave)
                new[index] = self._means[self._new.layout.numeric_columns[wave]]
        found["drift"] = compare_waves(old, new)

    def _compare_missing(self, name: str) -> Change:
        """Return the share of the rows in which a number has its stand-in."""
        if name not in self._flag_of:
            return Change(training=0.0, new=0.0)
        flag_column = self._new.layout.numeric_columns[self._flag_of[name]]
        return Change(
            training=_look_up(self._training.missing_shares, name),
            new=float(np.clip(self._means[flag_column], 0, 1)),
        )


class _UnknownInTrainingError(Exception):
    """The model's file is from a release that did not keep this figure."""


def _look_up(figures: Mapping[str, Figure], name: str) -> Figure:
    if name not in figures:
        raise _UnknownInTrainingError
    return figures[name]


def _list_only_in(shares: Mapping[str, float], others: Mapping[str, float]) -> dict[str, float]:
    """Return the levels that the others lack, with the commonest first."""
    commonest_first = sorted(shares, key=shares.__getitem__, reverse=True)
    return {level: shares[level] for level in commonest_first if level not in others}


def _to_normal(
    mean: float, variance: float, *, missing: float = 0.0, stand_in: float = 0.0
) -> Normal:
    """Return a number's own distribution, from the moments that it has with its stand-in."""
    present = 1 - missing
    if present < _ROUNDING:
        return Normal(mean=stand_in, deviation=0.0, missing=1.0)

    # The whole variance is that within the present rows, plus that between them and the others.
    present_mean = mean + (mean - stand_in) * missing / present
    present_variance = variance / present - missing * (present_mean - stand_in) ** 2
    is_constant = present_variance <= _ROUNDING * variance / present + (_ROUNDING * mean) ** 2
    deviation = 0.0 if is_constant else math.sqrt(present_variance)
    return Normal(mean=float(present_mean), deviation=deviation, missing=missing)

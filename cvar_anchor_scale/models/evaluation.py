"""Exact risks of models in each environment, from statistics alone."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.blas import blas_threads_for
from cvar_anchor_scale.errors import SpecError, format_list, warn
from cvar_anchor_scale.models.effects import Effects
from cvar_anchor_scale.models.grid import Setting, number, setting_dict, setting_of
from cvar_anchor_scale.models.record import ModelRecord, least_squares_beside, training_of
from cvar_anchor_scale.solve.adversaries import Tail
from cvar_anchor_scale.spec.meaning import feature_meanings
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.algebra import by_environment
from cvar_anchor_scale.statistics.layout import Layout, terms_in
from cvar_anchor_scale.statistics.limits import check_matrices
from cvar_anchor_scale.statistics.statistics import Statistics, as_aggregates, require_full
from cvar_anchor_scale.tables import Tabular


def summarise(risks: Floats, weights: Floats, tail: float) -> dict[str, float]:
    """The mean, tail and worst of environments' risks, weighted by their rows."""
    shares = weights / weights.sum()
    return {
        "mean_risk": float(shares @ risks),
        "tail_risk": Tail(shares, tail).worst(risks)[0],
        "worst_risk": float(risks.max()),
    }


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation(Setting, Tabular):
    """One model's mean squared error in each environment. It also has the model's setting.

    Attributes:
        tail: The share of rows in the tail risk.
        mean_risk: Over all rows.
        tail_risk: Over the worst environments.
        worst_risk: In the worst one.
        environments: Their names, in the order of the arrays.
        rows: Each environment's count of rows.
        weights: Each one's weight.
        mean_residuals: Each one's mean residual.
        variances: Each one's residual variance.

    Examples:
        >>> evaluation = cas.Model.load("chosen.json").evaluate(cas.Statistics.load("test.parquet"), tail=0.05)
        >>> bool(evaluation.risks.max() == evaluation.worst_risk)
        True
    """

    tail: float
    mean_risk: float
    tail_risk: float
    worst_risk: float
    environments: Sequence[str] = field(repr=False)
    rows: Ints
    weights: Floats
    mean_residuals: Floats
    variances: Floats

    @property
    def risks(self) -> Floats:
        """Each environment's squared mean residual plus its residual variance."""
        return self.mean_residuals**2 + self.variances

    def to_dict(self) -> dict[str, Any]:
        """Give the setting and the three risks as plain values.

        Returns:
            One entry of what `cvar-anchor evaluate --json` prints.

        Examples:
            >>> evaluation = cas.Model.load("chosen.json").evaluate(cas.Statistics.load("test.parquet"))
            >>> list(evaluation.to_dict())[-3:]
            ['mean_risk', 'tail_risk', 'worst_risk']
        """
        return setting_dict(self) | {
            name: getattr(self, name) for name in ("mean_risk", "tail_risk", "worst_risk")
        }

    def to_arrow(self) -> Any:
        """List the environments' risks.

        Returns:
            A PyArrow table with a row for each environment.

        Examples:
            >>> len(cas.Model.load("chosen.json").evaluate(cas.Statistics.load("test.parquet")).to_arrow())
            262
        """
        import pyarrow as pa

        names = (
            "environment",
            "rows",
            "weight",
            "mean_residual",
            "squared_mean",
            "variance",
            "risk",
        )
        figures = (
            self.rows,
            self.weights,
            self.mean_residuals,
            self.mean_residuals**2,
            self.variances,
            self.risks,
        )
        return pa.table([list(self.environments), *figures], names=names)

    def __eq__(self, other: object) -> bool:
        return self is other

    def __hash__(self) -> int:
        return id(self)

    def __repr__(self) -> str:
        return (
            f"<Evaluation of {self.label} on {len(self.environments):,} environments: mean risk {self.mean_risk:.5g}, "
            f"tail risk ({self.tail:g}) {self.tail_risk:.5g}, worst risk {self.worst_risk:.5g}>"
        )


def check_comparable(spec: Spec, layout: Layout, aggregates: Aggregates) -> None:
    """Refuse statistics that lack a layout's features, or in which they or the target mean something else.

    Filters and environments may differ.
    """
    own = aggregates.layout
    if spec == aggregates.spec and {*layout.numeric, *layout.group_names} <= {
        *own.numeric,
        *own.group_names,
    }:
        return
    ours, theirs = feature_meanings(spec), feature_meanings(aggregates.spec)
    for name in ("", *terms_in(spec, layout)):
        if ours[name] != theirs.get(name) or (name in layout.group_names) != (
            name in own.group_names
        ):
            raise SpecError(
                f"{name or 'The target'} is {ours[name]} in the model but {theirs.get(name, 'absent')} in the "
                "statistics, or is left out of them. Scan the rows with the model's spec."
            )
    if absent := [name for name in layout.numeric if name not in own.numeric]:
        raise SpecError(
            f"The statistics lack {format_list(absent)}. Scan the rows with the model's spec."
        )


def unseen_listed(unseen: Mapping[str, int]) -> list[str]:
    """Levels that count as the baseline, each with its rows."""
    return [f"{level} ({count:,} rows)" for level, count in unseen.items()]


def warn_of_unseen(unseen: Mapping[str, int]) -> None:
    """Say which levels count as the baseline."""
    if unseen:
        warn(
            f"Levels that training never saw count as the baseline: {format_list(unseen_listed(unseen))}."
        )


@dataclass(frozen=True, eq=False)
class Residuals:
    """The residuals of some models (rows) in each environment (columns), and the data that they are from."""

    spec: Spec
    environments: Sequence[str]
    rows: Ints
    weights: Floats
    means: Floats
    variances: Floats
    row_summary: Mapping[str, Any]  # rows, dropped_by, environments
    digests: Sequence[str]
    unseen: Mapping[str, int]
    statistics: Aggregates | None = None  # if that is what they are from


def residuals_from(models: Sequence[ModelRecord], aggregates: Aggregates) -> Residuals:
    """The residuals of models of one fit, from statistics."""
    require_full(aggregates, "Evaluation on statistics, and not on rows,")
    check_comparable(models[0].spec, training_of(models[0]).layout, aggregates)
    given, aggregates, effects = aggregates, by_environment(aggregates), Effects(models)
    moments, layout = aggregates.moments, aggregates.layout
    check_matrices(
        "This evaluation", 5 * len(models) * len(moments.weight), "Evaluate fewer models at a time."
    )
    directions = -effects.on_columns(layout)
    directions[layout.target_column] = 1
    with blas_threads_for(layout.width):
        means = directions.T @ moments.means().T - effects.intercepts[:, None]
        variances = np.ascontiguousarray(moments.variances(directions).T)
    unseen = {
        f"{name}={level}": round(total)
        for (name, levels), rows in zip(
            layout.feature_levels().items(), moments.level_counts, strict=False
        )
        for level, total in zip(levels, rows.sum(axis=0).tolist(), strict=True)
        if effects.counts_as_baseline(name, level)
    }
    own = (aggregates.spec, aggregates.environments, moments.rows, moments.weight, means, variances)
    return Residuals(
        *own, aggregates.row_summary(), [digest for _, digest in aggregates.inputs], unseen, given
    )


def overlaps_training(model: ModelRecord, residuals: Residuals) -> bool:
    """Whether some of the rows were used in training. Other filters or strata of the same inputs are other rows."""
    training, rows = training_of(model), residuals.row_summary["rows"]
    if set(training.digests).isdisjoint(residuals.digests):
        return False
    if residuals.spec.where != model.spec.where:
        return bool(
            training.row_summary["rows"]["used"] + rows["used"]
            > max(rows["read"], training.row_summary["rows"]["read"])
        )
    return not (
        training.strata
        and residuals.statistics
        and {*training.strata}.isdisjoint(residuals.statistics.stratum_hashes())
    )


def with_least_squares(models: Sequence[ModelRecord]) -> list[ModelRecord]:
    """The models, and then least squares on their training rows unless it is among them."""
    plain = least_squares_beside(models[0])
    return [*models, *([plain] if setting_of(plain) not in map(setting_of, models) else [])]


def evaluations_of(
    models: Sequence[ModelRecord], residuals: Residuals, tail: float, *, quiet: bool = False
) -> list[Evaluation]:
    """Each model's risks."""
    if not quiet:
        warn_of_unseen(residuals.unseen)
        if residuals.spec.anchors:
            warn(
                "These statistics have anchors and so one environment. For tail risks, scan with an `environment`."
            )
    return [
        Evaluation(
            **vars(setting_of(model)),
            **summarise(mean**2 + variance, residuals.weights, number("tail", tail)),  # type: ignore[arg-type]
            tail=float(tail),
            environments=residuals.environments,
            rows=residuals.rows,
            weights=residuals.weights,
            mean_residuals=mean,
            variances=variance,
        )
        for model, mean, variance in zip(models, residuals.means, residuals.variances, strict=True)
    ]


def evaluate(
    models: Sequence[ModelRecord], aggregates: Aggregates, tail: float, *, quiet: bool = False
) -> list[Evaluation]:
    """Evaluate models of one fit on statistics."""
    return evaluations_of(models, residuals_from(models, aggregates), tail, quiet=quiet)


def residuals_on(models: Sequence[ModelRecord], data: Any) -> Residuals:
    """The residuals on statistics, on a file of them, or on rows."""
    if isinstance(data, Statistics):
        return residuals_from(models, as_aggregates(data))
    from cvar_anchor_scale.models.evaluate_rows import (
        residuals_in_files_or_frames,
    )  # which needs the readers

    return residuals_in_files_or_frames(models, data)

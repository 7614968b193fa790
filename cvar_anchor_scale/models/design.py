"""Statistics as the arrays that the solver takes, with their names."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.blas import WIDE
from cvar_anchor_scale.errors import SpecError
from cvar_anchor_scale.models.anchors import Projection
from cvar_anchor_scale.models.roughness import roughness
from cvar_anchor_scale.statistics import coding, limits
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.algebra import by_environment
from cvar_anchor_scale.statistics.statistics import require_full

if TYPE_CHECKING:
    from cvar_anchor_scale.solve.span import Covariance

_ADVICE = "Use fewer levels (min_rows pools rare ones) or --features."


@dataclass(frozen=True, eq=False)
class Design:
    """z is the features in the order of `names`, then the target."""

    aggregates: Aggregates  # with one stratum for each environment, and rare levels pooled
    names: list[str]
    columns: list[int]  # where z stands among the aggregates' expanded columns
    means: Floats
    weights: Floats
    strata: Ints  # the stratum behind each row of `means`
    rare: Mapping[str, list[str]]
    baselines: Mapping[str, str]  # of the model's coefficients
    projection: Projection | None = None  # for a spec with anchors, whose `means` are stand-ins
    repeats: Floats | None = None  # how often each stratum counts

    @classmethod
    def of(cls, aggregates: Aggregates, *, quiet: bool = False) -> Design:
        """The design of the statistics' coefficients.

        Where unseen levels get the average, it leaves out the commonest level, so that no fit depends on the baseline.
        """
        rare = coding.rare_levels(aggregates := by_environment(aggregates))
        aggregates = coding.with_rare_pooled(aggregates, rare)
        baselines, moments = coding.baselines(aggregates, quiet=quiet), aggregates.moments
        named = coding.coefficient_columns(
            aggregates, baselines | coding.commonest_levels(aggregates)
        )
        columns, width = [*named.values(), aggregates.layout.target_column], aggregates.layout.width
        limits.check_matrices(
            "A fit",
            width * 6 * (len(moments.weight) + width * bool(aggregates.spec.anchors)),
            _ADVICE,
        )
        if aggregates.spec.anchors:
            projection = Projection.of(aggregates, columns)
            means = projection.stand_ins()
            weights, strata = np.full(len(means), 1 / len(means)), np.zeros(len(means), np.int64)
            return cls(
                aggregates, [*named], columns, means, weights, strata, rare, baselines, projection
            )
        means = np.ascontiguousarray(moments.means()[:, columns])
        weights = moments.weight / moments.weight.sum()
        return cls(
            aggregates, [*named], columns, means, weights, np.arange(len(weights)), rare, baselines
        )

    @cached_property
    def within(self) -> Floats:
        """The covariance of z within environments."""
        limits.check_matrices("This fit", 14 * self.aggregates.layout.width**2, _ADVICE)
        if self.projection:
            return self.projection.residual_covariance
        return self.aggregates.moments.within_covariance(self.repeats)[
            np.ix_(self.columns, self.columns)
        ]

    @cached_property
    def wide_within(self) -> Covariance:
        """The same without the square block of the largest categorical."""
        from cvar_anchor_scale.solve.span import Covariance

        layout, z = self.aggregates.layout, np.array(self.columns)
        if self.projection or not layout.categoricals:
            return Covariance(z[:0], np.arange(len(z)), self.within, self.means, self.weights)
        key = int(np.argmax([len(own) for own in layout.feature_levels().values()]))
        span = layout.spans[layout.categoricals[key]]
        limits.check_matrices("A fit", 6 * layout.width * (layout.width - len(span)), _ADVICE)
        is_dummy = (z >= span.start) & (z < span.stop)
        others = np.where(z >= span.stop, z - len(span), z)[~is_dummy]
        columns = self.aggregates.moments.within_covariance(self.repeats, without=key)[
            np.ix_(z, others)
        ]
        return Covariance(
            np.flatnonzero(is_dummy), np.flatnonzero(~is_dummy), columns, self.means, self.weights
        )

    def within_times(self, directions: Floats) -> Floats:
        """The covariance within environments times some columns."""
        return (
            self.wide_within.times(directions)
            if len(self.names) > WIDE
            else self.within @ directions
        )

    @cached_property
    def roughness(self) -> list[tuple[Ints, Floats]]:
        """The places and matrix of each term that `smooth` penalises."""
        return roughness(self.aggregates, self.columns[:-1])

    def _rebased(
        self, coefficients: Mapping[str, float], intercept: float, to: Mapping[str, str]
    ) -> tuple[float, dict[str, float]]:
        own = dict(coefficients)
        for name, baseline in to.items():
            if (moved := own.pop(f"{name}={baseline}", None)) is not None:
                levels = self.aggregates.layout.feature_levels()[name]
                own |= {
                    f"{name}={level}": own.get(f"{name}={level}", 0.0) - moved
                    for level in levels
                    if level != baseline
                }
                intercept += moved
        if own.keys() != coefficients.keys():
            own = {
                name: own[name] for name in self.aggregates.layout.feature_columns() if name in own
            }
        return intercept, own

    def reported(
        self, slopes: Floats, intercept: float, mode: str
    ) -> tuple[float, dict[str, float]]:
        """A fit's intercept and coefficients, relative to the spec's baselines if it has an intercept."""
        return self._rebased(
            dict(zip(self.names, slopes.tolist(), strict=True)),
            intercept,
            {} if mode == "none" else self.baselines,
        )

    def slopes_of(
        self, coefficients: Mapping[str, float], intercept: float
    ) -> tuple[float, Floats]:
        """The reverse of `reported`."""
        intercept, own = self._rebased(
            coefficients, intercept, coding.commonest_levels(self.aggregates)
        )
        return intercept, np.array([own[name] for name in self.names])

    def require_environments(self, what: str, *, full: bool = True) -> None:
        """Refuse anchors, and if `full` pooled statistics, for work on each environment."""
        if self.projection:
            raise SpecError(
                f"{what} needs discrete environments, and this spec has [anchors] in their place."
            )
        if full:
            require_full(self.aggregates, what)

    def covariances(self, what: str) -> Floats:
        """Each environment's covariance of z."""
        self.require_environments(what)
        limits.check_matrices(
            what,
            5 * len(self.aggregates.environments) * len(self.columns) ** 2,
            "Use fewer features.",
        )
        return (
            self.aggregates.moments.covariances()
            .take(self.strata, 0)
            .take(self.columns, 1)
            .take(self.columns, 2)
        )

    def with_features(self, kept: Sequence[int]) -> Design:
        """The design of some coefficients."""
        z, projection = [*kept, len(self.names)], self.projection
        if projection:
            residual = projection.residual_covariance[np.ix_(z, z)]
            projection = replace(
                projection,
                centre=projection.centre[z],
                loadings=projection.loadings[:, z],
                residual_covariance=residual,
            )
        names, columns = [self.names[i] for i in kept], [self.columns[i] for i in z]
        return replace(
            self, names=names, columns=columns, means=self.means[:, z], projection=projection
        )

    def repeated(self, repeats: Floats) -> Design:
        """The design in which each environment occurs that many times."""
        strata = np.flatnonzero(repeats)
        weights = (self.weights * repeats)[strata]
        return replace(
            self,
            means=self.means[strata],
            weights=weights / weights.sum(),
            strata=strata,
            repeats=repeats,
        )

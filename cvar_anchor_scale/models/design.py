"""`Design`: statistics as the arrays that the solver takes, with their names.

Statistics have a column for every level and a stratum for every partition. A design has one column
for each coefficient and one row of means for each environment. Fits, standard errors and the
robustness set all start from one.

Throughout, z is a row's features in the design's order, followed by its target. A model with the
*slopes* b has the *direction* v = (-b, 1), so that its residual is z'v less the intercept.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.blas import MOST_NARROW_COLUMNS
from cvar_anchor_scale.errors import SpecError
from cvar_anchor_scale.models.anchors import Projection
from cvar_anchor_scale.models.roughness import PenaltyPart, build_roughness
from cvar_anchor_scale.statistics import coding, limits
from cvar_anchor_scale.statistics.aggregates import Aggregates, require_full
from cvar_anchor_scale.statistics.merging import merge_partitions

if TYPE_CHECKING:
    from cvar_anchor_scale.solve.wide import WideCovariance

# About how many copies of a large array a fit holds at once, for the checks of memory.
_COPIES_OF_MEANS = 6
_COPIES_OF_WITHIN = 14
_COPIES_OF_WIDE_WITHIN = 6
_COPIES_OF_COVARIANCES = 5
_MEMORY_ADVICE = "Use fewer levels (min_rows pools rare ones) or --features."


def residual_directions(slopes: Floats) -> Floats:
    """Return the direction (-b, 1) of each model, with shape (n_features + 1, n_models).

    `slopes` has shape (n_models, n_features).
    """
    return np.vstack([-slopes.T, np.ones(len(slopes))])


@dataclass(frozen=True, eq=False)
class Design:
    """The means and covariances of z that a fit needs.

    A categorical whose unseen levels get the average has its commonest level left out of z, so that
    no fit depends on the baseline. The slopes of a design can therefore differ from a model's
    coefficients, which are relative to the baselines. `to_coefficients` and `to_slopes` convert.

    Attributes:
        aggregates: The statistics, with one stratum for each environment and rare levels pooled.
        names: The names of the features.
        columns: The expanded column of the aggregates for each entry of z.
        means: Each environment's mean of z, with shape (n_environments, n_features + 1). With
            continuous anchors these are the projection's stand-ins.
        weights: Each environment's share of the weight, with shape (n_environments,).
        strata: The stratum behind each row of `means`, with shape (n_environments,).
        rare_levels: For each categorical that has any, the levels that are pooled into one.
        rare_shares: The share of the rows that each of those has.
        baselines: For each categorical, the level that a model has no coefficient for.
        projection: The projection on the anchors, if the spec has any.
        repeats: In a resample, how often each stratum counts, with shape (n_strata,).
    """

    aggregates: Aggregates
    names: list[str]
    columns: list[int]
    means: Floats
    weights: Floats
    strata: Ints
    rare_levels: Mapping[str, list[str]]
    rare_shares: Mapping[str, list[float]]
    baselines: Mapping[str, str]
    projection: Projection | None = None
    repeats: Floats | None = None

    @classmethod
    def of(cls, aggregates: Aggregates, *, quiet: bool = False) -> Design:
        """Return the design of some statistics. Unless `quiet`, it warns of absent baselines."""
        aggregates = merge_partitions(aggregates)
        rare_levels = coding.find_rare_levels(aggregates)
        rare_shares = coding.measure_rare_shares(aggregates, rare_levels)
        aggregates = coding.pool_rare_levels(aggregates, rare_levels)
        layout = aggregates.layout
        moments = aggregates.moments

        baselines = coding.choose_baselines(aggregates, quiet=quiet)
        left_out = baselines | coding.find_commonest_levels(aggregates)
        feature_columns = coding.find_coefficient_columns(aggregates, left_out)
        columns = [*feature_columns.values(), layout.target_column]

        n_matrix_rows = len(moments.weight)
        if aggregates.spec.anchors:
            n_matrix_rows += layout.n_expanded  # The projection needs the whole square covariance.
        n_numbers = _COPIES_OF_MEANS * n_matrix_rows * layout.n_expanded
        limits.check_matrix_memory("A fit", n_numbers, _MEMORY_ADVICE)

        if aggregates.spec.anchors:
            projection = Projection.of(aggregates, columns)
            means = projection.build_stand_ins()
            weights = np.full(len(means), 1 / len(means))
            strata = np.zeros(len(means), np.int64)
        else:
            projection = None
            means = np.ascontiguousarray(moments.means()[:, columns])
            weights = moments.weight / moments.weight.sum()
            strata = np.arange(len(weights))

        return cls(
            aggregates=aggregates,
            names=list(feature_columns),
            columns=columns,
            means=means,
            weights=weights,
            strata=strata,
            rare_levels=rare_levels,
            rare_shares=rare_shares,
            baselines=baselines,
            projection=projection,
        )

    @property
    def n_features(self) -> int:
        """The number of slopes."""
        return len(self.names)

    @cached_property
    def within(self) -> Floats:
        """The covariance of z within environments, averaged over them by weight."""
        n_numbers = _COPIES_OF_WITHIN * self.aggregates.layout.n_expanded**2
        limits.check_matrix_memory("This fit", n_numbers, _MEMORY_ADVICE)
        if self.projection:
            return self.projection.residual_covariance
        expanded = self.aggregates.moments.within_covariance(self.repeats)
        return expanded[np.ix_(self.columns, self.columns)]

    @cached_property
    def wide_within(self) -> WideCovariance:
        """`within` without the square block of the largest categorical, which its means imply.

        For a categorical of 20,000 levels that block alone would take 3.2 GB.
        """
        from cvar_anchor_scale.solve.wide import WideCovariance  # This loads SciPy.

        layout = self.aggregates.layout
        columns = np.array(self.columns)
        # Where pooled environments are resampled, their means no longer imply that block.
        lacks_environments = len(self.strata) < len(self.aggregates.environments)
        is_resampled = self.aggregates.pooled and lacks_environments
        if self.projection or is_resampled or not layout.categoricals:
            no_dummies = np.zeros(0, np.int64)
            others = np.arange(len(columns))
            return WideCovariance(no_dummies, others, self.within, self.means, self.weights)

        level_counts = [len(levels) for levels in layout.feature_levels().values()]
        largest = int(np.argmax(level_counts))
        dummy_range = layout.group_columns[layout.categoricals[largest]]
        n_numbers = (
            _COPIES_OF_WIDE_WITHIN * layout.n_expanded * (layout.n_expanded - len(dummy_range))
        )
        limits.check_matrix_memory("A fit", n_numbers, _MEMORY_ADVICE)

        is_later = columns >= dummy_range.stop
        is_dummy = (columns >= dummy_range.start) & ~is_later
        dummies = np.flatnonzero(is_dummy)
        others = np.flatnonzero(~is_dummy)

        # This matrix has all its rows, but no columns for the dummies, so later columns move up.
        expanded = self.aggregates.moments.within_covariance(self.repeats, without=largest)
        moved_columns = np.where(is_later, columns - len(dummy_range), columns)
        with_others = expanded[np.ix_(columns, moved_columns[others])]
        return WideCovariance(dummies, others, with_others, self.means, self.weights)

    @cached_property
    def roughness(self) -> list[PenaltyPart]:
        """The parts of the penalty that `smooth` multiplies, one for each term that has any."""
        return build_roughness(self.aggregates, self.columns[:-1])

    def build_penalty(self, ridge: float, smooth: float) -> Floats:
        """Return the matrix P of the penalty b'Pb on the slopes, with a lasso taken as a ridge."""
        # The ridge is on standardised coefficients, so each slope's penalty is times its variance.
        feature_variances = self.aggregates.moments.total_variances()[self.columns[:-1]]
        penalty: Floats = ridge * np.diag(feature_variances)
        for part in self.roughness:
            penalty[np.ix_(part.indices, part.indices)] += smooth * part.matrix
        return penalty

    def multiply_within(self, directions: Floats) -> Floats:
        """Return `within @ directions`, without forming `within` if the design is wide."""
        if self.n_features > MOST_NARROW_COLUMNS:
            return self.wide_within.multiply(directions)
        return self.within @ directions

    def compute_within_variances(self, directions: Floats) -> Floats:
        """Return each model's residual variance within environments, with shape (n_models,).

        `directions` has shape (n_features + 1, n_models).
        """
        variances: Floats = (self.multiply_within(directions) * directions).sum(axis=0)
        return variances

    def compute_covariances(self, purpose: str) -> Floats:
        """Return each environment's own covariance of z. `purpose` begins any error's message.

        The shape is (n_environments, n_features + 1, n_features + 1).
        """
        self.require_environments(purpose)
        n_strata = len(self.aggregates.environments)
        n_numbers = _COPIES_OF_COVARIANCES * n_strata * len(self.columns) ** 2
        limits.check_matrix_memory(purpose, n_numbers, "Use fewer features.")

        expanded = self.aggregates.moments.covariances().take(self.strata, axis=0)
        return expanded.take(self.columns, axis=1).take(self.columns, axis=2)

    def compute_means_of(self, other: Aggregates) -> Floats:
        """Return the means of z in other statistics' strata: (n_strata, n_features + 1)."""
        other = coding.pool_rare_levels(other, self.rare_levels)
        expanded_means = other.moments.means()
        feature_columns = other.layout.feature_columns()
        means = np.zeros((len(expanded_means), self.n_features + 1))
        for index, name in enumerate(self.names):
            if name in feature_columns:  # A level that no other row has keeps the mean 0.
                means[:, index] = expanded_means[:, feature_columns[name]]
        means[:, -1] = expanded_means[:, other.layout.target_column]
        return means

    def require_environments(self, purpose: str) -> None:
        """Refuse anchors and pooled statistics, for work that needs each environment's moments."""
        if self.projection:
            raise SpecError(
                f"{purpose} needs discrete environments, "
                "and this spec has [anchors] in their place."
            )
        require_full(self.aggregates, purpose)

    def to_coefficients(
        self, intercept: float, slopes: Floats, intercept_mode: str
    ) -> tuple[float, dict[str, float]]:
        """Return a fit's intercept and coefficients as a model has them: against the baselines."""
        coefficients = dict(zip(self.names, slopes.tolist(), strict=True))
        if intercept_mode == "none":  # A change of baseline would need an intercept to move.
            return intercept, coefficients
        return self._change_baselines(intercept, coefficients, self.baselines)

    def to_slopes(
        self, intercept: float, coefficients: Mapping[str, float]
    ) -> tuple[float, Floats]:
        """Return a model's intercept and slopes in this design. This undoes `to_coefficients`."""
        left_out = coding.find_commonest_levels(self.aggregates)
        intercept, slopes = self._change_baselines(intercept, coefficients, left_out)
        return intercept, np.array([slopes[name] for name in self.names])

    def _change_baselines(
        self, intercept: float, coefficients: Mapping[str, float], baselines: Mapping[str, str]
    ) -> tuple[float, dict[str, float]]:
        """Return the intercept and coefficients that predict the same with other baselines.

        The new baseline's effect moves into the intercept, and out of every other level. For
        example, the intercept 1 with b = 2 and c = 5 against the level a becomes the intercept 3
        with a = -2 and c = 3 against the level b.
        """
        layout = self.aggregates.layout
        changed = dict(coefficients)
        for name, baseline in baselines.items():
            effect = changed.pop(f"{name}={baseline}", None)
            if effect is None:  # That level is the baseline already.
                continue
            intercept += effect
            for level in layout.feature_levels()[name]:
                if level != baseline:
                    feature = f"{name}={level}"
                    changed[feature] = changed.get(feature, 0.0) - effect

        if changed.keys() != coefficients.keys():
            # The old baselines were added at the end, and belong among their categorical's levels.
            changed = {name: changed[name] for name in layout.feature_columns() if name in changed}
        return intercept, changed

    def with_features(self, indices: Sequence[int]) -> Design:
        """Return the design of only the features at these indices."""
        kept = [*indices, self.n_features]  # The target stays too.
        projection = self.projection
        if projection:
            projection = replace(
                projection,
                centre=projection.centre[kept],
                loadings=projection.loadings[:, kept],
                residual_covariance=projection.residual_covariance[np.ix_(kept, kept)],
            )
        return replace(
            self,
            names=[self.names[index] for index in indices],
            columns=[self.columns[index] for index in kept],
            means=self.means[:, kept],
            projection=projection,
        )

    def with_repeats(self, repeats: Floats) -> Design:
        """Return the design of a resample, in which environment e occurs repeats[e] times.

        Pooled statistics have one Gram matrix, so there only the environments' means change.
        """
        strata = np.flatnonzero(repeats)
        weights = (self.weights * repeats)[strata]
        resampled = replace(
            self,
            means=self.means[strata],
            weights=weights / weights.sum(),
            strata=strata,
            repeats=None if self.aggregates.pooled else repeats,
        )
        # These are cached properties that stay as they are, and would take longer than the refit.
        unchanged = ("roughness", "within") if self.aggregates.pooled else ("roughness",)
        vars(resampled).update({name: getattr(self, name) for name in unchanged})
        return resampled

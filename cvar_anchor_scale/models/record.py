"""`ModelRecord`: the data of a fitted model, as the code inside the package takes it.

`pipeline` and `file_reading` make records. Users never see one: they get a `Model`, which shows
the same `FitResult` and hides the rest.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypedDict

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.models.decomposition import Decomposition
from cvar_anchor_scale.models.setting import Setting, as_setting, least_squares_setting
from cvar_anchor_scale.spec.readings import Readings
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.layout import Layout, list_present_terms


class ReferenceFit(NamedTuple):
    """Least squares on a model's training rows, which reports and evaluations show beside it."""

    intercept: float
    coefficients: dict[str, float]
    smooth: float
    decomposition: Decomposition | None = None


@dataclass(frozen=True, eq=False)
class Training:
    """What the models of one grid have in common. They all share one such object.

    Attributes:
        spec: The spec that the rows were scanned with.
        layout: The columns of the models' terms, baselines included. Rare levels are pooled.
        row_summary: The keys `rows`, `dropped_by` and `environments` of the model file. If `learn`
            held rows out, `where_for_evaluation` has the filter without that condition.
        digests: The digest of each input, to notice an evaluation on training rows.
        stratum_hashes: The smallest hashes of the strata's names, to tell subsets of one scan
            apart. It is empty for one whole scan.
        least_squares: The fit that the models are compared with.
        rare_levels: For each categorical that has any, the levels that are pooled into one.
        column_means: The mean of each column of each key, of each sparse term and of each term
            that interacts. The mean of a level's column is the level's share of the rows.
        usual_ranges: For each number, the interval in which most values lie, for figures.
        aggregates: The training statistics, for standard errors. Files and pickles lack them.
        readings: How the columns of text were read. Files of earlier releases lack this
            and every field below it.
        missing_shares: For each term that keeps rows with a missing value, their share in
            training.
        target_mean: The mean of the target, which the constant model predicts.
        two_valued: The numbers that took just two values, which are the ends of their usual range.
        dense_means: The mean of each plain number and each wave. `drift` compares new rows with
            this and the next three.
        dense_deviations: The standard deviation of each of those.
        target_deviation: That of the target.
        rare_shares: The share of the rows that each of `rare_levels` has.
    """

    spec: Spec
    layout: Layout
    row_summary: Mapping[str, Any]
    digests: Sequence[str]
    stratum_hashes: Sequence[int]
    least_squares: ReferenceFit
    rare_levels: Mapping[str, Sequence[str]]
    column_means: Mapping[str, Sequence[float]]
    usual_ranges: Mapping[str, Sequence[float]]
    aggregates: Aggregates | None = None
    readings: Readings = frozenset()
    missing_shares: Mapping[str, float] = field(default_factory=dict)
    target_mean: float | None = None
    two_valued: Sequence[str] = ()
    dense_means: Mapping[str, float] = field(default_factory=dict)
    dense_deviations: Mapping[str, float] = field(default_factory=dict)
    target_deviation: float | None = None
    rare_shares: Mapping[str, Sequence[float]] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, object]:
        # Statistics can be far larger than the models, so a pickle leaves them out.
        return vars(self) | {"aggregates": None}

    def __setstate__(self, state: Mapping[str, object]) -> None:
        # The pickle of an earlier release lacks these fields, whose defaults are not in the class.
        for name in ("missing_shares", "dense_means", "dense_deviations", "rare_shares"):
            vars(self)[name] = {}
        vars(self).update(state)

    @property
    def levels(self) -> dict[str, tuple[str, ...]]:
        """The levels of each categorical feature."""
        return self.layout.feature_levels()


class Leaders(NamedTuple):
    """The environments that add most to a model's penalty, the largest contribution first.

    These are parallel lists, since a large grid would pay for an object for each environment.
    """

    indices: list[int]  # into `TailDetail.environments`
    rows: list[int]
    mean_residuals: list[float]


class LeaderEntry(TypedDict):
    """One of the `Leaders`, as the model file and the report list it."""

    environment: str
    rows: int
    mean_residual: float
    weight: float


@dataclass(frozen=True, eq=False)
class TailDetail:
    """The environments that have weight in a model's worst case.

    Attributes:
        environments: A list of names, which a whole grid may share.
        indices: Which of those have weight, in rising order, with shape (n_in_tail,).
        weights: Their worst-case weights q, with shape (n_in_tail,).
        leaders: Those of them that add most to the penalty.
        shares: Every environment's share of the training weight, with shape (n_environments,).
            A model file keeps them only if its tail weights are packed.
    """

    environments: Sequence[str]
    indices: Ints
    weights: Floats
    leaders: Leaders
    shares: Floats | None = None

    @classmethod
    def empty(cls) -> TailDetail:
        """Return the tail of a model with continuous anchors, which has no environments."""
        return cls(
            environments=[],
            indices=np.zeros(0, np.int64),
            weights=np.zeros(0),
            leaders=Leaders(indices=[], rows=[], mean_residuals=[]),
        )

    @property
    def size(self) -> int:
        """The number of environments that have weight."""
        return len(self.indices)

    @property
    def weights_by_name(self) -> dict[str, float]:
        """The weight of each environment that has any."""
        names = [self.environments[index] for index in self.indices.tolist()]
        return dict(zip(names, self.weights.tolist(), strict=True))

    def list_leaders(self) -> list[LeaderEntry]:
        """Return the leaders with their names and weights."""
        indices, rows, mean_residuals = self.leaders
        weights = self.weights[self.indices.searchsorted(indices)].tolist()
        return [
            {
                "environment": self.environments[index],
                "rows": n_rows,
                "mean_residual": mean_residual,
                "weight": weight,
            }
            for index, n_rows, mean_residual, weight in zip(
                indices, rows, mean_residuals, weights, strict=True
            )
        ]


@dataclass(frozen=True)
class StandardErrors:
    """A model's standard errors.

    Attributes:
        method: How they were found, in words that complete "Standard errors are ...".
        values: That of "(intercept)", and that of each coefficient that has one.
    """

    method: str
    values: Mapping[str, float]


@dataclass(frozen=True, eq=False)
class Bands:
    """How far a model's parts might be off. The module `bands` makes and reads this.

    Attributes:
        moves: Changes of the intercept and each coefficient, with shape (1 + n_features, n_moves).
        decomposition: How those changes split into parts.
        n_groups: For each term, a table of how many groups of environments each column rests on.
        takes_rows_as_independent: Whether pooled statistics alone gave the moves. They then miss
            any difference between the environments' own slopes and curves.
    """

    moves: Floats
    decomposition: Decomposition
    n_groups: Mapping[str, Floats]
    takes_rows_as_independent: bool


class ResidualQuantiles(NamedTuple):
    """The distribution of a model's residuals on rows that were held out in validation.

    Attributes:
        probabilities: Rising numbers between 0 and 1, which are symmetric round one half.
        values: The quantile at each.
        of_new_environments: Whether whole environments were held out.
    """

    probabilities: list[float]
    values: list[float]
    of_new_environments: bool


class MeanResiduals(NamedTuple):
    """Each environment's name, its count of rows, and a model's mean residual in it."""

    environments: list[str]
    rows: list[int]
    means: list[float]


@dataclass(frozen=True)
class FitResult(Setting):
    """A setting and the outcome of fitting it: the public fields of `Model`, which describes them.

    `Model` inherits from this class, so whatever is added here becomes public.
    """

    intercept: float
    coefficients: dict[str, float]
    objective: float
    gap: float | None
    penalty: float
    threshold: float | None
    noise_share: float | None
    r_squared: float | None


@dataclass(frozen=True)
class ModelRecord(FitResult):
    """Everything that is known of one fitted model.

    Attributes:
        training: What it shares with the other models of its grid.
        tail: The environments in its worst case.
        standard_errors: Those that came with its file, or that were computed to be saved.
        decomposition: How it splits into parts. The fits of a validation's folds lack this, and so
            do the files of earlier releases.
        bands: Those that came with its file, or that were computed to be saved or drawn.
        residual_quantiles: What its intervals come from. Only a chosen model has them.
        mean_residuals: Those of training that came with its file, or were computed to be saved.
    """

    training: Training
    tail: TailDetail
    standard_errors: StandardErrors | None = None
    decomposition: Decomposition | None = None
    bands: Bands | None = None
    residual_quantiles: ResidualQuantiles | None = None
    mean_residuals: MeanResiduals | None = None

    @property
    def spec(self) -> Spec:
        """The spec that the model was fitted with."""
        return self.training.spec

    @property
    def term_names(self) -> list[str]:
        """The names of the spec's terms that the model reads. A fit may have left some out."""
        return list_present_terms(self.spec, self.training.layout)

    def to_least_squares(self) -> ModelRecord:
        """Return least squares on the same training rows, to predict and evaluate with.

        Only its setting, intercept, coefficients and parts are known. The other fields, such as
        the objective and the tail, remain those of this model and must not be read.
        """
        reference = self.training.least_squares
        setting = least_squares_setting(self.intercept_mode, reference.smooth)
        return replace(
            self,
            **vars(setting),
            intercept=reference.intercept,
            coefficients=reference.coefficients,
            decomposition=reference.decomposition,
        )


def with_least_squares(records: Sequence[ModelRecord]) -> list[ModelRecord]:
    """Return some models of one grid, followed by least squares unless it is among them."""
    least_squares = records[0].to_least_squares()
    if as_setting(least_squares) in map(as_setting, records):
        return list(records)
    return [*records, least_squares]

"""The data of a fitted model, apart from what can be done with it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.models.grid import Setting, least_squares, setting_of
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.layout import Layout, terms_in


@dataclass(frozen=True, eq=False)
class Training:
    """What the models of one fit have in common."""

    spec: Spec
    layout: Layout  # of the model's own terms, with baselines
    row_summary: Mapping[str, Any]  # rows, dropped_by, environments
    digests: Sequence[str]  # of the inputs, to notice an evaluation on training rows
    least_squares: tuple[float, dict[str, float]]
    least_squares_smooth: float
    rare: Mapping[str, Sequence[str]]  # the levels that are pooled into one
    shares: Mapping[
        str, Sequence[float]
    ]  # the means of the columns of each key, block and term that interacts
    ranges: Mapping[str, Sequence[float]]  # where most of each number's values lie, for figures
    strata: Sequence[
        int
    ]  # the least hashes of the strata's names, to tell subsets of one scan apart
    statistics: Aggregates | None = None  # for standard errors; files and pickles do not keep them

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"statistics": None}

    @property
    def levels(self) -> dict[str, tuple[str, ...]]:
        """The levels of each categorical feature."""
        return self.layout.feature_levels()


@dataclass(frozen=True, eq=False)
class TailDetail:
    """The environments that have weight, as places in a list of names that a whole grid shares."""

    names: Sequence[str]
    inside: Ints
    weights: Floats
    leaders: Sequence[
        tuple[int, int, float]
    ]  # place, rows and mean residual of those that pull hardest
    shares: Floats | None = None  # of all the environments; small model files do not keep them


@dataclass(frozen=True)
class StandardErrors:
    """Those of "(intercept)" and of each coefficient that has one, and how they were found."""

    method: str
    values: Mapping[str, float]


@dataclass(frozen=True, eq=False)
class ModelRecord(Setting):
    """The fields of a `Model`. The rest of the package reads the private ones through the functions below."""

    intercept: float
    coefficients: dict[str, float]
    objective: float
    gap: float | None
    penalty: float
    threshold: float | None
    noise_share: float | None
    _tail: TailDetail = field(repr=False)
    _training: Training = field(repr=False)
    r_squared: float | None = None
    _errors: StandardErrors | None = field(default=None, repr=False)

    @property
    def spec(self) -> Spec:
        """The spec that the model was fitted with."""
        return self._training.spec

    @property
    def tail_weights(self) -> dict[str, float]:
        """The worst-case weight q of each environment that has any. They sum to 1, and certify the fit."""
        names = self._tail.names
        return dict(
            zip(
                (names[i] for i in self._tail.inside.tolist()),
                self._tail.weights.tolist(),
                strict=True,
            )
        )

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, ModelRecord):
            return NotImplemented
        ours, theirs = ((setting_of(m), m.intercept, m.coefficients, m.spec) for m in (self, other))
        return ours == theirs

    def __hash__(self) -> int:
        return hash((setting_of(self), self.intercept))


def no_tail() -> TailDetail:
    """The tail of a model without environments."""
    return TailDetail([], np.zeros(0, np.int64), np.zeros(0), ())


M = TypeVar("M", bound=ModelRecord)


def assemble(kind: type[M], training: Training, tail: TailDetail, **public_fields: Any) -> M:
    """A model from its parts."""
    return kind(_training=training, _tail=tail, **public_fields)


def training_of(model: ModelRecord) -> Training:
    """What the model shares with the others of its fit."""
    return model._training


def stored_errors(model: ModelRecord) -> StandardErrors | None:
    """The standard errors that came with the model's file."""
    return model._errors


def with_errors(model: M, errors: StandardErrors | None) -> M:
    """The model with these standard errors."""
    return replace(model, _errors=errors)


def with_training(model: M, training: Training) -> M:
    """The model with another account of its training."""
    return replace(model, _training=training)


def tail_of(model: ModelRecord) -> TailDetail:
    """The environments in the model's worst case."""
    return model._tail


def tail_size(model: ModelRecord) -> int:
    """How many environments have weight in the model's worst case."""
    return len(model._tail.inside)


def tail_leaders(model: ModelRecord) -> list[dict[str, Any]]:
    """The environments that add most to the penalty."""
    tail = model._tail
    weights = tail.weights[
        tail.inside.searchsorted([place for place, _, _ in tail.leaders])
    ].tolist()
    return [
        {
            "environment": tail.names[place],
            "rows": rows,
            "mean_residual": residual,
            "weight": weight,
        }
        for (place, rows, residual), weight in zip(tail.leaders, weights, strict=True)
    ]


def term_names(model: ModelRecord) -> list[str]:
    """The names in the spec of the features that the model reads."""
    return terms_in(model.spec, model._training.layout)


def least_squares_beside(model: M) -> M:
    """Least squares on the same rows, to predict and evaluate with. Its other figures are not kept."""
    intercept, coefficients = model._training.least_squares
    setting = least_squares(model.intercept_mode, model._training.least_squares_smooth)
    return replace(model, **vars(setting), intercept=intercept, coefficients=coefficients)

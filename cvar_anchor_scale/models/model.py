"""`Model` and `ModelGrid`: what can be done with fits."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, overload

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.blas import WIDE
from cvar_anchor_scale.errors import SpecError, format_list
from cvar_anchor_scale.models import file
from cvar_anchor_scale.models.effects import Effects
from cvar_anchor_scale.models.evaluation import Evaluation, evaluations_of, residuals_on
from cvar_anchor_scale.models.grid import number
from cvar_anchor_scale.models.record import ModelRecord, training_of, with_errors, with_training
from cvar_anchor_scale.models.refitting import has_clustered_errors
from cvar_anchor_scale.models.summary import errors_of, summary_text
from cvar_anchor_scale.statistics.statistics import Statistics, as_aggregates
from cvar_anchor_scale.storage.documents import dumps
from cvar_anchor_scale.storage.files import Location, write_text
from cvar_anchor_scale.tables import Tabular

_MOST_WITH_ERRORS = (
    12  # models in a file, up to which it gets the standard errors that take no refits
)


@dataclass(frozen=True, eq=False, repr=False)
class Model(ModelRecord, Tabular):
    """A linear model with its certificate. It comes from `fit`, a grid or a file.

    Attributes:
        method: The objective's name.
        gamma: The weight γ of the penalty.
        alpha: The tail's share α of the rows.
        ridge: The penalty on the standardised coefficients.
        l1_ratio: The lasso's share of it.
        radius: The size of the χ² or KL ball.
        smooth: The penalty on roughness.
        intercept_mode: "joint", "centered" or "none".
        intercept: The constant term.
        coefficients: By name, in the features' own units.
        objective: The minimum. At γ = inf it is the penalty alone.
        gap: How far above the true minimum the objective can be, relative to it. None for a local optimum.
        penalty: The worst-case mean that γ multiplies, such as the CVaR of the squared mean residuals.
        threshold: The value at which the tail begins. None for χ² and KL balls.
        noise_share: The share of the penalty that sampling noise alone would give, where there is a tail.
        r_squared: On the training rows. None in files of the first release.

    Examples:
        >>> model = cas.fit(cas.Statistics.load("train.parquet"), gamma=2, alpha=0.1)
        >>> model.label, len(model.coefficients)
        ('CVaR anchor γ=2 α=0.1', 24)
    """

    @classmethod
    def load(
        cls,
        path: Location,
        *,
        gamma: float | None = None,
        alpha: float | None = None,
        ridge: float | None = None,
        smooth: float | None = None,
    ) -> Model:
        """Read one model from a file.

        Args:
            path: A path or URI.
            gamma: Its gamma, if the file has several.
            alpha: Its alpha, if the file has several.
            ridge: Its ridge, if the file has several.
            smooth: Its smooth, if the file has several.

        Returns:
            The model.

        Raises:
            DataError: The file is missing, damaged or of a later format.
            SpecError: No model matches, or several do.

        Examples:
            >>> cas.Model.load("models.json", gamma=4, alpha=0.1).gamma
            4.0
        """
        return ModelGrid.load(path).get(gamma=gamma, alpha=alpha, ridge=ridge, smooth=smooth)

    def save(self, path: Location) -> None:
        """Write a model file.

        Args:
            path: A path or URI.

        Raises:
            DataError: It cannot be written. An earlier file then stays as it was.

        Examples:
            >>> cas.Model.load("models.json", gamma=4, alpha=0.1).save("one.json")
        """
        ModelGrid([self]).save(path)

    def evaluate(self, statistics: Any, *, tail: float = 0.1) -> Evaluation:
        """Find the exact risk in each environment of other rows.

        Args:
            statistics: Their statistics, or the rows themselves as files or a frame.
            tail: The share of rows in the tail risk.

        Returns:
            The mean, tail and worst risk, and each environment's.

        Raises:
            SpecError: The statistics are pooled, or lack the model's target or features.

        Examples:
            >>> evaluation = cas.Model.load("chosen.json").evaluate("test/")
            >>> evaluation.mean_risk < evaluation.tail_risk < evaluation.worst_risk
            True
        """
        return ModelGrid([self]).evaluate(statistics, tail=tail)[0]

    def predict(self, source: Any) -> Floats:
        """Predict the target expression. `where` is not applied.

        Args:
            source: Files or a frame.

        Returns:
            One number for each row, in order; NaN where a feature is missing.

        Raises:
            SpecError: The source lacks a column.
            DataError: It cannot be read.

        Examples:
            >>> cas.Model.load("chosen.json").predict("test/").shape
            (300000,)
        """
        from cvar_anchor_scale.models.prediction import predict

        return predict(self, source)

    def predict_to(self, source: Any, path: Location, *, keep: Sequence[str] = ()) -> int:
        """Stream predictions to a file, in bounded memory.

        Args:
            source: Files or a frame.
            path: A .parquet or .csv file.
            keep: Columns to copy beside `prediction`.

        Returns:
            The number of rows.

        Raises:
            SpecError: The source lacks a column, or `path` is one of its files.
            DataError: A file cannot be read or written.

        Examples:
            >>> cas.Model.load("chosen.json").predict_to("test/", "scored.parquet", keep=["PULocationID"])
            300000
        """
        from cvar_anchor_scale.models.prediction import write_predictions

        return write_predictions(self, source, path, [keep] if isinstance(keep, str) else keep)

    def summary(self, statistics: Statistics | None = None) -> str:
        """Describe the model in a screen of text.

        Args:
            statistics: What it was fitted on, for standard errors that its file lacks.

        Returns:
            The terms, coefficients with standard errors, R² and the tail.

        Examples:
            >>> "log_distance" in cas.Model.load("chosen.json").summary()
            True
        """
        if statistics is None:
            return summary_text(self)
        return summary_text(
            with_training(self, replace(training_of(self), statistics=as_aggregates(statistics)))
        )

    def to_sql(self, dialect: str, *, columns: Sequence[str] | None = None) -> str:
        """Write the prediction as SQL.

        Args:
            dialect: The warehouse's dialect.
            columns: The table's column names, to settle aliases and letter case.

        Returns:
            One scalar expression.

        Raises:
            SpecError: One of the spec's expressions has no translation.

        Examples:
            >>> "trip_distance" in cas.Model.load("chosen.json").to_sql("snowflake")
            True
        """
        from cvar_anchor_scale.warehouse.scoring import prediction_sql

        effects = Effects([self])
        tables = {name: table[..., 0] for name, table in effects.tables.items()}
        return prediction_sql(self.spec, tables, effects.places, self.intercept, dialect, columns)

    def to_arrow(self) -> Any:
        """List the coefficients.

        Returns:
            A PyArrow table with a row for the intercept and for each coefficient.

        Examples:
            >>> cas.Model.load("chosen.json").to_arrow().column_names
            ['feature', 'coefficient']
        """
        import pyarrow as pa

        return pa.table(
            {
                "feature": ["(intercept)", *self.coefficients],
                "coefficient": [self.intercept, *self.coefficients.values()],
            }
        )

    def __repr__(self) -> str:
        certificate = "local optimum, no certificate" if self.gap is None else f"gap {self.gap:.0e}"
        return (
            f"<Model: {self.label}, {len(self.coefficients):,} coefficients, "
            f"objective {self.objective:.6g}, {certificate}>"
        )


class ModelGrid(Sequence[Model], Tabular):
    """Models that were fitted together, as a sequence.

    Args:
        models: Some models from one call of `fit_grid`.

    Raises:
        SpecError: There are none, or they come from different calls.

    Examples:
        >>> grid = cas.fit_grid(cas.Statistics.load("train.parquet"), gamma=[1, 4], alpha=0.1)
        >>> [model.gamma for model in grid]
        [1.0, 4.0]
    """

    def __init__(self, models: Sequence[Model]) -> None:
        self._models = tuple(models)
        if not self._models or any(
            training_of(model) is not training_of(self._models[0]) for model in self._models
        ):
            raise SpecError(
                "A grid needs at least one model, and all from the same call of fit_grid."
            )

    @classmethod
    def load(cls, path: Location) -> ModelGrid:
        """Read a model file.

        Args:
            path: A path or URI.

        Returns:
            Its models.

        Raises:
            DataError: The file is missing, damaged or of a later format.

        Examples:
            >>> len(cas.ModelGrid.load("models.json"))
            45
        """
        return cls(file.read(path, Model)[0])

    def save(self, path: Location) -> None:
        """Write a model file.

        Args:
            path: A path or URI.

        Raises:
            DataError: It cannot be written. An earlier file then stays as it was.

        Examples:
            >>> cas.fit_grid(cas.Statistics.load("train.parquet")).save("six.json")
        """
        write_text(path, dumps(file.document(self._with_errors, compact=True)))

    @cached_property
    def _with_errors(self) -> list[Model]:
        is_small = len(self[0].coefficients) <= WIDE and len(self) <= _MOST_WITH_ERRORS
        return [
            with_errors(own, errors_of(own)) if is_small and has_clustered_errors(own) else own
            for own in self
        ]

    def to_dict(self) -> dict[str, Any]:
        """Give the grid as plain values.

        Returns:
            What a model file holds (docs/formats.md), with every model's `tail_weights` by name.

        Examples:
            >>> len(cas.ModelGrid.load("models.json").to_dict()["models"])
            45
        """
        return file.document(self._with_errors)

    def get(
        self,
        *,
        gamma: float | None = None,
        alpha: float | None = None,
        ridge: float | None = None,
        radius: float | None = None,
        smooth: float | None = None,
    ) -> Model:
        """Find a model by its setting.

        Args:
            gamma: Its gamma, if that is needed to single it out.
            alpha: Its alpha, if that is needed to single it out.
            ridge: Its ridge, if that is needed to single it out.
            radius: Its radius, if that is needed to single it out.
            smooth: Its smooth, if that is needed to single it out.

        Returns:
            That model.

        Raises:
            SpecError: No model matches, or several do.

        Examples:
            >>> cas.ModelGrid.load("models.json").get(gamma=1, alpha=1).label
            'least squares'
        """
        given = {"gamma": gamma, "alpha": alpha, "ridge": ridge, "radius": radius, "smooth": smooth}
        wanted = {name: number(name, value) for name, value in given.items() if value is not None}
        for tolerance in (0, 1e-5):  # tables show six digits
            found = [
                m
                for m in self
                if all(
                    math.isclose(getattr(m, name) or 0, value, rel_tol=tolerance)
                    for name, value in wanted.items()
                )
            ]
            if len(found) == 1:
                return found[0]
        problem = f"{len(found)} models match" if found else "No model matches"
        raise SpecError(
            f"{problem}. Choose one with gamma, alpha, ridge and smooth from: "
            f"{format_list(m.label for m in found or self)}."
        )

    def evaluate(self, statistics: Any, *, tail: float = 0.1) -> list[Evaluation]:
        """Evaluate every model, in one pass if rows are given.

        Args:
            statistics: As in `Model.evaluate`.
            tail: As in `Model.evaluate`.

        Returns:
            An evaluation for each model, in order.

        Raises:
            SpecError: As in `Model.evaluate`.

        Examples:
            >>> evaluations = cas.ModelGrid.load("models.json").evaluate(cas.Statistics.load("test.parquet"))
            >>> min(evaluations, key=lambda own: own.tail_risk).alpha < 1
            True
        """
        return evaluations_of(self._models, residuals_on(self._models, statistics), tail)

    def to_arrow(self) -> Any:
        """List the settings and their fits.

        Returns:
            A PyArrow table with a row for each model. A coefficient whose name is taken by another column gets the
            prefix "coefficient_".

        Examples:
            >>> cas.ModelGrid.load("models.json").to_arrow().column_names[:3]
            ['method', 'gamma', 'alpha']
        """
        import pyarrow as pa

        names: tuple[str, ...] = (
            "method",
            "gamma",
            "alpha",
            "ridge",
            "l1_ratio",
            "radius",
            "objective",
            "gap",
            "intercept",
        )
        if any(model.smooth for model in self):
            names += ("smooth",)
        columns = {name: [getattr(model, name) for model in self] for name in names}
        for name in self[0].coefficients:
            columns[f"coefficient_{name}" if name in names else name] = [
                model.coefficients[name] for model in self
            ]
        return pa.table(columns)

    @overload
    def __getitem__(self, index: int) -> Model: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Model]: ...
    def __getitem__(self, index: int | slice) -> Model | Sequence[Model]:
        return self._models[index]

    def __len__(self) -> int:
        return len(self._models)

    def __repr__(self) -> str:
        return f"<ModelGrid of {len(self):,} models: {format_list((model.label for model in self), 4)}>"

"""Estimators for scikit-learn. They need the `sklearn` extra.

Each is a thin wrapper: it scans its rows with `scan`, and hands the statistics to `fit`, or to
`select` if its name ends in CV.
"""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import ClassVar, Self, cast

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

import cvar_anchor_scale as cas
from cvar_anchor_scale import sklearn_inputs
from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.errors import import_extra, warn

# This comes before the imports below, so that a missing scikit-learn gets our advice.
import_extra("sklearn", "sklearn")

from sklearn.base import BaseEstimator, RegressorMixin  # noqa: E402
from sklearn.utils.validation import (  # noqa: E402
    _check_sample_weight,
    check_array,
    check_consistent_length,
    check_is_fitted,
    column_or_1d,
    validate_data,
)

__all__ = [
    "CVaRAnchorRegressor",
    "CVaRAnchorRegressorCV",
    "GroupCVaRRegressor",
    "GroupCVaRRegressorCV",
]


class _Regressor(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """What all four estimators share. A subclass names its method and stores its parameters."""

    _method: ClassVar[str]
    _is_pooled: ClassVar[bool] = False  # whether one Gram matrix for all environments is enough
    _is_label: tuple[bool, ...] = ()  # for each column of X, whether it is a categorical

    # Without environments there is nothing to be robust to. So pipelines and searches pass
    # `environment` on without being asked by `set_fit_request`.
    __metadata_request__fit: ClassVar[dict[str, bool]] = {"environment": True}
    __metadata_request__partial_fit: ClassVar[dict[str, bool]] = {"environment": True}

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        environment: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Fit the model to rows, and forget any earlier ones.

        Args:
            X: An array or a data frame with shape (n_rows, n_columns). A frame's columns of
                categories or text become categoricals.
            y: The values to predict, with shape (n_rows,).
            environment: Which group each row belongs to, such as its shop or its day: a label for
                each row, or several columns of labels whose combinations are the groups. Without it
                the fit is least squares, with a warning.
            sample_weight: How much each row counts, with shape (n_rows,). By default all are 1.

        Returns:
            The estimator itself.

        Raises:
            ValueError: A number or an environment is missing, or the lengths differ.

        Examples:
            >>> from cvar_anchor_scale.sklearn import CVaRAnchorRegressor
            >>> X, y = [[0], [1], [2], [3]], [1, 3, 5, 7]
            >>> CVaRAnchorRegressor().fit(X, y, ["a", "a", "b", "b"]).coef_.round(6)
            array([2.])
        """
        statistics = self._scan(X, y, environment, sample_weight, reset=True)
        return self._fit_statistics(statistics)

    def partial_fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        environment: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Add rows and fit again. The result is exactly that of `fit` on all rows so far.

        Args:
            X: The new rows, with shape (n_rows, n_columns) and the same columns in every call.
            y: Their values to predict, with shape (n_rows,).
            environment: Which group each new row belongs to, as a label or several columns of
                labels. A label that an earlier call had adds to that group.
            sample_weight: How much each new row counts, with shape (n_rows,). By default all are 1.

        Returns:
            The estimator itself.

        Raises:
            ValueError: A number or an environment is missing, the lengths differ, or the columns
                are not those of the earlier rows.

        Examples:
            >>> from cvar_anchor_scale.sklearn import CVaRAnchorRegressor
            >>> estimator = CVaRAnchorRegressor().partial_fit([[0], [1]], [1, 3], ["a", "a"])
            >>> estimator.partial_fit([[2], [3]], [5, 7], ["b", "b"]).statistics_.environments
            ['a', 'b']
        """
        earlier = getattr(self, "statistics_", None)
        statistics = self._scan(X, y, environment, sample_weight, reset=earlier is None)
        if earlier is not None:
            statistics = earlier.merge(statistics, allow_repeats=True)
        return self._fit_statistics(statistics)

    def predict(self, X: ArrayLike) -> Floats:
        """Predict the target.

        Args:
            X: Rows with the columns that were fitted, with shape (n_rows, n_columns).

        Returns:
            The predictions, with shape (n_rows,).

        Raises:
            ValueError: The estimator is not fitted, or the columns differ.

        Examples:
            >>> from cvar_anchor_scale.sklearn import CVaRAnchorRegressor
            >>> X, y = [[0], [1], [2], [3]], [1, 3, 5, 7]
            >>> CVaRAnchorRegressor().fit(X, y, ["a", "a", "b", "b"]).predict([[4]]).round(6)
            array([9.])
        """
        check_is_fitted(self)
        if any(self._is_label):
            return self.model_.predict(self._convert_frame(X, reset=False))

        matrix = validate_data(self, X, dtype=np.float64, reset=False)
        predictions: Floats = matrix @ self.coef_ + self.intercept_
        return predictions

    def _scan(
        self,
        X: ArrayLike,
        y: ArrayLike,
        environment: ArrayLike | None,
        sample_weight: ArrayLike | None,
        *,
        reset: bool,
    ) -> cas.Statistics:
        """Check the arguments of `fit`, and return the statistics of their rows.

        With `reset`, the columns of X are recorded. Otherwise they must match the recorded ones.
        """
        if reset:
            self._is_label = sklearn_inputs.find_label_columns(X)
        if any(self._is_label):
            columns = self._convert_frame(X, reset=reset)
            target = column_or_1d(check_array(y, ensure_2d=False, input_name="y"), warn=True)
            check_consistent_length(X, target)
        else:
            matrix, target = validate_data(
                self, X, y, dtype=np.float64, y_numeric=True, reset=reset
            )
            columns = {sklearn_inputs.name_feature(i): column for i, column in enumerate(matrix.T)}
            self._is_label = tuple(False for _ in columns)

        weights = _check_sample_weight(
            sample_weight, target, dtype=np.float64, ensure_non_negative=True
        )

        if environment is None:
            warn(
                "No environment was given, so all rows are one environment and the fit is least "
                "squares."
            )
            environment = np.zeros(len(target), np.int64)
        check_consistent_length(target, environment)
        environment_columns = sklearn_inputs.convert_environment(environment, len(target))

        columns |= environment_columns
        columns[sklearn_inputs.TARGET_NAME] = target.astype(np.float64)
        columns[sklearn_inputs.WEIGHT_NAME] = weights
        spec = sklearn_inputs.build_spec(self._is_label, len(environment_columns))
        return cas.scan(spec, pa.table(columns), pooled=self._is_pooled)

    def _convert_frame(self, X: ArrayLike, *, reset: bool) -> dict[str, pa.Array | Floats]:
        """Check a frame that has categoricals, and return its columns under the spec's names."""
        if not sklearn_inputs.is_frame(X):
            raise ValueError(
                "This estimator was fitted on a pandas or Polars frame with categories, so X must "
                "be such a frame."
            )
        validate_data(self, X, skip_check_array=True, reset=reset)

        frame = cast(sklearn_inputs.Frame, X)
        columns = {}
        for index, (name, is_label) in enumerate(zip(frame.columns, self._is_label, strict=True)):
            if is_label:
                column = sklearn_inputs.convert_labels(frame[name].to_numpy())
            else:
                column = check_array(frame[[name]], dtype=np.float64)[:, 0]
            columns[sklearn_inputs.name_feature(index)] = column
        return columns

    def _fit_statistics(self, statistics: cas.Statistics) -> Self:
        """Fit a model to statistics, and set the fitted attributes."""
        model = self._fit_model(statistics)
        self.statistics_ = statistics
        self.model_ = model
        self.gap_ = model.gap
        self.coef_ = np.array(list(model.coefficients.values()))
        self.intercept_ = model.intercept
        return self

    def _fit_model(self, statistics: cas.Statistics) -> cas.Model:
        """Return the model for the estimator's parameters, whose names are those of `cas.fit`."""
        return cas.fit(statistics, method=self._method, **self.get_params())


class CVaRAnchorRegressor(_Regressor):
    """CVaR anchor regression: a linear model that guards against rare shifts between environments.

    It minimises Σ w_e σ_e² + γ CVaR_α(μ_e²), where μ_e and σ_e² are the mean and the variance of
    the residual in environment e, and w_e is that environment's share of the rows. CVaR_α is the
    mean over the worst share α of the rows.

    Args:
        gamma: How much it counts when a whole environment is predicted too high or too low, from 0
            to inf. A larger γ prepares for larger shifts, at some cost in the mean error.
        alpha: The share α of the rows, from the environments that are off most, that the fit
            guards. It is above 0 and at most 1. A smaller α prepares for rarer shifts, and 1 counts
            all environments, as anchor regression does.
        ridge: How strongly the coefficients are pulled toward zero, with each feature scaled to a
            standard deviation of 1. With 0 they are not.
        l1_ratio: The share of that pull which is a lasso, from 0 to 1. A lasso sets weak
            coefficients to exactly zero. The penalty is ridge · ((1 - l1_ratio) |b|² + 2 l1_ratio
            |b|₁).
        intercept: How the constant term is found. "joint" fits it with the coefficients, "centered"
            makes the mean residual zero, and "none" leaves it out.

    Attributes:
        coef_: The coefficients, with shape (n_features,).
        intercept_: The constant term.
        gap_: How far above its minimum the objective can be, relative to it.
        model_: The underlying `Model`, in which the columns of X are named x0, x1, ...
        statistics_: The `Statistics` of all rows so far.

    Examples:
        >>> import pandas as pd
        >>> from cvar_anchor_scale.sklearn import CVaRAnchorRegressor
        >>> trips = pd.read_parquet("test/")
        >>> X, y = trips[["trip_distance"]], trips.total_amount
        >>> estimator = CVaRAnchorRegressor(gamma=2).fit(X, y, trips.PULocationID)
        >>> estimator.gap_ <= 1e-9
        True
    """

    _method = "cvar-anchor"
    _is_pooled = True

    def __init__(
        self,
        *,
        gamma: float = 1.0,
        alpha: float = 0.1,
        ridge: float = 0.0,
        l1_ratio: float = 0.0,
        intercept: str = "joint",
    ) -> None:
        self.gamma = gamma
        self.alpha = alpha
        self.ridge = ridge
        self.l1_ratio = l1_ratio
        self.intercept = intercept


class GroupCVaRRegressor(_Regressor):
    """A linear model that minimises the CVaR of the environments' mean squared errors.

    That CVaR is the mean squared error in the worst environments, which have a share α of the rows.

    Args:
        alpha: The share α of the rows, from the environments with the largest errors, whose mean
            squared error is minimised. It is above 0 and at most 1, which gives least squares.
        ridge: How strongly the coefficients are pulled toward zero, with each feature scaled to a
            standard deviation of 1. With 0 they are not.
        l1_ratio: The share of that pull which is a lasso, from 0 to 1. A lasso sets weak
            coefficients to exactly zero. The penalty is ridge · ((1 - l1_ratio) |b|² + 2 l1_ratio
            |b|₁).
        intercept: How the constant term is found. "joint" fits it with the coefficients, "centered"
            makes the mean residual zero, and "none" leaves it out.

    Attributes:
        coef_: The coefficients, with shape (n_features,).
        intercept_: The constant term.
        gap_: How far above its minimum the objective can be, relative to it.
        model_: The underlying `Model`, in which the columns of X are named x0, x1, ...
        statistics_: The `Statistics` of all rows so far.

    Examples:
        >>> from cvar_anchor_scale.sklearn import GroupCVaRRegressor
        >>> X, y = [[0], [1], [2], [3]], [1, 3, 4, 8]
        >>> GroupCVaRRegressor(alpha=0.5).fit(X, y, ["a", "a", "b", "b"]).model_.method
        'group-cvar'
    """

    _method = "group-cvar"

    def __init__(
        self,
        *,
        alpha: float = 0.1,
        ridge: float = 0.0,
        l1_ratio: float = 0.0,
        intercept: str = "joint",
    ) -> None:
        self.alpha = alpha
        self.ridge = ridge
        self.l1_ratio = l1_ratio
        self.intercept = intercept


class _TunedRegressor(_Regressor):
    """An estimator that chooses its setting by cross-validation over environments."""

    def _fit_model(self, statistics: cas.Statistics) -> cas.Model:
        """Return the chosen model. The estimator's parameters have the names of `cas.select`."""
        parameters = self.get_params()
        n_environments = len(statistics.environments)
        if n_environments == 1:
            # No environment can be held out, so the model is least squares.
            model = cas.fit(statistics, gamma=1, alpha=1, intercept=parameters["intercept"])
            self.selection_: cas.Selection | None = None
        else:
            if isinstance(parameters["folds"], Integral):  # `select` refuses anything else.
                parameters["folds"] = min(parameters["folds"], n_environments)
            self.selection_ = cas.select(statistics, method=self._method, **parameters)
            model = self.selection_.model

        self.gamma_ = model.gamma
        self.alpha_ = model.alpha
        self.ridge_ = model.ridge
        return model


class CVaRAnchorRegressorCV(_TunedRegressor):
    """A `CVaRAnchorRegressor` that chooses γ, α and ridge by cross-validation over environments.

    Args:
        gamma: The values of γ to try, which says how much it counts when a whole environment is
            predicted too high or too low. By default they double from 0.25 to 64.
        alpha: The values of α to try, which is the share of the rows, from the environments that
            are off most, that the fit guards. By default 1, 0.5, 0.2, 0.1 and 0.05.
        ridge: How strongly the standardised coefficients are pulled toward zero, or several
            strengths to try.
        tail: The share of held-out rows, in the worst environments, whose mean squared error
            scores a setting.
        cautious: Whether to keep least squares unless a setting beats it beyond noise, and then to
            take the simplest setting near the best.
        folds: Into how many groups the environments are dealt. Each group is scored by a fit on the
            others. With fewer environments than that, each is a group.
        seed: The seed for drawing the folds, and the resamples that tell a gain from noise.
        intercept: How the constant term is found. "joint" fits it with the coefficients, "centered"
            makes the mean residual zero, and "none" leaves it out.

    Attributes:
        coef_: The coefficients, with shape (n_features,).
        intercept_: The constant term.
        gap_: How far above its minimum the objective can be, relative to it.
        model_: The underlying `Model`, in which the columns of X are named x0, x1, ...
        statistics_: The `Statistics` of all rows so far.
        gamma_: The chosen γ.
        alpha_: The chosen α.
        ridge_: The chosen ridge.
        selection_: The `Selection` with every setting's score, or None for one environment.

    Examples:
        >>> import pandas as pd
        >>> from cvar_anchor_scale.sklearn import CVaRAnchorRegressorCV
        >>> trips = pd.read_parquet("test/")
        >>> X, y = trips[["trip_distance"]], trips.total_amount
        >>> tuned = CVaRAnchorRegressorCV(gamma=[1, 4], alpha=[1, 0.1])
        >>> len(tuned.fit(X, y, trips.PULocationID).selection_.scores)
        4
    """

    _method = "cvar-anchor"

    def __init__(
        self,
        *,
        gamma: Sequence[float] | None = None,
        alpha: Sequence[float] | None = None,
        ridge: Sequence[float] | float = 0.0,
        tail: float = 0.1,
        cautious: bool = True,
        folds: int = 5,
        seed: int = 0,
        intercept: str = "joint",
    ) -> None:
        self.gamma = gamma
        self.alpha = alpha
        self.ridge = ridge
        self.tail = tail
        self.cautious = cautious
        self.folds = folds
        self.seed = seed
        self.intercept = intercept


class GroupCVaRRegressorCV(_TunedRegressor):
    """A `GroupCVaRRegressor` that chooses α and ridge by cross-validation over environments.

    Args:
        alpha: The values of α to try, which is the share of the rows, from the environments with
            the largest errors, whose error is minimised. By default 1, 0.5, 0.2, 0.1 and 0.05.
        ridge: How strongly the standardised coefficients are pulled toward zero, or several
            strengths to try.
        tail: The share of held-out rows, in the worst environments, whose mean squared error
            scores a setting.
        cautious: Whether to keep least squares unless a setting beats it beyond noise, and then to
            take the simplest setting near the best.
        folds: Into how many groups the environments are dealt. Each group is scored by a fit on the
            others. With fewer environments than that, each is a group.
        seed: The seed for drawing the folds, and the resamples that tell a gain from noise.
        intercept: How the constant term is found. "joint" fits it with the coefficients, "centered"
            makes the mean residual zero, and "none" leaves it out.

    Attributes:
        coef_: The coefficients, with shape (n_features,).
        intercept_: The constant term.
        gap_: How far above its minimum the objective can be, relative to it.
        model_: The underlying `Model`, in which the columns of X are named x0, x1, ...
        statistics_: The `Statistics` of all rows so far.
        alpha_: The chosen α.
        ridge_: The chosen ridge.
        selection_: The `Selection` with every setting's score, or None for one environment.

    Examples:
        >>> import pandas as pd
        >>> from cvar_anchor_scale.sklearn import GroupCVaRRegressorCV
        >>> trips = pd.read_parquet("test/")
        >>> X, y = trips[["trip_distance"]], trips.total_amount
        >>> tuned = GroupCVaRRegressorCV(alpha=[1, 0.5])
        >>> len(tuned.fit(X, y, trips.PULocationID).selection_.scores)
        3
    """

    _method = "group-cvar"

    def __init__(
        self,
        *,
        alpha: Sequence[float] | None = None,
        ridge: Sequence[float] | float = 0.0,
        tail: float = 0.1,
        cautious: bool = True,
        folds: int = 5,
        seed: int = 0,
        intercept: str = "joint",
    ) -> None:
        self.alpha = alpha
        self.ridge = ridge
        self.tail = tail
        self.cautious = cautious
        self.folds = folds
        self.seed = seed
        self.intercept = intercept

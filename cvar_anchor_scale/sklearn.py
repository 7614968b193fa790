"""scikit-learn estimators (the `sklearn` extra): thin wrappers round `scan` and `fit`."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pyarrow as pa

import cvar_anchor_scale as cas
from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.errors import require, warn
from cvar_anchor_scale.spec.keys import key_text

require("sklearn", "sklearn")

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


@functools.lru_cache(maxsize=8)
def _spec(is_label: tuple[bool, ...], keys: int) -> cas.Spec:
    numeric = {f"x{i}": f"x{i}" for i, own in enumerate(is_label) if not own}
    labels = {
        f"x{i}": {"of": f"x{i}", "missing": "level", "unseen": "average"}
        for i, own in enumerate(is_label)
        if own
    }
    return cas.Spec(
        target="y",
        environment=[f"e{i}" for i in range(keys)],
        weight="w",
        numeric=numeric,
        categorical=labels,
    )


def _label_column(values: Any) -> Any:
    try:
        return pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # labels of mixed types
        return pa.array(
            [None if value is None or value != value else key_text(value) for value in values]
        )


def _holds_labels(column: Any) -> bool:
    """Whether a frame's column has categories or text. Objects that all spell numbers are numbers."""
    if str(column.dtype) != "object":
        return str(column.dtype).lower().startswith(("cat", "enum", "str", "large_str"))
    try:
        np.asarray(column, float)
    except (TypeError, ValueError):
        return True
    return False


def _key_column(values: Any) -> Any:
    if (column := _label_column(values)).null_count:
        raise ValueError("environment has missing values. Give every row a label.")
    return column


class _Regressor(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    _method: ClassVar[str]
    _is_pooled: ClassVar[bool] = False
    _is_label: tuple[bool, ...] = ()
    # Without environments there is nothing to be robust to, so routers pass them on without being asked.
    __metadata_request__fit: ClassVar[dict[str, bool]] = {"environment": True}
    __metadata_request__partial_fit: ClassVar[dict[str, bool]] = {"environment": True}

    def _scan(
        self, X: Any, y: Any, environment: Any, sample_weight: Any, *, reset: bool
    ) -> cas.Statistics:
        if reset:
            self._is_label = (
                tuple(_holds_labels(X[name]) for name in X.columns) if hasattr(X, "dtypes") else ()
            )
        if any(self._is_label):
            columns = self._frame_columns(X, reset=reset)
            y = column_or_1d(check_array(y, ensure_2d=False, input_name="y"), warn=True)
            check_consistent_length(X, y)
        else:
            X, y = validate_data(self, X, y, dtype=np.float64, y_numeric=True, reset=reset)
            columns = {f"x{i}": own for i, own in enumerate(X.T)}
            self._is_label = (False,) * X.shape[1]
        weights = _check_sample_weight(sample_weight, y, dtype=np.float64, ensure_non_negative=True)
        if environment is None:
            warn(
                "No environment was given, so all rows are one environment and the fit is least squares."
            )
            environment = np.zeros(len(y), np.int64)
        check_consistent_length(y, environment)
        if hasattr(environment, "columns"):
            keys = [np.asarray(environment[name]) for name in environment.columns]
        else:
            keys = list(
                np.asarray(environment, object if isinstance(environment, list) else None)
                .reshape(len(y), -1)
                .T
            )
        columns |= {f"e{i}": _key_column(key) for i, key in enumerate(keys)}
        table = pa.table(columns | {"y": y.astype(np.float64), "w": weights})
        return cas.scan(_spec(self._is_label, len(keys)), table, pooled=self._is_pooled)

    def _frame_columns(self, X: Any, *, reset: bool) -> dict[str, Any]:
        if not hasattr(X, "columns"):
            raise ValueError(
                "This estimator was fitted on a frame with categories, so X must be such a frame."
            )
        validate_data(self, X, skip_check_array=True, reset=reset)
        return {
            f"x{i}": _label_column(X[name].to_numpy())
            if is_label
            else check_array(X[[name]], dtype=np.float64)[:, 0]
            for i, (name, is_label) in enumerate(zip(X.columns, self._is_label, strict=True))
        }

    def _model(self, statistics: cas.Statistics) -> cas.Model:
        return cas.fit(statistics, method=self._method, **self.get_params())

    def _solve(self, statistics: cas.Statistics) -> Self:
        model = self._model(statistics)
        self.statistics_, self.model_, self.gap_ = statistics, model, model.gap
        self.coef_ = np.array(list(model.coefficients.values()))
        self.intercept_ = model.intercept
        return self

    def fit(self, X: Any, y: Any, environment: Any = None, sample_weight: Any = None) -> Self:
        """Fit on rows.

        Args:
            X: An array or frame. A frame's categories and text become categoricals.
            y: The target.
            environment: A label for each row, or several columns of labels to cross. Without it the fit is least
                squares, with a warning.
            sample_weight: Each row's weight.

        Returns:
            The estimator.

        Raises:
            ValueError: A number or an environment is missing, or the lengths differ.

        Examples:
            >>> from cvar_anchor_scale.sklearn import CVaRAnchorRegressor
            >>> CVaRAnchorRegressor().fit([[0], [1], [2], [3]], [1, 3, 5, 7], list("aabb")).coef_.round(6)
            array([2.])
        """
        return self._solve(self._scan(X, y, environment, sample_weight, reset=True))

    def partial_fit(
        self, X: Any, y: Any, environment: Any = None, sample_weight: Any = None
    ) -> Self:
        """Add rows. The result is exactly that of `fit` on all rows so far.

        Args:
            X: As in `fit`.
            y: As in `fit`.
            environment: As in `fit`.
            sample_weight: As in `fit`.

        Returns:
            The estimator.

        Raises:
            ValueError: As in `fit`.

        Examples:
            >>> from cvar_anchor_scale.sklearn import CVaRAnchorRegressor
            >>> estimator = CVaRAnchorRegressor().partial_fit([[0], [1]], [1, 3], ["a", "a"])
            >>> estimator.partial_fit([[2], [3]], [5, 7], ["b", "b"]).statistics_.environments
            ['a', 'b']
        """
        earlier = getattr(self, "statistics_", None)
        added = self._scan(X, y, environment, sample_weight, reset=earlier is None)
        return self._solve(added if earlier is None else earlier.merge(added, allow_repeats=True))

    def predict(self, X: Any) -> Floats:
        """Predict the target.

        Args:
            X: Rows with the columns that were fitted.

        Returns:
            One number for each row.

        Raises:
            ValueError: The estimator is not fitted, or the columns differ.

        Examples:
            >>> from cvar_anchor_scale.sklearn import CVaRAnchorRegressor
            >>> CVaRAnchorRegressor().fit([[0], [1], [2], [3]], [1, 3, 5, 7], list("aabb")).predict([[4]]).round(6)
            array([9.])
        """
        check_is_fitted(self)
        if any(self._is_label):
            return self.model_.predict(self._frame_columns(X, reset=False))
        predictions: Floats = (
            validate_data(self, X, dtype=np.float64, reset=False) @ self.coef_ + self.intercept_
        )
        return predictions


class CVaRAnchorRegressor(_Regressor):
    """CVaR anchor regression.

    Args:
        gamma: As in `cvar_anchor_scale.fit`.
        alpha: As in `cvar_anchor_scale.fit`.
        ridge: As in `cvar_anchor_scale.fit`.
        l1_ratio: As in `cvar_anchor_scale.fit`.
        intercept: As in `cvar_anchor_scale.fit`.

    Attributes:
        coef_: The coefficients.
        intercept_: The constant term.
        gap_: The relative duality gap.
        model_: The underlying `Model`, whose features are named x0, x1, ...
        statistics_: Its `Statistics`.

    Examples:
        >>> import pandas as pd
        >>> from cvar_anchor_scale.sklearn import CVaRAnchorRegressor
        >>> trips = pd.read_parquet("test/")
        >>> X, y = trips[["trip_distance"]], trips.total_amount
        >>> estimator = CVaRAnchorRegressor(gamma=2).fit(X, y, trips.PULocationID)
        >>> estimator.gap_ <= 1e-9
        True
    """

    _method, _is_pooled = "cvar-anchor", True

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
    """Minimises the CVaR of the environments' mean squared errors. Its attributes are as `CVaRAnchorRegressor`'s.

    Args:
        alpha: As in `cvar_anchor_scale.fit`.
        ridge: As in `cvar_anchor_scale.fit`.
        l1_ratio: As in `cvar_anchor_scale.fit`.
        intercept: As in `cvar_anchor_scale.fit`.

    Examples:
        >>> from cvar_anchor_scale.sklearn import GroupCVaRRegressor
        >>> GroupCVaRRegressor(alpha=0.5).fit([[0], [1], [2], [3]], [1, 3, 4, 8], list("aabb")).model_.method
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


class _Tuned(_Regressor):
    def _model(self, statistics: cas.Statistics) -> cas.Model:
        given, count = self.get_params(), len(statistics.environments)
        if count == 1:
            model = cas.fit(statistics, gamma=1, alpha=1, intercept=given["intercept"])
            self.selection_: cas.Selection | None = None
        else:
            self.selection_ = cas.select(
                statistics, method=self._method, **given | {"folds": min(given["folds"], count)}
            )
            model = self.selection_.model
        self.gamma_, self.alpha_, self.ridge_ = model.gamma, model.alpha, model.ridge
        return model


class CVaRAnchorRegressorCV(_Tuned):
    """`CVaRAnchorRegressor` that chooses γ, α and ridge by folds of environments.

    Args:
        gamma: As in `cvar_anchor_scale.select`.
        alpha: As in `cvar_anchor_scale.select`.
        ridge: As in `cvar_anchor_scale.select`.
        tail: As in `cvar_anchor_scale.select`.
        cautious: As in `cvar_anchor_scale.select`.
        folds: As in `cvar_anchor_scale.select`.
        seed: As in `cvar_anchor_scale.select`.
        intercept: As in `cvar_anchor_scale.select`.

    Attributes:
        gamma_: The chosen γ.
        alpha_: The chosen α.
        ridge_: The chosen ridge.
        selection_: The `Selection`, or None if there was one environment.

    Examples:
        >>> import pandas as pd
        >>> from cvar_anchor_scale.sklearn import CVaRAnchorRegressorCV
        >>> trips = pd.read_parquet("test/")
        >>> tuned = CVaRAnchorRegressorCV(gamma=[1, 4], alpha=[1, 0.1])
        >>> len(tuned.fit(trips[["trip_distance"]], trips.total_amount, trips.PULocationID).selection_.scores)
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
        self.folds, self.seed, self.intercept = folds, seed, intercept


class GroupCVaRRegressorCV(_Tuned):
    """`GroupCVaRRegressor` that chooses α and ridge. Its attributes are as `CVaRAnchorRegressorCV`'s.

    Args:
        alpha: As in `cvar_anchor_scale.select`.
        ridge: As in `cvar_anchor_scale.select`.
        tail: As in `cvar_anchor_scale.select`.
        cautious: As in `cvar_anchor_scale.select`.
        folds: As in `cvar_anchor_scale.select`.
        seed: As in `cvar_anchor_scale.select`.
        intercept: As in `cvar_anchor_scale.select`.

    Examples:
        >>> import pandas as pd
        >>> from cvar_anchor_scale.sklearn import GroupCVaRRegressorCV
        >>> trips = pd.read_parquet("test/")
        >>> tuned = GroupCVaRRegressorCV(alpha=[1, 0.5])
        >>> len(tuned.fit(trips[["trip_distance"]], trips.total_amount, trips.PULocationID).selection_.scores)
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
        self.alpha, self.ridge, self.tail, self.cautious = alpha, ridge, tail, cautious
        self.folds, self.seed, self.intercept = folds, seed, intercept

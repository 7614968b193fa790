"""Inputs of an unexpected form get a clear error, or are taken for what they mean."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.models.grid import build_grid
from cvar_anchor_scale.models.setting import least_squares_setting
from cvar_anchor_scale.selection.caution import choose_cautiously
from cvar_anchor_scale.sklearn import CVaRAnchorRegressor, CVaRAnchorRegressorCV

N_ROWS = 60
ENVIRONMENT = np.arange(N_ROWS) % 6
RNG = np.random.default_rng(0)
X = pd.DataFrame({"size": RNG.normal(size=N_ROWS), "kind": RNG.choice(["a", "b"], N_ROWS)})
Y = X["size"] + ENVIRONMENT + RNG.normal(size=N_ROWS) / 10


@pytest.fixture(scope="module")
def fitted():
    return CVaRAnchorRegressor().fit(X, Y, ENVIRONMENT)


@pytest.mark.parametrize(
    "series",
    [X["size"], X["kind"], pl.from_pandas(X["size"])],
    ids=["numbers", "text", "polars"],
)
def test_a_series_as_x_is_refused_with_the_remedy(series):
    with pytest.raises(ValueError, match=r"2-dimensional X.*to_frame"):
        CVaRAnchorRegressor().fit(series, Y, ENVIRONMENT)


def test_a_repeated_column_of_x_is_named():
    with pytest.raises(ValueError, match="X has several columns named 'size'"):
        CVaRAnchorRegressor().fit(X[["size", "size"]], Y, ENVIRONMENT)


def test_a_repeated_column_of_the_environment_is_named():
    with pytest.raises(ValueError, match="environment has several columns named 'kind'"):
        CVaRAnchorRegressor().fit(X, Y, X[["kind", "kind"]])


def test_an_arrow_table_serves_as_the_environment(fitted):
    estimator = CVaRAnchorRegressor().fit(X, Y, pa.table({"shop": ENVIRONMENT}))
    np.testing.assert_allclose(estimator.coef_, fitted.coef_, rtol=1e-12)


def test_a_fit_on_categories_says_which_frames_it_predicts(fitted):
    with pytest.raises(ValueError, match="pandas or Polars frame"):
        fitted.predict(pa.table(X))


@pytest.mark.parametrize("folds", [None, "5"])
def test_folds_that_are_no_number_are_refused_by_name(folds):
    with pytest.raises(cas.SpecError, match="folds must be a whole number"):
        CVaRAnchorRegressorCV(folds=folds).fit(X, Y, ENVIRONMENT)


@pytest.mark.parametrize(("method", "simplest_gamma"), [("v-rex", 0.25), ("cvar-anchor", 1)])
def test_caution_takes_the_gamma_that_is_nearest_to_least_squares(method, simplest_gamma):
    candidates = build_grid(([0.25, 1, 4], 0.5), method=method)
    settings = [*candidates, least_squares_setting("joint")]
    # As observed and in every resample, the three candidates tie and beat least squares.
    risks = np.tile([1.0, 1.0, 1.0, 2.0], (100, 1))

    chosen = choose_cautiously(settings, allowed=range(4), risks=risks, n_units=50)

    assert settings[chosen].gamma == simplest_gamma

"""The estimators follow scikit-learn's conventions, and give the models that the library does."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import cvar_anchor_scale as cas
from cvar_anchor_scale.sklearn import (
    CVaRAnchorRegressor,
    CVaRAnchorRegressorCV,
    GroupCVaRRegressor,
    GroupCVaRRegressorCV,
)
from tests.support import rows, spec

FRAME = rows()
X = FRAME[["a", "b"]]


@parametrize_with_checks([CVaRAnchorRegressor(), GroupCVaRRegressor()])
def test_the_estimators_pass_the_checks_of_scikit_learn(estimator, check):
    check(estimator)


def fit_at_once(estimator):
    estimator.fit(X, FRAME.y, FRAME.env.astype(str), sample_weight=FRAME.w)


def fit_in_two_parts(estimator):
    for part in (FRAME[:100], FRAME[100:]):
        estimator.partial_fit(part[["a", "b"]], part.y, part.env.tolist(), part.w)


@pytest.mark.parametrize("fit", [fit_at_once, fit_in_two_parts])
@pytest.mark.parametrize(
    ("template", "settings"),
    [
        pytest.param(CVaRAnchorRegressor(gamma=3, alpha=0.2), {"gamma": 3}, id="anchor"),
        pytest.param(GroupCVaRRegressor(alpha=0.2), {"method": "group-cvar"}, id="group"),
    ],
)
def test_an_estimator_fits_the_model_of_the_library(template, settings, fit):
    estimator = sklearn.clone(template)
    fit(estimator)

    statistics = cas.scan(spec(categorical={}, weight="w"), FRAME)
    model = cas.fit(statistics, alpha=0.2, **settings)
    np.testing.assert_allclose(estimator.predict(X), model.predict(FRAME), atol=1e-6)
    assert estimator.feature_names_in_.tolist() == ["a", "b"]


def test_environments_are_routed_through_a_pipeline_and_a_search():
    with sklearn.config_context(enable_metadata_routing=True):
        search = GridSearchCV(
            make_pipeline(StandardScaler(), CVaRAnchorRegressor()),
            {"cvaranchorregressor__gamma": [2, 9]},
            cv=GroupKFold(3),
            error_score="raise",
        )
        search.fit(X, FRAME.y, environment=FRAME.env, groups=FRAME.env)

    best_gamma = search.best_estimator_[-1].gamma
    statistics = cas.scan(spec(categorical={}), FRAME)
    model = cas.fit(statistics, gamma=best_gamma, alpha=0.1)
    np.testing.assert_allclose(search.predict(X), model.predict(FRAME), atol=1e-8)


def test_a_missing_value_among_the_environments_is_refused():
    with pytest.raises(ValueError, match="missing values"):
        CVaRAnchorRegressor().fit(X, FRAME.y, FRAME.env.where(FRAME.env > 0))


def test_a_fit_without_environments_warns_that_it_is_least_squares():
    with pytest.warns(cas.CvarAnchorWarning, match="least squares"):
        CVaRAnchorRegressor().fit(X, FRAME.y)


@pytest.mark.parametrize(
    "convert",
    [
        pytest.param(lambda frame: frame.astype({"kind": "category"}), id="pandas category"),
        pytest.param(pd.DataFrame, id="pandas text"),
        pytest.param(pl.from_pandas, id="polars text"),
    ],
)
def test_a_column_of_labels_is_a_categorical(convert):
    features = convert(FRAME[["a", "kind", "b"]])
    estimator = CVaRAnchorRegressor(gamma=3, alpha=0.5).fit(features, FRAME.y, FRAME.env)
    model = cas.fit(cas.scan(spec(), FRAME), gamma=3, alpha=0.5)
    np.testing.assert_allclose(estimator.predict(features), model.predict(FRAME), atol=1e-8)


@pytest.mark.parametrize("estimator_class", [CVaRAnchorRegressorCV, GroupCVaRRegressorCV])
def test_the_cross_validated_estimators_choose_as_select_does(estimator_class):
    frame = rows(count=2000, environments=40)
    tuned = estimator_class(alpha=[1, 0.2], cautious=False)
    tuned.fit(frame[["a", "b", "kind"]], frame.y, frame.env)

    statistics = cas.scan(spec(), frame)
    chosen = cas.select(statistics, alpha=[1, 0.2], method=tuned.model_.method).model
    assert tuned.gamma_ == pytest.approx(chosen.gamma)
    assert tuned.alpha_ == pytest.approx(chosen.alpha)
    assert tuned.model_.objective == pytest.approx(chosen.objective)

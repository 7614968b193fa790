import numpy as np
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
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    ("estimator", "settings"),
    [
        (CVaRAnchorRegressor(gamma=3, alpha=0.2), {"gamma": 3}),
        (GroupCVaRRegressor(alpha=0.2), {"method": "group-cvar"}),
    ],
)
def test_fit_and_partial_fit_equal_the_library(estimator, settings):
    model = cas.fit(cas.scan(spec(categorical={}, weight="w"), FRAME), alpha=0.2, **settings)
    whole = sklearn.clone(estimator).fit(X, FRAME.y, FRAME.env.astype(str), sample_weight=FRAME.w)
    parts = sklearn.clone(estimator)
    for part in (FRAME[:100], FRAME[100:]):
        parts.partial_fit(part[["a", "b"]], part.y, part.env.tolist(), part.w)
    for fitted in (whole, parts):
        np.testing.assert_allclose(fitted.predict(X), model.predict(FRAME), atol=1e-6)
        assert fitted.feature_names_in_.tolist() == ["a", "b"]


def test_environments_are_routed_through_a_pipeline_and_a_search():
    with sklearn.config_context(enable_metadata_routing=True):
        search = GridSearchCV(
            make_pipeline(StandardScaler(), CVaRAnchorRegressor()),
            {"cvaranchorregressor__gamma": [2, 9]},
            cv=GroupKFold(3),
            error_score="raise",
        )
        search.fit(X, FRAME.y, environment=FRAME.env, groups=FRAME.env)
    model = cas.fit(
        cas.scan(spec(categorical={}), FRAME), gamma=search.best_estimator_[-1].gamma, alpha=0.1
    )
    np.testing.assert_allclose(search.predict(X), model.predict(FRAME), atol=1e-8)


def test_missing_environments():
    with pytest.raises(ValueError, match="missing values"):
        CVaRAnchorRegressor().fit(X, FRAME.y, FRAME.env.where(FRAME.env > 0))
    with pytest.warns(cas.CvarAnchorWarning, match="least squares"):
        CVaRAnchorRegressor().fit(X, FRAME.y)


@pytest.mark.parametrize(
    "convert", [lambda own: own.astype({"kind": "category"}), lambda own: own, pl.from_pandas]
)
def test_frames_with_categories(convert):
    frame = rows()
    x = convert(frame[["a", "kind", "b"]])
    predicted = CVaRAnchorRegressor(gamma=3, alpha=0.5).fit(x, frame.y, frame.env).predict(x)
    np.testing.assert_allclose(
        predicted, cas.fit(cas.scan(spec(), frame), gamma=3, alpha=0.5).predict(frame), atol=1e-8
    )


@pytest.mark.parametrize("estimator", [CVaRAnchorRegressorCV, GroupCVaRRegressorCV])
def test_the_twins_choose_as_select_does(estimator):
    frame = rows(0, 2000, 40)
    tuned = estimator(alpha=[1, 0.2], cautious=False).fit(
        frame[["a", "b", "kind"]], frame.y, frame.env
    )
    chosen = cas.select(cas.scan(spec(), frame), alpha=[1, 0.2], method=tuned.model_.method).model
    assert (tuned.gamma_, tuned.alpha_, tuned.model_.objective) == pytest.approx(
        (chosen.gamma, chosen.alpha, chosen.objective)
    )

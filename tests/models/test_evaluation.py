"""`evaluate`: its figures against the rows, and the statistics that it takes and refuses."""

import numpy as np
import pytest
from sklearn.metrics import r2_score

import cvar_anchor_scale as cas
from tests.support import by_environment, cvar, residuals, rows, spec

RICH = spec(categorical={"kind": "kind", "code": "code"}, partition="month")


@pytest.fixture(scope="module")
def statistics():
    return cas.scan(spec(), rows())


@pytest.fixture(scope="module")
def model(statistics):
    return cas.fit(statistics)


def test_evaluation_equals_the_rows():
    model = cas.fit(cas.scan(RICH, rows()), gamma=3, alpha=0.2)
    new = rows(1, count=900, environments=20).replace({"kind": {"u": "new"}})
    n_unseen = (new.kind == "new").sum()
    with pytest.warns(cas.CvarAnchorWarning, match=rf"kind=new \({n_unseen} rows\)"):
        evaluation = model.evaluate(cas.scan(RICH, new), tail=0.13)

    residual = residuals(model, new)
    means, shares = by_environment(residual, new.env)
    risks, _ = by_environment(residual**2, new.env)
    table = evaluation.to_pandas()
    np.testing.assert_allclose(table.squared_mean, means**2, rtol=1e-10)
    np.testing.assert_allclose(table.variance, risks - means**2, rtol=1e-10)
    np.testing.assert_allclose(table.risk, risks, rtol=1e-10)
    assert evaluation.mean_risk == pytest.approx(shares @ risks, rel=1e-12)
    assert evaluation.tail_risk == pytest.approx(cvar(risks, shares, 0.13), rel=1e-12)
    assert evaluation.worst_risk == pytest.approx(risks.max(), rel=1e-12)


@pytest.mark.parametrize("as_statistics", [False, True], ids=["rows", "statistics"])
def test_rmse_and_r_squared_are_those_of_the_rows(as_statistics):
    model = cas.fit(cas.scan(spec(weight="w"), rows()))
    new = rows(1)
    new["y"] += 1e6  # Raw sums of squares would lose the target's variance.
    evaluation = model.evaluate(cas.scan(model.spec, new) if as_statistics else new)

    predictions = model.predict(new)
    risk = np.average((new.y - predictions) ** 2, weights=new.w)
    assert evaluation.r_squared == pytest.approx(r2_score(new.y, predictions, sample_weight=new.w))
    assert evaluation.rmse**2 == pytest.approx(risk)


def test_a_constant_target_has_no_r_squared(model):
    assert model.evaluate(rows().assign(y=0.1)).r_squared is None


def test_unseen_levels_are_counted_in_rows_not_weight(model):
    new = rows(count=7).assign(kind="new")
    with pytest.warns(cas.CvarAnchorWarning, match=r"\(7 rows\)"):
        model.evaluate(cas.scan(spec(weight="0.25"), new))


def test_statistics_may_have_other_environments_and_another_filter(model):
    by_month = cas.scan(spec(environment="month", where="a > 0"), rows())
    assert len(model.evaluate(by_month).environments) == 4


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"numeric": {"a": "2 * a", "b": "b"}}, "a is a in the model but 2 . a"),
        ({"target": "-y"}, "The target"),
    ],
    ids=["feature", "target"],
)
def test_statistics_with_another_definition_are_refused(model, changes, message):
    redefined = cas.scan(spec(**changes), rows())
    with pytest.raises(cas.SpecError, match=message):
        model.evaluate(redefined)


@pytest.mark.parametrize(
    ("features", "message"),
    [(["a", "kind"], "lack b"), (["a", "b"], "kind is")],
    ids=["numeric", "categorical"],
)
def test_statistics_that_lack_a_term_are_refused(model, statistics, features, message):
    subset = statistics.subset(features=features)
    with pytest.raises(cas.SpecError, match=message):
        model.evaluate(subset)


def test_pooled_statistics_are_refused(model):
    pooled = cas.scan(spec(), rows(), pooled=True)
    with pytest.raises(cas.SpecError, match="without --pooled"):
        model.evaluate(pooled)

"""Settings at which the method is a known one: least squares, the lasso, and gamma's limits."""

import numpy as np
import pytest
from ivmodels.models import AnchorRegression
from sklearn.linear_model import ElasticNet

import cvar_anchor_scale as cas
from tests.solve.problems import draw_problem, name_seed
from tests.support import by_environment, cvar, design, row_objective, rows, spec


@pytest.fixture(scope="module")
def frame():
    return rows()


@pytest.fixture(scope="module")
def statistics(frame):
    return cas.scan(spec(), frame)


def list_coefficients(model):
    return [*model.coefficients.values(), model.intercept]


@pytest.mark.parametrize("intercept", ["joint", "centered", "none"])
def test_gamma_1_and_alpha_1_give_least_squares(frame, statistics, intercept):
    model = cas.fit(statistics, gamma=1, alpha=1, intercept=intercept)
    # A column of zeros gets the coefficient 0.
    constant = np.full(len(frame), 0 if intercept == "none" else 1)
    x = np.column_stack([design(frame, model.coefficients), constant])
    expected, *_ = np.linalg.lstsq(x, frame.y)
    np.testing.assert_allclose(list_coefficients(model), expected, atol=1e-12)


@pytest.mark.parametrize("gamma", [0.2, 3, 1000])
def test_alpha_1_gives_the_anchor_regression_of_ivmodels(frame, statistics, gamma):
    model = cas.fit(statistics, gamma=gamma, alpha=1)
    x = design(frame, model.coefficients)
    dummies = np.eye(12)[frame.env]
    reference = AnchorRegression(gamma=gamma).fit(x, frame.y.to_numpy(), Z=dummies[:, 1:])
    expected = [*reference.coef_, reference.intercept_]
    np.testing.assert_allclose(list_coefficients(model), expected, rtol=1e-8)


@pytest.mark.parametrize("l1_ratio", [1, 0.5])
def test_the_lasso_has_scikit_learns_exact_zeros(frame, l1_ratio):
    # The target does not depend on `code`, so its levels are the ones to drop.
    statistics = cas.scan(spec(categorical={"kind": "kind", "code": "code"}), frame)
    model = cas.fit(statistics, gamma=1, alpha=1, ridge=0.15, l1_ratio=l1_ratio)

    x = design(frame, model.coefficients)
    spreads = x.std(axis=0)
    reference = ElasticNet(0.15, l1_ratio=l1_ratio, tol=1e-14).fit(x / spreads, frame.y)
    expected = reference.coef_ / spreads
    assert 0 < np.count_nonzero(expected) < len(expected)
    np.testing.assert_allclose(list(model.coefficients.values()), expected, rtol=1e-7, atol=0)


@pytest.fixture(scope="module", params=range(30), ids=name_seed)
def case(request):
    """A problem, its statistics in wild units, and an alpha."""
    problem, rng = draw_problem(request.param)
    return problem, problem.scan_scaled(), rng.choice([1, 0.5, 0.1, 1e-9])


def compute_terms(problem, model, alpha):
    """Return the objective's two terms from the rows, without gamma."""
    slopes, intercept = problem.unscale_coefficients(model)
    residual = problem.y - (problem.x @ slopes + intercept)
    means, shares = by_environment(residual, problem.env)
    return {
        "within": row_objective(residual, problem.env, gamma=0, alpha=1),
        "tail": cvar(means**2, shares, alpha),
    }


@pytest.mark.parametrize(
    ("limit", "nearby", "leading", "other"),
    [
        pytest.param(0, 1e-8, "within", "tail", id="zero"),
        pytest.param(np.inf, 1e8, "tail", "within", id="infinity"),
    ],
)
def test_a_limit_of_gamma_is_where_nearby_fits_tend(case, limit, nearby, leading, other):
    """The leading term is at its minimum and is the objective. The other term breaks the ties."""
    problem, statistics, alpha = case
    model = cas.fit(statistics, gamma=limit, alpha=alpha)
    at_limit = compute_terms(problem, model, alpha)
    near_limit = compute_terms(problem, cas.fit(statistics, gamma=nearby, alpha=alpha), alpha)

    assert model.gap <= 1e-9
    assert problem.unscale_objective(model) == pytest.approx(at_limit[leading], rel=1e-8, abs=1e-11)
    assert at_limit[leading] <= near_limit[leading] * (1 + 1e-9) + 1e-11
    assert at_limit[other] == pytest.approx(near_limit[other], rel=1e-4, abs=1e-8)

"""Specs with anchors in place of an environment, fitted from kept rows or by further passes."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.statistics import limits
from tests.support import design, rows, spec

# "sum" adds nothing to the span of the others.
ANCHORS = {"u": "u", "v": "v", "sum": "u + v", "month": {"of": "month", "categorical": True}}
ANCHORED_SPEC = spec(environment=None, anchors=ANCHORS)


def draw_anchored_rows(count=400):
    """Draw rows in which the anchors move both the features and the target."""
    frame = rows(0, count)
    rng = np.random.default_rng(1)
    u = rng.standard_t(3, count)
    v = rng.exponential(size=count).round(1)
    return frame.assign(u=u, v=v, a=frame.a + u, b=frame.b - v + frame.month, y=frame.y + 2 * u + v)


@pytest.fixture(scope="module")
def statistics_by_coding():
    """The same rows, with `env` as the environment and as anchors in two ways."""
    frame = rows()
    dummies = pd.get_dummies(frame.env, prefix="e")
    specs = {
        "environment": spec(),
        "dummies": spec(environment=None, anchors={name: name for name in dummies}),
        "categorical": spec(environment=None, anchors={"e": {"of": "env", "categorical": True}}),
    }
    return {coding: cas.scan(coded, frame.join(dummies)) for coding, coded in specs.items()}


@pytest.mark.parametrize("coding", ["dummies", "categorical"])
@pytest.mark.parametrize(
    "setting",
    [
        {"gamma": 5, "alpha": 1},
        {"gamma": 5, "alpha": 0.2},
        {"gamma": 5, "alpha": 0.2, "intercept": "none"},
        {"gamma": 5, "method": "kl-anchor"},
        {"gamma": np.inf},
    ],
    ids=str,
)
def test_one_hot_anchors_equal_environments(statistics_by_coding, setting, coding):
    expected = cas.fit(statistics_by_coding["environment"], **setting)
    model = cas.fit(statistics_by_coding[coding], **setting)
    assert model.objective == pytest.approx(expected.objective, rel=1e-9)
    assert model.coefficients == pytest.approx(expected.coefficients, abs=1e-5)


def minimise_with_cvxpy(frame, gamma, alpha):
    """Return the least objective, in which the tail is of the residual's projection on anchors."""
    anchors = np.column_stack([frame.u, frame.v, pd.get_dummies(frame.month)]).astype(float)
    basis, _ = np.linalg.qr(anchors)
    x = design(frame, ["a", "b", "kind=v", "kind=w"])

    slopes = cp.Variable(x.shape[1])
    intercept = cp.Variable()
    threshold = cp.Variable()
    coordinates = cp.Variable(basis.shape[1])  # as variables, these keep the problem sparse
    residual = frame.y.to_numpy() - x @ slopes - intercept
    projected = basis @ coordinates
    within = cp.sum_squares(residual - projected) / len(frame)
    tail = threshold + cp.mean(cp.pos(cp.square(projected) - threshold)) / alpha
    problem = cp.Problem(cp.Minimize(within + gamma * tail), [coordinates == basis.T @ residual])
    return problem.solve(cp.CLARABEL, tol_gap_rel=1e-10, tol_gap_abs=1e-10, tol_feas=1e-10)


@pytest.fixture(scope="module", params=[None, "w"], ids=["unweighted", "weighted"])
def case(request):
    """A spec, rows of which it filters and drops some, and the minimum at each (gamma, alpha)."""
    weight = request.param
    filtered = spec(
        environment=None, anchors=ANCHORS, where="b < 5", weight=weight, partition="code"
    )
    frame = draw_anchored_rows()
    frame.loc[::9, "a"] = np.nan

    used = frame.dropna().query("b < 5")
    if weight:
        used = used.loc[used.index.repeat(used.w)]  # The weights are whole numbers.
    minima = {
        (gamma, alpha): minimise_with_cvxpy(used, gamma, alpha)
        for gamma in (0.5, 8)
        for alpha in (1, 0.3, 0.02)
    }
    return filtered, frame, minima


@pytest.mark.parametrize("most_rows", [10_000, 50], ids=["kept rows", "cutting planes"])
def test_continuous_anchors_attain_cvxpys_minimum(monkeypatch, case, most_rows):
    filtered, frame, minima = case
    monkeypatch.setattr(limits, "MOST_ANCHOR_ROWS", most_rows)
    statistics = cas.scan(filtered, [frame[:150], frame[150:]])
    for model in cas.fit_grid(statistics, gamma=[0.5, 8], alpha=[1, 0.3, 0.02], source=frame):
        assert model.objective == pytest.approx(minima[model.gamma, model.alpha], rel=1e-7)
        assert model.gap <= 1e-9


def test_cutting_planes_equal_the_kept_rows_on_more_data(monkeypatch):
    frame = draw_anchored_rows(30_000)

    def fit_objectives(**options):
        statistics = cas.scan(ANCHORED_SPEC, frame)
        grid = cas.fit_grid(statistics, gamma=[1, 20], alpha=[0.1, 1e-9], **options)
        return [model.objective for model in grid]

    from_kept_rows = fit_objectives()
    monkeypatch.setattr(limits, "MOST_ANCHOR_ROWS", 100)
    assert fit_objectives(source=frame) == pytest.approx(from_kept_rows, rel=1e-9)


@pytest.fixture
def without_rows(monkeypatch):
    """Statistics with too many distinct anchor values to keep, so that a fit needs the source."""
    monkeypatch.setattr(limits, "MOST_ANCHOR_ROWS", 50)
    return cas.scan(ANCHORED_SPEC, draw_anchored_rows())


def test_cutting_planes_need_the_source(without_rows):
    with pytest.raises(cas.SpecError, match="--source"):
        cas.fit(without_rows)


def test_a_source_with_fewer_rows_is_refused(without_rows):
    with pytest.raises(cas.DataError, match="399 usable rows"):
        cas.fit(without_rows, source=draw_anchored_rows()[1:])


def test_a_source_with_other_anchors_is_refused(without_rows):
    shifted = draw_anchored_rows().eval("u = u + 1")
    with pytest.raises(cas.DataError, match="not those in the statistics"):
        cas.fit(without_rows, source=shifted)


def test_cutting_planes_need_a_finite_gamma(without_rows):
    with pytest.raises(cas.SpecError, match="finite gamma"):
        cas.fit(without_rows, source=draw_anchored_rows(), gamma=np.inf)


def test_a_group_method_is_refused_for_anchors(without_rows):
    with pytest.raises(cas.SpecError, match="needs discrete environments"):
        cas.fit(without_rows, method="group-cvar")

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.statistics import limits
from tests.support import design, rows, spec

ANCHORS = {"u": "u", "v": "v", "sum": "u + v", "month": {"of": "month", "categorical": True}}


def anchored(count=400):
    frame, random = rows(0, count), np.random.default_rng(1)
    u, v = random.standard_t(3, count), random.exponential(size=count).round(1)
    return frame.assign(u=u, v=v, a=frame.a + u, b=frame.b - v + frame.month, y=frame.y + 2 * u + v)


@pytest.mark.parametrize(
    "settings",
    [
        {"alpha": 1},
        {"alpha": 0.2},
        {"alpha": 0.2, "intercept": "none"},
        {"method": "kl-anchor"},
        {"gamma": np.inf},
    ],
)
def test_one_hot_anchors_equal_environments(settings):
    frame = rows().join(pd.get_dummies(rows().env, prefix="e"))
    expected = cas.fit(cas.scan(spec(), frame), **{"gamma": 5} | settings)
    for anchors in (
        {f"e_{i}": f"e_{i}" for i in range(12)},
        {"e": {"of": "env", "categorical": True}},
    ):
        model = cas.fit(
            cas.scan(spec(environment=None, anchors=anchors), frame), **{"gamma": 5} | settings
        )
        assert model.objective == pytest.approx(expected.objective, rel=1e-9)
        assert model.coefficients == pytest.approx(expected.coefficients, abs=1e-5)


@pytest.mark.parametrize("budget", [10_000, 50])
@pytest.mark.parametrize("weight", [None, "w"])
def test_continuous_anchors_against_cvxpy(monkeypatch, budget, weight):
    monkeypatch.setattr(limits, "MOST_ANCHOR_ROWS", budget)
    frame = anchored()
    frame.loc[::9, "a"] = np.nan
    statistics = cas.scan(
        spec(environment=None, anchors=ANCHORS, where="b < 5", weight=weight, partition="code"),
        [frame[:150], frame[150:]],
    )
    grid = cas.fit_grid(statistics, gamma=[0.5, 8], alpha=[1, 0.3, 0.02], source=frame)
    used = frame.dropna().query("b < 5")
    used = used.loc[used.index.repeat(used.w)] if weight else used
    basis = np.linalg.qr(
        np.column_stack([used.u, used.v, pd.get_dummies(used.month)]).astype(float)
    )[0]
    for model in grid:
        b, b0, t, coordinates = (
            cp.Variable(4),
            cp.Variable(),
            cp.Variable(),
            cp.Variable(basis.shape[1]),
        )
        residual, projected = (
            used.y.to_numpy() - design(used, model.coefficients) @ b - b0,
            basis @ coordinates,
        )
        tail = t + cp.mean(cp.pos(cp.square(projected) - t)) / model.alpha
        task = cp.Problem(
            cp.Minimize(cp.sum_squares(residual - projected) / len(used) + model.gamma * tail),
            [coordinates == basis.T @ residual],
        )
        assert model.objective == pytest.approx(
            task.solve(cp.CLARABEL, tol_gap_rel=1e-10, tol_gap_abs=1e-10, tol_feas=1e-10), rel=1e-7
        )
        assert model.gap <= 1e-9


def test_cutting_planes_equal_the_kept_rows_on_more_data(monkeypatch):
    frame, own = anchored(30_000), spec(environment=None, anchors=ANCHORS)
    exact = cas.fit_grid(cas.scan(own, frame), gamma=[1, 20], alpha=[0.1, 1e-9])
    monkeypatch.setattr(limits, "MOST_ANCHOR_ROWS", 100)
    streamed = cas.fit_grid(cas.scan(own, frame), gamma=[1, 20], alpha=[0.1, 1e-9], source=frame)
    assert [m.objective for m in streamed] == pytest.approx([m.objective for m in exact], rel=1e-9)


def test_what_anchors_cannot_do_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "MOST_ANCHOR_ROWS", 50)
    frame = anchored()
    statistics = cas.scan(spec(environment=None, anchors=ANCHORS), frame)
    for settings, error, message in (
        ({}, cas.SpecError, "--source"),
        ({"source": frame[1:]}, cas.DataError, "399 usable rows"),
        ({"source": frame.assign(u=frame.u + 1)}, cas.DataError, "not those in the statistics"),
        ({"source": frame, "gamma": np.inf}, cas.SpecError, "finite gamma"),
        ({"method": "group-cvar"}, cas.SpecError, "needs discrete environments"),
    ):
        with pytest.raises(error, match=message):
            cas.fit(statistics, **settings)

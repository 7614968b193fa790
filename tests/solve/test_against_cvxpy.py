"""The solver against CVXPY with Clarabel on the rows, and its certificate recomputed from the rows."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from ivmodels.models import AnchorRegression
from sklearn.linear_model import ElasticNet

import cvar_anchor_scale as cas
from cvar_anchor_scale.solve import core, interior
from tests.convex import averaging, clarabel, tail_average
from tests.support import by_environment, cvar, design, residuals, row_objective, rows, spec

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
KINDS = [
    "plain",
    "collinear",
    "constant",
    "constant within",
    "few",
    "one",
    "single rows",
    "ties",
    "perfect",
    "uneven",
]


def problem(seed):
    """Well-scaled rows of a degenerate kind, and the same rows with wild column scales as statistics."""
    random, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    p = int(random.integers(2, 7))
    count = {"few": 2, "one": 1}.get(kind, int(random.integers(p + 3, 25)))
    sizes = {
        "single rows": np.ones(count, int),
        "uneven": 1 + random.pareto(1, count).clip(0, 99).astype(int),
    }.get(kind, random.integers(2, 12, count))
    env, shifts = np.repeat(np.arange(count), sizes), random.standard_t(3, (count, p + 1))
    z = shifts[env] + random.normal(size=(len(env), p + 1))
    z[:, 0] = {
        "collinear": 2 * z[:, 1] + 1,
        "constant": 3.7,
        "constant within": shifts[env, 0],
    }.get(kind, z[:, 0])
    z[:, p] = z[:, :p] @ random.normal(size=p) + z[:, p] * (kind != "perfect")
    if kind == "ties":
        z, env = np.vstack([z, z, -z]), np.concatenate([env, env + count, env + 2 * count])
    scales = 10.0 ** random.uniform(-8, 8, p + 1)
    names = [f"x{i}" for i in range(p)]
    frame = pd.DataFrame(z * scales, columns=[*names, "y"]).assign(env=env)
    return (
        random,
        z[:, :p],
        z[:, p],
        env,
        scales,
        cas.scan(spec(numeric=dict(zip(names, names, strict=True)), categorical={}), frame),
    )


@pytest.mark.parametrize("seed", range(240))
def test_cvar_anchor(seed):
    random, x, y, env, scales, statistics = problem(seed)
    gamma, alpha = (
        random.choice([0.01, 0.5, 1, 4, 100, 1e4, 1e6]),
        random.choice([1, 0.9, 0.5, 0.2, 0.05, 1e-3, 1e-9]),
    )
    ridge, mode = random.choice([0, 0, 0.1]), random.choice(["joint", "joint", "centered", "none"])
    model = cas.fit(statistics, gamma=gamma, alpha=alpha, ridge=ridge, intercept=str(mode))
    if mode == "centered":
        x, y = x - x.mean(axis=0), y - y.mean()
    spread = np.where(np.ptp(x, axis=0) > 1e-12, x.std(axis=0), 0)
    x, spread = (
        (np.column_stack([x, np.ones(len(y))]), np.append(spread, 0))
        if mode == "joint"
        else (x * (spread > 0) if mode == "centered" else x, spread)
    )
    mean, shares, members = averaging(env)
    inside_x, inside_y = x - members.T @ mean @ x, y - members.T @ mean @ y

    def objective(b):
        return row_objective(y - x @ b, env, gamma, alpha) + ridge * np.sum((spread * b) ** 2)

    b, size = cp.Variable(x.shape[1]), np.sqrt(max(gamma, 1))
    smooth = cp.sum_squares(inside_y - inside_x @ b) / len(y) + ridge * cp.sum_squares(
        cp.multiply(spread, b)
    )
    unit = max(model.objective / scales[-1] ** 2, 1e-3)
    clarabel(
        smooth / unit
        + tail_average(cp.square(np.sqrt(gamma / unit) * (mean @ y - mean @ x @ b)), shares, alpha)
    )
    ours = np.array(list(model.coefficients.values())) * scales[:-1] / scales[-1]
    ours = np.append(ours, model.intercept / scales[-1]) if mode == "joint" else ours
    found, floor = model.objective / scales[-1] ** 2, 1e-12 * size * np.mean(y**2)
    assert model.gap <= 1e-9
    assert objective(ours) == pytest.approx(found, rel=1e-8, abs=floor)
    assert found <= objective(b.value) * (1 + 1e-9) + floor
    assert found == pytest.approx(objective(b.value), rel=1e-6, abs=1e-6 * unit)

    q = np.array([model.tail_weights.get(str(name), 0) for name in np.unique(env)])
    assert q.sum() == pytest.approx(1, abs=1e-11)
    assert (q >= 0).all() and (q <= shares / alpha * (1 + 1e-12)).all()
    stacked = np.vstack(
        [
            inside_x / np.sqrt(len(y)),
            np.sqrt(gamma * q)[:, None] * (mean @ x),
            np.sqrt(ridge) * np.diag(spread),
        ]
    )
    wanted = np.concatenate(
        [inside_y / np.sqrt(len(y)), np.sqrt(gamma * q) * (mean @ y), 0 * spread]
    )
    bound = np.sum((wanted - stacked @ np.linalg.lstsq(stacked, wanted, rcond=1e-12)[0]) ** 2)
    assert bound == pytest.approx(found, rel=2e-9, abs=floor)


def worst_in_ball(values, shares, radius, kind):
    """The dual of the inner maximum, as an objective and constraints."""
    t = cp.Variable()
    if kind == "chi2":
        return t + np.sqrt(1 + radius) * cp.norm(
            cp.multiply(np.sqrt(shares), cp.pos(values - t))
        ), []
    scale, above, mass = (
        cp.Variable(nonneg=True),
        cp.Variable(len(shares)),
        cp.Variable(len(shares)),
    )
    return t + scale * radius, [
        above >= values - t,
        cp.ExpCone(above, scale * np.ones(len(shares)), mass),
        shares @ mass <= scale,
    ]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize(
    "penalty", [{}, {"ridge": 0.05, "l1_ratio": 1}, {"ridge": 0.3, "l1_ratio": 0.4}]
)
@pytest.mark.parametrize(
    "method", ["cvar-anchor", "group-cvar", "group-dro", "chi2-anchor", "kl-anchor"]
)
def test_every_convex_method(method, penalty, seed):
    random, x, y, env, _, _ = problem(seed)
    names = [f"x{i}" for i in range(x.shape[1])]
    statistics = cas.scan(
        spec(numeric=dict(zip(names, names, strict=True)), categorical={}),
        pd.DataFrame(x, columns=names).assign(y=y, env=env),
    )
    given = {
        "gamma": random.choice([0.5, 3]),
        "alpha": random.choice([1, 0.4, 0.1]),
        "radius": random.choice([0.1, 1]),
    }
    model = cas.fit(statistics, method=method, **given, **penalty)
    (mean, shares, members), b, b0, constraints = (
        averaging(env),
        cp.Variable(len(names)),
        cp.Variable(),
        [],
    )
    residual = y - x @ b - b0
    if method.startswith("group"):
        risks = cp.hstack([cp.sum_squares(residual[own > 0]) / own.sum() for own in members])
        objective = tail_average(risks, shares, given["alpha"] if method == "group-cvar" else 0)
    else:
        squares = cp.square(mean @ residual)
        worst, constraints = (
            (tail_average(squares, shares, given["alpha"]), [])
            if method == "cvar-anchor"
            else worst_in_ball(squares, shares, given["radius"], method[:-7])
        )
        objective = (
            cp.sum_squares(residual - members.T @ mean @ residual) / len(y) + given["gamma"] * worst
        )
    standardised = cp.multiply(x.std(axis=0).round(12), b)
    objective += model.ridge * (
        (1 - model.l1_ratio) * cp.sum_squares(standardised)
        + 2 * model.l1_ratio * cp.norm1(standardised)
    )
    assert model.gap <= 1e-9
    assert model.objective == pytest.approx(clarabel(objective, constraints), rel=1e-7, abs=1e-8)
    fixed = [b == np.array(list(model.coefficients.values())), b0 == model.intercept]
    assert model.objective == pytest.approx(
        clarabel(objective, [*constraints, *fixed]), rel=1e-7, abs=1e-8
    )


@pytest.mark.parametrize("intercept", ["joint", "centered", "none"])
def test_least_squares(intercept):
    frame = rows()
    model = cas.fit(cas.scan(spec(), frame), gamma=1, alpha=1, intercept=intercept)
    expected = np.linalg.lstsq(
        np.column_stack([design(frame, model.coefficients), np.full(600, intercept != "none")]),
        frame.y,
    )[0]
    np.testing.assert_allclose(
        [*model.coefficients.values(), model.intercept], expected, atol=1e-12
    )


@pytest.mark.parametrize("gamma", [0.2, 3, 1000])
def test_ivmodels(gamma):
    frame = rows()
    model = cas.fit(cas.scan(spec(), frame), gamma=gamma, alpha=1)
    other = AnchorRegression(gamma=gamma).fit(
        design(frame, model.coefficients), frame.y.to_numpy(), Z=np.eye(12)[frame.env][:, 1:]
    )
    np.testing.assert_allclose(
        [*model.coefficients.values(), model.intercept], [*other.coef_, other.intercept_], rtol=1e-8
    )


@pytest.mark.parametrize("l1_ratio", [1, 0.5])
def test_the_lasso_has_scikit_learns_exact_zeros(l1_ratio):
    frame = rows()
    model = cas.fit(
        cas.scan(spec(categorical={"kind": "kind", "code": "code"}), frame),
        gamma=1,
        alpha=1,
        ridge=0.15,
        l1_ratio=l1_ratio,
    )
    x = design(frame, model.coefficients)
    expected = ElasticNet(0.15, l1_ratio=l1_ratio, tol=1e-14).fit(
        x / x.std(axis=0), frame.y
    ).coef_ / x.std(axis=0)
    assert 0 < (expected == 0).sum() < len(expected)
    np.testing.assert_allclose(list(model.coefficients.values()), expected, rtol=1e-7, atol=0)


@pytest.mark.parametrize("seed", range(30))
@pytest.mark.parametrize("limit", [0, np.inf])
def test_the_limits_of_gamma(seed, limit):
    """One term is at its minimum, and the other is no larger than anywhere along the way there."""
    random, x, y, env, scales, statistics = problem(seed)
    alpha = random.choice([1, 0.5, 0.1, 1e-9])

    def terms(gamma):
        model = cas.fit(statistics, gamma=gamma, alpha=alpha)
        residual = (
            y
            - (x * scales[:-1] @ np.array(list(model.coefficients.values())) + model.intercept)
            / scales[-1]
        )
        means, shares = by_environment(residual, env)
        return model, np.array([row_objective(residual, env, 0, 1), cvar(means**2, shares, alpha)])[
            :: -1 if limit else 1
        ]

    (model, (first, second)), (_, near) = terms(limit), terms(1e8 if limit else 1e-8)
    assert model.gap <= 1e-9
    assert model.objective / scales[-1] ** 2 == pytest.approx(first, rel=1e-8, abs=1e-11)
    assert first <= near[0] * (1 + 1e-9) + 1e-11
    assert second == pytest.approx(near[1], rel=1e-4, abs=1e-8)


@pytest.mark.parametrize("method", ["cvar-anchor", "group-cvar"])
def test_screening_many_environments_changes_nothing(monkeypatch, method):
    statistics = cas.scan(spec(), rows(0, 24_000, 8_000))
    settings = {
        "gamma": [1] if method == "group-cvar" else [0.5, 30],
        "alpha": [0.9, 0.1, 1e-9],
        "method": method,
    }
    screened = cas.fit_grid(statistics, **settings)
    monkeypatch.setattr(core, "_SCREEN_ABOVE", 10**9)
    assert [m.objective for m in screened] == pytest.approx(
        [m.objective for m in cas.fit_grid(statistics, **settings)], rel=1e-9
    )


def test_a_grid_equals_its_single_fits():
    statistics = cas.scan(spec(), rows(1, 3000, 80))
    grid = cas.fit_grid(
        statistics, gamma=[4, 0, 0.3, "inf", 1, 50], alpha=[0.05, 1, 0.3], ridge=[0, 0.1]
    )
    assert [(m.gamma, m.alpha, m.ridge) for m in grid[:3]] == [
        (4, 0.05, 0),
        (4, 0.05, 0.1),
        (4, 1, 0),
    ]
    for model in grid:
        alone = cas.fit(statistics, gamma=model.gamma, alpha=model.alpha, ridge=model.ridge)
        assert model.coefficients == pytest.approx(alone.coefficients, abs=1e-6)


def test_the_threshold_parts_the_tail_from_the_rest():
    frame = rows(2, 3000, 60)
    model = cas.fit(cas.scan(spec(), frame), gamma=3, alpha=0.2)
    squares = by_environment(residuals(model, frame), frame.env)[0] ** 2
    weights = np.array([model.tail_weights.get(str(i), 0) for i in range(60)])
    assert squares[weights > 0].min() == pytest.approx(model.threshold)
    assert squares[weights == 0].max() < model.threshold
    np.testing.assert_allclose(weights[squares > model.threshold * 1.0001], 1 / 60 / 0.2)


def test_a_solve_that_stops_short_is_an_error(monkeypatch, cli):
    monkeypatch.setattr(interior, "_MOST_STEPS", 1)
    cli("scan spec.toml rows.csv -o s.parquet")
    outcome = cli("fit s.parquet --method group-cvar --alpha 0.3")
    assert (outcome.code, outcome.out) == (4, "")
    assert "could not be certified" in outcome.err


def test_collinear_and_constant_columns_are_named():
    statistics = cas.scan(
        spec(numeric={"a": "a", "b": "b", "twice": "2 * a + 1", "flat": "0.1"}), rows()
    )
    with pytest.warns(cas.CvarAnchorWarning) as caught:
        model = cas.fit(statistics)
    said = " ".join(str(warning.message) for warning in caught)
    assert "coefficient 0: flat." in said and "resolve: a, twice." in said
    assert model.objective == pytest.approx(cas.fit(cas.scan(spec(), rows())).objective, rel=1e-10)

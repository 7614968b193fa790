"""The paper's theorems, on rows whose sample moments are exactly the population's."""

import itertools

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import cvar_anchor_scale as cas

SPEC = cas.Spec(target="y", environment="env", weight="w", numeric={"x1": "x1", "x2": "x2"})
EXAMPLE_1 = np.array([[1, 0], [-1, 0], [0, 3], [0, -3]]), [0.45, 0.45, 0.05, 0.05], [2, 2, 1, 1]


def population(shifts, weights=None, noise=None):
    """X = δ + H + ε, Y = H₁ + H₂ + ε_Y. A third column of δ shifts Y."""
    shifts = np.column_stack([shifts, np.zeros(len(shifts))])
    unit = np.sqrt(5) * np.vstack([np.eye(5), -np.eye(5)])  # mean 0 and covariance I
    env = np.repeat(np.arange(len(shifts)), 10)
    noises, delta = np.tile(unit, (len(shifts), 1)), shifts[env]
    x = delta[:, :2] + noises[:, :2] + noises[:, 2:4]
    y = (
        delta[:, 2]
        + noises[:, :2].sum(axis=1)
        + noises[:, 4] * (1 if noise is None else np.sqrt(noise)[env])
    )
    return cas.scan(
        SPEC,
        pd.DataFrame(
            {
                "x1": x[:, 0],
                "x2": x[:, 1],
                "y": y,
                "env": env,
                "w": 1 if weights is None else np.array(weights)[env],
            }
        ),
    )


def shifts(seed, count=9):
    return np.random.default_rng(seed).standard_t(3, (count, 3))


def test_example_1_needs_gamma_10_or_alpha_a_tenth():
    train = population(*EXAMPLE_1)
    assert cas.coverage(train, train, alpha=1, intercept="none").gammas == pytest.approx(
        [1 / 0.9, 1 / 0.9, 10, 10]
    )
    assert cas.coverage(train, train, alpha=0.1, intercept="centered").gammas == pytest.approx(
        [1, 1, 1, 1]
    )
    assert cas.coverage(train, train, alpha=1, intercept="none").covered(9.9) == ["0", "1"]
    assert cas.coverage(train, population([[0, 0, 1]]), alpha=0.1).gammas == [np.inf]


@pytest.mark.parametrize(("gamma", "alpha"), [(1, 1), (4, 0.3), (0.5, 0.01)])
def test_the_objective_is_the_worst_risk_over_the_robustness_set(gamma, alpha):
    train = population(shifts(0))
    model = cas.fit(train, gamma=gamma, alpha=alpha, intercept="none")
    worst = cas.worst_case_shift(model, train)
    at_worst = population([[*worst.features.values(), worst.target]])
    assert model.evaluate(at_worst).mean_risk == pytest.approx(model.objective) == worst.risk
    assert cas.coverage(train, at_worst, alpha=alpha, intercept="none").gammas == pytest.approx(
        [gamma]
    )
    directions = shifts(1, 40)
    edge = (
        directions
        * np.sqrt(
            gamma
            / cas.coverage(train, population(directions), alpha=alpha, intercept="none").gammas
        )[:, None]
    )
    assert model.evaluate(population(edge)).worst_risk <= model.objective * (1 + 1e-9)


@pytest.mark.parametrize("intercept", ["joint", "centered"])
def test_a_covered_shift_obeys_the_bound_with_an_intercept(intercept):
    train, new = population(shifts(2) + 3), population(shifts(3, 30) + 3)
    model, needed = (
        cas.fit(train, gamma=2, alpha=0.3, intercept=intercept),
        cas.coverage(train, new, alpha=0.3, intercept=intercept),
    )
    assert (
        model.evaluate(new).mean_residuals ** 2 <= needed.gammas * model.penalty * (1 + 1e-9)
    ).all()
    assert cas.worst_case_shift(model, train).risk == pytest.approx(model.objective)


def test_coverage_is_its_definition():
    seen, new = shifts(4), shifts(5, 4)
    for shift, gamma in zip(
        new,
        cas.coverage(population(seen), population(new), alpha=0.4, intercept="none").gammas,
        strict=True,
    ):
        q = cp.Variable(9, nonneg=True)
        task = cp.Problem(
            cp.Minimize(cp.matrix_frac(shift, seen.T @ cp.diag(q) @ seen)),
            [cp.sum(q) == 1, q <= 1 / 9 / 0.4],
        )
        assert gamma == pytest.approx(task.solve(cp.CLARABEL), rel=1e-6)


def test_the_sets_are_nested():
    train, new = population(shifts(6)), population(shifts(7, 20))
    needed = {
        alpha: cas.coverage(train, new, alpha=alpha, intercept="none").gammas
        for alpha in (1, 0.5, 0.2)
    }
    for large, small in itertools.combinations(needed, 2):
        assert (needed[small] <= needed[large] * (1 + 1e-9)).all()
        assert (needed[large] <= needed[small] * large / small * (1 + 1e-9)).all()


def test_a_small_alpha_gives_the_convex_hull():
    seen, new = shifts(8), shifts(9, 10)
    gauges = [
        optimize.linprog(np.ones(18), A_eq=np.hstack([seen.T, -seen.T]), b_eq=shift).fun
        for shift in new
    ]
    assert cas.coverage(
        population(seen), population(new), alpha=1 / 9, intercept="none"
    ).gammas == pytest.approx(np.square(gauges))


def test_elliptical_shifts_only_rescale_gamma():
    sphere = stats.qmc.Sobol(3, seed=0).random(8192)
    train = population(stats.norm.ppf(sphere) @ [[1, 0.5, 0], [0, 2, 0.3], [0, 0, 0.2]])
    edge = stats.norm.isf(0.05)
    factor = 1 + 2 * edge * stats.norm.pdf(edge) / 0.1  # CVaR at 0.1 of a squared standard normal
    tail, mean, unscaled = (
        cas.fit(train, gamma=g, alpha=a).coefficients
        for g, a in ((0.5, 0.1), (0.5 * factor, 1), (0.5, 1))
    )
    assert tail == pytest.approx(mean, abs=2e-3)
    assert tail != pytest.approx(unscaled, abs=0.1)


def test_the_invariant_limit_is_the_same_for_every_alpha():
    train = population(np.outer([1, -2, 0.5, 4], [1, 0]))
    for model in cas.fit_grid(train, gamma=[1e9, np.inf], alpha=[1, 0.4, 0.01]):
        assert model.coefficients == pytest.approx({"x1": 0, "x2": 0.5}, abs=1e-8)


def test_group_cvar_is_the_same_only_under_equal_noise():
    for noise, same in ((np.ones(9), True), (np.linspace(1, 40, 9), False)):
        train = population(shifts(10), noise=noise)
        group, anchor = (
            cas.fit(train, method="group-cvar", alpha=0.3),
            cas.fit(train, gamma=1, alpha=0.3),
        )
        assert (group.coefficients == pytest.approx(anchor.coefficients, abs=1e-6)) == same

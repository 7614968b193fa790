"""The paper's theorems, on rows whose sample moments are exactly the population's."""

import itertools

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import cvar_anchor_scale as cas

SPEC = cas.Spec(target="y", environment="env", weight="w", numeric={"x1": "x1", "x2": "x2"})

# Ten draws of five noises, with mean 0 and covariance I exactly.
UNIT_NOISES = np.sqrt(5) * np.vstack([np.eye(5), -np.eye(5)])


def scan_population(shifts, weights=1, noise_variances=1):
    """Scan X = δ + H + ε and Y = H₁ + H₂ + ε_Y, with an environment for each row δ of `shifts`.

    A third column of `shifts` is added to Y. `weights` and the variances of ε_Y are by environment.
    """
    n_environments = len(shifts)
    env = np.repeat(np.arange(n_environments), len(UNIT_NOISES))
    noises = np.tile(UNIT_NOISES, (n_environments, 1))
    hidden, x_noise, y_noise = np.split(noises, [2, 4], axis=1)
    row_shifts = np.column_stack([shifts, np.zeros(n_environments)])[env]
    row_weights = np.broadcast_to(weights, n_environments)[env]
    row_variances = np.broadcast_to(noise_variances, n_environments)[env]

    x1, x2 = (row_shifts[:, :2] + hidden + x_noise).T
    y = row_shifts[:, 2] + hidden.sum(axis=1)
    y += y_noise[:, 0] * np.sqrt(row_variances)
    return cas.scan(SPEC, pd.DataFrame({"x1": x1, "x2": x2, "y": y, "env": env, "w": row_weights}))


def draw_shifts(seed, count=9):
    return np.random.default_rng(seed).standard_t(3, (count, 3))


def compute_needed_gammas(train, new, alpha, intercept="none"):
    """Return, for each new environment, the least gamma whose robustness set holds its shift."""
    return cas.coverage(train, new, alpha=alpha, intercept=intercept).gammas


# Example 1: two common environments with small shifts, and two rare ones with large shifts


@pytest.fixture(scope="module")
def example_1():
    return scan_population(
        [[1, 0], [-1, 0], [0, 3], [0, -3]],
        weights=[0.45, 0.45, 0.05, 0.05],
        noise_variances=[2, 2, 1, 1],
    )


def test_example_1_needs_gamma_10_without_a_tail(example_1):
    coverage = cas.coverage(example_1, example_1, alpha=1, intercept="none")
    assert coverage.gammas == pytest.approx([1 / 0.9, 1 / 0.9, 10, 10])
    assert coverage.covered(9.9) == ["0", "1"]


def test_example_1_needs_only_gamma_1_with_alpha_a_tenth(example_1):
    gammas = compute_needed_gammas(example_1, example_1, alpha=0.1, intercept="centered")
    assert gammas == pytest.approx([1, 1, 1, 1])


def test_no_gamma_covers_a_direction_that_training_never_saw(example_1):
    shifted_target = scan_population([[0, 0, 1]])
    assert cas.coverage(example_1, shifted_target, alpha=0.1).gammas == [np.inf]


# The objective is the worst risk over the robustness set


@pytest.fixture(scope="module")
def train():
    return scan_population(draw_shifts(0))


@pytest.fixture(scope="module", params=[(1, 1), (4, 0.3), (0.5, 0.01)], ids=str)
def model(request, train):
    gamma, alpha = request.param
    return cas.fit(train, gamma=gamma, alpha=alpha, intercept="none")


def scan_shift(shift):
    return scan_population([[*shift.features.values(), shift.target]])


def test_the_risk_at_the_worst_shift_is_the_objective(train, model):
    worst = cas.worst_case_shift(model, train)
    assert worst.risk == pytest.approx(model.objective)
    assert model.evaluate(scan_shift(worst)).mean_risk == pytest.approx(model.objective)


def test_the_worst_shift_is_on_the_edge_of_the_set(train, model):
    at_worst = scan_shift(cas.worst_case_shift(model, train))
    assert compute_needed_gammas(train, at_worst, model.alpha) == pytest.approx([model.gamma])


def test_no_shift_on_the_edge_has_more_risk_than_the_objective(train, model):
    directions = draw_shifts(1, count=40)
    gammas = compute_needed_gammas(train, scan_population(directions), model.alpha)
    on_edge = directions * np.sqrt(model.gamma / gammas)[:, None]  # Gamma goes with size squared.
    assert model.evaluate(scan_population(on_edge)).worst_risk <= model.objective * (1 + 1e-9)


@pytest.fixture(scope="module")
def off_centre():
    return scan_population(draw_shifts(2) + 3)


@pytest.mark.parametrize("intercept", ["joint", "centered"])
def test_a_covered_shift_obeys_the_bound_with_an_intercept(off_centre, intercept):
    model = cas.fit(off_centre, gamma=2, alpha=0.3, intercept=intercept)
    new = scan_population(draw_shifts(3, count=30) + 3)
    bounds = compute_needed_gammas(off_centre, new, 0.3, intercept) * model.penalty
    assert (model.evaluate(new).mean_residuals ** 2 <= bounds * (1 + 1e-9)).all()


@pytest.mark.parametrize("intercept", ["joint", "centered"])
def test_the_worst_risk_is_the_objective_with_an_intercept(off_centre, intercept):
    model = cas.fit(off_centre, gamma=2, alpha=0.3, intercept=intercept)
    assert cas.worst_case_shift(model, off_centre).risk == pytest.approx(model.objective)


# The shape of the set


def test_coverage_is_its_definition():
    seen = draw_shifts(4)
    new = draw_shifts(5, count=4)
    gammas = compute_needed_gammas(scan_population(seen), scan_population(new), alpha=0.4)

    weights = cp.Variable(9, nonneg=True)
    constraints = [cp.sum(weights) == 1, weights <= 1 / 9 / 0.4]
    second_moment = seen.T @ cp.diag(weights) @ seen
    for shift, gamma in zip(new, gammas, strict=True):
        problem = cp.Problem(cp.Minimize(cp.matrix_frac(shift, second_moment)), constraints)
        assert gamma == pytest.approx(problem.solve(cp.CLARABEL), rel=1e-6)


def test_the_sets_are_nested():
    train = scan_population(draw_shifts(6))
    new = scan_population(draw_shifts(7, count=20))
    gammas = {alpha: compute_needed_gammas(train, new, alpha) for alpha in (1, 0.5, 0.2)}
    for large, small in itertools.combinations(gammas, 2):
        # A smaller alpha covers more, but by no more than the ratio of the two.
        assert (gammas[small] <= gammas[large] * (1 + 1e-9)).all()
        assert (gammas[large] <= gammas[small] * large / small * (1 + 1e-9)).all()


def test_a_small_alpha_gives_the_convex_hull():
    seen = draw_shifts(8)
    new = draw_shifts(9, count=10)
    # A shift's gauge is the factor by which the hull of ±seen must grow to hold it.
    corners = np.hstack([seen.T, -seen.T])
    gauges = [optimize.linprog(np.ones(18), A_eq=corners, b_eq=shift).fun for shift in new]
    gammas = compute_needed_gammas(scan_population(seen), scan_population(new), alpha=1 / 9)
    assert gammas == pytest.approx(np.square(gauges))


# When the tail makes no difference


def test_elliptical_shifts_only_rescale_gamma():
    normals = stats.norm.ppf(stats.qmc.Sobol(3, seed=0).random(8192))
    train = scan_population(normals @ [[1, 0.5, 0], [0, 2, 0.3], [0, 0, 0.2]])
    edge = stats.norm.isf(0.05)
    factor = 1 + 2 * edge * stats.norm.pdf(edge) / 0.1  # CVaR at 0.1 of a squared standard normal

    with_tail = cas.fit(train, gamma=0.5, alpha=0.1)
    rescaled = cas.fit(train, gamma=0.5 * factor, alpha=1)
    unscaled = cas.fit(train, gamma=0.5, alpha=1)
    assert with_tail.coefficients == pytest.approx(rescaled.coefficients, abs=2e-3)
    assert with_tail.coefficients != pytest.approx(unscaled.coefficients, abs=0.1)


def test_the_invariant_limit_is_the_same_for_every_alpha():
    # Only x1 is shifted, so it is dropped, and x2 keeps its slope of least squares.
    train = scan_population([[1, 0], [-2, 0], [0.5, 0], [4, 0]])
    for model in cas.fit_grid(train, gamma=[1e9, np.inf], alpha=[1, 0.4, 0.01]):
        assert model.coefficients == pytest.approx({"x1": 0, "x2": 0.5}, abs=1e-8), model


def fit_group_and_anchor_cvar(noise_variances):
    train = scan_population(draw_shifts(10), noise_variances=noise_variances)
    return cas.fit(train, method="group-cvar", alpha=0.3), cas.fit(train, gamma=1, alpha=0.3)


def test_group_cvar_is_the_same_under_equal_noise():
    group, anchor = fit_group_and_anchor_cvar(noise_variances=1)
    assert group.coefficients == pytest.approx(anchor.coefficients, abs=1e-6)


def test_group_cvar_differs_under_unequal_noise():
    group, anchor = fit_group_and_anchor_cvar(noise_variances=np.linspace(1, 40, 9))
    assert group.coefficients != pytest.approx(anchor.coefficients, abs=1e-6)

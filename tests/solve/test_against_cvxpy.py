"""The solver against CVXPY with Clarabel, and its certificate recomputed from the rows."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pytest

import cvar_anchor_scale as cas
from tests.convex import averaging, clarabel, tail_average
from tests.solve.problems import draw_problem, name_seed
from tests.support import row_objective

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


# CVaR anchor regression, on columns in wild units


@dataclass(frozen=True)
class Fit:
    """A model, and its problem and solution in the units of the well-scaled rows.

    The intercept is written into `x` and `y`: a joint one is a last column of ones, and for a
    centred one both are centred.
    """

    model: cas.Model
    gamma: float
    alpha: float
    ridge: float
    x: np.ndarray  # (n_rows, n_columns)
    y: np.ndarray
    env: np.ndarray
    spreads: np.ndarray  # (n_columns,), by which the ridge standardises the coefficients
    coefficients: np.ndarray  # (n_columns,)
    objective: float

    @property
    def rounding(self):
        """The absolute error to allow in an objective, which matters where the fit is perfect."""
        return 1e-12 * np.sqrt(max(self.gamma, 1)) * np.mean(self.y**2)

    @property
    def tail_weights(self):
        names = np.unique(self.env).astype(str)
        return np.array([self.model.tail_weights.get(name, 0) for name in names])

    def compute_objective(self, coefficients):
        residual = self.y - self.x @ coefficients
        size = np.sum((self.spreads * coefficients) ** 2)
        return row_objective(residual, self.env, self.gamma, self.alpha) + self.ridge * size


@pytest.fixture(scope="module", params=range(240), ids=name_seed)
def fit(request):
    problem, rng = draw_problem(request.param)
    setting = {
        "gamma": rng.choice([0.01, 0.5, 1, 4, 100, 1e4, 1e6]),
        "alpha": rng.choice([1, 0.9, 0.5, 0.2, 0.05, 1e-3, 1e-9]),
        "ridge": rng.choice([0, 0, 0.1]),
    }
    intercept_mode = str(rng.choice(["joint", "joint", "centered", "none"]))
    model = cas.fit(problem.scan_scaled(), intercept=intercept_mode, **setting)
    coefficients, intercept = problem.unscale_coefficients(model)

    x = problem.x
    y = problem.y
    varies = np.ptp(x, axis=0) > 1e-12
    spreads = np.where(varies, x.std(axis=0), 0)
    if intercept_mode == "joint":
        x = np.column_stack([x, np.ones(len(y))])
        spreads = np.append(spreads, 0)
        coefficients = np.append(coefficients, intercept)
    elif intercept_mode == "centered":
        x = np.where(varies, x - x.mean(axis=0), 0)  # A constant would leave rounding errors.
        y = y - y.mean()

    return Fit(
        model=model,
        x=x,
        y=y,
        env=problem.env,
        spreads=spreads,
        coefficients=coefficients,
        objective=problem.unscale_objective(model),
        **setting,
    )


def split_by_environment(values, env):
    """Return each environment's mean of the values, and each row's deviation from that mean."""
    mean_matrix, _, members = averaging(env)
    means = mean_matrix @ values
    return means, values - members.T @ means


def solve_with_cvxpy(fit, unit):
    """Return the optimal coefficients. Clarabel gets the objective divided by `unit`."""
    _, shares, _ = averaging(fit.env)
    x_means, x_deviations = split_by_environment(fit.x, fit.env)
    y_means, y_deviations = split_by_environment(fit.y, fit.env)

    coefficients = cp.Variable(fit.x.shape[1])
    within = cp.sum_squares(y_deviations - x_deviations @ coefficients) / len(fit.y)
    size = cp.sum_squares(cp.multiply(fit.spreads, coefficients))
    mean_residuals = np.sqrt(fit.gamma / unit) * (y_means - x_means @ coefficients)
    tail = tail_average(cp.square(mean_residuals), shares, fit.alpha)
    clarabel((within + fit.ridge * size) / unit + tail)
    return coefficients.value


def compute_lower_bound(fit):
    """Return the least objective if the tail weights are fixed, which is a least-squares fit."""
    x_means, x_deviations = split_by_environment(fit.x, fit.env)
    y_means, y_deviations = split_by_environment(fit.y, fit.env)
    row_root = 1 / np.sqrt(len(fit.y))
    tail_roots = np.sqrt(fit.gamma * fit.tail_weights)
    ridge_rows = np.sqrt(fit.ridge) * np.diag(fit.spreads)

    matrix = np.vstack([row_root * x_deviations, tail_roots[:, None] * x_means, ridge_rows])
    zeros = np.zeros(len(ridge_rows))
    target = np.concatenate([row_root * y_deviations, tail_roots * y_means, zeros])
    solution, *_ = np.linalg.lstsq(matrix, target, rcond=1e-12)
    return np.sum((target - matrix @ solution) ** 2)


def test_the_objective_is_that_of_the_coefficients(fit):
    from_rows = fit.compute_objective(fit.coefficients)
    assert from_rows == pytest.approx(fit.objective, rel=1e-8, abs=fit.rounding)


def test_the_objective_is_near_cvxpys_and_no_larger(fit):
    unit = max(fit.objective, 1e-3)
    reference = fit.compute_objective(solve_with_cvxpy(fit, unit))
    assert fit.objective <= reference * (1 + 1e-9) + fit.rounding
    assert fit.objective == pytest.approx(reference, rel=1e-6, abs=1e-6 * unit)


def test_the_tail_weights_certify_the_optimum(fit):
    # Any weights within these limits give a lower bound, and ours must reach the objective.
    _, shares, _ = averaging(fit.env)
    weights = fit.tail_weights
    assert weights.sum() == pytest.approx(1, abs=1e-11)
    assert (weights >= 0).all()
    assert (weights <= shares / fit.alpha * (1 + 1e-12)).all()
    assert compute_lower_bound(fit) == pytest.approx(fit.objective, rel=2e-9, abs=fit.rounding)
    assert fit.model.gap <= 1e-9


# Every convex method, with and without the lasso


def build_chi2_worst_case(values, shares, radius):
    """Return the dual of the largest mean over a chi-squared ball of shares."""
    threshold = cp.Variable()
    excess = cp.multiply(np.sqrt(shares), cp.pos(values - threshold))
    return threshold + np.sqrt(1 + radius) * cp.norm(excess)


def build_kl_worst_case(values, shares, radius):
    """Return the dual of the largest mean over a Kullback-Leibler ball, and its constraints."""
    threshold = cp.Variable()
    temperature = cp.Variable(nonneg=True)
    excess = cp.Variable(len(shares))
    mass = cp.Variable(len(shares))
    constraints = [
        excess >= values - threshold,
        cp.ExpCone(excess, temperature * np.ones(len(shares)), mass),
        shares @ mass <= temperature,
    ]
    return threshold + temperature * radius, constraints


def build_loss(method, residual, env, *, gamma, alpha, radius):
    """Return a method's objective without the elastic net, and the constraints that it needs."""
    mean_matrix, shares, members = averaging(env)
    if method in ("group-cvar", "group-dro"):
        masks = members.astype(bool)
        risks = [cp.sum_squares(residual[mask]) / mask.sum() for mask in masks]
        tail_share = alpha if method == "group-cvar" else 0
        return tail_average(cp.hstack(risks), shares, tail_share), []

    squared_means = cp.square(mean_matrix @ residual)
    constraints = []
    if method == "cvar-anchor":
        worst = tail_average(squared_means, shares, alpha)
    elif method == "chi2-anchor":
        worst = build_chi2_worst_case(squared_means, shares, radius)
    else:
        worst, constraints = build_kl_worst_case(squared_means, shares, radius)
    within = cp.sum_squares(residual - members.T @ mean_matrix @ residual) / len(env)
    return within + gamma * worst, constraints


def build_elastic_net(slopes, x, *, ridge=0, l1_ratio=0):
    spreads = x.std(axis=0).round(12)  # so that a constant has exactly 0
    standardised = cp.multiply(spreads, slopes)
    squares = (1 - l1_ratio) * cp.sum_squares(standardised)
    return ridge * (squares + 2 * l1_ratio * cp.norm1(standardised))


@pytest.fixture(scope="module", params=range(10), ids=name_seed)
def case(request):
    """A problem of each kind, its statistics and a setting."""
    problem, rng = draw_problem(request.param)
    setting = {
        "gamma": rng.choice([0.5, 3]),
        "alpha": rng.choice([1, 0.4, 0.1]),
        "radius": rng.choice([0.1, 1]),
    }
    return problem, problem.scan(), setting


@pytest.mark.slow
@pytest.mark.parametrize(
    "penalty",
    [
        pytest.param({}, id="no penalty"),
        pytest.param({"ridge": 0.05, "l1_ratio": 1}, id="lasso"),
        pytest.param({"ridge": 0.3, "l1_ratio": 0.4}, id="elastic net"),
    ],
)
@pytest.mark.parametrize(
    "method", ["cvar-anchor", "group-cvar", "group-dro", "chi2-anchor", "kl-anchor"]
)
def test_every_convex_method_attains_cvxpys_minimum(case, method, penalty):
    problem, statistics, setting = case
    model = cas.fit(statistics, method=method, **setting, **penalty)
    assert model.gap <= 1e-9

    slopes = cp.Variable(problem.x.shape[1])
    intercept = cp.Variable()
    residual = problem.y - problem.x @ slopes - intercept
    loss, constraints = build_loss(method, residual, problem.env, **setting)
    objective = loss + build_elastic_net(slopes, problem.x, **penalty)
    minimum = clarabel(objective, constraints)
    assert model.objective == pytest.approx(minimum, rel=1e-7, abs=1e-8)

    # With our coefficients fixed, only the variables of the inner maximum are left.
    our_slopes = np.array(list(model.coefficients.values()))
    attained = clarabel(
        objective, [*constraints, slopes == our_slopes, intercept == model.intercept]
    )
    assert model.objective == pytest.approx(attained, rel=1e-7, abs=1e-8)

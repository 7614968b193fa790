"""Other solvers of the same problem: CVXPY, and the paper's annealing."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from cvar_anchor_scale.models.design import Design
from cvar_anchor_scale.statistics.statistics import as_aggregates

N_WIDTHS = 6


def compute_cvar(values, weights, alpha):
    """Return the weighted mean of the largest values that make up a share α of the weight."""
    order = np.argsort(-values)
    covered = np.minimum(np.cumsum(weights[order]) / alpha, 1)
    return np.diff(covered, prepend=0) @ values[order]


class Parts(NamedTuple):
    """An objective of the form smooth + CVaR(terms), at one vector of coefficients."""

    smooth: float
    smooth_gradient: np.ndarray | float
    terms: np.ndarray  # one for each environment
    weigh_gradients: Callable  # from a weight for each term to the gradient of their sum


def anneal(compute_parts, weights, alpha, start):
    """Return the coefficients that the paper's method finds. `compute_parts(b)` gives `Parts`.

    It puts a softplus in place of the CVaR's hinge, and lowers its width tenfold after each run
    of L-BFGS-B. A point is the coefficients and then the CVaR's threshold.
    """

    def compute_value_and_gradient(point, width):
        parts = compute_parts(point[:-1])
        threshold = point[-1]
        excess = (parts.terms - threshold) / width
        tail_weights = weights * expit(excess) / alpha
        value = parts.smooth + threshold + width * weights @ np.logaddexp(0, excess) / alpha
        gradient = parts.smooth_gradient + parts.weigh_gradients(tail_weights)
        return value, np.append(gradient, 1 - tail_weights.sum())

    mean_term = weights @ compute_parts(start).terms
    point = np.append(start, mean_term)
    options = {"ftol": 1e-12, "gtol": 1e-8}
    for width in mean_term * 10.0 ** -np.arange(N_WIDTHS):
        point = minimize(
            compute_value_and_gradient, point, (width,), "L-BFGS-B", jac=True, options=options
        ).x
    return point[:-1]


class Problem:
    """The statistics as a careful user would pass them: standardised, with an intercept column.

    The objective is |root_y - root_x b|² + γ CVaR((mean_y - mean_x b)²). `root` is a square root
    of the covariance within environments, and `mean` has a row for each environment.
    """

    def __init__(self, statistics):
        design = Design.of(as_aggregates(statistics))
        centred = design.means - design.weights @ design.means
        spread = np.sqrt(design.within.diagonal() + design.weights @ centred**2)
        spread[-1] = 1  # The target keeps its scale, and so does the objective.
        eigenvalues, eigenvectors = np.linalg.eigh(design.within / np.outer(spread, spread))
        root = (eigenvectors * np.sqrt(eigenvalues.clip(0))).T
        means = centred / spread
        self.root_x = np.column_stack([root[:, :-1], np.zeros(len(root))])
        self.root_y = root[:, -1]
        self.mean_x = np.column_stack([means[:, :-1], np.ones(len(means))])
        self.mean_y = means[:, -1]
        self.weights = design.weights

    def compute_objective(self, b, gamma, alpha):
        parts = self._compute_parts(gamma, b)
        return parts.smooth + compute_cvar(parts.terms, self.weights, alpha)

    def solve_by_cvxpy(self, settings):
        """Return the coefficients for each (γ, α). CVXPY compiles one problem for them all."""
        import cvxpy as cp

        b = cp.Variable(self.mean_x.shape[1])
        threshold = cp.Variable()
        threshold_cost = cp.Parameter(nonneg=True)
        excess_cost = cp.Parameter(nonneg=True)
        within = cp.sum_squares(self.root_y - self.root_x @ b)
        squared_means = cp.square(self.mean_y - self.mean_x @ b)
        excess = self.weights @ cp.pos(squared_means - threshold)
        objective = within + threshold_cost * threshold + excess_cost * excess
        problem = cp.Problem(cp.Minimize(objective))

        solutions = []
        for gamma, alpha in settings:
            threshold_cost.value = gamma
            excess_cost.value = gamma / alpha
            problem.solve(cp.CLARABEL)
            solutions.append(b.value.copy())
        return solutions

    def solve_by_annealing(self, settings):
        """Return the coefficients for each (γ, α). Each starts from anchor regression at its γ."""
        solutions = []
        for gamma, alpha in settings:
            start = self._solve_anchor_regression(gamma)
            compute_parts = partial(self._compute_parts, gamma)
            solutions.append(anneal(compute_parts, self.weights, alpha, start))
        return solutions

    def _solve_anchor_regression(self, gamma):
        scale = np.sqrt(gamma * self.weights)
        x = np.vstack([self.root_x, scale[:, None] * self.mean_x])
        y = np.append(self.root_y, scale * self.mean_y)
        return np.linalg.lstsq(x, y)[0]

    def _compute_parts(self, gamma, b):
        within = self.root_y - self.root_x @ b
        means = self.mean_y - self.mean_x @ b

        def weigh_gradients(tail_weights):
            return -2 * gamma * (tail_weights * means) @ self.mean_x

        return Parts(
            smooth=within @ within,
            smooth_gradient=-2 * within @ self.root_x,
            terms=gamma * means**2,
            weigh_gradients=weigh_gradients,
        )

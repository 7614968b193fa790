"""Parts of the objectives in CVXPY, from which tests build independent answers for the solver."""

import cvxpy as cp
import numpy as np


def averaging(env):
    """Return the arrays that take rows to their environments, which are in sorted order.

    Returns:
        The matrix that averages rows within each environment, (n_environments, n_rows); each
        environment's share of the rows, (n_environments,); and the matrix that is 1 where a row
        belongs to an environment, (n_environments, n_rows).
    """
    members = (np.unique(env)[:, None] == env).astype(float)
    mean_matrix = members / members.sum(axis=1, keepdims=True)
    shares = members.mean(axis=1)
    return mean_matrix, shares, members


def tail_average(values, shares, alpha):
    """Return an expression that is the CVaR of the values once it is minimised.

    It holds a new variable, the threshold of Rockafellar and Uryasev's formula.
    """
    if alpha <= shares.min():  # the tail lies within the worst environment
        return cp.max(values)
    threshold = cp.Variable()
    return threshold + shares @ cp.pos(values - threshold) / alpha


def clarabel(objective, constraints=()):
    """Minimise with Clarabel, at the tightest tolerance that it can manage. Return the minimum.

    The variables are left holding the solution.
    """
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    for tolerance in (1e-11, 1e-9, 1e-7):
        try:
            minimum = problem.solve(
                cp.CLARABEL, tol_gap_abs=tolerance, tol_gap_rel=tolerance, tol_feas=tolerance
            )
        except cp.SolverError:
            continue
        # CVXPY does not raise for an infeasible problem, or when the iterations run out.
        assert problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE), problem.status
        return minimum
    raise AssertionError("Clarabel failed")

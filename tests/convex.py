"""Pieces of the objectives in CVXPY."""

import cvxpy as cp
import numpy as np


def averaging(env):
    members = (np.unique(env)[:, None] == env).astype(float)
    return members / members.sum(axis=1, keepdims=True), members.mean(axis=1), members


def tail_average(values, shares, alpha):
    t = cp.Variable()
    return cp.max(values) if alpha <= shares.min() else t + shares @ cp.pos(values - t) / alpha


def clarabel(objective, constraints=()):
    task = cp.Problem(cp.Minimize(objective), list(constraints))
    for tolerance in (1e-11, 1e-9, 1e-7):
        try:
            return task.solve(
                cp.CLARABEL, tol_gap_abs=tolerance, tol_gap_rel=tolerance, tol_feas=tolerance
            )
        except cp.SolverError:
            continue
    raise AssertionError("Clarabel failed")

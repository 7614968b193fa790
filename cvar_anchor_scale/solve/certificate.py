"""Bounds how far a point's objective can be above the minimum. Every algorithm ends here.

The dual
--------
Two parts of the objective are maxima. The penalty is one by definition. The lasso is one because
λ|s|₁ is the largest u's over all u with entries between -λ and λ. Fixing an allowed q and such a u
can therefore only lower the objective. If also N'u = 0, then c drops out, and what is left is the
Lagrangian

    ℓ(v) = v'Mv + u'Lv,   where M = B + γ Σ q_e Q_e.

It lies below the objective at every point, so its minimum g(q, u) lies below the optimum. The dual
problem is to maximise g. The objective is convex in v, and linear in (q, u) over a compact convex
set, so by the minimax theorem the largest g equals the optimum.

The certificate
---------------
For any point v and any such q and u,

    0  ≤  objective(v) - optimum  ≤  objective(v) - g(q, u).

The right side is the *slack*, and the *gap* is the slack over the objective. To compute it, let
r = (Mv + L'u/2)_x be half the gradient of ℓ at v, and let M_xx = CC'. As ℓ is quadratic, its
minimum lies r'M_xx⁻¹r = |C⁻¹r|² below ℓ(v). Hence

    slack  =  γ (penalty - Σ q_e f_e(v))     how far q is from the worst weights for v
           +  λ |Lv + Nc|₁ - u'Lv            how far u is from the worst u for v
           +  |C⁻¹r|²                        how far v is from the best point for q and u.

None of the three is negative, and all vanish at the optimum. Summing them avoids subtracting two
nearly equal values of v'Bv.
"""

from __future__ import annotations

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.solve.linear_algebra import solve_lower
from cvar_anchor_scale.solve.problem import AIMED_GAP, Lasso, Problem, Solution

# Where q leaves a direction flat, M_xx is singular. Blending a trace of w into q makes it regular,
# and the blend is still allowed. That lowers the bound by at most the same share of the objective,
# so the largest of these stays well below the promised gap.
_BLENDS = (0.0, 1e-13, 1e-11, 2e-10)
# A gap above this that survives a blend is the point's own fault, and no larger blend is tried.
_HOPELESS_GAP = 1e-3


def certify(
    problem: Problem, v: Floats, q: Floats, u: Floats | None = None, shrunk: Floats | None = None
) -> Solution:
    """Evaluate the objective at the point v, and bound its error with the dual variables q and u.

    Nothing about how they were found is trusted: q and u are first made feasible. With a lasso, `u`
    and `shrunk` (Lv + Nc) are needed, each of shape (n_features,). If no bound can be computed, the
    slack and the gap are infinite.
    """
    adversary = problem.adversary
    gamma = problem.gamma
    lasso = problem.lasso

    loss_values = problem.losses.evaluate(v)
    penalty, threshold = adversary.find_worst_case(loss_values)
    objective = float(v @ problem.base @ v) + gamma * penalty

    lasso_slack = 0.0
    lasso_half_gradient: Floats | float = 0.0
    if lasso and u is not None and shrunk is not None:
        u = _make_lasso_dual_feasible(lasso, u)
        lasso_value = lasso.strength * float(np.abs(shrunk).sum())
        objective = objective + lasso_value
        lasso_slack = lasso_value - float(u @ lasso.matrix @ v)
        lasso_half_gradient = lasso.matrix[:, :-1].T @ u / 2

    q = adversary.make_feasible(q)
    scale = max(abs(objective), problem.floor)
    # Any weight that q lacks must go to some loss, and that may be negative.
    unspent_slack = 0.0
    if problem.least_loss:
        unspent_weight = max(1 - float(q.sum()), 0)
        unspent_slack = -gamma * problem.least_loss * unspent_weight
    slack = np.inf
    for blend in _BLENDS:
        blended = q + blend * (adversary.weights - q) if blend else q
        matrix = problem.base + gamma * problem.losses.mix(blended)
        half_gradient = matrix[:-1] @ v + lasso_half_gradient
        try:
            # No jitter here: a larger diagonal would understate the slack.
            descent = solve_lower(np.linalg.cholesky(matrix[:-1, :-1]), half_gradient)
        except np.linalg.LinAlgError:
            continue

        adversary_slack = gamma * (penalty - float(blended @ loss_values))
        blended_slack = adversary_slack + unspent_slack + lasso_slack + float(descent @ descent)
        if np.isfinite(blended_slack):
            slack = min(slack, max(blended_slack, 0.0))
        if slack <= AIMED_GAP * scale:
            break
        if blend and slack > _HOPELESS_GAP * scale:
            break

    return Solution(
        v=v,
        q=q,
        objective=objective,
        slack=slack,
        gap=slack / scale,
        penalty=penalty,
        threshold=threshold,
        shrunk=shrunk,
    )


def _make_lasso_dual_feasible(lasso: Lasso, u: Floats) -> Floats:
    """Project u so that N'u = 0, and then scale it down until no entry is larger than λ."""
    u = u - lasso.collinear @ (lasso.collinear.T @ u)
    largest = float(np.abs(u).max(initial=0))
    return u / max(1.0, largest / lasso.strength)

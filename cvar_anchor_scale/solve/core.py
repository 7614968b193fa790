"""The solver's entry point, `solve`.

A problem with a finite γ > 0 goes to `direct`, or to `screening` if it has very many losses. Each
of the limits γ = 0 and γ = ∞ is solved here, as two problems in a row: first minimise the part of
the objective that dominates, and then minimise the other part over the minimisers of the first.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.solve.adversaries import Tail
from cvar_anchor_scale.solve.certificate import certify
from cvar_anchor_scale.solve.direct import solve_directly
from cvar_anchor_scale.solve.linear_algebra import minimise_quadratic
from cvar_anchor_scale.solve.problem import AIMED_GAP, PROMISED_GAP, Problem, Solution
from cvar_anchor_scale.solve.screening import sample_losses, solve_by_screening

# A CVaR of more losses than this is screened.
_SCREEN_ABOVE = 2_000
# In whitened coordinates, a direction with no more curvature than this is flat but for rounding.
_FLAT_CURVATURE = 1e-14
# The same for a matrix that is mixed with a solver's q, whose zeros may be only nearly zero.
_FLAT_CURVATURE_UNDER_Q = 1e-8
# The second stage of γ = ∞ tries the weights 10¹ to 10¹¹ on the relative penalty.
_PENALTY_POWERS = range(1, 12)


def solve(problem: Problem, start: Solution | None = None) -> Solution:
    """Return the best point that was found, with its certificate. The caller must judge the gap.

    `start` is the solution of a similar problem, such as the neighbour in a grid. It only saves
    time, and is ignored where it cannot. A problem with a lasso needs a finite γ > 0.
    """
    # Degenerate problems overflow or divide by zero on the way. The gap shows any harm done.
    with np.errstate(all="ignore"):
        if problem.gamma == 0:
            return _solve_gamma_zero(problem)
        if problem.gamma == math.inf:
            return _solve_gamma_infinite(problem)
        if start and len(start.v) != len(problem.base):
            start = None
        return _solve_finite(problem, start)


def _solve_finite(problem: Problem, start: Solution | None = None) -> Solution:
    """Solve a problem with a finite γ > 0."""
    tail = problem.adversary
    if (
        not isinstance(tail, Tail)
        or len(tail.weights) <= _SCREEN_ABOVE
        or tail.is_mean
        or problem.lasso
    ):
        return solve_directly(problem, start)

    # Screening needs a point at which to rank the losses. A large sample is screened in its turn.
    if start is None:
        start = _solve_finite(sample_losses(problem, tail))
    return solve_by_screening(problem, tail, start)


def _solve_gamma_zero(problem: Problem) -> Solution:
    """Solve the limit γ → 0: minimise the base, and among its minimisers the penalty.

    The base alone does not settle the fit. The within variance never depends on the intercept, nor
    on a feature that is constant within environments. The minimisers of a convex quadratic are any
    one of them plus its flat directions, so the second stage has no constraints.

    The objective that is reported is the base, and the gap is the larger of the two stages' gaps.
    """
    weights = problem.adversary.weights
    curved, flat = _split_directions(problem.base, _FLAT_CURVATURE)

    # The first stage is one linear solve. As γ = 0, its certificate may use any adversary, and the
    # mean is the cheapest.
    first_basis = np.column_stack([curved, _make_origin(problem)])
    base_only = replace(problem.substitute(first_basis), adversary=Tail(weights, alpha=1.0))
    first = certify(base_only, minimise_quadratic(base_only.base), weights)

    second_basis = np.column_stack([flat, first_basis @ first.v])
    second = _solve_finite(_keep_only_penalty(problem, second_basis))
    return replace(
        second,
        v=second_basis @ second.v,
        objective=first.objective,
        slack=first.slack,
        gap=max(first.gap, second.gap),
        ties=None,
    )


def _solve_gamma_infinite(problem: Problem) -> Solution:
    """Solve the limit γ → ∞: minimise the penalty, and among its minimisers the base.

    The penalty is not a quadratic, so its minimisers need not fill a subspace. They can differ from
    each other in two kinds of direction:

    - An *unseen* direction is flat in Σ w_e Q_e. It changes no loss, so any step along it is free.
    - Let q be the optimal weights of the first stage. Every minimiser of the penalty also minimises
      Σ q_e f_e, and so differs from the others only in directions that are flat in Σ q_e Q_e. Along
      such a *bounded* direction the losses with weight keep their values. The others change, and
      need only stay under the threshold.

    The objective that is reported is the penalty.
    """
    weights = problem.adversary.weights
    seen, unseen = _split_directions(problem.losses.mix(weights), _FLAT_CURVATURE)

    # The new origin minimises the mean loss. It is already optimal if the penalty is that mean, or
    # if all losses can vanish at once, as they do with few environments.
    first_basis = _whiten_for_penalty(problem, seen)
    penalty_only = _keep_only_penalty(problem, first_basis)
    first = certify(penalty_only, _make_origin(penalty_only), weights)

    flat = unseen
    if first.gap > AIMED_GAP:
        first = _solve_finite(penalty_only)
        _, bounded = _split_directions(penalty_only.losses.mix(first.q), _FLAT_CURVATURE_UNDER_Q)
        flat = np.column_stack([unseen, first_basis @ bounded])

    second_basis = np.column_stack([np.linalg.qr(flat)[0], first_basis @ first.v])
    restricted = problem.substitute(second_basis)
    has_bounded = flat.shape[1] > unseen.shape[1]
    if has_bounded:
        second = _minimise_base_at_least_penalty(restricted, first)
        return replace(second, v=second_basis @ second.v)
    return replace(first, v=second_basis @ minimise_quadratic(restricted.base), ties=None)


def _whiten_for_penalty(problem: Problem, seen: Floats) -> Floats:
    """Return a basis in which the mean loss has unit curvature, and its minimum at the origin.

    `seen` holds eigenvectors of Σ w_e Q_e, with shape (n_coords, n_seen), so scaling them is all
    the whitening that is needed. The basis has one more column, for the origin.
    """
    weights = problem.adversary.weights
    basis = np.column_stack([seen, _make_origin(problem)])
    mean_loss = problem.losses.substitute(basis).mix(weights)
    basis[:, :-1] /= np.sqrt(mean_loss.diagonal()[:-1])

    scaled_mean_loss = problem.losses.substitute(basis).mix(weights)
    basis[:, -1] = basis @ minimise_quadratic(scaled_mean_loss)
    return basis


def _minimise_base_at_least_penalty(problem: Problem, least: Solution) -> Solution:
    """Minimise the base while the penalty stays at its minimum, which `least` has certified.

    A finite γ stands in for that constraint, and is raised until the penalty is close enough. Where
    the penalty has a kink at its minimum, some finite γ is exact. Elsewhere it is nearly so.
    """
    scale = max(least.objective, problem.floor)
    for power in _PENALTY_POWERS:
        solution = _solve_finite(replace(problem, gamma=10.0**power / scale))
        excess = solution.penalty - least.objective
        if excess <= PROMISED_GAP / 10 * scale:
            break

    # The lower bound on the penalty is still the first stage's, and so is the q that proves it.
    slack = max(excess + least.slack, 0.0)
    return Solution(
        v=solution.v,
        q=least.q,
        objective=solution.penalty,
        slack=slack,
        gap=max(slack / scale, solution.gap),
        penalty=solution.penalty,
        threshold=solution.threshold,
    )


def _keep_only_penalty(problem: Problem, basis: Floats) -> Problem:
    """Return the problem of minimising the penalty alone over the points v = basis ṽ."""
    n_coords = basis.shape[1]
    return replace(
        problem,
        base=np.zeros((n_coords, n_coords)),
        losses=problem.losses.substitute(basis),
        gamma=1.0,
    )


def _split_directions(matrix: Floats, flat_curvature: float) -> tuple[Floats, Floats]:
    """Return the directions of x in which v'Mv is curved, and those in which it is flat.

    Both are orthonormal columns of length n_coords. They end in 0, so adding them to a point keeps
    its last entry at 1.
    """
    curvatures, eigenvectors = np.linalg.eigh(matrix[:-1, :-1])
    directions = np.vstack([eigenvectors, np.zeros(len(curvatures))])
    curved = directions[:, curvatures > flat_curvature]
    flat = directions[:, curvatures <= flat_curvature]
    return curved, flat


def _make_origin(problem: Problem) -> Floats:
    """Return the point with x = 0."""
    return np.append(np.zeros(len(problem.base) - 1), 1.0)

"""Solves a problem with a finite γ > 0 on all of its losses, in the cheapest way that certifies it.

    The problem                       The way
    The adversary has no choice       One linear solve, unless there is a lasso
    The CVaR of squares, no lasso     The active-set method, in a subspace if there are many
                                      coordinates, with the interior point as its fallback
    Anything else                     The interior point

`core` and `screening` call it.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from cvar_anchor_scale.arrays import Floats, Mask
from cvar_anchor_scale.solve.active_set import solve_by_active_set
from cvar_anchor_scale.solve.adversaries import Tail
from cvar_anchor_scale.solve.certificate import certify
from cvar_anchor_scale.solve.interior import solve_by_interior_point
from cvar_anchor_scale.solve.linear_algebra import minimise_quadratic, solve_semidefinite
from cvar_anchor_scale.solve.losses import Quadratics, Squares
from cvar_anchor_scale.solve.problem import AIMED_GAP, Problem, Solution

_N_FRANK_WOLFE_STEPS = 10
# The active-set method's budgets, from a neighbour's solution and from a rough point.
_MOST_WARM_PIVOTS = 60
_MOST_ROUGH_PIVOTS = 120
# With more coordinates, there are too many ties to find one by one from a rough point.
_MOST_COORDS_FROM_ROUGH = 60

# With more coordinates than this, a subspace is tried first.
_MOST_COORDS_WITHOUT_SUBSPACE = 120
_MOST_SUBSPACES = 8
# A subspace with more than this share of all dimensions saves too little.
_MOST_SUBSPACE_SHARE = 0.6
# The candidates for the tail are those in a tail that is this much wider.
_TAIL_WIDENING = 1.5
# A loss with more than this share of its cap is in the tail.
_LEAST_TAIL_WEIGHT = 1e-3


def solve_directly(problem: Problem, start: Solution | None) -> Solution:
    """Return the best point that was found, from `start` if that helps."""
    adversary = problem.adversary
    losses = problem.losses
    if adversary.is_mean:
        return _solve_for_mean(problem)
    if not isinstance(adversary, Tail) or not isinstance(losses, Squares) or problem.lasso:
        return solve_by_interior_point(problem)

    if len(problem.base) > _MOST_COORDS_WITHOUT_SUBSPACE:
        solution = _solve_in_subspace(problem, losses, adversary, start)
        if solution:
            return solution
    return _solve_by_pivoting(problem, adversary, start)


def _solve_for_mean(problem: Problem) -> Solution:
    """Solve a problem in which q = w is the only choice, as in anchor regression."""
    adversary = problem.adversary
    mean_loss = problem.losses.mix(adversary.weights)
    if not problem.lasso:
        v = minimise_quadratic(problem.base + problem.gamma * mean_loss)
        return certify(problem, v, adversary.weights)

    # The interior point needs room between q and its caps, and at α = 1 there is none. So it gets
    # the mean as a single loss, whose weight of 1 is well inside the cap of 2 that α = 0 gives.
    single_loss = replace(
        problem,
        losses=Quadratics(mean_loss[None]),
        adversary=Tail(weights=np.ones(1), alpha=0),
    )
    solution = solve_by_interior_point(single_loss)
    _, threshold = adversary.find_worst_case(problem.losses.evaluate(solution.v))
    return replace(solution, q=adversary.weights, threshold=threshold)


def _solve_by_pivoting(problem: Problem, tail: Tail, start: Solution | None) -> Solution:
    """Solve a CVaR of squares by the active-set method, from ever more costly starts."""
    if problem.is_rough:
        return solve_by_interior_point(problem)
    pivoted = None
    if start:
        pivoted = solve_by_active_set(problem, tail, start, _MOST_WARM_PIVOTS)
    if not pivoted and len(problem.base) <= _MOST_COORDS_FROM_ROUGH:
        rough = _find_rough_start(problem, tail)
        pivoted = solve_by_active_set(problem, tail, rough, _MOST_ROUGH_PIVOTS)
    if pivoted and pivoted.gap <= AIMED_GAP:
        return pivoted

    return _polish(problem, tail, solve_by_interior_point(problem))


def _polish(problem: Problem, tail: Tail, interior: Solution) -> Solution:
    """Give exact zeros and ties to an interior point, whose weights are all positive."""
    # There can be about as many ties as coordinates, and each takes a pivot to find.
    pivoted = solve_by_active_set(problem, tail, interior, most_pivots=3 * len(interior.v) + 20)
    if pivoted and pivoted.gap <= max(interior.gap, AIMED_GAP):
        return pivoted
    return interior


def _find_rough_start(problem: Problem, tail: Tail) -> Solution:
    """Return a point near the optimum, from a few Frank-Wolfe steps on the dual.

    The dual function's gradient in q is γ f(v), where v is the best point for q. The allowed q that
    goes furthest along that gradient is the worst one for v, and each step moves a shrinking share
    of the way there. Such a step costs less than a pivot.
    """
    q = tail.weights
    for step in range(_N_FRANK_WOLFE_STEPS):
        v = minimise_quadratic(problem.base + problem.gamma * problem.losses.mix(q))
        worst_q = tail.find_worst_weights(problem.losses.evaluate(v))
        q = q + (worst_q - q) * 2 / (step + 3)
    return _make_start(v, q)


def _make_start(v: Floats, q: Floats) -> Solution:
    """Wrap a point as a start for the active-set method, without the cost of certifying it."""
    return Solution(
        v=v,
        q=q,
        objective=math.inf,
        slack=math.inf,
        gap=math.inf,
        penalty=math.inf,
        threshold=None,
    )


def _solve_in_subspace(
    problem: Problem, squares: Squares, tail: Tail, start: Solution | None
) -> Solution | None:
    """Solve in a subspace with one direction for each loss that may be in the tail.

    Only the losses in the tail pull on the optimum, so it lies in the subspace if the candidates
    include them all. The certificate of the whole problem tells whether they did, and if not there
    is another round with more. Returns None if the candidates or the rounds become too many.
    """
    # A start with weight on every loss, such as a fit at α = 1, says little about the tail.
    is_candidate = np.zeros(len(tail.weights), np.bool_)
    has_tail = start is not None and start.q.min() == 0
    if start and len(start.q) == len(tail.weights):  # Screening starts from other losses.
        is_in_start = start.q > _LEAST_TAIL_WEIGHT * tail.caps
        has_tail = not is_in_start.all()
        if has_tail:
            is_candidate = is_in_start
    v = start.v if start and has_tail else _find_rough_start(problem, tail).v

    wider_tail = Tail(tail.weights, alpha=min(_TAIL_WIDENING * tail.alpha, 1.0))
    may_pivot = not problem.is_rough
    for _ in range(_MOST_SUBSPACES):
        is_candidate |= wider_tail.find_worst_weights(squares.evaluate(v)) > 0
        if is_candidate.sum() > _MOST_SUBSPACE_SHARE * len(v):
            return None

        basis = _build_subspace(problem, squares, is_candidate)
        subproblem = problem.substitute(basis)
        # The directions are orthonormal, so this is the point of the subspace nearest to v.
        nearest_x = basis[:, :-1].T @ (v - basis[:, -1])
        nearest = _make_start(np.append(nearest_x, 1), tail.weights)
        restricted = None
        if may_pivot:
            restricted = solve_by_active_set(subproblem, tail, nearest, _MOST_WARM_PIVOTS)
        if not restricted or restricted.gap > AIMED_GAP:
            # There are too many ties to find one by one, so only the last round is polished.
            may_pivot = False
            restricted = solve_by_interior_point(subproblem)

        v = basis @ restricted.v
        solution = certify(problem, v, restricted.q)
        if solution.gap <= problem.aimed_gap and not may_pivot and not problem.is_rough:
            restricted = _polish(subproblem, tail, restricted)
            solution = certify(problem, basis @ restricted.v, restricted.q)
        if solution.gap <= problem.aimed_gap:
            return replace(solution, ties=restricted.ties)
        is_candidate |= restricted.q > _LEAST_TAIL_WEIGHT * tail.caps
    return None


def _build_subspace(problem: Problem, squares: Squares, is_candidate: Mask) -> Floats:
    """Return a basis of the points that are optimal for some q on the candidates alone.

    Its shape is (n_coords, n_candidates + 1): orthonormal directions, and then an origin.
    """
    # The best point for q has (Bv + γ Σ q_e (a_e'v) a_e)_x = 0. B alone is singular, since it does
    # not see the intercept. So let M = B + γ Σ (cap_e/2) a_e a_e', summed over the candidates. Then
    #     (Mv)_x = γ Σ (cap_e/2 - q_e) (a_e'v) (a_e)_x,
    # which makes x the minimiser of v'Mv plus a combination of the directions M_xx⁻¹(a_e)_x.
    half_caps = np.where(is_candidate, problem.adversary.caps / 2, 0)
    matrix = problem.base + problem.gamma * squares.mix(half_caps)
    right_sides = np.column_stack([squares.rows[is_candidate, :-1].T, -matrix[:-1, -1]])
    solved = solve_semidefinite(matrix[:-1, :-1], right_sides)
    directions = solved[:, :-1]
    minimiser = solved[:, -1]

    basis = np.zeros((len(matrix), solved.shape[1]))
    basis[:-1, :-1] = np.linalg.qr(directions)[0]
    basis[:, -1] = np.append(minimiser, 1)
    return basis

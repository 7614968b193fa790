"""Solves a problem by the cheapest way that certifies it, including the limits γ = 0 and γ = ∞."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.solve.active_set import active_set
from cvar_anchor_scale.solve.adversaries import Tail
from cvar_anchor_scale.solve.interior import interior_point
from cvar_anchor_scale.solve.losses import Quadratics, Squares
from cvar_anchor_scale.solve.problem import (
    AIMED_GAP,
    PROMISED_GAP,
    Problem,
    Solution,
    certify,
    cholesky,
    minimiser,
    solve_lower,
)

_SCREEN_ABOVE = 2_000
_WARM_PIVOTS = 60
_MOST_SUBSPACES = 8
_ROUGH_STEPS = 10
_FEW_COLUMNS = 60  # with more, there are too many ties to find one by one


def solve(problem: Problem, start: Solution | None = None) -> Solution:
    """The best point found, from `start` if that helps. The caller must judge its gap."""
    with np.errstate(all="ignore"):
        if problem.gamma == 0:
            return _without_penalty(problem)
        if problem.gamma == math.inf:
            return _penalty_first(problem)
        return _finite(problem, start if start and len(start.v) == len(problem.base) else None)


def _finite(problem: Problem, start: Solution | None) -> Solution:
    adversary = problem.adversary
    if adversary.is_mean:
        mean = problem.terms.mixed(adversary.weights)
        if not problem.lasso:
            return certify(
                problem, minimiser(problem.base + problem.gamma * mean), adversary.weights
            )
        single = interior_point(
            replace(problem, terms=Quadratics(mean[None]), adversary=Tail(np.ones(1), 0))
        )
        return replace(
            single,
            q=adversary.weights,
            threshold=adversary.worst(problem.terms.values(single.v))[1],
        )
    if isinstance(adversary, Tail) and not problem.lasso and len(adversary.weights) > _SCREEN_ABOVE:
        return _screened(problem, adversary, start)
    return _direct(problem, start)


def _rough(problem: Problem, tail: Tail) -> Solution:
    """A point near the optimum, from a few Frank-Wolfe steps on the dual, which each cost less than a pivot."""
    q = tail.weights
    for step in range(_ROUGH_STEPS):
        v = minimiser(problem.base + problem.gamma * problem.terms.mixed(q))
        q = q + (tail.worst_weights(problem.terms.values(v)) - q) * 2 / (step + 3)
    return Solution(v, q, math.inf, math.inf, math.inf, math.inf, None)


def _in_subspace(
    problem: Problem, terms: Squares, tail: Tail, start: Solution | None
) -> Solution | None:
    """Only the terms in the tail pull on the optimum. Solve in the directions of their pulls, while those are few."""
    v = start.v if start and start.q.min() == 0 else _rough(problem, tail).v
    wider = Tail(tail.weights, min(1.5 * tail.alpha, 1.0))
    working = np.zeros(len(tail.weights), np.bool_)
    for _ in range(_MOST_SUBSPACES):
        working |= wider.worst_weights(terms.values(v)) > 0
        if working.sum() > 0.6 * len(v):
            return None
        matrix = problem.base + problem.gamma * terms.mixed(np.where(working, tail.caps / 2, 0))
        factor = cholesky(matrix[:-1, :-1])
        pulls = solve_lower(
            factor,
            solve_lower(factor, np.column_stack([terms.rows[working, :-1].T, -matrix[:-1, -1]])),
            transposed=True,
        )
        basis = np.zeros((len(v), pulls.shape[1]))
        basis[:-1, :-1] = np.linalg.qr(pulls[:, :-1])[0]
        basis[:, -1] = np.append(pulls[:, -1], 1)
        near = Solution(
            np.append(basis[:, :-1].T @ (v - basis[:, -1]), 1),
            tail.weights,
            math.inf,
            math.inf,
            math.inf,
            math.inf,
            None,
        )
        small = _pivoted(problem.through(basis), tail, near)
        if (whole := certify(problem, v := basis @ small.v, small.q)).gap <= AIMED_GAP:
            return replace(whole, ties=small.ties)
        working |= small.q > 1e-9 * tail.caps
    return None


def _direct(problem: Problem, start: Solution | None) -> Solution:
    tail, terms = problem.adversary, problem.terms
    if not isinstance(tail, Tail) or not isinstance(terms, Squares) or problem.lasso:
        return interior_point(problem)
    if len(problem.base) > 2 * _FEW_COLUMNS and (
        found := _in_subspace(problem, terms, tail, start)
    ):
        return found
    return _pivoted(problem, tail, start)


def _pivoted(problem: Problem, tail: Tail, start: Solution | None) -> Solution:
    terms = problem.terms
    assert isinstance(terms, Squares)
    warm = start and active_set(problem, terms.rows, tail, start, _WARM_PIVOTS)
    if not warm and len(problem.base) <= _FEW_COLUMNS:
        warm = active_set(problem, terms.rows, tail, _rough(problem, tail), 2 * _WARM_PIVOTS)
    if warm and warm.gap <= AIMED_GAP:
        return warm
    # The interior point ends with every weight positive. Pivoting from there gives exact zeros and ties.
    cold = interior_point(problem)
    exact = active_set(problem, terms.rows, tail, cold, 3 * len(cold.v) + 20)
    return exact if exact and exact.gap <= max(cold.gap, AIMED_GAP) else cold


def _screened(problem: Problem, tail: Tail, start: Solution | None) -> Solution:
    """Solve for the terms near the threshold, with the others fixed in or out, until none is on the wrong side."""
    count, caps = len(tail.weights), tail.caps
    if start is None:
        sample = np.union1d(np.arange(0, count, 8), np.argpartition(-caps, 100)[:100])
        weights = tail.weights[sample] * np.where(
            caps[sample] >= np.partition(caps, -100)[-100], 1, 8
        )
        guess = replace(
            problem,
            terms=problem.terms.take(sample),
            adversary=Tail(weights / weights.sum(), tail.alpha),
        )
        start = _finite(guess, None)
    values = problem.terms.values(start.v)
    above, edge = tail.split(values)
    band = 200 + 2 * math.isqrt(len(above))
    fixed, free = np.zeros(count, np.bool_), np.zeros(count, np.bool_)
    fixed[above[:-band]] = True
    nearest = min(len(above) + band, count)
    free[np.argpartition(-values, nearest - 1)[:nearest]] = free[edge] = free[above[-band:]] = True
    free &= ~fixed
    while True:
        q, which = np.where(fixed, caps, 0.0), np.flatnonzero(free)
        rest, mass = 1 - float(q.sum()), float(caps[which].sum())
        reduced = replace(
            problem,
            base=problem.base + problem.gamma * problem.terms.mixed(q),
            terms=problem.terms.take(which),
            adversary=Tail(caps[which] / mass, min(rest / mass, 1.0)),
            gamma=problem.gamma * rest,
        )
        start = (_finite if reduced.adversary.is_mean else _direct)(
            reduced, replace(start, ties=None)
        )
        q[which] = rest * start.q
        assert start.threshold is not None
        error = np.where(fixed, -1, 1) * (problem.terms.values(start.v) - start.threshold)
        wrong = np.flatnonzero((error > 1e-12 * abs(start.threshold)) & ~free)
        if not len(wrong):
            return certify(problem, start.v, q)
        if len(wrong) > 2 * len(which):
            wrong = wrong[
                np.argpartition(-error[wrong] * caps[wrong], 2 * len(which))[: 2 * len(which)]
            ]
        free[wrong], fixed[wrong] = True, False


def _directions(matrix: Floats, below: float) -> tuple[Floats, Floats]:
    """Orthonormal directions of x in which v'Mv is curved and in which it is flat, as columns of length n."""
    curvature, directions = np.linalg.eigh(matrix[:-1, :-1])
    directions = np.vstack([directions, np.zeros(len(curvature))])
    return directions[:, curvature > below], directions[:, curvature <= below]


def _origin(problem: Problem) -> Floats:
    return np.append(np.zeros(len(problem.base) - 1), 1.0)


def _without_penalty(problem: Problem) -> Solution:
    """γ → 0: minimise the base, and among its minimisers (the intercept is always free) the penalty."""
    curved, flat = _directions(problem.base, 1e-14)
    first = np.column_stack([curved, _origin(problem)])
    alone = replace(problem.through(first), adversary=Tail(problem.adversary.weights, 1.0))
    best = certify(alone, minimiser(alone.base), alone.adversary.weights)
    basis = np.column_stack([flat, first @ best.v])
    second = _finite(
        replace(problem.through(basis), base=np.zeros((basis.shape[1],) * 2), gamma=1.0), None
    )
    gap = max(best.gap, second.gap)
    return replace(
        second, v=basis @ second.v, objective=best.objective, slack=best.slack, gap=gap, ties=None
    )


def _penalty_first(problem: Problem) -> Solution:
    """γ → ∞: minimise the penalty, and among its minimisers the base. The objective is the penalty."""
    weights = problem.adversary.weights
    curved, flat = _directions(problem.terms.mixed(weights), 1e-14)
    first = np.column_stack([curved, _origin(problem)])
    between = problem.through(first).terms.mixed(weights)
    first[:, :-1] /= np.sqrt(between.diagonal()[:-1])  # whiten for the penalty alone
    first[:, -1] = first @ minimiser(problem.terms.through(first).mixed(weights))
    alone = replace(problem.through(first), base=np.zeros((first.shape[1],) * 2), gamma=1.0)
    best = certify(alone, _origin(alone), weights)
    if best.gap > AIMED_GAP:
        best = _finite(alone, None)
        # Terms with weight keep their values across all minimisers; the others need only stay under the threshold.
        flat = np.column_stack([flat, first @ _directions(alone.terms.mixed(best.q), 1e-8)[1]])
    basis = np.column_stack([np.linalg.qr(flat)[0], first @ best.v])
    inner, scale = problem.through(basis), max(best.objective, problem.floor)
    if flat.shape[1] == len(first) - first.shape[1]:  # only directions that the penalty cannot see
        return replace(best, v=basis @ minimiser(inner.base), ties=None)
    for power in range(1, 12):  # a finite multiplier is exact at a kink, and nearly so elsewhere
        second = _finite(replace(inner, gamma=10.0**power / scale), None)
        slack = max(second.penalty - best.objective + best.slack, 0.0)
        if second.penalty - best.objective <= PROMISED_GAP / 10 * scale:
            break
    gap = max(slack / scale, second.gap)
    return Solution(
        basis @ second.v, best.q, second.penalty, slack, gap, second.penalty, second.threshold
    )

"""Solves a CVaR of very many losses by solving only for those near the threshold.

A loss far above the threshold takes its whole cap at the optimum, and one far below takes nothing.
So, from a point near the optimum, guess three sets: the losses *fixed* at their cap, the *free*
ones in a band around the threshold, and the others, which are left out. The fixed losses join the
base. With ρ = 1 - Σ_fixed cap_e the weight that they leave, and q_e = ρ q̃_e for the free losses,

    v'(B + γ Σ_fixed cap_e Q_e)v  +  γρ max Σ_free q̃_e f_e(v),   Σq̃ = 1,   0 ≤ q̃_e ≤ cap_e/ρ

is again a CVaR problem, and a small one. Suppose that at its solution no fixed loss is below the
threshold and no loss that was left out is above it. Then q is also the worst choice in the whole
problem, which is therefore solved. Otherwise the misplaced losses become free, and the small
problem is solved again. The free set only grows, so this ends.

`core` decides when to screen, and `direct` solves the small problems.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints, Mask
from cvar_anchor_scale.solve.adversaries import Tail
from cvar_anchor_scale.solve.certificate import certify
from cvar_anchor_scale.solve.direct import solve_directly
from cvar_anchor_scale.solve.problem import Problem, Solution

# A sample has every eighth loss, and the hundred with the most weight.
_SAMPLE_STRIDE = 8
_N_HEAVIEST = 100
# At least this many losses on either side of the threshold are free at first.
_NARROWEST_BAND = 200
# A loss that is this close to the threshold, in relative terms, is right on either side of it.
_TIE_TOLERANCE = 1e-12


def sample_losses(problem: Problem, tail: Tail) -> Problem:
    """Return the problem on about an eighth of its losses, whose solution is a cheap start."""
    caps = tail.caps
    regular = np.arange(0, len(caps), _SAMPLE_STRIDE)
    heaviest = np.argpartition(-caps, _N_HEAVIEST)[:_N_HEAVIEST]
    sample = np.union1d(regular, heaviest)

    # A heavy loss stands only for itself, and any other also for those that were skipped.
    least_heavy_cap = np.partition(caps, -_N_HEAVIEST)[-_N_HEAVIEST]
    n_represented = np.where(caps[sample] >= least_heavy_cap, 1, _SAMPLE_STRIDE)
    weights = tail.weights[sample] * n_represented
    return replace(
        problem,
        losses=problem.losses.take(sample),
        adversary=Tail(weights / weights.sum(), tail.alpha),
    )


def solve_by_screening(problem: Problem, tail: Tail, start: Solution) -> Solution:
    """Solve a problem without a lasso whose adversary is `tail`, ranking its losses at `start`."""
    caps = tail.caps
    is_fixed, is_free = _guess_sets(tail, problem.losses.evaluate(start.v))
    solution = start
    while True:
        free = np.flatnonzero(is_free)
        q = np.where(is_fixed, caps, 0.0)
        weight_left = 1 - float(q.sum())
        reduced = _reduce_problem(problem, q, free, weight_left)
        # The ties of the last solution are indices into another set of losses.
        solution = solve_directly(reduced, replace(solution, ties=None))
        q[free] = weight_left * solution.q

        # How far each loss is on the wrong side: below if it is fixed, and above if it is left out.
        threshold = solution.threshold
        assert threshold is not None
        heights = problem.losses.evaluate(solution.v) - threshold
        errors = np.where(is_fixed, -1, 1) * heights
        is_wrong = errors > _TIE_TOLERANCE * abs(threshold)
        misplaced = np.flatnonzero(is_wrong & ~is_free)
        if not len(misplaced):
            return certify(problem, solution.v, q)

        # A poor start misplaces many losses. Free only those that matter most to the penalty, so
        # that the small problem at most triples.
        most_freed = 2 * len(free)
        if len(misplaced) > most_freed:
            costs = errors[misplaced] * caps[misplaced]
            misplaced = misplaced[np.argpartition(-costs, most_freed)[:most_freed]]
        is_free[misplaced] = True
        is_fixed[misplaced] = False


def _guess_sets(tail: Tail, loss_values: Floats) -> tuple[Mask, Mask]:
    """Return which losses are fixed at their cap and which are free, each of shape (n_losses,)."""
    n_losses = len(loss_values)
    above, edge = tail.split(loss_values)
    band = _NARROWEST_BAND + 2 * math.isqrt(len(above))

    is_fixed = np.zeros(n_losses, np.bool_)
    is_fixed[above[:-band]] = True

    n_largest = min(len(above) + band, n_losses)
    largest = np.argpartition(-loss_values, n_largest - 1)[:n_largest]
    is_free = np.zeros(n_losses, np.bool_)
    is_free[largest] = True
    # Among equal losses, the partition may have picked others than the tail did.
    is_free[edge] = True
    is_free[above[-band:]] = True
    is_free &= ~is_fixed
    return is_fixed, is_free


def _reduce_problem(problem: Problem, fixed_q: Floats, free: Ints, weight_left: float) -> Problem:
    """Return the small problem of the module's docstring, in which ρ is `weight_left`.

    `fixed_q` holds the caps of the fixed losses, and 0 for the others.
    """
    free_caps = problem.adversary.caps[free]
    total_cap = float(free_caps.sum())
    # These weights over this α are the caps cap_e/ρ.
    tail = Tail(weights=free_caps / total_cap, alpha=min(weight_left / total_cap, 1.0))
    return replace(
        problem,
        base=problem.base + problem.gamma * problem.losses.mix(fixed_q),
        losses=problem.losses.take(free),
        adversary=tail,
        gamma=problem.gamma * weight_left,
    )

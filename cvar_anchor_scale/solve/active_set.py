"""An active-set method for the CVaR of squares: exact in a few pivots when it starts near the answer.

With τ the root of the threshold, each term is above τ (it takes its cap), tied with it, or below. For one such
division the problem is a quadratic in (x, τ) under the linear constraints ±a_e'v = τ, which is one linear solve.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.solve.adversaries import Tail
from cvar_anchor_scale.solve.problem import Problem, Solution, certify

_TIE = 1e-11


def _division(tail: Tail, residuals: Floats, start: Solution) -> tuple[Floats, list[int]]:
    """The cap of each term above the threshold (0 for the others), and the tied terms."""
    caps, sizes = tail.caps, np.abs(residuals)
    if start.ties is not None and len(start.ties) and len(start.q) == len(caps):
        held = np.where(start.q > 0, caps, 0.0)
        held[start.ties] = 0
        if held.sum() < 1 <= held.sum() + caps[start.ties].sum() + 1e-12:
            return held, start.ties.tolist()
    above, edge = tail.split(sizes)
    held = np.zeros(len(caps))
    held[above] = caps[above]
    return held, [edge]


def active_set(
    problem: Problem, rows: Floats, tail: Tail, start: Solution, pivots: int
) -> Solution | None:
    """The optimum, or None if it takes too many pivots or meets a degenerate division."""
    n, caps, gamma = rows.shape[1] - 1, tail.caps, problem.gamma
    v = start.v.copy()
    residuals = rows @ v
    held, ties = _division(tail, residuals, start)
    level = abs(float(residuals[ties[0]]))
    base = problem.base / gamma
    matrix = base + problem.terms.mixed(held)
    damping = 1e-14 * np.diag(
        np.minimum(matrix.diagonal()[:n] + 1e-2, 1.0)
    )  # for directions that nothing holds yet
    side = np.where(held > 0, 1.0, -1.0)
    side[ties] = 0
    for _ in range(pivots):
        rest, count = 1 - float(held.sum()), len(ties)
        signed = rows[ties] * np.copysign(1, residuals[ties])[:, None]
        system = np.zeros((n + 1 + count, n + 1 + count))
        system[:n, :n], system[n, n] = matrix[:n, :n] + damping, rest
        system[n + 1 :, :n], system[n + 1 :, n] = signed[:, :n], -1
        system[: n + 1, n + 1 :] = system[n + 1 :, : n + 1].T
        try:
            step = np.linalg.solve(
                system, np.concatenate([-matrix[:n] @ v, [-rest * level], level - signed @ v])
            )
        except np.linalg.LinAlgError:
            return None
        change, rise = rows[:, :n] @ step[:n], float(step[n])
        # A term above keeps its sign, and one below is stopped on the side where it would end up.
        sign = np.copysign(1, np.where(side > 0, residuals, residuals + change))
        now = side * (sign * residuals - level)
        after = now + side * (sign * change - rise)
        blockers = (after < -_TIE * level).nonzero()[0]
        length = 1.0
        if len(blockers):
            distance = np.maximum(now[blockers], 0)
            lengths = distance / (distance - after[blockers])
            first = int(lengths.argmin())
            length, term = float(lengths[first]), int(blockers[first])
        v[:n] += length * step[:n]
        residuals, level = rows @ v, level + length * rise
        if not level > 0:
            return None
        if len(blockers):
            ties.append(term)
            side[term], weight = 0, 0.0
        else:
            q = step[n + 1 :] / level
            excess = np.maximum(-q, np.where(caps[ties] < rest, q - caps[ties], -1))
            worst = int(excess.argmax()) if ties else 0
            if not ties or excess[worst] <= 1e-13:
                held[ties] = q
                return replace(certify(problem, v, held), ties=np.array(ties, np.int64))
            term = ties.pop(worst)
            side[term], weight = (-1, 0.0) if q[worst] < 0 else (1, float(caps[term]))
        if weight != held[term]:
            held[term] = weight
            matrix = base + problem.terms.mixed(held)
    return None

"""CVaR over more anchor rows than fit in memory, by cutting planes.

The mean residual of a row with whitened anchors u is (u, 1)'Pv. Any allowed weights q give the lower bound
v'P'(Σ q (u, 1)(u, 1)')Pv on the penalty, whatever v is. Each round of passes finds the worst weights for the current
fits. That gives their exact objective, and one more such cut for every fit with the same or a smaller α.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.solve.adversaries import Tail
from cvar_anchor_scale.solve.core import solve
from cvar_anchor_scale.solve.losses import Quadratics
from cvar_anchor_scale.solve.problem import PROMISED_GAP, Problem, Solution

Pass: TypeAlias = Callable[[], Iterable[tuple[Floats, Floats]]]
"""Streams blocks of rows (u, 1) with their weights, which sum to 1 over the pass."""

_BINS = 1 << 13
_MOST_ROUNDS = 300


@dataclass(frozen=True, eq=False)
class StreamedFit:
    """A problem whose terms are still to be found, with its α and its map P."""

    problem: Problem
    alpha: float
    projection: Floats


def _brackets(rows: Pass, directions: Floats, alphas: Floats) -> tuple[Floats, Floats]:
    """For each direction, a narrow range of |residual| that holds the threshold, from nested histograms."""
    low, high = np.zeros(len(alphas)), np.zeros(len(alphas))
    for block, _ in rows():
        high = np.maximum(
            high, np.abs(directions @ block.T).max(axis=1, initial=0) * (1 + 1e-9) + 1e-300
        )
    for _ in range(3):
        mass, width = np.zeros((len(alphas), _BINS + 2)), (high - low) / _BINS
        for block, weights in rows():
            for i, direction in enumerate(directions):
                bins = np.clip(
                    (np.abs(block @ direction) - low[i]) / width[i] + 1, 0, _BINS + 1
                ).astype(np.int64)
                mass[i] += np.bincount(bins, weights, _BINS + 2)
        from_top = (mass[:, ::-1].cumsum(axis=1) < alphas[:, None]).sum(axis=1)
        low = low + (_BINS - np.clip(from_top, 1, _BINS)) * width
        high = low + width
    margin = 1e-14 * high
    return np.maximum(low - margin, 0), high + margin


def _tails(rows: Pass, directions: Floats, alphas: Floats) -> list[tuple[Floats, float, float]]:
    """For each direction: the tail's second moment, an upper bound on the CVaR, and the threshold."""
    low, high = _brackets(rows, directions, alphas)
    moments = np.zeros((len(alphas), 2, directions.shape[1], directions.shape[1]))
    for block, weights in rows():
        for i, direction in enumerate(directions):
            sizes = np.abs(block @ direction)
            for moment, chosen in zip(
                moments[i], (sizes > high[i], (sizes >= low[i]) & (sizes <= high[i])), strict=True
            ):
                moment += (block[chosen].T * weights[chosen]) @ block[chosen]
    results = []
    for (above, edge), direction, alpha, bottom, top in zip(
        moments, directions, alphas, low, high, strict=True
    ):
        # The rows in the bracket share what weight is left. None of them is larger than its top.
        left = max(alpha - above[-1, -1], 0.0)
        cut = above + min(left / max(edge[-1, -1], 1e-300), 1.0) * edge
        at_most = min(
            top**2 * left, float(direction @ edge @ direction) - bottom**2 * (edge[-1, -1] - left)
        )
        penalty = (float(direction @ above @ direction) + at_most) / alpha
        results.append((cut / max(alpha, cut[-1, -1]), penalty, float(bottom**2)))
    return results


def solve_streamed(fits: Sequence[StreamedFit], rows: Pass) -> list[Solution]:
    """The best point found for each fit, for finite γ > 0. The caller must judge the gaps."""
    cuts: list[tuple[float, Floats]] = [
        (1.0, np.eye(len(fits[0].projection)))
    ]  # q = w, as the anchors are whitened
    best: dict[int, Solution] = {}
    waiting = list(range(len(fits)))
    for _ in range(_MOST_ROUNDS):
        trials = []
        for fit in (fits[i] for i in waiting):
            valid = np.array([cut for alpha, cut in cuts if alpha >= fit.alpha])
            adversary = Tail(np.full(len(valid), 1 / len(valid)), 0)
            trials.append(
                solve(
                    replace(
                        fit.problem,
                        terms=Quadratics(valid).through(fit.projection),
                        adversary=adversary,
                    )
                )
            )
        directions = np.array(
            [fits[i].projection @ trial.v for i, trial in zip(waiting, trials, strict=True)]
        )
        tails = _tails(rows, directions, np.array([fits[i].alpha for i in waiting]))
        for i, trial, (cut, penalty, threshold) in zip(waiting, trials, tails, strict=True):
            problem = fits[i].problem
            cuts.append((fits[i].alpha, cut))
            objective = trial.objective + problem.gamma * (penalty - trial.penalty)
            lower = trial.objective - trial.slack
            point = replace(
                trial, objective=objective, penalty=penalty, threshold=threshold, q=np.zeros(0)
            )
            if i in best:
                lower = max(lower, best[i].objective - best[i].slack)
                point = min(point, best[i], key=lambda solution: solution.objective)
            slack = max(point.objective - lower, 0.0)
            best[i] = replace(point, slack=slack, gap=slack / max(point.objective, problem.floor))
        if not (waiting := [i for i in waiting if best[i].gap > PROMISED_GAP / 2]):
            break
    return [best[i] for i in range(len(fits))]

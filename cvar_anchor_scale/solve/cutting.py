"""Solves a CVaR over more anchor rows than fit in memory, by cutting planes.

With continuous anchors every row is a loss. Let h be a row's whitened anchors followed by a 1. Its
mean residual is h'Pv for a matrix P that all rows share, and its loss is the square of that. The
rows can only be read in passes, and `models.anchor_pass` supplies a function that makes one.

Cuts
----
For any allowed weights q on the rows,

    Σ q_i (h_i'Pv)²  =  v'P'KPv,   where K = Σ q_i h_i h_i'.

That is a lower bound on the penalty at every v, and it is exact where q is the worst choice. The
small matrix K is called a *cut*. Weights that are allowed for one α are allowed for any smaller α,
and K does not depend on γ, so the fits of a grid share their cuts.

Rounds
------
1. Solve each fit with the largest of its cuts in the place of the penalty. That objective is
   nowhere above the true one, so its lower bound holds for the true optimum too.
2. Read the rows to find the worst weights for each of those points. That gives the point's true
   objective, which is an upper bound on the optimum, and a new cut that is exact there.

A fit is done when its bounds meet. The second step takes five passes, however many fits there are:
one for the largest residual, three for histograms that bracket the threshold, and one for the cut.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.solve.adversaries import Tail
from cvar_anchor_scale.solve.core import solve
from cvar_anchor_scale.solve.losses import Quadratics
from cvar_anchor_scale.solve.problem import PROMISED_GAP, Problem, Solution

AnchorPass: TypeAlias = Callable[[], Iterable[tuple[Floats, Floats]]]
"""A function that reads all anchor rows once, and yields them in batches.

A batch is the rows h, with shape (n_rows, n_anchors + 1), and their weights, with shape (n_rows,).
The weights sum to 1 over the whole pass.
"""

# Three nested histograms narrow the threshold down to 2⁻³⁹, or 2e-12, of the largest residual.
_N_BINS = 1 << 13
_N_HISTOGRAMS = 3
_MOST_ROUNDS = 300


@dataclass(frozen=True, eq=False)
class StreamedFit:
    """One fit whose losses are still to be found."""

    problem: Problem  # its losses and its adversary are ignored
    alpha: float
    projection: Floats  # P: (n_anchors + 1, n_coords)


class _Cut(NamedTuple):
    """The second moment of the rows h, under weights that are allowed for `alpha` and below."""

    alpha: float
    matrix: Floats  # K: (n_anchors + 1, n_anchors + 1)


class _MeasuredTail(NamedTuple):
    """What a round's passes found out about the tail at one point."""

    cut: _Cut
    penalty: float  # a tight upper bound on the CVaR
    threshold: float


def solve_streamed(fits: Sequence[StreamedFit], rows: AnchorPass) -> list[Solution]:
    """Return the best point that was found for each fit. The caller must judge the gaps.

    Each fit needs a finite γ > 0 and no lasso. The solutions' q are empty, since they would have an
    entry for every row.
    """
    # The first cut is that of q = w. It is the identity, because the anchors are whitened.
    cuts = [_Cut(alpha=1.0, matrix=np.eye(len(fits[0].projection)))]
    best: dict[int, Solution] = {}
    unfinished = list(range(len(fits)))
    for _ in range(_MOST_ROUNDS):
        trials = {index: _solve_with_cuts(fits[index], cuts) for index in unfinished}

        directions = [fits[index].projection @ trials[index].v for index in unfinished]
        alphas = [fits[index].alpha for index in unfinished]
        tails = _measure_tails(rows, np.array(directions), np.array(alphas))

        for index, tail in zip(unfinished, tails, strict=True):
            cuts.append(tail.cut)
            best[index] = _tighten_bounds(fits[index].problem, trials[index], tail, best.get(index))

        unfinished = [index for index in unfinished if best[index].gap > PROMISED_GAP / 2]
        if not unfinished:
            break
    return [best[index] for index in range(len(fits))]


def _solve_with_cuts(fit: StreamedFit, cuts: Sequence[_Cut]) -> Solution:
    """Solve a fit with the largest of the cuts that hold for its α in the place of its penalty."""
    matrices = np.array([cut.matrix for cut in cuts if cut.alpha >= fit.alpha])
    losses = Quadratics(matrices).substitute(fit.projection)
    n_cuts = len(matrices)
    maximum = Tail(weights=np.full(n_cuts, 1 / n_cuts), alpha=0)
    return solve(replace(fit.problem, losses=losses, adversary=maximum))


def _tighten_bounds(
    problem: Problem, trial: Solution, tail: _MeasuredTail, previous: Solution | None
) -> Solution:
    """Return the better of a round's point and the previous best, with the better lower bound.

    `trial` solves the problem with cuts, and `tail` holds the true penalty at its point.
    """
    lower_bound = trial.objective - trial.slack
    best = replace(
        trial,
        objective=trial.objective + problem.gamma * (tail.penalty - trial.penalty),
        penalty=tail.penalty,
        threshold=tail.threshold,
        q=np.zeros(0),
    )
    if previous:
        lower_bound = max(lower_bound, previous.objective - previous.slack)
        if previous.objective < best.objective:
            best = previous

    slack = max(best.objective - lower_bound, 0.0)
    return replace(best, slack=slack, gap=slack / max(best.objective, problem.floor))


def _measure_tails(rows: AnchorPass, directions: Floats, alphas: Floats) -> list[_MeasuredTail]:
    """Measure the tail of the squared residuals for several fits at once, in five passes.

    `directions` holds each fit's Pv, with shape (n_fits, n_anchors + 1), so that a row's residual
    is h'direction. `alphas` has the shape (n_fits,).
    """
    lows, highs = _bracket_thresholds(rows, directions, alphas)

    # The sums of w h h' over the rows above each bracket, and over those inside it.
    n_fits, n_columns = directions.shape
    above = np.zeros((n_fits, n_columns, n_columns))
    inside = np.zeros((n_fits, n_columns, n_columns))
    for batch, weights in rows():
        for fit, direction in enumerate(directions):
            sizes = np.abs(batch @ direction)
            is_above = sizes > highs[fit]
            is_inside = (sizes >= lows[fit]) & (sizes <= highs[fit])
            above[fit] += (batch[is_above].T * weights[is_above]) @ batch[is_above]
            inside[fit] += (batch[is_inside].T * weights[is_inside]) @ batch[is_inside]

    return [
        _summarise_tail(
            directions[fit],
            alphas[fit],
            above=above[fit],
            inside=inside[fit],
            low=lows[fit],
            high=highs[fit],
        )
        for fit in range(n_fits)
    ]


def _summarise_tail(
    direction: Floats, alpha: float, *, above: Floats, inside: Floats, low: float, high: float
) -> _MeasuredTail:
    """Build a cut and a bound on the CVaR from the rows above and inside the bracket [low, high].

    `above` and `inside` are those rows' sums of w h h'. As h ends in 1, the last entry of such a
    sum is the rows' weight.
    """
    weight_inside = inside[-1, -1]
    weight_left = max(alpha - above[-1, -1], 0.0)

    # The rows in the bracket share the weight that is left, in proportion to w. That may not be the
    # very worst q, but it is allowed. The divisor is α, unless rounding would make Σq exceed 1.
    share_inside = min(weight_left / max(weight_inside, 1e-300), 1.0)
    tail_moment = above + share_inside * inside
    cut = tail_moment / max(alpha, tail_moment[-1, -1])

    # There are two upper bounds on what the worst q takes from the bracket. No residual that it
    # takes is larger than `high`, and none that it leaves out is smaller than `low`.
    bound_by_high = high**2 * weight_left
    squares_inside = float(direction @ inside @ direction)
    bound_by_low = squares_inside - low**2 * (weight_inside - weight_left)
    squares_above = float(direction @ above @ direction)
    penalty = (squares_above + min(bound_by_high, bound_by_low)) / alpha

    return _MeasuredTail(
        cut=_Cut(alpha=alpha, matrix=cut), penalty=penalty, threshold=float(low**2)
    )


def _bracket_thresholds(
    rows: AnchorPass, directions: Floats, alphas: Floats
) -> tuple[Floats, Floats]:
    """Return for each fit the ends of a narrow range of |residual| in which its tail begins.

    The range starts as all residuals. Each histogram replaces it with the bin in which the weight,
    counted from the top, reaches α. Both results have the shape (n_fits,).
    """
    lows = np.zeros(len(alphas))
    highs = np.zeros(len(alphas))
    for batch, _ in rows():
        largest = np.abs(directions @ batch.T).max(axis=1, initial=0)
        # A little more, so that the largest residual is inside and the range is never empty.
        highs = np.maximum(highs, largest * (1 + 1e-9) + 1e-300)

    for _ in range(_N_HISTOGRAMS):
        widths = (highs - lows) / _N_BINS
        histograms = _build_histograms(rows, directions, lows, widths)
        weight_from_top = histograms[:, ::-1].cumsum(axis=1)
        # The count includes the bin beyond the range. Clipping keeps the choice within the range.
        n_bins_above = (weight_from_top < alphas[:, None]).sum(axis=1)
        lows = lows + (_N_BINS - np.clip(n_bins_above, 1, _N_BINS)) * widths
        highs = lows + widths

    # Rounding may have put a residual at the very end of a bin into its neighbour.
    margins = 1e-14 * highs
    return np.maximum(lows - margins, 0), highs + margins


def _build_histograms(rows: AnchorPass, directions: Floats, lows: Floats, widths: Floats) -> Floats:
    """Return the weight in each bin of |residual|, with shape (n_fits, _N_BINS + 2).

    A fit's bins have its width and begin at its low end. The first entry is for all rows below
    those bins, and the last for all rows beyond them.
    """
    histograms = np.zeros((len(directions), _N_BINS + 2))
    for batch, weights in rows():
        for fit, direction in enumerate(directions):
            sizes = np.abs(batch @ direction)
            positions = (sizes - lows[fit]) / widths[fit] + 1
            bins = np.clip(positions, 0, _N_BINS + 1).astype(np.int64)
            histograms[fit] += np.bincount(bins, weights, minlength=_N_BINS + 2)
    return histograms

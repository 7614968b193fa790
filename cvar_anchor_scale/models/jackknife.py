"""How far a fit would move on other environments, from refits that each leave some of them out.

The environments are dealt into at most 20 *groups*, and the model is fitted again without each.
Unlike a sandwich formula, that serves fits with a tail, and it does not understate the noise where
a few environments dominate a level (MacKinnon, Nielsen and Webb 2023). `bands` turns the moves
into bands round each curve.

Two things that no refit shows are added, as moves of their own:

- A penalty on roughness pulls a curve away from the truth. Taking it as a prior, as Wahba (1983)
  does, gives that bias a variance.
- Pooled statistics can lose a group's means, but not its share of the one Gram matrix. `learn`
  measures that share on its sample of rows. Without a sample, rows are taken to be independent
  once their environment's mean residual is taken off.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeAlias

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.blas import limit_blas_threads
from cvar_anchor_scale.models.decomposition import invert_square_root
from cvar_anchor_scale.models.design import Design
from cvar_anchor_scale.models.methods import METHODS
from cvar_anchor_scale.models.setting import Setting
from cvar_anchor_scale.models.solving import solve_grid
from cvar_anchor_scale.models.whitened_design import Optimum, WhitenedDesign, can_leave_out
from cvar_anchor_scale.resources import usable_cores

_MOST_GROUPS = 20
_MOST_THREADS = 4
_NEAR_INFINITY = 1e6  # This stands in for γ = inf in a matrix.


class WithinScores(NamedTuple):
    """What a sample of rows shows of each group's pull on a fit, within its environments.

    Attributes:
        scores: For each group, the sum of w x r over its rows, with shape (n_groups, n_features).
            The weights w of all rows sum to 1, x has the design's features, and r is the held-out
            residual less its environment's mean.
        sampled_share: The share of the training rows that the sample has.
    """

    scores: Floats
    sampled_share: float


MeasureScores: TypeAlias = Callable[[Design, Mapping[str, int]], WithinScores]
"""Takes a design and the group of each environment, by name."""


class Moves(NamedTuple):
    """Changes to a fit. The squares of what they do to any estimate add up to its variance.

    Attributes:
        intercepts: The change of the design's intercept, with shape (n_groups,).
        slopes: The change of its slopes, with shape (n_groups, n_features).
        groups: The group of each environment, with shape (n_environments,).
    """

    intercepts: Floats
    slopes: Floats
    groups: Ints


def compute_moves(
    setting: Setting, design: Design, measure_scores: MeasureScores | None = None
) -> Moves:
    """Return a move for each group of a design's environments, of which there must be several."""
    groups = _deal_into_groups(design.weights)
    n_groups = int(groups.max()) + 1
    with limit_blas_threads(design.n_features):
        whole = _fit(design, setting)
        refits = _refit_without_each(design, setting, groups)
        intercepts = np.array([refit.intercept for refit in refits])
        slopes = np.array([refit.slopes for refit in refits])

        within_scores = None
        if design.aggregates.pooled and measure_scores:
            names = design.aggregates.environments
            within_scores = measure_scores(design, dict(zip(names, groups.tolist(), strict=True)))
        further = _compute_further_moves(design, setting, whole, n_groups, within_scores)

    # The jackknife's variance is (G − 1) / G times the refits' sum of squares round their mean.
    shrinkage = math.sqrt(1 - 1 / n_groups)
    # A further move of the slopes leaves the prediction at the environments' mean where it is.
    further_intercepts = -further @ (whole.q @ design.means[:, :-1])
    return Moves(
        intercepts=shrinkage * (intercepts - intercepts.mean()) + further_intercepts,
        slopes=shrinkage * (slopes - slopes.mean(axis=0)) + further,
        groups=groups,
    )


def _deal_into_groups(weights: Floats) -> Ints:
    """Return a group for each environment, such that the groups' weights are alike."""
    n_groups = min(len(weights), _MOST_GROUPS)
    # From the heaviest down, the environments go to the groups back and forth: 0, 1, 2, 2, 1, 0.
    ranks = np.argsort(np.argsort(-weights, kind="stable"))
    turns = ranks % (2 * n_groups)
    return np.asarray(np.minimum(turns, 2 * n_groups - 1 - turns), np.int64)


def _refit_without_each(design: Design, setting: Setting, groups: Ints) -> list[Optimum]:
    """Return a fit without each group."""
    masks = [groups == group for group in range(groups.max() + 1)]
    refits: list[Optimum | None] = [None] * len(masks)
    if can_leave_out(design, setting):
        # Finding coordinates takes as long as solving, and once they are shared a refit is small.
        whitened = WhitenedDesign(design, [setting], will_leave_out=True)
        with limit_blas_threads(0), ThreadPoolExecutor(min(usable_cores(), _MOST_THREADS)) as pool:
            refits = list(pool.map(functools.partial(whitened.solve_without, setting), masks))
    return [
        refit or _fit(design.with_repeats((~mask).astype(float)), setting)
        for refit, mask in zip(refits, masks, strict=True)
    ]


def _fit(design: Design, setting: Setting) -> Optimum:
    (solved,) = solve_grid(design, [setting])
    return solved.optimum


def _compute_further_moves(
    design: Design,
    setting: Setting,
    optimum: Optimum,
    n_groups: int,
    within_scores: WithinScores | None,
) -> Floats:
    """Return the moves of the slopes that no refit shows, with shape (n_groups, n_features)."""
    unmeasured_share = float(design.aggregates.pooled)
    if within_scores:
        unmeasured_share = max(1 - within_scores.sampled_share, 0)
    has_prior = bool(setting.ridge or (setting.smooth and design.roughness))
    if not design.n_features or not (design.aggregates.pooled or has_prior):
        return np.zeros((n_groups, design.n_features))

    # Let C be the features' covariance within environments, and P the penalty. With the tail's
    # weights q held fixed, a change g of the gradient moves the slopes by H⁻¹g, where
    #     H = C + γ Cov_q(environments' means) + P.
    within = design.within[:-1, :-1]
    penalty = design.build_penalty(setting.ridge, setting.smooth)
    shifts = design.means[:, :-1]
    if setting.intercept_mode != "none":
        shifts = shifts - optimum.q @ shifts
    gamma = 1.0 if METHODS[setting.method].loss == "risk" else setting.gamma
    between = min(gamma, _NEAR_INFINITY) * (shifts.T * optimum.q) @ shifts
    hessian = within + between + penalty
    root = invert_square_root(hessian, hessian.diagonal())  # H⁻¹ = root root'

    # For n independent rows with the residual variance σ², g has the covariance C σ² / n. The prior
    # adds P σ² / n. Each group gets a seeded draw with its share of that.
    direction = np.append(-optimum.slopes, 1.0)
    residual_variance = max(float(direction @ design.within @ direction), 0)
    noise_level = residual_variance / _count_independent_rows(design)
    whitened = root.T @ (unmeasured_share * within + penalty) @ root
    factor = np.linalg.cholesky(whitened + 1e-9 * np.eye(len(whitened)))
    draws = np.random.default_rng(0).standard_normal((n_groups, len(factor)))
    whitened_moves = draws @ factor.T * math.sqrt(noise_level / n_groups)
    if within_scores:
        # A penalty leaves the scores a mean, which is no noise. A group's absence undoes its pull.
        scores = within_scores.scores - within_scores.scores.mean(axis=0)
        whitened_moves -= scores @ root
    return np.asarray(whitened_moves @ root.T)


def _count_independent_rows(design: Design) -> float:
    """Return the effective number of rows, less one for each mean and slope that they paid for."""
    n_rows = 1 / float(np.sum(design.weights**2 / design.aggregates.moments.effective_rows()))
    n_left = n_rows - len(design.weights) - design.n_features
    # With as many slopes as rows, the penalty is what limits the fit.
    return max(n_left, n_rows / 2)

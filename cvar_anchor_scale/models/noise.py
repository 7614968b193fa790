"""Estimates how much of a fit's penalty is only sampling noise (docs/method.md).

An environment's estimated mean residual has a sampling variance of about σ²/n, so its square is
too large by that much on average. A tail also picks the luckiest environments, so pure noise gives
a penalty of several times σ²/n. `pipeline` stores the share as a model's `noise_share`.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.models.design import Design, residual_directions
from cvar_anchor_scale.models.fit_warnings import lacks_effective_sizes, warn_of_unknown_sizes
from cvar_anchor_scale.models.methods import METHODS
from cvar_anchor_scale.models.setting import Setting, has_tail
from cvar_anchor_scale.models.whitened_design import Optimum, build_adversary

_N_DRAWS = 3
_MANY_ENVIRONMENTS = 10_000  # From so many on, one draw is steady enough.
_MOST_VARIANCES = 1 << 22  # The most environments times models that are in memory at once.
_TINY = 1e-300  # This stands in for a penalty of zero, which cannot be divided by.


def estimate_noise_shares(
    design: Design, settings: Sequence[Setting], optima: Sequence[Optimum]
) -> dict[int, float]:
    """Return the share of each fit's penalty that sampling noise alone would give, by its index.

    Only plug-in fits with a tail of several environments have a share.
    """
    n_environments = len(design.weights)
    indices = [index for index, setting in enumerate(settings) if _has_plug_in_tail(setting)]
    if design.projection or n_environments == 1 or not indices:
        return {}
    if lacks_effective_sizes(design.aggregates):
        warn_of_unknown_sizes("so there is no noise_share. Scan the rows again to get it.")
        return {}

    # Without any true shift, a squared mean residual is its sampling variance times a χ² draw.
    # All models get the same draws, from a fixed seed, so that fits can be repeated.
    n_draws = _N_DRAWS if n_environments < _MANY_ENVIRONMENTS else 1
    chi_squares = np.random.default_rng(0).standard_normal((n_draws, n_environments)) ** 2

    shares = {}
    n_at_once = max(1, _MOST_VARIANCES // n_environments)
    for start in range(0, len(indices), n_at_once):
        some_indices = indices[start : start + n_at_once]
        slopes = np.array([optima[index].slopes for index in some_indices])
        variances = _compute_sampling_variances(design, slopes)
        for index, noise in zip(some_indices, variances.T, strict=True):
            optimum = optima[index]
            adversary = build_adversary(settings[index], design.weights)
            penalties = [adversary.find_worst_case(squares)[0] for squares in chi_squares * noise]
            simulated = sum(penalties) / n_draws

            # The fitted tail may hold noisier environments than the simulated ones do.
            in_fitted_tail = float(optimum.q @ noise)
            share = max(simulated, in_fitted_tail) / max(optimum.penalty, _TINY)
            shares[index] = min(share, 1.0)
    return shares


def _has_plug_in_tail(setting: Setting) -> bool:
    """Whether noise in the mean residuals can decide which environments steer the fit."""
    return METHODS[setting.method].loss == "shift" and has_tail(setting) and setting.gamma != 0


def _compute_sampling_variances(design: Design, slopes: Floats) -> Floats:
    """Return the variance of each estimated mean residual, with shape (n_environments, n_models).

    `slopes` has shape (n_models, n_features).
    """
    moments = design.aggregates.moments
    directions = residual_directions(slopes)
    effective_rows = moments.effective_rows()

    # Taking out the mean of n rows takes 1/n of their variance with it. Dividing by the share that
    # is left makes the pooled variance unbiased. That share gets a floor, since it is zero if
    # every environment has one row.
    share_left = 1 - float(design.weights @ (1 / effective_rows))
    share_left = max(share_left, 1 / moments.rows.sum())
    pooled_variances = design.compute_within_variances(directions) / share_left

    n_rows = effective_rows[:, None]
    from_pooled: Floats = pooled_variances / n_rows
    if design.aggregates.pooled:
        return from_pooled

    # An environment of two rows or more has a variance of its own.
    expanded = np.zeros((design.aggregates.layout.n_expanded, len(slopes)))
    expanded[design.columns] = directions
    from_environment = moments.variances(expanded) / np.maximum(n_rows - 1, 1)
    return np.where(n_rows >= 2, from_environment, from_pooled)

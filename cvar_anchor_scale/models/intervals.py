"""Intervals for the target of new rows, from the residuals of rows that validation held out.

A model keeps those residuals' quantiles. The interval of a row is its prediction plus two of them.
So it holds the target in a given share of rows on average over environments, and not in each one.
"""

from __future__ import annotations

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.errors import SpecError
from cvar_anchor_scale.models.arguments import check_number
from cvar_anchor_scale.models.record import ModelRecord, ResidualQuantiles
from cvar_anchor_scale.models.residuals import Residuals

# The probabilities below one half, in thousandths. They crowd where the quantiles change fastest.
_LOWER_THOUSANDTHS = (0.5, 1, 2.5, 5, 7.5, 10, 15, 20, 25, 30, 40, *range(50, 500, 25))
_LOWER_HALF = np.array(_LOWER_THOUSANDTHS) / 1000
_PROBABILITIES = np.concatenate([_LOWER_HALF, [0.5], 1 - _LOWER_HALF[::-1]])

_MOST_COMPONENTS = 5_000  # Of more environments than this, a random sample stands for all.
_REACH = 6  # Beyond so many standard deviations, a normal distribution has nothing that counts.
_N_HALVINGS = 45
_ROUNDING = 1e-12


def summarise_rows(
    residuals: Floats, weights: Floats, *, of_new_environments: bool
) -> ResidualQuantiles:
    """Return the quantiles of held-out rows' residuals. Both arrays have shape (n_rows,)."""
    order = np.argsort(residuals)
    shares = weights[order] / weights.sum()
    n_rows = 1 / np.square(shares).sum()
    # A new row falls below the k-th of n residuals with the chance k / (n + 1).
    ranks = np.cumsum(shares) - shares / 2 + 0.5 / n_rows  # With equal weights, these are k / n.
    chances = ranks * n_rows / (n_rows + 1)

    # A quantile needs a row beyond it.
    is_known = np.minimum(_PROBABILITIES, 1 - _PROBABILITIES) * (n_rows + 1) >= 1
    probabilities = _PROBABILITIES[is_known]
    return ResidualQuantiles(
        probabilities=probabilities.tolist(),
        values=np.interp(probabilities, chances, residuals[order]).tolist(),
        of_new_environments=of_new_environments,
    )


def summarise_moments(
    means: Floats, variances: Floats, weights: Floats, *, of_new_environments: bool
) -> ResidualQuantiles:
    """Return the quantiles of residuals that are normal within each held-out environment.

    Statistics hold no more than each environment's mean, variance and weight.
    """
    from scipy.special import ndtr  # This takes long to load.

    shares = weights / weights.sum()
    if len(shares) > _MOST_COMPONENTS:
        drawn = np.random.default_rng(0).choice(len(shares), _MOST_COMPONENTS, p=shares)
        means = means[drawn]
        variances = variances[drawn]
        shares = np.full(_MOST_COMPONENTS, 1 / _MOST_COMPONENTS)
    deviations = np.sqrt(np.maximum(variances, np.finfo(float).tiny))

    # The mixture's distribution function has no inverse in closed form, so it is bisected.
    low = np.full(len(_PROBABILITIES), (means - _REACH * deviations).min())
    high = np.full(len(_PROBABILITIES), (means + _REACH * deviations).max())
    for _ in range(_N_HALVINGS):
        middle = (low + high) / 2
        with np.errstate(over="ignore"):
            is_below = ndtr((middle[:, None] - means) / deviations) @ shares < _PROBABILITIES
        low = np.where(is_below, middle, low)
        high = np.where(is_below, high, middle)
    return ResidualQuantiles(
        probabilities=_PROBABILITIES.tolist(),
        values=((low + high) / 2).tolist(),
        of_new_environments=of_new_environments,
    )


def summarise_holdout(residuals: Residuals) -> ResidualQuantiles:
    """Return the quantiles of the first model's residuals on a holdout, from rows if it has any."""
    sample = residuals.sample
    if sample:
        return summarise_rows(sample.residuals[:, 0], sample.weights, of_new_environments=False)
    return summarise_moments(
        residuals.means[0], residuals.variances[0], residuals.weights, of_new_environments=False
    )


def find_interval(record: ModelRecord, level: float) -> tuple[float, float]:
    """Return what to add to a prediction for the two ends of an interval with this coverage."""
    quantiles = record.residual_quantiles
    if quantiles is None:
        raise SpecError(
            "Intervals come from the errors on rows that were held out, and this model has none. "
            "The model that `learn` or `select` chooses has them, and so does the one model of a "
            "job with a holdout, unless an earlier release saved it."
        )
    level = check_number("level", level)
    outside = (1 - level) / 2
    if outside < quantiles.probabilities[0] - _ROUNDING:
        raise SpecError(
            f"level must be at most {1 - 2 * quantiles.probabilities[0]:g} for this model, as its "
            f"held-out rows say too little of rarer errors. It is {level:g}."
        )
    low, high = np.interp([outside, 1 - outside], quantiles.probabilities, quantiles.values)
    return float(low), float(high)

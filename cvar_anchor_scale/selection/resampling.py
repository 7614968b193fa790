"""The tail risks of several models, on the same seeded resamples of the environments."""

from __future__ import annotations

import itertools

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.models.refitting import draw_resamples

_DRAWS = 1_000
# Draws are taken together while they hold so many values, which saves calls and fits in a cache.
_MOST_VALUES_AT_ONCE = 2**14
# A tail of no weight would divide by zero. One this light is just the worst environment.
_LEAST_TAIL_WEIGHT = 1e-300


def resample_tail_risks(
    risks: Floats, weights: Floats, tail: float, units: Ints, seed: int
) -> Floats:
    """Return each model's tail risk as observed and in each resample of the environments.

    Args:
        risks: Each model's risk in each test, with shape (n_models, n_tests). A test is one
            environment in one fold.
        weights: The weight of each test's rows, with shape (n_tests,).
        tail: The share of rows in the tail. With 1 the tail risk is the mean risk, and with 0 it
            is the worst.
        units: The number of each test's environment, with shape (n_tests,). The tests of one
            environment are drawn together.
        seed: The same seed gives the same resamples.

    Returns:
        An array with shape (1 + n_draws, n_models), whose first row is for the environments as
        they are. With one environment there is nothing to resample, and that is the only row.
    """
    n_tests = len(weights)
    n_units = int(units.max()) + 1
    unit_weights = np.bincount(units, weights)

    # A resample changes the weights but not the order of the risks, so one sort serves them all.
    riskiest_first = np.argsort(-risks, axis=1)
    sorted_risks = np.take_along_axis(risks, riskiest_first, axis=1)
    sorted_weights = weights[riskiest_first]
    sorted_units = units[riskiest_first]

    def compute_tail_risks(repeats: Floats) -> Floats:
        """Return the tail risk in each draw d and model, if unit u occurs `repeats[d, u]` times."""
        total_weights = repeats @ unit_weights
        tail_weights = np.maximum(tail * total_weights, _LEAST_TAIL_WEIGHT)[:, None, None]

        # Sum only the riskiest tests, at first somewhat more than the tail would take if their
        # weights were equal. Widen until every model's tail is covered.
        top = int(1.5 * tail * n_tests) + 16
        while True:
            resampled = sorted_weights[:, :top] * repeats.take(sorted_units[:, :top], axis=1)
            cumulative = resampled.cumsum(axis=2)  # by draw, model and test
            falls_short = (cumulative[:, :, -1:] < tail_weights).any()
            if not falls_short or top >= n_tests:
                break
            top *= 2

        # The test at the tail's edge counts in part, and those beyond it not at all.
        cumulative_shares = np.minimum(cumulative, tail_weights) / tail_weights
        shares = np.diff(cumulative_shares, prepend=0)
        contributions = shares * sorted_risks[:, :top]
        return np.asarray(contributions.sum(axis=2))

    tail_risks = [compute_tail_risks(np.ones((1, n_units)))]
    n_draws = _DRAWS if n_units > 1 else 0
    draws = draw_resamples(n_units, n_draws, seed)
    n_at_once = max(1, _MOST_VALUES_AT_ONCE // risks.size)
    while some_draws := list(itertools.islice(draws, n_at_once)):
        tail_risks.append(compute_tail_risks(np.array(some_draws)))
    return np.concatenate(tail_risks)

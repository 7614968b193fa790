"""The bootstrap's intervals: how often they hold, and levels that some draws lack."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest

import cvar_anchor_scale as cas
from tests.support import rows, spec

ONE_SLOPE = spec(numeric={"a": "a"}, categorical={})


def simulate_statistics(rng, n_environments):
    """Scan ten rows of each environment, in which a hidden confounder moves both `a` and `y`."""
    env = np.repeat(np.arange(n_environments), 10)
    shift_a, shift_y = rng.normal(size=(n_environments, 2))[env].T
    hidden = rng.normal(size=len(env))
    a = shift_a + hidden + rng.normal(size=len(env))
    y = a + hidden + 0.5 * shift_y + rng.normal(size=len(env))
    return cas.scan(ONE_SLOPE, pd.DataFrame({"env": env, "a": a, "y": y}))


@pytest.mark.slow
def test_intervals_cover_near_their_nominal_rate():
    """80% intervals in 80 simulations: the count is 64, give or take 3.6, if they are right."""
    rng = np.random.default_rng(0)
    population = simulate_statistics(rng, 40_000)
    true_slope = cas.fit(population, gamma=4, alpha=1).coefficients["a"]

    n_covered = Counter()
    for seed in range(80):
        train = simulate_statistics(rng, 100)
        holdout = simulate_statistics(rng, 200)
        model, least_squares = cas.fit_grid(train, gamma=[4, 1], alpha=1)
        found = cas.bootstrap(
            model, train, holdout=holdout, draws=60, level=0.8, tail=0.25, seed=seed
        )
        true_difference = (
            model.evaluate(population, tail=0.25).tail_risk
            - least_squares.evaluate(population, tail=0.25).tail_risk
        )
        slope = found.coefficients["a"]
        if slope.low <= true_slope <= slope.high:
            n_covered["slope"] += 1
        difference = found.tail_risk_difference
        if difference.low <= true_difference <= difference.high:
            n_covered["difference"] += 1

    assert 55 <= n_covered["slope"] <= 72
    assert 55 <= n_covered["difference"] <= 72


def test_a_rare_level_is_not_dragged_to_zero_by_draws_that_lack_it():
    # The level "z" adds 50. It is in two of 40 environments, so about one draw in eight lacks it.
    frame = rows(0, count=4000, environments=40)
    is_rare = frame.env.isin([3, 4]) & (frame.kind == "v")
    frame.loc[is_rare, "kind"] = "z"
    frame.loc[is_rare, "y"] += 50
    statistics = cas.scan(spec(), frame)
    found = cas.bootstrap(cas.fit(statistics, alpha=0.5), statistics, draws=20)
    assert found.coefficients["kind=z"].low > 40

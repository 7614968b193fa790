"""The parts of the search for terms: its held-out risks, and its knots."""

import numpy as np
import pandas as pd
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.learning.fold_grams import FoldGrams, Price
from cvar_anchor_scale.learning.knots import place_knots, thin_knots
from cvar_anchor_scale.statistics.statistics import as_aggregates

SMOOTH = 0.01
SPLINE = {"knots": [0, 0.2, 0.5, 0.7, 1], "degree": 1}
WITHOUT_PAIR = {
    "target": "y",
    "environment": "site",
    "partition": "site % 5",  # the folds
    "spline": {"x": {"of": "x", **SPLINE}, "z": {"of": "z", **SPLINE}},
}
WITH_PAIR = WITHOUT_PAIR | {"interaction": {"both": ["x", "z"]}}


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"site": rng.integers(20, size=600), "x": rng.random(600)})
    frame["y"] = np.sin(20 * frame.x) + rng.normal(size=600)
    frame["z"] = np.random.default_rng(1).random(600)
    return frame


@pytest.fixture
def grams(frame):
    return FoldGrams(as_aggregates(cas.scan(WITH_PAIR, frame, pooled=True)))


def cross_validate(spec, frame):
    """Return the solver's held-out risk, as a share of the target's variance."""
    squared_error = 0
    for _, held_out in frame.groupby(frame.site % 5):
        statistics = cas.scan(spec, frame.drop(held_out.index))
        model = cas.fit(statistics, gamma=1, alpha=1, smooth=SMOOTH)
        squared_error += np.sum((held_out.y - model.predict(held_out)) ** 2)
    return squared_error / len(frame) / np.var(frame.y)


def test_the_searchs_risk_is_that_of_the_solver(grams, frame):
    assert grams.compute_risk(SMOOTH) == pytest.approx(cross_validate(WITH_PAIR, frame), rel=1e-3)


def test_after_dropping_a_pair_the_risk_is_that_of_the_solver_without_it(grams, frame):
    def price_the_pair(terms_left):
        # No term saves the whole risk, so at this price it goes.
        return {"both": Price(share=1, n_errors=0)} if "both" in terms_left else {}

    grams.drop_terms(SMOOTH, price_the_pair)
    expected = cross_validate(WITHOUT_PAIR, frame)
    assert grams.compute_risk(SMOOTH) == pytest.approx(expected, rel=1e-6)


COMMON_VALUE = 52


@pytest.fixture(scope="module")
def knots():
    """The knots for values from 0 to 100, of which 1.2% are the common one."""
    x = np.random.default_rng(0).uniform(0, 100, 5000)
    x[:60] = COMMON_VALUE
    return place_knots(x, np.ones(len(x)), n_knots=15)


def thin(knots, heights):
    shares = np.full(len(knots), 1 / len(knots))
    return thin_knots(knots, heights, shares, most_error=1e-6)


def test_a_common_value_gets_a_knot(knots):
    assert COMMON_VALUE in knots


def test_a_straight_line_keeps_only_five_knots(knots):
    assert len(thin(knots, np.array(knots) / 100)) == 5


def test_a_knot_with_a_spike_is_kept(knots):
    heights = np.array(knots) / 100
    heights[np.equal(knots, COMMON_VALUE)] += 1
    assert COMMON_VALUE in thin(knots, heights)

"""Simulates tables whose true effects are known, and counts how often a model's bands hold them."""

import numpy as np
import pandas as pd

import cvar_anchor_scale as cas
from cvar_anchor_scale.models.model import as_record_with_bands
from cvar_anchor_scale.reporting.term_plots import TermPlanner

KNOTS = [-3, -1.5, -0.7, 0, 0.7, 1.5, 3]
SPEC = cas.Spec(
    target="y",
    environment="env",
    numeric={"z": "z"},
    spline={"x": {"of": "x", "knots": KNOTS, "degree": 1}},
    categorical={"g": "g"},
)
TRUE_EFFECTS = {
    "x": lambda x: np.interp(x, KNOTS, np.sin(KNOTS)),
    "z": lambda z: 0.5 * z,
    "g": lambda level: 0.3 * level,
}


def draw_table(seed, n_environments, *, size_spread=0.5, slope_spread=0.0):
    """Draw environments of unequal sizes, each with its own inputs, shift and slope in x."""
    rng = np.random.default_rng(seed)
    sizes = np.maximum(40 * rng.lognormal(0, size_spread, n_environments), 3).astype(int)
    env = np.repeat(np.arange(n_environments), sizes)

    def draw_by_environment():
        return rng.normal(size=n_environments)[env]

    level_shares = rng.dirichlet([1, 1, 0.5, 0.15], n_environments)
    frame = pd.DataFrame({"env": env})
    frame["x"] = 0.7 * draw_by_environment() + rng.normal(size=len(env))
    frame["z"] = draw_by_environment() + 0.3 * rng.normal(size=len(env))
    # A row's level is the number of its environment's cumulative shares that a draw exceeds.
    thresholds = level_shares.cumsum(axis=1)[env, :-1]
    draws = rng.random((len(env), 1))
    frame["g"] = (draws > thresholds).sum(axis=1)

    noise = 0.5 * draw_by_environment() + rng.normal(size=len(env))
    noise += slope_spread * draw_by_environment() * frame.x
    effects = [effect(frame[name]) for name, effect in TRUE_EFFECTS.items()]
    frame["y"] = noise + sum(effects)
    return frame


def measure_coverage(fit, tables):
    """Return the share of the points with a band at which it holds the truth, over all terms."""
    shares = []
    for frame in tables:
        planner = TermPlanner(as_record_with_bands(fit(frame)))
        for name, effect in TRUE_EFFECTS.items():
            plot = planner.plan(name)
            truth = effect(plot.axes[0].axis.points) - effect(frame[name]).mean()
            has_band = np.isfinite(plot.half_widths)
            if has_band.any():
                holds_truth = np.abs(plot.values - truth) < plot.half_widths
                shares.append(holds_truth[has_band].mean())
    assert len(shares) > 2.5 * len(tables), "too many terms have no band"
    return np.mean(shares)

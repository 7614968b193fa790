"""Tails in models with more coefficients than the solver takes at once."""

import numpy as np
import pandas as pd
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.models.grid import build_grid
from cvar_anchor_scale.models.pipeline import fit_settings
from cvar_anchor_scale.statistics.statistics import as_aggregates

N_FEATURES = 130


def compute_objective(frame, model):
    """Compute a model's objective from the rows, whose environments are all of one size."""
    residuals = (frame.y - model.intercept) - frame[list(model.coefficients)] @ list(
        model.coefficients.values()
    )
    by_environment = residuals.groupby(frame.env)
    squared_means = np.sort(by_environment.mean() ** 2)[::-1]
    n_in_tail = round(model.alpha * len(squared_means))
    return by_environment.var(ddof=0).mean() + model.gamma * squared_means[:n_in_tail].mean()


@pytest.mark.parametrize("n_environments", [200, 2_100])  # More than 2,000 are screened.
def test_rough_fits_are_near_the_certified_ones(n_environments):
    rng = np.random.default_rng(0)
    names = [f"x{i}" for i in range(N_FEATURES)]
    frame = pd.DataFrame(rng.normal(size=(4 * n_environments, N_FEATURES)), columns=names)
    frame = frame.assign(env=frame.index % n_environments, y=frame.x0 + rng.normal(size=len(frame)))
    spec = {"target": "y", "environment": "env", "numeric": dict(zip(names, names, strict=True))}
    aggregates = as_aggregates(cas.scan(spec, frame, pooled=True))

    settings = build_grid(((0.5, 2), (1, 0.1)))
    certified = fit_settings(aggregates, settings, quiet=True)
    rough = fit_settings(aggregates, settings, quiet=True, is_rough=True)
    for exact, near in zip(certified, rough, strict=True):
        assert exact.gap <= 1e-9
        assert compute_objective(frame, exact) == pytest.approx(exact.objective, rel=1e-9)
        assert compute_objective(frame, near) == pytest.approx(exact.objective, rel=1e-3)

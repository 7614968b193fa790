"""Tails in models with more coefficients than the solver takes at once."""

import numpy as np
import pandas as pd
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.models.grid import build_grid
from cvar_anchor_scale.models.pipeline import fit_settings
from cvar_anchor_scale.statistics.statistics import as_aggregates
from tests.support import by_environment, residuals

FEATURES = [f"x{index}" for index in range(130)]


def compute_objective(frame, model):
    """Compute a model's objective from the rows, whose environments are all of one size."""
    residual = residuals(model, frame)
    means, _ = by_environment(residual, frame.env)
    within = np.mean((residual - means[frame.env]) ** 2)
    n_in_tail = round(model.alpha * len(means))
    tail = np.sort(means**2)[-n_in_tail:]
    return within + model.gamma * tail.mean()


@pytest.fixture(scope="module")
def wide_spec():
    return cas.Spec(target="y", environment="env", numeric={name: name for name in FEATURES})


@pytest.mark.parametrize("n_environments", [200, 2_100])  # More than 2,000 are screened.
def test_rough_fits_are_near_the_certified_ones(wide_spec, n_environments):
    rng = np.random.default_rng(0)
    n_rows = 4 * n_environments
    frame = pd.DataFrame(rng.normal(size=(n_rows, len(FEATURES))), columns=FEATURES)
    frame = frame.assign(env=frame.index % n_environments, y=frame.x0 + rng.normal(size=n_rows))
    aggregates = as_aggregates(cas.scan(wide_spec, frame, pooled=True))

    gammas = (0.5, 2)
    alphas = (1, 0.1)
    settings = build_grid((gammas, alphas))
    certified_fits = fit_settings(aggregates, settings, quiet=True)
    rough_fits = fit_settings(aggregates, settings, quiet=True, is_rough=True)
    for certified, rough in zip(certified_fits, rough_fits, strict=True):
        assert certified.gap <= 1e-9
        assert compute_objective(frame, certified) == pytest.approx(certified.objective, rel=1e-9)
        assert compute_objective(frame, rough) == pytest.approx(certified.objective, rel=1e-3)

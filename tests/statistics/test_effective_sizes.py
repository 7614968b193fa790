"""With weights, the noise in an environment's mean goes by its effective size, (Σw)² / Σw²."""

import numpy as np
import pandas as pd
import pytest

import cvar_anchor_scale as cas
from tests.support import ROOT

WEIGHTED = {"target": "y", "environment": "env", "weight": "w"}


@pytest.fixture(scope="module")
def noise():
    """Rows whose environments differ by chance alone, with very unequal weights."""
    rng = np.random.default_rng(0)
    n_rows = 60_000
    return pd.DataFrame(
        {
            "y": rng.normal(size=n_rows),
            "env": np.arange(n_rows) % 300,
            "w": rng.lognormal(0, 1, n_rows),
        }
    )


@pytest.mark.parametrize("pooled", [False, True], ids=["full", "pooled"])
def test_differences_by_chance_are_put_down_to_noise(noise, pooled):
    model = cas.fit(cas.scan(WEIGHTED, noise, pooled=pooled), alpha=0.1)
    assert model.noise_share > 0.85


def estimate_squared_bias(group, prediction):
    """Return an environment's squared mean residual, less what noise adds to that on average."""
    mean = np.average(group.y, weights=group.w)
    variance = np.average((group.y - mean) ** 2, weights=group.w)
    effective_size = group.w.sum() ** 2 / (group.w**2).sum()
    return (mean - prediction) ** 2 - variance / (effective_size - 1)


def test_the_debiased_penalty_subtracts_the_noise_of_the_effective_size(noise):
    model = cas.fit(cas.scan(WEIGHTED, noise), alpha=1, method="debiased-anchor")
    total_weight = noise.w.sum()
    expected = 0
    for _, group in noise.groupby("env"):
        share = group.w.sum() / total_weight
        expected += share * estimate_squared_bias(group, model.intercept)
    assert model.penalty == pytest.approx(expected, rel=1e-6)


@pytest.fixture(scope="module")
def weighted_format_1():
    """Statistics that lack the sums of squared weights."""
    statistics = cas.Statistics.load(ROOT / "tests/fixtures/v1/full.parquet")
    assert statistics.spec.weight
    return statistics


def test_weighted_statistics_of_format_1_cannot_tell_the_noise(weighted_format_1):
    with pytest.warns(cas.CvarAnchorWarning, match="lacks the environments' effective sizes"):
        assert cas.fit(weighted_format_1, alpha=0.5).noise_share is None


def test_weighted_statistics_of_format_1_are_debiased_by_row_counts(weighted_format_1):
    with pytest.warns(cas.CvarAnchorWarning, match="row counts stand in"):
        cas.fit(weighted_format_1, alpha=0.5, gamma=0.1, method="debiased-anchor")

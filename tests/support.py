"""Seeded rows, and answers computed from them without this package."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.statistics.statistics import as_aggregates

ROOT = Path(__file__).parent.parent
PUBLIC = Path(os.environ.get("CVAR_ANCHOR_DATA", ROOT.parent / "shared/data")).absolute()
TAXI = ROOT / "cvar_anchor_scale/demo/taxi.toml"
COMMAND = [sys.executable, "-m", "cvar_anchor_scale"]
SPEC_TEXT = (
    'target = "y"\nenvironment = "env"\n[numeric]\na = "a"\nb = "b"\n[categorical]\nkind = "kind"\n'
)


def public(path):
    """A path among the public data files, which are not in the repository."""
    if not PUBLIC.is_dir():
        pytest.skip("needs the public data files: see CONTRIBUTING.md")
    return PUBLIC / path


def taxi_case(name):
    return json.loads((ROOT / "tests/fixtures/taxi.json").read_text())[name]


def assert_taxi_case(statistics, case):
    """Row counts exactly, and objectives no worse than a feasible point found by CVXPY."""
    assert statistics.rows == case["rows"]
    assert (len(statistics.environments), len(statistics.features)) == (
        case["environments"],
        case["features"],
    )
    models = [cas.fit(statistics, gamma=fit["gamma"], alpha=fit["alpha"]) for fit in case["fits"]]
    for model, fit in zip(models, case["fits"], strict=True):
        assert -1e-6 <= model.objective / fit["objective"] - 1 <= 1e-8
        assert model.coefficients["log_distance"] == pytest.approx(fit["log_distance"], abs=1e-3)
        assert model.gap <= 1e-9
    return models


def spec(**changes):
    keys = {
        "target": "y",
        "environment": "env",
        "numeric": {"a": "a", "b": "b"},
        "categorical": {"kind": "kind"},
    }
    return cas.Spec(**keys | changes)


def rows(seed=0, count=600, environments=12):
    """Rows with shifted environments, a hidden confounder, two categoricals, weights and a month."""
    random = np.random.default_rng(seed)
    env = random.permutation(np.arange(count) % environments)
    shift, hidden = random.standard_t(3, (environments, 3))[env], random.normal(size=count)
    a, b = shift[:, 0] + hidden + random.normal(size=count), shift[:, 1] + random.normal(size=count)
    kind = random.choice(["u", "v", "w"], count)
    y = a - 0.5 * b + hidden + (kind == "v") + 0.3 * shift[:, 2] + random.normal(size=count)
    others = {
        name: random.integers(low, high, count)
        for name, low, high in (("code", 1, 5), ("w", 0, 4), ("month", 1, 5))
    }
    return pd.DataFrame({"y": y, "a": a, "b": b, "env": env, "kind": kind, **others})


def design(frame, names):
    """The columns that coefficients with these names multiply."""

    def column(name):
        key, _, level = name.partition("=")
        return frame[key].astype(str) == level if level else frame[name]

    return np.array([column(name) for name in names], float).reshape(len(names), len(frame)).T


def residuals(model, frame):
    slopes = np.array(list(model.coefficients.values()))
    return frame.y.to_numpy() - design(frame, model.coefficients) @ slopes - model.intercept


def cvar(values, weights, alpha):
    """Rockafellar and Uryasev's minimum, which is attained at one of the values."""
    values, weights = np.asarray(values, float), np.asarray(weights) / np.sum(weights)
    return min(t + weights @ np.maximum(values - t, 0) / alpha for t in values)


def by_environment(values, env):
    """Each environment's mean of the values, and its share of the rows."""
    _, index, counts = np.unique(env, return_inverse=True, return_counts=True)
    return np.bincount(index, values) / counts, counts / len(index)


def row_objective(residual, env, gamma, alpha):
    means, shares = by_environment(residual, env)
    within = np.mean((residual - means[np.unique(env, return_inverse=True)[1]]) ** 2)
    return within + gamma * cvar(means**2, shares, alpha)


def assert_same(first, second, tolerance=1e-10, *, accounting=True):
    """The same names and counts, and the same moments to rounding on each column's own scale."""
    ours, theirs = as_aggregates(first), as_aggregates(second)
    assert (ours.layout, ours.partitions, ours.environments) == (
        theirs.layout,
        theirs.partitions,
        theirs.environments,
    )
    if accounting:
        assert (first.rows, first.dropped_by) == (second.rows, second.dropped_by)
        assert ours.moments.rows.tolist() == theirs.moments.rows.tolist()
    a, b = ours.moments, theirs.moments
    np.testing.assert_allclose(a.weight, b.weight, rtol=1e-12)
    if accounting and not np.isnan([a.low, b.low] if a.low.shape == b.low.shape else np.nan).any():
        np.testing.assert_allclose([a.low, a.high], [b.low, b.high], rtol=tolerance, atol=tolerance)
        np.testing.assert_allclose(a.square_weight, b.square_weight, rtol=1e-12)
    size = np.sqrt(np.maximum(a.within_covariance().diagonal(), 0) + a.means().var(axis=0)) + 1e-9
    np.testing.assert_allclose(a.means() / size, b.means() / size, atol=tolerance, rtol=1e-15)
    left, right = (
        m.within_covariance() if first.pooled or second.pooled else m.covariances() for m in (a, b)
    )
    np.testing.assert_allclose(
        left / np.outer(size, size), right / np.outer(size, size), atol=tolerance, rtol=tolerance
    )


def assert_matches_rows(statistics, frame, weights=None):
    """Each environment's weight, mean and covariance against NumPy on the rows."""
    aggregates = as_aggregates(statistics)
    columns = aggregates.layout.feature_columns() | {"y": aggregates.layout.target_column}
    z, order = design(frame, columns), list(columns.values())
    weights = np.ones(len(frame)) if weights is None else np.asarray(weights, float)
    assert sorted(aggregates.environments) == sorted(set(frame.env[weights > 0].astype(str)))
    means, covariances = aggregates.moments.means(), aggregates.moments.covariances()
    for i, name in enumerate(aggregates.environments):
        own = (frame.env.astype(str) == name).to_numpy()
        mean = np.average(z[own], axis=0, weights=weights[own])
        covariance = ((z[own] - mean).T * weights[own]) @ (z[own] - mean) / weights[own].sum()
        assert aggregates.moments.weight[i] == pytest.approx(weights[own].sum(), rel=1e-12)
        assert aggregates.moments.square_weight[i] == pytest.approx(
            weights[own] @ weights[own], rel=1e-12
        )
        dense, counted = [j for j in order if j < aggregates.layout.n_dense], z[own & (weights > 0)]
        for ends, end in (
            (aggregates.moments.low, counted.min(axis=0)),
            (aggregates.moments.high, counted.max(axis=0)),
        ):
            np.testing.assert_allclose(
                ends[i, dense], end[[order.index(j) for j in dense]], atol=1e-11, rtol=1e-12
            )
        np.testing.assert_allclose(means[i, order], mean, atol=1e-11, rtol=1e-12)
        np.testing.assert_allclose(
            covariances[i][np.ix_(order, order)], covariance, atol=1e-11, rtol=1e-10
        )


@contextlib.contextmanager
def quiet():
    """None of our warnings may come."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", cas.CvarAnchorWarning)
        yield


def process(*arguments, **options):
    """The command, as its own process."""
    return subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=240, **options
    )


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@contextlib.contextmanager
def listening(port, *command, **options):
    """Another program, from when it listens on a port of this machine."""
    with subprocess.Popen(
        list(map(str, command)),
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
        **options,
    ) as server:
        try:
            for _ in range(1200):
                assert server.poll() is None, f"{command[0]} ended"
                with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                    break
                time.sleep(0.1)
            yield
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(server.pid, signal.SIGKILL)

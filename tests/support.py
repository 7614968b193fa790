"""What most tests share: seeded rows, reference answers, assertions and ways to start programs.

The reference answers are computed from the rows with NumPy alone, so that they share no mistake
with the package. An assertion here makes all of its comparisons unless the caller turns one off
by name. Nothing in the data may turn one off, and NaN equals nothing. `test_support.py` holds the
assertions to that.
"""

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

# What `spec()` returns, as a file.
SPEC_TEXT = """\
target = "y"
environment = "env"
[numeric]
a = "a"
b = "b"
[categorical]
kind = "kind"
"""

_MOST_COMMAND_SECONDS = 240
_MOST_START_SECONDS = 120


# Specs and rows


def spec(**changes):
    """Return the usual spec for `rows()`. A keyword replaces the spec's whole key of that name."""
    usual = {
        "target": "y",
        "environment": "env",
        "numeric": {"a": "a", "b": "b"},
        "categorical": {"kind": "kind"},
    }
    return cas.Spec(**(usual | changes))


def rows(seed=0, count=600, environments=12):
    """Draw a frame of `count` rows, spread evenly over environments with heavy-tailed shifts.

    The target `y` depends on the numbers `a` and `b`, on the categorical `kind`, and on a hidden
    confounder that also moves `a`. The environment is `env`. Three columns are unrelated to the
    rest: a second categorical `code`, a weight `w` that can be zero, and a partition `month`.
    """
    rng = np.random.default_rng(seed)
    env = rng.permutation(np.arange(count) % environments)
    shift_a, shift_b, shift_y = rng.standard_t(3, (environments, 3))[env].T
    hidden = rng.normal(size=count)

    a = shift_a + hidden + rng.normal(size=count)
    b = shift_b + rng.normal(size=count)
    kind = rng.choice(["u", "v", "w"], count)
    y = a - 0.5 * b + hidden + (kind == "v") + 0.3 * shift_y + rng.normal(size=count)
    return pd.DataFrame(
        {
            "y": y,
            "a": a,
            "b": b,
            "env": env,
            "kind": kind,
            "code": rng.integers(1, 5, count),
            "w": rng.integers(0, 4, count),
            "month": rng.integers(1, 5, count),
        }
    )


def public(path):
    """Return a path among the public data files, which are not in the repository.

    The test is skipped if there are none. But whoever names their folder means these tests to run,
    so a wrong name is a failure.
    """
    if not PUBLIC.is_dir():
        if os.environ.get("CVAR_ANCHOR_DATA"):
            pytest.fail(f"CVAR_ANCHOR_DATA is {PUBLIC}, which is not a folder")
        pytest.skip("needs the public data files: see CONTRIBUTING.md")
    return PUBLIC / path


def taxi_case(name):
    """Load the recorded row counts and CVXPY fits for one set of the public taxi files."""
    cases = json.loads((ROOT / "tests/fixtures/taxi.json").read_text())
    return cases[name]


# Reference answers


def design(frame, names):
    """Build the columns that the named coefficients multiply, with shape (n_rows, n_names).

    A name is a column of the frame, such as "a", or the dummy of one level, such as "kind=v".
    """
    columns = []
    for name in names:
        categorical, _, level = name.partition("=")
        if level:
            columns.append(frame[categorical].astype(str) == level)
        else:
            columns.append(frame[name])
    # The reshaping matters only if there are no names.
    return np.array(columns, float).reshape(len(names), len(frame)).T


def residuals(model, frame):
    """Compute each row's residual from a linear model's coefficients."""
    slopes = np.array(list(model.coefficients.values()))
    return frame.y.to_numpy() - design(frame, model.coefficients) @ slopes - model.intercept


def cvar(values, weights, alpha):
    """Compute the weighted mean of the largest values that have a share `alpha` of the weight.

    This is Rockafellar and Uryasev's minimum over a threshold t of t + E max(value - t, 0) / alpha,
    which is attained at one of the values.
    """
    values = np.asarray(values, float)
    shares = np.asarray(weights) / np.sum(weights)
    return min(
        threshold + shares @ np.maximum(values - threshold, 0) / alpha for threshold in values
    )


def by_environment(values, env):
    """Return each environment's mean of the values and its share of the rows, in sorted order."""
    _, codes, counts = np.unique(env, return_inverse=True, return_counts=True)
    means = np.bincount(codes, values) / counts
    shares = counts / len(codes)
    return means, shares


def row_objective(residual, env, gamma, alpha):
    """Compute the objective of CVaR anchor regression from each row's residual and environment."""
    means, shares = by_environment(residual, env)
    _, codes = np.unique(env, return_inverse=True)
    within = np.mean((residual - means[codes]) ** 2)
    return within + gamma * cvar(means**2, shares, alpha)


# Assertions


def _assert_close(what, actual, expected, *, rtol, atol=0):
    """Assert that two arrays are finite and close. By default NumPy takes NaN to equal NaN."""
    assert np.isfinite(actual).all(), f"{what} is not finite"
    assert np.isfinite(expected).all(), f"the expected {what} is not finite"
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=atol, err_msg=what)


def assert_same(
    first,
    second,
    tolerance=1e-10,
    *,
    accounting=True,
    compare_stratum_rows=True,
    compare_square_weight=True,
    compare_ranges=True,
    compare_pooled=True,
):
    """Assert that two statistics have the same names and counts, and the same moments to rounding.

    Args:
        first: The statistics to check.
        second: Those to check them against.
        tolerance: How far moments may differ, in units of each column's standard deviation, and how
            far ranges may differ, absolutely and relatively.
        accounting: Compare the rows read, filtered, dropped and used. A subset keeps those of its
            whole scan.
        compare_stratum_rows: Compare how many rows each stratum and each of its levels has.
        compare_square_weight: Compare each stratum's sum of squared weights.
        compare_ranges: Compare each dense column's least and greatest value. Files of format 1 and
            results of the first release's query lack these and the squared weights.
        compare_pooled: Require that both are pooled or neither is. If any is, covariances and
            ranges are compared for each partition, and otherwise for each stratum.
    """
    ours = as_aggregates(first)
    theirs = as_aggregates(second)
    assert ours.layout == theirs.layout
    assert ours.partitions == theirs.partitions
    assert ours.environments == theirs.environments
    assert ours.environments, "there are no rows to compare"
    if compare_pooled:
        assert first.pooled == second.pooled, "only one is pooled"
    if accounting:
        assert first.rows == second.rows
        assert first.dropped_by == second.dropped_by

    left = ours.moments
    right = theirs.moments
    _assert_close("weight", left.weight, right.weight, rtol=1e-12)
    if compare_stratum_rows:
        _assert_close("rows", left.rows, right.rows, rtol=0)
        for left_rows, right_rows in zip(left.level_counts, right.level_counts, strict=True):
            _assert_close("level_rows", left_rows, right_rows, rtol=0)
    if compare_square_weight:
        _assert_close("square_weight", left.square_weight, right.square_weight, rtol=1e-12)

    scale = _measure_columns(left)
    _assert_close("mean", left.means() / scale, right.means() / scale, rtol=1e-15, atol=tolerance)

    summarise = _summarise_partitions if first.pooled or second.pooled else _summarise_strata
    left_summary = summarise(ours)
    right_summary = summarise(theirs)
    units = {"covariance": np.outer(scale, scale)}
    if compare_ranges:
        units |= {"low": 1, "high": 1}
    for what, unit in units.items():
        actual = left_summary[what] / unit
        expected = right_summary[what] / unit
        _assert_close(what, actual, expected, rtol=tolerance, atol=tolerance)


def _measure_columns(moments):
    """Return about the standard deviation of each expanded column, but never zero."""
    within = np.maximum(moments.within_covariance().diagonal(), 0)
    between = moments.means().var(axis=0)
    scale = np.sqrt(within + between) + 1e-9
    # Dividing by infinity would make any two numbers equal.
    assert np.isfinite(scale).all(), "a mean or a variance is not finite"
    return scale


def _summarise_strata(aggregates):
    """Return the covariance and the ranges of each stratum of statistics that are not pooled."""
    moments = aggregates.moments
    return {"covariance": moments.covariances(), "low": moments.low, "high": moments.high}


def _summarise_partitions(aggregates):
    """Return each partition's ranges and its covariance within strata, which pooling keeps."""
    partitions = np.array(aggregates.partitions)
    parts = [
        aggregates.moments.take_strata(np.flatnonzero(partitions == name))
        for name in np.unique(partitions)
    ]
    return {
        "covariance": np.array([part.within_covariance() for part in parts]),
        "low": np.array([part.low.min(axis=0) for part in parts]),
        "high": np.array([part.high.max(axis=0) for part in parts]),
    }


def assert_matches_rows(statistics, frame, weights=None):
    """Assert that each environment's weights, ranges, means and covariances are NumPy's.

    The frame holds the used rows, with the target in `y`, the environment in `env`, and a column
    for each feature or categorical under its name in the statistics.
    """
    aggregates = as_aggregates(statistics)
    moments = aggregates.moments
    weights = np.ones(len(frame)) if weights is None else np.asarray(weights, float)
    frame_with_weight = frame[weights > 0]
    assert len(frame_with_weight), "there are no rows to compare"
    assert sorted(aggregates.environments) == sorted(set(frame_with_weight.env.astype(str)))

    index_by_name = aggregates.layout.feature_columns() | {"y": aggregates.layout.target_column}
    _assert_no_column_is_lost(index_by_name, aggregates.spec, frame_with_weight)
    all_values = design(frame, index_by_name)
    columns = np.array(list(index_by_name.values()))
    is_dense = columns < aggregates.layout.n_dense

    means = moments.means()
    covariances = moments.covariances()
    row_environments = frame.env.astype(str).to_numpy()
    for i, environment in enumerate(aggregates.environments):
        is_member = row_environments == environment
        values = all_values[is_member]
        weight = weights[is_member]
        _assert_close("weight", moments.weight[i], weight.sum(), rtol=1e-12)
        _assert_close("square_weight", moments.square_weight[i], weight @ weight, rtol=1e-12)

        dense_values = values[weight > 0][:, is_dense]
        low = moments.low[i, columns[is_dense]]
        high = moments.high[i, columns[is_dense]]
        _assert_close("low", low, dense_values.min(axis=0), rtol=1e-12, atol=1e-11)
        _assert_close("high", high, dense_values.max(axis=0), rtol=1e-12, atol=1e-11)

        mean = np.average(values, axis=0, weights=weight)
        _assert_close("mean", means[i, columns], mean, rtol=1e-12, atol=1e-11)

        centred = values - mean
        expected = (centred.T * weight) @ centred / weight.sum()
        covariance = covariances[i][np.ix_(columns, columns)]
        _assert_close("covariance", covariance, expected, rtol=1e-10, atol=1e-11)


def _assert_no_column_is_lost(names, scanned_spec, frame):
    """Assert that every numeric term and every level that occurs is among the names.

    The statistics say which columns are compared, so one that they lack would go unnoticed.
    """
    expected = set(scanned_spec.numeric)
    for categorical in scanned_spec.categorical:
        expected |= {f"{categorical}={level}" for level in frame[categorical].astype(str).unique()}
    lost = expected - set(names)
    assert not lost, f"the statistics lack {sorted(lost)}"


def assert_taxi_case(statistics, case):
    """Assert that statistics have a `taxi_case`'s counts and give its fits. Return the models."""
    assert statistics.rows == case["rows"]
    assert len(statistics.environments) == case["environments"]
    assert len(statistics.features) == case["features"]
    assert case["fits"], "there are no fits to compare"

    models = []
    for recorded in case["fits"]:
        model = cas.fit(statistics, gamma=recorded["gamma"], alpha=recorded["alpha"])
        # CVXPY found a feasible point, so our objective may be further below its than above.
        assert -1e-6 <= model.objective / recorded["objective"] - 1 <= 1e-8
        slope = model.coefficients["log_distance"]
        assert slope == pytest.approx(recorded["log_distance"], abs=1e-3)
        assert model.gap <= 1e-9
        models.append(model)
    return models


@contextlib.contextmanager
def quiet():
    """Make any warning of this package an error."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", cas.CvarAnchorWarning)
        yield


# Other programs


def process(*arguments, **options):
    """Run `cvar-anchor` in a new process and capture its text. Options go to `subprocess.run`."""
    command = [*COMMAND, *map(str, arguments)]
    return subprocess.run(
        command, capture_output=True, text=True, timeout=_MOST_COMMAND_SECONDS, **options
    )


def free_port():
    """Find a port on loopback that nothing listens on."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        _, port = listener.getsockname()
        return port


@contextlib.contextmanager
def listening(port, *command, **options):
    """Start a server, wait until it listens on a loopback port, and kill it afterwards."""
    with subprocess.Popen(
        list(map(str, command)),
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,  # so that its children can be killed with it
        **options,
    ) as server:
        try:
            deadline = time.monotonic() + _MOST_START_SECONDS
            while True:
                assert server.poll() is None, f"{command[0]} ended"
                if _is_listening(port):
                    break
                # A test that expects an error could pass without any server.
                assert time.monotonic() < deadline, f"{command[0]} never listened on port {port}"
                time.sleep(0.1)
            yield
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(server.pid, signal.SIGKILL)


def _is_listening(port):
    try:
        socket.create_connection(("127.0.0.1", port)).close()
    except OSError:
        return False
    return True

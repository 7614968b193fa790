"""The distributions of the three examples of Londschien (2026), as statistics."""

import numpy as np

import cvar_anchor_scale as cas

TEST_ROWS = 200_000  # for each shift that is tested at


def scan_arrays(x, y, env):
    """Return the statistics of a linear spec, for x with shape (n_rows, n_features)."""
    features = {f"x{index}": column for index, column in enumerate(x.T)}
    spec = cas.Spec(target="y", environment="env", numeric={name: name for name in features})
    return cas.scan(spec, features | {"y": y, "env": env})


def draw_shifts(example, rng, n_environments):
    """Draw the environments' shifts, with shape (n_environments, n_features)."""
    index = np.arange(n_environments)
    if example == 1:
        is_rare = index < n_environments / 10
        signs = rng.choice([-1, 1], (n_environments, 1))
        return np.where(is_rare[:, None], [0, 3], [1, 0]) * signs
    if example == 2:
        return rng.uniform(0, 4, (n_environments, 1))
    is_rare = index < n_environments / 40
    return rng.normal(size=(n_environments, 2)) + np.outer(is_rare, [4, 0])


def draw_statistics(example, rng, shifts, rows_each):
    """Draw rows in one environment for each shift."""
    env = np.repeat(np.arange(len(shifts)), rows_each)
    shift = np.asarray(shifts, float)[env]
    if example == 1:
        hidden = rng.normal(size=shift.shape)
        # The rare environments are the less noisy.
        noise_variance = np.where(shift[:, 1] == 0, 2, 1)
        y = hidden.sum(axis=1) + rng.normal(size=len(env)) * np.sqrt(noise_variance)
        x = shift + hidden + rng.normal(size=shift.shape)
    elif example == 2:
        noise = rng.normal(size=len(env))
        x = shift + rng.normal(size=shift.shape)
        y = 0.1 * x[:, 0] ** 3 + noise
    else:
        y = rng.normal(size=len(env))
        x = 2 * y[:, None] + shift + rng.normal(size=shift.shape)
    return scan_arrays(x, y, env)


def build_population_1():
    """Return statistics that have exactly the moments of example 1's population."""
    # Ten rows, ±√5 along each of five axes, have mean zero and unit covariance. A rare
    # environment has them once, and a common one nine times.
    ten_rows = np.sqrt(5) * np.vstack([np.eye(5), -np.eye(5)])
    env = np.repeat(np.arange(4), [90, 90, 10, 10])
    normals = np.tile(ten_rows, (20, 1))
    hidden = normals[:, :2]
    shifts = np.array([[1, 0], [-1, 0], [0, 3], [0, -3]])
    noise_scales = np.sqrt([2, 2, 1, 1])
    x = shifts[env] + hidden + normals[:, 2:4]
    y = hidden.sum(axis=1) + normals[:, 4] * noise_scales[env]
    return scan_arrays(x, y, env)

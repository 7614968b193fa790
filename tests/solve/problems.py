"""Small random regression problems, each degenerate in one of ten ways."""

import functools
from dataclasses import dataclass

import numpy as np

import cvar_anchor_scale as cas
from tests.support import spec

KINDS = [
    "plain",
    "collinear",
    "constant",
    "constant within",
    "few",
    "one",
    "single rows",
    "ties",
    "perfect",
    "uneven",
]


@dataclass(frozen=True)
class Problem:
    """Well-scaled rows for a reference solver, and wild units in which the package gets them."""

    x: np.ndarray  # (n_rows, n_features)
    y: np.ndarray  # (n_rows,)
    env: np.ndarray  # (n_rows,), numbered from 0
    feature_scales: np.ndarray  # (n_features,), each between 1e-8 and 1e8
    target_scale: float

    def scan(self):
        """Return the statistics of the rows as they are."""
        return _scan_arrays(self.x, self.y, self.env)

    def scan_scaled(self):
        """Return the statistics of the rows in the wild units."""
        return _scan_arrays(self.x * self.feature_scales, self.y * self.target_scale, self.env)

    def unscale_coefficients(self, model):
        """Return the slopes and the intercept, for `x` and `y`, of a fit on `scan_scaled`."""
        slopes = np.array(list(model.coefficients.values()))
        return slopes * self.feature_scales / self.target_scale, model.intercept / self.target_scale

    def unscale_objective(self, model):
        """Return the objective, for `x` and `y`, of a fit on `scan_scaled`."""
        return model.objective / self.target_scale**2


def get_kind(seed):
    return KINDS[seed % len(KINDS)]


def name_seed(seed):
    """Return a test id such as "11-collinear"."""
    return f"{seed}-{get_kind(seed)}"


def draw_problem(seed):
    """Return a problem of the seed's kind, and the generator, from which to draw a setting next."""
    rng = np.random.default_rng(seed)
    kind = get_kind(seed)
    n_features = int(rng.integers(2, 7))
    sizes = _draw_environment_sizes(rng, kind, n_features)
    n_environments = len(sizes)
    env = np.repeat(np.arange(n_environments), sizes)

    # The last column is the noise of the target.
    shifts = rng.standard_t(3, (n_environments, n_features + 1))
    columns = shifts[env] + rng.normal(size=(len(env), n_features + 1))
    x = columns[:, :-1]
    if kind == "collinear":
        x[:, 0] = 2 * x[:, 1] + 1
    elif kind == "constant":
        x[:, 0] = 3.7
    elif kind == "constant within":
        x[:, 0] = shifts[env, 0]

    y = x @ rng.normal(size=n_features)
    if kind != "perfect":
        y += columns[:, -1]
    if kind == "ties":
        # Each environment gets a copy and a mirror image.
        x = np.vstack([x, x, -x])
        y = np.concatenate([y, y, -y])
        env = np.concatenate([env, env + n_environments, env + 2 * n_environments])

    scales = 10.0 ** rng.uniform(-8, 8, n_features + 1)
    return Problem(x=x, y=y, env=env, feature_scales=scales[:-1], target_scale=scales[-1]), rng


def _draw_environment_sizes(rng, kind, n_features):
    n_environments = int(rng.integers(n_features + 3, 25))
    if kind == "few":
        n_environments = 2
    elif kind == "one":
        n_environments = 1

    uneven_sizes = 1 + rng.pareto(1, n_environments).clip(0, 99).astype(int)
    usual_sizes = rng.integers(2, 12, n_environments)
    if kind == "single rows":
        return np.ones(n_environments, int)
    return uneven_sizes if kind == "uneven" else usual_sizes


@functools.cache
def _build_spec(names):
    return spec(numeric={name: name for name in names}, categorical={})


def _scan_arrays(x, y, env):
    columns = {f"x{index}": column for index, column in enumerate(x.T)}
    return cas.scan(_build_spec(tuple(columns)), columns | {"y": y, "env": env})

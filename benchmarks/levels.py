"""Fits with thousands of levels, beside glum and pyfixest.

`python -m benchmarks.levels PEER FILE` is a peer's process. It prints its mean squared error.
"""

import json
import sys
from functools import partial

import numpy as np
import pyarrow as pa

from benchmarks.agreement import check_agreement
from benchmarks.data import write_parquet_once, write_spec
from benchmarks.measure import measure_median, time_call
from benchmarks.processes import OUTPUT, run_command, run_python, run_scan
from benchmarks.results import Result, Target, format_runs

MANY_LEVELS = 20_000
FEW_LEVELS = 4_000  # The peers get these.
ROWS_A_LEVEL = 40
N_ENVIRONMENTS = 100
N_KINDS = 15
N_ROUNDS = 3
SPEC_TEXT = """target = "y"
environment = "env"
[numeric]
a = "a"
b = "b"
[categorical]
id = "id"
kind = "kind"
"""


def _draw_table(n_levels):
    rng = np.random.default_rng(0)
    n_rows = ROWS_A_LEVEL * n_levels
    level = np.arange(n_rows) % n_levels
    env = rng.integers(0, N_ENVIRONMENTS, n_rows)
    kind = rng.integers(0, N_KINDS, n_rows)
    feature_shifts = rng.normal(size=(2, N_ENVIRONMENTS))
    a, b = feature_shifts[:, env] + rng.normal(size=(2, n_rows))
    level_effects = rng.normal(size=n_levels)
    target_shifts = rng.standard_t(3, N_ENVIRONMENTS)
    noise = rng.normal(size=n_rows)
    y = a - b + level_effects[level] + target_shifts[env] + noise
    return pa.table({"y": y, "a": a, "b": b, "id": level, "kind": kind, "env": env})


def levels_file(n_levels):
    return write_parquet_once(f"levels-{n_levels}.parquet", partial(_draw_table, n_levels))


def _compute_residuals_by_glum(frame):
    from glum import GeneralizedLinearRegressor

    x = frame[["a", "b", "id", "kind"]]
    regressor = GeneralizedLinearRegressor(alpha=0, drop_first=True).fit(x, frame.y)
    return frame.y - regressor.predict(x)


def _compute_residuals_by_pyfixest(frame):
    import pyfixest

    return pyfixest.feols("y ~ a + b | id + kind", frame).resid()


PEERS = {"glum": _compute_residuals_by_glum, "pyfixest": _compute_residuals_by_pyfixest}


def _compute_peer_error(name, path):
    import pandas as pd

    frame = pd.read_parquet(path).astype({"id": "category", "kind": "category"})
    return np.mean(PEERS[name](frame) ** 2)


def measure_many_levels():
    """Time our scan and six fits against the peers' one fit of least squares."""
    spec = write_spec("levels.toml", SPEC_TEXT)
    runs = {}
    fits = {}
    for n_levels in (MANY_LEVELS, FEW_LEVELS):
        runs[f"`scan`, {n_levels:,} levels"] = run_scan([levels_file(n_levels)], spec=spec)
        fits[n_levels] = measure_median(partial(run_command, "fit", OUTPUT, "--json"), N_ROUNDS)
        runs[f"`fit` of six settings, {n_levels:,} levels"] = fits[n_levels]

    least_squares = json.loads(fits[FEW_LEVELS].stdout)["models"][0]
    for name in PEERS:
        run = run_python("-m", "benchmarks.levels", name, levels_file(FEW_LEVELS))
        check_agreement(least_squares["objective"], float(run.stdout), 1e-6)
        runs[f"{name}, least squares alone, {FEW_LEVELS:,} levels"] = run

    matrix = np.eye(FEW_LEVELS) + 1
    cholesky = time_call(partial(np.linalg.cholesky, matrix), repeats=5)
    targets = [
        Target(
            f"The six fits over one Cholesky factorisation of size {FEW_LEVELS:,}",
            fits[FEW_LEVELS].seconds / cholesky.seconds,
            at_most=30,
        ),
        Target(f"Peak MB with {MANY_LEVELS:,} levels", fits[MANY_LEVELS].megabytes, at_most=8000),
    ]
    return Result(page=format_runs("Process", runs), targets=targets)


if __name__ == "__main__":
    print(_compute_peer_error(*sys.argv[1:]))

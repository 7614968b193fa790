"""Selection, prediction and group CVaR, beside doing the same from the rows."""

from functools import partial

import numpy as np
import pyarrow.parquet as pq

import cvar_anchor_scale as cas
from benchmarks.agreement import check_agreement
from benchmarks.data import FOLDER, SPEC, fill_page_cache, million_trips_file, taxi_files
from benchmarks.measure import time_call
from benchmarks.peers import load_rows
from benchmarks.processes import OUTPUT, run_command
from benchmarks.results import Result, Target, format_table
from benchmarks.solver_peers import Parts, anneal, compute_cvar

GRID = {"gamma": np.geomspace(0.25, 64, 20), "alpha": np.geomspace(0.02, 1, 10)}
GROUP_ALPHA = 0.1
PREDICTED_ROWS = 100_000_000
N_FEW_FILES = 3


def _validate_on_rows(file, features, folds):
    """Return each setting's mean risk, with a scan for each fold and every row scored.

    `folds` lists the names of the zones that each fold holds out.
    """
    x, y, zone = load_rows([file])
    spec = cas.Spec.load(SPEC).to_dict()
    squares = np.zeros(len(GRID["gamma"]) * len(GRID["alpha"]))
    for held_out in folds:
        where = f"{spec['where']} AND PULocationID NOT IN ({', '.join(held_out)})"
        training = cas.scan(cas.Spec(**spec | {"where": where}), file)
        is_test = np.isin(zone, list(map(int, held_out)))
        test_x = x[is_test]
        test_y = y[is_test]
        for index, model in enumerate(cas.fit_grid(training, **GRID)):
            coefficients = [model.coefficients[name] for name in features]
            residuals = test_y - test_x @ coefficients - model.intercept
            squares[index] += np.sum(residuals**2)
    return squares / len(y)


def _time_selection(file):
    """Return the timings of five folds of 200 settings: from statistics, and from the rows."""
    statistics = cas.scan(SPEC, file)
    ours = time_call(partial(cas.select, statistics, **GRID), repeats=3)
    selection = ours.result
    folds = selection.rule["held_out"]
    theirs = time_call(partial(_validate_on_rows, file, statistics.features, folds))
    for score, risk in zip(selection.scores, theirs.result, strict=True):
        check_agreement(score["mean_risk"], risk, 1e-6)
    return ours, theirs


def _time_group_cvar(file):
    """Return our seconds, those of annealing on the rows, and how far above ours that ends.

    The annealing passes over the rows at each step. Loading them is not charged to it.
    """

    def scan_and_fit():
        return cas.fit(cas.scan(SPEC, file), method="group-cvar", alpha=GROUP_ALPHA)

    our_seconds, model = time_call(scan_and_fit, repeats=5)

    x, y, zone = load_rows([file])
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    x = np.column_stack([x, np.ones(len(x))])
    _, zone_index, counts = np.unique(zone, return_inverse=True, return_counts=True)
    weights = counts / len(y)

    def compute_parts(b):
        residuals = y - x @ b

        def weigh_gradients(tail_weights):
            row_weights = (tail_weights / counts)[zone_index]
            return -2 * (row_weights * residuals) @ x

        risks = np.bincount(zone_index, residuals**2) / counts
        return Parts(smooth=0, smooth_gradient=0, terms=risks, weigh_gradients=weigh_gradients)

    def fit_on_rows():
        least_squares = np.linalg.solve(x.T @ x, x.T @ y)
        return anneal(compute_parts, weights, GROUP_ALPHA, least_squares)

    their_seconds, solution = time_call(fit_on_rows)
    their_objective = compute_cvar(compute_parts(solution).terms, weights, GROUP_ALPHA)
    return our_seconds, their_seconds, check_agreement(model.objective, their_objective, 1e-3)


def _run_predict(model_path, files):
    return run_command("predict", model_path, *files, "-o", OUTPUT, "--keep", "PULocationID")


def compare_with_rows():
    """Time `select` and group CVaR against the same on rows, and `predict` at two sizes."""
    files = taxi_files(PREDICTED_ROWS)
    selecting, refitting = _time_selection(files[0])
    group_seconds, annealing_seconds, error = _time_group_cvar(million_trips_file())

    model_path = FOLDER / "model.json"
    selecting.result.save(model_path)
    fill_page_cache(files)
    small = _run_predict(model_path, files[:N_FEW_FILES])
    large = _run_predict(model_path, files)
    assert pq.read_metadata(OUTPUT).num_rows == PREDICTED_ROWS

    rows = [
        ("`select`: 5 folds × 200 settings, from statistics", f"{selecting.seconds:.2f}", ""),
        (
            "The same from 4 million rows, with our scan and solver for each fold",
            f"{refitting.seconds:.2f}",
            "scores agree to 1e-6",
        ),
        ("Group CVaR on 1 million rows, scan included", f"{group_seconds:.2f}", ""),
        (
            "The same by softplus L-BFGS-B on the rows",
            f"{annealing_seconds:.1f}",
            f"objective {error:.0e} higher",
        ),
        ("`predict`, 12 million rows", f"{small.seconds:.1f}", f"{small.megabytes:,.0f} MB"),
        ("`predict`, 100 million rows", f"{large.seconds:.1f}", f"{large.megabytes:,.0f} MB"),
    ]
    speed_up = annealing_seconds / group_seconds
    return Result(
        page=format_table(["Task", "Seconds", ""], rows),
        targets=[Target("Group CVaR, times as fast as on the rows", speed_up, at_least=20)],
    )

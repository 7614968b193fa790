"""Selection, prediction and group CVaR, beside doing the same from the rows."""

import numpy as np
import pyarrow.parquet as pq

import cvar_anchor_scale as cas
from benchmarks import peers
from benchmarks.data import FOLDER, SPEC, taxi_files, trips, written
from benchmarks.measure import OUTPUT, agree, command, table, targets, timed
from benchmarks.solver import annealed, cvar


def selection(file):
    """Five folds of 200 settings. From the rows, each fold is scanned again and each model scored on every row."""
    grid = {"gamma": np.geomspace(0.25, 64, 20), "alpha": np.geomspace(0.02, 1, 10)}
    statistics, spec = cas.scan(SPEC, file), cas.Spec.load(SPEC).to_dict()
    ours, chosen = timed(lambda: cas.select(statistics, **grid), 3)

    def from_rows():
        x, y, zone = peers.in_memory([file])
        names = statistics.features
        squares = np.zeros(200)
        for held in chosen.rule["held_out"]:
            others = cas.Spec(
                **spec | {"where": f"{spec['where']} AND PULocationID NOT IN ({', '.join(held)})"}
            )
            models = cas.fit_grid(cas.scan(others, file), **grid)
            test = np.isin(zone, list(map(int, held)))
            own_x, own_y = x[test], y[test]
            squares += [
                np.sum(
                    (own_y - own_x @ [m.coefficients[name] for name in names] - m.intercept) ** 2
                )
                for m in models
            ]
        return squares / len(y)

    theirs, risks = timed(from_rows)
    for score, risk in zip(chosen.scores, risks, strict=True):
        agree(score["mean_risk"], risk, 1e-6)
    return ours, theirs, chosen


def group_cvar(file, alpha=0.1):
    """The paper's annealing, with a pass over the rows at each step. Loading the rows is not charged to it."""
    ours, model = timed(lambda: cas.fit(cas.scan(SPEC, file), method="group-cvar", alpha=alpha), 5)
    x, y, zone = peers.in_memory([file])
    x = np.column_stack([(x - x.mean(axis=0)) / x.std(axis=0), np.ones(len(x))])
    _, zone, counts = np.unique(zone, return_inverse=True, return_counts=True)

    def parts(b):
        residual = y - x @ b
        return (
            0,
            0,
            np.bincount(zone, residual**2) / counts,
            lambda q: -2 * ((q / counts)[zone] * residual) @ x,
        )

    theirs, b = timed(
        lambda: annealed(parts, counts / len(y), alpha, np.linalg.solve(x.T @ x, x.T @ y))
    )
    return ours, theirs, agree(model.objective, cvar(parts(b)[2], counts / len(y), alpha), 1e-3)


def models():
    files = taxi_files(100_000_000)
    million = written(
        "million.parquet",
        lambda path: pq.write_table(trips(1_000_000, 0), path, compression="zstd"),
    )
    (selecting, refitting, chosen) = selection(files[0])
    (ours, theirs, error) = group_cvar(million)
    chosen.save(path := FOLDER / "model.json")
    small, large = (
        command("predict", path, *some, "-o", OUTPUT, "--keep", "PULocationID")
        for some in (files[:3], files)
    )
    assert pq.read_metadata(OUTPUT).num_rows == 100_000_000
    rows = [
        ("`select`: 5 folds × 200 settings, from statistics", f"{selecting:.2f}", ""),
        (
            "The same from 4 million rows, with our scan and solver for each fold",
            f"{refitting:.2f}",
            "scores agree to 1e-6",
        ),
        ("Group CVaR on 1 million rows, scan included", f"{ours:.2f}", ""),
        (
            "The same by softplus L-BFGS-B on the rows",
            f"{theirs:.1f}",
            f"objective {error:.0e} higher",
        ),
        ("`predict`, 12 million rows", f"{small.seconds:.1f}", f"{small.megabytes:,.0f} MB"),
        ("`predict`, 100 million rows", f"{large.seconds:.1f}", f"{large.megabytes:,.0f} MB"),
    ]
    return (
        table(["Task", "Seconds", ""], rows)
        + "\n\n"
        + targets(("Group CVaR, times as fast as on the rows", theirs / ours, "≥", 20))
    )

"""Specs with splines and interactions beside the taxi spec, and fits with thousands of levels."""

import json
import sys
from functools import partial

import numpy as np

from benchmarks.data import FOLDER, tlc_files, written
from benchmarks.measure import (
    OUTPUT,
    agree,
    command,
    interleaved,
    middle,
    python,
    scan,
    table,
    targets,
    timed,
)

HEAD = """target = "ln(total_amount)"
environment = "PULocationID"
where = "total_amount > 0 AND trip_distance > 0 AND minutes > 0"
[define]
minutes = "date_diff('second', tpep_pickup_datetime, tpep_dropoff_datetime) / 60"
[numeric]
passengers = "passenger_count"
[periodic]
hour = { of = "hour(tpep_pickup_datetime)", period = 24, harmonics = 2 }
[categorical]
weekday = "dayofweek(tpep_pickup_datetime)"
rate = "RatecodeID"
payment = "payment_type"
[spline]
distance = { of = "ln(trip_distance)", knots = %s }
duration = { of = "ln(minutes)", knots = %s }
[interaction]
distance_by_rate = ["distance", "rate"]
duration_by_rate = ["duration", "rate"]
"""
NARROW = HEAD % ([-2, 0, 0.8, 3.5], [-1, 2, 2.8, 5])
WIDE = (
    HEAD % (np.linspace(-2, 3.5, 9).tolist(), np.linspace(-1, 5, 9).tolist())
    + """both = ["distance", "duration"]
distance_by_payment = ["distance", "payment"]
duration_by_weekday = ["duration", "weekday"]
duration_by_hour = ["duration", "hour"]
"""
)
LEVELS = 'target = "y"\nenvironment = "env"\n[numeric]\na = "a"\nb = "b"\n[categorical]\nid = "id"\nkind = "kind"\n'


def splines():
    files, ways = tlc_files("gzip"), {}
    ways["The taxi spec"] = partial(scan, files, "--json")
    for name, text in (
        ("Two splines, each by rate code", NARROW),
        ("With more knots and four more interactions", WIDE),
    ):
        (path := FOLDER / f"terms{len(ways)}.toml").write_text(text)
        ways[name] = partial(scan, files, "--json", spec=path)
    runs = {name: middle(own) for name, own in interleaved(ways, 3).items()}
    columns = {name: len(json.loads(run.out)["features"]) for name, run in runs.items()}
    taxi, narrow, wide = runs.values()
    rows = [
        (name, columns[name], f"{run.seconds:.1f}", f"{run.megabytes:,.0f}")
        for name, run in runs.items()
    ]
    checks = targets(
        ("The second over the taxi spec", narrow.seconds / taxi.seconds, "≤", 2),
        ("The third over the taxi spec", wide.seconds / taxi.seconds, "≤", 10),
        ("Its peak MB", wide.megabytes, "≤", 1000),
    )
    return table(["Spec", "Coefficients", "Seconds", "Peak MB"], rows) + "\n\n" + checks


def _level_rows(count):
    import pyarrow as pa
    import pyarrow.parquet as pq

    random, rows = np.random.default_rng(0), 40 * count
    level = np.arange(rows) % count
    env = random.integers(0, 100, rows)
    kind = random.integers(0, 15, rows)
    a, b = random.normal(size=(2, 100))[:, env] + random.normal(size=(2, rows))
    y = (
        a
        - b
        + random.normal(size=count)[level]
        + random.standard_t(3, 100)[env]
        + random.normal(size=rows)
    )
    columns = {"y": y, "a": a, "b": b, "id": level, "kind": kind, "env": env}
    return written(f"levels-{count}.parquet", lambda path: pq.write_table(pa.table(columns), path))


def _peer(name, path):
    """The mean squared error of least squares."""
    import pandas as pd

    frame = pd.read_parquet(path).astype({"id": "category", "kind": "category"})
    if name == "pyfixest":
        import pyfixest

        return np.mean(pyfixest.feols("y ~ a + b | id + kind", frame).resid() ** 2)
    from glum import GeneralizedLinearRegressor

    x = frame[["a", "b", "id", "kind"]]
    return np.mean(
        (frame.y - GeneralizedLinearRegressor(alpha=0, drop_first=True).fit(x, frame.y).predict(x))
        ** 2
    )


def many_levels():
    (spec := FOLDER / "levels.toml").write_text(LEVELS)
    rows, fits = [], {}
    for count in (20_000, 4_000):
        scanned = scan([path := _level_rows(count)], spec=spec)
        fits[count] = middle([command("fit", OUTPUT, "--json") for _ in range(3)])
        rows += [
            (f"`scan`, {count:,} levels", scanned),
            (f"`fit` of six settings, {count:,} levels", fits[count]),
        ]
    for name in ("glum", "pyfixest"):
        rows.append(
            (
                f"{name}, least squares alone, 4,000 levels",
                run := python("-m", "benchmarks.terms", name, path),
            )
        )
        agree(json.loads(fits[4_000].out)["models"][0]["objective"], float(run.out), 1e-6)
    matrix = np.eye(4_000) + 1
    cholesky = timed(lambda: np.linalg.cholesky(matrix), 5).seconds
    checks = targets(
        (
            "The six fits over one Cholesky factorisation of size 4,000",
            fits[4_000].seconds / cholesky,
            "≤",
            30,
        ),
        ("Peak MB with 20,000 levels", fits[20_000].megabytes, "≤", 8000),
    )
    figures = [(name, f"{run.seconds:.1f}", f"{run.megabytes:,.0f}") for name, run in rows]
    return table(["Process", "Seconds", "Peak MB"], figures) + "\n\n" + checks


if __name__ == "__main__":
    print(_peer(*sys.argv[1:]))

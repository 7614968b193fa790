"""Specs with splines and interactions, beside the taxi spec."""

import json
from functools import partial

import numpy as np

from benchmarks.data import SPEC, tlc_files, write_spec
from benchmarks.measure import measure_medians
from benchmarks.processes import run_scan
from benchmarks.results import Result, Target, format_run, format_table

N_ROUNDS = 3
# The knots of distance and of duration are left open.
TEMPLATE = """target = "ln(total_amount)"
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
MORE_INTERACTIONS = """both = ["distance", "duration"]
distance_by_payment = ["distance", "payment"]
duration_by_weekday = ["duration", "weekday"]
duration_by_hour = ["duration", "hour"]
"""
MORE_KNOTS = (np.linspace(-2, 3.5, 9).tolist(), np.linspace(-1, 5, 9).tolist())
NARROW = TEMPLATE % ([-2, 0, 0.8, 3.5], [-1, 2, 2.8, 5])
WIDE = TEMPLATE % MORE_KNOTS + MORE_INTERACTIONS


def compare_with_taxi_spec():
    """Time two specs with splines against the taxi spec, on the gzip files and not pooled."""
    files = tlc_files("gzip")
    specs = {
        "The taxi spec": SPEC,
        "Two splines, each by rate code": write_spec("terms1.toml", NARROW),
        "With more knots and four more interactions": write_spec("terms2.toml", WIDE),
    }
    ways = {label: partial(run_scan, files, "--json", spec=spec) for label, spec in specs.items()}
    runs = measure_medians(ways, N_ROUNDS)

    rows = []
    for label, run in runs.items():
        features = json.loads(run.stdout)["features"]
        rows.append((label, len(features), *format_run(run)))
    taxi, narrow, wide = runs.values()
    return Result(
        page=format_table(["Spec", "Coefficients", "Seconds", "Peak MB"], rows),
        targets=[
            Target("The second over the taxi spec", narrow.seconds / taxi.seconds, at_most=2),
            Target("The third over the taxi spec", wide.seconds / taxi.seconds, at_most=10),
            Target("Its peak MB", wide.megabytes, at_most=1000),
        ],
    )

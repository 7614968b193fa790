"""The time to predict one row, as a server would for each request."""

from functools import partial
from statistics import median

import numpy as np

import cvar_anchor_scale as cas
from benchmarks.agreement import check_agreement
from benchmarks.data import SPEC, draw_trips
from benchmarks.measure import time_call
from benchmarks.results import Result, Target, format_table

TRAINING_ROWS = 50_000
TIMED_ROWS = 200


def time_rows(model, frame):
    """Return the median seconds of a call for each form of a row. No row comes twice."""
    seconds = {"dict": [], "text": [], "Series": [], "frame": []}
    for index, row in enumerate(frame.to_dict("records")):
        forms = {
            "dict": row,
            "text": {name: str(value) for name, value in row.items()},
            "Series": frame.iloc[index],
            "frame": frame.iloc[[index]],
        }
        # The forms take turns, so that a slow spell of the machine hits them all.
        timings = {name: time_call(partial(model.predict, form)) for name, form in forms.items()}
        for name, timing in timings.items():
            check_agreement(timing.result, timings["frame"].result)
            seconds[name].append(timing.seconds)
    return {name: median(times) for name, times in seconds.items()}


def measure_one_row():
    """Time `model.predict` on one row as a dict, against the same row as a frame."""
    training = draw_trips(TRAINING_ROWS, 0)
    learnt = cas.learn(training, target="total_amount", environment="PULocationID")
    models = {
        "The taxi spec": cas.fit(cas.scan(SPEC, training), gamma=2, alpha=0.2),
        "From `learn`": learnt.model,
    }
    # A row without a prediction has nothing to compare.
    frame = draw_trips(4 * TIMED_ROWS, 1).to_pandas()
    for model in models.values():
        frame = frame[np.isfinite(model.predict(frame))]

    medians = {name: time_rows(model, frame[:TIMED_ROWS]) for name, model in models.items()}
    heads = ["Model", "Dict, µs", "Dict of text, µs", "Series, µs", "One-row frame, µs"]
    rows = []
    for name, by_form in medians.items():
        microseconds = [f"{1e6 * seconds:,.0f}" for seconds in by_form.values()]
        rows.append((name, *microseconds))
    slowest = max(by_form["dict"] for by_form in medians.values())
    return Result(
        page=format_table(heads, rows),
        targets=[Target("One row as a dict, µs", 1e6 * slowest, at_most=1_000)],
    )

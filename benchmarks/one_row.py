"""The time to predict one row, as a server would for each request."""

import functools
from statistics import median

import cvar_anchor_scale as cas
from benchmarks.data import SPEC, trips
from benchmarks.measure import agree, table, targets, timed

TRAINING_ROWS = 50_000
TIMED_ROWS = 200


def time_rows(model, frame):
    """Return the median seconds of a call for each form of a row. No row comes twice in a form."""
    seconds = {"dict": [], "text": [], "Series": [], "frame": []}
    for index, row in enumerate(frame.to_dict("records")):
        forms = {
            "dict": row,
            "text": {name: str(value) for name, value in row.items()},
            "Series": frame.iloc[index],
            "frame": frame.iloc[[index]],
        }
        # The forms take turns, so that a slow spell of the machine hits them all.
        timings = {
            name: timed(functools.partial(model.predict, form)) for name, form in forms.items()
        }
        for name, timing in timings.items():
            agree(timing.result, timings["frame"].result)
            seconds[name].append(timing.seconds)
    return {name: median(times) for name, times in seconds.items()}


def one_row():
    """Time `model.predict` on one row as a dict, beside the same row as a frame."""
    training = trips(TRAINING_ROWS, 0)
    learnt = cas.learn(training, target="total_amount", environment="PULocationID")
    models = {
        "The taxi spec": cas.fit(cas.scan(SPEC, training), gamma=2, alpha=0.2),
        "From `learn`": learnt.model,
    }
    # A row without a prediction has nothing to compare.
    frame = trips(4 * TIMED_ROWS, 1).to_pandas()
    for model in models.values():
        frame = frame[abs(model.predict(frame)) < float("inf")]

    medians = {name: time_rows(model, frame[:TIMED_ROWS]) for name, model in models.items()}
    heads = ["Model", "Dict, µs", "Dict of text, µs", "Series, µs", "One-row frame, µs"]
    rows = [
        (name, *(f"{1e6 * seconds:,.0f}" for seconds in by_form.values()))
        for name, by_form in medians.items()
    ]
    slowest = max(by_form["dict"] for by_form in medians.values())
    goal = ("One row as a dict, µs", 1e6 * slowest, "≤", 1_000)
    return table(heads, rows) + "\n\n" + targets(goal)

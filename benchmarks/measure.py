"""Timing calls fairly. A *way* is a function without arguments that does the measured job."""

import time
from functools import partial
from statistics import median
from typing import Any, NamedTuple


class Timing(NamedTuple):
    seconds: float
    result: Any


def time_call(function, repeats=1):
    """Return the median seconds of a call, and its last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - start)
    return Timing(seconds=median(seconds), result=result)


def time_processor(function):
    """Return the seconds of processor time that a call takes."""
    start = time.process_time()
    function()
    return time.process_time() - start


def call_in_turns(ways, rounds):
    """Return each named way's results. They take turns, so that a slow spell hits them all."""
    results = {name: [] for name in ways}
    for _ in range(rounds):
        for name, way in ways.items():
            results[name].append(way())
    return results


def pick_median(runs):
    """Return the run with the median time."""
    in_order = sorted(runs, key=lambda run: run.seconds)
    return in_order[len(runs) // 2]


def measure_median(way, rounds):
    """Return the median run of one way."""
    return pick_median([way() for _ in range(rounds)])


def measure_medians(ways, rounds):
    """Return the median run of each named way, over rounds in which they take turns."""
    runs = call_in_turns(ways, rounds)
    return {name: pick_median(runs[name]) for name in ways}


def measure_best_nanoseconds(ways, n_rows, rounds):
    """Return each way's least processor time for a row, after a round that fills the caches."""
    timers = {name: partial(time_processor, way) for name, way in ways.items()}
    call_in_turns(timers, 1)
    seconds = call_in_turns(timers, rounds)
    return {name: min(seconds[name]) / n_rows * 1e9 for name in ways}

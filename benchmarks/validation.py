"""Validation over partitions, whose time must not grow faster than their number."""

from functools import partial

import numpy as np

import cvar_anchor_scale as cas
from benchmarks.measure import time_call
from benchmarks.results import Result, Target, format_table

FEW_DAYS = 365
MANY_DAYS = 3_650
N_ZONES = 260
ROWS_A_DAY = 3 * N_ZONES
SPEC = cas.Spec(target="y", environment="zone", partition="day", numeric={"a": "a", "b": "b"})


def _time_validations(n_days):
    """Return the seconds of `select` with each kind of validation."""
    rng = np.random.default_rng(0)
    index = np.arange(n_days * ROWS_A_DAY)
    columns = {name: rng.normal(size=len(index)) for name in ("a", "b", "y")}
    columns["zone"] = index % N_ZONES
    columns["day"] = index // ROWS_A_DAY
    statistics = cas.scan(SPEC, columns)

    seconds = []
    for kind in ("partitions", "rolling"):
        select = partial(cas.select, statistics, validation=kind, gamma=[1, 4], alpha=[1, 0.1])
        seconds.append(time_call(select).seconds)
    return seconds


def measure_validation_growth():
    """Time `select` on ten years of daily partitions against one year."""
    seconds = {n_days: _time_validations(n_days) for n_days in (FEW_DAYS, MANY_DAYS)}
    rows = [
        (f"{n_days:,}", f"{partitions:.1f}", f"{rolling:.1f}")
        for n_days, (partitions, rolling) in seconds.items()
    ]
    growths = np.divide(seconds[MANY_DAYS], seconds[FEW_DAYS])
    return Result(
        page=format_table([f"Days of {N_ZONES} zones", "Seconds, `partitions`", "`rolling`"], rows),
        targets=[Target("The larger growth for ten times the days", max(growths), at_most=12)],
    )

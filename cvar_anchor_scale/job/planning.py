"""Decides how the job that `learn` leaves follows time, from the sample that `learn` drew.

If the rows have a time, the job's spec gets partitions of it. The job then holds out the latest,
trains on a window of those before, and moves the knots of any trend along.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvar_anchor_scale.errors import DataError, SpecError
from cvar_anchor_scale.job.calibration import DriftLimits, choose_drift_limits
from cvar_anchor_scale.job.trend import Trend, read_days
from cvar_anchor_scale.learning.columns import list_readings
from cvar_anchor_scale.learning.spec_edits import set_keys
from cvar_anchor_scale.learning.training import Learnt, Task
from cvar_anchor_scale.scanning.row_sample import RowSample
from cvar_anchor_scale.scanning.window import find_strays, order_partitions
from cvar_anchor_scale.spec.resolve import write_column
from cvar_anchor_scale.spec.spec import Spec

# A window has at least so many partitions of each unit, so that it can grow to a useful length.
_LEAST_WINDOW = {"day": 60, "week": 26, "month": 12, "quarter": 12, "year": 10}
_LEAST_PARTITIONS = 3
_MOST_PARTITIONS = 60  # Each takes a Gram matrix.
_MOST_UNTIMED_SHARE = 0.01  # Rows without a time have no partition, and the job drops them.
_ENOUGH_HOLDOUT_ROWS = 5_000


@dataclass(frozen=True, kw_only=True)
class Rolling:
    """How a job follows its partitions.

    Attributes:
        n_training: The key `last` of [train], or None if it is to keep all partitions.
        n_partitions: How many there are now.
        least_holdout_rows: The key `min_rows` of [holdout].
        trend: The name of the spline whose knots move, if there is one.
        limits: The drift that these partitions suggest to allow.
    """

    n_training: int | None
    n_partitions: int
    least_holdout_rows: int
    trend: str | None
    limits: DriftLimits


class _Partitioning(NamedTuple):
    """A spec with partitions, each sampled row's partition, and the rows of those that count."""

    spec: Spec
    unit: str | None
    keys: pa.Array
    sizes: dict[str, float]


def plan_job(
    task: Task, learnt: Learnt, check_spec: Callable[[Spec], object]
) -> tuple[Spec, Rolling | None]:
    """Return the job's spec, whose filter holds no rows out, and how it follows time if it can.

    `check_spec` refuses a spec that the source's warehouse could not compute.
    """
    spec = set_keys(learnt.suggestion.spec, where=task.where)
    rows = learnt.rows
    # The rows that were held out of the sample make at least one more partition.
    n_unseen = 1 if task.holdout_where else 0
    for found in _list_partitionings(spec, rows, n_unseen):
        with suppress(SpecError):
            check_spec(found.spec)
            return found.spec, _plan_rolling(found, rows, n_unseen)
    return spec, None


def _plan_rolling(found: _Partitioning, rows: RowSample, n_unseen: int) -> Rolling:
    n_partitions = len(found.sizes)
    # A partition that has only begun is too small to judge by: its drift would be mostly noise.
    typical_rows = float(np.median(list(found.sizes.values())))
    wanted_rows = min(typical_rows / 3, _ENOUGH_HOLDOUT_ROWS)
    least_holdout_rows = int(float(f"{wanted_rows:.0e}"))  # One digit will do in a job file.
    n_training = None
    if found.unit:  # The window starts as all partitions but the one that is held out.
        n_training = max(n_partitions + n_unseen - 1, _LEAST_WINDOW[found.unit])
    return Rolling(
        n_training=n_training,
        n_partitions=n_partitions,
        least_holdout_rows=max(least_holdout_rows, 1),
        trend=_find_trend(found.spec),
        limits=choose_drift_limits(found.spec, rows, found.keys, list(found.sizes)),
    )


def _list_partitionings(spec: Spec, rows: RowSample, n_unseen: int) -> Iterator[_Partitioning]:
    """Yield the ways to partition the rows that would serve, with the best first."""
    if spec.partition:
        given = _try_partition(spec, rows, unit=None)
        if given and len(given.sizes) + n_unseen >= _LEAST_PARTITIONS:
            yield given
        return

    for time in _list_times(spec, rows):
        # Most tables grow by the month. A finer unit is for a short one, a coarser for a long one.
        for unit in ("month", "week", "day", "quarter", "year"):
            partitioned = set_keys(spec, partition=f"date_trunc('{unit}', {time})")
            found = _try_partition(partitioned, rows, unit)
            if found is None:
                break
            if _LEAST_PARTITIONS <= len(found.sizes) + n_unseen <= _MOST_PARTITIONS:
                yield found


def _list_times(spec: Spec, rows: RowSample) -> list[str]:
    """List the times of the spec's trends, and then the sample's columns of times."""
    times = [read_days(spline.of) for spline in spec.spline.values()]
    for name in rows.column_names:
        column = rows.get_column(name)
        if column.is_everywhere and column.arrays:
            readings = list_readings(write_column(name), column)
            if readings and readings[0].kind == "time":
                times.append(readings[0].sql)
    return list(dict.fromkeys(filter(None, times)))


def _try_partition(spec: Spec, rows: RowSample, unit: str | None) -> _Partitioning | None:
    """Count the rows of a spec's partitions, unless too many have none or they have no order."""
    kept_keys = ("partition", "aliases", "define", "columns", "csv", "numeric")
    document = {key: value for key, value in spec.to_dict().items() if key in kept_keys}
    try:
        values = rows.compute(Spec.from_dict(document | {"target": "1", "environment": "1"}))
        (keys,) = (array for value, array in values.items() if value.role == "partition")
        table = pa.table({"key": keys, "weight": rows.weights}).filter(pc.is_valid(keys))
        sums = table.group_by("key").aggregate([("weight", "sum")]).to_pydict()
        sizes = dict(zip(sums["key"], sums["weight_sum"], strict=True))
        names = order_partitions(sizes)
    except (SpecError, DataError):
        return None
    if keys.null_count > _MOST_UNTIMED_SHARE * len(keys):
        return None
    strays = find_strays(sizes)
    counted = {name: sizes[name] for name in names if name not in strays}
    return _Partitioning(spec=spec, unit=unit, keys=keys, sizes=counted)


def _find_trend(spec: Spec) -> str | None:
    for name in spec.spline:
        with suppress(SpecError):
            return Trend.of(spec, name).name
    return None

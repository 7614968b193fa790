"""Chooses the drift gates of the job that `learn` leaves, so that an ordinary night passes.

A temperature differs far more from month to month than a distance does. So each partition of the
sample is compared with the others, as a holdout will be with its window, and a feature is allowed
twice the most that it moved. This is an estimate from the sample, and need not be exact.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.learning.entries import encode_levels, to_floats
from cvar_anchor_scale.monitoring.distances import Normal, compare_normals, compare_shares
from cvar_anchor_scale.monitoring.features import trace_inputs
from cvar_anchor_scale.scanning.row_sample import RowSample
from cvar_anchor_scale.spec.features import Features
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.terms.spline import Spline
from cvar_anchor_scale.terms.term import Term

# This stops a night on which a sixth of the rows lose a value or get a new level.
USUAL_LIMIT = 0.15
# A model is refitted in order to follow its target, so only a leap such as to cents is stopped.
_TARGET_LIMIT = 0.9
_MARGIN = 2
_STEP = 0.05


class DriftLimits(NamedTuple):
    """The limits of the features that need more than `USUAL_LIMIT`, and any for the target."""

    features: dict[str, float]
    target: float | None


def choose_drift_limits(
    spec: Spec, rows: RowSample, keys: pa.Array, partitions: Sequence[str]
) -> DriftLimits:
    """Choose limits from some partitions. `keys` has the partition of each sampled row."""
    codes = pc.index_in(keys, pa.array(partitions, pa.string()))
    is_counted = pc.is_valid(codes)
    sample = _Partitions(
        codes=codes.drop_null().to_numpy(),
        weights=rows.weights[is_counted.to_numpy(zero_copy_only=False)],
    )
    arrays = {value: array.filter(is_counted) for value, array in rows.compute(spec).items()}
    features = Features.of(spec)
    inputs = trace_inputs(spec)

    limits: dict[str, float] = {}
    target_limit = None
    for value, array in arrays.items():
        if value.role == "target":
            is_steady = _MARGIN * sample.measure_number(to_floats(array)) <= _TARGET_LIMIT
            target_limit = _TARGET_LIMIT if is_steady else None
        elif value.term and not inputs[value.name].follows_partition:
            # A mark of missing values counts toward its feature.
            name = features.flags.get(value.name, value.name)
            is_key = value.term.is_key or value.name in features.flags
            drift = sample.measure_key(array) if is_key else sample.measure_term(value.term, array)
            limits[name] = limits.get(name, 0.0) + _MARGIN * drift

    rounded = {
        name: min(round(math.ceil(limit / _STEP) * _STEP, 2), 1.0)
        for name, limit in limits.items()
        if limit > USUAL_LIMIT
    }
    return DriftLimits(features=rounded, target=target_limit)


class _Partitions(NamedTuple):
    """Each row's partition and weight. A method gives the most drift of one from all others."""

    codes: Ints
    weights: Floats

    def measure_key(self, values: pa.Array) -> float:
        levels = encode_levels(values.cast(pa.string()).fill_null(""))
        sums = np.zeros((self.codes.max() + 1, levels.max() + 1))
        np.add.at(sums, (self.codes, levels), self.weights)
        return _measure_shares(sums)

    def measure_term(self, term: Term, values: pa.Array) -> float:
        x = to_floats(values)
        if not isinstance(term, Spline):
            return self.measure_number(x)
        sums = [weights @ term.basis.evaluate(part) for part, weights in self._split(x)]
        return _measure_shares(np.array(sums))

    def measure_number(self, x: Floats) -> float:
        parts = self._split(x)
        drifts = [0.0]
        for index, part in enumerate(parts):
            others = parts[:index] + parts[index + 1 :]
            if others:
                values, weights = map(np.concatenate, zip(*others, strict=True))
                drifts.append(compare_normals(_fit_normal(values, weights), _fit_normal(*part)))
        return max(drifts)

    def _split(self, x: Floats) -> list[tuple[Floats, Floats]]:
        """Return the finite values and their weights, for each partition that has any."""
        is_finite = np.isfinite(x)
        masks = [is_finite & (self.codes == code) for code in np.unique(self.codes[is_finite])]
        return [(x[mask], self.weights[mask]) for mask in masks]


def _measure_shares(sums: Floats) -> float:
    """Return the most drift of a partition, given sums of shape (n_partitions, n_columns)."""
    if len(sums) < 2:
        return 0.0
    others = sums.sum(axis=0) - sums
    return max(
        compare_shares(old / old.sum(), new / new.sum())
        for old, new in zip(others, sums, strict=True)
    )


def _fit_normal(values: Floats, weights: Floats) -> Normal:
    mean = float(np.average(values, weights=weights))
    deviation = math.sqrt(np.average((values - mean) ** 2, weights=weights))
    return Normal(mean=mean, deviation=deviation if np.ptp(values) else 0.0)

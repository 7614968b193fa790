"""Reduces whatever a user gives to `drift` to statistics, and counts rows beyond the knots.

Statistics cannot tell a row at an outer knot from one beyond it. So a pass over rows gives each
spline a *counter*: a second spline of the same value, whose first and last basis functions are 1
beyond those knots, and 0 from one to the other. This module loads the readers and the kernel.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvar_anchor_scale.errors import SpecError
from cvar_anchor_scale.models.evaluate_rows import (
    build_evaluation_spec,
    load_if_statistics,
    scan_as_trained,
)
from cvar_anchor_scale.models.record import ModelRecord
from cvar_anchor_scale.monitoring.features import BeyondKnots
from cvar_anchor_scale.scanning.acceptance import validate_scan
from cvar_anchor_scale.scanning.request import Request
from cvar_anchor_scale.sources.discovery import as_list
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.subsetting import select_features

# A counter rises from 0 to 1 within this share of the outer knots' size.
_RAMP = 1e-12


class NewRows(NamedTuple):
    """The statistics of the new rows and, if rows were read, those beyond each spline's knots."""

    aggregates: Aggregates
    beyond_knots: dict[str, BeyondKnots]


def reduce_source(record: ModelRecord, source: object) -> NewRows:
    """Reduce files of rows or of statistics, frames, or a warehouse's `Request`."""
    if not isinstance(source, Request):
        sources = as_list(source)
        if (statistics := load_if_statistics(sources)) is not None:
            return NewRows(aggregates=statistics, beyond_knots={})
        source = Request(sources)

    # Each partition would have a Gram matrix, and drift has no use for them.
    spec = Spec.from_dict(build_evaluation_spec(record).to_dict() | {"partition": None})
    counted_spec, counters = _add_counters(spec)
    counted = scan_as_trained(record, counted_spec, source, pooled=True)

    aggregates = replace(select_features(counted, record.term_names), spec=spec)
    aggregates = replace(aggregates, dropped_by=_forget_counters(counted, counters))
    validate_scan(aggregates, max_dropped=1)  # Dropped rows are part of the result.
    beyond_knots = {name: _read_counter(counted, counter) for name, counter in counters.items()}
    return NewRows(aggregates=aggregates, beyond_knots=beyond_knots)


def _add_counters(spec: Spec) -> tuple[Spec, dict[str, str]]:
    """Return the spec with a counter for each spline, and the counters' names by spline."""
    document = spec.to_dict()
    counters = {}
    for name, spline in spec.spline.items():
        first = spline.knots[0]
        last = spline.knots[-1]
        ramp = _RAMP * max(abs(first), abs(last))
        counters[name] = f"{name} (beyond its knots)"
        document["spline"][counters[name]] = document["spline"][name] | {
            "knots": [first - ramp, first, last, last + ramp],
            "degree": 1,
            "missing": None if spline.missing is None else first,
        }
    try:
        return Spec.from_dict(document), counters
    except SpecError:  # The spec is at its limits already, so bounds will have to do.
        return spec, {}


def _forget_counters(counted: Aggregates, counters: dict[str, str]) -> dict[str, int]:
    """Return the counts of dropped rows without those that the counters repeat."""
    counts = counted.dropped_by
    return {name: count for name, count in counts.items() if name not in counters.values()}


def _read_counter(counted: Aggregates, counter: str) -> BeyondKnots:
    group = counted.layout.group_names.index(counter)
    weights = counted.moments.level_weight[group].sum(axis=0)
    below, *_, above = np.clip(weights / weights.sum(), 0, 1).tolist()
    return BeyondKnots(below=below, above=above, is_exact=True)

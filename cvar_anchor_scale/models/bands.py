"""Bands round a model's curves and levels: where they might lie, given other environments.

A band at one point is the estimate ± t × its standard error. That comes from the moves of the
`jackknife`. The t quantile goes by the number of groups of environments that the point rests on,
and a point that rests on too few gets no band.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.errors import CertificateError
from cvar_anchor_scale.models.column_support import ColumnSupport, count_effective
from cvar_anchor_scale.models.decomposition import decompose
from cvar_anchor_scale.models.design import Design
from cvar_anchor_scale.models.jackknife import MeasureScores, Moves, compute_moves
from cvar_anchor_scale.models.parts import tabulate_parts
from cvar_anchor_scale.models.record import Bands, ModelRecord
from cvar_anchor_scale.models.refitting import explain_no_refits, rebuild_design
from cvar_anchor_scale.models.setting import needs_each_covariance
from cvar_anchor_scale.prediction.effect_tables import PartTables

LEVEL = 0.95
# With fewer effective groups, t is above 6, and a band would say nothing but hide the curve.
LEAST_GROUPS = 2.5
_MOST_REFITTED_NUMBERS = 2_000_000  # in the covariances of all environments


def explain_no_bands(record: ModelRecord) -> str | None:
    """Return why no bands can be computed for a model, as `explain_no_refits` does, or None."""
    n_numbers = record.training.row_summary["environments"] * len(record.coefficients) ** 2
    if needs_each_covariance(record) and n_numbers > _MOST_REFITTED_NUMBERS:
        return f"refitting so large a model with {record.method} would take minutes"
    return explain_no_refits(record)


def with_bands(record: ModelRecord, measure_scores: MeasureScores | None = None) -> ModelRecord:
    """Return a model with its bands. If it has none and can get none, it comes back as it is."""
    if record.bands is not None or explain_no_bands(record):
        return record
    assert record.training.aggregates
    design = rebuild_design(record, record.training.aggregates)
    try:
        moves = compute_moves(record, design, measure_scores)
    except CertificateError:
        return record

    intercepts = []
    changes = []
    for intercept, slopes in zip(moves.intercepts.tolist(), moves.slopes, strict=True):
        intercept, coefficients = design.to_coefficients(intercept, slopes, record.intercept_mode)
        intercepts.append(intercept)
        changes.append({name: coefficients[name] for name in record.coefficients})

    coefficient_moves = np.array([list(change.values()) for change in changes])
    bands = Bands(
        moves=np.vstack([intercepts, coefficient_moves.T]),
        decomposition=decompose(design.aggregates, changes),
        n_groups=_count_groups(design, moves),
        takes_rows_as_independent=design.aggregates.pooled and measure_scores is None,
    )
    return replace(record, bands=bands)


def _count_groups(design: Design, moves: Moves) -> dict[str, Floats]:
    """Return each term's table of how many effective groups its columns rest on."""
    support = ColumnSupport(design)
    masses = np.zeros((len(moves.intercepts), support.masses.shape[1]))
    np.add.at(masses, moves.groups, support.masses)
    counts = count_effective(masses)

    tables = {}
    for name, term in support.terms.items():
        tables[name] = np.zeros(term.shape)
        tables[name][tuple(term.positions)] = counts[term.columns]
    return tables


def tabulate_moves(record: ModelRecord, bands: Bands) -> dict[str, PartTables]:
    """Return what each move does to each part. The tables have the moves in place of models."""
    moved = []
    for intercept, *changes in bands.moves.T.tolist():
        coefficients = dict(zip(record.coefficients, changes, strict=True))
        moved.append(replace(record, intercept=intercept, coefficients=coefficients))
    return tabulate_parts(moved, bands.decomposition)


def compute_half_widths(moves: Floats, n_groups: Floats) -> Floats:
    """Return how far a band reaches to either side of some points, or NaN where they have none.

    `moves` has what each move does at each point, along its last axis. `n_groups` has the number of
    groups that each point rests on.
    """
    from scipy.special import stdtrit  # This takes long to load.

    n_groups = np.where(n_groups >= LEAST_GROUPS, n_groups, np.nan)
    # The moves have the jackknife's factor (G − 1) / G for all groups, and a point needs its own.
    factors = (1 - 1 / n_groups) / (1 - 1 / moves.shape[-1])
    standard_errors = np.sqrt(factors * np.square(moves).sum(axis=-1))
    return np.asarray(stdtrit(n_groups - 1, (1 + LEVEL) / 2) * standard_errors)

"""Fits a model again on resampled environments, from the statistics that it was fitted on.

Environments are the independent units, so a bootstrap draw takes whole environments, with
replacement. Their statistics are at hand, and no row is read. `standard_errors` and the intervals
of `selection` are built on these refits.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from cvar_anchor_scale.arrays import Floats, Mask
from cvar_anchor_scale.blas import limit_blas_threads
from cvar_anchor_scale.errors import SpecError
from cvar_anchor_scale.models.arguments import check_whole_number
from cvar_anchor_scale.models.design import Design
from cvar_anchor_scale.models.record import ModelRecord
from cvar_anchor_scale.models.residuals import check_comparable
from cvar_anchor_scale.models.setting import as_setting
from cvar_anchor_scale.models.solving import solve_grid
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.subsetting import select_columns

FEW_ENVIRONMENTS = 30  # With fewer, standard errors and intervals come out too small.


def rebuild_design(record: ModelRecord, aggregates: Aggregates) -> Design:
    """Return the design behind a model, from statistics that must be those it was fitted on.

    They may have more features than the model, since a fit can take a subset.
    """
    training = record.training
    check_comparable(record.spec, training.layout, aggregates)

    # A model's layout has no anchors, so those are taken from the statistics.
    wanted = replace(
        training.layout,
        anchors=aggregates.layout.anchors,
        anchor_keys=aggregates.layout.anchor_keys,
    )
    design = Design.of(select_columns(aggregates, wanted), quiet=True)

    has_same_levels = design.aggregates.layout.without_anchors() == training.layout
    has_same_rows = aggregates.rows["used"] == training.row_summary["rows"]["used"]
    if not (has_same_levels and has_same_rows):
        raise SpecError(
            "These are not the statistics that the model was fitted on. "
            "Give the training statistics."
        )
    return design


def draw_resamples(n_units: int, n_draws: int, seed: int) -> Iterator[Floats]:
    """Yield, for each bootstrap draw, how often each unit occurs in it, with shape (n_units,)."""
    rng = np.random.default_rng(check_whole_number("seed", seed, 0, 2**63))
    for _ in range(n_draws):
        drawn = rng.integers(n_units, size=n_units)
        yield np.bincount(drawn, minlength=n_units).astype(float)


def refit_on_resamples(record: ModelRecord, design: Design, n_draws: int, seed: int) -> Floats:
    """Return the intercept and coefficients in each draw, with shape (n_draws, n_features + 1).

    An estimate is NaN in a draw that does not determine it. With one environment there is nothing
    to resample, and all are NaN.
    """
    setting = as_setting(record)
    features = list(record.coefficients)
    n_environments = len(design.weights)
    estimates = np.full((n_draws, len(features) + 1), np.nan)

    resamples = draw_resamples(n_environments, n_draws if n_environments > 1 else 0, seed)
    for draw, repeats in enumerate(resamples):
        with limit_blas_threads(len(features)):
            (solved,) = solve_grid(design.with_repeats(repeats), [setting])
        intercept, coefficients = design.to_coefficients(
            solved.optimum.intercept, solved.optimum.slopes, record.intercept_mode
        )
        estimates[draw, 0] = intercept
        estimates[draw, 1:] = [coefficients[name] for name in features]
        estimates[draw, _find_undetermined(design, features, repeats)] = np.nan
    return estimates


def _find_undetermined(design: Design, features: Sequence[str], repeats: Floats) -> Mask:
    """Mark the estimates that a draw says nothing of: first the intercept, then each feature.

    A level that the draw lacks has no coefficient in it. If the draw lacks a baseline, the
    categorical's other levels and the intercept have nothing to be measured against.
    """
    level_weights = design.aggregates.moments.level_weight
    undetermined: set[str] = set()
    lacks_baseline = False
    # The categorical features are the first of the keys.
    for key, (name, levels) in enumerate(design.aggregates.layout.feature_levels().items()):
        drawn_weights = repeats @ level_weights[key]
        lacking = {f"{name}={levels[index]}" for index in np.flatnonzero(drawn_weights == 0)}
        if not lacking.issubset(features):  # The baseline is the one level that is no feature.
            lacks_baseline = True
            lacking = {f"{name}={level}" for level in levels}
        undetermined |= lacking
    return np.array([lacks_baseline, *(feature in undetermined for feature in features)])

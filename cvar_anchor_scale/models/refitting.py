"""Fits a model again on resampled environments, from the statistics that it was fitted on.

Environments are the independent units, so a bootstrap draw takes whole environments, with
replacement. Their statistics are at hand, and no row is read. `standard_errors` and the intervals
of `selection` are built on these refits.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.blas import limit_blas_threads
from cvar_anchor_scale.errors import SpecError
from cvar_anchor_scale.models.arguments import check_seed
from cvar_anchor_scale.models.column_support import MORE_THAN_ONE, ColumnSupport
from cvar_anchor_scale.models.decomposition import decompose
from cvar_anchor_scale.models.design import Design
from cvar_anchor_scale.models.record import ModelRecord
from cvar_anchor_scale.models.residuals import check_comparable
from cvar_anchor_scale.models.setting import as_setting
from cvar_anchor_scale.models.solving import solve_grid
from cvar_anchor_scale.spec.wording import name_environments
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.subsetting import select_columns

FEW_ENVIRONMENTS = 30  # With fewer, standard errors and intervals come out too small.
_MOST_REFITTED_COEFFICIENTS = 2_000


def explain_no_refits(record: ModelRecord) -> str | None:
    """Return why a model can have no standard errors or bands computed, or None if it can.

    The reason completes a sentence such as "There are no bands, as ...".
    """
    if record.spec.anchors or record.training.row_summary["environments"] < 2:
        return f"they need several {name_environments(record.spec)} to compare"
    if len(record.coefficients) > _MOST_REFITTED_COEFFICIENTS:
        return f"the model has more than {_MOST_REFITTED_COEFFICIENTS:,} coefficients"
    if record.training.aggregates is None:
        return "the model's file lacks them; to compute them, give its statistics with --train"
    return None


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


def with_statistics(record: ModelRecord, aggregates: Aggregates) -> ModelRecord:
    """Give a model the statistics that it was fitted on, and any parts that its file lacks."""
    design = rebuild_design(record, aggregates)
    training = replace(record.training, aggregates=aggregates)
    if record.decomposition is not None:
        return replace(record, training=training)

    reference = training.least_squares
    both = decompose(design.aggregates, [record.coefficients, reference.coefficients])
    training = replace(training, least_squares=reference._replace(decomposition=both.take_model(1)))
    return replace(record, training=training, decomposition=both.take_model(0))


def draw_resamples(n_units: int, n_draws: int, seed: int) -> Iterator[Floats]:
    """Yield, for each bootstrap draw, how often each unit occurs in it, with shape (n_units,)."""
    rng = np.random.default_rng(check_seed(seed))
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

    support = ColumnSupport(design)
    resamples = draw_resamples(n_environments, n_draws if n_environments > 1 else 0, seed)
    for draw, repeats in enumerate(resamples):
        with limit_blas_threads(len(features)):
            (solved,) = solve_grid(design.with_repeats(repeats), [setting])
        intercept, coefficients = design.to_coefficients(
            solved.optimum.intercept, solved.optimum.slopes, record.intercept_mode
        )
        estimates[draw, 0] = intercept
        estimates[draw, 1:] = [coefficients[name] for name in features]
        is_absent = support.find_absent_columns(repeats)
        estimates[draw, support.find_undetermined(features, is_absent)] = np.nan

    # Every draw that has a level of one environment has the same rows of it, and shows no noise.
    is_alone = support.find_thin_columns(MORE_THAN_ONE)
    estimates[:, support.find_undetermined(features, is_alone)] = np.nan
    return estimates

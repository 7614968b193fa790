"""The steps from statistics and settings to model records.

`fit`, `fit_grid` and every fold of a selection come through `fit_settings`. It builds the design,
has the settings solved, and puts each optimum together with the figures that describe it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.blas import limit_blas_threads
from cvar_anchor_scale.models.anchor_pass import open_anchor_pass
from cvar_anchor_scale.models.decomposition import Decomposition, decompose
from cvar_anchor_scale.models.design import Design, residual_directions
from cvar_anchor_scale.models.fit_warnings import warn_before_fitting, warn_of_rank
from cvar_anchor_scale.models.methods import METHODS
from cvar_anchor_scale.models.noise import estimate_noise_shares
from cvar_anchor_scale.models.record import Leaders, ModelRecord, ReferenceFit, TailDetail
from cvar_anchor_scale.models.setting import Setting, least_squares_setting
from cvar_anchor_scale.models.solving import solve_grid
from cvar_anchor_scale.models.training import build_training
from cvar_anchor_scale.models.whitened_design import Optimum
from cvar_anchor_scale.progress import Advance, ignore_progress
from cvar_anchor_scale.solve.adversaries import Tail
from cvar_anchor_scale.solve.cutting import AnchorPass
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.moments import row_slices

_MOST_LEADERS = 50
_ALL_BUT_FULL = 1 - 1e-12  # A weight above this share of its cap differs from it only by rounding.


def fit_settings(
    aggregates: Aggregates,
    settings: Sequence[Setting],
    *,
    source: object = None,
    quiet: bool = False,
    is_rough: bool = False,
    advance: Advance = ignore_progress,
    reference_smooth: float | None = None,
) -> list[ModelRecord]:
    """Fit a model for each setting, in their order, and least squares to compare them with.

    Args:
        aggregates: The training statistics.
        settings: What to fit. They must have one intercept mode.
        source: The scanned rows, for fits that need more anchor rows than the statistics keep.
        quiet: Whether to give no warnings, noise shares or parts, as suits a validation's fold.
        is_rough: Whether near optima will do, without a certificate, as in the search of `learn`.
        advance: It is called after each fit, that of least squares included.
        reference_smooth: The `smooth` of least squares. The default is the least of the settings'.
    """
    if reference_smooth is None:
        reference_smooth = min(setting.smooth for setting in settings)
    reference = least_squares_setting(settings[0].intercept_mode, reference_smooth)
    # Penalties hide collinearity, so the rank is judged where they are weakest.
    rank_index = None if quiet else _find_least_penalised(settings)

    with limit_blas_threads(aggregates.layout.n_expanded):
        design = Design.of(aggregates, quiet=quiet)
        if not quiet:
            warn_before_fitting(design, settings)
        with open_anchor_pass(aggregates, design, settings, source) as anchor_pass:
            *optima, reference_optimum = _solve_settings(
                design, [*settings, reference], anchor_pass, rank_index, advance, is_rough=is_rough
            )
        noise_shares = {} if quiet else estimate_noise_shares(design, settings, optima)
        r_squared = _compute_r_squared(design, optima)

    intercept_mode = reference.intercept_mode
    fits = [
        design.to_coefficients(optimum.intercept, optimum.slopes, intercept_mode)
        for optimum in (*optima, reference_optimum)
    ]
    decompositions: list[Decomposition | None] = [None] * len(fits)
    if not quiet:
        with limit_blas_threads(design.n_features):
            of_all = decompose(design.aggregates, [coefficients for _, coefficients in fits])
        decompositions = [of_all.take_model(index) for index in range(len(fits))]

    least_squares = ReferenceFit(
        *fits[-1], smooth=reference.smooth, decomposition=decompositions[-1]
    )
    training = build_training(aggregates, design, least_squares)
    records = []
    for index, (setting, optimum) in enumerate(zip(settings, optima, strict=True)):
        intercept, coefficients = fits[index]
        # The gap of a local optimum is only that of its last step, and certifies nothing.
        gap = optimum.gap if METHODS[setting.method].is_convex else None
        record = ModelRecord(
            **vars(setting),
            intercept=intercept,
            coefficients=coefficients,
            objective=optimum.objective,
            gap=gap,
            penalty=optimum.penalty,
            threshold=optimum.threshold,
            noise_share=noise_shares.get(index),
            r_squared=r_squared[index],
            training=training,
            tail=_build_tail(design, setting, optimum),
            decomposition=decompositions[index],
        )
        records.append(record)
    return records


def record_slopes(design: Design, intercept: float, slopes: Floats) -> ModelRecord:
    """Return least squares that was solved elsewhere as a model to predict with.

    It has no certificate, and its figures mean nothing, so it must not reach a user.
    """
    setting = least_squares_setting("joint", 0.0)
    least_squares = ReferenceFit(*design.to_coefficients(intercept, slopes, "joint"), smooth=0.0)
    training = build_training(design.aggregates, design, least_squares)
    return ModelRecord(
        **vars(setting),
        intercept=training.least_squares.intercept,
        coefficients=training.least_squares.coefficients,
        objective=math.nan,
        gap=None,
        penalty=math.nan,
        threshold=None,
        noise_share=None,
        r_squared=None,
        training=training,
        tail=TailDetail.empty(),
    )


def _find_least_penalised(settings: Sequence[Setting]) -> int:
    """Return the index of the first setting with the least ridge, and then the least smooth."""
    penalties = [(setting.ridge, setting.smooth) for setting in settings]
    return penalties.index(min(penalties))


def _solve_settings(
    design: Design,
    settings: Sequence[Setting],
    anchor_pass: AnchorPass | None,
    rank_index: int | None,
    advance: Advance,
    *,
    is_rough: bool,
) -> list[Optimum]:
    """Return the optima in the settings' order, and warn of the rank at setting `rank_index`."""
    optima = {}
    with limit_blas_threads(design.n_features):
        for index, optimum, whitening in solve_grid(
            design, settings, anchor_pass, is_rough=is_rough
        ):
            optima[index] = optimum
            advance(1)
            if index == rank_index:
                warn_of_rank(design, whitening, is_smoothed=bool(settings[index].smooth))
    return [optima[index] for index in range(len(settings))]


def _compute_r_squared(design: Design, optima: Sequence[Optimum]) -> list[float | None]:
    """Return 1 less each fit's risk over the target's variance, or None for a constant target."""
    # The target's variance is the risk of a model that predicts its mean. That one goes first.
    target_mean = design.weights @ design.means[:, -1]
    no_slopes = np.zeros(design.n_features)
    intercepts = np.array([target_mean, *(optimum.intercept for optimum in optima)])
    slopes = np.array([no_slopes, *(optimum.slopes for optimum in optima)])
    directions = residual_directions(slopes)

    # A risk is the variance within environments plus the mean of the squared mean residuals.
    risks = design.compute_within_variances(directions)
    for models in row_slices(len(risks), len(design.weights)):
        mean_residuals = design.means @ directions[:, models] - intercepts[models]
        risks[models] += design.weights @ np.square(mean_residuals)

    target_variance = risks[0]
    if target_variance > 0:
        explained = 1 - risks[1:] / target_variance
        return list(explained.tolist())
    return [None] * len(optima)


def _build_tail(design: Design, setting: Setting, optimum: Optimum) -> TailDetail:
    """Describe the environments that have weight in a fit's worst case."""
    if design.projection:
        return TailDetail.empty()

    # There may be a million environments and thousands of models, so arrays are shared and not
    # copied wherever every environment has weight. If the penalty is a plain mean, q may be the
    # design's own array of weights.
    is_mean = optimum.q is design.weights
    indices = design.strata if is_mean else optimum.q.nonzero()[0]
    if len(indices) == len(optimum.q):
        weights = optimum.q
        means = design.means
    else:
        weights = optimum.q[indices]
        means = design.means[indices]

    if setting.radius is None and not (is_mean or METHODS[setting.method].criterion):
        # A weight that is its cap but for rounding becomes the cap, which a file holds in one bit.
        caps = Tail(design.weights[indices], setting.alpha).caps
        weights = np.where(weights > caps * _ALL_BUT_FULL, caps, weights)

    # Environment e adds q_e μ_e² to the penalty. The sign puts the largest first.
    mean_residuals = means[:, -1] - means[:, :-1] @ optimum.slopes - optimum.intercept
    sort_keys = -weights * mean_residuals**2
    if len(sort_keys) > _MOST_LEADERS:
        top = sort_keys.argpartition(_MOST_LEADERS)[:_MOST_LEADERS]
    else:
        top = np.arange(len(sort_keys))
    top = top[sort_keys[top].argsort(kind="stable")]

    leader_indices = indices[top]
    leaders = Leaders(
        indices=leader_indices.tolist(),
        rows=design.aggregates.moments.rows[leader_indices].tolist(),
        mean_residuals=mean_residuals[top].tolist(),
    )
    return TailDetail(
        environments=design.aggregates.environments,
        indices=indices,
        weights=weights,
        leaders=leaders,
        shares=design.weights,
    )

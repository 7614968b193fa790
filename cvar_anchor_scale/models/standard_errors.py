"""A model's standard errors, from the statistics that it was fitted on.

Environments are the independent units. A fit that is linear in the target gets the sandwich,
clustered by environment, and any other gets the bootstrap of `refitting`. Pooled statistics allow
neither, and get the moves of their `bands`. Summaries show the errors, and model files keep those
that were cheap to find.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cvar_anchor_scale.arrays import Floats, Mask
from cvar_anchor_scale.blas import MOST_NARROW_COLUMNS, limit_blas_threads
from cvar_anchor_scale.errors import CertificateError
from cvar_anchor_scale.models.bands import with_bands
from cvar_anchor_scale.models.column_support import MORE_THAN_ONE, ColumnSupport, count_effective
from cvar_anchor_scale.models.decomposition import invert_square_root
from cvar_anchor_scale.models.design import Design
from cvar_anchor_scale.models.record import ModelRecord, StandardErrors
from cvar_anchor_scale.models.refitting import explain_no_refits, rebuild_design, refit_on_resamples
from cvar_anchor_scale.models.setting import Setting

_MOST_MODELS_SAVED_WITH_ERRORS = 12
# The bootstrap takes fewer draws for a model whose refits are slow.
_N_DRAWS = 100
_N_FEWER_DRAWS = 25
_MOST_FEATURES_FOR_ALL_DRAWS = 200
# A clustered error that rests on 5 environments covers 85% of the time, and on 3 only 75%.
_LEAST_ENVIRONMENTS = 4.5
# If there are few in all, the summary says so, and only a column with far fewer is left out.
_LEAST_SHARE_OF_ENVIRONMENTS = 1 / 3


def with_standard_errors(record: ModelRecord) -> ModelRecord:
    """Return a model with its standard errors, if its file had them or they can be computed."""
    if record.standard_errors is not None:
        return record
    return replace(record, standard_errors=_compute_standard_errors(record))


def with_cheap_errors(records: Sequence[ModelRecord]) -> list[ModelRecord]:
    """Return the models of a grid as its file holds them.

    A few models that are not wide get the standard errors that take no refits. Any more would
    make saving slower than fitting. A model that is alone is there to be used, and gets bands.
    """
    if len(records) == 1:
        records = [with_bands(records[0])]
    if (
        len(records) > _MOST_MODELS_SAVED_WITH_ERRORS
        or len(records[0].coefficients) > MOST_NARROW_COLUMNS
    ):
        return list(records)

    saved = []
    for record in records:
        aggregates = record.training.aggregates
        is_pooled = aggregates is not None and aggregates.pooled
        # The errors of pooled statistics are read off the bands.
        is_cheap = record.bands is not None if is_pooled else _has_sandwich(record)
        if is_cheap:
            record = with_standard_errors(record)
        saved.append(record)
    return saved


def _has_sandwich(setting: Setting) -> bool:
    """Whether a fit is linear in the target, and has an intercept.

    A tail or a lasso puts kinks in the objective, where the sandwich does not hold.
    """
    is_quadratic = setting.method == "cvar-anchor" and setting.alpha == 1 and not setting.l1_ratio
    return is_quadratic and 0 < setting.gamma < math.inf and setting.intercept_mode != "none"


def _compute_standard_errors(record: ModelRecord) -> StandardErrors | None:
    """Return a model's standard errors, or None if its statistics allow none."""
    if explain_no_refits(record):
        return None
    assert record.training.aggregates
    design = rebuild_design(record, record.training.aggregates)

    if design.aggregates.pooled:
        bands = with_bands(record).bands
        if bands is None:
            return None
        method = f"from {bands.moves.shape[1]} refits that each leave out some environments"
        errors = np.sqrt(np.square(bands.moves).sum(axis=1))
    elif _has_sandwich(record):
        method = "clustered by environment"
        with limit_blas_threads(design.n_features):
            errors = _compute_clustered_errors(record, design)
    else:
        n_draws = _N_DRAWS if design.n_features <= _MOST_FEATURES_FOR_ALL_DRAWS else _N_FEWER_DRAWS
        method = f"from {n_draws} bootstrap draws of environments"
        try:
            estimates = refit_on_resamples(record, design, n_draws, seed=0)
        except CertificateError:
            return None
        errors = np.ma.masked_invalid(estimates).std(axis=0, ddof=1).filled(np.nan)

    errors[_find_doubtful_estimates(record, design)] = np.nan
    names = ["(intercept)", *record.coefficients]
    named_errors = zip(names, errors.tolist(), strict=True)
    values = {name: error for name, error in named_errors if math.isfinite(error)}
    return StandardErrors(method=method, values=values)


def _find_doubtful_estimates(record: ModelRecord, design: Design) -> Mask:
    """Mark those of the intercept and the coefficients that rest on too few environments."""
    share_of_all = _LEAST_SHARE_OF_ENVIRONMENTS * float(count_effective(design.weights))
    least_environments = min(max(share_of_all, MORE_THAN_ONE), _LEAST_ENVIRONMENTS)
    support = ColumnSupport(design)
    is_thin = support.find_thin_columns(least_environments)
    return support.find_undetermined(list(record.coefficients), is_thin)


def _compute_clustered_errors(record: ModelRecord, design: Design) -> Floats:
    """Return the sandwich errors of the intercept and then of each coefficient."""
    # Write the model as θ = (a, b), with a the prediction at the overall mean x̄ of the features.
    # Environment e has the share w_e and the means m_e = (1, x̄_e - x̄), and in it the residual r
    # has the mean μ_e and the variance σ_e². With P the ridge and the smoothing, the fit minimises
    #     Σ w_e (σ_e² + γ μ_e²) + θ'Pθ.
    # Its gradient is zero where Σ w_e s_e = Pθ, for the scores
    #     s_e = γ μ_e m_e + (0, Cov_e(x, r)).
    # Those equations are linear in θ, and their matrix is half the Hessian:
    #     H = γ Σ w_e m_e m_e' + Σ w_e Cov_e(x) + P.
    # So, to first order, environment e moves the fit by
    #     d_e = H⁻¹ w_e (s_e - Σ w s).
    # The scores' mean is taken off, since a penalty leaves them one, which is no noise. The
    # environments are independent, so θ has the covariance Σ d_e d_e', which is the sandwich.
    weights = design.weights
    n_environments = len(weights)
    feature_means = design.means[:, :-1]
    overall_mean = weights @ feature_means
    centred_means = np.column_stack([np.ones(n_environments), feature_means - overall_mean])

    scores = _compute_scores(record, design, centred_means)
    hessian = _compute_hessian(record, design, centred_means)
    weighted_scores = (scores - weights @ scores) * weights[:, None]
    inverse_root = invert_square_root(hessian, hessian.diagonal())
    moves = weighted_scores @ inverse_root @ inverse_root.T

    # A model's intercept and coefficients are a linear function of θ, so each d_e converts as a
    # fit does. Only the diagonal of the covariance is needed, and that is a sum of squares.
    model_moves = []
    for move in moves:
        slopes = move[1:]
        intercept_at_zero = move[0] - slopes @ overall_mean
        intercept, coefficients = design.to_coefficients(
            intercept_at_zero, slopes, record.intercept_mode
        )
        in_model_order = [coefficients[name] for name in record.coefficients]
        model_moves.append([intercept, *in_model_order])
    variances = np.square(model_moves).sum(axis=0)

    # Stata's correction for G clusters, N rows and K parameters is G/(G - 1) · (N - 1)/(N - K)
    # (Cameron and Miller 2015, section 2).
    n_rows = design.aggregates.moments.rows.sum()
    degrees_of_freedom = max(n_rows - len(hessian), 1)
    variances = variances * n_environments / (n_environments - 1)
    variances = variances * (n_rows - 1) / degrees_of_freedom
    errors: Floats = np.sqrt(variances)
    return errors


def _compute_scores(record: ModelRecord, design: Design, centred_means: Floats) -> Floats:
    """Return the scores s_e. They and the means m_e have shape (n_environments, n_features + 1)."""
    intercept, slopes = design.to_slopes(record.intercept, record.coefficients)
    direction = np.append(-slopes, 1.0)
    mean_residuals = design.means @ direction - intercept
    scores: Floats = record.gamma * mean_residuals[:, None] * centred_means

    expanded_direction = np.zeros(design.aggregates.layout.n_expanded)
    expanded_direction[design.columns] = direction
    covariances_with_residual = design.aggregates.moments.covariances_with(expanded_direction)
    scores[:, 1:] += covariances_with_residual[:, design.columns[:-1]]
    return scores


def _compute_hessian(setting: Setting, design: Design, centred_means: Floats) -> Floats:
    """Return the matrix H, with shape (n_features + 1, n_features + 1) and the intercept first."""
    hessian: Floats = setting.gamma * (centred_means.T * design.weights) @ centred_means
    hessian[1:, 1:] += design.within[:-1, :-1] + design.build_penalty(setting.ridge, setting.smooth)
    return hessian

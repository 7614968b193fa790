"""A model's standard errors, from the statistics that it was fitted on.

Environments are the independent units. A fit that is linear in the target gets the sandwich,
clustered by environment, and any other gets the bootstrap of `refitting`. Summaries show the
errors, and model files keep those that were cheap to find.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.blas import MOST_NARROW_COLUMNS, limit_blas_threads
from cvar_anchor_scale.errors import CertificateError
from cvar_anchor_scale.models.design import Design
from cvar_anchor_scale.models.record import ModelRecord, StandardErrors
from cvar_anchor_scale.models.refitting import rebuild_design, refit_on_resamples
from cvar_anchor_scale.models.setting import Setting

MOST_COEFFICIENTS_WITH_ERRORS = 2_000
_MOST_MODELS_SAVED_WITH_ERRORS = 12
# The bootstrap takes fewer draws for a model whose refits are slow.
_N_DRAWS = 100
_N_FEWER_DRAWS = 25
_MOST_FEATURES_FOR_ALL_DRAWS = 200
# Eigenvalues of the scaled Hessian below this share of the largest belong to collinear columns.
_LEAST_RELATIVE_EIGENVALUE = 1e-12


def with_standard_errors(record: ModelRecord) -> ModelRecord:
    """Return a model with its standard errors, if its file had them or they can be computed."""
    if record.standard_errors is not None:
        return record
    return replace(record, standard_errors=_compute_standard_errors(record))


def with_cheap_errors(records: Sequence[ModelRecord]) -> list[ModelRecord]:
    """Return the models of a grid as its file holds them.

    A few models that are not wide get the standard errors that take no refits. Any more would
    make saving slower than fitting.
    """
    if (
        len(records) > _MOST_MODELS_SAVED_WITH_ERRORS
        or len(records[0].coefficients) > MOST_NARROW_COLUMNS
    ):
        return list(records)

    saved = []
    for record in records:
        if _has_sandwich(record):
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
    """Return a model's standard errors, or None without each of several environments' moments."""
    aggregates = record.training.aggregates
    if aggregates is None or aggregates.pooled or aggregates.spec.anchors:
        return None
    if len(record.coefficients) > MOST_COEFFICIENTS_WITH_ERRORS:
        return None
    design = rebuild_design(record, aggregates)
    if len(design.weights) < 2:
        return None

    if _has_sandwich(record):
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

    names = ["(intercept)", *record.coefficients]
    named_errors = zip(names, errors.tolist(), strict=True)
    values = {name: error for name, error in named_errors if math.isfinite(error)}
    return StandardErrors(method=method, values=values)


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
    moves = weighted_scores @ _invert_hessian(hessian)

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
    slope_block = hessian[1:, 1:]  # This is a view, so adding to it changes the Hessian.
    slope_block += design.within[:-1, :-1]

    # The ridge is on standardised coefficients, so each slope's penalty is times its variance.
    feature_variances = design.aggregates.moments.total_variances()[design.columns[:-1]]
    slope_block += setting.ridge * np.diag(feature_variances)
    for part in design.roughness:
        slope_block[np.ix_(part.indices, part.indices)] += setting.smooth * part.matrix
    return hessian


def _invert_hessian(hessian: Floats) -> Floats:
    """Return the pseudo-inverse of H, which constant or collinear columns make singular."""
    # With a unit diagonal, the features' units do not decide which directions count as flat.
    diagonal = hessian.diagonal()
    scale = np.sqrt(np.where(diagonal > 0, diagonal, 1))
    scales = np.outer(scale, scale)
    scaled_inverse = np.linalg.pinv(hessian / scales, _LEAST_RELATIVE_EIGENVALUE, hermitian=True)
    inverse: Floats = scaled_inverse / scales
    return inverse

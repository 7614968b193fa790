"""A model's standard errors, from the statistics that it was fitted on. Environments are the independent units."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.blas import blas_threads_for
from cvar_anchor_scale.errors import CertificateError, SpecError
from cvar_anchor_scale.models.design import Design
from cvar_anchor_scale.models.evaluation import check_comparable
from cvar_anchor_scale.models.grid import setting_of, whole_number
from cvar_anchor_scale.models.record import ModelRecord, StandardErrors, training_of
from cvar_anchor_scale.models.solving import solve_grid
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.algebra import in_order_of

FEW_ENVIRONMENTS = 30
_MOST_COLUMNS = 2_000
_DRAWS = 100


def training_design(model: ModelRecord, aggregates: Aggregates) -> Design:
    """The design behind a model, from statistics that must be those it was fitted on."""
    training, own = training_of(model), aggregates.layout
    check_comparable(model.spec, training.layout, aggregates)
    wanted = replace(training.layout, anchors=own.anchors, anchor_keys=own.anchor_keys)
    design = Design.of(in_order_of(aggregates, wanted), quiet=True)
    if (
        design.aggregates.layout.without_anchors() != training.layout
        or aggregates.rows["used"] != training.row_summary["rows"]["used"]
    ):
        raise SpecError(
            "These are not the statistics that the model was fitted on. Give the training statistics."
        )
    return design


def resamples(count: int, draws: int, seed: int) -> Iterator[Floats]:
    """For each draw, how often each of so many units occurs in it."""
    random = np.random.default_rng(whole_number("seed", seed, 0, 2**63))
    return (
        np.bincount(random.integers(count, size=count), minlength=count).astype(float)
        for _ in range(draws)
    )


def refits(model: ModelRecord, design: Design, draws: int, seed: int) -> Floats:
    """The intercept and coefficients (columns) on resampled environments (rows). NaN is for those that a draw lacks."""
    layout, names = design.aggregates.layout, list(model.coefficients)
    level_weights = dict(
        zip(layout.categoricals, design.aggregates.moments.level_weight, strict=False)
    )
    estimates = np.full((draws, len(names) + 1), np.nan)
    for row, repeats in zip(
        estimates,
        resamples(len(design.weights), draws * (len(design.weights) > 1), seed),
        strict=False,
    ):
        with blas_threads_for(len(names)):
            ((_, fit, _),) = solve_grid(design.repeated(repeats), [setting_of(model)])
        intercept, coefficients = design.reported(fit.slopes, fit.intercept, model.intercept_mode)
        row[:] = [intercept, *map(coefficients.__getitem__, names)]
        # A level that the draw lacks has no coefficient in it. Without the baseline, none of its kind has.
        for name, levels in layout.feature_levels().items():
            lacking = {
                f"{name}={levels[i]}" for i in np.flatnonzero(repeats @ level_weights[name] == 0)
            }
            if lacking - set(names):
                lacking, row[0] = {f"{name}={own}" for own in levels}, np.nan
            row[1:][[feature in lacking for feature in names]] = np.nan
    return estimates


def has_clustered_errors(model: ModelRecord) -> bool:
    """Whether the fit is linear in the target. A tail or a lasso puts kinks in it, where the sandwich does not hold."""
    is_quadratic = model.method == "cvar-anchor" and model.alpha == 1 and not model.l1_ratio
    return is_quadratic and 0 < model.gamma < math.inf and model.intercept_mode != "none"


def _clustered(model: ModelRecord, design: Design) -> Floats:
    """The sandwich, with Stata's correction for few clusters (Cameron and Miller 2015, section 2)."""
    moments, weights, count = design.aggregates.moments, design.weights, len(design.weights)
    intercept, slopes = design.slopes_of(model.coefficients, model.intercept)
    direction = np.zeros(design.aggregates.layout.width)
    centre = weights @ design.means[:, :-1]
    direction[design.columns] = np.append(-slopes, 1.0)
    residuals = design.means @ direction[design.columns] - intercept
    means = np.column_stack([np.ones(count), design.means[:, :-1] - centre])
    scores = model.gamma * residuals[:, None] * means
    hessian = model.gamma * (means.T * weights) @ means
    scores[:, 1:] += moments.covariances_with(direction)[:, design.columns[:-1]]
    hessian[1:, 1:] += design.within[:-1, :-1]
    hessian[1:, 1:] += model.ridge * np.diag(
        design.aggregates.moments.total_variances()[design.columns[:-1]]
    )
    for places, matrix in design.roughness:
        hessian[np.ix_(places + 1, places + 1)] += model.smooth * matrix
    scale = np.sqrt(np.where(hessian.diagonal() > 0, hessian.diagonal(), 1))
    inverse = np.linalg.pinv(hessian / np.outer(scale, scale), 1e-12, hermitian=True) / np.outer(
        scale, scale
    )
    # Each row is what one environment moves the fit by. A penalty leaves the scores with a mean, which is no noise.
    moves = ((scores - weights @ scores) * weights[:, None]) @ inverse
    moved = [
        design.reported(own[1:], own[0] - own[1:] @ centre, model.intercept_mode) for own in moves
    ]
    squares = np.square(
        [[first, *map(rest.__getitem__, model.coefficients)] for first, rest in moved]
    ).sum(axis=0)
    rows = moments.rows.sum()
    errors: Floats = np.sqrt(
        squares * count / (count - 1) * (rows - 1) / max(rows - len(hessian), 1)
    )
    return errors


def standard_errors(model: ModelRecord, aggregates: Aggregates | None) -> StandardErrors | None:
    """Clustered by environment where that is valid, and otherwise from the bootstrap. Pooled statistics give none."""
    if (
        aggregates is None
        or aggregates.pooled
        or aggregates.spec.anchors
        or len(model.coefficients) > _MOST_COLUMNS
    ):
        return None
    if len((design := training_design(model, aggregates)).weights) < 2:
        return None
    if has_clustered_errors(model):
        with blas_threads_for(len(design.names)):
            method, errors = "clustered by environment", _clustered(model, design)
    else:
        draws = _DRAWS if len(design.names) <= 200 else _DRAWS // 4
        try:
            estimates = np.ma.masked_invalid(refits(model, design, draws, 0))
        except CertificateError:
            return None
        method = f"from {draws} bootstrap draws of environments"
        errors = estimates.std(axis=0, ddof=1).filled(np.nan)
    named = zip(("(intercept)", *model.coefficients), errors.tolist(), strict=True)
    return StandardErrors(method, {name: own for name, own in named if math.isfinite(own)})

"""Gives the chosen model the intervals and bands that only rows can show, from the sample."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.learning.folds import FoldedSample
from cvar_anchor_scale.models.bands import with_bands
from cvar_anchor_scale.models.design import Design
from cvar_anchor_scale.models.intervals import summarise_rows
from cvar_anchor_scale.models.jackknife import WithinScores
from cvar_anchor_scale.models.record import ModelRecord


def add_uncertainty(record: ModelRecord, sample: FoldedSample, residuals: Floats) -> ModelRecord:
    """Return a model with its bands and residual quantiles.

    `residuals` has each sampled row's residual under the model's setting, fitted without its fold.
    """
    quantiles = summarise_rows(
        residuals, sample.weights, of_new_environments=sample.has_environment_folds
    )
    record = with_bands(record, functools.partial(_measure_scores, sample, residuals))
    return replace(record, residual_quantiles=quantiles)


def _measure_scores(
    sample: FoldedSample, residuals: Floats, design: Design, group_by_environment: Mapping[str, int]
) -> WithinScores:
    """Return each group's sum of the features times the residual within environments."""
    codes = sample.environment_codes
    residual_sums = np.bincount(codes, sample.weights * residuals)
    mean_residuals = residual_sums / np.bincount(codes, sample.weights)
    pulls = sample.weights * (residuals - mean_residuals[codes]) / sample.weights.sum()
    n_groups = max(group_by_environment.values()) + 1
    groups = np.array([group_by_environment.get(name, 0) for name in sample.environments])[codes]

    # A scan gives the weighted sums of the features by environment. Weights cannot be negative, so
    # a group's rows that pull up and those that pull down are summed as two environments.
    scores = np.zeros((n_groups, design.n_features))
    if pulls.any():
        sums = sample.scan_by_key(design.aggregates.spec, 2 * groups + (pulls < 0), np.abs(pulls))
        feature_sums = design.compute_means_of(sums)[:, :-1] * sums.moments.weight[:, None]
        summed_groups, is_negative = np.divmod(np.array(sums.environments, np.int64), 2)
        signed_sums = np.where(is_negative[:, None], -feature_sums, feature_sums)
        np.add.at(scores, summed_groups, signed_sums)
    return WithinScores(
        scores=scores, sampled_share=len(residuals) / design.aggregates.n_rows_in_strata
    )

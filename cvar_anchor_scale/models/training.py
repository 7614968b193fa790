"""Builds the `Training` record: what models must remember of the statistics behind them.

A model file does not hold the statistics. So whatever prediction, figures and reports need of the
training rows is worked out here, once for a whole grid, when `pipeline` fits it.
"""

from __future__ import annotations

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.models.design import Design
from cvar_anchor_scale.models.record import ReferenceFit, Training
from cvar_anchor_scale.statistics.aggregates import Aggregates

_MOST_STRATUM_HASHES = 32  # A sample of the strata will do to notice an overlap.
_USUAL_DEVIATIONS = 3
_ALL_BUT_EQUAL = 1 - 1e-7


def build_training(aggregates: Aggregates, design: Design, least_squares: ReferenceFit) -> Training:
    """Return the record of a grid's training.

    `aggregates` are the statistics as they were given, while those of the design have their
    partitions merged and their rare levels pooled.
    """
    # One whole scan overlaps every subset of itself, so only subsets and merges need hashes.
    stratum_hashes = []
    if aggregates.scan_counts:
        stratum_hashes = sorted(aggregates.stratum_hashes())[:_MOST_STRATUM_HASHES]

    moments = design.aggregates.moments
    means = moments.weight @ moments.mean / moments.weight.sum()  # (n_dense,)
    variances = moments.total_variances()[: len(means)]
    deviations = np.sqrt(variances)
    dense_columns = _find_dense_features(design.aggregates)
    usual_ranges, two_valued = _describe_numbers(design.aggregates, means, variances)
    return Training(
        spec=aggregates.spec,
        layout=design.aggregates.layout.without_anchors(),
        row_summary=aggregates.row_summary(),
        digests=[digest for _, digest in aggregates.inputs],
        stratum_hashes=stratum_hashes,
        least_squares=least_squares,
        rare_levels=design.rare_levels,
        column_means=_compute_column_means(design),
        usual_ranges=usual_ranges,
        two_valued=two_valued,
        aggregates=aggregates,
        readings=aggregates.readings,
        missing_shares=aggregates.measure_missing_shares(),
        target_mean=float(design.weights @ design.means[:, -1]),
        dense_means={name: float(means[column]) for name, column in dense_columns.items()},
        dense_deviations={
            name: float(deviations[column]) for name, column in dense_columns.items()
        },
        target_deviation=float(deviations[design.aggregates.layout.target_column]),
        rare_shares=design.rare_shares,
    )


def _find_dense_features(aggregates: Aggregates) -> dict[str, int]:
    """Return the column of each plain number and each wave, by name."""
    features = aggregates.features
    names = {
        name
        for factor in features.factors
        if factor.name not in features.flags
        for name in factor.columns
    }
    columns = aggregates.layout.numeric_columns
    return {name: column for name, column in columns.items() if name in names}


def _compute_column_means(design: Design) -> dict[str, list[float]]:
    """Return the means of the columns of each key, sparse term, and dense term that interacts."""
    aggregates = design.aggregates
    layout = aggregates.layout
    moments = aggregates.moments
    features = aggregates.features

    column_means = {}
    for name, level_weight in zip(layout.group_names, moments.level_weight, strict=True):
        if name in features.terms:  # The keys of categorical anchors are not terms.
            shares = level_weight.sum(axis=0) / moments.weight.sum()
            column_means[name] = shares.tolist()

    # The design's first columns are the numeric ones. A fit on a subset of features lacks some.
    design_means = (design.weights @ design.means).tolist()
    numeric_means = dict(zip(layout.numeric, design_means, strict=False))
    interacting = {name for pair in aggregates.spec.interaction.values() for name in pair}
    for name in sorted(interacting.intersection(features.dense_terms)):
        column_means[name] = [numeric_means.get(column, 0.0) for column in features.columns(name)]
    return column_means


def _describe_numbers(
    aggregates: Aggregates, means: Floats, variances: Floats
) -> tuple[dict[str, list[float]], list[str]]:
    """Return each number's usual range, and the names of the numbers that take just two values.

    The usual range is three standard deviations round the mean, within the least and the greatest
    value. For a number with two values it has both, however rare one is.
    """
    moments = aggregates.moments
    least = moments.low.min(axis=0)
    greatest = moments.high.max(axis=0)

    # No variance is above this, and only one of two values reaches it (Bhatia and Davis 2000).
    most_variances = (means - least) * (greatest - means)
    has_two_values = (variances > 0) & (variances >= _ALL_BUT_EQUAL * most_variances)
    reach = np.where(has_two_values, np.inf, _USUAL_DEVIATIONS * np.sqrt(variances))

    # Statistics of format 1 have NaN for the least and greatest values, which fmax and fmin ignore.
    lows = np.fmax(means - reach, least).tolist()
    highs = np.fmin(means + reach, greatest).tolist()
    columns = {
        name: column
        for name, column in aggregates.layout.numeric_columns.items()
        if name in aggregates.spec.numeric
    }
    usual_ranges = {name: [lows[column], highs[column]] for name, column in columns.items()}
    return usual_ranges, [name for name, column in columns.items() if has_two_values[column]]

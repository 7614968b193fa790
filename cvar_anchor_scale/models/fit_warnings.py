"""The warnings that a fit gives: of its statistics, of its rank, and of what it cannot guarantee.

None of them changes a result. The folds of a selection fit quietly, and only its refit warns.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cvar_anchor_scale.arrays import Floats, Mask
from cvar_anchor_scale.errors import format_list, warn
from cvar_anchor_scale.models.design import Design
from cvar_anchor_scale.models.methods import METHODS
from cvar_anchor_scale.models.record import ModelRecord
from cvar_anchor_scale.models.setting import Setting
from cvar_anchor_scale.solve.whitening import Whitening
from cvar_anchor_scale.spec.wording import name_environments
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.outliers import warn_of_outliers

_MOST_NOISE_SHARE = 0.5
# With fewer, least squares takes away more than half of the noise, on average.
_LEAST_ROWS_PER_COEFFICIENT = 2
_MOST_LISTED_COLUMNS = 20
_MOST_LISTED_DROPS = 8
# A column takes part in a flat direction, a unit vector, if its entry there is larger than this.
_LEAST_COLLINEAR_ENTRY = 1e-5
# A column is worth dropping if its part in the flat directions is this share of the largest part.
_LEAST_SHARE_TO_DROP = 0.01


def warn_before_fitting(design: Design, settings: Sequence[Setting]) -> None:
    """Warn of outliers, and of settings that cannot do on these statistics what they should."""
    warn_of_outliers(design.aggregates)
    method = METHODS[settings[0].method]
    if method.fits_each_environment and not (design.aggregates.pooled or design.projection):
        _warn_of_small_environments(design, settings[0].method)
    if method.loss == "debiased shift" and lacks_effective_sizes(design.aggregates):
        warn_of_unknown_sizes(
            "so the row counts stand in, and too little noise is removed. Scan the rows again."
        )
    if any(setting.smooth for setting in settings) and not design.roughness:
        warn("smooth has no effect, as there is no [spline] or [interaction]. Did you mean ridge?")


def _warn_of_small_environments(design: Design, method: str) -> None:
    """Say so if some environments' own best models would mostly fit their noise."""
    n_coefficients = design.n_features + 1
    least_rows = _LEAST_ROWS_PER_COEFFICIENT * n_coefficients
    is_small = design.aggregates.moments.effective_rows() < least_rows
    if is_small.any():
        groups = name_environments(design.aggregates.spec, len(is_small))
        warn(
            f"{is_small.sum():,} of the {groups} have too few rows for a best model of their own: "
            f"fewer than {least_rows:,}, for {n_coefficients:,} coefficients. Such a model fits "
            f"their noise, so {method} overstates their regret. Use fewer terms or larger groups."
        )


def lacks_effective_sizes(aggregates: Aggregates) -> bool:
    """Whether the sums of squared weights are unknown, as in weighted statistics of format 1."""
    return bool(np.isnan(aggregates.moments.square_weight).any())


def warn_of_unknown_sizes(consequence: str) -> None:
    """Say that the statistics lack the effective sizes, and what follows from that."""
    warn(
        "These statistics are weighted and of format 1, which lacks the environments' effective "
        f"sizes, {consequence}"
    )


def warn_of_rank(design: Design, whitening: Whitening, *, is_smoothed: bool) -> None:
    """Name the columns that the whitening found constant, collinear or nearly collinear."""
    names = np.array(design.names, object)
    can_smooth = np.zeros(design.n_features, np.bool_)
    for part in design.roughness:
        can_smooth[part.indices] = True

    is_constant = whitening.spread == 0
    # The mark of a value that is never missing is constant, and the user did not ask for it.
    is_constant &= ~np.isin(names, list(design.aggregates.features.flags))
    if whitening.carrier is not None:
        is_constant &= whitening.carrier == 0  # The other columns stand in for the intercept.
    if is_smoothed:
        is_constant &= ~can_smooth  # The penalty gives those a coefficient.
    if is_constant.any():
        listed = format_list(names[is_constant], _MOST_LISTED_COLUMNS)
        advice = _advise_smoothing(can_smooth[is_constant])
        warn(f"Constant columns get the coefficient 0: {listed}.{advice}")

    largest_entries = np.abs(whitening.collinear).max(axis=1, initial=0)
    is_collinear = largest_entries > _LEAST_COLLINEAR_ENTRY
    may_overlap = _mark_columns_that_may_overlap(design)
    if (is_collinear & ~may_overlap).any():
        listed = format_list(names[is_collinear], _MOST_LISTED_COLUMNS)
        to_drop = _list_columns_to_drop(design.names, whitening.collinear)
        advice = _advise_smoothing(can_smooth[is_collinear])
        warn(
            f"Collinear columns, or too nearly so for a Gram matrix to resolve: {listed}. "
            "Their coefficients are not determined one by one; the fit is optimal over the "
            f"directions that are resolved. Drop {to_drop}, centre a variable before taking its "
            f"powers, or add a ridge.{advice}"
        )

    is_weak = whitening.is_weak & ~is_collinear
    if (is_weak & ~may_overlap).any():
        listed = format_list(names[is_weak], _MOST_LISTED_COLUMNS)
        warn(f"Nearly collinear columns, whose coefficients have few exact digits: {listed}.")


def _mark_columns_that_may_overlap(design: Design) -> Mask:
    """Mark the columns that a spec leaves to the data, and of which no user could drop just one.

    These are the marks of missing values, and the levels of a categorical that takes any level
    as it comes. Two values are often missing in the same rows, and a level such as "no garage"
    can stand in several columns. The fit shares the effect between them, and predicts the same.
    """
    layout = design.aggregates.layout
    may_overlap = np.isin(design.names, list(design.aggregates.features.flags))
    for name in layout.categoricals:
        categorical = design.aggregates.spec.categorical[name]
        if categorical.missing and categorical.unseen:
            may_overlap |= np.isin(design.columns[:-1], layout.group_columns[name])
    return np.asarray(may_overlap)


def _advise_smoothing(can_smooth: Mask) -> str:
    """Return a sentence to add to a warning, if `smooth` reaches any of the columns in it."""
    if can_smooth.any():
        return " Some --smooth would settle those of splines and interactions."
    return ""


def _list_columns_to_drop(names: Sequence[str], flat_directions: Floats) -> str:
    """Name some columns, each of which takes one flat direction away when it is dropped.

    `flat_directions` has shape (n_features, n_flat). Each of its columns is a change of the
    coefficients that changes no prediction.
    """
    n_flat = flat_directions.shape[1]
    remaining = flat_directions.copy()
    dropped = []
    for _ in range(min(n_flat, _MOST_LISTED_DROPS)):
        # Take the last column that will do, since users list the features that matter first.
        sizes = np.linalg.norm(remaining, axis=1)
        will_do = sizes > _LEAST_SHARE_TO_DROP * sizes.max()
        column = int(np.flatnonzero(will_do)[-1])
        dropped.append(column)

        # Without that column, only the directions that leave its coefficient alone are still
        # flat. This step of Gram-Schmidt projects the others out.
        pivot = remaining[column]
        remaining -= np.outer(remaining @ pivot, pivot) / sizes[column] ** 2

    listed = format_list(names[column] for column in sorted(dropped))
    if n_flat > _MOST_LISTED_DROPS:
        listed += f" and {n_flat - _MOST_LISTED_DROPS:,} more"
    return listed


def warn_of_weak_guarantees(records: Sequence[ModelRecord]) -> None:
    """Say when a tail is mostly noise, and when a fit has no certificate."""
    noisy = [record for record in records if (record.noise_share or 0) > _MOST_NOISE_SHARE]
    if noisy:
        labels = format_list((record.label for record in noisy), 3)
        warn(
            "The environments in the tail are there mostly through sampling noise (σ²/n is "
            f"comparable to μ²) for {labels}. Use a larger alpha or larger environments."
        )
    for method in {record.method for record in records if record.gap is None}:
        warn(f"{method} is not convex: each fit is a local optimum and has no certificate.")

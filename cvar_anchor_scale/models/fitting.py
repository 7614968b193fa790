"""`fit` and `fit_grid`, the public ways from statistics to models.

They check their arguments with `grid`, and leave the work to `pipeline`.
"""

from __future__ import annotations

from collections.abc import Sequence

from cvar_anchor_scale.errors import SpecError
from cvar_anchor_scale.models.arguments import Values
from cvar_anchor_scale.models.fit_warnings import warn_of_weak_guarantees
from cvar_anchor_scale.models.grid import build_grid
from cvar_anchor_scale.models.model import Model, as_model
from cvar_anchor_scale.models.model_grid import ModelGrid, as_grid
from cvar_anchor_scale.models.pipeline import fit_settings
from cvar_anchor_scale.progress import progress_bar
from cvar_anchor_scale.statistics.statistics import Statistics, as_aggregates

# The values of γ and of α for a user who gives none, in `fit` and in `fit_grid`.
_DEFAULT_SETTING = (1, 0.1)
DEFAULT_GRID = ((1, 4, 16), (1, 0.1))


def fit(
    statistics: Statistics,
    *,
    gamma: float | None = None,
    alpha: float | None = None,
    ridge: float = 0.0,
    intercept: str = "joint",
    method: str = "cvar-anchor",
    l1_ratio: float = 0.0,
    radius: float | None = None,
    features: Sequence[str] | None = None,
    source: object = None,
    smooth: float = 0.0,
) -> Model:
    """Fit one model exactly, or raise `CertificateError`.

    The coefficients b minimise

        Σ w_e σ_e²(b) + γ CVaR_α(μ_e(b)²) + ridge |b|²

    where μ_e and σ_e² are the mean and variance of the residual in environment e, and w_e is that
    environment's share of the rows. CVaR_α is the mean over the worst share α of the rows.

    Args:
        statistics: The statistics of the training rows, from `scan`.
        gamma: The weight γ of the penalty on mean residuals, from 0 to inf. The default is 1.
        alpha: The share α of the rows in the tail, above 0 and at most 1. With 1 the fit is anchor
            regression. The default is 0.1.
        ridge: The strength of the penalty on the standardised coefficients.
        intercept: "joint" fits the intercept inside the penalty, "centered" makes the mean residual
            zero, and "none" fits no intercept.
        method: The objective. Beside "cvar-anchor" there are others to compare it with, such as
            "group-cvar" and "maximin". docs/variants.md lists them.
        l1_ratio: The lasso's share of the ridge penalty, which becomes
            ridge · ((1 - l1_ratio) |b|² + 2 l1_ratio |b|₁).
        radius: The size of the ball of "chi2-anchor" or "kl-anchor". The default is 1.
        features: The names of the features to use. The default is all of them.
        source: The rows that were scanned. They are needed only for continuous anchors with α < 1,
            if there are more distinct anchor rows than statistics keep.
        smooth: The strength of the penalty on the roughness of splines, and on interactions
            (docs/terms.md).

    Returns:
        The model, with a duality gap of at most 1e-9. The debiased method has no certificate.

    Raises:
        SpecError: A setting is out of range, or the method needs statistics that are not pooled.
        CertificateError: The gap was not reached.

    Examples:
        >>> model = cas.fit(cas.Statistics.load("train.parquet"), gamma=2, alpha=0.1)
        >>> model.gap <= 1e-9
        True
    """
    settings = build_grid(
        _DEFAULT_SETTING,
        method=method,
        gamma=gamma,
        alpha=alpha,
        ridge=ridge,
        l1_ratio=l1_ratio,
        radius=radius,
        intercept=intercept,
        smooth=smooth,
    )
    if len(settings) > 1:
        raise SpecError(
            "fit takes one value of gamma, alpha, radius, ridge and smooth. "
            "Use fit_grid for several."
        )
    if features is not None:
        statistics = statistics.subset(features=features)

    records = fit_settings(as_aggregates(statistics), settings, source=source)
    warn_of_weak_guarantees(records)
    return as_model(records[0])


def fit_grid(
    statistics: Statistics,
    *,
    gamma: Values | None = None,
    alpha: Values | None = None,
    ridge: Values = 0.0,
    intercept: str = "joint",
    method: str = "cvar-anchor",
    l1_ratio: float = 0.0,
    radius: Values | None = None,
    features: Sequence[str] | None = None,
    source: object = None,
    smooth: Values = 0.0,
    progress: bool = False,
) -> ModelGrid:
    """Fit every combination of several settings, sharing the work. `fit` states the objective.

    Each of `gamma`, `alpha`, `ridge`, `radius` and `smooth` takes one number, a list of numbers,
    or text such as "1,4,inf".

    Args:
        statistics: The statistics of the training rows, from `scan`.
        gamma: The weights γ of the penalty on mean residuals, from 0 to inf. The default is 1, 4
            and 16.
        alpha: The shares α of the rows in the tail, above 0 and at most 1. The default is 1 and
            0.1.
        ridge: The strengths of the penalty on the standardised coefficients.
        intercept: "joint" fits the intercept inside the penalty, "centered" makes the mean residual
            zero, and "none" fits no intercept.
        method: The objective. Beside "cvar-anchor" there are others to compare it with, such as
            "group-cvar" and "maximin". docs/variants.md lists them.
        l1_ratio: The lasso's share of the ridge penalty, from 0 to 1. The whole grid has one value.
        radius: The sizes of the ball of "chi2-anchor" or "kl-anchor". The default is 1.
        features: The names of the features to use. The default is all of them.
        source: The rows that were scanned. They are needed only for continuous anchors with α < 1,
            if there are more distinct anchor rows than statistics keep.
        smooth: The strengths of the penalty on the roughness of splines, and on interactions
            (docs/terms.md).
        progress: Whether to show a progress bar on stderr.

    Returns:
        A certified model for each combination, with γ varying slowest.

    Raises:
        SpecError: A setting is out of range, the grid has more than 100,000 settings, or the
            method needs statistics that are not pooled.
        CertificateError: A gap was not reached.

    Examples:
        >>> train = cas.Statistics.load("train.parquet")
        >>> len(cas.fit_grid(train, gamma=[1, 2, 4], alpha=[1, 0.1]))
        6
    """
    settings = build_grid(
        DEFAULT_GRID,
        method=method,
        gamma=gamma,
        alpha=alpha,
        ridge=ridge,
        l1_ratio=l1_ratio,
        radius=radius,
        intercept=intercept,
        smooth=smooth,
    )
    if features is not None:
        statistics = statistics.subset(features=features)
    aggregates = as_aggregates(statistics)

    n_fits = len(settings) + 1  # Least squares is fitted too.
    with progress_bar(n_fits, shown=progress, label="Fitting", unit="fits") as advance:
        records = fit_settings(aggregates, settings, source=source, advance=advance)
    warn_of_weak_guarantees(records)
    return as_grid(records)

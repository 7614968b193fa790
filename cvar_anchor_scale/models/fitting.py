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
        gamma: How much it counts when a whole environment is predicted too high or too low, from 0
            to inf. A larger γ prepares for larger shifts, at some cost in the mean error. The
            default is 1.
        alpha: The share α of the rows, from the environments that are off most, that the fit
            guards. It is above 0 and at most 1. A smaller α prepares for rarer shifts, and 1 counts
            all environments, as anchor regression does. The default is 0.1.
        ridge: How strongly the coefficients are pulled toward zero, with each feature scaled to a
            standard deviation of 1. With 0 they are not.
        intercept: How the constant term is found. "joint" fits it with the coefficients, "centered"
            makes the mean residual over all rows zero, and "none" leaves it out.
        method: What is minimised. The default guards against environments that are off as a whole.
            Others are there to compare with, such as "group-cvar", which minimises the whole error
            of the worst environments. docs/variants.md lists them.
        l1_ratio: The share of that pull which is a lasso, from 0 to 1. A lasso sets weak
            coefficients to exactly zero. The penalty is ridge · ((1 - l1_ratio) |b|² + 2 l1_ratio
            |b|₁).
        radius: For "chi2-anchor" and "kl-anchor", in place of α: how far the weights of the
            environments may move from their shares of the rows, toward those that are off most.
            With 0 they stay. The default is 1.
        features: The names of the spec's terms to fit on, if not all of them.
        source: The files or frame that `statistics` was scanned from. Only a spec with [anchors]
            can need them: if α < 1, and the anchors take more distinct values than statistics keep.
        smooth: How strongly splines are kept from bending, and interactions pulled toward zero.
            With 0 they are free.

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
        gamma: How much it counts when a whole environment is predicted too high or too low, from 0
            to inf. A larger γ prepares for larger shifts, at some cost in the mean error. The
            default is 1, 4 and 16.
        alpha: The share α of the rows, from the environments that are off most, that the fit
            guards. It is above 0 and at most 1. A smaller α prepares for rarer shifts, and 1 counts
            all environments, as anchor regression does. The default is 1 and 0.1.
        ridge: How strongly the coefficients are pulled toward zero, with each feature scaled to a
            standard deviation of 1. With 0 they are not.
        intercept: How the constant term is found. "joint" fits it with the coefficients, "centered"
            makes the mean residual over all rows zero, and "none" leaves it out.
        method: What is minimised. The default guards against environments that are off as a whole.
            Others are there to compare with, such as "group-cvar", which minimises the whole error
            of the worst environments. docs/variants.md lists them.
        l1_ratio: The share of the ridge's pull which is a lasso, from 0 to 1. A lasso sets weak
            coefficients to exactly zero. The whole grid has one value.
        radius: For "chi2-anchor" and "kl-anchor", in place of α: how far the weights of the
            environments may move from their shares of the rows, toward those that are off most.
            With 0 they stay. The default is 1.
        features: The names of the spec's terms to fit on, if not all of them.
        source: The files or frame that `statistics` was scanned from. Only a spec with [anchors]
            can need them: if α < 1, and the anchors take more distinct values than statistics keep.
        smooth: How strongly splines are kept from bending, and interactions pulled toward zero.
            With 0 they are free.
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

"""`fit` and `fit_grid`: from statistics to models, with the warnings that a user needs."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.blas import blas_threads_for
from cvar_anchor_scale.errors import DataError, SpecError, format_list, warn
from cvar_anchor_scale.models.design import Design
from cvar_anchor_scale.models.grid import METHODS, Setting, Values, grid, has_tail, least_squares
from cvar_anchor_scale.models.model import Model, ModelGrid
from cvar_anchor_scale.models.record import (
    TailDetail,
    Training,
    assemble,
    no_tail,
)
from cvar_anchor_scale.models.solving import (
    Optimum,
    WhitenedDesign,
    adversary_of,
    needs_anchor_rows,
    solve_grid,
)
from cvar_anchor_scale.progress import Advance, progress_bar, silent
from cvar_anchor_scale.solve.adversaries import Tail
from cvar_anchor_scale.solve.cutting import Pass
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.moments import row_slices
from cvar_anchor_scale.statistics.outliers import warn_of_outliers
from cvar_anchor_scale.statistics.statistics import Statistics, as_aggregates

DEFAULT_GRID = ((1, 4, 16), (1, 0.1))
_LEADERS = 50
_SKETCH = 32
_NOISY_SHARE = 0.5
_UNKNOWN_SIZES = (
    "These statistics are weighted and of format 1, which lacks the environments' effective sizes"
)


@contextmanager
def _anchor_pass(
    aggregates: Aggregates, design: Design, settings: Sequence[Setting], source: Any
) -> Iterator[Pass | None]:
    projection = design.projection
    if source is not None and projection is None:
        raise SpecError(
            "source is only for a spec with [anchors]. Environments are fitted from statistics alone."
        )
    if source is None or projection is None or aggregates.anchor_rows is not None:
        yield None
        return
    if not any(needs_anchor_rows(design, setting) for setting in settings):
        yield None
        return
    from cvar_anchor_scale.scanning.spill import spilled_anchors

    total = float(aggregates.moments.weight.sum())
    with spilled_anchors(aggregates, source) as tables:

        def rows() -> Iterator[tuple[Floats, Floats]]:
            for u, weights in map(projection.whitened, tables()):
                yield np.column_stack([u, np.ones(len(u))]), weights / total

        second_moment = sum((block.T * weights) @ block for block, weights in rows())
        if np.abs(second_moment - np.eye(len(projection.loadings) + 1)).max() > 1e-6:
            raise DataError(
                "The source's anchors are not those in the statistics. Give the rows that were scanned."
            )
        yield rows


def _to_drop(collinear: Floats, most: int) -> list[int]:
    """Some columns, as late ones as will do, each of which takes one flat direction away."""
    rest, found = collinear.copy(), []
    for _ in range(min(most, collinear.shape[1])):
        sizes = np.linalg.norm(rest, axis=1)
        found.append(last := int(np.flatnonzero(sizes > 0.01 * sizes.max())[-1]))
        rest -= np.outer(rest @ rest[last], rest[last]) / sizes[last] ** 2
    return sorted(found)


def _warn_of_rank(whitened: WhitenedDesign, is_smoothed: bool) -> None:
    whitening, design = whitened.whitening, whitened.design
    names = np.array(design.names, object)
    can_smooth = np.zeros(len(design.names), np.bool_)
    for places, _ in design.roughness:
        can_smooth[places] = True

    def cure(columns: Any) -> str:
        return (
            " Some --smooth would settle those of splines and interactions."
            if can_smooth[columns].any()
            else ""
        )

    is_mark = np.isin(
        names, list(design.aggregates.features.flags)
    )  # of values that are never missing
    used_as_intercept = False if whitening.carrier is None else whitening.carrier != 0
    if (
        constant := (whitening.spread == 0)
        & np.logical_not(used_as_intercept)
        & ~(can_smooth & is_smoothed)
        & ~is_mark
    ).any():
        warn(
            f"Constant columns get the coefficient 0: {format_list(names[constant], 20)}.{cure(constant)}"
        )
    if (collinear := np.abs(whitening.collinear).max(axis=1, initial=0) > 1e-5).any():
        count = whitening.collinear.shape[1]
        drop = format_list(names[_to_drop(whitening.collinear, 8)]) + (
            f" and {count - 8:,} more" if count > 8 else ""
        )
        warn(
            f"Collinear columns, or too nearly so for a Gram matrix to resolve: {format_list(names[collinear], 20)}. "
            "Their coefficients are not determined one by one; the fit is optimal over the directions that are "
            f"resolved. Drop {drop}, centre a variable before taking its powers, or add a ridge.{cure(collinear)}"
        )
    if (weak := whitening.weak & ~collinear).any():
        warn(
            f"Nearly collinear columns, whose coefficients have few exact digits: {format_list(names[weak], 20)}."
        )


def _sampling_variances(design: Design, slopes: Floats) -> Floats:
    """The variance of each environment's estimated mean residual (rows) for each model (columns)."""
    moments = design.aggregates.moments
    directions = np.vstack([-slopes.T, np.ones(len(slopes))])
    rows = moments.effective_rows()[:, None]
    left = max(
        1 - float(design.weights @ (1 / rows[:, 0])), 1 / moments.rows.sum()
    )  # after each mean is taken out
    pooled = (design.within_times(directions) * directions).sum(axis=0) / left
    if design.aggregates.pooled:
        return np.asarray(pooled / rows)
    expanded = np.zeros(
        (moments.spans[-1].stop if moments.spans else moments.mean.shape[1], len(slopes))
    )
    expanded[design.columns] = directions
    return np.where(rows >= 2, moments.variances(expanded) / np.maximum(rows - 1, 1), pooled / rows)


def _noise_shares(
    design: Design, settings: Sequence[Setting], fits: Sequence[Optimum]
) -> list[float | None]:
    """For each plug-in fit with a tail, the share of its penalty that sampling noise alone would give.

    A tail picks the luckiest environments, so pure noise gives several times their σ²/n. That is simulated.
    """
    shares: list[float | None] = [None] * len(fits)
    plug_in, count = ("cvar-anchor", "chi2-anchor", "kl-anchor"), len(design.weights)
    wanted = [i for i, s in enumerate(settings) if s.method in plug_in and has_tail(s) and s.gamma]
    if design.projection or count == 1 or not wanted:
        return shares
    if np.isnan(design.aggregates.moments.square_weight).any():
        warn(f"{_UNKNOWN_SIZES}, so there is no noise_share. Scan the rows again to get it.")
        return shares
    luck = np.random.default_rng(0).standard_normal((3 if count < 10_000 else 1, count)) ** 2
    step = max(1, (1 << 22) // count)
    for block in (wanted[start : start + step] for start in range(0, len(wanted), step)):
        variances = _sampling_variances(design, np.array([fits[i].slopes for i in block]))
        for i, noise in zip(block, variances.T, strict=True):
            adversary = adversary_of(settings[i], design.weights)
            simulated = sum(adversary.worst(values)[0] for values in luck * noise) / len(luck)
            shares[i] = min(
                max(simulated, float(fits[i].q @ noise)) / max(fits[i].penalty, 1e-300), 1.0
            )
    return shares


def _tail(design: Design, setting: Setting, fit: Optimum) -> TailDetail:
    if design.projection:
        return no_tail()
    inside = design.strata if fit.q is design.weights else fit.q.nonzero()[0]
    weights = fit.q if len(inside) == len(fit.q) else fit.q[inside]
    if setting.radius is None and fit.q is not design.weights:
        # A weight that is its cap but for rounding becomes the cap, which a file can then hold in one bit.
        caps = Tail(design.weights[inside], setting.alpha).caps
        weights = np.where(weights > caps * (1 - 1e-12), caps, weights)
    means = design.means if len(inside) == len(fit.q) else design.means[inside]
    residuals = means[:, -1] - means[:, :-1] @ fit.slopes - fit.intercept
    pull = -weights * residuals**2
    top = pull.argpartition(_LEADERS)[:_LEADERS] if len(pull) > _LEADERS else np.arange(len(pull))
    top = top[pull[top].argsort(kind="stable")]
    leaders = zip(
        inside[top].tolist(),
        design.aggregates.moments.rows[inside[top]].tolist(),
        residuals[top].tolist(),
        strict=True,
    )
    return TailDetail(
        design.aggregates.environments, inside, weights, tuple(leaders), design.weights
    )


def solve_settings(
    design: Design,
    settings: Sequence[Setting],
    rows: Pass | None = None,
    *,
    judged: int | None = None,
    advance: Advance = silent,
) -> list[Optimum]:
    """A fit for each setting, in their order. The rank of the `judged` one is warned of."""
    fits = {}
    with blas_threads_for(len(design.names)):
        for i, fit, whitened in solve_grid(design, settings, rows):
            fits[i] = fit
            advance(1)
            if i == judged:
                _warn_of_rank(whitened, bool(settings[i].smooth))
    return [fits[i] for i in range(len(settings))]


def _usual_ranges(design: Design) -> dict[str, list[float]]:
    """Three standard deviations round each number's mean, within its range where that is known."""
    moments, names = design.aggregates.moments, design.aggregates.layout.numeric
    mean = moments.weight @ moments.mean / moments.weight.sum()
    reach = 3 * np.sqrt(moments.total_variances()[: moments.mean.shape[1]])
    ends = np.column_stack(
        [
            np.fmax(mean - reach, moments.low.min(axis=0)),
            np.fmin(mean + reach, moments.high.max(axis=0)),
        ]
    )
    return {
        name: own
        for name, own in zip(names, ends.tolist(), strict=False)
        if name in design.aggregates.spec.numeric
    }


def _r_squared(design: Design, fits: Sequence[Optimum]) -> list[float | None]:
    """One less each fit's mean squared error over the target's variance."""
    slopes = np.array([np.zeros(len(design.names)), *(fit.slopes for fit in fits)])
    directions = np.vstack([-slopes.T, np.ones(len(slopes))])
    intercepts = np.array([design.weights @ design.means[:, -1], *(fit.intercept for fit in fits)])
    errors = (design.within_times(directions) * directions).sum(axis=0)
    for block in row_slices(len(errors), len(design.weights)):
        errors[block] += design.weights @ np.square(
            design.means @ directions[:, block] - intercepts[block]
        )
    return [float(1 - own / errors[0]) if errors[0] > 0 else None for own in errors[1:]]


def _training(
    aggregates: Aggregates, design: Design, plain: Optimum, reference: Setting
) -> Training:
    layout, moments = design.aggregates.layout, design.aggregates.moments
    groups = zip(layout.group_names, moments.level_weight, strict=True)
    shares = {name: (own.sum(axis=0) / moments.weight.sum()).tolist() for name, own in groups}
    means = dict(zip(layout.numeric, (design.weights @ design.means).tolist(), strict=False))
    features = aggregates.features
    paired = {name for pair in aggregates.spec.interaction.values() for name in pair}.intersection(
        features.dense_terms
    )
    shares |= {
        name: [means.get(own, 0.0) for own in features.columns(name)] for name in sorted(paired)
    }
    return Training(
        aggregates.spec,
        layout.without_anchors(),
        aggregates.row_summary(),
        [digest for _, digest in aggregates.inputs],
        design.reported(plain.slopes, plain.intercept, reference.intercept_mode),
        reference.smooth,
        design.rare,
        {name: own for name, own in shares.items() if name in features.terms},
        _usual_ranges(design),
        sorted(aggregates.stratum_hashes())[:_SKETCH] if aggregates.scan_counts else [],
        aggregates,
    )


def fit_settings(
    aggregates: Aggregates,
    settings: Sequence[Setting],
    *,
    source: Any = None,
    quiet: bool = False,
    advance: Advance = silent,
    reference_smooth: float | None = None,
) -> ModelGrid:
    """A model for each setting, in their order, beside least squares with the given or else the least `smooth`."""
    smooth = min(own.smooth for own in settings) if reference_smooth is None else reference_smooth
    reference = least_squares(settings[0].intercept_mode, smooth)
    judged = min(range(len(settings)), key=lambda i: (settings[i].ridge, settings[i].smooth))
    with blas_threads_for(aggregates.layout.width):
        design = Design.of(aggregates, quiet=quiet)
        if not quiet:
            _warn_before_fitting(design, settings)
        with _anchor_pass(aggregates, design, settings, source) as rows:
            *fits, plain = solve_settings(
                design,
                [*settings, reference],
                rows,
                judged=None if quiet else judged,
                advance=advance,
            )
        shares = [None] * len(fits) if quiet else _noise_shares(design, settings, fits)
        explained = _r_squared(design, fits)
    training, models = _training(aggregates, design, plain, reference), []
    for setting, fit, share, r_squared in zip(settings, fits, shares, explained, strict=True):
        intercept, coefficients = design.reported(fit.slopes, fit.intercept, setting.intercept_mode)
        figures = {name: getattr(fit, name) for name in ("objective", "penalty", "threshold")}
        figures |= {
            "gap": None if setting.method == "debiased-anchor" else fit.gap,
            "noise_share": share,
            "r_squared": r_squared,
        }
        tail = _tail(design, setting, fit)
        models.append(
            assemble(
                Model,
                training,
                tail,
                **vars(setting),
                intercept=intercept,
                coefficients=coefficients,
                **figures,
            )
        )
    return ModelGrid(models)


def _warn_before_fitting(design: Design, settings: Sequence[Setting]) -> None:
    warn_of_outliers(design.aggregates)
    if (
        settings[0].method == "debiased-anchor"
        and np.isnan(design.aggregates.moments.square_weight).any()
    ):
        warn(
            f"{_UNKNOWN_SIZES}, so the row counts stand in, and too little noise is removed. Scan the rows again."
        )
    if any(own.smooth for own in settings) and not design.roughness:
        warn("smooth has no effect, as there is no [spline] or [interaction]. Did you mean ridge?")


def warn_of_weak_guarantees(models: Sequence[Model]) -> None:
    """Say when a tail is mostly noise, and when a fit has no certificate."""
    if noisy := [model for model in models if (model.noise_share or 0) > _NOISY_SHARE]:
        warn(
            f"The environments in the tail are there mostly through sampling noise (σ²/n is comparable to "
            f"μ²) for {format_list((model.label for model in noisy), 3)}. Use a larger alpha or larger environments."
        )
    if any(model.gap is None for model in models):
        warn("debiased-anchor is not convex: each fit is a local optimum and has no certificate.")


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
    source: Any = None,
    smooth: Values = 0.0,
    progress: bool = False,
) -> ModelGrid:
    """Fit every combination of several settings, sharing the work.

    Args:
        statistics: From `scan`.
        gamma: A value or several, as in `fit`. By default 1, 4, 16.
        alpha: Likewise. By default 1, 0.1.
        ridge: Likewise.
        radius: Likewise.
        smooth: Likewise.
        intercept: As in `fit`.
        method: As in `fit`.
        l1_ratio: As in `fit`.
        features: As in `fit`.
        source: As in `fit`.
        progress: Show a progress bar on stderr.

    Returns:
        A certified model for each combination.

    Raises:
        SpecError: As in `fit`, or the grid has more than 100,000 settings.
        CertificateError: A gap was not reached.

    Examples:
        >>> len(cas.fit_grid(cas.Statistics.load("train.parquet"), gamma=[1, 2, 4], alpha=[1, 0.1]))
        6
    """
    settings = grid(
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
    aggregates = as_aggregates(
        statistics if features is None else statistics.subset(features=features)
    )
    with progress_bar(len(settings) + 1, shown=progress, label="Fitting", unit="fits") as advance:
        models = fit_settings(aggregates, settings, source=source, advance=advance)
    warn_of_weak_guarantees(models)
    return models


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
    source: Any = None,
    smooth: float = 0.0,
) -> Model:
    """Minimise Σ w_e σ_e²(b) + γ CVaR_α(μ_e(b)²) + ridge |b|² exactly, or raise `CertificateError`.

    μ_e and σ_e² are the mean and variance of the residual in environment e, and w_e is its share of the rows.

    Args:
        statistics: From `scan`.
        gamma: The penalty's weight, from 0 to inf. Default 1.
        alpha: The tail's share of the rows, in (0, 1]. 1 is anchor regression. Default 0.1.
        ridge: The penalty on the standardised coefficients.
        intercept: "joint" fits it inside the penalty, "centered" makes the mean residual zero, "none" has none.
        method: Also "group-cvar", "group-dro", "chi2-anchor", "kl-anchor" or "debiased-anchor" (docs/variants.md).
        l1_ratio: Makes the penalty ridge · ((1 - l1_ratio) |b|² + 2 l1_ratio |b|₁).
        radius: The size of the χ² or KL ball. Default 1.
        features: Use only these features.
        source: The scanned rows. Needed only for α < 1 with more distinct anchor rows than statistics keep.
        smooth: The penalty on the roughness of splines, and on interactions (docs/terms.md).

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
    given: dict[str, Any] = {
        "gamma": gamma,
        "alpha": alpha,
        "ridge": ridge,
        "radius": radius,
        "smooth": smooth,
    }
    settings = grid((1, 0.1), method=method, l1_ratio=l1_ratio, intercept=intercept, **given)
    if len(settings) > 1:
        raise SpecError(
            "fit takes one value of gamma, alpha, radius, ridge and smooth. Use fit_grid for several."
        )
    one = settings[0]
    given = {name: getattr(one, name) for name in ("ridge", "smooth", *METHODS[method])}
    return fit_grid(
        statistics,
        method=method,
        l1_ratio=l1_ratio,
        intercept=intercept,
        features=features,
        source=source,
        **given,
    )[0]

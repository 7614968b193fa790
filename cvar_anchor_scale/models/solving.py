"""Poses each method as the solver's one problem, and walks a grid with warm starts."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.blas import WIDE
from cvar_anchor_scale.errors import CertificateError, SpecError
from cvar_anchor_scale.models.design import Design
from cvar_anchor_scale.models.grid import Setting, can_stream, has_tail, is_least_squares
from cvar_anchor_scale.solve.adversaries import Adversary, Ball, Tail
from cvar_anchor_scale.solve.core import solve
from cvar_anchor_scale.solve.cutting import Pass, StreamedFit, solve_streamed
from cvar_anchor_scale.solve.debiased import solve_debiased
from cvar_anchor_scale.solve.losses import Quadratics, Squares
from cvar_anchor_scale.solve.problem import PROMISED_GAP, Problem, Solution
from cvar_anchor_scale.solve.whitening import Whitening, root, whiten
from cvar_anchor_scale.statistics.limits import MOST_ANCHOR_ROWS, check_matrices

_ZERO_BELOW = (
    1e-5,
    1e-7,
    1e-9,
)  # standardised lasso coefficients; the first cut that stays certified is taken


@dataclass(frozen=True, eq=False)
class Optimum:
    """A certified solution in the data's own units."""

    slopes: Floats
    intercept: float
    objective: float
    gap: float
    penalty: float
    threshold: float | None
    q: Floats


def adversary_of(setting: Setting, weights: Floats) -> Adversary:
    """The weights that a method's worst case ranges over."""
    if setting.radius is None:
        return Tail(weights, setting.alpha)
    return Ball(weights, setting.radius, "kl" if setting.method == "kl-anchor" else "chi2")


def needs_anchor_rows(design: Design, setting: Setting) -> bool:
    """Whether the fit depends on the anchors' distribution, and not just on their Gram matrix."""
    return design.projection is not None and has_tail(setting)


def _suits_span(design: Design, setting: Setting) -> bool:
    """Whether the fit is wide, and sees the rows only through a covariance and the environments' means."""
    if (
        len(design.names) <= WIDE
        or setting.l1_ratio
        or setting.intercept_mode == "none"
        or not setting.gamma
    ):
        return False
    has_few = len(design.weights) < 0.7 * len(design.names)
    return not setting.method.startswith(("group", "debiased")) and (
        has_few or is_least_squares(setting)
    )


def _whitening(design: Design, settings: Sequence[Setting]) -> Whitening:
    first = settings[0]
    ridge = first.ridge * (1 - first.l1_ratio)
    penalties = design.roughness if first.smooth else []
    penalties = [(places, first.smooth * matrix) for places, matrix in penalties]
    if _suits_span(design, first):
        from cvar_anchor_scale.solve.span import whiten_in_span

        with_means = not all(map(is_least_squares, settings))
        return whiten_in_span(
            design.wide_within,
            ridge=ridge,
            intercept=first.intercept_mode,
            penalties=penalties,
            with_means=with_means,
        )
    within = design.within
    penalty = np.zeros((len(design.names) * bool(penalties), len(design.names)))
    for places, matrix in penalties:
        penalty[np.ix_(places, places)] += matrix
    penalty = root(penalty, np.zeros(len(penalty))) if penalties else penalty
    return whiten(
        within,
        design.means,
        design.weights,
        ridge=ridge,
        intercept=first.intercept_mode,
        penalty=penalty,
    )


class WhitenedDesign:
    """The fits that share a design, penalties and intercept, and so share their coordinates."""

    def __init__(self, design: Design, settings: Sequence[Setting]) -> None:
        if settings[0].method.startswith(("group", "debiased")):
            design.require_environments(settings[0].method)
        self.design, self.whitening = design, _whitening(design, settings)
        self._squares = self.whitening.squares(design.means)
        self._base = self.whitening.within + self.whitening.ridge
        self._adversaries: dict[object, Adversary] = {}

    @cached_property
    def _risks(self) -> Quadratics:
        variances = self.whitening.variances(self.design.covariances("Group CVaR or DRO"))
        rows = self._squares.rows
        return Quadratics(variances.matrices + rows[:, :, None] * rows[:, None, :])

    @cached_property
    def _noise(self) -> Quadratics:
        variances = self.whitening.variances(self.design.covariances("The debiased penalty"))
        rows = self.design.aggregates.moments.effective_rows()[self.design.strata]
        return Quadratics(variances.matrices / np.maximum(rows - 1, 1e-6)[:, None, None])

    @cached_property
    def _anchor_map(self) -> Floats:
        """P, such that a row with whitened anchors u has the mean residual (u, 1)'Pv."""
        assert self.design.projection
        centre = self.whitening.squares(self.design.projection.centre[None]).rows
        return np.vstack([self.design.projection.loadings @ self.whitening.basis, centre])

    @cached_property
    def _anchor_rows(self) -> tuple[Squares, Floats]:
        assert self.design.projection
        rows = self.design.aggregates.anchor_rows
        check_matrices(
            "A fit on the anchor rows",
            3 * len(rows) * sum(self._anchor_map.shape),
            "Use coarser anchors.",
        )
        u, weights = self.design.projection.whitened(rows)
        return Squares(u @ self._anchor_map[:-1] + self._anchor_map[-1]), weights / weights.sum()

    def _problem(self, setting: Setting, *, streamed: bool = False) -> Problem:
        whitening, terms, weights = self.whitening, self._squares, self.design.weights
        if needs_anchor_rows(self.design, setting) and not streamed:
            terms, weights = self._anchor_rows
        key = (setting.alpha, setting.radius)
        adversary = self._adversaries.get(key) or adversary_of(setting, weights)
        self._adversaries = {key: adversary}
        floor = whitening.floor * min(1.0, setting.gamma or 1.0)
        problem = Problem(self._base, terms, adversary, setting.gamma, floor)
        if setting.method.startswith("group"):
            problem = replace(problem, base=whitening.ridge, terms=self._risks)
        if strength := 2 * setting.ridge * setting.l1_ratio:
            if whitening.carrier is not None and whitening.carrier @ whitening.spread != 0:
                raise SpecError(
                    "These features add up to a constant. With l1_ratio, use an intercept or drop one."
                )
            problem = replace(problem, lasso=whitening.lasso(strength))
        return problem

    def _fit(self, solution: Solution) -> Optimum:
        square = self.whitening.unit**2
        threshold = None if solution.threshold is None else solution.threshold * square
        slopes, intercept = self.whitening.coefficients(solution.v, solution.shrunk)
        gap = solution.gap
        if self.whitening.outside:
            gap += (
                self.whitening.outside(slopes)
                / square
                / max(solution.objective, self.whitening.floor)
            )
        return Optimum(
            slopes,
            intercept,
            solution.objective * square,
            gap,
            solution.penalty * square,
            threshold,
            solution.q,
        )

    def solve(self, setting: Setting, start: Solution | None) -> tuple[Optimum, Solution]:
        """One fit, and the solution from which to start its neighbour."""
        problem = self._problem(setting)
        if setting.method == "debiased-anchor":
            solution = solve_debiased(problem, self._noise)
        else:
            solution = solve(problem, start)
        return (
            self._with_zeros(setting, solution) if problem.lasso else self._fit(solution)
        ), solution

    def _with_zeros(self, setting: Setting, solution: Solution) -> Optimum:
        """Fit again without the coefficients that tend to zero, and certify that against the whole problem's bound."""
        assert solution.shrunk is not None
        whole, whitening = self._fit(solution), self.whitening
        scale = max(whole.objective, whitening.floor * whitening.unit**2 * min(1.0, setting.gamma))
        sizes = (
            np.abs(solution.shrunk) * 1e-6 / math.sqrt(whitening.floor)
        )  # in standard deviations of the target
        for cut in _ZERO_BELOW:
            kept = np.flatnonzero((sizes > cut) | (whitening.spread == 0))
            if len(kept) == len(sizes):
                break
            smaller = WhitenedDesign(self.design.with_features(kept.tolist()), [setting])
            fit = smaller._fit(solve(smaller._problem(setting)))
            if (gap := whole.gap + (fit.objective - whole.objective) / scale) <= PROMISED_GAP:
                slopes = np.zeros(len(sizes))
                slopes[kept] = fit.slopes
                return replace(fit, slopes=slopes, gap=max(gap, 0.0), q=whole.q)
        return whole

    def solve_streamed(self, settings: Sequence[Setting], rows: Pass | None) -> list[Optimum]:
        """Fits on more distinct anchor rows than the statistics keep."""
        if rows is None:
            raise SpecError(
                f"{settings[0].label} needs the anchors' distribution, which these statistics lack: it is kept for up "
                f"to {MOST_ANCHOR_ROWS:,} distinct rows, and not from a warehouse. Give the scanned rows to fit as "
                "--source (source=), round the anchors, or use alpha = 1."
            )
        for setting in settings:
            if not can_stream(setting):
                raise SpecError(
                    f"{setting.label} is not available beyond {MOST_ANCHOR_ROWS:,} distinct anchor rows. "
                    "Use cvar-anchor with a finite gamma above 0 and no l1_ratio, or round the anchors."
                )
        fits = [
            StreamedFit(self._problem(s, streamed=True), s.alpha, self._anchor_map)
            for s in settings
        ]
        return list(map(self._fit, solve_streamed(fits, rows)))


def _warm_order(settings: Sequence[Setting], members: list[int]) -> Iterator[int]:
    """Up and down along γ, one α after another, so that each fit is next to the one before."""

    def line(i: int) -> tuple[float, float]:
        return -settings[i].alpha, settings[i].radius or 0

    for turn, (_, same) in enumerate(itertools.groupby(sorted(members, key=line), line)):
        yield from sorted(same, key=lambda i: settings[i].gamma, reverse=bool(turn % 2))


def solve_grid(
    design: Design, settings: Sequence[Setting], rows: Pass | None = None
) -> Iterator[tuple[int, Optimum, WhitenedDesign]]:
    """The position, optimum and coordinates of each setting, in the order that is fastest. Every fit is certified."""
    alike: dict[object, list[int]] = {}
    for i, setting in enumerate(settings):
        alike.setdefault(
            (
                setting.ridge,
                setting.l1_ratio,
                setting.intercept_mode,
                setting.smooth,
                _suits_span(design, setting),
            ),
            [],
        ).append(i)
    for members in alike.values():
        i = members[0]
        try:
            whitened, start = WhitenedDesign(design, [settings[own] for own in members]), None
            lacking = design.aggregates.anchor_rows is None
            streamed = [i for i in members if lacking and needs_anchor_rows(design, settings[i])]
            ready = (
                dict(
                    zip(
                        streamed,
                        whitened.solve_streamed([settings[i] for i in streamed], rows),
                        strict=True,
                    )
                )
                if streamed
                else {}
            )
            for i in _warm_order(settings, members):
                fit, start = (ready[i], None) if i in ready else whitened.solve(settings[i], start)
                if not (fit.gap <= PROMISED_GAP and np.isfinite(fit.slopes).all()):
                    raise _uncertified(
                        settings[i], f"its duality gap is {fit.gap:.1e}, above {PROMISED_GAP:.0e}"
                    )
                yield i, fit, whitened
        except np.linalg.LinAlgError as error:
            raise _uncertified(settings[i], str(error)) from error


def _uncertified(setting: Setting, reason: str) -> CertificateError:
    return CertificateError(
        f"The fit of {setting.label} could not be certified: {reason}. "
        "Add a small ridge, use a less extreme gamma, or use gamma = inf for the limit."
    )

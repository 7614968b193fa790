"""Poses each method as the solver's one problem, and turns its solutions back into slopes.

The solver (see `solve.problem`) minimises, over whitened coordinates v,

    v'Bv + γ max_q Σ q_e f_e(v) + a lasso,

where q ranges over an adversary's weights. The methods differ in the base B and the losses f_e:

- CVaR, χ² and KL anchor: B is the variance within environments plus the quadratic penalties, and
  f_e is the squared mean residual. With continuous anchors, e is a row of anchors.
- Group CVaR and DRO: B is only the quadratic penalties, and f_e is the environment's whole risk.
- Debiased anchor: as CVaR anchor, but the solver takes the sampling variance off each f_e.

`solving` decides which settings share a `WhitenedDesign`, and in which order they are solved.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cvar_anchor_scale.arrays import Floats, Mask
from cvar_anchor_scale.blas import MOST_NARROW_COLUMNS
from cvar_anchor_scale.errors import SpecError
from cvar_anchor_scale.models.design import Design
from cvar_anchor_scale.models.methods import METHODS
from cvar_anchor_scale.models.setting import (
    Setting,
    can_stream,
    has_tail,
    is_least_squares,
    needs_each_covariance,
)
from cvar_anchor_scale.solve.adversaries import Adversary, Ball, Tail
from cvar_anchor_scale.solve.core import solve
from cvar_anchor_scale.solve.cutting import AnchorPass, StreamedFit, solve_streamed
from cvar_anchor_scale.solve.debiased import solve_debiased
from cvar_anchor_scale.solve.descent import solve_locally
from cvar_anchor_scale.solve.losses import Quadratics, Squares
from cvar_anchor_scale.solve.problem import PROMISED_GAP, Problem, Solution
from cvar_anchor_scale.solve.references import EnvironmentMoments
from cvar_anchor_scale.solve.whitening import Whitening, factorise_covariance, whiten
from cvar_anchor_scale.statistics.limits import MOST_ANCHOR_ROWS, check_matrix_memory

# A lasso's standardised coefficients below such a cut become zero. The first cut with which the
# fit stays certified is taken.
_ZERO_CUTS = (1e-5, 1e-7, 1e-9)
# The square root of a whitening's floor is this share of the target's standard deviation.
_ROOT_FLOOR_SHARE = 1e-6
# The span of the environments saves work if there are fewer of them than this for each feature.
_MOST_ENVIRONMENTS_PER_FEATURE = 0.7
# An environment of one row has no variance and no degree of freedom, which would give 0 / 0.
_LEAST_DEGREES_OF_FREEDOM = 1e-6
# With all environments, every whitened direction has a curvature of 1.
_LEAST_CURVATURE_LEFT = 1e-4

_COPIES_OF_ANCHOR_ROWS = 3  # About how many a fit holds at once, for the check of memory.


@dataclass(frozen=True, eq=False)
class Optimum:
    """A solution in the data's own units. The figures mean what they mean in a `Model`.

    Attributes:
        slopes: The slopes of the design's features, with shape (n_features,).
        q: The worst-case weight of each environment, which certifies the solution.
    """

    slopes: Floats
    intercept: float
    objective: float
    gap: float
    penalty: float
    threshold: float | None
    q: Floats


def build_adversary(setting: Setting, weights: Floats) -> Adversary:
    """Return the set of weights that a method's worst case ranges over, round these weights."""
    divergence = METHODS[setting.method].divergence
    if divergence is None or setting.radius is None:
        return Tail(weights, setting.alpha)
    return Ball(weights, setting.radius, divergence)


def _needs_anchor_rows(design: Design, setting: Setting) -> bool:
    """Whether a fit depends on the anchors' distribution, and not just on their Gram matrix."""
    return design.projection is not None and has_tail(setting)


def needs_streaming(design: Design, setting: Setting) -> bool:
    """Whether a fit needs anchor rows that the statistics do not keep."""
    return design.aggregates.anchor_rows is None and _needs_anchor_rows(design, setting)


def can_use_span(design: Design, setting: Setting) -> bool:
    """Whether a fit is best solved in the span of the environments' means (see `solve.wide`).

    That is for wide fits which see the rows only through one covariance and those means.
    """
    if design.n_features <= MOST_NARROW_COLUMNS:
        return False
    if needs_each_covariance(setting) or setting.l1_ratio:
        return False
    if setting.intercept_mode == "none" or setting.gamma == 0:
        return False
    has_few_environments = len(design.weights) < _MOST_ENVIRONMENTS_PER_FEATURE * design.n_features
    return has_few_environments or is_least_squares(setting)


def can_leave_out(design: Design, setting: Setting) -> bool:
    """Whether the coordinates of a whole design also serve a fit without some environments.

    Pooled statistics keep their one covariance whichever are left out. But a centred intercept and
    a ridge go by the mean and the spread of those that stay.
    """
    is_plain = setting.intercept_mode == "joint" and not setting.ridge
    return design.aggregates.pooled and is_plain and 0 < setting.gamma < math.inf


def _whiten_design(
    design: Design, settings: Sequence[Setting], *, will_leave_out: bool
) -> Whitening:
    """Return the coordinates for settings that have the same penalties and intercept mode."""
    first = settings[0]
    ridge = first.ridge * (1 - first.l1_ratio)
    penalties = []
    if first.smooth:
        penalties = [(part.indices, first.smooth * part.matrix) for part in design.roughness]

    if can_use_span(design, first):
        from cvar_anchor_scale.solve.wide import whiten_wide  # This loads SciPy.

        return whiten_wide(
            design.wide_within,
            ridge=ridge,
            intercept=first.intercept_mode,
            penalties=penalties,
            with_means=will_leave_out or not all(map(is_least_squares, settings)),
        )

    within = design.within  # It comes first, since it checks that square matrices fit in memory.
    n_features = design.n_features
    penalty_root = np.zeros((0, n_features))
    if penalties:
        penalty = np.zeros((n_features, n_features))
        for indices, matrix in penalties:
            penalty[np.ix_(indices, indices)] += matrix
        penalty_root = factorise_covariance(penalty, np.zeros(n_features))
    return whiten(
        within,
        design.means,
        design.weights,
        ridge=ridge,
        intercept=first.intercept_mode,
        penalty=penalty_root,
    )


class WhitenedDesign:
    """A design in the solver's coordinates, for settings with the same penalties and intercept.

    The coordinates do not depend on γ, α or the radius, so all such fits share the whitening and
    the losses, and each can start from the solution of another.
    """

    def __init__(
        self,
        design: Design,
        settings: Sequence[Setting],
        *,
        is_rough: bool = False,
        will_leave_out: bool = False,
    ) -> None:
        self._is_rough = is_rough
        for setting in filter(needs_each_covariance, settings):
            design.require_environments(setting.method)
        self.design = design
        self.whitening = _whiten_design(design, settings, will_leave_out=will_leave_out)
        self._squared_means = self.whitening.build_squares(design.means)
        self._base = self.whitening.within + self.whitening.shrinkage
        self._references: dict[str, Floats] = {}  # by method, in the data's own units
        self._last_adversary: dict[tuple[float, float | None], Adversary] = {}

    @cached_property
    def _risks(self) -> Quadratics:
        """Each environment's risk, which is its residual variance plus its squared mean."""
        covariances = self.design.compute_covariances("A fit on whole risks")
        variances = self.whitening.build_variances(covariances)
        means = self._squared_means.rows
        return Quadratics(variances.matrices + means[:, :, None] * means[:, None, :])

    @cached_property
    def _sampling_variances(self) -> Quadratics:
        """The variance σ²/(n - 1) of each environment's estimated mean residual."""
        covariances = self.design.compute_covariances("The debiased penalty")
        variances = self.whitening.build_variances(covariances)
        n_rows = self.design.aggregates.moments.effective_rows()[self.design.strata]
        degrees_of_freedom = np.maximum(n_rows - 1, _LEAST_DEGREES_OF_FREEDOM)
        return Quadratics(variances.matrices / degrees_of_freedom[:, None, None])

    @cached_property
    def _anchor_map(self) -> Floats:
        """The matrix P with which a row of whitened anchors u has the mean residual (u, 1)'Pv."""
        projection = self.design.projection
        assert projection
        at_centre = self.whitening.build_squares(projection.centre[None]).rows
        return np.vstack([projection.loadings @ self.whitening.basis, at_centre])

    @cached_property
    def _anchor_losses(self) -> tuple[Squares, Floats]:
        """The squared mean residual at each distinct anchor row, and each one's share of weight."""
        projection = self.design.projection
        table = self.design.aggregates.anchor_rows
        assert projection
        assert table is not None
        n_numbers = _COPIES_OF_ANCHOR_ROWS * len(table) * sum(self._anchor_map.shape)
        check_matrix_memory("A fit on the anchor rows", n_numbers, "Use coarser anchors.")

        anchors, weights = projection.whiten_rows(table)
        losses = Squares(anchors @ self._anchor_map[:-1] + self._anchor_map[-1])
        return losses, weights / weights.sum()

    def _subtract_references(self, setting: Setting) -> tuple[Quadratics, Floats]:
        """Return each risk less its method's reference, and those references."""
        compute_references = METHODS[setting.method].reference
        design = self.design
        if compute_references is None:
            return self._risks, np.zeros(len(design.weights))
        if setting.method not in self._references:
            moments = EnvironmentMoments(
                weights=design.weights,
                means=design.means,
                covariances=design.compute_covariances(setting.method),
                is_centred=np.array(design.columns) < design.aggregates.layout.n_dense,
                has_intercept=setting.intercept_mode != "none",
            )
            self._references[setting.method] = compute_references(moments)
        references = self._references[setting.method] / self.whitening.unit**2
        matrices = self._risks.matrices.copy()
        matrices[:, -1, -1] -= references  # As points end in 1, the corner is the constant.
        return Quadratics(matrices), references

    def _get_adversary(self, setting: Setting, weights: Floats) -> Adversary:
        """Return a setting's adversary, which is the last one again if α and the radius are.

        An adversary computes its caps once, and fits come in runs along γ. Only one is kept, as it
        holds a number for each environment.
        """
        key = (setting.alpha, setting.radius)
        if key not in self._last_adversary:
            self._last_adversary = {key: build_adversary(setting, weights)}
        return self._last_adversary[key]

    def _pose(self, setting: Setting, *, is_streamed: bool = False) -> Problem:
        """Return the solver's problem for a setting. A streamed fit finds its own losses later."""
        whitening = self.whitening
        if _needs_anchor_rows(self.design, setting) and not is_streamed:
            losses, weights = self._anchor_losses
        else:
            losses = self._squared_means
            weights = self.design.weights

        # A small γ can shrink the whole objective, so the floor under it shrinks too. At γ = 0 the
        # objective is the variance within environments, which keeps its size.
        floor = whitening.floor * min(1.0, setting.gamma or 1.0)
        adversary = self._get_adversary(setting, weights)
        problem = Problem(
            self._base, losses, adversary, setting.gamma, floor, is_rough=self._is_rough
        )
        method = METHODS[setting.method]
        if method.loss == "risk":
            risks, references = self._subtract_references(setting)
            problem = replace(problem, base=whitening.shrinkage, losses=risks)
            if method.reference:
                # A difference can pass through 0, so its gap is relative to at least the size of
                # its two sides. The mean risk of least squares is 1.
                floor = max(floor, 1.0, float(weights @ references))
                problem = replace(problem, floor=floor, least_loss=-float(references.max()))

        lasso_strength = 2 * setting.ridge * setting.l1_ratio
        if lasso_strength:
            if whitening.carrier is not None and whitening.carrier @ whitening.spread != 0:
                raise SpecError(
                    "These features add up to a constant. "
                    "With l1_ratio, use an intercept or drop one."
                )
            problem = replace(problem, lasso=whitening.build_lasso(lasso_strength))
        return problem

    def _to_optimum(self, solution: Solution) -> Optimum:
        """Return a solution in the data's own units."""
        whitening = self.whitening
        slopes, intercept = whitening.recover_coefficients(solution.v, solution.shrunk)
        squared_unit = whitening.unit**2
        threshold = None if solution.threshold is None else solution.threshold * squared_unit

        gap = solution.gap
        if whitening.compute_slack_outside:
            # The solver saw only a subspace. What other directions could gain adds to the gap.
            gain_outside = whitening.compute_slack_outside(slopes) / squared_unit
            gap += gain_outside / max(solution.objective, whitening.floor)

        return Optimum(
            slopes=slopes,
            intercept=intercept,
            objective=solution.objective * squared_unit,
            gap=gap,
            penalty=solution.penalty * squared_unit,
            threshold=threshold,
            q=solution.q,
        )

    def solve(self, setting: Setting, start: Solution | None) -> tuple[Optimum, Solution]:
        """Return one setting's optimum, and the solution from which to start its neighbour."""
        problem = self._pose(setting)
        method = METHODS[setting.method]
        if method.criterion:
            criterion = method.criterion(self.design.weights, setting.gamma, setting.alpha)
            solution = solve_locally(problem, criterion)
        elif method.loss == "debiased shift":
            solution = solve_debiased(problem, self._sampling_variances)
        else:
            solution = solve(problem, start)

        if problem.lasso:
            return self._refit_with_zeros(setting, solution), solution
        return self._to_optimum(solution), solution

    def solve_without(self, setting: Setting, is_left_out: Mask) -> Optimum | None:
        """Return the optimum without some environments' means, for a setting that `can_leave_out`.

        It is None if these coordinates do not serve, as when only those environments have a level.
        """
        kept = np.flatnonzero(~is_left_out)
        weights = self.design.weights[kept] / self.design.weights[kept].sum()
        losses = self._squared_means.take(kept)
        curvature = (self._base + losses.mix(weights))[:-1, :-1]
        try:
            np.linalg.cholesky(curvature - _LEAST_CURVATURE_LEFT * np.eye(len(curvature)))
            problem = replace(
                self._pose(setting), losses=losses, adversary=build_adversary(setting, weights)
            )
            optimum = self._to_optimum(solve(problem))
        except np.linalg.LinAlgError:
            return None
        return optimum if optimum.gap <= PROMISED_GAP else None

    def _refit_with_zeros(self, setting: Setting, solution: Solution) -> Optimum:
        """Fit a lasso again without the coefficients that tend to zero, so that they are zero.

        An interior point only comes near zero. The refit is certified against the lower bound of
        the whole problem, and if it fails that, the solution stands as it is.
        """
        assert solution.shrunk is not None
        whitening = self.whitening
        whole = self._to_optimum(solution)
        gap_scale = max(abs(whole.objective), self._pose(setting).floor * whitening.unit**2)
        # The standardised coefficients, in standard deviations of the target.
        sizes = np.abs(solution.shrunk) * _ROOT_FLOOR_SHARE / math.sqrt(whitening.floor)

        for cut in _ZERO_CUTS:
            # A constant column has no standardised size, and may be standing in for the intercept.
            kept = np.flatnonzero((sizes > cut) | (whitening.spread == 0))
            if len(kept) == len(sizes):
                break
            smaller = WhitenedDesign(self.design.with_features(kept.tolist()), [setting])
            smaller._references = self._references  # They are those of all the features.
            refit = smaller._to_optimum(solve(smaller._pose(setting)))

            gap = whole.gap + (refit.objective - whole.objective) / gap_scale
            if gap <= PROMISED_GAP:
                slopes = np.zeros(len(sizes))
                slopes[kept] = refit.slopes
                # The bound came from the whole problem's weights, so they are the certificate.
                return replace(refit, slopes=slopes, gap=max(gap, 0.0), q=whole.q)
        return whole

    def solve_streamed(
        self, settings: Sequence[Setting], anchor_pass: AnchorPass | None
    ) -> list[Optimum]:
        """Solve settings that need more anchor rows than statistics keep, in shared passes."""
        if anchor_pass is None:
            raise SpecError(
                f"{settings[0].label} needs the anchors' distribution, which these statistics "
                f"lack: it is kept for up to {MOST_ANCHOR_ROWS:,} distinct rows, and not from a "
                "warehouse. Give the scanned rows to fit as --source (source=), round the anchors, "
                "or use alpha = 1."
            )
        for setting in settings:
            if not can_stream(setting):
                raise SpecError(
                    f"{setting.label} is not available beyond {MOST_ANCHOR_ROWS:,} distinct anchor "
                    "rows. Use cvar-anchor with a finite gamma above 0 and no l1_ratio, or round "
                    "the anchors."
                )

        fits = [
            StreamedFit(self._pose(setting, is_streamed=True), setting.alpha, self._anchor_map)
            for setting in settings
        ]
        return [self._to_optimum(solution) for solution in solve_streamed(fits, anchor_pass)]

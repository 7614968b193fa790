"""`[spline]`: a curve in a number, made of B-splines.

The cells are the *spans* between neighbouring knots. The local values are u, which runs from 0 to 1
across a span, and 1 - u. There each basis function is a polynomial in the two.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import ClassVar, Self

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.checks import is_whole_number
from cvar_anchor_scale.errors import SpecError
from cvar_anchor_scale.terms.basis import Basis
from cvar_anchor_scale.terms.formula import X
from cvar_anchor_scale.terms.numeric import NumberTerm, check_clip_and_missing, read_rising
from cvar_anchor_scale.terms.term import N_PLOT_POINTS, Signature, read_options

MOST_KNOTS = 200

# This share of a spline's mean step is free, so that a steady rise costs far less than a wiggle. It
# was set once, on the data sets of the benchmark that `learn` was tuned on.
_FREE_TREND = 0.8


@dataclass(frozen=True)
class Spline(NumberTerm):
    """A curve in the expression `of`. It is flat beyond the outer knots."""

    keyword: ClassVar[str] = "spline"
    rank: ClassVar[int] = 4  # so that in an interaction, a row's nonzero values are neighbours

    knots: tuple[float, ...] = ()
    degree: int = 3

    @classmethod
    def read(cls, value: object, where: str) -> Self:
        """Check an entry."""
        options = read_options(cls, value, where, required=("of", "knots"))
        check_clip_and_missing(options, where)

        expected = f"2 to {MOST_KNOTS} finite numbers in rising order, the outer two included"
        knots = read_rising(options["knots"], f"{where}: knots", expected, most=MOST_KNOTS)
        if not math.isfinite(knots[-1] - knots[0]):
            raise SpecError(f"{where}: knots must be {expected}, not {list(knots)}.")
        options["knots"] = knots

        spline = cls(**options)
        if not is_whole_number(spline.degree, least=1, most=3):
            raise SpecError(f"{where}: degree must be 1, 2 or 3, not {spline.degree!r}.")
        return spline

    def signature(self) -> Signature:
        """Return the degree and the knots."""
        return (("degree", self.degree), ("knots", self.knots))

    def build_basis(self) -> Basis:
        """Return the span, the local values u and 1 - u, and each span's polynomials."""
        knots = self.knots
        span = X.bucket(knots[1:-1])
        left_knot = span.pick(knots[:-1])
        width = span.pick(np.diff(knots).tolist())
        u = (X.clip(knots[0], knots[-1]) - left_knot) / width

        # The monomials are uᵐ (1 - u)ᵈ⁻ᵐ for the degree d. The index of u is 0, and of 1 - u is 1.
        monomials = [(0,) * m + (1,) * (self.degree - m) for m in range(self.degree + 1)]
        return Basis(
            cell=span,
            local_values=(u, 1 - u),
            monomials=tuple(monomials),
            weights=_compute_bernstein_coefficients(knots, self.degree),
            complements=(0, 1),
            sums_to_one=True,
        )

    def build_roughness(self, curves: Floats) -> Floats:
        """Penalise the steps between neighbouring coefficients, but a steady rise only a little."""
        return _build_step_penalty(curves, _FREE_TREND)

    def build_variation(self, n_columns: int, positions: Ints, variances: Floats) -> Floats:
        """Measure the squared steps between neighbouring coefficients."""
        return _build_step_penalty(np.eye(n_columns)[:, positions], free_trend=0)

    def lay_out_points(self, usual_range: Sequence[float] | None) -> Floats:
        """Draw from the first knot to the last, with a point at each, where the curve may bend."""
        # Knots crowd where the rows do, and so then do the points.
        n_spans = len(self.knots) - 1
        n_steps = n_spans * math.ceil(N_PLOT_POINTS / n_spans)
        positions = np.arange(n_steps + 1) * n_spans / n_steps
        return np.asarray(np.interp(positions, np.arange(n_spans + 1), self.knots))


def _build_step_penalty(curves: Floats, free_trend: float) -> Floats:
    """Return the matrix of the squared steps between a spline's neighbouring coefficients.

    `curves` has shape (n_columns, n_slopes), and turns slopes b into the spline's
    coefficients c = curves @ b. The result has shape (n_slopes, n_slopes).
    """
    # Let s_i = c_(i+1) - c_i be the m steps, s̄ their mean and t the free trend. The penalty is
    #     Σ (s_i - t s̄)²  =  Σ (s_i - s̄)²  +  (1 - t)² m s̄².
    # So a wiggle costs in full, and with t = 0.8 a steady rise costs 4% of its squared steps.
    # Adding a constant to the curve changes no step, so it does not matter which basis function
    # has no coefficient. The terms s_i - t s̄ are linear in b, say Db, and the matrix is D'D.
    steps = np.diff(curves, axis=0)
    steps -= free_trend * steps.mean(axis=0)
    return np.asarray(steps.T @ steps)


@functools.lru_cache(maxsize=256)
def _compute_bernstein_coefficients(float_knots: tuple[float, ...], degree: int) -> Floats:
    """Return the polynomials of every span, with shape (n_spans, degree + 1, degree + 1).

    Let u run from 0 to 1 across a span, and let d be the degree. For the result c, the basis
    function with the index `span + j` is there

        Σₘ c[span, j, m] uᵐ (1 - u)ᵈ⁻ᵐ.

    No c is negative, so nothing cancels, and a function that is zero at a knot is exactly zero
    there. SciPy is not used: importing its splines takes longer than a small scan, and it would
    round those zeros.
    """
    knots = list(map(Fraction, float_knots))
    padded_knots = [knots[0]] * degree + knots + [knots[-1]] * degree
    n_spans = len(knots) - 1

    # The m-th Bernstein coefficient of a polynomial on [a, b] is its blossom at m copies of b and
    # d - m copies of a (Ramshaw, "Blossoms are polar forms", 1989).
    coefficients = np.zeros((n_spans, degree + 1, degree + 1))
    for span in range(n_spans):
        start, end = knots[span : span + 2]
        for m in range(degree + 1):
            arguments = [end] * m + [start] * (degree - m)
            blossoms = _evaluate_blossoms(padded_knots, span + degree, arguments)
            coefficients[span, :, m] = [blossom * math.comb(degree, m) for blossom in blossoms]
    return coefficients


def _evaluate_blossoms(
    knots: Sequence[Fraction], left_knot: int, arguments: Sequence[Fraction]
) -> list[Fraction]:
    """Run the Cox-de Boor recursion with another argument at each step, in exact arithmetic.

    The result has one value for each basis function that is not zero right of `knots[left_knot]`.
    """
    values = [Fraction(1)]
    for degree, x in enumerate(arguments, 1):
        # Each function of one degree less is shared between two neighbours of this degree.
        raised = [Fraction(0)] * (degree + 1)
        for index, value in enumerate(values):
            left = knots[left_knot + index + 1 - degree]
            right = knots[left_knot + index + 1]
            raised[index] += value * (right - x) / (right - left)
            raised[index + 1] += value * (x - left) / (right - left)
        values = raised
    return values

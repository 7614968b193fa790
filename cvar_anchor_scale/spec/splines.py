"""The B-splines of a spline term.

Between two neighbouring knots, which is a *span*, each basis function is a polynomial. `bernstein`
gives those polynomials, which the interpreter and SQL evaluate. `basis` serves the figures.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.spec.entries import Spline


def evaluate_basis(spline: Spline, x: Floats) -> Floats:
    """Evaluate every basis function at finite values. The result is (n_values, n_functions)."""
    from scipy.interpolate import BSpline

    knots = np.pad(spline.knots, spline.degree, mode="edge")
    inside = np.clip(x, knots[0], knots[-1])
    return np.asarray(BSpline.design_matrix(inside, knots, spline.degree).toarray())


@functools.lru_cache(maxsize=256)
def bernstein_coefficients(spline: Spline) -> Floats:
    """Return the polynomials of every span, with shape (n_spans, degree + 1, degree + 1).

    Let u run from 0 to 1 across a span, and let d be the degree. For the result c, the basis
    function with the index `span + j` is there

        Σₘ c[span, j, m] uᵐ (1 - u)ᵈ⁻ᵐ.

    No c is negative, so nothing cancels, and a function that is zero at a knot is exactly zero
    there. SciPy is not used: importing its splines takes longer than a small scan, and it would
    round those zeros.
    """
    degree = spline.degree
    knots = list(map(Fraction, spline.knots))
    padded_knots = [knots[0]] * degree + knots + [knots[-1]] * degree
    n_spans = len(knots) - 1

    # The m-th Bernstein coefficient of a polynomial on [a, b] is its blossom at m copies of b and
    # d - m copies of a (Ramshaw, "Blossoms are polar forms", 1989).
    coefficients = np.zeros((n_spans, degree + 1, degree + 1))
    for span in range(n_spans):
        for m in range(degree + 1):
            arguments = [knots[span + 1]] * m + [knots[span]] * (degree - m)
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

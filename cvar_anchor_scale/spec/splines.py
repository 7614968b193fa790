"""B-splines as polynomials on each span between two knots, which the machine, SQL and NumPy all evaluate."""

from __future__ import annotations

import functools
import itertools
import math
from fractions import Fraction

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.spec.entries import Spline


@functools.lru_cache(maxsize=256)
def bernstein(spline: Spline) -> Floats:
    """c, such that basis function `span + j` is Σₘ c[span, j, m] uᵐ (1 - u)ᵈ⁻ᵐ, where u runs from 0 to 1 in the span.

    No c is negative, so nothing cancels and a function that is zero at a knot is exactly zero there. They are the
    blossoms of de Boor's recursion at the span's ends (Ramshaw, "Blossoms are polar forms", 1989).
    """
    degree, knots = spline.degree, list(map(Fraction, spline.knots))
    padded = [knots[0]] * degree + knots + [knots[-1]] * degree
    table = np.zeros((len(knots) - 1, degree + 1, degree + 1))
    for span, m in itertools.product(range(len(table)), range(degree + 1)):
        values = [Fraction(1)]
        for order, x in enumerate([knots[span + 1]] * m + [knots[span]] * (degree - m), 1):
            raised = [Fraction(0)] * (order + 1)
            for j, value in enumerate(values):
                left, right = padded[span + degree + j + 1 - order], padded[span + degree + j + 1]
                raised[j] += value * (right - x) / (right - left)
                raised[j + 1] += value * (x - left) / (right - left)
            values = raised
        table[span, :, m] = [value * math.comb(degree, m) for value in values]
    return table


def local_basis(spline: Spline, x: Floats) -> tuple[Ints, Floats]:
    """Each finite value's span, and a row for each of the degree + 1 basis functions from there on."""
    knots, powers = np.array(spline.knots), np.arange(spline.degree + 1)
    x = np.clip(x, knots[0], knots[-1])
    span = np.searchsorted(knots[1:-1], x, side="right")
    u = ((x - knots[span]) / np.diff(knots)[span])[:, None]
    return span, np.einsum(
        "njm,nm->jn", bernstein(spline)[span], u**powers * (1 - u) ** powers[::-1]
    )


def basis(spline: Spline, x: Floats) -> Floats:
    """Every basis function (columns) at each value (rows)."""
    (span, values) = local_basis(spline, x)
    matrix = np.zeros((len(x), len(spline.knots) + spline.degree - 1))
    for j, own in enumerate(values):
        matrix[np.arange(len(x)), span + j] = own
    return matrix

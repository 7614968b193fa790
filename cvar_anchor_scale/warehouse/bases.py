"""The columns of periodic terms and splines as SQL."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.spec.entries import Periodic, Spline
from cvar_anchor_scale.spec.splines import bernstein_coefficients
from cvar_anchor_scale.warehouse.dialects import Dialect
from cvar_anchor_scale.warehouse.fragments import Sql, is_finite, joined, number_literal, sql


def wave_sql(
    dialect: Dialect, x: Sql, term: Periodic, share: Callable[[Sql, str], Sql]
) -> list[Sql]:
    """The columns of a periodic term."""
    period = number_literal(term.period)
    whole = dialect.call("FLOOR", sql("{} / {}", x, period))
    turns = share(
        sql("CASE WHEN {0} THEN ({1} - {2} * {3}) / {2} END", is_finite(x), x, period, whole),
        "turns",
    )
    waves = []
    for k in range(1, term.harmonics + 1):
        angle = sql("{} * {}", number_literal(2 * math.pi * k), turns)
        sine = sql("SIN({})", angle)
        if (
            2 * k / term.period
        ).is_integer():  # for whole x it is rounding alone, which must not be a feature
            sine = sql("CASE WHEN {} = {} THEN 0 ELSE {} END", x, dialect.call("FLOOR", x), sine)
        waves += [sine, sql("COS({})", angle)]
    return waves


def _picked(values: Sequence[float], place: Sql) -> Sql:
    if len(set(values)) == 1:
        return Sql(number_literal(values[0]))
    arms = " ".join(f"WHEN {i} THEN {number_literal(value)}" for i, value in enumerate(values))
    return sql("CASE {} {} END", place, arms)


def spline_sql(x: Sql, spline: Spline, share: Callable[[Sql, str], Sql]) -> list[Sql]:
    """The basis functions that are not zero in a value's span, and then the span."""
    first, *inner, last = map(number_literal, spline.knots)
    held = share(
        sql("CASE WHEN {0} < {1} THEN {1} WHEN {0} > {2} THEN {2} ELSE {0} END", x, first, last),
        "held",
    )
    arms = (
        sql("WHEN {} <= {} THEN {}", knot, held, i)
        for i, knot in reversed([*enumerate([first, *inner])])
    )
    span = share(sql("CASE {} END", joined(" ", arms)), "span")
    lefts = _picked(spline.knots[:-1], span)
    widths = _picked(np.diff(spline.knots).tolist(), span)
    u, values = share(sql("({} - {}) / {}", held, lefts, widths), "place"), []
    for weights in bernstein_coefficients(spline).transpose(1, 2, 0).tolist():
        terms = (
            joined(
                " * ", [_picked(own, span), *[u] * m, *[sql("(1 - {})", u)] * (spline.degree - m)]
            )
            for m, own in enumerate(weights)
            if any(own)
        )
        values.append(sql("({})", joined(" + ", terms)))
    return [*values, span]


def curve_sql(x: Sql, spline: Spline, coefficients: Floats) -> Sql:
    """A combination of all basis functions, as a polynomial on each span. It is NULL where x is not finite."""
    degree = spline.degree
    # Row m has the powers of u in uᵐ (1 - u)ᵈ⁻ᵐ.
    to_powers = [
        [math.comb(degree - m, k - m) * (-1) ** (k - m) if k >= m else 0 for k in range(degree + 1)]
        for m in range(degree + 1)
    ]
    arms = [
        sql(
            "WHEN {} <= {} THEN {}",
            x,
            number_literal(spline.knots[0]),
            number_literal(coefficients[0]),
        )
    ]
    for span, (left, right) in enumerate(itertools.pairwise(spline.knots)):
        powers = np.trim_zeros(
            coefficients[span : span + degree + 1]
            @ bernstein_coefficients(spline)[span]
            @ to_powers,
            "b",
        )
        u = sql("(({} - {}) / {})", x, number_literal(left), number_literal(right - left))
        *lower, value = (Sql(number_literal(own)) for own in powers.tolist() or [0])
        for own in reversed(lower):
            value = sql("({} + {} * {})", own, u, value)
        arms.append(sql("WHEN {} < {} THEN {}", x, number_literal(right), value))
    return sql(
        "CASE WHEN {} THEN CASE {} ELSE {} END END",
        is_finite(x),
        joined(" ", arms),
        number_literal(coefficients[-1]),
    )

"""The arithmetic that a program can ask for, eight rows at a time.

Every value is a double. NaN stands for null, and a truth is 1 or 0. Each operation gives what DuckDB does.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from cvar_anchor_scale.kernel.declarations import instruction
from cvar_anchor_scale.kernel.simd import Vector, cases, loop

LANES = 8
_NAN = math.nan


def _polynomial(x: Vector, coefficients: list[float]) -> Vector:
    total = x.like(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total.call("fmuladd", x, coefficient)
    return total


def _ln(x: Vector) -> Vector:
    """Within an ulp, and five times as fast as the C library. With x = 2ᵏ m, ln m = 2 atanh((m - 1) / (m + 1))."""
    tiny = x < 1e-300
    scaled = tiny.choose(x * 2.0**200, x)
    # Adding this carries into the exponent from √2 on, which leaves m between √½ and √2.
    root_half, carry = 0x3FE6A09E667F3BCD, 0x3FF0000000000000 - 0x3FE6A09E667F3BCD
    m = scaled.on_bits(("add", carry), ("and_", (1 << 52) - 1), ("add", root_half))
    biased = scaled.on_bits(
        ("add", carry), ("lshr", 52), ("or_", 0x4330000000000000)
    )  # 2⁵² + the exponent's field
    k = biased - tiny.choose(2.0**52 + 1223, 2.0**52 + 1023)
    f = m - 1
    s = f / (f + 2)
    rest = s * s * _polynomial(s * s, [2 / (2 * i + 3) for i in range(10)])
    high = math.floor(math.log(2) * 2**32) / 2**32  # so that k times it is exact
    low = (math.log(2) - high) + 2.3190468138462996e-17
    half_square = f * f * 0.5
    value = k * high + (f - (half_square - (s * (half_square + rest) + k * low)))
    return (x > 0).choose((x < math.inf).choose(value, x), _NAN)


def _remainder(x: Vector, y: Vector) -> Vector:
    """With the sign of x, and exact while the quotient is below 2⁵³."""
    rest = ((x / y).call("trunc") * -1).call("fma", y, x)
    rest = (rest * x.like(1).call("copysign", x) < 0).choose(
        rest + y.call("copysign", x), rest
    )  # it was rounded up
    return (abs(x) < abs(y)).choose(x, rest)


def _wave(turns: Vector, quarters: Vector) -> Vector:
    """sin(2π turns + quarters π/2). Rounding must not leave 1e-16 for 0, which would be scaled up and fitted."""
    t = turns + quarters * 0.25
    t = t - t.call("rint")
    angle = (abs(t) > 0.25).choose(t.like(0.5).call("copysign", t) - t, t) * (2 * math.pi)
    sine = angle * _polynomial(
        angle * angle, [(-1) ** i / math.factorial(2 * i + 1) for i in range(11)]
    )
    return (abs(sine) < 1e-14).choose(0, sine)


def _comparison(sign: str) -> Callable[[Vector, Vector], Vector]:
    return lambda a, b: a.is_nan(b).choose(_NAN, a.compared(sign, b).choose(1, 0))


def _is(value: Vector, number: float) -> Vector:
    return value.compared("==", number)


OPERATIONS: dict[str, Callable[..., Vector]] = {
    "add": lambda a, b: a + b,
    "sub": lambda a, b: a - b,
    "mul": lambda a, b: a * b,
    "div": lambda a, b: a / b,
    "mod": _remainder,
    "floor_div": lambda a, b: (a / b).call("floor"),
    "cycle": lambda a, b: a - b * (a / b).call("floor"),  # for whole numbers: from 0 to b - 1
    "abs": lambda a: abs(a),
    "sign": lambda a: (a > 0).choose(1, (a < 0).choose(-1, a)),
    "power": lambda a, b: a.is_nan(b).choose(_NAN, a.call("pow", b)),
    "fast_ln": _ln,
    "wave": _wave,
    "ln": lambda a: a.call("log"),
    **{
        name: lambda a, name=name: a.call(name)
        for name in (
            "sqrt",
            "exp",
            "sin",
            "cos",
            "log2",
            "log10",
            "floor",
            "ceil",
            "trunc",
            "round",
            "rint",
        )
    },
    **{
        name: _comparison(sign)
        for name, sign in {
            "eq": "==",
            "ne": "!=",
            "lt": "<",
            "le": "<=",
            "gt": ">",
            "ge": ">=",
        }.items()
    },
    "same": lambda a, b: (a.compared("==", b) | (a.is_nan() & b.is_nan())).choose(1, 0),
    "is_null": lambda a: a.is_nan().choose(1, 0),
    "and": lambda a, b: (_is(a, 0) | _is(b, 0)).choose(0, a * b),
    "or": lambda a, b: (_is(a, 1) | _is(b, 1)).choose(1, a + b),
    "not": lambda a: a.like(1) - a,
    "case": lambda test, yes, no: _is(test, 1).choose(yes, no),
    "coalesce": lambda a, b: a.is_nan().choose(b, a),
    "least": lambda a, b: (a.is_nan() | (b < a)).choose(b, a),
    "greatest": lambda a, b: (a.is_nan() | (b > a)).choose(b, a),
    "if_finite": lambda value, a, b: a.call(
        "fmuladd", 0, b.call("fmuladd", 0, value)
    ),  # and otherwise NaN
}


@instruction()
def apply(
    builder: Any, code: Any, target: Any, first: Any, second: Any, third: Any, count: Any
) -> None:
    """Run the operation that has this place in `OPERATIONS`, on whole vectors that cover `count` rows."""
    functions = list(OPERATIONS.values())
    for key in cases(builder, code, range(len(functions))):
        if key is not None:
            arity = functions[key].__code__.co_argcount - len(functions[key].__defaults__ or ())
            with loop(builder, count, LANES) as i:
                operands = (
                    Vector.load(builder, own, i, LANES) for own in (first, second, third)[:arity]
                )
                functions[key](*operands).store(target, i)

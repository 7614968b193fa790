"""The arithmetic that a program can ask for, on eight rows at a time.

Every value is a double. NaN stands for null, and a truth is 1 or 0. Each operation gives what
DuckDB does. The interpreter and the generated programs are both made from this one table.
"""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable

from llvmlite import ir

from cvar_anchor_scale.kernel.declarations import instruction
from cvar_anchor_scale.kernel.simd import Vector, cases, loop

N_LANES = 8
# As in `terms.formula`. It stands here too, since the cache of code watches only this package.
_LEAST_WAVE = 1e-14

# The bits of some doubles.
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_ONE_BITS = 0x3FF0000000000000
_TWO_TO_52_BITS = 0x4330000000000000
_MANTISSA_MASK = (1 << 52) - 1
_EXPONENT_BIAS = 1023

# ln 2 in two parts. The first is so short that any exponent times it is exact.
_LN2_HIGH = math.floor(math.log(2) * 2**32) / 2**32
_LN2_LOW = (math.log(2) - _LN2_HIGH) + 2.3190468138462996e-17  # with what math.log(2) rounds off


def _evaluate_polynomial(x: Vector, coefficients: list[float]) -> Vector:
    """Use Horner's rule. The coefficients start with the constant."""
    total = x.like(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total.call("fmuladd", x, coefficient)
    return total


def _fast_ln(x: Vector) -> Vector:
    """Return the logarithm to within an ulp, without the C library's call for each row."""
    # Subnormal numbers have no exponent to read, so scale them up first.
    is_tiny = x < 1e-300
    scaled = is_tiny.choose(x * 2.0**200, x)

    # Write x = 2ᵏ m with m between √½ and √2. Adding `carry` to the bits carries into the exponent
    # from √2 on. Putting the exponent's field into the mantissa of 2⁵² makes a double of it.
    carry = _ONE_BITS - _ROOT_HALF_BITS
    m = scaled.on_bits(("add", carry), ("and_", _MANTISSA_MASK), ("add", _ROOT_HALF_BITS))
    biased_k = scaled.on_bits(("add", carry), ("lshr", 52), ("or_", _TWO_TO_52_BITS))
    bias = 2.0**52 + _EXPONENT_BIAS
    k = biased_k - is_tiny.choose(bias + 200, bias)

    # With f = m - 1 and s = f / (f + 2), ln m = 2 atanh s = 2s + s R, where R = 2s²/3 + 2s⁴/5 + ...
    # Since 2s = f - f²/2 + s f²/2, the exact f can be added last, after all the small parts.
    f = m - 1
    s = f / (f + 2)
    rest = s * s * _evaluate_polynomial(s * s, [2 / (2 * i + 3) for i in range(10)])
    half_square = f * f * 0.5
    small_parts = half_square - (s * (half_square + rest) + k * _LN2_LOW)
    logarithm = k * _LN2_HIGH + (f - small_parts)
    return (x > 0).choose((x < math.inf).choose(logarithm, x), math.nan)


def _remainder(x: Vector, y: Vector) -> Vector:
    """Return x % y with the sign of x. It is exact while the quotient is below 2⁵³."""
    quotient = (x / y).call("trunc")
    rest = (quotient * -1).call("fma", y, x)
    was_rounded_up = rest * x.like(1).call("copysign", x) < 0
    rest = was_rounded_up.choose(rest + y.call("copysign", x), rest)
    return (abs(x) < abs(y)).choose(x, rest)


def _sine_of_turns(turns: Vector) -> Vector:
    """Return sin(2π turns)."""
    # Fold the turns into [-1/4, 1/4], where Taylor's series converges fast.
    centred = turns - turns.call("rint")
    mirrored = centred.like(0.5).call("copysign", centred) - centred
    angle = (abs(centred) > 0.25).choose(mirrored, centred) * (2 * math.pi)
    series = [(-1) ** i / math.factorial(2 * i + 1) for i in range(11)]
    sine = angle * _evaluate_polynomial(angle * angle, series)
    return (abs(sine) < _LEAST_WAVE).choose(0, sine)


def _make_comparison(sign: str) -> Callable[[Vector, Vector], Vector]:
    return lambda a, b: a.is_nan(b).choose(math.nan, a.compare(sign, b).choose(1, 0))


def _make_call(name: str) -> Callable[[Vector], Vector]:
    return lambda a: a.call(name)


def _equals(a: Vector, number: float) -> Vector:
    return a.compare("==", number)


def _keep_if_finite(value: Vector, a: Vector, b: Vector) -> Vector:
    """Return the value where both a and b are finite, and NaN elsewhere."""
    # Zero times a finite number is zero, and otherwise NaN.
    return a.call("fmuladd", 0, b.call("fmuladd", 0, value))


_ROUNDINGS = ("floor", "ceil", "trunc", "round", "rint")
_FUNCTIONS = ("sqrt", "exp", "sin", "cos", "log2", "log10")
_SIGNS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}

OPERATIONS: dict[str, Callable[..., Vector]] = {
    # Numbers
    "add": lambda a, b: a + b,
    "sub": lambda a, b: a - b,
    "mul": lambda a, b: a * b,
    "div": lambda a, b: a / b,
    "mod": _remainder,
    "floor_div": lambda a, b: (a / b).call("floor"),
    "cycle": lambda a, b: a - b * (a / b).call("floor"),  # for whole numbers: from 0 to b - 1
    "abs": lambda a: abs(a),
    "sign": lambda a: (a > 0).choose(1, (a < 0).choose(-1, a)),
    "power": lambda a, b: a.is_nan(b).choose(math.nan, a.call("pow", b)),
    "ln": _make_call("log"),
    "fast_ln": _fast_ln,
    **{name: _make_call(name) for name in _ROUNDINGS + _FUNCTIONS},
    # Truths. With null, AND and OR follow SQL: false AND null is false, and true AND null is null.
    **{name: _make_comparison(sign) for name, sign in _SIGNS.items()},
    "same": lambda a, b: (a.compare("==", b) | (a.is_nan() & b.is_nan())).choose(1, 0),
    "is_null": lambda a: a.is_nan().choose(1, 0),
    "and": lambda a, b: (_equals(a, 0) | _equals(b, 0)).choose(0, a * b),
    "or": lambda a, b: (_equals(a, 1) | _equals(b, 1)).choose(1, a + b),
    "not": lambda a: a.like(1) - a,
    # Choices. LEAST and GREATEST pass over a null.
    "case": lambda test, if_true, otherwise: _equals(test, 1).choose(if_true, otherwise),
    "coalesce": lambda a, b: a.is_nan().choose(b, a),
    "least": lambda a, b: (a.is_nan() | (b < a)).choose(b, a),
    "greatest": lambda a, b: (a.is_nan() | (b > a)).choose(b, a),
    "if_finite": _keep_if_finite,
    # The formulas of terms
    "clip": lambda a, low, high: a.raise_to(low).lower_to(high),
    "count_if_reached": lambda count, a, bound: count + a.compare(">=", bound).choose(1, 0),
    "sine_of_turns": _sine_of_turns,
}

OPERATION_CODES = {name: code for code, name in enumerate(OPERATIONS)}
_BY_CODE = list(OPERATIONS.values())


def emit_operation(code: int, get_operand: Callable[[int], Vector]) -> Vector:
    """Write the operation with this code, on as many of the operands 0, 1 and 2 as it takes."""
    operation = _BY_CODE[code]
    n_operands = len(inspect.signature(operation).parameters)
    return operation(*map(get_operand, range(n_operands)))


@instruction()
def apply_operation(
    builder: ir.IRBuilder, code: ir.Value, n_rows: ir.Value, target: ir.Value, *operands: ir.Value
) -> None:
    """Run an operation on three registers, for as many whole vectors as cover the rows."""
    for known_code in cases(builder, code, range(len(OPERATIONS))):
        if known_code is not None:
            with loop(builder, n_rows, N_LANES) as row:
                vectors = [Vector.load(builder, operand, row, N_LANES) for operand in operands]
                emit_operation(known_code, vectors.__getitem__).store(target, row)

"""Typed tables and expressions for Hypothesis. An expression comes with plain DuckDB SQL for its meaning."""

import datetime
from decimal import Decimal
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from hypothesis import strategies as st

import cvar_anchor_scale as cas

ROWS = 24
_START = datetime.datetime(2019, 12, 28)
_TIMES = [
    _START + datetime.timedelta(seconds=seconds)
    for seconds in (0, 59, 3600, 86399, 4 * 86400 + 5, 5_500_000)
]
VALUES = {
    "i": (pa.int32(), [0, 1, -1, 2, 3, 7, -12, 2_000_000_000]),
    "n": (pa.int64(), [0, 1, 3, -5, 10, 1000, 4_000_000_000, -4_000_000_001]),
    "x": (pa.float64(), [0.0, 0.1, 0.3, -0.5, 1.0, 2.5, -7.25, 1000.0, np.nan]),
    "s": (pa.float32(), [0.0, 0.1, 0.3, 0.7, -2.5, 3.0, np.nan]),
    "d": (
        pa.decimal128(9, 2),
        [Decimal(text) for text in ("0.00", "0.10", "0.20", "0.30", "-2.50", "19.99", "3.00")],
    ),
    "w": (pa.string(), ["a", "B", "ab", "007", "7", "250.1", "250.10", "NA", "é"]),
    "v": (pa.string(), ["a", "7", "007", "250.1", "z"]),
    "f": (pa.bool_(), [True, False]),
    "t": (pa.timestamp("us"), _TIMES),
    "z": (pa.timestamp("us", "UTC"), _TIMES),
}


def table(seed, values=VALUES):
    random = np.random.default_rng(seed)
    columns = {
        name: pa.array(
            [
                None if random.random() < 0.1 else own[random.integers(len(own))]
                for _ in range(ROWS)
            ],
            kind,
        )
        for name, (kind, own) in values.items()
    }
    return pa.table({"id": range(ROWS), **columns})


seeds = st.integers(0, 2**16)


class Expression(NamedTuple):
    text: str
    plain: str
    widened: str  # as `plain`, where the result only goes on into smooth arithmetic


def _same(text):
    return Expression(text, text, text)


def _of(form, *operands, plain=None, smooth=()):
    """`smooth` lists the operands through which float32 is widened."""

    def build(*chosen):
        widened = [own.widened if i in smooth else own.plain for i, own in enumerate(chosen)]
        meant = f"({plain or form})"
        texts, plains = [own.text for own in chosen], [own.plain for own in chosen]
        return Expression(f"({form.format(*texts)})", meant.format(*plains), meant.format(*widened))

    return st.builds(build, *operands)


def _among(*texts):
    return st.sampled_from([_same(text) for text in texts])


_NUMBER_COLUMNS = st.sampled_from(
    [
        Expression("i", "i::HUGEINT", "i::HUGEINT"),
        Expression("n", "n::HUGEINT", "n::HUGEINT"),
        Expression("x", "nullif(x, 'NaN')", "nullif(x, 'NaN')"),
        Expression("s", "nullif(s, 'NaN')", "nullif(s, 'NaN')::DOUBLE"),
        Expression("d", "d::DECIMAL(38, 2)", "d::DECIMAL(38, 2)"),
    ]
)
_LITERALS = _among("0", "1", "2", "3", "(-1)", "0.3", "0.1", "2.5", "100")
_SIGNS = ("=", "<>", "<", "<=", ">", ">=")
times = _among(
    "t", "z", "date_trunc('day', t)", "date_trunc('month', z)", "(t + INTERVAL 90 MINUTE)"
)


def texts():
    columns = _among("w", "v")
    forms = ("lower({})", "left({}, 2)", "coalesce({}, 'none')", "{} || 'x'")
    return st.one_of(columns, *(_of(form, columns) for form in forms))


def numbers(depth):
    parts = ("hour", "minute", "dayofweek", "isodow", "month", "dayofyear")
    leaves = st.one_of(
        _NUMBER_COLUMNS,
        _NUMBER_COLUMNS.map(lambda own: own),
        st.sampled_from(parts).flatmap(lambda part: _of(part + "({})", times)),
        _of("date_diff('minute', {}, t) + length({})", times, texts()),
    )
    if not depth:
        return leaves
    x, truth = numbers(depth - 1), conditions(depth - 1)
    y = x | _LITERALS
    return st.one_of(
        leaves,
        *(_of(f"{{}} {sign} {{}}", x, y, smooth=(0, 1)) for sign in "+-"),
        _of("{} * {}", _NUMBER_COLUMNS, _NUMBER_COLUMNS | _LITERALS, smooth=(0, 1)),
        _of("{} / {}", x, y, plain="{} / nullif({}, 0)", smooth=(0, 1)),
        _of("{} // {}", _NUMBER_COLUMNS, _among("2", "4"), plain="trunc({} / {})"),
        _of("{} % {}", _NUMBER_COLUMNS, _among("2", "4", "0"), plain="{} % nullif({}, 0)"),
        _of("ln({})", x, plain="CASE WHEN {0} > 0 THEN ln({0}) END", smooth=(0,)),
        _of("sqrt({})", x, plain="CASE WHEN {0} >= 0 THEN sqrt({0}) END", smooth=(0,)),
        *(_of(form, x, smooth=(0,)) for form in ("-{}", "abs({})")),
        *(_of(form, x) for form in ("floor({})", "ceil({})", "round({})", "sign({})")),
        *(
            _of(name + "({}, {})", x, y, smooth=(0, 1))
            for name in ("coalesce", "least", "greatest")
        ),
        _of("CASE WHEN {} THEN {} ELSE {} END", truth, x, y, smooth=(1, 2)),
        _of("{} * 2", truth, plain="{}::INT * 2"),
    )


def conditions(depth):
    signs, x = st.sampled_from(_SIGNS), numbers(depth)
    words = texts() | _among("'7'", "'250.10'", "'a'")
    moments = times | _among("'2020-01-01'", "TIMESTAMP '2019-12-28 01:00:00'")
    leaves = st.one_of(
        _among("f", "f = 'true'", "w IN ('007', 'NA')", "w LIKE 'a%'", "w IS DISTINCT FROM v").map(
            lambda own: _same(f"({own.text})")
        ),
        signs.flatmap(lambda sign: _of(f"{{}} {sign} {{}}", x, x | _LITERALS)),
        signs.flatmap(
            lambda sign: (
                _of(f"{{}} {sign} {{}}", texts(), words) | _of(f"{{}} {sign} {{}}", times, moments)
            )
        ),
        _of("{} BETWEEN 0 AND 0.3", x),
        _of("{} IN (0.1, 3)", x),
        _of("{} IS NULL", x | texts() | times),
    )
    if not depth:
        return leaves
    truth = conditions(depth - 1)
    return st.one_of(
        leaves, _of("NOT {}", truth), _of("{} AND {}", truth, truth), _of("{} OR {}", truth, truth)
    )


def row_values(text, source, **options):
    """The expression's value in each row, through a scan in which every row is an environment. Missing is -777."""
    spec = cas.Spec(target=f"coalesce({text}, -777)", environment="id")
    statistics = cas.scan(spec, source, **options).to_arrow()
    assert statistics["environment"].to_pylist() == list(map(str, range(ROWS)))
    return statistics["target_mean"].to_numpy()

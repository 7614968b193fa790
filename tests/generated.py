"""Random typed tables, and Hypothesis strategies for expressions over their columns.

The package gives SQL rules of its own: NaN is null, undefined arithmetic is null, and integers do
not overflow. So each expression comes with plain DuckDB SQL that spells those rules out, and that
serves as the independent answer.
"""

import datetime
from decimal import Decimal
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from hypothesis import strategies as st

import cvar_anchor_scale as cas

ROWS = 24
_NULL_SHARE = 0.1

# These lie on both sides of the ends of a minute, a day and a year, and on a leap day.
_TIMES = [
    datetime.datetime(2019, 12, 28) + datetime.timedelta(seconds=seconds)
    for seconds in (0, 59, 3600, 86399, 4 * 86400 + 5, 5_500_000)
]
_DECIMALS = [Decimal(text) for text in ("0.00", "0.10", "0.20", "0.30", "-2.50", "19.99", "3.00")]

# Each column's type, and the values that it is drawn from.
VALUES = {
    "i": (pa.int32(), [0, 1, -1, 2, 3, 7, -12, 2_000_000_000]),
    "n": (pa.int64(), [0, 1, 3, -5, 10, 1000, 4_000_000_000, -4_000_000_001]),
    "x": (pa.float64(), [0.0, 0.1, 0.3, -0.5, 1.0, 2.5, -7.25, 1000.0, np.nan]),
    "s": (pa.float32(), [0.0, 0.1, 0.3, 0.7, -2.5, 3.0, np.nan]),
    "d": (pa.decimal128(9, 2), _DECIMALS),
    "w": (pa.string(), ["a", "B", "ab", "007", "7", "250.1", "250.10", "NA", "é"]),
    "v": (pa.string(), ["a", "7", "007", "250.1", "z"]),
    "f": (pa.bool_(), [True, False]),
    "t": (pa.timestamp("us"), _TIMES),
    "z": (pa.timestamp("us", "UTC"), _TIMES),
}

seeds = st.integers(0, 2**16)


def table(seed, values=VALUES):
    """Draw a table of `ROWS` rows with some nulls, whose column `id` numbers the rows."""
    rng = np.random.default_rng(seed)

    def draw(choices):
        if rng.random() < _NULL_SHARE:
            return None
        return choices[rng.integers(len(choices))]

    columns = {"id": range(ROWS)}
    for name, (arrow_type, choices) in values.items():
        columns[name] = pa.array([draw(choices) for _ in range(ROWS)], arrow_type)
    return pa.table(columns)


def row_values(text, source, **options):
    """Compute an expression for each row of a `table`, with -777 for a missing value.

    It is the target of a scan in which every row is an environment, so this works on any source.
    """
    spec = cas.Spec(target=f"coalesce({text}, -777)", environment="id")
    statistics = cas.scan(spec, source, **options).to_arrow()
    assert statistics["environment"].to_pylist() == list(map(str, range(ROWS)))
    return statistics["target_mean"].to_numpy()


class Expression(NamedTuple):
    """An expression of a spec, and what it means.

    Attributes:
        text: As a spec has it.
        plain: DuckDB SQL with the same value.
        widened: The SQL for where the value only goes on into smooth arithmetic. There the package
            widens float32 columns to doubles before it computes.
    """

    text: str
    plain: str
    widened: str


def _verbatim(*spellings):
    """Return a strategy for one of some expressions that mean in DuckDB what they say."""
    return st.sampled_from([Expression(text=sql, plain=sql, widened=sql) for sql in spellings])


def _operation(template, *operands, plain=None, smooth=()):
    """Return a strategy for one operation, such as `_operation("{} + {}", left, right)`.

    Args:
        template: The operation as a spec has it, with braces for the operands.
        operands: A strategy for each operand.
        plain: The template of its meaning in DuckDB, if that differs.
        smooth: The indices of the operands through which float32 is widened.
    """
    meaning = f"({plain or template})"

    def build(*drawn):
        widened = [
            operand.widened if i in smooth else operand.plain for i, operand in enumerate(drawn)
        ]
        return Expression(
            text=f"({template})".format(*(operand.text for operand in drawn)),
            plain=meaning.format(*(operand.plain for operand in drawn)),
            widened=meaning.format(*widened),
        )

    return st.builds(build, *operands)


_NUMBER_COLUMNS = st.sampled_from(
    [
        Expression(text="i", plain="i::HUGEINT", widened="i::HUGEINT"),
        Expression(text="n", plain="n::HUGEINT", widened="n::HUGEINT"),
        Expression(text="x", plain="nullif(x, 'NaN')", widened="nullif(x, 'NaN')"),
        Expression(text="s", plain="nullif(s, 'NaN')", widened="nullif(s, 'NaN')::DOUBLE"),
        Expression(text="d", plain="d::DECIMAL(38, 2)", widened="d::DECIMAL(38, 2)"),
    ]
)
_LITERALS = _verbatim("0", "1", "2", "3", "(-1)", "0.3", "0.1", "2.5", "100")
_COMPARISONS = st.sampled_from(
    ["{} = {}", "{} <> {}", "{} < {}", "{} <= {}", "{} > {}", "{} >= {}"]
)
_DATE_PARTS = st.sampled_from(
    ["hour({})", "minute({})", "dayofweek({})", "isodow({})", "month({})", "dayofyear({})"]
)
_TIME_EXPRESSIONS = _verbatim(
    "t", "z", "date_trunc('day', t)", "date_trunc('month', z)", "(t + INTERVAL 90 MINUTE)"
)
_TEXT_COLUMNS = _verbatim("w", "v")
_TEXT_EXPRESSIONS = st.one_of(
    _TEXT_COLUMNS,
    _operation("lower({})", _TEXT_COLUMNS),
    _operation("left({}, 2)", _TEXT_COLUMNS),
    _operation("coalesce({}, 'none')", _TEXT_COLUMNS),
    _operation("{} || 'x'", _TEXT_COLUMNS),
)


def numbers(depth):
    """Return a strategy for numeric expressions, with operations nested up to `depth` deep."""
    leaves = st.one_of(
        _NUMBER_COLUMNS,
        # Columns get a second chance. `one_of` would drop the very same strategy as a repeat.
        _NUMBER_COLUMNS.map(lambda column: column),
        _DATE_PARTS.flatmap(lambda template: _operation(template, _TIME_EXPRESSIONS)),
        _operation("date_diff('minute', {}, t) + length({})", _TIME_EXPRESSIONS, _TEXT_EXPRESSIONS),
    )
    if depth == 0:
        return leaves

    number = numbers(depth - 1)
    other = number | _LITERALS
    condition = conditions(depth - 1)
    return st.one_of(
        leaves,
        _operation("{} + {}", number, other, smooth=(0, 1)),
        _operation("{} - {}", number, other, smooth=(0, 1)),
        _operation("{} * {}", _NUMBER_COLUMNS, _NUMBER_COLUMNS | _LITERALS, smooth=(0, 1)),
        _operation("{} / {}", number, other, plain="{} / nullif({}, 0)", smooth=(0, 1)),
        _operation("{} // {}", _NUMBER_COLUMNS, _verbatim("2", "4"), plain="trunc({} / {})"),
        _operation(
            "{} % {}", _NUMBER_COLUMNS, _verbatim("2", "4", "0"), plain="{} % nullif({}, 0)"
        ),
        _operation("ln({})", number, plain="CASE WHEN {0} > 0 THEN ln({0}) END", smooth=(0,)),
        _operation("sqrt({})", number, plain="CASE WHEN {0} >= 0 THEN sqrt({0}) END", smooth=(0,)),
        _operation("-{}", number, smooth=(0,)),
        _operation("abs({})", number, smooth=(0,)),
        _operation("floor({})", number),
        _operation("ceil({})", number),
        _operation("round({})", number),
        _operation("sign({})", number),
        _operation("coalesce({}, {})", number, other, smooth=(0, 1)),
        _operation("least({}, {})", number, other, smooth=(0, 1)),
        _operation("greatest({}, {})", number, other, smooth=(0, 1)),
        _operation("CASE WHEN {} THEN {} ELSE {} END", condition, number, other, smooth=(1, 2)),
        _operation("{} * 2", condition, plain="{}::INT * 2"),
    )


def conditions(depth):
    """Return a strategy for boolean expressions, with operations nested up to `depth` deep."""
    number = numbers(depth)
    other_text = _TEXT_EXPRESSIONS | _verbatim("'7'", "'250.10'", "'a'")
    other_time = _TIME_EXPRESSIONS | _verbatim("'2020-01-01'", "TIMESTAMP '2019-12-28 01:00:00'")

    def compare_numbers(template):
        return _operation(template, number, number | _LITERALS)

    def compare_texts_or_times(template):
        of_texts = _operation(template, _TEXT_EXPRESSIONS, other_text)
        of_times = _operation(template, _TIME_EXPRESSIONS, other_time)
        return of_texts | of_times

    leaves = st.one_of(
        _verbatim(
            "(f)", "(f = 'true')", "(w IN ('007', 'NA'))", "(w LIKE 'a%')", "(w IS DISTINCT FROM v)"
        ),
        _COMPARISONS.flatmap(compare_numbers),
        _COMPARISONS.flatmap(compare_texts_or_times),
        _operation("{} BETWEEN 0 AND 0.3", number),
        _operation("{} IN (0.1, 3)", number),
        _operation("{} IS NULL", number | _TEXT_EXPRESSIONS | _TIME_EXPRESSIONS),
    )
    if depth == 0:
        return leaves

    condition = conditions(depth - 1)
    return st.one_of(
        leaves,
        _operation("NOT {}", condition),
        _operation("{} AND {}", condition, condition),
        _operation("{} OR {}", condition, condition),
    )

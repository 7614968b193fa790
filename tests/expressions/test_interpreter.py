"""Expressions have the right values, whichever of three ways computes them (docs/kernel.md).

| Way | When | Checked against |
| --- | --- | --- |
| The interpreter | It has every operation, and doubles are exact | DuckDB |
| A table that DuckDB fills | It lacks a function of one column | DuckDB on every row |
| The fall-back to DuckDB | It meets an integer, time or quotient from 2⁵³ up | Python |

The evaluator chooses silently, and DuckDB always agrees with itself. So every case also asserts
which way it took.
"""

import functools
import math
from fractions import Fraction
from types import SimpleNamespace
from typing import NamedTuple
from unittest import mock

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.demo.trips import synthetic_trips
from cvar_anchor_scale.expr import types
from cvar_anchor_scale.expressions import evaluator
from cvar_anchor_scale.expressions.program import ValueRequest
from cvar_anchor_scale.expressions.tokens import KeyEncoder
from cvar_anchor_scale.spec.plan import ReadPlanner
from cvar_anchor_scale.terms.formula import X
from tests.support import TAXI, assert_matches_rows

N_ROWS = 3_000
SEEDS = range(6)

# Times are in microseconds since 1970.
SECOND = 10**6
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR

# Special values that are mixed into the columns. The interpreter can take all of these. The times
# stay below 2⁵², since it does not notice a difference of two times that is beyond 2⁵³, and
# `epoch(t - s)` can then differ from DuckDB's in the last bit.
SPECIAL_DOUBLES = [np.inf, -np.inf, -0.0, 5e-324, 1e308, 0.1 + 0.2]
SPECIAL_DIVIDENDS = [-0.0, 5e-324, 0.3, 0.1 + 0.2, 1e15, -2e15]
SPECIAL_INTEGERS = [2**53 - 1, -(2**53 - 1), 900719925474099]
LATEST_TIME = 2**52 - 1
LATEST_MIDNIGHT = LATEST_TIME // DAY * DAY
SPECIAL_TIMES = [0, -1, -SECOND, HOUR, LATEST_TIME, -LATEST_TIME, LATEST_MIDNIGHT - 1]

# These are beyond 2⁵³, where doubles no longer hold every integer.
HUGE_INTEGERS = [2**53 + 1, -(2**62), -(2**53 + 3)]
HUGE_MIDNIGHT = 10**17 // DAY * DAY
HUGE_TIMES = [10**17 + 1, -(10**16), HUGE_MIDNIGHT - 1]

# The columns are x and u (doubles), n (integer), s and t (times), day (date) and box (struct).
INTERPRETED = [
    "x",
    "n",
    "n / 60",
    "x / -0.3",
    "x / n",
    "n // 2",
    "n % 7",
    "u % 0.3",
    "x * x - n",
    "-x",
    "abs(n)",
    "sign(x)",
    "round(x)",
    "floor(x) + ceil(x)",
    "ln(x)",
    "ln(1 + greatest(x, 0))",
    "sqrt(least(x, 2))",
    "x ^ 2",
    "x ^ n",
    "exp(least(x, 9))",
    "log10(n)",
    "coalesce(x, n, 1)",
    "nullif(n, 3)",
    "x > n",
    "x > 0 OR n > 0",
    "n > 2.5",
    "n >= 900719925474099",
    "x > 0.12345678901234567",
    "n IN (1, 2, NULL)",
    "x BETWEEN -1 AND 0.3",
    "CASE WHEN n < 0 THEN x WHEN n < 3 THEN 1.5 END",
    "x IS NOT DISTINCT FROM n",
    "hour(s)",
    "dayofweek(t)",
    "isodow(s)",
    "minute(s) / 60 + hour(s)",
    "date_diff('second', s, t)",
    "date_diff('minute', t, s) / 60",
    "epoch(t - s)",
    "s < t",
    "epoch(date_trunc('hour', s))",
    "hour(day)",
    "hour(s + INTERVAL 90 MINUTE)",
]

# DuckDB too rounds n to a double first in these, so a huge n is no reason to give up.
ROUNDING_INTEGERS = [
    "n",
    "n / 60",
    "x * x - n",
    "x ^ n",
    "coalesce(x, n, 1)",
    "x > n",
    "x IS NOT DISTINCT FROM n",
]

LOOKED_UP = ["round(x, 1)", "month(s)", "dayofyear(day)", "strftime(s, '%a') = 'Mon'"]


def divide_towards_zero(dividend, divisor):
    return math.trunc(Fraction(dividend, divisor))


def choose_by_n(row):
    if row.n < 0:
        return row.x
    return 1.5 if row.n < 3 else None


def count_seconds(microseconds):
    """Convert an interval as SQL's `epoch` does, which takes its whole days apart from the rest."""
    n_days = divide_towards_zero(microseconds, DAY)
    return n_days * 86400 + (microseconds - n_days * DAY) / SECOND


# What makes the interpreter give up on huge values, each with its meaning in Python's own integers.
# 1970 began on a Thursday.
FALLING_BACK = {
    "x / n": lambda row: row.x / row.n if row.n else None,
    "n // 2": lambda row: divide_towards_zero(row.n, 2),
    "n % 7": lambda row: row.n - 7 * divide_towards_zero(row.n, 7),
    "x % 0.3": lambda row: math.fmod(row.x, 0.3) if math.isfinite(row.x) else None,
    "abs(n)": lambda row: abs(row.n),
    "log10(n)": lambda row: math.log10(row.n) if row.n > 0 else None,
    "nullif(n, 3)": lambda row: None if row.n == 3 else row.n,
    "x > 0 OR n > 0": lambda row: row.x > 0 or row.n > 0,
    "n > 2.5": lambda row: row.n > 2.5,
    "n >= 900719925474099": lambda row: row.n >= 900719925474099,
    "n IN (1, 2, NULL)": lambda row: True if row.n in (1, 2) else None,
    "CASE WHEN n < 0 THEN x WHEN n < 3 THEN 1.5 END": choose_by_n,
    "box.inner": lambda row: row.n,
    "hour(s)": lambda row: row.s // HOUR % 24,
    "dayofweek(t)": lambda row: (row.t // DAY + 4) % 7,
    "isodow(s)": lambda row: (row.s // DAY + 3) % 7 + 1,
    "minute(s) / 60 + hour(s)": lambda row: row.s // MINUTE % 60 / 60 + row.s // HOUR % 24,
    "date_diff('second', s, t)": lambda row: row.t // SECOND - row.s // SECOND,
    "date_diff('minute', t, s) / 60": lambda row: (row.s // MINUTE - row.t // MINUTE) / 60,
    "epoch(t - s)": lambda row: count_seconds(row.t - row.s),
    "s < t": lambda row: row.s < row.t,
    "epoch(date_trunc('hour', s))": lambda row: row.s // HOUR * 3600,
    "hour(s + INTERVAL 90 MINUTE)": lambda row: (row.s + 90 * MINUTE) // HOUR % 24,
}

# Parquet's dictionary columns arrive as codes, and what reads only one is computed on its values.
plain_and_coded = pytest.mark.parametrize("coded", [False, True], ids=["plain", "coded"])


@functools.cache
def draw_batch(seed, *, huge=False):
    """Draw ordinary and special values, in a slice whose null bitmaps do not start on a byte.

    The six `SEEDS` combine three shares of special values, the first zero, with nulls or none.
    With `huge`, the special integers and times include those beyond 2⁵³.
    """
    rng = np.random.default_rng(seed)
    special_share = 0.2 * (seed % 3)
    null_share = 0.1 * (seed % 2)
    special_integers = SPECIAL_INTEGERS + HUGE_INTEGERS if huge else SPECIAL_INTEGERS
    special_times = SPECIAL_TIMES + HUGE_TIMES if huge else SPECIAL_TIMES

    def mix(arrow_type, ordinary, special):
        is_special = rng.random(N_ROWS) < special_share
        values = np.where(is_special, rng.choice(special, N_ROWS), ordinary)
        return pa.array(values, arrow_type, mask=rng.random(N_ROWS) < null_share)

    def draw_doubles(special):
        return mix(pa.float64(), rng.normal(0, 2, N_ROWS).round(1), special)

    def draw_times():
        # They lie from a fraction of a second to thirty years either side of 1970.
        far_times = rng.integers(-(10**15), 10**15, N_ROWS)
        divisors = 10 ** rng.integers(0, 11, N_ROWS)
        return mix(pa.timestamp("us"), far_times // divisors, special_times)

    n = mix(pa.int64(), rng.integers(-9, 9, N_ROWS), special_integers)
    columns = {
        "x": draw_doubles(SPECIAL_DOUBLES),
        "u": draw_doubles(SPECIAL_DIVIDENDS),
        "n": n,
        "s": draw_times(),
        "t": draw_times(),
        "day": pa.array(rng.integers(-1500, 1500, N_ROWS, np.int32), pa.date32()),
        "box": pa.StructArray.from_arrays([n], ["inner"]),
    }
    return pa.record_batch(columns).slice(3)


def resolve(text, batch):
    """Return an expression's typed tree, and the batch's column for each input that it reads."""
    spec = cas.Spec(target="x", environment="n", numeric={"f": text})

    def find_type(name):
        return types.from_arrow(batch[name].type)

    plan = ReadPlanner(spec, only=["f"]).make_plan("rows", batch.schema.names, find_type)
    typed_plan = plan.with_types([find_type(needed.column) for needed in plan.inputs])
    _, node = typed_plan.values[0]
    return node, {needed: batch[needed.column] for needed in plan.inputs}


def encode_as_dictionaries(columns, names):
    """Return the inputs from `resolve`, with those of the named columns as codes and values."""
    columns = dict(columns)
    for needed, array in columns.items():
        if needed.column in names:
            encoded = pc.dictionary_encode(array, null_encoding="encode")
            codes = encoded.indices.cast(pa.uint32())
            columns[needed] = pa.DictionaryArray.from_arrays(codes, encoded.dictionary)
    return columns


def mark_missing(values):
    """Return doubles with NaN for all that a scan takes for missing: null, NaN and infinity."""
    values = np.array(values, float)
    return np.where(np.isfinite(values), values, np.nan)


class Evaluation(NamedTuple):
    """An expression's value in each row, and the number of rows in each query to DuckDB."""

    values: np.ndarray
    query_sizes: list[int]


def evaluate(text, batch, *, coded=False, **request):
    """Compute an expression as a scan does. Further keywords say how its value is wanted."""
    node, columns = resolve(text, batch)
    if coded:
        columns = encode_as_dictionaries(columns, ("x", "u", "n"))

    ask_duckdb = evaluator.ask_duckdb
    query_sizes = []

    def ask_and_record(*arguments, **options):
        answers = ask_duckdb(*arguments, **options)
        query_sizes.append(len(answers[0]))
        return answers

    def build(program):
        return [program.request(ValueRequest(node, **request))]

    with mock.patch.object(evaluator, "ask_duckdb", ask_and_record):
        (values,) = evaluator.Evaluator(build, KeyEncoder()).compute(columns, len(batch))
    return Evaluation(values=mark_missing(values), query_sizes=query_sizes)


def interpret(text, batch, **options):
    """Compute an expression, and assert that DuckDB had no part in it."""
    evaluation = evaluate(text, batch, **options)
    assert evaluation.query_sizes == []
    return evaluation.values


def compute_in_duckdb(text, batch):
    node, columns = resolve(text, batch)
    (answer,) = evaluator.ask_duckdb([node], columns, len(batch))
    return mark_missing(answer.to_numpy(zero_copy_only=False))


@functools.cache
def compute_drawn_batch_in_duckdb(text, seed, *, huge=False):
    """Return the reference for `draw_batch`, which the plain and the coded case share."""
    return compute_in_duckdb(text, draw_batch(seed, huge=huge))


def compute_in_python(function, batch):
    """Apply a function to each row. Arithmetic on None raises TypeError, which stands for null."""
    columns = {name: batch[name] for name in ("x", "n")}
    columns |= {name: batch[name].cast(pa.int64()) for name in ("s", "t")}
    values = []
    for row in pa.record_batch(columns).to_pylist():
        try:
            values.append(function(SimpleNamespace(**row)))
        except TypeError:
            values.append(None)
    return mark_missing(values)


def assert_equal_values(actual, expected):
    """Assert that the same rows are missing, though not all, and that the others are equal."""
    assert np.isfinite(expected).any()
    np.testing.assert_array_equal(actual, expected)


@plain_and_coded
@pytest.mark.parametrize("text", INTERPRETED)
def test_the_interpreter_equals_duckdb_exactly(text, coded):
    for seed in SEEDS:
        values = interpret(text, draw_batch(seed), coded=coded)
        assert_equal_values(values, compute_drawn_batch_in_duckdb(text, seed))


@plain_and_coded
@pytest.mark.parametrize("huge", [False, True], ids=["ordinary", "huge"])
def test_generated_code_equals_the_interpreter_to_the_bit(coded, huge):
    # The odd offset moves the rows' bits within the bytes of Arrow's bitmaps.
    batch = draw_batch(seed=1, huge=huge).slice(3)
    nodes = []
    columns = {}
    for text in ROUNDING_INTEGERS if huge else INTERPRETED:
        node, needed_columns = resolve(text, batch)
        nodes.append(node)
        columns |= needed_columns
    if coded:
        columns = encode_as_dictionaries(columns, ("x", "n"))

    def request_all(program):
        formulas = (X, X.bucket([-1, 0, 2]).pick([5, 6, 7, 8]), X.wave(7, 2, is_cosine=True))
        requests = [ValueRequest(node) for node in nodes]
        requests += [ValueRequest(node, allow_approx=True) for node in nodes]
        requests += [ValueRequest(nodes[0], formula=formula) for formula in formulas]
        return list(map(program.request, requests))

    def compute_all(*, generate):
        row_evaluator = evaluator.Evaluator(request_all, KeyEncoder(), generate=generate)
        return row_evaluator.compute(columns, len(batch))

    with mock.patch.object(evaluator, "generate_program", wraps=evaluator.generate_program) as spy:
        interpreted = compute_all(generate=False)
        generated = compute_all(generate=True)
    spy.assert_called_once()
    assert_equal_values(generated, interpreted)


@plain_and_coded
@pytest.mark.parametrize("text", ROUNDING_INTEGERS)
def test_the_interpreter_rounds_huge_integers_as_duckdb_does(text, coded):
    for seed in SEEDS:
        values = interpret(text, draw_batch(seed, huge=True), coded=coded)
        assert_equal_values(values, compute_drawn_batch_in_duckdb(text, seed, huge=True))


@plain_and_coded
@pytest.mark.parametrize("text", LOOKED_UP)
def test_a_table_over_distinct_values_equals_duckdb_on_every_row(text, coded):
    for seed in SEEDS:
        batch = draw_batch(seed, huge=True)
        evaluation = evaluate(text, batch, coded=coded)
        # A query with a row for each of the batch's would be the reference's own.
        (table_size,) = evaluation.query_sizes
        assert table_size != len(batch)
        assert_equal_values(evaluation.values, compute_drawn_batch_in_duckdb(text, seed, huge=True))


def test_duckdb_gives_the_interpreter_a_field_of_a_struct():
    for seed in SEEDS:
        batch = draw_batch(seed)
        evaluation = evaluate("box.inner", batch)
        assert evaluation.query_sizes == [len(batch)]
        assert_equal_values(evaluation.values, compute_in_python(lambda row: row.n, batch))


@pytest.fixture(scope="module")
def batch_that_turns_huge():
    """A batch whose first half is ordinary, and whose second half has huge values.

    x has no nulls, since Python's `or` cannot mimic that null OR true is true.
    """
    ordinary = draw_batch(seed=3)
    with_huge = draw_batch(seed=5, huge=True)
    (batch,) = pa.Table.from_batches([ordinary, with_huge]).combine_chunks().to_batches()
    return batch.set_column(batch.schema.get_field_index("x"), "x", batch["x"].fill_null(1.0))


@plain_and_coded
@pytest.mark.parametrize("text", FALLING_BACK)
def test_the_fall_back_equals_python(text, coded, batch_that_turns_huge):
    batch = batch_that_turns_huge
    evaluation = evaluate(text, batch, coded=coded)
    assert evaluation.query_sizes
    if not coded:
        # The interpreter did the first rows, and handed over in the middle of the batch.
        assert evaluation.query_sizes[-1] < len(batch)
    assert_equal_values(evaluation.values, compute_in_python(FALLING_BACK[text], batch))


def test_the_quick_logarithm_is_within_an_ulp():
    rng = np.random.default_rng(0)
    of_any_size = np.exp(rng.uniform(-740, 709, 9000))
    near_one = 1 + rng.normal(0, 1e-3, 9000)
    batch = pa.record_batch({"x": np.concatenate([of_any_size, near_one, [0, -1, 1, 5e-324]])})
    quick = interpret("ln(x)", batch, allow_approx=True)
    np.testing.assert_allclose(quick, compute_in_duckdb("ln(x)", batch), rtol=2.3e-16)


@pytest.mark.parametrize("wave", [np.sin, np.cos])
def test_waves_equal_numpy(wave):
    x = np.random.default_rng(0).normal(0, 1000, 9000)
    period = 7.0
    harmonic = 3
    formula = X.wave(period, harmonic, is_cosine=wave is np.cos)
    values = interpret("x", pa.record_batch({"x": x}), formula=formula)
    angle = 2 * harmonic * np.pi * np.fmod(x, period) / period
    np.testing.assert_allclose(values, wave(angle), atol=1e-14)


def test_the_taxi_spec_needs_no_query(monkeypatch):
    monkeypatch.setattr(evaluator, "ask_duckdb", None)
    assert cas.scan(TAXI, synthetic_trips(1000, "2019-01", 0)).rows["used"] > 900


def test_a_product_that_overflows_or_lacks_a_factor_drops_its_row():
    frame = pd.DataFrame(
        {
            "a": [1, 2, 1e200, None, 4.0],
            "b": [3, 1, 1e200, 2, 5.0],
            "y": [1, 0, 2, 3, 7.0],
            "env": 1,
        }
    )
    spec = cas.Spec(target="y", environment="env", numeric={"f": "a", "g": "b", "h": "f * g"})
    statistics = cas.scan(spec, frame)
    assert statistics.dropped_by == {"f": 1, "h": 2}
    used = frame.iloc[[0, 1, 4]]
    assert_matches_rows(statistics, used.assign(f=used.a, g=used.b, h=used.a * used.b))


def test_a_filter_can_keep_few_rows_far_apart():
    query = "SELECT i % 3 AS env, sin(i) AS a, cos(i) AS y, i FROM range(500000) t(i)"
    frame = duckdb.sql(query).df()
    spec = cas.Spec(
        target="y", environment="env", numeric={"a": "a"}, where="i % 9973 = 5 OR i > 499990"
    )
    is_kept = (frame.i % 9973 == 5) | (frame.i > 499990)
    assert_matches_rows(cas.scan(spec, frame), frame[is_kept])

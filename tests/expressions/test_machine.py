"""The machine and the tables over distinct values give what DuckDB gives for the same tree."""

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.demo.trips import synthetic_trips
from cvar_anchor_scale.expressions import evaluator
from cvar_anchor_scale.expressions.program import Wanted
from cvar_anchor_scale.expressions.tokens import KeyEncoder
from cvar_anchor_scale.spec import types
from cvar_anchor_scale.spec.plan import ReadPlanner
from tests.support import TAXI, assert_matches_rows

ROWS = 3_000
TEXTS = [
    "x", "n", "n / 60", "x / -0.3", "x / n", "n // 2", "n % 7", "x % 0.3", "x * x - n", "-x", "abs(n)", "sign(x)",
    "round(x)", "round(x, 1)", "floor(x) + ceil(x)", "ln(x)", "ln(1 + greatest(x, 0))", "sqrt(least(x, 2))", "x ^ 2",
    "x ^ n", "exp(least(x, 9))", "log10(n)", "coalesce(x, n, 1)", "nullif(n, 3)", "x > n", "x > 0 OR n > 0", "n > 2.5",
    "n >= 900719925474099", "x > 0.12345678901234567", "n IN (1, 2, NULL)", "x BETWEEN -1 AND 0.3", "box.inner",
    "CASE WHEN n < 0 THEN x WHEN n < 3 THEN 1.5 END", "x IS NOT DISTINCT FROM n", "hour(s)", "dayofweek(t)",
    "isodow(s)", "minute(s) / 60 + hour(s)", "month(s)", "dayofyear(day)", "date_diff('second', s, t)",
    "date_diff('minute', t, s) / 60", "epoch(t - s)", "s < t", "epoch(date_trunc('hour', s))", "hour(day)",
    "hour(s + INTERVAL 90 MINUTE)", "strftime(s, '%a') = 'Mon'",
]  # fmt: skip


def columns(seed):
    """Ordinary and extreme values with nulls, in a slice that does not start on a byte."""
    random = np.random.default_rng(seed)

    def mixed(kind, ordinary, special):
        values = np.where(
            random.random(ROWS) < 0.2 * (seed % 3), random.choice(special, ROWS), ordinary
        )
        return pa.array(values, kind, mask=random.random(ROWS) < 0.1 * (seed % 2))

    def times():
        ordinary = random.integers(-(10**15), 10**15, ROWS) // 10 ** random.integers(0, 11, ROWS)
        return mixed(
            pa.timestamp("us"), ordinary, [0, -1, -1_000_000, 3_600_000_000, 10**17 + 1, -(10**16)]
        )

    x = mixed(
        pa.float64(),
        random.normal(0, 2, ROWS).round(1),
        [np.inf, -np.inf, -0.0, 5e-324, 1e308, 0.1 + 0.2],
    )
    n = mixed(pa.int64(), random.integers(-9, 9, ROWS), [2**53 + 1, -(2**62), 900719925474099])
    day, box = (
        pa.array(np.arange(ROWS, dtype=np.int32), pa.date32()),
        pa.StructArray.from_arrays([n], ["inner"]),
    )
    return pa.record_batch(
        {"x": x, "n": n, "s": times(), "t": times(), "day": day, "box": box}
    ).slice(3)


def both(text, batch, *, coded=False, **manner):
    """Our values and DuckDB's, with NaN for any that the row rule takes for missing."""
    spec = cas.Spec(target="x", environment="n", numeric={"f": text})
    plan = ReadPlanner(spec, only=["f"]).plan(
        "rows", batch.schema.names, lambda name: types.of_arrow(batch[name].type)
    )
    node = plan.typed([types.of_arrow(batch[needed.column].type) for needed in plan.inputs]).values[
        0
    ][1]
    given = {needed: batch[needed.column] for needed in plan.inputs}
    theirs = evaluator.ask_duckdb([node], given, len(batch))[0].to_numpy(False)
    for needed in [own for own in given if coded and own.column in ("x", "n")]:
        encoded = pc.dictionary_encode(given[needed], null_encoding="encode")
        given[needed] = pa.DictionaryArray.from_arrays(
            encoded.indices.cast(pa.uint32()), encoded.dictionary
        )
    own = evaluator.Evaluator(lambda program: [program.value(Wanted(node, **manner))], KeyEncoder())
    return [
        np.where(np.isfinite(values), values, np.nan)
        for values in (own.results(given, len(batch))[0], theirs)
    ]


@pytest.mark.parametrize("seed", range(6))
def test_values_equal_duckdb_bit_for_bit(seed):
    for text in TEXTS:
        for coded in (False, True):
            np.testing.assert_array_equal(*both(text, columns(seed), coded=coded), err_msg=text)


def test_the_quick_logarithm_is_within_an_ulp():
    random = np.random.default_rng(0)
    x = np.concatenate(
        [
            np.exp(random.uniform(-740, 709, 9000)),
            1 + random.normal(0, 1e-3, 9000),
            [0, -1, 1, 5e-324],
        ]
    )
    np.testing.assert_allclose(
        *both("ln(x)", pa.record_batch({"x": x}), is_loose=True), rtol=2.3e-16
    )


@pytest.mark.parametrize("quarters", [0, 1])
def test_waves_equal_numpy(quarters):
    x = np.random.default_rng(0).normal(0, 1000, 9000)
    ours = both("x", pa.record_batch({"x": x}), wave=(7.0, 3, quarters))[0]
    np.testing.assert_allclose(
        ours, (np.sin, np.cos)[quarters](6 * np.pi * np.fmod(x, 7) / 7), atol=1e-14
    )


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
    statistics, used = cas.scan(spec, frame), frame.iloc[[0, 1, 4]]
    assert statistics.dropped_by == {"f": 1, "h": 2}
    assert_matches_rows(statistics, used.assign(f=used.a, g=used.b, h=used.a * used.b))


def test_a_filter_that_keeps_few_rows_far_apart():
    frame = duckdb.sql(
        "SELECT i % 3 AS env, sin(i) AS a, cos(i) AS y, i FROM range(500000) t(i)"
    ).df()
    spec = cas.Spec(
        target="y", environment="env", numeric={"a": "a"}, where="i % 9973 = 5 OR i > 499990"
    )
    assert_matches_rows(cas.scan(spec, frame), frame[(frame.i % 9973 == 5) | (frame.i > 499990)])

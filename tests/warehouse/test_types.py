"""A table's types are believed in a warehouse as they are in files."""

from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import HealthCheck, given, settings

import cvar_anchor_scale as cas
from tests import generated
from tests.support import rows, spec
from tests.warehouse.support import assert_scans_as_local, score_in_every_way, to_arrow


@pytest.mark.slow
def test_generated_expressions_equal_the_local_scan(engine):
    tables = [generated.table(seed) for seed in range(2)]
    for i, table in enumerate(tables):
        engine.load(f"generated_{i}", table)

    @settings(
        max_examples=12 if engine.dialect == "spark" else 40,
        suppress_health_check=list(HealthCheck),
    )
    @given(generated.numbers(2) | generated.conditions(1), generated.seeds)
    def check(expression, seed):
        index = seed % len(tables)
        local = generated.row_values(expression.text, tables[index])
        pushed = generated.row_values(
            expression.text, engine.connection, table=f"generated_{index}"
        )
        # The query subtracts the mean from every row, which costs small values their last digits.
        np.testing.assert_allclose(pushed, local, rtol=1e-12, atol=1e-14 * np.abs(local).max())

    check()


def test_wide_integers_float32_and_decimals_are_computed_exactly(engine):
    table = pa.table(
        {
            "id": range(4),
            "n": [4_000_000_000, -4_000_000_001, 3, 5],
            "start": [2**60, 2**60, 2**60, 2**60],
            "stop": [2**60 + 1, 2**60 + 2, 2**60 + 3, 2**60 + 5],
            "s": pa.array([0.3, 0.1, 0.7, 0.3], pa.float32()),
            "p": [Decimal(text) for text in ("0.10", "0.70", "19.99", "0.29")],
        }
    )
    numeric = {
        "span": "stop - start",
        "low": "s <= 0.3",
        "sum": "p + 0.2 = 0.3",
        "cents": "floor(p * 100)",
        "odd_cents": "floor(100 * (p % 2))",
        "eighths": "floor(1000 * (p % 0.125))",
        "left_of_two": "floor(100 * (2 % p))",
    }
    typed_spec = cas.Spec(
        target="n * n",
        environment="id",
        numeric=numeric,
        categorical={"s_key": "s", "rest": "stop % 2"},
    )
    statistics = assert_scans_as_local(engine, typed_spec, table)
    means = statistics.to_arrow().to_pydict()
    squares = [4_000_000_000**2, 4_000_000_001**2]  # which overflow 64 bits with a sign
    assert means["target_mean"][:2] == pytest.approx(squares, rel=1e-15)
    expected = {
        "span": [1, 2, 3, 5],
        "low": [1, 1, 0, 1],
        "sum": [1, 0, 0, 0],
        "cents": [10, 70, 1999, 29],
        "odd_cents": [10, 70, 199, 29],
        "eighths": [100, 75, 115, 40],
        "left_of_two": [0, 60, 200, 26],
    }
    assert {name: means[f"mean_{name}"] for name in numeric} == expected
    assert statistics.info()["levels"]["s_key"] == ["0.1", "0.3", "0.7"]


def test_text_is_read_as_numbers_times_or_codes_by_its_use(engine):
    table = pa.table(
        {
            "y": ["1.5", " 2", "NA", "4"],
            "t": ["2020-01-01 03:00:00", "2020-01-01T05:30:00+02:00", "", "2020-06-01 23:59:59"],
            "flag": ["t", "f", "t", "true"],
            "code": ["250.00", "250.0", "250.0", "007"],
            "zip": [10001.0, 10002.0, 94103.0, 94103.0],
        }
    )
    typed_spec = cas.Spec(
        target="ln(y)",
        environment="code",
        where="code <> '7'",
        numeric={"h": "hour(t)", "f": "flag"},
        categorical={"area": "left(zip, 3)"},
        columns={"code": "text", "tip": {"absent": "null"}},
        weight="coalesce(tip, 2)",
    )
    statistics = assert_scans_as_local(engine, typed_spec, table)
    assert statistics.environments == ["007", "250.0", "250.00"]
    assert statistics.rows["dropped"] == 1
    hours = statistics.to_arrow()["mean_h"].to_pylist()
    assert hours == pytest.approx([23, 3, 3])
    assert statistics.info()["levels"]["area"] == ["100", "941"]


@pytest.mark.parametrize(
    ("levels", "new"),
    [
        (["1", "2", "3"], ["02", "X", "2", "3.0", "3.00", "2.5", "", None]),
        (["0.5", "1.5", "2.5"], ["1.50", "NaN", "1.5", None]),
        (
            ["2020-01-01", "2020-01-02", "2020-01-03"],
            ["soon", "2020-1-2", "2020-01-02", "2020-01-03 00:00:00"],
        ),
        ([1, 2, 3], [2.0, 2.5, np.nan, np.inf, 3.0]),
        ([0.1, 0.2, 0.3], pa.array([0.2, 0.3, 0.4], pa.float32())),
    ],
    ids=["integers as text", "fractions as text", "dates as text", "integers", "float32"],
)
def test_exported_sql_agrees_with_predict_on_unseen_levels(engine, levels, new):
    frame = rows()
    level_by_kind = dict(zip("uvw", levels, strict=True))
    frame["kind"] = frame.kind.map(level_by_kind)
    model = cas.fit(cas.scan(spec(numeric={}), to_arrow(frame)))
    table = pa.table({"id": range(len(new)), "kind": new})
    engine.load("t", table)
    expected = model.predict(table)
    for predictions in score_in_every_way(engine, model):
        np.testing.assert_allclose(predictions, expected, atol=1e-12)


def test_printed_sql_compares_a_float32_as_one_and_takes_declared_types(engine):
    table = pa.table(
        {"y": [1.0, 2, 4], "s": pa.array([0.3, 0.1, 0.4], pa.float32()), "f": [True, False, True]}
    )
    typed_spec = cas.Spec(
        target="y", environment="1", where="s <= 0.3", numeric={"f": "f"}, columns={"f": "boolean"}
    )
    engine.load("t", table)
    result = engine.fetch(cas.sql(typed_spec, table="t", dialect=engine.dialect))
    means = cas.import_result(typed_spec, result).to_arrow()
    assert means["target_mean"].to_pylist() == [1.5]
    assert means["mean_f"].to_pylist() == [0.5]

"""What the tests of warehouses share: rows to load, and comparisons with local results."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import cvar_anchor_scale as cas
from tests.support import assert_same, rows

N_AWKWARD_ROWS = 400
_DAY_MILLISECONDS = 86_400_000


def to_arrow(frame):
    """Convert a frame to an Arrow table in which NaN stays NaN: an engine can get that wrong."""
    columns = {}
    for name, values in frame.items():
        # From a Series, Arrow would take NaN for null.
        column = pa.array(values.to_numpy() if values.dtype == float else values)
        if column.type == pa.large_string():
            column = column.cast(pa.string())
        columns[name] = column
    return pa.table(columns)


def draw_awkward_rows():
    """Draw `rows()` with further columns, of the types and values on which engines differ."""
    frame = rows(count=N_AWKWARD_ROWS, environments=4)
    rng = np.random.default_rng(0)

    # Some of these sixty years are before the Unix epoch.
    elapsed = rng.integers(0, 60 * 365 * _DAY_MILLISECONDS, N_AWKWARD_ROWS)
    times = pd.Timestamp("1968-01-01") + pd.to_timedelta(elapsed, "ms")
    times = times.as_unit("us")
    delays = pd.to_timedelta(rng.integers(-(10**10), 10**10, N_AWKWARD_ROWS), "ms")
    integers = rng.integers(-9, 10, N_AWKWARD_ROWS)
    halves = rng.integers(-9, 9, N_AWKWARD_ROWS) / 2
    all_cents = rng.integers(1, 9999, N_AWKWARD_ROWS).tolist()
    return frame.assign(
        t=times,
        later=(times + delays).as_unit("us"),
        zoned=times.tz_localize("UTC").tz_convert("America/Denver"),
        day=times.date,
        flag=frame.a > 0,
        n=integers.astype("int32"),
        half=halves,
        hole=frame.b.where(frame.b > -1),
        price=[Decimal(cents) / 100 for cents in all_cents],
        word=rng.choice(["Ärger", "it's", "a%b"], N_AWKWARD_ROWS),
    )


def number_rows(frame):
    """Add the column `id`, by which `score_in_every_way` puts an engine's rows back in order."""
    return frame.assign(id=range(len(frame)))


def assert_scans_as_local(engine, spec, table, **options):
    """Assert that the engine's statistics of a frame or table are the local ones, and return them.

    The rows stay in the engine's table t.
    """
    if not isinstance(table, pa.Table):
        table = to_arrow(table)
    engine.load("t", table)
    pushed = cas.scan(spec, engine.connection, table="t", **options)
    assert_same(pushed, cas.scan(spec, table, **options), 1e-9)
    return pushed


def score_in_every_way(engine, model, **options):
    """Yield the predictions for the table t, in the order of its `id`, from each form of export."""
    queries = [
        model.to_sql(engine.dialect, table="t", keep=["id"], **options),
        model.to_sql(connect=engine.connection, table="t", keep=["id"], **options),
    ]
    try:
        expression = model.to_sql(engine.dialect, **options)
    except cas.SpecError as error:
        # Only Trino's compiler gives up on one expression of the size that these tests have.
        assert engine.dialect == "trino"
        assert "--table" in str(error)
    else:
        queries.append(f"SELECT id, {expression} AS prediction FROM t")

    for query in queries:
        predictions = engine.fetch(query).sort_by("id")["prediction"].to_pylist()
        # A row without a prediction has null, and never NaN.
        assert all(value is None or np.isfinite(value) for value in predictions)
        yield np.array(predictions, float)


def assert_same_evaluations(found, expected):
    """Assert that two lists of evaluations agree in every environment."""
    for ours, theirs in zip(found, expected, strict=True):
        assert list(ours.environments) == list(theirs.environments)
        assert ours.rows.tolist() == theirs.rows.tolist()
        np.testing.assert_allclose(ours.weights, theirs.weights, rtol=1e-12)
        np.testing.assert_allclose(ours.mean_residuals, theirs.mean_residuals, atol=1e-9)
        np.testing.assert_allclose(ours.variances, theirs.variances, atol=1e-9)
        assert ours.tail_risk == pytest.approx(theirs.tail_risk, rel=1e-9)

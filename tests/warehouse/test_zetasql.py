"""BigQuery's SQL on Google's reference engine. It is slow, so the tables are tiny."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.demo.trips import synthetic_trips
from tests.additive import additive_rows
from tests.support import TAXI, assert_same, rows, spec

pytestmark = pytest.mark.engines


def write_literal(value):
    if isinstance(value, pd.Timestamp):
        return f"TIMESTAMP '{value}+00'"
    if isinstance(value, float):
        return f"CAST('{value}' AS FLOAT64)"  # NaN and infinity have no literals.
    return repr(value)


def write_rows(frame):
    """Write a SELECT that gives a frame's rows."""
    structs = []
    for row in frame.to_dict("records"):
        fields = [f"{write_literal(value)} AS {name}" for name, value in row.items()]
        structs.append(f"STRUCT({', '.join(fields)})")
    return f"SELECT * FROM UNNEST([{', '.join(structs)}])"


def read_cell(cell):
    """Return the value in a result's cell. Its message has a field for each type, or none set."""
    message = cell.to_proto()
    field = message.WhichOneof("value")
    return getattr(message, field) if field else None


def run_query(sql, frame):
    """Run SQL on a table t with the frame's rows, and return an Arrow table."""
    from zetasql import api, types

    language = types.LanguageOptions.maximum_features()
    language.product_mode = types.ProductMode.PRODUCT_EXTERNAL
    functions = types.ZetaSQLBuiltinFunctionOptions(language_options=language)
    catalogue = api.CatalogBuilder("db").with_builtin_functions(functions).build()
    builder = (
        api.PreparedQuery.builder()
        .set_sql(f"WITH t AS ({write_rows(frame)}) SELECT * FROM ({sql})")
        .set_analyzer_options(types.AnalyzerOptions(language_options=language))
        .set_catalog(catalogue)
    )
    with builder.prepare() as query:
        names = [column.name for column in query.columns]
        result_rows = query.execute().content.table_data.row
        values_by_row = [map(read_cell, row.cell) for row in result_rows]
        columns = [list(values) for values in zip(*values_by_row, strict=True)]
    return pa.table(columns, names=names)


def assert_sums_as_local(summed_spec, frame):
    """Assert that the printed query's result gives the local statistics, and return them."""
    query = cas.sql(summed_spec, dialect="bigquery", table="t", columns=list(frame))
    statistics = cas.import_result(summed_spec, run_query(query, frame))
    assert_same(statistics, cas.scan(summed_spec, frame), 1e-8)
    return statistics


def test_the_taxi_spec_is_summed_and_scored():
    frame = synthetic_trips(40, "2019-01", 0).to_pandas()
    frame["PULocationID"] %= 3
    model = cas.fit(assert_sums_as_local(TAXI, frame), ridge=0.1)

    expression = model.to_sql("bigquery", columns=list(frame))
    scored = run_query(f"SELECT {expression} AS prediction FROM t", frame)
    # The engine returns the rows in an order of its choice.
    predictions = np.sort(scored["prediction"].to_numpy())
    np.testing.assert_allclose(predictions, np.sort(model.predict(frame)))


def test_nan_and_overflow_drop_their_rows():
    frame = rows(count=12, environments=2)
    frame.loc[0, "a"] = np.nan
    frame.loc[1, "b"] = 1e200
    frame.loc[2, "y"] = np.inf
    numeric = {"rest": "a % 2", "whole": "a // 2", "square": "b * b", "cube": "pow(b, 3)"}
    statistics = assert_sums_as_local(spec(numeric=numeric), frame)
    assert statistics.rows["dropped"] == 3


def test_weights_offsets_splines_and_interactions_are_summed():
    additive = spec(
        environment="env % 2",
        weight="w",
        numeric={"far": "b + 1e6"},
        spline={"s": {"of": "a", "knots": [-1, 0, 1], "degree": 2}},
        categorical={"kind": "kind", "code": {"of": "code", "missing": "level"}},
        interaction={"i": ["s", "kind"]},
    )
    assert_sums_as_local(additive, additive_rows(count=24))

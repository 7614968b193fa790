"""BigQuery's SQL on Google's reference engine. It is slow, so the tables are tiny."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import cvar_anchor_scale as cas
from tests.additive import additive_rows
from tests.support import TAXI, assert_same, rows, spec

pytestmark = pytest.mark.engines


def run(sql, frame):
    """The result of SQL on a table t, which is written out as literals."""
    from zetasql import api, types

    def literal(value):
        if isinstance(value, pd.Timestamp):
            return f"TIMESTAMP '{value}+00'"
        return f"CAST('{value}' AS FLOAT64)" if isinstance(value, float) else repr(value)

    structs = (
        f"STRUCT({', '.join(f'{literal(own)} AS {name}' for name, own in row.items())})"
        for row in frame.to_dict("records")
    )
    language = types.LanguageOptions.maximum_features()
    language.product_mode = types.ProductMode.PRODUCT_EXTERNAL
    catalogue = (
        api.CatalogBuilder("db")
        .with_builtin_functions(types.ZetaSQLBuiltinFunctionOptions(language_options=language))
        .build()
    )
    builder = api.PreparedQuery.builder().set_sql(
        f"WITH t AS (SELECT * FROM UNNEST([{', '.join(structs)}])) SELECT * FROM ({sql})"
    )
    with (
        builder.set_analyzer_options(types.AnalyzerOptions(language_options=language))
        .set_catalog(catalogue)
        .prepare() as query
    ):
        cells = [
            [own.to_proto() for own in row.cell] for row in query.execute().content.table_data.row
        ]
        values = [
            [getattr(own, kind) if (kind := own.WhichOneof("value")) else None for own in row]
            for row in cells
        ]
        return pa.table(
            list(map(list, zip(*values, strict=True))), names=[own.name for own in query.columns]
        )


def assert_as_local(own, frame):
    result = run(cas.sql(own, dialect="bigquery", table="t", columns=list(frame)), frame)
    assert_same(statistics := cas.import_result(own, result), cas.scan(own, frame), 1e-8)
    return statistics


def test_the_taxi_spec_and_its_predictions():
    from cvar_anchor_scale.demo.trips import synthetic_trips

    frame = (
        synthetic_trips(40, "2019-01", 0)
        .to_pandas()
        .assign(PULocationID=lambda own: own.PULocationID % 3)
    )
    model = cas.fit(assert_as_local(TAXI, frame), ridge=0.1)
    predicted = run(f"SELECT {model.to_sql('bigquery', columns=list(frame))} AS p FROM t", frame)[
        "p"
    ].to_numpy()
    np.testing.assert_allclose(np.sort(predicted), np.sort(model.predict(frame)))


def test_nan_and_overflow_drop_their_rows():
    frame = rows(0, 12, 2)
    frame.loc[0, "a"], frame.loc[1, "b"], frame.loc[2, "y"] = np.nan, 1e200, np.inf
    own = spec(numeric={"rest": "a % 2", "whole": "a // 2", "square": "b * b", "cube": "pow(b, 3)"})
    assert assert_as_local(own, frame).rows["dropped"] == 3


def test_weights_offsets_splines_and_interactions():
    terms = {
        "spline": {"s": {"of": "a", "knots": [-1, 0, 1], "degree": 2}},
        "interaction": {"i": ["s", "kind"]},
    }
    terms |= {
        "numeric": {"far": "b + 1e6"},
        "categorical": {"kind": "kind", "code": {"of": "code", "missing": "level"}},
    }
    assert_as_local(spec(environment="env % 2", weight="w", **terms), additive_rows(count=24))

"""Every arrangement of the sums by cell gives the local statistics, and its result is imported."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.warehouse import dialects
from cvar_anchor_scale.warehouse.sums import packing
from tests.additive import PAIRS, TERMS, additive_rows
from tests.support import ROOT, assert_same, rows, spec
from tests.warehouse.test_engines import arrow

FIXTURES = ROOT / "tests/fixtures"


def draw_case(seed):
    """Draw a spec of some terms and interactions, and rows for it."""
    rng = np.random.default_rng(seed)
    tables = {
        kind: {name: entry for name, entry in entries.items() if rng.random() < 0.6}
        for kind, entries in TERMS.items()
    }
    if "p" in tables["periodic"]:  # Rows are grouped by a part of a time, and not by a column.
        tables["periodic"]["p"] = {"of": "hour(time)", "period": 24, "harmonics": 2}
    names = {name for entries in tables.values() for name in entries}
    pairs = [pair for pair in PAIRS if names.issuperset(pair) and rng.random() < 0.3]
    options = {"weight": "w", "partition": "month % 2", "where": "d < 1"}
    drawn_spec = spec(
        environment="env % 3",
        interaction={"_".join(pair): pair for pair in pairs},
        **tables,
        **{key: text for key, text in options.items() if rng.random() < 0.5},
    )
    frame = additive_rows(seed, 300)
    return drawn_spec, frame.assign(time=pd.to_datetime(frame.h, unit="h"))


@pytest.mark.parametrize("seed", range(16))
def test_drawn_specs_in_each_arrangement(duck, monkeypatch, seed):
    drawn_spec, frame = draw_case(seed)
    pooled = bool(seed & 1)
    if seed & 2:
        monkeypatch.setattr(packing, "MOST_CELLS_IN_ONE_BUNDLE", 0)
        monkeypatch.setattr(packing, "_MOST_BUNDLE_CELLS", 10)
    if seed & 4:
        billing = replace(dialects.DIALECTS["duckdb"], bills_by_bytes=True)
        monkeypatch.setitem(dialects.DIALECTS, "duckdb", billing)
    duck.load("t", arrow(frame))

    if seed & 8:
        result = duck.fetch(cas.sql(drawn_spec, dialect="duckdb", table="t", pooled=pooled))
        statistics = cas.import_result(drawn_spec, result)
    else:
        statistics = cas.scan(drawn_spec, duck.connection, table="t", pooled=pooled)
    assert_same(statistics, cas.scan(drawn_spec, frame, pooled=pooled), 1e-9)


def test_a_column_that_is_zero_at_the_knots_is_exactly_zero(duck):
    frame = rows().assign(a=lambda frame: frame.code.replace({2: 1}) / 10)
    curve = {"s": {"of": "a", "knots": [0.1, 0.2, 0.3, 0.4], "degree": 1, "missing": 0.1}}
    duck.load("t", arrow(frame))
    statistics = cas.scan(spec(numeric={}, spline=curve, weight="w"), duck.connection, table="t")
    model = cas.fit(statistics)
    assert model.coefficients["s[1]"] == model.coefficients["s_missing"] == 0


def test_the_result_does_not_grow_with_the_rows(duck):
    curves = {name: {"of": name, "knots": [-1, 0, 1], "degree": 1} for name in "ab"}
    query = cas.sql(spec(numeric={}, spline=curves), dialect="duckdb", table="t", pooled=True)
    sizes = []
    for n_rows in (20_000, 80_000):
        frame = rows(count=n_rows).assign(env=lambda frame: frame.month)
        duck.load("t", arrow(frame))
        sizes.append(len(duck.fetch(query)))
    assert sizes[0] == sizes[1] < 100


def test_a_pooled_result_has_the_products_of_many_features_only_once(duck):
    wide = spec(numeric={f"x{i}": f"sin({i} * a)" for i in range(1, 12)}, categorical={})
    duck.load("t", arrow(rows()))
    result = duck.fetch(cas.sql(wide, dialect="duckdb", table="t", pooled=True))
    assert pc.count(result["product_0_1"]).as_py() == 1
    assert cas.import_result(wide, result).pooled


def test_the_printed_query_is_pooled_on_request(cli, duck):
    duck.load("t", arrow(rows()))
    query = cli("sql spec.toml --dialect duckdb --table t --pooled").out
    duck.fetch(query).to_pandas().to_csv("result.csv", index=False, sep="|")
    assert cli("import spec.toml result.csv -o s.parquet").code == 0
    assert_same(cas.Statistics.load("s.parquet"), cas.scan(spec(), rows(), pooled=True))


@pytest.mark.parametrize("n_letters", [0, 30])
def test_a_result_without_its_whole_plan_is_refused(duck, n_letters):
    duck.load("t", arrow(rows()))
    result = duck.fetch(cas.sql(spec(), dialect="duckdb", table="t")).to_pandas()
    with pytest.raises(cas.DataError, match="column `plan`"):
        cas.import_result(spec(), result.assign(plan=result.plan.str[:n_letters]))


def test_sums_that_overflow_are_refused(duck):
    duck.load("t", arrow(rows().assign(a=lambda frame: frame.a * 1e200)))
    with pytest.raises(cas.DataError, match="too large"):
        cas.scan(spec(), duck.connection, table="t")


def test_a_result_may_be_a_stream(duck):
    duck.load("t", arrow(rows()))
    result = duck.fetch(cas.sql(spec(), dialect="duckdb", table="t"))
    stream = pa.RecordBatchReader.from_batches(result.schema, result.to_batches(10))
    assert_same(cas.import_result(spec(), stream), cas.scan(spec(), rows()))


@pytest.mark.parametrize("pooled", [False, True])
@pytest.mark.parametrize(
    "path",
    sorted(FIXTURES.glob("*/results/*.csv.gz")),
    ids=lambda path: str(path.relative_to(FIXTURES)),
)
def test_results_of_released_queries(path, pooled):
    """Each is the result, on the fixtures' rows, of what a release printed for the spec beside it."""
    stored_spec = json.loads(path.with_name(path.name.replace("csv.gz", "json")).read_text())
    statistics = cas.import_result(stored_spec, path, pooled=pooled)
    local = cas.scan(stored_spec, FIXTURES / "v1/rows.csv", pooled=statistics.pooled)

    # The first release's query has no ranges and no squared weights.
    is_later = path.parts[-3] != "v1"
    assert_same(statistics, local, compare_ranges=is_later, compare_square_weight=is_later)
    assert (None in statistics.info()["ranges"].values()) != is_later
    assert statistics.pooled == (pooled or "pooled" in path.name)

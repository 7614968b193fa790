"""Every arrangement of the sums by cell gives the local statistics."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import sqlglot

import cvar_anchor_scale as cas
from cvar_anchor_scale.warehouse import dialects
from cvar_anchor_scale.warehouse.sums import packing
from tests.additive import PAIRS, TERMS, additive_rows
from tests.support import assert_same, rows, spec
from tests.warehouse.support import to_arrow

ARRANGEMENTS = list(
    itertools.product(
        ["scanned", "printed"],
        ["billed by time", "billed by bytes"],
        ["usual bundles", "small bundles"],
        ["full", "pooled"],
    )
)
SPLINE = {"s": {"of": "b", "knots": [0, 1, 2]}}

for_each_billed_spec = pytest.mark.parametrize(
    "changes",
    [{}, {"weight": "w"}, {"spline": SPLINE}, {"spline": SPLINE, "weight": "w"}],
    ids=["plain", "weight", "spline", "both"],
)


def bill_duckdb_by_bytes(monkeypatch):
    """Give DuckDB the queries of an engine that charges for each time that it reads the table."""
    billing = replace(dialects.DIALECTS["duckdb"], bills_by_bytes=True)
    monkeypatch.setitem(dialects.DIALECTS, "duckdb", billing)


def draw_spec(seed):
    """Draw a spec of some terms and interactions, for `additive_rows` with a column `time`."""
    rng = np.random.default_rng(seed)
    terms_by_kind = {}
    for kind, terms in TERMS.items():
        terms_by_kind[kind] = {name: term for name, term in terms.items() if rng.random() < 0.6}
    if "p" in terms_by_kind["periodic"]:
        # Rows are grouped by a part of a time, and not by a column.
        terms_by_kind["periodic"]["p"] = {"of": "hour(time)", "period": 24, "harmonics": 2}

    names = set().union(*terms_by_kind.values())
    pairs = [pair for pair in PAIRS if names.issuperset(pair) and rng.random() < 0.3]
    all_options = {"weight": "w", "partition": "month % 2", "where": "d < 1"}
    options = {key: text for key, text in all_options.items() if rng.random() < 0.5}
    interactions = {"_".join(pair): pair for pair in pairs}
    return spec(environment="env % 3", interaction=interactions, **terms_by_kind, **options)


@pytest.mark.parametrize("arrangement", ARRANGEMENTS, ids=", ".join)
def test_a_drawn_spec_is_summed_in_each_arrangement(duck, monkeypatch, arrangement):
    seed = ARRANGEMENTS.index(arrangement)
    drawn_spec = draw_spec(seed)
    frame = additive_rows(seed, 300)
    frame["time"] = pd.to_datetime(frame.h, unit="h")
    duck.load("t", to_arrow(frame))

    pooled = "pooled" in arrangement
    if "small bundles" in arrangement:
        monkeypatch.setattr(packing, "MOST_CELLS_IN_ONE_BUNDLE", 0)
        monkeypatch.setattr(packing, "_MOST_BUNDLE_CELLS", 10)
    if "billed by bytes" in arrangement:
        bill_duckdb_by_bytes(monkeypatch)
    if "printed" in arrangement:
        result = duck.fetch(cas.sql(drawn_spec, dialect="duckdb", table="t", pooled=pooled))
        statistics = cas.import_result(drawn_spec, result)
    else:
        statistics = cas.scan(drawn_spec, duck.connection, table="t", pooled=pooled)
    assert_same(statistics, cas.scan(drawn_spec, frame, pooled=pooled), 1e-9)


@for_each_billed_spec
@pytest.mark.parametrize("dialect", ["bigquery", "trino"])
def test_engines_that_bill_by_bytes_see_the_table_once(dialect, changes):
    query = cas.sql(spec(**changes), dialect=dialect, table="t")
    tables = sqlglot.parse_one(query, dialect).find_all(sqlglot.exp.Table)
    names = [table.name for table in tables]
    assert names.count("t") == 1
    assert names.count("cas_rows") == 1


@for_each_billed_spec
def test_one_reading_of_the_table_keeps_the_digits_of_a_far_feature(duck, monkeypatch, changes):
    bill_duckdb_by_bytes(monkeypatch)
    frame = rows()
    frame["a"] += 1e6
    duck.load("t", pa.Table.from_pandas(frame))
    pushed = cas.scan(spec(**changes), duck.connection, table="t")
    assert_same(pushed, cas.scan(spec(**changes), frame), 1e-8)


def test_a_column_that_is_zero_at_the_knots_is_exactly_zero(duck):
    frame = rows()
    frame["a"] = frame.code.replace({2: 1}) / 10  # on every knot but 0.2, and never missing
    duck.load("t", to_arrow(frame))
    curve = {"s": {"of": "a", "knots": [0.1, 0.2, 0.3, 0.4], "degree": 1, "missing": 0.1}}
    statistics = cas.scan(spec(numeric={}, spline=curve, weight="w"), duck.connection, table="t")
    model = cas.fit(statistics)
    assert model.coefficients["s[1]"] == 0
    assert model.coefficients["s_missing"] == 0


def test_the_result_does_not_grow_with_the_rows(duck):
    curves = {name: {"of": name, "knots": [-1, 0, 1], "degree": 1} for name in "ab"}
    query = cas.sql(spec(numeric={}, spline=curves), dialect="duckdb", table="t", pooled=True)

    def count_result_rows(n_rows):
        frame = rows(count=n_rows)
        frame["env"] = frame.month  # so that every environment has rows in every cell
        duck.load("t", to_arrow(frame))
        return len(duck.fetch(query))

    assert count_result_rows(20_000) == count_result_rows(80_000) < 100


def test_sums_that_overflow_are_refused(duck):
    frame = rows()
    frame["a"] *= 1e200
    duck.load("t", to_arrow(frame))
    with pytest.raises(cas.DataError, match="too large"):
        cas.scan(spec(), duck.connection, table="t")

"""Statistics of splines and interactions are the same however the rows come, merged or subset."""

import pandas as pd
import pyarrow as pa
import pytest

import cvar_anchor_scale as cas
from tests.additive import PAIRS, TERMS, additive_rows, additive_spec
from tests.support import assert_same, rows, spec

SPEC = additive_spec(PAIRS, partition="month", weight="w")


@pytest.fixture(scope="module")
def frame():
    """Rows in such an order that a part of them lacks some levels."""
    return additive_rows().sort_values(["kind", "code"])


@pytest.fixture(scope="module", params=[False, True], ids=["full", "pooled"])
def pooled(request):
    return request.param


@pytest.fixture(scope="module")
def whole(frame, pooled):
    return cas.scan(SPEC, frame, pooled=pooled)


def test_a_saved_part_merges_with_the_rest(frame, pooled, whole, tmp_path):
    cas.scan(SPEC, frame[:400], pooled=pooled).save(tmp_path / "part.parquet")
    rest = cas.scan(SPEC, frame[400:], pooled=pooled)
    assert_same(cas.Statistics.load(tmp_path / "part.parquet") + rest, whole)


def test_a_stream_of_small_batches_equals_the_frame(frame, pooled, whole):
    stream = pa.Table.from_pandas(frame).to_reader(max_chunksize=70)
    assert_same(cas.scan(SPEC, stream, pooled=pooled), whole)


def test_a_subset_of_partitions_equals_a_scan_of_their_rows(frame, pooled, whole):
    expected = cas.scan(SPEC, frame[frame.month == 2], pooled=pooled)
    assert_same(whole.subset(partitions=[2]), expected, accounting=False)


def test_a_subset_of_one_interaction_equals_a_scan_of_it_and_its_terms(frame, pooled, whole):
    small = additive_spec(
        [("s", "kind")],
        partition="month",
        weight="w",
        spline={"s": TERMS["spline"]["s"]},
        categorical={"kind": "kind"},
        numeric={},
        periodic={},
    )
    expected = cas.scan(small, frame, pooled=pooled)
    assert_same(whole.subset(features=["s_kind"]), expected, accounting=False)


def test_dictionary_columns_of_parquet_equal_the_frame(tmp_path):
    # Values must repeat often, or else the reader does not keep their codes.
    frame = pd.concat([additive_rows().round(1)] * 25)
    frame.to_parquet(tmp_path / "rows.parquet")
    every_term = additive_spec(PAIRS)
    assert_same(cas.scan(every_term, tmp_path / "rows.parquet"), cas.scan(every_term, frame))


@pytest.fixture(scope="module")
def differently_knotted():
    """Two statistics whose splines differ in the middle knot."""

    def scan(knot, seed):
        curve = {"of": "w", "knots": [0, knot, 3], "degree": 1}
        return cas.scan(spec(spline={"s": curve}), rows(seed))

    return scan(knot=1, seed=1), scan(knot=2, seed=2)


def test_other_knots_do_not_merge(differently_knotted):
    first, second = differently_knotted
    with pytest.raises(cas.SpecError, match="knots"):
        _ = first + second


def test_other_knots_do_not_evaluate(differently_knotted):
    first, second = differently_knotted
    model = cas.fit(first)
    with pytest.raises(cas.SpecError, match="knots"):
        model.evaluate(second)

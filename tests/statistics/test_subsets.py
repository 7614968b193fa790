"""A subset of statistics is what a scan of those rows and features gives."""

import pytest

import cvar_anchor_scale as cas
from tests.support import assert_same, rows, spec

MANY_KEYS = {"categorical": {"kind": "kind", "code": "code"}, "partition": "month", "weight": "w"}


@pytest.fixture(scope="module")
def frame():
    """Rows with a level that a subset without environment 5 has to lose."""
    frame = rows()
    frame.loc[frame.env == 5, "kind"] = "only in 5"
    return frame


@pytest.fixture(scope="module")
def statistics(frame):
    return cas.scan(spec(**MANY_KEYS), frame)


@pytest.fixture(scope="module")
def pooled(frame):
    return cas.scan(spec(**MANY_KEYS), frame, pooled=True)


@pytest.fixture(scope="module")
def subset(statistics):
    # An environment may be named by a number of either type, or by text.
    return statistics.subset(
        environments=[1, "2", 3.0], partitions=[2, 4], features=["code", "b", "kind"]
    )


def test_a_subset_equals_a_scan_of_its_rows_and_features(subset, frame):
    chosen_rows = frame[frame.env.isin([1, 2, 3]) & frame.month.isin([2, 4])]
    expected = cas.scan(spec(**MANY_KEYS, numeric={"b": "b"}), chosen_rows)
    assert_same(subset, expected, accounting=False)


def test_a_subset_reports_the_rows_that_its_whole_scan_read(subset):
    assert subset.rows["read"] == 600


def test_subsets_by_partition_add_up_to_the_whole(statistics):
    early = statistics.subset(partitions=[1, 2])
    late = statistics.subset(partitions=[3, 4])
    assert_same(statistics, early + late, accounting=False)


def test_pooled_statistics_have_subsets_by_partition(pooled, statistics):
    expected = statistics.subset(partitions=[2, 4])
    assert_same(pooled.subset(partitions=[2, 4]), expected, compare_pooled=False)


def test_pooled_statistics_have_no_subsets_by_environment(pooled):
    with pytest.raises(cas.SpecError, match="--pooled"):
        pooled.subset(environments=[1])


def test_an_unknown_feature_gets_the_nearest_known_one(statistics):
    with pytest.raises(cas.SpecError, match="'kind'"):
        statistics.subset(features=["kinds"])


def test_an_unknown_partition_is_refused(statistics):
    with pytest.raises(cas.SpecError, match="partition '9'"):
        statistics.subset(partitions=[9])


def test_subsets_put_together_count_each_row_once(tmp_path):
    # This spec filters some rows out, and drops others for their logarithm.
    lossy_spec = spec(where="b > -1", weight="w", numeric={"a": "ln(a + 2)"}, partition="month")
    first = cas.scan(lossy_spec, rows(0))
    second = cas.scan(lossy_spec, rows(1))
    both = first + second

    both.subset(partitions=[1]).save(tmp_path / "january.parquet")
    january = cas.Statistics.load(tmp_path / "january.parquet")
    february = both.subset(partitions=[2])
    assert sum([january, february]).rows == both.subset(partitions=[1, 2]).rows

    later_months = first.subset(partitions=[3, 4]) + second.subset(partitions=[3, 4])
    whole = sum([january, february, later_months])
    assert whole.rows == both.rows
    assert whole.dropped_by == both.dropped_by

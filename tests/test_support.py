"""The shared assertions fail when they should. Most other tests are only as good as these."""

import copy
import sys

import cvxpy as cp
import numpy as np
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.statistics.statistics import as_aggregates
from tests import support
from tests.convex import clarabel
from tests.support import assert_matches_rows, assert_same, rows, spec

ARRAYS = ["low", "high", "square_weight", "weight", "mean", "scatter"]


@pytest.fixture(scope="module")
def statistics():
    # Without weights, `square_weight` can be the very array `weight`, and not be spoilt alone.
    return cas.scan(spec(weight="w"), rows())


@pytest.fixture(scope="module")
def pooled():
    return cas.scan(spec(weight="w"), rows(), pooled=True)


def spoil(statistics, array_name, error):
    """Copy statistics, with an error added to the first number in one array of their moments."""
    spoilt = copy.deepcopy(statistics)
    getattr(as_aggregates(spoilt).moments, array_name).flat[0] += error
    return spoilt


def test_an_unspoilt_copy_passes(statistics):
    assert_same(spoil(statistics, "low", 0), statistics)
    assert_matches_rows(spoil(statistics, "low", 0), rows(), rows().w)


@pytest.mark.parametrize("array_name", ARRAYS)
@pytest.mark.parametrize("error", [1e-5, np.nan])
def test_one_wrong_number_fails(statistics, array_name, error):
    spoilt = spoil(statistics, array_name, error)
    with pytest.raises(AssertionError):
        assert_same(spoilt, statistics)
    with pytest.raises(AssertionError):
        assert_same(statistics, spoilt, accounting=False)
    with pytest.raises(AssertionError):
        assert_matches_rows(spoilt, rows(), rows().w)


@pytest.mark.parametrize("array_name", ARRAYS)
def test_nan_does_not_equal_nan(statistics, array_name):
    spoilt = spoil(statistics, array_name, np.nan)
    with pytest.raises(AssertionError, match="not finite"):
        assert_same(spoilt, spoilt)


def test_turning_one_comparison_off_leaves_the_others(statistics):
    without_ranges = spoil(statistics, "low", np.nan)
    assert_same(without_ranges, statistics, compare_ranges=False)
    with pytest.raises(AssertionError, match="square_weight"):
        assert_same(spoil(without_ranges, "square_weight", 1), statistics, compare_ranges=False)


def test_pooled_statistics_equal_full_ones_only_on_request(statistics, pooled):
    with pytest.raises(AssertionError, match="only one is pooled"):
        assert_same(pooled, statistics)
    assert_same(pooled, statistics, compare_pooled=False)


def test_ranges_are_compared_between_pooled_and_full_statistics(statistics, pooled):
    with pytest.raises(AssertionError, match="high"):
        assert_same(spoil(pooled, "high", 1), statistics, compare_pooled=False)


def test_errors_of_two_pooled_partitions_do_not_cancel():
    pooled = cas.scan(spec(partition="month"), rows(), pooled=True)
    spoilt = spoil(pooled, "scatter", 1)
    as_aggregates(spoilt).moments.scatter[1, 0, 0] -= 1
    with pytest.raises(AssertionError, match="covariance"):
        assert_same(spoilt, pooled)


def test_a_level_that_the_statistics_lack_fails(statistics):
    with pytest.raises(AssertionError, match="kind=new"):
        assert_matches_rows(statistics, rows().replace({"kind": {"u": "new"}}), rows().w)


def test_a_problem_without_a_solution_is_no_reference():
    x = cp.Variable()
    with pytest.raises(AssertionError, match="infeasible"):
        clarabel(x, [x >= 1, x <= 0])


def test_a_server_that_never_listens_fails(monkeypatch):
    monkeypatch.setattr(support, "_MOST_START_SECONDS", 0)
    command = [sys.executable, "-c", "import time; time.sleep(60)"]
    with (
        pytest.raises(AssertionError, match="never listened"),
        support.listening(support.free_port(), *command),
    ):
        pass

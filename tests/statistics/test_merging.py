"""Statistics add up by name, unless their specs differ or rows would count twice."""

import shutil

import pandas as pd
import pytest

import cvar_anchor_scale as cas
from tests.support import assert_matches_rows, rows, spec


@pytest.fixture(scope="module")
def statistics():
    return cas.scan(spec(), rows())


@pytest.fixture
def folder(tmp_path):
    """A folder with different rows in 0.parquet and 1.parquet."""
    for seed in range(2):
        rows(seed).to_parquet(tmp_path / f"{seed}.parquet")
    return tmp_path


def test_merging_aligns_terms_levels_and_environments_by_name():
    first_rows = rows(1)
    first_spec = spec(categorical={"kind": "kind", "code": "code"})

    # These share only some levels and environments with the first, and order the terms otherwise.
    second_rows = rows(2).replace({"kind": {"u": "a"}})
    second_rows["env"] += 8
    second_spec = spec(numeric={"b": "b", "a": "a"}, categorical={"code": "code", "kind": "kind"})

    merged = cas.scan(first_spec, first_rows) + cas.scan(second_spec, second_rows)
    assert_matches_rows(merged, pd.concat([first_rows, second_rows]))


def test_different_specs_are_refused_with_the_difference(statistics):
    other = cas.scan(spec(numeric={"a": "a + 1", "b": "b"}, where="b > 0"), rows(1))
    differences = r"\[numeric\] a is 'a' against 'a \+ 1'; .*where is 'absent' against 'b > 0'"
    with pytest.raises(cas.SpecError, match=differences):
        statistics + other


def test_a_copy_of_a_scanned_file_is_refused(folder):
    both_files = cas.scan(spec(), folder)
    shutil.copy(folder / "1.parquet", folder / "copy.parquet")
    copied_file = cas.scan(spec(), folder / "copy.parquet")
    with pytest.raises(cas.SpecError, match="count twice"):
        both_files + copied_file


def test_the_same_rows_in_another_order_are_refused(statistics):
    backwards = cas.scan(spec(), rows()[::-1])
    with pytest.raises(cas.SpecError, match="count twice"):
        statistics + backwards


def test_a_subset_is_refused_by_the_statistics_that_it_came_from(folder):
    whole = cas.scan(spec(), folder)
    subset = whole.subset(environments=[1])
    with pytest.raises(cas.SpecError, match="count twice"):
        whole + subset


def test_rows_count_twice_on_request(statistics):
    assert statistics.merge(statistics, allow_repeats=True).rows["used"] == 1200


def test_filtered_and_dropped_rows_count_twice_too():
    lossy_spec = spec(where="b > -1", weight="w", numeric={"a": "ln(a + 2)"}, partition="month")
    once = cas.scan(lossy_spec, rows())
    twice = once.merge(once, allow_repeats=True)
    assert twice.rows == {name: 2 * count for name, count in once.rows.items()}


def test_copies_within_one_scan_are_pointed_out(folder):
    shutil.copy(folder / "1.parquet", folder / "copy.parquet")
    with pytest.warns(cas.CvarAnchorWarning, match="copies of each other"):
        cas.scan(spec(), folder)

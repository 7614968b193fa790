"""The sample is bounded, seeded and fair, and small groups are in it."""

import numpy as np
import pandas as pd
import pytest

from cvar_anchor_scale.scanning import sampling
from cvar_anchor_scale.scanning.sampling import SampleRequest, draw_sample
from tests.support import spec

SPEC = spec(numeric={}, categorical={})
EVEN_ROWS = spec(numeric={}, categorical={}, where="y % 2 = 0")
N_SAMPLED = 1000
N_FILE_ROWS = 2000
N_SKEWED_ROWS = 200_000


@pytest.fixture(autouse=True)
def _small_samples(monkeypatch):
    monkeypatch.setattr(sampling, "_MOST_SAMPLE_ROWS", N_SAMPLED)


def draw(source, seed=0, sampled_spec=SPEC):
    """Return a sample as a frame that is sorted by y, with each row's weight."""
    sample = draw_sample(source, SampleRequest(sampled_spec, candidates=None, seed=seed))
    frame = pd.concat(part.rows.to_pandas() for part in sample.parts)
    return frame.assign(weight=sample.weights).sort_values("y", ignore_index=True)


def write_days(folder, n_files):
    """Write files that take turns between two regions, with y counting all rows."""
    for index in range(n_files):
        y = N_FILE_ROWS * index + np.arange(N_FILE_ROWS, dtype=float)
        frame = pd.DataFrame({"y": y, "env": 0, "region": "ab"[index % 2]})
        frame.to_parquet(folder / f"{index:02}.parquet")
    return sorted(folder.glob("*.parquet"))


def test_the_seed_decides_the_sample(tmp_path):
    files = write_days(tmp_path, n_files=4)
    first = draw(files, 0, EVEN_ROWS).y.tolist()
    assert draw(files, 0, EVEN_ROWS).y.tolist() == first
    assert draw(files, 1, EVEN_ROWS).y.tolist() != first


def test_the_sample_is_filled_with_distinct_rows_that_pass_the_filter(tmp_path):
    sample = draw(write_days(tmp_path, n_files=4), sampled_spec=EVEN_ROWS)
    assert sample.y.nunique() == N_SAMPLED
    assert (sample.y % 2 == 0).all()


def test_the_order_of_the_files_makes_no_difference(tmp_path):
    files = write_days(tmp_path, n_files=4)
    pd.testing.assert_frame_equal(draw(files), draw(files[::-1]))


@pytest.fixture(scope="module")
def many_files(tmp_path_factory):
    return write_days(tmp_path_factory.mktemp("days"), n_files=48)


@pytest.mark.parametrize("seed", range(3))
def test_of_a_large_source_all_times_and_regions_are_drawn(many_files, monkeypatch, seed):
    monkeypatch.setattr(sampling, "_MOST_ROWS_READ", 1)
    n_rows = len(many_files) * N_FILE_ROWS
    sample = draw(many_files, seed)
    rows_by_quarter, _ = np.histogram(sample.y, bins=4, range=(0, n_rows))
    assert sample.region.nunique() == 2
    assert rows_by_quarter.min() > 150  # An even sample has 250.
    assert sample.weight.sum() == pytest.approx(n_rows, rel=0.15)


def test_a_file_that_is_not_read_whole_still_gives_rows(many_files, monkeypatch):
    monkeypatch.setattr(sampling, "_MOST_ROWS_READ", 50_000)
    file_indices = draw(many_files).y // N_FILE_ROWS
    assert file_indices.nunique() == len(many_files)


@pytest.fixture(scope="module")
def skewed():
    """Rows of which 3 have their own environment, 100 a rare level, and 4 a value of `late`."""
    y = np.arange(N_SKEWED_ROWS, dtype=float)
    frame = pd.DataFrame({"y": y, "env": 0, "kind": "usual"})
    frame.loc[1000:1002, "env"] = 1
    frame.loc[150_000:150_099, "kind"] = "rare"
    frame["late"] = frame.y.tail(4)
    return frame


def test_small_groups_are_in_the_sample_whole(skewed):
    sample = draw(skewed)
    assert sample.weight[sample.env == 1].tolist() == [1, 1, 1]
    assert sample.late.count() == 4
    assert len(sample) < 1.05 * N_SAMPLED


def test_the_weights_undo_the_favour_shown_to_small_groups(skewed):
    totals = [draw(skewed, seed).groupby("kind").weight.sum() for seed in range(10)]
    mean_totals = pd.DataFrame(totals).mean().to_dict()
    assert mean_totals == pytest.approx({"rare": 100, "usual": N_SKEWED_ROWS - 100}, rel=0.3)

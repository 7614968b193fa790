"""The sample is bounded, seeded and fair, and small groups are in it."""

import numpy as np
import pandas as pd
import pytest

from cvar_anchor_scale.scanning import sampling
from cvar_anchor_scale.scanning.sampling import SampleRequest, draw_sample
from tests.support import spec

SPEC = spec(numeric={}, categorical={})
N_SAMPLED = 1000


@pytest.fixture(autouse=True)
def _small_samples(monkeypatch):
    monkeypatch.setattr(sampling, "_MOST_SAMPLE_ROWS", N_SAMPLED)


def draw(source, seed=0, sampled_spec=SPEC):
    """Return a sample as a frame that is sorted by y, with each row's weight."""
    sample = draw_sample(source, SampleRequest(sampled_spec, candidates=None, seed=seed))
    frame = pd.concat(part.rows.to_pandas() for part in sample.parts)
    return frame.assign(weight=sample.weights).sort_values("y", ignore_index=True)


def write_days(folder, n_files=48, n_rows=2000):
    """Write files that take turns between two regions, with y counting all rows."""
    for index in range(n_files):
        y = n_rows * index + np.arange(n_rows, dtype=float)
        frame = pd.DataFrame({"y": y, "env": 0, "region": "ab"[index % 2]})
        frame.to_parquet(folder / f"{index:02}.parquet")
    return sorted(folder.glob("*.parquet"))


def test_it_is_seeded_and_passes_the_filter(tmp_path):
    files = write_days(tmp_path, n_files=4)
    even = spec(numeric={}, categorical={}, where="y % 2 = 0")
    first, again, other = (draw(files, seed, even).y.tolist() for seed in (0, 0, 1))
    assert first == again != other
    assert (len(set(first)), {y % 2 for y in first}) == (N_SAMPLED, {0})


def test_the_order_of_the_files_makes_no_difference(tmp_path):
    files = write_days(tmp_path, n_files=4)
    pd.testing.assert_frame_equal(draw(files), draw(files[::-1]))


def test_of_a_large_source_all_times_and_regions_are_drawn(tmp_path, monkeypatch):
    monkeypatch.setattr(sampling, "_MOST_ROWS_READ", 1)
    files = write_days(tmp_path)
    for seed in range(3):
        sample = draw(files, seed)
        assert sample.region.nunique() == 2
        assert np.histogram(sample.y, 4, (0, 96_000))[0].min() > 150
        assert sample.weight.sum() == pytest.approx(96_000, rel=0.15)


def test_a_file_that_is_not_read_whole_still_gives_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(sampling, "_MOST_ROWS_READ", 50_000)
    files = write_days(tmp_path)
    assert (draw(files).y // 2000).nunique() == len(files)


def test_small_groups_are_in_it_with_weights_that_undo_that():
    n_rows = 200_000
    frame = pd.DataFrame({"y": np.arange(n_rows, dtype=float), "env": 0, "kind": "usual"})
    frame.loc[1000:1002, "env"] = 1
    frame.loc[150_000:150_099, "kind"] = "rare"
    frame["late"] = frame.y.where(frame.y >= n_rows - 4)

    sample = draw(frame)
    assert sample.weight[sample.env == 1].tolist() == [1, 1, 1]
    assert sample.late.count() == 4
    assert len(sample) < 1.05 * N_SAMPLED

    totals = [draw(frame, seed).groupby("kind").weight.sum() for seed in range(10)]
    assert pd.DataFrame(totals).mean().to_dict() == pytest.approx(
        {"rare": 100, "usual": n_rows - 100}, rel=0.3
    )

"""A scan gives NumPy's statistics of the rows, wherever they come from and however they are cut."""

import threading

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.kernel.accumulator import Accumulator
from cvar_anchor_scale.sources import chunk
from cvar_anchor_scale.sources.row_groups import RowGroup
from tests.support import assert_matches_rows, assert_same, rows, spec


def stream(frame, batch_size):
    """Return a reader that gives a frame's rows in batches of that size."""
    return pa.Table.from_pandas(frame).to_reader(max_chunksize=batch_size)


# Shapes, batches and threads


def draw_random_shape(rng, n_categoricals):
    """Draw a frame of random height and width, with numbers x0, x1, ... and keys k0, k1, ..."""
    n_rows = int(rng.choice([1, 7, 300, 40_000]))
    n_numeric = int(rng.choice([0, 1, 3, 4, 9, 40]))
    columns = {f"x{i}": rng.normal(i, 1 + i, n_rows) for i in range(n_numeric)}
    columns["y"] = rng.normal(size=n_rows)
    columns["env"] = rng.zipf(1.5, n_rows) % 9
    columns["w"] = rng.choice([0.5, 1, 7, 1e-6], n_rows)
    for i in range(n_categoricals):
        n_levels = rng.choice([2, 5, 45])
        levels = np.sort(rng.integers(0, n_levels, n_rows))  # so that new ones keep turning up
        columns[f"k{i}"] = levels if i % 2 == 0 else levels[::-1]
    return pd.DataFrame(columns)


@pytest.mark.parametrize("seed", range(24))
def test_statistics_equal_numpy_for_random_shapes(seed):
    rng = np.random.default_rng(seed)
    frame = draw_random_shape(rng, n_categoricals=seed % 4)
    is_weighted = seed % 3 == 0
    scan_spec = spec(
        numeric={name: name for name in frame if name.startswith("x")},
        categorical={name: name for name in frame if name.startswith("k")},
        weight="w" if is_weighted else None,
    )
    n_batches = int(rng.integers(1, 9))
    batches = stream(frame, max(1, len(frame) // n_batches))
    statistics = cas.scan(scan_spec, batches, threads=1 + seed % 3)
    assert_matches_rows(statistics, frame, frame.w if is_weighted else None)


@pytest.fixture
def small_batches(monkeypatch):
    """Cut batches to 49,152 rows, an eighth of the usual, so that few rows make several."""
    monkeypatch.setattr(chunk, "_MOST_BATCH_EXPONENT", 14)
    assert chunk.choose_batch_size(n_columns=5) == 49_152


@pytest.mark.usefixtures("small_batches")
def test_levels_and_environments_may_turn_up_late():
    frame = rows(1, 75_000, 5)
    frame.loc[70_000:, "env"] = 77
    frame.loc[70_000:, "kind"] = "late"
    assert_matches_rows(cas.scan(spec(), frame, threads=1), frame)


def split_at_random(rng, frame):
    """Shuffle 3,000 rows and cut them into seven parts of unequal size."""
    order = rng.permutation(len(frame))
    cuts = rng.choice(np.arange(50, 2950, 50), 6, replace=False)
    return [frame.iloc[indices] for indices in np.split(order, np.sort(cuts))]


def make_spec_with_partitions(*, is_weighted):
    return spec(
        categorical={"kind": "kind", "code": "code"},
        partition="month",
        weight="w" if is_weighted else None,
        where="a > -3",
    )


@pytest.fixture(scope="module", params=range(8))
def seed(request):
    return request.param


@pytest.fixture(scope="module")
def whole(seed):
    """The statistics of `rows(seed, 3000)` from one thread. Odd seeds have weights."""
    scan_spec = make_spec_with_partitions(is_weighted=seed % 2 == 1)
    return cas.scan(scan_spec, rows(seed, 3000), threads=1)


def test_files_row_groups_order_and_threads_change_nothing(seed, whole, tmp_path):
    rng = np.random.default_rng(seed)
    for i, part in enumerate(split_at_random(rng, rows(seed, 3000))):
        part.to_parquet(tmp_path / f"{i}.parquet", row_group_size=int(rng.integers(20, 900)))
    assert_same(whole, cas.scan(whole.spec, tmp_path, threads=1 + seed % 4))


def test_the_order_of_merging_changes_nothing(seed, whole):
    rng = np.random.default_rng(seed)
    pooled = seed % 4 == 3
    parts = split_at_random(rng, rows(seed, 3000))
    unmerged = [cas.scan(whole.spec, part, pooled=pooled) for part in parts]
    while len(unmerged) > 1:
        first = unmerged.pop(rng.integers(len(unmerged)))
        second = unmerged.pop(rng.integers(len(unmerged)))
        unmerged.append(first + second)
    assert_same(whole, unmerged[0], compare_pooled=not pooled)


def test_restarting_the_sums_changes_nothing(monkeypatch):
    table = pa.Table.from_pandas(rows(2, 5000))
    expected = cas.scan(spec(), table)
    monkeypatch.setattr(Accumulator, "is_due", True)  # after every batch
    assert_same(expected, cas.scan(spec(), [table.slice(0, 10), table.slice(10)]))
    assert_same(expected, cas.scan(spec(), table.to_reader(max_chunksize=100)))


@pytest.mark.usefixtures("small_batches")
def test_one_row_group_is_shared_between_threads(tmp_path, monkeypatch):
    frame = rows(6, 250_000, 3)
    frame.to_parquet(tmp_path / "one.parquet", row_group_size=len(frame))
    thread_ids = set()
    meeting = threading.Barrier(2, timeout=60)
    take_batch = RowGroup.take_batch

    def take_batch_after_meeting(self, index):
        """Hold each thread at its first batch, until the other has come for one too."""
        if threading.get_ident() not in thread_ids:
            thread_ids.add(threading.get_ident())
            meeting.wait()
        return take_batch(self, index)

    monkeypatch.setattr(RowGroup, "take_batch", take_batch_after_meeting)
    strata = cas.scan(spec(), tmp_path, threads=2).to_pandas()
    assert len(thread_ids) == 2
    np.testing.assert_allclose(strata.target_mean, frame.groupby("env").y.mean(), atol=1e-12)


# Kinds of frame


def mix_objects(frame):
    """Write every other environment as a string, and add a column that Arrow cannot hold."""
    environments = frame.env.tolist()
    environments[1::2] = map(str, environments[1::2])
    return frame.assign(env=environments, junk=object())


CONVERTERS = {
    "table": pa.Table.from_pandas,
    "batch": pa.RecordBatch.from_pandas,
    "reader": lambda frame: stream(frame, 37),
    "dataset": lambda frame: ds.dataset(pa.Table.from_pandas(frame)),
    "pandas": lambda frame: frame,
    "pandas with an index": lambda frame: frame.set_index("env"),
    "pandas nullable": lambda frame: frame.convert_dtypes(),
    "pandas categorical": lambda frame: frame.astype({"kind": "category", "env": "category"}),
    "pandas mixed objects": mix_objects,
    "polars": pl.from_pandas,
    "polars with NaN": lambda frame: pl.from_pandas(frame, nan_to_null=False),
    "polars categorical": lambda frame: pl.from_pandas(frame).cast({"kind": pl.Categorical}),
    "polars lazy": lambda frame: pl.from_pandas(frame).lazy(),
    "duckdb": lambda frame: duckdb.connect().from_df(frame),
    "dict": lambda frame: {name: frame[name].to_numpy() for name in frame},
}


@pytest.mark.parametrize("kind", CONVERTERS)
def test_every_kind_of_frame_gives_the_same_counts_and_statistics(kind):
    frame = rows()
    frame.loc[::10, "a"] = np.nan  # 60 rows are dropped
    frame.loc[5::50, "b"] = np.nan  # 12 others fail the filter
    statistics = cas.scan(spec(where="b > -100"), CONVERTERS[kind](frame))
    assert statistics.rows == {"read": 600, "filtered": 12, "dropped": 60, "used": 528}
    assert statistics.dropped_by == {"a": 60}
    assert_matches_rows(statistics, frame.dropna())


# Counting rows

# Rows 0 and 7 are sound, 5 and 6 fail the filter `b > 0`, and row 1 has two faults.
FAULTY_ROWS = {
    "y": [1, None, 3, 4, 5, 6, 7, 8],
    "a": [1, np.inf, np.nan, 1, 1, 1, np.nan, 2],
    "b": [1, 1, 1, 1, 1, None, 0, 1],
    "env": [1, 1, 1, np.nan, 1, 1, 1, 1],
    "kind": ["u", "u", "u", "u", None, "u", "u", "u"],
}


def test_every_row_is_counted_once_and_drops_by_cause():
    statistics = cas.scan(spec(where="b > 0"), FAULTY_ROWS)
    assert statistics.rows == {"read": 8, "filtered": 2, "dropped": 4, "used": 2}
    assert statistics.dropped_by == {"a": 2, "target": 1, "environment": 1, "kind": 1}


def test_max_dropped_is_a_share_of_the_rows_that_pass_the_filter():
    assert cas.scan(spec(where="b > 0"), FAULTY_ROWS, max_dropped=0.67).rows["used"] == 2
    with pytest.raises(cas.DataError, match=r"66.7%.*a \(2\)"):
        cas.scan(spec(where="b > 0"), FAULTY_ROWS, max_dropped=0.66)


# Weights


def test_integer_weights_equal_repeated_rows():
    # An environment and a level have no weight at all, so neither may be in the statistics.
    frame = rows()
    frame.loc[frame.env == 3, "w"] = 0
    frame.loc[frame.w == 0, "kind"] = "weightless"
    weighted = cas.scan(spec(weight="w"), frame)
    repeated = cas.scan(spec(), frame.loc[frame.index.repeat(frame.w)])
    assert weighted.rows["used"] == 600
    assert_same(
        weighted,
        repeated,
        accounting=False,
        compare_stratum_rows=False,
        compare_square_weight=False,
    )


def test_a_negative_weight_is_an_error():
    with pytest.raises(cas.DataError, match="weight -1"):
        cas.scan(spec(weight="w - 1"), rows())


# Features


@pytest.mark.parametrize(
    "hours",
    [
        pytest.param(np.arange(600) % 24, id="one period"),
        pytest.param(np.arange(600) - 300, id="many periods on both sides of zero"),
        pytest.param(np.linspace(0, 50, 600), id="fractions"),
    ],
)
def test_a_periodic_term_is_its_sines_and_cosines(hours):
    waves = {}
    for harmonic in (1, 2):
        angles = 2 * np.pi * harmonic * hours / 24
        waves[f"h_sin{harmonic}"] = np.sin(angles)
        waves[f"h_cos{harmonic}"] = np.cos(angles)

    frame = rows().assign(h=hours)
    statistics = cas.scan(spec(periodic={"h": {"of": "h", "period": 24, "harmonics": 2}}), frame)
    assert statistics.features == ["a", "b", *waves, "kind=v", "kind=w"]
    assert_matches_rows(statistics, frame.assign(**waves))


def test_a_sine_that_is_always_zero_is_constant_and_not_noise():
    scan_spec = spec(periodic={"h": {"of": "month", "period": 4, "harmonics": 2}})
    with pytest.warns(cas.CvarAnchorWarning, match="Constant.*h_sin2"):
        model = cas.fit(cas.scan(scan_spec, rows()))
    assert model.coefficients["h_sin2"] == 0


def test_logarithms_and_products_keep_their_nulls_in_sliced_batches():
    frame = rows()
    frame.loc[frame.b <= -1, "a"] = np.nan
    scan_spec = spec(numeric={"f": "ln(a)", "g": "ln(code)", "h": "f * g", "k": "ln(a + 1)"})
    statistics = cas.scan(scan_spec, stream(frame, 37))

    used = frame[frame.a > 0]
    log_a = np.log(used.a)
    log_code = np.log(used.code)
    expected = used.assign(f=log_a, g=log_code, h=log_a * log_code, k=np.log(used.a + 1))
    assert_matches_rows(statistics, expected)


# Environments


def test_crossed_environments_stay_apart():
    # Joined by a bare bar, both pairs would be "a|b|c".
    frame = {"y": [1.0, 2, 3, 4], "p": ["a|b", "a", "a", None], "q": ["c", "b|c", "b|c", None]}
    statistics = cas.scan(cas.Spec(target="y", environment=["p", "q"]), frame)
    assert statistics.environments == ["a\\|b|c", "a|b\\|c"]
    assert statistics.dropped_by == {"environment": 1}
    assert statistics.subset(environments=[("a", "b|c")]).rows["used"] == 2


def test_each_of_ten_thousand_environments_has_its_mean():
    frame = rows(3, 30_000, 10_000)
    strata = cas.scan(spec(environment=["env", "month > 0"]), frame, pooled=True).to_pandas()
    environments = [int(name.removesuffix("|true")) for name in strata.environment]
    means = frame.groupby("env").y.mean()
    np.testing.assert_allclose(strata.target_mean, means[environments], atol=1e-12)


# Rounding


@pytest.mark.parametrize("pooled", [False, True], ids=["full", "pooled"])
def test_an_offset_of_a_unix_time_leaves_the_slope(pooled):
    frame = rows(4, 50_000)
    shifted = frame.assign(a=frame.a + 1.7e9)
    plain_model = cas.fit(cas.scan(spec(), frame, pooled=pooled), gamma=4)
    shifted_model = cas.fit(cas.scan(spec(), shifted, pooled=pooled), gamma=4)
    assert shifted_model.coefficients == pytest.approx(plain_model.coefficients, rel=1e-6)


def test_an_early_outlier_of_tiny_weight_costs_no_digits():
    frame = rows(5, 2000, 2).assign(w=1.0)
    first_batch = frame.index[:4]
    frame.loc[first_batch, "a"] = 1e9
    frame.loc[first_batch, "w"] = 1e-18
    statistics = cas.scan(spec(weight="w"), stream(frame, 4), threads=1)
    assert_matches_rows(statistics, frame, frame.w)


def test_values_too_large_to_square_are_an_error():
    with pytest.raises(cas.DataError, match="values of a are too large"):
        cas.scan(spec(numeric={"a": "a * 1e200"}), rows())

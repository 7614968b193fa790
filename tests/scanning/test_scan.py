import re
import resource
import threading

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.kernel.accumulator import Accumulator
from cvar_anchor_scale.sources.row_groups import RowGroup
from tests.support import SPEC_TEXT, assert_matches_rows, assert_same, process, rows, spec


@pytest.mark.parametrize("seed", range(24))
def test_statistics_equal_numpy_for_random_shapes(seed):
    random = np.random.default_rng(seed)
    count, width, keys = (
        int(random.choice([1, 7, 300, 40_000])),
        int(random.choice([0, 1, 3, 4, 9, 40])),
        seed % 4,
    )
    frame = pd.DataFrame(
        {f"x{i}": random.normal(i, 1 + i, count) for i in range(width)}
        | {"y": random.normal(size=count)}
    )
    frame = frame.assign(env=random.zipf(1.5, count) % 9, w=random.choice([0.5, 1, 7, 1e-6], count))
    for i in range(keys):  # sorted, so that levels keep turning up
        frame[f"k{i}"] = np.sort(random.integers(0, random.choice([2, 5, 45]), count))[:: (-1) ** i]
    weighted = seed % 3 == 0
    own = spec(
        numeric={f"x{i}": f"x{i}" for i in range(width)},
        categorical={f"k{i}": f"k{i}" for i in range(keys)},
        weight="w" if weighted else None,
    )
    batches = pa.Table.from_pandas(frame).to_reader(
        max_chunksize=max(1, count // int(random.integers(1, 9)))
    )
    assert_matches_rows(
        cas.scan(own, batches, threads=1 + seed % 3), frame, frame.w if weighted else None
    )


def test_levels_and_environments_that_turn_up_late():
    frame = rows(1, 600_000, 5)
    frame.loc[550_000:, ["env", "kind"]] = 77, "late"
    assert_matches_rows(cas.scan(spec(), frame, threads=1), frame)


@pytest.mark.parametrize("seed", range(8))
def test_any_chunking_order_thread_count_or_merge_order(seed, tmp_path):
    random, frame = np.random.default_rng(seed), rows(seed, 3000)
    own = spec(
        categorical={"kind": "kind", "code": "code"},
        partition="month",
        weight="w" if seed % 2 else None,
        where="a > -3",
    )
    whole, order = cas.scan(own, frame, threads=1), random.permutation(len(frame))
    parts = [
        frame.iloc[piece]
        for piece in np.split(
            order, np.sort(random.choice(np.arange(50, 2950, 50), 6, replace=False))
        )
    ]
    for i, part in enumerate(parts):
        part.to_parquet(tmp_path / f"{i}.parquet", row_group_size=int(random.integers(20, 900)))
    assert_same(whole, cas.scan(own, tmp_path, threads=1 + seed % 4))
    pooled = seed % 4 == 3
    pieces = [cas.scan(own, part, pooled=pooled) for part in parts]
    while len(pieces) > 1:
        pieces.append(
            pieces.pop(random.integers(len(pieces))) + pieces.pop(random.integers(len(pieces)))
        )
    assert_same(whole, pieces[0], compare_pooled=not pooled)


def test_restarting_the_sums_changes_nothing(monkeypatch):
    table = pa.Table.from_pandas(rows(2, 5000))
    whole = cas.scan(spec(), table)
    monkeypatch.setattr(Accumulator, "is_due", True)
    assert_same(whole, cas.scan(spec(), [table.slice(0, 10), table.slice(10)]))
    assert_same(whole, cas.scan(spec(), table.to_reader(max_chunksize=100)))


SOURCES = {
    "table": pa.Table.from_pandas,
    "batch": pa.RecordBatch.from_pandas,
    "reader": lambda frame: pa.Table.from_pandas(frame).to_reader(max_chunksize=37),
    "dataset": lambda frame: ds.dataset(pa.Table.from_pandas(frame)),
    "pandas": lambda frame: frame,
    "pandas with an index": lambda frame: frame.set_index("env"),
    "pandas nullable": lambda frame: frame.convert_dtypes(),
    "pandas categorical": lambda frame: frame.astype({"kind": "category", "env": "category"}),
    "pandas mixed objects": lambda frame: frame.assign(
        env=[str(e) if i % 2 else e for i, e in enumerate(frame.env)], junk=object()
    ),
    "polars": pl.from_pandas,
    "polars with NaN": lambda frame: pl.from_pandas(frame, nan_to_null=False),
    "polars categorical": lambda frame: pl.from_pandas(frame).cast({"kind": pl.Categorical}),
    "polars lazy": lambda frame: pl.from_pandas(frame).lazy(),
    "duckdb": lambda frame: duckdb.connect().from_df(frame),
    "dict": lambda frame: {name: frame[name].to_numpy() for name in frame},
}


@pytest.mark.parametrize("source", SOURCES)
def test_every_kind_of_frame(source):
    frame = rows()
    frame.loc[::10, "a"], frame.loc[5::50, "b"] = np.nan, np.nan
    statistics = cas.scan(spec(where="b > -100"), SOURCES[source](frame))
    assert (statistics.rows, statistics.dropped_by) == (
        {"read": 600, "filtered": 12, "dropped": 60, "used": 528},
        {"a": 60},
    )
    assert_matches_rows(statistics, frame.dropna())


def test_every_row_is_counted_once_and_drops_by_cause():
    frame = {
        "y": [1, None, 3, 4, 5, 6, 7, 8],
        "a": [1, np.inf, np.nan, 1, 1, 1, np.nan, 2],
        "b": [1, 1, 1, 1, 1, None, 0, 1],
        "env": [1, 1, 1, np.nan, 1, 1, 1, 1],
        "kind": ["u", "u", "u", "u", None, "u", "u", "u"],
    }
    statistics = cas.scan(spec(where="b > 0"), frame)
    assert statistics.rows == {"read": 8, "filtered": 2, "dropped": 4, "used": 2}
    assert statistics.dropped_by == {"a": 2, "target": 1, "environment": 1, "kind": 1}
    assert cas.scan(spec(where="b > 0"), frame, max_dropped=0.67).rows["used"] == 2
    with pytest.raises(cas.DataError, match=r"66.7%.*a \(2\)"):
        cas.scan(spec(where="b > 0"), frame, max_dropped=0.66)


def test_integer_weights_equal_repeated_rows():
    frame = rows()
    frame.loc[frame.env == 3, "w"] = 0
    frame.loc[frame.w == 0, "kind"] = "weightless"
    weighted = cas.scan(spec(weight="w"), frame)
    assert weighted.rows["used"] == 600
    assert_same(
        weighted,
        cas.scan(spec(), frame.loc[frame.index.repeat(frame.w)]),
        accounting=False,
        compare_stratum_rows=False,
        compare_square_weight=False,
    )
    with pytest.raises(cas.DataError, match="weight -1"):
        cas.scan(spec(weight="w - 1"), frame)


@pytest.mark.parametrize(
    "values", [np.arange(600) % 24, np.arange(600) - 300, np.linspace(0, 50, 600)]
)
def test_periodic_terms(values):
    frame = rows().assign(h=values)
    waves = {
        f"h_{wave.__name__}{k}": wave(2 * np.pi * k * values / 24)
        for k in (1, 2)
        for wave in (np.sin, np.cos)
    }
    statistics = cas.scan(spec(periodic={"h": {"of": "h", "period": 24, "harmonics": 2}}), frame)
    assert statistics.features == ["a", "b", *waves, "kind=v", "kind=w"]
    assert_matches_rows(statistics, frame.assign(**waves))


def test_a_sine_that_is_always_zero_is_constant_and_not_noise():
    with pytest.warns(cas.CvarAnchorWarning, match="Constant.*h_sin2"):
        model = cas.fit(
            cas.scan(spec(periodic={"h": {"of": "month", "period": 4, "harmonics": 2}}), rows())
        )
    assert model.coefficients["h_sin2"] == 0


def test_crossed_environments_stay_apart():
    frame = {"y": [1.0, 2, 3, 4], "p": ["a|b", "a", "a", None], "q": ["c", "b|c", "b|c", None]}
    statistics = cas.scan(cas.Spec(target="y", environment=["p", "q"]), frame)
    assert (statistics.environments, statistics.dropped_by) == (
        ["a\\|b|c", "a|b\\|c"],
        {"environment": 1},
    )
    assert statistics.subset(environments=[("a", "b|c")]).rows["used"] == 2


def test_many_environments():
    frame = rows(3, 30_000, 10_000)
    table = cas.scan(spec(environment=["env", "month > 0"]), frame, pooled=True).to_pandas()
    expected = frame.groupby("env").y.mean()
    np.testing.assert_allclose(
        table.target_mean,
        expected[[int(name.split("|")[0]) for name in table.environment]],
        atol=1e-12,
    )


@pytest.mark.parametrize("pooled", [False, True])
def test_an_offset_of_a_unix_time_leaves_the_slope(pooled):
    frame = rows(4, 50_000)
    plain, offset = (
        cas.fit(cas.scan(spec(), frame.assign(a=frame.a + shift), pooled=pooled), gamma=4)
        for shift in (0, 1.7e9)
    )
    assert offset.coefficients == pytest.approx(plain.coefficients, rel=1e-6)


def test_an_early_outlier_of_tiny_weight_costs_no_digits():
    frame = rows(5, 2000, 2).assign(w=1.0)
    frame.loc[:3, ["a", "w"]] = 1e9, 1e-18
    assert_matches_rows(
        cas.scan(
            spec(weight="w"), pa.Table.from_pandas(frame).to_reader(max_chunksize=4), threads=1
        ),
        frame,
        frame.w,
    )


def test_values_too_large_to_square_are_an_error():
    with pytest.raises(cas.DataError, match="values of a are too large"):
        cas.scan(spec(numeric={"a": "a * 1e200"}), rows())


@pytest.mark.parametrize("mebibytes", [400, 1_550])
def test_a_tiny_scan_under_ulimit(tmp_path, mebibytes):
    (tmp_path / "s.toml").write_text(SPEC_TEXT)
    rows().to_parquet(tmp_path / "rows.parquet")
    cas.scan(spec(), rows())  # so that the kernel is compiled

    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (mebibytes << 20, mebibytes << 20))

    done = process(
        "scan",
        "s.toml",
        "rows.parquet",
        "-o",
        "o.parquet",
        "--threads",
        2,
        cwd=tmp_path,
        preexec_fn=cap,
    )
    is_named = done.returncode == 3 and "`ulimit -v` allows" in done.stderr
    assert done.returncode == 0 or (is_named and mebibytes < 1_000), done.stderr


def test_one_row_group_is_shared_between_threads(tmp_path, monkeypatch):
    frame, threads, batch = rows(6, 2_000_000, 3), set(), RowGroup.take_batch
    pq.write_table(pa.Table.from_pandas(frame), tmp_path / "one.parquet", row_group_size=len(frame))
    meeting = threading.Barrier(2, timeout=60)

    def decode_after_meeting(self, index):
        if threading.get_ident() not in threads:
            threads.add(threading.get_ident())
            meeting.wait()
        return batch(self, index)

    monkeypatch.setattr(RowGroup, "take_batch", decode_after_meeting)
    table = cas.scan(spec(), tmp_path, threads=2).to_pandas()
    assert len(threads) == 2
    np.testing.assert_allclose(table.target_mean, frame.groupby("env").y.mean(), atol=1e-12)


@pytest.mark.parametrize(
    ("change", "advice"),
    [
        (('"env"', '"id"'), "coarser key. Or use --pooled"),
        (('kind = "kind"', 'kind = "id"'), "'kind' has .* levels"),
    ],
)
@pytest.mark.slow
def test_an_id_as_a_key_is_refused_under_a_memory_cap(tmp_path, change, advice):
    numeric = "".join(f'x{i} = "a + {i}"\n' for i in range(30))
    (tmp_path / "s.toml").write_text(
        SPEC_TEXT.replace(*change).replace("[numeric]\n", f"[numeric]\n{numeric}")
    )
    rows(7, 1_000_000).rename_axis("id").reset_index().to_parquet(tmp_path / "rows.parquet")

    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30))

    done = process(
        "scan",
        tmp_path / "s.toml",
        tmp_path / "rows.parquet",
        "-o",
        tmp_path / "o.parquet",
        "--threads",
        2,
        preexec_fn=cap,
    )
    assert done.returncode == 2, done.stderr
    assert " GB of memory" in done.stderr
    assert re.search(advice, done.stderr)


def test_the_memory_option_is_a_limit():
    with pytest.raises(cas.SpecError, match=r"limit is 1.0 MB \(--memory\)"):
        cas.scan(spec(), rows(0, 5000, 5000), memory="1MB")


def test_logarithms_and_products_keep_their_nulls_in_sliced_batches():
    frame = rows().assign(a=lambda own: own.a.where(own.b > -1))
    own = spec(numeric={"f": "ln(a)", "g": "ln(code)", "h": "f * g", "k": "ln(a + 1)"})
    statistics, used = (
        cas.scan(own, pa.Table.from_pandas(frame).to_reader(max_chunksize=37)),
        frame[frame.a > 0],
    )
    f, g = np.log(used.a), np.log(used.code)
    assert_matches_rows(statistics, used.assign(f=f, g=g, h=f * g, k=np.log(used.a + 1)))

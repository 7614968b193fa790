"""Ranges, outliers, effective sizes, and the row counts of subsets."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import cvar_anchor_scale as cas
from tests.support import ROOT, quiet, rows, spec

MILES = {"target": "fare", "environment": "zone", "numeric": {"miles": "miles"}}


def trips(seed=0, count=60_000, sigma=1.0, zones=30):
    random = np.random.default_rng(seed)
    miles = random.lognormal(0.5, sigma, count)
    return pd.DataFrame(
        {
            "miles": miles,
            "fare": 2.5 * miles + random.normal(size=count),
            "zone": np.arange(count) % zones,
        }
    )


def test_info_shows_each_range(cli):
    frame = rows()
    expected = {
        name: [frame[column].min(), frame[column].max()]
        for name, column in zip(["a", "b", "target"], "aby", strict=True)
    }
    assert cli("scan spec.toml rows.csv -o s.parquet --pooled --json").json["ranges"] == expected
    assert f"{frame.a.max():.6g}" in cli("info s.parquet").out
    some = cas.scan(spec(), frame).subset(environments=[3], features=["b"]).info()["ranges"]
    assert some["b"] == [frame.b[frame.env == 3].min(), frame.b[frame.env == 3].max()]
    assert (
        "do not hold the columns' ranges"
        in cli("info", ROOT / "tests/fixtures/v1/full.parquet").out
    )


@pytest.mark.parametrize("pooled", [False, True])
@pytest.mark.parametrize(
    "outliers",
    [
        {7: 3e5},
        {7: -3e5},
        {7: 2e3},
        {7: 3e5, 8: -2e5},
        dict.fromkeys(range(5), 3e5),
        dict.fromkeys(range(0, 150, 30), 3e5),
    ],
)
def test_a_few_rows_that_carry_the_variance_are_pointed_out(outliers, pooled):
    frame = trips()
    frame.loc[list(outliers), "miles"] = list(outliers.values())
    with pytest.warns(
        cas.CvarAnchorWarning, match="of the variance of miles: it reaches -?(30|2)0+,.*`where`"
    ):
        statistics = cas.scan(MILES, frame, pooled=pooled)
    with pytest.warns(cas.CvarAnchorWarning, match="of the variance of miles"):
        cas.fit(statistics, alpha=1)


@pytest.mark.parametrize("sigma", [0.5, 1, 1.5])
@pytest.mark.parametrize("count", [100, 2_000, 60_000])
def test_clean_lognormal_data_stays_quiet(count, sigma):
    with quiet():
        for seed in range(8):
            cas.scan(MILES, trips(seed, count, sigma), pooled=bool(seed % 2))


def test_a_rare_flag_and_an_outlier_without_weight_stay_quiet():
    frame = trips().assign(w=1.0)
    frame.loc[7, ["miles", "w"]] = 3e5, 1e-12
    with quiet():
        cas.scan(MILES | {"weight": "w", "numeric": {"miles": "miles", "rare": "w < 1"}}, frame)


def test_noise_counts_by_the_effective_size():
    random, count = np.random.default_rng(0), 60_000
    frame = pd.DataFrame(
        {
            "y": random.normal(size=count),
            "env": np.arange(count) % 300,
            "w": random.lognormal(0, 1, count),
        }
    )
    own = cas.Spec(target="y", environment="env", weight="w")
    for pooled in (False, True):
        assert cas.fit(cas.scan(own, frame, pooled=pooled), alpha=0.1).noise_share > 0.85
    debiased = cas.fit(cas.scan(own, frame), alpha=1, method="debiased-anchor")
    expected = 0
    for _, group in frame.groupby("env"):
        mean, size = np.average(group.y, weights=group.w), group.w.sum() ** 2 / (group.w**2).sum()
        noise = np.average((group.y - mean) ** 2, weights=group.w) / (size - 1)
        expected += group.w.sum() / frame.w.sum() * ((mean - debiased.intercept) ** 2 - noise)
    assert debiased.penalty == pytest.approx(expected, rel=1e-6)


def test_weighted_statistics_of_format_1_cannot_tell_the_noise():
    old = cas.Statistics.load(ROOT / "tests/fixtures/v1/full.parquet")
    assert old.spec.weight
    with pytest.warns(cas.CvarAnchorWarning, match="lacks the environments' effective sizes"):
        assert cas.fit(old, alpha=0.5).noise_share is None
    with pytest.warns(cas.CvarAnchorWarning, match="row counts stand in"):
        cas.fit(old, alpha=0.5, gamma=0.1, method="debiased-anchor")


def test_subsets_put_together_count_each_row_once(tmp_path):
    own = spec(where="b > -1", weight="w", numeric={"a": "ln(a + 2)"}, partition="month")
    first, second = cas.scan(own, rows(0)), cas.scan(own, rows(1))
    both = first + second
    both.subset(partitions=[1]).save(tmp_path / "1.parquet")
    pieces = [cas.Statistics.load(tmp_path / "1.parquet"), both.subset(partitions=[2])]
    assert sum(pieces).rows == both.subset(partitions=[1, 2]).rows
    whole = sum([*pieces, first.subset(partitions=[3, 4]) + second.subset(partitions=[3, 4])])
    assert (whole.rows, whole.dropped_by) == (both.rows, both.dropped_by)
    assert first.merge(first, allow_repeats=True).rows == {
        name: 2 * count for name, count in first.rows.items()
    }


def test_edited_anchor_rows_are_refused(tmp_path):
    cas.scan(spec(environment=None, anchors={"z": "code"}), rows()).save(tmp_path / "s.parquet")
    table = pq.read_table(tmp_path / "s.parquet")
    for name in ("anchor numeric z", "anchor weight"):
        edited = pa.array([[value + 1 for value in table[name][0].as_py()]], table[name].type)
        pq.write_table(
            table.set_column(table.column_names.index(name), name, edited), tmp_path / "e.parquet"
        )
        with pytest.raises(cas.DataError, match="checksum"):
            cas.Statistics.load(tmp_path / "e.parquet")

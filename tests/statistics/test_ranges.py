"""Statistics keep each column's range, and point out the outliers that it reveals."""

import numpy as np
import pandas as pd
import pytest

import cvar_anchor_scale as cas
from tests.support import ROOT, quiet, rows, spec

FARES = {"target": "fare", "environment": "zone", "numeric": {"miles": "miles"}}
N_ZONES = 30


def find_range(column):
    return [column.min(), column.max()]


def test_scan_reports_each_range_as_json(cli):
    frame = rows()
    report = cli("scan spec.toml rows.csv -o s.parquet --pooled --json").json
    assert report["ranges"] == {
        "a": find_range(frame.a),
        "b": find_range(frame.b),
        "target": find_range(frame.y),
    }


def test_info_shows_the_ranges_in_a_file(cli):
    assert cli("scan spec.toml rows.csv -o s.parquet --pooled").code == 0
    assert f"{rows().a.max():.6g}" in cli("info s.parquet").out


def test_info_says_that_format_1_has_no_ranges(cli):
    outcome = cli("info", ROOT / "tests/fixtures/v1/full.parquet")
    assert "do not hold the columns' ranges" in outcome.out


def test_a_subset_has_the_ranges_of_its_rows():
    frame = rows()
    subset = cas.scan(spec(), frame).subset(environments=[3], features=["b"])
    assert subset.info()["ranges"]["b"] == find_range(frame.b[frame.env == 3])


def draw_trips(seed=0, n_rows=60_000, sigma=1.0):
    """Draw trips with lognormal lengths. Successive rows go to successive zones."""
    rng = np.random.default_rng(seed)
    miles = rng.lognormal(0.5, sigma, n_rows)
    return pd.DataFrame(
        {
            "miles": miles,
            "fare": 2.5 * miles + rng.normal(size=n_rows),
            "zone": np.arange(n_rows) % N_ZONES,
        }
    )


@pytest.mark.parametrize("pooled", [False, True], ids=["full", "pooled"])
@pytest.mark.parametrize(
    "miles_by_row",
    [
        pytest.param({7: 3e5}, id="one high"),
        pytest.param({7: -3e5}, id="one low"),
        pytest.param({7: 2e3}, id="one moderate"),
        pytest.param({7: 3e5, 8: -2e5}, id="high and low"),
        pytest.param(dict.fromkeys(range(5), 3e5), id="five in five zones"),
        pytest.param(dict.fromkeys(range(0, 5 * N_ZONES, N_ZONES), 3e5), id="five in one zone"),
    ],
)
def test_a_few_rows_that_carry_the_variance_are_pointed_out(miles_by_row, pooled):
    frame = draw_trips()
    frame.loc[list(miles_by_row), "miles"] = list(miles_by_row.values())
    advice = "of the variance of miles: it reaches -?(30|2)0+,.*`where`"
    with pytest.warns(cas.CvarAnchorWarning, match=advice):
        statistics = cas.scan(FARES, frame, pooled=pooled)
    with pytest.warns(cas.CvarAnchorWarning, match="of the variance of miles"):
        cas.fit(statistics, alpha=1)


@pytest.mark.parametrize("sigma", [0.5, 1, 1.5])
@pytest.mark.parametrize("n_rows", [100, 2_000, 60_000])
def test_clean_lognormal_data_stays_quiet(n_rows, sigma):
    with quiet():
        for seed in range(8):
            cas.scan(FARES, draw_trips(seed, n_rows, sigma), pooled=seed % 2 == 1)


def test_a_rare_flag_and_an_outlier_without_weight_stay_quiet():
    frame = draw_trips().assign(w=1.0)
    frame.loc[7, "miles"] = 3e5
    frame.loc[7, "w"] = 1e-12
    weighted = FARES | {"weight": "w", "numeric": {"miles": "miles", "rare": "w < 1"}}
    with quiet():
        cas.scan(weighted, frame)

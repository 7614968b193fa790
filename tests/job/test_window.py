"""Windows and holdouts by partition, and trends that move with them."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.scanning.window import Window, order_partitions
from tests.job.nights import (
    SPEC,
    assert_fitted_on,
    compute_mean_risk,
    count_chunks_read,
    draw_month,
    load_current,
    name_month,
    write_job,
    write_month,
)

POOLING = pytest.mark.parametrize("scan", ["", "[scan]\npooled = true"], ids=["full", "pooled"])


@pytest.fixture
def months(cli):
    return [write_month(index, draw_month(index, count=400)) for index in range(5)]


def find_first_day(index):
    """Return the day on which a month starts, counted from 1970 as the trend counts it."""
    return float(np.datetime64(name_month(index)).astype(int))


def replace_in_job(old, new):
    job = Path("job.toml")
    job.write_text(job.read_text().replace(old, new))


@POOLING
def test_a_night_equals_work_on_the_rows_of_its_window(cli, months, scan):
    write_job(more=scan)
    cli("run job.toml")
    earlier = load_current()
    months.append(write_month(5))
    manifest = cli("run job.toml --json").json

    assert count_chunks_read(manifest) == 1
    assert manifest["train"]["partitions"] == [name_month(index) for index in (2, 3, 4)]
    model = load_current()
    knots = model.spec.spline["days"].knots
    assert knots == tuple(map(find_first_day, [2, 3, 4, 5]))
    assert_fitted_on(model, months[2:5])

    (new,) = manifest["evaluation"]["results"]
    (published,) = manifest["evaluation"]["published"]["results"]
    assert new["mean_risk"] == pytest.approx(compute_mean_risk(model, months[5]), rel=1e-9)
    assert published["mean_risk"] == pytest.approx(compute_mean_risk(earlier, months[5]), rel=1e-9)
    assert published["tail_risk"] == pytest.approx(earlier.evaluate(months[5]).tail_risk, rel=1e-9)


@POOLING
def test_partitions_need_not_follow_the_files(cli, months, scan):
    mixed = pd.concat(months).sample(frac=1, random_state=0)
    for name in os.listdir("rows"):
        os.remove(f"rows/{name}")
    mixed[:900].to_csv("rows/a.csv", index=False)
    mixed[900:].to_parquet("rows/b.parquet")
    write_job(more=scan)
    (result,) = cli("run job.toml --json").json["evaluation"]["results"]
    assert_fitted_on(load_current(), months[1:4])
    assert result["mean_risk"] == pytest.approx(compute_mean_risk(load_current(), months[4]))


@pytest.mark.parametrize("unit", ["day", "week", "quarter", "year"])
def test_a_trend_is_exact_in_every_unit(cli, unit):
    frame = pd.concat([draw_month(index, count=100) for index in range(0, 30, 3)])
    if unit == "day":
        frame = frame[:200]  # two months, or there would be hundreds of partitions
    write_month(0, frame)
    write_job(train="trend = 'days'", holdout="", spec=SPEC.replace("month", unit))
    assert cli("run job.toml").code == 0
    assert_fitted_on(load_current(), [pd.read_parquet("rows")])


def test_a_trend_of_rows_dated_by_the_month_ends_at_the_last_date(cli, months):
    for index, frame in enumerate(months):
        write_month(index, frame.assign(t=pd.Timestamp(name_month(index))))
    write_job()
    cli("run job.toml")
    knots = load_current().spec.spline["days"].knots
    assert knots[-1] == find_first_day(3)


def test_rows_with_wild_dates_are_no_partitions_to_count(cli, months):
    wild = months[0][:3].assign(t=pd.to_datetime(["2088-01-24", "2023-07-02", "2008-12-31"]))
    write_month(9, wild)
    write_job()
    outcome = cli("run job.toml --json")
    assert outcome.json["holdout"]["partitions"] == [name_month(4)]
    assert "2023-07-01, 2088-01-01" in outcome.err
    assert_fitted_on(load_current(), months[1:4])


def test_a_holdout_with_its_own_source_gets_the_same_knots(cli, months):
    test = draw_month(7)
    test.to_parquet("test.parquet")
    write_job(holdout="sources = 'test.parquet'")
    (result,) = cli("run job.toml --json").json["evaluation"]["results"]
    assert_fitted_on(load_current(), months[2:])
    assert result["mean_risk"] == pytest.approx(compute_mean_risk(load_current(), test))


def write_source(kind, months):
    """Write the months into `rows`, as one kind of source."""
    import deltalake

    for index, frame in enumerate(months):
        if kind == "Delta":
            deltalake.write_deltalake("rows", frame, mode="append")
        elif kind == "folders":
            frame.to_parquet("rows", partition_cols=["m"])
        elif kind == "zoned times":
            zoned = frame.t.dt.tz_localize("UTC").dt.tz_convert("EST")
            write_month(index, frame.assign(t=zoned))
        else:
            write_month(index, frame)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Delta", "Dask", "no store", "zoned times", "folders"])
def test_a_window_rolls_over_any_source(cli, kind):
    # The folders m=8 to m=12 are in another order as text than as numbers.
    months = [draw_month(index, count=300).assign(m=index + 8) for index in range(5)]
    write_source(kind, months)

    scan = "[scan]\npooled = true\n"
    if kind == "Dask":
        scan += "dask = 'local'"
    if kind == "folders":
        write_job(train="last = 3", more=scan, spec=SPEC.replace("date_trunc('month', t)", "m"))
    else:
        write_job(more=scan)
    if kind == "no store":
        replace_in_job("store = 'store'", "")

    (result,) = cli("run job.toml --json").json["evaluation"]["results"]
    assert_fitted_on(load_current(), months[1:4])
    assert result["mean_risk"] == pytest.approx(compute_mean_risk(load_current(), months[4]))


def test_dropped_rows_count_against_the_partition_of_their_file(cli, months):
    holdout = months[4]
    holdout.loc[:39, "y"] = np.nan
    write_month(4, holdout)
    write_job()
    manifest = cli("run job.toml --json").json
    assert manifest["train"]["rows"]["dropped"] == 0
    assert manifest["holdout"]["rows"] == {"read": 400, "filtered": 0, "dropped": 40, "used": 360}


def test_a_file_without_a_usable_row_does_not_pass_unnoticed(cli, months):
    write_month(5, draw_month(5).assign(t=pd.NaT))
    write_job(more="[gates]\nmax_dropped = 0.1")
    outcome = cli("run job.toml")
    assert outcome.code == 3
    assert "05.parquet" in outcome.err


def test_the_published_holdout_is_not_taken_for_training_rows(cli, months):
    pd.concat(months).to_parquet("all.parquet")
    write_job()
    replace_in_job("'rows'", "'all.parquet'")
    cli("run job.toml")
    outcome = cli("evaluate out/current/models.json out/current/holdout.parquet")
    assert outcome.code == 0
    assert "training read these rows" not in " ".join(outcome.out.split())


@pytest.mark.slow
def test_a_wide_pooled_job_keeps_one_gram_matrix_for_its_holdout(cli):
    # With 600 zones and 30 knots, a Gram matrix for each zone would be too much.
    frame = draw_month(0, count=3000).assign(zone=np.arange(3000) % 600)
    write_month(0, frame[:1500])
    frame[1500:].to_parquet("test.parquet")
    spec = SPEC.replace("[0, 1, 2, 4, 9]", str(np.linspace(0, 9, 30).tolist()))
    more = "[scan]\npooled = true\n[select]\nvalidation = 'holdout'"
    write_job(train="", holdout="sources = 'test.parquet'", more=more, spec=spec)
    (result,) = cli("run job.toml --json").json["evaluation"]["results"]
    assert cas.Statistics.load("out/current/holdout.parquet").info()["pooled"]
    assert result["tail_risk"] == pytest.approx(load_current().evaluate(frame[1500:]).tail_risk)


def test_a_narrow_pooled_job_still_publishes_a_holdout_to_evaluate_on(cli, months):
    write_job(train="", holdout="sources = 'rows/04.parquet'", more="[scan]\npooled = true")
    cli("run job.toml")
    assert cli("evaluate out/current/models.json out/current/holdout.parquet").code == 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"spec": SPEC.replace("partition", "# partition")}, "the spec has none"),
        ({"train": "last = 0"}, "[train] last must be"),
        ({"train": "trend = 'miles'"}, "For miles to be a trend"),
        ({"train": "trend = 'dais'"}, "Did you mean 'days'"),
        ({"holdout": "last = 1\nsources = 'rows'"}, "no source of its own"),
        ({"holdout": "min_rows = 5\nsources = 'rows'"}, "so needs it"),
        ({"holdout": "", "more": "[gates]\nmax_drift = 0.2"}, "max_drift needs a [holdout]"),
        ({"more": "[gates]\nmax_drift = 25"}, "a share from 0 to 1"),
        ({"more": "[gates]\nmax_drift_of = { mile = 0.5 }"}, "Did you mean 'miles'"),
    ],
)
def test_a_wrong_window_or_gate_is_refused_before_anything_is_read(cli, changes, message):
    write_job(**changes)
    outcome = cli("run job.toml")
    assert outcome.code == 2
    assert message in outcome.err


@pytest.mark.parametrize(
    ("window", "sizes", "training", "holdout"),
    [
        (Window(2, 1), [900, 900, 900, 900], [1, 2], [3]),
        (Window(9, 2), [900, 900, 900], [0], [1, 2]),
        (Window(None, 1), [1, 900, 900, 1], [0, 1], [2]),
        (Window(2, 0), [1, 900, 1, 900, 1], [1, 2, 3], []),
        (Window(2, 1, least_holdout_rows=300), [900, 900, 900, 30], [0, 1], [2, 3]),
        (Window(2, 1), [10**6, 900, 900, 900], [1, 2], [3]),
    ],
    ids=["rolling", "too few", "keeping all", "strays", "a small last", "a huge first"],
)
def test_a_window_chooses_its_partitions_by_their_order_and_size(window, sizes, training, holdout):
    choice = window.choose({str(index): size for index, size in enumerate(sizes)})
    assert choice.training == list(map(str, training))
    assert choice.holdout == list(map(str, holdout))


def test_a_holdout_may_not_take_every_partition():
    with pytest.raises(cas.DataError, match="none to train on"):
        Window(n_holdout=2).choose({"1": 5, "2": 5})


@pytest.mark.parametrize(
    "names",
    [
        ["-1", "9", "10"],
        ["2019-9", "2019-10", "2020-1"],
        ["batch2", "batch10"],
        ["2019Q4", "2020Q1"],
    ],
    ids=" ".join,
)
def test_partitions_are_ordered_by_their_numbers(names):
    assert order_partitions(names[::-1]) == names


@pytest.mark.parametrize(
    "names",
    [
        ["Jan", "Feb"],
        ["12/2019", "01/2020"],
        ["31.12.2019", "01.01.2020"],
        ["2019-Jan", "2019-Feb"],
    ],
    ids=" ".join,
)
def test_names_that_hide_their_order_are_refused(names):
    with pytest.raises(cas.SpecError, match="which is the latest"):
        order_partitions(names)

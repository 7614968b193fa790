"""What `learn` makes of whole tables: in any order or form, weighted, or beyond its sample."""

import warnings
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.scanning import sampling
from tests.support import assert_same

OPTIONS = {"target": "y", "environment": "site"}
N_ROWS = 400
KINDS = ["number", "whole", "word", "flag", "time", "duration", "per cent", "constant", "name"]


@pytest.fixture(autouse=True)
def _without_reports(monkeypatch):
    monkeypatch.setattr("cvar_anchor_scale.reporting.page.can_report", lambda: False)


@pytest.fixture
def small_samples(monkeypatch):
    monkeypatch.setattr(sampling, "_MOST_SAMPLE_ROWS", 500)


def express_as(kind, x, rng):
    """Turn whole numbers into a column of one kind. A constant and a name keep nothing of them."""
    match kind:
        case "number":
            return pd.Series(x / 8)
        case "whole":
            return pd.Series(x, dtype="Int64")
        case "word":
            return pd.Series(np.array(["low", "mid", "high"])[x // 70])
        case "flag":
            return pd.Series(x > 100, dtype="boolean")
        case "time":
            return pd.Series(pd.Timestamp("2021-03-01") + pd.to_timedelta(x * 7, "h"))
        case "duration":
            return pd.Series(pd.to_timedelta(x * 11, "m"))
        case "per cent":
            return pd.Series([f"{value / 4}%" for value in x])
        case "constant":
            return pd.Series(["same"] * N_ROWS)
        case "name":
            return pd.Series([f"user {value}" for value in rng.permutation(N_ROWS)])


def draw_table(seed):
    """Draw six kinds of column, of which about half have gaps. Five rows lack the target."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"site": rng.integers(8, size=N_ROWS), "y": rng.normal(0, 0.3, N_ROWS)})
    for index, kind in enumerate(rng.permutation(KINDS)[:6]):
        x = rng.integers(1, 200, N_ROWS)
        column = express_as(kind, x, rng)
        is_missing = rng.random(N_ROWS) < rng.choice([0, 0.1])
        frame[f"{kind} {index}"] = column.mask(is_missing)
        frame["y"] += np.sin(x / 60)
    frame.loc[:4, "y"] = None
    return frame


def assert_each_column_is_used_or_left_out(frame, spec_text):
    terms, _, comments = spec_text.partition("# Left out: ")
    left_out = " ".join(comments.split())
    for column in frame:
        assert f'"{column}"' in terms or f"{column}, as" in left_out


def assert_all_is_accounted_for_and_all_forms_agree(cli, seed):
    """Learn from one table as a CSV file, as a frame and as a shuffled Parquet file."""
    frame = draw_table(seed)
    frame.to_csv("t.csv", index=False)
    frame.sample(frac=1, random_state=seed).to_parquet("t.parquet", index=False)

    assert cli("learn t.csv --target y --environment site -o out").code == 0
    assert_each_column_is_used_or_left_out(frame, Path("out/spec.toml").read_text())
    rows = cas.Statistics.load("out/statistics.parquet").rows
    assert rows == {"read": N_ROWS, "filtered": 0, "dropped": 5, "used": N_ROWS - 5}

    from_csv = cas.Selection.load("out/model.json")
    expected = from_csv.predict("t.csv")
    np.testing.assert_allclose(from_csv.predict(frame), expected, atol=1e-9)
    for source in (frame, "t.parquet"):
        np.testing.assert_allclose(cas.learn(source, **OPTIONS).predict(frame), expected, atol=1e-6)


@pytest.mark.parametrize("seed", [0, 1])
def test_every_column_and_row_is_accounted_for_and_all_forms_agree(cli, seed, small_grid):
    assert_all_is_accounted_for_and_all_forms_agree(cli, seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2, 6))
def test_all_forms_of_further_tables_agree_with_the_whole_grid(cli, seed):
    assert_all_is_accounted_for_and_all_forms_agree(cli, seed)


def test_the_holdout_of_learn_has_the_constant_model(cli, small_grid):
    command = "learn rows.csv --spec spec.toml --holdout-where a>1 -o out --json"
    constant = cli(command).json["holdout"]["constant"]
    frame = pd.read_csv("rows.csv")
    is_held_out = frame.a > 1
    errors = frame.y[is_held_out] - frame.y[~is_held_out].mean()
    assert constant["mean_risk"] == pytest.approx(np.mean(errors**2))


def draw_curves(n_rows, seed=0):
    """Draw three waves of a sine in loud noise, which few rows cannot follow."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"site": rng.integers(20, size=n_rows), "x": rng.random(n_rows)})
    return frame.assign(y=np.sin(20 * frame.x) + rng.normal(size=n_rows))


def test_the_order_of_files_changes_nothing_in_a_large_table(tmp_path, small_samples):
    files = [tmp_path / f"{index}.parquet" for index in range(3)]
    for index, path in enumerate(files):
        draw_curves(1000, seed=index).to_parquet(path)
    forwards = cas.learn(files, **OPTIONS)
    backwards = cas.learn(files[::-1], **OPTIONS)
    np.testing.assert_allclose(forwards.predict(files), backwards.predict(files), atol=1e-9)


@pytest.mark.parametrize("kind", ["frame", "table"])
def test_all_rows_bring_more_knots_and_less_smoothing(kind, small_samples, small_grid):
    frame = draw_curves(50_000)
    small = cas.learn(frame[:500], **OPTIONS).model
    if kind == "frame":
        large = cas.learn(frame, **OPTIONS).model
    else:
        connection = duckdb.connect()
        connection.register("t", frame)
        large = cas.learn(connection, table="t", **OPTIONS).model

    assert large.smooth < small.smooth / 3
    assert len(large.spec.spline["x"].knots) > len(small.spec.spline["x"].knots)
    errors = large.predict(frame) - np.sin(20 * frame.x)
    assert np.mean(errors**2) < 0.02


def test_the_folds_of_the_pass_leave_no_trace(cli, small_samples, small_grid):
    draw_curves(5000).rename(columns={"site": "the site"}).to_parquet("t.parquet")
    cli("learn", "t.parquet", "--target", "y", "--environment", "the site", "-o", "out")
    statistics = cas.Statistics.load("out/statistics.parquet")
    again = cas.scan("out/spec.toml", "t.parquet")
    assert_same(statistics, again)
    assert statistics.info()["inputs"] == again.info()["inputs"]


@pytest.fixture
def weighted():
    return draw_curves(600).assign(w=np.arange(600) % 3)


def test_weights_count_as_repeated_rows(weighted, small_grid):
    selection = cas.learn(weighted, formula="y ~ x", environment="site", weight="w")
    least_squares = selection.candidates.get(gamma=1, alpha=1)
    # NumPy's weights multiply the residuals, and not their squares.
    slope, _ = np.polyfit(weighted.x, weighted.y, 1, w=np.sqrt(weighted.w))
    assert least_squares.coefficients["x"] == pytest.approx(slope)


def test_the_weight_is_no_feature(weighted):
    assert list(cas.Spec.suggest(weighted, weight="w", **OPTIONS).spline) == ["x"]


def draw_garages(n_rows):
    """Draw houses with six columns that each show whether there is a garage."""
    rng = np.random.default_rng(0)
    has_garage = rng.random(n_rows) < 0.7
    frame = draw_curves(n_rows).assign(
        garage=has_garage.astype(int),
        copy=np.where(has_garage, 2.5, 0),
        area=np.where(has_garage, rng.random(n_rows), np.nan),
        age=np.where(has_garage, rng.random(n_rows), np.nan),
        door=np.where(has_garage, rng.choice(["up", "side"], n_rows), "none"),
        roof=np.where(has_garage, rng.choice(["flat", "gable"], n_rows), "none"),
    )
    frame["y"] += 2 * frame.area.fillna(2)
    frame["y"] += 2 * frame.age.fillna(0)
    frame.loc[frame.door == "up", "y"] += 1
    frame.loc[frame.roof == "flat", "y"] += 1
    return frame


def test_a_learnt_spec_is_fitted_again_without_a_warning_of_collinearity():
    frame = draw_garages(1500)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*(ollinear|Constant)")
        model = cas.learn(frame, **OPTIONS).model
        cas.fit(cas.scan(model.spec, frame), gamma=1, alpha=1, smooth=model.smooth)
    assert {"door", "roof", "area", "age"} <= {*model.spec.categorical, *model.spec.spline}

"""What `learn` makes of whole tables: in any order or form, weighted, or beyond its sample."""

import warnings

import duckdb
import numpy as np
import pandas as pd
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.learning.fold_grams import FoldGrams, Price
from cvar_anchor_scale.learning.knots import place_knots, thin_knots
from cvar_anchor_scale.scanning import sampling
from cvar_anchor_scale.statistics.statistics import as_aggregates
from tests.support import assert_same

OPTIONS = {"target": "y", "environment": "site"}
N_ROWS = 400


def draw_column(kind, rng):
    """Return a column of one kind, with some values missing, and its effect on the target."""
    x = rng.integers(1, 200, N_ROWS)
    columns = {
        "number": lambda: pd.Series(x / 8),
        "whole": lambda: pd.Series(x, dtype="Int64"),
        "word": lambda: pd.Series(np.array(["low", "mid", "high"])[x // 70]),
        "flag": lambda: pd.Series(x > 100, dtype="boolean"),
        "time": lambda: pd.Series(pd.Timestamp("2021-03-01") + pd.to_timedelta(x * 7, "h")),
        "duration": lambda: pd.Series(pd.to_timedelta(x * 11, "m")),
        "per cent": lambda: pd.Series([f"{value / 4}%" for value in x]),
        "constant": lambda: pd.Series(["same"] * N_ROWS),
        "name": lambda: pd.Series([f"user {value}" for value in rng.permutation(N_ROWS)]),
    }
    return columns[kind]().mask(rng.random(N_ROWS) < rng.choice([0, 0.1])), np.sin(x / 60)


KINDS = ["number", "whole", "word", "flag", "time", "duration", "per cent", "constant", "name"]


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 6))]
)
def test_every_column_and_row_is_accounted_for_and_all_forms_agree(seed, cli, monkeypatch):
    monkeypatch.setattr("cvar_anchor_scale.reporting.page.can_report", lambda: False)
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"site": rng.integers(8, size=N_ROWS), "y": rng.normal(0, 0.3, N_ROWS)})
    for index, kind in enumerate(rng.permutation(KINDS)[:6]):
        frame[f"{kind} {index}"], effect = draw_column(kind, rng)
        frame["y"] += effect
    frame.loc[:4, "y"] = None
    frame.to_csv("t.csv", index=False)
    frame.sample(frac=1, random_state=seed).to_parquet("t.parquet", index=False)

    assert cli("learn t.csv --target y --environment site -o out").code == 0
    with open("out/spec.toml") as file:
        terms, _, left_out = file.read().partition("# Left out: ")
    for column in frame:
        assert f'"{column}"' in terms or f"{column}, as" in " ".join(left_out.split())
    rows = cas.Statistics.load("out/statistics.parquet").rows
    assert rows == {"read": N_ROWS, "filtered": 0, "dropped": 5, "used": N_ROWS - 5}

    from_csv = cas.Selection.load("out/model.json")
    expected = from_csv.predict("t.csv")
    np.testing.assert_allclose(from_csv.predict(frame), expected, atol=1e-9)
    for source in (frame, "t.parquet"):
        np.testing.assert_allclose(cas.learn(source, **OPTIONS).predict(frame), expected, atol=1e-6)


def test_the_holdout_of_learn_has_the_constant_model(cli, monkeypatch):
    monkeypatch.setattr("cvar_anchor_scale.reporting.page.can_report", lambda: False)
    command = "learn rows.csv --spec spec.toml --holdout-where a>1 -o out --json"
    constant = cli(command).json["holdout"]["constant"]
    frame = pd.read_csv("rows.csv")
    errors = frame.y[frame.a > 1] - frame.y[frame.a <= 1].mean()
    assert constant["mean_risk"] == pytest.approx(np.mean(errors**2))


def draw_curves(n_rows, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"site": rng.integers(20, size=n_rows), "x": rng.random(n_rows)})
    return frame.assign(y=np.sin(20 * frame.x) + rng.normal(size=n_rows))


def test_the_order_of_files_changes_nothing_in_a_large_table(tmp_path, monkeypatch):
    monkeypatch.setattr(sampling, "_MOST_SAMPLE_ROWS", 500)
    files = [tmp_path / f"{index}.parquet" for index in range(3)]
    for index, path in enumerate(files):
        draw_curves(1000, index).to_parquet(path)
    first, second = (cas.learn(order, **OPTIONS) for order in (files, files[::-1]))
    np.testing.assert_allclose(first.predict(files), second.predict(files), atol=1e-9)


@pytest.mark.parametrize("kind", ["frame", "table"])
def test_all_rows_bring_more_knots_and_less_smoothing(kind, monkeypatch):
    monkeypatch.setattr(sampling, "_MOST_SAMPLE_ROWS", 500)
    frame = draw_curves(50_000)
    connection = duckdb.connect()
    connection.register("t", frame)
    small = cas.learn(frame[:500], **OPTIONS).model
    if kind == "frame":
        large = cas.learn(frame, **OPTIONS).model
    else:
        large = cas.learn(connection, table="t", **OPTIONS).model

    assert large.smooth < small.smooth / 3
    assert len(large.spec.spline["x"].knots) > len(small.spec.spline["x"].knots)
    assert np.mean((large.predict(frame) - np.sin(20 * frame.x)) ** 2) < 0.02


def test_the_folds_of_the_pass_leave_no_trace(cli, monkeypatch):
    monkeypatch.setattr(sampling, "_MOST_SAMPLE_ROWS", 500)
    draw_curves(5000).rename(columns={"site": "the site"}).to_parquet("t.parquet")
    cli("learn", "t.parquet", "--target", "y", "--environment", "the site", "-o", "out")
    statistics = cas.Statistics.load("out/statistics.parquet")
    again = cas.scan("out/spec.toml", "t.parquet")
    assert_same(statistics, again)
    assert statistics.info()["inputs"] == again.info()["inputs"]


def test_weights_count_as_repeated_rows():
    frame = draw_curves(600).assign(w=np.arange(600) % 3)
    chosen = cas.learn(frame, formula="y ~ x", environment="site", weight="w")
    slope = np.polyfit(frame.x, frame.y, 1, w=np.sqrt(frame.w))[0]
    assert chosen.candidates.get(gamma=1, alpha=1).coefficients["x"] == pytest.approx(slope)
    assert list(cas.Spec.suggest(frame, weight="w", **OPTIONS).spline) == ["x"]


def test_a_learnt_spec_is_fitted_again_without_a_warning_of_collinearity():
    rng = np.random.default_rng(0)
    frame = draw_curves(1500)
    has_garage = rng.random(1500) < 0.7
    frame = frame.assign(
        garage=has_garage.astype(int),
        copy=has_garage * 2.5,
        area=np.where(has_garage, rng.random(1500), np.nan),
        age=np.where(has_garage, rng.random(1500), np.nan),
        door=np.where(has_garage, rng.choice(["up", "side"], 1500), "none"),
        roof=np.where(has_garage, rng.choice(["flat", "gable"], 1500), "none"),
    )
    frame["y"] += frame.area.fillna(2) * 2 + frame.age.fillna(0) * 2
    frame["y"] += (frame.door == "up") * 1.0 + (frame.roof == "flat") * 1.0
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*(ollinear|Constant)")
        model = cas.learn(frame, **OPTIONS).model
        cas.fit(cas.scan(model.spec, frame), gamma=1, alpha=1, smooth=model.smooth)
    assert {"door", "roof", "area", "age"} <= {*model.spec.categorical, *model.spec.spline}


def test_the_searchs_risks_are_those_of_the_solver():
    frame = draw_curves(600).assign(z=np.random.default_rng(1).random(600))
    knots = {"knots": [0, 0.2, 0.5, 0.7, 1], "degree": 1}
    terms = {"spline": {"x": {"of": "x", **knots}, "z": {"of": "z", **knots}}}
    document = {**OPTIONS, "partition": "site % 5", **terms}

    def validate(spec):
        error = 0
        for _, held_out in frame.groupby(frame.site % 5):
            statistics = cas.scan(spec, frame.drop(held_out.index))
            model = cas.fit(statistics, gamma=1, alpha=1, smooth=0.01)
            error += np.sum((held_out.y - model.predict(held_out)) ** 2)
        return error / len(frame) / np.var(frame.y)

    with_pair = document | {"interaction": {"both": ["x", "z"]}}
    grams = FoldGrams(as_aggregates(cas.scan(with_pair, frame, pooled=True)))
    assert grams.compute_risk(0.01) == pytest.approx(validate(with_pair), rel=1e-3)
    grams.drop_terms(0.01, lambda left: {"both": Price(1, 0)} if "both" in left else {})
    assert grams.compute_risk(0.01) == pytest.approx(validate(document), rel=1e-6)


def test_a_common_value_gets_a_knot_and_keeps_it_if_it_matters():
    x = np.random.default_rng(0).uniform(0, 100, 5000)
    x[:60] = 52
    knots = place_knots(x, np.ones(len(x)), n_knots=15)
    assert 52 in knots

    shares = np.full(len(knots), 1 / len(knots))
    line = np.array(knots) / 100
    assert len(thin_knots(knots, line, shares, most_error=1e-6)) == 5
    assert 52 in thin_knots(knots, line + np.equal(knots, 52), shares, most_error=1e-6)

"""Intervals for rows, bands for effects, and the standard errors that must be left out."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import cvar_anchor_scale as cas
from cvar_anchor_scale import plots
from cvar_anchor_scale.learning import training
from cvar_anchor_scale.models.design import Design
from cvar_anchor_scale.models.model import as_record, as_record_with_bands
from cvar_anchor_scale.models.solving import solve_grid
from cvar_anchor_scale.models.whitened_design import WhitenedDesign
from cvar_anchor_scale.reporting.term_plots import TermPlanner
from tests import bands
from tests.support import ROOT, rows, spec


def draw_prices(seed, n_environments):
    """Draw rows whose noise is skewed, and half of it that of their environment."""
    rng = np.random.default_rng(seed)
    env = np.repeat(np.arange(n_environments), 12)
    x = rng.normal(size=len(env))
    noise = rng.normal(size=n_environments)[env] + rng.exponential(size=len(env))
    return pd.DataFrame({"env": env, "x": x, "price": np.exp(x + noise)})


def plan_term(model, name):
    return TermPlanner(as_record_with_bands(model)).plan(name)


@pytest.fixture(scope="module")
def learnt():
    return cas.learn(draw_prices(0, 600), formula="log(price) ~ x", environment="env")


# Intervals for rows


@pytest.mark.parametrize("level", [0.5, 0.9])
def test_intervals_of_learn_hold_in_new_environments(learnt, level):
    new = draw_prices(1, n_environments=2_000)
    lower, upper = learnt.predict_interval(new, level, original_scale=True)
    assert new.price.between(lower, upper).mean() == pytest.approx(level, abs=0.04)


def test_intervals_of_select_are_quantiles_of_the_held_out_environments():
    train = cas.scan(spec(weight="w"), rows(0))
    test = cas.scan(spec(weight="w"), rows(1))
    selection = cas.select(train, gamma=2, alpha=0.5, holdout=test)
    held_out = selection.evaluate(test)
    row = {"a": 1.0, "b": 2.0, "kind": "u"}

    for end, probability in zip(selection.predict_interval(row, 0.8), (0.1, 0.9), strict=True):
        offset = end - selection.predict(row)
        chances = norm.cdf(offset, held_out.mean_residuals, np.sqrt(held_out.variances))
        assert np.average(chances, weights=held_out.weights) == pytest.approx(probability, abs=1e-9)


def test_a_falling_inverse_keeps_the_lower_end_below():
    frame = draw_prices(0, 20)
    falling = cas.Spec(target="-ln(price)", environment="env", numeric={"x": "x"})
    selection = cas.select(cas.scan(falling, frame), gamma=1, alpha=1)
    lower, upper = selection.predict_interval(frame, original_scale=True)
    middle = selection.predict(frame, original_scale=True)
    assert ((lower < middle) & (middle < upper)).all()


@pytest.fixture(scope="module")
def loaded(learnt, tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "model.json"
    learnt.save(path)
    return cas.Model.load(path)


def test_a_saved_model_keeps_its_intervals(learnt, loaded):
    assert loaded.predict_interval({"x": 1}) == learnt.predict_interval({"x": 1})


@pytest.mark.parametrize(("level", "message"), [(0.9999, "at most 0.99"), (90, "between 0 and 1")])
def test_a_level_that_cannot_be_served_is_refused(learnt, level, message):
    with pytest.raises(cas.SpecError, match=message):
        learnt.predict_interval({"x": 1}, level)


def test_a_plain_fit_has_no_intervals():
    model = cas.fit(cas.scan(spec(), rows()))
    with pytest.raises(cas.SpecError, match="`learn` or `select`"):
        model.predict_interval(rows())


# Bands for effects


def test_a_saved_model_keeps_its_bands(learnt, loaded):
    expected = plan_term(learnt.model, "x").half_widths
    assert np.isfinite(expected).all()
    np.testing.assert_array_equal(plan_term(loaded, "x").half_widths, expected)


def test_a_figure_draws_the_band():
    model = cas.fit(cas.scan(spec(), rows()), gamma=1, alpha=1)
    plot = plan_term(model, "a")
    (band,) = plots.term_effect(model, "a").axes[0].collections
    heights = band.get_paths()[0].vertices[:, 1]
    assert heights.max() == pytest.approx((plot.values + plot.half_widths).max())


@pytest.mark.parametrize("pooled", [False, True], ids=["full", "pooled"])
def test_the_band_of_a_level_is_the_t_interval_of_its_environments(pooled):
    # Each environment has one level, and each level ten environments of equal size.
    frame = rows(count=400, environments=20)
    frame["kind"] = frame.env < 10
    model = cas.fit(cas.scan(spec(numeric={}), frame, pooled=pooled), gamma=1, alpha=1)
    means = frame.groupby(["kind", "env"]).y.mean()
    # A level's part is half the difference of the two levels' means. t has 9 degrees of freedom.
    standard_error = np.sqrt(means.groupby("kind").var().sum() / 10) / 2
    assert plan_term(model, "kind").half_widths == pytest.approx(2.2622 * standard_error, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pooled", "slope_spread", "setting"),
    [
        (False, 0.5, {"gamma": 1, "alpha": 1}),
        (True, 0.0, {"gamma": 1, "alpha": 1, "smooth": 0.003}),
        (True, 0.0, {"gamma": 0.25, "alpha": 0.1}),
    ],
    ids=["uneven slopes", "pooled and smoothed", "pooled with a tail"],
)
def test_bands_cover_the_truth(pooled, slope_spread, setting):
    tables = [bands.draw_table(seed, 50, slope_spread=slope_spread) for seed in range(80)]

    def fit(frame):
        return cas.fit(cas.scan(bands.SPEC, frame, pooled=pooled), **setting)

    assert 0.90 <= bands.measure_coverage(fit, tables) <= 0.98


def test_learn_finds_the_environments_own_slopes_in_pooled_statistics(monkeypatch):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"env": np.repeat(np.arange(60), 40), "x": rng.normal(size=2400)})
    slopes = rng.normal(size=60)
    frame["y"] = frame.x * slopes[frame.env] + rng.normal(size=2400)
    line = cas.Spec(target="y", environment="env", numeric={"x": "x"})
    monkeypatch.setattr(training, "_MOST_UNPOOLED_BYTES", 0)
    learnt = cas.learn(frame, spec=line).model

    def measure_width(model):
        return plan_term(model, "x").half_widths[0]

    setting = {"gamma": learnt.gamma, "alpha": learnt.alpha}
    full_width = measure_width(cas.fit(cas.scan(line, frame), **setting))
    pooled_width = measure_width(cas.fit(cas.scan(line, frame, pooled=True), **setting))
    assert measure_width(learnt) == pytest.approx(full_width, rel=0.1)
    assert pooled_width < 0.7 * full_width  # Without a sample of rows, the slopes stay hidden.


@pytest.mark.parametrize("setting", [{}, {"gamma": 3, "alpha": 0.3}], ids=str)
def test_refits_in_shared_coordinates_equal_those_in_their_own(setting):
    model = cas.fit(cas.scan(spec(), rows(), pooled=True), **setting)
    design = Design.of(as_record(model).training.aggregates)
    is_left_out = np.arange(len(design.weights)) < 2
    shared = WhitenedDesign(design, [model], will_leave_out=True).solve_without(model, is_left_out)
    (alone,) = solve_grid(design.with_repeats(np.where(is_left_out, 0.0, 1.0)), [model])
    np.testing.assert_allclose(shared.slopes, alone.optimum.slopes, atol=1e-8)
    assert shared.intercept == pytest.approx(alone.optimum.intercept)


# What too few environments have


@pytest.fixture(scope="module")
def lone_rows():
    """Rows in which the level "z" and the flag `b` each occur in one of 40 environments."""
    frame = rows(0, count=1200, environments=40)
    frame.loc[frame.env == 0, "kind"] = "z"
    frame["b"] = (frame.env == 1) & (frame.b > 0)
    return frame


def list_standard_errors(model):
    """Return the names of the coefficients that have a standard error."""
    (entry,) = cas.ModelGrid([model]).to_dict()["models"]
    return list(entry["standard_errors"]["values"])


@pytest.mark.parametrize("pooled", [False, True], ids=["full", "pooled"])
def test_what_occurs_in_one_environment_has_no_standard_error(lone_rows, pooled):
    model = cas.fit(cas.scan(spec(), lone_rows, pooled=pooled), gamma=1, alpha=1)
    assert list_standard_errors(model) == ["(intercept)", "a", "kind=v", "kind=w"]
    assert "too few env groups" in " ".join(model.summary().split())


def test_a_baseline_in_one_environment_leaves_its_whole_key_in_doubt(lone_rows):
    lone_baseline = spec(categorical={"kind": {"of": "kind", "baseline": "z"}})
    model = cas.fit(cas.scan(lone_baseline, lone_rows), gamma=1, alpha=1)
    assert list_standard_errors(model) == ["a"]


def test_a_level_in_one_environment_has_no_band(lone_rows):
    model = cas.fit(cas.scan(spec(), lone_rows), gamma=1, alpha=1)
    lacks_band = np.isnan(plan_term(model, "kind").half_widths)
    assert lacks_band.tolist() == [False, False, False, True]  # u, v, w and z


def test_a_level_in_one_environment_has_no_bootstrap_interval(lone_rows):
    statistics = cas.scan(spec(), lone_rows)
    model = cas.fit(statistics, gamma=1, alpha=1)
    with pytest.warns(cas.CvarAnchorWarning, match="No interval can be given for b, kind=z"):
        found = cas.bootstrap(model, statistics, draws=10)
    assert found.coefficients["kind=z"].low is None


def test_the_bootstrap_does_not_count_an_absent_pair_as_zero():
    # Only two environments have the level "v". It and both of its pairs have the coefficient 10.
    frame = rows(0, count=1600, environments=40)
    frame["kind"] = np.where(frame.env < 2, "v", "u")
    frame["code"] %= 2
    effects = np.where(frame.kind == "v", 10 * (1 + frame.code + frame.a), 0)
    frame["y"] = effects + 0.01 * frame.y
    pairs = {"pair": ["kind", "code"], "slope": ["a", "kind"]}
    crossed = spec(categorical={"kind": "kind", "code": "code"}, interaction=pairs)
    statistics = cas.scan(crossed, frame)
    found = cas.bootstrap(cas.fit(statistics, gamma=1, alpha=1), statistics, draws=40)
    for name in ("kind=v", "kind=v:code=1", "a:kind=v"):
        assert found.coefficients[name].low > 9, name


# Damage to these parts of a file


@pytest.mark.parametrize(
    ("key", "change"),
    [
        ("parts", {"transfers": {}}),
        ("parts", {"means": {"other": 1}}),
        ("bands", {"n_moves": 3}),
        ("bands", {"groups": "AAAA"}),
        ("residual_quantiles", {"values": [1.0]}),
    ],
    ids=str,
)
def test_damage_is_noticed_even_without_checksums(tmp_path, key, change):
    document = json.loads((ROOT / "tests/fixtures/v2/explained.json").read_text())
    del document["checksums"], document["models"][0]["checksum"]
    document["models"][0][key] |= change
    (tmp_path / "model.json").write_text(json.dumps(document))
    with pytest.raises(cas.DataError, match=key):
        cas.Model.load(tmp_path / "model.json")

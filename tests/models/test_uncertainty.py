"""Intervals for rows, bands for effects, and the standard errors that must be left out."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from sklearn.metrics import r2_score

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


@pytest.mark.parametrize("level", [0.5, 0.9])
def test_intervals_of_learn_hold_in_new_environments(learnt, level):
    new = draw_prices(1, n_environments=2_000)
    lower, upper = learnt.predict_interval(new, level, original_scale=True)
    assert new.price.between(lower, upper).mean() == pytest.approx(level, abs=0.04)


def test_intervals_of_select_are_quantiles_of_the_held_out_environments():
    train, test = (cas.scan(spec(weight="w"), rows(seed)) for seed in (0, 1))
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


def test_a_saved_model_keeps_its_intervals_and_bands(learnt, tmp_path):
    learnt.save(tmp_path / "model.json")
    loaded = cas.Model.load(tmp_path / "model.json")
    assert loaded.predict_interval({"x": 1}) == learnt.predict_interval({"x": 1})
    expected = plan_term(learnt.model, "x").half_widths
    assert np.isfinite(expected).all()
    np.testing.assert_array_equal(plan_term(loaded, "x").half_widths, expected)


@pytest.mark.parametrize(("level", "message"), [(0.9999, "at most 0.99"), (90, "between 0 and 1")])
def test_a_level_that_cannot_be_served_is_refused(learnt, level, message):
    with pytest.raises(cas.SpecError, match=message):
        learnt.predict_interval({"x": 1}, level)


def test_a_plain_fit_has_no_intervals():
    with pytest.raises(cas.SpecError, match="`learn` or `select`"):
        cas.fit(cas.scan(spec(), rows())).predict_interval(rows())


@pytest.mark.parametrize("pooled", [False, True])
def test_the_band_of_a_level_is_the_t_interval_of_its_environments(pooled):
    # Each environment has one level, and each level ten environments of equal size.
    frame = rows(count=400, environments=20).assign(kind=lambda frame: frame.env < 10)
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
)
def test_bands_cover_the_truth(pooled, slope_spread, setting):
    tables = [bands.draw_table(seed, 50, slope_spread=slope_spread) for seed in range(80)]

    def fit(frame):
        return cas.fit(cas.scan(bands.SPEC, frame, pooled=pooled), **setting)

    assert 0.90 <= bands.measure_coverage(fit, tables) <= 0.98


def test_learn_finds_the_environments_own_slopes_in_pooled_statistics(monkeypatch):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"env": np.repeat(np.arange(60), 40), "x": rng.normal(size=2400)})
    frame["y"] = frame.x * rng.normal(size=60)[frame.env] + rng.normal(size=2400)
    lines = cas.Spec(target="y", environment="env", numeric={"x": "x"})
    monkeypatch.setattr(training, "_MOST_UNPOOLED_BYTES", 0)
    learnt = cas.learn(frame, spec=lines).model
    setting = {"gamma": learnt.gamma, "alpha": learnt.alpha}
    full, pooled = (cas.fit(cas.scan(lines, frame, pooled=p), **setting) for p in (False, True))

    widths = [plan_term(model, "x").half_widths[0] for model in (learnt, full, pooled)]
    assert widths[0] == pytest.approx(widths[1], rel=0.1)
    assert widths[2] < 0.7 * widths[1]


@pytest.fixture(scope="module")
def lone_rows():
    """Rows in which the level "z" and the flag `b` each occur in one of 40 environments."""
    frame = rows(0, 1200, 40)
    return frame.assign(
        kind=frame.kind.mask(frame.env == 0, "z"), b=(frame.env == 1) & (frame.b > 0)
    )


def list_standard_errors(model):
    return list(cas.ModelGrid([model]).to_dict()["models"][0]["standard_errors"]["values"])


@pytest.mark.parametrize("pooled", [False, True])
def test_what_occurs_in_one_environment_has_no_standard_error(lone_rows, pooled):
    model = cas.fit(cas.scan(spec(), lone_rows, pooled=pooled), gamma=1, alpha=1)
    assert list_standard_errors(model) == ["(intercept)", "a", "kind=v", "kind=w"]
    assert "too few env groups" in " ".join(model.summary().split())


def test_a_baseline_in_one_environment_leaves_its_whole_key_in_doubt(lone_rows):
    lone_baseline = spec(categorical={"kind": {"of": "kind", "baseline": "z"}})
    assert list_standard_errors(cas.fit(cas.scan(lone_baseline, lone_rows), gamma=1, alpha=1)) == [
        "a"
    ]


def test_a_level_in_one_environment_has_no_band_and_no_interval(lone_rows):
    statistics = cas.scan(spec(), lone_rows)
    model = cas.fit(statistics, gamma=1, alpha=1)
    assert np.isnan(plan_term(model, "kind").half_widths).tolist() == [False, False, False, True]
    with pytest.warns(cas.CvarAnchorWarning, match="No interval can be given for b, kind=z"):
        assert cas.bootstrap(model, statistics, draws=10).coefficients["kind=z"].low is None


def test_the_bootstrap_does_not_count_an_absent_pair_as_zero():
    frame = rows(0, 1600, 40).assign(kind=lambda frame: np.where(frame.env < 2, "v", "u"))
    frame["code"] %= 2
    frame["y"] = 10 * (frame.kind == "v") * (1 + frame.code + frame.a) + 0.01 * frame.y
    pairs = {"pair": ["kind", "code"], "slope": ["a", "kind"]}
    crossed = spec(categorical={"kind": "kind", "code": "code"}, interaction=pairs)
    statistics = cas.scan(crossed, frame)
    found = cas.bootstrap(cas.fit(statistics, gamma=1, alpha=1), statistics, draws=40)
    for name in ("kind=v", "kind=v:code=1", "a:kind=v"):
        assert found.coefficients[name].low > 9


def test_a_figure_draws_the_band():
    model = cas.fit(cas.scan(spec(), rows()), gamma=1, alpha=1)
    plot = plan_term(model, "a")
    (band,) = plots.term_effect(model, "a").axes[0].collections
    heights = band.get_paths()[0].vertices[:, 1]
    assert heights.max() == pytest.approx((plot.values + plot.half_widths).max())


@pytest.mark.parametrize("as_statistics", [False, True])
def test_rmse_and_r_squared_are_those_of_the_rows(as_statistics):
    model = cas.fit(cas.scan(spec(weight="w"), rows()))
    new = rows(1).assign(y=lambda frame: frame.y + 1e6)
    evaluation = model.evaluate(cas.scan(model.spec, new) if as_statistics else new)
    predictions = model.predict(new)
    assert evaluation.r_squared == pytest.approx(r2_score(new.y, predictions, sample_weight=new.w))
    assert evaluation.rmse**2 == pytest.approx(
        np.average((new.y - predictions) ** 2, weights=new.w)
    )


def test_a_constant_target_has_no_r_squared():
    assert cas.fit(cas.scan(spec(), rows())).evaluate(rows().assign(y=0.1)).r_squared is None


@pytest.mark.parametrize(
    ("key", "change"),
    [
        ("parts", {"transfers": {}}),
        ("parts", {"means": {"other": 1}}),
        ("bands", {"n_moves": 3}),
        ("bands", {"groups": "AAAA"}),
        ("residual_quantiles", {"values": [1.0]}),
    ],
)
def test_damage_is_noticed_even_without_checksums(tmp_path, key, change):
    document = json.loads((ROOT / "tests/fixtures/v2/explained.json").read_text())
    del document["checksums"], document["models"][0]["checksum"]
    document["models"][0][key] |= change
    (tmp_path / "model.json").write_text(json.dumps(document))
    with pytest.raises(cas.DataError, match=key):
        cas.Model.load(tmp_path / "model.json")


@pytest.mark.parametrize("setting", [{}, {"gamma": 3, "alpha": 0.3}])
def test_refits_in_shared_coordinates_equal_those_in_their_own(setting):
    model = cas.fit(cas.scan(spec(), rows(), pooled=True), **setting)
    design = Design.of(as_record(model).training.aggregates)
    is_left_out = np.arange(len(design.weights)) < 2
    shared = WhitenedDesign(design, [model], will_leave_out=True).solve_without(model, is_left_out)
    (alone,) = solve_grid(design.with_repeats(1.0 * ~is_left_out), [model])
    np.testing.assert_allclose(shared.slopes, alone.optimum.slopes, atol=1e-8)
    assert shared.intercept == pytest.approx(alone.optimum.intercept)

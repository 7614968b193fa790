"""A formula means what it means in Python, and what it cannot mean is refused in our words."""

import math

import numpy as np
import pandas as pd
import pytest

import cvar_anchor_scale as cas


def make_frame():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "site": np.arange(300) % 10,
            "x": rng.normal(0, 2, 300).round(1),
            "p": rng.lognormal(1, 0.5, 300),
            "a b": rng.normal(size=300),
            "kind": rng.choice(["u", "v", "w"], 300),
            "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(300, size=300), "D"),
        }
    )
    return frame.assign(y=frame.x + rng.normal(size=300))


def suggest(right_side):
    return cas.Spec.suggest(make_frame(), formula=f"y ~ {right_side}", environment="site")


@pytest.mark.parametrize(
    "python",
    [
        "np.exp(-x**2)",
        "2**-x",
        "p**0.5**2",
        "(-x)**2",
        "x - -p",
        "x - (p - 1)",
        "x / (p * 2)",
        "x % 3",
        "x // 2",
        "math.log(p, 2)",
        "np.log1p(p) + np.expm1(x / 9)",
        "np.log10(p) * np.pi",
        "np.maximum(x, 0) + min(x, p)",
        "np.clip(x, -1, 1)",
        "np.where(x > 0, p, -p)",
        "p if -1 < x <= 1 else 0",
        "(x > 0) & (p > 2)",
        "not x > 0 or kind == 'u'",
        "kind in ['u', 'v']",
        "np.round(x)",
        "int(x)",
        "np.arctan(x) + np.square(x)",
        "(x > 0) * p",
    ],
)
def test_an_expression_has_pythons_meaning(python):
    frame = make_frame()
    (term,) = suggest(f"I({python})").numeric.values()
    expected = [eval(python, {"np": np, "math": math}, row) for row in frame.to_dict("records")]
    difference = {"target": f"abs(({term.of})::DOUBLE - expected)", "environment": "0"}
    statistics = cas.scan(difference, frame.assign(expected=np.array(expected, float)))
    assert statistics.rows["used"] == len(frame)
    assert cas.fit(statistics, alpha=1).intercept < 1e-12


def test_a_caret_is_a_power_as_in_r():
    assert [term.of for term in suggest("I(x^2 + 1)").numeric.values()] == ["power(x, 2) + 1"]


@pytest.mark.usefixtures("small_grid")
def test_a_line_is_not_clipped():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"site": rng.integers(30, size=2000), "x": rng.lognormal(0, 2, 2000)})
    frame["y"] = 2 * frame.x + rng.normal(size=2000)
    chosen = cas.learn(frame, formula="y ~ x", environment="site")
    least_squares = chosen.candidates.get(gamma=1, alpha=1)
    assert least_squares.coefficients["x"] == pytest.approx(np.polyfit(frame.x, frame.y, 1)[0])


@pytest.mark.parametrize("polynomial", ["poly(p, 3)", "poly(p, degree=3, raw=True)"])
def test_a_polynomial_predicts_as_numpys(polynomial):
    frame = make_frame()
    model = cas.fit(cas.scan(suggest(polynomial), frame), gamma=1, alpha=1)
    expected = np.polyval(np.polyfit(frame.p, frame.y, 3), frame.p)
    np.testing.assert_allclose(model.predict(frame), expected, atol=1e-8)


def test_a_scaled_value_has_the_slope_of_one_deviation():
    frame = make_frame()
    model = cas.fit(cas.scan(suggest("scale(x)"), frame), gamma=1, alpha=1)
    slope = np.polyfit(frame.x, frame.y, 1)[0] * frame.x.std()
    assert next(iter(model.coefficients.values())) == pytest.approx(slope, rel=1e-5)
    assert model.intercept == pytest.approx(frame.y.mean(), abs=1e-5)


def test_a_dot_is_every_other_column():
    spec = suggest(". - p")
    assert list(spec.numeric) == ["x", "a b", "day"]
    assert list(spec.categorical) == ["kind"]


def test_a_time_is_a_line_in_days():
    assert suggest("day").numeric["day"].of == "epoch(day) / 86400"


def test_a_product_gives_both_terms_and_their_pair():
    spec = suggest("s(`a b`) * C(site % 2) + Q('kind')")
    assert list(spec.spline) == ["a b"]
    assert len(spec.categorical) == 2
    assert len(spec.interaction) == 1


def test_the_functions_of_a_spec_can_be_used():
    assert [term.of for term in suggest("s(month(day))").spline.values()] == ["month(day)"]


@pytest.mark.parametrize(
    ("right_side", "message"),
    [
        ("kind - 1", "intercept"),
        ("knd", "Did you mean 'kind'"),
        ("log(pp)", "'pp'.* not a column"),
        ("kind:x:p", "two terms"),
        ("bs(x, df=4)", r"bs\(\) takes just one value"),
        ("poly(x, 12)", r"poly\(\) takes"),
        ("np.cumsum(x)", r"cumsum\(\) is not a function of one row"),
        ("I(x - np.mean(x))", r"mean\(\) is not a function of one row"),
        ("I(x[0])", "not arithmetic"),
        ("x ~ p", "must be like"),
    ],
)
def test_what_a_formula_cannot_mean_is_refused(right_side, message):
    with pytest.raises(cas.SpecError, match=message):
        suggest(right_side)

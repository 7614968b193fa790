"""Predictions in the units of the quantity whose logarithm or root is the target."""

import numpy as np
import pytest

import cvar_anchor_scale as cas
from tests.support import rows, spec

# Each target, and its inverse written by hand.
INVERSES = {
    "ln(price)": np.exp,
    "log(price)": lambda p: 10**p,
    "log(3, 2 * price)": lambda p: 3**p / 2,
    "1 - log2(price::DOUBLE + 1) / 4": lambda p: 2 ** (4 * (1 - p)) - 1,
    "ln(price) / ln(10)": lambda p: 10**p,
    "-sqrt(price - 0.001)": lambda p: np.maximum(-p, 0) ** 2 + 0.001,
    "(price ** (1 / 4) - 1) * 4": lambda p: np.maximum(p / 4 + 1, 0) ** 4,
    "cbrt(price)": lambda p: p**3,
    "ln(price + abs(b))": np.exp,
    "logged": np.exp,
    "price / 100": lambda p: 100 * p,
}


@pytest.fixture(scope="module")
def frame():
    return rows(count=120).assign(price=lambda frame: np.exp(frame.y / 4))


def fit(frame, target):
    return cas.fit(cas.scan(spec(target=target, define={"logged": "ln(price)"}), frame))


@pytest.mark.parametrize("target", INVERSES)
def test_the_original_scale_is_the_plain_inverse(frame, target):
    model = fit(frame, target)
    new = frame.assign(a=(3 * frame.a).mask(frame.index < 2))
    expected = INVERSES[target](model.predict(new))
    np.testing.assert_allclose(model.predict(new, original_scale=True), expected, rtol=1e-12)


@pytest.mark.parametrize(
    "target", ["price / (1 + abs(b))", "ln(price) + b", "price ** 2", "1 / price"]
)
def test_any_other_target_is_refused_by_name(frame, target):
    model = fit(frame, target)
    for call in (model.predict, lambda _, **options: model.to_sql("duckdb", **options)):
        with pytest.raises(cas.SpecError) as raised:
            call(frame, original_scale=True)
        assert repr(target) in str(raised.value)


def test_one_row_gets_the_original_scale_too(frame):
    model = fit(frame, "ln(price)")
    alone = model.predict(frame.iloc[5].to_dict(), original_scale=True)
    assert alone == pytest.approx(np.exp(model.predict(frame))[5:6], rel=1e-12)

"""Predictions in the units of the quantity whose logarithm or root is the target."""

import re

import numpy as np
import pytest

import cvar_anchor_scale as cas
from tests.support import rows, spec

# Each target, and the function that takes its prediction p back to the price.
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
    # Large values take a root's prediction below zero, and two rows get no prediction.
    new = frame.assign(a=3 * frame.a)
    new.loc[:1, "a"] = np.nan
    expected = INVERSES[target](model.predict(new))
    np.testing.assert_allclose(model.predict(new, original_scale=True), expected, rtol=1e-12)


@pytest.mark.parametrize(
    "target", ["price / (1 + abs(b))", "ln(price) + b", "price ** 2", "1 / price"]
)
def test_any_other_target_is_refused_by_name(frame, target):
    model = fit(frame, target)
    quoted_target = re.escape(repr(target))
    with pytest.raises(cas.SpecError, match=quoted_target):
        model.predict(frame, original_scale=True)
    with pytest.raises(cas.SpecError, match=quoted_target):
        model.to_sql("duckdb", original_scale=True)


def test_one_row_gets_the_original_scale_too(frame):
    model = fit(frame, "ln(price)")
    alone = model.predict(frame.iloc[5].to_dict(), original_scale=True)
    expected = np.exp(model.predict(frame))
    assert alone == pytest.approx([expected[5]], rel=1e-12)

"""One level of each categorical, its baseline, gets no feature."""

import pytest

import cvar_anchor_scale as cas
from tests.support import rows, spec


@pytest.fixture(scope="module")
def frame():
    """Rows with the codes 4, 8, 12 and 16, which sort differently as text."""
    frame = rows()
    frame["code"] *= 4
    return frame


def test_the_baseline_is_the_least_number_by_default(frame):
    statistics = cas.scan(spec(numeric={}, categorical={"code": "code"}), frame)
    assert statistics.features == ["code=8", "code=12", "code=16"]


def test_a_float_names_an_integer_level_as_the_baseline(frame):
    categorical = {"code": {"of": "code", "baseline": 8.0}}
    statistics = cas.scan(spec(numeric={}, categorical=categorical), frame)
    assert statistics.features == ["code=4", "code=12", "code=16"]


def test_a_baseline_that_no_row_has_is_replaced_with_a_warning(frame):
    categorical = {"code": {"of": "code", "baseline": 5}}
    with pytest.warns(cas.CvarAnchorWarning, match="baseline is '4'"):
        cas.fit(cas.scan(spec(categorical=categorical), frame))

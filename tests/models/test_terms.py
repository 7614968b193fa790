"""Splines and interactions in a fit, against CVXPY on designs that are built from the rows."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.models import whitened_design
from tests.additive import KNOTS, PAIRS, TERMS, additive_rows, additive_spec, design_blocks
from tests.convex import clarabel, tail_average
from tests.models.helpers import predict_in_duckdb, save_and_load

GAMMA = 3
ALPHA = 0.3


# The penalty on roughness, as the manual words it. `slopes` and `blocks` have an entry for each
# term under its name, and for each interaction under its pair of names.


def build_spline_penalty(name, slopes, blocks, weights):
    """Return the penalty on a spline's curve, averaged over the terms that it interacts with."""
    curve = slopes[name]
    for pair in slopes:
        if isinstance(pair, tuple) and name in pair:
            sides = [np.average(blocks[side], axis=0, weights=weights)[None] for side in pair]
            sides[pair.index(name)] = np.eye(curve.size)
            curve = curve + np.kron(*sides) @ slopes[pair]
    steps = cp.diff(cp.hstack([np.zeros(1), curve]))  # The first coefficient is 0.
    return cp.sum_squares(steps - 0.8 * cp.mean(steps))


def build_penalty_root(name, block, weights):
    """Return one side's factor of the matrix whose squared product penalises an interaction."""
    n_columns = block.shape[1]
    with_baseline = np.eye(n_columns + 1)
    if name in TERMS["spline"]:
        return np.diff(with_baseline, axis=0)[:, 1:]
    if name in TERMS["categorical"]:
        centring = with_baseline - 1 / (n_columns + 1)
        return centring[:, 1:] / 2
    if name in TERMS["periodic"]:
        return np.sqrt(0.5) * np.eye(n_columns)  # the standard deviation of a wave
    variance = np.cov(block[:, 0], aweights=weights, bias=True)
    return np.sqrt(variance) * np.eye(n_columns)


def build_penalty(slopes, blocks, weights):
    penalty = 0
    for name in slopes:
        if name in TERMS["spline"]:
            penalty += build_spline_penalty(name, slopes, blocks, weights)
        elif isinstance(name, tuple):
            roots = [build_penalty_root(side, blocks[side], weights) for side in name]
            penalty += cp.sum_squares(np.kron(*roots) @ slopes[name])
    return penalty


class Reference(NamedTuple):
    """CVXPY's solution. The coefficients are those of `build_design`."""

    objective: float
    coefficients: np.ndarray


def build_design(blocks):
    columns = np.hstack(list(blocks.values()))
    return np.column_stack([columns, np.ones(len(columns))])


def solve_with_cvxpy(frame, pairs, smooth):
    used = frame[frame.a.notna() & (frame.w > 0)]
    weights = used.w.to_numpy() / used.w.sum()
    env = used.env.to_numpy()
    blocks = design_blocks(used, pairs)
    columns = np.column_stack([build_design(blocks), used.y])

    member_weights = np.where(np.unique(env)[:, None] == env, weights, 0)
    shares = member_weights.sum(axis=1)
    means = member_weights @ columns / shares[:, None]
    deviations = columns - means[env]
    # The triangular factor gives the same sums of squares from far fewer rows.
    within_root = np.linalg.qr(deviations * np.sqrt(weights)[:, None], mode="r")

    slopes = {name: cp.Variable(block.shape[1]) for name, block in blocks.items()}
    direction = cp.hstack([*slopes.values(), cp.Variable(), -1])  # slopes, intercept and target
    within = cp.sum_squares(within_root @ direction)
    tail = tail_average(cp.square(means @ direction), shares, ALPHA)
    minimum = clarabel(within + GAMMA * tail + smooth * build_penalty(slopes, blocks, weights))
    return Reference(objective=minimum, coefficients=direction.value[:-1])


@pytest.fixture(scope="module")
def frame():
    return additive_rows()


@pytest.fixture(scope="module")
def new():
    """New rows, of which some have an unseen level of one key or of both."""
    frame = additive_rows(1, count=200)
    frame.loc[:20, "kind"] = "never seen"
    frame.loc[10:30, "code"] = 9
    return frame


def list_cases():
    """Return each pair alone, every other one with smoothing, and then all pairs at once."""
    cases = []
    for index, pair in enumerate(PAIRS):
        smooth = 0.01 if index % 2 else 0.0
        cases.append(pytest.param(([pair], smooth), id=f"{'_'.join(pair)}-{smooth}"))
    return [*cases, pytest.param((PAIRS, 0.003), id="all-0.003")]


@pytest.fixture(scope="module", params=list_cases())
def case(request):
    """The pairs that interact, and `smooth`."""
    return request.param


@pytest.fixture(scope="module")
def model(case, frame, tmp_path_factory):
    pairs, smooth = case
    statistics = cas.scan(additive_spec(pairs, weight="w"), frame)
    fitted = cas.fit(statistics, gamma=GAMMA, alpha=ALPHA, smooth=smooth)
    return save_and_load(fitted, tmp_path_factory.mktemp("model"))


@pytest.fixture(scope="module")
def predictions(model, new):
    return model.predict(new)


@pytest.fixture(scope="module")
def reference(case, frame):
    pairs, smooth = case
    return solve_with_cvxpy(frame, pairs, smooth)


def test_the_objective_is_cvxpys_minimum(model, reference):
    assert model.objective == pytest.approx(reference.objective, rel=1e-7)
    assert model.gap <= 1e-9


def test_predictions_are_those_of_cvxpys_solution(case, new, predictions, reference):
    pairs, _ = case
    blocks = design_blocks(new.fillna({"a": 0}), pairs)
    expected = build_design(blocks) @ reference.coefficients
    expected[new.a.isna()] = np.nan  # The spline of `a` has no stand-in for a missing value.
    np.testing.assert_allclose(predictions, expected, atol=2e-3)


def test_exported_sql_gives_the_same_predictions(model, new, predictions):
    np.testing.assert_allclose(predict_in_duckdb(model, new), predictions, atol=1e-10)


def test_rows_and_statistics_give_the_risks_of_the_predictions(model, new, predictions):
    squares = new.w * (new.y - predictions) ** 2
    by_row = pd.DataFrame({"square": squares, "weight": new.w})[new.a.notna()]
    sums = by_row.groupby(new.env).sum()
    expected = sums.square / sums.weight
    np.testing.assert_allclose(model.evaluate(new).risks, expected, rtol=1e-9)
    np.testing.assert_allclose(model.evaluate(cas.scan(model.spec, new)).risks, expected, rtol=1e-9)


# Smoothing


@pytest.fixture(scope="module")
def one_pair_statistics(frame):
    return cas.scan(additive_spec([("s", "kind")]), frame)


@pytest.mark.parametrize(
    "setting",
    [
        {"method": "group-cvar"},
        {"method": "group-dro"},
        {"method": "chi2-anchor"},
        {"method": "kl-anchor"},
        {"method": "debiased-anchor"},
        {"ridge": 0.01, "l1_ratio": 0.5},
    ],
    ids=lambda setting: setting.get("method", "lasso"),
)
def test_strong_smoothing_flattens_the_curves_in_every_method(one_pair_statistics, setting):
    rough = cas.fit(one_pair_statistics, smooth=1e-4, **setting)
    flattened = cas.fit(one_pair_statistics, smooth=1e7, **setting)
    unpenalised = ["n", "m", "q_missing", "p", "r", "kind", "code"]
    without_curves = cas.fit(one_pair_statistics, features=unpenalised, **setting)
    assert rough.objective < flattened.objective
    assert flattened.objective == pytest.approx(without_curves.objective, rel=1e-4)


def test_smooth_does_not_depend_on_units_or_baselines(frame):
    knots, _ = KNOTS["s"]
    new = additive_rows(1)

    def predict(unit, origin, baseline):
        restated = additive_spec(
            [("s", "kind"), ("n", "kind"), ("s", "n")],
            target=f"{unit} * y",
            numeric={"n": f"{origin} + {unit} * c"},
            spline={"s": {"of": f"{unit} * a", "knots": [unit * knot for knot in knots]}},
            categorical={"kind": {"of": "kind", "baseline": baseline}},
        )
        model = cas.fit(cas.scan(restated, frame), gamma=2, smooth=0.01)
        return model.predict(new) / unit

    plain = predict(unit=1, origin=0, baseline="u")
    np.testing.assert_allclose(plain, predict(unit=1000, origin=500, baseline="w"), atol=1e-7)


# Wide models


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [{}, {"environment": None, "anchors": {"h": "h", "env": {"of": "env", "categorical": True}}}],
    ids=["environments", "anchors"],
)
def test_wide_fits_in_the_span_equal_plain_ones(monkeypatch, keys):
    frame = additive_rows(count=3000)
    frame["many"] = np.random.default_rng(0).integers(0, 250, 3000)
    # "nested" is collinear with "many", and "zone" is constant within environments.
    wide_keys = {"many": "many", "nested": "many // 50", "zone": "env // 2"}
    wide = additive_spec([("s", "kind")], categorical=TERMS["categorical"] | wide_keys, **keys)
    statistics = cas.scan(wide, frame, pooled=True)

    grid = {"gamma": [0.5, 1, 8, "inf"], "alpha": [1, 0.2], "ridge": [0, 0.01], "smooth": [0, 0.01]}
    with pytest.warns(cas.CvarAnchorWarning, match="Drop nested=1, nested=2, nested=3, nested=4,"):
        span_grid = cas.fit_grid(statistics, **grid)
    monkeypatch.setattr(whitened_design, "MOST_NARROW_COLUMNS", 10**6)
    plain_grid = cas.fit_grid(statistics, **grid)

    for in_span, plain in zip(span_grid, plain_grid, strict=True):
        assert in_span.objective == pytest.approx(plain.objective, rel=1e-8, abs=1e-12)
        # With a tail and no ridge, zones outside the tail can take any of many coefficients.
        if in_span.alpha == 1 or in_span.ridge:
            assert in_span.coefficients == pytest.approx(plain.coefficients, abs=1e-3)

"""Splines, interactions and the keys on terms, against designs that are built from the rows."""

import pickle

import cvxpy as cp
import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.models import whitened_design
from tests.additive import KNOTS, PAIRS, TERMS, additive_rows, additive_spec, design_blocks
from tests.convex import clarabel, tail_average
from tests.support import assert_same, rows, spec


def penalty_of(name, slopes, blocks, frame):
    """The penalty as the manual words it."""
    coefficients = slopes[name]
    if name in KNOTS:
        for pair in (own for own in slopes if isinstance(own, tuple) and name in own):
            sides = [
                np.eye(coefficients.size)
                if own == name
                else np.average(blocks[own], 0, frame.w)[None]
                for own in pair
            ]
            coefficients = coefficients + np.kron(*sides) @ slopes[pair]
        steps = cp.diff(cp.hstack([np.zeros(1), coefficients]))
        return cp.sum_squares(steps - 0.8 * cp.mean(steps))
    if isinstance(name, str):
        return 0
    roots = []
    for own in name:
        count = blocks[own].shape[1]
        if own in KNOTS:
            roots.append(np.diff(np.eye(count + 1), axis=0)[:, 1:])
        elif own in ("kind", "code"):
            roots.append((np.eye(count + 1) - 1 / (count + 1))[:, 1:] / 2)
        else:
            variance = (
                0.5 if own in "pr" else np.cov(blocks[own][:, 0], aweights=frame.w, bias=True)
            )
            roots.append(np.sqrt(variance) * np.eye(count))
    return cp.sum_squares(np.kron(*roots) @ coefficients)


@pytest.mark.parametrize(
    ("pairs", "smooth"),
    [*(([own], 0.01 * (i % 2)) for i, own in enumerate(PAIRS)), (PAIRS, 0.003)],
    ids=str,
)
def test_objectives_and_predictions_equal_cvxpy(pairs, smooth, tmp_path):
    frame, new = additive_rows(), additive_rows(1, 200)
    new.loc[:20, "kind"], new.loc[10:30, "code"] = "never seen", 9
    statistics = cas.scan(additive_spec(pairs, weight="w"), frame)
    used = frame[frame.a.notna() & (frame.w > 0)]
    blocks, weights = design_blocks(used, pairs), used.w.to_numpy() / used.w.sum()
    slopes, intercept = (
        {name: cp.Variable(own.shape[1]) for name, own in blocks.items()},
        cp.Variable(),
    )
    z = np.column_stack([*blocks.values(), np.ones(len(used)), used.y])
    members = (np.unique(used.env)[:, None] == used.env.to_numpy()) * weights
    means, direction = (
        members @ z / members.sum(axis=1)[:, None],
        cp.hstack([*slopes.values(), intercept, -1]),
    )
    inside = np.linalg.qr((z - means[used.env]) * np.sqrt(weights)[:, None], mode="r")
    penalty = sum(penalty_of(name, slopes, blocks, used) for name in slopes)
    tail = tail_average(cp.square(means @ direction), members.sum(axis=1), 0.3)
    optimum = clarabel(cp.sum_squares(inside @ direction) + 3 * tail + smooth * penalty)

    cas.fit(statistics, gamma=3, alpha=0.3, smooth=smooth).save(tmp_path / "model.json")
    model = cas.Model.load(tmp_path / "model.json")
    assert model.objective == pytest.approx(optimum, rel=1e-7)
    assert model.gap <= 1e-9
    expected = (
        sum(
            own @ slopes[name].value
            for name, own in design_blocks(new.fillna({"a": 0}), pairs).items()
        )
        + intercept.value
    )
    np.testing.assert_allclose(
        predicted := model.predict(new), np.where(new.a.isna(), np.nan, expected), atol=2e-3
    )
    exported = duckdb.connect().from_df(new).project(f"{model.to_sql('duckdb')} AS p").df().p
    np.testing.assert_allclose(exported, predicted, atol=1e-10)
    risks = (
        new.assign(square=new.w * (new.y - predicted) ** 2)
        .dropna(subset="a")
        .groupby("env")
        .sum(numeric_only=True)
    )
    for data in (new, cas.scan(model.spec, new)):
        np.testing.assert_allclose(model.evaluate(data).risks, risks.square / risks.w, rtol=1e-9)


@pytest.mark.parametrize("pooled", [False, True])
def test_merging_files_and_subsets(tmp_path, pooled):
    frame, own = (
        additive_rows().sort_values(["kind", "code"]),
        additive_spec(PAIRS, partition="month", weight="w"),
    )
    whole = cas.scan(own, frame, pooled=pooled)
    parts = [cas.scan(own, part, pooled=pooled) for part in (frame[:400], frame[400:])]
    parts[0].save(tmp_path / "part.parquet")
    assert_same(cas.Statistics.load(tmp_path / "part.parquet") + parts[1], whole)
    assert_same(cas.scan(own, pa.Table.from_pandas(frame).to_reader(70), pooled=pooled), whole)
    assert_same(
        whole.subset(partitions=[2]),
        cas.scan(own, frame[frame.month == 2], pooled=pooled),
        accounting=False,
    )
    kept = {
        "spline": {"s": TERMS["spline"]["s"]},
        "categorical": {"kind": "kind"},
        "numeric": {},
        "periodic": {},
    }
    small = additive_spec([("s", "kind")], partition="month", weight="w", **kept)
    assert_same(
        whole.subset(features=["s_kind"]), cas.scan(small, frame, pooled=pooled), accounting=False
    )


def test_dictionary_columns_of_parquet(tmp_path):
    frame, own = pd.concat([additive_rows().round(1)] * 25), additive_spec(PAIRS)
    frame.to_parquet(tmp_path / "rows.parquet")
    assert_same(cas.scan(own, tmp_path / "rows.parquet"), cas.scan(own, frame))


@pytest.mark.parametrize(
    "method", ["group-cvar", "group-dro", "chi2-anchor", "kl-anchor", "debiased-anchor", "lasso"]
)
def test_smoothing_in_every_method(method):
    statistics = cas.scan(additive_spec([("s", "kind")]), additive_rows())
    given = {"ridge": 0.01, "l1_ratio": 0.5} if method == "lasso" else {"method": method}
    rough, smooth = (cas.fit(statistics, smooth=own, **given) for own in (1e-4, 1e7))
    assert rough.objective < smooth.objective
    flat = cas.fit(statistics, features=["n", "m", "q_missing", "p", "r", "kind", "code"], **given)
    assert smooth.objective == pytest.approx(flat.objective, rel=1e-4)


def test_smooth_does_not_depend_on_units_or_baselines():
    def predictions(unit, origin, baseline):
        terms = {
            "numeric": {"n": f"{origin} + {unit} * c"},
            "spline": {"s": {"of": f"{unit} * a", "knots": [unit * own for own in KNOTS["s"][0]]}},
            "categorical": {"kind": {"of": "kind", "baseline": baseline}},
        }
        own = additive_spec(
            [("s", "kind"), ("n", "kind"), ("s", "n")], target=f"{unit} * y", **terms
        )
        return (
            cas.fit(cas.scan(own, additive_rows()), gamma=2, smooth=0.01).predict(additive_rows(1))
            / unit
        )

    np.testing.assert_allclose(predictions(1, 0, "u"), predictions(1000, 500, "w"), atol=1e-7)


@pytest.mark.parametrize(
    "penalties", [{}, {"ridge": 0.1}, {"ridge": 0.01, "l1_ratio": 0.5}, {"smooth": 0.01}], ids=str
)
def test_unseen_levels_get_the_average_whatever_the_baseline(penalties, tmp_path):
    frame, found = additive_rows().dropna(subset="a"), []
    frame.loc[frame.index[0], "kind"] = "alone"
    new = frame[:50].assign(kind="new")
    for baseline in ("alone", "v"):
        keys = TERMS["categorical"] | {
            "kind": {"of": "kind", "unseen": "average", "baseline": baseline}
        }
        statistics = cas.scan(
            additive_spec([("s", "kind"), ("kind", "code")], categorical=keys), frame
        )
        cas.fit(statistics, gamma=2, **penalties).save(tmp_path / "model.json")
        model = cas.Model.load(tmp_path / "model.json")
        assert list(model.coefficients) == statistics.features
        assert f"kind={baseline}" not in model.coefficients
        with pytest.warns(cas.CvarAnchorWarning, match=r"get the average: kind=new \(50 rows\)"):
            found.append(model.predict(new))
        shares = frame.kind.value_counts(normalize=True)
        np.testing.assert_allclose(
            found[-1],
            sum(own * model.predict(new.assign(kind=level)) for level, own in shares.items()),
        )
        np.testing.assert_allclose(
            duckdb.connect().from_df(new).project(f"{model.to_sql('duckdb')} AS p").df().p,
            found[-1],
        )
    np.testing.assert_allclose(*found, atol=1e-9)


def test_rare_levels_are_pooled_over_all_merged_rows(tmp_path):
    frame = additive_rows().dropna(subset="a")
    frame = frame.assign(kind=np.random.default_rng(0).zipf(1.6, len(frame)) % 40)
    pooled = frame.assign(
        kind=frame.kind.astype(str).mask(frame.groupby("kind").y.transform("size") < 50, "rest")
    )
    pairs, keys = (
        [("kind", "n"), ("kind", "code")],
        TERMS["categorical"] | {"kind": {"of": "kind", "min_rows": 50}},
    )
    own = additive_spec(pairs, categorical=keys)
    cas.fit(cas.scan(own, frame[:700]) + cas.scan(own, frame[700:]), smooth=0.01).save(
        tmp_path / "model.json"
    )
    model, expected = (
        cas.Model.load(tmp_path / "model.json"),
        cas.fit(cas.scan(additive_spec(pairs), pooled), smooth=0.01),
    )
    assert "kind=(other)" in model.coefficients
    np.testing.assert_allclose(model.predict(frame), expected.predict(pooled), atol=1e-8)
    np.testing.assert_allclose(
        duckdb.connect().from_df(frame).project(f"{model.to_sql('duckdb')} AS p").df().p,
        model.predict(frame),
    )
    assert model.evaluate(cas.scan(own, frame)).tail_risk == pytest.approx(
        expected.evaluate(pooled).tail_risk
    )
    assert pickle.loads(pickle.dumps(model)) == model


def test_clip_and_missing_on_text_and_infinities(tmp_path):
    (tmp_path / "r.csv").write_text("y,env,x,f\n1,1,-5,true\n2,1,,false\n3,1,inf,\n4,1,0.5,true\n")
    numeric = {
        "held": {"of": "x", "clip": [0, float("inf")], "missing": 7},
        "twice": "2 * held",
        "f": {"of": "f", "missing": 0},
    }
    numeric |= {"small": {"of": "x", "clip": [-1, 1], "missing": 0}}
    means = (
        cas.scan(spec(numeric=numeric, categorical={}), tmp_path / "r.csv").to_pandas().iloc[0] * 4
    )
    assert [
        means[f"mean_{name}"]
        for name in ("held", "held_missing", "twice", "f", "f_missing", "small")
    ] == [
        14.5,
        2,
        29,
        2,
        1,
        0.5,
    ]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"spline": {"s": {"of": "a", "knots": [0, 0, 1]}}}, "knots must be .* rising"),
        ({"spline": {"s": {"of": "a", "knots": [0, 1], "degree": 4}}}, "degree must be"),
        ({"spline": {"s": "a"}}, "needs the key 'knots'"),
        ({"spline": {"a": {"of": "a", "knots": [0, 1]}}}, "given twice"),
        ({"numeric": {"a": {"of": "a", "clip": [1, 0]}}}, "clip must be"),
        ({"numeric": {"a": {"of": "a", "missing": 0}, "a_missing": "b"}}, "given twice"),
        ({"categorical": {"k": {"of": "kind", "unseen": "mean"}}}, "Unknown unseen"),
        ({"interaction": {"i": ["a", "knd"]}}, "Did you mean 'kind'"),
        ({"interaction": {"i": ["a", "b"], "j": ["b", "a"]}}, "same two terms"),
    ],
)
def test_wrong_terms(keys, message):
    with pytest.raises(cas.SpecError, match=message):
        spec(**keys)


def test_other_knots_neither_merge_nor_evaluate():
    first, second = (
        cas.scan(spec(spline={"s": {"of": "w", "knots": [0, k, 3], "degree": 1}}), rows(k))
        for k in (1, 2)
    )
    for attempt in (lambda: first + second, lambda: cas.fit(first).evaluate(second)):
        with pytest.raises(cas.SpecError, match="knots"):
            attempt()


@pytest.mark.parametrize(
    "keys",
    [{}, {"environment": None, "anchors": {"h": "h", "env": {"of": "env", "categorical": True}}}],
    ids=["environments", "anchors"],
)
@pytest.mark.slow
def test_wide_fits_in_the_span_equal_plain_ones(monkeypatch, keys):
    frame = additive_rows(count=3000).assign(many=np.random.default_rng(0).integers(0, 250, 3000))
    categorical = TERMS["categorical"] | {
        "many": "many",
        "nested": "many // 50",
        "zone": "env // 2",
    }
    statistics = cas.scan(
        additive_spec([("s", "kind")], categorical=categorical, **keys), frame, pooled=True
    )
    grid = {"gamma": [0.5, 1, 8, "inf"], "alpha": [1, 0.2], "ridge": [0, 0.01], "smooth": [0, 0.01]}
    with pytest.warns(cas.CvarAnchorWarning, match="Drop nested=1, nested=2, nested=3, nested=4,"):
        quick = cas.fit_grid(statistics, **grid)
    monkeypatch.setattr(whitened_design, "MOST_NARROW_COLUMNS", 10**6)
    for ours, plain in zip(quick, cas.fit_grid(statistics, **grid), strict=True):
        assert ours.objective == pytest.approx(plain.objective, rel=1e-8, abs=1e-12)
        if (
            ours.alpha == 1 or ours.ridge
        ):  # or else zones outside the tail can take any of many coefficients
            assert ours.coefficients == pytest.approx(plain.coefficients, abs=1e-3)

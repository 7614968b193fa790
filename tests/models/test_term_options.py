"""The keys on a term: `unseen`, `baseline`, `min_rows`, `clip` and `missing`, and wrong ones."""

import pickle

import numpy as np
import pytest

import cvar_anchor_scale as cas
from tests.additive import TERMS, additive_rows, additive_spec
from tests.models.helpers import predict_in_duckdb, save_and_load
from tests.support import spec


def build_spec(pairs, **kind_options):
    """Return the additive spec with some options for the key `kind`."""
    categorical = TERMS["categorical"] | {"kind": {"of": "kind", **kind_options}}
    return additive_spec(pairs, categorical=categorical)


# Unseen levels that get the average

BASELINES = ["alone", "v"]


@pytest.fixture(scope="module")
def frame():
    """Rows that training uses whole. One has a level of its own, which makes a poor baseline."""
    frame = additive_rows().dropna(subset="a")
    frame.loc[frame.index[0], "kind"] = "alone"
    return frame


@pytest.fixture(scope="module")
def unseen_rows(frame):
    return frame[:50].assign(kind="new")


@pytest.fixture(scope="module")
def statistics_by_baseline(frame):
    pairs = [("s", "kind"), ("kind", "code")]
    return {
        baseline: cas.scan(build_spec(pairs, unseen="average", baseline=baseline), frame)
        for baseline in BASELINES
    }


@pytest.fixture(
    scope="module",
    params=[{}, {"ridge": 0.1}, {"ridge": 0.01, "l1_ratio": 0.5}, {"smooth": 0.01}],
    ids=["no penalty", "ridge", "elastic net", "smooth"],
)
def model_by_baseline(request, statistics_by_baseline, tmp_path_factory):
    folder = tmp_path_factory.mktemp("model")
    return {
        baseline: save_and_load(cas.fit(statistics, gamma=2, **request.param), folder)
        for baseline, statistics in statistics_by_baseline.items()
    }


@pytest.mark.parametrize("baseline", BASELINES)
def test_every_feature_but_the_baseline_has_a_coefficient(
    statistics_by_baseline, model_by_baseline, baseline
):
    names = list(model_by_baseline[baseline].coefficients)
    assert names == statistics_by_baseline[baseline].features
    assert f"kind={baseline}" not in names


@pytest.mark.parametrize("baseline", BASELINES)
def test_an_unseen_level_gets_the_average_over_the_trained_ones(
    frame, unseen_rows, model_by_baseline, baseline
):
    model = model_by_baseline[baseline]
    with pytest.warns(cas.CvarAnchorWarning, match=r"get the average: kind=new \(50 rows\)"):
        predictions = model.predict(unseen_rows)

    shares = frame.kind.value_counts(normalize=True)
    at_each_level = model.predict([unseen_rows.assign(kind=level) for level in shares.index])
    expected = shares.to_numpy() @ at_each_level.reshape(len(shares), -1)
    np.testing.assert_allclose(predictions, expected)
    np.testing.assert_allclose(predict_in_duckdb(model, unseen_rows), predictions)


def test_the_average_does_not_depend_on_the_baseline(unseen_rows, model_by_baseline):
    first, second = (model.predict(unseen_rows) for model in model_by_baseline.values())
    np.testing.assert_allclose(first, second, atol=1e-9)


# Rare levels

RARE_PAIRS = [("kind", "n"), ("kind", "code")]


@pytest.fixture(scope="module")
def rare_rows():
    """Rows with up to 40 levels of `kind`, of which most are rare."""
    frame = additive_rows().dropna(subset="a")
    return frame.assign(kind=np.random.default_rng(0).zipf(1.6, len(frame)) % 40)


@pytest.fixture(scope="module")
def pooling_model(rare_rows, tmp_path_factory):
    """A model from two merged scans, which pools the levels with fewer than 50 rows in all."""
    pooling = build_spec(RARE_PAIRS, min_rows=50)
    merged = cas.scan(pooling, rare_rows[:700]) + cas.scan(pooling, rare_rows[700:])
    return save_and_load(cas.fit(merged, smooth=0.01), tmp_path_factory.mktemp("model"))


def test_rare_levels_are_pooled_over_all_merged_rows(rare_rows, pooling_model):
    is_rare = rare_rows.groupby("kind").y.transform("size") < 50
    renamed = rare_rows.assign(kind=rare_rows.kind.astype(str).mask(is_rare, "rest"))
    expected = cas.fit(cas.scan(additive_spec(RARE_PAIRS), renamed), smooth=0.01)

    assert "kind=(other)" in pooling_model.coefficients
    predictions = pooling_model.predict(rare_rows)
    np.testing.assert_allclose(predictions, expected.predict(renamed), atol=1e-8)
    evaluation = pooling_model.evaluate(cas.scan(build_spec(RARE_PAIRS, min_rows=50), rare_rows))
    assert evaluation.tail_risk == pytest.approx(expected.evaluate(renamed).tail_risk)


def test_exported_sql_pools_rare_levels(rare_rows, pooling_model):
    expected = pooling_model.predict(rare_rows)
    np.testing.assert_allclose(predict_in_duckdb(pooling_model, rare_rows), expected)


def test_a_model_with_rare_levels_can_be_pickled(pooling_model):
    assert pickle.loads(pickle.dumps(pooling_model)) == pooling_model


# Other keys


def test_clip_and_missing_apply_to_text_and_infinities(tmp_path):
    path = tmp_path / "r.csv"
    path.write_text("y,env,x,f\n1,1,-5,true\n2,1,,false\n3,1,inf,\n4,1,0.5,true\n")
    numeric = {
        "held": {"of": "x", "clip": [0, float("inf")], "missing": 7},
        "twice": "2 * held",
        "f": {"of": "f", "missing": 0},
        "small": {"of": "x", "clip": [-1, 1], "missing": 0},
    }
    means = cas.scan(spec(numeric=numeric, categorical={}), path).to_pandas().iloc[0]

    # An infinity that the clip leaves counts as missing.
    values_by_column = {
        "held": [0, 7, 7, 0.5],
        "held_missing": [0, 1, 1, 0],
        "twice": [0, 14, 14, 1],
        "f": [1, 0, 0, 1],
        "f_missing": [0, 0, 1, 0],
        "small": [-1, 0, 1, 0.5],
    }
    for name, values in values_by_column.items():
        assert means[f"mean_{name}"] == np.mean(values), name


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
    ids=lambda value: "".join(value),  # the name of the spec's table, and the message
)
def test_a_wrong_term_is_refused_with_the_reason(keys, message):
    with pytest.raises(cas.SpecError, match=message):
        spec(**keys)

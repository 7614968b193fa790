"""`explain` and `importances`, against what the rows themselves give."""

import pickle

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import cvar_anchor_scale as cas
from tests.additive import PAIRS, TERMS, additive_rows, additive_spec, design_blocks
from tests.models.helpers import save_and_load
from tests.support import ROOT, rows, spec

V2 = ROOT / "tests/fixtures/v2"


def build_categoricals(**options):
    """Return the table [categorical] of the additive spec, with more options for each key."""
    code = TERMS["categorical"]["code"]
    return {"kind": {"of": "kind", **options}, "code": {**code, **options}}


@pytest.fixture(scope="module")
def frame():
    """Rows that training uses whole. They still have nulls where a term keeps such rows."""
    return additive_rows().dropna(subset="a")


@pytest.fixture(scope="module")
def model(frame):
    weighted = additive_spec(PAIRS, weight="w", categorical=build_categoricals(unseen="average"))
    return cas.fit(cas.scan(weighted, frame, pooled=True), gamma=2, alpha=0.5, smooth=0.001)


@pytest.fixture(scope="module")
def parts(model, frame):
    return model.explain(frame).to_pandas()


def test_there_is_a_column_for_each_entry_of_the_spec(model, parts):
    entries = list(model.spec.interaction)
    for table in TERMS.values():
        entries.extend(table)
    assert list(parts) == ["baseline", *model.importances]
    assert sorted(model.importances) == sorted(entries)


@pytest.mark.parametrize("unseen", ["average", "baseline"])
def test_parts_sum_to_the_prediction_of_new_rows(frame, unseen):
    keys = build_categoricals(unseen=unseen)
    model = cas.fit(cas.scan(additive_spec(PAIRS, categorical=keys), frame), smooth=0.01)
    new = additive_rows(1).replace({"kind": {"v": "never seen"}, "code": {2: 9}})
    total = model.explain(new).to_pandas().sum(axis=1, skipna=False)
    assert 0 < total.isna().sum() < len(new) / 5  # the rows that lack `a`
    np.testing.assert_allclose(total, model.predict(new), atol=1e-11)


def test_importances_are_the_deviations_of_the_parts(model, frame, parts):
    for name, importance in model.importances.items():
        variance = np.cov(parts[name], aweights=frame.w, ddof=0)
        assert importance == pytest.approx(np.sqrt(variance), rel=1e-9)


def test_the_most_important_term_comes_first(model):
    importances = list(model.importances.values())
    assert importances == sorted(importances, reverse=True)


def test_each_part_has_the_mean_zero(frame, parts):
    means = np.average(parts.drop(columns="baseline"), axis=0, weights=frame.w)
    np.testing.assert_allclose(means, 0, atol=1e-11)


@pytest.fixture(scope="module")
def columns_by_term(frame):
    """Each term's columns. If it fills in a missing value, the mark of that is among them."""
    blocks = design_blocks(frame, [])
    for name, mark in zip(("n", "q"), blocks.pop("marks").T, strict=True):
        blocks[name] = np.column_stack([blocks[name], mark])
    return blocks


@pytest.mark.parametrize("pair", PAIRS, ids="_".join)
def test_two_terms_explain_nothing_of_their_interaction(frame, parts, columns_by_term, pair):
    columns = np.hstack([columns_by_term[name] for name in pair])
    part = parts["_".join(pair)].to_numpy()
    covariances = np.average(part[:, None] * columns, axis=0, weights=frame.w)
    np.testing.assert_allclose(covariances, 0, atol=1e-10)


def test_no_part_depends_on_a_baseline_or_a_stand_in(frame):
    pairs = [("s", "kind"), ("kind", "code"), ("m", "kind")]
    # No row reaches the last two knots, so only the penalty says what happens there.
    far_knots = TERMS["spline"] | {"s": {"of": "a", "knots": [-2, 0, 2, 30, 40, 50], "degree": 1}}
    new = frame.copy()
    new.loc[new.index % 2 == 1, "a"] = 45

    def explain(kind, code, stand_in):
        keys = {
            "kind": {"of": "kind", "baseline": kind},
            "code": {"of": "code", "missing": "level", "baseline": code},
        }
        numbers = TERMS["numeric"] | {"n": {"of": "c", "missing": stand_in}}
        changed = additive_spec(pairs, categorical=keys, numeric=numbers, spline=far_knots)
        model = cas.fit(cas.scan(changed, frame), gamma=1, alpha=1, smooth=0.01)
        return model.explain(new).to_pandas()

    first = explain(kind="u", code=1, stand_in=0)
    second = explain(kind="w", code=3, stand_in=5)
    pd.testing.assert_frame_equal(first, second, atol=1e-7)


def test_an_unseen_level_that_gets_the_average_adds_nothing(model, frame):
    explained = model.explain(frame.assign(kind="never seen"))
    np.testing.assert_allclose(explained["kind"], 0, atol=1e-12)


def test_only_the_parts_that_lack_an_input_are_null(model, frame):
    explained = model.explain(frame.head(1).assign(a=np.nan)).to_pylist()[0]
    null_parts = {name for name, value in explained.items() if value is None}
    assert null_parts == {"s", "s_n", "s_kind", "s_p", "s_t"}


def test_importances_hold_with_rare_levels_and_a_subset_of_waves(frame):
    keys = build_categoricals(min_rows=200)
    statistics = cas.scan(additive_spec([("kind", "code")], categorical=keys), frame)
    model = cas.fit(statistics, features=["p_sin2", "kind_code"], smooth=0.01)
    parts = model.explain(frame).to_pandas().drop(columns="baseline")
    assert model.importances == pytest.approx(dict(parts.std(ddof=0)), rel=1e-9)


def test_a_loaded_model_explains_as_the_saved_one_did(model, frame, parts, tmp_path):
    loaded = save_and_load(model, tmp_path)
    assert loaded.importances == model.importances
    pd.testing.assert_frame_equal(loaded.explain(frame).to_pandas(), parts)


def test_a_pickle_explains_as_the_model_does(model, frame, parts):
    model.predict(frame.iloc[0])  # What this keeps must not get into the pickle.
    unpickled = pickle.loads(pickle.dumps(model))
    assert unpickled.importances == model.importances
    pd.testing.assert_frame_equal(unpickled.explain(frame).to_pandas(), parts)


def test_a_term_whose_name_is_taken_gets_a_suffix(tmp_path):
    model = cas.fit(cas.scan(spec(numeric={"a": "a", "Baseline": "b"}), rows()))
    model.predict_to(rows(), tmp_path / "out.parquet", keep=["a"], explain=True)
    written = pq.read_table(tmp_path / "out.parquet").to_pandas()
    assert set(written) == {"a", "prediction", "baseline", "a_part", "Baseline_part", "kind"}
    total = written.drop(columns=["a", "prediction"]).sum(axis=1)
    np.testing.assert_allclose(total, written.prediction, atol=1e-12)


def test_a_released_file_says_how_to_get_its_parts():
    with pytest.raises(cas.SpecError, match="earlier release.*Fit it again"):
        cas.Model.load(V2 / "selection.json").explain(rows())


def test_statistics_give_a_released_file_its_importances():
    stored = cas.Model.load(V2 / "selection.json")
    statistics = cas.Statistics.load(V2 / "terms.parquet")
    fresh = cas.fit(statistics, gamma=stored.gamma, alpha=stored.alpha, smooth=stored.smooth)
    table_of_terms = fresh.summary().split("\n\n")[1]
    assert table_of_terms not in stored.summary()
    assert table_of_terms in stored.summary(statistics)


def test_the_range_of_a_rare_flag_is_its_whole_effect():
    frame = rows().assign(a=0)
    frame.loc[:3, "a"] = 1
    model = cas.fit(cas.scan(spec(), frame))
    lines = map(str.split, model.summary().splitlines())
    (cells,) = (cells for cells in lines if cells[:2] == ["a", "numeric"])
    shown_range = float(cells[-1])
    assert shown_range == pytest.approx(abs(model.coefficients["a"]), rel=5e-3)

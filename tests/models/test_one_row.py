"""Rows of scalars: as a frame on the batch path, and one at a time through `OneRowPredictor`."""

import datetime
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.models.effects import Effects
from cvar_anchor_scale.models.model import as_record
from cvar_anchor_scale.prediction.one_row import OneRowPredictor
from cvar_anchor_scale.sources.scalar_rows import as_single_row
from tests.additive import PAIRS, additive_rows, additive_spec, design_blocks
from tests.support import rows, spec

pytestmark = pytest.mark.filterwarnings("ignore::cvar_anchor_scale.errors.CvarAnchorWarning")

TIME = datetime.datetime(2019, 3, 4, 5, 6, 7)
ROW = {"a": 0.5, "b": 3, "kind": "v", "time": TIME, "stamp": "2019/063"}
NULLS = [None, float("nan"), np.float32("nan"), pd.NA, pd.NaT, np.datetime64("NaT", "s")]


def make_predictor(model):
    return OneRowPredictor(Effects([as_record(model)]))


def predict_one_by_one(model, requests):
    predictor = make_predictor(model)
    return [predictor.predict(row) for row in requests]


def fit_least_squares(model_spec, frame):
    return cas.fit(cas.scan(model_spec, frame), gamma=1, alpha=1)


def record_warnings(function, *arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = function(*arguments)
    return result, [str(warning.message) for warning in caught]


@pytest.fixture(scope="module")
def additive_model():
    return fit_least_squares(additive_spec(PAIRS), additive_rows())


@pytest.fixture(scope="module")
def model():
    """A model that reads numbers, a key and times, and needs DuckDB for two of its terms."""
    frame = rows()
    seconds = np.random.default_rng(0).integers(0, 365 * 86400, len(frame))
    times = pd.Timestamp("2019-01-01") + pd.to_timedelta(seconds, unit="s")
    frame["time"] = times.strftime("%d/%m/%Y %H:%M:%S")
    frame["stamp"] = times[::-1].strftime("%Y/%j")
    frame.loc[:2, "kind"] = None
    frame.loc[3:5, "a"] = None
    numeric = {
        "first": {"of": "a", "missing": 0.25},
        "half": "b // 2",
        "hours": {"of": "hour(time)", "missing": 12},
        "days": "epoch(strptime(stamp, '%Y/%j')) / 86400 - 18000",
    }
    categorical = {
        "kind": {"of": "kind", "missing": "level"},
        "season": {"of": "quarter(time)", "missing": "level"},
    }
    return fit_least_squares(spec(numeric=numeric, categorical=categorical), frame)


@pytest.fixture(scope="module")
def predictor(model):
    return make_predictor(model)


# One row at a time


def test_every_kind_of_term_gives_least_squares_in_numpy(additive_model):
    frame = additive_rows().dropna(subset="a")
    blocks = design_blocks(frame, PAIRS)
    design = np.column_stack([np.ones(len(frame)), *blocks.values()])
    coefficients, *_ = np.linalg.lstsq(design, frame.y)
    expected = design @ coefficients

    found = predict_one_by_one(additive_model, frame[:300].to_dict("records"))
    np.testing.assert_allclose(found, expected[:300], atol=1e-5, equal_nan=False)


def test_rows_of_a_frame_give_what_the_frame_does(additive_model):
    frame = additive_rows(1, 100).dropna(subset="a")
    requests = [as_single_row(series) for _, series in frame.iterrows()]
    found = predict_one_by_one(additive_model, requests)
    np.testing.assert_allclose(found, additive_model.predict(frame), atol=1e-10, equal_nan=False)


@pytest.mark.parametrize(
    ("column", "plain", "others"),
    [
        ("a", 1.0, [1, True, np.int8(1), np.float32(1), Decimal("1.00"), "1", "1.0", "1e0"]),
        ("a", None, [*NULLS, "", "NA", Decimal("NaN"), float("inf")]),
        ("b", 3, [np.uint16(3), "3", Decimal(3)]),
        ("b", 3.5, [np.float64(3.5), "3.5"]),
        ("kind", "new", [np.str_("new")]),
        ("kind", 7, [7.0, "7", "7.0", Decimal("7.0")]),
        ("kind", None, NULLS),
        ("time", None, [*NULLS, ""]),
        ("time", TIME, [pd.Timestamp(TIME), np.datetime64(TIME, "ns"), str(TIME)]),
        ("time", TIME, ["2019-03-04T06:06:07+01:00", "20190304T050607", "04/03/2019 05:06:07"]),
        ("time", TIME, [pd.Timestamp("2019-03-04 14:06:07", tz="Asia/Tokyo")]),
        ("time", TIME.date(), [np.datetime64("2019-03-04"), "2019-03-04", "Mar 4, 2019"]),
    ],
    ids=lambda value: "others" if isinstance(value, list) else str(value),
)
def test_each_form_of_a_value_gives_the_frames_prediction_and_warnings(
    model, predictor, column, plain, others
):
    frame = pd.DataFrame([ROW | {column: plain}])
    (expected,), expected_warnings = record_warnings(model.predict, frame)
    for value in [plain, *others]:
        found, found_warnings = record_warnings(predictor.predict, ROW | {column: value})
        assert found == pytest.approx(expected, abs=1e-10), value
        assert found_warnings == expected_warnings, value


def test_amounts_of_money_and_words_for_yes_are_read_as_in_training():
    frame = rows()
    frame["a"] = [f"${2000 + 100 * value:,.2f}" for value in frame.a]
    frame["b"] = np.where(frame.b > 0, "Yes", "No")
    model = fit_least_squares(spec(), frame)
    found = predict_one_by_one(model, frame[:20].to_dict("records"))
    assert found == pytest.approx(model.predict(frame[:20]))


def test_an_unseen_level_is_warned_of_at_every_call(predictor):
    for _ in range(2):
        with pytest.warns(cas.CvarAnchorWarning, match="never saw .* kind=new"):
            predictor.predict(ROW | {"kind": "new"})


@pytest.mark.parametrize(
    "changes",
    [
        {"b": None, "kind": "new"},  # a null prediction
        {"a": "many"},
        {"a": [1, 2]},
        {"a": TIME},
        {"a": "1,5"},  # a decimal comma
        {"b": 2**53 + 1},
        {"time": "2019-02-30"},
        {"time": "03/14/2019"},  # Training had the day first.
        {"stamp": "it's not a day'); --"},
        {"stamp": "2019/063\0"},
    ],
    ids=repr,
)
def test_an_odd_row_is_handed_back_without_a_warning(predictor, changes):
    assert record_warnings(predictor.predict, ROW | changes) == (None, [])


def test_a_row_without_a_needed_key_is_handed_back(predictor):
    assert predictor.predict({"a": 1, "b": 2}) is None


def test_unneeded_keys_and_the_order_of_keys_do_not_matter(model, predictor):
    unneeded = {"tags": ["x", 1], "user": {"id": 3}, 5: object(), "y": []}
    row = unneeded | dict(reversed(ROW.items()))
    (expected,) = model.predict(pd.DataFrame([ROW]))
    assert predictor.predict(row) == pytest.approx(expected)
    assert model.predict([row]) == pytest.approx([expected])


def test_threads_get_their_own_rows_predictions(model):
    rng = np.random.default_rng(1)
    days = rng.integers(1, 365, 600)
    requests = [ROW | {"a": rng.normal(), "stamp": f"2019/{day:03}"} for day in days]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(make_predictor(model).predict, requests))
    expected = model.predict(pd.DataFrame(requests))
    np.testing.assert_allclose(found, expected, atol=1e-10, equal_nan=False)


def test_new_levels_and_keys_leave_nothing_in_memory(predictor):
    padding = "x" * 5_000
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        predictor.predict(ROW | {"kind": "new"})
        tracemalloc.start()
        try:
            for index in range(200):
                name = f"{padding}{index}"
                assert predictor.predict(ROW | {"kind": name, name: 1}) is not None
            n_bytes_held, _ = tracemalloc.get_traced_memory()
        finally:
            tracemalloc.stop()
    assert n_bytes_held < 200_000  # The names alone have 1,000,000.


# Rows as a frame


@pytest.mark.parametrize(
    "source",
    [{}, {"a": [1], "b": np.ones(1)}, "a.csv", [ROW], pd.DataFrame([ROW])],
    ids=["empty dict", "dict of columns", "path", "list of rows", "frame"],
)
def test_other_sources_are_not_single_rows(source):
    assert as_single_row(source) is None


def test_a_dict_a_series_and_collections_of_them_are_frames(model):
    (expected,) = model.predict(pd.DataFrame([ROW]))
    for source in [ROW, pd.Series(ROW)]:
        assert model.predict(source) == pytest.approx(expected)
    assert model.predict((ROW, pd.Series(ROW))) == pytest.approx([expected, expected])


def test_rows_may_differ_in_their_keys_and_types(model):
    without_a = {name: value for name, value in ROW.items() if name != "a"}
    requests = [without_a | {"time": TIME.date()}, ROW | {"a": 1}, ROW | {"a": 1.5}, {}]
    frame = pd.DataFrame(requests).astype({"time": "datetime64[us]"})
    found = model.predict(requests)
    assert found[:3] == pytest.approx(model.predict(frame)[:3])
    assert np.isnan(found[3])


def test_a_list_of_dicts_of_columns_is_still_several_frames(model):
    columns = {name: [value, value] for name, value in ROW.items()}
    assert model.predict([columns, columns]).shape == (4,)


def test_an_unreadable_value_is_reported_with_its_row(model):
    with pytest.raises(cas.DataError, match="row 2, column 'a': 'many' is not a number"):
        model.predict([ROW, ROW | {"a": "many"}])


def test_a_missing_column_is_reported(model):
    with pytest.raises(cas.SpecError, match="stamp"):
        model.predict({name: value for name, value in ROW.items() if name != "stamp"})


def test_scan_takes_a_list_of_rows():
    from_frame = fit_least_squares(spec(), rows())
    from_rows = fit_least_squares(spec(), rows().to_dict("records"))
    assert dict(from_rows.coefficients) == pytest.approx(dict(from_frame.coefficients))


def test_evaluate_takes_a_list_of_rows():
    frame = rows()
    model = fit_least_squares(spec(), frame)
    expected = np.mean((frame.y - model.predict(frame)) ** 2)
    assert model.evaluate(frame.to_dict("records")).mean_risk == pytest.approx(expected)


def test_predict_to_takes_a_list_of_rows(model, tmp_path):
    path = tmp_path / "predictions.parquet"
    model.predict_to([ROW | {"id": 1}, ROW | {"id": 2}], path, keep=["id"])
    written = pq.read_table(path).to_pydict()
    assert written["id"] == [1, 2]
    assert written["prediction"] == pytest.approx(model.predict(pd.DataFrame([ROW, ROW])))

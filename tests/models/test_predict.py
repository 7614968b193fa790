"""`predict` and `predict_to`: a prediction for each row, in order, with nulls accounted for."""

import csv

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import cvar_anchor_scale as cas
from tests.support import residuals, rows, spec

each_frame_library = pytest.mark.parametrize(
    "convert",
    [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas],
    ids=["pandas", "polars", "arrow"],
)


@pytest.fixture(scope="module")
def model():
    return cas.fit(cas.scan(spec(), rows()))


@pytest.fixture(scope="module")
def filtered_model():
    filtered = spec(where="a > 0", periodic={"m": {"of": "month", "period": 12}})
    return cas.fit(cas.scan(filtered, rows()))


@each_frame_library
def test_predictions_need_no_target_and_ignore_the_filter(filtered_model, convert):
    new = rows(1)
    new.loc[0, "a"] = np.nan
    new.loc[1, "b"] = np.inf
    new.loc[2, "kind"] = None
    new.loc[3, "kind"] = "unseen"

    angles = new.month * np.pi / 6
    with_waves = new.assign(m_sin1=np.sin(angles), m_cos1=np.cos(angles))
    expected = new.y.to_numpy() - residuals(filtered_model, with_waves)
    expected[:3] = np.nan

    inputs = convert(new[["a", "b", "kind", "month"]])
    with pytest.warns(cas.CvarAnchorWarning, match=r"kind=unseen \(1 rows\)"):
        predictions = filtered_model.predict(inputs)
    np.testing.assert_allclose(predictions, expected, atol=1e-12)


@each_frame_library
def test_no_rows_get_no_predictions(filtered_model, convert):
    assert filtered_model.predict(convert(rows()[:0])).shape == (0,)


def test_predict_says_how_many_predictions_are_null_and_why(model):
    frame = rows()
    frame.loc[:9, "a"] = np.inf
    frame.loc[5:24, "kind"] = None  # Five rows lack both.
    message = r"25 of 600 predictions are null.* kind \(20\), a \(10\)"
    with pytest.warns(cas.CvarAnchorWarning, match=message):
        model.predict(frame)


def test_predicting_files_keeps_order_and_columns(tmp_path):
    model = cas.fit(cas.scan(spec(numeric={"a": "a * 1", "b": "b"}), rows()))
    sample = rows(2, count=997)
    sample["expected"] = sample.y - residuals(model, sample)
    # There are enough rows for several batches, and for two row groups in the output.
    picks = np.random.default_rng(0).integers(0, len(sample), 700_000)
    frame = sample[["a", "b", "kind", "expected"]].take(picks).reset_index(drop=True)
    frame["id"] = frame.index
    frame.loc[5, ["a", "expected"]] = np.nan

    # The files are not in alphabetical order, and they differ in the type of `id`.
    paths = [tmp_path / "b.parquet", tmp_path / "a.parquet"]
    frame[:300_001].astype({"id": "int32"}).to_parquet(paths[0], row_group_size=70_000)
    frame[300_001:].to_parquet(paths[1])
    assert model.predict_to(paths, tmp_path / "out.parquet", keep=["id", "kind"]) == len(frame)

    written = pq.read_table(tmp_path / "out.parquet")
    assert written.column_names == ["id", "kind", "prediction"]
    assert written["prediction"].null_count == 1
    np.testing.assert_array_equal(written["id"], frame.id)
    np.testing.assert_allclose(written["prediction"].to_numpy(), frame.expected, atol=1e-12)


@pytest.fixture
def five_rows():
    """Rows of which the first gets a null prediction."""
    return rows(count=5).assign(a=[np.nan, 1, 1, 1, 1])


def test_csv_output_holds_no_formula(model, five_rows, tmp_path):
    five_rows["=name"] = ["=1+1", "@x", "-5", "-a", "007"]
    model.predict_to(five_rows, tmp_path / "out.csv", keep="=name")
    with open(tmp_path / "out.csv") as stream:
        first_cells = [cells[0] for cells in csv.reader(stream)]
    # A spreadsheet takes what follows an apostrophe as text. A number needs none.
    assert first_cells == ["'=name", "'=1+1", "'@x", "-5", "'-a", "007"]


def test_csv_output_loses_no_row_whose_only_cell_is_null(model, five_rows, tmp_path):
    model.predict_to(five_rows, tmp_path / "alone.csv.gz")
    predictions = pd.read_csv(tmp_path / "alone.csv.gz").prediction
    assert predictions.isna().tolist() == [True, False, False, False, False]

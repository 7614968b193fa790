"""A model reads new rows as it read those of training, and says when they are unlike those."""

import datetime
import warnings

import duckdb
import numpy as np
import pandas as pd
import pytest

import cvar_anchor_scale as cas
from tests.models.helpers import save_and_load
from tests.support import quiet

N_ROWS = 240


def make_rows(**columns):
    """Return rows in seven environments, whose other columns repeat the given values."""
    repeated = {name: (values * N_ROWS)[:N_ROWS] for name, values in columns.items()}
    return pd.DataFrame({"e": np.arange(N_ROWS) % 7, **repeated})


def fit(source, **terms):
    return cas.fit(cas.scan(cas.Spec(target="y", environment="e", **terms), source), gamma=1)


def evaluate_in_duckdb(model, frame):
    with duckdb.connect() as connection:
        connection.from_df(frame).create("t")
        return model.evaluate(connection, table="t")


def write(path, text):
    path.write_text(text)
    return path


# Dates and decimal marks


@pytest.fixture
def german(tmp_path):
    """A file in which y is the month of `sold`, plus `price`."""
    lines = ["e;y;sold;price"]
    for row in range(N_ROWS):
        month = row % 12 + 1
        price = row * row % 50
        day = row % 28 + 1
        lines.append(f"{row % 7};{month + price},5;{day:02}/{month:02}/2021;{price},5")
    return write(tmp_path / "train.csv", "\n".join(lines))


NUMBERS = {"numeric": {"month": "month(sold)", "price": "price"}}


@pytest.mark.parametrize("route", ["file", "frame", "store", "merge"])
def test_training_settles_what_new_rows_leave_in_doubt(german, tmp_path, route):
    spec = cas.Spec(target="y", environment="e", partition="e % 2", **NUMBERS)
    source = pd.read_csv(german, sep=";", dtype=str) if route == "frame" else german
    store = None
    if route == "store":
        store = tmp_path / "store"
        cas.scan(spec, source, store=store)  # The next scan finds everything there.
    statistics = cas.scan(spec, source, store=store)
    if route == "merge":
        typed = {"e": [1], "y": [4.0], "sold": [datetime.date(2021, 3, 1)], "price": [1.0]}
        statistics = cas.scan(spec, typed) + statistics
    statistics.save(tmp_path / "s.parquet")
    model = save_and_load(cas.fit(cas.Statistics.load(tmp_path / "s.parquet"), gamma=1), tmp_path)

    # Read as in training, these are a day of August and a price of 1234, which make 8 + 1234.
    new = write(tmp_path / "new.csv", "e;y;SOLD;price\n1;1242;03/08/2022;1.234\n")
    new_frame = {"sold": ["03/08/2022"], "price": ["1.234"]}
    with quiet():
        np.testing.assert_allclose(model.predict(new), [1242])
        np.testing.assert_allclose(model.predict(new_frame), [1242])
        assert model.evaluate(new).mean_risk < 1e-9


def test_a_dask_frame_is_evaluated_as_training_was_read(german):
    dd = pytest.importorskip("dask.dataframe")
    new = pd.DataFrame({"e": [1], "y": [1242], "sold": ["03/08/2022"], "price": ["1.234"]})
    assert fit(german, **NUMBERS).evaluate(dd.from_pandas(new, 1)).mean_risk < 1e-9


def test_rows_that_prove_another_reading_get_it_and_a_warning(german, tmp_path):
    model = fit(german, **NUMBERS)
    text = "e,y,sold,price\n1,4.234,03/08/2022,1.234\n1,5.5,03/28/2022,2.5\n"
    new = write(tmp_path / "new.csv", text)
    message = "'price' has a decimal point, not a decimal comma, 'sold' has the month first"
    with pytest.warns(cas.CvarAnchorWarning, match=message):
        np.testing.assert_allclose(model.predict(new), [4.234, 5.5])
    with pytest.warns(cas.CvarAnchorWarning, match=message):
        assert model.evaluate(new).mean_risk < 1e-9


def test_training_files_that_disagree_settle_nothing(german, tmp_path):
    american = write(tmp_path / "us.csv", "e,y,sold,price\n1,5.5,03/28/2022,2.5\n")
    model = fit([german, american], **NUMBERS)
    with pytest.raises(cas.DataError, match="day, month or year first"):
        model.predict({"sold": ["03/08/2022"], "price": [1]})


# The levels of a key


@pytest.mark.parametrize(
    "levels",
    [["03/08/2022", "25/08/2022"], ["1,234", "2,5"], ["1.234", "2,5"], ["NA", "ZA"]],
    ids=str,
)
def test_a_key_in_doubt_is_named_as_in_training(tmp_path, levels):
    # The new file has only the first level, which could be read in two ways without the second.
    frame = make_rows(k=levels, y=[1, 5])
    frame.to_csv(tmp_path / "train.csv", sep=";")
    frame[:1].to_csv(tmp_path / "new.csv", sep=";")
    model = fit(tmp_path / "train.csv", categorical={"k": {"of": "k", "unseen": "average"}})
    with quiet():
        np.testing.assert_allclose(model.predict(tmp_path / "new.csv"), [1])


DAYS = [datetime.date(2020, 1, 31), datetime.date(2020, 2, 20)]


@pytest.mark.parametrize(
    ("trained", "new"),
    [
        ([True, False], [1, 0]),
        ([True, False], ["t", "f"]),
        ([True, False], ["Yes", "No"]),
        ([1, 0], [True, False]),
        (["Y", "N"], [1.0, 0.0]),
        (["007", "012"], [7, 12]),
        (["2.50", "3.10"], [2.5, 3.1]),
        (["31/01/2020", "20/02/2020"], DAYS),
        (DAYS, ["31.01.2020", "20.02.2020"]),
        (["Jos\u00e9", "Ann"], ["Jose\u0301", "Ann"]),
    ],
    ids=lambda levels: str(levels[0]),
)
def test_a_key_of_another_type_gets_its_trained_level(trained, new):
    model = fit(make_rows(k=trained, y=[1, 5]), categorical={"k": {"of": "k", "unseen": "average"}})
    frame = make_rows(k=new, y=[1, 5])
    statistics = cas.scan(model.spec, frame)
    with quiet():
        np.testing.assert_allclose(model.predict(frame), frame.y)
        assert model.evaluate(statistics).mean_risk < 1e-9
        assert evaluate_in_duckdb(model, frame).mean_risk < 1e-9


@pytest.mark.parametrize(
    ("trained", "new"),
    [(["007", "07"], 7), ([7, 8], "007"), (["F", "M"], 0), (["1.1", "2"], "1.10")],
    ids=str,
)
def test_a_name_that_may_mean_something_else_is_unseen(trained, new):
    model = fit(make_rows(k=trained, y=[1, 5]), categorical={"k": "k"})
    with pytest.warns(cas.CvarAnchorWarning, match=f"the baseline: k={new} "):
        model.predict({"k": [new]})


# Warnings of rows that are unlike those of training


def make_gappy_rows():
    """Return rows in which x is never missing, and z and k each are in a tenth of the rows."""
    return make_rows(
        y=list(range(11)),
        x=[1.0, 2, 4],
        z=[*range(9), np.nan],
        k=[None, *"abbabaaba", *"abbbb", None, *"aaab"],
    )


@pytest.fixture(scope="module")
def gappy_model(tmp_path_factory):
    model = fit(
        make_gappy_rows(),
        numeric={name: {"of": name, "missing": 0} for name in "xz"},
        categorical={"k": {"of": "k", "missing": "level", "unseen": "average"}},
    )
    return save_and_load(model, tmp_path_factory.mktemp("model"))


@pytest.fixture(params=["predict", "rows", "statistics", "warehouse"])
def apply(request, gappy_model):
    """A function that applies the model to a frame in one of four ways, and returns warnings."""
    route = request.param

    def run(frame):
        source = cas.scan(gappy_model.spec, frame) if route == "statistics" else frame
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", cas.CvarAnchorWarning)
            if route == "predict":
                gappy_model.predict(source)
            elif route == "warehouse":
                evaluate_in_duckdb(gappy_model, source)
            else:
                gappy_model.evaluate(source)
        return [str(warning.message) for warning in caught]

    return run


def test_rows_like_those_of_training_get_no_warning(apply):
    assert apply(make_gappy_rows()) == []


def test_one_missing_value_in_three_rows_gets_no_warning(apply):
    assert apply(make_gappy_rows()[7:10]) == []


def test_unseen_levels_that_get_the_average_are_counted(apply):
    frame = make_gappy_rows()
    frame.loc[1:3, "k"] = "new"
    assert apply(frame) == ["Levels that training never saw get the average: k=new (3 rows)."]


def test_values_that_training_seldom_lacked_are_counted(apply):
    frame = make_gappy_rows()
    frame.loc[:1, "x"] = np.nan
    frame.loc[1:, "k"] = None
    frame.loc[0, "k"] = "a"
    (message,) = apply(frame)
    assert "x (2 of 240 rows, 0% in training)" in message
    assert "k (239 of 240 rows, 10% in training)" in message
    assert "z (" not in message

"""A model reads new rows as it read those of training, and says when they are unlike those."""

import datetime
import unicodedata
import warnings
from contextlib import contextmanager

import duckdb
import numpy as np
import pandas as pd
import pytest

import cvar_anchor_scale as cas

N_ROWS = 240


@contextmanager
def silence():
    with warnings.catch_warnings(action="error", category=cas.CvarAnchorWarning):
        yield


def make_rows(**columns):
    """Rows whose columns repeat the given values."""
    repeated = {name: (values * N_ROWS)[:N_ROWS] for name, values in columns.items()}
    return pd.DataFrame({"e": np.arange(N_ROWS) % 7, **repeated})


def fit(source, **terms):
    return cas.fit(cas.scan(cas.Spec(target="y", environment="e", **terms), source), gamma=1)


def write(path, text):
    path.write_text(text)
    return path


@pytest.fixture
def german(tmp_path):
    """A file in which y is the month of `sold`, plus `price`."""
    lines = ["e;y;sold;price"]
    for row in range(N_ROWS):
        month = row % 12 + 1
        price = row * row % 50
        lines.append(f"{row % 7};{month + price},5;{row % 28 + 1:02}/{month:02}/2021;{price},5")
    return write(tmp_path / "train.csv", "\n".join(lines))


NUMBERS = {"numeric": {"month": "month(sold)", "price": "price"}}


@pytest.mark.parametrize("route", ["file", "frame", "store", "merge"])
def test_training_settles_what_new_rows_leave_in_doubt(german, tmp_path, route):
    spec = cas.Spec(target="y", environment="e", partition="e % 2", **NUMBERS)
    source = pd.read_csv(german, sep=";", dtype=str) if route == "frame" else german
    store = tmp_path / "store" if route == "store" else None
    for _ in range(2):
        statistics = cas.scan(spec, source, store=store)
    if route == "merge":
        typed = {"e": [1], "y": [4.0], "sold": [datetime.date(2021, 3, 1)], "price": [1.0]}
        statistics = cas.scan(spec, typed) + statistics
    statistics.save(tmp_path / "s.parquet")
    cas.fit(cas.Statistics.load(tmp_path / "s.parquet"), gamma=1).save(tmp_path / "m.json")
    model = cas.Model.load(tmp_path / "m.json")

    new = write(tmp_path / "new.csv", "e;y;SOLD;price\n1;1242;03/08/2022;1.234\n")
    with silence():
        np.testing.assert_allclose(model.predict(new), [1242])
        np.testing.assert_allclose(
            model.predict({"sold": ["03/08/2022"], "price": ["1.234"]}), 1242
        )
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
    with pytest.raises(cas.DataError, match="day, month or year first"):
        fit([german, american], **NUMBERS).predict({"sold": ["03/08/2022"], "price": [1]})


@pytest.mark.parametrize(
    "levels", [["03/08/2022", "25/08/2022"], ["1,234", "2,5"], ["1.234", "2,5"], ["NA", "ZA"]]
)
def test_a_key_in_doubt_is_named_as_in_training(tmp_path, levels):
    frame = make_rows(k=levels, y=[1, 5])
    frame.to_csv(tmp_path / "train.csv", sep=";")
    frame[:1].to_csv(tmp_path / "new.csv", sep=";")
    model = fit(tmp_path / "train.csv", categorical={"k": {"of": "k", "unseen": "average"}})
    with silence():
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
)
def test_a_key_of_another_type_gets_its_trained_level(trained, new):
    model = fit(make_rows(k=trained, y=[1, 5]), categorical={"k": {"of": "k", "unseen": "average"}})
    frame = make_rows(k=new, y=[1, 5])
    statistics = cas.scan(model.spec, frame)
    with duckdb.connect() as connection, silence():
        connection.from_df(frame).create("t")
        np.testing.assert_allclose(model.predict(frame), frame.y)
        assert model.evaluate(statistics).mean_risk < 1e-9
        assert model.evaluate(connection, table="t").mean_risk < 1e-9


@pytest.mark.parametrize(
    ("trained", "new"),
    [(["007", "07"], 7), ([7, 8], "007"), (["F", "M"], 0), (["1.1", "2"], "1.10")],
)
def test_a_name_that_may_mean_something_else_is_unseen(trained, new):
    model = fit(make_rows(k=trained, y=[1, 5]), categorical={"k": "k"})
    with pytest.warns(cas.CvarAnchorWarning, match=f"the baseline: k={new} "):
        model.predict({"k": [new]})


@pytest.fixture(params=["predict", "rows", "statistics", "warehouse"])
def apply(request, tmp_path):
    """A function that applies a model to a frame, and returns the warnings.

    In training, x is never missing, and z and k each are in a tenth of the rows.
    """
    terms = {
        "numeric": {name: {"of": name, "missing": 0} for name in "xz"},
        "categorical": {"k": {"of": "k", "missing": "level", "unseen": "average"}},
    }
    fit(make_gappy_rows(), **terms).save(tmp_path / "m.json")
    model = cas.Model.load(tmp_path / "m.json")

    def run(frame):
        statistics = cas.scan(model.spec, frame)
        with duckdb.connect() as connection, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", cas.CvarAnchorWarning)
            if request.param == "predict":
                model.predict(frame)
            elif request.param == "warehouse":
                connection.from_df(frame).create("t")
                model.evaluate(connection, table="t")
            else:
                model.evaluate(frame if request.param == "rows" else statistics)
        return [str(warning.message) for warning in caught]

    return run


def make_gappy_rows():
    return make_rows(
        y=list(range(11)),
        x=[1.0, 2, 4],
        z=[*range(9), np.nan],
        k=[None, *"abbabaaba", *"abbbb", None, *"aaab"],
    )


def test_rows_like_those_of_training_get_no_warning(apply):
    assert apply(make_gappy_rows()) == []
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


def scan_key(*names, key="k", **options):
    spec = cas.Spec(target="y", environment=key, **options)
    return cas.scan(spec, [{"k": part, "y": [1] * len(part)} for part in names]).environments


def test_names_that_differ_in_unicode_form_get_a_warning_whose_fix_works():
    names = [unicodedata.normalize(form, "Zoë") for form in ("NFC", "NFD")]
    with pytest.warns(cas.CvarAnchorWarning, match="'k' has 'Zo.* two Unicode forms"):
        assert len(scan_key(names)) == 2
    with silence():
        assert len(scan_key(names, key="nfc_normalize(k)")) == 1


@pytest.mark.parametrize("words", [["t", "f"], ["Yes", "No"], [1, 0], ["1", "0"], ["y"]])
def test_a_flag_in_two_spellings_gets_a_warning_whose_fix_works(words):
    with pytest.warns(cas.CvarAnchorWarning, match=r"'k' spells yes and no .* \[columns\]"):
        scan_key([True, False], words)
    with silence():
        assert list(scan_key([True, False], words, columns={"k": "boolean"})) == ["false", "true"]


@pytest.mark.parametrize("names", [list("FNT"), list("AFNTY01"), ["yes", "no", "0", "maybe"]])
def test_codes_are_not_taken_for_flags(names):
    with silence():
        scan_key(names)


def count_used(tmp_path, dates, where):
    path = write(tmp_path / "d.csv", "e,y,d\n" + "".join(f"a,1,{date}\n" for date in dates))
    return cas.scan(cas.Spec(target="y", environment="e", where=where), path).rows["used"]


@pytest.mark.parametrize("clock", ["", "T000000", "T0930Z", "093000", " 09:30:00.5"])
@pytest.mark.parametrize(
    "where",
    ["d >= '2015-03-01'", "d BETWEEN '2015-03-01' AND '2015-12-31'", "month(d) = 3"],
)
def test_compact_dates_are_read_where_a_time_is_needed(tmp_path, clock, where):
    dates = [day + clock for day in ("20141013", "20150105", "20150302")]
    assert count_used(tmp_path, dates, where) == 1


def test_compact_dates_stay_numbers_and_names_elsewhere(tmp_path):
    assert count_used(tmp_path, ["20141013", "20150302"], "d > 20150000") == 1
    assert count_used(tmp_path, ["20141013T0930", "x"], "d = '20141013T0930'") == 1


def test_other_text_beside_a_date_gets_a_warning(tmp_path):
    with pytest.warns(cas.CvarAnchorWarning, match="'d' is compared with a date, but as text"):
        count_used(tmp_path, ["Oct 2014", "Mar 2015"], "d >= '2015-03-01'")


def test_typed_strings_that_cannot_equal_a_date_get_a_warning_whose_fix_works():
    rows = {"y": [1, 2], "d": ["20141013T000000", "20150302T000000"]}
    options = {"target": "y", "environment": "1", "where": "d <> '2015-03-02'"}
    with pytest.warns(cas.CvarAnchorWarning, match="'d' is stored as text"):
        cas.scan(cas.Spec(**options), rows)
    with silence():
        assert cas.scan(cas.Spec(**options, columns={"d": "time"}), rows).rows["used"] == 1


def test_stored_numbers_are_not_compared_with_a_date():
    spec = cas.Spec(target="y", environment="1", where="d >= '2015-03-01' OR y = 1")
    with pytest.raises(cas.DataError, match="column 'd': 20150105 is a number"):
        cas.scan(spec, {"y": [1], "d": [20150105]})
    assert cas.scan(spec, {"y": [1], "d": [np.nan]}).rows["used"] == 1


def test_two_digit_years_that_land_in_the_future_get_a_warning(tmp_path):
    with pytest.warns(cas.CvarAnchorWarning, match="'d' has two-digit .* '04/21/67' is in 2067"):
        count_used(tmp_path, ["04/21/67", "04/21/85"], "year(d) < 2000")
    with silence():
        assert count_used(tmp_path, ["04/21/19", "04/21/85", "04/21/2067"], "year(d) < 2000") == 1


def test_a_column_can_have_sixteen_formats(tmp_path):
    clocks = ["", " 09:30", " 09:30:15", " 09:30 PM"]
    dates = [f"Jan{mark}21{mark}2020{clock}" for mark in "/.- " for clock in clocks]
    assert count_used(tmp_path, dates, "day(d) = 21") == 16

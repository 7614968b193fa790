"""How the cells of a key become names of environments and levels, and when that gets a warning."""

import itertools
import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.sources.text import file as text_file
from tests.sources.columns import make_table, scan, write_csv
from tests.support import quiet


def write_key_files(folder, cells_by_file):
    """Write a text file with the column `e` for each list of cells, and return the paths."""
    return [write_csv(folder, f"{i}.csv", e=cells) for i, cells in enumerate(cells_by_file)]


# Names in text files


@pytest.mark.parametrize(
    ("cell", "name"),
    [
        ("5379.10", "5379.1"),
        ("7617.00", "7617"),
        ("TRUE", "true"),
        ("31/01/2020", "2020-01-31"),
        ("007", "007"),
    ],
)
@pytest.mark.parametrize("neighbours", [[], ["1"], ["JC013"], ["2020-02-30", "1.2.3"]], ids=str)
def test_a_name_does_not_depend_on_its_neighbours(tmp_path, cell, name, neighbours):
    path = write_csv(tmp_path, e=[cell, *neighbours])
    assert scan(path, environment="e", where="id = 0").environments == [name]


@pytest.fixture(params=["number and NA", "dates", "word and number"])
def late_cells_file(request, tmp_path, monkeypatch):
    """A file with three pairs of keys, one of which first occurs many blocks in."""
    monkeypatch.setattr(text_file, "HEAD_BYTES", 1024)
    monkeypatch.setattr(text_file, "SEGMENT_BYTES", 1024)
    pairs = {
        "number and NA": ["5", "NA"],
        "dates": ["03/04/2020", "31/01/2020"],
        "word and number": ["A7", "5"],
    }
    late_cells = pairs.pop(request.param)
    early_cells = list(itertools.chain(*pairs.values()))
    return write_csv(tmp_path, e=early_cells * 200 + late_cells)


def test_a_late_cell_counts_as_an_early_one(late_cells_file):
    statistics = scan(late_cells_file, environment="e")
    assert statistics.environments == ["5", "2020-01-31", "2020-04-03", "A7", "NA"]
    assert statistics.rows["used"] == 802


def test_a_model_knows_the_late_cells_of_its_training_file(late_cells_file):
    model = cas.fit(scan(late_cells_file, target="id", categorical={"e": "e"}), gamma=1)
    with quiet():
        assert np.isfinite(model.predict(late_cells_file)).all()


def test_declared_text_keeps_its_spelling_in_models():
    table = make_table(k=["1.0", "1.00", "1"], y=[1.0, 2, 4])
    categorical = {"k": {"of": "k", "baseline": "1.00"}}
    model = cas.fit(scan(table, target="y", categorical=categorical, columns={"k": "text"}))
    assert model.coefficients == pytest.approx({"k=1": 2, "k=1.0": -1})
    assert model.predict(table) == pytest.approx([1, 2, 4])


# Keys that could be read in two ways

# The cells of each file. They have other names as numbers than as text.
AMBIGUOUS_KEYS = [
    [["250.1", "250.10"]],
    [["250.1"], ["250.10"]],
    [["250", "250.0"]],
    [["5379.10"], ["5379.10", "JC013"]],
    [["1", "NA"], ["US", "NA"]],
]


@pytest.mark.parametrize("cells_by_file", AMBIGUOUS_KEYS, ids=str)
def test_two_readings_of_a_key_are_pointed_out(tmp_path, cells_by_file):
    with pytest.warns(cas.CvarAnchorWarning, match=r"'e'.*\[columns\]"):
        scan(write_key_files(tmp_path, cells_by_file), environment="e")


@pytest.mark.parametrize("cells_by_file", AMBIGUOUS_KEYS, ids=str)
def test_declaring_text_settles_two_readings(tmp_path, cells_by_file):
    paths = write_key_files(tmp_path, cells_by_file)
    with quiet():
        statistics = scan(paths, environment="e", columns={"e": "text"})
    assert set(statistics.environments) == set(itertools.chain(*cells_by_file))
    name = cells_by_file[0][-1]
    assert statistics.subset(environments=name).environments == [name]


def test_declaring_a_number_settles_two_readings(tmp_path):
    path = write_csv(tmp_path, e=["007", "7", "7.0"])
    with quiet():
        assert scan(path, environment="e", columns={"e": "number"}).environments == ["7"]


@pytest.mark.parametrize(
    ("cells_by_file", "names"),
    [([["0.50", "1.00"], ["1", "NA"]], ["0.5", "1"]), ([["2"], ["2.0", "3.0"]], ["2", "3"])],
    ids=str,
)
def test_files_that_each_format_numbers_their_way_get_no_warning(tmp_path, cells_by_file, names):
    paths = write_key_files(tmp_path, cells_by_file)
    with quiet():
        assert scan(paths, environment="e").environments == names


def test_typed_strings_that_are_equal_fractions_stay_apart_without_a_warning():
    table = make_table(e=["250.1", "250.10"])
    with quiet():
        assert scan(table, environment="e").environments == ["250.1", "250.10"]


def test_typed_strings_that_are_equal_integers_are_pointed_out():
    with pytest.warns(cas.CvarAnchorWarning, match=r"'250.0' and '250.00'.*\[columns\]"):
        scan(make_table(e=["250.0", "250.00"]), environment="e")


@pytest.mark.parametrize(
    ("cell", "message"),
    [("north   ", "differ only in spaces.*trim"), ("5379.10", r"typed string.*\[columns\]")],
    ids=["spaces", "a last zero"],
)
def test_a_key_that_a_text_file_and_its_typed_twin_name_apart_is_pointed_out(
    tmp_path, cell, message
):
    text_path = write_csv(tmp_path, e=[cell])
    typed_path = tmp_path / "t.parquet"
    pq.write_table(make_table(e=[cell]), typed_path)
    with pytest.warns(cas.CvarAnchorWarning, match=message):
        scan([text_path, typed_path], environment=["e", "id"])
    assert len(scan(tmp_path, environment="trim(e)").environments) == 1


# Periods and intervals of pandas

PANDAS_KEYS = {
    "months": pd.period_range("2020-01", periods=2, freq="M"),
    "quarters as categories": pd.period_range("2020-01", periods=2, freq="Q").astype("category"),
    "weeks": pd.period_range("2020-01-01", periods=2, freq="W"),
    "cut": pd.cut([1, 7], [0, 5.5, 10]),
    "qcut": pd.qcut([0.1, 0.75], 2),
    "intervals closed on the left": pd.interval_range(0, 2, closed="left"),
    "intervals of time": pd.interval_range(pd.Timestamp("2020"), periods=2),
}


@pytest.mark.parametrize("kind", PANDAS_KEYS)
def test_periods_and_intervals_have_their_printed_names(tmp_path, kind):
    frame = pd.DataFrame({"e": PANDAS_KEYS[kind]}).reindex(range(3))  # adds a row without a key
    keys = frame.e.dropna()
    stored = frame
    if keys.dtype == "category":  # pandas cannot write such categories as they are
        stored = frame.astype({"e": keys.cat.categories.dtype})
    stored.to_parquet(tmp_path / "t.parquet")

    for source in (frame, tmp_path / "t.parquet"):
        statistics = scan(source, environment="e")
        assert statistics.environments == sorted(map(str, keys))
        assert statistics.rows["dropped"] == 1


def test_periods_and_intervals_have_their_names_before_pandas_is_imported(tmp_path):
    periods = pd.period_range("2020-01", periods=1, freq="M")
    frame = pd.DataFrame({"p": periods, "i": pd.interval_range(0, 5, 1)})
    frame.to_parquet(tmp_path / "t.parquet")
    spec = {"target": "1", "environment": ["p", "i"]}
    code = f"import cvar_anchor_scale as cas; print(*cas.scan({spec}, 't.parquet').environments)"
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert printed == "2020-01|(0, 5]\n"

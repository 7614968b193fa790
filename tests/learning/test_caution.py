"""What keeps a user from trusting a model too much: caution, standard errors and leakage."""

import numpy as np
import pandas as pd
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.demo.trips import synthetic_trips
from cvar_anchor_scale.models.evaluation import compute_residuals
from cvar_anchor_scale.models.model import as_record
from cvar_anchor_scale.models.residuals import has_training_rows
from tests.cli.folders import run_in, write_usual_results
from tests.support import TAXI, design, residuals, rows, spec

# The cautious choice


@pytest.mark.slow
def test_caution_keeps_least_squares_without_shifts():
    labels = []
    for seed in range(10):
        frame = rows(seed, count=3000, environments=60)
        # Environments that are dealt out at random differ only by noise.
        frame["env"] = np.random.default_rng(seed + 50).permutation(frame.env)
        selection = cas.select(cas.scan(spec(), frame), cautious=True, seed=seed)
        labels.append(selection.model.label)
    assert labels.count("least squares") >= 9


def test_caution_takes_a_tail_on_rare_shifts():
    statistics = cas.scan(TAXI, synthetic_trips(300_000, "2019-05", 1))
    selection = cas.select(statistics, cautious=True)
    assert selection.model.alpha < 1
    assert "lower against least squares, beyond noise" in repr(selection)


def test_with_few_environments_caution_warns_and_keeps_least_squares():
    statistics = cas.scan(spec(), rows(environments=6))
    with pytest.warns(cas.CvarAnchorWarning, match="only 6 .*groups.* least squares is kept"):
        selection = cas.select(statistics, gamma=[4], alpha=[0.5], cautious=True)
    assert selection.model.label == "least squares"


# Standard errors and summaries

N_ROWS = 2000
N_ENVIRONMENTS = 40


@pytest.fixture(scope="module")
def frame():
    return rows(count=N_ROWS, environments=N_ENVIRONMENTS)


@pytest.fixture(scope="module")
def least_squares(frame, tmp_path_factory):
    """A model that has been through its file."""
    path = tmp_path_factory.mktemp("errors") / "model.json"
    cas.fit(cas.scan(spec(), frame), gamma=1, alpha=1).save(path)
    return cas.Model.load(path)


def test_clustered_errors_equal_those_from_the_rows(least_squares, frame):
    x = np.column_stack([np.ones(N_ROWS), design(frame, least_squares.coefficients)])
    row_scores = x * residuals(least_squares, frame)[:, None]
    scores = pd.DataFrame(row_scores).groupby(frame.env).sum().to_numpy()
    moves = scores @ np.linalg.inv(x.T @ x)
    # The usual correction for G clusters, n rows and k columns is G / (G − 1) × (n − 1) / (n − k).
    correction = N_ENVIRONMENTS / (N_ENVIRONMENTS - 1)
    correction *= (N_ROWS - 1) / (N_ROWS - x.shape[1])
    expected = np.sqrt(correction * np.sum(moves**2, axis=0))

    (entry,) = cas.ModelGrid([least_squares]).to_dict()["models"]
    errors = entry["standard_errors"]["values"]
    np.testing.assert_allclose(list(errors.values()), expected)


def test_the_summary_says_that_errors_are_clustered(least_squares):
    assert "clustered by environment" in least_squares.summary()


def test_r_squared_equals_that_from_the_rows(least_squares, frame):
    risk = np.mean(residuals(least_squares, frame) ** 2)
    assert least_squares.r_squared == pytest.approx(1 - risk / np.var(frame.y))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A folder with the usual rows, their statistics in s.parquet and a grid in m.json."""
    folder = tmp_path_factory.mktemp("summaries")
    write_usual_results(folder)
    return folder


def assert_fits_80_columns(text):
    assert max(map(len, text.splitlines())) <= 80


@pytest.mark.parametrize(
    "command",
    [
        "fit s.parquet -o again.json",
        "select s.parquet --cautious",
        "evaluate m.json rows.csv",
        "learn --help",
    ],
)
def test_what_a_command_prints_fits_80_columns(folder, command):
    assert_fits_80_columns(run_in(folder, command).out)


def test_with_its_statistics_a_tail_gets_a_table_of_bootstrap_errors(folder):
    text = run_in(folder, "info m.json --gamma 4 --alpha 0.1 --train s.parquet").out
    assert "bootstrap draws" in text
    assert_fits_80_columns(text)


def test_without_its_statistics_a_tail_has_no_errors(folder):
    assert "no standard errors" in run_in(folder, "info m.json --gamma 4 --alpha 0.1").out


# Leakage


@pytest.fixture
def path(tmp_path):
    rows().to_csv(tmp_path / "rows.csv")
    return tmp_path / "rows.csv"


def is_called_leakage(train, test):
    record = as_record(cas.fit(train))
    return has_training_rows(compute_residuals([record], test), record)


def test_the_same_rows_are_called_leakage(path):
    whole = cas.scan(spec(partition="month"), path)
    assert is_called_leakage(whole, whole)


def test_other_partitions_of_the_same_file_are_no_leakage(path):
    whole = cas.scan(spec(partition="month"), path)
    assert not is_called_leakage(whole.subset(partitions=[1, 2]), whole.subset(partitions=[3]))


def test_rows_of_the_same_file_that_another_filter_passes_are_no_leakage(path):
    train = cas.scan(spec(where="month < 3"), path)
    test = cas.scan(spec(where="month >= 3"), path)
    assert not is_called_leakage(train, test)

"""What the commands say, and the flags that add to their output."""

import shutil
from dataclasses import replace

import duckdb
import numpy as np
import pandas as pd
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.selection import verdict
from cvar_anchor_scale.selection.uncertainty import Interval
from tests.support import rows, spec

CLEAR_GAIN = Interval(estimate=-2.0, low=-3.0, high=-1.0)
CLAIMS_OF_A_GAIN = ("beyond noise", "unlikely to be noise")


def unwrap(text):
    return " ".join(text.split())


def scan_groups(n_groups, seed=0):
    return cas.scan(spec(), rows(seed, environments=n_groups))


def describe_clear_gain(statistics, **settings):
    """Return all that is said of a selection whose interval shows a gain."""
    selection = cas.select(statistics, gamma=[2, 4], alpha=[0.5], **settings)
    selection = replace(selection, tail_risk_difference=CLEAR_GAIN)
    return f"{verdict.in_full(selection)} {selection!r}"


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """A folder with rows, their statistics, and a selection that predicts ln(price)."""
    folder = tmp_path_factory.mktemp("files")
    frame = rows()
    frame["price"] = np.exp(frame.y)
    frame.to_parquet(folder / "rows.parquet")
    statistics = cas.scan(spec(target="ln(price)"), frame)
    statistics.save(folder / "s.parquet")
    cas.select(statistics, gamma=[2, 4], alpha=[0.5]).save(folder / "m.json")
    return folder


@pytest.fixture
def run(cli, files, tmp_path):
    """The `cli` fixture, in a folder that has those files."""
    shutil.copytree(files, tmp_path, dirs_exist_ok=True)
    return cli


def test_predict_adds_parts_that_sum_to_the_prediction(run):
    run("predict m.json rows.parquet -o p.parquet --explain")
    table = pd.read_parquet("p.parquet")
    np.testing.assert_allclose(table[["baseline", "a", "b", "kind"]].sum(axis=1), table.prediction)


def test_predict_gives_an_interval_on_the_original_scale(run):
    run("predict m.json rows.parquet -o p.parquet --interval 0.8 --original-scale")
    table = pd.read_parquet("p.parquet")
    ends = cas.Model.load("m.json").predict_interval("rows.parquet", 0.8)
    np.testing.assert_allclose([table.lower, table.upper], np.exp(ends))


def test_export_undoes_the_logarithm(run):
    query = run("export m.json --dialect duckdb --table t --original-scale").out
    with duckdb.connect() as connection:
        connection.execute("CREATE TABLE t AS FROM 'rows.parquet'")
        exported = connection.execute(query).df().prediction
    log_prices = cas.Model.load("m.json").predict("rows.parquet")
    np.testing.assert_allclose(exported, np.exp(log_prices))


def test_the_constant_predicts_the_training_mean(run):
    constant = run("evaluate m.json s.parquet --json").json["constant"]
    y = rows().y
    assert constant["value"] == pytest.approx(y.mean())
    assert constant["rmse"] == pytest.approx(y.std(ddof=0))


def test_evaluate_shows_rmse_and_r_squared_above_the_constant(run):
    result = run("evaluate m.json s.parquet --json").json["results"][0]
    above, _, _ = unwrap(run("evaluate m.json s.parquet").out).partition("constant (the training")
    assert f"{result['rmse']:.4g} {result['r_squared']:.4f}" in above


def test_info_keeps_the_verdict_with_training_statistics(run):
    expected = verdict.in_full(cas.Selection.load("m.json"))
    assert expected in unwrap(run("info m.json --train s.parquet").out)


@pytest.mark.parametrize("command", ["fit", "select"])
def test_the_target_and_the_terms_come_before_the_certificate(run, command):
    text = run(f"{command} s.parquet --gamma 2 --alpha 0.5").out
    assert text.index("ln(price)") < text.index("importance") < text.index("objective")


@pytest.mark.parametrize(
    "command", ["info s.parquet", "evaluate m.json s.parquet", "coverage s.parquet s.parquet"]
)
def test_groups_are_named_by_their_column(run, command):
    assert "12 env groups" in unwrap(run(command).out)


@pytest.mark.parametrize(("n_groups", "is_claimed"), [(29, False), (30, True)])
def test_a_gain_is_claimed_only_with_enough_groups(n_groups, is_claimed):
    text = describe_clear_gain(scan_groups(n_groups))
    assert [claim in text for claim in CLAIMS_OF_A_GAIN] == [is_claimed, is_claimed]


def test_many_training_groups_do_not_vouch_for_a_small_holdout():
    text = describe_clear_gain(scan_groups(40), holdout=scan_groups(12, seed=1))
    assert not any(claim in text for claim in CLAIMS_OF_A_GAIN)


@pytest.mark.parametrize("ridge", [0, 0.1])
def test_least_squares_is_given_no_gamma_or_alpha(ridge):
    selection = cas.select(scan_groups(12), gamma=[1], alpha=[1], ridge=[ridge])
    text = f"{verdict.in_full(selection)} {selection!r}"
    assert not any(word in text for word in ("γ", "α", "penalty"))


@pytest.fixture
def three_groups(cli):
    """Statistics with four features and three groups, and those of twelve other groups."""
    scan_groups(3).save("few.parquet")
    scan_groups(12, seed=1).save("new.parquet")


def test_coverage_says_why_no_gamma_will_do(cli, three_groups):
    text = unwrap(cli("coverage few.parquet new.parquet").out)
    assert "3 env groups cannot shift in every direction of 4 features" in text


def test_coverage_of_fewer_features_is_finite(cli, three_groups):
    document = cli("coverage few.parquet new.parquet --features a --json").json
    assert "inf" not in [entry["gamma"] for entry in document["environments"]]


def test_the_repr_of_coverage_explains_infinity():
    found = cas.coverage(scan_groups(3), scan_groups(12, seed=1), alpha=0.5)
    assert "for 12 groups no γ will do" in repr(found)


def test_a_shift_is_a_table_of_its_features_and_target():
    shift = cas.Shift(features={"a": 1.0, "b": -2.0}, target=0.5, mean_residual=3.0, risk=10.0)
    assert shift.to_pandas().to_numpy().tolist() == [["a", 1], ["b", -2], ["(target)", 0.5]]


def test_shifts_compare_by_value():
    shift = cas.Shift(features={"a": 1.0}, target=0.5, mean_residual=3.0, risk=10.0)
    assert replace(shift) == shift != replace(shift, target=0.0)

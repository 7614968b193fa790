"""The solver's short cuts, which must change nothing, and what it says of a solution."""

import numpy as np
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.solve import core, interior
from tests.support import by_environment, residuals, rows, spec


@pytest.fixture(scope="module")
def many_environments():
    return cas.scan(spec(), rows(0, count=24_000, environments=8_000))


@pytest.mark.parametrize(
    ("method", "gammas"),
    [("cvar-anchor", [0.5, 30]), ("group-cvar", [1])],
    ids=["cvar-anchor", "group-cvar"],
)
def test_screening_many_environments_changes_nothing(
    monkeypatch, many_environments, method, gammas
):
    def fit_objectives():
        grid = cas.fit_grid(many_environments, method=method, gamma=gammas, alpha=[0.9, 0.1, 1e-9])
        return [model.objective for model in grid]

    screened = fit_objectives()
    monkeypatch.setattr(core, "_SCREEN_ABOVE", 10**9)
    assert screened == pytest.approx(fit_objectives(), rel=1e-9)


@pytest.fixture(scope="module")
def statistics():
    return cas.scan(spec(), rows(1, count=3000, environments=80))


@pytest.fixture(scope="module")
def unsorted_grid(statistics):
    gammas = [4, 0, 0.3, "inf", 1, 50]
    return cas.fit_grid(statistics, gamma=gammas, alpha=[0.05, 1, 0.3], ridge=[0, 0.1])


def test_a_grid_keeps_the_order_of_its_settings(unsorted_grid):
    settings = [(model.gamma, model.alpha, model.ridge) for model in unsorted_grid]
    assert settings[:3] == [(4, 0.05, 0), (4, 0.05, 0.1), (4, 1, 0)]


def test_a_grid_equals_its_single_fits(statistics, unsorted_grid):
    for model in unsorted_grid:
        alone = cas.fit(statistics, gamma=model.gamma, alpha=model.alpha, ridge=model.ridge)
        assert model.coefficients == pytest.approx(alone.coefficients, abs=1e-6), model


def test_the_threshold_parts_the_tail_from_the_rest():
    frame = rows(2, count=3000, environments=60)
    model = cas.fit(cas.scan(spec(), frame), gamma=3, alpha=0.2)
    means, _ = by_environment(residuals(model, frame), frame.env)
    squares = means**2
    weights = np.array([model.tail_weights.get(str(env), 0) for env in range(60)])

    assert squares[weights > 0].min() == pytest.approx(model.threshold)
    assert squares[weights == 0].max() < model.threshold
    # Above the threshold, an environment has the most weight allowed: its share over alpha.
    np.testing.assert_allclose(weights[squares > model.threshold * 1.0001], 1 / 60 / 0.2)


def test_a_solve_that_stops_short_is_an_error(monkeypatch, cli):
    monkeypatch.setattr(interior, "_MOST_STEPS", 1)
    cli("scan spec.toml rows.csv -o s.parquet")
    outcome = cli("fit s.parquet --method group-cvar --alpha 0.3")
    assert outcome.code == 4
    assert outcome.out == ""
    assert "could not be certified" in outcome.err


@pytest.fixture(scope="module")
def redundant_statistics():
    numeric = {"a": "a", "b": "b", "twice": "2 * a + 1", "flat": "0.1"}
    return cas.scan(spec(numeric=numeric), rows())


def test_collinear_and_constant_columns_are_named(redundant_statistics):
    with pytest.warns(cas.CvarAnchorWarning) as caught:
        cas.fit(redundant_statistics)
    messages = " ".join(str(warning.message) for warning in caught)
    assert "coefficient 0: flat." in messages
    assert "resolve: a, twice." in messages


def test_collinear_and_constant_columns_do_not_change_the_objective(redundant_statistics):
    without = cas.fit(cas.scan(spec(), rows()))
    assert cas.fit(redundant_statistics).objective == pytest.approx(without.objective, rel=1e-10)

"""`fit` on pooled statistics and on some of the features, its warnings, and notebook displays."""

import re
import warnings

import numpy as np
import pytest

import cvar_anchor_scale as cas
from tests.support import by_environment, cvar, residuals, rows, spec

RICH = spec(categorical={"kind": "kind", "code": "code"}, partition="month")


@pytest.fixture(scope="module")
def statistics():
    return cas.scan(RICH, rows())


def test_pooled_statistics_give_the_same_fit(statistics):
    from_pooled = cas.fit(cas.scan(RICH, rows(), pooled=True), gamma=5)
    expected = cas.fit(statistics, gamma=5)
    assert from_pooled.coefficients == pytest.approx(expected.coefficients, rel=1e-9)


def test_a_subset_of_features_gives_the_fit_of_a_smaller_spec(statistics):
    model = cas.fit(statistics, features=["b", "kind"])
    expected = cas.fit(cas.scan(spec(numeric={"b": "b"}), rows()))
    assert model.coefficients == pytest.approx(expected.coefficients, rel=1e-9)


def test_a_subset_of_features_predicts_from_their_columns_alone(statistics):
    model = cas.fit(statistics, features=["b", "kind"])
    frame = rows()
    expected = frame.y - residuals(model, frame)
    np.testing.assert_allclose(model.predict(frame[["b", "kind"]]), expected)


# Noise in the tail


@pytest.fixture
def noise():
    """Rows of 200 small environments, whose target is pure noise."""
    frame = rows(0, count=2000, environments=200)
    return frame.assign(y=np.random.default_rng(0).normal(size=2000))


def test_a_tail_of_noise_is_warned_of(noise):
    with pytest.warns(cas.CvarAnchorWarning, match="sampling noise"):
        cas.fit(cas.scan(spec(), noise))


def test_a_tail_of_real_shifts_gets_no_warning(noise):
    shifted = noise.assign(y=noise.y + noise.env % 5)
    with warnings.catch_warnings(action="error"):
        cas.fit(cas.scan(spec(), shifted))


def compute_debiased_objective(residual, env):
    """Compute the objective at gamma 3 and alpha 0.25, for environments of 15 rows."""
    means, shares = by_environment(residual, env)
    risks, _ = by_environment(residual**2, env)
    variances = risks - means**2
    squared_means = means**2 - variances / 14  # less the sampling variance of each mean
    return shares @ variances + 3 * cvar(squared_means, shares, 0.25)


def test_the_debiased_fit_is_a_local_optimum_and_says_so():
    frame = rows(3, count=600, environments=40)
    with pytest.warns(cas.CvarAnchorWarning, match="local optimum"):
        model = cas.fit(cas.scan(spec(), frame), method="debiased-anchor", gamma=3, alpha=0.25)
    assert model.gap is None

    env = frame.env.to_numpy()
    residual = residuals(model, frame)
    assert compute_debiased_objective(residual, env) == pytest.approx(model.objective, rel=1e-8)

    directions = np.column_stack([np.ones(len(frame)), frame.a, frame.b])
    for step in np.random.default_rng(0).normal(0, 1e-3, (100, 3)):
        nearby = compute_debiased_objective(residual + directions @ step, env)
        assert nearby >= model.objective * (1 - 1e-8)


# Notebooks


@pytest.fixture(scope="module")
def results():
    """Each kind of result, for rows in which a level's name is an HTML tag."""
    statistics = cas.scan(spec(), rows().replace({"kind": {"v": "<b>"}}))
    grid = cas.fit_grid(statistics)
    return {
        "statistics": statistics,
        "grid": grid,
        "evaluation": grid[0].evaluate(statistics),
        "coverage": cas.coverage(statistics, statistics, alpha=1),
    }


@pytest.mark.parametrize(
    ("name", "n_rows"), [("statistics", 12), ("grid", 6), ("evaluation", 12), ("coverage", 12)]
)
def test_a_results_tables_have_a_row_for_each_environment_or_model(results, name, n_rows):
    result = results[name]
    assert len(result.to_pandas()) == n_rows
    assert len(result.to_arrow()) == n_rows
    assert result._repr_html_().count("<tr>") == 1 + n_rows


def test_a_notebook_escapes_the_names_of_levels(results):
    for name, result in results.items():
        assert "<b>" not in result._repr_html_(), name


def test_a_results_repr_is_short(results):
    for name, result in results.items():
        assert len(repr(result)) < 160, name


def test_a_notebook_lists_the_terms_by_importance():
    selection = cas.select(cas.scan(spec(), rows()), gamma=1)
    for result in (selection, selection.model):
        assert len(result.to_pandas()) == 5
        first_cells = re.findall("<tr><td>(.*?)</td>", result._repr_html_())
        assert first_cells[:3] == list(selection.importances)

"""`select`: the scores of each kind of validation, and the choice that is made from them."""

import cvxpy as cp
import numpy as np
import pytest

import cvar_anchor_scale as cas
from tests.convex import averaging, clarabel, tail_average
from tests.support import by_environment, cvar, design, rows, spec

SPEC = spec(partition="month")
FEATURES = ["a", "b", "kind=v", "kind=w"]
TAIL = 0.2


# Scores


@pytest.fixture(scope="module")
def frame():
    return rows(0, count=400, environments=16)


@pytest.fixture(scope="module")
def statistics(frame):
    return cas.scan(SPEC, frame)


@pytest.fixture(scope="module")
def selections(statistics):
    """A selection for each kind of validation. The holdout is `rows(1)`."""
    options = {"gamma": [1, 6], "alpha": [0.3], "tail": TAIL, "folds": 3}
    by_validation = {
        validation: cas.select(statistics, validation=validation, **options)
        for validation in ("environments", "partitions", "rolling")
    }
    holdout = cas.scan(SPEC, rows(1))
    with_holdout = cas.select(statistics, validation="holdout", holdout=holdout, **options)
    return by_validation | {"holdout": with_holdout}


def list_held_out_masks(frame, selection, validation):
    """Return, for each fold, which rows it is scored on."""
    key = frame.env if validation == "environments" else frame.month
    return [key.astype(str).isin(names) for names in selection.rule["held_out"]]


def split_rows(frame, selection, validation):
    """Return each fold's training rows and test rows."""
    if validation == "holdout":
        return [(frame, rows(1))]
    folds = []
    for is_held_out in list_held_out_masks(frame, selection, validation):
        test = frame[is_held_out]
        is_training = frame.month < test.month.min() if validation == "rolling" else ~is_held_out
        folds.append((frame[is_training], test))
    return folds


def build_design(frame):
    return np.column_stack([design(frame, FEATURES), np.ones(len(frame))])


def fit_with_cvxpy(train, gamma, alpha):
    """Return the coefficients of `build_design`."""
    mean_matrix, shares, members = averaging(train.env.to_numpy())
    coefficients = cp.Variable(len(FEATURES) + 1)
    residual = train.y.to_numpy() - build_design(train) @ coefficients
    means = mean_matrix @ residual
    within = cp.sum_squares(residual - members.T @ means) / len(train)
    clarabel(within + gamma * tail_average(cp.square(means), shares, alpha))
    return coefficients.value


def measure_risks(test, coefficients):
    """Return each environment's risk and its number of rows."""
    residual = test.y - build_design(test) @ coefficients
    risks, shares = by_environment(residual**2, test.env)
    return risks, shares * len(test)


def summarise_risks(risks, counts):
    return {
        "mean_risk": np.average(risks, weights=counts),
        "tail_risk": cvar(risks, counts, TAIL),
        "worst_risk": risks.max(),
    }


@pytest.mark.parametrize("validation", ["environments", "partitions", "rolling", "holdout"])
def test_scores_equal_a_refit_and_rescore_on_rows(frame, selections, validation):
    selection = selections[validation]
    folds = split_rows(frame, selection, validation)
    for score in selection.scores:
        all_risks = []
        all_counts = []
        for (train, test), fold_score in zip(folds, score["folds"], strict=True):
            coefficients = fit_with_cvxpy(train, score["gamma"], score["alpha"])
            risks, counts = measure_risks(test, coefficients)
            assert fold_score == pytest.approx(summarise_risks(risks, counts), rel=1e-5)
            all_risks.extend(risks)
            all_counts.extend(counts)

        expected = summarise_risks(np.array(all_risks), all_counts)
        found = {name: score[name] for name in expected}
        assert found == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("validation", ["environments", "partitions"])
def test_cross_validation_holds_each_row_out_once(frame, selections, validation):
    masks = list_held_out_masks(frame, selections[validation], validation)
    np.testing.assert_array_equal(np.sum(masks, axis=0), np.ones(len(frame)))


def test_rolling_validation_holds_each_row_after_the_first_month_out_once(frame, selections):
    masks = list_held_out_masks(frame, selections["rolling"], "rolling")
    np.testing.assert_array_equal(np.sum(masks, axis=0), np.where(frame.month > 1, 1, 0))


@pytest.mark.parametrize("validation", ["environments", "partitions", "rolling", "holdout"])
def test_the_chosen_setting_is_fitted_on_all_training_rows(statistics, selections, validation):
    model = selections[validation].model
    expected = cas.fit(statistics, gamma=model.gamma, alpha=0.3)
    assert model.coefficients == pytest.approx(expected.coefficients)


@pytest.mark.parametrize(("validation", "n_folds"), [("partitions", 11), ("rolling", 10)])
def test_many_partitions_equal_refits_on_subsets(validation, n_folds):
    # As text, day 10 would come before day 2.
    frame = rows(3, count=2200).assign(day=np.arange(2200) % 11)
    statistics = cas.scan(spec(partition="day"), frame)
    selection = cas.select(statistics, gamma=2, alpha=0.5, validation=validation)
    fold_scores = selection.scores[0]["folds"]
    assert len(fold_scores) == n_folds

    for (name,), fold_score in zip(selection.rule["held_out"], fold_scores, strict=True):
        day = int(name)
        training_days = list(range(day))
        if validation == "partitions":
            training_days.extend(range(day + 1, 11))
        model = cas.fit(statistics.subset(partitions=training_days), gamma=2, alpha=0.5)
        expected = model.evaluate(statistics.subset(partitions=name))
        assert fold_score["tail_risk"] == pytest.approx(expected.tail_risk, rel=1e-7)


# The choice from the default grid


@pytest.fixture(scope="module")
def larger_statistics():
    return cas.scan(SPEC, rows(5, count=3000, environments=60))


@pytest.fixture(scope="module")
def by_default(larger_statistics):
    return cas.select(larger_statistics)


@pytest.fixture(scope="module")
def with_allowance(larger_statistics):
    return cas.select(larger_statistics, allowance=0.005)


@pytest.fixture(scope="module")
def scores(by_default):
    return by_default.to_pandas()


def assert_chose_least(selection, scores, risk):
    best = scores.loc[scores[risk].idxmin()]
    assert (selection.model.gamma, selection.model.alpha) == (best.gamma, best.alpha)


def test_the_default_grid_has_45_settings(scores):
    assert len(scores) == 45


def test_the_pareto_front_has_the_settings_that_no_other_beats(scores):
    totals = scores.mean_risk + scores.tail_risk
    for score in scores.itertuples():
        is_no_worse = (scores.mean_risk <= score.mean_risk) & (scores.tail_risk <= score.tail_risk)
        is_better = is_no_worse & (totals < score.mean_risk + score.tail_risk)
        assert score.pareto == (not is_better.any()), score


def test_the_least_tail_risk_is_chosen_by_default(by_default, scores):
    assert_chose_least(by_default, scores, "tail_risk")


@pytest.mark.parametrize(("by", "risk"), [("mean", "mean_risk"), ("worst", "worst_risk")])
def test_another_risk_can_decide(larger_statistics, scores, by, risk):
    assert_chose_least(cas.select(larger_statistics, by=by), scores, risk)


def test_an_allowance_limits_the_choice_to_settings_near_the_least_mean_risk(
    with_allowance, scores
):
    allowed = scores[scores.mean_risk <= 1.005 * scores.mean_risk.min()]
    assert_chose_least(with_allowance, allowed, "tail_risk")


def test_a_selection_survives_its_file(with_allowance, tmp_path):
    with_allowance.save(tmp_path / "s.json")
    assert cas.Selection.load(tmp_path / "s.json").to_dict() == with_allowance.to_dict()
    assert cas.Model.load(tmp_path / "s.json") == with_allowance.model


# Seeds, warnings and the holdout


@pytest.fixture(scope="module")
def train():
    return cas.scan(SPEC, rows())


def test_the_seed_settles_the_result(train):
    def select_with_seed(seed):
        return cas.select(train, gamma=[2, 3], alpha=1, seed=seed, bootstrap=5).to_dict()

    first = select_with_seed(1)
    assert select_with_seed(1) == first
    assert select_with_seed(2) != first


def test_a_choice_at_the_edge_of_the_grid_gets_a_warning(train):
    with pytest.warns(cas.CvarAnchorWarning, match="edge of the grid: gamma"):
        cas.select(train, gamma=[2, 3], alpha=1, seed=1)


def test_the_final_fit_can_include_the_holdout(train):
    holdout = cas.scan(SPEC, rows(1))
    selection = cas.select(train, gamma=2, alpha=1, holdout=holdout, include_holdout=True)
    assert selection.model == cas.fit(train + holdout, gamma=2, alpha=1)


def test_a_holdout_of_training_rows_gets_a_warning(train):
    with pytest.warns(cas.CvarAnchorWarning, match="shares rows"):
        cas.select(train, gamma=2, holdout=train)

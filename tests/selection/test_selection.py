import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import cvar_anchor_scale as cas
from tests.convex import averaging, clarabel, tail_average
from tests.support import by_environment, cvar, design, rows, spec

SPEC, NAMES = spec(partition="month"), ["a", "b", "kind=v", "kind=w"]


def refit_and_rescore(train, test, gamma, alpha):
    """CVXPY on the training rows, then each held-out environment's risk and rows."""
    (mean, shares, members), b = averaging(train.env.to_numpy()), cp.Variable(5)
    x, x_test = (
        np.column_stack([design(frame, NAMES), np.ones(len(frame))]) for frame in (train, test)
    )
    residual = train.y.to_numpy() - x @ b
    clarabel(
        cp.sum_squares(residual - members.T @ (mean @ residual)) / len(x)
        + gamma * tail_average(cp.square(mean @ residual), shares, alpha)
    )
    risks, shares = by_environment((test.y - x_test @ b.value) ** 2, test.env)
    return risks, shares * len(test)


@pytest.mark.parametrize("validation", ["environments", "partitions", "rolling", "holdout"])
def test_scores_equal_a_refit_and_rescore_on_rows(validation):
    frame, other = rows(0, 400, 16), rows(1)
    holdout = cas.scan(SPEC, other) if validation == "holdout" else None
    selection = cas.select(
        cas.scan(SPEC, frame),
        gamma=[1, 6],
        alpha=[0.3],
        tail=0.2,
        folds=3,
        validation=validation,
        holdout=holdout,
    )
    folds = [(frame, other)]
    if validation != "holdout":
        key = frame.env if validation == "environments" else frame.month
        held = [key.astype(str).isin(names) for names in selection.rule["held_out"]]
        folds = [
            (frame[key < key[own].min()] if validation == "rolling" else frame[~own], frame[own])
            for own in held
        ]
        assert (
            sum(held).tolist()
            == ((key > 1) if validation == "rolling" else (key > -1)).astype(int).tolist()
        )

    def summary(risks, counts):
        return {
            "mean_risk": np.average(risks, weights=counts),
            "tail_risk": cvar(risks, counts, 0.2),
            "worst_risk": risks.max(),
        }

    for score in selection.scores:
        scored = [refit_and_rescore(*fold, score["gamma"], score["alpha"]) for fold in folds]
        assert score["folds"] == [pytest.approx(summary(*own), rel=1e-5) for own in scored]
        overall = summary(*map(np.concatenate, zip(*scored, strict=True)))
        assert {name: score[name] for name in overall} == pytest.approx(overall, rel=1e-5)
    assert selection.model.coefficients == pytest.approx(
        cas.fit(cas.scan(SPEC, frame), gamma=selection.model.gamma, alpha=0.3).coefficients
    )


def test_criteria_and_the_pareto_front(tmp_path):
    statistics = cas.scan(SPEC, rows(5, 3000, 60))
    scores = cas.select(statistics).to_pandas()
    assert len(scores) == 45
    beaten = [
        (
            (scores.mean_risk <= m)
            & (scores.tail_risk <= t)
            & (scores.mean_risk + scores.tail_risk < m + t)
        ).any()
        for m, t in zip(scores.mean_risk, scores.tail_risk, strict=True)
    ]
    assert scores.pareto.tolist() == [not own for own in beaten]
    near = scores[scores.mean_risk <= 1.005 * scores.mean_risk.min()]
    for rule, best in (
        ({"by": "mean"}, scores.mean_risk.idxmin()),
        ({"by": "worst"}, scores.worst_risk.idxmin()),
        ({}, scores.tail_risk.idxmin()),
        ({"allowance": 0.005}, near.tail_risk.idxmin()),
    ):
        selection = cas.select(statistics, **rule)
        assert (selection.model.gamma, selection.model.alpha) == (
            scores.gamma[best],
            scores.alpha[best],
        )
    selection.save(tmp_path / "s.json")
    assert cas.Selection.load(tmp_path / "s.json").to_dict() == selection.to_dict()
    assert cas.Model.load(tmp_path / "s.json") == selection.model


def test_seeds_edges_and_refitting_on_the_holdout():
    train, holdout = cas.scan(SPEC, rows()), cas.scan(SPEC, rows(1))
    with pytest.warns(cas.CvarAnchorWarning, match="edge of the grid: gamma"):
        first, again, other = (
            cas.select(train, gamma=[2, 3], alpha=1, seed=seed, bootstrap=5) for seed in (1, 1, 2)
        )
    assert first.to_dict() == again.to_dict() != other.to_dict()
    both = cas.select(train, gamma=2, alpha=1, holdout=holdout, include_holdout=True)
    assert both.model == cas.fit(train + holdout, gamma=2, alpha=1)
    with pytest.warns(cas.CvarAnchorWarning, match="shares rows"):
        cas.select(train, gamma=2, holdout=train)


def simulated(random, environments):
    env = np.repeat(np.arange(environments), 10)
    shift, hidden = random.normal(size=(environments, 2))[env], random.normal(size=len(env))
    a = shift[:, 0] + hidden + random.normal(size=len(env))
    frame = pd.DataFrame(
        {"env": env, "a": a, "y": a + hidden + 0.5 * shift[:, 1] + random.normal(size=len(env))}
    )
    return cas.scan(spec(numeric={"a": "a"}, categorical={}), frame)


@pytest.mark.slow
def test_intervals_cover_near_their_nominal_rate():
    """80% intervals in 80 simulations: the count is 64, give or take 3.6, if they are right."""
    random = np.random.default_rng(0)
    vast, slopes, differences = simulated(random, 40_000), 0, 0
    truth = cas.fit(vast, gamma=4, alpha=1).coefficients["a"]
    for seed in range(80):
        train = simulated(random, 100)
        model, plain = cas.fit_grid(train, gamma=[4, 1], alpha=1)
        found = cas.bootstrap(
            model, train, holdout=simulated(random, 200), draws=60, level=0.8, tail=0.25, seed=seed
        )
        difference = (
            model.evaluate(vast, tail=0.25).tail_risk - plain.evaluate(vast, tail=0.25).tail_risk
        )
        slopes += found.coefficients["a"].low <= truth <= found.coefficients["a"].high
        differences += (
            found.tail_risk_difference.low <= difference <= found.tail_risk_difference.high
        )
    assert 55 <= slopes <= 72
    assert 55 <= differences <= 72


def test_a_rare_level_is_not_dragged_to_zero_by_draws_that_lack_it():
    frame = rows(0, 4000, 40)
    rare = frame.env.isin([3, 4]) & (frame.kind == "v")
    statistics = cas.scan(
        spec(), frame.assign(kind=frame.kind.mask(rare, "z"), y=frame.y + 50 * rare)
    )
    assert (
        cas.bootstrap(cas.fit(statistics, alpha=0.5), statistics, draws=20)
        .coefficients["kind=z"]
        .low
        > 40
    )


@pytest.mark.parametrize("validation", ["partitions", "rolling"])
def test_many_partitions_equal_refits_on_subsets(validation):
    statistics = cas.scan(spec(partition="day"), rows(3, 2200).assign(day=lambda f: f.index % 11))
    chosen = cas.select(statistics, gamma=2, alpha=0.5, validation=validation)
    assert len(chosen.scores[0]["folds"]) == 11 - (validation == "rolling")
    for (day,), fold in zip(chosen.rule["held_out"], chosen.scores[0]["folds"], strict=True):
        others = range(int(day)) if validation == "rolling" else set(range(11)) - {int(day)}
        model = cas.fit(statistics.subset(partitions=others), gamma=2, alpha=0.5)
        assert fold["tail_risk"] == pytest.approx(
            model.evaluate(statistics.subset(partitions=day)).tail_risk, rel=1e-7
        )

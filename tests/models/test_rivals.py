"""Maximin, minimax regret, V-REx and quantile risk, against work on the rows."""

import functools
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special
from scipy.interpolate import BSpline

import cvar_anchor_scale as cas
from cvar_anchor_scale.models.methods import METHODS
from tests.convex import clarabel, tail_average
from tests.support import ROOT, rows, spec

pytestmark = pytest.mark.filterwarnings("ignore::cvar_anchor_scale.CvarAnchorWarning")

RIVALS = ["maximin", "minimax-regret", "v-rex", "quantile-risk"]
KNOTS = [-4.0, -1.0, 1.0, 4.0]


class Group(NamedTuple):
    """One environment's rows. The weights sum to 1."""

    x: np.ndarray
    y: np.ndarray
    weights: np.ndarray

    def compute_risk(self, coefficients):
        return self.weights @ (self.y - self.x @ coefficients) ** 2

    def compute_least_risk(self):
        roots = np.sqrt(self.weights)
        coefficients, *_ = np.linalg.lstsq(self.x * roots[:, None], self.y * roots)
        return self.compute_risk(coefficients)

    def build_risk(self, variable):
        """Return the risk as an expression of CVXPY."""
        return cp.sum_squares(cp.multiply(np.sqrt(self.weights), self.y - self.x @ variable))


class Case(NamedTuple):
    """Rows with their statistics. `x` has a column of ones and then the model's features."""

    frame: pd.DataFrame
    statistics: cas.Statistics
    x: np.ndarray
    groups: list[Group]
    shares: np.ndarray  # each group's share of the weight
    spreads: np.ndarray  # each column's standard deviation

    def recover_coefficients(self, model):
        """Return the coefficients of `x` that give a model's predictions."""
        coefficients, *_ = np.linalg.lstsq(self.x, model.predict(self.frame))
        return coefficients


def split_into_groups(frame, x):
    groups = []
    for _, members in frame.groupby("env"):
        weights = members.w.to_numpy()
        groups.append(
            Group(x=x[members.index], y=members.y.to_numpy(), weights=weights / weights.sum())
        )
    return groups


@functools.cache
def build_case(kind, seed=0):
    frame = rows(seed, count=360)
    frame["y"] += np.random.default_rng(seed).normal(size=360) * frame.env / 4  # unequal noise
    frame["w"] = frame.w + 0.5 if kind == "weights" else 1.0
    if kind == "single rows":
        frame.loc[:4, "env"] = [20, 21, 22, 23, 23]

    columns = [np.ones(len(frame)), frame.a, frame.kind == "v", frame.kind == "w"]
    if kind == "spline":
        basis = BSpline.design_matrix(frame.b.clip(-4, 4), np.pad(KNOTS, 1, mode="edge"), 1)
        columns.extend(basis.toarray().T[1:])
        terms = {"numeric": {"a": "a"}, "spline": {"b": {"of": "b", "knots": KNOTS, "degree": 1}}}
    else:
        columns.append(frame.b)
        terms = {}
    x = np.column_stack(columns).astype(float)

    return Case(
        frame=frame,
        statistics=cas.scan(spec(weight="w", **terms), frame),
        x=x,
        groups=split_into_groups(frame, x),
        shares=frame.groupby("env").w.sum().to_numpy() / frame.w.sum(),
        spreads=np.sqrt(np.cov(x.T, aweights=frame.w, ddof=0).diagonal()),
    )


@pytest.fixture(scope="module")
def statistics():
    return cas.scan(spec(), rows())


# The convex rivals


def list_reference_risks(case, method):
    """Return the risk that a method takes off each environment's, before it looks at the tail."""
    if method == "minimax-regret":
        return np.array([group.compute_least_risk() for group in case.groups])
    only_the_mean = np.zeros(case.x.shape[1])
    only_the_mean[0] = np.average(case.frame.y, weights=case.frame.w)
    return np.array([group.compute_risk(only_the_mean) for group in case.groups])


@pytest.mark.parametrize("method", ["maximin", "minimax-regret"])
@pytest.mark.parametrize(
    ("kind", "setting"),
    [
        ("plain", {"alpha": 0.01}),
        ("plain", {"alpha": 1}),
        ("weights", {"alpha": 0.3, "ridge": 0.05}),
        ("plain", {"alpha": 0.3, "ridge": 0.1, "l1_ratio": 1}),
        ("spline", {"alpha": 0.2}),
        ("single rows", {"alpha": 0.1}),
    ],
    ids=str,
)
def test_a_convex_rival_equals_cvxpy(method, kind, setting):
    case = build_case(kind)
    coefficients = cp.Variable(case.x.shape[1])
    risks = cp.hstack([group.build_risk(coefficients) for group in case.groups])
    excess_risks = risks - list_reference_risks(case, method)
    worst = tail_average(excess_risks, case.shares, setting["alpha"])
    standardised = cp.multiply(case.spreads, coefficients)
    size = 2 * cp.norm1(standardised) if "l1_ratio" in setting else cp.sum_squares(standardised)
    minimum = clarabel(worst + setting.get("ridge", 0) * size)

    model = cas.fit(case.statistics, method=method, **setting)
    assert model.objective == pytest.approx(minimum, abs=1e-6)
    assert model.gap <= 1e-9
    np.testing.assert_allclose(case.recover_coefficients(model), coefficients.value, atol=2e-3)


def test_maximin_is_certified_where_nothing_can_be_explained_everywhere():
    # The slope is 2 in one environment and -1 in the other, so any slope harms one of them.
    x = np.tile([-1.0, 1.0], 20)
    frame = pd.DataFrame({"a": x, "env": np.arange(40) // 20, "y": x * np.repeat([2, -1], 20)})
    statistics = cas.scan(cas.Spec(target="y", environment="env", numeric={"a": "a"}), frame)
    model = cas.fit(statistics, method="maximin", alpha=0.1)
    assert model.objective == pytest.approx(0, abs=1e-9)
    assert model.gap <= 1e-9


# The rivals that have only a local optimum


def compute_smoothed_quantile(risks, shares, probability):
    """Return a quantile of the risks' normal kernel density, with Silverman's bandwidth."""
    deviation = np.sqrt(np.cov(risks, aweights=shares))
    n_effective = 1 / (shares @ shares)
    bandwidth = 1.06 * deviation * n_effective**-0.2

    def compute_excess_probability(quantile):
        return shares @ special.ndtr((quantile - risks) / bandwidth) - probability

    lowest = risks.min() - 9 * bandwidth
    highest = risks.max() + 9 * bandwidth
    return optimize.brentq(compute_excess_probability, lowest, highest, xtol=1e-14)


def build_objective(case, method, setting):
    """Return the objective as a function of the coefficients, and least squares as its start."""
    ridges = setting.get("ridge", 0) * case.spreads**2
    weighted = case.x.T * (case.frame.w / case.frame.w.sum()).to_numpy()
    start = np.linalg.solve(weighted @ case.x + np.diag(ridges), weighted @ case.frame.y)

    def list_risks(coefficients):
        return np.array([group.compute_risk(coefficients) for group in case.groups])

    # V-REx divides by this, so that gamma has no unit.
    least_risk = case.shares @ list_risks(start) + ridges @ start**2

    def compute_objective(coefficients):
        risks = list_risks(coefficients)
        if method == "v-rex":
            variance = np.cov(risks, aweights=case.shares, ddof=0)
            loss = case.shares @ risks + setting["gamma"] * variance / least_risk
        else:
            loss = compute_smoothed_quantile(risks, case.shares, 1 - setting["alpha"])
        return loss + ridges @ coefficients**2

    return compute_objective, start


def estimate_gradient(function, point):
    """Return central differences along each axis."""
    gradient = []
    for step in 1e-5 * np.eye(len(point)):
        change = function(point + step) - function(point - step)
        gradient.append(change / 2e-5)
    return gradient


@pytest.mark.parametrize("kind", ["plain", "weights", "spline", "single rows"])
@pytest.mark.parametrize(
    ("method", "setting"),
    [
        ("v-rex", {"gamma": 0.5}),
        ("v-rex", {"gamma": 30, "ridge": 0.05}),
        ("quantile-risk", {"alpha": 0.5}),
        ("quantile-risk", {"alpha": 0.05, "ridge": 0.05}),
    ],
    ids=str,
)
def test_a_local_optimum_is_stationary_and_no_worse_than_scipys(method, setting, kind):
    case = build_case(kind, seed=1)
    compute_objective, start = build_objective(case, method, setting)
    model = cas.fit(case.statistics, method=method, **setting)
    coefficients = case.recover_coefficients(model)
    assert model.objective == pytest.approx(compute_objective(coefficients), rel=1e-9)
    assert model.objective <= optimize.minimize(compute_objective, start).fun * (1 + 1e-9)
    np.testing.assert_allclose(estimate_gradient(compute_objective, coefficients), 0, atol=1e-5)


# All rivals


@pytest.mark.parametrize("method", RIVALS)
def test_a_fit_does_not_depend_on_the_targets_units(statistics, method):
    frame = rows()
    model = cas.fit(statistics, method=method)
    in_cents = cas.fit(cas.scan(spec(target="100 * y + 7"), frame), method=method)
    np.testing.assert_allclose(in_cents.predict(frame), 100 * model.predict(frame) + 7, atol=1e-2)


@pytest.mark.parametrize("method", RIVALS)
@pytest.mark.parametrize("environments", [1, 2, 3, 300])
def test_any_number_of_environments_can_be_fitted(method, environments):
    statistics = cas.scan(spec(), rows(environments=environments))
    assert np.isfinite(cas.fit(statistics, method=method).objective)


@pytest.mark.parametrize("method", ["minimax-regret", "v-rex", "quantile-risk"])
def test_a_perfect_fit_stays_perfect(method):
    frame = rows().eval("y = a - b")
    model = cas.fit(cas.scan(spec(), frame), method=method)
    np.testing.assert_allclose(model.predict(frame), frame.y, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", RIVALS)
def test_a_rival_can_be_selected_saved_and_loaded(cli, method):
    cli("scan spec.toml rows.csv -o s.parquet")
    outcome = cli(
        f"select s.parquet --method {method} --gamma 1,4 --alpha 0.2,0.1 --folds 2 -o m.json"
    )
    model = cas.Model.load("m.json")
    is_local = method in ("v-rex", "quantile-risk")
    assert model.method == method
    assert (model.gap is None) == is_local
    assert ("local optimum" in " ".join(outcome.err.split())) == is_local


@pytest.mark.parametrize("method", RIVALS)
def test_pooled_statistics_are_refused_with_the_reason(method):
    pooled = cas.scan(spec(), rows(), pooled=True)
    with pytest.raises(cas.SpecError, match=f"{method} needs each environment's Gram matrix"):
        cas.fit(pooled, method=method)


def test_a_job_takes_a_rival_and_reports_on_it(cli, tmp_path):
    job = "spec = 'spec.toml'\noutput = 'out'\nreport = true\n[train]\nsources = 'rows.csv'\n"
    (tmp_path / "job.toml").write_text(f"{job}[fit]\nmethod = 'v-rex'\ngamma = 2")
    assert cli("run job.toml").code == 0
    assert "its variance between groups" in (tmp_path / "out/current/report.html").read_text()


@pytest.mark.filterwarnings("error")
def test_regret_warns_only_of_environments_too_small_for_a_model(statistics):
    cas.fit(statistics, method="minimax-regret")
    with pytest.warns(cas.CvarAnchorWarning, match="100 of the 100 env groups have too few rows"):
        cas.fit(cas.scan(spec(), rows(environments=100)), method="minimax-regret")


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ({"method": "quantile-risk", "alpha": 1}, "alpha below 1"),
        ({"method": "v-rex", "gamma": "inf"}, "not available with v-rex"),
        ({"method": "v-rex", "ridge": 1, "l1_ratio": 1}, "not available with v-rex"),
    ],
    ids=["quantile of everything", "infinite gamma", "lasso"],
)
def test_a_setting_without_a_meaning_is_refused(statistics, setting, message):
    with pytest.raises(cas.SpecError, match=message):
        cas.fit(statistics, **setting)


def test_the_help_and_the_manual_name_every_method(cli):
    help_text = "".join(cli("fit --help").out.split())
    manual = (ROOT / "docs/variants.md").read_text()
    for name in METHODS:
        assert name in help_text
        assert f"| `{name}` |" in manual

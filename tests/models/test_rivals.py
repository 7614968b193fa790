"""Maximin, minimax regret, V-REx and quantile risk, against work on the rows."""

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


class Case(NamedTuple):
    """Rows with their statistics. `x` has a column of ones and then the model's features."""

    frame: pd.DataFrame
    statistics: cas.Statistics
    x: np.ndarray

    @property
    def groups(self):
        """Each environment's features, targets, and weights that sum to 1."""
        masks = [self.frame.env == name for name in np.unique(self.frame.env)]
        y, w = self.frame.y.to_numpy(), self.frame.w.to_numpy()
        return [(self.x[mask], y[mask], w[mask] / w[mask].sum()) for mask in masks]

    @property
    def shares(self):
        return (self.frame.groupby("env").w.sum() / self.frame.w.sum()).to_numpy()

    @property
    def spreads(self):
        return np.sqrt(np.cov(self.x.T, aweights=self.frame.w, ddof=0).diagonal())

    def solve_for(self, model):
        """Return the coefficients of `x` that give a model's predictions."""
        return np.linalg.lstsq(self.x, model.predict(self.frame))[0]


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
    statistics = cas.scan(spec(weight="w", **terms), frame)
    return Case(frame=frame, statistics=statistics, x=np.column_stack(columns).astype(float))


def list_references(case, method):
    if method == "maximin":
        mean = np.average(case.frame.y, weights=case.frame.w)
        return np.array([w @ (y - mean) ** 2 for _, y, w in case.groups])
    least = []
    for x, y, w in case.groups:
        own_fit = np.linalg.lstsq(x * np.sqrt(w)[:, None], y * np.sqrt(w))[0]
        least.append(w @ (y - x @ own_fit) ** 2)
    return np.array(least)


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
)
def test_a_convex_rival_equals_cvxpy(method, kind, setting):
    case = build_case(kind)
    b = cp.Variable(case.x.shape[1])
    risks = cp.hstack(
        [cp.sum_squares(cp.multiply(np.sqrt(w), y - x @ b)) for x, y, w in case.groups]
    )
    standardised = cp.multiply(case.spreads, b)
    size = 2 * cp.norm1(standardised) if "l1_ratio" in setting else cp.sum_squares(standardised)
    worst = tail_average(risks - list_references(case, method), case.shares, setting["alpha"])
    minimum = clarabel(worst + setting.get("ridge", 0) * size)

    model = cas.fit(case.statistics, method=method, **setting)
    assert model.objective == pytest.approx(minimum, abs=1e-6)
    assert model.gap <= 1e-9
    np.testing.assert_allclose(case.solve_for(model), b.value, atol=2e-3)


def test_maximin_is_certified_where_nothing_can_be_explained_everywhere():
    x = np.tile([-1.0, 1.0], 20)
    frame = pd.DataFrame({"a": x, "env": np.arange(40) // 20, "y": x * np.repeat([2, -1], 20)})
    statistics = cas.scan(cas.Spec(target="y", environment="env", numeric={"a": "a"}), frame)
    model = cas.fit(statistics, method="maximin", alpha=0.1)
    assert model.objective == pytest.approx(0, abs=1e-9)
    assert model.gap <= 1e-9


def build_objective(case, method, setting):
    """Return the objective as a function of the coefficients, and least squares as its start."""
    shares = case.shares
    groups = case.groups
    ridge = setting.get("ridge", 0) * case.spreads**2
    weighted = case.x.T * (case.frame.w / case.frame.w.sum()).to_numpy()
    start = np.linalg.solve(weighted @ case.x + np.diag(ridge), weighted @ case.frame.y)

    def list_risks(b):
        return np.array([w @ (y - x @ b) ** 2 for x, y, w in groups])

    least = shares @ list_risks(start) + ridge @ start**2

    def compute(b):
        risks = list_risks(b)
        if method == "v-rex":
            variance = np.cov(risks, aweights=shares, ddof=0)
            return shares @ risks + setting["gamma"] * variance / least + ridge @ b**2
        h = 1.06 * np.sqrt(np.cov(risks, aweights=shares)) * (shares @ shares) ** 0.2
        quantile = optimize.brentq(
            lambda q: shares @ special.ndtr((q - risks) / h) - (1 - setting["alpha"]),
            risks.min() - 9 * h,
            risks.max() + 9 * h,
            xtol=1e-14,
        )
        return quantile + ridge @ b**2

    return compute, start


@pytest.mark.parametrize("kind", ["plain", "weights", "spline", "single rows"])
@pytest.mark.parametrize(
    ("method", "setting"),
    [
        ("v-rex", {"gamma": 0.5}),
        ("v-rex", {"gamma": 30, "ridge": 0.05}),
        ("quantile-risk", {"alpha": 0.5}),
        ("quantile-risk", {"alpha": 0.05, "ridge": 0.05}),
    ],
)
def test_a_local_optimum_is_stationary_and_no_worse_than_scipys(method, setting, kind):
    case = build_case(kind, seed=1)
    compute, start = build_objective(case, method, setting)
    model = cas.fit(case.statistics, method=method, **setting)
    b = case.solve_for(model)
    assert model.objective == pytest.approx(compute(b), rel=1e-9)
    assert model.objective <= optimize.minimize(compute, start).fun * (1 + 1e-9)
    slopes = [(compute(b + step) - compute(b - step)) / 2e-5 for step in 1e-5 * np.eye(len(b))]
    np.testing.assert_allclose(slopes, 0, atol=1e-5)


@pytest.mark.parametrize("method", RIVALS)
def test_a_fit_does_not_depend_on_the_targets_units(method):
    frame = rows()
    model, in_cents = (
        cas.fit(cas.scan(spec(target=target), frame), method=method)
        for target in ("y", "100 * y + 7")
    )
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
    with pytest.raises(cas.SpecError, match=f"{method} needs each environment's Gram matrix"):
        cas.fit(cas.scan(spec(), rows(), pooled=True), method=method)


def test_a_job_takes_a_rival_and_reports_on_it(cli, tmp_path):
    job = "spec = 'spec.toml'\noutput = 'out'\nreport = true\n[train]\nsources = 'rows.csv'\n"
    (tmp_path / "job.toml").write_text(f"{job}[fit]\nmethod = 'v-rex'\ngamma = 2")
    assert cli("run job.toml").code == 0
    assert "its variance between groups" in (tmp_path / "out/current/report.html").read_text()


@pytest.mark.filterwarnings("error")
def test_regret_warns_only_of_environments_too_small_for_a_model():
    cas.fit(cas.scan(spec(), rows()), method="minimax-regret")
    with pytest.warns(cas.CvarAnchorWarning, match="100 of the 100 env groups have too few rows"):
        cas.fit(cas.scan(spec(), rows(environments=100)), method="minimax-regret")


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ({"method": "quantile-risk", "alpha": 1}, "alpha below 1"),
        ({"method": "v-rex", "gamma": "inf"}, "not available with v-rex"),
        ({"method": "v-rex", "ridge": 1, "l1_ratio": 1}, "not available with v-rex"),
    ],
)
def test_a_setting_without_a_meaning_is_refused(setting, message):
    with pytest.raises(cas.SpecError, match=message):
        cas.fit(cas.scan(spec(), rows()), **setting)


def test_the_help_and_the_manual_name_every_method(cli):
    help_text = "".join(cli("fit --help").out.split())
    manual = (ROOT / "docs/variants.md").read_text()
    for name in METHODS:
        assert name in help_text
        assert f"| `{name}` |" in manual

"""The held-out risks of `learn` on real data, beside least squares and three kinds of trees."""

import functools
import multiprocessing
import pickle
from pathlib import Path

import numpy as np
import pandas as pd

import cvar_anchor_scale as cas
from benchmarks.data import HAS_SAMPLES, write_once
from benchmarks.datasets import TUNED_ON, UNSEEN, get_name
from benchmarks.results import NO_SAMPLES, Result, Target, format_table
from benchmarks.solver_peers import compute_cvar

TAIL = 0.1
MOST_EBM_SECONDS = 60  # for one fit
OUR_TERMS = "`learn`'s terms, γ = α = 1"
OURS = "**`learn`**"


def compute_risks(tasks, predictions):
    """Return the tail risk and the mean risk over the test rows of all tasks together."""
    test = pd.concat(task.test for task in tasks)
    residuals = test.y - np.concatenate(predictions)
    assert np.isfinite(residuals).all()
    by_environment = (residuals**2).groupby(test.env.astype(str))
    risks = by_environment.mean().to_numpy()
    shares = by_environment.size().to_numpy() / len(test)
    return np.array([compute_cvar(risks, shares, TAIL), risks @ shares])


def _drop_outcomes(rows):
    return rows.drop(columns=["y", "env"])


def _predict_by_lightgbm(task):
    import lightgbm

    trees = lightgbm.LGBMRegressor(verbose=-1).fit(_drop_outcomes(task.train), task.train.y)
    return trees.predict(_drop_outcomes(task.test))


def _predict_by_least_squares(task):
    n_rows = len(task.train)
    x = pd.get_dummies(_drop_outcomes(pd.concat([task.train, task.test]))).astype(float)
    x = x.fillna(x[:n_rows].median()).assign(one=1).to_numpy()
    coefficients = np.linalg.lstsq(x[:n_rows], task.train.y)[0]
    return x[n_rows:] @ coefficients


def _predict_by_anchorboosting(task):
    from anchorboosting import AnchorBooster

    n_rows = len(task.train)
    x = _drop_outcomes(pd.concat([task.train, task.test]))
    labels = [name for name in x if x[name].dtype == "category"]
    codes = {name: x[name].cat.codes for name in labels}
    coded = x.assign(**codes).to_numpy(float)
    environments = pd.factorize(task.train.env)[0]
    booster = AnchorBooster(gamma=2, alpha_cvar=TAIL, verbose=-1)
    label_indices = list(map(x.columns.get_loc, labels))
    booster.fit(coded[:n_rows], task.train.y.to_numpy(), environments, label_indices)
    return booster.predict(coded[n_rows:])


def _fit_ebm(task):
    from interpret.glassbox import ExplainableBoostingRegressor

    machine = ExplainableBoostingRegressor().fit(_drop_outcomes(task.train), task.train.y)
    return machine.predict(_drop_outcomes(task.test))


def _predict_by_ebm(task):
    """Raise a `multiprocessing.TimeoutError` if it does not finish in time."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply_async(_fit_ebm, [task]).get(MOST_EBM_SECONDS)


PEERS = {
    "LightGBM": _predict_by_lightgbm,
    "Least squares": _predict_by_least_squares,
    "anchorboosting": _predict_by_anchorboosting,
    "EBM": _predict_by_ebm,
}


def measure_peer(peer, data_name, tasks):
    """Return a peer's risks, or None if it did not finish. They are kept for the next run."""

    def write(path):
        try:
            risks = compute_risks(tasks, list(map(PEERS[peer], tasks)))
        except multiprocessing.TimeoutError:
            risks = None
        path.write_bytes(pickle.dumps(risks))

    path = Path(write_once(f"peers/{data_name}-{peer}", write))
    return pickle.loads(path.read_bytes())


@functools.cache
def learn_each_task(load):
    """Return what `learn` makes of each task of a data set. Two sections need that."""
    return [cas.learn(task.train, target="y", environment="env") for task in load()]


def _measure_learn(selections, tasks):
    models_by_name = {
        OUR_TERMS: [selection.candidates.get(gamma=1, alpha=1) for selection in selections],
        OURS: [selection.model for selection in selections],
    }
    risks = {}
    for name, models in models_by_name.items():
        predictions = [model.predict(task.test) for model, task in zip(models, tasks, strict=True)]
        risks[name] = compute_risks(tasks, predictions)
    return risks


def _measure_data_set(load):
    """Return LightGBM's two risks, and each method's over those, or None if it has none."""
    tasks = load()
    risks = dict.fromkeys(PEERS)
    for peer in PEERS:
        if peer != "EBM" or load in UNSEEN:  # EBM is slow.
            risks[peer] = measure_peer(peer, get_name(load), tasks)
    risks |= _measure_learn(learn_each_task(load), tasks)

    baseline = risks.pop("LightGBM")
    ratios = {}
    for method, method_risks in risks.items():
        ratios[method] = None if method_risks is None else method_risks / baseline
    return baseline, ratios


def _average_ratios(ratios_by_set):
    """Return each method's geometric means, or None if it lacks the figures of some set."""
    means = dict.fromkeys(ratios_by_set[0])
    for method in means:
        column = [ratios[method] for ratios in ratios_by_set]
        if all(pair is not None for pair in column):
            means[method] = np.exp(np.log(column).mean(axis=0))
    return means


def _format_ratios(ratios):
    """Return a cell for each method, with the ratio of tail risks and that of mean risks."""
    cells = []
    for pair in ratios.values():
        cells.append("" if pair is None else "{:.2f} ({:.2f})".format(*pair))
    return cells


def compare_accuracy():
    """Measure each method's risks on the test rows against LightGBM's."""
    if not HAS_SAMPLES:
        return NO_SAMPLES
    rows = []
    ratios = {}
    for load in (*UNSEEN, *TUNED_ON):
        baseline, ratios[load] = _measure_data_set(load)
        label = f"{get_name(load)} (unseen)" if load in UNSEEN else get_name(load)
        rows.append((label, f"{baseline[0]:.3g}", *_format_ratios(ratios[load])))
        print(*rows[-1], sep="  ", flush=True)

    means = {}
    for group, loads in (("unseen", UNSEEN), ("others", TUNED_ON)):
        means[group] = _average_ratios([ratios[load] for load in loads])
        rows.append((f"**Geometric mean, {group}**", "", *_format_ratios(means[group])))

    tail_ratio, mean_ratio = means["unseen"][OURS]
    highest_ratio = np.max([by_method[OURS] for by_method in ratios.values()])
    return Result(
        page=format_table(["Data", "LightGBM's tail risk", *means["unseen"]], rows),
        targets=[
            Target("Tail risk on the unseen sets", tail_ratio, at_most=1),
            Target("Mean risk on the unseen sets", mean_ratio, at_most=1.02),
            Target("The highest ratio of all", highest_ratio, at_most=1.25),
        ],
    )

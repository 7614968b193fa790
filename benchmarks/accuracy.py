"""The held-out risks of `learn` on real data, beside least squares and three kinds of trees."""

import functools
import multiprocessing
import pickle
from pathlib import Path

import numpy as np

import cvar_anchor_scale as cas
from benchmarks.data import HAS_SAMPLES, written
from benchmarks.measure import table, targets

TAIL = 0.1
MOST_EBM_SECONDS = 60  # for one fit


def compute_risks(tasks, predictions):
    """Return the tail risk and the mean risk over the test rows of all tasks together."""
    import pandas as pd

    from benchmarks.solver import cvar

    test = pd.concat(task.test for task in tasks)
    residuals = test.y - np.concatenate(predictions)
    assert np.isfinite(residuals).all()
    by_environment = (residuals**2).groupby(test.env.astype(str))
    risks = by_environment.mean().to_numpy()
    shares = by_environment.size().to_numpy() / len(test)
    return np.array([cvar(risks, shares, TAIL), risks @ shares])


def _drop_outcomes(rows):
    return rows.drop(columns=["y", "env"])


def _predict_by_lightgbm(task):
    import lightgbm

    trees = lightgbm.LGBMRegressor(verbose=-1).fit(_drop_outcomes(task.train), task.train.y)
    return trees.predict(_drop_outcomes(task.test))


def _predict_by_least_squares(task):
    import pandas as pd

    n_rows = len(task.train)
    x = pd.get_dummies(_drop_outcomes(pd.concat([task.train, task.test]))).astype(float)
    x = x.fillna(x[:n_rows].median()).assign(one=1).to_numpy()
    return x[n_rows:] @ np.linalg.lstsq(x[:n_rows], task.train.y)[0]


def _predict_by_anchorboosting(task):
    import pandas as pd
    from anchorboosting import AnchorBooster

    n_rows = len(task.train)
    x = _drop_outcomes(pd.concat([task.train, task.test]))
    labels = [name for name in x if x[name].dtype == "category"]
    coded = x.assign(**{name: x[name].cat.codes for name in labels}).to_numpy(float)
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

    return pickle.loads(Path(written(f"peers/{data_name}-{peer}", write)).read_bytes())


@functools.cache
def learn_each_task(load):
    """Return what `learn` makes of each task of a data set. Two sections need that."""
    return [cas.learn(task.train, target="y", environment="env") for task in load()]


def _measure_learn(selections, tasks):
    models_by_name = {
        "`learn`'s terms, γ = α = 1": [s.candidates.get(gamma=1, alpha=1) for s in selections],
        "**`learn`**": [selection.model for selection in selections],
    }
    risks = {}
    for name, models in models_by_name.items():
        predictions = [model.predict(task.test) for model, task in zip(models, tasks, strict=True)]
        risks[name] = compute_risks(tasks, predictions)
    return risks


def _format_ratios(ratios):
    return "" if ratios is None else "{:.2f} ({:.2f})".format(*ratios)


def accuracy():
    """Each method's risks over LightGBM's. EBM is slow, and runs only on the unseen sets."""
    from benchmarks.datasets import TUNED_ON, UNSEEN

    if not HAS_SAMPLES:
        return None
    rows = []
    our_ratios = {}
    for load in (*UNSEEN, *TUNED_ON):
        name = load.__name__
        tasks = load()
        risks = dict.fromkeys(PEERS)
        for peer in PEERS:
            if peer != "EBM" or load in UNSEEN:
                risks[peer] = measure_peer(peer, name, tasks)
        risks |= _measure_learn(learn_each_task(load), tasks)

        trees = risks.pop("LightGBM")
        ratios = [None if found is None else found / trees for found in risks.values()]
        our_ratios[load] = ratios[-1]
        label = f"{name} (unseen)" if load in UNSEEN else name
        rows.append((label, f"{trees[0]:.3g}", *map(_format_ratios, ratios)))
        print(*rows[-1], sep="  ", flush=True)

    means = {}
    for label, loads in (("unseen", UNSEEN), ("others", TUNED_ON)):
        means[label] = np.exp(np.log([our_ratios[load] for load in loads]).mean(axis=0))
        blanks = [""] * len(risks)
        rows.append((f"**Geometric mean, {label}**", *blanks, _format_ratios(means[label])))
    checks = targets(
        ("Tail risk on the unseen sets", means["unseen"][0], "≤", 1),
        ("Mean risk on the unseen sets", means["unseen"][1], "≤", 1.02),
        ("The highest ratio of all", np.max(list(our_ratios.values())), "≤", 1.25),
    )
    return table(["Data", "LightGBM's tail risk", *risks], rows) + "\n\n" + checks

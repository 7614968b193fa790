"""How often the 90% intervals of `learn` and `select` hold the target, on real test rows."""

import numpy as np

import cvar_anchor_scale as cas
from benchmarks.accuracy import learn_each_task
from benchmarks.data import HAS_SAMPLES
from benchmarks.measure import table, targets

LEVEL = 0.9
LEAST_NEW_SHARE = 0.9  # A set's test environments are new if so many of its test rows have one.


def measure_coverage(selections, tasks):
    """Return the share of all tasks' test rows that lie inside their interval."""
    is_inside = []
    for selection, task in zip(selections, tasks, strict=True):
        lower, upper = selection.predict_interval(task.test, LEVEL)
        is_inside.append(task.test.y.between(lower, upper))
    return np.concatenate(is_inside).mean()


def measure_new_share(tasks):
    """Return the share of the test rows whose environment training lacks."""
    return np.concatenate([~task.test.env.isin(task.train.env) for task in tasks]).mean()


def select_with_plain_terms(task):
    """Validate least squares on statistics alone, with a line or levels for each column."""
    columns = task.train.drop(columns=["y", "env"])
    numbers = columns.select_dtypes(["number", "bool"]).astype(float)
    spec = cas.Spec(
        target="y",
        environment="env",
        numeric={
            f"x{index}": {"of": f'"{name}"', "missing": np.nan_to_num(numbers[name].median())}
            for index, name in enumerate(numbers)
        },
        categorical={
            f"key{index}": {"of": f'"{name}"', "missing": "level", "unseen": "average"}
            for index, name in enumerate(columns.select_dtypes("category"))
        },
    )
    return cas.select(cas.scan(spec, task.train), gamma=1, alpha=1, ridge=1e-4)


def intervals():
    """List each set's coverage, and average over the sets of each kind."""
    from benchmarks.datasets import SPLIT_BY_TIME, TUNED_ON, UNSEEN

    if not HAS_SAMPLES:
        return None
    coverages_by_kind = {}
    for load in (*UNSEEN, *TUNED_ON):
        tasks = load()
        groups = "New" if measure_new_share(tasks) >= LEAST_NEW_SHARE else "Known"
        kind = f"{groups} environments, {'later' if load in SPLIT_BY_TIME else 'same'} period"
        coverages_by_kind.setdefault(kind, {})[load.__name__] = (
            measure_coverage(learn_each_task(load), tasks),
            measure_coverage(list(map(select_with_plain_terms, tasks)), tasks),
        )
        print(load.__name__, kind, coverages_by_kind[kind][load.__name__], flush=True)

    rows = []
    in_new_environments = []
    for kind, coverages in sorted(coverages_by_kind.items(), reverse=True):
        means = np.mean(list(coverages.values()), axis=0)
        each = ", ".join(f"{name} {100 * learnt:.0f}" for name, (learnt, _) in coverages.items())
        rows.append((kind, *(f"{mean:.1%}" for mean in means), each))
        if kind.startswith("New"):
            in_new_environments += [100 * learnt for learnt, _ in coverages.values()]

    mean = np.mean(in_new_environments)
    checks = targets(
        ("Coverage in new environments, %", mean, "≥", 86),
        ("Coverage in new environments, %", mean, "≤", 94),
    )
    return (
        table(["Test rows", "`learn`", "`select`", "Each set with `learn`, %"], rows)
        + "\n\n"
        + checks
    )

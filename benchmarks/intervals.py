"""How often the 90% intervals of `learn` and `select` hold the target, on real test rows."""

from collections import defaultdict

import numpy as np

import cvar_anchor_scale as cas
from benchmarks.accuracy import learn_each_task
from benchmarks.data import HAS_SAMPLES
from benchmarks.datasets import SPLIT_BY_TIME, TUNED_ON, UNSEEN, get_name
from benchmarks.results import NO_SAMPLES, Result, Target, format_table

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
    is_new = [~task.test.env.isin(task.train.env) for task in tasks]
    return np.concatenate(is_new).mean()


def select_with_plain_terms(task):
    """Validate least squares on statistics alone, with a line or levels for each column."""
    columns = task.train.drop(columns=["y", "env"])
    numbers = columns.select_dtypes(["number", "bool"]).astype(float)
    numeric = {}
    for index, name in enumerate(numbers):
        median = np.nan_to_num(numbers[name].median())
        numeric[f"x{index}"] = {"of": f'"{name}"', "missing": median}
    categorical = {}
    for index, name in enumerate(columns.select_dtypes("category")):
        categorical[f"key{index}"] = {"of": f'"{name}"', "missing": "level", "unseen": "average"}
    spec = cas.Spec(target="y", environment="env", numeric=numeric, categorical=categorical)
    return cas.select(cas.scan(spec, task.train), gamma=1, alpha=1, ridge=1e-4)


def describe_test_rows(load, tasks):
    environments = "New" if measure_new_share(tasks) >= LEAST_NEW_SHARE else "Known"
    period = "later" if load in SPLIT_BY_TIME else "same"
    return f"{environments} environments, {period} period"


def measure_intervals():
    """Measure each set's coverage against the 90%, and average over the sets of each kind."""
    if not HAS_SAMPLES:
        return NO_SAMPLES
    coverages_by_kind = defaultdict(dict)
    for load in (*UNSEEN, *TUNED_ON):
        tasks = load()
        kind = describe_test_rows(load, tasks)
        name = get_name(load)
        learnt = measure_coverage(learn_each_task(load), tasks)
        selected = measure_coverage(map(select_with_plain_terms, tasks), tasks)
        coverages_by_kind[kind][name] = (learnt, selected)
        print(f"{name}  {kind}  {learnt:.1%}  {selected:.1%}", flush=True)

    rows = []
    in_new_environments = []
    for kind, coverages in sorted(coverages_by_kind.items(), reverse=True):
        learnt_mean, selected_mean = np.mean(list(coverages.values()), axis=0)
        percents = {name: 100 * learnt for name, (learnt, _) in coverages.items()}
        each = ", ".join(f"{name} {percent:.0f}" for name, percent in percents.items())
        rows.append((kind, f"{learnt_mean:.1%}", f"{selected_mean:.1%}", each))
        if kind.startswith("New"):
            in_new_environments.extend(percents.values())

    mean = np.mean(in_new_environments)
    return Result(
        page=format_table(["Test rows", "`learn`", "`select`", "Each set with `learn`, %"], rows),
        targets=[
            Target("Coverage in new environments, %", mean, at_least=86),
            Target("Coverage in new environments, %", mean, at_most=94),
        ],
    )

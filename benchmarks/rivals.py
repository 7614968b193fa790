"""Every method on the paper's three examples and on real taxi trips, all tuned in one way."""

import numpy as np

import cvar_anchor_scale as cas
from benchmarks.data import HAS_SAMPLES, SPEC
from benchmarks.paper import TAXI_SAMPLES
from benchmarks.paper_data import TEST_ROWS, draw_shifts, draw_statistics
from benchmarks.results import NO_SAMPLES, Result, format_table
from cvar_anchor_scale.models.methods import METHODS

N_SEEDS = 5
N_ENVIRONMENTS = 200
N_TEST_ENVIRONMENTS = 1000
ROWS_EACH = 500
VALUES = {"gamma": [0.25, 1, 4, 16], "alpha": [0.5, 0.2, 0.1, 0.05], "radius": [0.1, 1, 10]}
# For each example, a shift that the paper tests at.
SHIFTS = {1: [0, 3], 2: [0], 3: [4, 0]}


def list_contenders():
    """Return the arguments of `select` for each line of the table."""
    contenders = {"Anchor regression (α = 1)": {"gamma": VALUES["gamma"], "alpha": 1}}
    for name, method in METHODS.items():
        grid = {parameter: VALUES[parameter] for parameter in method.parameters}
        if "alpha" in grid and method.takes_whole_tail:
            grid["alpha"] = [1, *grid["alpha"]]
        contenders[f"`{name}`"] = {"method": name, **grid}
    return contenders


def compute_ratios(train, tests):
    """Return tail risks over that of least squares, with shape (n_contenders, n_tests).

    A contender whose fit is not certified gets NaN.
    """
    least_squares = cas.fit(train, gamma=1, alpha=1)
    baselines = [least_squares.evaluate(test).tail_risk for test in tests]
    contenders = list_contenders()
    risks = np.full((len(contenders), len(tests)), np.nan)
    for index, arguments in enumerate(contenders.values()):
        try:
            model = cas.select(train, **arguments).model
        except cas.CertificateError:
            continue
        risks[index] = [model.evaluate(test).tail_risk for test in tests]
    return risks / baselines


def compute_ratios_on_example(example, seed):
    """Test on new environments like those of training, and at the example's shift."""
    rng = np.random.default_rng([example, seed])

    def draw_environments(count):
        return draw_statistics(example, rng, draw_shifts(example, rng, count), ROWS_EACH)

    train = draw_environments(N_ENVIRONMENTS)
    new = draw_environments(N_TEST_ENVIRONMENTS)
    shifted = draw_statistics(example, rng, [SHIFTS[example]], TEST_ROWS)
    return compute_ratios(train, [new, shifted])


def compare_methods():
    """Measure each method's tail risk on test rows against that of least squares."""
    if not HAS_SAMPLES:
        return NO_SAMPLES
    heads = ["Method"]
    columns = []
    for example, shift in SHIFTS.items():
        heads += [f"Example {example}", f"… at ({', '.join(map(str, shift))})"]
        by_seed = [compute_ratios_on_example(example, seed) for seed in range(N_SEEDS)]
        columns.append(np.mean(by_seed, axis=0))
    for name, (train_source, test_source) in TAXI_SAMPLES.items():
        colour = name.split()[0].rstrip(",")
        heads.append(f"{colour} taxis")
        train = cas.scan(SPEC, train_source)
        columns.append(compute_ratios(train, [cas.scan(SPEC, test_source)]))

    ratios = np.hstack(columns).round(2)
    best = np.nanmin(ratios, axis=0)
    rows = [
        [name, *map(format_ratio, row, best)]
        for name, row in zip(list_contenders(), ratios, strict=True)
    ]
    return Result(page=format_table(heads, rows))


def format_ratio(ratio, best):
    if np.isnan(ratio):
        return "not certified"
    return f"**{ratio:.2f}**" if ratio == best else f"{ratio:.2f}"

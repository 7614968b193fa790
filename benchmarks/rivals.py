"""Every method on the paper's three examples and on real taxi trips, each tuned in the same way."""

import numpy as np

import cvar_anchor_scale as cas
from benchmarks.data import HAS_SAMPLES, SPEC
from benchmarks.measure import table
from benchmarks.paper import TAXI_SAMPLES, drawn, reduced
from cvar_anchor_scale.models.methods import METHODS

N_SEEDS = 5
N_ENVIRONMENTS = 200
N_TEST_ENVIRONMENTS = 1000
ROWS_EACH = 500
VALUES = {"gamma": [0.25, 1, 4, 16], "alpha": [0.5, 0.2, 0.1, 0.05], "radius": [0.1, 1, 10]}
# For each example, a shift that the paper tests at.
SHIFTS = {1: [0, 3], 2: [0], 3: [4, 0]}


def draw_shifts(example, rng, count):
    """Draw environments' shifts as the paper does."""
    if example == 1:
        is_rare = np.arange(count) < count / 10
        return np.where(is_rare[:, None], [0, 3], [1, 0]) * rng.choice([-1, 1], (count, 1))
    if example == 2:
        return rng.uniform(0, 4, (count, 1))
    return rng.normal(size=(count, 2)) + np.outer(np.arange(count) < count / 40, [4, 0])


def draw_statistics(example, rng, shifts, rows_each):
    if example != 1:
        return drawn(example, rng, shifts, rows_each)
    env = np.repeat(np.arange(len(shifts)), rows_each)
    delta = np.asarray(shifts, float)[env]
    hidden = rng.normal(size=delta.shape)
    noise_variance = np.where(delta[:, 1] == 0, 2, 1)  # The rare environments are the less noisy.
    y = hidden.sum(axis=1) + rng.normal(size=len(env)) * np.sqrt(noise_variance)
    return reduced(delta + hidden + rng.normal(size=delta.shape), y, env)


def list_contenders():
    """Return the arguments of `select` for each line of the table."""
    contenders = {"Anchor regression (α = 1)": {"gamma": VALUES["gamma"], "alpha": 1}}
    for name, method in METHODS.items():
        grid = {parameter: VALUES[parameter] for parameter in method.parameters}
        if "alpha" in grid and method.takes_whole_tail:
            grid["alpha"] = [1, *grid["alpha"]]
        contenders[f"`{name}`"] = {"method": name, **grid}
    return contenders


def compare(train, tests):
    """Return each contender's tail risk on each test over that of least squares, or NaN."""
    least_squares = cas.fit(train, gamma=1, alpha=1)
    ratios = []
    for arguments in list_contenders().values():
        try:
            model = cas.select(train, **arguments).model
        except cas.CertificateError:
            ratios.append([np.nan] * len(tests))
            continue
        ratios.append(
            [
                model.evaluate(test).tail_risk / least_squares.evaluate(test).tail_risk
                for test in tests
            ]
        )
    return np.array(ratios)


def compare_on_example(example, seed):
    rng = np.random.default_rng([example, seed])
    train, new = (
        draw_statistics(example, rng, draw_shifts(example, rng, count), ROWS_EACH)
        for count in (N_ENVIRONMENTS, N_TEST_ENVIRONMENTS)
    )
    return compare(train, [new, draw_statistics(example, rng, [SHIFTS[example]], 200_000)])


def rivals():
    """None, which leaves the table as it is, where the public samples are absent."""
    if not HAS_SAMPLES:
        return None
    heads = ["Method"]
    columns = []
    for example, shift in SHIFTS.items():
        heads += [f"Example {example}", f"… at ({', '.join(map(str, shift))})"]
        columns.append(np.mean([compare_on_example(example, seed) for seed in range(N_SEEDS)], 0))
    for name, sources in TAXI_SAMPLES.items():
        train, test = (cas.scan(SPEC, source) for source in sources)
        heads.append(f"{name.split()[0].rstrip(',')} taxis")
        columns.append(compare(train, [test]))

    ratios = np.hstack(columns).round(2)
    best = np.nanmin(ratios, axis=0)
    rows = [
        [name, *map(format_ratio, row, best)]
        for name, row in zip(list_contenders(), ratios, strict=True)
    ]
    return table(heads, rows)


def format_ratio(ratio, best):
    if np.isnan(ratio):
        return "not certified"
    return f"**{ratio:.2f}**" if ratio == best else f"{ratio:.2f}"

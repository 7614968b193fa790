"""The examples and the taxi experiment of Londschien (2026), through the public interface.

python -m benchmarks.paper FOLDER runs the taxi experiment on TLC's yellow-taxi files for July 2019 and April 2020.
"""

import sys
from pathlib import Path

import numpy as np

import cvar_anchor_scale as cas
from benchmarks.data import HAS_SAMPLES, SAMPLES, SPEC
from benchmarks.measure import table

SEEDS, ALPHAS = range(20), [1, 0.5, 0.2, 0.1, 0.05]
GAMMAS = {2: [0.25, 0.5, 1, 2, 4, 8, 16], 3: [0.25, 0.5, 1, 2, 4, 8, 16, 32]}
TAXI_SAMPLES = {
    "Yellow samples, 2019 → April and May 2020": (
        SAMPLES / "yellow/*2019-*",
        SAMPLES / "yellow/*2020-*",
    ),
    "Green, March → April 2020": (
        SAMPLES / "green/*2020-03.csv.gz",
        SAMPLES / "green/*2020-04.csv.gz",
    ),
}
# The paper's two tables: a row for each γ and one for group CVaR, then each α, then each test shift.
PUBLISHED = {
    2: """6.52 2.54 16.75 6.14 2.60 16.90 5.66 2.88 16.41 5.31 3.09 16.21 5.41 3.15 15.94
          6.20 2.52 17.16 5.82 2.57 17.35 5.47 2.85 16.71 5.22 3.05 16.42 5.34 3.14 16.02
          5.84 2.50 17.65 5.56 2.55 17.75 5.28 2.85 16.95 5.11 3.02 16.63 5.34 3.14 16.03
          5.53 2.48 18.10 5.33 2.54 18.08 5.16 2.85 17.09 5.10 3.02 16.66 5.30 3.13 16.11
          5.30 2.46 18.44 5.19 2.53 18.29 5.13 2.84 17.16 5.10 3.02 16.66 5.28 3.12 16.16
          5.16 2.46 18.66 5.13 2.52 18.40 5.08 2.84 17.21 5.08 3.01 16.69 5.28 3.12 16.16
          5.09 2.45 18.79 5.09 2.52 18.47 5.05 2.85 17.24 5.07 3.01 16.71 5.27 3.12 16.17
          5.84 2.50 17.65 6.33 3.30 14.67 7.69 4.34 12.28 8.67 4.85 11.50 9.50 5.08 11.12""",
    3: """0.11 0.78 0.11 0.72 0.12 0.60 0.13 0.50 0.14 0.45
          0.11 0.71 0.12 0.63 0.14 0.52 0.16 0.43 0.18 0.38
          0.12 0.63 0.15 0.54 0.19 0.45 0.23 0.41 0.26 0.40
          0.15 0.53 0.21 0.47 0.30 0.45 0.36 0.45 0.41 0.48
          0.22 0.47 0.33 0.47 0.46 0.53 0.53 0.57 0.60 0.62
          0.34 0.48 0.50 0.56 0.64 0.66 0.70 0.71 0.75 0.76
          0.52 0.58 0.67 0.69 0.78 0.79 0.83 0.83 0.86 0.86
          0.69 0.71 0.81 0.81 0.88 0.88 0.91 0.91 0.92 0.92
          0.12 0.63 0.15 0.54 0.19 0.45 0.23 0.40 0.26 0.39""",
}
# What the text says of each table r[γ or group, α, shift].
CLAIMS = {
    2: {
        "At each γ, α = 0.1 has lower risk than α = 1 at δ = 0": lambda r: (
            r[:-1, 3, 0] < r[:-1, 0, 0]
        ).all(),
        "… at least for γ up to 1": lambda r: (r[:3, 3, 0] < r[:3, 0, 0]).all(),
        "At each γ, α = 0.1 has lower risk than α = 1 at δ = 4": lambda r: (
            r[:-1, 3, 2] < r[:-1, 0, 2]
        ).all(),
        "… and higher risk at δ = 2": lambda r: (r[:-1, 3, 1] > r[:-1, 0, 1]).all(),
        "At each γ, α = 0.05 has lower risk than α = 0.1 at δ = 4": lambda r: (
            r[:-1, 4, 2] < r[:-1, 3, 2]
        ).all(),
        "… and higher risks at δ = 0 and 2": lambda r: (r[:-1, 4, :2] > r[:-1, 3, :2]).all(),
        "At α = 1, raising γ lowers the risks at δ = 0 and 2 and raises it at 4": lambda r: (
            np.diff(r[:-1, 0], axis=0) * [-1, -1, 1] >= 0
        ).all(),
        "For α < 1, group CVaR beats γ = 1 at δ = 4 and loses at 0 and 2": lambda r: (
            (r[-1, 1:] - r[2, 1:]) * [1, 1, -1] > 0
        ).all(),
    },
    3: {
        "At γ = 1, lowering α lowers the risk at (4, 0)": lambda r: (np.diff(r[2, :, 1]) < 0).all(),
        "… and raises it at (0, 0)": lambda r: (np.diff(r[2, :, 0]) > 0).all(),
        "(γ, α) = (0.25, 0.1) beats (2, 1) at both shifts": lambda r: (r[0, 3] < r[3, 0]).all(),
        "Group CVaR is within 0.02 of γ = 1": lambda r: np.abs(r[-1] - r[2]).max() < 0.02,
    },
}


def reduced(x, y, env):
    names = [f"x{i}" for i in range(x.shape[1])]
    spec = cas.Spec(target="y", environment="env", numeric=dict(zip(names, names, strict=True)))
    return cas.scan(spec, dict(zip(names, x.T, strict=True)) | {"y": y, "env": env})


def drawn(example, random, shifts, each):
    env = np.repeat(np.arange(len(shifts)), each)
    delta, noise = np.asarray(shifts, float)[env], random.normal(size=len(env))
    if example == 2:
        x = delta + random.normal(size=delta.shape)
        return reduced(x, 0.1 * x[:, 0] ** 3 + noise, env)
    return reduced(2 * noise[:, None] + delta + random.normal(size=delta.shape), noise, env)


def risks(example, seed):
    """One draw of a table."""
    random = np.random.default_rng([example, seed])
    if example == 2:
        train = drawn(2, random, random.uniform(0, 4, (1000, 1)), 500)
        test = drawn(2, random, [[0], [2], [4]], 200_000)
    else:
        shifts = random.normal(size=(1000, 2)) + np.outer(np.arange(1000) < 25, [4, 0])
        train = drawn(3, random, shifts, 1000)
        test = drawn(3, random, [[0, 0], [4, 0]], 200_000)
    grids = (
        cas.fit_grid(train, gamma=GAMMAS[example], alpha=ALPHAS),
        cas.fit_grid(train, method="group-cvar", alpha=ALPHAS),
    )
    return np.reshape(
        [own.risks for grid in grids for own in grid.evaluate(test)],
        (len(GAMMAS[example]) + 1, len(ALPHAS), -1),
    )


def population_1():
    """Ten rows an environment, nine times over for the common ones, have exactly the population's moments."""
    env = np.repeat(np.arange(4), [90, 90, 10, 10])
    noise = np.tile(np.sqrt(5) * np.vstack([np.eye(5), -np.eye(5)]), (20, 1))
    x = np.array([[1, 0], [-1, 0], [0, 3], [0, -3]])[env] + noise[:, :2] + noise[:, 2:4]
    return reduced(x, noise[:, :2].sum(axis=1) + noise[:, 4] * np.sqrt([2, 2, 1, 1])[env], env)


def example_1():
    population, rows = population_1(), []
    for settings in (
        {"gamma": 1, "alpha": 1},
        {"gamma": 10, "alpha": 1},
        {"gamma": 1, "alpha": 0.1},
        {"method": "group-dro"},
    ):
        model = cas.fit(population, **settings, intercept="none")
        needed = (
            f"{cas.coverage(population, population, alpha=model.alpha, intercept='none').gammas[2]:.3g}"
            if model.alpha
            else ""
        )
        published = {1: 10, 0.1: 1}.get(model.alpha, "")
        rows.append(
            (
                model.label,
                *(f"{risk:.3f}" for risk in model.evaluate(population).risks[::2]),
                needed,
                published,
            )
        )
    return table(
        [
            "Model",
            "Risk, common",
            "Risk, rare",
            "γ that covers the rare shift at its α",
            "In the paper",
        ],
        rows,
    )


def examples():
    parts = ["### Example 1", example_1()]
    for example, shifts in ((2, ["δ = 0", "δ = 2", "δ = 4"]), (3, ["(0, 0)", "(4, 0)"])):
        draws = np.array([risks(example, seed) for seed in SEEDS])
        mean, spread = draws.mean(axis=0), draws.std(axis=0, ddof=1)
        published = np.array(PUBLISHED[example].split(), float).reshape(mean.shape)
        near, rounded = (np.abs(published - mean) <= 3 * spread + slack for slack in (0, 0.005))
        parts += [
            f"### Example {example}",
            f"{near.sum()} of {near.size} published cells ({near.mean():.0%}) are "
            "within three standard deviations of our "
            f"mean over {len(SEEDS)} seeds; {rounded.sum()} are once the paper's "
            "rounding to two decimals is allowed for.",
            table(
                ["The text's claim", "In the paper's table", "In our mean", "Seeds where it holds"],
                [
                    (
                        claim,
                        *("yes" if holds(own) else "no" for own in (published, mean)),
                        f"{sum(map(holds, draws))} of {len(SEEDS)}",
                    )
                    for claim, holds in CLAIMS[example].items()
                ],
            ),
            "Each cell is the paper's risk, then our mean ± standard deviation.",
            table(
                ["Shift", "γ", *(f"α = {alpha}" for alpha in ALPHAS)],
                [
                    (
                        shift,
                        gamma,
                        *(
                            f"{published[i, j, k]:.2f} / {mean[i, j, k]:.2f} ± {spread[i, j, k]:.2g}"
                            for j in range(len(ALPHAS))
                        ),
                    )
                    for k, shift in enumerate(shifts)
                    for i, gamma in enumerate([*GAMMAS[example], "group CVaR"])
                ],
            ),
        ]
    return "\n\n".join(parts)


def taxi(cases):
    """The paper's comparison, for named pairs of training and test sources."""
    rows = []
    for name, sources in cases.items():
        train, test = (cas.scan(SPEC, source) for source in sources)
        plain, anchor, tail = (
            cas.fit(train, gamma=g, alpha=a).evaluate(test) for g, a in ((1, 1), (16, 1), (1, 0.1))
        )
        cells = (f"{own.mean_risk:.4f} / {own.tail_risk:.4f}" for own in (plain, anchor, tail))
        rows.append(
            (
                name,
                f"{train.rows['used']:,} / {test.rows['used']:,}",
                *cells,
                f"{tail.tail_risk / anchor.tail_risk - 1:+.1%}",
            )
        )
    return table(
        [
            "Data",
            "Rows used, train / test",
            "Least squares",
            "γ = 16, α = 1",
            "γ = 1, α = 0.1",
            "Tail risk, last over second",
        ],
        rows,
    )


def taxi_samples():
    """None, which leaves the table as it is, where the public samples are absent."""
    return taxi(TAXI_SAMPLES) if HAS_SAMPLES else None


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    print(
        taxi(
            {
                "July 2019 → April 2020": [
                    Path(sys.argv[1], f"yellow*{month}*") for month in ("2019-07", "2020-04")
                ]
            }
        )
    )

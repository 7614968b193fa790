"""The solver beside CVXPY and the paper's annealing, and with many environments."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit
from threadpoolctl import threadpool_limits

import cvar_anchor_scale as cas
from benchmarks.data import HAS_SAMPLES, SAMPLES, SPEC, trips
from benchmarks.measure import OUTPUT, command, middle, table, targets, timed
from cvar_anchor_scale.models.design import Design
from cvar_anchor_scale.statistics.statistics import as_aggregates


def taxi_source():
    """The 2019 yellow-taxi samples if they are there, and otherwise as many synthetic trips."""
    if HAS_SAMPLES:
        return SAMPLES / "yellow/*2019-*", "120,000 real yellow-taxi trips of 2019"
    return trips(120_000, 0), "120,000 synthetic trips"


def cvar(values, weights, alpha):
    order = np.argsort(-values)
    return np.diff(np.minimum(np.cumsum(weights[order]) / alpha, 1), prepend=0) @ values[order]


def annealed(smooth_and_terms, weights, alpha, start):
    """The paper's method: a softplus in place of the hinge, its width lowered tenfold after each L-BFGS-B run.

    `smooth_and_terms(b)` gives the smooth part, its gradient, the terms, and a function from weights on the terms
    to their gradient.
    """

    def objective(point, width):
        smooth, gradient, terms, pull = smooth_and_terms(point[:-1])
        excess = (terms - point[-1]) / width
        q = weights * expit(excess) / alpha
        value = smooth + point[-1] + width * weights @ np.logaddexp(0, excess) / alpha
        return value, np.append(gradient + pull(q), 1 - q.sum())

    size = weights @ smooth_and_terms(start)[2]
    point = np.append(start, size)
    for width in size * 10.0 ** -np.arange(6):
        point = minimize(
            objective, point, (width,), "L-BFGS-B", jac=True, options={"ftol": 1e-12, "gtol": 1e-8}
        ).x
    return point[:-1]


class Arrays:
    """The statistics with standardised features and a column for the intercept, as a careful user would pass them."""

    def __init__(self, statistics):
        design = Design.of(as_aggregates(statistics))
        centred = design.means - design.weights @ design.means
        spread = np.sqrt(design.within.diagonal() + design.weights @ centred**2)
        spread[-1] = 1
        values, vectors = np.linalg.eigh(design.within / np.outer(spread, spread))
        root, means = (vectors * np.sqrt(values.clip(0))).T, centred / spread
        self.root_x = np.column_stack([root[:, :-1], np.zeros(len(root))])
        self.root_y = root[:, -1]
        self.mean_x = np.column_stack([means[:, :-1], np.ones(len(means))])
        self.mean_y = means[:, -1]
        self.weights = design.weights

    def objective(self, b, gamma, alpha):
        return np.sum((self.root_y - self.root_x @ b) ** 2) + gamma * cvar(
            (self.mean_y - self.mean_x @ b) ** 2, self.weights, alpha
        )

    def with_cvxpy(self, settings):
        """One parametrised problem, so that CVXPY compiles it once."""
        import cvxpy as cp

        b = cp.Variable(self.mean_x.shape[1])
        t = cp.Variable()
        level = cp.Parameter(nonneg=True)
        scale = cp.Parameter(nonneg=True)
        excess = self.weights @ cp.pos(cp.square(self.mean_y - self.mean_x @ b) - t)
        problem = cp.Problem(
            cp.Minimize(cp.sum_squares(self.root_y - self.root_x @ b) + level * t + scale * excess)
        )
        for gamma, alpha in settings:
            level.value, scale.value = gamma, gamma / alpha
            problem.solve(cp.CLARABEL)
            yield b.value.copy()

    def with_annealing(self, settings):
        """Each fit starts from anchor regression at its γ."""
        for gamma, alpha in settings:

            def parts(b, gamma=gamma):
                inside, means = self.root_y - self.root_x @ b, self.mean_y - self.mean_x @ b
                return (
                    inside @ inside,
                    -2 * inside @ self.root_x,
                    gamma * means**2,
                    lambda q: -2 * gamma * (q * means) @ self.mean_x,
                )

            root = np.sqrt(gamma * self.weights)
            start = np.linalg.lstsq(
                np.vstack([self.root_x, root[:, None] * self.mean_x]),
                np.append(self.root_y, root * self.mean_y),
            )[0]
            yield annealed(parts, self.weights, alpha, start)


def against_peers():
    source, description = taxi_source()
    statistics = cas.scan(SPEC, source)
    grid = {"gamma": np.geomspace(0.25, 64, 50), "alpha": np.geomspace(0.01, 0.9, 20)}
    arrays = Arrays(statistics)
    seconds, models = timed(lambda: cas.fit_grid(statistics, **grid), 5)
    ours = seconds / len(models)
    cold = timed(lambda: cas.fit(statistics, gamma=4, alpha=0.1), 9)[0]
    rows = [
        (
            "**fit_grid**",
            len(models),
            f"{1e3 * ours:.2f}",
            f"largest gap {max(model.gap for model in models):.0e}",
        )
    ]
    rows.append(("`fit`, from cold", 1, f"{1e3 * cold:.1f}", ""))
    ratios = []
    for name, solver, some in (
        ("CVXPY with Clarabel", arrays.with_cvxpy, models[:]),
        ("Softplus annealing, L-BFGS-B", arrays.with_annealing, models[::11]),
    ):
        settings = [(model.gamma, model.alpha) for model in some]
        with threadpool_limits(1):
            seconds, points = timed(lambda solver=solver, settings=settings: list(solver(settings)))
        errors = [
            arrays.objective(b, m.gamma, m.alpha) / m.objective - 1
            for b, m in zip(points, some, strict=True)
        ]
        assert min(errors) > -1e-9, "a peer found a lower objective than a certified fit"
        rows.append(
            (
                name,
                len(some),
                f"{1e3 * seconds / len(some):.1f}",
                f"median {np.median(errors):.0e}, worst {max(errors):.0e}",
            )
        )
        ratios.append(seconds / len(some) / ours)
    statistics.save(OUTPUT)
    axes = [",".join(map(str, own)) for own in (grid["gamma"], np.geomspace(0.01, 0.9, 40))]
    whole = middle(
        [command("fit", OUTPUT, "--gamma", axes[0], "--alpha", axes[1], "--json") for _ in range(5)]
    ).seconds
    rows.insert(2, ("`cvar-anchor fit --json`, the whole process", 2000, f"{whole / 2:.2f}", ""))
    with threadpool_limits(1):
        their_cold = timed(lambda: list(arrays.with_cvxpy([(4, 0.1)])), 9)[0]
    rows.insert(4, ("CVXPY with Clarabel, from cold", 1, f"{1e3 * their_cold:.1f}", ""))
    return "\n\n".join(
        [
            f"On {description}: {len(statistics.environments)} zones, {len(statistics.features)} features.",
            table(["Solver", "Settings", "ms a fit", "Objective above the optimum"], rows),
            targets(
                ("Times as fast as CVXPY", ratios[0], "≥", 15),
                ("The same for the whole command", ratios[0] * ours / (whole / 2000), "≥", 15),
                ("The same for one fit from cold", their_cold / cold, "≥", 3),
                ("Times as fast as annealing", ratios[1], "≥", 100),
            ),
        ]
    )


def many_environments():
    rows = []
    for count in (1_000, 10_000, 100_000, 1_000_000):
        random, names = np.random.default_rng(0), [f"x{i}" for i in range(24)]
        env = np.arange(3 * count) % count
        columns = {
            name: random.standard_t(4, count)[env] + random.normal(size=len(env))
            for name in [*names, "y"]
        }
        columns["y"] += sum(columns[name] for name in names)
        spec = cas.Spec(target="y", environment="env", numeric=dict(zip(names, names, strict=True)))
        statistics = cas.scan(spec, columns | {"env": env}, pooled=True)
        one = timed(lambda own=statistics: cas.fit(own, gamma=4, alpha=0.1))[0]
        seconds, models = timed(
            lambda own=statistics: cas.fit_grid(own, gamma=[1, 2, 4, 8, 16], alpha=[0.1, 0.01])
        )
        rows.append(
            (
                f"{count:,}",
                f"{one:.2f}",
                f"{seconds / len(models):.3f}",
                f"{1e6 * seconds / len(models) / count:.1f}",
                f"{max(m.gap for m in models):.0e}",
            )
        )
    return table(
        [
            "Environments",
            "Seconds, one fit",
            "Seconds a fit, grid of 10",
            "µs an environment",
            "Largest gap",
        ],
        rows,
    )

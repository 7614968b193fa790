"""The solver beside CVXPY and the paper's annealing, and with many environments."""

from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import cvar_anchor_scale as cas
from benchmarks.data import HAS_SAMPLES, SAMPLES, SPEC, draw_trips
from benchmarks.measure import measure_median, time_call
from benchmarks.processes import OUTPUT, run_command
from benchmarks.results import Result, Target, format_table
from benchmarks.solver_peers import Problem

GAMMAS = np.geomspace(0.25, 64, 50)
ALPHAS = np.geomspace(0.01, 0.9, 20)
COMMAND_ALPHAS = np.geomspace(0.01, 0.9, 40)
ANNEALING_STRIDE = 11  # It is slow, so it gets every eleventh setting.
GRID_REPEATS = 5
COLD_REPEATS = 9
ENVIRONMENT_COUNTS = (1_000, 10_000, 100_000, 1_000_000)
ROWS_AN_ENVIRONMENT = 3
N_FEATURES = 24


def _choose_trips():
    """Return the 2019 yellow-taxi samples, or else as many synthetic trips, and a description."""
    if HAS_SAMPLES:
        return SAMPLES / "yellow/*2019-*", "120,000 real yellow-taxi trips of 2019"
    return draw_trips(120_000, 0), "120,000 synthetic trips"


def _time_peer(problem, solve, models):
    """Return a peer's milliseconds a fit at the models' settings, and how far off it ends."""
    settings = [(model.gamma, model.alpha) for model in models]
    with threadpool_limits(1):
        seconds, solutions = time_call(partial(solve, settings))
    errors = []
    for solution, model in zip(solutions, models, strict=True):
        objective = problem.compute_objective(solution, model.gamma, model.alpha)
        errors.append(objective / model.objective - 1)
    assert min(errors) > -1e-9, "a peer found a lower objective than a certified fit"
    return 1e3 * seconds / len(models), f"median {np.median(errors):.0e}, worst {max(errors):.0e}"


def _time_fit_command(statistics):
    """Return the seconds of a whole process that fits a grid."""
    statistics.save(OUTPUT)
    gammas = ",".join(map(str, GAMMAS))
    alphas = ",".join(map(str, COMMAND_ALPHAS))
    fit = partial(run_command, "fit", OUTPUT, "--gamma", gammas, "--alpha", alphas, "--json")
    return measure_median(fit, GRID_REPEATS).seconds


def compare_with_peers():
    """Time a grid and a single fit against CVXPY and annealing, on the same statistics."""
    source, description = _choose_trips()
    statistics = cas.scan(SPEC, source)
    problem = Problem(statistics)

    fit_grid = partial(cas.fit_grid, statistics, gamma=GAMMAS, alpha=ALPHAS)
    grid_seconds, models = time_call(fit_grid, GRID_REPEATS)
    grid_ms = 1e3 * grid_seconds / len(models)
    largest_gap = max(model.gap for model in models)
    fit_one = partial(cas.fit, statistics, gamma=4, alpha=0.1)
    cold_ms = 1e3 * time_call(fit_one, COLD_REPEATS).seconds

    cvxpy_ms, cvxpy_errors = _time_peer(problem, problem.solve_by_cvxpy, models[:])
    some_models = models[::ANNEALING_STRIDE]
    annealing_ms, annealing_errors = _time_peer(problem, problem.solve_by_annealing, some_models)

    n_command_fits = len(GAMMAS) * len(COMMAND_ALPHAS)
    command_ms = 1e3 * _time_fit_command(statistics) / n_command_fits
    with threadpool_limits(1):
        solve_one = partial(problem.solve_by_cvxpy, [(4, 0.1)])
        cold_cvxpy_ms = 1e3 * time_call(solve_one, COLD_REPEATS).seconds

    rows = [
        ("**fit_grid**", len(models), f"{grid_ms:.2f}", f"largest gap {largest_gap:.0e}"),
        ("`fit`, from cold", 1, f"{cold_ms:.1f}", ""),
        ("`cvar-anchor fit --json`, the whole process", n_command_fits, f"{command_ms:.2f}", ""),
        ("CVXPY with Clarabel", len(models), f"{cvxpy_ms:.1f}", cvxpy_errors),
        ("CVXPY with Clarabel, from cold", 1, f"{cold_cvxpy_ms:.1f}", ""),
        ("Softplus annealing, L-BFGS-B", len(some_models), f"{annealing_ms:.1f}", annealing_errors),
    ]
    table = format_table(["Solver", "Settings", "ms a fit", "Objective above the optimum"], rows)
    size = f"{len(statistics.environments)} zones, {len(statistics.features)} features"
    return Result(
        page=f"On {description}: {size}.\n\n{table}",
        targets=[
            Target("Times as fast as CVXPY", cvxpy_ms / grid_ms, at_least=15),
            Target("The same for the whole command", cvxpy_ms / command_ms, at_least=15),
            Target("The same for one fit from cold", cold_cvxpy_ms / cold_ms, at_least=3),
            Target("Times as fast as annealing", annealing_ms / grid_ms, at_least=100),
        ],
    )


def _draw_statistics(n_environments):
    """Return pooled statistics of environments with heavy-tailed shifts."""
    rng = np.random.default_rng(0)
    features = [f"x{i}" for i in range(N_FEATURES)]
    env = np.arange(ROWS_AN_ENVIRONMENT * n_environments) % n_environments
    columns = {}
    for name in (*features, "y"):
        shifts = rng.standard_t(4, n_environments)
        columns[name] = shifts[env] + rng.normal(size=len(env))
    columns["y"] += sum(columns[name] for name in features)
    spec = cas.Spec(target="y", environment="env", numeric={name: name for name in features})
    return cas.scan(spec, columns | {"env": env}, pooled=True)


def measure_many_environments():
    """Time one fit and a grid of ten against the number of environments."""
    rows = []
    for n_environments in ENVIRONMENT_COUNTS:
        statistics = _draw_statistics(n_environments)
        one_fit = time_call(partial(cas.fit, statistics, gamma=4, alpha=0.1))
        fit_grid = partial(cas.fit_grid, statistics, gamma=[1, 2, 4, 8, 16], alpha=[0.1, 0.01])
        grid_seconds, models = time_call(fit_grid)
        seconds_a_fit = grid_seconds / len(models)
        rows.append(
            (
                f"{n_environments:,}",
                f"{one_fit.seconds:.2f}",
                f"{seconds_a_fit:.3f}",
                f"{1e6 * seconds_a_fit / n_environments:.1f}",
                f"{max(model.gap for model in models):.0e}",
            )
        )
    heads = [
        "Environments",
        "Seconds, one fit",
        "Seconds a fit, grid of 10",
        "µs an environment",
        "Largest gap",
    ]
    return Result(page=format_table(heads, rows))

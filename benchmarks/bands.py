"""How often the 95% bands round curves and levels hold the truth, in seeded simulations."""

from functools import partial

import cvar_anchor_scale as cas
from benchmarks.results import Result, Target, format_table
from tests.bands import SPEC, draw_table, measure_coverage

N_TABLES = 200
LEAST_SQUARES = {"gamma": 1, "alpha": 1}
# Each case has the arguments of `draw_table`, and the setting that is fitted.
CASES = {
    "50 environments": ({"n_environments": 50}, LEAST_SQUARES),
    "12 environments": ({"n_environments": 12}, LEAST_SQUARES),
    "200 of very unequal sizes": ({"n_environments": 200, "size_spread": 1.5}, LEAST_SQUARES),
    "50, smooth = 0.003": ({"n_environments": 50}, LEAST_SQUARES | {"smooth": 0.003}),
    "50, γ = 2, α = 0.2": ({"n_environments": 50}, {"gamma": 2, "alpha": 0.2}),
    "50, γ = 0.25, α = 0.1": ({"n_environments": 50}, {"gamma": 0.25, "alpha": 0.1}),
    "50 with slopes of their own": ({"n_environments": 50, "slope_spread": 0.5}, LEAST_SQUARES),
}


def fit_table(frame, *, pooled, setting):
    return cas.fit(cas.scan(SPEC, frame, pooled=pooled), **setting)


def measure_bands():
    """Measure each case's coverage, from full and from pooled statistics, against the 95%."""
    rows = []
    promised = []
    for name, (shape, setting) in CASES.items():
        tables = [draw_table(seed, **shape) for seed in range(N_TABLES)]
        fit = partial(fit_table, setting=setting)
        full = 100 * measure_coverage(partial(fit, pooled=False), tables)
        pooled = 100 * measure_coverage(partial(fit, pooled=True), tables)
        rows.append((name, f"{full:.1f}%", f"{pooled:.1f}%"))
        promised.append(full)
        # Pooled statistics cannot show slopes that differ by environment, and the report says so.
        if "slope_spread" not in shape:
            promised.append(pooled)

    return Result(
        page=format_table(["Simulation", "Full statistics", "Pooled"], rows),
        targets=[
            Target("The lowest coverage, %", min(promised), at_least=90),
            Target("The highest coverage, %", max(promised), at_most=98),
        ],
    )

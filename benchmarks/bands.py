"""How often the 95% bands round curves and levels hold the truth, in seeded simulations."""

import functools

import cvar_anchor_scale as cas
from benchmarks.measure import table, targets
from tests.bands import SPEC, draw_table, measure_coverage

N_TABLES = 200
LEAST_SQUARES = {"gamma": 1, "alpha": 1}
# Each case has its table and its setting. Only those with a slope_spread have slopes of their own.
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


def bands():
    """Give each case's coverage from full and from pooled statistics."""
    rows = []
    promised = []
    for name, (shape, setting) in CASES.items():
        tables = [draw_table(seed, **shape) for seed in range(N_TABLES)]
        full, pooled = (
            100
            * measure_coverage(functools.partial(fit_table, pooled=pooled, setting=setting), tables)
            for pooled in (False, True)
        )
        rows.append((name, f"{full:.1f}%", f"{pooled:.1f}%"))
        # Pooled statistics cannot show the environments' own slopes, and the report says so.
        promised += [full] if "slope_spread" in shape else [full, pooled]

    checks = targets(
        ("The lowest coverage, %", min(promised), "≥", 90),
        ("The highest coverage, %", max(promised), "≤", 98),
    )
    return table(["Simulation", "Full statistics", "Pooled"], rows) + "\n\n" + checks

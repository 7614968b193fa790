"""The three examples of Londschien (2026) through the public interface, beside the paper's risks.

A table of risks has the axes (γ, α, test shift). After the last γ comes a row for group CVaR.
"""

import numpy as np

import cvar_anchor_scale as cas
from benchmarks.paper_data import TEST_ROWS, build_population_1, draw_shifts, draw_statistics
from benchmarks.results import Result, format_table

N_SEEDS = 20
N_ENVIRONMENTS = 1000
ROWS_EACH = {2: 500, 3: 1000}
ALPHAS = [1, 0.5, 0.2, 0.1, 0.05]
GAMMAS = {2: [0.25, 0.5, 1, 2, 4, 8, 16], 3: [0.25, 0.5, 1, 2, 4, 8, 16, 32]}
TEST_SHIFTS = {
    2: {"δ = 0": [0], "δ = 2": [2], "δ = 4": [4]},
    3: {"(0, 0)": [0, 0], "(4, 0)": [4, 0]},
}
# The paper's two tables of risks.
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
ROUNDING = 0.005  # The paper gives two decimals.
# For example 1 and each α, the γ from which the paper says that the rare shift is covered.
PUBLISHED_COVERING_GAMMA = {1: 10, 0.1: 1}


def _check_claims_2(risks):
    """Return whether each claim of the paper's text holds in a table of example 2."""
    anchor = risks[:-1]
    at_1 = anchor[:, ALPHAS.index(1)]
    at_tenth = anchor[:, ALPHAS.index(0.1)]
    at_twentieth = anchor[:, ALPHAS.index(0.05)]
    # In each of these, the last axis is δ = 0, 2, 4.
    first_change = at_tenth - at_1
    second_change = at_twentieth - at_tenth
    gamma_steps = np.diff(at_1, axis=0)
    group_excess = risks[-1, 1:] - anchor[GAMMAS[2].index(1), 1:]
    comparisons = {
        "At each γ, α = 0.1 has lower risk than α = 1 at δ = 0": first_change[:, 0] < 0,
        "… at least for γ up to 1": first_change[:3, 0] < 0,
        "At each γ, α = 0.1 has lower risk than α = 1 at δ = 4": first_change[:, 2] < 0,
        "… and higher risk at δ = 2": first_change[:, 1] > 0,
        "At each γ, α = 0.05 has lower risk than α = 0.1 at δ = 4": second_change[:, 2] < 0,
        "… and higher risks at δ = 0 and 2": second_change[:, :2] > 0,
        "At α = 1, raising γ lowers the risks at δ = 0 and 2 and raises it at 4": (
            gamma_steps * [-1, -1, 1] >= 0
        ),
        "For α < 1, group CVaR beats γ = 1 at δ = 4 and loses at 0 and 2": (
            group_excess * [1, 1, -1] > 0
        ),
    }
    return {claim: holds.all() for claim, holds in comparisons.items()}


def _check_claims_3(risks):
    """Return whether each claim of the paper's text holds in a table of example 3."""
    at_gamma_1 = risks[GAMMAS[3].index(1)]
    alpha_steps = np.diff(at_gamma_1, axis=0)
    with_tail = risks[GAMMAS[3].index(0.25), ALPHAS.index(0.1)]
    without_tail = risks[GAMMAS[3].index(2), ALPHAS.index(1)]
    comparisons = {
        "At γ = 1, lowering α lowers the risk at (4, 0)": alpha_steps[:, 1] < 0,
        "… and raises it at (0, 0)": alpha_steps[:, 0] > 0,
        "(γ, α) = (0.25, 0.1) beats (2, 1) at both shifts": with_tail < without_tail,
        "Group CVaR is within 0.02 of γ = 1": np.abs(risks[-1] - at_gamma_1) < 0.02,
    }
    return {claim: holds.all() for claim, holds in comparisons.items()}


CLAIM_CHECKS = {2: _check_claims_2, 3: _check_claims_3}


def _draw_risks(example, seed):
    """Return a table of risks from one draw of training and test rows."""
    rng = np.random.default_rng([example, seed])
    shifts = draw_shifts(example, rng, N_ENVIRONMENTS)
    train = draw_statistics(example, rng, shifts, ROWS_EACH[example])
    test = draw_statistics(example, rng, list(TEST_SHIFTS[example].values()), TEST_ROWS)

    anchor = cas.fit_grid(train, gamma=GAMMAS[example], alpha=ALPHAS)
    group = cas.fit_grid(train, method="group-cvar", alpha=ALPHAS)
    evaluations = [*anchor.evaluate(test), *group.evaluate(test)]
    risks = [evaluation.risks for evaluation in evaluations]
    return np.reshape(risks, (len(GAMMAS[example]) + 1, len(ALPHAS), -1))


def _format_example_1():
    population = build_population_1()
    settings = [
        {"gamma": 1, "alpha": 1},
        {"gamma": 10, "alpha": 1},
        {"gamma": 1, "alpha": 0.1},
        {"method": "group-dro"},
    ]
    rows = []
    for setting in settings:
        model = cas.fit(population, **setting, intercept="none")
        common_risk, _, rare_risk, _ = model.evaluate(population).risks
        covering_gamma = ""
        if model.alpha:
            coverage = cas.coverage(population, population, alpha=model.alpha, intercept="none")
            covering_gamma = f"{coverage.gammas[2]:.3g}"  # The third environment is a rare one.
        published = PUBLISHED_COVERING_GAMMA.get(model.alpha, "")
        rows.append(
            (model.label, f"{common_risk:.3f}", f"{rare_risk:.3f}", covering_gamma, published)
        )
    heads = [
        "Model",
        "Risk, common",
        "Risk, rare",
        "γ that covers the rare shift at its α",
        "In the paper",
    ]
    return format_table(heads, rows)


def _format_closeness(published, mean, spread):
    distance = np.abs(published - mean)
    is_near = distance <= 3 * spread
    is_near_if_rounded = distance <= 3 * spread + ROUNDING
    return (
        f"{is_near.sum()} of {is_near.size} published cells ({is_near.mean():.0%}) are within "
        f"three standard deviations of our mean over {N_SEEDS} seeds; {is_near_if_rounded.sum()} "
        "are once the paper's rounding to two decimals is allowed for."
    )


def _format_claims(example, published, draws):
    check_claims = CLAIM_CHECKS[example]
    in_mean = check_claims(draws.mean(axis=0))
    in_draws = [check_claims(draw) for draw in draws]
    rows = []
    for claim, holds_in_paper in check_claims(published).items():
        n_seeds = sum(holds[claim] for holds in in_draws)
        paper_answer = "yes" if holds_in_paper else "no"
        our_answer = "yes" if in_mean[claim] else "no"
        rows.append((claim, paper_answer, our_answer, f"{n_seeds} of {N_SEEDS}"))
    heads = ["The text's claim", "In the paper's table", "In our mean", "Seeds where it holds"]
    return format_table(heads, rows)


def _format_risks(example, published, mean, spread):
    rows = []
    for shift_index, shift in enumerate(TEST_SHIFTS[example]):
        for gamma_index, gamma in enumerate([*GAMMAS[example], "group CVaR"]):
            row = [shift, gamma]
            for alpha_index in range(len(ALPHAS)):
                cell = (gamma_index, alpha_index, shift_index)
                row.append(f"{published[cell]:.2f} / {mean[cell]:.2f} ± {spread[cell]:.2g}")
            rows.append(row)
    alpha_heads = [f"α = {alpha}" for alpha in ALPHAS]
    return format_table(["Shift", "γ", *alpha_heads], rows)


def reproduce_examples():
    """Measure our risks in each example against the paper's tables and the claims of its text."""
    parts = ["### Example 1", _format_example_1()]
    for example in (2, 3):
        draws = np.array([_draw_risks(example, seed) for seed in range(N_SEEDS)])
        mean = draws.mean(axis=0)
        spread = draws.std(axis=0, ddof=1)
        published = np.array(PUBLISHED[example].split(), float).reshape(mean.shape)
        parts += [
            f"### Example {example}",
            _format_closeness(published, mean, spread),
            _format_claims(example, published, draws),
            "Each cell is the paper's risk, then our mean ± standard deviation.",
            _format_risks(example, published, mean, spread),
        ]
    return Result(page="\n\n".join(parts))

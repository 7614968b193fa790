"""The content of the report after its first screen, with a record for each section."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cvar_anchor_scale.models.bands import explain_no_bands
from cvar_anchor_scale.models.evaluation import ConstantModel, Evaluation
from cvar_anchor_scale.models.methods import METHODS
from cvar_anchor_scale.models.model import as_model
from cvar_anchor_scale.models.record import LeaderEntry, ModelRecord
from cvar_anchor_scale.models.refitting import rebuild_design
from cvar_anchor_scale.models.robustness import (
    GAMMA_TOLERANCE,
    compute_coverage,
    compute_model_gammas,
)
from cvar_anchor_scale.models.setting import is_least_squares, needs_each_covariance
from cvar_anchor_scale.models.summary import choose_shown_coefficients
from cvar_anchor_scale.reporting import risk_figures, shift_figures
from cvar_anchor_scale.reporting.canvas import to_svg
from cvar_anchor_scale.reporting.comparison import Comparison
from cvar_anchor_scale.reporting.term_figures import draw_term, find_drawn_points
from cvar_anchor_scale.reporting.term_plots import TermPlanner, TermPlot
from cvar_anchor_scale.reporting.units import TargetUnits
from cvar_anchor_scale.selection import verdict
from cvar_anchor_scale.selection.uncertainty import Interval, estimate_tail_difference
from cvar_anchor_scale.spec.wording import name_environments, name_tail
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.statistics import Statistics

MOST_TABLE_ROWS = 15
_MOST_DRAWN_TERMS = 60
_MOST_COVERAGE_SOLVES = 1_000


class DrawnTerm(NamedTuple):
    """One term's importance, if the model knows it, and its figure with a caption."""

    name: str
    importance: float | None
    figure: str
    caption: str


class TermsSection(NamedTuple):
    """The most important terms, how many there are in all, and a note on their bands."""

    terms: list[DrawnTerm]
    n_terms: int
    band_note: str


def draw_terms(record: ModelRecord, planner: TermPlanner) -> TermsSection:
    """Draw the terms, with the most important first."""
    units = TargetUnits(record.spec)
    importances = record.decomposition.rank_parts() if record.decomposition else {}
    terms = []
    for index, (name, part) in enumerate(list(planner.parts.items())[:_MOST_DRAWN_TERMS]):
        plot = planner.plan(next(iter(part.tables)))
        term = DrawnTerm(
            name=name,
            importance=importances.get(name),
            figure=to_svg(draw_term(plot, units), f"term{index}"),
            caption=" ".join(_describe_term(record, planner, plot, units)),
        )
        terms.append(term)
    return TermsSection(terms=terms, n_terms=len(planner.parts), band_note=_describe_bands(record))


def _describe_term(
    record: ModelRecord, planner: TermPlanner, plot: TermPlot, units: TargetUnits
) -> list[str]:
    factors = [plot_axis.axis.factor for plot_axis in plot.axes]
    sentences = []
    if len(factors) == 2:
        pair = f"{factors[0].name} and {factors[1].name}"
        if plot.is_heat_map:
            sentences.append(f"What {pair} do to {units.effect_title} beyond their own effects.")
            if not find_drawn_points(plot).all():
                sentences.append("Grey has next to no rows.")
        else:
            sentences.append(f"The whole effect of {pair} together.")
    elif plot.name in planner.parts:
        (factor,) = factors
        if factor.term.of.strip('"') != factor.name:
            sentences.append(f"{factor.name} is {factor.term.of}.")
        if plot.axes[0].labels and plot.shares is not None:
            sentences.append("In brackets is each level's share of the training rows.")
        n_levels = len(record.training.levels.get(factor.name, ()))
        if n_levels > len(plot.values):
            sentences.append(f"These are the {len(plot.values)} commonest of {n_levels:,} levels.")
        missing_effect = planner.find_missing_effect(plot.name)
        if missing_effect is not None:
            share = record.training.missing_shares[plot.name]
            effect = units.format_effect(missing_effect)
            sentences.append(f"Rows that lack it, {100 * share:.2g}% in training, get {effect}.")

    has_gaps = np.isnan(plot.half_widths[find_drawn_points(plot)]).any()
    if record.bands and has_gaps and not plot.is_heat_map:
        groups = name_environments(record.spec)
        sentences.append(f"Where the band is missing, too few {groups} have such rows to give one.")
    return sentences


def _describe_bands(record: ModelRecord) -> str:
    groups = name_environments(record.spec)
    if record.bands is None:
        reason = explain_no_bands(record) or "a refit could not be certified"
        return f"There are no bands round the effects, as {reason}."
    note = f"A band shows how far the effect might differ, had training met other {groups}."
    if record.bands.takes_rows_as_independent:
        note += (
            " The statistics were pooled, so it allows for groups that lie higher or lower, but is "
            "too narrow if they have curves of their own."
        )
    return note


class RiskyGroup(NamedTuple):
    """One line in the table of the environments with the highest risk."""

    name: str
    n_rows: int
    mean_residual: float
    risk: float
    least_squares_risk: float


class ErrorsSection(NamedTuple):
    """The featured model's risks beside those of others."""

    sentences: list[str]
    compared: list[Evaluation | ConstantModel]
    figure: str
    has_rival: bool
    riskiest: list[RiskyGroup]


def describe_errors(comparison: Comparison) -> ErrorsSection:
    """Compare the featured model with least squares, a constant and any anchor regression."""
    evaluation = comparison.evaluation
    least_squares = comparison.least_squares
    compared = [evaluation]
    if evaluation.alpha < 1 or evaluation.radius:
        compared += _find_anchor_rival(comparison)
    has_rival = len(compared) > 1
    if comparison.differs_from_least_squares:
        compared.append(least_squares)

    risks = evaluation.risks
    reference_risks = least_squares.risks
    riskiest = [
        RiskyGroup(
            name=evaluation.environments[index],
            n_rows=int(evaluation.rows[index]),
            mean_residual=evaluation.mean_residuals[index],
            risk=risks[index],
            least_squares_risk=reference_risks[index],
        )
        for index in np.argsort(-risks)[:MOST_TABLE_ROWS]
    ]
    return ErrorsSection(
        sentences=_compare_in_words(comparison),
        compared=[*compared, comparison.constant],
        figure=to_svg(risk_figures.ranked_risks(compared), "ranked"),
        has_rival=has_rival,
        riskiest=riskiest,
    )


def _find_anchor_rival(comparison: Comparison) -> list[Evaluation]:
    """Return the plain anchor regression with the nearest mean risk, if the grid has any."""
    rivals = [
        evaluation
        for evaluation in comparison.evaluations
        if evaluation.method == "cvar-anchor" and evaluation.alpha == 1 and evaluation.gamma > 1
    ]
    mean_risk = comparison.evaluation.mean_risk
    return sorted(rivals, key=lambda rival: abs(rival.mean_risk - mean_risk))[:1]


def _compare_in_words(comparison: Comparison) -> list[str]:
    evaluation = comparison.evaluation
    least_squares = comparison.least_squares
    spec = comparison.residuals.spec
    sentences = [
        f"A risk is a mean squared error in {spec.target}. Over all rows, the mean risk, it is "
        f"{evaluation.mean_risk:.4g}. That in {name_tail(spec, evaluation.tail)}, the tail risk, "
        f"is {evaluation.tail_risk:.4g}."
    ]
    if comparison.differs_from_least_squares:
        in_tail = verdict.compare_risks(evaluation.tail_risk, least_squares.tail_risk)
        in_mean = verdict.compare_risks(evaluation.mean_risk, least_squares.mean_risk)
        difference = estimate_tail_difference(
            evaluation.risks, least_squares.risks, evaluation.weights, evaluation.tail
        )
        sentences += [
            f"Against an ordinary least-squares fit of the same terms, the tail risk is {in_tail} "
            f"and the mean risk {in_mean}.",
            verdict.describe_noise(difference, spec, len(evaluation.environments)),
        ]
    return sentences


class ShownCoefficient(NamedTuple):
    """One line in the table of coefficients."""

    name: str
    estimate: float
    least_squares: float
    interval: Interval | None


def list_coefficients(comparison: Comparison) -> list[ShownCoefficient]:
    """List the intercept and the coefficients that say much alone, or nothing if none does."""
    record = comparison.record
    names = choose_shown_coefficients(record)
    if not names:
        return []
    reference = record.training.least_squares
    estimates = {"(intercept)": record.intercept} | record.coefficients
    references = {"(intercept)": reference.intercept} | reference.coefficients
    intervals = comparison.selection.coefficient_intervals if comparison.selection else {}
    return [
        ShownCoefficient(name, estimates[name], references[name], intervals.get(name))
        for name in ("(intercept)", *names)
    ]


class CoverageSection(NamedTuple):
    """In which of the report's environments the fit's guarantee holds.

    Attributes:
        figure: The γ that each needs.
        n_covered: In how many the bound holds for this model.
        covered_share: Their share of the rows.
        n_in_set: In how many it would hold for any coefficients, if that was worked out.
    """

    figure: str
    n_covered: int
    covered_share: float
    n_in_set: int | None


class FitSection(NamedTuple):
    """How the model was fitted and chosen. A figure that would say nothing is None."""

    sentences: list[str]
    trade_off: str | None
    paths: str | None
    leaders: Sequence[LeaderEntry]
    tail_figure: str | None
    coverage: CoverageSection | None
    largest_gap: float | None


def describe_fit(comparison: Comparison, train: Aggregates | None) -> FitSection:
    """Describe the setting. Least squares guards against nothing, and has no tail or coverage."""
    record = comparison.record
    is_guarded = not is_least_squares(record)
    leaders = record.tail.list_leaders() if is_guarded else []
    tail_figure = None
    if leaders:
        tail_figure = to_svg(shift_figures.tail_environments(as_model(record)), "tail")
    has_guarantee = is_guarded and not needs_each_covariance(record)

    gaps = [model.gap for model in comparison.grid if model.gap is not None]
    return FitSection(
        sentences=_describe_setting(comparison),
        trade_off=_draw_trade_off(comparison),
        paths=_draw_paths(comparison),
        leaders=leaders[:MOST_TABLE_ROWS],
        tail_figure=tail_figure,
        coverage=_describe_coverage(comparison, train) if has_guarantee else None,
        largest_gap=max(gaps, default=None),
    )


def _describe_setting(comparison: Comparison) -> list[str]:
    record = comparison.record
    groups = name_environments(record.spec)
    sentences = [f"The fit is {record.label}."]
    if is_least_squares(record):
        sentences.append("It makes the squared error over all training rows as small as it can.")
    elif record.method != "cvar-anchor":
        method = METHODS[record.method]
        sentences.append(f"It minimises {method.aim}.")
        if method.parameters:
            sentences.append(f"Here {', and '.join(method.parameters.values())}.")
    if record.smooth:
        sentences.append("The setting smooth says how strongly its curves are smoothed.")
    is_only_least_squares = len(comparison.grid) == 1 and is_least_squares(record)
    if record.method == "cvar-anchor" and not is_only_least_squares:
        sentences.append(
            f"A fit can guard against shifts, in which whole {groups} lie higher or lower than "
            "predicted. γ says how much such errors count, and α in what share of the rows, from "
            "the worst groups down. With both at 1, the fit is least squares."
        )
    if comparison.selection:
        sentences.append(verdict.describe_rule(comparison.selection))
    elif comparison.is_best_here:
        sentences.append(
            f"Of {len(comparison.grid):,} fits it has the lowest tail risk on these same rows, "
            "which flatters it; `select` chooses fairly."
        )
    return sentences


def _draw_trade_off(comparison: Comparison) -> str | None:
    evaluations = list(comparison.evaluations)
    if comparison.least_squares.label not in {evaluation.label for evaluation in evaluations}:
        evaluations.append(comparison.least_squares)
    if len(evaluations) == 1:
        return None
    return to_svg(risk_figures.trade_off(evaluations, chosen=comparison.record), "trade")


def _draw_paths(comparison: Comparison) -> str | None:
    record = comparison.record
    aggregates = comparison.residuals.aggregates
    # Single coefficients say little about a spline, and rows give no spreads to scale them by.
    are_telling = record.coefficients and not record.training.layout.sparse_terms
    if len(comparison.grid) == 1 or not are_telling or aggregates is None:
        return None
    figure = shift_figures.coefficient_paths(
        comparison.grid, Statistics(aggregates), chosen=as_model(record)
    )
    return to_svg(figure, "paths")


def _describe_coverage(comparison: Comparison, train: Aggregates | None) -> CoverageSection:
    record = comparison.record
    evaluation = comparison.evaluation
    is_covered = compute_model_gammas(record, evaluation) <= record.gamma * (1 + GAMMA_TOLERANCE)

    by_set = None
    new = comparison.residuals.aggregates
    is_quick = len(evaluation.environments) <= _MOST_COVERAGE_SOLVES
    if train is not None and new is not None and record.method == "cvar-anchor" and is_quick:
        design = rebuild_design(record, train)
        by_set = compute_coverage(design, new, record.alpha, record.intercept_mode)

    figure = shift_figures.shift_coverage(as_model(record), evaluation, coverage=by_set)
    return CoverageSection(
        figure=to_svg(figure, "coverage"),
        n_covered=int(is_covered.sum()),
        covered_share=math.fsum(evaluation.weights[is_covered]) / evaluation.weights.sum(),
        n_in_set=None if by_set is None else len(by_set.covered(record.gamma)),
    )

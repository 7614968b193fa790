"""`report`: one HTML file that needs no network and runs no script."""

from __future__ import annotations

from collections.abc import Sequence
from importlib import resources
from typing import Any

import numpy as np

from cvar_anchor_scale.errors import SpecError, import_extra
from cvar_anchor_scale.models.evaluation import Evaluation, compute_residuals, evaluate_residuals
from cvar_anchor_scale.models.model import Model, as_model, as_record
from cvar_anchor_scale.models.model_grid import ModelGrid
from cvar_anchor_scale.models.record import ModelRecord
from cvar_anchor_scale.models.refitting import FEW_ENVIRONMENTS, rebuild_design
from cvar_anchor_scale.models.residuals import Residuals, has_training_rows
from cvar_anchor_scale.models.robustness import compute_coverage, compute_model_gammas
from cvar_anchor_scale.models.setting import as_setting, needs_each_covariance
from cvar_anchor_scale.models.summary import choose_shown_coefficients
from cvar_anchor_scale.prediction.novelty import describe_unseen
from cvar_anchor_scale.reporting import figures
from cvar_anchor_scale.reporting.canvas import svg
from cvar_anchor_scale.reporting.terms import term_effect
from cvar_anchor_scale.scanning.request import as_rows
from cvar_anchor_scale.selection import verdict
from cvar_anchor_scale.selection.result import Selection
from cvar_anchor_scale.selection.uncertainty import estimate_tail_difference
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.statistics import Statistics, as_aggregates
from cvar_anchor_scale.storage.files import Location, check_writable, write_text
from cvar_anchor_scale.version import __version__

_TABLE_ROWS = 15
_MOST_TERMS = 24
_MOST_LISTED = 300
_MOST_COVERAGE_SOLVES = 1_000


def check_extra() -> None:
    """Refuse early if the `report` extra is missing."""
    for module in ("jinja2", "matplotlib"):
        import_extra(module, "report")


def _sentences(
    own: Evaluation, plain: Evaluation, why: str, residuals: Residuals, model: ModelRecord
) -> list[str]:
    sentences = [f"The model is {model.label}. {why}".strip()]
    scope = f"On these {len(own.environments):,} environments ({residuals.row_summary['rows']['used']:,} rows)"
    tail = f"the worst {100 * own.tail:g}% of rows by environment"
    if as_setting(own) == as_setting(plain):
        sentences.append(
            f"{scope} its mean squared error is {own.mean_risk:.4g} overall and {own.tail_risk:.4g} on {tail}."
        )
    else:
        sentences.append(
            f"{scope} its mean squared error on {tail}, the tail risk, is {own.tail_risk:.4g}. Against least squares "
            f"that is {verdict.compare_risks(own.tail_risk, plain.tail_risk)}, while the error over all rows, "
            f"{own.mean_risk:.4g}, is {verdict.compare_risks(own.mean_risk, plain.mean_risk)}."
        )
        sentences.append(
            verdict.describe_noise(
                estimate_tail_difference(own.risks, plain.risks, own.weights, own.tail)
            )
        )
        if 1 < len(own.environments) < FEW_ENVIRONMENTS:
            sentences.append("With so few environments that interval is too narrow.")
    if has_training_rows(residuals, model):
        sentences.append(
            "These statistics share inputs with the training data, so the risks may be lower than on new data."
        )
    return sentences


def _coverage(
    model: ModelRecord, own: Evaluation, residuals: Residuals, train: Aggregates | None
) -> dict[str, Any] | None:
    if needs_each_covariance(model):
        return None
    inside = compute_model_gammas(model, own) <= model.gamma * (1 + 1e-8)
    whole = None
    if (
        train is not None
        and residuals.aggregates
        and model.method == "cvar-anchor"
        and len(own.environments) <= _MOST_COVERAGE_SOLVES
    ):
        whole = compute_coverage(
            rebuild_design(model, train),
            residuals.aggregates,
            model.alpha,
            model.intercept_mode,
        )
    return {
        "figure": svg(figures.shift_coverage(as_model(model), own, coverage=whole), "coverage"),
        "inside": int(inside.sum()),
        "share": float(own.weights[inside].sum() / own.weights.sum()),
        "in_set": None if whole is None else len(whole.covered(model.gamma)),
    }


def compared_models(grid: Sequence[Model]) -> list[ModelRecord]:
    """The models whose residuals a report needs."""
    records = [as_record(model) for model in grid]
    return [*records, records[0].to_least_squares()]


def _paths(grid: Sequence[Model], model: ModelRecord, residuals: Residuals) -> str | None:
    """Single coefficients say little about a spline, and rows give no spreads to scale them by."""
    if (
        len(grid) == 1
        or not model.coefficients
        or not residuals.aggregates
        or model.training.layout.sparse_terms
    ):
        return None
    return svg(
        figures.coefficient_paths(grid, Statistics(residuals.aggregates), chosen=as_model(model)),
        "paths",
    )


def _drawn_terms(model: ModelRecord) -> list[str]:
    """The terms that one coefficient does not describe: the largest first, each followed by its next interaction."""
    return []


def _worst(own: Evaluation, plain: Evaluation) -> list[tuple[Any, ...]]:
    risks, reference = own.risks, plain.risks
    top = np.argsort(-risks)[:_TABLE_ROWS]
    return [
        (own.environments[i], int(own.rows[i]), own.mean_residuals[i], risks[i], reference[i])
        for i in top
    ]


def report(
    models: Model | ModelGrid | Selection,
    statistics: Any,
    path: Location,
    *,
    model: Model | None = None,
    train: Statistics | None = None,
    tail: float | None = None,
    table: str | None = None,
    query: str | None = None,
    dialect: str | None = None,
    fetch: bool = False,
    max_bytes_billed: str | int | None = None,
) -> None:
    """Write an HTML report on how models do on other rows, which are best held out from training.

    Args:
        models: A selection, grid or single model.
        statistics: Statistics to evaluate on, or rows as files or a frame.
        path: The HTML file, as a path or URI.
        model: The model to feature. Default: the selected one, or else that with the lowest tail risk here.
        train: The training statistics. With them, coverage is also shown for the whole robustness set.
        tail: The share of rows in the tail risk. Default: that of the selection, or 0.1.
        table: A table in a warehouse, as SQL names it. `statistics` is then the warehouse,
            as a connection or its URI.
        query: A SELECT in the warehouse's own dialect, in place of `table`.
        dialect: The warehouse's dialect, where the connection does not show it.
        fetch: Stream the needed columns out of the warehouse. By default the residuals are
            summed there, and only sums by environment leave it.
        max_bytes_billed: On BigQuery, refuse to be billed for more, such as "100GB".

    Raises:
        SpecError: The `report` extra is missing, or the statistics lack the model's features.
        DataError: The file cannot be written.

    Examples:
        >>> cas.report(cas.Model.load("chosen.json"), cas.Statistics.load("test.parquet"), "mine.html")
    """
    check_extra()
    check_writable(path)
    selection = models if isinstance(models, Selection) else None
    grid: Sequence[Model] = (
        models.candidates
        if isinstance(models, Selection)
        else [models]
        if isinstance(models, Model)
        else models
    )
    tail = (selection.rule["tail"] if selection else 0.1) if tail is None else tail
    records = compared_models(grid)
    statistics = as_rows(
        statistics,
        table=table,
        query=query,
        dialect=dialect,
        max_bytes_billed=max_bytes_billed,
        fetch=fetch,
    )
    residuals = (
        statistics if isinstance(statistics, Residuals) else compute_residuals(records, statistics)
    )
    *evaluations, plain = evaluate_residuals(records, residuals, tail)
    why = ""
    if selection and model in (None, selection.model):
        model, why = selection.model, verdict.describe_rule(selection)
    elif model is None:
        model = grid[int(np.argmin([own.tail_risk for own in evaluations]))]
        if len(grid) > 1:
            why = (
                f"Of {len(grid):,} fits it has the lowest tail risk on these same statistics, "
                "which flatters it; `select` chooses fairly."
            )
    if (own := next((e for e in evaluations if as_setting(e) == as_setting(model)), None)) is None:
        raise SpecError(f"{model.label} is not one of the models in the report.")
    anchors = [
        e
        for e in evaluations
        if e.method == "cvar-anchor" and e.alpha == 1 and e.gamma > 1 and e is not own
    ]
    rivals = [min(anchors, key=lambda e: abs(e.mean_risk - own.mean_risk))] if anchors else []
    compared = [own, *rivals, *([plain] if as_setting(model) != as_setting(plain) else [])]
    record = as_record(model)
    train_aggregates = None if train is None else as_aggregates(train)
    leaders = record.tail.list_leaders()
    intervals = selection.coefficient_intervals if selection and model == selection.model else {}
    reference = record.to_least_squares()
    pairs = {"(intercept)": (model.intercept, reference.intercept)}
    pairs |= {
        name: (model.coefficients[name], reference.coefficients[name])
        for name in choose_shown_coefficients(record)
    }
    drawn = _drawn_terms(record)
    jinja = import_extra("jinja2", "report").Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    jinja.filters |= {
        "figure": lambda value, digits=4: "" if value is None else f"{value:.{digits}g}",
        "count": "{:,}".format,
    }
    page = jinja.from_string(
        resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    ).render(
        version=__version__,
        model=model,
        sentences=_sentences(own, plain, why, residuals, record),
        compared=compared,
        trade_off=svg(
            figures.trade_off(
                [
                    *evaluations,
                    *([plain] if plain.label not in {e.label for e in evaluations} else []),
                ],
                chosen=model,
            ),
            "trade",
        ),
        ranked=svg(figures.ranked_risks(compared), "ranked"),
        paths=_paths(grid, record, residuals),
        terms=[
            svg(term_effect(model, name), f"term{i}") for i, name in enumerate(drawn[:_MOST_TERMS])
        ],
        term_count=len(drawn),
        coefficients=[
            (name, *pair, intervals.get(name)) for name, pair in list(pairs.items())[:_MOST_LISTED]
        ],
        has_intervals=bool(intervals),
        tail_figure=svg(figures.tail_environments(model), "tail") if leaders else None,
        leaders=leaders[:_TABLE_ROWS],
        tail_count=record.tail.size,
        worst=_worst(own, plain),
        coverage=_coverage(record, own, residuals, train_aggregates),
        environments=len(own.environments),
        accounts={"Training": record.training.row_summary, "Evaluation": residuals.row_summary},
        unseen=describe_unseen(record.spec, residuals.unseen_rows, _TABLE_ROWS),
        fits=list(zip(grid, evaluations, strict=True))[:_MOST_LISTED],
        fit_count=len(grid),
        largest_gap=max((m.gap for m in grid if m.gap is not None), default=None),
    )
    write_text(path, page)

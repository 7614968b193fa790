"""`learn`: from a raw table to a chosen, certified model."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cvar_anchor_scale.blas import limit_blas_threads
from cvar_anchor_scale.errors import SpecError, format_list, warn
from cvar_anchor_scale.models.arguments import check_number, check_whole_number
from cvar_anchor_scale.models.evaluate_rows import compute_residuals_on_source
from cvar_anchor_scale.models.evaluation import evaluate_residuals
from cvar_anchor_scale.models.grid import build_grid
from cvar_anchor_scale.models.model import as_record
from cvar_anchor_scale.models.model_grid import as_grid
from cvar_anchor_scale.models.record import ModelRecord
from cvar_anchor_scale.models.residuals import Residuals, compute_residuals_on_aggregates
from cvar_anchor_scale.progress import ignore_progress
from cvar_anchor_scale.scanning.api import scan
from cvar_anchor_scale.scanning.request import InputReport, Request
from cvar_anchor_scale.scanning.sampling import (
    choose_sample_size,
    make_rereadable,
    sample_row_values,
)
from cvar_anchor_scale.selection.choice import HeldOut, Rule, chosen_from, references
from cvar_anchor_scale.selection.folds import FOLDS, Sample, validated
from cvar_anchor_scale.selection.result import Selection
from cvar_anchor_scale.selection.search import Trial, searched
from cvar_anchor_scale.selection.suggestion import (
    Suggestion,
    Wish,
    bring_rows_here,
    preview_reading,
    suggested,
)
from cvar_anchor_scale.spec.document import list_term_tables
from cvar_anchor_scale.spec.resolve import list_row_values
from cvar_anchor_scale.spec.spec import Spec, as_spec
from cvar_anchor_scale.statistics import limits
from cvar_anchor_scale.statistics.statistics import Statistics, as_aggregates
from cvar_anchor_scale.storage.files import Location

_GRID = ((0.25, 0.5, 1, 2, 4), (1, 0.2, 0.1))
_MOST_UNPOOLED_BYTES = 100_000_000
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Learnt:
    """All that `learn` leaves."""

    suggestion: Suggestion
    statistics: Statistics
    selection: Selection


def _both(first: str | None, second: str) -> str:
    return f"({first}) AND {second}" if first else second


def with_where(spec: Spec, where: str | None) -> Spec:
    """The spec with another filter."""
    return Spec.from_dict(spec.to_dict() | {"where": where})


def _exclude_holdout(where: str | None, holdout_where: str | None) -> str | None:
    return _both(where, f"NOT coalesce({holdout_where}, false)") if holdout_where else where


def list_readings(
    request: Request, wish: Wish, spec: Spec | None, holdout_where: str | None
) -> dict[str, list[InputReport]]:
    """Report the most that each step of learning reads of the source."""
    where = _exclude_holdout(spec.where if spec else wish.where, holdout_where)
    reports = preview_reading(request, replace(wish, where=where), spec and with_where(spec, where))
    steps = ["sample", "pass", "holdout"] if holdout_where else ["sample", "pass"]
    return dict.fromkeys(steps, reports)


def _start(
    request: Request, wish: Wish, spec: Spec | None, holdout_where: str | None, seed: int
) -> Suggestion:
    where = _exclude_holdout(spec.where if spec else wish.where, holdout_where)
    if spec is None:
        return suggested(request, replace(wish, where=where), seed)
    if wish != Wish(None, None):
        raise SpecError(
            "A spec says all that target, environment, formula, features, categorical and where do."
        )
    if spec.anchors:
        raise SpecError(
            "learn validates over environments, and this spec has [anchors]. Use scan and select."
        )
    spec = with_where(spec, where)
    rows = bring_rows_here(request, spec, candidates=(), seed=seed)
    n_rows = choose_sample_size(len(list_row_values(spec)))
    return Suggestion(spec, sample_row_values(rows, spec, n_rows, seed))


def _with_terms(start: Suggestion, trial: Trial) -> Suggestion:
    document = start.spec.to_dict() | {"interaction": trial.pairs}
    dropped = dict[str, str]()
    for table in list_term_tables():
        dropped |= {
            name: "it did not help in validation"
            for name in document.get(table, ())
            if name not in trial.names
        }
        document[table] = {
            name: own for name, own in document.get(table, {}).items() if name in trial.names
        }
    return replace(start, spec=Spec.from_dict(document), left_out=start.left_out | dropped)


@contextmanager
def _without_advice_on_terms() -> Iterator[None]:
    """Nobody chose these columns, and validation has shown that they predict well together."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Collinear columns|Nearly collinear|Constant columns")
        yield


def _held_out(sample: Sample, trial: Trial, settings: Sequence[Any], tail: float) -> HeldOut:
    outcome = validated(sample, trial.statistics, [*settings, *references(settings)])
    summed = (
        (models, sample.by_environments(outcome.residuals[rows], rows))
        for models, rows in outcome.folds
    )
    return HeldOut.of(
        (evaluate_residuals(models, own, tail, quiet=True), list(own.environments))
        for models, own in summed
    )


def learnt(
    request: Request,
    wish: Wish,
    spec: Spec | None,
    *,
    holdout_where: str | None,
    tail: float,
    seed: int,
    progress: bool,
    **scanning: Any,
) -> Learnt:
    """See `learn`. The request must be one that can be read again."""

    def say(step: str) -> None:
        _log.info("%s.", step)

    tail, seed = check_number("tail", tail), check_whole_number("seed", seed, 0, 2**63)
    say("Sampling")
    start = _start(request, wish, spec, holdout_where, seed)
    sample = Sample(start.spec, start.sample, seed)
    if not sample.by_environment:
        warn(
            f"With fewer than {FOLDS} environments, the terms are validated on random rows, and not on new "
            "environments."
        )
    with limit_blas_threads(500):
        trial = searched(
            sample,
            start.spec,
            may_drop=not (spec or wish.formula),
            may_pair=not (wish.formula or start.spec.interaction),
            say=say,
        )
        say("Choosing γ and α")
        settings = build_grid(_GRID, smooth=trial.smooth)
        held = _held_out(sample, trial, settings, tail)
    final, layout = _with_terms(start, trial), trial.statistics.layout
    say(f"Scanning all rows for {format_list([*trial.names, *trial.pairs], 4) or 'the intercept'}")
    size = limits.estimate_bytes(len(sample.names), len(sample.names), layout, layout.group_sizes())
    source = {name: getattr(request, name) for name in ("table", "query", "dialect", "fetch")}
    pooled = size > _MOST_UNPOOLED_BYTES or bool(final.spec.partition)
    statistics = scan(
        final.spec, request.source, pooled=pooled, progress=progress, **source, **scanning
    )
    with _without_advice_on_terms():
        selection = chosen_from(
            held,
            settings,
            Rule("tail", None, tail, "environments", seed, True),
            as_aggregates(statistics),
            0,
            ignore_progress,
        )
    model = selection.model
    setting = f"--gamma {model.gamma:g} --alpha {model.alpha:g} --smooth {model.smooth:g}"
    note = f"Chosen on {len(sample.y):,} sampled rows. For the same model, scan{' --pooled' * pooled} and fit {setting}."
    final = replace(final, notes=final.notes | {"": note})
    return Learnt(
        final,
        statistics,
        _remembering(selection, spec.where if spec else wish.where) if holdout_where else selection,
    )


def _remembering(selection: Selection, where: str | None) -> Selection:
    """Models that evaluate on rows with the user's own filter, and not with the one that held some out."""
    training = as_record(selection.model).training
    training = replace(
        training, row_summary={**training.row_summary, "where_for_evaluation": where}
    )
    candidates = as_grid(
        [replace(as_record(model), training=training) for model in selection.candidates]
    )
    return replace(
        selection,
        model=candidates[selection.candidates.index(selection.model)],
        candidates=candidates,
    )


def residuals_for_report(
    result: Learnt,
    models: Sequence[ModelRecord],
    request: Request,
    holdout: Any,
    holdout_where: str | None,
) -> Residuals:
    """The residuals on the holdout, or else on the training rows, of which a sample may serve."""
    spec = result.suggestion.spec
    if holdout:
        return compute_residuals_on_source(models, holdout)
    if holdout_where:
        where = models[0].training.row_summary["where_for_evaluation"]
        holdout_spec = with_where(spec, _both(where, f"({holdout_where})"))
        rows = request if request.in_warehouse else request.source
        return compute_residuals_on_source(models, rows, holdout_spec)
    if not result.statistics.pooled:
        return compute_residuals_on_aggregates(models, as_aggregates(result.statistics))

    # The sample that the terms were chosen on saves reading the source again.
    row_values = list_row_values(spec)
    values = {key: array for key, array in result.suggestion.sample.items() if key in row_values}
    sample = Sample(spec, values, 0)
    indices = np.arange(len(sample.y))
    residuals = sample.by_environments(sample.residuals(models, indices), indices)
    return replace(residuals, digests=models[0].training.digests)


def learn(
    source: Any,
    *,
    target: str | None = None,
    environment: str | Sequence[str] | None = None,
    formula: str | None = None,
    features: Sequence[str] | None = None,
    categorical: Sequence[str] = (),
    where: str | None = None,
    spec: Spec | Mapping[str, Any] | Location | None = None,
    holdout_where: str | None = None,
    tail: float = 0.1,
    seed: int = 0,
    progress: bool = False,
    threads: int | None = None,
    dask: Any = None,
    table: str | None = None,
    query: str | None = None,
    dialect: str | None = None,
    fetch: bool = False,
    max_bytes_billed: str | int | None = None,
) -> Selection:
    """Choose terms, smoothing, γ and α on a sample, then fit on all rows with a certificate (docs/learn.md).

    Args:
        source: Anything that `scan` takes.
        target: As in `Spec.suggest`.
        environment: As in `Spec.suggest`.
        formula: As in `Spec.suggest`.
        features: As in `Spec.suggest`.
        categorical: As in `Spec.suggest`.
        where: As in `Spec.suggest`.
        spec: A spec to take the terms from, in place of the six arguments above.
        holdout_where: Leave out the rows for which this is true.
        tail: The share of rows in the tail risk.
        seed: For the sample and the folds.
        progress: As in `scan`.
        threads: As in `scan`.
        dask: As in `scan`.
        table: As in `scan`.
        query: As in `scan`.
        dialect: As in `scan`.
        fetch: Stream the needed columns out of the warehouse, and sum them here.
        max_bytes_billed: On BigQuery, the most that all queries together may be billed for.

    Returns:
        The selection. Its `model.spec` has the chosen terms.

    Raises:
        SpecError: A column is unknown, or the arguments contradict each other.
        DataError: The source cannot be read, or no row has a target.
        CertificateError: A fit was not certified.

    Examples:
        >>> chosen = cas.learn("test/", formula="log(total_amount) ~ s(trip_distance)", environment="PULocationID")
        >>> list(chosen.model.spec.spline)
        ['trip_distance']
    """
    wish = Wish(target, environment, formula, features, categorical, where)
    given = None if spec is None else as_spec(spec)
    request = Request(source, table, query, dialect, max_bytes_billed=max_bytes_billed, fetch=fetch)
    with make_rereadable(request) as request:
        options: dict[str, Any] = {
            "tail": tail,
            "seed": seed,
            "progress": progress,
            "threads": threads,
            "dask": dask,
        }
        return learnt(request, wish, given, holdout_where=holdout_where, **options).selection

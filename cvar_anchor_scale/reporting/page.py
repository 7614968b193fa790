"""`report`: one HTML file that needs no network and runs no script."""

from __future__ import annotations

import importlib.util
from dataclasses import replace
from typing import Any

from cvar_anchor_scale.errors import import_extra
from cvar_anchor_scale.models.bands import with_bands
from cvar_anchor_scale.models.evaluation import compute_residuals
from cvar_anchor_scale.models.model import Model
from cvar_anchor_scale.models.model_grid import ModelGrid
from cvar_anchor_scale.models.refitting import with_statistics
from cvar_anchor_scale.models.residuals import Residuals
from cvar_anchor_scale.models.summary import IMPORTANCE_NOTE
from cvar_anchor_scale.prediction.novelty import describe_unseen
from cvar_anchor_scale.reporting import sections
from cvar_anchor_scale.reporting.comparison import Comparison, compare, compared_models, list_models
from cvar_anchor_scale.reporting.headline import write_headline
from cvar_anchor_scale.reporting.run_review import RunReview
from cvar_anchor_scale.reporting.term_plots import TermPlanner
from cvar_anchor_scale.scanning.request import as_rows
from cvar_anchor_scale.selection.result import Selection
from cvar_anchor_scale.spec.wording import name_environments
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.statistics import Statistics, as_aggregates
from cvar_anchor_scale.storage.files import Location, check_writable, write_text
from cvar_anchor_scale.version import __version__

_EXTRA_MODULES = ("jinja2", "matplotlib")
_MOST_LISTED_FITS = 300


def can_report() -> bool:
    """Whether the `report` extra is there."""
    return all(map(importlib.util.find_spec, _EXTRA_MODULES))


def check_extra() -> None:
    """Refuse early if the `report` extra is missing."""
    for module in _EXTRA_MODULES:
        import_extra(module, "report")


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
    """Write an HTML page that explains a model, and says how it does on some rows.

    Args:
        models: A model, a grid or a selection. The page describes one model, and lists any others
            beside it.
        statistics: The rows to test on, as files or a frame, or their statistics. They are best
            held out from training. Rows give a little more than statistics do.
        path: The HTML file, as a path or URI.
        model: The model to feature. The default is the selected one, or else that with the lowest
            tail risk here.
        train: The training statistics. They give any bands and importances that the model's file
            lacks, and a stricter test of which shifts the fit covers.
        tail: The share of the rows, from the worst environments, that the tail risk is over. The
            default is that of the selection, or 0.1.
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
        >>> cas.report(cas.Model.load("chosen.json"), "test/", "mine.html")
    """
    check_extra()
    check_writable(path)
    data = as_rows(
        statistics,
        table=table,
        query=query,
        dialect=dialect,
        max_bytes_billed=max_bytes_billed,
        fetch=fetch,
    )
    if not isinstance(data, Residuals):  # `learn` has them already.
        data = compute_residuals(compared_models(list_models(models)), data)
    comparison = compare(models, data, wanted=model, tail=tail)

    train_aggregates = None if train is None else as_aggregates(train)
    if train_aggregates is not None:
        record = with_bands(with_statistics(comparison.record, train_aggregates))
        comparison = replace(comparison, record=record)
    write_text(path, render_page(comparison, train=train_aggregates))


def render_page(
    comparison: Comparison, *, train: Aggregates | None = None, review: RunReview | None = None
) -> str:
    """Return the report's HTML. A job adds the `review` of its run."""
    record = comparison.record
    residuals = comparison.residuals
    planner = TermPlanner(record)
    fits = list(zip(comparison.grid, comparison.evaluations, strict=True))
    page: str = _load_template().render(
        version=__version__,
        model=record,
        comparison=comparison,
        review=review,
        groups=name_environments(residuals.spec),
        training_groups=name_environments(record.spec),
        headline=write_headline(comparison, list(planner.parts)),
        importance_note=IMPORTANCE_NOTE,
        terms=sections.draw_terms(record, planner),
        coefficients=sections.list_coefficients(comparison),
        errors=sections.describe_errors(comparison),
        unseen=describe_unseen(record.spec, residuals.unseen_rows, sections.MOST_TABLE_ROWS),
        fit=sections.describe_fit(comparison, train),
        fits=fits[:_MOST_LISTED_FITS],
    )
    return page


def _load_template() -> Any:
    jinja = import_extra("jinja2", "report")
    environment = jinja.Environment(
        loader=jinja.PackageLoader(__package__, package_path=""),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        undefined=jinja.StrictUndefined,
    )
    environment.filters |= {
        "breakable": _allow_breaks,
        "count": "{:,}".format,
        "decimals": _format_decimals,
        "figure": _format_figure,
    }
    return environment.get_template("page.html")


def _allow_breaks(name: str) -> object:
    """Return a name as HTML that a narrow screen breaks after an underscore, and not in a word."""
    from markupsafe import Markup, escape  # This comes with Jinja.

    return escape(name).replace("_", Markup("_<wbr>"))


def _format_decimals(value: float | None) -> str:
    return "" if value is None else f"{round(value, 3) + 0.0:.3f}"


def _format_figure(value: float | None, n_digits: int = 4) -> str:
    return "" if value is None else f"{value:.{n_digits}g}"

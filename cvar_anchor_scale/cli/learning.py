"""The commands that start from a raw table."""

from __future__ import annotations

import importlib.util
import os
import sys
from typing import TYPE_CHECKING, Any

import click

import cvar_anchor_scale as cas
from cvar_anchor_scale.cli import display, options
from cvar_anchor_scale.cli.messages import log

if TYPE_CHECKING:
    from cvar_anchor_scale.scanning.request import Request
    from cvar_anchor_scale.selection.suggestion import Wish

_FILES = ("spec.toml", "statistics.parquet", "model.json", "report.html")


def _asked(sources: tuple[str, ...], settings: dict[str, Any]) -> tuple[Request, Wish]:
    """Takes what is said of the source and of the model out of the settings."""
    from cvar_anchor_scale.scanning.request import Request
    from cvar_anchor_scale.selection.suggestion import Wish

    take = settings.pop
    source = options.one_source(sources, take("connect"), settings)
    wish = Wish(
        take("target"),
        take("environment") or None,
        take("formula"),
        take("features"),
        tuple(take("categorical") or ()),
        take("where"),
    )
    return Request(source, **options.take_warehouse_settings(settings)), wish


@options.command()
@click.argument("sources", nargs=-1)
@options.wish
@options.warehouse
@options.fetch
@options.dry_run
@options.output("the spec")
def init(sources: tuple[str, ...], output: str, seed: int, dry_run: bool, **settings: Any) -> None:
    """Write a spec from a sample of the rows."""
    from cvar_anchor_scale.selection.suggestion import preview_reading, suggested
    from cvar_anchor_scale.storage.files import write_text

    request, wish = _asked(sources, settings)
    if dry_run:
        display.preview({"sample": preview_reading(request, wish, spec=None)})
        return
    write_text(output, suggested(request, wish, seed).toml())
    log.info("Wrote %s. Edit it, then use it in `scan` or `learn --spec`.", output)


def can_report() -> bool:
    """Whether the `report` extra is there."""
    return all(importlib.util.find_spec(name) for name in ("matplotlib", "jinja2"))


def learn_into(
    folder: str,
    request: Request,
    wish: Wish,
    *,
    spec: str | None,
    holdout: tuple[str, ...],
    as_json: bool,
    **settings: Any,
) -> None:
    """Learn, write the files, and print the outcome."""
    from cvar_anchor_scale.models.evaluation import evaluate_residuals
    from cvar_anchor_scale.models.model import as_record
    from cvar_anchor_scale.models.record import with_least_squares
    from cvar_anchor_scale.models.residuals import has_training_rows
    from cvar_anchor_scale.models.summary import group_coefficients_by_term
    from cvar_anchor_scale.reporting.page import compared_models
    from cvar_anchor_scale.scanning.sampling import make_rereadable
    from cvar_anchor_scale.selection import verdict
    from cvar_anchor_scale.selection.learning import learnt, residuals_for_report
    from cvar_anchor_scale.sources.discovery import list_files
    from cvar_anchor_scale.storage.file_uris import is_file_uri
    from cvar_anchor_scale.storage.files import write_text
    from cvar_anchor_scale.storage.guard import check_output
    from cvar_anchor_scale.storage.secrets import is_uri

    if holdout and settings["holdout_where"]:
        raise click.UsageError("Give --holdout or --holdout-where, not both.")
    if not is_uri(folder) and not is_file_uri(folder):
        os.makedirs(folder := os.path.expanduser(folder), exist_ok=True)
    paths = {name: f"{folder.rstrip('/')}/{name}" for name in _FILES}
    for path in paths.values():
        check_output(
            path,
            [
                *([request.source] if request.in_warehouse else request.source),
                *holdout,
                *filter(None, [spec]),
            ],
        )
    list_files(holdout)  # a wrong path should not wait for the training
    with make_rereadable(request) as request:
        result = learnt(
            request,
            wish,
            cas.Spec.load(spec) if spec else None,
            progress=sys.stderr.isatty(),
            **settings,
        )
        selection = result.selection
        write_text(paths["spec.toml"], result.suggestion.toml())
        result.statistics.save(paths["statistics.parquet"])
        selection.save(paths["model.json"])
        is_tested = bool(holdout or settings["holdout_where"])
        models = compared_models(selection.candidates)
        residuals = (
            residuals_for_report(result, models, request, holdout, settings["holdout_where"])
            if is_tested or can_report()
            else None
        )
    if residuals and can_report():
        cas.report(selection, residuals, paths["report.html"])
    risks = (
        evaluate_residuals(models, residuals, settings["tail"], quiet=True)
        if residuals and is_tested
        else []
    )
    risks = risks and [risks[selection.candidates.index(selection.model)], risks[-1]]
    if as_json:
        tested = (
            {
                "holdout": {
                    "tail": settings["tail"],
                    "model": risks[0].to_dict(),
                    "least_squares": risks[1].to_dict(),
                }
            }
            if risks
            else {}
        )
        display.document(selection.to_dict() | tested)
        return
    record = as_record(selection.model)
    display.summary(result.statistics.info())
    display.paragraph(f"Terms: {', '.join(group_coefficients_by_term(record))}.")
    display.paragraph(
        f"R² is {selection.model.r_squared or 0:.4f}, and the duality gap {selection.model.gap:.0e}. "
        f"{verdict.in_full(selection)}"
    )
    if risks and residuals:
        shared = ", which shares rows with the training" * has_training_rows(residuals, record)
        print(f"\nOn the holdout{shared}:")
        display.risks(risks[: len(with_least_squares([record]))])
    print()
    display.paragraph(
        f"Wrote {', '.join(_FILES[: 3 + can_report()])} to {folder}. For the coefficients: cvar-anchor info "
        f"{paths['model.json']}"
    )


@options.command()
@click.argument("sources", nargs=-1)
@options.wish
@click.option("--spec", metavar="FILE", help="Take the terms from this spec.")
@click.option("--holdout", multiple=True, metavar="SOURCE", help="Rows to test the model on.")
@click.option("--holdout-where", metavar="EXPR", help="Leave these rows out, and test on them.")
@options.tail
@options.warehouse
@options.fetch
@options.dry_run
@options.workers
@click.option(
    "-o",
    "--output",
    "folder",
    metavar="DIR",
    required=True,
    help="Where to write the spec, statistics, model and report.",
)
@options.as_json
def learn(sources: tuple[str, ...], folder: str, dry_run: bool, **settings: Any) -> None:
    """Choose terms, gamma and alpha, and fit all rows."""
    request, wish = _asked(sources, settings)
    if dry_run:
        _preview_learning(request, wish, settings)
    else:
        learn_into(folder, request, wish, **settings)


def _preview_learning(request: Request, wish: Wish, settings: dict[str, Any]) -> None:
    """Show each reading of the source. Which columns the pass needs is not known yet, so all count."""
    from cvar_anchor_scale.selection.learning import list_readings

    spec = cas.Spec.load(settings["spec"]) if settings["spec"] else None
    readings = list_readings(request, wish, spec, settings["holdout_where"])
    if settings["as_json"]:
        inputs = [report | {"for": step} for step in readings for report in readings[step]]
        display.document({"dry_run": True, "inputs": inputs})
    else:
        display.preview(readings)

"""The commands that start from a raw table."""

from __future__ import annotations

import importlib.util
import os
import sys
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

import cvar_anchor_scale as cas
from cvar_anchor_scale.cli import display, options
from cvar_anchor_scale.cli.messages import log

if TYPE_CHECKING:
    from cvar_anchor_scale.learning.options import LearnOptions
    from cvar_anchor_scale.learning.training import Learnt, Task
    from cvar_anchor_scale.models.evaluation import Evaluation
    from cvar_anchor_scale.models.residuals import Residuals
    from cvar_anchor_scale.scanning.request import Request

_FILES = ("spec.toml", "statistics.parquet", "model.json", "report.html")


def _take_request(sources: tuple[str, ...], settings: dict[str, Any]) -> Request:
    """Take what is said of the source out of a command's settings."""
    from cvar_anchor_scale.scanning.request import Request

    source = options.one_source(sources, settings.pop("connect"), settings)
    return Request(source, **options.take_warehouse_settings(settings))


def _read_learn_options(settings: dict[str, Any]) -> LearnOptions:
    from cvar_anchor_scale.learning.options import LearnOptions

    return LearnOptions(
        target=settings["target"],
        environment=settings["environment"] or None,
        formula=settings["formula"],
        features=settings["features"],
        categorical=tuple(settings["categorical"] or ()),
        where=settings["where"],
        weight=settings["weight"],
        seed=settings["seed"],
    )


@options.command()
@click.argument("sources", nargs=-1)
@options.learn_options
@options.warehouse
@options.fetch
@options.dry_run
@options.output("the spec")
def init(sources: tuple[str, ...], output: str, dry_run: bool, **settings: Any) -> None:
    """Write a spec from a sample of the rows."""
    from cvar_anchor_scale.learning.source import preview_reading
    from cvar_anchor_scale.learning.suggestion import suggest
    from cvar_anchor_scale.storage.files import write_text

    request = _take_request(sources, settings)
    learn_options = _read_learn_options(settings)
    if dry_run:
        display.preview({"sample": preview_reading(request, learn_options.request_sample())})
        return
    write_text(output, suggest(request, **vars(learn_options)).to_toml())
    log.info("Wrote %s. Edit it, then use it in `scan` or `learn --spec`.", output)


def can_report() -> bool:
    """Whether the `report` extra is there."""
    return all(importlib.util.find_spec(name) for name in ("matplotlib", "jinja2"))


@options.command()
@click.argument("sources", nargs=-1)
@options.learn_options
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
def learn(
    sources: tuple[str, ...],
    folder: str,
    holdout: tuple[str, ...],
    dry_run: bool,
    as_json: bool,
    **settings: Any,
) -> None:
    """Choose terms, gamma and alpha, and fit all rows."""
    from cvar_anchor_scale.learning.full_pass import PassSettings
    from cvar_anchor_scale.learning.training import Task

    if holdout and settings["holdout_where"]:
        raise click.UsageError("Give --holdout or --holdout-where, not both.")
    task = Task(
        request=_take_request(sources, settings),
        options=_read_learn_options(settings),
        spec=cas.Spec.load(settings["spec"]) if settings["spec"] else None,
        holdout_where=settings["holdout_where"],
        tail=settings["tail"],
        pass_settings=PassSettings(
            threads=settings["threads"], dask=settings["dask"], progress=sys.stderr.isatty()
        ),
    )
    if dry_run:
        _preview_learning(task, as_json=as_json)
        return

    request = task.request
    inputs = [request.source] if request.in_warehouse else list(request.source)
    paths = _prepare_outputs(folder, [*inputs, *holdout, *filter(None, [settings["spec"]])])
    learnt, residuals = _learn_and_write(task, holdout, paths)

    holdout_risks = []
    if residuals and (holdout or task.holdout_where):
        holdout_risks = _compare_on_holdout(learnt, residuals, task.tail)
    if as_json:
        _print_document(learnt, holdout_risks, task.tail)
        return
    _print_outcome(learnt, residuals, holdout_risks)
    written = ", ".join(_FILES if can_report() else _FILES[:-1])
    display.paragraph(
        f"Wrote {written} to {folder}. For the coefficients: cvar-anchor info {paths['model.json']}"
    )


def _preview_learning(task: Task, *, as_json: bool) -> None:
    """Show each reading of the source. Which columns the pass needs is not known, so all count."""
    from cvar_anchor_scale.learning.training import list_readings

    readings = list_readings(task)
    if as_json:
        inputs = [report | {"for": step} for step in readings for report in readings[step]]
        display.document({"dry_run": True, "inputs": inputs})
    else:
        display.preview(readings)


def _prepare_outputs(folder: str, inputs: list[str]) -> dict[str, str]:
    """Make the folder, and return the path of each file. None of them may replace an input."""
    from cvar_anchor_scale.storage.file_uris import is_file_uri
    from cvar_anchor_scale.storage.guard import check_output
    from cvar_anchor_scale.storage.secrets import is_uri

    if not is_uri(folder) and not is_file_uri(folder):
        folder = os.path.expanduser(folder)
        os.makedirs(folder, exist_ok=True)
    paths = {name: f"{folder.rstrip('/')}/{name}" for name in _FILES}
    for path in paths.values():
        check_output(path, inputs)
    return paths


def _learn_and_write(
    task: Task, holdout: tuple[str, ...], paths: dict[str, str]
) -> tuple[Learnt, Residuals | None]:
    """Learn and write the files. Also return the residuals, if a holdout or report needs them."""
    from cvar_anchor_scale.learning.report_rows import compute_report_residuals
    from cvar_anchor_scale.learning.training import train
    from cvar_anchor_scale.reporting.page import compared_models
    from cvar_anchor_scale.scanning.sampling import make_rereadable
    from cvar_anchor_scale.sources.discovery import list_files
    from cvar_anchor_scale.storage.files import write_text

    list_files(holdout)  # A wrong path should not wait for the training.
    with make_rereadable(task.request) as request:
        task = replace(task, request=request)
        learnt = train(task)
        write_text(paths["spec.toml"], learnt.suggestion.to_toml())
        learnt.statistics.save(paths["statistics.parquet"])
        learnt.selection.save(paths["model.json"])
        if not (holdout or task.holdout_where or can_report()):
            return learnt, None
        models = compared_models(learnt.selection.candidates)
        residuals = compute_report_residuals(task, learnt, models, holdout)
    if can_report():
        cas.report(learnt.selection, residuals, paths["report.html"])
    return learnt, residuals


def _compare_on_holdout(learnt: Learnt, residuals: Residuals, tail: float) -> list[Evaluation]:
    """Return the evaluation of the chosen model, and then that of least squares."""
    from cvar_anchor_scale.models.evaluation import evaluate_residuals
    from cvar_anchor_scale.reporting.page import compared_models

    candidates = learnt.selection.candidates
    evaluations = evaluate_residuals(compared_models(candidates), residuals, tail, quiet=True)
    return [evaluations[candidates.index(learnt.selection.model)], evaluations[-1]]


def _print_document(learnt: Learnt, holdout_risks: list[Evaluation], tail: float) -> None:
    document = learnt.selection.to_dict()
    if holdout_risks:
        chosen, least_squares = holdout_risks
        document["holdout"] = {
            "tail": tail,
            "model": chosen.to_dict(),
            "least_squares": least_squares.to_dict(),
        }
    display.document(document)


def _print_outcome(
    learnt: Learnt, residuals: Residuals | None, holdout_risks: list[Evaluation]
) -> None:
    from cvar_anchor_scale.models.model import as_record
    from cvar_anchor_scale.models.record import with_least_squares
    from cvar_anchor_scale.models.residuals import has_training_rows
    from cvar_anchor_scale.models.summary import list_terms
    from cvar_anchor_scale.selection import verdict

    model = learnt.selection.model
    record = as_record(model)
    display.summary(learnt.statistics.info())
    display.paragraph(f"Terms: {', '.join(entry.term for entry in list_terms(record))}.")
    display.paragraph(
        f"R² is {model.r_squared or 0:.4f}, and the duality gap {model.gap:.0e}. "
        f"{verdict.in_full(learnt.selection)}"
    )
    if holdout_risks and residuals:
        heading = "On the holdout"
        if has_training_rows(residuals, record):
            heading += ", which shares rows with the training"
        print(f"\n{heading}:")
        display.risks(holdout_risks[: len(with_least_squares([record]))])
    print()

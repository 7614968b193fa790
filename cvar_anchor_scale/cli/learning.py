"""The commands that start from a raw table."""

from __future__ import annotations

import os
import sys
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import click

import cvar_anchor_scale as cas
from cvar_anchor_scale.cli import display, model_display, options, risk_display
from cvar_anchor_scale.cli.launcher import format_command
from cvar_anchor_scale.cli.messages import log

if TYPE_CHECKING:
    from cvar_anchor_scale.cli.risk_display import Comparison
    from cvar_anchor_scale.learning.options import LearnOptions
    from cvar_anchor_scale.learning.training import Learnt, Task
    from cvar_anchor_scale.models.residuals import Residuals
    from cvar_anchor_scale.scanning.request import Request

_FILES = (
    "spec.toml",
    "statistics.parquet",
    "model.json",
    "job.toml",
    "job-spec.toml",
    "report.html",
)


def _take_request(sources: tuple[str, ...], settings: dict[str, Any]) -> Request:
    """Take what is said of the source out of a command's settings."""
    from cvar_anchor_scale.scanning.request import Request

    source = options.take_source(sources, settings)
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
    """Suggest a spec from a sample of the rows, for you to edit.

    A spec is a TOML file that names what to predict, the groups of rows, and the terms to predict
    from. SOURCES are Parquet or CSV files, folders, globs or URLs.
    """
    from cvar_anchor_scale.learning.source import preview_reading
    from cvar_anchor_scale.learning.suggestion import suggest
    from cvar_anchor_scale.storage.files import write_text

    request = _take_request(sources, settings)
    learn_options = _read_learn_options(settings)
    if dry_run:
        display.print_preview({"sample": preview_reading(request, learn_options.request_sample())})
        return
    write_text(output, suggest(request, **vars(learn_options)).to_toml())
    log.info("Wrote %s. Edit it, then use it in `scan` or `learn --spec`.", output)


@options.command()
@click.argument("sources", nargs=-1)
@options.learn_options
@click.option(
    "--spec", metavar="FILE", help="Take the target, the groups and the terms from this spec."
)
@click.option(
    "--holdout", multiple=True, metavar="SOURCE", help="Other rows, to test the finished model on."
)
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
    help="Where to write the spec, statistics, model, report and job.",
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
    """Go from a raw table to a model and its report.

    Name what to predict with --target, and with --environment a column that groups the rows, such
    as a zone or a hospital. The terms are chosen on a sample, and then fitted on all rows. The
    model is least squares, unless another fit does clearly better in the worst groups.

    SOURCES are Parquet or CSV files, folders, globs or URLs.
    """
    from cvar_anchor_scale.learning.full_pass import PassSettings
    from cvar_anchor_scale.learning.training import Task
    from cvar_anchor_scale.storage.secrets import redact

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
    inputs.extend(holdout)
    if settings["spec"]:
        inputs.append(settings["spec"])
    paths = prepare_outputs(folder, inputs)
    learnt, residuals, names = learn_and_write(task, holdout, paths)

    comparison = None
    if residuals and (holdout or task.holdout_where):
        comparison = _compare_on_holdout(learnt, residuals, task.tail)
    if as_json:
        _print_document(learnt, comparison)
        return
    _print_outcome(learnt, comparison)
    display.print_section(
        f"Wrote {', '.join(names)} to {redact(folder)}. For more on the model, and to fit it again "
        "when there are new rows:"
    )
    print(format_command("info", redact(paths["model.json"])))
    print(format_command("run", redact(paths["job.toml"])))


def _preview_learning(task: Task, *, as_json: bool) -> None:
    """Show each reading of the source. Which columns the pass needs is not known, so all count."""
    from cvar_anchor_scale.learning.training import list_readings

    readings = list_readings(task)
    if as_json:
        inputs = [report | {"for": step} for step in readings for report in readings[step]]
        display.print_document({"dry_run": True, "inputs": inputs})
    else:
        display.print_preview(readings)


def prepare_outputs(folder: str, inputs: list[str]) -> dict[str, str]:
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


class Written(NamedTuple):
    """What was learnt, its residuals if a holdout or a report needed them, and the files' names."""

    learnt: Learnt
    residuals: Residuals | None
    names: list[str]


def learn_and_write(task: Task, holdout: tuple[str, ...], paths: dict[str, str]) -> Written:
    """Learn, and write the files."""
    from cvar_anchor_scale.learning.report_rows import compute_report_residuals
    from cvar_anchor_scale.learning.training import train
    from cvar_anchor_scale.reporting.comparison import compared_models
    from cvar_anchor_scale.reporting.page import can_report
    from cvar_anchor_scale.scanning.sampling import make_rereadable
    from cvar_anchor_scale.sources.discovery import list_files
    from cvar_anchor_scale.storage.files import write_text

    list_files(holdout)  # A wrong path should not wait for the training.
    residuals = None
    with make_rereadable(task.request) as request:
        opened_task = replace(task, request=request)
        learnt = train(opened_task)
        write_text(paths["spec.toml"], learnt.suggestion.to_toml())
        learnt.statistics.save(paths["statistics.parquet"])
        learnt.selection.save(paths["model.json"])
        names = ["spec.toml", "statistics.parquet", "model.json"]
        names += _write_job(task, request, learnt, holdout, paths)
        if holdout or task.holdout_where or can_report():
            models = compared_models(learnt.selection.candidates)
            residuals = compute_report_residuals(opened_task, learnt, models, holdout)
    if can_report():
        cas.report(learnt.selection, residuals, paths["report.html"])
        names.append("report.html")
    return Written(learnt=learnt, residuals=residuals, names=names)


def _write_job(
    task: Task, opened: Request, learnt: Learnt, holdout: tuple[str, ...], paths: dict[str, str]
) -> list[str]:
    """Write the job file, and its spec if it needs its own. Return their names.

    `opened` is the task's request with its warehouse open. The job gets the address that was given.
    """
    from cvar_anchor_scale.job.writing import JOB_SPEC, is_users_job, write_job
    from cvar_anchor_scale.learning.source import make_spec_check
    from cvar_anchor_scale.reporting.page import can_report
    from cvar_anchor_scale.storage.files import write_text

    if is_users_job(paths["job.toml"]):
        log.info("The job.toml that is there is kept. For a new one, move it and learn again.")
        return []
    folder = os.path.dirname(paths["job.toml"])
    files = write_job(
        task, learnt, holdout, folder, report=can_report(), check_spec=make_spec_check(opened)
    )
    if files.spec:
        write_text(paths[JOB_SPEC], files.spec)
    write_text(paths["job.toml"], files.job)
    if files.unset_variables:
        log.info(
            "job.toml keeps no secret. Before you run it, set %s in the environment.",
            ", ".join(files.unset_variables),
        )
    return ["job.toml", JOB_SPEC] if files.spec else ["job.toml"]


def _compare_on_holdout(learnt: Learnt, residuals: Residuals, tail: float) -> Comparison:
    """Evaluate the chosen model beside least squares and the constant model."""
    from cvar_anchor_scale.models.evaluation import evaluate_constant, evaluate_residuals
    from cvar_anchor_scale.models.model import as_record
    from cvar_anchor_scale.reporting.comparison import compared_models

    candidates = learnt.selection.candidates
    model = learnt.selection.model
    record = as_record(model)
    evaluations = evaluate_residuals(compared_models(candidates), residuals, tail, quiet=True)
    return risk_display.Comparison(
        records=[record],
        residuals=residuals,
        evaluations=[evaluations[candidates.index(model)]],
        least_squares=evaluations[-1],
        constant=evaluate_constant(record.training, residuals, tail),
    )


def _print_document(learnt: Learnt, comparison: Comparison | None) -> None:
    document = learnt.selection.to_dict()
    if comparison:
        (chosen,) = comparison.evaluations
        document["holdout"] = {
            "tail": chosen.tail,
            "model": chosen.to_dict(),
            "least_squares": comparison.least_squares.to_dict(),
            "constant": comparison.constant.to_dict(),
        }
    display.print_document(document)


def _print_outcome(learnt: Learnt, comparison: Comparison | None) -> None:
    from cvar_anchor_scale.models.model import as_record
    from cvar_anchor_scale.models.summary import describe_certificate, describe_training
    from cvar_anchor_scale.selection import verdict

    record = as_record(learnt.selection.model)
    display.print_paragraph(describe_training(record))
    display.print_row_counts(learnt.statistics.info())
    if comparison:
        print()
        risk_display.print_comparison(comparison, "Tested on the holdout, which has")
    model_display.print_terms(record)
    display.print_section(verdict.in_full(learnt.selection))
    display.print_section(describe_certificate(record))

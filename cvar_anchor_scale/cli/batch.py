"""The commands for a scheduled job: running it, listing its runs, and going back to one."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import click

from cvar_anchor_scale.cli import display, drifting, options, risk_display
from cvar_anchor_scale.errors import DataError

if TYPE_CHECKING:
    from cvar_anchor_scale.job.judging import Judgement
    from cvar_anchor_scale.job.runner import Outcome

_MOST_FEATURES = 5


@click.command()
@click.argument("job")
@click.option(
    "--dry-run", is_flag=True, help="Show what would be read and what reused, and change nothing."
)
@click.option("--log-json", is_flag=True, help="Write stderr as JSON lines.")
@options.as_json
def run(job: str, dry_run: bool, log_json: bool, as_json: bool) -> None:
    """Fit a model on the latest rows, test it, and publish it if it passes.

    JOB is a TOML file that names the rows, the setting and the gates to pass, such as the job.toml
    that `learn` leaves. Run it from a scheduler.
    """
    from cvar_anchor_scale.job import config, runner

    loaded = config.load_job(job)
    if dry_run:
        preview = runner.preview(loaded)
        if as_json:
            display.print_document(preview)
        else:
            display.print_preview({part: preview[part]["inputs"] for part in loaded.requests})
        return

    outcome = runner.run(loaded, progress=sys.stderr.isatty() and not log_json)
    if not as_json:
        _print_outcome(outcome)
    if outcome.failed_gates:
        raise DataError(_describe_rejection(outcome))
    if as_json:
        display.print_document(outcome.manifest)


def _print_outcome(outcome: Outcome) -> None:
    manifest = outcome.manifest
    text = f"Trained on {_describe_rows(manifest['train'])}."
    if outcome.judgement:
        text += f" Tested on a holdout of {_describe_rows(manifest['holdout'])}."
    display.print_paragraph(text)
    if outcome.judgement:
        _print_judgement(outcome.judgement)
    if not outcome.failed_gates:
        print()
        print(f"Published {manifest['folder']}: {', '.join(manifest['files'])}")


def _describe_rows(summary: Mapping[str, Any]) -> str:
    text = display.format_count(summary["rows"]["used"], "row")
    partitions = summary.get("partitions", [])
    if len(partitions) > 1:
        return f"{text}, in the partitions {partitions[0]} to {partitions[-1]}"
    return f"{text}, in the partition {partitions[0]}" if partitions else text


def _print_judgement(judgement: Judgement) -> None:
    from cvar_anchor_scale.monitoring.wording import DRIFT_NOTE
    from cvar_anchor_scale.reporting.run_review import label_models

    rows = [
        (label, f"{found.rmse:.4g}", found.mean_risk, found.tail_risk, found.worst_risk)
        for label, found in label_models(judgement.evaluations, judgement.published)
    ]
    display.print_table(("model", "RMSE", *risk_display.RISK_HEADS), rows)
    sentences = [risk_display.define_risks(judgement.residuals.spec, judgement.evaluations[0].tail)]
    if judgement.published:
        sentences.append(f"The published model is that of the run {judgement.published_run}.")
    display.print_section(" ".join([*sentences, *judgement.not_compared, *judgement.remarks]))

    display.print_section(f"The holdout against training. {DRIFT_NOTE}")
    drifting.print_features(judgement.drift, most=_MOST_FEATURES)


def _describe_rejection(outcome: Outcome) -> str:
    from cvar_anchor_scale.job.outputs import MANIFEST, REPORT

    name = REPORT if REPORT in outcome.manifest["files"] else MANIFEST
    messages = " ".join(failed.message for failed in outcome.failed_gates)
    return f"{messages} Nothing was published. See {outcome.location}/{name}"


@click.command()
@click.argument("job")
@options.as_json
def runs(job: str, as_json: bool) -> None:
    """List the runs that a job has kept, with their risks.

    JOB is the job's TOML file. The current run is the one that is published now.
    """
    from cvar_anchor_scale.job.config import load_output
    from cvar_anchor_scale.job.history import list_history
    from cvar_anchor_scale.job.outputs import REJECTED, RUNS, open_output

    output = open_output(load_output(job))
    history = list_history(output)
    if as_json:
        display.print_document(history)
        return
    entries = [*history[RUNS], *history[REJECTED]]
    entries.sort(key=lambda entry: entry["run"])
    if not entries:
        display.print_paragraph(f"There is no run in {output.name(RUNS)} yet.")
        return

    display.print_paragraph(
        "A risk is a mean squared error on the run's own holdout, and the tail risk is that in its "
        "worst groups. The drift is that of the feature that moved most. A rejected run failed a "
        "gate, and was never published."
    )
    heads = ("run", "state", "training\nrows", "mean\nrisk", "tail\nrisk", "drift")
    display.print_table(heads, map(_tabulate_run, entries))


def _tabulate_run(entry: Mapping[str, Any]) -> list[object]:
    state = ""
    if entry["current"]:
        state = "current"
    elif entry["failed_gates"]:
        state = "rejected"
    elif entry["damaged"]:
        state = "damaged"
    figures = [entry["mean_risk"], entry["tail_risk"], entry["drift"]]
    cells = ["" if figure is None else f"{figure:.3g}" for figure in figures]
    return [entry["run"], state, entry["rows"] or "", *cells]


@click.command()
@click.argument("job")
@click.argument("run_name", metavar="[RUN]", required=False)
@options.as_json
def rollback(job: str, run_name: str | None, as_json: bool) -> None:
    """Publish an earlier run again, after checking its files.

    JOB is the job's TOML file. RUN is a name that `runs` lists, or its beginning. The default is
    the run that was published before the current one.
    """
    from cvar_anchor_scale.job.config import load_output
    from cvar_anchor_scale.job.history import roll_back
    from cvar_anchor_scale.job.outputs import open_output

    result = roll_back(open_output(load_output(job)), run_name)
    if as_json:
        display.print_document(result)
        return
    display.print_paragraph(
        f"The current run is now {result['current']}. The job's next run will replace it again, "
        "unless that fails a gate."
    )

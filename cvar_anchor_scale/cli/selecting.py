"""The command that chooses a setting by validation."""

from __future__ import annotations

import sys
from typing import Any

import click

import cvar_anchor_scale as cas
from cvar_anchor_scale.cli import display, model_display, options, risk_display
from cvar_anchor_scale.cli.messages import log

_RISKS = ("mean_risk", "tail_risk", "worst_risk")


@options.command()
@click.argument("stats", nargs=-1, required=True)
@options.grid(default_gammas="0.25 to 64, doubling", default_alphas="1,0.5,0.2,0.1,0.05")
@click.option(
    "--by",
    default="tail",
    help="Which error to minimise: tail (in the worst groups), mean (over all rows) or worst (in "
    "the single worst group).",
)
@click.option(
    "--allowance",
    type=float,
    help="Consider only settings whose error over all rows is within this share of the best, such "
    "as 0.02.",
)
@click.option(
    "--cautious", is_flag=True, help="Keep least squares unless another setting clearly beats it."
)
@options.tail
@click.option(
    "--validation",
    help="What to test each setting on: environments (groups left out of its fit), partitions "
    "(each left out in turn) or rolling (each partition, after a fit on the earlier ones).  "
    "[default: environments]",
)
@click.option(
    "--holdout",
    cls=options.Input,
    metavar="STATS",
    help="Test each setting on these statistics of other rows.",
)
@click.option("--include-holdout", is_flag=True, help="Use the holdout's rows in the final fit.")
@click.option("--folds", default=5, help="Into how many parts to split the groups.")
@click.option("--seed", default=0, help="The random seed of the folds and the resampling.")
@click.option(
    "--bootstrap",
    default=0,
    metavar="DRAWS",
    help="Give each coefficient an interval, from this many refits, such as 200.",
)
@options.output("the chosen model with all scores", required=False)
@options.as_json
def select(
    stats: tuple[str, ...], holdout: str | None, output: str | None, as_json: bool, **settings: Any
) -> None:
    """Choose the setting that does best on rows left out of the fit.

    STATS are files that `scan` wrote. Each combination of the listed values is fitted on some of
    the groups and tested on the others. The winner is then fitted on all of them.
    """
    from cvar_anchor_scale.statistics.statistics import merge_checked

    selection = cas.select(
        merge_checked(stats),
        holdout=cas.Statistics.load(holdout) if holdout else None,
        progress=sys.stderr.isatty(),
        **settings,
    )
    if output:
        selection.save(output)
    if as_json:
        display.print_document(selection.to_dict())
        return
    _print_selection(selection)
    if output:
        log.info("Wrote %s. Use it with `predict`, `evaluate` or `info`.", output)


def _print_selection(selection: cas.Selection) -> None:
    from cvar_anchor_scale.models.model import as_record
    from cvar_anchor_scale.models.summary import describe_certificate, describe_training
    from cvar_anchor_scale.selection import verdict

    record = as_record(selection.model)
    display.print_paragraph(describe_training(record))
    model_display.print_terms(record)
    if selection.coefficient_intervals:
        _print_intervals(selection)
    display.print_section(verdict.in_full(selection))
    _print_best_settings(selection)
    display.print_section(describe_certificate(record))


def _print_intervals(selection: cas.Selection) -> None:
    from cvar_anchor_scale.models.model import as_record
    from cvar_anchor_scale.models.summary import choose_shown_coefficients

    rows = []
    for name in ("(intercept)", *choose_shown_coefficients(as_record(selection.model))):
        interval = selection.coefficient_intervals[name]
        rows.append((name, interval.estimate, interval.low, interval.high))
    display.print_table(("coefficient", "estimate", "95% interval\nfrom", "to"), rows)


def _print_best_settings(selection: cas.Selection) -> None:
    """Print the Pareto front and the choice by rising mean risk, and then least squares."""
    from cvar_anchor_scale.selection import verdict

    scored_models = zip(selection.candidates, selection.scores, strict=True)
    rows = []
    for model, score in sorted(scored_models, key=lambda pair: pair[1]["mean_risk"]):
        if score["pareto"] or score["chosen"]:
            mark = "chosen" if score["chosen"] else ""
            rows.append([model.label, *(score[risk] for risk in _RISKS), mark])
    reference_risks = [selection.least_squares[risk] for risk in _RISKS]
    rows.append(["(least squares)", *reference_risks, ""])

    risks = risk_display.define_risks(selection.model.spec, selection.rule["tail"])
    display.print_section(
        f"{risks} Below are the choice, and each setting that no other beats in both mean and "
        f"tail risk, on {verdict.name_validation_rows(selection)}."
    )
    display.print_table(("setting", *risk_display.RISK_HEADS, ""), rows)

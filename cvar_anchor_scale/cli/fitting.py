"""The command that fits a grid of settings from statistics."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import click

import cvar_anchor_scale as cas
from cvar_anchor_scale.cli import display, model_display, options
from cvar_anchor_scale.cli.messages import log

if TYPE_CHECKING:
    from cvar_anchor_scale.models.record import ModelRecord

_MOST_MODELS = 50
_MOST_COEFFICIENT_COLUMNS = 6
_MOST_WIDE_COLUMNS = 4  # More columns than this have no room for six digits each.


@options.command()
@click.argument("stats", nargs=-1, required=True)
@options.grid(default_gammas="1,4,16", default_alphas="1,0.1")
@click.option(
    "--source",
    cls=options.Input,
    multiple=True,
    help="The rows that were scanned. They are needed only if alpha is below 1 and the spec's "
    "[anchors] have too many distinct values for the statistics to keep.",
)
@options.output("the models", required=False)
@options.as_json
def fit(
    stats: tuple[str, ...],
    source: tuple[str, ...],
    output: str | None,
    as_json: bool,
    **settings: Any,
) -> None:
    """Fit models from statistics, without reading the rows again.

    STATS are files that `scan` wrote. There is a model for each combination of the listed values,
    and gamma 1 with alpha 1 is least squares. To have one chosen for you, use `select`.
    """
    from cvar_anchor_scale.models.model import as_record
    from cvar_anchor_scale.statistics.statistics import merge_checked

    models = cas.fit_grid(
        merge_checked(stats), source=source or None, progress=sys.stderr.isatty(), **settings
    )
    if output:
        models.save(output)
    if as_json:
        display.print_document(models.to_dict())
        return

    records = [as_record(model) for model in models]
    _print_training(records)
    subject = "The model" if len(records) == 1 else f"The first model, {records[0].label},"
    model_display.print_terms(records[0], subject)
    if len(records) <= _MOST_COEFFICIENT_COLUMNS:
        _print_coefficients(records)
    _print_certificates(records)
    if output:
        log.info("Wrote %s. Test it on other rows with `evaluate`.", output)


def _print_training(records: Sequence[ModelRecord]) -> None:
    from cvar_anchor_scale.models.summary import describe_training
    from cvar_anchor_scale.spec.wording import name_environments

    first = records[0]
    if len(records) == 1:
        display.print_paragraph(describe_training(first))
        return

    row_summary = first.training.row_summary
    extent = display.format_count(row_summary["rows"]["used"], "row")
    if not first.spec.anchors:
        extent += f" in {name_environments(first.spec, row_summary['environments'])}"
    text = f"The {len(records):,} models predict {first.spec.target}. They were fitted on {extent}"
    r_squareds = [record.r_squared for record in records if record.r_squared is not None]
    if r_squareds:
        text += f", and R² on those is from {min(r_squareds):z.4f} to {max(r_squareds):z.4f}"
    display.print_paragraph(f"{text}.")


def _print_coefficients(records: Sequence[ModelRecord]) -> None:
    """Print the coefficients that mean something alone, with a column for each model."""
    from cvar_anchor_scale.models.summary import choose_shown_coefficients

    names = choose_shown_coefficients(records[0])
    n_hidden = len(records[0].coefficients) - len(names)
    if n_hidden and not names:
        display.print_section(
            "No single coefficient says much here, as the terms are curves, interact or have many "
            f"levels. --json and -o give all {n_hidden:,}, and `report` draws each term."
        )
        return

    values_by_name = {"(intercept)": [record.intercept for record in records]}
    for name in names:
        values_by_name[name] = [record.coefficients[name] for record in records]
    n_digits = 6 if len(records) <= _MOST_WIDE_COLUMNS else 4
    rows = []
    for name, values in values_by_name.items():
        rows.append([name, *(f"{value:.{n_digits}g}" for value in values)])

    heads = [_format_column_head(record) for record in records]
    display.print_table(("coefficient", *heads), rows)
    if n_hidden:
        print(f"... and {n_hidden:,} more coefficients, which --json and -o give.")


def _format_column_head(record: ModelRecord) -> str:
    """Return a model's label as a narrow heading, with a word on each line."""
    short_label = record.label.removeprefix("CVaR ").removeprefix("anchor ")
    return short_label.replace(" ", "\n")


def _print_certificates(records: Sequence[ModelRecord]) -> None:
    from cvar_anchor_scale.models.methods import METHODS
    from cvar_anchor_scale.spec.wording import name_environments

    rows = []
    for record in records[:_MOST_MODELS]:
        r_squared = model_display.format_r_squared(record.r_squared)
        gap = "local optimum" if record.gap is None else f"{record.gap:.0e}"
        rows.append((record.label, r_squared, record.tail.size or None, record.objective, gap))
    display.print_table(("model", "R²", "groups\nin tail", "objective", "gap"), rows)
    if len(records) > _MOST_MODELS:
        print(f"... and {len(records) - _MOST_MODELS:,} more models, which --json and -o give.")

    sentences = [f"The tail is the {name_environments(records[0].spec)} that a fit guards most."]
    meanings = METHODS[records[0].method].parameters.values()
    if meanings:
        sentences.append(f"In a setting, {', and '.join(meanings)}.")
    sentences.append(
        "The objective is what the fit minimises, so it cannot rank the models. The gap is the "
        "most by which the objective can exceed its true minimum, as a share of it."
    )
    display.print_section(" ".join(sentences))

"""The commands that apply a model to rows: here, or as SQL."""

from __future__ import annotations

from typing import Any

import click

import cvar_anchor_scale as cas
from cvar_anchor_scale.cli import display, options
from cvar_anchor_scale.cli.messages import log


@options.command()
@click.argument("models")
@click.argument("sources", nargs=-1)
@options.warehouse
@options.output("the predictions, as .parquet or .csv")
@options.which_model
@options.names("--keep", "Columns to copy to the output, such as an ID.")
@click.option(
    "--explain",
    is_flag=True,
    help="Add the column `baseline`, and what each term adds to it. They sum to the prediction, "
    "before any --original-scale.",
)
@click.option(
    "--interval",
    type=float,
    metavar="LEVEL",
    help="Add the columns `lower` and `upper`, which should hold this share of the true values, "
    "such as 0.9. The model must be from `learn` or `select`.",
)
@options.original_scale
def predict(
    models: str,
    sources: tuple[str, ...],
    output: str,
    keep: list[str] | None,
    explain: bool,
    interval: float | None,
    original_scale: bool,
    **settings: Any,
) -> None:
    """Write a prediction for every row, in the order of the input.

    MODELS is a file that `learn`, `fit` or `select` wrote. SOURCES are Parquet or CSV files,
    folders, globs or URLs. They need only the columns that the model's terms read.
    """
    source = options.take_source(sources, settings)
    warehouse = options.take_warehouse_settings(settings)
    model = cas.ModelGrid.load(models).get(**options.take_wanted_setting(settings))
    n_rows = model.predict_to(
        source,
        output,
        keep=keep or (),
        explain=explain,
        interval=interval,
        original_scale=original_scale,
        **warehouse,
    )
    columns = _describe_columns(
        model.spec.target, explain=explain, interval=interval, original_scale=original_scale
    )
    log.info("Wrote %s to %s. %s", display.format_count(n_rows, "row"), output, columns)


def _describe_columns(
    target: str, *, explain: bool, interval: float | None, original_scale: bool
) -> str:
    if original_scale:
        sentences = [
            f"The column `prediction` is {target} turned back to the original scale, "
            "where it is a typical value and not a mean."
        ]
    else:
        sentences = [f"The column `prediction` is the predicted {target}."]
    if interval is not None:
        sentences.append(
            f"About {100 * interval:g}% of the true values should lie between `lower` and `upper`."
        )
    if explain:
        sentences.append(f"`baseline` and the terms' columns add up to the predicted {target}.")
    return " ".join(sentences)


@options.command()
@click.argument("models")
@click.option("--dialect", help=options.DIALECT_HELP)
@click.option(
    "--connect",
    cls=options.Input,
    metavar="URI",
    help="Ask this warehouse for the table's columns and types, which make the SQL shorter.",
)
@options.relation
@options.ref
@options.names("--keep", "Columns to select beside the prediction.")
@options.columns
@options.which_model
@options.original_scale
def export(models: str, keep: list[str] | None, **settings: Any) -> None:
    """Print a model as SQL, to predict inside a warehouse.

    With --table, --query or --ref it is a whole SELECT, which is shorter, quicker and easier to
    review. Without them it is one expression.
    """
    if not settings["dialect"] and not settings["connect"]:
        raise click.UsageError("Give --dialect, or --connect with --table or --query.")
    wanted = options.take_wanted_setting(settings)
    model = cas.ModelGrid.load(models).get(**wanted)
    print(model.to_sql(keep=keep or (), **settings))

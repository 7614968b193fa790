"""The commands that test models on other rows: as a table, or as a report."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import click

import cvar_anchor_scale as cas
from cvar_anchor_scale.cli import display, options, risk_display
from cvar_anchor_scale.cli.messages import log

if TYPE_CHECKING:
    import pyarrow as pa


@options.command()
@click.argument("models")
@click.argument("stats", nargs=-1, metavar="STATS|ROWS...")
@options.warehouse
@options.fetch
@options.tail
@click.option(
    "--environments",
    cls=options.Output,
    metavar="FILE",
    help="Also write each group's error, to a .csv or .parquet file.",
)
@options.as_json
def evaluate(
    models: str,
    stats: tuple[str, ...],
    tail: float,
    environments: str | None,
    as_json: bool,
    **settings: Any,
) -> None:
    """Measure models' errors, over all rows and in the worst groups.

    MODELS is a file that `learn`, `fit` or `select` wrote. Test it on files of rows, or on their
    statistics from `scan`. Least squares and a constant are shown for comparison.
    """
    from cvar_anchor_scale.scanning.request import as_rows

    source = options.take_source(stats, settings)
    grid = cas.ModelGrid.load(models)
    comparison = _compare_models(grid, as_rows(source, **settings), tail)
    if environments:
        _write_environment_risks(environments, comparison.evaluations)

    if as_json:
        document = {
            "tail": tail,
            "results": [evaluation.to_dict() for evaluation in comparison.evaluations],
            "least_squares": comparison.least_squares.to_dict(),
            "constant": comparison.constant.to_dict(),
        }
        display.print_document(document)
        return
    target = grid[0].spec.target
    if len(grid) == 1:
        opening = f"The model predicts {target}. It was tested on"
    else:
        opening = f"The {len(grid):,} models predict {target}. They were tested on"
    risk_display.print_comparison(comparison, opening)


def _compare_models(grid: cas.ModelGrid, data: object, tail: float) -> risk_display.Comparison:
    from cvar_anchor_scale.models.evaluation import (
        compute_residuals,
        evaluate_constant,
        evaluate_residuals,
    )
    from cvar_anchor_scale.models.model import as_record

    records = [as_record(model) for model in grid]
    compared = [*records, records[0].to_least_squares()]
    residuals = compute_residuals(compared, data)
    *evaluations, least_squares = evaluate_residuals(compared, residuals, tail)
    return risk_display.Comparison(
        records=records,
        residuals=residuals,
        evaluations=evaluations,
        least_squares=least_squares,
        constant=evaluate_constant(records[0].training, residuals, tail),
    )


def _write_environment_risks(path: str, evaluations: Sequence[cas.Evaluation]) -> None:
    from cvar_anchor_scale.storage.output import write_tables

    schema = _tabulate_with_setting(evaluations[0]).schema
    write_tables(path, schema, map(_tabulate_with_setting, evaluations))


def _tabulate_with_setting(evaluation: cas.Evaluation) -> pa.Table:
    """Return the environments' risks, after columns that say which model they belong to."""
    import pyarrow as pa

    setting = {
        "model": evaluation.label,
        "gamma": evaluation.gamma,
        "alpha": evaluation.alpha,
        "ridge": evaluation.ridge,
    }
    table = evaluation.to_arrow()
    for index, (name, value) in enumerate(setting.items()):
        table = table.add_column(index, name, pa.repeat(value, len(table)))
    return table


@options.command()
@click.argument("models")
@click.argument("stats", nargs=-1, metavar="STATS|ROWS...")
@options.warehouse
@options.fetch
@options.output("the HTML page")
@click.option(
    "--train",
    cls=options.Input,
    metavar="STATS",
    help="The statistics that the models were fitted on. The page then also shows which of the "
    "new rows' shifts the fit covers.",
)
@click.option("--tail", type=float, help=f"{options.TAIL_HELP}  [default: the selection's, or 0.1]")
@options.which_model
def report(
    models: str,
    stats: tuple[str, ...],
    output: str,
    train: str | None,
    tail: float | None,
    **settings: Any,
) -> None:
    """Write an HTML page that draws a model and its errors.

    MODELS is a file that `learn`, `fit` or `select` wrote. The errors are measured on files of
    rows, or on their statistics from `scan`. Use rows that the model was not fitted on.
    """
    from cvar_anchor_scale.selection.result import load_models

    source = options.take_source(stats, settings)
    warehouse = options.take_warehouse_settings(settings)
    wanted = options.take_wanted_setting(settings)
    loaded = load_models(models)
    grid = loaded.candidates if isinstance(loaded, cas.Selection) else loaded
    cas.report(
        loaded,
        source,
        output,
        model=grid.get(**wanted) if wanted else None,
        train=cas.Statistics.load(train) if train else None,
        tail=tail,
        **warehouse,
    )
    log.info("Wrote %s.", output)

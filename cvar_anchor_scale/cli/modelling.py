"""The commands that make and use models."""

from __future__ import annotations

import sys
from typing import Any

import click

import cvar_anchor_scale as cas
from cvar_anchor_scale.cli import display, options
from cvar_anchor_scale.cli.messages import log

_MOST_COLUMNS = 6
_MOST_ROWS = 20
_MOST_MODELS = 50


def _merged(stats: tuple[str, ...]) -> cas.Statistics:
    from cvar_anchor_scale.statistics.statistics import merge_checked

    return merge_checked(stats)


def _show_models(models: cas.ModelGrid) -> None:
    from cvar_anchor_scale.models.model import as_record
    from cvar_anchor_scale.models.summary import choose_shown_coefficients

    rows = [
        (
            m.label,
            m.objective,
            "local optimum" if m.gap is None else f"{m.gap:.0e}",
            as_record(m).tail.size or None,
            m.threshold,
        )
        for m in models[:_MOST_MODELS]
    ]
    display.table(("model", "objective", "gap", "environments\nin tail", "threshold"), rows)
    if len(models) > _MOST_MODELS:
        print(f"... and {len(models) - _MOST_MODELS:,} more models, which --json and -o give.")
    if len(models) <= _MOST_COLUMNS:
        print()
        shown = choose_shown_coefficients(as_record(models[0]))
        values = [
            ("(intercept)", *(m.intercept for m in models)),
            *((name, *(m.coefficients[name] for m in models)) for name in shown),
        ]
        heads = [
            m.label.removeprefix("CVaR ").removeprefix("anchor ").replace(" ", "\n") for m in models
        ]
        digits = 6 if len(models) <= 4 else 4
        display.table(
            ("coefficient", *heads),
            ((name, *(f"{value:.{digits}g}" for value in own)) for name, *own in values),
        )
        if more := len(models[0].coefficients) - len(shown):
            print(f"... and {more:,} more coefficients, which --json and -o give.")


@options.command()
@click.argument("stats", nargs=-1, required=True)
@options.grid("1,4,16", "1,0.1")
@click.option(
    "--source",
    cls=options.Input,
    multiple=True,
    help="The scanned rows, for alpha < 1 with very many distinct [anchors].",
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
    """Fit a grid of models from statistics, each with a certificate."""
    models = cas.fit_grid(
        _merged(stats), source=source or None, progress=sys.stderr.isatty(), **settings
    )
    if output:
        models.save(output)
    if as_json:
        display.document(models.to_dict())
    else:
        _show_models(models)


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
    help="Also write every environment's risk, to .csv or .parquet.",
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
    """Give models' exact risks on other statistics or rows, beside least squares."""
    from cvar_anchor_scale.models.evaluation import compute_residuals, evaluate_residuals
    from cvar_anchor_scale.models.model import as_record
    from cvar_anchor_scale.models.record import with_least_squares
    from cvar_anchor_scale.scanning.request import as_rows

    source = options.one_source(stats, settings.pop("connect"), settings)
    records = [as_record(model) for model in cas.ModelGrid.load(models)]
    compared = [*records, records[0].to_least_squares()]
    residuals = compute_residuals(compared, as_rows(source, **settings))
    *evaluations, plain = evaluate_residuals(compared, residuals, tail)
    if environments:
        import pyarrow as pa

        from cvar_anchor_scale.storage.output import write_tables

        def labelled(own: cas.Evaluation) -> Any:
            table = own.to_arrow()
            for name in ("ridge", "alpha", "gamma", "label"):
                table = table.add_column(
                    0, name.replace("label", "model"), pa.repeat(getattr(own, name), len(table))
                )
            return table

        write_tables(environments, labelled(evaluations[0]).schema, map(labelled, evaluations))
    if as_json:
        display.document(
            {
                "tail": tail,
                "results": [own.to_dict() for own in evaluations],
                "least_squares": plain.to_dict(),
            }
        )
    else:
        display.risks([*evaluations, plain][: len(with_least_squares(records))])


def _show_selection(selection: cas.Selection) -> None:
    from cvar_anchor_scale.models.model import as_record
    from cvar_anchor_scale.models.summary import choose_shown_coefficients
    from cvar_anchor_scale.selection import verdict

    risks = ("mean_risk", "tail_risk", "worst_risk")
    front = [
        (m, s)
        for m, s in zip(selection.candidates, selection.scores, strict=True)
        if s["pareto"] or s["chosen"]
    ]
    rows = [
        (m.label, *(s[r] for r in risks), "chosen" * s["chosen"])
        for m, s in sorted(front, key=lambda pair: pair[1]["mean_risk"])
    ]
    display.paragraph(verdict.in_full(selection))
    print()
    rows.append(("(least squares)", *(selection.least_squares[risk] for risk in risks), ""))
    display.table(("Pareto front", "mean risk", "tail risk", "worst risk", ""), rows)
    if intervals := selection.coefficient_intervals:
        print()
        display.table(
            ("coefficient", "estimate", "2.5%", "97.5%"),
            (
                (name, *vars(intervals[name]).values())
                for name in ("(intercept)", *choose_shown_coefficients(as_record(selection.model)))
            ),
        )


@options.command()
@click.argument("stats", nargs=-1, required=True)
@options.grid("0.25 to 64, doubling", "1,0.5,0.2,0.1,0.05")
@click.option("--by", default="tail", help="The risk to minimise: tail, mean or worst.")
@click.option(
    "--allowance",
    type=float,
    help="Consider only settings within this share of the best mean risk, such as 0.02.",
)
@click.option(
    "--cautious",
    is_flag=True,
    help="Keep least squares unless validation shows a gain beyond noise.",
)
@options.tail
@click.option(
    "--validation",
    help="environments (K folds), partitions (leave one out) or rolling.  [default: environments]",
)
@click.option("--holdout", cls=options.Input, metavar="STATS", help="Validate on these statistics.")
@click.option("--include-holdout", is_flag=True, help="Refit on the holdout's rows too.")
@click.option("--folds", default=5, help="How many folds of environments.")
@click.option("--seed", default=0, help="For the folds and the bootstrap.")
@click.option(
    "--bootstrap",
    default=0,
    metavar="DRAWS",
    help="Refits for intervals of the coefficients, such as 200.",
)
@options.output("the chosen model with all scores", required=False)
@options.as_json
def select(
    stats: tuple[str, ...], holdout: str | None, output: str | None, as_json: bool, **settings: Any
) -> None:
    """Choose gamma, alpha, ridge and smooth by validation, and refit."""
    selection = cas.select(
        _merged(stats),
        holdout=cas.Statistics.load(holdout) if holdout else None,
        progress=sys.stderr.isatty(),
        **settings,
    )
    if output:
        selection.save(output)
    if as_json:
        display.document(selection.to_dict())
    else:
        _show_selection(selection)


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
    help="The training statistics, to show coverage by the whole robustness set.",
)
@click.option(
    "--tail",
    type=float,
    help="The share of rows in the tail risk.  [default: the selection's, or 0.1]",
)
@options.which_model
def report(
    models: str,
    stats: tuple[str, ...],
    output: str,
    train: str | None,
    tail: float | None,
    **which: Any,
) -> None:
    """Write a self-contained HTML report on held-out statistics or rows."""
    from cvar_anchor_scale.selection.result import load_models

    source = options.one_source(stats, which.pop("connect"), which)
    warehouse = options.take_warehouse_settings(which)
    loaded = load_models(models)
    grid = loaded.candidates if isinstance(loaded, cas.Selection) else loaded
    model = grid.get(**which) if any(value is not None for value in which.values()) else None
    cas.report(
        loaded,
        source,
        output,
        model=model,
        train=cas.Statistics.load(train) if train else None,
        tail=tail,
        **warehouse,
    )
    log.info("Wrote %s.", output)


@options.command()
@click.argument("train")
@click.argument("new")
@click.option("--gamma", default=1.0, help="Count the environments that are covered at this gamma.")
@click.option("--alpha", default=0.1, help="The tail share.")
@options.intercept
@options.as_json
def coverage(train: str, new: str, gamma: float, as_json: bool, **settings: Any) -> None:
    """Give the gamma that covers each new environment's shift."""
    from cvar_anchor_scale.models.arguments import check_number
    from cvar_anchor_scale.models.setting import encode_infinity

    check_number("gamma", gamma)
    found = cas.coverage(cas.Statistics.load(train), cas.Statistics.load(new), **settings)
    covered = set(found.covered(gamma))
    rows = sorted(
        zip(found.environments, found.rows.tolist(), found.gammas.tolist(), strict=True),
        key=lambda row: -row[2],
    )
    if as_json:
        entries = [
            {
                "environment": name,
                "rows": n,
                "gamma": encode_infinity(own),
                "covered": name in covered,
            }
            for name, n, own in rows
        ]
        display.document(
            {"gamma": encode_infinity(gamma), "alpha": found.alpha, "environments": entries}
        )
        return
    display.paragraph(
        f"γ={gamma:g} α={found.alpha:g} covers {len(covered):,} of {len(rows):,} environments. The largest shifts:\n"
    )
    display.table(("environment", "rows", "γ needed"), rows[:_MOST_ROWS])


@options.command()
@click.argument("models")
@click.argument("sources", nargs=-1)
@options.warehouse
@options.output("the predictions, as .parquet or .csv")
@options.which_model
@options.names("--keep", "Columns to copy to the output.")
def predict(
    models: str, sources: tuple[str, ...], output: str, keep: list[str] | None, **which: Any
) -> None:
    """Write a prediction for every row, in input order."""
    source = options.one_source(sources, which.pop("connect"), which)
    warehouse = options.take_warehouse_settings(which)
    model = cas.ModelGrid.load(models).get(**which)
    rows = model.predict_to(source, output, keep=keep or (), **warehouse)
    log.info("Wrote %s rows to %s.", f"{rows:,}", output)


@options.command()
@click.argument("models")
@click.option("--dialect", help=options.DIALECTS)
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
def export(models: str, keep: list[str] | None, **which: Any) -> None:
    """Print a model as a SELECT, or as one SQL expression.

    It is a SELECT with --table, --query or --ref. That is shorter, quicker and easier to review.
    """
    names = ("dialect", "connect", "table", "query", "ref", "columns")
    settings = {name: which.pop(name) for name in names}
    if not settings["dialect"] and not settings["connect"]:
        raise click.UsageError("Give --dialect, or --connect with --table or --query.")
    print(cas.ModelGrid.load(models).get(**which).to_sql(keep=keep or (), **settings))

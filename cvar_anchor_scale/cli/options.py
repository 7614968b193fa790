"""Options that several commands share, and checks on them."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable
from typing import Any, TypeVar

import click

F = TypeVar("F", bound=Callable[..., Any])


class Input(click.Option):
    """An option that names something to read. Every argument does too."""


class Output(click.Option):
    """An option that names a file to write."""


def _together(*options: Callable[[Any], Any]) -> Callable[[F], F]:
    def decorate(command: F) -> F:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def _split(_context: object, _parameter: object, text: str | None) -> list[str] | None:
    """At the commas that are not inside brackets."""
    return (
        None
        if text is None
        else [name.strip() for name in re.split(r",(?![^()]*\))", text) if name.strip()]
    )


def _take_only_one(_context: object, _parameter: object, texts: tuple[str, ...]) -> str | None:
    """Refuse an option that is repeated, of which Click would silently keep the last."""
    if len(texts) > 1:
        raise click.BadParameter("A model has one target. For several, make a model for each.")
    return texts[0] if texts else None


def one_source(
    sources: tuple[str, ...], connect: str | None, settings: dict[str, Any]
) -> str | tuple[str, ...]:
    """The files or the warehouse that a command was given."""
    if bool(sources) == bool(connect) or bool(connect) != bool(
        settings["table"] or settings["query"]
    ):
        raise click.UsageError("Give either files, or --connect with --table or --query.")
    return connect or sources


def take_warehouse_settings(settings: dict[str, Any]) -> dict[str, Any]:
    """Take what a command was told of a warehouse's table out of its settings."""
    names = ("table", "query", "dialect", "fetch", "max_bytes_billed")
    return {name: settings.pop(name) for name in names if name in settings}


def names(flag: str, description: str) -> Callable[[F], F]:
    """An option that takes a comma-separated list."""
    return click.option(flag, metavar="A,B", callback=_split, help=description)


def output(what: str, *, required: bool = True) -> Callable[[F], F]:
    """-o, a path or URI."""
    return click.option(
        "-o",
        "--output",
        cls=Output,
        metavar="FILE",
        required=required,
        help=f"Where to write {what}.",
    )


def grid(gamma: str, alpha: str) -> Callable[[F], F]:
    """The options of a fit."""
    return _together(
        click.option(
            "--gamma",
            metavar="G,G",
            help=f"Weights of the penalty, from 0 to inf.  [default: {gamma}]",
        ),
        click.option(
            "--alpha",
            metavar="A,A",
            help=f"Tail shares in (0, 1]; 1 is anchor regression.  [default: {alpha}]",
        ),
        click.option(
            "--ridge",
            metavar="R,R",
            default="0",
            help="Penalties on the standardised coefficients.",
        ),
        click.option(
            "--smooth",
            metavar="S,S",
            default="0",
            help="Penalties on the roughness of splines and interactions.",
        ),
        click.option("--l1-ratio", default=0.0, help="The lasso's share of --ridge."),
        click.option(
            "--method",
            default="cvar-anchor",
            help="Or group-cvar, group-dro, chi2-anchor, kl-anchor, debiased-anchor.",
        ),
        click.option("--radius", metavar="R,R", help="Sizes of the chi2 or KL ball.  [default: 1]"),
        intercept,
        names("--features", "Use only these features."),
    )


as_json = click.option(
    "--json", "as_json", is_flag=True, help="Print one JSON document in place of a table."
)
intercept = click.option("--intercept", default="joint", help="Or centered, none.")
tail = click.option("--tail", default=0.1, help="The share of rows in the tail risk.")
DIALECTS = "duckdb, postgres, clickhouse, spark, bigquery, snowflake, redshift, trino or athena."
columns = names("--columns", "The table's column names, to settle aliases and letter case.")
relation = _together(
    click.option("--table", metavar="NAME", help="The table in the warehouse."),
    click.option("--query", metavar="SQL", help="A SELECT to read in place of a table."),
)
ref = click.option("--ref", metavar="NAME", help="Write a dbt model that reads this dbt model.")
fetch = click.option(
    "--fetch",
    is_flag=True,
    help="Stream the needed columns out of the warehouse, and compute here. Any function then works.",
)
dry_run = click.option(
    "--dry-run", is_flag=True, help="Show what would be read and billed, and change nothing."
)
warehouse = _together(
    click.option(
        "--connect",
        cls=Input,
        metavar="URI",
        help="A warehouse's URI or a DuckDB file, in place of files.",
    ),
    relation,
    click.option("--dialect", help="The warehouse's dialect, where its URI does not show it."),
    click.option(
        "--max-bytes-billed",
        metavar="SIZE",
        help="On BigQuery, the most that all queries together may be billed for, such as 100GB.",
    ),
)
workers = _together(
    click.option("--threads", type=int, help="[default: the usable cores]"),
    click.option("--dask", metavar="local|ADDRESS", help="Scan on a Dask cluster."),
)
learn_options = _together(
    click.option(
        "--target",
        metavar="EXPR",
        multiple=True,
        callback=_take_only_one,
        help="What to predict, such as 'ln(price)'.",
    ),
    click.option(
        "--environment",
        metavar="EXPR",
        multiple=True,
        help="The groups that may shift. Repeat it to cross keys. Leave it out for a list.",
    ),
    click.option(
        "--formula", metavar="Y~X", help="The target and terms, such as 'log(y) ~ s(a) * C(b)'."
    ),
    names(
        "--features",
        "The candidates.  [default: every column that the target and environment do not read]",
    ),
    names("--categorical", "Columns whose values are labels."),
    click.option("--where", metavar="EXPR", help="Use only these rows."),
    click.option("--weight", metavar="EXPR", help="How much each row counts."),
    click.option("--seed", default=0, help="For the sample and the folds."),
)
pooled = click.option(
    "--pooled",
    is_flag=True,
    help="Keep one Gram matrix for all environments: enough to fit, not to evaluate.",
)
reduction = _together(
    pooled,
    click.option(
        "--max-dropped",
        type=float,
        help="Fail if more than this share of unfiltered rows lack a value.",
    ),
)
which_model = _together(
    *(
        click.option(f"--{name}", type=float, help=f"Choose the model by its {name}.")
        for name in ("gamma", "alpha", "ridge", "radius", "smooth")
    )
)


class Guarded(click.Command):
    """A command that first refuses outputs which cannot be written or would replace one of its inputs."""

    def invoke(self, ctx: click.Context) -> Any:
        from cvar_anchor_scale.storage.guard import check_output

        def given(*kinds: type) -> list[str]:
            values = (ctx.params[own.name or ""] for own in self.params if isinstance(own, kinds))
            return [
                own
                for value in values
                if value
                for own in (value if isinstance(value, tuple) else [value])
            ]

        for own in given(Output):
            check_output(own, given(click.Argument, Input))
        return super().invoke(ctx)


command = functools.partial(click.command, cls=Guarded)

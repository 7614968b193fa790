"""Options that several commands share, and checks on them."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable
from typing import Any, TypeVar

import click

F = TypeVar("F", bound=Callable[..., Any])

DIALECT_HELP = (
    "The kind of SQL: duckdb, postgres, clickhouse, spark, bigquery, snowflake, redshift, trino or "
    "athena."
)
TAIL_HELP = "The share of the rows, from the worst groups, that the tail risk is measured on."

_WAREHOUSE_SETTINGS = ("table", "query", "dialect", "fetch", "max_bytes_billed")
_MODEL_PARAMETERS = ("gamma", "alpha", "ridge", "radius", "smooth")
_COMMA_OUTSIDE_BRACKETS = r",(?![^()]*\))"


class Input(click.Option):
    """An option that names something to read. Every argument does too."""


class Output(click.Option):
    """An option that names a file to write."""


def _combine(*options: Callable[[Any], Any]) -> Callable[[F], F]:
    """Return one decorator that adds several options, in the order given."""

    def decorate(command: F) -> F:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def _split_names(_context: object, _parameter: object, text: str | None) -> list[str] | None:
    """Split a list such as "a, max(b, c)" into its two names."""
    if text is None:
        return None
    pieces = re.split(_COMMA_OUTSIDE_BRACKETS, text)
    return [piece.strip() for piece in pieces if piece.strip()]


def _take_only_one(_context: object, _parameter: object, texts: tuple[str, ...]) -> str | None:
    """Refuse an option that is repeated, of which Click would silently keep the last."""
    if len(texts) > 1:
        raise click.BadParameter("A model has one target. For several, make a model for each.")
    return texts[0] if texts else None


def take_source(sources: tuple[str, ...], settings: dict[str, Any]) -> str | tuple[str, ...]:
    """Return a command's files, or else its --connect, which is taken out of its settings."""
    connect: str | None = settings.pop("connect")
    has_relation = bool(settings["table"] or settings["query"])
    if sources and not connect and not has_relation:
        return sources
    if connect and has_relation and not sources:
        return connect
    raise click.UsageError("Give either files, or --connect with --table or --query.")


def take_warehouse_settings(settings: dict[str, Any]) -> dict[str, Any]:
    """Take what a command was told of a warehouse's table out of its settings."""
    return {name: settings.pop(name) for name in _WAREHOUSE_SETTINGS if name in settings}


def take_wanted_setting(settings: dict[str, Any]) -> dict[str, float]:
    """Take the options of `which_model` out of a command's settings, and return those given."""
    values = {name: settings.pop(name) for name in _MODEL_PARAMETERS}
    return {name: value for name, value in values.items() if value is not None}


def names(flag: str, description: str) -> Callable[[F], F]:
    """Return an option that takes a comma-separated list."""
    return click.option(flag, metavar="A,B", callback=_split_names, help=description)


def output(what: str, *, required: bool = True) -> Callable[[F], F]:
    """Return the option -o, which takes a path or URI."""
    return click.option(
        "-o",
        "--output",
        cls=Output,
        metavar="FILE",
        required=required,
        help=f"Where to write {what}.",
    )


def grid(*, default_gammas: str, default_alphas: str) -> Callable[[F], F]:
    """Return the options that list the settings to fit. The defaults are only for the help."""
    return _combine(
        click.option(
            "--gamma",
            metavar="G,G",
            help="How large a shift to prepare for, from 0 to inf. It is the weight of the groups' "
            f"mean errors in the fit.  [default: {default_gammas}]",
        ),
        click.option(
            "--alpha",
            metavar="A,A",
            help="The share of the rows, from the worst groups, to guard: above 0 and at most 1. "
            "Smaller is for rarer shifts, and 1 is anchor regression.  "
            f"[default: {default_alphas}]",
        ),
        click.option(
            "--ridge",
            metavar="R,R",
            default="0",
            help="How strongly to shrink the standardised coefficients towards 0.",
        ),
        click.option(
            "--smooth",
            metavar="S,S",
            default="0",
            help="How strongly to smooth curves and to shrink interactions.",
        ),
        click.option(
            "--l1-ratio",
            default=0.0,
            help="The share of --ridge that is a lasso, which sets coefficients to 0.",
        ),
        click.option(
            "--method",
            default="cvar-anchor",
            help="What to minimise: cvar-anchor, group-cvar, group-dro, chi2-anchor, kl-anchor, "
            "debiased-anchor, maximin, minimax-regret, v-rex or quantile-risk.",
        ),
        click.option(
            "--radius",
            metavar="R,R",
            help="How far chi2-anchor and kl-anchor may reweight the groups.  [default: 1]",
        ),
        intercept,
        names("--features", "Use only these terms of the spec."),
    )


as_json = click.option(
    "--json", "as_json", is_flag=True, help="Print one JSON document in place of the text."
)
intercept = click.option(
    "--intercept",
    default="joint",
    help="How to get the intercept: joint (fitted with the rest), centered (from the training "
    "means) or none.",
)
tail = click.option("--tail", default=0.1, help=TAIL_HELP)
original_scale = click.option(
    "--original-scale",
    is_flag=True,
    help="Undo the target's logarithm or root, so that a model of ln(fare) predicts a fare. That "
    "is a typical value, and not a mean.",
)
columns = names(
    "--columns", "The table's column names, so that the SQL spells each as the table does."
)
relation = _combine(
    click.option("--table", metavar="NAME", help="The table in the warehouse."),
    click.option("--query", metavar="SQL", help="A SELECT to read in place of a table."),
)
ref = click.option(
    "--ref",
    metavar="NAME",
    help="The dbt model to read, in place of a table. The output is then a dbt model too.",
)
fetch = click.option(
    "--fetch",
    is_flag=True,
    help="Stream the needed columns out of the warehouse, and compute here. The spec may then use "
    "functions that have no translation to its SQL.",
)
dry_run = click.option(
    "--dry-run", is_flag=True, help="Show what would be read and billed, and change nothing."
)
warehouse = _combine(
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
workers = _combine(
    click.option(
        "--threads", type=int, help="How many threads read rows.  [default: the usable cores]"
    ),
    click.option(
        "--dask",
        metavar="local|ADDRESS",
        help="Read on a Dask cluster: `local` starts one here, or give a scheduler's address.",
    ),
)
learn_options = _combine(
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
        help="The column that groups the rows, such as a zone. The model is made to hold up in the "
        "worst groups. Repeat it to group by several, or leave it out for suggestions.",
    ),
    click.option(
        "--formula", metavar="Y~X", help="The target and terms, such as 'log(y) ~ s(a) * C(b)'."
    ),
    names(
        "--features",
        "The columns to predict from.  "
        "[default: every column that the target and environment do not read]",
    ),
    names("--categorical", "Columns whose values are labels, even if they look like numbers."),
    click.option("--where", metavar="EXPR", help="Use only these rows."),
    click.option("--weight", metavar="EXPR", help="How much each row counts."),
    click.option("--seed", default=0, help="The random seed of the sample and the folds."),
)
pooled = click.option(
    "--pooled",
    is_flag=True,
    help="Save memory by keeping one table of covariances for all groups. That is enough for "
    "`fit`, but not to evaluate on or to cross-validate.",
)
reduction = _combine(
    pooled,
    click.option(
        "--max-dropped",
        type=float,
        help="Fail if more than this share of the rows that pass the filter lack a value.",
    ),
)
which_model = _combine(
    *(
        click.option(f"--{name}", type=float, help=f"Pick the file's model with this {name}.")
        for name in _MODEL_PARAMETERS
    )
)


class Guarded(click.Command):
    """A command that first refuses any output that cannot be written, or is one of its inputs."""

    def invoke(self, ctx: click.Context) -> Any:
        from cvar_anchor_scale.storage.guard import check_output

        inputs = self._list_values(ctx, click.Argument, Input)
        for path in self._list_values(ctx, Output):
            check_output(path, inputs)
        return super().invoke(ctx)

    def _list_values(self, context: click.Context, *kinds: type[click.Parameter]) -> list[str]:
        """List all that was given for the parameters of some kinds."""
        values: list[str] = []
        for parameter in self.params:
            if not isinstance(parameter, kinds):
                continue
            value = context.params[parameter.name or ""]
            if isinstance(value, tuple):
                values.extend(value)
            elif value:
                values.append(value)
        return values


command = functools.partial(click.command, cls=Guarded)

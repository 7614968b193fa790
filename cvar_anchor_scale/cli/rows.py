"""The commands that turn rows into statistics, and add statistics up."""

from __future__ import annotations

import sys
from typing import Any

import click

import cvar_anchor_scale as cas
from cvar_anchor_scale.cli import display, options


@options.command()
@click.argument("spec")
@click.argument("sources", nargs=-1)
@options.output("the statistics")
@options.reduction
@options.workers
@click.option(
    "--memory",
    metavar="SIZE",
    help="The memory that the statistics may take, such as 2GB.  [default: 60% of what is usable]",
)
@click.option(
    "--store",
    metavar="DIR",
    help="Keep partial results in this folder, so that the next scan reads only what changed.",
)
@click.option(
    "--prune",
    is_flag=True,
    help="Afterwards delete the store's entries that this scan did not use.",
)
@options.warehouse
@options.names(
    "--refresh",
    "Partitions whose rows have changed in the warehouse, to query again although the store has "
    "them. `latest` stands for the last stored one.",
)
@click.option(
    "--snapshot",
    type=int,
    metavar="ID",
    help="A Delta table's version or an Iceberg table's snapshot.  [default: the latest]",
)
@options.fetch
@options.dry_run
@options.as_json
def scan(
    spec: str,
    sources: tuple[str, ...],
    output: str,
    refresh: list[str] | None,
    dry_run: bool,
    as_json: bool,
    **settings: Any,
) -> None:
    """Read the rows once, and write the statistics that fits need.

    Statistics are a small file of counts, means and covariances for each group of rows. SPEC is a
    TOML file that names the target, the groups and the terms; `init` suggests one. SOURCES are
    Parquet or CSV files, folders, globs or URLs, or Delta Lake or Iceberg tables.
    """
    source = options.take_source(sources, settings)
    settings["refresh"] = tuple(refresh or ())
    if dry_run:
        _preview_scan(spec, source, settings, as_json=as_json)
        return
    statistics = cas.scan(spec, source, progress=sys.stderr.isatty(), **settings)
    _save_and_show(statistics, output, as_json=as_json)


def _preview_scan(
    spec: str, source: str | tuple[str, ...], settings: dict[str, Any], *, as_json: bool
) -> None:
    from cvar_anchor_scale.scanning.api import build_reduction, preview_pass
    from cvar_anchor_scale.scanning.request import Request
    from cvar_anchor_scale.scanning.store import Store

    request = Request(
        source,
        refresh=settings["refresh"],
        table=settings["table"],
        query=settings["query"],
        dialect=settings["dialect"],
        snapshot=settings["snapshot"],
        fetch=settings["fetch"],
    )
    reduction = build_reduction(
        cas.Spec.load(spec),
        pooled=settings["pooled"],
        threads=settings["threads"],
        memory=settings["memory"],
    )
    store = Store(settings["store"]) if settings["store"] else None
    inputs = preview_pass(request, reduction, store)
    if as_json:
        display.print_document({"dry_run": True, "inputs": inputs})
    else:
        display.print_preview({"scan": inputs})


def _save_and_show(statistics: cas.Statistics, output: str, *, as_json: bool) -> None:
    statistics.save(output)
    if as_json:
        display.print_document(statistics.info())
    else:
        display.print_statistics(statistics)


# This command is not guarded. Its output holds all that its inputs do, so it may replace one of
# them, as a running total.
@click.command()
@click.argument("stats", nargs=-1, required=True)
@options.output("the merged statistics")
@click.option(
    "--allow-repeats",
    is_flag=True,
    help="Merge even if two files were scanned from the same rows, which then count twice.",
)
@options.as_json
def merge(stats: tuple[str, ...], output: str, allow_repeats: bool, as_json: bool) -> None:
    """Add up files of statistics, as if scanned together.

    STATS are files that `scan` wrote with the same spec, such as one for each month.
    """
    from cvar_anchor_scale.statistics.statistics import merge_checked
    from cvar_anchor_scale.storage.files import check_writable

    check_writable(output)
    statistics = merge_checked(stats, allow_repeats=allow_repeats)
    _save_and_show(statistics, output, as_json=as_json)


@options.command()
@click.argument("spec")
@options.relation
@options.ref
@click.option("--dialect", required=True, help=options.DIALECT_HELP)
@options.columns
@options.pooled
def sql(spec: str, **settings: Any) -> None:
    """Print a query that computes the statistics in a warehouse.

    Run it yourself, export its result, and give that to `import`. If this machine can reach the
    warehouse, `scan --connect` does all three.
    """
    print(cas.sql(spec, **settings), end="")


@options.command("import")
@click.argument("spec")
@click.argument("result", nargs=-1, required=True)
@options.output("the statistics")
@options.reduction
@options.as_json
def import_(
    spec: str, result: tuple[str, ...], output: str, as_json: bool, **settings: Any
) -> None:
    """Turn the exported result of `sql` into statistics.

    SPEC is the spec that the query was made from, and RESULT the files that it was exported to.
    """
    source = result if len(result) > 1 else result[0]
    statistics = cas.import_result(spec, source, **settings)
    _save_and_show(statistics, output, as_json=as_json)

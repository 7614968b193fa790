"""The commands that make and handle statistics."""

from __future__ import annotations

import sys
from typing import Any

import click

import cvar_anchor_scale as cas
from cvar_anchor_scale.cli import display, options


def _preview(
    spec: str, source: Any, refresh: tuple[str, ...], settings: dict[str, Any]
) -> list[dict[str, Any]]:
    from cvar_anchor_scale.scanning.api import build_reduction, preview_pass
    from cvar_anchor_scale.scanning.request import Request
    from cvar_anchor_scale.scanning.store import Store

    request = Request(
        source,
        refresh=refresh,
        **{name: settings[name] for name in ("table", "query", "dialect", "snapshot", "fetch")},
    )
    reduction = build_reduction(
        cas.Spec.load(spec), **{name: settings[name] for name in ("pooled", "threads", "memory")}
    )
    return preview_pass(request, reduction, Store(settings["store"]) if settings["store"] else None)


def _save(statistics: cas.Statistics, output: str, as_json: bool) -> None:
    statistics.save(output)
    (display.document if as_json else display.summary)(statistics.info())


@options.command()
@click.argument("spec")
@click.argument("sources", nargs=-1)
@options.output("the statistics")
@options.reduction
@options.workers
@click.option(
    "--memory",
    metavar="SIZE",
    help="What the statistics may take, such as 2GB.  [default: 60% of what is usable]",
)
@click.option(
    "--store", metavar="DIR", help="Keep each chunk's statistics here, and read only what changed."
)
@click.option(
    "--prune",
    is_flag=True,
    help="Afterwards delete the store's entries that this scan did not use.",
)
@options.warehouse
@options.names(
    "--refresh",
    "Partitions to query again although the store has them; `latest` is the last stored.",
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
    connect: str | None,
    refresh: list[str] | None,
    dry_run: bool,
    as_json: bool,
    **settings: Any,
) -> None:
    """Reduce rows to statistics in one pass.

    SOURCES are Parquet or CSV files, folders, globs or URLs, or Delta Lake or Iceberg tables.
    """
    source = options.one_source(sources, connect, settings)
    if dry_run:
        inputs = _preview(spec, source, tuple(refresh or ()), settings)
        if as_json:
            display.document({"dry_run": True, "inputs": inputs})
        else:
            display.preview({"scan": inputs})
        return
    statistics = cas.scan(
        spec, source, progress=sys.stderr.isatty(), refresh=refresh or (), **settings
    )
    _save(statistics, output, as_json)


@click.command()  # not guarded: the output holds all that its inputs do, so it may replace one, as a running total
@click.argument("stats", nargs=-1, required=True)
@options.output("the merged statistics")
@click.option("--allow-repeats", is_flag=True, help="Merge even if two files hold the same input.")
@options.as_json
def merge(stats: tuple[str, ...], output: str, allow_repeats: bool, as_json: bool) -> None:
    """Merge statistics files of one spec, exactly."""
    from cvar_anchor_scale.statistics.statistics import merge_checked
    from cvar_anchor_scale.storage.files import check_writable

    check_writable(output)
    _save(merge_checked(stats, allow_repeats=allow_repeats), output, as_json)


@options.command()
@click.argument("spec")
@options.relation
@options.ref
@click.option("--dialect", required=True, help=options.DIALECTS)
@options.columns
@options.pooled
def sql(spec: str, **settings: Any) -> None:
    """Print the query that computes the statistics in a warehouse."""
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
    """Turn that query's exported result into statistics."""
    _save(
        cas.import_result(spec, result if len(result) > 1 else result[0], **settings),
        output,
        as_json,
    )

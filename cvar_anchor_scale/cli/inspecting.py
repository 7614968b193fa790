"""The command that shows what one of our files holds."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import click

import cvar_anchor_scale as cas
from cvar_anchor_scale.cli import display, options
from cvar_anchor_scale.errors import format_list

_MOST_SUMMARIES = 6
_MOST_FEATURES = 200
_MOST_PARTITIONS = 40
_MOST_INPUTS = 5
_BYTE_ORDER_MARK_AND_SPACES = b"\xef\xbb\xbf \t\r\n"


@options.command()
@click.argument("stats", metavar="STATS|MODELS")
@click.option(
    "--train",
    cls=options.Input,
    metavar="STATS",
    help="The statistics that the model was fitted on, for any standard errors or importances "
    "that its file lacks.",
)
@options.which_model
@options.as_json
def info(stats: str, train: str | None, as_json: bool, **settings: Any) -> None:
    """Show what a file of statistics or models holds.

    For statistics, that is the rows, the features and their ranges. For a model, it is what it
    predicts and how well, its terms by importance, and how it was chosen.
    """
    if _holds_json(stats):
        _show_models(stats, train, options.take_wanted_setting(settings), as_json=as_json)
    else:
        _show_statistics(cas.Statistics.load(stats), as_json=as_json)


def _show_models(path: str, train: str | None, wanted: dict[str, float], *, as_json: bool) -> None:
    from cvar_anchor_scale.selection.result import load_models

    loaded = load_models(path)
    if as_json:
        display.print_document(loaded.to_dict())
        return
    training = cas.Statistics.load(train) if train else None
    if isinstance(loaded, cas.Selection) and not wanted:
        _print_selection(loaded, training)
        return
    grid = loaded.candidates if isinstance(loaded, cas.Selection) else loaded
    _print_models([grid.get(**wanted)] if wanted else list(grid), training)


def _holds_json(path: str) -> bool:
    """Whether a file starts as a model file does. Statistics are Parquet."""
    from cvar_anchor_scale.storage.files import open_file

    with open_file(path) as stream:
        start: bytes = stream.read(64)
    return start.lstrip(_BYTE_ORDER_MARK_AND_SPACES).startswith(b"{")


def _print_selection(selection: cas.Selection, training: cas.Statistics | None) -> None:
    from cvar_anchor_scale.models.model import as_record
    from cvar_anchor_scale.models.refitting import with_statistics
    from cvar_anchor_scale.models.summary import format_summary
    from cvar_anchor_scale.selection import verdict
    from cvar_anchor_scale.statistics.statistics import as_aggregates

    record = as_record(selection.model)
    if training is not None:
        record = with_statistics(record, as_aggregates(training))
    print(format_summary(record, [verdict.in_full(selection)]))


def _print_models(models: list[cas.Model], training: cas.Statistics | None) -> None:
    from cvar_anchor_scale.terminal import LINE_WIDTH

    summaries = [model.summary(training) for model in models[:_MOST_SUMMARIES]]
    rule = "=" * LINE_WIDTH
    print(f"\n\n{rule}\n\n".join(summaries))
    if len(models) > _MOST_SUMMARIES:
        hidden = display.format_count(len(models) - _MOST_SUMMARIES, "more model")
        display.print_section(f"The file has {hidden}. Choose one with --gamma and --alpha.")


def _show_statistics(statistics: cas.Statistics, *, as_json: bool) -> None:
    content = statistics.info()
    if as_json:
        display.print_document(content)
        return

    display.print_statistics(statistics)
    _print_names("Features, each a column of numbers", content["features"], _MOST_FEATURES)
    _print_names("Partitions", content["partitions"], _MOST_PARTITIONS)
    _print_names("Read from", content["inputs"], _MOST_INPUTS)
    _print_ranges(content["ranges"])


def _print_names(title: str, names: list[str], most: int) -> None:
    if names:
        display.print_section(f"{title}: {format_list(names, most)}")


def _print_ranges(ranges: Mapping[str, list[float] | None]) -> None:
    rows = [(name, *ends) for name, ends in ranges.items() if ends]
    if rows:
        display.print_table(("column", "least", "greatest"), rows[:_MOST_FEATURES])
    else:
        display.print_section(
            "These statistics do not hold the columns' ranges. Scan the rows again to get them."
        )

"""The command that shows what one of our files holds."""

from __future__ import annotations

from typing import Any

import click

import cvar_anchor_scale as cas
from cvar_anchor_scale.cli import display, options

_MOST_SUMMARIES = 6


def _show_models(path: str, train: str | None, which: dict[str, Any], as_json: bool) -> None:
    from cvar_anchor_scale.selection.result import load_models

    loaded = load_models(path)
    is_chosen = any(value is not None for value in which.values())
    if as_json:
        display.document(loaded.to_dict())
        return
    if isinstance(loaded, cas.Selection) and not is_chosen and not train:
        print(loaded.summary())
        return
    grid = (
        loaded
        if isinstance(loaded, cas.ModelGrid)
        else loaded.candidates
        if is_chosen
        else cas.ModelGrid([loaded.model])
    )
    models = [grid.get(**which)] if is_chosen else grid
    statistics = cas.Statistics.load(train) if train else None
    print(
        f"\n\n{'=' * 80}\n\n".join(model.summary(statistics) for model in models[:_MOST_SUMMARIES])
    )
    if len(models) > _MOST_SUMMARIES:
        print(
            f"\nThere are {len(models) - _MOST_SUMMARIES:,} more models. Choose one with --gamma and --alpha."
        )


@options.command()
@click.argument("stats", metavar="STATS|MODELS")
@click.option(
    "--train",
    cls=options.Input,
    metavar="STATS",
    help="A model's statistics, for standard errors that its file lacks.",
)
@options.which_model
@options.as_json
def info(stats: str, train: str | None, as_json: bool, **which: Any) -> None:
    """Show what a file of statistics or models holds."""
    from cvar_anchor_scale.storage.files import open_file

    with open_file(stats) as stream:
        is_json = stream.read(64).lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{")
    if is_json:
        _show_models(stats, train, which, as_json)
    elif as_json:
        display.document(cas.Statistics.load(stats).info())
    else:
        display.summary(content := cas.Statistics.load(stats).info())
        display.details(content)

"""The command that compares new rows with a model's training rows, and what it prints."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

import cvar_anchor_scale as cas
from cvar_anchor_scale.cli import display, options

if TYPE_CHECKING:
    from cvar_anchor_scale.monitoring.features import FeatureDrift

_MOST_FEATURES = 20
_MOST_ENVIRONMENTS = 5


@options.command()
@click.argument("models")
@click.argument("stats", nargs=-1, metavar="STATS|ROWS...")
@options.warehouse
@options.fetch
@click.option(
    "--train",
    cls=options.Input,
    metavar="STATS",
    help="The training statistics, for a file of several models or from an earlier release.",
)
@options.as_json
def drift(
    models: str, stats: tuple[str, ...], train: str | None, as_json: bool, **settings: Any
) -> None:
    """Show how new rows differ from those that a model was trained on.

    MODELS is a file that `learn`, `fit`, `select` or `run` wrote. Give the new rows as files, or as
    their statistics from `scan`, which may be pooled.
    """
    source = options.take_source(stats, settings)
    grid = cas.ModelGrid.load(models)
    moved = cas.drift(grid, source, train=cas.Statistics.load(train) if train else None, **settings)
    if as_json:
        display.print_document(moved.to_dict())
        return

    from cvar_anchor_scale.monitoring.wording import DRIFT_NOTE

    rows = display.format_count(moved.rows, "new row")
    display.print_paragraph(f"This compares {rows} with the model's training rows. {DRIFT_NOTE}")
    print_features(moved, most=_MOST_FEATURES)
    if moved.not_compared:
        display.print_section(
            f"Not compared: {', '.join(moved.not_compared)}. The model's file is from an earlier "
            "release, and says too little of them. Give its statistics with --train."
        )
    _print_environments(moved, grid[0].spec)


def print_features(moved: cas.Drift, *, most: int) -> None:
    """Print a table of the features that moved most, and what has changed in any feature."""
    from cvar_anchor_scale.monitoring.wording import list_changes, name_with_columns

    shown = moved.features[:most]
    rows = [(_mark(feature), f"{feature['drift']:.3f}") for feature in shown]
    if moved.target:
        rows.append(("(the target)", f"{moved.target['drift']:.3f}"))
    display.print_table(("feature", "drift"), rows)
    if len(moved.features) > len(shown):
        print(f"The other {len(moved.features) - len(shown):,} moved less.")
    if any(feature["follows_partition"] for feature in shown):
        print("* It follows the partition, as a date does, and so has to move.")

    notes = []
    for feature in [*moved.features, *filter(None, [moved.target])]:
        changes = list_changes(feature)
        if changes and not feature["follows_partition"]:
            notes.append(f"{name_with_columns(feature)}: {'; '.join(changes)}.")
    if notes:
        print()
    for note in notes[:_MOST_FEATURES]:
        display.print_paragraph(note)


def _mark(feature: FeatureDrift) -> str:
    return f"{feature['name']} *" if feature["follows_partition"] else feature["name"]


def _print_environments(moved: cas.Drift, spec: cas.Spec) -> None:
    from cvar_anchor_scale.spec.wording import name_environment_key, name_environments

    entries = moved.environments[:_MOST_ENVIRONMENTS]
    if not entries:
        return
    text = (
        f"These {name_environments(spec)} moved most. A mean residual above zero says that the "
        "model predicts too little there."
    )
    if any(entry["training_mean_residual"] is None for entry in entries):
        text += " Where that of training is blank, the group is new or the model's file lacks it."
    display.print_section(text)

    rows = []
    for entry in entries:
        then = entry["training_mean_residual"]
        before = "" if then is None else f"{then:+.3g}"
        rows.append((entry["environment"], entry["rows"], before, f"{entry['mean_residual']:+.3g}"))
    heads = (name_environment_key(spec), "rows", "mean residual\nin training", "mean residual\nnow")
    display.print_table(heads, rows)

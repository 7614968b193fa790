"""The demo: one comparison on synthetic trips, and a folder of files to go on with."""

from __future__ import annotations

import os
import sys
from pathlib import Path

import click

import cvar_anchor_scale as cas
from cvar_anchor_scale.cli import display, learning, messages
from cvar_anchor_scale.cli.launcher import format_command
from cvar_anchor_scale.errors import advise_install

# The story's model may have this much more error over all rows than the best setting.
_ALLOWANCE = 0.1
_LEARNT_FEATURES = [
    "trip_distance",
    "tpep_pickup_datetime",
    "tpep_dropoff_datetime",
    "RatecodeID",
    "payment_type",
]


@click.command()
@click.option(
    "-o",
    "--output",
    "folder",
    metavar="DIR",
    default="cvar-anchor-demo",
    type=Path,
    help="Where to leave the files.",
)
def demo(folder: Path) -> None:
    """See what the method gains, on synthetic taxi trips.

    It leaves the trips, a spec, models and a job file in a folder. The manual's examples run there.
    """
    from cvar_anchor_scale.cli.demo_folder import check_folder, write_inputs

    check_folder(folder)
    display.print_paragraph(
        "This demo predicts the cost of taxi trips. The trips are synthetic: none is real. "
        "A shift is a change in what is typical for a group of rows. Here a few rare pickup zones "
        "have far slower trips at no extra cost, which misleads a model that leans on the "
        "duration. In the test month they are slower still, and busier."
    )
    sys.stdout.flush()  # There is something to read while the work is done.

    with messages.silence_notes():
        write_inputs(folder)
        _write_learnt_model(folder)
        selection, test = _write_selection(folder)
        _print_gain(selection, test)
    _print_next_steps(folder)


def _write_learnt_model(folder: Path) -> None:
    """Do what `learn` does. The manual's examples use these files, though the story does not."""
    from cvar_anchor_scale.learning.full_pass import PassSettings
    from cvar_anchor_scale.learning.options import LearnOptions
    from cvar_anchor_scale.learning.training import Task
    from cvar_anchor_scale.scanning.request import Request

    train = str(folder / "train")
    test = str(folder / "test")
    task = Task(
        request=Request((train,)),
        options=LearnOptions(
            target="ln(total_amount)", environment=("PULocationID",), features=_LEARNT_FEATURES
        ),
        spec=None,
        holdout_where=None,
        tail=0.1,
        pass_settings=PassSettings(threads=None, dask=None, progress=False),
    )
    paths = learning.prepare_outputs(str(folder / "learnt"), [train, test])
    learning.learn_and_write(task, (test,), paths)


def _write_selection(folder: Path) -> tuple[cas.Selection, cas.Statistics]:
    """Scan and select with taxi.toml. Return the selection, and the test month's statistics."""
    from cvar_anchor_scale.reporting.page import can_report

    train = cas.scan(folder / "taxi.toml", folder / "train")
    test = cas.scan(folder / "taxi.toml", folder / "test")
    train.save(folder / "train.parquet")
    test.save(folder / "test.parquet")

    selection = cas.select(train, allowance=_ALLOWANCE)
    selection.candidates.save(folder / "models.json")
    selection.save(folder / "chosen.json")
    if can_report():
        cas.report(selection, test, folder / "report.html")
    return selection, test


def _print_gain(selection: cas.Selection, test: cas.Statistics) -> None:
    from cvar_anchor_scale.models.model import as_record
    from cvar_anchor_scale.selection import verdict

    model = selection.model
    chosen = selection.evaluate(test)
    least_squares = selection.candidates.get(gamma=1, alpha=1).evaluate(test, tail=chosen.tail)
    n_training_rows = as_record(model).training.row_summary["rows"]["used"]
    display.print_section(
        f"Both models below were fitted on {n_training_rows:,} earlier trips. These are their mean "
        f"squared errors in {model.spec.target}, on the test month's {test.rows['used']:,}:"
    )

    overall = verdict.compare_risks(chosen.mean_risk, least_squares.mean_risk)
    in_tail = verdict.compare_risks(chosen.tail_risk, least_squares.tail_risk)
    heads = ("model", "all trips", f"worst zones ({chosen.tail:.0%} of trips)")
    rows = [
        ("least squares", least_squares.mean_risk, least_squares.tail_risk),
        ("CVaR anchor regression", chosen.mean_risk, chosen.tail_risk),
        ("difference", overall, in_tail),
    ]
    display.print_table(heads, rows)

    gain = verdict.compare_with_least_squares(chosen.tail_risk, least_squares.tail_risk)
    display.print_section(
        f"In the worst zones, the error of CVaR anchor regression is {gain}. Its setting "
        f"(γ={model.gamma:g}, α={model.alpha:g}) was chosen without the test month."
    )


def _print_next_steps(folder: Path) -> None:
    from cvar_anchor_scale.reporting.page import can_report

    # A leading dash would be read as an option.
    base = os.path.join(os.curdir, folder) if str(folder).startswith("-") else str(folder)
    model = os.path.join(base, "chosen.json")
    trips = os.path.join(base, "test")
    predictions = os.path.join(base, "costs.csv")

    display.print_section("Next, see the model's terms, predict costs, or start on your table:")
    print(format_command("info", model))
    print(format_command("predict", model, trips, "--original-scale", "-o", predictions))
    print(format_command("learn", "--help"))
    if can_report():
        display.print_section(f"For pictures, open {folder / 'report.html'}")
    else:
        display.print_section("Pictures need the 'report' extra.")
        print("\n".join(advise_install("report")))  # Wrapping would cut a command in two.

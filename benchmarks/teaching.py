"""The pictures of the idea page and of the tutorial, made by running those pages' own examples."""

import contextlib
import re
import shlex
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.data import DOCS
from benchmarks.pictures import NO_BROWSER, find_browser, photograph, save_figure
from benchmarks.processes import run_command
from benchmarks.results import Result
from cvar_anchor_scale.reporting.canvas import BLUE, GREY, RED, add_legend, make_figure

NEXT_YEARS_DELAY = 40  # minutes, as the idea page says


def _run_first_python_block(page):
    """Return the names that the block defines."""
    names = {}
    exec(re.search(r"(?s)```python\n(.*?)```", (DOCS / page).read_text())[1], names)
    return names


def draw_idea():
    """Draw the trips of the worked example, with the two lines that are fitted to them."""
    example = _run_first_python_block("idea.md")
    trips = example["trips"].to_pandas().drop_duplicates()
    usual = trips[trips.zone == "A"]
    jammed = trips[trips.zone == "jammed"]

    figure, axes = make_figure("Minutes", "Fare in dollars", 4.4)
    axes.plot(usual.minutes, usual.fare, "o", color=GREY, markersize=9, label="Nine usual zones")
    axes.plot(jammed.minutes, jammed.fare, "s", color=GREY, label="The jammed zone")
    next_year = usual.minutes + NEXT_YEARS_DELAY
    axes.plot(next_year, usual.fare, "s", color=GREY, fillstyle="none", label="Next year's jam")

    minutes = np.array([0, 68])
    for name, label, colour, style in (
        ("least_squares", "Least squares", RED, "--"),
        ("guarded", "CVaR anchor regression", BLUE, "-"),
    ):
        fares = example[name].predict({"minutes": minutes})
        axes.plot(minutes, fares, style, color=colour, label=label)
    axes.set(xlim=minutes, ylim=(0, None))
    add_legend(figure, *axes.get_legend_handles_labels(), 2)
    save_figure(figure, "idea")
    return Result(notes="Drew idea.svg.")


def photograph_tutorial():
    """Photograph the top of the report that the tutorial's `learn` writes."""
    if not find_browser():
        return NO_BROWSER
    page = (DOCS / "tutorial.md").read_text().replace("\\\n", " ")
    arguments = shlex.split(re.search(r"(?m)^cvar-anchor (learn .*)", page)[1])
    with tempfile.TemporaryDirectory() as folder:
        with contextlib.chdir(folder):
            _run_first_python_block("tutorial.md")
        run_command(*arguments, cwd=folder)
        photograph(Path(folder, "air/report.html"), "tutorial")
    return Result(notes="Took tutorial.png.")

"""The manual's pictures, and what its short spec with splines does on real trips."""

import re
import shutil
import subprocess
import tempfile
import tomllib
from pathlib import Path

import numpy as np

import cvar_anchor_scale as cas
from benchmarks.data import DOCS, HAS_SAMPLES, SAMPLES, SPEC
from benchmarks.paper_data import build_population_1, scan_arrays
from benchmarks.processes import run_command
from benchmarks.results import NO_SAMPLES, Result, format_risks, format_table
from cvar_anchor_scale import plots
from cvar_anchor_scale.reporting.canvas import COLOURS, GREY, add_legend, make_figure, to_svg

NO_BROWSER = Result(notes="Skipped: this needs Chromium.")


def find_browser():
    return shutil.which("chromium") or shutil.which("google-chrome")


def photograph(page, name):
    """Save the first screen of an HTML file, beside which the browser keeps its own files."""
    subprocess.run(
        [
            *(find_browser(), "--headless", "--no-sandbox", "--hide-scrollbars"),
            *("--disable-background-networking", "--disable-component-update"),
            *(f"--user-data-dir={page.parent}/browser", "--window-size=1080,790"),
            *(f"--screenshot={DOCS}/{name}.png", page.as_uri()),
        ],
        check=True,
        capture_output=True,
    )


def save_figure(figure, name):
    (DOCS / f"{name}.svg").write_text(to_svg(figure, name))


def _draw_robustness_set():
    """Draw the shifts that three settings guard against, in the paper's example 1."""
    angles = np.linspace(0, 2 * np.pi, 361)
    unit_shifts = np.column_stack([np.cos(angles), np.sin(angles)])
    directions = scan_arrays(unit_shifts, np.zeros(len(angles)), np.arange(len(angles)))
    population = build_population_1()

    figure, axes = make_figure("Shift in x₁", "Shift in x₂", 5.2)
    for gamma, alpha, colour in ((1, 1, GREY), (10, 1, COLOURS[0]), (1, 0.1, COLOURS[1])):
        needed = cas.coverage(population, directions, alpha=alpha, intercept="none").gammas
        # A unit shift that needs g is on the edge of the set for γ when stretched by √(γ / g).
        edge = unit_shifts.T * np.sqrt(gamma / needed)
        axes.plot(*edge, color=colour, label=f"γ = {gamma}, α = {alpha}")
    axes.plot([1, -1], [0, 0], "o", color="black", label="Common shifts, 90%")
    axes.plot([0, 0], [3, -3], "*", color="black", markersize=11, label="Rare shifts, 10%")
    axes.set_aspect("equal")
    add_legend(figure, *axes.get_legend_handles_labels(), 2)
    return figure


def draw_pictures():
    """Draw the robustness set, and the demo's trade-off of tail risk against mean risk."""
    save_figure(_draw_robustness_set(), "robustness-set")
    with tempfile.TemporaryDirectory() as folder:
        run_command("demo", "-o", folder)
        chosen = cas.Selection.load(f"{folder}/chosen.json")
        test = cas.Statistics.load(f"{folder}/test.parquet")
    save_figure(plots.trade_off(chosen.candidates.evaluate(test), chosen=chosen.model), "trade-off")
    return Result(notes="Drew robustness-set.svg and trade-off.svg.")


def compare_curves():
    """Measure the test risks of the manual's spec with splines against the paper's features."""
    if not HAS_SAMPLES:
        return NO_SAMPLES
    spec_text = re.search(r"(?s)```toml\n(.*?)```", (DOCS / "terms.md").read_text())[1]
    cases = [("The paper's features", SPEC, 0), ("This spec", tomllib.loads(spec_text), 1e-4)]
    rows = []
    grids = {}
    for name, spec, smooth in cases:
        train = cas.scan(spec, SAMPLES / "yellow/*2019-*")
        test = cas.scan(spec, SAMPLES / "yellow/*2020-*")
        grids[name] = cas.fit_grid(train, gamma=1, alpha=[1, 0.1], smooth=smooth)
        risks = map(format_risks, grids[name].evaluate(test))
        rows.append((name, len(train.features), f"{test.rows['used']:,}", *risks))

    _, tail_model = grids["This spec"]
    save_figure(plots.term_effect(tail_model, "distance_by_rate"), "curves")
    heads = ["Terms", "Coefficients", "Test rows", "γ = α = 1", "γ = 1, α = 0.1"]
    return Result(page=format_table(heads, rows))


def photograph_report():
    """Photograph the top of the report on real trips, for the README."""
    if not HAS_SAMPLES:
        return NO_SAMPLES
    if not find_browser():
        return NO_BROWSER
    features = "trip_distance,pickup_datetime,dropoff_datetime,rate_code_id,payment_type"
    with tempfile.TemporaryDirectory() as folder:
        run_command(
            *("learn", SAMPLES / "yellow/*2019*", "--holdout", SAMPLES / "yellow/*2020*"),
            *("--target", "ln(total_amount)", "--environment", "pickup_location_id"),
            *("--features", features, "-o", folder),
        )
        photograph(Path(folder, "report.html"), "report")
    return Result(notes="Took report.png.")

"""The manual's pictures, and what its short spec with splines does on real trips."""

import re
import shutil
import subprocess
import tempfile
import tomllib
from pathlib import Path

import numpy as np

import cvar_anchor_scale as cas
from benchmarks.data import HAS_SAMPLES, SAMPLES, SPEC
from benchmarks.measure import command, table
from benchmarks.paper import population_1, reduced
from cvar_anchor_scale import plots
from cvar_anchor_scale.reporting.canvas import COLOURS, GREY, add_legend, make_figure, to_svg

DOCS = Path(__file__).parents[1] / "docs"


def _save(figure, name):
    (DOCS / f"{name}.svg").write_text(to_svg(figure, name))


def _robustness_set():
    """A unit shift that needs γ = g is on the edge of the set for γ when stretched by √(γ / g)."""
    angles = np.linspace(0, 2 * np.pi, 361)
    units = np.column_stack([np.cos(angles), np.sin(angles)])
    directions = reduced(units, np.zeros(len(units)), np.arange(len(units)))
    figure, axes = make_figure("Shift in x₁", "Shift in x₂", 5.2)
    for (gamma, alpha), colour in zip(((1, 1), (10, 1), (1, 0.1)), (GREY, *COLOURS), strict=False):
        needed = cas.coverage(population_1(), directions, alpha=alpha, intercept="none").gammas
        axes.plot(
            *units.T * np.sqrt(gamma / needed), color=colour, label=f"γ = {gamma}, α = {alpha}"
        )
    axes.plot([1, -1], [0, 0], "o", color="black", label="Common shifts, 90%")
    axes.plot([0, 0], [3, -3], "*", color="black", markersize=11, label="Rare shifts, 10%")
    axes.set_aspect("equal")
    add_legend(figure, *axes.get_legend_handles_labels(), 2)
    return figure


def pictures():
    _save(_robustness_set(), "robustness-set")
    with tempfile.TemporaryDirectory() as folder:
        command("demo", "-o", folder)
        chosen = cas.Selection.load(f"{folder}/chosen.json")
        test = cas.Statistics.load(f"{folder}/test.parquet")
    _save(plots.trade_off(chosen.candidates.evaluate(test), chosen=chosen.model), "trade-off")


def curves():
    if not HAS_SAMPLES:
        return None
    text = re.search(r"(?s)```toml\n(.*?)```", (DOCS / "terms.md").read_text())[1]
    rows = []
    for name, spec, smooth in (
        ("The paper's features", SPEC, 0),
        ("This spec", tomllib.loads(text), 1e-4),
    ):
        train, test = (cas.scan(spec, SAMPLES / f"yellow/*{year}-*") for year in (2019, 2020))
        grid = cas.fit_grid(train, gamma=1, alpha=[1, 0.1], smooth=smooth)
        risks = (f"{own.mean_risk:.4f} / {own.tail_risk:.4f}" for own in grid.evaluate(test))
        rows.append((name, len(train.features), f"{test.rows['used']:,}", *risks))
    _save(plots.term_effect(grid[1], "distance_by_rate"), "curves")
    return table(["Terms", "Coefficients", "Test rows", "γ = α = 1", "γ = 1, α = 0.1"], rows)


def first_screen():
    """Photograph the top of the report on real trips, for the README. This needs Chromium."""
    browser = shutil.which("chromium") or shutil.which("google-chrome")
    if not (HAS_SAMPLES and browser):
        return
    features = "trip_distance,pickup_datetime,dropoff_datetime,rate_code_id,payment_type"
    with tempfile.TemporaryDirectory() as folder:
        command(
            *("learn", SAMPLES / "yellow/*2019*", "--holdout", SAMPLES / "yellow/*2020*"),
            *("--target", "ln(total_amount)", "--environment", "pickup_location_id"),
            *("--features", features, "-o", folder),
        )
        subprocess.run(
            [
                *(browser, "--headless", "--no-sandbox", "--hide-scrollbars"),
                *("--disable-background-networking", "--disable-component-update"),
                *(f"--user-data-dir={folder}/browser", "--window-size=1080,790"),
                *(f"--screenshot={DOCS}/report.png", Path(folder, "report.html").as_uri()),
            ],
            check=True,
            capture_output=True,
        )

"""The look that all figures share, and their conversion to SVG for a page."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cvar_anchor_scale.errors import import_extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

# People with the common kinds of colour blindness can tell these apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#7B4FA3", "#8C6D31")
BLUE, RED, *_ = COLOURS
GREY = "#444444"
LIGHT_GREY = "#dddddd"

WIDTH = 4.8  # In inches. At this width, text of 10 points can still be read on a phone.
_KEPT_AT_END = 8  # A shortened name keeps so many of its last letters, where names often differ.
_RASTER_DPI = 110


def make_figure(
    x_label: str, y_label: str, height: float = 4.0, *, is_laid_out: bool = True
) -> tuple[Figure, Axes]:
    """Return an empty figure and its axes.

    Unless `is_laid_out`, the caller sets the margins. That halves the time that drawing takes.
    """
    figure_type = import_extra("matplotlib.figure", "report").Figure
    figure = figure_type(figsize=(WIDTH, height), layout="constrained" if is_laid_out else None)
    axes = figure.subplots()
    # Users' names must not be read as TeX.
    axes.set_xlabel(x_label, parse_math=False)
    axes.set_ylabel(y_label, parse_math=False)
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#e6e6e6", linewidth=0.6)
    axes.locator_params(nbins=5)
    axes.ticklabel_format(useOffset=False)
    return figure, axes


def use_log_scale(axes: Axes, direction: str) -> None:
    """Give the axis "x" or "y" a log scale, with a few plain numbers as labels. Plot first."""
    from matplotlib import ticker

    axes.set(**{f"{direction}scale": "log"})
    axis: Axis = getattr(axes, f"{direction}axis")
    n_decades = float(np.ptp(np.log10(axis.get_view_interval())))
    if n_decades < 0.7:
        axis.set_major_locator(ticker.MaxNLocator(4))
    else:
        axis.set_major_locator(
            ticker.LogLocator(subs=_choose_leading_digits(n_decades), numticks=6)
        )
    axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: format_tick(value)))
    axis.set_minor_locator(ticker.NullLocator())


def _choose_leading_digits(n_decades: float) -> tuple[int, ...]:
    if n_decades > 2.6:
        return (1,)
    return (1, 3) if n_decades > 1.6 else (1, 2, 5)


def format_tick(value: float) -> str:
    """Write a round number briefly, such as 0.5, 2015, 20k or 1.5M."""
    for size, suffix, least in ((1e6, "M", 1e6), (1e3, "k", 1e4)):
        if least <= abs(value) < 1e12 and len(f"{abs(value) / size:g}") <= 4:
            return f"{value / size:g}{suffix}".replace("-", "−")
    return f"{value:.8g}".replace("-", "−")


def shorten(name: str, most: int = 22) -> str:
    """Return a user's name at a length that fits, and without letters that cannot be printed."""
    if not name:
        return '""'
    name = "".join(letter if letter.isprintable() else " " for letter in name)
    if len(name) <= most:
        return name
    n_at_end = min(_KEPT_AT_END, most // 2)
    return f"{name[: most - n_at_end - 1]}…{name[-n_at_end:]}"


def add_legend(
    figure: Figure, handles: Sequence[Any], labels: Sequence[str], n_columns: int
) -> None:
    """Put a legend below the axes, where it hides nothing."""
    legend = figure.legend(
        handles,
        labels,
        loc="outside lower center" if figure.get_layout_engine() else "lower center",
        ncols=n_columns,
        frameon=False,
        fontsize=9,
        columnspacing=1.2,
        handlelength=1.6,
    )
    for text in legend.get_texts():
        text.set_parse_math(False)


def to_svg(figure: Figure, name: str) -> str:
    """Return a figure as an <svg> element with real text. `name` makes its ids unique."""
    import matplotlib

    stream = io.StringIO()
    no_metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": name}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing")  # The browser has its own fonts.
        figure.savefig(stream, format="svg", metadata=no_metadata, dpi=_RASTER_DPI)
    document = stream.getvalue()
    element = document[document.index("<svg") :]
    element = re.sub(r'<g id="(\w[\w.]*_\d+)"', f'<g id="{name}-\\1"', element)
    return re.sub(r' d="[^"<>]*"', _compact_path, element)


def _compact_path(match: re.Match[str]) -> str:
    """Write a path on one line, to a hundredth of a point. That halves a page's size."""
    return re.sub(r"(\.\d\d)\d+", r"\1", " ".join(match[0].split(" \n")))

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
    from matplotlib.figure import Figure

COLOURS = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
    "#7B4FA3",
    "#8C6D31",
)  # colour-blind safe
GREY = "#444444"


def canvas(x_label: str, y_label: str, height: float = 4.0) -> tuple[Figure, Any]:
    """A figure narrow enough to be read on a phone, and its axes."""
    figure = import_extra("matplotlib.figure", "report").Figure(
        figsize=(4.8, height), layout="constrained"
    )
    axes = figure.subplots()
    axes.set_xlabel(x_label, parse_math=False)
    axes.set_ylabel(y_label, parse_math=False)
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#e6e6e6", linewidth=0.6)
    axes.locator_params(nbins=5)
    axes.ticklabel_format(useOffset=False)
    return figure, axes


def logarithmic(axes: Any, which: str) -> None:
    """A log scale with a few plain numbers as labels. Call it after plotting."""
    from matplotlib import ticker

    getattr(axes, f"set_{which}scale")("log")
    axis = getattr(axes, f"{which}axis")
    low, high = np.log10(sorted(axis.get_view_interval()))
    if high - low < 0.7:
        axis.set_major_locator(ticker.MaxNLocator(4))
    else:
        axis.set_major_locator(
            ticker.LogLocator(
                subs=(1,) if high - low > 2.6 else (1, 3) if high - low > 1.6 else (1, 2, 5),
                numticks=6,
            )
        )
    axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def short(name: str, most: int = 22) -> str:
    """A user's name at a length that fits, with its end, where names often differ."""
    name = "".join(letter if letter.isprintable() else " " for letter in name) or '""'
    return name if len(name) <= most else f"{name[: most - 9]}…{name[-8:]}"


def legend(figure: Any, handles: Sequence[Any], labels: Sequence[str], columns: int) -> None:
    """A legend below the axes, where it hides nothing. Names are not read as TeX."""
    box = figure.legend(
        handles,
        labels,
        loc="outside lower center",
        ncols=columns,
        frameon=False,
        fontsize=9,
        columnspacing=1.2,
    )
    for text in box.get_texts():
        text.set_parse_math(False)


def svg(figure: Any, salt: str) -> str:
    """The figure as an <svg> element with real text. `salt` keeps its ids apart from other figures'."""
    import matplotlib

    out = io.StringIO()
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": salt}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser has its own fonts
        figure.savefig(
            out, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type"))
        )
    text = out.getvalue()
    return re.sub(r'<g id="(\w[\w.]*_\d+)"', f'<g id="{salt}-\\1"', text[text.index("<svg") :])

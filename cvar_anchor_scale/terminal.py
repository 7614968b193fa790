"""Paragraphs and tables as plain text for a terminal of 80 columns.

The command line prints these strings, and `Model.summary` returns them. They hold names from users'
data, so every function here keeps such names from acting as control codes.

Tables are laid out here and not by Rich. Importing Rich's tables adds a tenth to the time of a
whole `cvar-anchor fit`, and we would still have to choose the widths, since Rich cuts cells off.
"""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Sequence
from typing import NamedTuple

LINE_WIDTH = 80

_COLUMN_GAP = 2
_LEAST_NAME_WIDTH = 24  # the column of names is not narrowed below this to make room for values


def format_cell(value: object) -> str:
    """Write a value as tables show it: "0.333333" for 1 / 3, "1,200" for 1200 and "" for None."""
    if value is None:
        return ""
    if isinstance(value, float):
        return f"{value:.6g}"
    if type(value) is int:  # `isinstance` would also take booleans
        return f"{value:,}"
    return str(value)


def escape_unprintable(text: str) -> str:
    r"""Replace control characters by escapes such as \x1b, so that they cannot act on the terminal.

    Line breaks are kept.
    """
    characters = []
    for character in text:
        if character.isprintable() or character == "\n":
            characters.append(character)
        else:
            characters.append(repr(character).strip("'"))
    return "".join(characters)


def wrap_text(text: str) -> str:
    """Break text into lines of up to 80 characters.

    A longer word, such as a path, stays whole so that it can be copied.
    """
    wrapper = textwrap.TextWrapper(LINE_WIDTH, break_long_words=False, break_on_hyphens=False)
    lines = escape_unprintable(text).split("\n")
    return "\n".join(wrapper.fill(line) for line in lines)


class _Column(NamedTuple):
    """One column of a table, as text."""

    heading: str  # may have several lines
    cells: list[str]  # one line each
    width: int


def format_table(heads: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Lay out a table within 80 columns, without cutting off any of its cells.

    The first cell of a row is its name, and the others are its values. `heads` has the heading of
    each column, which may hold line breaks. For example:

        model          objective    gap
        -------------------------------
        least squares    2.06365  4e-64

    A name that leaves too little room for the values gets a line of its own above them. Columns
    that still do not fit go into a further table below, which repeats the names.
    """
    names, *value_columns = _build_columns(heads, rows)

    room_for_names = LINE_WIDTH - _measure_values(value_columns)
    name_width = min(names.width, max(room_for_names, _LEAST_NAME_WIDTH))
    names = names._replace(width=name_width)

    tables = _split_into_tables(value_columns, room=LINE_WIDTH - name_width)
    return "\n\n".join(_draw_table(names, columns) for columns in tables)


def _build_columns(heads: Sequence[str], rows: Iterable[Sequence[object]]) -> list[_Column]:
    """Turn rows of values into columns of text, each as wide as its widest line."""
    columns = []
    for head, *values in zip(heads, *rows, strict=True):
        heading = escape_unprintable(head)
        cells = [escape_unprintable(format_cell(value)).replace("\n", " ") for value in values]
        width = max(len(line) for line in heading.split("\n") + cells)
        columns.append(_Column(heading=heading, cells=cells, width=width))
    return columns


def _measure_values(columns: Sequence[_Column]) -> int:
    """Return the width of some columns of values, with the gap before each."""
    return sum(_COLUMN_GAP + column.width for column in columns)


def _split_into_tables(columns: Sequence[_Column], room: int) -> list[list[_Column]]:
    """Share out columns of values, in order, among tables in which they take at most `room`.

    A column that is too wide even alone gets a table to itself.
    """
    tables: list[list[_Column]] = [[]]
    for column in columns:
        last_table = tables[-1]
        if last_table and _measure_values([*last_table, column]) > room:
            tables.append([column])
        else:
            last_table.append(column)
    return tables


def _draw_table(names: _Column, value_columns: Sequence[_Column]) -> str:
    """Draw one table, with each name that is wider than its column above its row."""
    # Headings with fewer lines than the others are aligned at the bottom.
    headings = [column.heading.split("\n") for column in (names, *value_columns)]
    n_heading_lines = max(map(len, headings))
    headings = [[""] * (n_heading_lines - len(heading)) + heading for heading in headings]
    heading_rows = zip(*headings, strict=True)
    rows = zip(names.cells, *(column.cells for column in value_columns), strict=True)

    lines = []
    for name, *values in (*heading_rows, *rows):
        if len(name) > names.width:
            lines.extend(textwrap.wrap(name, LINE_WIDTH))
            name = ""
        line = name.ljust(names.width)
        for value, column in zip(values, value_columns, strict=True):
            line += value.rjust(_COLUMN_GAP + column.width)
        lines.append(line.rstrip())

    lines.insert(n_heading_lines, "-" * (names.width + _measure_values(value_columns)))
    return "\n".join(lines)

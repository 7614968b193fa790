"""The base class of results that can be shown as a table, such as `Statistics` and `Model`."""

from __future__ import annotations

import html
from collections.abc import Iterable
from typing import TYPE_CHECKING

from cvar_anchor_scale.errors import SpecError
from cvar_anchor_scale.terminal import format_cell

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa

# How much of a table a notebook shows.
_MOST_ROWS = 30
_MOST_COLUMNS = 12


class Tabular:
    """A mix-in that gives a class with `to_arrow` a pandas table and a display in notebooks."""

    def to_arrow(self) -> pa.Table:
        """Return the content as a PyArrow table. Each subclass defines its own columns."""
        raise NotImplementedError

    def to_pandas(self) -> pd.DataFrame:
        """Convert the table of `to_arrow` to pandas.

        Returns:
            A DataFrame with the same rows and columns.

        Raises:
            SpecError: pandas is not installed.

        Examples:
            >>> cas.Model.load("chosen.json").to_pandas().shape
            (25, 2)
        """
        try:
            return self.to_arrow().to_pandas()
        except ImportError as error:
            raise SpecError("This needs pandas: pip install pandas") from error

    def _repr_html_(self) -> str:
        """Return what a notebook displays."""
        # These classes keep a notebook from reading names with dollar signs as mathematics.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<p><code>{html.escape(repr(self))}</code></p>{self._format_html()}</div>"
        )

    def _format_html(self) -> str:
        """Return what a notebook displays below the `repr`."""
        return format_html_table(self.to_arrow())


def format_html_paragraph(text: str) -> str:
    """Write text as a paragraph of HTML."""
    return f"<p>{html.escape(text)}</p>"


def format_html_table(table: pa.Table) -> str:
    """Write the top left corner of a table as HTML, with the table's size if that is not all."""
    n_shown_columns = min(table.num_columns, _MOST_COLUMNS)
    corner = table.select(list(range(n_shown_columns))).slice(0, _MOST_ROWS)

    head = _format_html_row(corner.column_names, tag="th")
    columns = [column.to_pylist() for column in corner.columns]
    body = "".join(_format_html_row(row, tag="td") for row in zip(*columns, strict=True))
    content = f"<table><thead>{head}</thead><tbody>{body}</tbody></table>"
    if corner.shape != table.shape:
        content += format_html_paragraph(f"{len(table):,} rows × {table.num_columns} columns")
    return content


def _format_html_row(values: Iterable[object], tag: str) -> str:
    """Write one row as HTML, with each value escaped and inside the given tag."""
    cells = "".join(f"<{tag}>{html.escape(format_cell(value))}</{tag}>" for value in values)
    return f"<tr>{cells}</tr>"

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
        """Return what a notebook displays: the `repr`, and the top left corner of the table."""
        table = self.to_arrow()
        n_shown_columns = min(table.num_columns, _MOST_COLUMNS)
        corner = table.select(list(range(n_shown_columns))).slice(0, _MOST_ROWS)

        content = f"<p><code>{html.escape(repr(self))}</code></p>{_format_html_table(corner)}"
        if corner.shape != table.shape:
            content += f"<p>{len(table):,} rows × {table.num_columns} columns</p>"

        # These classes keep a notebook from reading names with dollar signs as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{content}</div>'


def _format_html_table(table: pa.Table) -> str:
    """Write a whole table as HTML."""
    head = _format_html_row(table.column_names, tag="th")
    columns = [column.to_pylist() for column in table.columns]
    body = "".join(_format_html_row(row, tag="td") for row in zip(*columns, strict=True))
    return f"<table><thead>{head}</thead><tbody>{body}</tbody></table>"


def _format_html_row(values: Iterable[object], tag: str) -> str:
    """Write one row as HTML, with each value escaped and inside the given tag."""
    cells = "".join(f"<{tag}>{html.escape(format_cell(value))}</{tag}>" for value in values)
    return f"<tr>{cells}</tr>"

"""Moves between NumPy, Arrow and small tables for people.

`pyarrow.array` and `Array.to_numpy` import pandas when it is installed, which takes longer than a whole fit. The
conversions here go through the buffers instead.
"""

from __future__ import annotations

import html
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvar_anchor_scale.errors import SpecError

WIDTH = 80
_LEAST_NAME = 24


def arrow_numbers(values: NDArray[Any]) -> Any:
    """An Arrow array over a NumPy vector of numbers."""
    import pyarrow as pa

    values = np.ascontiguousarray(values)
    return pa.Array.from_buffers(
        pa.from_numpy_dtype(values.dtype), len(values), [None, pa.py_buffer(values)]
    )


def arrow_texts(names: Sequence[str]) -> Any:
    """An Arrow array of strings."""
    import pyarrow as pa

    encoded = [name.encode() for name in names]
    offsets = np.cumsum([0, *map(len, encoded)]).astype(np.int32)
    return pa.StringArray.from_buffers(
        len(names), pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded))
    )


def numpy_numbers(array: Any) -> NDArray[Any]:
    """A read-only view of an Arrow array of numbers or times. Where the array is null, the value is arbitrary."""
    import pyarrow as pa

    kind = (
        "f"
        if pa.types.is_floating(array.type)
        else "u"
        if pa.types.is_unsigned_integer(array.type)
        else "i"
    )
    dtype = np.dtype(f"{kind}{array.type.byte_width}")
    view = np.frombuffer(
        array.buffers()[1] or b"", dtype, len(array), array.offset * dtype.itemsize
    )
    view.flags.writeable = False
    return view


def validity(array: Any) -> NDArray[np.bool_]:
    """Which values are not null, for an Arrow array that has nulls."""
    bits = np.frombuffer(array.buffers()[0], np.uint8)
    return np.unpackbits(bits, count=array.offset + len(array), bitorder="little")[
        array.offset :
    ].view(np.bool_)


def with_values(array: Any, values: NDArray[Any], kind: Any) -> Any:
    """An Arrow array of new values under another array's nulls."""
    import pyarrow as pa

    bitmap = array.buffers()[0] if array.null_count else None
    if bitmap and array.offset:
        bitmap = pa.py_buffer(np.packbits(validity(array), bitorder="little"))
    return pa.Array.from_buffers(kind, len(array), [bitmap, pa.py_buffer(values)], array.null_count)


def cell_text(value: object) -> str:
    """A value as a table shows it."""
    if isinstance(value, float):
        return f"{value:.6g}"
    return "" if value is None else f"{value:,}" if type(value) is int else str(value)


def printable(text: str) -> str:
    """Text in which control characters from users' data cannot act on the terminal."""
    return "".join(
        letter if letter.isprintable() or letter == "\n" else repr(letter)[1:-1] for letter in text
    )


def wrapped(text: str) -> str:
    """Text in lines of up to 80 letters. A longer word, such as a path, stays whole so that it can be copied."""
    lines = printable(text).split("\n")
    return "\n".join(
        textwrap.fill(line, WIDTH, break_long_words=False, break_on_hyphens=False) for line in lines
    )


def text_table(heads: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A table within 80 columns. A long name gets a line of its own, and columns that are left over go below."""
    cells = [[printable(cell_text(value)).replace("\n", " ") for value in row] for row in rows]
    titles = [printable(head).split("\n") for head in heads]
    depth = max(map(len, titles))
    lines = [
        *map(list, zip(*([""] * (depth - len(own)) + own for own in titles), strict=True)),
        *cells,
    ]
    first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
    first = min(first, max(WIDTH - sum(widths) - 2 * len(widths), _LEAST_NAME))
    groups: list[list[int]] = [[]]
    for i, width in enumerate(widths):
        if groups[-1] and first + sum(widths[own] + 2 for own in groups[-1]) + width + 2 > WIDTH:
            groups.append([])
        groups[-1].append(i)
    tables = []
    for group in groups:
        texts = []
        for name, *values in lines:
            *above, last = [name] if len(name) <= first else [*textwrap.wrap(name, WIDTH), ""]
            texts += [
                *above,
                "  ".join(
                    [last.ljust(first), *(values[i].rjust(widths[i]) for i in group)]
                ).rstrip(),
            ]
        texts.insert(depth, "-" * (first + sum(widths[i] + 2 for i in group)))
        tables.append("\n".join(texts))
    return "\n\n".join(tables)


class Tabular:
    """Gives a class with `to_arrow` a pandas table and a notebook display."""

    def to_arrow(self) -> Any:
        """The content as a PyArrow table."""
        raise NotImplementedError

    def to_pandas(self) -> Any:
        """Give the table of `to_arrow` to pandas.

        Returns:
            A DataFrame.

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
        table = self.to_arrow()
        shown = table.select(list(range(min(table.num_columns, 12)))).slice(0, 30)
        head = "".join(f"<th>{html.escape(name)}</th>" for name in shown.column_names)
        body = "".join(
            "<tr>" + "".join(f"<td>{html.escape(cell_text(value))}</td>" for value in row) + "</tr>"
            for row in zip(*(column.to_pylist() for column in shown.columns), strict=True)
        )
        more = (
            f"<p>{len(table):,} rows × {table.num_columns} columns</p>"
            if shown.shape != table.shape
            else ""
        )
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p><code>{html.escape(repr(self))}</code></p>'
            f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>{more}</div>"
        )

"""Lays out SELECT statements, and refuses those that pass an engine's limits.

Users' text can hold line breaks inside quotes, so nothing here indents or rewrites finished SQL.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from cvar_anchor_scale.errors import SpecError
from cvar_anchor_scale.warehouse.dialect import Dialect

_LONGEST_COMMENT = 160
_LONGEST_INLINE_COMMENT = 40


class TooLargeError(SpecError):
    """A statement has more columns or text than the engine takes."""


class Step(NamedTuple):
    """A common table expression: a SELECT under a name, with a comment on what it does."""

    name: str
    select: str
    comment: str = ""


def write_select(
    columns: Mapping[str, str],
    source: str,
    *clauses: str,
    comments: Mapping[str, str] | None = None,
) -> str:
    """Write a SELECT with a line for each column.

    `columns` has the SQL of each by its name, and `comments` may have a line to stand above it.
    """
    lines = []
    for name, text in columns.items():
        line = text if text == name else f"{text} AS {name}"
        if comments and name in comments:
            line = f"{write_comment(comments[name])}\n  {line}"
        lines.append(line)
    return "\n".join(["SELECT\n  " + ",\n  ".join(lines), f"FROM {source}", *filter(None, clauses)])


def keep_columns(*names: str) -> dict[str, str]:
    """Return columns for `write_select` that are passed on as they are."""
    return {name: name for name in names}


def as_subquery(select: str, name: str) -> str:
    """Write a SELECT as something to select from."""
    return f"(\n{select}\n) AS {name}"


def write_with(steps: Sequence[Step], last_select: str) -> str:
    """Write a statement of some steps, and a SELECT that reads them."""
    texts = []
    for step in steps:
        heading = f"{write_comment(step.comment)}\n" if step.comment else ""
        texts.append(f"{heading}{step.name} AS (\n{step.select}\n)")
    return "WITH\n" + ",\n".join(texts) + "\n" + last_select


def write_constants(names: Sequence[str], rows: Sequence[Sequence[int]]) -> str:
    """Write a small table of whole numbers. Engines share no syntax for VALUES."""
    first_row = ", ".join(f"{value} AS {name}" for value, name in zip(rows[0], names, strict=True))
    other_rows = [", ".join(map(str, row)) for row in rows[1:]]
    return "\nUNION ALL ".join(f"SELECT {row}" for row in [first_row, *other_rows])


def write_comment(text: str) -> str:
    """Write a comment of one line, which stays a comment whatever the text is."""
    return f"-- {_make_harmless(text, _LONGEST_COMMENT)}"


def write_inline_comment(text: str) -> str:
    """Write a short comment that can stand inside an expression."""
    without_stars = text.replace("*", "×")  # A star beside a slash would end it, or open another.
    return f"/* {_make_harmless(without_stars, _LONGEST_INLINE_COMMENT)} */"


def _make_harmless(text: str, most_length: int) -> str:
    printable = "".join(character if character.isprintable() else " " for character in text)
    # Spark expands ${x} even in comments, and simple clients split a script at any semicolon.
    line = re.sub(r"\s+", " ", printable).replace("${", "$ {").replace(";", ",")
    if len(line) > most_length:
        line = line[: most_length - 3] + "..."
    return line.rstrip("\\ ")  # In some engines a last backslash continues the line.


def finish_statement(text: str, dialect: Dialect, *, n_columns: int, advice: str) -> str:
    """Add the settings that a long statement needs, or refuse it with some advice.

    `n_columns` counts the columns of its widest SELECT.
    """
    if dialect.settings and len(text.encode()) > dialect.settings_from_bytes:
        text = f"{text}\n{dialect.settings}"
    sizes = [
        (n_columns, dialect.most_columns, "columns"),
        (len(text.encode()), dialect.most_bytes, "bytes"),
    ]
    for size, most, unit in sizes:
        if most and size > most:
            raise TooLargeError(
                f"The query needs {size:,} {unit}, and {dialect.name} allows {most:,}. {advice}"
            )
    return text

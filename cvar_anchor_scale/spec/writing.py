"""Writes a spec as TOML that people can edit.

`init` and `learn` explain their choices in comments, and each entry is kept on one line. That
layout is the reason for not using a general TOML writer.
"""

from __future__ import annotations

import json
import re
import textwrap
from collections.abc import Mapping, Sequence

from cvar_anchor_scale.terminal import LINE_WIDTH, escape_unprintable

_BARE_KEY = re.compile(r"[\w-]+", re.ASCII)


def format_toml(
    document: Mapping[str, object], notes: Mapping[str, str], closing: Sequence[str] = ()
) -> str:
    """Return a document as TOML, with comments.

    A note goes above the entry of its name, or above a table if its name is like "[spline]". The
    note named "" opens the file, and the paragraphs of `closing` end it.
    """
    lines = _comment_lines(notes.get("", ""))

    # In TOML, the plain keys must come before the first table.
    for key, value in document.items():
        if not isinstance(value, Mapping):
            lines.append(f"{key} = {_format_value(value)}")

    for table_name, table in document.items():
        if not isinstance(table, Mapping):
            continue
        heading = f"[{table_name}]"
        lines.append("")
        lines.extend(_comment_lines(notes.get(heading, "")))
        lines.append(heading)
        for name, entry in table.items():
            lines.extend(_comment_lines(notes.get(name, "")))
            lines.append(_format_pair(name, entry))

    if closing:
        lines.append("")
    for paragraph in closing:
        lines.extend(_comment_lines(paragraph))
    return "\n".join(lines) + "\n"


def _format_pair(name: str, value: object) -> str:
    key = name if _BARE_KEY.fullmatch(name) else _format_value(name)
    return f"{key} = {_format_value(value)}"


def _format_value(value: object) -> str:
    if isinstance(value, Mapping):
        pairs = [_format_pair(name, inner) for name, inner in value.items()]
        return "{ " + ", ".join(pairs) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_format_value, value)) + "]"
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    if isinstance(value, str) and '"' in value and "'" not in value and value.isprintable():
        # A literal string keeps SQL's quoted names readable: '"Trip distance" / 2'.
        return f"'{value}'"
    # JSON's strings, integers and booleans are valid TOML, except that TOML forbids a raw DEL.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _comment_lines(text: str) -> list[str]:
    return textwrap.wrap(
        escape_unprintable(text),
        LINE_WIDTH,
        initial_indent="# ",
        subsequent_indent="# ",
        break_on_hyphens=False,
    )

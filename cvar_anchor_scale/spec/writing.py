"""A spec as TOML that people can edit."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping, Sequence
from textwrap import wrap
from typing import Any

from cvar_anchor_scale.tables import WIDTH, printable


def _key(name: str) -> str:
    return name if re.fullmatch(r"[\w-]+", name, re.ASCII) else _value(name)


def _value(value: Any) -> str:
    if isinstance(value, Mapping):
        return (
            "{ " + ", ".join(f"{_key(name)} = {_value(own)}" for name, own in value.items()) + " }"
        )
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    if isinstance(value, str) and '"' in value and "'" not in value and value.isprintable():
        return f"'{value}'"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _comment(text: str) -> list[str]:
    return wrap(
        printable(text), WIDTH, initial_indent="# ", subsequent_indent="# ", break_on_hyphens=False
    )


def toml_text(
    document: Mapping[str, Any], notes: Mapping[str, str], closing: Sequence[str] = ()
) -> str:
    """`notes` go above the entries or "[tables]" of those names, and that of "" on top."""
    lines = _comment(notes.get("", ""))
    lines += [
        f"{name} = {_value(own)}" for name, own in document.items() if not isinstance(own, Mapping)
    ]
    for table, entries in (
        (name, own) for name, own in document.items() if isinstance(own, Mapping)
    ):
        lines += ["", *_comment(notes.get(f"[{table}]", "")), f"[{table}]"]
        for name, own in entries.items():
            lines += [*_comment(notes.get(name, "")), f"{_key(name)} = {_value(own)}"]
    return (
        "\n".join(
            [
                *lines,
                *([""] if closing else []),
                *(line for own in closing for line in _comment(own)),
            ]
        )
        + "\n"
    )

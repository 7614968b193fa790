"""Reads TOML files and checks the shape of their tables, for specs and job files alike.

Throughout, `where` names the place in the user's file for messages, such as "[spline] distance".
"""

from __future__ import annotations

import codecs
import tomllib
from collections.abc import Iterable, Mapping
from typing import Any

from cvar_anchor_scale.errors import DataError, SpecError, suggest_nearest
from cvar_anchor_scale.storage.files import Location, locate, read_bytes

_MOST_BYTES = 4_000_000


def load_toml(location: Location) -> dict[str, Any]:
    """Read a TOML file as any editor saves it: in UTF-8 or UTF-16, with or without a BOM."""
    name = locate(location).name
    try:
        content = read_bytes(location, most=_MOST_BYTES)
        is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return tomllib.loads(content.decode("utf-16" if is_utf16 else "utf-8-sig"))
    except DataError as error:
        raise SpecError(str(error)) from error
    except UnicodeDecodeError as error:
        raise SpecError(
            f"{name} is not UTF-8 text. Expected a TOML file, saved as UTF-8."
        ) from error
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise SpecError(f"{name} is not valid TOML: {error}.") from error


def check_table(
    value: object, where: str, keys: Iterable[str] | None = None, required: Iterable[str] = ()
) -> dict[str, Any]:
    """Return a copy of a table, after checking its keys. None counts as an empty table.

    Only `keys` are allowed, or any name if that is None. The `required` ones must have a value.
    """
    if value is None:
        value = {}
    if not isinstance(value, Mapping):
        raise SpecError(f"{where} must be a table of `name = value`, not {value!r}.")

    allowed = None if keys is None else list(keys)
    for key in value:
        if not isinstance(key, str) or not key.strip():
            raise SpecError(f"{where} has the name {key!r}; names must be non-empty text.")
        if allowed is not None and key not in allowed:
            raise SpecError(f"Unknown key {key!r} in {where}. {suggest_nearest(key, allowed)}")
    for key in required:
        if value.get(key) is None:
            raise SpecError(f"{where} needs the key {key!r}.")
    return dict(value)


def check_texts(value: object, where: str) -> tuple[str, ...]:
    """Return one string, or a list of strings, as a tuple."""
    if isinstance(value, str):
        return (value,)
    if isinstance(value, list | tuple) and all(isinstance(text, str) for text in value):
        return tuple(value)
    raise SpecError(f"{where} must be text in quotes or a list of such, not {value!r}.")

"""Reading TOML files and checking their tables, for specs and jobs alike."""

from __future__ import annotations

import codecs
import tomllib
from collections.abc import Iterable, Mapping
from typing import Any

from cvar_anchor_scale.errors import DataError, SpecError, suggest_nearest
from cvar_anchor_scale.storage.files import Location, locate, read_bytes


def load_toml(location: Location) -> dict[str, Any]:
    """A TOML file as any editor saves it."""
    name = locate(location).name
    try:
        data = read_bytes(location, most=4_000_000)
        utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return tomllib.loads(data.decode("utf-16" if utf16 else "utf-8-sig"))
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
    """A table with only the given keys (any, if None) and all the required ones."""
    value = {} if value is None else value
    if not isinstance(value, Mapping):
        raise SpecError(f"{where} must be a table of `name = value`, not {value!r}.")
    valid = None if keys is None else list(keys)
    for key in value:
        if not isinstance(key, str) or not key.strip():
            raise SpecError(f"{where} has the name {key!r}; names must be non-empty text.")
        if valid is not None and key not in valid:
            raise SpecError(f"Unknown key {key!r} in {where}. {suggest_nearest(key, valid)}")
    for key in required:
        if value.get(key) is None:
            raise SpecError(f"{where} needs the key {key!r}.")
    return dict(value)


def check_texts(value: object, where: str) -> tuple[str, ...]:
    """One string or a list of strings."""
    items = [value] if isinstance(value, str) else value
    if not isinstance(items, list | tuple) or not all(isinstance(item, str) for item in items):
        raise SpecError(f"{where} must be text in quotes or a list of such, not {value!r}.")
    return tuple(items)

"""Reads TOML files, for specs and job files alike."""

from __future__ import annotations

import codecs
import tomllib
from typing import Any

from cvar_anchor_scale.errors import DataError, SpecError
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

"""The values in a job file: variables from the environment, paths, text and flags."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from typing import Any

from cvar_anchor_scale.errors import SpecError
from cvar_anchor_scale.storage.file_uris import is_file_uri
from cvar_anchor_scale.storage.secrets import is_uri

_VARIABLE = re.compile(r"(?P<escape>\$?)\$\{(?P<name>\w+)\}")


def expand_variables(value: Any) -> Any:
    """Return a value with each ${NAME} taken from the environment. $${NAME} is the text ${NAME}."""
    if isinstance(value, dict):
        return {key: expand_variables(member) for key, member in value.items()}
    if isinstance(value, list):
        return list(map(expand_variables, value))
    return _VARIABLE.sub(_fill_in, value) if isinstance(value, str) else value


def _fill_in(variable: re.Match[str]) -> str:
    if variable["escape"]:
        return variable[0].removeprefix("$")
    if variable["name"] not in os.environ:
        raise SpecError(f"The environment variable {variable['name']} is not set.")
    return os.environ[variable["name"]]


def escape_variables(text: str) -> str:
    """Return what a job file must have for `expand_variables` to give this text."""
    return re.sub(r"\$\{\w+\}", r"$\g<0>", text)


def read_text(entries: Mapping[str, Any], key: str) -> str | None:
    """Return a key's text, or None if the key is absent."""
    text = entries.get(key)
    if text is not None and (not isinstance(text, str) or not text):
        raise SpecError(f"{key} must be text in quotes, and not empty.")
    return text


def read_flag(entries: Mapping[str, Any], key: str) -> bool:
    """Return a key's truth value, or False if the key is absent."""
    flag = entries.get(key, False)
    if not isinstance(flag, bool):
        raise SpecError(f"{key} must be true or false.")
    return flag


def read_location(entries: Mapping[str, Any], key: str, folder: str) -> str | None:
    """Return a key's URI, or its path made absolute, or None if the key is absent."""
    text = read_text(entries, key)
    return None if text is None else resolve_location(text, folder)


def is_plain_path(text: str) -> bool:
    """Whether a location is a path, and not a URI of any kind."""
    return not (is_uri(text) or is_file_uri(text))


def resolve_location(text: str, folder: str) -> str:
    """Make a path that is relative to the job file's folder absolute. A URI stays as it is."""
    if not is_plain_path(text):
        return text
    return os.path.normpath(os.path.join(folder, os.path.expanduser(text)))

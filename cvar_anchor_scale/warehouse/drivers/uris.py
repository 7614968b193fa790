"""Takes a warehouse's URI apart. Each is spelt as that engine's SQLAlchemy dialect spells it."""

from __future__ import annotations

import os
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

from cvar_anchor_scale.errors import DataError, SpecError, check_choice
from cvar_anchor_scale.storage.secrets import redact

_BOOLEANS = {"true": True, "false": False}


@dataclass(frozen=True, kw_only=True)
class Uri:
    """The parts of scheme://user:password@host:port/path?options, without percent-encoding."""

    user: str | None
    password: str | None
    host: str
    port: int | None
    path: list[str]
    options: dict[str, Any]

    @classmethod
    def parse(cls, uri: str, valid_options: Collection[str] | None = None) -> Uri:
        """Split a URI. By default any option is accepted."""
        try:
            parts = urlsplit(uri)
            port = parts.port
        except ValueError:  # whose message would quote a piece of the password
            raise SpecError(
                f"{redact(uri)} is not a valid URI. In a password, write / as %2F and # as %23."
            ) from None

        options = {key: _BOOLEANS.get(text.lower(), text) for key, text in parse_qsl(parts.query)}
        if valid_options is not None:
            for key in options:
                check_choice("URI option", key, valid_options)
        return cls(
            user=parts.username and unquote(parts.username),
            password=parts.password and unquote(parts.password),
            host=parts.hostname or "",
            port=port,
            path=[unquote(part) for part in parts.path.split("/") if part],
            options=options,
        )

    def name_path(self, *names: str) -> dict[str, str]:
        """Return the path's parts under these names, as far as it has any."""
        return dict(zip(names, self.path, strict=False))


def drop_unset(**options: object) -> dict[str, Any]:
    """Leave out the options that are None or empty, so that a driver uses its defaults."""
    return {name: value for name, value in options.items() if value not in (None, "")}


def find_database_file(uri: str, engine: str) -> str:
    """Return the real path of a file, given as a path or as a URI whose scheme is the engine.

    In engine:///a/b, the path can be /a/b, or a/b as SQLAlchemy has it.
    """
    path = uri.removeprefix(f"{engine.lower()}://")
    for candidate in (path, path.removeprefix("/")):
        if os.path.isfile(candidate):
            return os.path.realpath(candidate)
    raise DataError(
        f"There is no {engine} database at {redact(uri)}. Give its path, or a warehouse's URI."
    )

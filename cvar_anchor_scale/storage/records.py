"""Small records that local files, objects and web files all return."""

from __future__ import annotations

from typing import Generic, NamedTuple, TypeVar

FileKind = TypeVar("FileKind", covariant=True)


class Stamp(NamedTuple):
    """What shows whether a file has changed, without reading its content."""

    size: int  # in bytes
    version: str | None  # changes whenever the content does; None if the server gives none


class FoundFile(NamedTuple, Generic[FileKind]):
    """One of the files that a location names."""

    file: FileKind
    came_along: bool  # a folder or a glob brought it in, and it was not named itself

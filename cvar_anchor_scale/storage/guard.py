"""Keeps an output from taking the place of an input."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator

from cvar_anchor_scale.errors import Error, SpecError
from cvar_anchor_scale.storage.files import File, Location, check_writable, find, locate
from cvar_anchor_scale.storage.local import LocalFile
from cvar_anchor_scale.storage.secrets import is_uri
from cvar_anchor_scale.storage.table_formats import InTable


def _files(inputs: Iterable[Location], like: File) -> Iterator[File]:
    """The files that the inputs name, in the same kind of storage. A wrong input is left to whoever reads it."""
    for location in (os.fspath(own) for own in inputs):
        if location.startswith("duckdb://"):
            path = location.removeprefix("duckdb://")
            yield from _files([path, path.removeprefix("/")], like)
        elif is_uri(location.removeprefix("file://")) != isinstance(like, LocalFile):
            try:
                yield from (
                    (file for file, _ in find(location))
                    if type(locate(location)) is type(like)
                    else ()
                )
            except InTable as table:  # any file in its folder may be part of it
                yield from [like] * like.address.startswith(
                    locate(table.root).address.partition("#")[0] + "/"
                )
            except Error:
                continue


def check_output(output: Location, inputs: Iterable[Location]) -> None:
    """Refuse an output that cannot be written, or that is one of the files which the inputs name."""
    check_writable(output)
    target = locate(output)
    if isinstance(target, LocalFile) and not os.path.exists(target.path):
        return
    for file in _files(inputs, target):
        # On a disk that ignores letter case, two spellings can be one file.
        same = (
            isinstance(file, LocalFile)
            and os.path.exists(file.path)
            and os.path.samefile(file.path, target.path)
        )
        if same or file.address == target.address:
            raise SpecError(f"The output {target.name} is also an input. Write it somewhere else.")


def check_outside(folder: Location, inputs: Iterable[Location]) -> None:
    """Refuse inputs that lie in a local folder whose files will be deleted."""
    target = locate(folder)
    if isinstance(target, LocalFile) and os.path.isdir(target.path):
        for file in _files(inputs, target):
            if file.address.startswith(target.address + os.sep):
                raise SpecError(
                    f"The input {file.name} is in {target.name}, where old runs are deleted. Move it."
                )

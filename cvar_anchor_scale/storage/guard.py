"""Keeps a command from overwriting or deleting its own inputs.

Commands and jobs make these checks before they start to work. An input may be a folder or a glob,
so the checks list its files and do not just compare the two texts.
"""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator

from cvar_anchor_scale.errors import Error, SpecError
from cvar_anchor_scale.storage.files import File, Location, check_writable, find_files, locate
from cvar_anchor_scale.storage.local import LocalFile
from cvar_anchor_scale.storage.table_formats import InTableError


def check_output(output: Location, inputs: Iterable[Location]) -> None:
    """Refuse an output that cannot be written, or that is one of the files of the inputs."""
    check_writable(output)
    target = locate(output)
    if isinstance(target, LocalFile) and not os.path.exists(target.path):
        return

    for file in _find_input_files(inputs, target):
        if _is_same_file(file, target):
            raise SpecError(f"The output {target.name} is also an input. Write it somewhere else.")


def check_inputs_outside(folder: Location, inputs: Iterable[Location]) -> None:
    """Refuse inputs that lie in a local folder whose files will be deleted."""
    target = locate(folder)
    if not isinstance(target, LocalFile) or not os.path.isdir(target.path):
        return

    for file in _find_input_files(inputs, target):
        if file.address.startswith(target.address + os.sep):
            raise SpecError(
                f"The input {file.name} is in {target.name}, where old runs are deleted. Move it."
            )


def _find_input_files(inputs: Iterable[Location], target: File) -> Iterator[File]:
    """Yield the files of the inputs that are in the same kind of storage as the target."""
    for input_location in inputs:
        location = os.fspath(input_location)
        if location.startswith("duckdb://"):
            # The database is a file too. The path after a third slash may be absolute or relative.
            path = location.removeprefix("duckdb://")
            yield from _find_input_files([path, path.removeprefix("/")], target)
            continue

        try:
            if type(locate(location)) is type(target):
                for file, _ in find_files(location):
                    yield file
        except InTableError as table:
            # Any file in a table's folder may be part of the table, and so may the target.
            root_address = locate(table.root).address.partition("#")[0]
            if target.address.startswith(root_address + "/"):
                yield target
        except Error:
            continue  # a wrong input is reported by the code that reads it


def _is_same_file(file: File, target: File) -> bool:
    """Whether two files in the same kind of storage are one. A local target must exist."""
    if file.address == target.address:
        return True
    # On a disk that ignores letter case, two addresses can be one file.
    return (
        isinstance(file, LocalFile)
        and os.path.exists(file.path)
        and os.path.samefile(file.path, target.path)
    )

"""One way to find, read and write a file, wherever it is."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeAlias

from cvar_anchor_scale.errors import DataError, SpecError
from cvar_anchor_scale.storage import objects, web
from cvar_anchor_scale.storage.local import LocalFile, find_local
from cvar_anchor_scale.storage.scratch import scratch, sweep
from cvar_anchor_scale.storage.secrets import is_uri, redact

Location: TypeAlias = str | os.PathLike[str]
File: TypeAlias = LocalFile | objects.ObjectFile | web.WebFile


def locate(location: Location) -> File:
    """The file at a path or URI. Nothing is read yet."""
    text = os.fspath(location).removeprefix("file://")
    if not is_uri(text):
        return LocalFile(text, os.path.abspath(os.path.expanduser(text)))
    scheme = text.partition(":")[0]
    if scheme in objects.SCHEMES:
        return objects.ObjectFile.at(text)
    if scheme in web.SCHEMES:
        return web.WebFile(text)
    raise SpecError(
        f"{redact(text)}: {scheme}:// is not supported for files. Use a path, s3://, gs:// or https://, "
        "or --connect for a database."
    )


def find(location: Location) -> list[tuple[File, bool]]:
    """The files that a location names, each with whether a folder or a glob brought it in."""
    file = locate(location)
    if isinstance(file, web.WebFile):
        return [(file, False)]
    with reading(file):
        return (
            [*find_local(file.name)]
            if isinstance(file, LocalFile)
            else [*objects.find_objects(file.uri)]
        )


@contextmanager
def reading(file: File) -> Iterator[None]:
    """Turn the system's errors into ours, with the file's name."""
    try:
        yield
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else str(error).strip()
        raise DataError(f"Cannot read {file.name}: {redact(reason)}.") from error


@contextmanager
def opened(location: Location) -> Iterator[Any]:
    """A seekable Arrow file."""
    file = locate(location)
    with reading(file), file.open(file.stamp()[0]) as stream:
        yield stream


def read_bytes(location: Location, *, most: int) -> bytes:
    """The whole content of a small file."""
    file = locate(location)
    with reading(file):
        size = file.stamp()[0]
        if size > most:
            raise DataError(
                f"{file.name} has {size:,} bytes; the limit for this kind of file is {most:,}."
            )
        with open(file.path, "rb") if isinstance(file, LocalFile) else file.open(size) as stream:
            return bytes(stream.read())


def check_writable(location: Location) -> None:
    """Refuse an output that cannot work, before the long job that would fill it."""
    file = locate(location)
    if isinstance(file, web.WebFile):
        raise SpecError(f"Cannot write to {file.name}. Give a path, s3:// or gs://.")
    if isinstance(file, LocalFile):
        folder = os.path.dirname(file.address)
        if os.path.exists(file.path) and not os.path.isfile(file.path):
            raise SpecError(
                f"Cannot write {file.name}: it is a folder or a device. Give a file name."
            )
        if not os.path.isdir(folder) or not os.access(folder, os.W_OK):
            raise SpecError(
                f"Cannot write {file.name}: the folder {folder} is missing or not writable."
            )


def sync(path: Location) -> None:
    """Wait until a file or folder is on the disk."""
    if os.name == "nt" and os.path.isdir(
        path
    ):  # Windows can neither open a folder nor flush a file only read
        return
    descriptor = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def replacing(location: Location, *, tidy: bool = True) -> Iterator[str]:
    """A temporary path to write, which takes the location's place only if the block succeeds.

    With `tidy`, what killed runs have left beside it is cleared first.
    """
    check_writable(location)
    file = locate(location)
    folder = os.path.dirname(file.address) if isinstance(file, LocalFile) else tempfile.gettempdir()
    if tidy:
        sweep(folder)
    try:
        with scratch(folder) as temporary:
            yield temporary
            if isinstance(file, objects.ObjectFile):
                file.upload(temporary)
            else:
                sync(temporary)
                with suppress(FileNotFoundError):
                    os.chmod(temporary, os.stat(file.address).st_mode)
                os.replace(temporary, file.address)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise DataError(
            f"Cannot write {file.name}: {reason}. Any earlier file there is unchanged."
        ) from error


def write_text(location: Location, text: str) -> None:
    """Write a whole UTF-8 file, or leave the earlier one."""
    with (
        replacing(location) as temporary,
        open(temporary, "w", encoding="utf-8", newline="") as stream,
    ):
        stream.write(text)

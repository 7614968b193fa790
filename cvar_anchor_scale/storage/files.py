"""One way to find, read and write a file, wherever it is.

A *location* is what a user gives: a path or a URI, which for inputs may also be a folder or a glob.
The functions here choose the kind of file that it names, and turn the operating system's errors
into ours. Every write goes to a temporary file first, so a reader never sees half of one.
"""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, TypeAlias

from cvar_anchor_scale.errors import DataError, SpecError
from cvar_anchor_scale.storage.buckets import OBJECT_SCHEMES
from cvar_anchor_scale.storage.file_uris import is_file_uri, resolve_file_uri
from cvar_anchor_scale.storage.local import LocalFile, find_local_files
from cvar_anchor_scale.storage.object_listing import find_objects
from cvar_anchor_scale.storage.objects import ObjectFile
from cvar_anchor_scale.storage.records import FoundFile
from cvar_anchor_scale.storage.scratch import create_scratch, remove_leftovers
from cvar_anchor_scale.storage.secrets import is_uri, redact
from cvar_anchor_scale.storage.web import WEB_SCHEMES, WebFile

if TYPE_CHECKING:
    import pyarrow as pa

Location: TypeAlias = str | os.PathLike[str]
File: TypeAlias = LocalFile | ObjectFile | WebFile


def locate(location: Location) -> File:
    """Return the file at a path or URI. Nothing is read yet, so the file need not exist."""
    text = os.fspath(location)
    if is_file_uri(text):
        text = resolve_file_uri(text)
    if not is_uri(text):
        return LocalFile(name=text, path=os.path.abspath(os.path.expanduser(text)))

    scheme = text.partition(":")[0]
    if scheme in OBJECT_SCHEMES:
        return ObjectFile.from_uri(text)
    if scheme in WEB_SCHEMES:
        return WebFile(text)
    raise SpecError(
        f"{redact(text)}: {scheme}:// is not supported for files. "
        "Use a path, s3://, gs:// or https://, or --connect for a database."
    )


def find_files(location: Location) -> list[FoundFile[File]]:
    """List the files that a file's name, a folder or a glob stands for.

    Raises `InTableError` if they belong to a Delta Lake, Iceberg or Hudi table.
    """
    file = locate(location)
    if isinstance(file, WebFile):  # HTTP has no way to list a folder
        return [FoundFile(file, came_along=False)]
    with translate_read_errors(file):
        if isinstance(file, LocalFile):
            return list(find_local_files(file.name))
        return list(find_objects(file.uri))


@contextmanager
def translate_read_errors(file: File) -> Iterator[None]:
    """Turn an `OSError` in the body into a `DataError` that names the file."""
    try:
        yield
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else str(error).strip()
        raise DataError(f"Cannot read {file.name}: {redact(reason)}.") from error


@contextmanager
def open_file(location: Location) -> Iterator[pa.NativeFile]:
    """Open a file for reading, as a seekable Arrow file."""
    file = locate(location)
    with translate_read_errors(file), file.open(file.read_stamp().size) as stream:
        yield stream


def read_bytes(location: Location, *, most: int) -> bytes:
    """Return the whole content of a file, or raise `DataError` if it has more than `most` bytes."""
    file = locate(location)
    with translate_read_errors(file):
        size = file.read_stamp().size
        if size > most:
            raise DataError(
                f"{file.name} has {size:,} bytes; the limit for this kind of file is {most:,}."
            )

        if isinstance(file, LocalFile):  # Python's own `open` saves importing Arrow
            with open(file.path, "rb") as local_stream:
                return local_stream.read()
        with file.open(size) as stream:
            return bytes(stream.read())


def check_writable(location: Location) -> None:
    """Refuse an output that cannot work, before the long job that would fill it.

    An output in object storage always passes. It is first tried when it is uploaded.
    """
    file = locate(location)
    if isinstance(file, WebFile):
        raise SpecError(f"Cannot write to {file.name}. Give a path, s3:// or gs://.")
    if isinstance(file, ObjectFile):
        return

    folder = os.path.dirname(file.address)
    if os.path.exists(file.path) and not os.path.isfile(file.path):
        raise SpecError(f"Cannot write {file.name}: it is a folder or a device. Give a file name.")
    if not os.path.isdir(folder) or not os.access(folder, os.W_OK):
        raise SpecError(
            f"Cannot write {file.name}: the folder {folder} is missing or not writable."
        )


def sync_to_disk(path: Location) -> None:
    """Wait until a local file or folder is on the disk, where it survives a power cut."""
    # Windows can neither open a folder nor flush a file that is open only for reading.
    is_windows = os.name == "nt"
    if is_windows and os.path.isdir(path):
        return

    descriptor = os.open(path, os.O_RDWR if is_windows else os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _rename_over(temporary_path: str, target_path: str) -> None:
    """Put a finished local file in another's stead in one step, with the other's permissions."""
    sync_to_disk(temporary_path)
    with suppress(FileNotFoundError):
        os.chmod(temporary_path, os.stat(target_path).st_mode)
    os.replace(temporary_path, target_path)


@contextmanager
def replace_atomically(location: Location, *, tidy: bool = True) -> Iterator[str]:
    """Yield a temporary local path to write, which replaces the location if the body succeeds.

    If the body fails, any earlier file at the location is unchanged. With `tidy`, the temporary
    files that killed runs have left in the same folder are deleted first.
    """
    check_writable(location)
    file = locate(location)

    # A rename is atomic only within one file system, so a local file is written beside its target.
    folder = os.path.dirname(file.address) if isinstance(file, LocalFile) else tempfile.gettempdir()
    if tidy:
        remove_leftovers(folder)

    try:
        with create_scratch(folder) as temporary_path:
            yield temporary_path
            if isinstance(file, ObjectFile):
                file.upload(temporary_path)
            else:
                _rename_over(temporary_path, file.address)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else str(error)
        raise DataError(
            f"Cannot write {file.name}: {reason}. Any earlier file there is unchanged."
        ) from error


def write_text(location: Location, text: str) -> None:
    """Write a whole file in UTF-8. If that fails, any earlier file there is unchanged."""
    with (
        replace_atomically(location) as temporary_path,
        open(temporary_path, "w", encoding="utf-8", newline="") as stream,
    ):
        stream.write(text)

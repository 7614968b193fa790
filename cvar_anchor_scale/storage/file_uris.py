"""Turns file: URIs into local paths, for `files` and for the readers of Delta Lake and Iceberg.

Programs disagree on whether such a URI has percent escapes. Delta Lake and `Path.as_uri` write a
space as %20. Iceberg and "file://" + path leave the path alone, so there %20 is part of a name.
"""

from __future__ import annotations

import glob
import os
import re
from urllib.parse import unquote

_FILE_URI = re.compile(r"file:(?:[/\\]|[a-z]:)", re.IGNORECASE)
_LOCAL_HOST = re.compile(r"^//localhost(?=/|$)", re.IGNORECASE)
_DRIVE = re.compile(r"/*(?P<letter>[a-zA-Z])[:|](?:/|$)")  # C| is an old spelling of C:
_RELATIVE_START = re.compile(r"//(?:\.\.?|~)/")
_THROUGH_FIRST_ESCAPED_NAME = re.compile(r".*?%[0-9a-fA-F]{2}[^/\\]*")


def is_file_uri(location: str) -> bool:
    """Whether a location is a file: URI. A name such as "file:1.csv" is not."""
    return _FILE_URI.match(location) is not None


def convert_file_uri(uri: str, *, is_escaped: bool, is_windows: bool = os.name == "nt") -> str:
    r"""Return the path that a file: URI names, without looking at the disk.

        URI                                         POSIX       Windows
        file:/x, file:///x, file://localhost/x      /x          \x
        file:///C:/x                                /C:/x       C:\x
        file://data/x                               data/x      \\data\x

    POSIX has no path for another host, so the last is a relative path there. `is_escaped` says
    whether to decode percent escapes. A ? or a # is always part of the path, as globs need the ?.
    """
    path = _LOCAL_HOST.sub("//", uri[len("file:") :])
    if is_escaped:
        path = unquote(path, errors="surrogateescape")  # a POSIX name need not be UTF-8
    if is_windows:
        return _to_windows_path(path.replace("\\", "/")).replace("/", "\\")
    if re.match(r"//[^/]", path):
        return path.removeprefix("//")
    return re.sub(r"^/+", "/", path)


def _to_windows_path(path: str) -> str:
    """Return what follows "file:" as a Windows path, still with forward slashes."""
    if drive := _DRIVE.match(path):
        return f"{drive['letter']}:/{path[drive.end() :]}"
    if _RELATIVE_START.match(path):
        return path.removeprefix("//")

    names = path.lstrip("/")
    n_slashes = len(path) - len(names)
    # A server's name follows two slashes, or four or five if a whole UNC path was appended.
    has_server = n_slashes == 2 or n_slashes >= 4
    return f"//{names}" if has_server else f"/{names}"


def resolve_file_uri(uri: str) -> str:
    """Return the path of a user's file: URI, which may or may not have percent escapes.

    They are decoded, unless the first name that has one exists as it is written. Such names are
    common: Hive and Spark call a partition's folder "city=New%20York".
    """
    literal_path = convert_file_uri(uri, is_escaped=False)
    match = _THROUGH_FIRST_ESCAPED_NAME.match(os.path.expanduser(literal_path))
    if match is None or os.path.lexists(match[0]) or any(glob.iglob(match[0], recursive=True)):
        return literal_path
    return convert_file_uri(uri, is_escaped=True)

"""Finds the objects that a key, a prefix or a glob names, for `files`.

Object storage has neither folders nor globs. It can only list all the keys that start with a
prefix. So the part of a glob before its first wildcard is listed once, and the rest is matched
here. A "folder" in this module is a start of a key that ends just before a slash.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase

from cvar_anchor_scale.storage.hidden import drop_hidden_paths
from cvar_anchor_scale.storage.objects import ObjectFile
from cvar_anchor_scale.storage.records import FoundFile
from cvar_anchor_scale.storage.table_formats import refuse_tables

_WILDCARD = re.compile(r"[*?\[]")


def find_objects(uri: str) -> list[FoundFile[ObjectFile]]:
    """List the objects that a URI names, sorted by path and without hidden ones.

    Raises `InTableError` if they belong to a Delta Lake, Iceberg or Hudi table.
    """
    named = ObjectFile.from_uri(uri)
    if named.request(lambda filesystem: filesystem.get_file_info(named.path)).is_file:
        _refuse_object_tables(named, [named.path], listed_prefix="", listed_paths=[])
        return [FoundFile(named, came_along=False)]

    # For "data/2019/*/a.csv", the prefix is "data/2019" and the pattern is ["*", "a.csv"].
    parts = named.path.split("/")
    n_literal_parts = _count_literal_parts(parts)
    prefix = "/".join(parts[:n_literal_parts])
    pattern = parts[n_literal_parts:]

    listed_paths = _list_objects(named, prefix)
    matches = []
    for path in listed_paths:
        if _is_match(pattern, path.split("/")[n_literal_parts:]):
            matches.append(path)
    _refuse_object_tables(named, matches, listed_prefix=prefix, listed_paths=listed_paths)

    paths = drop_hidden_paths(matches, len(f"{prefix}/"))
    return [FoundFile(ObjectFile(uri=uri, path=path), came_along=True) for path in paths]


def _count_literal_parts(parts: Sequence[str]) -> int:
    """Count the parts of a path before the first that has a wildcard."""
    for index, part in enumerate(parts):
        if _WILDCARD.search(part):
            return index
    return len(parts)


def _list_objects(named: ObjectFile, prefix: str) -> list[str]:
    """Return the sorted paths of all objects under a prefix, through the connection of `named`."""
    from pyarrow import fs

    selector = fs.FileSelector(prefix, recursive=True, allow_not_found=True)
    entries = named.request(lambda filesystem: filesystem.get_file_info(selector))
    return sorted(entry.path for entry in entries if entry.is_file)


def _is_match(pattern: Sequence[str], parts: Sequence[str]) -> bool:
    """Whether a glob matches a path or a folder above it. Both are split at their slashes."""
    if not pattern:
        return True
    if pattern[0] == "**":  # any number of folders, or none
        tails = [parts[start:] for start in range(len(parts) + 1)]
        return any(_is_match(pattern[1:], tail) for tail in tails)
    if not parts:
        return False

    # A name such as "data [2019]" is equal to itself, but as a glob does not match itself.
    first_part_matches = parts[0] == pattern[0] or fnmatchcase(parts[0], pattern[0])
    return first_part_matches and _is_match(pattern[1:], parts[1:])


def _group_names_by_folder(paths: Sequence[str]) -> dict[str, list[str]]:
    """Give the names in each folder. From ["a/b/c"] this makes {"a/b": ["c"], "a": ["b"]}."""
    names_by_folder: dict[str, list[str]] = {}
    for path in paths:
        folder = path
        while "/" in folder:
            folder, _, name = folder.rpartition("/")
            names_by_folder.setdefault(folder, []).append(name)
    return names_by_folder


def _refuse_object_tables(
    named: ObjectFile, paths: Sequence[str], *, listed_prefix: str, listed_paths: Sequence[str]
) -> None:
    """Raise `InTableError` if one of the paths is in a table.

    `listed_paths` are all the objects under `listed_prefix`, which is "" if nothing was listed.
    Folders under that prefix need no further request. Others are listed through the connection of
    `named`.
    """
    from pyarrow import fs

    names_by_folder = _group_names_by_folder(listed_paths)

    def list_folder(folder: str) -> list[str] | None:
        if listed_prefix and folder.startswith(f"{listed_prefix}/"):
            return names_by_folder.get(folder)

        selector = fs.FileSelector(folder, allow_not_found=True)
        try:
            entries = named.connect().get_file_info(selector)
        except OSError:  # a user may be allowed to read a prefix and not to list what is above it
            return None
        return [entry.base_name for entry in entries] or None

    folders = (path.rpartition("/")[0] for path in paths)
    refuse_tables(folders, list_folder, uri_prefix=named.name.removesuffix(named.path))

"""The checksums of a model file, which show any change to its values (docs/formats.md).

A changed coefficient, knot or level leaves a file that some fit could have written, so no check of
its structure can notice. `file_writing` adds checksums for that reason, and `file_reading` compares
them. They are of the parsed values and not of the bytes, so that a tool may indent the file anew,
sort its keys or write 1.0 as 1. They guard against accidents: anyone can compute new ones.

Each top-level key has a checksum under `checksums`, and each model has its own `checksum`. So a
message can say where a change is, and a file that has lost either kind still shows that it had it.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

# Any other top-level key is never read, so users and `learn --json` are free to add some.
_COVERED_KEYS = (
    "format_version",
    "spec",
    "order",
    "levels",
    "training",
    "least_squares",
    "blocks",
    "rare",
    "shares",
    "ranges",
    "environments",
    "models",
    "scores",
    "selection",
    "candidates",
)
_N_HEX_DIGITS = 16


def add_checksums(document: Mapping[str, Any]) -> dict[str, Any]:
    """Return a document with its checksums, in place of any that it had."""
    entries = [entry | {"checksum": _hash_entry(entry)} for entry in document["models"]]
    content = {**document, "models": entries}
    content.pop("checksums", None)
    checksums = {key: _hash_key(content, key) for key in _COVERED_KEYS if key in content}
    return content | {"checksums": checksums}


def has_checksums(document: Mapping[str, Any]) -> bool:
    """Whether a document shows any sign of having been written with checksums."""
    return "checksums" in document or any("checksum" in entry for entry in _list_entries(document))


def find_changed_key(document: Mapping[str, Any]) -> str | None:
    """Return a key that is not as it was written, such as "levels" or "models[3]", if there is one.

    The document's structure need not have been checked. Without checksums, the result is None.
    """
    if not has_checksums(document):
        return None
    checksums = document.get("checksums")
    if not isinstance(checksums, dict):
        return "checksums"

    # A later release may cover more keys than this one knows.
    for key in dict.fromkeys([*_COVERED_KEYS, *checksums]):
        if key not in document and key not in checksums:
            continue
        try:
            if key not in document or checksums.get(key) != _hash_key(document, key):
                return key
            if key == "models":
                for index, entry in enumerate(_list_entries(document)):
                    if entry["checksum"] != _hash_entry(entry):
                        return f"models[{index}]"
        except (KeyError, TypeError, OverflowError, RecursionError):
            return key  # Whatever was written could be hashed.
    return None


def _list_entries(document: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Return the entries under `models` that have the type of one."""
    entries = document.get("models")
    if not isinstance(entries, list):
        return []
    return [entry for entry in entries if isinstance(entry, dict)]


def _hash_key(document: Mapping[str, Any], key: str) -> str:
    """Return the checksum of a top-level key. That of `models` is of the models' checksums."""
    if key == "models":
        return _hash_value([entry["checksum"] for entry in document[key]])
    return _hash_value(document[key])


def _hash_entry(entry: Mapping[str, object]) -> str:
    """Return the checksum of one model."""
    return _hash_value({key: value for key, value in entry.items() if key != "checksum"})


def _hash_value(value: object) -> str:
    """Return the checksum of a JSON value. Files hold it, so its definition must never change."""
    outline: list[object] = []
    numbers: list[object] = []
    _flatten(value, outline, numbers)

    # Numbers are hashed as doubles, since no two JSON writers spell them alike. Some write -0.0 as
    # 0, and ours writes any number that is not finite as null. Infinity stands for all of those.
    doubles = np.array(numbers, np.float64) + 0.0
    doubles[~np.isfinite(doubles)] = np.inf
    data = json.dumps(outline).encode() + doubles.astype("<f8").tobytes()
    return hashlib.sha256(data).hexdigest()[:_N_HEX_DIGITS]


def _flatten(value: object, outline: list[object], numbers: list[object]) -> None:
    """Append a value's numbers and nulls to `numbers`, and all else about it to `outline`.

    An object is outlined by its sorted keys, a list by its length, and a number or null by None.
    So {"b": [1.5, 2], "a": "x"} gives [["a", "b"], "x", 2, None, None] and [1.5, 2].
    """
    if isinstance(value, dict):
        keys = sorted(value)
        outline.append(keys)
        members = [value[key] for key in keys]
    elif isinstance(value, list | tuple):
        outline.append(len(value))
        members = list(value)
    elif isinstance(value, str | bool):
        outline.append(value)
        return
    else:
        outline.append(None)
        numbers.append(value)
        return

    for member in members:
        # A large grid has millions of floats, and a call for each would triple the time.
        if type(member) is float:
            outline.append(None)
            numbers.append(member)
        else:
            _flatten(member, outline, numbers)

"""Versions of local files that outlast a change of owner or mode, for the store's fingerprints.

A local file's stamp has its modification time and its change time. Kubernetes sets the owner or
mode of files at each mount, which moves the change time, and that must not make the store read
everything again. But the change time cannot be ignored: it is all that moves when a file is
overwritten by a copy that puts the old modification time back. Only the content tells the two
apart. So its digest is kept in the store, and is made again whenever the stamp has moved.
"""

from __future__ import annotations

import hashlib
import json
import math
import os
from dataclasses import replace
from pathlib import Path

from cvar_anchor_scale.sources.chunk import FileVersion
from cvar_anchor_scale.storage.files import write_text
from cvar_anchor_scale.storage.local import LocalFile

_READ_BYTES = 1 << 20
_MOST_PARQUET_READS = 16  # apart from those of the footer

# A Parquet file ends with its footer, the footer's length in four bytes, and these four.
_PARQUET_MAGIC = b"PAR1"
_PARQUET_TRAILER_BYTES = 8


class ContentVersions:
    """The digests of local files, which one JSON file keeps as {address: [stamp, digest]}."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._saved = _read_records(path)
        self._seen: dict[str, list[str]] = {}  # the files of this run

    def stamp_by_content(self, file_version: FileVersion) -> FileVersion:
        """Return the version with a digest of the content in place of the change time.

        A remote file is returned as it is.
        """
        if not isinstance(file_version.file, LocalFile):
            return file_version

        address = file_version.file.address
        stamp = f"{file_version.size}-{file_version.version}"
        saved_stamp, saved_digest = self._saved.get(address, ["", ""])
        digest = saved_digest if saved_stamp == stamp else _digest_content(file_version)
        self._seen[address] = [stamp, digest]

        size_and_modification_time, _, _change_time = stamp.rpartition("-")
        return replace(file_version, version=f"{size_and_modification_time}-{digest}")

    def save(self) -> None:
        """If any digest is new, write them all, and forget the files that are gone."""
        if all(self._saved.get(address) == record for address, record in self._seen.items()):
            return
        kept = {
            address: record for address, record in self._saved.items() if os.path.exists(address)
        }
        write_text(self._path, json.dumps(kept | self._seen))


def _read_records(path: Path) -> dict[str, list[str]]:
    """Return the file's sound records. Damage is no error, since any digest can be made again."""
    try:
        document = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError):
        return {}
    if not isinstance(document, dict):
        return {}
    return {address: record for address, record in document.items() if _is_record(record)}


def _is_record(value: object) -> bool:
    """Whether a JSON value has the shape [stamp, digest]."""
    if not isinstance(value, list) or len(value) != 2:
        return False
    return all(isinstance(part, str) for part in value)


def _digest_content(file_version: FileVersion) -> str:
    """Digest a whole file or, of a large Parquet file, the footer and evenly spread samples.

    Parquet's footer has the size and the range of each column of each row group, so it shows
    nearly every change by itself.
    """
    size = file_version.size
    digest = hashlib.sha256()
    with file_version.open() as stream:
        offsets = list(range(0, size, _READ_BYTES))
        trailer_start = max(size - _PARQUET_TRAILER_BYTES, 0)
        trailer = stream.read_at(_PARQUET_TRAILER_BYTES, trailer_start) if size else b""
        if trailer.endswith(_PARQUET_MAGIC):
            footer_start = trailer_start - int.from_bytes(trailer[:4], "little")
            step = math.ceil(len(offsets) / _MOST_PARQUET_READS)
            in_footer = [offset for offset in offsets if offset + _READ_BYTES > footer_start]
            offsets = sorted({*offsets[::step], *in_footer})
        for offset in offsets:
            digest.update(stream.read_at(_READ_BYTES, offset))
    return digest.hexdigest()[:32]

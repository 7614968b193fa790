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
from contextlib import suppress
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
        self._saved: dict[str, list[str]] = {}
        self._seen: dict[str, list[str]] = {}  # the files of this run
        # If the file is absent or damaged, the digests are only made again.
        with suppress(OSError, ValueError, TypeError):
            self._saved = dict(json.loads(path.read_bytes()))

    def stamp_by_content(self, file_version: FileVersion) -> FileVersion:
        """Return the version with a digest of the content in place of the change time.

        A remote file is returned as it is.
        """
        if not isinstance(file_version.file, LocalFile):
            return file_version

        address = file_version.file.address
        stamp = f"{file_version.size}-{file_version.version}"
        saved = self._saved.get(address, ["", ""])
        digest = saved[1] if saved[0] == stamp else _digest_content(file_version)
        self._seen[address] = [stamp, digest]

        size_and_modification_time, _, _change_time = stamp.rpartition("-")
        return replace(file_version, version=f"{size_and_modification_time}-{digest}")

    def save(self) -> None:
        """If any digest is new, write them all, and forget the files that are gone."""
        if all(self._saved.get(address) == record for address, record in self._seen.items()):
            return
        kept = {
            address: record for address, record in self._saved.items() if Path(address).exists()
        }
        write_text(self._path, json.dumps(kept | self._seen))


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

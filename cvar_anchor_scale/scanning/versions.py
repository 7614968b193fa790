"""Versions of local files that outlast a change of owner or mode, as Kubernetes makes at each mount.

Such a change moves a file's change time. So does a copy that puts the old modification time back, and only the content
tells the two apart. Its digest is kept in the store, and made again whenever the change time has moved.
"""

from __future__ import annotations

import hashlib
import json
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from cvar_anchor_scale.sources.chunk import FileVersion
from cvar_anchor_scale.storage.files import write_text
from cvar_anchor_scale.storage.local import LocalFile

_BLOCK = 1 << 20
_PARQUET_BLOCKS = 16


def _digest(snapshot: FileVersion) -> str:
    """Of the whole file, but of large Parquet only the footer, with every chunk's size and range, and spread blocks."""
    digest = hashlib.sha256()
    with snapshot.open() as stream:
        starts = list(range(0, snapshot.size, _BLOCK))
        end = stream.read_at(8, max(snapshot.size - 8, 0)) if snapshot.size else b""
        if end.endswith(b"PAR1"):
            footer = snapshot.size - 8 - int.from_bytes(end[:4], "little")
            step = -(-len(starts) // _PARQUET_BLOCKS)
            starts = [own for i, own in enumerate(starts) if i % step == 0 or own + _BLOCK > footer]
        for start in starts:
            digest.update(stream.read_at(_BLOCK, start))
    return digest.hexdigest()[:32]


class Versions:
    """The digests in one file, by address and stamp."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._known = dict[str, list[str]]()
        self._seen = dict[str, list[str]]()
        with suppress(OSError, ValueError, TypeError):
            self._known = dict(json.loads(path.read_bytes()))

    def lasting(self, snapshot: FileVersion) -> FileVersion:
        """The snapshot with a version of its modification time and its content."""
        if not isinstance(snapshot.file, LocalFile):
            return snapshot
        address, stamp = snapshot.file.address, f"{snapshot.size}-{snapshot.version}"
        known = self._known.get(address, ["", ""])
        self._seen[address] = known if known[0] == stamp else [stamp, _digest(snapshot)]
        return replace(snapshot, version=f"{stamp.rpartition('-')[0]}-{self._seen[address][1]}")

    def save(self) -> None:
        """Keep what is new, and forget the files that are gone."""
        if any(self._known.get(address) != own for address, own in self._seen.items()):
            kept = {address: own for address, own in self._known.items() if Path(address).exists()}
            write_text(self._path, json.dumps(kept | self._seen))

"""A folder that keeps the statistics of each chunk, so that a rerun reads only what is new (docs/formats.md)."""

from __future__ import annotations

import hashlib
import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from cvar_anchor_scale.errors import DataError, RetryLaterError, SpecError, warn
from cvar_anchor_scale.scanning.versions import Versions
from cvar_anchor_scale.statistics import file
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.reduction import Reduction
from cvar_anchor_scale.storage.files import Location
from cvar_anchor_scale.storage.locks import lock_folder
from cvar_anchor_scale.storage.scratch import remove_leftovers
from cvar_anchor_scale.storage.secrets import is_uri, redact

_ENTRY = re.compile(r"([0-9a-f]{40})-(\d+)-of-(\d+)\.parquet")
_LAYOUT = "v1"
# Entries of format 1 lack ranges, and may come from columns that were misread, so their rows are read again.
_OLDEST_REUSED = 2


def fingerprint(reduction: Reduction, *identity: object) -> str:
    """A name for the statistics of one input under one spec. Changing this would orphan every store."""
    document = json.dumps([reduction.spec.to_dict(), reduction.pooled, *identity])
    return hashlib.sha256(document.encode()).hexdigest()[:40]


class Store:
    """An entry is a statistics file named <fingerprint>-<chunk>-of-<chunks>.parquet, written whole or not at all."""

    def __init__(self, folder: Location) -> None:
        if is_uri(os.fspath(folder)):
            raise SpecError(
                f"The store must be a local or mounted folder, not {redact(os.fspath(folder))}."
            )
        self._folder = Path(folder).expanduser() / _LAYOUT
        self._counts: dict[str, int] = {}
        self._present: set[str] = set()
        self._wanted: set[str] = set()
        self.versions = Versions(self._folder.parent / "versions.json")
        self._list()

    def _list(self) -> None:
        names = os.listdir(self._folder) if self._folder.is_dir() else []
        matches = [match for match in map(_ENTRY.fullmatch, names) if match]
        self._present = {match[0] for match in matches}
        self._counts = {match[1]: int(match[3]) for match in matches}

    @contextmanager
    def held(self) -> Iterator[Store]:
        """Keep other runs out, and clear what a killed one left."""
        with lock_folder(self._folder.parent):
            self._folder.mkdir(exist_ok=True)
            remove_leftovers(self._folder)
            self._list()
            yield self
            self.versions.save()

    def chunk_count(self, key: str) -> int:
        """How many chunks the input had when it was stored, or 0."""
        return self._counts.get(key, 0)

    def get(self, key: str, chunk: int, chunks: int) -> Aggregates | None:
        """An entry, unless it is absent, damaged or too old."""
        if (name := f"{key}-{chunk}-of-{chunks}.parquet") not in self._present:
            return None
        try:
            aggregates, version = file.read_versioned(self._folder / name, tag=name)
        except (DataError, RetryLaterError):
            warn(f"The store entry {self._folder / name} is damaged, so its rows are read again.")
            return None
        if version < _OLDEST_REUSED:
            return None
        self._wanted.add(name)
        return aggregates

    def put(self, key: str, chunk: int, chunks: int, aggregates: Aggregates) -> None:
        """Add or replace an entry."""
        name = f"{key}-{chunk}-of-{chunks}.parquet"
        file.write(aggregates, self._folder / name, tag=name)
        self._present.add(name)
        self._wanted.add(name)
        self._counts[key] = chunks

    def prune(self) -> int:
        """Delete the entries that this run neither read nor wrote. Returns how many."""
        stale = self._present - self._wanted
        for name in stale:
            (self._folder / name).unlink(missing_ok=True)
        self._list()
        return len(stale)

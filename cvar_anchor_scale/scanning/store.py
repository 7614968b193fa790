"""A folder that keeps the statistics of each chunk, so that a rerun reads only what is new.

An *entry* is the statistics file of one chunk of an input, which is a file or a partition of a
warehouse's table. Its name starts with a *fingerprint* of the spec and the input. So an entry is
never checked against its file: once the file or the spec changes, nothing asks for that name any
more. docs/formats.md describes the folder.
"""

from __future__ import annotations

import hashlib
import json
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from cvar_anchor_scale.errors import DataError, RetryLaterError, SpecError, warn
from cvar_anchor_scale.scanning.versions import ContentVersions
from cvar_anchor_scale.statistics import file
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.reduction import Reduction
from cvar_anchor_scale.storage.file_uris import is_file_uri
from cvar_anchor_scale.storage.files import Location
from cvar_anchor_scale.storage.locks import lock_folder
from cvar_anchor_scale.storage.scratch import remove_leftovers
from cvar_anchor_scale.storage.secrets import is_uri, redact

_ENTRY_FOLDER = "v1"
_ENTRY_NAME = re.compile(r"(?P<fingerprint>[0-9a-f]{40})-\d+-of-(?P<n_chunks>\d+)\.parquet")

# Entries of format 1 lack ranges, and may come from columns that were misread, so their rows are
# read again.
_OLDEST_REUSED_FORMAT = 2


def fingerprint_input(reduction: Reduction, *identity: object) -> str:
    """Return 40 hex digits that stand for the statistics of one input under one spec.

    `identity` is whatever tells the input from others, as JSON values. Any change to this function
    would orphan every store.
    """
    document = json.dumps([reduction.spec.to_dict(), reduction.pooled, *identity])
    return hashlib.sha256(document.encode()).hexdigest()[:40]


class EntryId(NamedTuple):
    """Which chunk of which input an entry is for."""

    fingerprint: str
    chunk_index: int
    n_chunks: int

    @property
    def file_name(self) -> str:
        """The name of the entry's file."""
        return f"{self.fingerprint}-{self.chunk_index}-of-{self.n_chunks}.parquet"


class Store:
    """The entries in one folder. Each is written whole or not at all.

    A dry run may read without the lock. Whoever writes or prunes does so inside `lock`.

    Attributes:
        versions: The digests by which a local file is known to be unchanged.
    """

    def __init__(self, folder: Location) -> None:
        if is_uri(os.fspath(folder)) or is_file_uri(os.fspath(folder)):
            raise SpecError(
                f"The store must be a local or mounted folder, not {redact(os.fspath(folder))}."
            )
        self._root = Path(folder).expanduser()
        self._entry_folder = self._root / _ENTRY_FOLDER
        self._n_chunks_of: dict[str, int] = {}  # by fingerprint
        self._present_names: set[str] = set()
        self._used_names: set[str] = set()  # of the entries that this run has read or written
        self.versions = ContentVersions(self._root / "versions.json")
        self._list_entries()

    @contextmanager
    def lock(self) -> Iterator[Store]:
        """Keep other runs out while the body runs, and first clear what a killed one left."""
        with lock_folder(self._root):
            self._entry_folder.mkdir(exist_ok=True)
            remove_leftovers(self._entry_folder)
            self._list_entries()  # Another run may have written since the last listing.
            yield self
            self.versions.save()

    def count_chunks(self, fingerprint: str) -> int:
        """Return how many chunks an input had when it was stored, or 0 if it has no entry."""
        return self._n_chunks_of.get(fingerprint, 0)

    def get(self, entry: EntryId) -> Aggregates | None:
        """Read an entry, or return None if it is absent, damaged or too old."""
        name = entry.file_name
        if name not in self._present_names:
            return None

        path = self._entry_folder / name
        try:
            aggregates, format_version = file.read_versioned(path, tag=name)
        except (DataError, RetryLaterError):
            warn(f"The store entry {path} is damaged, so its rows are read again.")
            return None
        if format_version < _OLDEST_REUSED_FORMAT:
            return None
        self._used_names.add(name)
        return aggregates

    def put(self, entry: EntryId, aggregates: Aggregates) -> None:
        """Add or replace an entry."""
        name = entry.file_name
        file.write(aggregates, self._entry_folder / name, tag=name)
        self._present_names.add(name)
        self._used_names.add(name)
        self._n_chunks_of[entry.fingerprint] = entry.n_chunks

    def discard(self, entries: Iterable[EntryId]) -> None:
        """Delete some entries, so that their rows are read again."""
        for entry in entries:
            (self._entry_folder / entry.file_name).unlink(missing_ok=True)
        self._list_entries()

    def prune(self) -> int:
        """Delete the entries that this run neither read nor wrote, and return how many."""
        stale_names = self._present_names - self._used_names
        for name in stale_names:
            (self._entry_folder / name).unlink(missing_ok=True)
        self._list_entries()
        return len(stale_names)

    def _list_entries(self) -> None:
        """Note which entries the folder has now. Files with other names are left alone."""
        names = os.listdir(self._entry_folder) if self._entry_folder.is_dir() else []
        self._present_names = set()
        self._n_chunks_of = {}
        for name in names:
            match = _ENTRY_NAME.fullmatch(name)
            if match:
                self._present_names.add(name)
                self._n_chunks_of[match["fingerprint"]] = int(match["n_chunks"])

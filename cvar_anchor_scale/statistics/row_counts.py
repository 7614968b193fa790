"""Row counts that stay right when subsets of one scan are put together again.

A subset reports all the rows that its scan read, and counts those that it leaves out as filtered.
Adding up January's and February's subsets of one scan would therefore count every read row twice.
So subsets and merges remember which scans they come from, and a merge counts each scan once.
"""

from __future__ import annotations

import hashlib
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

StratumNames: TypeAlias = set[tuple[str, str]]
"""Some strata, each given by the names of its partition and its environment."""

_DIGEST_LENGTH = 16


@dataclass(frozen=True)
class RowCounts:
    """Where the rows of one scan went. Every subset of it still has all of them as `read`."""

    # The statistics file stores these fields under their names, so renaming one changes the format.
    scan: str  # the result of `digest_scan`
    read: int
    dropped: int
    used: int
    weightless: int  # used rows of weight zero
    dropped_by: Mapping[str, int]


class CountedPart(NamedTuple):
    """One part of a merge: the row counts of the scans behind it, and the strata that it has."""

    scans: Sequence[RowCounts]
    strata: StratumNames


def digest_scan(inputs: Sequence[tuple[str, str]]) -> str:
    """Return a digest of a scan's inputs, which is the same for every subset of that scan.

    It is empty if the inputs are not known, as in a store's entry.
    """
    if not inputs:
        return ""
    digests = sorted(digest for _, digest in inputs)
    return hashlib.sha256(" ".join(digests).encode()).hexdigest()[:_DIGEST_LENGTH]


def merge_row_counts(parts: Sequence[CountedPart]) -> list[RowCounts]:
    """List the scans behind some parts, each as often as its rows count.

    A scan counts again only where its strata come again. January and February of one scan give it
    once, and January and January give it twice.
    """
    merged: list[RowCounts] = []
    # For each copy of a scan in `merged`, the strata that the parts have so far taken from it.
    copies_by_scan: dict[tuple[str, int], list[StratumNames]] = {}
    for part in parts:
        # A part that itself holds a scan twice needs two different copies of it.
        first_unused: Counter[tuple[str, int]] = Counter()
        for counts in part.scans:
            scan = (counts.scan, counts.read)
            copies = copies_by_scan.setdefault(scan, [])

            index = None
            if counts.scan:  # scans of unknown inputs are never taken for the same
                index = _find_disjoint_copy(copies, part.strata, start=first_unused[scan])
            if index is None:
                index = len(copies)
                copies.append(set())
                merged.append(counts)

            copies[index] |= part.strata
            first_unused[scan] = index + 1
    return merged


def _find_disjoint_copy(
    copies: Sequence[StratumNames], strata: StratumNames, *, start: int
) -> int | None:
    """Return the first index from `start` on whose copy has none of `strata`, if there is one."""
    for index in range(start, len(copies)):
        if copies[index].isdisjoint(strata):
            return index
    return None

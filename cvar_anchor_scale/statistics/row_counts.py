"""Row counts that stay right when subsets of one scan are put together again."""

from __future__ import annotations

import hashlib
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class RowCounts:
    """Where the rows of one scan went. Every subset of that scan still has all of them as `read`."""

    scan: str  # a digest of its inputs
    read: int
    dropped: int
    used: int
    weightless: int
    dropped_by: Mapping[str, int]


def scan_digest(inputs: Sequence[tuple[str, str]]) -> str:
    """The same for every subset of one scan. Empty if the inputs are not known, as in a store's entry."""
    if not inputs:
        return ""
    return hashlib.sha256(" ".join(sorted(digest for _, digest in inputs)).encode()).hexdigest()[
        :16
    ]


def merge_row_counts(
    parts: Sequence[tuple[Sequence[RowCounts], set[tuple[str, str]]]],
) -> list[RowCounts]:
    """The accounts of parts, each given with its strata. A scan counts again only where its strata come again."""
    accounts: list[RowCounts] = []
    covered: dict[tuple[str, int], list[set[tuple[str, str]]]] = {}
    for own, strata in parts:
        taken = Counter[tuple[str, int]]()
        for account in own:
            key = account.scan, account.read
            copies = covered.setdefault(key, [])
            free = (
                i
                for i in range(taken[key], len(copies))
                if account.scan and copies[i].isdisjoint(strata)
            )
            if (place := next(free, None)) is None:
                place = len(copies)
                copies.append(set())
                accounts.append(account)
            copies[place] |= strata
            taken[key] = place + 1
    return accounts

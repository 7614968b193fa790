"""Merges statistics by name.

Each part numbers its strata and levels in its own way. This module lines them up by their names,
and `combining` does the arithmetic. A pass merges its parts as they are. Statistics that a user
brings also go through `check_mergeable` before the merge and `recount_rows` after it.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvar_anchor_scale.arrays import Ints
from cvar_anchor_scale.errors import SpecError, format_list, warn
from cvar_anchor_scale.expr.keys import rank_names
from cvar_anchor_scale.spec.meaning import list_differences
from cvar_anchor_scale.statistics import anchor_rows, limits
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.combining import MergePart, combine
from cvar_anchor_scale.statistics.reduction import Reduction
from cvar_anchor_scale.statistics.row_counts import CountedPart, merge_row_counts
from cvar_anchor_scale.statistics.subsetting import (
    select_columns,
)

# A running merge lets several small parts wait, but merges a large one as soon as there are two.
_LARGE_PART_NUMBERS = 1 << 18
_SMALL_PARTS_PER_MERGE = 8
_LARGE_PARTS_PER_MERGE = 2

_MOST_DIFFERENCES_SHOWN = 6


class _MergedStrata(NamedTuple):
    """The strata of all parts, each once, in natural order of partition and then environment."""

    partition_names: list[str]  # (n_partitions,)
    environment_names: list[str]  # (n_environments,)
    partition_codes: Ints  # (n_strata,)
    environment_codes: Ints  # (n_strata,)
    indices_by_part: list[Ints]  # for each part, the new index of each of its strata


class _MergedLevels(NamedTuple):
    """One key's levels in all parts, each once, in natural order."""

    names: tuple[str, ...]
    indices_by_part: list[Ints]  # for each part, the new index of each of its levels


def merge(
    parts: Sequence[Aggregates], *, pooled: bool = False, budget: int | None = None
) -> Aggregates:
    """Return the statistics of all the parts' rows, with strata and levels in natural order.

    Args:
        parts: Statistics of one spec. The result has the first one's order of columns.
        pooled: Whether to pool the result. It is pooled anyway if any part is.
        budget: The bytes that the merge may take. Default: `limits.default_budget()`.
    """
    spec = parts[0].spec
    layout = parts[0].layout
    parts = [select_columns(part, layout) for part in parts]
    pooled = pooled or any(part.pooled for part in parts)

    strata = _line_up_strata(parts)
    keys = _line_up_levels(parts)
    n_strata = len(strata.partition_codes)
    n_levels = [len(key.names) for key in keys]
    n_grams = len(strata.partition_names) if pooled else n_strata
    budget = budget or limits.default_budget()
    limits.check_size(n_strata, n_grams, layout, n_levels, copies=2, budget=budget)

    merge_parts = []
    for i, part in enumerate(parts):
        new_strata = strata.indices_by_part[i]
        new_levels = layout.with_sparse_columns([key.indices_by_part[i] for key in keys])
        merge_parts.append(
            MergePart(moments=part.moments, new_strata=new_strata, new_levels=new_levels)
        )
    gram_index = strata.partition_codes if pooled else np.arange(n_strata)
    moments = combine(merge_parts, gram_index, layout.group_sizes(n_levels))

    # A part without strata may have no table of anchor rows, though it has given none up.
    anchor_tables = [part.anchor_rows for part in parts if part.environments]
    return Aggregates(
        spec=spec,
        layout=replace(layout, levels=tuple(key.names for key in keys)),
        partitions=[strata.partition_names[i] for i in strata.partition_codes.tolist()],
        environments=[strata.environment_names[i] for i in strata.environment_codes.tolist()],
        moments=moments,
        pooled=pooled,
        filtered=sum(part.filtered for part in parts),
        dropped=sum(part.dropped for part in parts),
        weightless=sum(part.weightless for part in parts),
        dropped_by=_add_counts(part.dropped_by for part in parts),
        inputs=tuple(source for part in parts for source in part.inputs),
        anchor_rows=anchor_rows.merge_distinct(anchor_tables, limits.MOST_ANCHOR_ROWS),
        readings=frozenset(reading for part in parts for reading in part.readings),
    )


def _line_up_strata(parts: Sequence[Aggregates]) -> _MergedStrata:
    """Find the strata of the merged statistics, and where each part's strata go among them."""
    partition_names, partition_ranks = rank_names([part.partitions for part in parts])
    environment_names, environment_ranks = rank_names([part.environments for part in parts])

    # One number stands for each pair of names, and sorts by partition and then by environment.
    n_environments = len(environment_names)
    pairs_by_part = [
        partitions * n_environments + environments
        for partitions, environments in zip(partition_ranks, environment_ranks, strict=True)
    ]
    pairs, new_indices = np.unique(np.concatenate(pairs_by_part), return_inverse=True)
    partition_codes, environment_codes = np.divmod(pairs, max(n_environments, 1))

    part_ends = np.cumsum([len(part.environments) for part in parts])
    return _MergedStrata(
        partition_names=partition_names,
        environment_names=environment_names,
        partition_codes=partition_codes,
        environment_codes=environment_codes,
        indices_by_part=np.split(new_indices, part_ends[:-1]),
    )


def _line_up_levels(parts: Sequence[Aggregates]) -> list[_MergedLevels]:
    """Find each key's merged levels, and where each part's levels go among them."""
    keys = []
    for levels_by_part in zip(*(part.layout.levels for part in parts), strict=True):
        names, indices_by_part = rank_names(levels_by_part)
        keys.append(_MergedLevels(names=tuple(names), indices_by_part=indices_by_part))
    return keys


def _add_counts(all_counts: Iterable[Mapping[str, int]]) -> dict[str, int]:
    """Add up the counts that have the same name."""
    total: Counter[str] = Counter()
    for counts in all_counts:
        total.update(counts)
    return dict(total)


def merge_partitions(aggregates: Aggregates) -> Aggregates:
    """Merge the partitions of some statistics, so that each stratum is an environment."""
    if len(set(aggregates.partitions)) <= 1:
        return aggregates
    unnamed = [""] * len(aggregates.partitions)
    return merge([replace(aggregates, partitions=unnamed)])


def merge_pass_parts(parts: Sequence[Aggregates], reduction: Reduction) -> Aggregates:
    """Merge the parts that a pass gave, of which there may be none."""
    if not parts:
        return Aggregates.empty(reduction.spec, pooled=reduction.pooled)
    if len(parts) == 1:
        return parts[0]  # a merge would copy it, and it may be large
    return merge(parts, budget=reduction.budget)


class RunningMerge:
    """Merges a long series of parts as they arrive, in a tree.

    Merging each part into one total would copy that total every time, and keeping all parts to the
    end would hold them all in memory. So parts wait in tiers, and a full tier is merged into one
    part of the next. Neither time nor memory then grows with the square of the series' length.
    """

    def __init__(self, budget: int) -> None:
        self._budget = budget
        self._tiers: list[list[Aggregates]] = []

    def add(self, part: Aggregates) -> None:
        """Take one more part."""
        for tier in self._tiers:
            tier.append(part)
            if len(tier) < _count_parts_per_merge(part):
                return
            part = merge(tier, budget=self._budget)
            tier.clear()
        self._tiers.append([part])

    def parts(self) -> list[Aggregates]:
        """Return the parts that are left to merge."""
        return [part for tier in self._tiers for part in tier]


def _count_parts_per_merge(part: Aggregates) -> int:
    """Return how many parts of this size fill a tier of a running merge."""
    n_numbers = len(part.moments.scatter) * part.layout.n_expanded**2
    return _SMALL_PARTS_PER_MERGE if n_numbers < _LARGE_PART_NUMBERS else _LARGE_PARTS_PER_MERGE


def check_mergeable(
    parts: Sequence[Aggregates], names: Sequence[str], *, allow_repeats: bool
) -> None:
    """Refuse parts that compute different things, or that would count the same rows twice.

    `names` has what the messages call each part.
    """
    parts_by_digest: dict[str, list[int]] = {}
    first_digests: dict[str, str] = {}  # under each file's name
    for i, part in enumerate(parts):
        _check_same_columns(parts[0], part, both_names=f"{names[0]} and {names[i]}")
        if allow_repeats:
            continue

        sources_by_digest = {digest: source for source, digest in part.inputs}
        for digest, source in sources_by_digest.items():
            earlier_parts = parts_by_digest.setdefault(digest, [])
            for j in earlier_parts:
                if not _has_only_other_strata(part, parts[j]):
                    raise SpecError(
                        f"{names[j]} and {names[i]} both hold the rows of {source}, which would "
                        "count twice. Leave one out, or pass --allow-repeats if the rows really "
                        "occurred twice."
                    )
            earlier_parts.append(i)

            if digest.startswith("file:") and first_digests.setdefault(source, digest) != digest:
                warn(
                    f"Two versions of {source} are being merged. Rows that are in both count twice."
                )


def _check_same_columns(first: Aggregates, other: Aggregates, *, both_names: str) -> None:
    """Refuse two parts whose specs differ, or that are subsets with different features."""
    if changes := list_differences(first.spec, other.spec):
        shown = "; ".join(changes[:_MOST_DIFFERENCES_SHOWN])
        raise SpecError(f"{both_names} have different specs: {shown}. Scan both with one spec.")

    first_columns = {*first.layout.numeric, *first.layout.group_names}
    other_columns = {*other.layout.numeric, *other.layout.group_names}
    if unshared := first_columns ^ other_columns:
        raise SpecError(f"Only one of {both_names} has {format_list(sorted(unshared))}.")


def _has_only_other_strata(part: Aggregates, earlier: Aggregates) -> bool:
    """Return whether a part has strata, and none of an earlier part's.

    Subsets of one scan share their inputs, and may be put together again if this holds.
    """
    strata = part.strata()
    return bool(strata) and strata.isdisjoint(earlier.strata())


def recount_rows(merged: Aggregates, parts: Sequence[Aggregates]) -> Aggregates:
    """Correct the row counts of merged parts, so that subsets of one scan count its rows once."""
    counted_parts = [CountedPart(scans=part.list_scans(), strata=part.strata()) for part in parts]
    scans = merge_row_counts(counted_parts)
    n_read = sum(scan.read for scan in scans)
    n_dropped = sum(scan.dropped for scan in scans)

    # A subset counts the rows of weight zero as filtered. They are used rows again once all of
    # the scans' strata are back.
    n_rows_in_all_strata = sum(scan.used - scan.weightless for scan in scans)
    if merged.n_rows_in_strata == n_rows_in_all_strata:
        n_weightless = sum(scan.weightless for scan in scans)
    else:
        n_weightless = merged.weightless

    inputs = merged.inputs
    has_shared_scans = len(scans) < sum(len(part.scans) for part in counted_parts)
    if has_shared_scans:
        inputs = tuple(dict.fromkeys(inputs))

    return replace(
        merged,
        filtered=n_read - n_dropped - n_weightless - merged.n_rows_in_strata,
        dropped=n_dropped,
        weightless=n_weightless,
        dropped_by=_add_counts(scan.dropped_by for scan in scans),
        inputs=inputs,
        scan_counts=tuple(scans),
    )

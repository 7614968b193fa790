"""Merging and subsetting statistics by name."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

import numpy as np

from cvar_anchor_scale.arrays import Ints, Mask
from cvar_anchor_scale.errors import SpecError, check_choice, format_list, warn
from cvar_anchor_scale.spec.keys import natural_order, rank_names
from cvar_anchor_scale.spec.meaning import differences
from cvar_anchor_scale.statistics import anchor_rows, limits
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.combining import Placed, combine
from cvar_anchor_scale.statistics.layout import Layout, terms_in
from cvar_anchor_scale.statistics.reduction import Reduction
from cvar_anchor_scale.statistics.row_counts import merge_row_counts


def merge(
    parts: Sequence[Aggregates], *, pooled: bool = False, budget: int | None = None
) -> Aggregates:
    """The statistics of all the parts' rows together, with strata and levels in natural order."""
    first = parts[0]
    parts = [in_order_of(part, first.layout) for part in parts]
    pooled = pooled or any(part.pooled for part in parts)
    partitions, partition_ranks = rank_names([part.partitions for part in parts])
    environments, environment_ranks = rank_names([part.environments for part in parts])
    codes = [
        p * len(environments) + e for p, e in zip(partition_ranks, environment_ranks, strict=True)
    ]
    strata, places = np.unique(np.concatenate(codes), return_inverse=True)
    partition, environment = np.divmod(strata, max(len(environments), 1))
    levels = [
        rank_names(groups) for groups in zip(*(part.layout.levels for part in parts), strict=True)
    ]
    counts = [len(names) for names, _ in levels]
    slots = len(partitions) if pooled else len(strata)
    limits.check_size(
        len(strata), slots, first.layout, counts, copies=2, budget=budget or limits.default_budget()
    )
    placed = [
        Placed(
            part.moments,
            own_strata,
            first.layout.with_sparse_columns([ranks[i] for _, ranks in levels]),
        )
        for i, (part, own_strata) in enumerate(
            zip(
                parts,
                np.split(places, np.cumsum([len(code) for code in codes[:-1]], dtype=np.int64)),
                strict=True,
            )
        )
    ]
    dropped_by: Counter[str] = Counter()
    for part in parts:
        dropped_by.update(part.dropped_by)
    return Aggregates(
        spec=first.spec,
        layout=replace(first.layout, levels=tuple(tuple(names) for names, _ in levels)),
        partitions=[partitions[i] for i in partition.tolist()],
        environments=[environments[i] for i in environment.tolist()],
        moments=combine(
            placed, partition if pooled else np.arange(len(strata)), first.layout.sizes(counts)
        ),
        pooled=pooled,
        filtered=sum(part.filtered for part in parts),
        dropped=sum(part.dropped for part in parts),
        weightless=sum(part.weightless for part in parts),
        dropped_by=dict(dropped_by),
        inputs=tuple(entry for part in parts for entry in part.inputs),
        anchor_rows=anchor_rows.distinct(
            [p.anchor_rows for p in parts if p.environments], limits.MOST_ANCHOR_ROWS
        ),
    )


def merge_pass_parts(parts: Sequence[Aggregates], reduction: Reduction) -> Aggregates:
    """A pass's parts together. One part alone is not copied, as it may be large."""
    parts = parts or [Aggregates.empty(reduction.spec, pooled=reduction.pooled)]
    return parts[0] if len(parts) == 1 else merge(parts, budget=reduction.budget)


class RunningMerge:
    """Merges a long series in a tree, so that neither time nor memory grows with the square of its length."""

    def __init__(self, budget: int) -> None:
        self._budget = budget
        self._levels: list[list[Aggregates]] = []

    def add(self, part: Aggregates) -> None:
        """Take one more part."""
        for level in self._levels:
            level.append(part)
            if len(level) < (
                8 if len(part.moments.scatter) * part.layout.width**2 < 1 << 18 else 2
            ):
                return
            part = merge(level, budget=self._budget)
            level.clear()
        self._levels.append([part])

    def parts(self) -> list[Aggregates]:
        """What is left to merge."""
        return [part for level in self._levels for part in level]


def check_mergeable(
    parts: Sequence[Aggregates], names: Sequence[str], *, allow_repeats: bool
) -> None:
    """Refuse parts that compute different things, or that would count the same rows twice."""
    first = parts[0]
    by_digest: dict[str, list[int]] = {}
    by_source: dict[str, str] = {}
    for i, part in enumerate(parts):
        if changes := differences(first.spec, part.spec):
            raise SpecError(
                f"{names[0]} and {names[i]} have different specs: {'; '.join(changes[:6])}. Scan both with one spec."
            )
        ours, theirs = ({*own.layout.numeric, *own.layout.group_names} for own in (first, part))
        if ours != theirs:
            raise SpecError(
                f"Only one of {names[0]} and {names[i]} has {format_list(sorted(ours ^ theirs))}."
            )
        for digest, source in (
            {} if allow_repeats else {digest: source for source, digest in part.inputs}.items()
        ):
            for j in by_digest.setdefault(digest, []):
                # Subsets of one scan share their inputs, and may be put together again if their strata differ.
                strata = part.strata()
                if not strata or not strata.isdisjoint(parts[j].strata()):
                    raise SpecError(
                        f"{names[j]} and {names[i]} both hold the rows of {source}, which would count twice. "
                        "Leave one out, or pass --allow-repeats if the rows really occurred twice."
                    )
            by_digest[digest].append(i)
            if digest.startswith("file:") and by_source.setdefault(source, digest) != digest:
                warn(
                    f"Two versions of {source} are being merged. Rows that are in both count twice."
                )


def in_order_of(aggregates: Aggregates, wanted: Layout) -> Aggregates:
    """The statistics with just the wanted columns, in their order."""
    old = aggregates.layout
    if replace(old, levels=wanted.levels) == wanted:
        return aggregates
    dense = [
        *map(old.numeric.index, wanted.numeric),
        old.target_column,
        *(old.target_column + 1 + old.anchors.index(name) for name in wanted.anchors),
    ]
    groups, sizes = list(map(old.group_names.index, wanted.group_names)), old.sizes()
    moments = aggregates.moments.take_columns(dense, groups, [np.arange(sizes[i]) for i in groups])
    levels = tuple(old.levels[i] for i in groups[: len(wanted.key_names)])
    return replace(aggregates, layout=replace(wanted, levels=levels), moments=moments)


def with_features(aggregates: Aggregates, names: Iterable[str]) -> Aggregates:
    """The statistics of some terms or dense columns. An interaction brings its two terms, and a term its mark of
    missing values. The rows stay those that the whole spec used.
    """
    layout = aggregates.layout
    features = aggregates.features
    names = list(names)
    valid = [*layout.numeric, *terms_in(aggregates.spec, layout)]
    for name in set(names).difference(valid):
        check_choice("feature", name, valid)
    wanted = features.with_parents(names)
    wanted |= {flag for flag, name in features.flags.items() if name in wanted}
    wanted |= {
        column
        for name in wanted.intersection(features.dense_terms)
        for column in features.columns(name)
    }
    chosen = replace(
        layout,
        numeric=tuple(name for name in layout.numeric if name in wanted),
        categoricals=tuple(name for name in layout.categoricals if name in wanted),
        crosses=tuple(own for own in layout.crosses if own.name in wanted),
        sparse_terms=tuple(own for own in layout.sparse_terms if own.name in wanted),
    )
    return in_order_of(aggregates, chosen)


def among(names: Sequence[str], wanted: Collection[str], what: str) -> Mask:
    """Which strata have one of the wanted names. A name that no stratum has is refused."""
    present = set(names)
    for name in wanted:
        if name not in present:
            check_choice(what, name, natural_order(present)[:5000])
    chosen = set(wanted)
    return np.fromiter((name in chosen for name in names), np.bool_, len(names))


def with_strata(aggregates: Aggregates, keep: Ints) -> Aggregates:
    """The statistics of some strata, without levels that only the others had. Their rows count as filtered."""
    moments, layout = aggregates.moments.take_strata(keep), aggregates.layout
    seen = [np.flatnonzero(rows.any(axis=0)) for rows in moments.level_counts]
    if any(len(kept) < len(levels) for kept, levels in zip(seen, layout.levels, strict=True)):
        moments = moments.take_columns(
            list(range(layout.n_dense)),
            range(len(layout.group_names)),
            layout.with_sparse_columns(seen),
        )
        levels = tuple(
            tuple(levels[i] for i in kept) for kept, levels in zip(seen, layout.levels, strict=True)
        )
        layout = replace(layout, levels=levels)
    strata = keep.tolist()
    partitions, anchors = [aggregates.partitions[i] for i in strata], aggregates.anchor_rows
    if anchors is not None:
        anchors = anchors.filter(np.isin(anchors["partition"].to_numpy(), partitions))
    return replace(
        aggregates,
        layout=layout,
        partitions=partitions,
        environments=[aggregates.environments[i] for i in strata],
        moments=moments,
        filtered=aggregates.filtered
        + aggregates.weightless
        + aggregates.weighted_rows
        - int(moments.rows.sum()),
        weightless=0,
        anchor_rows=anchors,
        scan_counts=aggregates.scans(),
    )


def by_partition(aggregates: Aggregates) -> dict[str, Aggregates]:
    """The statistics of each partition, in natural order."""
    places: dict[str, list[int]] = {name: [] for name in natural_order(set(aggregates.partitions))}
    for i, name in enumerate(aggregates.partitions):
        places[name].append(i)
    return {name: with_strata(aggregates, np.array(own)) for name, own in places.items()}


def recounted(whole: Aggregates, parts: Sequence[Aggregates]) -> Aggregates:
    """Merged statistics, in which subsets of one scan count its read and dropped rows once."""
    accounts = merge_row_counts([(part.scans(), part.strata()) for part in parts])
    dropped_by: Counter[str] = Counter()
    for account in accounts:
        dropped_by.update(account.dropped_by)
    read, dropped = sum(own.read for own in accounts), sum(own.dropped for own in accounts)
    is_complete = whole.weighted_rows == sum(own.used - own.weightless for own in accounts)
    weightless = sum(own.weightless for own in accounts) if is_complete else whole.weightless
    repeated = len(accounts) < sum(len(part.scans()) for part in parts)
    return replace(
        whole,
        filtered=read - dropped - weightless - whole.weighted_rows,
        dropped=dropped,
        weightless=weightless,
        dropped_by=dict(dropped_by),
        inputs=tuple(dict.fromkeys(whole.inputs)) if repeated else whole.inputs,
        scan_counts=tuple(accounts),
    )


def by_environment(aggregates: Aggregates) -> Aggregates:
    """The statistics with the partitions merged, so that each stratum is an environment."""
    if len(set(aggregates.partitions)) <= 1:
        return aggregates
    return merge([replace(aggregates, partitions=[""] * len(aggregates.partitions))])

"""Takes some strata or some columns out of statistics, without reading a row.

`Statistics.subset` and cross-validation use this, and a merge uses it to bring its parts' columns
into one order. Names become indices here, and `Moments` cuts the arrays.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

import numpy as np

from cvar_anchor_scale.arrays import Ints, Mask
from cvar_anchor_scale.errors import check_choice
from cvar_anchor_scale.expr.keys import natural_order
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.layout import Layout, list_present_terms
from cvar_anchor_scale.statistics.moments import Moments

_MOST_NAMES_TO_SUGGEST_FROM = 5000


def select_columns(aggregates: Aggregates, wanted: Layout) -> Aggregates:
    """Return the statistics with just the columns of `wanted`, in its order.

    Each key keeps the levels that it has in the statistics. Those of `wanted` are ignored.
    """
    layout = aggregates.layout
    if replace(layout, levels=wanted.levels) == wanted:
        return aggregates

    numeric = [layout.numeric.index(name) for name in wanted.numeric]
    first_anchor = layout.target_column + 1
    anchors = [first_anchor + layout.anchors.index(name) for name in wanted.anchors]
    dense = [*numeric, layout.target_column, *anchors]

    group_names = layout.group_names
    group_sizes = layout.group_sizes()
    groups = [group_names.index(name) for name in wanted.group_names]
    all_levels = [np.arange(group_sizes[group]) for group in groups]
    moments = aggregates.moments.take_columns(dense, groups, all_levels)

    keys = groups[: len(wanted.key_names)]
    levels = tuple(layout.levels[key] for key in keys)
    return replace(aggregates, layout=replace(wanted, levels=levels), moments=moments)


def select_features(aggregates: Aggregates, names: Iterable[str]) -> Aggregates:
    """Return the statistics of some terms or dense columns.

    An interaction brings its two factors, and a term brings its flag of missing values. The rows
    stay those that the whole spec used.
    """
    layout = aggregates.layout
    features = aggregates.features
    names = list(names)
    valid = [*layout.numeric, *list_present_terms(aggregates.spec, layout)]
    for name in set(names).difference(valid):
        check_choice("feature", name, valid)

    wanted = features.with_parents(names)
    wanted |= {flag for flag, term in features.flags.items() if term in wanted}
    # The layout lists a dense term, such as a periodic one, by its columns.
    for term in wanted.intersection(features.dense_terms):
        wanted.update(features.columns(term))

    wanted_layout = replace(
        layout,
        numeric=tuple(name for name in layout.numeric if name in wanted),
        categoricals=tuple(name for name in layout.categoricals if name in wanted),
        crosses=tuple(cross for cross in layout.crosses if cross.name in wanted),
        sparse_terms=tuple(term for term in layout.sparse_terms if term.name in wanted),
    )
    return select_columns(aggregates, wanted_layout)


def match_strata(names: Sequence[str], wanted: Collection[str], what: str) -> Mask:
    """Return which strata have one of the wanted names, with shape (n_strata,).

    `names` has each stratum's partition or environment, and `what` says which of the two. A wanted
    name that no stratum has is refused.
    """
    present = set(names)
    for name in wanted:
        if name not in present:
            check_choice(what, name, natural_order(present)[:_MOST_NAMES_TO_SUGGEST_FROM])
    wanted_set = set(wanted)
    return np.fromiter((name in wanted_set for name in names), np.bool_, len(names))


def select_strata(aggregates: Aggregates, strata: Ints) -> Aggregates:
    """Return the statistics of the strata with these indices.

    The rows of the other strata count as filtered, and levels that only they had are left out.
    """
    moments = aggregates.moments.take_strata(strata)
    layout, moments = _drop_empty_levels(aggregates.layout, moments)
    indices = strata.tolist()
    partitions = [aggregates.partitions[i] for i in indices]
    environments = [aggregates.environments[i] for i in indices]

    anchor_rows = aggregates.anchor_rows
    if anchor_rows is not None:
        is_kept = np.isin(anchor_rows["partition"].to_numpy(), partitions)
        anchor_rows = anchor_rows.filter(is_kept)

    # Rows of weight zero are in no stratum, so they are among those left out.
    n_left_out = aggregates.rows["used"] - int(moments.rows.sum())
    return replace(
        aggregates,
        layout=layout,
        partitions=partitions,
        environments=environments,
        moments=moments,
        filtered=aggregates.filtered + n_left_out,
        weightless=0,
        anchor_rows=anchor_rows,
        scan_counts=aggregates.list_scans(),
    )


def _drop_empty_levels(layout: Layout, moments: Moments) -> tuple[Layout, Moments]:
    """Leave out the levels that no row has, and the sparse columns that go with them."""
    seen_by_key = [np.flatnonzero(rows.any(axis=0)) for rows in moments.level_counts]
    keys = list(zip(layout.levels, seen_by_key, strict=True))
    if all(len(seen) == len(names) for names, seen in keys):
        return layout, moments

    moments = moments.take_columns(
        dense=list(range(layout.n_dense)),
        groups=range(len(layout.group_names)),
        levels=layout.with_sparse_columns(seen_by_key),
    )
    levels = []
    for names, seen in keys:
        levels.append(tuple(names[i] for i in seen))
    return replace(layout, levels=tuple(levels)), moments


def split_by_partition(aggregates: Aggregates) -> dict[str, Aggregates]:
    """Split statistics into those of each partition, in the natural order of the names."""
    names = natural_order(set(aggregates.partitions))
    strata: dict[str, list[int]] = {name: [] for name in names}
    for stratum, name in enumerate(aggregates.partitions):
        strata[name].append(stratum)
    return {name: select_strata(aggregates, np.array(strata[name])) for name in names}

"""Decides which columns get a coefficient: rare levels are pooled, and baselines are left out.

Statistics have a column for every level, because the rare levels and the baselines are known only
when all rows are in. A fit's design and `Statistics.features` apply this coding afterwards.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from cvar_anchor_scale.arrays import Mask
from cvar_anchor_scale.errors import warn
from cvar_anchor_scale.expr.keys import (
    OTHER_LEVEL,
    cross_names,
    find_key_name,
    rank_names,
    split_crossed,
)
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.combining import join_levels
from cvar_anchor_scale.terms.term import Factor


def find_rare_levels(aggregates: Aggregates) -> dict[str, list[str]]:
    """Find the levels with fewer rows than their `min_rows`, for each categorical that has any."""
    rare_by_categorical = {}
    for key, (name, levels) in enumerate(aggregates.layout.feature_levels().items()):
        min_rows = aggregates.spec.categorical[name].min_rows
        if not min_rows:
            continue
        n_rows = aggregates.moments.level_counts[key].sum(axis=0)  # (n_levels,)
        rare = [levels[i] for i in np.flatnonzero(n_rows < min_rows)]
        if not rare:
            continue
        # If the data has a level with the name of the pooled one, it joins them.
        if OTHER_LEVEL in levels and OTHER_LEVEL not in rare:
            rare.append(OTHER_LEVEL)
        rare_by_categorical[name] = rare
    return rare_by_categorical


def measure_rare_shares(
    aggregates: Aggregates, rare: Mapping[str, list[str]]
) -> dict[str, list[float]]:
    """Return the share of the rows that each rare level has, before they are pooled."""
    rare_shares = {}
    for name, rare_levels in rare.items():
        key = aggregates.layout.key_names.index(name)
        weights = aggregates.moments.level_weight[key].sum(axis=0)
        shares = (weights / weights.sum()).tolist()
        share_by_level = dict(zip(aggregates.layout.levels[key], shares, strict=True))
        rare_shares[name] = [share_by_level[level] for level in rare_levels]
    return rare_shares


def pool_rare_levels(aggregates: Aggregates, rare: Mapping[str, list[str]]) -> Aggregates:
    """Return the statistics in which each categorical's `rare` levels are one, named "(other)".

    The crosses and sparse terms of that categorical are pooled with it.
    """
    if not rare:
        return aggregates
    layout = aggregates.layout
    rare_sets = {name: set(levels) for name, levels in rare.items()}
    crosses = {cross.name: cross for cross in layout.crosses}

    def rename_level(key: str, level: str) -> str:
        if key in crosses:
            first_level, second_level = split_crossed(level)
            first_level = rename_level(crosses[key].first, first_level)
            second_level = rename_level(crosses[key].second, second_level)
            return cross_names([first_level, second_level])
        return OTHER_LEVEL if level in rare_sets.get(key, ()) else level

    pooled_levels = []
    new_indices = []
    for key, levels in zip(layout.key_names, layout.levels, strict=True):
        renamed = [rename_level(key, level) for level in levels]
        names, (indices,) = rank_names([renamed])
        pooled_levels.append(tuple(names))
        new_indices.append(indices)

    return replace(
        aggregates,
        layout=replace(layout, levels=tuple(pooled_levels)),
        moments=join_levels(aggregates.moments, layout.with_sparse_columns(new_indices)),
    )


def find_commonest_levels(aggregates: Aggregates) -> dict[str, str]:
    """Find the level with most weight, of each categorical whose unseen levels get the average."""
    commonest = {}
    for key, (name, levels) in enumerate(aggregates.layout.feature_levels().items()):
        if levels and aggregates.spec.categorical[name].unseen:
            weights = aggregates.moments.level_weight[key].sum(axis=0)  # (n_levels,)
            commonest[name] = levels[int(weights.argmax())]
    return commonest


def choose_baselines(aggregates: Aggregates, *, quiet: bool = True) -> dict[str, str]:
    """Choose the level of each categorical that has no coefficient.

    It is the spec's `baseline` if the statistics have that level. Otherwise it is the commonest
    level where unseen levels get the average, and the first level elsewhere. Unless `quiet`, a
    warning says when the spec's baseline could not be used.
    """
    commonest = find_commonest_levels(aggregates)
    chosen = {}
    for name, levels in aggregates.layout.feature_levels().items():
        if not levels:
            continue
        chosen[name] = commonest.get(name, levels[0])

        wanted = aggregates.spec.categorical[name].baseline
        if wanted is None:
            continue
        wanted_level = find_key_name(wanted, levels)
        if wanted_level in levels:
            chosen[name] = wanted_level
        elif not quiet:
            cause = "Too few used rows have" if OTHER_LEVEL in levels else "No used row has"
            warn(
                f"{cause} the baseline {wanted!r} of {name!r}, so the baseline is {chosen[name]!r}."
            )
    return chosen


def find_coefficient_columns(
    aggregates: Aggregates, baseline_levels: Mapping[str, str]
) -> dict[str, int]:
    """Find the expanded column of each coefficient, under its name.

    A baseline has no coefficient, and neither has a spline's first column. A column of an
    interaction has none if one of its two factors has none there. With `unseen = "average"`,
    interactions leave out the commonest level whatever the baseline is.
    """
    layout = aggregates.layout
    features = aggregates.features
    levels = layout.levels_by_key
    left_out = {**baseline_levels, **find_commonest_levels(aggregates)}  # of interactions
    has_coefficient = np.ones(layout.n_expanded, np.bool_)

    for name, baseline in baseline_levels.items():
        columns = layout.group_columns[name]
        has_coefficient[columns[levels[name].index(baseline)]] = False

    for cross in layout.crosses:
        has_coefficient[layout.group_columns[cross.name]] = [
            first != left_out[cross.first] and second != left_out[cross.second]
            for first, second in map(split_crossed, levels[cross.name])
        ]

    for term in layout.sparse_terms:
        # The term's columns are the grid of its factors' columns, with the last varying fastest.
        is_kept = np.ones(1, np.bool_)
        for factor in features.terms[term.name]:
            is_kept = np.outer(is_kept, _mark_kept_columns(factor, levels, left_out)).ravel()
        has_coefficient[layout.group_columns[term.name]] = is_kept

    return {name: i for name, i in layout.feature_columns().items() if has_coefficient[i]}


def _mark_kept_columns(
    factor: Factor, levels: Mapping[str, Sequence[str]], left_out: Mapping[str, str]
) -> Mask:
    """Return which of a factor's levels or columns get coefficients in a sparse term."""
    if factor.term.is_key:
        return np.array([level != left_out[factor.name] for level in levels[factor.name]], np.bool_)
    is_kept = np.ones(len(factor.columns), np.bool_)
    if factor.term.sums_to_one:
        is_kept[0] = False  # like dummies, its basis functions sum to 1
    return is_kept

"""Which columns get a coefficient: rare levels are pooled, and baselines are left out."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from cvar_anchor_scale.errors import warn
from cvar_anchor_scale.spec.keys import (
    OTHER_LEVEL,
    cross_names,
    find_key_name,
    rank_names,
    split_crossed,
)
from cvar_anchor_scale.statistics.aggregates import Aggregates


def rare_levels(aggregates: Aggregates) -> dict[str, list[str]]:
    """For each categorical that has any, the levels with fewer rows than its `min_rows`."""
    found = {}
    for (name, levels), rows in zip(
        aggregates.layout.feature_levels().items(), aggregates.moments.level_counts, strict=False
    ):
        if least := aggregates.spec.categorical[name].min_rows:
            found[name] = [levels[i] for i in np.flatnonzero(rows.sum(axis=0) < least)]
            if (
                found[name] and OTHER_LEVEL in levels and OTHER_LEVEL not in found[name]
            ):  # the data's own joins them
                found[name].append(OTHER_LEVEL)
    return {name: levels for name, levels in found.items() if levels}


def with_rare_pooled(aggregates: Aggregates, rare: Mapping[str, list[str]]) -> Aggregates:
    """The statistics in which each categorical's rare levels are one."""
    if not rare:
        return aggregates
    layout = aggregates.layout
    new = {(name, level): OTHER_LEVEL for name, levels in rare.items() for level in levels}
    crosses = {own.name: own[1:] for own in layout.crosses}

    def renamed(name: str, level: str) -> str:
        if name in crosses:
            return cross_names(
                [
                    new.get(own, own[1])
                    for own in zip(crosses[name], split_crossed(level), strict=True)
                ]
            )
        return new.get((name, level), level)

    named = zip(layout.key_names, layout.levels, strict=True)
    found = [rank_names([[renamed(name, level) for level in levels]]) for name, levels in named]
    moments = aggregates.moments.with_levels_joined(
        layout.with_sparse_columns([places for _, (places,) in found])
    )
    return replace(
        aggregates,
        layout=replace(layout, levels=tuple(tuple(own) for own, _ in found)),
        moments=moments,
    )


def commonest_levels(aggregates: Aggregates) -> dict[str, str]:
    """The level with most weight, of each categorical whose unseen levels get the average."""
    pairs = zip(
        aggregates.layout.feature_levels().items(), aggregates.moments.level_weight, strict=False
    )
    return {
        name: levels[int(weight.sum(axis=0).argmax())]
        for (name, levels), weight in pairs
        if levels and aggregates.spec.categorical[name].unseen
    }


def baselines(aggregates: Aggregates, *, quiet: bool = True) -> dict[str, str]:
    """The level of each categorical that has no coefficient."""
    found = {
        name: levels[0] for name, levels in aggregates.layout.feature_levels().items() if levels
    }
    found |= commonest_levels(aggregates)
    for name, levels in aggregates.layout.feature_levels().items():
        if (wanted := aggregates.spec.categorical[name].baseline) is None or not levels:
            continue
        if find_key_name(wanted, levels) in levels:
            found[name] = find_key_name(wanted, levels)
        elif not quiet:
            few = "Too few used rows have" if OTHER_LEVEL in levels else "No used row has"
            warn(f"{few} the baseline {wanted!r} of {name!r}, so the baseline is {found[name]!r}.")
    return found


def coefficient_columns(aggregates: Aggregates, baseline: Mapping[str, str]) -> dict[str, int]:
    """The expanded column of each coefficient. A product has none if one of its factors has none.

    With `unseen = "average"`, products leave out the commonest level whatever the baseline is.
    """
    layout, features = aggregates.layout, aggregates.features
    levels = dict(zip(layout.key_names, layout.levels, strict=True))
    in_products = {**baseline, **commonest_levels(aggregates)}
    kept = np.ones(layout.width, np.bool_)
    for name, level in baseline.items():
        kept[layout.spans[name][levels[name].index(level)]] = False
    for cross in layout.crosses:
        pairs = map(split_crossed, levels[cross.name])
        kept[layout.spans[cross.name]] = [
            a != in_products[cross.first] and b != in_products[cross.second] for a, b in pairs
        ]
    for block in layout.sparse_terms:
        mask = np.ones(1, np.bool_)
        for factor in features.terms[block.name]:
            own = [level != in_products[factor.name] for level in levels.get(factor.name, ())]
            own += [i > 0 or factor.kind != "spline" for i in range(len(factor.columns))]
            mask = np.outer(mask, np.array(own, np.bool_)).ravel()
        kept[layout.spans[block.name]] = mask
    return {name: i for name, i in layout.feature_columns().items() if kept[i]}

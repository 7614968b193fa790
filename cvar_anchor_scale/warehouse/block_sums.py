"""Puts the result's sums over the pieces of splines and interactions into statistics that have the rest."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.statistics import limits
from cvar_anchor_scale.statistics.aggregates import Aggregates, allocate_moments
from cvar_anchor_scale.statistics.layout import Layout
from cvar_anchor_scale.statistics.moments import Moments
from cvar_anchor_scale.warehouse.shape import Shape


def _widened(aggregates: Aggregates, layout: Layout) -> Moments:
    """The moments with zeros for the layout's blocks."""
    old, keys = aggregates.moments, len(layout.levels)
    zeros = allocate_moments(aggregates.spec, layout, old.gram_index)
    known = dict(zip(old.group_pairs, old.pair_weight, strict=True))
    return replace(
        old,
        level_weight=old.level_weight + zeros.level_weight[keys:],
        level_sum=old.level_sum + zeros.level_sum[keys:],
        pair_weight=tuple(
            known.get(pair, own)
            for pair, own in zip(zeros.group_pairs, zeros.pair_weight, strict=True)
        ),
        n_sparse_terms=zeros.n_sparse_terms,
    )


def _places(wanted: Sequence[Any], known: Sequence[Any]) -> Ints:
    """Where names stand among others. A row that was rolled up past a key has none, and gets 0."""
    place = {name: i for i, name in enumerate(known)}
    return np.array([place.get(name, 0) for name in wanted], np.int64)


def with_blocks(
    aggregates: Aggregates,
    shape: Shape,
    names: Mapping[str, Any],
    numbers: Mapping[str, Floats],
    strata: Sequence[tuple[str, str]],
    shift: Floats,
    budget: int,
) -> Aggregates:
    """The whole statistics, from the result's rows for the tiles whose right part is a piece."""
    layout, old = (
        replace(aggregates.layout, sparse_terms=shape.layout.sparse_terms),
        aggregates.moments,
    )
    limits.check_size(
        len(old.rows),
        len(old.scatter),
        layout,
        list(map(len, layout.levels)),
        copies=2,
        budget=budget,
    )
    moments = _widened(aggregates, layout)
    pairs = dict(zip(moments.group_pairs, moments.pair_weight, strict=True))
    grouping = numbers["grouping_id"]
    stratum = _places(
        strata, list(zip(aggregates.partitions, aggregates.environments, strict=True))
    )
    slot = (
        old.gram_index[_places([own for own, _ in strata], aggregates.partitions)]
        if aggregates.pooled
        else stratum
    )
    codes = [_places(names[f"level_{i}"], own) for i, own in enumerate(layout.levels)]

    def located(part: int, side: str, rows: Ints) -> tuple[int, Ints, int]:
        """A piece's block among the groups, its first column there in each row, and how many values it has."""
        piece = shape.pieces[part - shape.blocks]
        group = layout.group_names.index(piece.term)
        block = layout.sparse_terms[group - len(codes)]
        first = numbers[f"{side}_at"][rows].astype(np.int64) + piece.start
        key = layout.key_index(block)
        return (
            group,
            first + (0 if key is None else codes[key][rows] * len(block.columns)),
            len(piece.values),
        )

    order = np.argsort(numbers["tile_id"], kind="stable")
    ends = np.searchsorted(numbers["tile_id"][order], np.arange(1, len(shape.tiles)))
    for (a, b), own in zip(shape.tiles, np.split(order, ends), strict=True):
        if b < shape.blocks:
            continue
        rows = own[grouping[own] == 0]
        right, column, lanes = located(b, "right", rows)
        left, row, count = (
            located(a, "left", rows)
            if a >= shape.blocks
            else (-1, column, layout.n_dense - a * shape.side)
        )
        for i, j in np.ndindex(min(count, shape.side), lanes):
            products = numbers[f"product_{i}_{j}"][rows]
            if left < 0:
                np.add.at(
                    moments.level_sum[right], (slot[rows], column + j, a * shape.side + i), products
                )
                continue
            np.add.at(pairs[left, right], (slot[rows], row + i, column + j), products)
            if left == right and a != b:
                np.add.at(pairs[left, right], (slot[rows], column + j, row + i), products)
        for key in (
            range(-1, len(codes)) if a == b else ()
        ):  # the plain sums, and then those for each key's levels
            rows = own[grouping[own] == key + 1]
            target = moments.level_weight[right] if key < 0 else pairs[key, right]
            where = (stratum[rows],) if key < 0 else (slot[rows], codes[key][rows])
            for j in range(lanes):
                np.add.at(
                    target, (*where, located(b, "right", rows)[1] + j), numbers[f"sum_{j}"][rows]
                )
    for weight, level_sum in list(zip(moments.level_weight, moments.level_sum, strict=True))[
        len(codes) :
    ]:
        np.subtract.at(
            level_sum, old.gram_index, weight[:, :, None] * (old.mean - shift)[:, None, :]
        )
    return replace(aggregates, layout=layout, moments=moments)

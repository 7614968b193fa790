"""Chooses the pairs of parts that a pass rolls its cells up to.

Each pair repeats every cell of its grouping, which is much of the work on a small table. But two
parts' sums can just as well be kept by more keys than they need. So a pair with few sums is left to
a *host*, which has all of its keys.
"""

from __future__ import annotations

import functools
import itertools
from collections import defaultdict
from dataclasses import dataclass

from cvar_anchor_scale.statistics.cell_plan import Key
from cvar_anchor_scale.warehouse.sums.packing import guess_cells
from cvar_anchor_scale.warehouse.sums.plan import PlacedPart, SumsPlan, is_dense

# A row of the result has about so many other columns, so that as many sums at most double its size.
_MOST_GUEST_SUMS = 8


@dataclass
class Pair:
    """Two parts, by whose keys the result has some sums.

    Attributes:
        sums: The indices of those among the plan's sums.
        has_ranges: Whether it also has the shifts and ranges of its left bundle's dense columns.
    """

    left: PlacedPart
    right: PlacedPart
    sums: set[int]
    has_ranges: bool

    @functools.cached_property
    def keys(self) -> set[Key]:
        """The keys of both parts."""
        return {*self.left.part.keys, *self.right.part.keys}


def choose_pairs(plan: SumsPlan) -> list[Pair]:
    """List pairs that have all the sums of every two parts. The first is of the first grouping."""
    slots = [_list_slots(plan, placed) for placed in plan.parts]
    pairs_by_grouping = defaultdict(list)
    for left, right in itertools.combinations_with_replacement(plan.parts, 2):
        grouping = (left.bundle_index, right.bundle_index)
        sums = set[int]()
        for slot_pair in itertools.product(slots[left.number], slots[right.number]):
            sums.update(plan.find_slots_recipe(*slot_pair))
        has_ranges = left == right and any(map(is_dense, left.part.monomials))
        pair = Pair(left=left, right=right, sums=sums, has_ranges=has_ranges)
        pairs_by_grouping[grouping].append(pair)
    return [host for pairs in pairs_by_grouping.values() for host in _find_hosts(plan, pairs)]


def _list_slots(plan: SumsPlan, placed: PlacedPart) -> set[int]:
    """List the slots that a part's monomials are sums of."""
    recipes = plan.bundles[placed.bundle_index].slot_recipes
    return {slot for monomial in placed.part.monomials for slot in recipes.find_recipe(monomial)}


def _find_hosts(plan: SumsPlan, pairs: list[Pair]) -> list[Pair]:
    """Hand the sums of one grouping's pairs to as few of them as will take them."""
    hosts: list[Pair] = []
    for pair in sorted(pairs, key=lambda pair: -len(pair.keys)):
        candidates = [
            host
            for host in hosts
            if pair.keys == host.keys
            or (pair.keys < host.keys and len(pair.sums - host.sums) <= _MOST_GUEST_SUMS)
        ]
        if not candidates:
            hosts.append(pair)
            continue
        host = min(candidates, key=lambda host: guess_cells(host.keys, plan.cell_counts))
        host.sums |= pair.sums
        host.has_ranges |= pair.has_ranges
    return hosts

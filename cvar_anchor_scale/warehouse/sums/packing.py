"""Chooses the bundles of a `SumsPlan`: one if the spec has few cells, and otherwise several."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence

from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.statistics.cell_plan import (
    STRATUM,
    CellSums,
    Key,
    Product,
)
from cvar_anchor_scale.warehouse.sums.plan import Bundle, Part, SumsPlan

# A statement is written before any row is seen, so the sizes of keys are guesses. A wrong one costs
# time, and changes no result.
_GUESSED_LEVELS = 8
_GUESSED_STRATA = 256

# Real rows fill few of the cells that their keys allow, so one bundle can have very many. Past
# that, most rows would get a cell to themselves, and rolling those up would be the larger work.
MOST_CELLS_IN_ONE_BUNDLE = 1 << 25
_MOST_BUNDLE_CELLS = 256  # of each of several bundles, so that a pair's sums stay in a cache
_MOST_SUMS = 900  # This fits every engine's limit on the columns of a SELECT.
_MOST_SLOTS = 24  # of each of several bundles, whose pairs need the square of that in sums
_MOST_FLAGS = 6  # in one tabulated block, which has a cell for each combination
_SUMS_PER_GROUPING = 15  # Finding a row's cell costs an engine about as much as so many sums.


def guess_cells(keys: Iterable[Key], cell_counts: Mapping[Key, int]) -> int:
    """Guess how many combinations some distinct keys could have."""
    return math.prod(
        _GUESSED_STRATA if key == STRATUM else cell_counts.get(key, _GUESSED_LEVELS) for key in keys
    )


def plan_sums(spec: Spec, *, pooled: bool) -> SumsPlan:
    """Plan the statement for a spec."""
    packer = _Packer(spec, pooled=pooled)
    all_keys = {STRATUM, *(key for part in packer.keyed_parts for key in part.keys)}
    n_monomials = sum(len(part.monomials) for part in packer.keyed_parts) + packer.n_dense
    # The second test saves listing the products of many hundreds, which are always too many.
    if packer.guess_cells(all_keys) <= MOST_CELLS_IN_ONE_BUNDLE and n_monomials <= _MOST_SUMS // 3:
        plan = packer.complete([packer.keyed_parts])
        if len(plan.sums) <= _MOST_SUMS:
            return plan

    # Every bundle pays for the slots of the largest, so fewer, larger ones are not always better.
    packings = [packer.pack(most_slots) for most_slots in (2, 4, 6, 8, 12, 16, _MOST_SLOTS)]
    return packer.complete(min(packings, key=packer.estimate_cost))


class _Packer:
    """Packs the parts that have keys, and then adds the flags and the dense columns.

    A *packing* is a list of such parts for each bundle. It may have empty lists, for dense columns.

    Attributes:
        keyed_parts: The parts that have keys.
        n_dense: How many dense columns take a slot, with the constant 1 among them.
    """

    def __init__(self, spec: Spec, *, pooled: bool) -> None:
        self._spec = spec
        self._pooled = pooled
        self._cell_sums = CellSums(spec, pooled=pooled, has_one_shift=True)
        groups = self._cell_sums.groups
        self.keyed_parts = [Part(tuple(sorted(group.keys)), group.monomials) for group in groups]
        if pooled:
            # The stratum is then one more key, whose products with the others are their totals.
            self.keyed_parts.append(Part(keys=(STRATUM,), monomials=((),)))

        features = self._cell_sums.features
        index_by_name = {factor.name: index for index, factor in enumerate(features.factors)}
        self._flag_by_cell: dict[Key, int] = {}
        for flag, marked in features.flags.items():
            cell_key = Key("cell", index_by_name[marked])
            if cell_key in self._cell_sums.cell_counts:
                self._flag_by_cell[cell_key] = index_by_name[flag]
        self.n_dense = len(self._cell_sums.blocks[0].products) - len(self._flag_by_cell)

    def guess_cells(self, keys: Iterable[Key]) -> int:
        return guess_cells(keys, self._cell_sums.cell_counts)

    def _count_slots(self, parts: Iterable[Part]) -> int:
        """Count the slots of some parts' bundle, or a few more if one's follow from another's."""
        monomials = {monomial for part in parts for monomial in part.monomials}
        if any(value in self._cell_sums.complements for value in itertools.chain(*monomials)):
            monomials.discard(())
        return len(monomials)

    def pack(self, most_slots: int) -> list[list[Part]]:
        """Put each part into the first bundle with room for it, from that with most cells down."""
        pieces = [
            Part(part.keys, part.monomials[start : start + _MOST_SLOTS])
            for part in self.keyed_parts
            for start in range(0, len(part.monomials), _MOST_SLOTS)
        ]
        packing: list[list[Part]] = []
        for piece in sorted(pieces, key=lambda piece: -self.guess_cells(piece.keys)):
            with_room = (parts for parts in packing if self._has_room(parts, piece, most_slots))
            if parts := next(with_room, None):
                parts.append(piece)
            else:
                packing.append([piece])

        n_slots = sum(map(self._count_slots, packing)) + self.n_dense
        largest = max([most_slots, *map(self._count_slots, packing)])
        n_further = math.ceil(n_slots / largest) - len(packing)
        return packing + [[] for _ in range(n_further)]

    def _has_room(self, parts: Sequence[Part], piece: Part, most_slots: int) -> bool:
        keys = {key for part in parts for key in part.keys}
        most_cells = max(_MOST_BUNDLE_CELLS, self.guess_cells(keys))
        if self.guess_cells(keys.union(piece.keys)) > most_cells:
            return False
        return self._count_slots([*parts, piece]) <= most_slots

    def estimate_cost(self, packing: Sequence[Sequence[Part]]) -> int:
        """Estimate what a row costs, in sums."""
        counts = list(map(self._count_slots, packing))
        n_slots = max(*counts, math.ceil((sum(counts) + self.n_dense) / len(packing)))
        return math.comb(len(packing) + 1, 2) * (_SUMS_PER_GROUPING + n_slots**2)

    def complete(self, packing: Sequence[Sequence[Part]]) -> SumsPlan:
        """Make the plan of a packing."""
        blocks, flag_parts = self._tabulate_flags(packing)
        cell_sums = CellSums(self._spec, pooled=self._pooled, tabulated=blocks, has_one_shift=True)

        # Dense columns have no keys, so each can go to whichever bundle has the fewest slots.
        counts = list(map(self._count_slots, packing))
        shares: list[list[Product]] = [[] for _ in packing]
        for monomial in cell_sums.blocks[0].products:
            index = counts.index(min(counts))
            shares[index].append(monomial)
            counts[index] += 1

        bundles = []
        for share, parts, further_parts in zip(shares, packing, flag_parts, strict=True):
            dense_parts = [Part(keys=(), monomials=tuple(share))] if share else []
            if dense_parts or parts:
                all_parts = [*dense_parts, *parts, *further_parts]
                bundles.append(Bundle(all_parts, cell_sums.complements))
        return SumsPlan(cell_sums, bundles)

    def _tabulate_flags(
        self, packing: Sequence[Sequence[Part]]
    ) -> tuple[list[list[int]], list[list[Part]]]:
        """Return the factors of each tabulated block, and the blocks' parts for each bundle."""
        unplaced = dict(self._flag_by_cell)
        blocks: list[list[int]] = []
        parts_by_bundle = []
        for parts in packing:
            keys = sorted({key for part in parts for key in part.keys})
            flags = [unplaced.pop(key) for key in keys if key in unplaced]
            flag_parts = []
            for start in range(0, len(flags), _MOST_FLAGS):
                flag_parts.append(Part(keys=(Key("inputs", len(blocks)),), monomials=((),)))
                blocks.append(flags[start : start + _MOST_FLAGS])
            parts_by_bundle.append(flag_parts)
        return blocks, parts_by_bundle

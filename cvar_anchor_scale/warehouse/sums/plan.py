"""The sums by cell that a spec needs (`statistics.cell_plan`), arranged for one SQL statement.

The statistics hold the products of every two *parts*. A part is a term or some dense columns: it
has keys, and within each of their cells a few monomials. A statement has only one list of sums, so
the parts are packed into *bundles*, whose monomials stand in numbered *slots*. For each pair of
bundles, the rows are grouped by the keys of both, and the statement sums the left bundle's slots
times the right one's. Those cells are then rolled up to each pair of parts.

The 0/1 column that marks a spline's missing values is tabulated, and takes no slot. All such rows
lie in the cell of the stand-in, so as a key it adds just one cell to those of its spline.

Most specs have so few cells that one bundle holds every part. Each row is then summed just once.

A result carries its plan as text. So what `packing` chooses can change from one release to the
next, but that text, and what its keys and values stand for, cannot.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.statistics.cell_plan import (
    DENSE_KIND,
    STRATUM,
    CellSums,
    Grouping,
    Key,
    Product,
    Recipe,
    Value,
    multiply,
)


class Part(NamedTuple):
    """Some monomials, and the keys whose cells they are summed in."""

    keys: tuple[Key, ...]
    monomials: tuple[Product, ...]

    @property
    def cell_keys(self) -> list[Key]:
        """Those of its keys whose values are small integers: cells, and tabulated inputs."""
        return [key for key in self.keys if key.kind in ("cell", "inputs")]


class Bundle:
    """Parts that the rows are grouped by together.

    Attributes:
        parts: The parts.
        keys: The keys of all of them.
        cell_keys: Those of the keys whose values are small integers.
        monomials: The monomials of all of them.
        slots: The monomials that all others are sums of, with the dense columns first. For a
            spline's u and 1 - u, the monomial 1 needs no slot.
        dense_columns: The index of the summed dense column in each of the first slots.
    """

    def __init__(self, parts: Iterable[Part], complements: Mapping[Value, Value]) -> None:
        self.parts = tuple(parts)
        self.keys = sorted({key for part in self.parts for key in part.keys})
        self.cell_keys = sorted({key for part in self.parts for key in part.cell_keys})

        self.monomials = list(dict.fromkeys(m for part in self.parts for m in part.monomials))
        needed = Grouping((), self.monomials, complements).sums
        self.slots = sorted(needed, key=lambda monomial: (not is_dense(monomial), monomial))
        self.dense_columns = [monomial[0].owner for monomial in self.slots if is_dense(monomial)]
        self.slot_recipes = _ListedSums(self.slots, complements)


def is_dense(monomial: Product) -> bool:
    """Whether a monomial is a dense column."""
    return bool(monomial) and monomial[0].kind == DENSE_KIND


class PlacedPart(NamedTuple):
    """A part, with the number that the result gives it and the index of its bundle."""

    number: int
    bundle_index: int
    part: Part


class SumsPlan:
    """What one statement sums.

    Attributes:
        cell_sums: What the statistics need.
        pooled: Whether all strata of a partition share one Gram matrix.
        bundles: The bundles.
        sums: The left and the right slot of each sum.
        parts: The parts of all bundles, in order.
        cell_counts: How many values each of the bundles' `cell_keys` has. That of a tabulated block
            is its flags as the bits of a number, from the lowest bit up.
    """

    def __init__(
        self,
        cell_sums: CellSums,
        bundles: Sequence[Bundle],
        sums: Sequence[tuple[int, int]] | None = None,
    ) -> None:
        """By default there is a sum for each two slots, or with one bundle for all that differ."""
        self.cell_sums = cell_sums
        self.pooled = STRATUM not in cell_sums.gram_keys
        self.bundles = list(bundles)
        self.n_slots = max(len(bundle.slots) for bundle in bundles)
        self.n_dense_slots = max(len(bundle.dense_columns) for bundle in bundles)
        if sums:
            self.sums = list(sums)
        elif self.has_one_bundle:
            self.sums = _list_distinct_sums(bundles[0], cell_sums.complements)
        else:
            self.sums = list(itertools.product(range(self.n_slots), range(self.n_slots)))

        self.cell_counts = dict(cell_sums.cell_counts)
        for block in cell_sums.blocks[1:]:
            self.cell_counts |= dict.fromkeys(block.keys, 2 ** len(block.factors))

        self.parts: list[PlacedPart] = []
        for bundle_index, bundle in enumerate(bundles):
            for part in bundle.parts:
                self.parts.append(PlacedPart(len(self.parts), bundle_index, part))

    @property
    def has_one_bundle(self) -> bool:
        """Whether each row is summed just once."""
        return len(self.bundles) == 1

    @property
    def sides(self) -> tuple[str, ...]:
        """The sides that have slots of their own. One bundle's right slots are its left ones."""
        return ("left",) if self.has_one_bundle else ("left", "right")

    def list_strides(self, cell_keys: Sequence[Key]) -> dict[Key, int]:
        """Return each key's stride in the grid of all their cells. The last key has 1."""
        counts = [self.cell_counts[key] for key in cell_keys]
        return {key: math.prod(counts[index + 1 :]) for index, key in enumerate(cell_keys)}

    def find_recipe(self, grouping: tuple[int, int], first: Product, second: Product) -> Recipe:
        """Say how the sum of a left monomial times a right one follows from a grouping's sums."""
        left_bundle, right_bundle = grouping
        left_slots = self.bundles[left_bundle].slot_recipes.find_recipe(first)
        right_slots = self.bundles[right_bundle].slot_recipes.find_recipe(second)
        recipe = Counter[int]()
        for left_slot, right_slot in itertools.product(left_slots, right_slots):
            multiple = left_slots[left_slot] * right_slots[right_slot]
            for index, count in self.find_slots_recipe(left_slot, right_slot).items():
                recipe[index] += multiple * count
        return recipe

    def find_slots_recipe(self, left_slot: int, right_slot: int) -> Recipe:
        """Say how the sum of a left slot times a right one follows from the sums."""
        if not self.has_one_bundle:
            return {left_slot * self.n_slots + right_slot: 1}
        slots = self.bundles[0].slots
        return self._only_grouping.find_recipe(multiply(slots[left_slot], slots[right_slot]))

    @functools.cached_property
    def _only_grouping(self) -> _ListedSums:
        slots = self.bundles[0].slots
        products = [multiply(slots[left], slots[right]) for left, right in self.sums]
        return _ListedSums(products, self.cell_sums.complements)

    def to_text(self) -> str:
        """Describe the plan, without any character that a CSV file would have to quote."""
        bundles = [" + ".join(map(_format_part, bundle.parts)) for bundle in self.bundles]
        sums = [f"{left}*{right}" for left, right in self.sums] if self.has_one_bundle else []
        factors = self.cell_sums.features.factors
        blocks = [
            " ".join(str(factors.index(factor)) for factor in block.factors)
            for block in self.cell_sums.blocks[1:]
        ]
        mode = "pooled" if self.pooled else "full"
        # The last sign shows that the text is whole.
        return f"{mode} = {' / '.join(blocks)} = {' / '.join(bundles)} = {' '.join(sums)} ="

    @classmethod
    def from_text(cls, spec: Spec, text: str) -> SumsPlan:
        """Read what `to_text` wrote. Raise a ValueError if it is not that."""
        mode, blocks_text, bundles_text, sums_text, _ = text.split("=")
        blocks = [list(map(int, block_text.split())) for block_text in blocks_text.split("/")]
        pooled = mode.strip() == "pooled"
        cell_sums = CellSums(spec, pooled=pooled, tabulated=blocks, has_one_shift=True)
        bundles = [
            Bundle(map(_parse_part, bundle_text.split("+")), cell_sums.complements)
            for bundle_text in bundles_text.split("/")
        ]
        sums = []
        for pair in sums_text.split():
            left, right = pair.split("*")
            sums.append((int(left), int(right)))
        return cls(cell_sums, bundles, sums)


def _list_distinct_sums(
    bundle: Bundle, complements: Mapping[Value, Value]
) -> list[tuple[int, int]]:
    """List a pair of slots for each product whose sum does not follow from those of others."""
    pair_by_product: dict[Product, tuple[int, int]] = {}
    for left, right in itertools.combinations_with_replacement(range(len(bundle.slots)), 2):
        product = multiply(bundle.slots[left], bundle.slots[right])
        pair_by_product.setdefault(product, (left, right))
    grouping = Grouping((), pair_by_product, complements)
    return sorted(pair_by_product[product] for product in grouping.sums)


class _ListedSums:
    """A grouping's recipes, in terms of sums that stand in a given order."""

    def __init__(self, products: Sequence[Product], complements: Mapping[Value, Value]) -> None:
        self._grouping = Grouping((), products, complements)
        self._index_of = {product: index for index, product in enumerate(products)}

    def find_recipe(self, product: Product) -> Recipe:
        recipe = self._grouping.find_recipe(product)
        sums = self._grouping.sums
        return {self._index_of[sums[index]]: multiple for index, multiple in recipe.items()}


def _format_part(part: Part) -> str:
    """Write a part, as in "cell.3 level.0 : 1.3.0 1.3.1". The monomial 1 is "one"."""
    keys = [f"{key.kind}.{key.number}" for key in part.keys]
    monomials = ["*".join(map(_format_value, monomial)) or "one" for monomial in part.monomials]
    return " ".join([*keys, ":", *monomials])


def _format_value(value: Value) -> str:
    return ".".join(map(str, value))


def _parse_part(text: str) -> Part:
    keys_text, monomials_text = text.split(":")
    keys = []
    for key_text in keys_text.split():
        kind, number = key_text.split(".")
        keys.append(Key._make([kind, int(number)]))
    monomials = []
    for monomial_text in monomials_text.split():
        value_texts = [] if monomial_text == "one" else monomial_text.split("*")
        monomials.append(tuple(map(_parse_value, value_texts)))
    return Part(keys=tuple(keys), monomials=tuple(monomials))


def _parse_value(text: str) -> Value:
    return Value(*map(int, text.split(".")))

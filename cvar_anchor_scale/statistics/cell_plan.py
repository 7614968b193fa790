"""Plans the sums by cell that fill a spec's statistics (docs/kernel.md).

Within a cell, every column is a polynomial in a few local values (`terms.basis`). So every entry of
`Moments` is a linear combination of sums, by cell, of products of such values. One table over all
keys and cells together would serve, but is usually far too large. A plan therefore has several
*groupings*, each with some keys and some sums, such that every two terms meet in one of them.

A dense term whose input has few distinct values, such as the waves of an hour or the mark of a
missing value, can be *tabulated*. Its columns then need no sums. The combination of some
tabulated inputs is one more key.

A plan says nothing of who adds the rows. The kernel gives its price for a grouping, and SQL, where
all groupings share one list of sums, arranges the same needs in `warehouse.sums.plan`. Either way,
`cell_moments` turns the sums into moments.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

from cvar_anchor_scale.spec.features import Features
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.statistics.layout import Layout
from cvar_anchor_scale.statistics.marginals import remove_marginals
from cvar_anchor_scale.statistics.moments import list_group_pairs
from cvar_anchor_scale.terms.term import Factor


class Key(NamedTuple):
    """Something that rows are grouped by.

    That is their stratum, their partition, their inputs of the tabulated block with the given
    index, their level of the key with the given index in the layout, or their cell of the factor
    with the given index in the features.
    """

    kind: Literal["stratum", "partition", "inputs", "level", "cell"]
    number: int = 0


STRATUM = Key("stratum")
PARTITION = Key("partition")
INPUTS = Key("inputs")  # of the first tabulated block, which is the kernel's only one


class Value(NamedTuple):
    """A number that each row has.

    That is its weight, a local value of a factor, or a dense column less its stratum's shift. Kinds
    sort in that order, so that products which differ only in a dense column begin alike.
    """

    kind: int
    owner: int = 0  # the index of the factor, or of the column among the summed ones
    local_index: int = 0


WEIGHT_KIND, LOCAL_KIND, DENSE_KIND = range(3)
WEIGHT = Value(WEIGHT_KIND)

Product: TypeAlias = tuple[Value, ...]
"""Values that are multiplied, in sorted order. The empty product is 1, whose sum counts rows."""

Recipe: TypeAlias = Mapping[int, int]
"""How many times to take each of a grouping's sums, by its index, to get some other sum."""

Price: TypeAlias = Callable[[int, int], float]
"""What a grouping with so many cells and so many sums costs an engine. Infinity rules it out."""


def multiply(*products: Iterable[Value]) -> Product:
    """Return the product of some products."""
    return tuple(sorted(itertools.chain(*products)))


def dense_value(column: int) -> Value:
    """Return the value of a dense column, given its index among those that are summed."""
    return Value(DENSE_KIND, column)


@dataclass(frozen=True)
class ColumnGroup:
    """The columns of one key or sparse term, in a plan's terms.

    Attributes:
        level_keys: The keys whose levels it has: one or none, or for a cross two.
        factors: Its factors that have a basis, by their indices.
        keys: All the keys that decide which of its columns a row has.
        monomials: The products that those columns are made of. They are the grid of the factors'
            monomials, in which the last factor's vary fastest.
    """

    level_keys: tuple[Key, ...]
    factors: Mapping[int, Factor]
    keys: frozenset[Key]
    monomials: tuple[Product, ...]


@dataclass(frozen=True)
class DenseBlock:
    """Some entries of (1, z), for the dense columns z: some tabulated ones, or all the others.

    Attributes:
        positions: Where they stand in (1, z).
        factors: The tabulated factors that they belong to, if they are tabulated.
        keys: The key of those factors' inputs, or no key.
        products: What to sum for each position. For a tabulated block that is just 1.
    """

    positions: tuple[int, ...]
    factors: tuple[Factor, ...]
    keys: frozenset[Key]
    products: tuple[Product, ...]


class Need(NamedTuple):
    """Some sums that have to be known for each combination of some keys."""

    keys: frozenset[Key]
    products: tuple[Product, ...]


class Grouping:
    """Keys to group rows by, and the products to add up in each cell.

    It keeps no product whose sum follows from those of others. For a spline's u and 1 - u, the sum
    of any m is that of m u plus that of m (1 - u).

    Attributes:
        keys: The keys. The stratum or the partition, if it is one of them, comes first.
        sums: The products that are added up.
    """

    def __init__(
        self,
        keys: Collection[Key],
        products: Iterable[Product],
        complements: Mapping[Value, Value],
    ) -> None:
        # A stratum lies in one partition, so the partition would add nothing to it.
        distinct_keys = set(keys) - {PARTITION} if STRATUM in keys else keys
        self.keys = tuple(sorted(distinct_keys, key=_order_key))
        self._implied_keys = {*keys, PARTITION} if STRATUM in keys else set(keys)

        self._complements = complements
        self._recipes: dict[Product, Counter[int]] = {}
        self.sums: list[Product] = []
        # A product can follow only from longer ones, so those are settled first.
        for product in sorted(set(products), key=lambda product: (-len(product), product)):
            if product not in self._recipes:
                self._recipes[product] = Counter([len(self.sums)])
                self.sums.append(product)
                self._derive_shorter(product)

    def _derive_shorter(self, product: Product) -> None:
        """Find every recipe that the newly known sum of a product completes."""
        for position, value in enumerate(product):
            if value not in self._complements:
                continue
            shorter = product[:position] + product[position + 1 :]
            partner = multiply(shorter, [self._complements[value]])
            if shorter not in self._recipes and partner in self._recipes:
                self._recipes[shorter] = self._recipes[product] + self._recipes[partner]
                self._derive_shorter(shorter)

    def find_recipe(self, product: Product) -> Recipe:
        """Say how the sum of a product, which the grouping was made for, follows from its sums."""
        return self._recipes[product]

    def meets(self, need: Need) -> bool:
        """Whether a need's sums follow from this grouping's."""
        return need.keys <= self._implied_keys and not self.count_lacking(need.products)

    def count_lacking(self, products: Iterable[Product]) -> int:
        """Count the products whose sums do not follow from this grouping's."""
        return sum(product not in self._recipes for product in products)

    def count_cells_with(self, keys: Collection[Key], sizes: Mapping[Key, int]) -> int:
        """Return how many combinations its keys could have, together with some more."""
        all_keys = {*self.keys, *keys}
        if STRATUM in all_keys:
            all_keys.discard(PARTITION)
        return math.prod(sizes[key] for key in all_keys)

    def extend(self, need: Need) -> Grouping:
        """Return the grouping that meets a further need too."""
        return Grouping({*self.keys, *need.keys}, [*self.sums, *need.products], self._complements)

    def count_cells(self, sizes: Mapping[Key, int]) -> int:
        """Return how many combinations of its keys there could be."""
        return self.count_cells_with((), sizes)


def _order_key(key: Key) -> tuple[bool, Key]:
    return key not in (STRATUM, PARTITION), key


class CellSums:
    """What a spec's statistics need, whichever groupings supply it.

    `tabulated` has the indices of the factors in each tabulated block. Usually each need with a
    dense column has the stratum among its keys, so that a stratum's shift can move without touching
    the sums of any other. With `has_one_shift`, all rows have the same shift. Pooled statistics
    then need only the plain totals by stratum.

    Attributes:
        features: The spec's terms.
        layout: The columns, without the marginals, which are derived afterwards.
        groups: Its column groups.
        blocks: Its dense columns. The first block has 1 and those that are summed.
        summed_columns: The indices of those among the dense columns.
        cell_counts: How many cells each key of the kind "cell" has.
        weight: What every product is multiplied by: the weight, or 1 if the spec has none.
        gram_keys: The keys that tell the Gram matrices apart.
        complements: For a local value u that has one, the local value 1 - u.
    """

    def __init__(
        self,
        spec: Spec,
        *,
        pooled: bool,
        tabulated: Iterable[Sequence[int]] = (),
        has_one_shift: bool = False,
    ) -> None:
        features = Features.of(spec)
        self.features = features
        self.layout = remove_marginals(Layout.of(spec), features)
        self.groups = _list_groups(self.layout, features)
        self.blocks = _list_blocks(self.layout, features, tabulated)
        self.summed_columns = [position - 1 for position in self.blocks[0].positions[1:]]
        self.weight: Product = (WEIGHT,) if spec.weight else ()
        if pooled:
            self.gram_keys = frozenset([PARTITION] if spec.partition else [])
        else:
            self.gram_keys = frozenset([STRATUM])
        self.has_one_shift = has_one_shift
        self._dense_keys = self.gram_keys if has_one_shift else frozenset([STRATUM])

        self.cell_counts: dict[Key, int] = {}
        self.complements: dict[Value, Value] = {}
        for group in self.groups:
            for index, factor in group.factors.items():
                basis = factor.term.basis
                if basis.cell:
                    self.cell_counts[Key("cell", index)] = basis.n_cells
                if basis.complements:
                    first, second = (Value(LOCAL_KIND, index, local) for local in basis.complements)
                    self.complements |= {first: second, second: first}

    # The needs. Each lists its products in the order in which `cell_moments` reads them.

    def need_counts(self) -> Need:
        """Need the count of rows, and Σ w²."""
        return Need(frozenset([STRATUM]), ((), self.weight * 2))

    def need_totals(self, block: DenseBlock) -> Need:
        """Need each stratum's Σ w z for each column z of a block."""
        products = [multiply(self.weight, column) for column in block.products]
        return Need(block.keys | {STRATUM}, tuple(products))

    def need_level_weights(self, group: ColumnGroup) -> Need:
        """Need each stratum's Σ w m for each monomial m of a group."""
        products = [multiply(self.weight, monomial) for monomial in group.monomials]
        return Need(group.keys | {STRATUM}, tuple(products))

    def need_dense_pair(self, first: DenseBlock, second: DenseBlock) -> Need:
        """Need Σ w z z' for each column z of one block and z' of another."""
        pairs = itertools.product(first.products, second.products)
        products = [multiply(self.weight, *columns) for columns in pairs]
        return Need(first.keys | second.keys | self._dense_keys, tuple(products))

    def need_level_sums(self, group: ColumnGroup, block: DenseBlock) -> Need:
        """Need Σ w m z for each monomial m of a group, and each column z of a block."""
        pairs = itertools.product(group.monomials, block.products)
        products = [multiply(self.weight, monomial, column) for monomial, column in pairs]
        return Need(group.keys | block.keys | self._dense_keys, tuple(products))

    def need_level_rows(self, group: ColumnGroup) -> Need:
        """Need the count of rows for each level of a key."""
        return Need(group.keys | {STRATUM}, ((),))

    def need_pair(self, first: ColumnGroup, second: ColumnGroup) -> Need:
        """Need Σ w m m' for each monomial m of one group and m' of another."""
        pairs = itertools.product(first.monomials, second.monomials)
        products = [multiply(self.weight, *monomials) for monomials in pairs]
        return Need(first.keys | second.keys | self.gram_keys, tuple(products))

    @property
    def group_pairs(self) -> list[tuple[int, int]]:
        """The pairs of groups whose products the statistics have."""
        return list_group_pairs(len(self.groups), len(self.layout.sparse_terms))

    def list_needs(self) -> list[Need]:
        """List all that the statistics need."""
        block_pairs = itertools.combinations_with_replacement(self.blocks, 2)
        needs = [self.need_counts(), *itertools.starmap(self.need_dense_pair, block_pairs)]
        needs += itertools.starmap(
            self.need_level_sums, itertools.product(self.groups, self.blocks)
        )
        needs += map(self.need_totals, self.blocks)
        needs += map(self.need_level_weights, self.groups)
        if self.weight:
            needs += [self.need_level_rows(group) for group in self.groups if not group.factors]
        needs += [self.need_pair(self.groups[i], self.groups[j]) for i, j in self.group_pairs]
        return needs

    def estimate_size(self) -> tuple[int, int]:
        """Return about how many needs there are, and how many products in all, without listing."""
        widths = [len(block.products) for block in self.blocks]
        widths += [len(group.monomials) for group in self.groups]
        return math.comb(len(widths) + 1, 2), math.comb(sum(widths) + 1, 2)

    def plan_groupings(self, sizes: Mapping[Key, int], price: Price) -> list[Grouping] | None:
        """Return cheap groupings that meet every need, or None if the price rules some need out.

        `sizes` says how many strata, partitions, levels and tabulated inputs to expect.
        """
        all_sizes = {**sizes, **self.cell_counts}

        def count_cells(need: Need) -> int:
            return math.prod(all_sizes[key] for key in need.keys)

        # The cheapest cover is hard to find, so this is greedy. The needs with the most cells come
        # first, since the smaller ones then often fit into their groupings for nothing.
        groupings: list[Grouping] = []
        prices: list[float] = []
        for need in sorted(self.list_needs(), key=count_cells, reverse=True):
            if any(grouping.meets(need) for grouping in groupings):
                continue
            alone = Grouping(need.keys, need.products, self.complements)
            rises = []
            for grouping, old_price in zip(groupings, prices, strict=True):
                n_sums = len(grouping.sums) + grouping.count_lacking(alone.sums)
                n_cells = grouping.count_cells_with(need.keys, all_sizes)
                rises.append(price(n_cells, n_sums) - old_price)
            rises.append(price(alone.count_cells(all_sizes), len(alone.sums)))
            if min(rises) == math.inf:
                return None

            index = rises.index(min(rises))
            chosen = groupings[index].extend(need) if index < len(groupings) else alone
            groupings[index : index + 1] = [chosen]
            prices[index : index + 1] = [price(chosen.count_cells(all_sizes), len(chosen.sums))]
        return groupings


def _list_blocks(
    layout: Layout, features: Features, tabulated: Iterable[Sequence[int]]
) -> list[DenseBlock]:
    position_by_name = {name: 1 + column for column, name in enumerate(layout.numeric)}
    blocks = []
    for number, indices in enumerate(filter(None, tabulated)):
        factors = tuple(features.factors[index] for index in indices)
        positions = tuple(position_by_name[name] for factor in factors for name in factor.columns)
        keys = frozenset([Key("inputs", number)])
        blocks.append(DenseBlock(positions=positions, factors=factors, keys=keys, products=((),)))

    taken = {position for block in blocks for position in block.positions}
    others = tuple(sorted(set(range(1 + layout.n_dense)) - taken))
    summed_values = [(dense_value(column),) for column in range(len(others) - 1)]
    products = ((), *summed_values)  # The empty product is the constant 1, at position 0.
    return [DenseBlock(positions=others, factors=(), keys=frozenset(), products=products), *blocks]


def _list_groups(layout: Layout, features: Features) -> list[ColumnGroup]:
    """Describe the layout's column groups, in its order."""
    groups = [_describe_group([index], [], features) for index in range(layout.n_plain_keys)]
    for name in layout.group_names[layout.n_plain_keys :]:
        key_indices = [layout.categoricals.index(key) for key in features.keys(name)]
        groups.append(_describe_group(key_indices, features.number_factors(name), features))
    return groups


def _describe_group(
    key_indices: Sequence[int], factors: Sequence[Factor], features: Features
) -> ColumnGroup:
    level_keys = tuple(Key("level", index) for index in key_indices)
    factor_by_index = {features.factors.index(factor): factor for factor in factors}
    cell_keys = []
    monomials_by_factor = []
    for index, factor in factor_by_index.items():
        if factor.term.has_cells:
            cell_keys.append(Key("cell", index))
        to_value = functools.partial(Value, LOCAL_KIND, index)
        monomials = factor.term.basis.monomials
        monomials_by_factor.append([tuple(map(to_value, monomial)) for monomial in monomials])
    monomial_grid = itertools.product(*monomials_by_factor)
    return ColumnGroup(
        level_keys=level_keys,
        factors=factor_by_index,
        keys=frozenset([*level_keys, *cell_keys]),
        monomials=tuple(multiply(*parts) for parts in monomial_grid),
    )

"""The keys of a pass: which hash tables they need, and how their codes become names again.

The tables stand in this order:

1. One for each key with levels: the categoricals, the categorical anchors, and then the crosses.
2. Those of the combination of any tabulated inputs.
3. Those of the strata, which are the combination of the partition, if there is one, and the
   environment's keys. So the last table numbers the strata.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.expr.keys import cross_names, rank_names
from cvar_anchor_scale.kernel.numbering import HashTables, Origin, split_pairs
from cvar_anchor_scale.kernel.outputs import RowFormat
from cvar_anchor_scale.statistics.layout import Layout
from cvar_anchor_scale.statistics.reduction import Reduction

NameTokens: TypeAlias = Callable[[Floats], list[str]]
"""Returns the names that some tokens stand for."""


@dataclass(frozen=True)
class NaturalOrder:
    """The strata, Gram matrices and levels of a pass, in the order in which statistics list them.

    Attributes:
        partitions: Each stratum's partition.
        environments: Each stratum's environment.
        stratum_codes: Each stratum's code, with shape (n_strata,).
        gram_codes: Each Gram matrix's code, with shape (n_grams,).
        gram_index: The Gram matrix that each stratum adds to, with shape (n_strata,).
        levels: The names of each key's levels.
        level_codes: Their codes, with an array of shape (n_levels,) for each key.
    """

    partitions: list[str]
    environments: list[str]
    stratum_codes: Ints
    gram_codes: Ints
    gram_index: Ints
    levels: tuple[tuple[str, ...], ...]
    level_codes: Sequence[Ints]


class _Combination:
    """The tables that number the combinations of some outputs, which are its *parts*.

    Each part has a table. Each but the first has one more, which pairs its code with that of all
    the parts before it. Without any part one table stays empty, and its codes are all 0.

    Attributes:
        part_tables: The indices of the parts' tables.
        table: The index of the last table, which numbers the combinations.
    """

    def __init__(self, outputs: Sequence[int], origins: list[Origin]) -> None:
        self.part_tables = range(len(origins), len(origins) + len(outputs))
        self.table = len(origins)
        origins += [Origin(output=output) for output in outputs] or [Origin()]
        for part_table in self.part_tables[1:]:
            origins.append(Origin(left=self.table, right=part_table))
            self.table = len(origins) - 1

    def split(self, tables: HashTables, codes: Ints) -> list[Ints]:
        """Return the codes that some combinations have in the table of each part."""
        if not self.part_tables:
            return []
        # Each table of pairs, from the last back, splits off the code of one more part.
        later_codes: list[Ints] = []
        for pair_table in range(self.table, self.part_tables[-1], -1):
            codes, part_codes = split_pairs(tables.list_values(pair_table)[codes])
            later_codes.insert(0, part_codes)
        return [codes, *later_codes]


class Keys:
    """The hash tables of one accumulator. Those of crosses stay empty unless `number_crosses`.

    Attributes:
        tables: The tables.
        n_level_keys: How many keys have levels. Their tables come first.
        input_table: The index of the table that combines the `input_outputs`.
        partition_table: The index of the partition's table, if the spec has a partition.
        stratum_table: The index of the table of strata.
        cross_members: For the table of each cross, the tables of its two categoricals.
    """

    def __init__(
        self,
        reduction: Reduction,
        row_format: RowFormat,
        *,
        number_crosses: bool,
        input_outputs: Sequence[int] = (),
    ) -> None:
        self._reduction = reduction
        layout = Layout.of(reduction.spec)
        level_outputs = row_format.find_outputs("categorical", "anchor_key")
        origins = [Origin(output=output) for output in level_outputs]

        self.cross_members: dict[int, tuple[int, int]] = {}
        for cross in layout.crosses:
            left = layout.categoricals.index(cross.first)
            right = layout.categoricals.index(cross.second)
            self.cross_members[len(origins)] = (left, right)
            origins.append(Origin(left=left, right=right) if number_crosses else Origin())
        self.n_level_keys = len(origins)

        self._inputs = _Combination(input_outputs, origins)
        self._strata = _Combination(row_format.find_outputs("partition", "environment"), origins)
        self._part_tables = self._strata.part_tables
        self.input_table = self._inputs.table
        self.partition_table = self._part_tables.start
        self.stratum_table = self._strata.table
        self.tables = HashTables(origins)

    def count_strata(self, counts: Ints) -> int:
        """Return the number of strata, given how many values each table has."""
        return int(counts[self.stratum_table]) if self._part_tables else 1

    def count_grams(self, counts: Ints) -> int:
        """Return the number of Gram matrices, given how many values each table has."""
        if not self._reduction.pooled:
            return self.count_strata(counts)
        return int(counts[self._part_tables[0]]) if self._reduction.spec.partition else 1

    def find_gram_codes(self, stratum_codes: Ints) -> Ints:
        """Return the code of the Gram matrix that each of some strata adds to."""
        if not self._reduction.pooled:
            return stratum_codes
        if self._reduction.spec.partition:
            return self._strata.split(self.tables, stratum_codes)[0]
        return np.zeros_like(stratum_codes)

    def list_inputs(self, counts: Ints) -> list[Floats]:
        """Return the value of each of the `input_outputs`, in each combination that has a place."""
        part_codes = self._inputs.split(self.tables, np.arange(counts[self.input_table]))
        return [
            self.tables.list_values(table)[codes]
            for table, codes in zip(self._inputs.part_tables, part_codes, strict=True)
        ]

    def put_in_order(
        self, counts: Ints, name_tokens: NameTokens, cross_pairs: Mapping[int, Floats]
    ) -> NaturalOrder:
        """Name and sort the first `counts` values of each table.

        `cross_pairs` has the values of those crosses whose tables have stayed empty.
        """
        names: dict[int, list[str]] = {}
        for table in (*range(self.n_level_keys), *self._part_tables):
            values = cross_pairs.get(table, self.tables.list_values(table)[: counts[table]])
            if table in self.cross_members:
                left, right = self.cross_members[table]
                left_codes, right_codes = split_pairs(values)
                names[table] = _cross([names[left], names[right]], [left_codes, right_codes])
            else:
                names[table] = name_tokens(values)

        partitions, environments = self._name_strata(self.count_strata(counts), names)
        stratum_codes = np.lexsort([_rank(environments), _rank(partitions)])
        # The Gram matrices stand in the order of their first strata.
        gram_codes, first_strata, inverse = np.unique(
            self.find_gram_codes(stratum_codes), return_index=True, return_inverse=True
        )
        gram_order = np.argsort(first_strata)

        level_names = [names[table] for table in range(self.n_level_keys)]
        level_codes = [np.argsort(_rank(levels)) for levels in level_names]
        return NaturalOrder(
            partitions=_take(partitions, stratum_codes),
            environments=_take(environments, stratum_codes),
            stratum_codes=stratum_codes,
            gram_codes=gram_codes[gram_order],
            gram_index=np.argsort(gram_order)[inverse],
            levels=tuple(map(tuple, map(_take, level_names, level_codes))),
            level_codes=level_codes,
        )

    def _name_strata(
        self, n_strata: int, names: Mapping[int, list[str]]
    ) -> tuple[list[str], list[str]]:
        """Return the partition and the environment of each stratum, in the order of their codes."""
        part_names = [names[table] for table in self._part_tables]
        part_codes = self._strata.split(self.tables, np.arange(n_strata))
        partitions = environments = [""] * n_strata
        if self._reduction.spec.partition:
            partitions = _take(part_names.pop(0), part_codes.pop(0))
        if len(part_names) == 1:
            environments = _take(part_names[0], part_codes[0])
        elif part_names:
            environments = _cross(part_names, part_codes)
        return partitions, environments


def _take(names: Sequence[str], codes: Ints) -> list[str]:
    return [names[code] for code in codes.tolist()]


def _cross(names_by_key: Sequence[Sequence[str]], codes_by_key: Sequence[Ints]) -> list[str]:
    """Name some combinations of keys, each of which has a code in every key."""
    parts_by_key = map(_take, names_by_key, codes_by_key)
    return [cross_names(parts) for parts in zip(*parts_by_key, strict=True)]


def _rank(names: Sequence[str]) -> Ints:
    """Return where each name stands among the distinct ones, in natural order."""
    _, (ranks,) = rank_names([names])
    return ranks

"""The columns of the aggregate query's result, which the compiler writes and the reader expects."""

from __future__ import annotations

import hashlib
import itertools
import json
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

from cvar_anchor_scale.spec.features import MOST_RUN_LENGTH, Features, NonzeroRun
from cvar_anchor_scale.spec.resolve import list_row_values
from cvar_anchor_scale.spec.row_values import KEY_ROLES, RowValue
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.statistics.layout import Layout
from cvar_anchor_scale.statistics.moments import list_group_pairs

CANARY = 1 / 3  # comes back changed if an export rounds
_MOST_PRODUCTS = 900  # fits every engine's limit on columns and on the length of a query
_TILE = 24


class Status(IntEnum):
    """What became of a group's rows."""

    USED = 0
    FILTERED = 1
    DROPPED = 2
    WEIGHTLESS = 3
    NEGATIVE_WEIGHT = 4


@dataclass(frozen=True)
class Shape:
    """A result row is a group of rows, for one `grouping` of the categoricals and one `tile` of the Gram matrix."""

    spec: Spec

    @cached_property
    def layout(self) -> Layout:
        """The statistics' columns."""
        return Layout.of(self.spec)

    @cached_property
    def numbers(self) -> list[RowValue]:
        """The values that must be finite, in the order of the flags in `missing`."""
        return [
            term for term in list_row_values(self.spec) if term.role not in (*KEY_ROLES, "where")
        ]

    @cached_property
    def keys(self) -> dict[str, RowValue]:
        """The keys by their column's name. Their flags follow those of `numbers`."""
        prefixes = {
            "categorical": "level",
            "anchor_key": "level",
            "partition": "part",
            "environment": "env",
        }
        found: dict[str, RowValue] = {}
        for term in list_row_values(self.spec):
            if prefix := prefixes.get(term.role):
                found[f"{prefix}_{sum(name.startswith(prefix) for name in found)}"] = term
        return found

    @cached_property
    def groupings(self) -> list[tuple[int, ...]]:
        """No categorical (with the products), then each alone (with sums), then each pair (with weights only)."""
        count = len(self.layout.key_names)
        return [(), *((i,) for i in range(count)), *list_group_pairs(count)]

    @cached_property
    def crossed(self) -> dict[int, tuple[int, ...]]:
        """For each key with levels, the columns `level_i` that name them."""
        layout, plain = self.layout, len(self.layout.key_names) - len(self.layout.crosses)
        crosses = [tuple(map(layout.categoricals.index, own[1:])) for own in layout.crosses]
        return dict(enumerate([*((i,) for i in range(plain)), *crosses]))

    @cached_property
    def optional_keys(self) -> list[str]:
        """The keys whose missing values are a level. The column `absent_<key>` marks it, as text may be empty."""
        return [name for name, key in self.keys.items() if key.has_missing_level]

    @cached_property
    def pieces(self) -> list[NonzeroRun]:
        """The pieces of splines and interactions. In tiles they follow the blocks of dense columns."""
        return Features.of(self.spec).nonzero_runs()

    @property
    def parts(self) -> int:
        """How many blocks of dense columns and pieces there are."""
        return self.blocks + len(self.pieces)

    @cached_property
    def blocks(self) -> int:
        """How many blocks the dense columns are cut into."""
        dense = self.layout.n_dense
        if self.pieces:
            return -(-dense // MOST_RUN_LENGTH)
        return 1 if dense * (dense + 1) // 2 <= _MOST_PRODUCTS else -(-dense // _TILE)

    @property
    def side(self) -> int:
        """The columns in a block."""
        return MOST_RUN_LENGTH if self.pieces else -(-self.layout.n_dense // self.blocks)

    @cached_property
    def tiles(self) -> list[tuple[int, int]]:
        """The pairs of parts in the upper triangle."""
        return list(itertools.combinations_with_replacement(range(self.parts), 2))

    @cached_property
    def products(self) -> list[tuple[int, int]]:
        """The entries of a tile."""
        sides = range(self.side)
        return [(i, j) for i in sides for j in sides if i <= j or self.parts > 1]

    @cached_property
    def digest(self) -> str:
        """Ties a result to its spec and to this layout."""
        document = json.dumps(
            [1, {key: value for key, value in self.spec.to_dict().items() if key != "csv"}]
        )
        return "spec" + hashlib.sha256(document.encode()).hexdigest()[:12]

    @cached_property
    def text_columns(self) -> list[str]:
        """The result's columns that hold names."""
        return ["spec", "missing", *self.keys]

    @cached_property
    def number_columns(self) -> list[str]:
        """The result's columns that hold numbers."""
        sides = [f"{name}_{i}" for name in ("shift", "sum") for i in range(self.side)]
        head = ["result_rows", "canary", "status", "grouping_id", "tile_id", "row_count", "weight"]
        head += [
            *(["left_at", "right_at"] if self.pieces else []),
            *(f"absent_{name}" for name in self.optional_keys),
        ]
        return [*head, *sides, *(f"product_{i}_{j}" for i, j in self.products), *self.later_columns]

    @cached_property
    def later_columns(self) -> list[str]:
        """The columns that the query of format 1 lacks. Its results can still be imported."""
        ends = [f"{name}_{i}" for name in ("low", "high") for i in range(self.side)]
        return [*ends, *(["square_weight"] if self.spec.weight else [])]

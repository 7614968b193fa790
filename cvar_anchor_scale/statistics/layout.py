"""The names of the statistics' columns."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvar_anchor_scale.arrays import Ints
from cvar_anchor_scale.errors import SpecError
from cvar_anchor_scale.spec.features import Features
from cvar_anchor_scale.spec.keys import split_crossed
from cvar_anchor_scale.spec.spec import Spec


class Cross(NamedTuple):
    """An interaction of two categoricals, whose levels are the pairs that occur."""

    name: str
    first: str
    second: str

    def column(self, level: str) -> str:
        """The name of a level's column."""
        first, second = split_crossed(level)
        return f"{self.first}={first}:{self.second}={second}"


class SparseTerm(NamedTuple):
    """A term that has `columns`, once or for each level of its key."""

    name: str
    key: str | None
    columns: tuple[str, ...]


@dataclass(frozen=True)
class Layout:
    """The dense columns are `numeric`, the target, then `anchors`.

    The keys are `categoricals`, `anchor_keys` and `crosses`, and `levels` has an entry for each. Among the expanded
    columns their levels follow the dense ones, and the columns of `blocks` come last.
    """

    numeric: tuple[str, ...]
    anchors: tuple[str, ...]
    categoricals: tuple[str, ...]
    anchor_keys: tuple[str, ...]
    levels: tuple[tuple[str, ...], ...]
    crosses: tuple[Cross, ...] = ()
    sparse_terms: tuple[SparseTerm, ...] = ()

    @classmethod
    def of(cls, spec: Spec) -> Layout:
        """The spec's columns, with no levels yet."""
        features = Features.of(spec)
        keys = tuple(name for name, anchor in spec.anchors.items() if anchor.categorical)
        anchors = tuple(name for name in spec.anchors if name not in keys)
        crosses = tuple(Cross(name, *features.keys(name)) for name in features.crosses)
        blocks = (
            SparseTerm(name, next(iter(features.keys(name)), None), tuple(features.columns(name)))
            for name in features.sparse_terms
        )
        no_levels = ((),) * (len(spec.categorical) + len(keys) + len(crosses))
        return cls(
            tuple(features.dense),
            anchors,
            tuple(spec.categorical),
            keys,
            no_levels,
            crosses,
            tuple(blocks),
        )

    @property
    def target_column(self) -> int:
        """The target's column."""
        return len(self.numeric)

    @property
    def n_dense(self) -> int:
        """How many dense columns there are."""
        return len(self.numeric) + 1 + len(self.anchors)

    @property
    def width(self) -> int:
        """How many expanded columns there are."""
        return self.n_dense + sum(self.sizes())

    @property
    def dense_names(self) -> list[str]:
        """A name for each dense column."""
        target = "target (spec key)" if "target" in self.numeric else "target"
        return [*self.numeric, target, *(f"anchor {name}" for name in self.anchors)]

    @property
    def key_names(self) -> tuple[str, ...]:
        """A name for each entry of `levels`."""
        return (
            *self.categoricals,
            *(f"anchor {name}" for name in self.anchor_keys),
            *(own.name for own in self.crosses),
        )

    @property
    def group_names(self) -> tuple[str, ...]:
        """A name for each key and then each block."""
        return (*self.key_names, *(own.name for own in self.sparse_terms))

    def key_of(self, block: SparseTerm) -> int | None:
        """The place of a block's key among the keys."""
        return None if block.key is None else self.categoricals.index(block.key)

    def sizes(self, counts: Sequence[int] | None = None) -> list[int]:
        """How many columns each key and block has, with the present levels or with so many of each key."""
        counts = list(map(len, self.levels)) if counts is None else counts
        repeats = (
            1 if (key := self.key_of(own)) is None else counts[key] for own in self.sparse_terms
        )
        return [
            *counts,
            *(
                count * len(own.columns)
                for count, own in zip(repeats, self.sparse_terms, strict=True)
            ),
        ]

    def with_sparse_columns(self, places: Sequence[Ints]) -> list[Ints]:
        """Places of each key's levels, followed by the places of each block's columns that go with them."""
        found = list(places)
        for block in self.sparse_terms:
            key, count = self.key_of(block), len(block.columns)
            found.append(
                np.arange(count)
                if key is None
                else (places[key][:, None] * count + np.arange(count)).ravel()
            )
        return found

    def feature_levels(self) -> dict[str, tuple[str, ...]]:
        """The levels of each categorical feature."""
        return dict(zip(self.categoricals, self.levels, strict=False))

    @cached_property
    def spans(self) -> dict[str, range]:
        """The expanded columns of each key and block."""
        edges = itertools.accumulate(self.sizes(), initial=self.n_dense)
        return dict(
            zip(self.group_names, itertools.starmap(range, itertools.pairwise(edges)), strict=True)
        )

    @cached_property
    def _feature_columns(self) -> dict[str, int]:
        levels = dict(zip(self.key_names, self.levels, strict=True))
        names = {name: [f"{name}={level}" for level in levels[name]] for name in self.categoricals}
        names |= {own.name: list(map(own.column, levels[own.name])) for own in self.crosses}
        for block in self.sparse_terms:
            endings = [""] if block.key is None else [f":{own}" for own in names[block.key]]
            names[block.name] = [column + ending for ending in endings for column in block.columns]
        columns = {name: i for i, name in enumerate(self.numeric)}
        for group, own in names.items():
            if twice := columns.keys() & own:
                raise SpecError(f"Two columns would be named {min(twice)!r}. Rename {group!r}.")
            columns |= zip(own, self.spans[group], strict=True)
        return columns

    def feature_columns(self) -> dict[str, int]:
        """The expanded column of each feature, baselines included."""
        return dict(self._feature_columns)

    def without_anchors(self) -> Layout:
        """The layout of the features and the target alone."""
        levels = (
            self.levels[: len(self.categoricals)]
            + self.levels[len(self.levels) - len(self.crosses) :]
        )
        return replace(self, anchors=(), anchor_keys=(), levels=levels)

    def anchor_columns(self) -> list[int]:
        """The expanded columns of the anchors."""
        return [
            *range(self.target_column + 1, self.n_dense),
            *(i for key in self.anchor_keys for i in self.spans[f"anchor {key}"]),
        ]


def terms_in(spec: Spec, layout: Layout) -> list[str]:
    """The spec's terms of which a layout has any column."""
    features = Features.of(spec)
    numeric = set(layout.numeric)
    groups = set(layout.group_names)
    dense = {name for name in features.dense_terms if numeric.intersection(features.columns(name))}
    return [name for name in features.terms if name in dense or name in groups]

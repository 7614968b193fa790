"""The names and the order of the statistics' columns.

`Moments` knows columns only by index. The kernel and the warehouse take from a `Layout` which
arrays to fill, and models take from it which column belongs to which coefficient. The terms
themselves are described by `spec.features`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.errors import SpecError
from cvar_anchor_scale.expr.keys import split_crossed
from cvar_anchor_scale.spec.features import Features
from cvar_anchor_scale.spec.spec import Spec


class Cross(NamedTuple):
    """An interaction of two categoricals, whose levels are the pairs that occur."""

    name: str
    first: str
    second: str

    def column_name(self, level: str) -> str:
        """Return the name of a level's column, such as "day=Mon:zone=7" for "Mon|7"."""
        first_level, second_level = split_crossed(level)
        return f"{self.first}={first_level}:{self.second}={second_level}"


class SparseTerm(NamedTuple):
    """A term of whose columns a row touches only a few.

    If a categorical is one of its factors, that is its `key`, and it has all of `columns` for the
    first level, then all for the second, and so on. Otherwise it has them once.
    """

    name: str
    key: str | None
    columns: tuple[str, ...]


@dataclass(frozen=True)
class Layout:
    """The names of the expanded columns, which stand in this order:

    1. The dense columns: `numeric`, the target, then the numeric `anchors`.
    2. The levels of each key. The keys are `categoricals`, the categorical anchors `anchor_keys`,
       then `crosses`, and `levels` has an entry for each.
    3. The columns of each of `sparse_terms`.

    For example, a number `miles` and a categorical `day` with two levels give the columns miles,
    target, day=Mon and day=Tue.
    """

    # The statistics file stores these fields under their names, so renaming one changes the format.
    numeric: tuple[str, ...]
    anchors: tuple[str, ...]
    categoricals: tuple[str, ...]
    anchor_keys: tuple[str, ...]
    levels: tuple[tuple[str, ...], ...]
    crosses: tuple[Cross, ...] = ()
    sparse_terms: tuple[SparseTerm, ...] = ()

    @classmethod
    def of(cls, spec: Spec) -> Layout:
        """Return the layout of a spec's columns, with no levels yet."""
        features = Features.of(spec)
        anchor_keys = tuple(name for name, anchor in spec.anchors.items() if anchor.categorical)
        numeric_anchors = tuple(name for name in spec.anchors if name not in anchor_keys)

        crosses = []
        for name in features.crosses:
            first, second = features.keys(name)
            crosses.append(Cross(name=name, first=first, second=second))

        sparse_terms = []
        for name in features.sparse_terms:
            keys = features.keys(name)
            key = keys[0] if keys else None
            columns = tuple(features.columns(name))
            sparse_terms.append(SparseTerm(name=name, key=key, columns=columns))

        n_keys = len(spec.categorical) + len(anchor_keys) + len(crosses)
        return cls(
            numeric=tuple(features.dense),
            anchors=numeric_anchors,
            categoricals=tuple(spec.categorical),
            anchor_keys=anchor_keys,
            levels=((),) * n_keys,
            crosses=tuple(crosses),
            sparse_terms=tuple(sparse_terms),
        )

    @property
    def target_column(self) -> int:
        """The index of the target's column."""
        return len(self.numeric)

    @property
    def n_dense(self) -> int:
        """The number of dense columns."""
        return len(self.numeric) + 1 + len(self.anchors)

    @property
    def n_expanded(self) -> int:
        """The number of expanded columns."""
        return self.n_dense + sum(self.group_sizes())

    @property
    def n_plain_keys(self) -> int:
        """The number of keys that are not crosses. They stand first."""
        return len(self.levels) - len(self.crosses)

    @property
    def dense_names(self) -> list[str]:
        """A name for each dense column, as users see it."""
        # A feature may be called "target" too.
        target = "target (spec key)" if "target" in self.numeric else "target"
        anchors = [f"anchor {name}" for name in self.anchors]
        return [*self.numeric, target, *anchors]

    @property
    def key_names(self) -> tuple[str, ...]:
        """A name for each key, and so for each entry of `levels`."""
        anchor_keys = [f"anchor {name}" for name in self.anchor_keys]
        crosses = [cross.name for cross in self.crosses]
        return (*self.categoricals, *anchor_keys, *crosses)

    @property
    def group_names(self) -> tuple[str, ...]:
        """A name for each column group: the keys, then the sparse terms."""
        return (*self.key_names, *(term.name for term in self.sparse_terms))

    @property
    def levels_by_key(self) -> dict[str, tuple[str, ...]]:
        """The levels of every key, under its name."""
        return dict(zip(self.key_names, self.levels, strict=True))

    def feature_levels(self) -> dict[str, tuple[str, ...]]:
        """Return the levels of each categorical feature, leaving out anchors and crosses."""
        return dict(zip(self.categoricals, self.levels, strict=False))

    def key_index(self, term: SparseTerm) -> int | None:
        """Return the index of a sparse term's key among the keys, or None if it has no key."""
        return None if term.key is None else self.categoricals.index(term.key)

    def group_sizes(self, n_levels: Sequence[int] | None = None) -> list[int]:
        """Return the number of columns in each column group.

        `n_levels` gives a number of levels for each key, to use in place of the present ones.
        """
        if n_levels is None:
            n_levels = [len(levels) for levels in self.levels]
        sizes = list(n_levels)
        for term in self.sparse_terms:
            key = self.key_index(term)
            n_repeats = 1 if key is None else n_levels[key]
            sizes.append(n_repeats * len(term.columns))
        return sizes

    def with_sparse_columns(self, level_indices: Sequence[Ints]) -> list[Ints]:
        """Extend indices of each key's levels by those of the sparse columns that go with them.

        The result has an array for each column group. For example, the levels [2, 0] of a key go
        with the columns [6, 7, 8, 0, 1, 2] of a term that has three columns for each level.
        """
        indices = list(level_indices)
        for term in self.sparse_terms:
            key = self.key_index(term)
            n_columns = len(term.columns)
            if key is None:
                indices.append(np.arange(n_columns))
            else:
                starts = level_indices[key][:, None] * n_columns  # (n_levels, 1)
                indices.append((starts + np.arange(n_columns)).ravel())
        return indices

    @cached_property
    def group_columns(self) -> dict[str, range]:
        """The expanded columns of each column group, under its name."""
        columns = {}
        start = self.n_dense
        for name, size in zip(self.group_names, self.group_sizes(), strict=True):
            columns[name] = range(start, start + size)
            start += size
        return columns

    @cached_property
    def numeric_columns(self) -> dict[str, int]:
        """The expanded column of each of `numeric`, under its name."""
        return {name: column for column, name in enumerate(self.numeric)}

    def spread_coefficients(self, models: Sequence[Mapping[str, float]]) -> Floats:
        """Arrange some models' coefficients by expanded column, among which baselines get 0.

        The models must all have the same features. The result has shape (n_expanded, n_models).
        """
        names = list(models[0])
        columns = [self._feature_columns[name] for name in names]
        expanded = np.zeros((self.n_expanded, len(models)))
        for index, coefficients in enumerate(models):
            expanded[columns, index] = [coefficients[name] for name in names]
        return expanded

    def feature_columns(self) -> dict[str, int]:
        """Return the expanded column of each feature, baselines included, under its name."""
        return dict(self._feature_columns)

    @cached_property
    def _feature_columns(self) -> dict[str, int]:
        columns = dict(self.numeric_columns)
        for group, names in self._name_group_features().items():
            if clashes := columns.keys() & names:
                raise SpecError(f"Two columns would be named {min(clashes)!r}. Rename {group!r}.")
            columns.update(zip(names, self.group_columns[group], strict=True))
        return columns

    def _name_group_features(self) -> dict[str, list[str]]:
        """Return the names of the columns in each column group that is not an anchor."""
        levels = self.levels_by_key
        names = {}
        for categorical in self.categoricals:
            names[categorical] = [f"{categorical}={level}" for level in levels[categorical]]
        for cross in self.crosses:
            names[cross.name] = [cross.column_name(level) for level in levels[cross.name]]
        for term in self.sparse_terms:
            if term.key is None:
                names[term.name] = list(term.columns)
            else:
                dummies = names[term.key]
                names[term.name] = [
                    f"{column}:{dummy}" for dummy in dummies for column in term.columns
                ]
        return names

    def without_anchors(self) -> Layout:
        """Return the layout of the features and the target alone."""
        levels = self.levels[: len(self.categoricals)] + self.levels[self.n_plain_keys :]
        return replace(self, anchors=(), anchor_keys=(), levels=levels)

    def anchor_columns(self) -> list[int]:
        """Return the expanded columns of the numeric anchors, then of the categorical ones."""
        columns = list(range(self.target_column + 1, self.n_dense))
        for key in self.anchor_keys:
            columns.extend(self.group_columns[f"anchor {key}"])
        return columns


def list_present_terms(spec: Spec, layout: Layout) -> list[str]:
    """List the spec's terms of which a layout has any column. A subset's layout may lack some."""
    features = Features.of(spec)
    numeric = set(layout.numeric)
    present = set(layout.group_names)
    for name in features.dense_terms:
        if numeric.intersection(features.columns(name)):
            present.add(name)
    return [name for name in features.terms if name in present]


def split_cross_levels(layout: Layout, name: str) -> tuple[list[str], list[str]]:
    """Return the first categorical's level in each pair of a cross, and the second one's."""
    pairs = [split_crossed(level) for level in layout.levels_by_key[name]]
    return [first for first, _ in pairs], [second for _, second in pairs]


def index_cross_levels(layout: Layout, name: str) -> Ints:
    """Return, for each pair of levels of a cross, their indices among their categoricals' levels.

    The shape is (2, n_pairs).
    """
    (cross,) = (cross for cross in layout.crosses if cross.name == name)
    categoricals = (cross.first, cross.second)
    indices = []
    for categorical, levels in zip(categoricals, split_cross_levels(layout, name), strict=True):
        all_levels = layout.feature_levels()[categorical]
        index_of_level = {level: index for index, level in enumerate(all_levels)}
        indices.append([index_of_level[level] for level in levels])
    return np.array(indices, np.int64)

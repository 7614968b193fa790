"""Resolves a spec against one source's schema: the columns to read, and the tree that turns them into each value."""

from __future__ import annotations

import functools
import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass

from cvar_anchor_scale.errors import suggest_nearest
from cvar_anchor_scale.spec import tree, types
from cvar_anchor_scale.spec.resolve import (
    KEY_ROLES,
    MissingColumnError,
    Resolver,
    RowValue,
    fold_name,
    list_row_values,
    mentioned_names,
)
from cvar_anchor_scale.spec.rules import TypeRules
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.spec.spellings import Spellings
from cvar_anchor_scale.spec.tree import Input, Node, Use
from cvar_anchor_scale.spec.types import Type
from cvar_anchor_scale.spec.uses import Need, TextTypeInference

_MENTIONS_A_ZONE = re.compile(r"%[zZ]|timezone|:\d\d(\.\d+)? ?[-+A-Za-z]")


@dataclass(frozen=True)
class ReadPlan:
    """A spec's values over one source's inputs. The trees get their types from `typed`."""

    inputs: tuple[Input, ...]
    values: tuple[tuple[RowValue, Node], ...]
    where: tuple[RowValue, Node] | None

    def typed(self, input_types: Sequence[Type]) -> ReadPlan:
        """The plan for inputs of these types.

        That is a step of its own because text shows only as it is read whether its numbers are whole, and because a
        batch without values has no type.
        """
        rules = TypeRules(dict(zip(self.inputs, input_types, strict=False)).__getitem__)
        values = (
            (term, (rules.typed if term.role in KEY_ROLES else rules.number)(node))
            for term, node in self.values
        )
        return ReadPlan(
            self.inputs,
            tuple(values),
            self.where and (self.where[0], rules.condition(self.where[1])),
        )

    @property
    def trees(self) -> list[Node]:
        """The values' trees, and then the filter's."""
        return [node for _, node in (*self.values, *filter(None, [self.where]))]

    @functools.cached_property
    def shows_time_zones(self) -> bool:
        """Whether any result could tell an instant from its wall-clock time in UTC."""
        return any(
            node.op in ("timezone", "dpipe", "concat", "concat_ws")
            or (node.op in ("cast", "try_cast", "declared") and node.detail == "text")
            or (node.op == "string" and _MENTIONS_A_ZONE.search(node.detail))
            for node in tree.walk(*self.trees)
        )


def _need(term: RowValue) -> Need:
    return "name" if term.role in KEY_ROLES else "boolean" if term.role == "where" else "number"


def _distinct(names: Sequence[str]) -> list[str]:
    counts = Counter(map(fold_name, names))
    return [name for name in names if fold_name(name) and counts[fold_name(name)] == 1]


class ReadPlanner:
    """Makes a plan for each schema that one pass meets. `only` and `keep` serve prediction, which needs no target.

    With `keep=None` every column that has a name of its own is kept.
    With `whole_files`, what a column of text holds is judged from all of each file and not from its beginning.
    """

    def __init__(
        self,
        spec: Spec,
        *,
        only: Collection[str] | None = None,
        keep: Sequence[str] | None = (),
        whole_files: bool = False,
    ) -> None:
        self.spec = spec
        self._terms = list_row_values(spec, only)
        self._keep = keep
        self.whole_files = whole_files
        self.names = mentioned_names(spec)
        self.spellings = Spellings()
        self._resolved: dict[tuple[str, ...] | None, tuple[Resolver, list[Node]]] = {}
        self._plans: dict[object, ReadPlan] = {}

    def _resolve(self, source: str, names: tuple[str, ...] | None) -> tuple[Resolver, list[Node]]:
        """The tree of each term and then of each kept column."""
        if names not in self._resolved:
            resolver = Resolver(self.spec, names)
            try:
                self._check_declarations(resolver, names or ())
                keep = _distinct(names or ()) if self._keep is None else self._keep
                kept = (tree.column(resolver.kept_column(name), "copy") for name in keep)
                self._resolved[names] = resolver, [*map(resolver.tree, self._terms), *kept]
            except MissingColumnError as error:
                raise MissingColumnError(f"{source}: {error}") from None
        return self._resolved[names]

    def _check_declarations(self, resolver: Resolver, names: Sequence[str]) -> None:
        for name, declaration in self.spec.columns.items():
            if (
                resolver.column(name) is None
                and fold_name(name) not in self.names
                and not declaration.absent
            ):
                raise MissingColumnError(
                    f"[columns] declares {name!r}, which is not a column. {suggest_nearest(name, names)}"
                )

    def columns_among(self, source: str, names: Sequence[str] | None) -> list[str]:
        """Which of a source's columns its plan reads."""
        trees = self._resolve(source, None if names is None else tuple(names))[1]
        return list(dict.fromkeys(node.input.column for node in tree.walk(*trees) if node.input))

    def is_served_by(self, names: Sequence[str]) -> bool:
        """Whether these columns are all that the plan needs, and it needs some."""
        try:
            return bool(self.columns_among("", names))
        except MissingColumnError:
            return False

    def plan(
        self, source: str, names: Sequence[str] | None, type_of: Callable[[str], Type]
    ) -> ReadPlan:
        """The plan for a source. Without its columns' names, any name that the spec does not define is one."""
        names = None if names is None else tuple(names)
        stored = {column: type_of(column) for column in self.columns_among(source, names)}
        if (key := (names, *stored.values())) not in self._plans:
            self._plans[key] = self._planned(*self._resolve(source, names), stored)
        return self._plans[key]

    @functools.cached_property
    def _computed_with(self) -> Mapping[str, Use]:
        """The names that the spec needs as numbers or times. Every term counts, so prediction reads as the scan did."""
        resolver = Resolver(self.spec, None)
        uses = TextTypeInference(lambda _: types.UNKNOWN, lambda _: None, lambda _: None)
        marked = (
            uses.marked(resolver.tree(term), _need(term)) for term in list_row_values(self.spec)
        )
        found = (node.input for node in tree.walk(*marked) if node.input)
        return {
            needed.column: needed.use
            for needed in found
            if needed.use in ("number", "time", "boolean")
        }

    def _planned(
        self, resolver: Resolver, trees: list[Node], stored: Mapping[str, Type]
    ) -> ReadPlan:
        declared = {
            fold_name(resolver.column(name) or ""): own.type
            for name, own in self.spec.columns.items()
            if own.type
        }

        def elsewhere(column: str) -> Use | None:
            return next(
                (
                    use
                    for name, use in self._computed_with.items()
                    if resolver.column(name) == column
                ),
                None,
            )

        uses = TextTypeInference(
            stored.__getitem__, lambda name: declared.get(fold_name(name)), elsewhere
        )
        marked = [
            (term, uses.marked(node, _need(term)))
            for term, node in zip(self._terms, trees, strict=False)
        ]
        nodes = [*tree.walk(*(node for _, node in marked)), *trees[len(marked) :]]
        return ReadPlan(
            inputs=tuple(node.input for node in nodes if node.input),
            values=tuple(item for item in marked if item[0].role != "where"),
            where=next((item for item in marked if item[0].role == "where"), None),
        )

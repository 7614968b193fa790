"""Makes the read plan of a spec for one source: the inputs to read, and the tree of each row value.

This module joins the steps of the package. For a source's schema, `resolve` builds the trees and
`uses` decides how their columns are read. That gives a plan without types, from which `sources`
knows what to read. Once the inputs' types are known, `rules` types the trees for `expressions` or
`warehouse`.
"""

from __future__ import annotations

import functools
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass

from cvar_anchor_scale.errors import suggest_nearest
from cvar_anchor_scale.expr import tree, types
from cvar_anchor_scale.expr.rules import TypeRules
from cvar_anchor_scale.expr.tree import Input, Node, Use
from cvar_anchor_scale.expr.types import Type
from cvar_anchor_scale.expr.uses import Need, TextTypeInference, find_inputs_beside_dates
from cvar_anchor_scale.spec.readings import Readings
from cvar_anchor_scale.spec.resolve import (
    MissingColumnError,
    Resolver,
    collect_mentioned_names,
    fold_name,
    list_row_values,
)
from cvar_anchor_scale.spec.row_values import KEY_ROLES, RowValue
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.spec.spellings import Spellings

# A format such as '%z', a date part such as 'timezone_hour', or a time such as '12:00+01'.
_MENTIONS_A_ZONE = re.compile(r"%[zZ]|timezone|:\d\d(\.\d+)? ?[-+A-Za-z]")


@dataclass(frozen=True)
class ReadPlan:
    """A spec's row values as trees over one source's inputs.

    Attributes:
        inputs: What to read, in the order of a batch's columns. Any that are only copied come last.
        values: Each row value except the filter, with its tree.
        where: The filter with its tree, if there is one.
    """

    inputs: tuple[Input, ...]
    values: tuple[tuple[RowValue, Node], ...]
    where: tuple[RowValue, Node] | None

    def with_types(self, input_types: Sequence[Type]) -> ReadPlan:
        """Return the plan with its trees typed, for inputs of these types.

        This is a step of its own for two reasons. Text shows only as it is read whether its numbers
        are whole, and a column without values in one batch has no type there.
        """
        type_by_input = dict(zip(self.inputs, input_types, strict=False))
        rules = TypeRules(type_by_input.__getitem__)

        values = []
        for value, node in self.values:
            if value.role in KEY_ROLES:
                values.append((value, rules.type_tree(node)))
            else:
                values.append((value, rules.type_as_number(node)))

        where = None
        if self.where:
            value, node = self.where
            where = (value, rules.type_as_condition(node))
        return ReadPlan(inputs=self.inputs, values=tuple(values), where=where)

    @property
    def trees(self) -> list[Node]:
        """The trees of the values, and then that of the filter."""
        trees = [node for _, node in self.values]
        if self.where:
            _, condition = self.where
            trees.append(condition)
        return trees

    @functools.cached_property
    def shows_time_zones(self) -> bool:
        """Whether any result could tell an instant from its wall-clock time in UTC."""
        return any(map(_can_show_time_zone, tree.walk(*self.trees)))

    @functools.cached_property
    def inputs_beside_dates(self) -> frozenset[Input]:
        """The inputs that are compared with a literal such as '2020-01-31'."""
        return find_inputs_beside_dates(self.trees)


def _can_show_time_zone(node: Node) -> bool:
    """Whether a node deals with zones, or may write a time as text, which ends in the zone."""
    if node.op in ("cast", "try_cast", "declared"):
        return node.detail == "text"
    if node.op == "string":
        return bool(_MENTIONS_A_ZONE.search(node.detail))
    return node.op in ("timezone", "dpipe", "concat", "concat_ws")


@dataclass(frozen=True)
class _Resolution:
    """A spec resolved against the names of a source's columns, before their types are looked at.

    Attributes:
        resolver: What built the trees. It knows the source's spelling of each name.
        trees: The tree of each row value.
        copies: An input for each column that prediction copies to its output.
    """

    resolver: Resolver
    trees: list[Node]
    copies: list[Input]


class ReadPlanner:
    """Makes a read plan for each schema that one pass meets, and keeps it for the next like it.

    In every method, `source` is what messages call the source, and `names` lists its columns. With
    `names=None` they are unknown, and any name that the spec does not define is taken for one.

    Args:
        spec: What to compute.
        only: Plan only the terms with these names. This serves prediction, which needs no target.
        keep: Columns to copy as they are, for a prediction's output or a sample. A function picks
            them from each source's names.
        whole_files: Judge what a column of text holds from all of each file, and not from its
            beginning.
        trained: How a model's training rows were read. It settles what a source leaves in doubt.

    Attributes:
        spellings: What the pass has seen so far of the keys in text files.
    """

    def __init__(
        self,
        spec: Spec,
        *,
        only: Collection[str] | None = None,
        keep: Sequence[str] | Callable[[Sequence[str]], Sequence[str]] = (),
        whole_files: bool = False,
        trained: Readings = frozenset(),
    ) -> None:
        self.spec = spec
        self.trained = trained
        self.whole_files = whole_files
        self._row_values = list_row_values(spec, only)
        self._keep = keep
        # Every folded name in the spec that might be a column.
        self.mentioned_names = collect_mentioned_names(spec)
        self.spellings = Spellings()

        self._resolutions: dict[tuple[str, ...] | None, _Resolution] = {}
        self._plans: dict[tuple[object, ...], ReadPlan] = {}
        self._headers: set[tuple[str, ...]] = set()

    def make_plan(
        self, source: str, names: Sequence[str] | None, type_of: Callable[[str], Type]
    ) -> ReadPlan:
        """Make the plan for a source. `type_of` gives the type in which a column is stored."""
        names = None if names is None else tuple(names)
        stored_types = {column: type_of(column) for column in self.select_columns(source, names)}
        schema = (names, *stored_types.values())
        self._headers.add(names or ())
        if schema not in self._plans:
            self._plans[schema] = self._build_plan(self._resolve(source, names), stored_types)
        return self._plans[schema]

    def select_columns(self, source: str, names: Sequence[str] | None) -> list[str]:
        """List those of a source's columns that its plan reads."""
        resolution = self._resolve(source, None if names is None else tuple(names))
        inputs = _list_inputs(resolution.trees) + resolution.copies
        return list(dict.fromkeys(source_input.column for source_input in inputs))

    def list_headers(self) -> list[tuple[str, ...]]:
        """List the distinct lists of names that plans have been made for, the longest first."""
        return sorted(self._headers, key=lambda names: (-len(names), names))

    def is_served_by(self, names: Sequence[str]) -> bool:
        """Whether the plan needs some of these columns, and no others."""
        try:
            return bool(self.select_columns("", names))
        except MissingColumnError:
            return False

    def _resolve(self, source: str, names: tuple[str, ...] | None) -> _Resolution:
        if names not in self._resolutions:
            try:
                self._resolutions[names] = self._build_resolution(names)
            except MissingColumnError as error:
                raise MissingColumnError(f"{source}: {error}") from None
        return self._resolutions[names]

    def _build_resolution(self, names: tuple[str, ...] | None) -> _Resolution:
        resolver = Resolver(self.spec, names)
        self._check_declarations(resolver, names or ())
        trees = [resolver.build_tree(value) for value in self._row_values]

        keep = self._keep(names or ()) if callable(self._keep) else self._keep
        copies = [Input(resolver.find_kept_column(name), use="copy") for name in keep]
        return _Resolution(resolver=resolver, trees=trees, copies=copies)

    def _check_declarations(self, resolver: Resolver, names: Sequence[str]) -> None:
        """Refuse an entry of `[columns]` that neither the source nor the rest of the spec has."""
        for name, declaration in self.spec.columns.items():
            is_known = (
                resolver.find_column(name) is not None or fold_name(name) in self.mentioned_names
            )
            if not is_known and not declaration.absent:
                raise MissingColumnError(
                    f"[columns] declares {name!r}, which is not a column. "
                    f"{suggest_nearest(name, names)}"
                )

    def _build_plan(self, resolution: _Resolution, stored_types: Mapping[str, Type]) -> ReadPlan:
        inference = self._make_inference(resolution.resolver, stored_types)
        trees = []
        values = []
        where = None
        for value, node in zip(self._row_values, resolution.trees, strict=True):
            marked = inference.mark(node, _choose_need(value))
            trees.append(marked)
            if value.role == "where":
                where = (value, marked)
            else:
                values.append((value, marked))

        inputs = _list_inputs(trees) + resolution.copies
        return ReadPlan(inputs=tuple(inputs), values=tuple(values), where=where)

    def _make_inference(
        self, resolver: Resolver, stored_types: Mapping[str, Type]
    ) -> TextTypeInference:
        """Tell the inference what the source and the spec say of each of the source's columns."""
        declared_kinds = {}
        for name, declaration in self.spec.columns.items():
            if declaration.type:
                column = resolver.find_column(name) or ""
                declared_kinds[fold_name(column)] = declaration.type

        def find_use_elsewhere(column: str) -> Use | None:
            for name, use in self._parsed_uses.items():
                if resolver.find_column(name) == column:
                    return use
            return None

        return TextTypeInference(
            stored_type=stored_types.__getitem__,
            declared_kind=lambda column: declared_kinds.get(fold_name(column)),
            use_elsewhere=find_use_elsewhere,
        )

    @functools.cached_property
    def _parsed_uses(self) -> Mapping[str, Use]:
        """The names that the spec needs as numbers, times or booleans in any source, with that use.

        Every row value counts, whatever `only` says, so that prediction reads as the scan did.
        """
        resolver = Resolver(self.spec, None)
        inference = TextTypeInference(
            stored_type=lambda _column: types.UNKNOWN,
            declared_kind=lambda _column: None,
            use_elsewhere=lambda _column: None,
        )
        trees = [
            inference.mark(resolver.build_tree(value), _choose_need(value))
            for value in list_row_values(self.spec)
        ]
        return {
            source_input.column: source_input.use
            for source_input in _list_inputs(trees)
            if source_input.use in ("number", "time", "boolean")
        }


def _choose_need(value: RowValue) -> Need:
    """Say what a pass needs of a row value."""
    if value.role in KEY_ROLES:
        return "name"
    if value.role == "where":
        return "boolean"
    return "number"


def _list_inputs(trees: Sequence[Node]) -> list[Input]:
    """List what the trees read, in the order of first appearance."""
    return [node.input for node in tree.walk(*trees) if node.input]

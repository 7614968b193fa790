"""Resolves the names in a spec against one source's columns, giving a tree over columns for each value."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from sqlglot import exp

from cvar_anchor_scale.errors import SpecError, suggest_nearest
from cvar_anchor_scale.spec import expression, tree
from cvar_anchor_scale.spec.entries import Numeric
from cvar_anchor_scale.spec.features import Features
from cvar_anchor_scale.spec.lowering import lower
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.spec.tree import Node

Role = Literal[
    "where",
    "numeric",
    "periodic",
    "spline",
    "target",
    "anchor",
    "weight",
    "categorical",
    "anchor_key",
    "partition",
    "environment",
]
KEY_ROLES = ("categorical", "anchor_key", "partition", "environment")
MOST_NODES = 20_000
_IS_FINITE = "abs(x) <= 1e308"


class MissingColumnError(SpecError):
    """The source lacks a column that the spec reads."""


@dataclass(frozen=True)
class RowValue:
    """One value that is computed for every row. `name` is what drops are counted under."""

    role: Role
    name: str
    text: str
    verbatim: bool = (
        False  # a key of columns that are declared as text, whose names stay letter for letter
    )


def list_row_values(spec: Spec, only: Collection[str] | None = None) -> list[RowValue]:
    """The values of a spec in the order of the statistics' columns; with `only`, just those features."""
    found = _terms(spec, only)
    if not (texts := {fold_name(name) for name, own in spec.columns.items() if own.type == "text"}):
        return found
    for name, others in spec.aliases.items():
        if texts & (spellings := {fold_name(own) for own in (name, *others)}):
            texts |= spellings
    resolver = Resolver(spec, None)

    def reads_text(term: RowValue) -> bool:
        return fold_name(term.text) in texts or any(
            fold_name(own.column) in texts for own in resolver.tree(term).inputs
        )

    return [replace(term, verbatim=term.role in KEY_ROLES and reads_text(term)) for term in found]


def _entry(spec: Spec, name: str) -> Numeric:
    entry = spec.spline.get(name) or spec.numeric[name]
    return Numeric(entry) if isinstance(entry, str) else entry


def _applied(template: str, node: Node) -> Node:
    """An expression of x, with the node for x."""
    syntax = expression.parse(template)
    assert syntax
    return lower(syntax, lambda _: node)


def _double(value: float) -> str:
    return f"CAST({value!r} AS DOUBLE)"


def _clipped(node: Node, entry: Numeric) -> Node:
    if not entry.clip:
        return node
    low, high = map(_double, entry.clip)
    return _applied(
        f"CASE WHEN x < {low} THEN {low} WHEN x > {high} THEN {high} ELSE x END",
        _applied("x::DOUBLE", node),
    )


def _filled(node: Node, entry: Numeric) -> Node:
    """A value within its bounds, with its stand-in where the row would otherwise be dropped."""
    node = _clipped(node, entry)
    if entry.missing is None:
        return node
    return _applied(
        f"CASE WHEN {_IS_FINITE} THEN x ELSE {_double(entry.missing)} END",
        _applied("x::DOUBLE", node),
    )


def _terms(spec: Spec, only: Collection[str] | None) -> list[RowValue]:
    features = [
        *(RowValue("numeric", name, _entry(spec, name).of) for name in spec.numeric),
        *(
            RowValue("numeric", flag, _entry(spec, name).of)
            for flag, name in Features.of(spec).flags.items()
        ),
        *(RowValue("periodic", name, term.of) for name, term in spec.periodic.items()),
        *(RowValue("spline", name, term.of) for name, term in spec.spline.items()),
    ]
    categoricals = [
        RowValue("categorical", name, term.of) for name, term in spec.categorical.items()
    ]
    if only is not None:
        return [term for term in features + categoricals if term.name in only]
    taken = {term.name for term in features + categoricals}

    def given(role: Role, *texts: str | None) -> Iterator[RowValue]:
        return (
            RowValue(role, f"{role} (spec key)" if role in taken else role, text)
            for text in texts
            if text
        )

    return [
        *given("where", spec.where),
        *features,
        *given("target", spec.target),
        *(
            RowValue("anchor", f"anchor {name}", a.of)
            for name, a in spec.anchors.items()
            if not a.categorical
        ),
        *given("weight", spec.weight),
        *categoricals,
        *(
            RowValue("anchor_key", f"anchor {name}", a.of)
            for name, a in spec.anchors.items()
            if a.categorical
        ),
        *given("partition", spec.partition),
        *given("environment", *spec.environment),
    ]


def fold_name(name: str) -> str:
    """A name without what varies between exports of the same table."""
    return name.strip().strip("\ufeff").casefold()


def _find(name: str, names: Collection[str]) -> str | None:
    return (
        name
        if name in names
        else next((other for other in names if fold_name(other) == fold_name(name)), None)
    )


class Resolver:
    """Inlines names. With `columns=None` the source is unknown, and any other name is taken to be a column."""

    def __init__(self, spec: Spec, columns: Sequence[str] | None) -> None:
        self._spec, self._columns = spec, columns
        self._by_folded: dict[str, list[str]] = {}
        for column in columns or ():
            self._by_folded.setdefault(fold_name(column), []).append(column)
        self._order = {name: i for i, name in enumerate([*spec.define, *spec.numeric])}
        self._named: dict[str, Node] = {}

    def column(self, name: str) -> str | None:
        """The source's spelling of a column or alias, if it has one."""
        if self._columns is None:
            return name
        alias = _find(name, self._spec.aliases)
        for spelling in (name, *(self._spec.aliases[alias] if alias else ())):
            matches = self._by_folded.get(fold_name(spelling), [])
            matches = [match for match in matches if match == spelling] or matches
            if len(matches) > 1:
                raise MissingColumnError(
                    f"there are {len(matches)} columns named {spelling!r}. Rename all but one."
                )
            if matches:
                return matches[0]
        return None

    def kept_column(self, name: str) -> str:
        """The source's spelling of a column that prediction copies."""
        if (column := self.column(name)) is None:
            raise self._missing(name, "--keep", "is not a column")
        return column

    def tree(self, term: RowValue) -> Node:
        """The term over the source's columns, without types yet."""
        if name := Features.of(self._spec).flags.get(term.name):
            value = _applied("x::DOUBLE", _clipped(self._given(name), _entry(self._spec, name)))
            return _applied(f"CASE WHEN {_IS_FINITE} THEN 0 ELSE 1 END", value)
        if term.role in ("numeric", "spline"):
            return self._inline(term.name)
        feature = term.role in ("periodic", "categorical")
        return self._resolve(term.text, term.name, len(self._order), columns_first=not feature)

    def alone(self, text: str) -> Node:
        """An expression in which no name is written out."""
        return self._resolve(text, "the spec", 0, columns_first=True)

    def _given(self, name: str) -> Node:
        """A name's expression, before any `clip` or `missing`."""
        text = self._spec.define.get(name) or _entry(self._spec, name).of
        return self._resolve(
            text, name, self._order.get(name, len(self._order)), columns_first=False
        )

    def _inline(self, name: str) -> Node:
        if name not in self._named:
            node = self._given(name)
            self._named[name] = replace(
                node if name in self._spec.define else _filled(node, _entry(self._spec, name)),
                label=name,
            )
        return self._named[name]

    def _is_column(self, name: str) -> bool:
        """Whether the name of a feature is also a column's. Without a source, only `x = "ln(x)"` shows that."""
        if self._columns is not None and not self._may_be_absent(name):
            return self.column(name) is not None
        return self._may_be_absent(name) or any(
            fold_name(own.column) == fold_name(name) for own in self._inline(name).inputs
        )

    def _may_be_absent(self, name: str) -> bool:
        alias = _find(name, self._spec.aliases)
        spellings = {
            fold_name(own) for own in (name, *(self._spec.aliases[alias] if alias else ()))
        }
        return any(
            own.absent and fold_name(declared) in spellings
            for declared, own in self._spec.columns.items()
        )

    def _lookup(self, name: str, visible: int, columns_first: bool) -> Node | None:
        known = _find(name, self._order)
        in_scope = known is not None and self._order[known] < visible
        if (
            known
            and in_scope
            and (known in self._spec.define or not (columns_first and self._is_column(known)))
        ):
            return self._inline(known)
        if (column := self.column(name)) is not None:
            return tree.column(column)
        return tree.NULL if self._may_be_absent(name) else None

    def _resolve(self, text: str, owner: str, visible: int, columns_first: bool) -> Node:
        syntax = expression.parse(text)
        named = any(
            _find(text, names) for names in (self._order, self._spec.aliases, self._spec.columns)
        )
        if (self._columns is not None or syntax is None or named) and (
            whole := self._lookup(text, visible, True)
        ):
            return whole
        if syntax is None:
            raise self._missing(text, owner, "is neither a valid SQL expression nor a column")

        def column(parts: Sequence[str]) -> Node:
            if found := self._lookup(".".join(parts), visible, columns_first):
                return found
            if not (found := self._lookup(parts[0], visible, columns_first)):
                raise self._missing(".".join(parts), owner, "is not a column")
            for part in parts[1:]:
                found = tree.operation("struct_extract", found, tree.string(part))
            return found

        node = lower(syntax, column)
        if node.size > MOST_NODES:
            raise SpecError(
                f"{owner} has more than {MOST_NODES:,} terms once its names are written out."
            )
        tree.allow_depth(node.depth)
        return node

    def _missing(self, name: str, owner: str, problem: str) -> MissingColumnError:
        if _find(name, self._order) and fold_name(name) != fold_name(owner):
            return MissingColumnError(
                f"{owner} uses {name!r} before the spec defines it. Move {name!r} up."
            )
        alias = _find(name, self._spec.aliases)
        tried = f" (nor is {', '.join(self._spec.aliases[alias])})" if alias else ""
        valid = [*(self._columns or ()), *(other for other in self._order if other != owner)]
        return MissingColumnError(
            f"{name!r}, which {owner} needs, {problem}{tried}. {suggest_nearest(name, valid)} "
            'Other spellings of a column go in [aliases]. If some files lack it, declare it { absent = "null" } '
            "under [columns]."
        )


def mentioned_names(spec: Spec) -> set[str]:
    """Every folded name that might be a column, by which a header line is recognised."""
    names = {spelling for name, others in spec.aliases.items() for spelling in (name, *others)}
    for text in (*spec.define.values(), *(term.text for term in _terms(spec, None))):
        syntax = expression.parse(text)
        names |= {
            text,
            *(column.name for column in (syntax.find_all(exp.Column) if syntax else ())),
        }
    return set(map(fold_name, names))

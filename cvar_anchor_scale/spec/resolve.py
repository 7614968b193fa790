"""Resolves the names in a spec against one source's columns, to give each row value its tree.

A name in an expression can be a column, an alias of one, a definition or a numeric feature
(docs/spec.md, "Names"). Definitions and features are *inlined*: their trees replace their names, so
that a finished tree refers to columns alone.

`plan` resolves a spec against each schema that a pass meets. `meaning` resolves it without any
source, to compare it with another.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from sqlglot import exp

from cvar_anchor_scale.errors import SpecError, suggest_nearest
from cvar_anchor_scale.expr import expression, tree
from cvar_anchor_scale.expr.lowering import lower
from cvar_anchor_scale.expr.memo import Memo
from cvar_anchor_scale.expr.tree import Node
from cvar_anchor_scale.spec.document import SpecDocument
from cvar_anchor_scale.spec.features import Features
from cvar_anchor_scale.spec.row_values import (
    KEY_ROLES,
    RowValue,
    collect_row_values,
)

# Each definition can use the one before it twice, so 40 short lines could make 2⁴⁰ nodes.
MOST_NODES = 20_000

_BYTE_ORDER_MARK = "\ufeff"


class MissingColumnError(SpecError):
    """The source lacks a column that the spec reads."""


def fold_name(name: str) -> str:
    """Remove from a name what varies between exports of a table, such as case and outer spaces."""
    return name.strip().strip(_BYTE_ORDER_MARK).casefold()


def write_column(name: str) -> str:
    """Write a column's name as an expression, in quotes only where it needs them."""
    return name if expression.is_bare_name(name) else tree.quote_column(tree.Input(name))


class _Names:
    """The names of one of a spec's tables, which can be found in any case and spacing."""

    def __init__(self, names: Collection[str]) -> None:
        self._names = names
        self._first_by_folded_name: dict[str, str] = {}
        for name in names:
            self._first_by_folded_name.setdefault(fold_name(name), name)

    def find(self, name: str) -> str | None:
        """Return the table's spelling: the exact one if it is there, else one that folds alike."""
        if name in self._names:
            return name
        return self._first_by_folded_name.get(fold_name(name))


def list_row_values(spec: SpecDocument, only: Collection[str] | None = None) -> list[RowValue]:
    """List a spec's row values, in the order of the statistics' columns.

    With `only`, the list has just the inputs of the terms with those names.
    """
    values = collect_row_values(spec, only)
    text_columns = _collect_text_columns(spec)
    if not text_columns:
        return values

    resolver = Resolver(spec, None)

    def is_verbatim(value: RowValue) -> bool:
        if value.role not in KEY_ROLES:
            return False
        if fold_name(value.text) in text_columns:
            return True
        return not text_columns.isdisjoint(_fold_columns_read(resolver.build_tree(value)))

    return [replace(value, verbatim=is_verbatim(value)) for value in values]


def _collect_text_columns(spec: SpecDocument) -> set[str]:
    """Collect the folded names of the columns that are declared as text, in all their spellings."""
    names = {
        fold_name(name) for name, declaration in spec.columns.items() if declaration.type == "text"
    }
    for name, others in spec.aliases.items():
        spellings = {fold_name(spelling) for spelling in (name, *others)}
        if names & spellings:
            names |= spellings
    return names


def _fold_columns_read(node: Node) -> set[str]:
    """Return the folded names of the columns that a tree reads."""
    return {fold_name(source_input.column) for source_input in node.inputs}


def collect_mentioned_names(spec: SpecDocument) -> set[str]:
    """Collect every folded name that might be a column. A header line is recognised by these."""
    names: set[str] = set()
    for name, others in spec.aliases.items():
        names.add(name)
        names.update(others)

    texts = list(spec.define.values())
    texts.extend(value.text for value in collect_row_values(spec))
    mentioned = {fold_name(name) for name in names}
    for text in texts:
        mentioned |= collect_names_in(text)
    return mentioned


def collect_names_in(text: str) -> set[str]:
    """Collect every folded name in one expression that might be a column."""
    names = {text}  # the whole text may be a column's name
    syntax = expression.parse(text)
    if syntax:
        names.update(column.name for column in syntax.find_all(exp.Column))
    return {fold_name(name) for name in names}


@dataclass(frozen=True)
class _Scope:
    """What the names in one expression can refer to.

    Attributes:
        owner: The name of the expression, for messages.
        n_visible: How many of the spec's names it sees. The definitions come first, and then the
            numeric features.
        prefers_columns: Whether a column hides a feature of the same name, and not the reverse. A
            definition hides both in either case.
    """

    owner: str
    n_visible: int
    prefers_columns: bool


class Resolver:
    """Builds the trees of a spec's expressions over the columns of one source.

    With `columns=None` the source is unknown, and any name that the spec does not define is taken
    to be a column.
    """

    def __init__(self, spec: SpecDocument, columns: Sequence[str] | None) -> None:
        self._spec = spec
        self._features = Features.of(spec)
        self._columns = columns
        self._columns_by_folded_name: dict[str, list[str]] = {}
        for column in columns or ():
            self._columns_by_folded_name.setdefault(fold_name(column), []).append(column)

        # The names that can be inlined, in the order in which each sees those before it.
        inlinable_names = [*spec.define, *spec.numeric]
        self._index_by_name = {name: index for index, name in enumerate(inlinable_names)}
        self._inlinable_names = _Names(self._index_by_name)
        self._alias_names = _Names(spec.aliases)
        self._declared_names = _Names(spec.columns)
        self._inlined = Memo[Node]()

    # The source's columns

    def find_column(self, name: str) -> str | None:
        """Return the source's spelling of a column or an alias, or None if it has neither."""
        if self._columns is None:
            return name
        for spelling in (name, *self._list_other_spellings(name)):
            matches = self._columns_by_folded_name.get(fold_name(spelling), [])
            if spelling in matches:
                # An exact match hides those that differ in case or spaces.
                matches = [match for match in matches if match == spelling]
            if len(matches) > 1:
                raise MissingColumnError(
                    f"there are {len(matches)} columns named {spelling!r}. Rename all but one."
                )
            if matches:
                return matches[0]
        return None

    def find_kept_column(self, name: str) -> str:
        """Return the source's spelling of a column that prediction copies, which must exist."""
        column = self.find_column(name)
        if column is None:
            raise self._explain_missing(name, owner="--keep", problem="is not a column")
        return column

    def _list_other_spellings(self, name: str) -> Sequence[str]:
        alias = self._alias_names.find(name)
        return self._spec.aliases[alias] if alias else ()

    def _may_be_absent(self, name: str) -> bool:
        """Whether `[columns]` lets a source lack this column, under any of its spellings."""
        spellings = {fold_name(name), *map(fold_name, self._list_other_spellings(name))}
        return any(
            declaration.absent and fold_name(declared_name) in spellings
            for declared_name, declaration in self._spec.columns.items()
        )

    # Trees

    def build_tree(self, value: RowValue) -> Node:
        """Build the tree of a row value over the source's columns. It has no types yet."""
        if value.term:
            return self._build_input_tree(value.name)
        scope = _Scope(owner=value.name, n_visible=len(self._index_by_name), prefers_columns=True)
        return self._resolve(value.text, scope)

    def build_without_inlining(self, text: str) -> Node:
        """Build the tree of an expression as it is written, without inlining any name."""
        return self._resolve(text, _Scope(owner="the spec", n_visible=0, prefers_columns=True))

    def _inline(self, name: str) -> Node:
        """Return the tree of a definition or a numeric feature, labelled with its name."""
        if name not in self._spec.define:
            return self._inlined.get(name, lambda: self._build_input_tree(name))
        text = self._spec.define[name]
        return self._inlined.get(name, lambda: self._resolve_entry(name, text).with_label(name))

    def _build_input_tree(self, name: str) -> Node:
        """Build the tree of a term's input."""
        factor = self._features.factor(name)
        node = self._resolve_entry(factor.entry_name, factor.term.of)
        node = factor.term.prepare_input(node)
        return node if factor.term.is_key else node.with_label(name)

    def _resolve_entry(self, name: str, text: str) -> Node:
        """Build the tree of the expression that a definition or a term has."""
        # An entry that nothing can refer to, such as a spline, has no index and sees all names.
        n_visible = self._index_by_name.get(name, len(self._index_by_name))
        return self._resolve(text, _Scope(owner=name, n_visible=n_visible, prefers_columns=False))

    def _resolve(self, text: str, scope: _Scope) -> Node:
        """Build the tree of a text, which is either one name or an expression."""
        syntax = expression.parse(text)

        # The whole text may be a name even if it parses, as `fare-tip` does. Without a source every
        # text would pass for a column, so then the spec has to know the name.
        if self._columns is not None or syntax is None or self._is_named_in_spec(text):
            node = self._look_up(text, replace(scope, prefers_columns=True))
            if node:
                return node
        if syntax is None:
            problem = "is neither a valid SQL expression nor a column"
            raise self._explain_missing(text, owner=scope.owner, problem=problem)

        node = lower(syntax, lambda parts: self._look_up_dotted(parts, scope))
        if node.size > MOST_NODES:
            raise SpecError(
                f"{scope.owner} has more than {MOST_NODES:,} terms once its names are written out."
            )
        tree.check_depth(node.depth)
        return node

    # Names

    def _is_named_in_spec(self, text: str) -> bool:
        tables = (self._inlinable_names, self._alias_names, self._declared_names)
        return any(names.find(text) for names in tables)

    def _look_up_dotted(self, parts: Sequence[str], scope: _Scope) -> Node:
        """Look up a name such as `trip.miles`: first as a whole, and then as a struct's field."""
        whole_name = ".".join(parts)
        node = self._look_up(whole_name, scope)
        if node:
            return node

        struct_name, *field_names = parts
        node = self._look_up(struct_name, scope)
        if not node:
            raise self._explain_missing(whole_name, owner=scope.owner, problem="is not a column")
        for field_name in field_names:
            node = tree.operation("struct_extract", node, tree.string(field_name))
        return node

    def _look_up(self, name: str, scope: _Scope) -> Node | None:
        """Return the tree that a name stands for, or None if it stands for nothing."""
        spec_name = self._inlinable_names.find(name)
        if spec_name and self._is_visible(spec_name, scope):
            return self._inline(spec_name)
        column = self.find_column(name)
        if column is not None:
            return tree.column(column)
        if self._may_be_absent(name):
            return tree.NULL
        return None

    def _is_visible(self, name: str, scope: _Scope) -> bool:
        """Whether a definition or a feature comes early enough, and no column hides it."""
        if self._index_by_name[name] >= scope.n_visible:
            return False
        if name in self._spec.define or not scope.prefers_columns:
            return True
        return not self._is_also_column(name)

    def _is_also_column(self, feature: str) -> bool:
        """Whether a column has the same name as a feature."""
        if self._may_be_absent(feature):
            return True
        if self._columns is not None:
            return self.find_column(feature) is not None
        # Without a source, only a feature that reads its own name shows it, as `x = "ln(x)"` does.
        return fold_name(feature) in _fold_columns_read(self._inline(feature))

    def _explain_missing(self, name: str, *, owner: str, problem: str) -> MissingColumnError:
        """Build the error for a name that `owner` uses and that stands for nothing."""
        if self._inlinable_names.find(name) and fold_name(name) != fold_name(owner):
            return MissingColumnError(
                f"{owner} uses {name!r} before the spec defines it. Move {name!r} up."
            )

        alias = self._alias_names.find(name)
        if alias:
            problem += f" (nor is {', '.join(self._spec.aliases[alias])})"
        valid_names = list(self._columns or ())
        valid_names.extend(other for other in self._index_by_name if other != owner)
        return MissingColumnError(
            f"{name!r}, which {owner} needs, {problem}. {suggest_nearest(name, valid_names)} "
            "Other spellings of a column go in [aliases]. If some files lack it, declare it "
            '{ absent = "null" } under [columns].'
        )

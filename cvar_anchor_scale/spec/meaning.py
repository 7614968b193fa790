"""Compares specs by what they compute, and not by how they are written.

Statistics may be merged, and a model evaluated on them, only if their specs agree. A value's
*meaning* is its expression in one standard spelling, with the spec's own names written out,
together with the options that change its columns.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from cvar_anchor_scale.errors import SpecError, format_list, warn
from cvar_anchor_scale.expr import tree
from cvar_anchor_scale.expr.keys import key_text
from cvar_anchor_scale.spec.document import SpecDocument
from cvar_anchor_scale.spec.features import Features
from cvar_anchor_scale.spec.resolve import Resolver, fold_name, list_row_values
from cvar_anchor_scale.spec.row_values import KEY_ROLES, RowValue
from cvar_anchor_scale.terms.term import Signature, describe_signature


class Meaning(NamedTuple):
    """What one value of a spec computes. Options are compared by value, and not by their text."""

    sql: str
    options: Signature = ()

    def __str__(self) -> str:
        return self.sql + describe_signature(self.options)


def mean_the_same(first: SpecDocument, second: SpecDocument) -> bool:
    """Say whether two specs give the same statistics from every source."""
    if first.csv != second.csv or _optional_columns(first) != _optional_columns(second):
        return False
    try:
        return not list_differences(first, second)
    except SpecError:  # An expression is too large to write out.
        return False


def list_differences(first: SpecDocument, second: SpecDocument) -> list[str]:
    """Describe each place where two specs compute different things."""
    if repr(first) == repr(second):
        return []
    first_meanings = _list_meanings(first)
    second_meanings = _list_meanings(second)
    descriptions = []
    for key in first_meanings | second_meanings:
        if first_meanings.get(key) != second_meanings.get(key):
            ours = first_meanings.get(key, "absent")
            theirs = second_meanings.get(key, "absent")
            descriptions.append(f"{key} is {str(ours)!r} against {str(theirs)!r}")
    return descriptions


def feature_meanings(spec: SpecDocument) -> Mapping[str, Meaning]:
    """Return the meaning of each term, and that of the target under the empty name."""
    # The result must not be cached by spec: a cache would compare specs, and so come back here.
    resolver = Resolver(spec, None)
    meanings = {}
    for value in list_row_values(spec):
        if value.role == "target":
            meanings[""] = Meaning(_write_out(resolver, value))
        elif value.term:
            meanings[value.name] = Meaning(_write_out(resolver, value), value.term.signature())
    for name in spec.interaction:
        meanings[name] = _describe_interaction(spec, name)
    return meanings


def warn_of_base_ten(spec: SpecDocument) -> None:
    """Say that log(x) is not the natural logarithm, as it is in Python, R and some warehouses."""
    texts = dict(spec.define)
    texts.update({value.name: value.text for value in list_row_values(spec)})
    resolver = Resolver(spec, None)

    names = []
    for name, text in texts.items():
        if "log" not in text.lower():
            continue
        if any(
            node.detail == "unsaid" for node in tree.walk(resolver.build_without_inlining(text))
        ):
            names.append(name)
    if names:
        warn(
            f"log(x) has base 10 here, as in DuckDB, and is used in {format_list(names)}. "
            "Write ln(x) for the natural logarithm, or log10(x) to be explicit."
        )


def _optional_columns(spec: SpecDocument) -> set[str]:
    return {fold_name(name) for name, declaration in spec.columns.items() if declaration.absent}


def _list_meanings(spec: SpecDocument) -> dict[str, object]:
    """Return all that the statistics depend on, by its place in the spec.

    `[csv]` and absent columns are left out, as they only say how files are laid out.
    """
    resolver = Resolver(spec, None)
    meanings: dict[str, object] = {}
    for value in list_row_values(spec):
        sql = _write_out(resolver, value)
        if value.term:
            options = value.term.signature() + _name_levels(value, value.term.merge_signature())
            meanings[f"[{value.term.keyword}] {value.name}"] = Meaning(sql, options)
        elif value.name in meanings:  # The environment has several keys.
            meanings[value.name] = Meaning(f"{meanings[value.name]} × {sql}")
        elif value.role == "anchor_key":
            meanings[value.name] = Meaning(f"{sql} as a categorical")
        else:
            meanings[value.name] = Meaning(sql)

    for name in spec.interaction:
        meanings[f"[interaction] {name}"] = _describe_interaction(spec, name)
    for name, spellings in spec.aliases.items():
        meanings[f"[aliases] {fold_name(name)}"] = list(map(fold_name, spellings))
    for name, declaration in spec.columns.items():
        if declaration.type:
            meanings[f"[columns] {fold_name(name)}"] = declaration.type
    return meanings


def _write_out(resolver: Resolver, value: RowValue) -> str:
    """Spell a value's expression in the standard way, without its outer brackets."""
    root = resolver.build_tree(value)
    sql = tree.to_duckdb_sql(root, _spell_column)
    return sql[1:-1] if root.template.startswith("(") else sql


def _spell_column(column_input: tree.Input) -> str:
    name = fold_name(column_input.column)
    if name.isidentifier() and name.isascii():
        return name
    return tree.quote_column(tree.Input(name))


def _describe_interaction(spec: SpecDocument, name: str) -> Meaning:
    factors = Features.of(spec).terms[name]
    return Meaning(" × ".join(factor.name for factor in factors))


def _name_levels(value: RowValue, options: Signature) -> Signature:
    """Write a key's options as levels are named, so that the baselines 1 and "1" are the same."""
    if value.role not in KEY_ROLES:
        return options
    return tuple((option, key_text(choice, verbatim=value.verbatim)) for option, choice in options)
